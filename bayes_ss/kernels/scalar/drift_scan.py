"""The trend at every ratio of process noise to observation error."""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import compiled
from bayes_ss.kernels.scalar.concentrated import (
    LANES,
    LEVEL,
    LEVEL_VARIANCE,
    MEMORY,
    SHARE,
    VALUE,
    evaluate,
)
from bayes_ss.kernels.scalar.problem import Problem, Schedule, make_box

_RATIOS = 8 * LANES


@compiled
def scan_trend(
    schedule: Schedule, problem: Problem, y: Floats, within: float, work: Floats
) -> Floats:
    """Return rows of log-likelihoods, trends and standard errors, from no noise to no error."""
    box = make_box(problem, y, within)
    size = _RATIOS if box.share.high > box.share.low else 1
    spacing = (box.share.high - box.share.low) / max(size - 1, 1)
    out = np.empty((3, size))
    for first in range(0, size, LANES):
        used = min(LANES, size - first)
        for lane in range(used):
            work[MEMORY + lane] = 0.0
            work[SHARE + lane] = box.share.low + (first + lane) * spacing
        evaluate(schedule, problem, box, y, within, work, used)
        for lane in range(used):
            out[0, first + lane] = work[VALUE + lane]
            out[1, first + lane] = work[LEVEL + lane] / problem.step
            out[2, first + lane] = math.sqrt(work[LEVEL_VARIANCE + lane]) / problem.step
    return out
