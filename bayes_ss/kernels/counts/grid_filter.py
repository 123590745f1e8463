"""The likelihood of a scalar state, by a filter on a grid that follows the posterior.

The law of the state is a set of nodes x[i] with weights w[i]. One step of the filter is

    new w[j] = spacing * p(rows | new x[j]) * sum over i of w[i] N(new x[j]; mean(x[i]), noise)

and the sum of the new weights is the density of the rows given the earlier ones.

At each time the grid covers every state within `depth` of the highest log-density, and its spacing
is a fraction of the sharpest feature that the integral over it meets. The trapezoid rule then
converges faster than any power of that fraction.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import compiled, inlined, inner
from bayes_ss.kernels.counts.growth import Growth, growth_at
from bayes_ss.kernels.counts.model import (
    NOISE,
    SHIFT,
    SLOPE,
    Measurements,
    expand_rows,
    limit_step,
)
from bayes_ss.kernels.densities import LOG_2PI

_MOST_ITERATIONS = 60  # ends a search for a mode or an edge that does not settle
_MODE_TOLERANCE = 1e-6  # the mode only centres the grid, so this is ample
_EDGE_TOLERANCE = 0.05  # the share of the grid's width that may be wasted at an edge
_HIGHEST_RISE = 300.0  # above the mode: keeps exp(state) finite
_DEEPEST = 600.0  # below the scale: keeps a normal kernel from underflowing where it starts
# A count's density, and a curved growth rate, change on a scale of their own. This curvature gives
# a spacing that resolves it.
_LEAST_CURVATURE = 6.0
# The slope of the next step is measured at the mode, and this share of the way to each edge.
_PROBE_SHARE = 0.3
_PROBE_DIFFERENCE = 1e-3  # for the slope of the growth rate: short against the table's spacing


class Resolution(NamedTuple):
    """How fine and how wide the grid is."""

    spacing: float  # in standard deviations
    depth: float  # in log-density
    most_nodes: int


class GridStep(NamedTuple):
    """The law of one state given the rows up to its time."""

    nodes: Floats
    log_weights: Floats  # normalised
    loglik: float  # of that time's rows, given the earlier ones


class _Grid(NamedTuple):
    """Evenly spaced nodes, and the sizes of the predicted log-density over them."""

    low: float
    spacing: float
    size: int  # 0 if no grid can be laid
    log_scale: float  # the prediction is computed over exp(log_scale), so as not to underflow
    cutoff: float  # terms of the prediction whose log is below this are left out


@compiled
def grid_logliks(
    steps: Floats, growth: Growth, measurements: Measurements, resolution: Resolution
) -> Floats:
    """Return each time's log-density given the earlier ones: minus infinity once it underflows."""
    times = steps.shape[1]
    logliks = np.full(times, -math.inf)
    nodes = np.zeros(1)
    log_weights = np.zeros(1)
    for time in range(times):
        nodes, log_weights, loglik = filter_step(
            nodes, log_weights, time, steps, growth, measurements, resolution
        )
        if not math.isfinite(loglik):
            break
        logliks[time] = loglik
    return logliks


