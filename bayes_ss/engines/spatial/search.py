"""The spatial model's axes and starts, for the general search."""

import math
from functools import partial
from itertools import product

import numpy as np

from bayes_ss.engines.search.axes import Axis, from_edge, linear, logarithmic, of_mean
from bayes_ss.engines.search.multistart import MultistartSurface, Spike
from bayes_ss.engines.spatial.binding import GaussianSpatialBinding
from bayes_ss.spec.evaluation import Evaluation
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.priors import Values

LEAST_GAMMA = 1e-3  # at 0 there is no stationary law
_UNIT_OF_GAMMA = 0.05
_STARTS_OF_GAMMA = (0.1, 0.4, 0.85)
_LONG_AXIS = 16.0  # about ten million units
# The range runs from where the nearest sites are independent to where the furthest are as one.
_SHORTEST_RANGE, _LONGEST_RANGE = 1 / 20, 1e7


def likelihood_surface(binding: GaussianSpatialBinding, kind: str) -> MultistartSurface:
    """Return ML or REML, with the means in closed form."""
    axes = _shape_axes(binding)
    return MultistartSurface(
        binding=binding,
        kind=kind,
        objective_of=lambda binding: partial(_at_best_means, binding, kind),
        axes=axes,
        priors={name: binding.priors[name] for name in axes if name == "rho"},  # on the range
        guesses=_guesses(binding),
        random_starts=0,
        has_gradient=True,
        spike=Spike(_spike(binding) if kind == "ml" else (), width=0.01),
    )


def full_surface(binding: GaussianSpatialBinding) -> MultistartSurface:
    """Return ML with an axis for whatever a default prior is on, the means included."""
    shapes = _shape_axes(binding)
    return MultistartSurface(
        binding=binding,
        kind="ml",
        objective_of=lambda binding: partial(_at_best_means, binding, "ml"),
        axes={name: shapes.get(name) or of_mean(x) for name, x in binding.priors.items()},
        priors=binding.priors,
        random_starts=3,
        has_gradient=True,
        spike=Spike(_spike(binding)),
    )


def _at_best_means(binding: GaussianSpatialBinding, kind: str, values: Values) -> Evaluation:
    """Return a likelihood, at the best values of any free means that are not given."""
    estimated = [name for name in binding.means if kind == "reml" or name not in values]
    return binding.evaluate(values, estimated, restricted=kind == "reml")


def _guesses(binding: GaussianSpatialBinding) -> list[Values]:
    """Cross slow, middling and quick returns with a short and a long range."""
    scales, sites = binding.scales, binding.model._layout
    usual = {
        "sigma2": scales.change / 4,
        "tau2": scales.change / 4,
        "sigma2_level": scales.spread**2 / 2,
        "sigma2_trend": scales.change / scales.span**2,
        "start_scale": 1.0,
        "rho": math.nan,  # its axis is of the range
    }
    guesses: list[Values] = []
    for gamma, reach in product(_STARTS_OF_GAMMA, (sites.nearest / 2, 2 * sites.across)):
        by_kind = usual | {"gamma": gamma, "start_slope": -1 / max(gamma, 0.3)}
        guess = {name: by_kind[variable_name(name)] for name in binding.shapes}
        guesses.append(guess | {"range": reach})
    return guesses


def _spike(binding: GaussianSpatialBinding) -> tuple[str, ...]:
    """Name the variances that go to 0 if the means can pass through a few first counts."""
    model = binding.model
    means_at_start = 2 if "omega" in model.free else 1
    is_unbounded = (
        {"tau2", "start_scale", "start_mean"} <= set(model.free)
        and not model.fixed.get("sigma2_level")
        and binding.density.pattern.count.max() == 1
        and np.sum(binding.data.time_index == 0) <= means_at_start
    )
    return ("tau2", "start_scale") if is_unbounded else ()


def _shape_axes(binding: GaussianSpatialBinding) -> dict[str, Axis]:
    if not binding.shapes:
        return {}
    scales = binding.scales
    square = from_edge(0.3, high=_LONG_AXIS)
    by_kind = {
        "gamma": _axis_of_gamma(),
        "rho": _axis_of_range(binding),
        "sigma2": from_edge(0.01 * scales.change, high=_LONG_AXIS),
        "tau2": from_edge(0.01 * scales.change, high=_LONG_AXIS),
        "sigma2_level": from_edge(0.05 * scales.change, high=_LONG_AXIS),
        "sigma2_trend": from_edge(0.1 * scales.change / scales.span**2, high=_LONG_AXIS),
        # The likelihood depends on its square, so it has no slope of its own at 0.
        "start_scale": square._replace(
            value=lambda coordinate: np.sqrt(square.value(coordinate)),
            coordinate=lambda value: square.coordinate(value**2),
            starts=(0.5, 2.5),
        ),
        "start_slope": linear(0.0, scales.span / 2)._replace(low=-100.0, high=100.0),
    }
    return {name: by_kind[variable_name(name)] for name in binding.shapes}


def _axis_of_gamma() -> Axis:
    low = math.log1p(LEAST_GAMMA / _UNIT_OF_GAMMA)
    high = math.log(1 + 1 / _UNIT_OF_GAMMA)
    axis = from_edge(_UNIT_OF_GAMMA, high=high)
    return axis._replace(low=low, starts=(1.0, 2.9), edges={high: 1.0}, submodels=(low,))


def _axis_of_range(binding: GaussianSpatialBinding) -> Axis:
    apart = binding.data.distances[binding.data.distances > 0]
    low = high = 0.0
    if apart.size:
        low, high = np.log([apart.min() * _SHORTEST_RANGE, apart.max() * _LONGEST_RANGE])
    axis = logarithmic(low, high, centre=math.log(binding.model._layout.nearest))
    return axis._replace(edges={low: 0.0, high: math.inf})
