"""The method of `kronecker`, compiled whole: likelihoods, their gradient, and paths.

The mean of a cell is ``offset[time]`` plus, for each mean parameter, its value times a factor of
the site and a factor of the time. An empty cell is taken out as if it had a mean of its own.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.callbacks import block_at, floats, integers, nutpie_status
from bayes_ss.kernels.compile.jit import as_count, compiled, inner
from bayes_ss.kernels.densities import LOG_2PI
from bayes_ss.kernels.matrices import invert_lower, orthonormalise
from bayes_ss.kernels.sites.correlation import range_derivative
from bayes_ss.kernels.sites.separable_factors import (
    covariance_adjoints,
    factorise,
    solve_row,
    whiten,
)
from bayes_ss.kernels.tape.interpreter import ADJOINT, VALUE, run_shared
from bayes_ss.kernels.tape.posterior import LOG_PRIOR, TAPE_ARRAYS, add_prior, read_tape

# The kinds of likelihood. The last is REML with orthonormal contrasts.
_ML, _REML, _ORTHONORMAL = range(3)
# The arrays of a block, after the tape's. See `_Data`.
_SIZES, _DISTANCES, _OF_SITE, _EMPTY, _CELLS, _WITHIN = range(TAPE_ARRAYS, TAPE_ARRAYS + 6)
# The tape's outputs, after the log prior. The arrays of `_Law` start at the last.
_RANGE, _TAU2, _LEVEL_VARIANCE, _TREND_VARIANCE, _FIRST_ARRAY = range(1, 6)


class _Data(NamedTuple):
    """The counts, and where they were made."""

    distances: Floats  # (site, site)
    of_site: Floats  # (mean, site): each mean's factor. The first mean's is 1
    empty: Integers  # the flat index of each cell that was not counted
    cells: Floats  # (site, time): the mean of the replicates
    replicates: int
    within: float  # the sum of squares among replicates


class _Law(NamedTuple):
    """The arrays among the tape's outputs, in their order. The same views serve their adjoints."""

    means: Floats  # (mean,)
    offset: Floats  # (time,)
    slope: Floats  # (time,): of the recursion of a site's deviation
    noise: Floats  # (time,): its variance
    trend_loading: Floats  # (time,): of a site's own trend
    of_time: Floats  # (mean, time): each mean's factor
    shared: Floats  # (time, time): the covariance that R multiplies
    own: Floats  # (time, time): that of one site alone, with the error


class SeparableFit(NamedTuple):
    """A log-density, with some means at their best values."""

    log_density: float
    means: Floats  # (mean,)
    covariance_root: Floats  # (estimated mean, estimated mean)


class SeparablePath(NamedTuple):
    """One draw given the data. It is NaN if they have no density."""

    states: Floats  # (site, time)
    effects: Floats  # (site, level or trend)


@inner
def _read_data(block: Integers) -> _Data:
    sites, times, means, replicates = integers(block, _SIZES)
    return _Data(
        distances=floats(block, _DISTANCES).reshape((sites, sites)),
        of_site=floats(block, _OF_SITE).reshape((means, sites)),
        empty=integers(block, _EMPTY),
        cells=floats(block, _CELLS).reshape((sites, times)),
        replicates=replicates,
        within=floats(block, _WITHIN)[0],
    )


@inner
def _read_outputs(slots: Integers, work: Floats) -> Floats:
    outputs = np.empty(slots.size)
    for i in range(slots.size):
        outputs[i] = work[slots[i], VALUE]
    return outputs


@inner
def _view_law(outputs: Floats, means: int, times: int) -> _Law:
    rows = outputs[_FIRST_ARRAY + means :].reshape((-1, times))
    return _Law(
        means=outputs[_FIRST_ARRAY : _FIRST_ARRAY + means],
        offset=rows[0],
        slope=rows[1],
        noise=rows[2],
        trend_loading=rows[3],
        of_time=rows[4 : 4 + means],
        shared=rows[-2 * times : -times],
        own=rows[-times:],
    )


