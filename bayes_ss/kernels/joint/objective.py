"""A likelihood or posterior of several series, with its means in closed form, and its gradient."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.callbacks import block_at, floats, integers, nutpie_status
from bayes_ss.kernels.compile.jit import as_flag, compiled, inlined, inner
from bayes_ss.kernels.joint.matrices import ANGLE, ROOT, Wiring, coordinate_gradient, system_at
from bayes_ss.kernels.joint.scores import add_scores, zero_gradient
from bayes_ss.kernels.vector.filtering import run_filter
from bayes_ss.kernels.vector.likelihood import LEAST_DISTINCT, regress, solve
from bayes_ss.kernels.vector.system import System

# The entries of `Problem.means`: how many of the first means are integrated out, how many of the
# last are held at 0, and 1 if the contrasts are made orthonormal.
_INTEGRATED, _HELD, _ORTHONORMAL = range(3)
# The rows of `Problem.prior`.
_WEIGHT, _CENTRE = range(2)

# The arrays of a block: the fields of the system, those of the wiring, and then the rest.
_FIRST_ROW, _LOADING, _TRANSITION, _INTERCEPT, _COVARIANCE, _OBSERVED, _ERROR_VARIANCE = range(7)
_KIND, _UNIT, _MIDDLE, _NOISE_AT, _SLOPE_AT, _ERROR_AT, _OTHERS, _STEPS = range(7, 15)
_MEANS, _SCALARS, _PRIOR, _SIZES, _POSITION, _MOVING = range(15, 21)


class Problem(NamedTuple):
    """What is maximised or sampled."""

    system: System  # the template that `system_at` completes, with a column for each mean
    wiring: Wiring
    means: Integers  # (3,): as listed above
    precision: float  # of each mean's prior
    clones: float
    prior: Floats  # (weight or centre, coordinate): see `_with_log_prior`


class Evaluation(NamedTuple):
    """The objective at a position."""

    value: float  # minus infinity where there is no density
    gradient: Floats  # (coordinate,)
    solution: Floats  # (mean + 1, mean + 1): the means and a root of their covariance; see `solve`


@compiled
def evaluate(problem: Problem, position: Floats, with_gradient: bool) -> Evaluation:
    """Return the log-likelihood plus the log prior. The gradient is valid only if asked for.

    Orthonormal contrasts add ``ln|X'X| / 2``, where X is the design of the integrated means. That
    is the regression's own log-determinant for a system that is white noise.
    """
    wiring = problem.wiring
    integrated = problem.means[_INTEGRATED]
    system = system_at(problem.system, wiring, position)
    filtered = run_filter(system)
    loglik, triangle = regress(filtered, integrated, problem.precision, problem.clones)
    value = _hold_last_means(loglik, triangle, problem.means[_HELD])
    solution = solve(triangle)
    gradient = np.zeros(position.size)
    if not math.isfinite(value):
        return Evaluation(-math.inf, gradient, solution)

    states = system.transition.shape[1]
    rows = system.error_variance.size
    by = zero_gradient(states, rows)
    if with_gradient:
        add_scores(system, wiring, filtered, solution, integrated, problem.clones, by)

    if problem.means[_ORTHONORMAL]:
        white = _white_noise(system)
        filtered = run_filter(white)
        triangle = regress(filtered, integrated, 0.0, 1.0).triangle
        if not _are_distinct(filtered.innovation, triangle, integrated):
            return Evaluation(-math.inf, gradient, solution)
        for column in range(integrated):
            value += 0.5 * math.log(triangle[column, column])
        if with_gradient:
            root = solve(triangle)
            for i in range(len(root)):  # the data have no part in the determinant
                root[i, -1] = 0.0
            by_white = zero_gradient(states, rows)
            add_scores(white, wiring, filtered, root, integrated, -1.0, by_white)
            for i in range(states):  # and of all the matrices, only B has
                for j in range(states):
                    by.transition[i, j] += by_white.transition[i, j]

    if with_gradient:
        gradient = coordinate_gradient(system, wiring, position, by)
    value = _with_log_prior(value, gradient, problem.prior, wiring.kind, position)
    return Evaluation(value if math.isfinite(value) else -math.inf, gradient, solution)


@inner
def _hold_last_means(loglik: float, triangle: Floats, held: int) -> float:
    """Hold the last means of a `Regression` at 0, and return its log-likelihood without them."""
    means = len(triangle) - 1
    for column in range(means - held, means):
        loglik -= 0.5 * triangle[column, column] * triangle[column, -1] ** 2
        triangle[column, -1] = 0.0
    return loglik


@inlined
def _white_noise(system: System) -> System:
    """Return the system with the same means, no process noise, and errors of variance 1."""
    return System(
        first_row=system.first_row,
        loading=system.loading,
        transition=system.transition,
        intercept=system.intercept,
        process_covariance=np.zeros(system.process_covariance.shape),
        observed=system.observed,
        error_variance=np.full(system.error_variance.size, 1.0),
    )


@inner
def _are_distinct(design: Floats, triangle: Floats, columns: int) -> bool:
    """Tell whether each of the first columns differs by more than rounding from those before it."""
    for column in range(columns):
        distinct_length = math.sqrt(triangle[column, column])
        for row in range(len(design)):
            if distinct_length < LEAST_DISTINCT * abs(design[row, column]):
                return False
    return True


@inner
def _with_log_prior(
    value: float, gradient: Floats, prior: Floats, kind: Integers, position: Floats
) -> float:
    """Add the log prior to a value, and its derivatives to the gradient.

    For an angle u it is ``weight * ln|sin u|``, and otherwise ``-weight * (u - centre)**2 / 2``.
    """
    for k in range(position.size):
        weight = prior[_WEIGHT, k]
        if kind[k] != ANGLE:
            distance = position[k] - prior[_CENTRE, k]
            value -= 0.5 * weight * distance**2
            gradient[k] -= weight * distance
        elif weight != 0.0:
            value += weight * math.log(abs(math.sin(position[k])))
            gradient[k] += weight / math.tan(position[k])
    return value


def block_arrays(problem: Problem, position: Floats, moving: Integers) -> list[Any]:
    """Return the arrays that `joint_density` takes. Coordinates that do not move stay as here."""
    scalars = np.array([problem.precision, problem.clones])
    sizes = np.array([*problem.system.intercept.shape, len(problem.wiring.noise_at)], np.int64)
    rest = [problem.means, scalars, problem.prior, sizes, position, moving]
    return [*problem.system, *problem.wiring, *rest]


@inner
def _read_problem(block: Integers) -> Problem:
    """Undo `block_arrays`."""
    times, states, columns, populations = integers(block, _SIZES)
    precision, clones = floats(block, _SCALARS)
    rows = floats(block, _ERROR_VARIANCE).size
    system = System(
        first_row=integers(block, _FIRST_ROW),
        loading=floats(block, _LOADING).reshape((rows, states)),
        transition=floats(block, _TRANSITION).reshape((times, states, states)),
        intercept=floats(block, _INTERCEPT).reshape((times, states, columns)),
        process_covariance=floats(block, _COVARIANCE).reshape((times, states, states)),
        observed=floats(block, _OBSERVED).reshape((rows, columns)),
        error_variance=floats(block, _ERROR_VARIANCE),
    )
    wiring = Wiring(
        kind=integers(block, _KIND),
        unit=floats(block, _UNIT),
        middle=floats(block, _MIDDLE),
        noise_at=integers(block, _NOISE_AT).reshape((populations, populations)),
        slope_at=integers(block, _SLOPE_AT).reshape((populations, populations)),
        error_at=integers(block, _ERROR_AT),
        others=integers(block, _OTHERS),
        steps=floats(block, _STEPS),
    )
    prior = floats(block, _PRIOR).reshape((2, wiring.kind.size))
    return Problem(system, wiring, integers(block, _MEANS), precision, clones, prior)


def joint_density(
    size: int, position_in: Any, gradient_out: Any, value_out: Any, address: Any
) -> int:
    """Be the callback of NUTS, which moves in w = ln(u) for a root and ln(tan(u / 2)) for an angle.

    The prior is a density of the parameters. The log Jacobian from those to w is 2 w for a
    variance, and 2 ln(sin u) for a bounded parameter, up to constants.
    """
    block = block_at(address)
    problem = _read_problem(block)
    kind = problem.wiring.kind
    moving = integers(block, _MOVING)
    sampled = carray(position_in, size)
    gradient = carray(gradient_out, size)

    position = floats(block, _POSITION).copy()
    for i, k in enumerate(moving):
        if kind[k] == ROOT:
            position[k] = math.exp(sampled[i])
        elif kind[k] == ANGLE:
            position[k] = 2.0 * math.atan(math.exp(sampled[i]))
        else:
            position[k] = sampled[i]

    value, by_position, _ = evaluate(problem, position, as_flag(True))
    for i, k in enumerate(moving):
        if kind[k] == ROOT:
            value += 2.0 * sampled[i]
            gradient[i] = by_position[k] * position[k] + 2.0
        elif kind[k] == ANGLE:
            value += 2.0 * math.log(math.sin(position[k]))
            gradient[i] = by_position[k] * math.sin(position[k]) + 2.0 * math.cos(position[k])
        else:
            gradient[i] = by_position[k]
    value_out[0] = value
    return nutpie_status(value, gradient)
