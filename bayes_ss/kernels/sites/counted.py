"""The log posterior of counts at many sites of one stratum, and its gradient.

    deviation[t] = slope[t] deviation[t - 1] + scale[t] (L shocks)[location, t],    L L' = R
    state[t] = mean[t] + omega covariate + deviation[t] + level + trend loading[t]

Sites at one location share their shocks. A position holds the parameters, and then for each clone
the standard normal shocks as (location, time) and two coordinates for each site.

The tape's repeated part turns those two into the site's level and trend, measured against their law
given its counts and its deviations. For that law each cell's counts stand in as one normal
observation of the state, with a precision w and a residual e.
"""

import math
from typing import Any

import numpy as np
from numba import carray

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.callbacks import block_at, floats, integers, nutpie_status
from bayes_ss.kernels.compile.jit import compiled, inner
from bayes_ss.kernels.densities import count_density
from bayes_ss.kernels.matrices import cholesky, invert_lower, transposed
from bayes_ss.kernels.sites.correlation import correlation_matrix, range_derivative
from bayes_ss.kernels.tape.interpreter import (
    ADJOINT,
    VALUE,
    Tape,
    reverse_repeated,
    run_repeated,
    run_shared,
)
from bayes_ss.kernels.tape.posterior import TAPE_ARRAYS, add_prior, read_tape

# The arrays of a block, after the tape's.
(
    _SIZES,  # the numbers of locations and of times, and 1 if the range is free
    _MATRIX,  # (location, location): the distances if the range is free, and otherwise L
    _LOCATION,  # (site,)
    _COVARIATE,  # (site,)
    _STAND_INS,  # (site, time, 3): see below
    _FIRST_ROW,  # (site + 1,): the rows are in order of site
    _TIME,  # (row,)
    _COUNT,  # (row,)
    _EFFORT,  # (row,)
    _IS_EMPTY,  # (site,): 1 if every count is 0
) = range(TAPE_ARRAYS, TAPE_ARRAYS + 10)
# A cell's stand-in: its Poisson precision, the mean of one of its counts, and its log abundance.
_POISSON_PRECISION, _MEAN_COUNT, _LOG_ABUNDANCE = range(3)

# The tape's outputs, after the log prior. The rows of the law start at the last.
_CONSTANT, _EFFECTS_PRIOR, _LEVEL, _TREND, _RANGE, _OMEGA, _DISPERSION, _FIRST_OF_LAW = range(1, 9)
_LAW_ROWS = 4
_MEAN, _SLOPE, _SCALE, _LOADING = range(_LAW_ROWS)
# The inputs of the tape's repeated part. The first five are sums over time of w, w loading,
# w loading**2, w e and w loading e.
_SUMS = 5
_SITE_INPUTS = 8
_FIRST_COORDINATE, _SECOND_COORDINATE, _EMPTY_FLAG = range(_SUMS, _SITE_INPUTS)

# The rows of the table that `_site_density` keeps of one site, over time.
_TABLE_ROWS = 6
_STATE, _DEVIATION, _PRECISION, _RESIDUAL, _BY_STATE, _BY_SHOCK = range(_TABLE_ROWS)


@inner
def _counts_density(
    block: Integers, site: int, dispersion: float, table: Floats
) -> tuple[float, float]:
    """Return the log-density of a site's counts and its derivative in the dispersion.

    The derivatives in the states are added to the table.
    """
    first_row = integers(block, _FIRST_ROW)
    time = integers(block, _TIME)
    counts = floats(block, _COUNT)
    effort = floats(block, _EFFORT)
    log_density = by_dispersion = 0.0
    for row in range(first_row[site], first_row[site + 1]):
        state = table[_STATE, time[row]]
        density = count_density(counts[row], state, effort[row] * math.exp(state), dispersion)
        log_density += density.value
        by_dispersion += density.by_dispersion
        table[_BY_STATE, time[row]] += density.slope
    return log_density, by_dispersion


