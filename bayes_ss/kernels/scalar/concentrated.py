"""The likelihood with the means and the scale profiled out, at many points at once.

Each point is a lane of one flat work array. The rows sit at constant offsets, which is what lets
LLVM turn the loop over lanes into SIMD instructions.

The mean is ``start * (first column) + level * (second column)``. The first column is what is left
of the start at each time; the second is the approach to equilibrium, scaled to 1 after one
reference step, so that it becomes a straight line as density dependence vanishes.
"""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import inlined, inner
from bayes_ss.kernels.scalar import problem as held
from bayes_ss.kernels.scalar.kalman import LOG_2PI
from bayes_ss.kernels.scalar.problem import LIMIT, Box, Problem, Schedule, position

LANES = 64
SLOTS = 16
(
    MEMORY,  # the two coordinates go in,
    SHARE,
    VALUE,  # and the log-likelihood comes out
    _PULL,  # 1 - slope
    _PUSH,  # 1 + slope
    _RATE,
    _SPREAD,  # stationary variance for each unit of _PROCESS
    _PROCESS,
    _ERROR,
    _VARIANCE,
    _RESIDUAL,  # what the filter leaves unexplained of the data and of the two columns
    _FIRST,
    _SECOND,
    _YY,  # their weighted cross-products
    _Y1,
    _Y2,
    _S11,
    _S12,
    _S22,
    _FIRST_TOTAL,
    _DETERMINANT,
    _LOG_DETERMINANT,
    _DESIGN,
    _SCALE,
    _START,
    LEVEL,
    LEVEL_VARIANCE,
) = range(0, 27 * LANES, LANES)
_SLOT_GAPS = 27 * LANES

ESTIMATES = ("c", "theta", "mu", "a", "stationary_variance", "sigma2", "beta2", "tau2", "x0")


@inner
def new_work() -> Floats:
    """Allocate the scratch space of one thread."""
    return np.empty(_SLOT_GAPS + SLOTS)


@inner
def _decay(pull: float, push: float, rate: float, steps: float) -> tuple[float, float]:
    """Return 1 - slope**steps and 1 + slope**steps, without cancellation."""
    if steps == 1.0:
        return pull, push
    lost = -math.expm1(-rate * steps)
    if pull > push and steps % 2.0 == 1.0:
        return 2.0 - lost, lost
    return lost, 2.0 - lost


@inner
def _memory(problem: Problem, box: Box, coordinate: float) -> tuple[float, float, float]:
    """Return the pull, the push and the rate at a coordinate."""
    rate, negative = problem.rate, problem.negative
    if math.isnan(rate):
        share, rest = position(box.memory, coordinate)
        if problem.whole_steps:
            pull, push = max(2.0 * share, LIMIT), max(2.0 * rest, LIMIT)
            return pull, push, -math.log1p(-min(pull, push, 1.0))
        # With beta2 held, the variance still depends on theta when all memory has gone.
        if problem.process_kind == held.RATE:
            rate = share / rest
        else:
            pull = max(share, LIMIT)
            return pull, 1.0 + rest, -math.log1p(-pull)
    rate = max(rate, LIMIT)
    lost = -math.expm1(-rate)
    return (2.0 - lost, lost, rate) if negative else (lost, 2.0 - lost, rate)


