"""Standard errors from the curvature at a maximum."""

import math
from collections.abc import Callable
from itertools import combinations

import numpy as np

from bayes_ss._arrays import Floats

# From a displacement, in steps, to the objective and the quantities there.
Probe = Callable[[Floats], tuple[float, dict[str, float]]]


def delta_method(probe: Probe, size: int) -> tuple[Floats, dict[str, Floats]]:
    """Return the information in `size` coordinates, and each quantity's gradient in them."""
    moves = np.eye(size)
    middle, quantities = probe(np.zeros(size))
    up, down = [probe(move) for move in moves], [probe(-move) for move in moves]
    information = np.diag([2 * middle - up[i][0] - down[i][0] for i in range(size)])
    for i, j in combinations(range(size), 2):
        both = 2 * middle - probe(moves[i] + moves[j])[0] - probe(-moves[i] - moves[j])[0]
        information[i, j] = information[j, i] = (both - information[i, i] - information[j, j]) / 2
    gradients = {
        name: np.array([(up[i][1][name] - down[i][1][name]) / 2 for i in range(size)])
        for name in quantities
    }
    return information, gradients


def standard_errors(information: Floats, gradients: dict[str, Floats]) -> dict[str, float]:
    """Return NaN for what the coordinates do not move, and for all if the peak is not rounded."""
    errors = dict.fromkeys(gradients, math.nan)
    if (
        information.size
        and np.isfinite(information).all()
        and np.linalg.eigvalsh(information)[0] > 0
    ):
        for name, gradient in gradients.items():
            if np.isfinite(gradient).all() and gradient.any():
                size = float(np.abs(gradient).max())  # the square of kappa's can overflow
                unit = gradient / size
                errors[name] = size * math.sqrt(unit @ np.linalg.solve(information, unit))
    return errors
