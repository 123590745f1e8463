"""BFGS without bounds, for an objective that gives its gradient.

Coordinates should be of order 1. A step "promises" its product with the gradient, which is twice
the gain that the quadratic model predicts. The inverse curvature stays positive definite, so that
is never negative.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import inlined
from bayes_ss.kernels.optimise.line_search import SUFFICIENT_GAIN, interpolated_length
from bayes_ss.kernels.optimise.newton import dot, multiply_into, update_inverse_curvature

# How a climb ends. KNOWN means that it stopped early, near a peak that the caller already has.
FAILED, CONVERGED, KNOWN = range(3)

_MOST_STEPS = 600  # a climb that needs more is creeping along a ridge
_MOST_TRIES = 25  # of a line search, each at most half as long as the last
# A coordinate x moves at most _REACH + _REACH_GROWTH min(|x|, 1) at once, to stay on one hill.
_REACH = 0.3
_REACH_GROWTH = 0.5
# One small promise may come of a poor curvature, so a climb ends only after two in a row, or after
# one that is below this share of the tolerance.
_DECISIVE = 1e-3
# Rounding can stop the line search at the top. It is a peak if the step promised less than
# _NEAR_TOP, and not worth a try with a fresh curvature if it promised less than _AT_TOP.
_NEAR_TOP = 1e-4
_AT_TOP = 1e-6


class Ending(NamedTuple):
    """How a climb ended."""

    value: float
    status: int  # FAILED, CONVERGED or KNOWN


@inlined
def maximise(
    objective: Callable[[Any, Floats], tuple[float, Floats]],
    guess_inverse: Callable[[Any, Floats, Integers], Floats],
    is_known: Callable[[Any, Floats, Integers, float], bool],
    problem: Any,
    position: Floats,
    moving: Integers,
    tolerance: float,
) -> Ending:
    """Move `position` to the nearest peak, until the steps promise less than `tolerance`.

    - ``objective(problem, position)`` gives the value, and a new array of the gradient in every
      coordinate. The value is minus infinity where there is none.
    - ``guess_inverse(problem, position, moving)`` gives a new array of the inverse curvature to
      start from. It is asked again if what was learnt leads nowhere.
    - ``is_known(problem, position, moving, value)`` tells whether the climb may stop early.
    """
    value, full_gradient = objective(problem, position)
    if not math.isfinite(value):
        return Ending(value, FAILED)
    size = moving.size
    gradient = np.empty(size)
    for i in range(size):
        gradient[i] = full_gradient[moving[i]]
    inverse = guess_inverse(problem, position, moving)
    is_fresh = True
    step = np.empty(size)
    fall = np.empty(size)
    trial = position.copy()
    small_promises = 0
    for _ in range(_MOST_STEPS):
        multiply_into(step, inverse, gradient)
        promised = dot(step, gradient)
        if math.isnan(promised):
            return Ending(value, FAILED)
        small_promises = small_promises + 1 if promised < tolerance else 0
        if small_promises > 1 or not promised > _DECISIVE * tolerance:
            return Ending(value, CONVERGED)

        length = 1.0
        for i in range(size):
            if step[i] != 0.0:
                reach = _REACH + _REACH_GROWTH * min(abs(position[moving[i]]), 1.0)
                length = min(length, reach / abs(step[i]))
        for _ in range(_MOST_TRIES):
            for i in range(size):
                trial[moving[i]] = position[moving[i]] + length * step[i]
            reached, full_gradient = objective(problem, trial)
            if reached - value >= SUFFICIENT_GAIN * length * promised:
                break
            length = interpolated_length(length, promised, value, reached)
        else:  # no length gained enough
            if is_fresh or promised < _AT_TOP:
                return Ending(value, CONVERGED if promised < _NEAR_TOP else FAILED)
            inverse = guess_inverse(problem, position, moving)
            is_fresh = True
            continue

        for i in range(size):
            k = moving[i]
            step[i] = trial[k] - position[k]
            fall[i] = gradient[i] - full_gradient[k]
            position[k] = trial[k]
            gradient[i] = full_gradient[k]
        update_inverse_curvature(inverse, step, fall, length * promised)
        value = reached
        is_fresh = False
        if is_known(problem, position, moving, value):
            return Ending(value, KNOWN)
    return Ending(value, FAILED)