@inner
def _design_and_residual(data: _Data, law: _Law, estimated: Integers) -> Floats:
    """Return a grid of (site, time) for each estimated mean's column, and last the residual."""
    sites, times = data.cells.shape
    grids = np.empty((estimated.size + 1, sites, times))
    for i in range(sites):
        for t in range(times):
            residual = data.cells[i, t] - law.offset[t]
            for mean in range(law.means.size):
                residual -= law.means[mean] * data.of_site[mean, i] * law.of_time[mean, t]
            grids[-1, i, t] = residual
            for k in range(estimated.size):
                grids[k, i, t] = data.of_site[estimated[k], i] * law.of_time[estimated[k], t]
    return grids


@inner
def _add_through_column(
    of_site: Floats, mean: int, weight: float, by_column: Floats, by_of_time: Floats
) -> None:
    """Pass a multiple of a derivative in a mean's column, as (site, time), on to `of_time`."""
    sites, times = by_column.shape
    for i in range(sites):
        for t in range(times):
            by_of_time[mean, t] += weight * of_site[mean, i] * by_column[i, t]


@compiled
def separable_loglik(
    block: Integers, inputs: Floats, estimated: Integers, restricted: int, gradient: Floats
) -> SeparableFit:
    """Return the log-density, with the `estimated` means at their generalised least squares.

    `restricted` is 0 for ML, 1 for REML, and 2 for REML with orthonormal contrasts. An empty
    `gradient` is not filled. The likelihood counts once for each clone, and any prior is added.

    With the whitened residual e, the whitened columns W of all that is integrated out, and the
    design X, the deviance is a constant plus the replicates' part plus

        ln|covariance| + e . e + ln|W' W|,    less ln|X' X| for orthonormal contrasts
    """
    tape, clones = read_tape(block)
    data = _read_data(block)
    sites, times = data.cells.shape
    work = run_shared(tape, inputs)
    outputs = _read_outputs(tape.outputs, work)
    law = _view_law(outputs, len(data.of_site), times)
    factors = factorise(data.distances, outputs[_RANGE], law.shared, law.own)
    if not math.isfinite(factors.logdet):
        return SeparableFit(-math.inf, law.means, np.empty((0, 0)))

    # The rows are the empty cells, the estimated means, and the residual.
    empty = data.empty.size
    free = estimated.size
    grids = _design_and_residual(data, law, estimated)
    rows, triangle = whiten(factors, data.empty, grids)
    integrated = empty if restricted == _ML else empty + free

    cells = sites * times - empty
    within_df = cells * (data.replicates - 1)
    tau2 = outputs[_TAU2]
    contrasts = cells + within_df - integrated + empty
    deviance = contrasts * LOG_2PI + cells * math.log(data.replicates)
    deviance += factors.logdet + np.dot(rows[-1], rows[-1])
    if within_df > 0:
        deviance += within_df * math.log(tau2) + data.within / tau2
    for k in range(integrated):
        deviance += 2.0 * math.log(triangle[k, k])

    inverse_triangle = invert_lower(triangle)
    root = np.empty((free, free))
    for k in range(free):
        law.means[estimated[k]] -= inverse_triangle[-1, empty + k]
        for j in range(free):
            root[k, j] = inverse_triangle[empty + j, empty + k]

    design_triangle = np.empty((0, 0))
    if restricted == _ORTHONORMAL:  # this leaves an orthonormal design in the grids
        design = grids[:-1].reshape((free, sites * times))
        for k in range(free):
            for cell in data.empty:
                design[k, cell] = 0.0
        design_triangle = orthonormalise(design, free)
        for k in range(free):
            deviance -= math.log(design_triangle[k, k] ** 2 * data.replicates)
    if gradient.size == 0:
        return SeparableFit(-0.5 * clones * deviance + outputs[LOG_PRIOR], law.means, root)

    # The derivatives in the covariance, from the integrated rows and the residual.
    by_outputs = np.zeros(outputs.size)
    by_law = _view_law(by_outputs, law.means.size, times)
    used = np.arange(integrated + 1)
    used[-1] = len(rows) - 1
    twice_by_correlation = covariance_adjoints(factors, rows, used, by_law.shared, by_law.own)
    by_outputs[_RANGE] = 0.5 * range_derivative(
        data.distances, outputs[_RANGE], factors.correlation, twice_by_correlation
    )
    if within_df > 0:
        by_outputs[_TAU2] = 0.5 * (data.within / tau2 - within_df) / tau2

    # Those in the mean, from the residual.
    score = solve_row(factors, rows[-1])
    for mean in range(law.means.size):
        _add_through_column(data.of_site, mean, 1.0, score, by_law.of_time)
        for t in range(times):
            score_at_time = by_law.of_time[mean, t]
            if mean == 0:  # its sites count alike, as they do in the offset
                by_law.offset[t] = score_at_time
            by_law.means[mean] += score_at_time * law.of_time[mean, t]
            by_law.of_time[mean, t] = score_at_time * law.means[mean]

    # Those in the design, from the two determinants.
    if restricted != _ML:
        design_root = invert_lower(design_triangle)
        for j in range(free):
            solved = solve_row(factors, rows[empty + j])
            for k, mean in enumerate(estimated):
                _add_through_column(data.of_site, mean, -root[k, j], solved, by_law.of_time)
                if restricted == _ORTHONORMAL:
                    weight = design_root[j, k]
                    _add_through_column(data.of_site, mean, weight, grids[j], by_law.of_time)

    for i in range(LOG_PRIOR + 1, outputs.size):
        work[tape.outputs[i], ADJOINT] += clones * by_outputs[i]
    log_prior = add_prior(tape, work, gradient)
    return SeparableFit(-0.5 * clones * deviance + log_prior, law.means, root)


