"""Reading the parameters of a user's PyMC model, and checking that it keeps the contract.

Unless the latent variables are named, they are `X` and those that have the dimension `clone`. Every
other free variable is a parameter.
A **point** gives each free variable a value on PyMC's unconstrained scale.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.model.fgraph import clone_model
from pytensor.graph import ancestors
from pytensor.graph.replace import graph_replace

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_choice
from bayes_ss.data.observations import Observations
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.sites import Sites
from bayes_ss.graph.compat import UNCOMPILED, compiler_lock, interpreted
from bayes_ss.graph.nuts.target import Point
from bayes_ss.spec.custom import CustomModel, user_errors
from bayes_ss.spec.parameters import REAL, Domain, Parameter, element_names
from bayes_ss.spec.priors import Tensor

# A model is known again by its density at these distances from its starting point. The densities
# are saved with a fit, so the distances are part of the saved format.
_FINGERPRINT_DISTANCES = (0, 0.1, -0.3)
_REPLICATES = 2000  # of each row: enough to place it among them, and few enough not to compile


def build_custom(model: CustomModel, data: Observations, clones: int) -> pm.Model:
    """Build a user's model, and check that it keeps the contract."""
    code = model.needed_code()
    with user_errors(model.name):
        built = code.build(data, clones=clones)
    if code.holds_its_data:
        _check_own_data(model, data, clones)
        built = _copy_of(built)
    if not isinstance(built, pm.Model):
        raise DataError(
            f"build in {model.name} must return a pm.Model, not {type(built).__name__}."
        )
    if "X" not in built.named_vars and model.latent is None:
        raise DataError(
            f"{model.name} must name its latent log abundance 'X', or have its latent variables "
            "named by `latent`."
        )
    if discrete := built.discrete_value_vars:
        raise DataError(
            f"{discrete[0].name} in {model.name} is discrete, and NUTS and Laplace's method "
            "take only continuous variables. Sum it out, as pymc_extras.marginalize does, or make "
            "it continuous."
        )
    return built


def with_parameters(model: CustomModel, data: Observations, cloned: bool) -> CustomModel:
    """Return the model with its parameters. If it is to be `cloned`, check that it can be."""
    built = build_custom(model, data, clones=1)
    latent = latent_variables(model, built)
    free = [variable for variable in built.free_RVs if variable not in latent]
    for name in model.means or ():
        check_choice(f"parameter of {model.name}", name, [variable.name for variable in free])
    if not free:
        raise DataError(
            f"{model.name} has no parameter: no free variable lacks the clone dimension."
        )
    with user_errors(model.name):
        point = built.initial_point(random_seed=0)
        parameters = _parameters(built, free, point)
        fingerprint = _fingerprint(built, point)
    at_start = fingerprint[0]
    if not np.isfinite(at_start):
        raise DataError(
            f"The density of {model.name} is {at_start} at its starting point. Check its priors "
            "and initial values against the data; the PyMC model's debug() method shows where."
        )
    if cloned:
        _check_cloning(model, built, build_custom(model, data, clones=2), free, point)

    # A derived quantity is a scalar that depends on the parameters alone.
    derived = tuple(
        Parameter(variable.name, REAL, "")
        for variable in built.deterministics
        if variable.ndim == 0 and set(latent).isdisjoint(ancestors([variable], blockers=free))
    )
    state_axes = built["X"].ndim if "X" in built.named_vars else 0
    if "clone" in _dims(built, "X"):
        state_axes -= 1
    has_sites = isinstance(data, Sites | SeriesSet) and state_axes == 2
    found = CustomModel(model.code, model.name, parameters, derived, fingerprint, has_sites)
    found.first_data = data
    return found.with_roles(model.latent, model.means)


def latent_variables(model: CustomModel, built: pm.Model) -> list[Tensor]:
    """Return the free variables that are latent."""
    free = built.free_RVs
    if model.latent is None:
        return [each for each in free if each.name == "X" or "clone" in _dims(built, each.name)]
    for name in model.latent:
        check_choice(f"free variable of {model.name}", name, [each.name for each in free])
    return [each for each in free if each.name in model.latent]


def first_clones(built: pm.Model, variables: Mapping[str, Floats]) -> dict[str, Floats]:
    """Take the clone axis off some variables, whose first axis is of draws."""
    taken = dict(variables)
    for name, draws in variables.items():
        if "clone" in _dims(built, name):
            taken[name] = np.squeeze(draws, axis=1 + _dims(built, name).index("clone"))
    return taken


def times_of_states(built: pm.Model, data: Observations) -> Floats | None:
    """Return the coordinates of the last dimension of X, or else the surveys if it has as many."""
    if "X" not in built.named_vars or not built["X"].ndim:
        return None
    dims = _dims(built, "X")
    if dims and built.coords.get(dims[-1]) is not None:
        return np.array(built.coords[dims[-1]])
    with compiler_lock:
        (shape,) = interpreted(built, built.replace_rvs_by_values([built["X"].shape]))(
            built.initial_point(random_seed=0)
        )
    return data.times if shape[-1] == data.times.size else None


