"""The likelihood of any scalar state, by a filter on a grid that follows the posterior.

The transition is that of `kalman`, plus a tabulated growth rate. At each time the grid covers
every state within `depth` of the highest log-density, and its spacing is a fraction of the
sharpest feature that the integral over it meets. The trapezoid rule then converges faster than
any power of that fraction.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled, inner
from bayes_ss.kernels.scalar.kalman import LOG_2PI


class Growth(NamedTuple):
    """A growth rate at evenly spaced states. A linear process has none."""

    first: float
    spacing: float
    rates: Floats
    floor: float  # states below this are taken to be lost


class Measurements(NamedTuple):
    """The observations. Their density leaves out whatever does not depend on the state."""

    y: Floats  # counts, or one mean log abundance for each time
    rows: Integers  # where each time's rows begin, and where the last end
    are_counts: bool
    weight: Floats  # the effort of a count, or the error variance of a mean
    dispersion: float


class Resolution(NamedTuple):
    """How fine and how wide the grid is."""

    spacing: float  # in standard deviations
    depth: float
    most_nodes: int


@inner
def _growth_at(growth: Growth, x: float) -> float:
    """Interpolate by cubics, and beyond the table by straight lines."""
    rates, last = growth.rates, growth.rates.size - 1
    if last < 0:
        return 0.0
    place = (x - growth.first) / growth.spacing
    if not place > 0.0:
        return rates[0] + place * (rates[1] - rates[0])
    if place >= last:
        return rates[last] + (place - last) * (rates[last] - rates[last - 1])
    i = min(max(int(place), 1), last - 2)
    t = place - i
    outer = (t + 1.0) * rates[i + 2] - (t - 2.0) * rates[i - 1]
    inner = (t - 1.0) * rates[i] - t * rates[i + 1]
    return t * (t - 1.0) * outer / 6.0 + (t + 1.0) * (t - 2.0) * inner / 2.0


@compiled
def grow(growth: Growth, states: Floats) -> Floats:
    """Return the growth rate at each state."""
    return np.array([_growth_at(growth, x) for x in states])


@inner
def measured(seen: Measurements, time: int, x: float) -> tuple[float, float, float]:
    """Return one time's log-density, which is concave, its slope and minus its curvature."""
    value = slope = sharpness = 0.0
    abundance = math.exp(x) if seen.are_counts else 0.0
    for row in range(seen.rows[time], seen.rows[time + 1]):
        y = seen.y[row]
        if seen.are_counts:
            mean, extra = abundance * seen.weight[row], seen.dispersion
            cost = (y + 1.0 / extra) * math.log1p(extra * mean) if extra > 0.0 else mean
            value += y * x - cost
            slope += (y - mean) / (1.0 + extra * mean)
            sharpness += mean * (1.0 + extra * y) / (1.0 + extra * mean) ** 2
        else:
            value -= 0.5 * (y - x) ** 2 / seen.weight[row]
            slope += (y - x) / seen.weight[row]
            sharpness += 1.0 / seen.weight[row]
    return value, slope, sharpness


@inner
def _likeliest(seen: Measurements, time: int, mean: float, variance: float) -> tuple[float, float]:
    """Return the mode given a normal prediction, and the most that the rows' log-density can be."""
    total = weight = 0.0
    for row in range(seen.rows[time], seen.rows[time + 1]):
        total, weight = total + seen.y[row], weight + seen.weight[row]
    if weight == 0.0:
        return mean, 0.0
    if not seen.are_counts:
        return mean + (total - mean) * variance / (variance + weight), 0.0
    x = math.log(total / weight) if total > 0.0 else min(mean, -math.log(weight))
    ceiling = measured(seen, time, x)[0] if total > 0.0 else 0.0
    for _ in range(60):
        _, slope, sharpness = measured(seen, time, x)
        step = (slope - (x - mean) / variance) / (sharpness + 1.0 / variance)
        x += min(max(step, -3.0), 1.0)
        if abs(step) < 1e-6:
            break
    return x, max(ceiling, measured(seen, time, x)[0])


@inner
def _trim(seen: Measurements, time: int, inside: float, outside: float, level: float) -> float:
    """Move `outside` in to where the rows' log-density reaches a level."""
    if measured(seen, time, outside)[0] >= level:
        return outside
    start = inside
    for _ in range(60):
        middle = 0.5 * (inside + outside)
        inside, outside = (
            (middle, outside) if measured(seen, time, middle)[0] >= level else (inside, middle)
        )
        if abs(outside - inside) < 0.05 * abs(outside - start):
            break
    return outside


@inner
def _envelope(means: Floats, logs: Floats, noise: float, x: float) -> float:
    highest = -math.inf
    for i in range(means.size):
        highest = max(highest, logs[i] - 0.5 * (x - means[i]) ** 2 / noise)
    return highest


