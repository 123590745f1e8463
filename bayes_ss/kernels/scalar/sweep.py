"""The Kalman filter of every lane, over the data and the two columns of their mean.

The mean is ``start * (start's column) + level * (level's column)``. The start's column is what is
left of the start at each time. The level's is the approach to equilibrium, scaled to 1 after one
reference step, so that it becomes a straight line as density dependence vanishes.
"""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import inlined, inner
from bayes_ss.kernels.scalar import lanes as row
from bayes_ss.kernels.scalar.lanes import LANES, SLOTS
from bayes_ss.kernels.scalar.problem import Problem, Schedule

# A table of transitions is (slot, one of these, lane).
_SLOPE, _LEVEL_SHIFT, _NOISE = range(3)
# Variances are multiplied up, so that one logarithm serves many times. Every so many times, a
# product that has left this range is moved into the logarithm.
_CHECK_EVERY = 16
_SMALLEST_PRODUCT, _LARGEST_PRODUCT = 1e-50, 1e50


@inner
def compound(pull: float, push: float, rate: float, steps: float) -> tuple[float, float]:
    """Return 1 - slope**steps and 1 + slope**steps, without cancellation."""
    if steps == 1.0:
        return pull, push
    lost = -math.expm1(-rate * steps)
    is_negative = pull > push
    if is_negative and steps % 2.0 == 1.0:
        return 2.0 - lost, lost
    return lost, 2.0 - lost


@inner
def sweep(schedule: Schedule, problem: Problem, y: Floats, work: Floats, lanes: int) -> None:
    """Fill in each lane's cross-products and determinant. The data are measured from y[0]."""
    _start(problem, schedule.weight[0], work, lanes)
    for slot in range(SLOTS):
        work[row.SLOT_STEPS + slot] = 0.0
    # Inside `work`, the table's variable offset would stop the loop over lanes from vectorising.
    table = np.empty((SLOTS, 3, LANES))

    for t in range(1, y.size):
        slot = schedule.slot[t]
        if work[row.SLOT_STEPS + slot] != schedule.steps[t]:
            _tabulate(work, table, lanes, slot, schedule.steps[t])
        now = y[t] - y[0]
        before = y[t - 1] - y[0]
        weight = schedule.weight[t]
        # LLVM does not vectorise the loop over lanes if the choice is inside it.
        if problem.stationary:  # there is no start to estimate
            for lane in range(lanes):
                _advance(work, table, slot, lane, now, before, weight)
        else:
            for lane in range(lanes):
                data, level, precision = _advance(work, table, slot, lane, now, before, weight)
                start = table[slot, _SLOPE, lane] * work[row.START_RESIDUAL + lane]
                work[row.START_RESIDUAL + lane] = (
                    start * work[row.ERROR + lane] * weight * precision
                )
                work[row.DATA_START + lane] += start * precision * data
                work[row.START_START + lane] += start * precision * start
                work[row.START_LEVEL + lane] += start * precision * level
        if t % _CHECK_EVERY == 0 or t == y.size - 1:
            for lane in range(lanes):
                if not _SMALLEST_PRODUCT < work[row.DETERMINANT + lane] < _LARGEST_PRODUCT:
                    work[row.LOG_DETERMINANT + lane] += math.log(work[row.DETERMINANT + lane])
                    work[row.DETERMINANT + lane] = 1.0


@inlined
def _start(problem: Problem, weight: float, work: Floats, lanes: int) -> None:
    """Filter the first time, at which the data are 0."""
    for lane in range(lanes):
        if problem.stationary:
            variance = work[row.STATIONARY_RATIO + lane] * work[row.PROCESS + lane]
            start = 0.0
            level = 1.0 / work[row.PULL + lane]
        else:
            variance = 0.0
            start = 1.0
            level = 0.0
        error = work[row.ERROR + lane] * weight
        innovation_variance = 1.0 if problem.known_start else variance + error
        work[row.VARIANCE + lane] = variance * error / innovation_variance
        work[row.DATA_RESIDUAL + lane] = 0.0
        work[row.START_RESIDUAL + lane] = start
        work[row.LEVEL_RESIDUAL + lane] = level * error / innovation_variance
        work[row.DATA_DATA + lane] = 0.0
        work[row.DATA_START + lane] = 0.0
        work[row.DATA_LEVEL + lane] = 0.0
        work[row.START_START + lane] = start / innovation_variance
        work[row.START_LEVEL + lane] = 0.0
        work[row.LEVEL_LEVEL + lane] = level * level / innovation_variance
        work[row.FIRST_VARIANCE + lane] = innovation_variance
        work[row.DETERMINANT + lane] = 1.0
        work[row.LOG_DETERMINANT + lane] = 0.0


@inner
def _tabulate(work: Floats, table: Floats, lanes: int, slot: int, steps: float) -> None:
    """Store each lane's transition over one gap."""
    pull = push = 0.0
    for lane in range(lanes):
        if lane == 0 or work[row.MEMORY + lane] != work[row.MEMORY + lane - 1]:
            pull, push = compound(
                work[row.PULL + lane], work[row.PUSH + lane], work[row.RATE + lane], steps
            )
        table[slot, _SLOPE, lane] = push - 1.0
        table[slot, _LEVEL_SHIFT, lane] = pull / work[row.PULL + lane]
        table[slot, _NOISE, lane] = (
            pull * push * work[row.STATIONARY_RATIO + lane] * work[row.PROCESS + lane]
        )
    work[row.SLOT_STEPS + slot] = steps


@inlined
def _advance(
    work: Floats, table: Floats, slot: int, lane: int, now: float, before: float, weight: float
) -> tuple[float, float, float]:
    """Take one lane one time on. Return the innovations of the data and the level, and 1 / F.

    A column's residual e is its value less its filtered state. With the error variance h,

        P = slope**2 P + noise,    F = P + h
        v = (value - slope * value before) + slope * e
        e = v h / F,               P = P h / F
    """
    slope = table[slot, _SLOPE, lane]
    variance = slope * slope * work[row.VARIANCE + lane] + table[slot, _NOISE, lane]
    error = work[row.ERROR + lane] * weight
    innovation_variance = variance + error
    precision = 1.0 / innovation_variance
    unexplained = error * precision
    data = now + slope * (work[row.DATA_RESIDUAL + lane] - before)
    level = table[slot, _LEVEL_SHIFT, lane] + slope * work[row.LEVEL_RESIDUAL + lane]
    work[row.VARIANCE + lane] = variance * unexplained
    work[row.DATA_RESIDUAL + lane] = data * unexplained
    work[row.LEVEL_RESIDUAL + lane] = level * unexplained
    work[row.DATA_DATA + lane] += data * precision * data
    work[row.DATA_LEVEL + lane] += data * precision * level
    work[row.LEVEL_LEVEL + lane] += level * precision * level
    work[row.DETERMINANT + lane] *= innovation_variance
    return data, level, precision
