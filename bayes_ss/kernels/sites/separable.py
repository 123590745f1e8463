"""The method of `kronecker`, compiled whole: likelihoods, their gradient, and paths.

The mean of a cell is ``offset[time]`` plus, for each mean parameter, its value times a factor of
the site and a factor of the time. An empty cell is taken out as if it had a mean of its own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.callbacks import floats, integers, status, words_at
from bayes_ss.kernels.compile.jit import compiled, inner
from bayes_ss.kernels.scalar.kalman import LOG_2PI
from bayes_ss.kernels.sites.matrices import (
    by_range,
    cholesky,
    correlate,
    inverse,
    orthonormalise,
    transposed,
)
from bayes_ss.kernels.tape.interpreter import begin
from bayes_ss.kernels.tape.posterior import add_prior, unpacked

# The arrays of a block, after the tape's. The sizes are of sites, times, means and replicates.
_SIZES, _DISTANCES, _OF_SITE, _EMPTY, _CELLS, _WITHIN = range(4, 10)
# The tape gives these, then the means, and then rows over time.
_RANGE, _TAU2, _LEVEL_VARIANCE, _TREND_VARIANCE, _MEANS = range(1, 6)
# Those rows. The means' factors follow, and then the rows of the shared and the own covariance.
_OFFSET, _SLOPE, _NOISE, _TILT, _OF_TIME = range(5)


class _Factors(NamedTuple):
    """The covariance is diagonal between these two bases."""

    space: Floats
    in_space: Floats
    spectrum: Floats
    in_time: Floats
    shares: Floats
    scale: Floats  # (site, time): the roots of the precisions there
    logdet: float


@inner
def _outputs(words: Integers, work: Floats) -> tuple[Floats, Floats]:
    """Return all that the tape gives, and the part that runs over time as rows."""
    outputs, sizes = integers(words, 2), integers(words, _SIZES)
    law = np.empty(outputs.size)
    for i in range(law.size):
        law[i] = work[outputs[i], 0]
    return law, law[_MEANS + sizes[2] :].reshape((-1, sizes[1]))


@inner
def _factor(words: Integers, reach: float, by_time: Floats) -> _Factors:
    sites, times = integers(words, _SIZES)[0], by_time.shape[1]
    space = correlate(floats(words, _DISTANCES).reshape((sites, sites)), reach)
    shared, total = by_time[-2 * times : -times], np.empty((times, times))
    for t in range(times):
        for s in range(times):
            total[t, s] = shared[t, s] + by_time[t - times, s]
    root, logdet, scale = cholesky(total), 0.0, np.empty((sites, times))
    whitener = inverse(root)
    whitened = whitener @ shared @ transposed(whitener)
    if not (math.isfinite(whitened[-1, -1]) and reach >= 0.0):
        return _Factors(space, space, space[0], space, space[0], scale, math.nan)
    (shares, vectors), (spectrum, in_space) = np.linalg.eigh(whitened), np.linalg.eigh(space)
    for t in range(times):
        logdet += 2.0 * sites * math.log(root[t, t])
        for i in range(sites):
            variance = spectrum[i] * shares[t] + (1.0 - shares[t])
            logdet += math.log(variance) if variance > 1e-13 else math.nan
            scale[i, t] = 1.0 / math.sqrt(variance)
    in_time = transposed(whitener) @ transposed(vectors.T)
    return _Factors(space, transposed(in_space.T), spectrum, in_time, shares, scale, logdet)


@inner
def _project(words: Integers, factors: _Factors, grids: Floats) -> tuple[Floats, Floats]:
    """Whiten the empty cells and then some grids, and free each of those before it.

    Return them as rows, with the matrix from `orthonormalise`. The last is not normalised.
    """
    empty, (sites, times) = integers(words, _EMPTY), factors.scale.shape
    rows, back = np.empty((empty.size + len(grids), sites * times)), transposed(factors.in_space)
    for k, cell in enumerate(empty):
        for i in range(sites):
            for t in range(times):
                turned = back[i, cell // times] * factors.in_time[cell % times, t]
                rows[k, i * times + t] = turned * factors.scale[i, t]
    for k in range(len(grids)):
        whole = back @ grids[k] @ factors.in_time
        for i in range(sites):
            for t in range(times):
                rows[empty.size + k, i * times + t] = whole[i, t] * factors.scale[i, t]
    return rows, orthonormalise(rows, len(rows) - 1)


@inner
def _scaled(factors: _Factors, row: Floats) -> Floats:
    """Turn a whitened row into the precision times its grid, between the two bases."""
    found = factors.scale.copy()
    for i in range(len(found)):
        for t in range(found.shape[1]):
            found[i, t] *= row[i * found.shape[1] + t]
    return found


@inner
def _solved(factors: _Factors, row: Floats) -> Floats:
    """Return the same by site and time."""
    return factors.in_space @ _scaled(factors, row) @ transposed(factors.in_time)


@inner
def _grids(words: Integers, law: Floats, by_time: Floats, estimated: Integers) -> Floats:
    """Return the column of each estimated mean, and then the residual, as (site, time)."""
    sizes, cells, of_site = integers(words, _SIZES), floats(words, _CELLS), floats(words, _OF_SITE)
    sites, times = sizes[0], sizes[1]
    grids = np.empty((estimated.size + 1, sites, times))
    for i in range(sites):
        for t in range(times):
            residual = cells[i * times + t] - by_time[_OFFSET, t]
            for j in range(sizes[2]):
                residual -= law[_MEANS + j] * of_site[j * sites + i] * by_time[_OF_TIME + j, t]
            grids[-1, i, t] = residual
            for k, j in enumerate(estimated):
                grids[k, i, t] = of_site[j * sites + i] * by_time[_OF_TIME + j, t]
    return grids


@inner
def _covariance_adjoints(
    words: Integers, reach: float, factors: _Factors, rows: Floats, used: Integers, by_time: Floats
) -> float:
    """Fill in the derivatives in the two covariances over time. Return that in the range."""
    sites, times = factors.scale.shape
    stacked, weighted = np.empty((2, used.size * sites, times)), np.empty((sites, times))
    by_space = np.zeros((sites, sites))
    for k, row in enumerate(used):
        vector = _scaled(factors, rows[row])
        for i in range(sites):
            for t in range(times):
                stacked[0, k * sites + i, t] = vector[i, t] * factors.spectrum[i]
                stacked[1, k * sites + i, t] = vector[i, t]
                weighted[i, t] = vector[i, t] * factors.shares[t]
        product = weighted @ transposed(vector)
        for i in range(sites):
            for j in range(sites):
                by_space[i, j] += product[i, j]
    for is_own in range(2):
        turned = transposed(stacked[1]) @ stacked[is_own]
        for i in range(sites):
            for t in range(times):
                precision = factors.scale[i, t] ** 2
                turned[t, t] -= precision * (1.0 if is_own else factors.spectrum[i])
                by_space[i, i] -= precision * factors.shares[t] * is_own
        turned = factors.in_time @ turned @ transposed(factors.in_time)
        for t in range(times):
            for s in range(times):
                by_time[(is_own - 2) * times + t, s] = 0.5 * turned[t, s]
    by_space = factors.in_space @ by_space @ transposed(factors.in_space)
    distances = floats(words, _DISTANCES).reshape((sites, sites))
    return 0.5 * by_range(distances, reach, factors.space, by_space)


@inner
def _add_to_factor(
    words: Integers, mean: int, size: float, by_cell: Floats, by_time: Floats
) -> None:
    """Pass a derivative in the column of a mean on to its factor of time."""
    of_site = floats(words, _OF_SITE)[mean * len(by_cell) :]
    for i in range(len(by_cell)):
        for t in range(by_cell.shape[1]):
            by_time[_OF_TIME + mean, t] += size * of_site[i] * by_cell[i, t]


@compiled
def separable_loglik(
    words: Integers, inputs: Floats, estimated: Integers, restricted: int, gradient: Floats
) -> tuple[float, Floats, Floats]:
    """Return the log-density, the means, and a root of the covariance of the estimated ones.

    `restricted` is 0 for ML, 1 for REML, and 2 for REML with orthonormal contrasts. An empty
    `gradient` is not filled. The likelihood counts once for each clone, and any prior is added.
    """
    (tape, clones), sizes = unpacked(words), integers(words, _SIZES)
    work, empty, free = begin(tape, inputs), integers(words, _EMPTY), estimated.size
    law, by_time = _outputs(words, work)
    means, factors = law[_MEANS : _MEANS + sizes[2]], _factor(words, law[_RANGE], by_time)
    if not math.isfinite(factors.logdet):
        return -math.inf, means, by_time
    grids = _grids(words, law, by_time, estimated)
    rows, lower = _project(words, factors, grids)
    cells, tau2, within = rows.shape[1] - empty.size, law[_TAU2], floats(words, _WITHIN)[0]
    df, integrated = cells * (sizes[3] - 1), empty.size + free * (restricted > 0)
    deviance = (cells + df - integrated + empty.size) * LOG_2PI + cells * math.log(sizes[3])
    deviance += factors.logdet + np.dot(rows[-1], rows[-1])
    deviance += df * math.log(tau2) + within / tau2 if df else 0.0
    for k in range(integrated):
        deviance += 2.0 * math.log(lower[k, k])
    unscale = inverse(lower)[empty.size :, empty.size :]
    root = np.empty((free, free))
    for k, j in enumerate(estimated):
        means[j] -= unscale[free, k]
        for other in range(free):
            root[k, other] = unscale[other, k]
    plain = grids[:-1].reshape((free, rows.shape[1]))
    for k in range(free):
        for cell in empty:
            plain[k, cell] = 0.0
    lengths = orthonormalise(plain[: free * (restricted == 2)], free)
    for k in range(len(lengths)):
        deviance -= math.log(lengths[k, k] ** 2 * sizes[3])
    if not gradient.size:
        return -0.5 * clones * deviance + law[0], means, root

    by_law, used = np.zeros(law.size), np.arange(integrated + 1)
    by_row, used[-1] = by_law[_MEANS + sizes[2] :].reshape(by_time.shape), len(rows) - 1
    by_law[_RANGE] = _covariance_adjoints(words, law[_RANGE], factors, rows, used, by_row)
    by_law[_TAU2] = 0.5 * (within / tau2 - df) / tau2 if df else 0.0
    score = _solved(factors, rows[-1])
    for j in range(means.size):
        _add_to_factor(words, j, 1.0, score, by_row)
        for t in range(sizes[1]):
            by_law[_MEANS + j] += by_row[_OF_TIME + j, t] * by_time[_OF_TIME + j, t]
            by_row[_OFFSET, t] += by_row[_OF_TIME + j, t] * (j == 0)  # whose sites count alike
            by_row[_OF_TIME + j, t] *= means[j]
    unlength = inverse(lengths)
    for other in range(free * (restricted > 0)):
        spread = _solved(factors, rows[empty.size + other])
        for k, j in enumerate(estimated):
            _add_to_factor(words, j, -root[k, other], spread, by_row)
            if restricted == 2:
                _add_to_factor(words, j, unlength[other, k], grids[other], by_row)
    for i in range(1, law.size):
        work[tape.outputs[i], 1] += clones * by_law[i]
    return -0.5 * clones * deviance + add_prior(tape, work, gradient), means, root


def separable_density(size: int, position: Any, slopes: Any, value: Any, block: Any) -> int:
    """Be the callback for the marginal."""
    words, gradient = words_at(block), carray(slopes, size)
    value[0] = separable_loglik(words, carray(position, size), words[:0], words[0] * 0, gradient)[0]
    return status(value[0], gradient)


@compiled
def separable_path(words: Integers, inputs: Floats, normals: Floats) -> tuple[Floats, Floats]:
    """Correct a free draw by its distance from the data. `normals` is (3, site, time).

    Return the states as (site, time), and each site's level and trend. NaN means no density.
    """
    law, by_time = _outputs(words, begin(unpacked(words)[0], inputs))
    factors, (sites, times) = _factor(words, law[_RANGE], by_time), normals[0].shape
    states, effects = np.full((sites, times), np.nan), np.full((sites, 2), np.nan)
    if not math.isfinite(factors.logdet):
        return states, effects
    gap, shocks, cells = (
        _grids(words, law, by_time, words[:0]),
        normals[0].copy(),
        floats(words, _CELLS),
    )
    for i in range(sites):
        for t in range(times):  # rounding can put a variance of 0 just below it
            shocks[i, t] *= math.sqrt(max(factors.spectrum[i] * by_time[_NOISE, t], 0.0))
    shocks, error = factors.in_space @ shocks, math.sqrt(law[_TAU2] / integers(words, _SIZES)[3])
    for i in range(sites):
        deviation = 0.0
        for k in range(2):
            effects[i, k] = math.sqrt(law[_LEVEL_VARIANCE + k]) * normals[1, i, k]
        for t in range(times):
            deviation = by_time[_SLOPE, t] * deviation + shocks[i, t]
            free = deviation + effects[i, 0] + effects[i, 1] * by_time[_TILT, t]
            states[i, t] = cells[i * times + t] - gap[0, i, t] + 0.5 * law[_TAU2] + free
            gap[0, i, t] -= free + error * normals[2, i, t]
    score = _solved(factors, _project(words, factors, gap)[0][-1])
    shared = factors.space @ score @ by_time[-2 * times : -times]
    for i in range(sites):
        level = trend = 0.0
        for t in range(times):
            level += law[_LEVEL_VARIANCE] * score[i, t]
            trend += law[_TREND_VARIANCE] * score[i, t] * by_time[_TILT, t]
        effects[i, 0], effects[i, 1] = effects[i, 0] + level, effects[i, 1] + trend
        for t in range(times):
            states[i, t] += shared[i, t] + level + trend * by_time[_TILT, t]
    return states, effects
