"""All the groups of a sampled fit, as ArviZ and PyMC expect them. See docs/bayes.md.

The analyses here need only the parameters and the states. The rest comes from the model's PyMC
form, which takes seconds to import and build, so it is added when `Fit.idata` is first read.
"""

from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss._progress import progress
from bayes_ss._version import __version__
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.likelihood import Likelihood
from bayes_ss.engines.paths import joined
from bayes_ss.graph.compat import compiler_lock
from bayes_ss.graph.models.given_draws import GivenDraws
from bayes_ss.spec.priors import Priors

Groups = dict[str, xr.Dataset]

_SAMPLE = ("chain", "draw")
_STREAM = 0xA271  # sets our random numbers apart from those that PyMC makes of the same seed
# The names that ArviZ's schema has for nutpie's statistics.
_SCHEMA_NAMES = {"logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}


def completed(
    engine: Engine, sampled: Groups, priors: Priors, seed: int, diagnostics: dict[str, Any]
) -> Groups:
    """Add whatever the engine's own groups lack."""
    rng = np.random.default_rng([_STREAM, seed])
    clones = diagnostics.get("clones", 1)
    with progress("Completing the draws"), compiler_lock:
        built, is_latent = _pymc_form(engine, priors)
        groups = dict(sampled)
        posterior = groups["posterior"]
        draws = engine.draws_of(posterior)
        variables = draws | {str(name): joined(x) for name, x in posterior.items()}
        given = GivenDraws(built, variables)

        added = {x.name: draws[x.name] for x in built.free_RVs if x.name in draws}
        if is_latent and any(each.name not in variables for each in built.free_RVs):
            added |= engine.shocks_given(given, draws, variables, rng)
        given.add(added)
        groups["posterior"] = _dataset(built, posterior, added).merge(posterior, compat="override")
        groups["posterior"] = groups["posterior"][list(dict.fromkeys([*posterior, *added]))]
        groups = _groups_of_rows(given, posterior, groups, is_latent, rng) | groups
        groups |= _constants(built, groups)

        # With clones the draws are of no posterior, and any score of them would flatter the model.
        if clones > 1:
            groups.pop("log_likelihood", None)
        else:
            log_priors = given.log_priors([x for x in engine.variables() if x in built.named_vars])
            groups["log_prior"] = _dataset(built, posterior, log_priors)
            if isinstance(engine.marginal, Likelihood) and not engine.samples_states:
                joint = {"joint": engine.marginal.logliks(draws)}
                groups["joint_log_likelihood"] = _dataset(built, posterior, joint)

    statistics = groups["sample_stats"]
    groups["sample_stats"] = statistics.assign({b: statistics[a] for a, b in _SCHEMA_NAMES.items()})
    attributes = _attributes(clones, diagnostics["tune"])
    return {name: each.drop_attrs().assign_attrs(attributes) for name, each in groups.items()}


def _pymc_form(engine: Engine, priors: Priors) -> tuple[pm.Model, bool]:
    """Return the form that users would take the draws to, and whether anything in it is latent."""
    try:
        built = engine.pymc_model("latent", priors, 1)
    except DataError:  # there is no error of observation
        return engine.pymc_model("marginal", priors, 1), False
    return built, "X" in built.named_vars or engine.samples_states


def _groups_of_rows(
    given: GivenDraws,
    posterior: xr.Dataset,
    have: Groups,
    is_latent: bool,
    rng: np.random.Generator,
) -> Groups:
    """Return those that are missing of the groups that have a value for each observation."""
    observed = given.observed()
    by_draw = {}
    if is_latent and "log_likelihood" not in have:
        by_draw["log_likelihood"] = given.log_likelihoods()
    if is_latent and "posterior_predictive" not in have:
        by_draw["posterior_predictive"] = given.predictions(rng)

    def rows(name: str, size: int) -> str:
        """Name the dimension. A multivariate distribution has fewer densities than values."""
        own = "observation" if len(observed) == 1 else f"{name}_observation"
        return own if size == observed[name].size else f"{name}_vector"

    shape = tuple(posterior.sizes[name] for name in _SAMPLE)
    sample = {name: posterior[name].to_numpy() for name in _SAMPLE}
    groups = {
        group: xr.Dataset(
            {n: ((*_SAMPLE, rows(n, x[0].size)), x.reshape(*shape, -1)) for n, x in arrays.items()},
            sample,
        )
        for group, arrays in by_draw.items()
    }
    groups["observed_data"] = xr.Dataset(
        {name: (rows(name, x.size), x.ravel()) for name, x in observed.items()}
    )
    return {name: _numbered(each) for name, each in groups.items() if each.data_vars}


def _constants(built: pm.Model, groups: Groups) -> Groups:
    """Return the model's data and coordinates.

    PyMC takes any that it does not find here to have changed, and draws afresh from the prior
    whatever depends on them.
    """
    constants = groups.get("constant_data", xr.Dataset())
    for each in built.data_vars:
        constants = constants.assign({each.name: (_dims(built, each.name), each.get_value())})
    coords = {
        name: _labels(values)
        for name, values in built.coords.items()
        if values is not None and (name in constants.dims or name not in groups["posterior"].coords)
    }
    if coords and not constants:  # ArviZ 0 drops a group that has only coordinates
        constants = constants.assign(placeholder=0)
    return {"constant_data": constants.assign_coords(coords)} if constants else {}


def _dataset(built: pm.Model, posterior: xr.Dataset, arrays: dict[str, Floats]) -> xr.Dataset:
    """Part the chains of some draws, and give them the dimensions that the model does."""
    shape = tuple(posterior.sizes[name] for name in _SAMPLE)
    variables = {
        name: ((*_SAMPLE, *_dims(built, name)[: x.ndim - 1]), x.reshape(*shape, *x.shape[1:]))
        for name, x in arrays.items()
    }
    dataset = xr.Dataset(variables, {name: posterior[name].to_numpy() for name in _SAMPLE})
    known = [name for name in dataset.dims if built.coords.get(name) is not None]
    return _numbered(dataset.assign_coords({name: _labels(built.coords[name]) for name in known}))


def _dims(built: pm.Model, name: str) -> list[str]:
    if name not in built.named_vars:
        return []
    dims = built.named_vars_to_dims.get(name) or [None] * built[name].ndim
    return [dim or f"{name}_dim_{axis}" for axis, dim in enumerate(dims)]


def _labels(values: tuple[Any, ...]) -> np.ndarray:
    labels = np.array(values)
    return labels if labels.ndim == 1 else np.arange(len(values))  # NetCDF holds no tuples


def _numbered(dataset: xr.Dataset) -> xr.Dataset:
    bare = {x: np.arange(size) for x, size in dataset.sizes.items() if x not in dataset.coords}
    return dataset.assign_coords(bare)


def _attributes(clones: int, tuning_steps: int) -> dict[str, Any]:
    attributes = {
        "created_at": datetime.now(UTC).isoformat(),
        "arviz_version": version("arviz"),
        "inference_library": "nutpie",
        "inference_library_version": version("nutpie"),
        "modeling_interface": "bayes-ss",
        "modeling_interface_version": __version__,
        "tuning_steps": tuning_steps,
        "clones": clones,
    }
    if clones > 1:
        attributes["warning"] = (
            f"These draws are from {clones} clones of the data. They are no posterior, and their "
            f"variance is about 1/{clones} of that of the estimates."
        )
    return attributes