@compiled
def filter_step(
    nodes: Floats,
    log_weights: Floats,
    time: int,
    steps: Floats,
    growth: Growth,
    measurements: Measurements,
    resolution: Resolution,
) -> GridStep:
    """Advance weighted states to a time, and condition them on its rows."""
    noise = steps[NOISE, time]
    means = np.empty(nodes.size)
    for i in range(nodes.size):
        means[i] = steps[SLOPE, time] * nodes[i] + steps[SHIFT, time]
        if time > 0:
            means[i] += growth_at(growth, nodes[i])

    first_row = measurements.rows[time]
    has_log_abundance = not measurements.are_counts and measurements.rows[time + 1] > first_row
    is_known = has_log_abundance and measurements.weight[first_row] == 0.0  # it has no error
    if noise == 0.0:  # there is then one state, here and at every earlier time
        loglik = -math.inf if is_known else expand_rows(measurements, time, means[0]).value
        return GridStep(means, log_weights, loglik)

    if is_known:
        state = measurements.y[first_row]
        log_scale = _largest_term(means, log_weights, noise, state)
        grid = _Grid(state, 1.0, 1, log_scale, log_scale - resolution.depth)
    else:
        grid = _lay_grid(means, log_weights, time, steps, growth, measurements, resolution)
        if grid.size == 0:
            return GridStep(means, log_weights, -math.inf)

    new_nodes = np.empty(grid.size)
    for j in range(grid.size):
        new_nodes[j] = grid.low + grid.spacing * j
    predicted = _predict(means, log_weights, noise, grid, new_nodes)
    new_log_weights = predicted  # overwritten entry by entry
    for j in range(grid.size):
        new_log_weights[j] = math.log(predicted[j]) if predicted[j] > 0.0 else -math.inf
        if not is_known:
            new_log_weights[j] += expand_rows(measurements, time, new_nodes[j]).value
    log_total = _normalise(new_log_weights)
    loglik = log_total + grid.log_scale + math.log(grid.spacing) - 0.5 * (LOG_2PI + math.log(noise))
    return GridStep(new_nodes, new_log_weights, loglik)


@inlined
def _lay_grid(
    means: Floats,
    log_weights: Floats,
    time: int,
    steps: Floats,
    growth: Growth,
    measurements: Measurements,
    resolution: Resolution,
) -> _Grid:
    """Choose the nodes of a time, given where the earlier nodes lead."""
    noise = steps[NOISE, time]
    mean = mean_square = 0.0
    for i in range(means.size):
        weight = math.exp(log_weights[i])
        mean += weight * means[i]
        mean_square += weight * means[i] ** 2
    variance = max(mean_square - mean * mean, 0.0) + noise
    mode, best_fit = _posterior_mode(measurements, time, mean, variance)
    at_mode = expand_rows(measurements, time, mode)
    log_scale = _largest_term(means, log_weights, noise, mode)

    # A state that matters has a prediction that is high enough, even if it fits the rows best.
    cutoff = log_scale + at_mode.value - best_fit - resolution.depth
    low = high = mode
    for i in range(means.size):
        if log_weights[i] > cutoff:
            reach = math.sqrt(2.0 * noise * (log_weights[i] - cutoff))
            low = min(low, means[i] - reach)
            high = max(high, means[i] + reach)
    low = max(low, min(growth.floor, mode))
    high = min(high, max(mode, 0.0) + _HIGHEST_RISE)
    # It also fits the rows well enough, even if it has the highest prediction that there can be.
    least_fit = log_scale + at_mode.value - resolution.depth
    low = _trim_edge(measurements, time, mode, low, least_fit)
    high = _trim_edge(measurements, time, mode, high, least_fit)

    # The integrand is as sharp as the rows, the step to here and the next step make it.
    curvature = at_mode.curvature + 1.0 / noise
    if time + 1 < steps.shape[1]:
        steepest = _steepest_slope(steps[SLOPE, time + 1], growth, low, mode, high)
        curvature += steepest**2 / steps[NOISE, time + 1]
    if measurements.are_counts or growth.rates.size > 0:
        curvature = max(curvature, _LEAST_CURVATURE)
    intervals = (high - low) * math.sqrt(curvature) / resolution.spacing
    size = int(min(intervals + 2.0, resolution.most_nodes)) if 0.0 < intervals < math.inf else 0
    return _Grid(low, (high - low) / (size - 1), size, log_scale, cutoff)