@inner
def _place(problem: Problem, box: Box, work: Floats, lanes: int) -> None:
    """Turn each lane's coordinates into a process and an error variance."""
    pull = push = rate = spread = fixed = 0.0
    for lane in range(lanes):
        if lane == 0 or work[MEMORY + lane] != work[MEMORY + lane - 1]:
            pull, push, rate = _memory(problem, box, work[MEMORY + lane])
            # Measure process noise by something that stays finite wherever the likelihood does.
            if not problem.stationary:
                spread = 1.0 / (pull * push)
            else:
                spread = 1.0 / pull if problem.integrate_level else 1.0
            fixed = problem.process / spread
            if problem.process_kind == held.RATE:
                fixed *= problem.step / (2.0 * rate)
            elif problem.process_kind == held.PER_UNIT_TIME:
                unit_pull, unit_push = _decay(pull, push, rate, 1.0 / problem.step)
                fixed /= unit_pull * unit_push
        process, error = position(box.share, work[SHARE + lane])
        if problem.process_kind == held.TOTAL_VARIANCE:
            process, error = process * fixed, error * problem.process
        elif problem.process > 0.0:
            error = box.scale * error / process if math.isnan(problem.tau2) else problem.tau2
            process = fixed
        elif problem.tau2 > 0.0:
            process = 0.0 if problem.process == 0.0 else box.scale * process / error
            error = problem.tau2
        elif problem.tau2 == 0.0:
            process, error = 1.0, 0.0
        work[_PULL + lane], work[_PUSH + lane], work[_RATE + lane] = pull, push, rate
        work[_SPREAD + lane], work[_PROCESS + lane] = spread, process
        work[_ERROR + lane] = max(error, LIMIT)


@inner
def _tabulate(work: Floats, table: Floats, lanes: int, slot: int, steps: float) -> None:
    """Store each lane's slope, second column and process noise over one gap."""
    pull = push = 0.0
    for lane in range(lanes):
        if lane == 0 or work[MEMORY + lane] != work[MEMORY + lane - 1]:
            pull, push = _decay(work[_PULL + lane], work[_PUSH + lane], work[_RATE + lane], steps)
        table[slot, 0, lane] = push - 1.0
        table[slot, 1, lane] = pull / work[_PULL + lane]
        table[slot, 2, lane] = pull * push * work[_SPREAD + lane] * work[_PROCESS + lane]
    work[_SLOT_GAPS + slot] = steps


@inlined
def _advance(
    work: Floats, table: Floats, slot: int, lane: int, now: float, before: float, weight: float
) -> tuple[float, float, float]:
    """Take one lane one time on. Return two innovations and their precision."""
    slope = table[slot, 0, lane]
    variance = slope * slope * work[_VARIANCE + lane] + table[slot, 2, lane]
    error = work[_ERROR + lane] * weight
    total = variance + error
    precision = 1.0 / total
    unexplained = error * precision
    residual = now + slope * (work[_RESIDUAL + lane] - before)
    second = table[slot, 1, lane] + slope * work[_SECOND + lane]
    work[_VARIANCE + lane] = variance * unexplained
    work[_RESIDUAL + lane] = residual * unexplained
    work[_SECOND + lane] = second * unexplained
    work[_YY + lane] += residual * precision * residual
    work[_Y2 + lane] += residual * precision * second
    work[_S22 + lane] += second * precision * second
    work[_DETERMINANT + lane] *= total
    return residual, second, precision


