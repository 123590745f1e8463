"""BFGS in a box, with the gradient by finite differences."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import inlined, inner
from bayes_ss.kernels.optimise.differences import HIGH, LOW, Objective, forward_gradient, peak_width
from bayes_ss.kernels.optimise.line_search import SUFFICIENT_GAIN, Backtracking, backtrack_in_box
from bayes_ss.kernels.optimise.newton import (
    dot,
    make_positive_definite,
    newton_step,
    update_curvature,
)

_MOST_STEPS = 200  # a climb that needs more is creeping along a ridge
_BACKTRACKING = Backtracking(shrink=0.3, tries=12, slack=1e-12)
# However a climb stops, it is at a peak if no free slope gains this much over the peak's width.
_LEVEL_SLOPE = 0.02
# On level ground, more steps in a row than this, each with no more than this gain, end a climb.
_MOST_STALLS = 4
_STALLED_GAIN = 1e-7
# No coordinate moves further than this, or than twice the last move, so as to stay on one hill.
_LEAST_REACH = 1.0


class Climb(NamedTuple):
    """How a climb in a box ended."""

    value: float
    converged: bool


@inner
def is_blocked(coordinate: float, direction: float, low: float, high: float) -> bool:
    """Tell whether a coordinate is on the wall that a direction points at."""
    return coordinate == (high if direction > 0.0 else low)


@inlined
def maximise(
    objective: Objective,
    problem: Any,
    position: Floats,
    moving: Integers,
    box: Floats,
    curvature: Floats,
    tolerance: float,
) -> Climb:
    """Move `position` to the nearest peak, improving a guess of the `curvature` on the way.

    The climb ends when its next step promises no more than `tolerance`.
    """
    value = objective(problem, position)
    if not math.isfinite(value):
        return Climb(value, False)
    make_positive_definite(curvature)
    size = moving.size
    gradient = np.zeros(size)
    step = np.empty(size)
    is_free = np.full(size, True)
    trial = position.copy()
    reach = _LEAST_REACH
    stalls = 0
    for iteration in range(_MOST_STEPS):
        fall = gradient.copy()
        forward_gradient(objective, problem, position, value, moving, box, curvature, gradient)
        steepest = 0.0
        for i in range(size):
            k = moving[i]
            fall[i] -= gradient[i]
            is_free[i] = not is_blocked(position[k], gradient[i], box[LOW, k], box[HIGH, k])
            if is_free[i]:
                steepest = max(steepest, abs(gradient[i]) * peak_width(curvature[i, i]))
        is_level = steepest < _LEVEL_SLOPE
        if iteration > 0:
            update_curvature(curvature, step, fall)

        if not _step_along_walls(curvature, gradient, position, moving, box, is_free, step):
            return Climb(value, is_level)
        promised = dot(gradient, step)
        if not promised > tolerance or (stalls > _MOST_STALLS and is_level):
            return Climb(value, is_level)

        length = 1.0
        longest = 0.0
        for i in range(size):
            if step[i] != 0.0:
                room = box[HIGH if step[i] > 0.0 else LOW, moving[i]] - position[moving[i]]
                length = min(length, room / step[i], reach / abs(step[i]))
                longest = max(longest, abs(step[i]))
        line = backtrack_in_box(
            objective,
            problem,
            position,
            value,
            moving,
            box,
            step,
            length,
            SUFFICIENT_GAIN * promised,
            _BACKTRACKING,
            trial,
        )
        if not line.succeeded:  # rounding can stop the line search at the top
            return Climb(value, is_level)

        for i in range(size):
            k = moving[i]
            step[i] = trial[k] - position[k]
            position[k] = trial[k]
        stalls = stalls + 1 if line.value - value < max(tolerance, _STALLED_GAIN) else 0
        reach = max(_LEAST_REACH, 2.0 * line.length * longest)
        value = line.value
    return Climb(value, False)


@inner
def _step_along_walls(
    curvature: Floats,
    gradient: Floats,
    position: Floats,
    moving: Integers,
    box: Floats,
    is_free: NDArray[np.bool_],
    step: Floats,
) -> bool:
    """Find Newton's step, holding each coordinate on a wall that the step would cross.

    Return False if the curvature is not positive definite.
    """
    while newton_step(curvature, gradient, is_free, 0.0, step):
        crosses_a_wall = False
        for i in range(moving.size):
            k = moving[i]
            if is_free[i] and is_blocked(position[k], step[i], box[LOW, k], box[HIGH, k]):
                is_free[i] = False
                crosses_a_wall = True
        if not crosses_a_wall:
            return True
    return False
