"""The trend at every ratio of process noise to observation error."""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import compiled
from bayes_ss.kernels.scalar.concentrated import Objective, evaluate
from bayes_ss.kernels.scalar.lanes import LANES, LEVEL, LEVEL_VARIANCE, LOGLIK, MEMORY, SHARE
from bayes_ss.kernels.scalar.problem import Problem, Schedule, make_box

_RATIOS = 8 * LANES  # trades time against the smoothness of an interval's ends


@compiled
def scan_trend(
    schedule: Schedule, problem: Problem, y: Floats, within: float, work: Floats
) -> Floats:
    """Return rows of log-likelihoods, trends and standard errors, from no noise to no error."""
    box = make_box(problem, y, within)
    objective = Objective(schedule, problem, box, y, within, work)
    ratios = _RATIOS if box.share.high > box.share.low else 1
    spacing = (box.share.high - box.share.low) / max(ratios - 1, 1)
    scan = np.empty((3, ratios))
    loglik, trend, standard_error = scan[0], scan[1], scan[2]
    for first in range(0, ratios, LANES):
        lanes = min(LANES, ratios - first)
        for lane in range(lanes):
            work[MEMORY + lane] = 0.0
            work[SHARE + lane] = box.share.low + (first + lane) * spacing
        evaluate(objective, lanes)
        for lane in range(lanes):
            loglik[first + lane] = work[LOGLIK + lane]
            trend[first + lane] = work[LEVEL + lane] / problem.step
            standard_error[first + lane] = math.sqrt(work[LEVEL_VARIANCE + lane]) / problem.step
    return scan
