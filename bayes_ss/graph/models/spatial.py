"""The spatial model in PyMC: on its exact marginal, or with a latent X for each site and time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op

from bayes_ss._errors import DataError
from bayes_ss.data.sites import Sites
from bayes_ss.graph.compat import OpGradient
from bayes_ss.graph.models.inputs import Inputs, common_inputs
from bayes_ss.graph.models.priors import add_parameters, check_priors
from bayes_ss.graph.models.spatial_latent import add_latent_sites
from bayes_ss.spec.evaluation import complex_step
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Priors, Scales
from bayes_ss.spec.series import every_step
from bayes_ss.spec.sites.density import SiteDensity
from bayes_ss.spec.sites.model import Spatial, with_range
from bayes_ss.spec.sites.paths import SiteProcess


class SitesLoglik(OpGradient, Op):
    """Outputs the log-likelihood, then its gradient in the vector of parameters."""

    def __init__(self, density: SiteDensity, names: list[str], constants: dict[str, float]) -> None:
        self.density, self.names, self.constants = density, names, constants

    def make_node(self, y: Any, parameters: Any) -> Apply:
        """Take the log abundances and the parameters."""
        inputs = [pt.cast(each, "float64") for each in (y, parameters)]
        return Apply(self, inputs, [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: list[Any], output_storage: list[Any]) -> None:
        """Evaluate in NumPy."""
        y, parameters = inputs
        values = self.constants | dict(zip(self.names, complex_step(parameters), strict=True))
        found = self.density.evaluate(y, values)
        gradient = found.gradient if found.gradient.size else 0 * parameters
        output_storage[0][0], output_storage[1][0] = np.array(found.loglik), gradient

    def gradient(self, inputs: list[Any], outputs: list[Any], upstream: list[Any]) -> list[Any]:
        """Scale the derivatives that the forward pass already computed."""
        missing = [grad_not_implemented(self, i, each) for i, each in enumerate(inputs)]
        is_first_order = isinstance(upstream[1].type, DisconnectedType)
        return [missing[0], upstream[0] * outputs[1]] if is_first_order else missing


def sites_model(
    model: Spatial,
    data: Sites,
    scales: Scales,
    form: str,
    priors: Priors,
    clones: int,
    for_sampler: bool = False,
) -> pm.Model:
    """Build a PyMC model. One for the sampler mixes better, but cannot draw from its prior."""
    if form == "restricted" or (form == "marginal" and observer(model).counts):
        forms = "its latent form" if observer(model).counts else "the latent and marginal forms"
        raise DataError(f"This spatial model has only {forms}.")
    if form == "latent" and model.fixed.get("tau2") == 0:
        raise DataError("Without observation error nothing is latent. Use the marginal form.")
    inputs = Inputs(common_inputs(scales, model.fixed, clones), swappable=False)
    coords = {
        "site": list(data.sites.index),
        "time": every_step(data.times) if form == "latent" else data.times,
        "observation": np.arange(len(data)),
    }
    if form == "latent" and clones > 1:
        coords["clone"] = np.arange(clones)
    with pm.Model(coords=coords, check_bounds=not for_sampler) as pymc_model:
        values = add_parameters(model, inputs, check_priors(model, priors))
        if "range" not in values and "rho" in model.free:
            values["range"] = -1 / pt.log(values["rho"])
        if form == "latent":
            add_latent_sites(model, data, values, clones, for_sampler)
        else:
            weight = pm.Data("clones", float(clones)) if for_sampler else float(clones)
            _add_marginal(SiteDensity(model, data), values, weight)
    return pymc_model


def _add_marginal(density: SiteDensity, values: Mapping[str, Any], clones: Any) -> None:
    names = ["range" if name == "rho" else name for name in density.model.free]
    constants, y = with_range(density.model.fixed), density.data.log_abundance
    loglik = SitesLoglik(density, names, constants)

    def draw(parameters: Any, rows: Any, clones: Any, rng: Any, size: Any) -> Any:
        drawn = np.empty((*(size or np.shape(parameters)[:-1]), y.size))
        parameters = np.broadcast_to(parameters, (*drawn.shape[:-1], len(names)))
        for at in np.ndindex(drawn.shape[:-1]):
            process = SiteProcess(
                density, constants | dict(zip(names, parameters[at], strict=True))
            )
            drawn[at] = process.observe(process.draw(rng).states, rng)
        return drawn

    pm.CustomDist(
        "y",
        pt.stack([pt.cast(values[name], "float64") for name in names]),
        np.zeros(y.size),  # tells PyMC the length of a draw
        clones,
        random=draw,
        logp=lambda y, parameters, rows, clones: clones * loglik(y, parameters)[0],
        signature="(p),(n),()->(n)",
        observed=y,
        dims="observation",
    )
