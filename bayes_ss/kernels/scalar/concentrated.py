"""The likelihood with the means and the scale profiled out, at many points at once.

`evaluate` has three stages: coordinates become variances, `sweep` filters, and generalised least
squares gives the start, the level and a scale s on both variances. With df rows beyond the
integrated means,

    -2 loglik = df ln(2 pi s) + sum of ln F + (weighted sum of squares) / s + ln(penalty)

The penalty is the determinant that integrating the means leaves, and is 1 for maximum likelihood.
"""

import math
from typing import NamedTuple

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import inner
from bayes_ss.kernels.densities import LOG_2PI
from bayes_ss.kernels.scalar import lanes as row
from bayes_ss.kernels.scalar import problem as kinds
from bayes_ss.kernels.scalar.problem import LIMIT, Box, Problem, Schedule, scale_is_free, share_at
from bayes_ss.kernels.scalar.sweep import compound, sweep

ESTIMATES = ("c", "theta", "mu", "a", "stationary_variance", "sigma2", "beta2", "tau2", "x0")
_C, _THETA, _MU, _A, _STATIONARY_VARIANCE, _SIGMA2, _BETA2, _TAU2, _X0 = range(len(ESTIMATES))
# A sum of squares below this share of the data's is rounding: the series lies on the mean curve.
_LEAST_RESIDUAL = 1e-13


class Objective(NamedTuple):
    """One problem for one series, with the room to evaluate it."""

    schedule: Schedule
    problem: Problem
    box: Box
    y: Floats  # (time,): the mean of the replicates
    within: float  # the sum of squares among replicates
    work: Floats  # see `lanes`


@inner
def evaluate(objective: Objective, lanes: int) -> None:
    """Fill in the first lanes of the work array, from their MEMORY and SHARE."""
    schedule, problem, box, y, within, work = objective
    _set_variances(problem, box, work, lanes)
    sweep(schedule, problem, y, work, lanes)
    if problem.contrasts == kinds.ORTHONORMAL:
        _set_design_determinants(schedule, problem, work, lanes)
    _concentrate(problem, y[0], within, work, lanes)


@inner
def _memory_at(problem: Problem, box: Box, coordinate: float) -> tuple[float, float, float]:
    """Return the pull, the push and the rate at a coordinate."""
    rate = problem.rate
    if math.isnan(rate):
        share, complement = share_at(box.memory, coordinate)
        if problem.whole_steps:  # the slope runs from 1 to -1
            pull = max(2.0 * share, LIMIT)
            push = max(2.0 * complement, LIMIT)
            return pull, push, -math.log1p(-min(pull, push, 1.0))
        if problem.process_kind != kinds.RATE:  # it runs from 1 to 0
            pull = max(share, LIMIT)
            return pull, 1.0 + complement, -math.log1p(-pull)
        # With beta2 held, the variance still depends on theta when all memory has gone.
        rate = share / complement
    rate = max(rate, LIMIT)
    lost = -math.expm1(-rate)
    if problem.negative:
        return 2.0 - lost, lost, rate
    return lost, 2.0 - lost, rate