@inner
def _sweep(schedule: Schedule, problem: Problem, y: Floats, work: Floats, lanes: int) -> None:
    """Filter the data, less their first value, and both columns."""
    for lane in range(lanes):
        error = work[_ERROR + lane] * schedule.weight[0]
        variance = work[_SPREAD + lane] * work[_PROCESS + lane] if problem.stationary else 0.0
        total = 1.0 if problem.known_start else variance + error
        first, second = (0.0, 1.0 / work[_PULL + lane]) if problem.stationary else (1.0, 0.0)
        work[_VARIANCE + lane] = variance * error / total
        work[_RESIDUAL + lane], work[_FIRST + lane] = 0.0, first
        work[_SECOND + lane] = second * error / total
        work[_YY + lane] = work[_Y1 + lane] = work[_Y2 + lane] = work[_S12 + lane] = 0.0
        work[_S11 + lane], work[_S22 + lane] = first / total, second * second / total
        work[_FIRST_TOTAL + lane] = total
        work[_DETERMINANT + lane], work[_LOG_DETERMINANT + lane] = 1.0, 0.0
    for slot in range(SLOTS):
        work[_SLOT_GAPS + slot] = 0.0
    # Inside `work`, the table's variable offset would stop the loop over lanes from vectorising.
    table = np.empty((SLOTS, 3, LANES))

    for i in range(1, y.size):
        slot = schedule.slot[i]
        if work[_SLOT_GAPS + slot] != schedule.steps[i]:
            _tabulate(work, table, lanes, slot, schedule.steps[i])
        now, before, weight = y[i] - y[0], y[i - 1] - y[0], schedule.weight[i]
        # LLVM does not vectorise the loop over lanes if the choice is inside it.
        if problem.stationary:
            for lane in range(lanes):
                _advance(work, table, slot, lane, now, before, weight)
        else:
            for lane in range(lanes):
                residual, second, precision = _advance(work, table, slot, lane, now, before, weight)
                first = table[slot, 0, lane] * work[_FIRST + lane]
                work[_FIRST + lane] = first * work[_ERROR + lane] * weight * precision
                work[_Y1 + lane] += first * precision * residual
                work[_S11 + lane] += first * precision * first
                work[_S12 + lane] += first * precision * second
        if i % 16 == 0 or i == y.size - 1:
            for lane in range(lanes):
                if not 1e-50 < work[_DETERMINANT + lane] < 1e50:
                    work[_LOG_DETERMINANT + lane] += math.log(work[_DETERMINANT + lane])
                    work[_DETERMINANT + lane] = 1.0


@inner
def _design_determinants(schedule: Schedule, problem: Problem, work: Floats, lanes: int) -> None:
    """Store |X'X| of the integrated columns, which makes the contrasts orthonormal."""
    determinant = 1.0
    for lane in range(lanes):
        if lane == 0 or work[MEMORY + lane] != work[MEMORY + lane - 1]:
            pull, push, rate = work[_PULL + lane], work[_PUSH + lane], work[_RATE + lane]
            first, second = 1.0, 0.0
            s11, s12, s22 = schedule.replicates[0], 0.0, 0.0
            for i in range(1, schedule.steps.size):
                gap_pull, gap_push = _decay(pull, push, rate, schedule.steps[i])
                first *= gap_push - 1.0
                second = (gap_push - 1.0) * second + gap_pull / pull
                s11 += first * first * schedule.replicates[i]
                s12 += first * second * schedule.replicates[i]
                s22 += second * second * schedule.replicates[i]
            determinant = _integrated(problem, s11, s12, s22)
        work[_DESIGN + lane] = determinant


@inner
def _integrated(problem: Problem, s11: float, s12: float, s22: float) -> float:
    """Return the determinant of the cross-products of the columns that are integrated out."""
    if problem.integrate_start:
        return s11 * s22 - s12 * s12 if problem.integrate_level else s11
    return s22 if problem.integrate_level else 1.0