@inner
def _predict(
    means: Floats, logs: Floats, noise: float, level: float, scale: float, nodes: Floats
) -> Floats:
    """Sum the sources' normal kernels, over exp(scale), wherever each is above a level."""
    density = np.zeros(nodes.size)
    spacing = nodes[1] - nodes[0] if nodes.size > 1 else 1.0
    bend = math.exp(-spacing * spacing / noise)
    for i in range(means.size):
        if logs[i] > level:
            reach = math.sqrt(2.0 * noise * (logs[i] - level))
            first = max(np.ceil((means[i] - reach - nodes[0]) / spacing), 0.0)
            last = min(np.floor((means[i] + reach - nodes[0]) / spacing), nodes.size - 1.0)
            if first <= last:
                # Along an even grid a normal kernel needs no more than two products a node.
                offset = nodes[int(first)] - means[i]
                term = math.exp(logs[i] - scale - 0.5 * offset * offset / noise)
                ratio = math.exp(-(offset + 0.5 * spacing) * spacing / noise)
                for j in range(int(first), int(last) + 1):
                    density[j] += term
                    term *= ratio
                    ratio *= bend
    return density


@compiled
def filter_step(
    nodes: Floats,
    logs: Floats,
    time: int,
    steps: Floats,
    growth: Growth,
    seen: Measurements,
    resolution: Resolution,
) -> tuple[Floats, Floats, float]:
    """Advance weighted states by one time. `steps` has rows of slopes, shifts and noises.

    Return the new states, their normalised log weights, and the log-density of that time's rows.
    """
    noise, means = steps[2, time], np.empty(nodes.size)
    mean = square = 0.0
    for i in range(nodes.size):
        means[i] = steps[0, time] * nodes[i] + steps[1, time]
        means[i] += _growth_at(growth, nodes[i]) if time > 0 else 0.0
        weight = math.exp(logs[i])
        mean, square = mean + weight * means[i], square + weight * means[i] ** 2
    is_exact = not seen.are_counts and seen.rows[time + 1] > seen.rows[time]
    is_exact = is_exact and seen.weight[seen.rows[time]] == 0.0
    if noise == 0.0:  # there is then one state, here and at every earlier time
        return means, logs, -math.inf if is_exact else measured(seen, time, means[0])[0]

    if is_exact:
        centre = low = high = seen.y[seen.rows[time]]
        scale, spacing, size = _envelope(means, logs, noise, centre), 1.0, 1
        level = scale - resolution.depth
    else:
        centre, ceiling = _likeliest(seen, time, mean, max(square - mean * mean, 0.0) + noise)
        there, _, sharpness = measured(seen, time, centre)
        scale = _envelope(means, logs, noise, centre)
        # A state that matters has both a prediction and a fit that are high enough.
        level = scale + there - ceiling - resolution.depth
        low = high = centre
        for i in range(nodes.size):
            if logs[i] > level:
                reach = math.sqrt(2.0 * noise * (logs[i] - level))
                low, high = min(low, means[i] - reach), max(high, means[i] + reach)
        low, high = max(low, min(growth.floor, centre)), min(high, max(centre, 0.0) + 300.0)
        low = _trim(seen, time, centre, low, scale + there - resolution.depth)
        high = _trim(seen, time, centre, high, scale + there - resolution.depth)
        sharpness += 1.0 / noise
        if time + 1 < steps.shape[1]:
            steepest = 0.0
            for x in (centre - 0.3 * (centre - low), centre, centre + 0.3 * (high - centre)):
                bend = (_growth_at(growth, x + 1e-3) - _growth_at(growth, x - 1e-3)) / 2e-3
                steepest = max(steepest, abs(steps[0, time + 1] + bend))
            sharpness += steepest**2 / steps[2, time + 1]
        # A count's density, and a curved growth rate, change on a scale of their own.
        sharpness = max(sharpness, 6.0 if seen.are_counts or growth.rates.size else 0.0)
        wanted = (high - low) * math.sqrt(sharpness) / resolution.spacing
        if not 0.0 < wanted < math.inf:
            return means, logs, -math.inf
        size = int(min(wanted + 2.0, resolution.most_nodes))
        spacing = (high - low) / (size - 1)

    new_nodes = low + spacing * np.arange(size)
    new_logs = _predict(means, logs, noise, max(level, scale - 600.0), scale, new_nodes)
    highest = -math.inf
    for j in range(size):
        new_logs[j] = math.log(new_logs[j]) if new_logs[j] > 0.0 else -math.inf
        new_logs[j] += 0.0 if is_exact else measured(seen, time, new_nodes[j])[0]
        highest = max(highest, new_logs[j])
    total = 0.0
    for j in range(size):
        total += math.exp(new_logs[j] - highest)
    log_total = highest + math.log(total)
    for j in range(size):
        new_logs[j] -= log_total
    return (
        new_nodes,
        new_logs,
        log_total + scale + math.log(spacing) - 0.5 * (LOG_2PI + math.log(noise)),
    )


@compiled
def grid_logliks(
    steps: Floats, growth: Growth, seen: Measurements, resolution: Resolution
) -> Floats:
    """Return each time's log-density given the earlier ones: minus infinity once it underflows."""
    nodes, logs, logliks = np.zeros(1), np.zeros(1), np.full(steps.shape[1], -math.inf)
    for time in range(steps.shape[1]):
        nodes, logs, gained = filter_step(nodes, logs, time, steps, growth, seen, resolution)
        if not math.isfinite(gained):
            break
        logliks[time] = gained
    return logliks
