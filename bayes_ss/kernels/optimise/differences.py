"""Derivatives by finite differences, for objectives that give only their value."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import inlined, inner

Objective = Callable[[Any, Floats], float]
LOW, HIGH = range(2)  # the rows of a box

# These limits keep a width at most 1, and a difference long enough to outlast rounding.
_LEAST_CURVATURE = 1.0
_MOST_CURVATURE = 1e12
_USUAL_WIDTH = 1e-2  # where the curvature is not known
# The lengths of differences, in widths. Each trades rounding against the next term of the series.
_GRADIENT_STEP = 3e-5
_CURVATURE_STEP = 0.02
_LARGEST_DROP = 1.0  # keeps a slope finite beside a point that has no density


@inner
def peak_width(curvature: float) -> float:
    """Return how far a coordinate can move before the objective changes much."""
    if not curvature < math.inf:
        return _USUAL_WIDTH
    return 1.0 / math.sqrt(min(max(abs(curvature), _LEAST_CURVATURE), _MOST_CURVATURE))


@inlined
def forward_gradient(
    objective: Objective,
    problem: Any,
    position: Floats,
    value: float,
    moving: Integers,
    box: Floats,
    curvature: Floats,
    gradient: Floats,
) -> None:
    """Fill in the gradient from one evaluation a coordinate, corrected by a known curvature c.

    gradient = (f(x + h) - f(x) + c h**2 / 2) / h
    """
    probe = position.copy()
    for i in range(moving.size):
        k = moving[i]
        width = peak_width(curvature[i, i])
        has_room = position[k] + _GRADIENT_STEP * width < box[HIGH, k]
        h = (_GRADIENT_STEP if has_room else -_GRADIENT_STEP) * width
        probe[k] += h
        rise = max(objective(problem, probe) - value, -_LARGEST_DROP)
        probe[k] = position[k]
        gradient[i] = (rise + 0.5 * min(curvature[i, i], _MOST_CURVATURE) * h**2) / h


@inlined
def forward_derivatives(
    objective: Objective,
    problem: Any,
    position: Floats,
    value: float,
    h: float,
    gradient: Floats,
    curvature: Floats,
) -> None:
    """Fill in the gradient and the curvature in every coordinate, never stepping downward.

    With f(i) the objective after a step of h in coordinate i, and f(i, j) after two steps,

        gradient[i] = (4 f(i) - 3 f - f(i, i)) / 2h
        curvature[i, j] = (f(i) + f(j) - f(i, j) - f) / h**2
    """
    probe = position.copy()
    one_step = np.empty(position.size)
    for i in range(position.size):
        probe[i] = position[i] + h
        one_step[i] = objective(problem, probe)
        for j in range(i + 1):
            before = probe[j]
            probe[j] += h
            two_steps = objective(problem, probe)
            probe[j] = before
            if j == i:
                gradient[i] = (4 * one_step[i] - 3 * value - two_steps) / (2 * h)
                curvature[i, i] = (2 * one_step[i] - value - two_steps) / h**2
            else:
                curvature[i, j] = (one_step[i] + one_step[j] - two_steps - value) / h**2
                curvature[j, i] = curvature[i, j]
        probe[i] = position[i]


@inlined
def central_curvature(
    objective: Objective, problem: Any, position: Floats, moving: Integers, box: Floats
) -> Floats:
    """Return the curvature C from central differences, about the nearest centre that fits the box.

    Along any move s, ``2 f(x) - f(x + s) - f(x - s) = s' C s``. Moves in one coordinate give the
    diagonal, and moves in two the rest. A first pass over the diagonal finds the peak's widths.
    """
    size = moving.size
    curvature = np.zeros((size, size))
    h = np.full(size, _USUAL_WIDTH)
    centre = position.copy()
    for is_final in (False, True):
        for i in range(size):
            k = moving[i]
            if is_final:
                h[i] = _CURVATURE_STEP * peak_width(curvature[i, i])
            centre[k] = min(max(position[k], box[LOW, k] + h[i]), box[HIGH, k] - h[i])
        value = objective(problem, centre)
        for i in range(size):
            for j in range(i, -1, -1):
                drop = 2.0 * value
                for sign in (1.0, -1.0):
                    probe = centre.copy()
                    probe[moving[i]] = centre[moving[i]] + sign * h[i]
                    probe[moving[j]] = centre[moving[j]] + sign * h[j]
                    drop -= objective(problem, probe)
                if j < i:
                    drop = (drop - curvature[i, i] * h[i] ** 2 - curvature[j, j] * h[j] ** 2) / 2
                curvature[i, j] = curvature[j, i] = drop / (h[i] * h[j])
                if not is_final:
                    break
    return curvature
