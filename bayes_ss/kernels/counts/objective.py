"""The likelihood of counts or of nonlinear growth at a place of a search, wholly compiled.

It is either exact, by the grid filter, or rough and far cheaper, by Laplace's approximation.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled, inner
from bayes_ss.kernels.counts.grid_filter import (
    Growth,
    Measurements,
    Resolution,
    grid_logliks,
    measured,
)
from bayes_ss.kernels.counts.laplace import approximate, newton_step
from bayes_ss.kernels.scalar.kalman import LOG_2PI
from bayes_ss.kernels.tape.interpreter import Tape, backward, begin, log_rising, repeat

# The tape's outputs. The slope, shift and noise of each kind of step follow.
DISPERSION, TAU2, OMEGA2, GROWTH, FIRST_STEP = range(5)


class Likelihood(NamedTuple):
    """A model on a tape, whose own input is the state if it grows nonlinearly, and its rows."""

    tape: Tape
    kind: Integers  # of the step to each time
    y: Floats  # counts, or one mean log abundance for each time
    rows: Integers  # where each time's rows begin, and where the last end
    are_counts: bool
    size: Floats  # the effort of a count, or the replicates in a mean
    constant: float  # the part of the log-density that is free of the parameters
    within: float  # the sum of squares among replicates
    within_df: int
    rough: Floats  # a path near the data
    states: Floats  # at which growth is tabulated
    floor: float
    resolution: Resolution


@inner
def _measurements(problem: Likelihood, work: Floats) -> tuple[Measurements, float]:
    """Return the rows, and the part of their log-density that is free of the state."""
    outputs, total, weight = problem.tape.outputs, problem.constant, problem.size
    dispersion, tau2 = work[outputs[DISPERSION], 0], work[outputs[TAU2], 0]
    if not problem.are_counts:
        weight = np.empty(problem.y.size)
        for row in range(weight.size):
            weight[row] = tau2 / problem.size[row] + work[outputs[OMEGA2], 0]
            if weight[row] > 0.0:
                total -= 0.5 * (LOG_2PI + math.log(problem.size[row] * weight[row]))
        if problem.within_df > 0:
            total -= 0.5 * (problem.within_df * (LOG_2PI + math.log(tau2)) + problem.within / tau2)
    elif dispersion > 0.0:
        for count in problem.y:
            total += log_rising(count, 1.0 / dispersion)[0]
    return Measurements(problem.y, problem.rows, problem.are_counts, weight, dispersion), total


@inner
def _straightened(
    tape: Tape, work: Floats, seen: Measurements, steps: Floats, path: Floats
) -> float:
    """Return Laplace's approximation with growth straightened along the mode, by Gauss-Newton."""
    lines, growth = steps.copy(), tape.outputs[GROWTH]
    for attempt in range(60):
        for i in range(1, steps.shape[1]):
            repeat(tape, work, path[0], i - 1)
            work[growth, 1] = 1.0
            backward(tape.code, work, tape.head, tape.code.shape[0])
            bend = work[tape.shared, 1]
            lines[0, i] = steps[0, i] + bend
            lines[1, i] = steps[1, i] + work[growth, 0] - bend * path[0, i - 1]
        loglik, move = newton_step(seen, lines, path, 1.0 if attempt < 20 else 0.5)
        if not move > 1e-8:
            return loglik
    return -math.inf


@inner
def _without_noise(tape: Tape, work: Floats, seen: Measurements, steps: Floats) -> float:
    """Follow the one path that there is. Chaos would magnify the error of a table of growth."""
    state, total = np.full(1, 0.0), 0.0
    for i in range(steps.shape[1]):
        repeat(tape, work, state, 0)
        state[0] = (
            steps[0, i] * state[0] + steps[1, i] + (work[tape.outputs[GROWTH], 0] if i else 0)
        )
        total += measured(seen, i, state[0])[0]
    return total


@inner
def _on_grid(problem: Likelihood, work: Floats, seen: Measurements, steps: Floats) -> float:
    tape, states = problem.tape, problem.states
    rates, total = np.empty(states.size * tape.own), 0.0
    for i in range(rates.size):
        repeat(tape, work, states, i)
        rates[i] = work[tape.outputs[GROWTH], 0]
    growth = Growth(states[0], states[1] - states[0], rates, problem.floor)
    for term in grid_logliks(steps, growth, seen, problem.resolution):
        total += term
    return total


@compiled
def loglik_at(problem: Likelihood, exact: bool, place: Floats, path: Floats) -> float:
    """Return the log-likelihood. `path` is the work array of `laplace`, and keeps the last mode.

    Where there is nothing to approximate, the rough one is exact too.
    """
    tape, times = problem.tape, problem.kind.size
    work, steps = begin(tape, place), np.empty((3, times))
    for i in range(times):
        for term in range(3):
            steps[term, i] = work[tape.outputs[FIRST_STEP + 3 * problem.kind[i] + term], 0]
            if not math.isfinite(steps[term, i]):
                return -math.inf
    seen, constant = _measurements(problem, work)
    # No grid spans the starting law and also resolves so small a step: it would alias, and give
    # false peaks. The state is then nearly one number, which Laplace's method integrates well.
    is_still = not tape.own and 0.0 < 5000.0 * steps[2, times - 1] < min(steps[2, 0], 1.0)
    if steps[2, times - 1] == 0.0 and steps[2, 0] == 0.0:
        loglik = _without_noise(tape, work, seen, steps)
    elif (exact and not is_still) or seen.weight[0] == 0.0:
        loglik = _on_grid(problem, work, seen, steps)
    elif tape.own:
        loglik = _straightened(tape, work, seen, steps, path)
    else:
        loglik = approximate(seen, steps, path)
    for i in range(0 if math.isfinite(loglik) else times):
        path[0, i] = problem.rough[i]
    return loglik + constant if math.isfinite(loglik + constant) else -math.inf
