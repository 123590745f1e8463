"""How far to go along a step."""

import math
from typing import Any, NamedTuple

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import inlined, inner
from bayes_ss.kernels.optimise.differences import HIGH, LOW, Objective

# Armijo's rule: a move has to gain this share of what the gradient promises for it.
SUFFICIENT_GAIN = 1e-4
# A coordinate this near to a wall is put on it, so that later tests for the wall can be exact.
_ON_WALL = 1e-9
# An interpolated length stays between these shares of the last, so it neither stalls nor repeats.
_LEAST_SHRINK = 0.5
_MOST_SHRINK = 0.1


class Backtracking(NamedTuple):
    """The lengths that a line search tries."""

    shrink: float  # each over the one before
    tries: int
    slack: float  # a loss that is put down to rounding


class LineSearch(NamedTuple):
    """How a line search ended."""

    succeeded: bool
    value: float
    length: float


@inner
def clip_to_walls(coordinate: float, low: float, high: float, margin: float) -> float:
    """Keep a coordinate between two walls, and put it exactly on one that is within a margin."""
    if coordinate <= low + margin:
        return low
    if coordinate >= high - margin:
        return high
    return coordinate


@inner
def interpolated_length(length: float, slope: float, value: float, reached: float) -> float:
    """Shorten a move that failed to the top of the parabola through its two ends and its slope."""
    top = 0.5 * length * slope / (length * slope - reached + value)
    return length * min(max(top, _MOST_SHRINK), _LEAST_SHRINK)


@inlined
def backtrack_in_box(
    objective: Objective,
    problem: Any,
    position: Floats,
    value: float,
    moving: Integers,
    box: Floats,
    step: Floats,
    length: float,
    least_slope: float,
    rule: Backtracking,
    trial: Floats,
) -> LineSearch:
    """Shorten ``length * step`` until it gains ``length * least_slope``. `trial` gets its end."""
    reached = -math.inf
    succeeded = False
    for _ in range(rule.tries):
        for i in range(moving.size):
            k = moving[i]
            unclipped = position[k] + length * step[i]
            trial[k] = clip_to_walls(unclipped, box[LOW, k], box[HIGH, k], _ON_WALL)
        reached = objective(problem, trial)
        if reached - value > length * least_slope - rule.slack:
            succeeded = True
            break
        length *= rule.shrink
    return LineSearch(succeeded, reached, length)
