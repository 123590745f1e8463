"""BFGS without bounds, on coordinates in which every edge is an ordinary point."""

import math

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled
from bayes_ss.kernels.joint.matrices import ROOT
from bayes_ss.kernels.joint.objective import Problem, evaluate

_MOST_STEPS, _MOST_HALVINGS = 600, 25
_SAME_HEIGHT, _SAME_PLACE = 0.05, 0.1
FAILED, CONVERGED, KNOWN = range(3)


@compiled
def climb(
    problem: Problem,
    place: Floats,
    moving: Integers,
    rows: Floats,
    known: Floats,
    tolerance: float,
) -> tuple[float, int]:
    """Move `place` to the nearest peak. Return its height, and how the climb ended.

    `rows` says how many rows inform each coordinate, for a first guess of the curvature. Each row
    of `known` is the place and the height of a peak, near which the climb can stop.
    """
    size, wanted = moving.size, tolerance > 0.0
    height, gradient, _ = evaluate(problem, place, wanted)
    if not math.isfinite(height):
        return height, FAILED
    inverse, step, change = np.zeros((size, size)), np.empty(size), np.empty(size)
    trial, pushed, is_fresh, quiet = place.copy(), np.empty(size), True, 0
    for _ in range(_MOST_STEPS):
        for i, k in enumerate(moving[: size * is_fresh]):
            for j in range(size):
                inverse[i, j] = 0.0
            is_root = problem.wiring.kind[k] == ROOT
            inverse[i, i] = (place[k] ** 2 + 0.003 if is_root else 1.0) / rows[k]
        promised, length = 0.0, 1.0
        for i, k in enumerate(moving):
            step[i] = 0.0
            for j, other in enumerate(moving):
                step[i] += inverse[i, j] * gradient[other]
            promised += step[i] * gradient[k]
            length = min(length, (0.3 + 0.5 * min(abs(place[k]), 1.0)) / abs(step[i]))
        quiet = quiet + 1 if promised < tolerance else 0
        if quiet > 1 or not promised > 1e-3 * tolerance:
            return height, CONVERGED
        for _ in range(_MOST_HALVINGS):
            for i, k in enumerate(moving):
                trial[k] = place[k] + length * step[i]
            reached, slopes, _ = evaluate(problem, trial, wanted)
            if reached - height >= 1e-4 * length * promised:
                break
            best = 0.5 * length * promised / (length * promised - reached + height)
            length *= min(max(best, 0.1), 0.5)
        else:  # rounding can stop the line search at the top
            if is_fresh or promised < 1e-6:
                return height, CONVERGED if promised < 1e-4 else FAILED
            is_fresh = True
            continue
        curved = bent = 0.0
        for i, k in enumerate(moving):
            step[i], change[i], place[k] = trial[k] - place[k], gradient[k] - slopes[k], trial[k]
            curved += step[i] * change[i]
        for i in range(size):
            pushed[i] = 0.0
            for j in range(size):
                pushed[i] += inverse[i, j] * change[j]
            bent += pushed[i] * change[i]
        for i in range(size):
            for j in range(size):
                if curved > 0.0:
                    both = pushed[i] * step[j] + step[i] * pushed[j]
                    inverse[i, j] += ((1 + bent / curved) * step[i] * step[j] - both) / curved
                else:  # the ground is hollow, so stride on
                    inverse[i, j] += 2.0 * step[i] * step[j] / (length * promised)
        height, gradient, is_fresh = reached, slopes, False
        for peak in known:
            is_near = 0.0 <= peak[-1] - height < _SAME_HEIGHT
            for k in moving[: size * is_near]:
                own = abs(place[k]) if problem.wiring.kind[k] == ROOT else place[k]
                is_near = is_near and abs(own - peak[k]) < _SAME_PLACE
            if is_near:
                return height, KNOWN
    return height, FAILED