@inner
def _posterior_mode(
    measurements: Measurements, time: int, mean: float, variance: float
) -> tuple[float, float]:
    """Return the mode given a normal prediction, and the most that the rows' log-density can be."""
    total = weight = 0.0
    for row in range(measurements.rows[time], measurements.rows[time + 1]):
        total += measurements.y[row]
        weight += measurements.weight[row]
    if weight == 0.0:
        return mean, 0.0
    if not measurements.are_counts:
        return mean + (total - mean) * variance / (variance + weight), 0.0

    if total > 0.0:
        state = math.log(total / weight)
        best_fit = expand_rows(measurements, time, state).value
    else:
        state = min(mean, -math.log(weight))
        best_fit = 0.0
    for _ in range(_MOST_ITERATIONS):
        rows = expand_rows(measurements, time, state)
        step = (rows.slope - (state - mean) / variance) / (rows.curvature + 1.0 / variance)
        state += limit_step(step)
        if abs(step) < _MODE_TOLERANCE:
            break
    return state, max(best_fit, expand_rows(measurements, time, state).value)


@inner
def _trim_edge(
    measurements: Measurements, time: int, mode: float, edge: float, least_fit: float
) -> float:
    """Move an edge in, by bisection, to where the rows' log-density reaches `least_fit`."""
    if expand_rows(measurements, time, edge).value >= least_fit:
        return edge
    inside = mode
    for _ in range(_MOST_ITERATIONS):
        middle = 0.5 * (inside + edge)
        if expand_rows(measurements, time, middle).value >= least_fit:
            inside = middle
        else:
            edge = middle
        if abs(edge - inside) < _EDGE_TOLERANCE * abs(edge - mode):
            break
    return edge


@inner
def _steepest_slope(slope: float, growth: Growth, low: float, mode: float, high: float) -> float:
    """Return how fast, at most, the next state's mean changes with a likely state."""
    steepest = 0.0
    for state in (mode - _PROBE_SHARE * (mode - low), mode, mode + _PROBE_SHARE * (high - mode)):
        above = growth_at(growth, state + _PROBE_DIFFERENCE)
        below = growth_at(growth, state - _PROBE_DIFFERENCE)
        steepest = max(steepest, abs(slope + (above - below) / (2 * _PROBE_DIFFERENCE)))
    return steepest


@inner
def _largest_term(means: Floats, log_weights: Floats, noise: float, state: float) -> float:
    """Return the log of the largest term of the prediction at a state."""
    largest = -math.inf
    for i in range(means.size):
        largest = max(largest, log_weights[i] - 0.5 * (state - means[i]) ** 2 / noise)
    return largest


@inner
def _predict(
    means: Floats, log_weights: Floats, noise: float, grid: _Grid, nodes: Floats
) -> Floats:
    """Sum ``w[i] exp(-(node - means[i])**2 / (2 noise))`` at each node, over the grid's scale.

    Along an even grid, the ratio of one term to the last falls by a constant factor. So a normal
    kernel needs only two products a node.
    """
    density = np.zeros(nodes.size)
    cutoff = max(grid.cutoff, grid.log_scale - _DEEPEST)
    spacing = nodes[1] - nodes[0] if nodes.size > 1 else 1.0
    factor = math.exp(-spacing * spacing / noise)
    for i in range(means.size):
        if log_weights[i] > cutoff:
            reach = math.sqrt(2.0 * noise * (log_weights[i] - cutoff))
            first = max(np.ceil((means[i] - reach - nodes[0]) / spacing), 0.0)
            last = min(np.floor((means[i] + reach - nodes[0]) / spacing), nodes.size - 1.0)
            if first <= last:
                offset = nodes[int(first)] - means[i]
                term = math.exp(log_weights[i] - grid.log_scale - 0.5 * offset * offset / noise)
                ratio = math.exp(-(offset + 0.5 * spacing) * spacing / noise)
                for j in range(int(first), int(last) + 1):
                    density[j] += term
                    term *= ratio
                    ratio *= factor
    return density


@inner
def _normalise(log_weights: Floats) -> float:
    """Make the weights sum to 1, and return the log of their sum before."""
    highest = -math.inf
    for j in range(log_weights.size):
        highest = max(highest, log_weights[j])
    total = 0.0
    for j in range(log_weights.size):
        total += math.exp(log_weights[j] - highest)
    log_total = highest + math.log(total)
    for j in range(log_weights.size):
        log_weights[j] -= log_total
    return log_total
