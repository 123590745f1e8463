"""The latent form of the spatial model, built from standard normal shocks."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss.data.sites import Sites
from bayes_ss.graph.recurrence import accumulate
from bayes_ss.graph.site_effects import Effect, guided_effects, plain_effects
from bayes_ss.kernels.sites.pattern import correlations
from bayes_ss.spec.parameters import Values
from bayes_ss.spec.series import observed_values
from bayes_ss.spec.site_moments import course_of
from bayes_ss.spec.spatial import Spatial, with_range


def add_latent_sites(
    model: Spatial, data: Sites, values: Values, clones: int, guided: bool
) -> None:
    """Add `X` by site and time, each site's own trend `eta`, and the observations `y`."""
    pymc_model, stratum = pm.modelcontext(None), data._stratum_index
    lead, copies = (("clone",), (clones,)) if clones > 1 else ((), ())
    steps = np.arange(len(pymc_model.coords["time"]), dtype=float)
    kept = [1 - gamma for gamma in model._each(values, "gamma")]

    def of_site(terms: list[Any]) -> Any:
        return terms[0] if len(terms) == 1 else pt.stack(terms)[stratum]

    courses = [course_of(model, values, gamma, steps) for gamma in model._each(values, "gamma")]
    means = [
        rate * trend + offset + (0 if model.stationary else values["start_mean"] * memory)
        for rate, (trend, memory, offset) in zip(model._each(values, "r"), courses, strict=True)
    ]
    root = pt.sqrt(values["sigma2"]) * _root(model, data, values)
    states = values["mu"] + of_site(means) + _later_noise(root, kept, stratum, lead)
    if "omega" in values:
        states += values["omega"] * data.sites[["covariate"]].to_numpy()

    # The start takes a shock for each stratum at each position.
    weights = of_site([pt.stack(row) for row in _start_weights(kept)]) * values.get(
        "start_scale", 1
    )
    start = root * weights if len(kept) == 1 else (weights[..., None] * root[:, None])
    pymc_model.add_coords({"start": np.arange(len(kept) * len(pymc_model.coords["position"]))})
    memory = of_site([course.memory for course in courses])
    effects = {"start": Effect(start.reshape((stratum.size, -1)), memory, (*lead, "start"))}
    if model._has_site_trends:
        slope = values.get("start_slope")
        tilt = of_site([c.trend if slope is None else c.trend + slope * c.memory for c in courses])
        scale = of_site([pt.sqrt(each) for each in model._each(values, "sigma2_trend")])
        effects["trend"] = Effect(scale, tilt, (*lead, "site"))
    if model.fixed.get("sigma2_level") != 0:
        effects["level"] = Effect(pt.sqrt(values["sigma2_level"]), 1 + 0 * steps, (*lead, "site"))
    drawn = (
        guided_effects(model, data, values, effects, states) if guided else plain_effects(effects)
    )
    if "trend" in drawn:
        pm.Deterministic("eta", drawn["trend"], dims=(*lead, "site"))
    states += sum(drawn[name][..., None] * effect.loading for name, effect in effects.items())
    states = pm.Deterministic("X", states, dims=(*lead, "site", "time"))

    rows = states.reshape((*copies, -1))[..., data.site_index * steps.size + data.steps]
    rows = rows - values["tau2"] / 2 if "tau2" in values else rows
    family, arguments = model._observer.law(values, rows, data.effort, pt)
    observed = np.tile(observed_values(model, data), (*copies, 1))
    getattr(pm, family)("y", **arguments, observed=observed, dims=(*lead, "observation"))


def _root(model: Spatial, data: Sites, values: Values) -> Any:
    """Return a root of the correlations, as (site, position)."""
    # Sites at one position share their shocks, which keeps the correlation matrix regular.
    firsts, position = np.unique(np.argmax(data.distances == 0, axis=1), return_inverse=True)
    distances = data.distances[np.ix_(firsts, firsts)]
    pm.modelcontext(None).add_coords({"position": firsts})
    if "rho" in model.fixed:
        spectrum, turn = np.linalg.eigh(correlations(distances, with_range(model.fixed)["range"]))
        return (turn * np.sqrt(np.maximum(spectrum, 0)))[position]  # rho = 1 is singular
    root = pt.linalg.cholesky(pt.exp(-distances / values["range"]))
    return root if firsts.size == position.size else root[position]


def _later_noise(root: Any, kept: list[Any], stratum: Any, lead: tuple[str, ...]) -> Any:
    """Return the part of X that the noise after the start makes."""
    pymc_model = pm.modelcontext(None)
    pymc_model.add_coords({"step": pymc_model.coords["time"][1:]})
    dims = (*lead, "step", "position")
    *copies, later, positions = (len(pymc_model.coords[dim]) for dim in dims)
    noise = pm.Normal("shocks", dims=dims).reshape((-1, positions)) @ root.T
    noise = noise.reshape((*copies, later, stratum.size)).swapaxes(-1, -2)
    paths = 0
    for g, phi in enumerate(kept):
        own = noise if len(kept) == 1 else noise * (stratum == g)[:, None]
        paths += accumulate(phi * np.ones(later), own.reshape((-1, later)))
    paths = pt.reshape(paths, (*copies, stratum.size, later))
    return pt.concatenate([np.zeros((*copies, stratum.size, 1)), paths], axis=-1)


def _start_weights(kept: list[Any]) -> list[list[Any]]:
    """Return the rows of a root of 1 / (1 - phi[g] phi[h]) that is smooth where two are equal."""
    rows = []
    for g, phi in enumerate(kept):
        row, factor = [], 1.0
        for other in kept[: g + 1]:
            row.append(factor * pt.sqrt(1 - other**2) / (1 - phi * other))
            factor = factor * (phi - other) / (1 - phi * other)
        rows.append(row + [0.0] * (len(kept) - g - 1))
    return rows