@inner
def _site_density(
    block: Integers,
    tape: Tape,
    work: Floats,
    site: int,
    laws: Floats,
    shocks: Floats,
    site_inputs: Floats,
    table: Floats,
) -> float:
    """Return the log-density of a site's effects and counts, and differentiate it.

    `laws` is (VALUE or ADJOINT, row, time), and `shocks` (time,) are already mixed by L. The
    derivatives in those go to the table, and those in `site_inputs` are left in `work`.
    """
    outputs = tape.outputs
    times = shocks.size
    covariate = floats(block, _COVARIATE)[site]
    stand_ins = floats(block, _STAND_INS)[3 * site * times :]
    dispersion = work[outputs[_DISPERSION], VALUE]
    covariate_effect = work[outputs[_OMEGA], VALUE] * covariate

    # The states without the site's effects, and what the stand-ins then say of those effects.
    for k in range(_SUMS):
        site_inputs[k] = 0.0
    deviation = 0.0
    for t in range(times):
        deviation = laws[VALUE, _SLOPE, t] * deviation + laws[VALUE, _SCALE, t] * shocks[t]
        state = laws[VALUE, _MEAN, t] + covariate_effect + deviation
        overdispersion = 1.0 + dispersion * stand_ins[3 * t + _MEAN_COUNT]
        precision = stand_ins[3 * t + _POISSON_PRECISION] / overdispersion
        residual = stand_ins[3 * t + _LOG_ABUNDANCE] - state
        table[_STATE, t] = state
        table[_DEVIATION, t] = deviation
        table[_PRECISION, t] = precision
        table[_RESIDUAL, t] = residual
        table[_BY_STATE, t] = 0.0
        loading = laws[VALUE, _LOADING, t]
        for k, term in enumerate((1.0, loading, loading * loading, residual, loading * residual)):
            site_inputs[k] += precision * term

    # The effects, and the counts.
    run_repeated(tape, work, site_inputs, 0)
    level = work[outputs[_LEVEL], VALUE]
    trend = work[outputs[_TREND], VALUE]
    for t in range(times):
        table[_STATE, t] += level + trend * laws[VALUE, _LOADING, t]
    log_density, by_dispersion = _counts_density(block, site, dispersion, table)

    # Back through the effects, to the five sums.
    for t in range(times):
        work[outputs[_LEVEL], ADJOINT] += table[_BY_STATE, t]
        work[outputs[_TREND], ADJOINT] += table[_BY_STATE, t] * laws[VALUE, _LOADING, t]
    work[outputs[_EFFECTS_PRIOR], ADJOINT] += 1.0
    reverse_repeated(tape, work)
    by_w, by_wl, by_wll, by_we, by_wle = work[
        tape.shared_inputs : tape.shared_inputs + _SUMS, ADJOINT
    ]

    # Back through the sums, and through the recursion of the deviations.
    by_deviation = 0.0
    for t in range(times - 1, -1, -1):
        precision = table[_PRECISION, t]
        residual = table[_RESIDUAL, t]
        loading = laws[VALUE, _LOADING, t]
        mean_count = stand_ins[3 * t + _MEAN_COUNT]
        per_residual = by_we + loading * by_wle
        by_precision = by_w + loading * (by_wl + loading * by_wll) + residual * per_residual
        by_dispersion -= by_precision * precision * mean_count / (1.0 + dispersion * mean_count)
        by_mean = table[_BY_STATE, t] - precision * per_residual
        by_deviation += by_mean
        work[outputs[_OMEGA], ADJOINT] += by_mean * covariate
        laws[ADJOINT, _MEAN, t] += by_mean
        laws[ADJOINT, _LOADING, t] += table[_BY_STATE, t] * trend + precision * (
            by_wl + 2 * loading * by_wll + residual * by_wle
        )
        laws[ADJOINT, _SCALE, t] += by_deviation * shocks[t]
        laws[ADJOINT, _SLOPE, t] += by_deviation * table[_DEVIATION, t - 1] if t > 0 else 0.0
        table[_BY_SHOCK, t] = by_deviation * laws[VALUE, _SCALE, t]
        by_deviation *= laws[VALUE, _SLOPE, t]
    work[outputs[_DISPERSION], ADJOINT] += by_dispersion
    return log_density + work[outputs[_EFFECTS_PRIOR], VALUE]


