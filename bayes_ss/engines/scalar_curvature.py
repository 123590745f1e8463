"""The curvature of a plain Gaussian model's likelihood, at a maximum that may be on an edge."""

import math
from collections.abc import Callable

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.curvature import delta_method
from bayes_ss.engines.surface import Mode
from bayes_ss.spec.model import Model
from bayes_ss.spec.priors import Values
from bayes_ss.spec.series import Series

# A step of the finite differences, as a share of the quantity's scale or distance from its edge.
_RELATIVE_STEP = 1e-3


def curvature_at(
    values: dict[str, float],
    model: Model,
    series: Series,
    modes_given: Callable[[Values], list[Mode]],
) -> tuple[Floats, dict[str, Floats]]:
    """Apply `delta_method` in the coordinates that are not on an edge.

    `modes_given` returns the peaks of the likelihood with some quantities held, highest first.
    """
    held, steps = _coordinates(values, model, series)

    def probe(moves: Floats) -> tuple[float, dict[str, float]]:
        moved = {
            name: held[name] + move * steps[name] for name, move in zip(steps, moves, strict=True)
        }
        found = modes_given(held | moved)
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
    values: dict[str, float], model: Model, series: Series
) -> tuple[dict[str, float], dict[str, float]]:
    """Choose quantities that are finite at the maximum, and a step for those off the edges."""
    spread = math.sqrt(values["tau2"]) + float(np.std(np.diff(series.y)))
    held, steps = {}, {}
    for name in model.free:
        step = math.nan
        if name == "x0":
            if values["tau2"] == 0:
                continue  # it is the first count, exactly
            step = math.sqrt(values["tau2"])
        elif model.quantities[name].in_mean:
            step = spread / float(np.ptp(series.times))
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