@inner
def _set_variances(problem: Problem, box: Box, work: Floats, lanes: int) -> None:
    """Turn each lane's coordinates into a process and an error variance."""
    pull = push = rate = stationary_ratio = held_process = 0.0
    for lane in range(lanes):
        if lane == 0 or work[row.MEMORY + lane] != work[row.MEMORY + lane - 1]:
            pull, push, rate = _memory_at(problem, box, work[row.MEMORY + lane])
            # Measure process noise by something that stays finite wherever the likelihood does.
            if not problem.stationary:
                stationary_ratio = 1.0 / (pull * push)
            elif problem.integrate_level:
                stationary_ratio = 1.0 / pull
            else:
                stationary_ratio = 1.0
            held_process = problem.process / stationary_ratio
            if problem.process_kind == kinds.RATE:
                held_process *= problem.step / (2.0 * rate)
            elif problem.process_kind == kinds.PER_UNIT_TIME:
                unit_pull, unit_push = compound(pull, push, rate, 1.0 / problem.step)
                held_process /= unit_pull * unit_push

        # With nothing held, the variances are the two shares. Beside a held variance, the odds of
        # the shares give the other in units of the data's own scale.
        process, error = share_at(box.share, work[row.SHARE + lane])
        if problem.process_kind == kinds.TOTAL_VARIANCE:
            process *= held_process
            error *= problem.process
        elif problem.process > 0.0:
            error = box.scale * error / process if math.isnan(problem.tau2) else problem.tau2
            process = held_process
        elif problem.tau2 > 0.0:
            process = 0.0 if problem.process == 0.0 else box.scale * process / error
            error = problem.tau2
        elif problem.tau2 == 0.0:
            process = 1.0
            error = 0.0
        work[row.PULL + lane] = pull
        work[row.PUSH + lane] = push
        work[row.RATE + lane] = rate
        work[row.STATIONARY_RATIO + lane] = stationary_ratio
        work[row.PROCESS + lane] = process
        work[row.ERROR + lane] = max(error, LIMIT)


@inner
def _set_design_determinants(
    schedule: Schedule, problem: Problem, work: Floats, lanes: int
) -> None:
    """Store |X'X| of the integrated columns, which makes the contrasts orthonormal."""
    determinant = 1.0
    for lane in range(lanes):
        if lane == 0 or work[row.MEMORY + lane] != work[row.MEMORY + lane - 1]:
            pull = work[row.PULL + lane]
            push = work[row.PUSH + lane]
            rate = work[row.RATE + lane]
            start = 1.0
            level = 0.0
            start_start = schedule.replicates[0]
            start_level = level_level = 0.0
            for t in range(1, schedule.steps.size):
                gap_pull, gap_push = compound(pull, push, rate, schedule.steps[t])
                slope = gap_push - 1.0
                start *= slope
                level = slope * level + gap_pull / pull
                start_start += start * start * schedule.replicates[t]
                start_level += start * level * schedule.replicates[t]
                level_level += level * level * schedule.replicates[t]
            determinant = _integrated_determinant(problem, start_start, start_level, level_level)
        work[row.DESIGN_DETERMINANT + lane] = determinant


@inner
def _integrated_determinant(
    problem: Problem, start_start: float, start_level: float, level_level: float
) -> float:
    """Return the determinant of the cross-products of the columns that are integrated out."""
    if problem.integrate_start and problem.integrate_level:
        return start_start * level_level - start_level * start_level
    if problem.integrate_start:
        return start_start
    return level_level if problem.integrate_level else 1.0