@inner
def _through_cholesky(root: Floats, shocks: Floats, by_shocks: Floats) -> Floats:
    """Return the derivative in R, given that in the shocks that L mixes (Murray 2016).

    It is ``inv(L)' A inv(L)``. A is the lower triangle of ``by_shocks shocks'``, with its diagonal
    halved.
    """
    triangle = by_shocks @ transposed(shocks)
    for i in range(len(root)):
        triangle[i, i] *= 0.5
        for j in range(i + 1, len(root)):
            triangle[i, j] = 0.0
    inverse_root = invert_lower(root)
    return transposed(inverse_root) @ triangle @ inverse_root


@compiled
def counted_posterior(block: Integers, position: Floats, gradient: Floats, drawn: Floats) -> float:
    """Return the log posterior and fill in its gradient.

    Unless it is empty, `drawn` gets the last clone's states, level and trend, as (site, time + 2).
    """
    tape, clones = read_tape(block)
    outputs = tape.outputs
    locations, times, range_is_free = integers(block, _SIZES)
    location_of = integers(block, _LOCATION)
    is_empty = floats(block, _IS_EMPTY)
    work = run_shared(tape, position)
    laws = np.zeros((2, _LAW_ROWS, times))
    for row in range(_LAW_ROWS):
        for t in range(times):
            laws[VALUE, row, t] = work[outputs[_FIRST_OF_LAW + row * times + t], VALUE]

    matrix = floats(block, _MATRIX).reshape((locations, locations))
    spatial_range = work[outputs[_RANGE], VALUE]
    correlation = root = matrix  # the correlation is not used unless the range is free
    if range_is_free:
        correlation = correlation_matrix(matrix, spatial_range)
        root = cholesky(correlation)
    root_transposed = transposed(root)

    table = np.empty((_TABLE_ROWS, times))
    site_inputs = np.empty(_SITE_INPUTS)
    log_density = 0.0
    for clone in range(clones):
        first_shock = tape.shared_inputs + clone * (locations * times + 2 * location_of.size)
        first_effect = first_shock + locations * times
        shocks = position[first_shock:first_effect].reshape((locations, times))
        mixed = root @ shocks
        by_mixed = np.zeros((locations, times))
        for site, location in enumerate(location_of):
            k = first_effect + 2 * site
            site_inputs[_FIRST_COORDINATE] = position[k]
            site_inputs[_SECOND_COORDINATE] = position[k + 1]
            site_inputs[_EMPTY_FLAG] = is_empty[site]
            log_density += _site_density(
                block, tape, work, site, laws, mixed[location], site_inputs, table
            )
            gradient[k] = work[tape.shared_inputs + _FIRST_COORDINATE, ADJOINT]
            gradient[k + 1] = work[tape.shared_inputs + _SECOND_COORDINATE, ADJOINT]
            for t in range(times):
                by_mixed[location, t] += table[_BY_SHOCK, t]
            if drawn.size > 0:
                for t in range(times):
                    drawn[site, t] = table[_STATE, t]
                drawn[site, times] = work[outputs[_LEVEL], VALUE]
                drawn[site, times + 1] = work[outputs[_TREND], VALUE]

        by_shocks = root_transposed @ by_mixed
        for i in range(locations):
            for t in range(times):
                log_density -= 0.5 * shocks[i, t] ** 2
                gradient[first_shock + i * times + t] = by_shocks[i, t] - shocks[i, t]
        if range_is_free:
            by_correlation = _through_cholesky(root, shocks, by_shocks)
            by_range = range_derivative(matrix, spatial_range, correlation, by_correlation)
            work[outputs[_RANGE], ADJOINT] += by_range

    for row in range(_LAW_ROWS):
        for t in range(times):
            work[outputs[_FIRST_OF_LAW + row * times + t], ADJOINT] += laws[ADJOINT, row, t]
    work[outputs[_CONSTANT], ADJOINT] += clones
    return log_density + clones * work[outputs[_CONSTANT], VALUE] + add_prior(tape, work, gradient)


def counted_density(
    size: int, position_in: Any, gradient_out: Any, value_out: Any, address: Any
) -> int:
    """Be the callback of NUTS."""
    gradient = carray(gradient_out, size)
    position = carray(position_in, size)
    value_out[0] = counted_posterior(block_at(address), position, gradient, np.empty((0, 0)))
    return nutpie_status(value_out[0], gradient)
