"""One point of a profile: an ascent with some coordinates held, and a check that it is sound."""

import math
from collections.abc import Callable

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.search.optimiser import BoxOptimiser
from bayes_ss.engines.search.surface import Peak

_CONSTRAINT_MET = 1e-4
# A coordinate this near an end of the box is moved so far inward. If that loses more than so much
# log-likelihood, the profile was still rising at the end.
_NEAR_END, _INWARD, _STILL_RISING = 0.01, 0.2, 0.01


def ascend_holding(
    optimiser: BoxOptimiser,
    start: Floats,
    moving: list[int],
    constraint: Callable[[Floats], Floats] | None,
) -> Peak:
    """Ascend in the `moving` coordinates, keeping any constraint at 0.

    The end does not count as converged if it is the box, and no edge of the model, that stops it.
    """

    def ascend(start: Floats, moving: list[int]) -> Peak:
        end = optimiser.ascend(start, np.array(moving, int), constraint=constraint)
        if constraint is None or np.all(abs(constraint(end.position)) < _CONSTRAINT_MET):
            return end
        return Peak(-math.inf, end.position, converged=False)

    peak = ascend(start, moving)
    if not peak.converged:
        peak = ascend(peak.position, moving)
    for index in moving:
        axis, coordinate = optimiser.axes[index], peak.position[index]
        end = axis.low if coordinate - axis.low <= axis.high - coordinate else axis.high
        if abs(end - coordinate) < _NEAR_END and end not in axis.edges:
            inward = peak.position.copy()
            inward[index] += _INWARD if end == axis.low else -_INWARD
            others = [other for other in moving if other != index]
            if ascend(inward, others).loglik < peak.loglik - _STILL_RISING:
                return peak._replace(converged=False)
    return peak
