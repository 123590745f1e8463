"""The latent form of the spatial model, built from standard normal shocks."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss.data.sites import Sites
from bayes_ss.graph.recurrence import accumulate
from bayes_ss.kernels.sites.pattern import correlations
from bayes_ss.spec.parameters import Values
from bayes_ss.spec.series import observed_values, rough_log_abundance
from bayes_ss.spec.site_moments import course_of
from bayes_ss.spec.spatial import Spatial, with_range


def add_latent_sites(
    model: Spatial, data: Sites, values: Values, clones: int, guided: bool
) -> None:
    """Add `X` by site and time, each site's own trend `eta`, and the observations `y`."""
    pymc_model, stratum = pm.modelcontext(None), data._stratum_index
    lead, copies = (("clone",), (clones,)) if clones > 1 else ((), ())
    steps = np.arange(len(pymc_model.coords["time"]), dtype=float)

    def of_site(terms: list[Any]) -> Any:
        return terms[0] if len(terms) == 1 else pt.stack(terms)[stratum]

    courses = [course_of(model, values, gamma, steps) for gamma in model._each(values, "gamma")]
    means = [
        rate * trend + offset + (0 if model.stationary else values["start_mean"] * memory)
        for rate, (trend, memory, offset) in zip(model._each(values, "r"), courses, strict=True)
    ]
    states = values["mu"] + of_site(means) + _deviations(model, data, values, stratum, lead, steps)
    if "omega" in values:
        states += values["omega"] * data.sites[["covariate"]].to_numpy()

    guide = _Guide(model, data, values, steps.size, (*lead, "site"), guided)
    has_levels = model.fixed.get("sigma2_level") != 0
    if model._has_site_trends:
        slope = values.get("start_slope")
        tilt = of_site([c.trend if slope is None else c.trend + slope * c.memory for c in courses])
        scale = of_site([pt.sqrt(each) for each in model._each(values, "sigma2_trend")])
        eta = guide.effect(
            "trend_shocks", scale, guide.centred(tilt) if has_levels else tilt, states
        )
        states += pm.Deterministic("eta", eta, dims=(*lead, "site"))[..., None] * tilt
    if has_levels:
        scale = pt.sqrt(values["sigma2_level"])
        states += guide.effect("level_shocks", scale, np.ones(steps.size), states)[..., None]
    states = pm.Deterministic("X", states, dims=(*lead, "site", "time"))

    rows = states.reshape((*copies, -1))[..., data.site_index * steps.size + data.steps]
    rows = rows - values["tau2"] / 2 if "tau2" in values else rows
    family, arguments = model._observer.law(values, rows, data.effort, pt)
    observed = np.tile(observed_values(model, data), (*copies, 1))
    getattr(pm, family)("y", **arguments, observed=observed, dims=(*lead, "observation"))


def _deviations(
    model: Spatial, data: Sites, values: Values, stratum: Any, lead: tuple[str, ...], steps: Any
) -> Any:
    """Return the part of X that the correlated noise makes."""
    pymc_model = pm.modelcontext(None)
    # Sites at one position share their shocks, which keeps the correlation matrix regular.
    firsts, position = np.unique(np.argmax(data.distances == 0, axis=1), return_inverse=True)
    distances = data.distances[np.ix_(firsts, firsts)]
    if "rho" in model.fixed:
        spectrum, turn = np.linalg.eigh(correlations(distances, with_range(model.fixed)["range"]))
        root = turn * np.sqrt(np.maximum(spectrum, 0))  # rho = 1 is singular
    else:
        root = pt.linalg.cholesky(pt.exp(-distances / values["range"]))
    kept = [1 - gamma for gamma in model._each(values, "gamma")]
    # The start takes a shock for each stratum, and each later step one.
    pymc_model.add_coords({"position": firsts, "shock": np.arange(len(kept) + steps.size - 1)})
    shocks = pm.Normal("shocks", dims=(*lead, "shock", "position"))
    shape = [len(pymc_model.coords[dim]) for dim in (*lead, "shock")]
    noise = pt.sqrt(values["sigma2"]) * (shocks.reshape((-1, firsts.size)) @ root.T)
    noise = noise.reshape((*shape, firsts.size)).swapaxes(-1, -2)
    parts = []
    for g, weights in enumerate(_start_weights(kept)):
        own = noise[..., position[stratum == g], :]
        start = values.get("start_scale", 1.0) * sum(w * own[..., h] for h, w in enumerate(weights))
        joined = pt.concatenate([start[..., None], own[..., len(kept) :]], axis=-1)
        path = accumulate(kept[g] * np.ones(steps.size), joined.reshape((-1, steps.size)))
        parts.append(path.reshape((*shape[:-1], int(np.sum(stratum == g)), steps.size)))
    if len(parts) == 1:
        return parts[0]
    return pt.concatenate(parts, axis=-2)[..., np.argsort(np.argsort(stratum, kind="stable")), :]


def _start_weights(kept: list[Any]) -> list[list[Any]]:
    """Return the rows of a root of 1 / (1 - phi[g] phi[h]) that is smooth where two are equal."""
    rows = []
    for g, phi in enumerate(kept):
        row, factor = [], 1.0
        for other in kept[: g + 1]:
            row.append(factor * pt.sqrt(1 - other**2) / (1 - phi * other))
            factor = factor * (phi - other) / (1 - phi * other)
        rows.append(row)
    return rows


class _Guide:
    """Measures a site's effect against where its own counts and the rest of X would put it.

    The counts fix a site's mean and slope far better than they fix any one term of them, so with
    plain shocks NUTS would have to move many terms in step.
    """

    def __init__(
        self, model: Spatial, data: Sites, values: Values, times: int, dims: Any, is_on: bool
    ) -> None:
        self._dims, self._is_on = dims, is_on
        cell, shape = data.site_index * times + data.steps, (len(data.sites), times)
        count, total, logs = (
            np.bincount(cell, each, shape[0] * times).reshape(shape)
            for each in (None, data.abundance, rough_log_abundance(data))
        )
        # Weights from each site's mean count do not favour the years that were high by chance.
        typical = count * total.sum(axis=1, keepdims=True) / count.sum(axis=1, keepdims=True)
        variance = model._observer.log_variance(values, np.maximum(count, 1), typical)
        self._precision, self._rough = (count > 0) / variance, logs / np.maximum(count, 1)

    def centred(self, loading: Any) -> Any:
        """Take out of a loading what the site's level can absorb."""
        weights = self._precision
        return loading - (weights * loading).sum(axis=-1)[:, None] / weights.sum(axis=-1)[:, None]

    def effect(self, name: str, scale: Any, loading: Any, rest: Any) -> Any:
        """Add a normal effect for each site, of a given standard deviation."""
        if not self._is_on:
            return scale * pm.Normal(name, dims=self._dims)
        weights = self._precision * loading
        kept = 1 / (1 + scale**2 * (weights * loading).sum(axis=-1))
        standard = kept * scale * (weights * (self._rough - rest)).sum(axis=-1)
        standard += pt.sqrt(kept) * pm.Flat(name, dims=self._dims)
        pm.Potential(f"{name}_prior", 0.5 * (pt.log(kept) - standard**2))
        return scale * standard
