"""The log posterior of counts at many sites of one stratum, and its gradient.

A position holds the parameters, and then for each clone the standard normal shocks as (position,
time) and two numbers for each site. The tape's own part turns those into the site's level and
trend, measured against their law given its counts and its deviations. It takes five weighted sums
of a normal approximation to the counts, then the two numbers, and 1 if the site is empty.
"""

import math
from typing import Any

import numpy as np
from numba import carray

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.callbacks import floats, integers, status, words_at
from bayes_ss.kernels.compile.jit import compiled, inner
from bayes_ss.kernels.sites.matrices import by_range, cholesky, correlate, inverse, transposed
from bayes_ss.kernels.tape.interpreter import Tape, backward, begin, repeat
from bayes_ss.kernels.tape.posterior import add_prior, unpacked

# The arrays of a block, after the tape's. If the range is fixed, the matrix is a root of R, and
# otherwise the distances. The rows are in order of site, and `_FIRSTS` tells where each begins.
_SIZES, _MATRIX, _POSITION, _COVARIATE, _GUIDE, _FIRSTS, _TIME, _COUNT, _EFFORT = range(4, 13)
_IS_EMPTY = 13
# The tape's outputs. Rows over time follow.
_EACH_CLONE, _EFFECTS_PRIOR, _LEVEL, _TREND, _RANGE, _OMEGA, _DISPERSION, _BY_TIME = range(1, 9)
_MEAN, _SLOPE, _SCALE, _TILT = range(4)


@inner
def _counts(words: Integers, site: int, dispersion: float, line: Floats) -> tuple[float, float]:
    """Return a site's log-density and its derivative in the dispersion, given its states.

    Those are `line[0]`, and their derivatives go in `line[1]`.
    """
    firsts, time = integers(words, _FIRSTS), integers(words, _TIME)
    counts, effort, total, by_dispersion = floats(words, _COUNT), floats(words, _EFFORT), 0.0, 0.0
    for row in range(firsts[site], firsts[site + 1]):
        y, state = counts[row], line[0, time[row]]
        mean = cost = effort[row] * math.exp(state)
        if dispersion > 0.0:
            crowded, weight = math.log1p(dispersion * mean), y + 1.0 / dispersion
            by_dispersion += crowded / dispersion**2 - weight * mean / (1.0 + dispersion * mean)
            cost = weight * crowded
        total += y * state - cost
        line[1, time[row]] += (y - mean) / (1.0 + dispersion * mean)
    return total, by_dispersion


@inner
def _site(
    words: Integers,
    tape: Tape,
    work: Floats,
    site: int,
    law: Floats,
    shocks: Floats,
    places: Floats,
    line: Floats,
) -> float:
    """Return the log-density of a site's effects and counts.

    `law` is (value or derivative, row, time), `shocks` (the same, time) and `places` the tape's
    own inputs, whose derivatives are left in `work`. The states are left in `line[0]`.
    """
    out, times, covariate = tape.outputs, law.shape[2], floats(words, _COVARIATE)[site]
    guide = floats(words, _GUIDE)[3 * site * times :]
    dispersion, rise, deviation = work[out[_DISPERSION], 0], work[out[_OMEGA], 0] * covariate, 0.0
    places[0] = places[1] = places[2] = places[3] = places[4] = 0.0
    for t in range(times):
        deviation = law[0, _SLOPE, t] * deviation + law[0, _SCALE, t] * shocks[t]
        line[0, t], line[1, t], line[2, t] = law[0, _MEAN, t] + rise + deviation, 0.0, deviation
        weight = line[3, t] = guide[3 * t] / (1.0 + dispersion * guide[3 * t + 1])
        miss = line[4, t] = guide[3 * t + 2] - line[0, t]
        tilt = law[0, _TILT, t]
        for k, term in enumerate((1.0, tilt, tilt * tilt, miss, tilt * miss)):
            places[k] += weight * term
    repeat(tape, work, places, 0)
    level, trend = work[out[_LEVEL], 0], work[out[_TREND], 0]
    for t in range(times):
        line[0, t] += level + trend * law[0, _TILT, t]
    total, by_dispersion = _counts(words, site, dispersion, line)

    for t in range(times):
        work[out[_LEVEL], 1] += line[1, t]
        work[out[_TREND], 1] += line[1, t] * law[0, _TILT, t]
    work[out[_EFFECTS_PRIOR], 1] += 1.0
    backward(tape.code, work, tape.head, tape.code.shape[0])
    by, later = work[tape.shared :, 1], 0.0
    for t in range(times - 1, -1, -1):
        weight, miss, tilt = line[3, t], line[4, t], law[0, _TILT, t]
        by_weight = by[0] + tilt * (by[1] + tilt * by[2]) + miss * (by[3] + tilt * by[4])
        by_dispersion -= (
            by_weight * weight * guide[3 * t + 1] / (1.0 + dispersion * guide[3 * t + 1])
        )
        by_mean = line[1, t] - weight * (by[3] + tilt * by[4])
        later += by_mean
        work[out[_OMEGA], 1] += by_mean * covariate
        law[1, _MEAN, t] += by_mean
        law[1, _TILT, t] += line[1, t] * trend + weight * (by[1] + 2 * tilt * by[2] + miss * by[4])
        law[1, _SCALE, t] += later * shocks[t]
        law[1, _SLOPE, t] += later * line[2, t - 1] if t else 0.0
        line[1, t], later = later * law[0, _SCALE, t], later * law[0, _SLOPE, t]
    work[out[_DISPERSION], 1] += by_dispersion
    return total + work[out[_EFFECTS_PRIOR], 0]


