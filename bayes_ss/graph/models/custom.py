"""Reading the parameters of a user's PyMC model."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors
from pytensor.graph.replace import graph_replace

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.sites import Sites
from bayes_ss.graph.compat import compiler_lock, interpreted
from bayes_ss.spec.custom import CustomModel, user_errors
from bayes_ss.spec.parameters import REAL, Domain, Parameter, element_names


def build_custom(model: CustomModel, data: Observations, clones: int) -> pm.Model:
    """Build a user's model, and check that it keeps the contract."""
    build = model.needed_code().build
    with user_errors(model.name):
        built = build(data, clones=clones)
    if not isinstance(built, pm.Model):
        raise DataError(
            f"build in {model.name} must return a pm.Model, not {type(built).__name__}."
        )
    if "X" not in built.named_vars:
        raise DataError(f"{model.name} must name its latent log abundance 'X'.")
    for variable in built.discrete_value_vars:
        raise DataError(
            f"{variable.name} in {model.name} is discrete, and NUTS moves only continuous "
            "variables. Sum it out, or make it continuous."
        )
    return built


def with_parameters(model: CustomModel, data: Observations, cloned: bool) -> CustomModel:
    """Return the model with its parameters: the free variables without a clone dimension."""
    built = build_custom(model, data, 1)
    latent = [each for each in built.free_RVs if _is_latent(built, each)]
    free = [each for each in built.free_RVs if each not in latent]
    if not free:
        raise DataError(
            f"{model.name} has no parameter: no free variable lacks the clone dimension."
        )
    derived = [
        each
        for each in built.deterministics
        if each.ndim == 0 and not set(ancestors([each], blockers=free)) & set(latent)
    ]
    with user_errors(model.name):
        point = built.initial_point(random_seed=0)
        ranges = _ranges(built, free, point)
        logp = interpreted(built, [built.logp()])
        density, *others = (float(logp(_displaced(point, size))[0]) for size in (0, 0.1, -0.3))
    if not np.isfinite(density):
        raise DataError(
            f"The density of {model.name} is {density} at its starting point. Check its priors and "
            "initial values against the data; the PyMC model's debug() method shows where."
        )
    if cloned:
        _check_cloning(model, built, build_custom(model, data, 2), free, point)
    parameters = tuple(
        Parameter(name, Domain(float(low), float(high)), "")
        for variable, (lows, highs) in zip(free, ranges, strict=True)
        for name, low, high in zip(
            element_names(variable.name, lows.shape), lows.flat, highs.flat, strict=True
        )
    )
    quantities = tuple(Parameter(each.name, REAL, "") for each in derived)
    axes = built["X"].ndim - ("clone" in built.named_vars_to_dims.get("X", ()))
    has_sites = isinstance(data, Sites | SeriesSet) and axes == 2
    return CustomModel(
        model.code, model.name, parameters, quantities, [density, *others], has_sites
    )


def replicated_rows(
    model: CustomModel, data: Observations, draw: Mapping[str, Floats]
) -> tuple[Floats, Floats]:
    """Return the observed rows, and replicates of them as (draw, row) given all other variables."""
    built = build_custom(model, data, 1)
    observed = [each for each in built.observed_RVs if each.name == "y"] or built.observed_RVs
    rows = built.rvs_to_values[observed[0]].eval(mode="FAST_COMPILE") if observed else np.empty(0)
    if len(observed) != 1 or rows.size != len(data):
        raise DataError(
            f"For residuals, {model.name} must observe one y with a value for each row."
        )
    given = {}
    for variable in (each for each in built.unobserved_RVs if each.name in draw):
        value, dims = draw[variable.name][0], built.named_vars_to_dims.get(variable.name, ())
        value = np.expand_dims(value, dims.index("clone")) if "clone" in dims else value
        given[variable] = pt.constant(value, dtype=variable.dtype)
    needed = set(ancestors(observed, blockers=given))
    replicate = graph_replace(observed[0], {x: given[x] for x in given if x in needed})
    with compiler_lock:
        return rows.ravel(), pm.draw(replicate, 2000, 0, mode="FAST_COMPILE").reshape(2000, -1)


def _displaced(point: dict[str, Floats], size: float) -> dict[str, Floats]:
    """Move each coordinate by its own amount, whatever the order of the variables."""
    return {
        name: x + size * np.cos(sum(name.encode()) + np.arange(x.size)).reshape(x.shape)
        for name, x in point.items()
    }


def _is_latent(built: pm.Model, variable: Any) -> bool:
    return variable.name == "X" or "clone" in built.named_vars_to_dims.get(variable.name, ())


def _ranges(built: pm.Model, free: list[Any], point: dict[str, Any]) -> list[tuple[Any, Any]]:
    """Find each variable's range by sending its own coordinate toward each infinity."""
    values = interpreted(built, built.replace_rvs_by_values(free))
    ranges = []
    for position, variable in enumerate(free):
        name = built.rvs_to_values[variable].name
        with np.errstate(all="ignore"):
            ends = [
                values(point | {name: np.full_like(point[name], end)})[position]
                for end in (-math.inf, math.inf)
            ]
        low, high = np.minimum(*ends), np.maximum(*ends)
        known = low < high  # a simplex, say, has no range element by element
        ranges.append((np.where(known, low, -math.inf), np.where(known, high, math.inf)))
    return ranges


def _check_cloning(
    model: CustomModel, one: pm.Model, two: pm.Model, free: list[Any], point: dict[str, Any]
) -> None:
    """Refuse a model whose second clone is not an exact, independent copy of its first."""
    cloned_point = two.initial_point(random_seed=0)
    for variable in one.free_RVs:
        name = one.rvs_to_values[variable].name
        if cloned_point[name].size != point[name].size * (1 if variable in free else 2):
            raise DataError(
                f"{variable.name} in {model.name} has the wrong size for two clones. A parameter "
                "must keep its size; a latent one needs the dimension 'clone', of that length."
            )
    with user_errors(model.name):
        single, double = (
            interpreted(built, [built.observedlogp])(start)[0]
            for built, start in ((one, point), (two, cloned_point))
        )
    if not np.isclose(double, 2 * single):
        raise DataError(
            f"{model.name} does not repeat its observations for each clone. Observe "
            "np.tile(y, (clones, 1))."
        )
