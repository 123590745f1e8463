"""The standard shocks of the spatial model's latent form, given the states that they lead to."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss.data.sites import Sites
from bayes_ss.graph.approximations import distinct_locations
from bayes_ss.graph.models.clones import CloneAxis
from bayes_ss.graph.models.spatial_latent import site_terms
from bayes_ss.spec.priors import Tensor
from bayes_ss.spec.sites.model import Spatial


def shocks_given_states(built: pm.Model, model: Spatial, data: Sites) -> dict[str, Tensor]:
    """Invert the equations of `spatial_latent`. A shock that they leave open is drawn."""
    values = {name: pt.constant(np.float64(x)) for name, x in model.fixed.items()}
    values |= {name: x for name, x in built.named_vars.items() if x.ndim == 0}
    if "range" not in values and "rho" in model.free:
        values["range"] = -1 / pt.log(values["rho"])
    with built:
        terms = site_terms(model, data, values, CloneAxis(1))

    shocks, deviations = {}, built["X"] - terms.mean
    for effect_name, variable in (("trend", "eta"), ("level", "level")):
        if effect := terms.effects.get(effect_name):
            deviations -= built[variable][:, None] * effect.loading
            free = pm.Normal.dist(size=len(data.sites))
            name = f"{effect_name}_shocks"
            shocks[name] = pt.where(effect.scale > 0, built[variable] / effect.scale, free)

    phi = pt.stack(terms.phis)[data._stratum_index]
    noise = deviations[:, 1:] - phi[:, None] * deviations[:, :-1]
    start = terms.effects["start"]
    first = deviations[:, :1] / start.loading[..., :1]
    # One site speaks for each location, and then the usual root is triangular.
    sites = distinct_locations(data).first_site
    is_regular = model.fixed.keys().isdisjoint(("rho", "sigma2", "start_scale"))
    shocks["shocks"] = _matching(terms.noise_root[sites], noise[sites], is_regular).T
    if len(terms.phis) == 1:
        shocks["start_shocks"] = _matching(start.scale[sites], first[sites], is_regular)[:, 0]
    else:
        shocks["start_shocks"] = _matching(start.scale, first, is_triangular=False)[:, 0]
    return shocks


def _matching(scale: Tensor, wanted: Tensor, is_triangular: bool) -> Tensor:
    """Draw columns of standard normals z, given that ``scale z`` is as wanted."""
    if is_triangular:
        return pt.linalg.solve_triangular(scale, wanted, lower=True)
    free = pm.Normal.dist(size=(scale.shape[1], wanted.shape[1]))
    return free + pt.linalg.pinv(scale) @ (wanted - scale @ free)
