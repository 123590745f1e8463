"""Standard errors from the curvature at a maximum."""

import math
from collections.abc import Callable
from itertools import combinations
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss.engines.surface import Mode
from bayes_ss.kernels.jit import Floats

if TYPE_CHECKING:
    from bayes_ss.engines.exhaustive import ExhaustiveSurface

_RELATIVE_STEP = 1e-3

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


def exhaustive_curvature(
    likelihood: "ExhaustiveSurface", mode: Mode
) -> tuple[Floats, dict[str, Floats]]:
    """Apply `delta_method` in the coordinates that are not on an edge."""
    model, values = likelihood.model, mode.values
    held, steps = _coordinates(likelihood, values)

    def probe(moves: Floats) -> tuple[float, dict[str, float]]:
        moved = {
            name: held[name] + move * steps[name] for name, move in zip(steps, moves, strict=True)
        }
        found = likelihood.modes(held | moved)
        return (found[0].loglik, found[0].values) if found else (math.nan, values)

    information, gradients = delta_method(probe, len(steps))
    if not model._has_stationary_law:
        # A trend's design is known, so its means have the usual least-squares covariance.
        in_mean = np.array([model.quantities[name].in_mean for name in steps])
        information = information * (in_mean[:, None] == in_mean)
    gradients = {name: gradients[name] for name in model.quantities}
    for name in gradients:  # these move only by rounding, or because an edge is held
        if values[name] in model.quantities[name].domain or (name in held and name not in steps):
            gradients[name] = np.zeros(len(steps))
    if values["tau2"] == 0 and "x0" in gradients:
        gradients["x0"] = np.zeros(len(steps))
    if model.stationary and values["theta"] == 0 and not math.isfinite(values["kappa"]):
        gradients["mu"] = gradients["a"] = np.zeros(len(steps))
    return information, gradients


def _coordinates(
    likelihood: "ExhaustiveSurface", values: dict[str, float]
) -> tuple[dict[str, float], dict[str, float]]:
    """Choose quantities that are finite at the maximum, and a step for those off the edges."""
    model = likelihood.model
    spread = math.sqrt(values["tau2"]) + float(np.std(np.diff(likelihood.series.y)))
    held, steps = {}, {}
    for name in model.free:
        step = math.nan
        if name == "x0":
            if values["tau2"] == 0:
                continue  # it is the first count, exactly
            step = math.sqrt(values["tau2"])
        elif model.quantities[name].in_mean:
            step = spread / float(np.ptp(likelihood.series.times))
            if model._has_stationary_law and values["theta"] != 0:
                name, step = "mu", spread
            elif model.stationary:
                continue  # there is no equilibrium
            elif model._has_stationary_law:
                name = "a"
        elif (
            name == model._process_variance and 0 < values.get("stationary_variance", 0) < math.inf
        ):
            name = "stationary_variance" if values[name] in (0, math.inf) else name
        held[name] = values[name]
        if math.isnan(step):
            low, high = model.quantities[name].domain
            step = min(values[name] - low, high - values[name])
            if name == "c" and values["stationary_variance"] == 0 and model.stationary:
                step = 0.0  # without process noise the memory is idle
        if 0 < step < math.inf and math.isfinite(values[name]):
            steps[name] = _RELATIVE_STEP * step
    return held, steps
