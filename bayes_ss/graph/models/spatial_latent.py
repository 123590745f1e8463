"""The latent form of the spatial model, built from standard normal shocks."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss.data.sites import Sites
from bayes_ss.graph.models.observed import add_observed
from bayes_ss.graph.models.spatial_effects import Effect, guided_effects, plain_effects
from bayes_ss.graph.ops.recurrence import accumulate
from bayes_ss.kernels.sites.pattern import correlations
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.series import observed_values
from bayes_ss.spec.sites.model import Spatial, by_stratum, has_site_trends, with_range
from bayes_ss.spec.sites.moments import mean_terms


def add_latent_sites(
    model: Spatial, data: Sites, values: Values, clones: int, guided: bool
) -> None:
    """Add `X` by site and time, each site's `level` and trend `eta`, and the rows `y`."""
    pymc_model, stratum = pm.modelcontext(None), data._stratum_index
    lead, copies = (("clone",), (clones,)) if clones > 1 else ((), ())
    steps = np.arange(len(pymc_model.coords["time"]), dtype=float)
    kept = [1 - gamma for gamma in by_stratum(model, values, "gamma")]

    def of_site(terms: list[Tensor]) -> Tensor:
        return terms[0] if len(terms) == 1 else pt.stack(terms)[stratum]

    all_terms = [
        mean_terms(model, values, gamma, steps) for gamma in by_stratum(model, values, "gamma")
    ]
    means = [
        rate * trend + offset + (0 if model.stationary else values["start_mean"] * memory)
        for rate, (trend, memory, offset) in zip(
            by_stratum(model, values, "r"), all_terms, strict=True
        )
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
    memory = of_site([terms.memory for terms in all_terms])
    effects = {"start": Effect(start.reshape((stratum.size, -1)), memory, (*lead, "start"))}
    if has_site_trends(model):
        slope = values.get("start_slope")
        tilt = of_site(
            [c.trend if slope is None else c.trend + slope * c.memory for c in all_terms]
        )
        scale = of_site([pt.sqrt(each) for each in by_stratum(model, values, "sigma2_trend")])
        effects["trend"] = Effect(scale, tilt, (*lead, "site"))
    if model.fixed.get("sigma2_level") != 0:
        effects["level"] = Effect(pt.sqrt(values["sigma2_level"]), 1 + 0 * steps, (*lead, "site"))
    drawn = (
        guided_effects(model, data, values, effects, states) if guided else plain_effects(effects)
    )
    for name, effect in (("eta", "trend"), ("level", "level")):
        if effect in drawn:
            pm.Deterministic(name, drawn[effect], dims=(*lead, "site"))
    states += sum(drawn[name][..., None] * effect.loading for name, effect in effects.items())
    states = pm.Deterministic("X", states, dims=(*lead, "site", "time"))

    rows = states.reshape((*copies, -1))[..., data.site_index * steps.size + data.steps]
    rows = rows - values["tau2"] / 2 if "tau2" in values else rows
    observed = np.tile(observed_values(model, data), (*copies, 1))
    add_observed(
        observer(model), values, rows, data.effort, observed=observed, dims=(*lead, "observation")
    )


def _root(model: Spatial, data: Sites, values: Values) -> Tensor:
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


def _later_noise(
    root: Tensor, kept: list[Tensor], stratum: Tensor, lead: tuple[str, ...]
) -> Tensor:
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


def _start_weights(kept: list[Tensor]) -> list[list[Tensor]]:
    """Return the rows of a root of 1 / (1 - phi[g] phi[h]) that is smooth where two are equal."""
    rows = []
    for g, phi in enumerate(kept):
        row, factor = [], 1.0
        for other in kept[: g + 1]:
            row.append(factor * pt.sqrt(1 - other**2) / (1 - phi * other))
            factor = factor * (phi - other) / (1 - phi * other)
        rows.append(row + [0.0] * (len(kept) - g - 1))
    return rows
