"""The spatial model's axes and starts, for the climber."""

import math
from functools import partial
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss.engines.axes import Axis, from_edge, linear, logarithmic
from bayes_ss.engines.climbed import ClimbedSurface
from bayes_ss.spec.evaluation import Evaluation
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.priors import Values
from bayes_ss.spec.sites.model import with_range

if TYPE_CHECKING:
    from bayes_ss.engines.sites import SitesEngine

LEAST_GAMMA = 1e-3


def evaluate_sites(engine: "SitesEngine", values: Values, kind: str) -> Evaluation:
    """Return a likelihood, at the best values of any free means that are not given."""
    means = engine.free_means
    estimated = means if kind == "reml" else [name for name in means if name not in values]
    return engine.evaluate_density(with_range(values), estimated, kind == "reml")


def profiled_surface(engine: "SitesEngine", kind: str) -> ClimbedSurface:
    """Return ML or REML, with the means in closed form."""
    scales, layout, axes = engine.scales, engine.model._layout, _shape_axes(engine)
    usual = {
        "sigma2": scales.change / 4,
        "tau2": scales.change / 4,
        "sigma2_level": scales.spread**2 / 2,
        "sigma2_trend": scales.change / scales.span**2,
        "start_scale": 1.0,
    }
    guesses = []
    for gamma, reach in product((0.1, 0.4, 0.85), (layout.nearest / 2, 2 * layout.across)):
        given = usual | {"gamma": gamma, "rho": math.nan, "start_slope": -1 / max(gamma, 0.3)}
        guesses.append({name: given[variable_name(name)] for name in axes} | {"range": reach})
    priors = {name: engine.priors[name] for name in axes if name == "rho"}
    evaluate, spike = partial(evaluate_sites, kind=kind), _spike(engine) * (kind == "ml")
    return ClimbedSurface(engine, kind, evaluate, axes, priors, guesses, 0, True, spike, 0.01)


def full_surface(engine: "SitesEngine") -> ClimbedSurface:
    """Return ML with an axis for whatever a default prior is on, the means included."""
    shapes, axes = _shape_axes(engine), {}
    for name, prior in engine.priors.items():
        given = prior.arguments
        axes[name] = shapes.get(name) or linear(given["mu"], 0.1 * given["sigma"])
    evaluate = partial(evaluate_sites, kind="ml")
    return ClimbedSurface(engine, "ml", evaluate, axes, engine.priors, (), 3, True, _spike(engine))


def _spike(engine: "SitesEngine") -> tuple[str, ...]:
    """Name the variances that go to 0 if the means can pass through a few first counts."""
    model = engine.model
    is_unbounded = (
        {"tau2", "start_scale", "start_mean"} <= set(model.free)
        and not model.fixed.get("sigma2_level")
        and engine.density.pattern.count.max() == 1
        and np.sum(engine.data.time_index == 0) <= 1 + ("omega" in model.free)
    )
    return ("tau2", "start_scale") if is_unbounded else ()


def _shape_axes(engine: "SitesEngine") -> dict[str, Axis]:
    if not engine.dimensions:
        return {}
    scales, apart = engine.scales, engine.data.distances[engine.data.distances > 0]
    near, far = np.log([apart.min() / 20, apart.max() * 1e7]) if apart.size else (0.0, 0.0)
    low, high = math.log1p(20 * LEAST_GAMMA), math.log(21)
    square = from_edge(0.3, high=16.0)
    kinds = {
        "gamma": from_edge(0.05, high=high)._replace(
            low=low, starts=(1.0, 2.9), edges={high: 1.0}, submodels=(low,)
        ),
        "rho": logarithmic(near, far, math.log(engine.model._layout.nearest))._replace(
            edges={near: 0.0, far: math.inf}
        ),
        "sigma2": from_edge(0.01 * scales.change, high=16.0),
        "tau2": from_edge(0.01 * scales.change, high=16.0),
        "sigma2_level": from_edge(0.05 * scales.change, high=16.0),
        "sigma2_trend": from_edge(0.1 * scales.change / scales.span**2, high=16.0),
        # The likelihood depends on its square, so it has no slope of its own at 0.
        "start_scale": square._replace(
            value=lambda place: np.sqrt(square.value(place)),
            place=lambda value: square.place(value**2),
            starts=(0.5, 2.5),
        ),
        "start_slope": linear(0.0, scales.span / 2)._replace(low=-100.0, high=100.0),
    }
    shapes = (name for name in engine.model.free if name not in engine.free_means)
    return {name: kinds[variable_name(name)] for name in shapes}