def _check_own_data(model: CustomModel, data: Observations, clones: int) -> None:
    """Refuse what would need a finished PyMC model to be built again."""
    first = data if model.first_data is None else model.first_data
    if clones > 1 or not np.array_equal(first.abundance, data.abundance):
        raise DataError(
            "A finished PyMC model holds its data, so it cannot be cloned or fitted to other data. "
            "Put its code in a function build(data, clones=1), and give that."
        )


def _copy_of(built: pm.Model) -> pm.Model:
    """Copy a model, so that nothing is added to the user's. PyMC copies no initial values."""
    with compiler_lock:
        given = {x: start for x, start in built.rvs_to_initial_values.items() if start is not None}
        point = built.initial_point(random_seed=0)
        starts = (
            interpreted(built, built.replace_rvs_by_values(list(given)))(point) if given else []
        )
        try:
            for variable in given:
                built.set_initval(variable, None)
            copy = clone_model(built)
        finally:
            for variable, start in given.items():
                built.set_initval(variable, start)
    for variable, start in zip(given, starts, strict=True):
        copy.set_initval(copy[variable.name], start)
    return copy


class Replicates(NamedTuple):
    """The rows of a model, and draws of them."""

    observed: Floats  # (row,)
    replicates: Floats  # (replicate, row)


def replicated_rows(
    model: CustomModel, data: Observations, draw: Mapping[str, Floats]
) -> Replicates:
    """Replicate the rows, with every other variable held at the first of its draws."""
    built = build_custom(model, data, clones=1)
    observed = [variable for variable in built.observed_RVs if variable.name == "y"]
    observed = observed or built.observed_RVs
    rows = built.rvs_to_values[observed[0]].eval(mode=UNCOMPILED) if observed else np.empty(0)
    if len(observed) != 1 or rows.size != len(data):
        raise DataError(
            f"For residuals, {model.name} must observe one y with a value for each row."
        )

    held = {}
    for variable in built.unobserved_RVs:
        if variable.name in draw:
            value = draw[variable.name][0]
            dims = _dims(built, variable.name)
            if "clone" in dims:  # the draws are of the first clone, without that axis
                value = np.expand_dims(value, dims.index("clone"))
            held[variable] = pt.constant(value, dtype=variable.dtype)
    # PyTensor refuses a replacement that it has no use for.
    needed = set(ancestors(observed, blockers=held))
    replacements = {variable: value for variable, value in held.items() if variable in needed}
    given_the_draw = graph_replace(observed[0], replacements)
    with compiler_lock:
        replicates = pm.draw(given_the_draw, _REPLICATES, random_seed=0, mode=UNCOMPILED)
    return Replicates(rows.ravel(), replicates.reshape(_REPLICATES, -1))


def _dims(built: pm.Model, name: str) -> tuple[str, ...]:
    return built.named_vars_to_dims.get(name, ())


def _parameters(built: pm.Model, free: list[Tensor], point: Point) -> tuple[Parameter, ...]:
    """Return a parameter for each element of each variable.

    Its range is found by sending the variable's unconstrained value to each infinity.
    """
    values_at = interpreted(built, built.replace_rvs_by_values(free))
    parameters = []
    for index, variable in enumerate(free):
        key = built.rvs_to_values[variable].name
        with np.errstate(all="ignore"):
            ends = [
                values_at(point | {key: np.full_like(point[key], infinity)})[index]
                for infinity in (-math.inf, math.inf)
            ]
        lows, highs = np.minimum(*ends), np.maximum(*ends)
        names = element_names(variable.name, lows.shape)
        for name, low, high in zip(names, lows.flat, highs.flat, strict=True):
            # A simplex, say, has no range element by element.
            domain = Domain(float(low), float(high)) if low < high else REAL
            parameters.append(Parameter(name, domain, ""))
    return tuple(parameters)


def _fingerprint(built: pm.Model, start: Point) -> list[float]:
    """Return the log-density at the starting point, and at a few points near it."""
    logp = interpreted(built, [built.logp()])
    return [float(logp(_displaced(start, distance))[0]) for distance in _FINGERPRINT_DISTANCES]


def _displaced(point: Point, distance: float) -> Point:
    """Move each coordinate by its own amount, whatever the order of the variables."""
    displaced = {}
    for name, value in point.items():
        phases = sum(name.encode()) + np.arange(value.size)
        displaced[name] = value + distance * np.cos(phases).reshape(value.shape)
    return displaced


def _check_cloning(
    model: CustomModel, single: pm.Model, double: pm.Model, free: list[Tensor], point: Point
) -> None:
    """Refuse a model whose second clone is not an exact, independent copy of its first."""
    double_point = double.initial_point(random_seed=0)
    for variable in single.free_RVs:
        key = single.rvs_to_values[variable].name
        copies = 1 if variable in free else 2
        if double_point[key].size != copies * point[key].size:
            raise DataError(
                f"{variable.name} in {model.name} has the wrong size for two clones. A parameter "
                "must keep its size; a latent one needs the dimension 'clone', of that length."
            )
    with user_errors(model.name):
        single_loglik = interpreted(single, [single.observedlogp])(point)[0]
        double_loglik = interpreted(double, [double.observedlogp])(double_point)[0]
    if not np.isclose(double_loglik, 2 * single_loglik):
        raise DataError(
            f"{model.name} does not repeat its observations for each clone. Observe "
            "np.tile(y, (clones, 1))."
        )