@inner
def _concentrate(problem: Problem, origin: float, within: float, work: Floats, lanes: int) -> None:
    """Maximise over the means and the scale. The data were measured from `origin`."""
    df = problem.n - problem.integrate_start - problem.integrate_level
    has_free_scale = scale_is_free(problem)
    integrates_constant = problem.contrasts == kinds.DIFFERENCES or (
        problem.stationary and problem.integrate_level
    )
    held_start = problem.start - origin
    for lane in range(lanes):
        pull = work[row.PULL + lane]
        error = work[row.ERROR + lane]
        data_data = work[row.DATA_DATA + lane]
        data_start = work[row.DATA_START + lane]
        data_level = work[row.DATA_LEVEL + lane]
        start_start = work[row.START_START + lane]
        start_level = work[row.START_LEVEL + lane]
        level_level = work[row.LEVEL_LEVEL + lane]

        if integrates_constant:  # a column of ones is the start's plus pull times the level's
            penalty = start_start + pull * (2.0 * start_level + pull * level_level)
        else:
            penalty = _integrated_determinant(problem, start_start, start_level, level_level)
            if problem.contrasts == kinds.ORTHONORMAL:
                penalty /= work[row.DESIGN_DETERMINANT + lane]

        # Take out the start, at its best or its held value, and then the best level.
        squares = data_data
        if not problem.stationary and math.isnan(held_start):
            squares -= data_start * data_start / start_start
            data_level -= start_level * data_start / start_start
            level_level -= start_level * start_level / start_start
        elif not problem.stationary:
            squares += held_start * (held_start * start_start - 2.0 * data_start)
            data_level -= held_start * start_level
        level = data_level / level_level
        squares += within / error - level * data_level

        # A held level adds to the squares. Where kappa is held, the level depends on the scale.
        level_per_scale = level_excess = 0.0
        if problem.level_kind != kinds.FREE:
            equilibrium = problem.level
            if problem.level_kind == kinds.DRIFT:
                push = work[row.PUSH + lane]
                unit_pull, _ = compound(pull, push, work[row.RATE + lane], 1.0 / problem.step)
                equilibrium /= unit_pull
            elif problem.level_kind == kinds.LOG_KAPPA:
                stationary_ratio = work[row.STATIONARY_RATIO + lane]
                level_per_scale = -pull * stationary_ratio * work[row.PROCESS + lane]
            level_excess = (equilibrium - origin) * pull - level
            level = (equilibrium - origin) * pull

        scale = 1.0
        if has_free_scale:
            scale = (squares + level_level * level_excess * level_excess) / df
            if level_per_scale != 0.0:  # the best scale is then the root of a quadratic
                discriminant = 1.0 + 4.0 * scale * level_level * level_per_scale**2 / df
                scale *= 2.0 / (1.0 + math.sqrt(discriminant))
        level += level_per_scale * scale
        squares += level_level * (level_excess + level_per_scale * scale) ** 2

        determinant = work[row.DETERMINANT + lane] * work[row.FIRST_VARIANCE + lane]
        deviance = work[row.LOG_DETERMINANT + lane] + squares / scale
        deviance += df * (LOG_2PI + math.log(scale))
        deviance += math.log(determinant * penalty)
        if problem.within_df > 0:
            deviance += problem.within_df * math.log(error)
        has_residual = not has_free_scale or squares > _LEAST_RESIDUAL * data_data
        if math.isfinite(deviance) and has_residual:
            work[row.LOGLIK + lane] = problem.constant - 0.5 * deviance
        else:
            work[row.LOGLIK + lane] = -math.inf
        work[row.SCALE + lane] = scale
        work[row.LEVEL + lane] = level
        work[row.LEVEL_VARIANCE + lane] = scale / level_level
        if math.isnan(held_start):
            work[row.START + lane] = (data_start - start_level * level) / start_start
        else:
            work[row.START + lane] = held_start


@inner
def write_estimates(problem: Problem, origin: float, work: Floats, out: Floats) -> None:
    """Write the ESTIMATES of lane 0, with exact zeros and infinities on the edges."""
    pull = work[row.PULL]
    push = work[row.PUSH]
    rate = work[row.RATE]
    unit_pull, unit_push = compound(pull, push, rate, 1.0 / problem.step)
    variance = work[row.SCALE] * work[row.PROCESS] * work[row.STATIONARY_RATIO]
    equilibrium = origin + work[row.LEVEL] / pull
    theta = math.nan if pull > push else rate / problem.step  # a negative slope has no rate
    out[_C] = unit_push - 1.0
    out[_THETA] = theta
    out[_MU] = equilibrium
    out[_A] = equilibrium * unit_pull
    out[_STATIONARY_VARIANCE] = variance
    out[_SIGMA2] = variance * unit_pull * unit_push
    out[_BETA2] = 2.0 * theta * variance if variance > 0.0 else 0.0
    out[_TAU2] = work[row.SCALE] * work[row.ERROR]
    out[_X0] = origin + work[row.START]
    for i in range(len(ESTIMATES)):
        if abs(out[i]) < math.sqrt(LIMIT):
            out[i] = 0.0
        elif abs(out[i]) > 1.0 / math.sqrt(LIMIT):
            out[i] *= math.inf
