"""The spatial model in PyMC: on its exact marginal, or with a latent X for each site and time."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.sites import Sites
from bayes_ss.graph.models.clones import CloneAxis
from bayes_ss.graph.models.inputs import constant_inputs
from bayes_ss.graph.models.observed import Size
from bayes_ss.graph.models.priors import add_parameters, check_priors
from bayes_ss.graph.models.spatial_latent import add_latent_sites
from bayes_ss.graph.ops.sites import SitesLoglik
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Priors, Scales, Tensor, Values
from bayes_ss.spec.series import every_step
from bayes_ss.spec.sites.density import SiteDensity
from bayes_ss.spec.sites.model import Spatial, with_range
from bayes_ss.spec.sites.paths import SiteProcess


def sites_model(
    model: Spatial,
    data: Sites,
    scales: Scales,
    form: str,
    priors: Priors,
    clones: int,
    for_sampler: bool = False,
) -> pm.Model:
    """Build the latent or the marginal form.

    For the sampler, the latent form is guided: it mixes better, but cannot draw from its prior.
    The marginal then takes its number of clones as data, so that it is compiled only once.
    """
    _check_form(model, form)
    inputs = constant_inputs(scales, model.fixed)
    coords = _coords(data, form)
    if form == "latent":
        coords |= CloneAxis(clones).coords
    with pm.Model(coords=coords, check_bounds=not for_sampler) as built:
        values = add_parameters(model, inputs, check_priors(model, priors))
        if "range" not in values and "rho" in model.free:  # a user's prior is on rho itself
            values["range"] = -1 / pt.log(values["rho"])
        if form == "latent":
            add_latent_sites(model, data, values, CloneAxis(clones), guided=for_sampler)
        else:
            weight = pm.Data("clones", float(clones)) if for_sampler else float(clones)
            _add_marginal(SiteDensity(model, data), values, clones=weight)
    return built


def sites_to_integrate(model: Spatial, data: Sites, parameters: list[str]) -> pm.Model:
    """Build the latent form for Laplace's method, with a flat variable for each parameter."""
    with pm.Model(coords=_coords(data, "latent")) as built:
        values = {name: pt.constant(np.float64(x)) for name, x in model.fixed.items()}
        values |= {name: pm.Flat(name) for name in parameters}
        add_latent_sites(model, data, values, CloneAxis(1), guided=False)
    return built


def _coords(data: Sites, form: str) -> dict[str, Any]:
    return {
        "site": list(data.sites.index),
        "time": every_step(data.times) if form == "latent" else data.times,
        "observation": np.arange(len(data)),
    }


def _check_form(model: Spatial, form: str) -> None:
    has_counts = observer(model).counts
    if form == "restricted" or (form == "marginal" and has_counts):
        forms = "its latent form" if has_counts else "the latent and marginal forms"
        raise DataError(f"This spatial model has only {forms}.")
    if form == "latent" and model.fixed.get("tau2") == 0:
        raise DataError("Without observation error nothing is latent. Use the marginal form.")


def _add_marginal(density: SiteDensity, values: Values, clones: Tensor) -> None:
    """Add the observed log abundances `y`, whose density and draws both run in NumPy."""
    names = ["range" if name == "rho" else name for name in density.model.free]
    constants = with_range(density.model.fixed)
    observed = density.data.log_abundance
    loglik_op = SitesLoglik(density, names, constants)

    def draw(
        parameters: Floats, rows: Floats, clones: Floats, rng: np.random.Generator, size: Size
    ) -> Floats:
        batch_shape = tuple(size or np.shape(parameters)[:-1])
        parameters = np.broadcast_to(parameters, (*batch_shape, len(names)))
        draws = np.empty((*batch_shape, observed.size))
        for index in np.ndindex(batch_shape):
            free = dict(zip(names, parameters[index], strict=True))
            process = SiteProcess(density, constants | free)
            draws[index] = process.observe(process.draw(rng).states, rng)
        return draws

    def logp(y: Tensor, parameters: Tensor, rows: Tensor, clones: Tensor) -> Tensor:
        loglik, _ = loglik_op(y, parameters)
        return clones * loglik

    pm.CustomDist(
        "y",
        pt.stack([pt.cast(values[name], "float64") for name in names]),
        np.zeros(observed.size),  # `rows`, which only tells PyMC the length of a draw
        clones,
        random=draw,
        logp=logp,
        signature="(p),(n),()->(n)",  # p parameters and n rows
        observed=observed,
        dims="observation",
    )
