"""The curvature of a plain Gaussian model's likelihood, at a maximum that may be on an edge."""

import math
from collections.abc import Callable

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.search.delta_method import information_from, stencil
from bayes_ss.engines.search.surface import Mode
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
    """Return the information in the coordinates that are off the edges, and each gradient in them.

    `modes_given` returns the peaks of the likelihood with some quantities held, highest first.
    """
    held, steps = _coordinates(values, model, series)
    size = len(steps)

    def mode_at(move: Floats) -> Mode:
        moved = {name: held[name] + x * steps[name] for name, x in zip(steps, move, strict=True)}
        modes = modes_given(held | moved)
        return modes[0] if modes else Mode(math.nan, values)

    modes = [mode_at(move) for move in stencil(size)]
    information = information_from(np.array([mode.loglik for mode in modes]), size)
    if not model._has_stationary_law:
        # A trend's design is known, so its means have the usual least-squares covariance.
        in_mean = np.array([model.quantities[name].in_mean for name in steps])
        information = information * (in_mean[:, None] == in_mean)

    forward = modes[1:][:size]
    backward = modes[1 + len(modes) // 2 :][:size]
    unmoved = _unmoved(values, model) | (set(held) - set(steps))
    gradients = {}
    for name in model.quantities:
        pairs = zip(forward, backward, strict=True)
        gradient = np.array([(up.values[name] - down.values[name]) / 2 for up, down in pairs])
        gradients[name] = np.zeros(size) if name in unmoved else gradient
    return information, gradients


def _unmoved(values: dict[str, float], model: Model) -> set[str]:
    """Return the quantities that move only by rounding, or because an edge is held."""
    names = {name for name, each in model.quantities.items() if values[name] in each.domain}
    if values["tau2"] == 0:
        names.add("x0")
    if model.stationary and values["theta"] == 0 and not math.isfinite(values["kappa"]):
        names |= {"mu", "a"}
    return names


def _coordinates(
    values: dict[str, float], model: Model, series: Series
) -> tuple[dict[str, float], dict[str, float]]:
    """Choose quantities that are finite at the maximum, and a step for those off the edges."""
    held, steps = {}, {}
    for parameter in model.free:
        if parameter == "x0" and values["tau2"] == 0:
            continue  # it is the first count, exactly
        if parameter == "x0":
            name, scale = parameter, math.sqrt(values["tau2"])
        elif not model.quantities[parameter].in_mean:
            name, scale = _shape_coordinate(parameter, values, model)
        elif model.stationary and values["theta"] == 0:
            continue  # there is no equilibrium
        else:
            name, scale = _level_coordinate(parameter, values, model, series)
        held[name] = values[name]
        if 0 < scale < math.inf and math.isfinite(values[name]):
            steps[name] = _RELATIVE_STEP * scale
    return held, steps


def _level_coordinate(
    parameter: str, values: dict[str, float], model: Model, series: Series
) -> tuple[str, float]:
    """Return the equilibrium if there is one, or else the drift, with its scale."""
    spread = math.sqrt(values["tau2"]) + float(np.std(np.diff(series.y)))
    if model._has_stationary_law and values["theta"] != 0:
        return "mu", spread
    return "a" if model._has_stationary_law else parameter, spread / float(np.ptp(series.times))


def _shape_coordinate(parameter: str, values: dict[str, float], model: Model) -> tuple[str, float]:
    """Return a parameter that is no mean, or what stands for it, with its distance to an edge."""
    name = parameter
    is_process_on_edge = name == model._process_variance and values[name] in (0, math.inf)
    if is_process_on_edge and 0 < values.get("stationary_variance", 0) < math.inf:
        name = "stationary_variance"
    if name == "c" and values["stationary_variance"] == 0 and model.stationary:
        return name, 0.0  # without process noise the memory is idle
    low, high = model.quantities[name].domain
    return name, min(values[name] - low, high - values[name])
