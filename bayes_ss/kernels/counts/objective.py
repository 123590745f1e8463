"""The likelihood of counts or of nonlinear growth at a position of a search, wholly compiled.

It is either exact, by the grid filter, or approximate and far cheaper, by Laplace's method.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled, inlined, inner
from bayes_ss.kernels.counts.grid_filter import Resolution, grid_logliks
from bayes_ss.kernels.counts.growth import Growth
from bayes_ss.kernels.counts.laplace import PATH, laplace_loglik, step_toward_mode
from bayes_ss.kernels.counts.model import NOISE, SHIFT, SLOPE, Measurements, expand_rows
from bayes_ss.kernels.densities import LOG_2PI, log_rising
from bayes_ss.kernels.tape.interpreter import (
    ADJOINT,
    VALUE,
    Tape,
    reverse_repeated,
    run_repeated,
    run_shared,
)

# The tape's outputs. The slope, shift and noise of each kind of step follow.
_DISPERSION, _TAU2, _OMEGA2, _GROWTH, _FIRST_STEP = range(5)

# No grid spans the starting law and also resolves a step whose variance is this many times smaller:
# it would alias, and give false peaks. The state is then nearly one number, which Laplace's method
# integrates well.
_UNRESOLVED = 5000.0
# Gauss-Newton can cycle, so after so many full steps it takes damped ones, and in the end gives up.
_FULL_STEPS = 20
_DAMPING = 0.5
_MOST_ITERATIONS = 60
_MODE_TOLERANCE = 1e-8  # tight, since the search takes differences of the result


class CompiledProblem(NamedTuple):
    """A model on a tape, and its rows. If it grows nonlinearly, its repeated input is the state."""

    tape: Tape
    kind: Integers  # (time,): which of the tape's steps leads to it
    y: Floats  # counts, or one mean log abundance for each time
    rows: Integers  # where each time's rows begin, and where the last end
    are_counts: bool
    size: Floats  # the effort of a count, or the replicates in a mean
    constant: float  # the part of the log-density that is free of the parameters
    within: float  # the sum of squares among replicates
    within_df: int
    start_path: Floats  # (time,): a path near the data, from which to look for the mode
    states: Floats  # at which growth is tabulated
    floor: float  # see `Growth`
    resolution: Resolution


@compiled
def loglik_at(
    problem: CompiledProblem, exact: bool, position: Floats, approximation: Floats
) -> float:
    """Return the log-likelihood. Where there is nothing to approximate, it is always exact.

    `approximation` is the array of `laplace`. It keeps the last mode, as a start for the next call.
    """
    tape = problem.tape
    times = problem.kind.size
    work = run_shared(tape, position)
    steps = np.empty((3, times))
    for t in range(times):
        for term in range(3):
            steps[term, t] = work[tape.outputs[_FIRST_STEP + 3 * problem.kind[t] + term], VALUE]
            if not math.isfinite(steps[term, t]):
                return -math.inf
    measurements, constant = _measurements(problem, work)

    is_nonlinear = tape.repeated_inputs > 0
    start_variance = steps[NOISE, 0]
    step_variance = steps[NOISE, times - 1]
    is_unresolved = 0.0 < _UNRESOLVED * step_variance < min(start_variance, 1.0)
    wants_grid = exact and (is_nonlinear or not is_unresolved)
    has_no_error = measurements.weight[0] == 0.0
    if step_variance == 0.0 and start_variance == 0.0:
        loglik = _without_noise(tape, work, measurements, steps)
    elif wants_grid or has_no_error:
        loglik = _on_grid(problem, work, measurements, steps)
    elif is_nonlinear:
        loglik = _linearised(tape, work, measurements, steps, approximation)
    else:
        loglik = laplace_loglik(measurements, steps, approximation)

    if not math.isfinite(loglik):  # the path may have strayed, and would spoil the next call
        for t in range(times):
            approximation[PATH, t] = problem.start_path[t]
    return loglik + constant if math.isfinite(loglik + constant) else -math.inf


@inner
def _measurements(problem: CompiledProblem, work: Floats) -> tuple[Measurements, float]:
    """Return the rows, and the part of their log-density that is free of the state."""
    dispersion = work[problem.tape.outputs[_DISPERSION], VALUE]
    constant = problem.constant
    if problem.are_counts:
        weight = problem.size
        if dispersion > 0.0:
            for count in problem.y:
                constant += log_rising(count, 1.0 / dispersion)[0]
    else:
        tau2 = work[problem.tape.outputs[_TAU2], VALUE]
        omega2 = work[problem.tape.outputs[_OMEGA2], VALUE]
        weight = np.empty(problem.y.size)
        for row in range(weight.size):
            weight[row] = tau2 / problem.size[row] + omega2
            if weight[row] > 0.0:
                constant -= 0.5 * (LOG_2PI + math.log(problem.size[row] * weight[row]))
        if problem.within_df > 0:
            deviance = problem.within_df * (LOG_2PI + math.log(tau2)) + problem.within / tau2
            constant -= 0.5 * deviance
    return Measurements(problem.y, problem.rows, problem.are_counts, weight, dispersion), constant


@inner
def _without_noise(tape: Tape, work: Floats, measurements: Measurements, steps: Floats) -> float:
    """Follow the one path that there is. Chaos would magnify the error of a table of growth."""
    state = np.zeros(1)
    loglik = 0.0
    for t in range(steps.shape[1]):
        run_repeated(tape, work, state, 0)
        growth = work[tape.outputs[_GROWTH], VALUE] if t > 0 else 0.0
        state[0] = steps[SLOPE, t] * state[0] + steps[SHIFT, t] + growth
        loglik += expand_rows(measurements, t, state[0]).value
    return loglik


@inlined
def _on_grid(
    problem: CompiledProblem, work: Floats, measurements: Measurements, steps: Floats
) -> float:
    """Tabulate any growth rate, and run the grid filter."""
    tape = problem.tape
    states = problem.states
    rates = np.empty(states.size if tape.repeated_inputs > 0 else 0)
    for i in range(rates.size):
        run_repeated(tape, work, states, i)
        rates[i] = work[tape.outputs[_GROWTH], VALUE]
    growth = Growth(states[0], states[1] - states[0], rates, problem.floor)
    loglik = 0.0
    for term in grid_logliks(steps, growth, measurements, problem.resolution):
        loglik += term
    return loglik


@inner
def _linearised(
    tape: Tape, work: Floats, measurements: Measurements, steps: Floats, approximation: Floats
) -> float:
    """Return Laplace's approximation with growth linearised along the mode, by Gauss-Newton.

    About a state x, the growth g adds g'(x) to the slope and g(x) - g'(x) x to the shift.
    """
    linear_steps = steps.copy()
    growth_slot = tape.outputs[_GROWTH]
    state_slot = tape.shared_inputs
    path = approximation[PATH]
    for iteration in range(_MOST_ITERATIONS):
        for t in range(1, steps.shape[1]):
            run_repeated(tape, work, path, t - 1)
            work[growth_slot, ADJOINT] = 1.0
            reverse_repeated(tape, work)
            growth = work[growth_slot, VALUE]
            derivative = work[state_slot, ADJOINT]
            linear_steps[SLOPE, t] = steps[SLOPE, t] + derivative
            linear_steps[SHIFT, t] = steps[SHIFT, t] + growth - derivative * path[t - 1]
        damping = 1.0 if iteration < _FULL_STEPS else _DAMPING
        step = step_toward_mode(measurements, linear_steps, approximation, damping)
        if not step.longest_move > _MODE_TOLERANCE:
            return step.loglik
    return -math.inf