@inner
def _finish(problem: Problem, origin: float, within: float, work: Floats, lanes: int) -> None:
    """Maximise over the means and the scale."""
    df = problem.n - problem.integrate_start - problem.integrate_level
    scale_is_free = not (problem.process > 0.0 or problem.tau2 > 0.0)
    for lane in range(lanes):
        pull, error = work[_PULL + lane], work[_ERROR + lane]
        yy, y1, y2 = work[_YY + lane], work[_Y1 + lane], work[_Y2 + lane]
        s11, s12, s22 = work[_S11 + lane], work[_S12 + lane], work[_S22 + lane]
        if problem.contrasts == held.DIFFERENCES or (
            problem.stationary and problem.integrate_level
        ):
            penalty = s11 + pull * (2.0 * s12 + pull * s22)
        else:
            penalty = _integrated(problem, s11, s12, s22)
            if problem.contrasts == held.ORTHONORMAL:
                penalty /= work[_DESIGN + lane]

        squares, start = yy, problem.start - origin
        if not problem.stationary and math.isnan(start):
            squares, y2, s22 = yy - y1 * y1 / s11, y2 - s12 * y1 / s11, s22 - s12 * s12 / s11
        elif not problem.stationary:
            squares, y2 = yy + start * (start * s11 - 2.0 * y1), y2 - start * s12
        level = y2 / s22
        squares += within / error - level * y2

        level_per_scale = miss = 0.0
        if problem.level_kind != held.FREE:
            wanted = problem.level
            if problem.level_kind == held.DRIFT:
                unit = 1.0 / problem.step
                wanted /= _decay(pull, work[_PUSH + lane], work[_RATE + lane], unit)[0]
            elif problem.level_kind == held.LOG_KAPPA:
                level_per_scale = -pull * work[_SPREAD + lane] * work[_PROCESS + lane]
            miss = (wanted - origin) * pull - level
            level = (wanted - origin) * pull
        scale = 1.0
        if scale_is_free:
            scale = (squares + s22 * miss * miss) / df
            if level_per_scale != 0.0:
                scale *= 2.0 / (1.0 + math.sqrt(1.0 + 4.0 * scale * s22 * level_per_scale**2 / df))
        level += level_per_scale * scale
        squares += s22 * (miss + level_per_scale * scale) ** 2

        deviance = work[_LOG_DETERMINANT + lane] + squares / scale
        deviance += df * (LOG_2PI + math.log(scale))
        deviance += math.log(work[_DETERMINANT + lane] * work[_FIRST_TOTAL + lane] * penalty)
        if problem.within_df > 0:
            deviance += problem.within_df * math.log(error)
        # Below this the sum of squares is rounding error: the series lies on the mean curve.
        usable = math.isfinite(deviance) and (not scale_is_free or squares > 1e-13 * yy)
        work[VALUE + lane] = problem.constant - 0.5 * deviance if usable else -math.inf
        work[_SCALE + lane], work[LEVEL + lane] = scale, level
        work[LEVEL_VARIANCE + lane] = scale / s22
        work[_START + lane] = (y1 - s12 * level) / s11 if math.isnan(start) else start


@inner
def evaluate(
    schedule: Schedule,
    problem: Problem,
    box: Box,
    y: Floats,
    within: float,
    work: Floats,
    lanes: int,
) -> None:
    """Fill the VALUE row from the MEMORY and SHARE rows. `y` holds one mean for each time."""
    _place(problem, box, work, lanes)
    _sweep(schedule, problem, y, work, lanes)
    if problem.contrasts == held.ORTHONORMAL:
        _design_determinants(schedule, problem, work, lanes)
    _finish(problem, y[0], within, work, lanes)


@inner
def estimates(problem: Problem, origin: float, work: Floats, out: Floats) -> None:
    """Write the ESTIMATES of lane 0, with exact zeros and infinities on the edges."""
    pull, push, rate = work[_PULL], work[_PUSH], work[_RATE]
    unit_pull, unit_push = _decay(pull, push, rate, 1.0 / problem.step)
    variance = work[_SCALE] * work[_PROCESS] * work[_SPREAD]
    equilibrium = origin + work[LEVEL] / pull
    theta = math.nan if pull > push else rate / problem.step
    out[0] = unit_push - 1.0
    out[1] = theta
    out[2] = equilibrium
    out[3] = equilibrium * unit_pull
    out[4] = variance
    out[5] = variance * unit_pull * unit_push
    out[6] = 2.0 * theta * variance if variance > 0.0 else 0.0
    out[7] = work[_SCALE] * work[_ERROR]
    out[8] = origin + work[_START]
    for i in range(len(ESTIMATES)):
        if abs(out[i]) < math.sqrt(LIMIT):
            out[i] = 0.0
        elif abs(out[i]) > 1.0 / math.sqrt(LIMIT):
            out[i] *= math.inf