@compiled
def counted_posterior(words: Integers, at: Floats, gradient: Floats, drawn: Floats) -> float:
    """Return the log posterior and fill in its gradient.

    Unless it is empty, `drawn` gets each site's states, level and trend, for the last clone.
    """
    (tape, clones), sizes, position = (
        unpacked(words),
        integers(words, _SIZES),
        integers(words, _POSITION),
    )
    spots, times, has_range, work = sizes[0], sizes[1], sizes[2], begin(tape, at)
    matrix, reach = floats(words, _MATRIX).reshape((spots, spots)), work[tape.outputs[_RANGE], 0]
    space = correlate(matrix, reach) if has_range else matrix
    root = cholesky(space) if has_range else matrix
    law, line, places = np.zeros((2, 4, times)), np.empty((5, times)), np.empty(8)
    for i in range(4 * times):
        law[0, i // times, i % times] = work[tape.outputs[_BY_TIME + i], 0]
    total, back, first = 0.0, transposed(root), tape.shared
    for _ in range(clones):
        shocks = at[first : first + spots * times].reshape((spots, times))
        mixed, by_mixed, own = root @ shocks, np.zeros((spots, times)), first + spots * times
        for site, spot in enumerate(position):
            places[5], places[6] = at[own], at[own + 1]
            places[7] = floats(words, _IS_EMPTY)[site]
            total += _site(words, tape, work, site, law, mixed[spot], places, line)
            gradient[own], gradient[own + 1] = work[tape.shared + 5, 1], work[tape.shared + 6, 1]
            own += 2
            for t in range(times):
                by_mixed[spot, t] += line[1, t]
            for t in range(times if drawn.size else 0):
                drawn[site, t] = line[0, t]
            for k in range(2 if drawn.size else 0):
                drawn[site, times + k] = work[tape.outputs[_LEVEL + k], 0]
        by_shocks = back @ by_mixed
        for i in range(spots):
            for t in range(times):
                total -= 0.5 * shocks[i, t] ** 2
                gradient[first + i * times + t] = by_shocks[i, t] - shocks[i, t]
        if has_range:  # through the Cholesky factor, as in Murray (2016)
            half, unroot = by_shocks @ transposed(shocks), inverse(root)
            for i in range(spots):
                half[i, i] *= 0.5
                for j in range(i + 1, spots):
                    half[i, j] = 0.0
            by_space = transposed(unroot) @ half @ unroot
            work[tape.outputs[_RANGE], 1] += by_range(matrix, reach, space, by_space)
        first = own
    for i in range(4 * times):
        work[tape.outputs[_BY_TIME + i], 1] += law[1, i // times, i % times]
    work[tape.outputs[_EACH_CLONE], 1] += clones
    return total + clones * work[tape.outputs[_EACH_CLONE], 0] + add_prior(tape, work, gradient)


def counted_density(size: int, position: Any, slopes: Any, value: Any, block: Any) -> int:
    """Be the callback."""
    gradient = carray(slopes, size)
    value[0] = counted_posterior(
        words_at(block), carray(position, size), gradient, np.empty((0, 0))
    )
    return status(value[0], gradient)
