"""Newton's method in a box, with the gradient and the curvature by finite differences.

It measures the curvature afresh at each step. That suits a cheap objective of few coordinates whose
peak is wanted to many digits.
"""

from typing import Any

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import inlined
from bayes_ss.kernels.optimise.bounded_bfgs import Climb, is_blocked
from bayes_ss.kernels.optimise.differences import HIGH, LOW, Objective, forward_derivatives
from bayes_ss.kernels.optimise.line_search import Backtracking, backtrack_in_box
from bayes_ss.kernels.optimise.newton import dot, newton_step

_MOST_STEPS = 60  # a climb that needs more is creeping along a ridge
_DIFFERENCE = 1e-4  # trades rounding in the curvature against error in the gradient
_LEAST_PIVOT = 1e-7  # keeps the step finite along a flat coordinate
_REACH = 1.5  # no coordinate moves further in one step, so as to stay on one hill
_BACKTRACKING = Backtracking(shrink=0.5, tries=20, slack=0.0)
_TOLERANCE = 1e-10  # a climb ends when its next step promises less
# Rounding can stop the line search at the top. It is a peak if the step promised less than this.
_NEAR_TOP = 1e-4


@inlined
def maximise(objective: Objective, problem: Any, position: Floats, box: Floats) -> Climb:
    """Move `position` to the nearest peak. The objective must be defined just above the box."""
    size = position.size
    moving = np.arange(size)
    gradient = np.empty(size)
    curvature = np.empty((size, size))
    is_free = np.full(size, True)
    step = np.empty(size)
    trial = np.empty(size)
    value = objective(problem, position)
    for _ in range(_MOST_STEPS):
        forward_derivatives(objective, problem, position, value, _DIFFERENCE, gradient, curvature)
        for i in range(size):
            is_free[i] = not is_blocked(position[i], gradient[i], box[LOW, i], box[HIGH, i])
            if not is_free[i]:
                gradient[i] = 0.0
        newton_step(curvature, gradient, is_free, _LEAST_PIVOT, step)
        promised = dot(step, gradient)
        if promised < _TOLERANCE:
            return Climb(value, True)

        excess = 1.0
        for i in range(size):
            excess = max(excess, abs(step[i]) / _REACH)
        for i in range(size):
            step[i] /= excess
        for direction in (step, gradient):  # where a wall blocks Newton's step, follow the gradient
            line = backtrack_in_box(
                objective,
                problem,
                position,
                value,
                moving,
                box,
                direction,
                1.0,
                0.0,
                _BACKTRACKING,
                trial,
            )
            if line.succeeded:
                break
        if not line.succeeded:
            return Climb(value, promised < _NEAR_TOP)
        value = line.value
        for i in range(size):
            position[i] = trial[i]
    return Climb(value, False)