def separable_density(
    size: int, position_in: Any, gradient_out: Any, value_out: Any, address: Any
) -> int:
    """Be the callback of NUTS for the marginal. It samples the means too, so none is estimated."""
    block = block_at(address)
    gradient = carray(gradient_out, size)
    no_means = block[:0]
    fit = separable_loglik(block, carray(position_in, size), no_means, as_count(_ML), gradient)
    value_out[0] = fit.log_density
    return nutpie_status(fit.log_density, gradient)


@compiled
def separable_path(block: Integers, inputs: Floats, normals: Floats) -> SeparablePath:
    """Draw states and data from the model, and correct the states by the gap to the real data.

        states = drawn states + Cov(states, cells) inv(Cov(cells)) (cells - drawn cells)

    `normals` is (3, site, time): for the shocks, the effects (in two columns), and the errors.
    """
    tape, _ = read_tape(block)
    data = _read_data(block)
    sites, times = data.cells.shape
    outputs = _read_outputs(tape.outputs, run_shared(tape, inputs))
    law = _view_law(outputs, len(data.of_site), times)
    factors = factorise(data.distances, outputs[_RANGE], law.shared, law.own)
    states = np.full((sites, times), np.nan)
    effects = np.full((sites, 2), np.nan)
    if not math.isfinite(factors.logdet):
        return SeparablePath(states, effects)

    shocks = normals[0].copy()
    for i in range(sites):
        for t in range(times):  # rounding can put a variance of 0 just below it
            shocks[i, t] *= math.sqrt(max(factors.spectrum[i] * law.noise[t], 0.0))
    shocks = factors.site_basis @ shocks

    no_means = block[:0]
    grids = _design_and_residual(data, law, no_means)
    gap = grids[0]
    tau2 = outputs[_TAU2]
    error_sd = math.sqrt(tau2 / data.replicates)
    for i in range(sites):
        effects[i, 0] = math.sqrt(outputs[_LEVEL_VARIANCE]) * normals[1, i, 0]
        effects[i, 1] = math.sqrt(outputs[_TREND_VARIANCE]) * normals[1, i, 1]
        deviation = 0.0
        for t in range(times):
            deviation = law.slope[t] * deviation + shocks[i, t]
            drawn = deviation + effects[i, 0] + effects[i, 1] * law.trend_loading[t]
            expected = data.cells[i, t] - gap[i, t] + 0.5 * tau2  # a log count lies tau2 / 2 lower
            states[i, t] = expected + drawn
            gap[i, t] -= drawn + error_sd * normals[2, i, t]

    rows, _ = whiten(factors, data.empty, grids)
    score = solve_row(factors, rows[-1])
    deviation_change = factors.correlation @ score @ law.shared
    for i in range(sites):
        level_change = trend_change = 0.0
        for t in range(times):
            level_change += outputs[_LEVEL_VARIANCE] * score[i, t]
            trend_change += outputs[_TREND_VARIANCE] * score[i, t] * law.trend_loading[t]
        effects[i, 0] += level_change
        effects[i, 1] += trend_change
        for t in range(times):
            states[i, t] += (
                deviation_change[i, t] + level_change + trend_change * law.trend_loading[t]
            )
    return SeparablePath(states, effects)
