"""The latent form of the spatial model, built from standard normal shocks.

For a site i whose stratum keeps the share phi = 1 - gamma of a deviation from step to step,

    X[i, t] = mean[i, t] + later[i, t] + start[i] phi^t + eta[i] loading[t] + level[i]
    later[i, t] = phi later[i, t - 1] + noise[i, t],    later[i, 0] = 0

The noise and the start are correlated among the sites. The last three terms are the effects of
`spatial_effects`, and `spec.sites.moments` has the terms of the mean.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss._arrays import Integers
from bayes_ss.data.sites import Sites
from bayes_ss.graph.approximations import distinct_locations
from bayes_ss.graph.models.clones import CloneAxis
from bayes_ss.graph.models.observed import add_observed
from bayes_ss.graph.models.spatial_effects import Effect, add_guided_effects, add_plain_effects
from bayes_ss.graph.ops.recurrence import accumulate
from bayes_ss.kernels.sites.pattern import correlations
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.series import observed_values
from bayes_ss.spec.sites.model import Spatial, by_stratum, has_site_trends, with_range
from bayes_ss.spec.sites.moments import MeanTerms, mean_terms


class SiteTerms(NamedTuple):
    """What the parameters give of the equations above."""

    mean: Tensor  # (time,) or (site, time)
    noise_root: Tensor  # (site, location)
    phis: list[Tensor]  # of each stratum
    effects: dict[str, Effect]


def site_terms(model: Spatial, data: Sites, values: Values, axis: CloneAxis) -> SiteTerms:
    """Work them out within a PyMC model, to which this adds coordinates."""
    stratum = data._stratum_index
    steps = np.arange(len(pm.modelcontext(None).coords["time"]), dtype=float)
    # Each of these lists has an entry for each stratum.
    gammas = by_stratum(model, values, "gamma")
    phis = [1 - gamma for gamma in gammas]
    terms = [mean_terms(model, values, gamma, steps) for gamma in gammas]

    noise_root = pt.sqrt(values["sigma2"]) * _correlation_root(model, data, values)
    mean = values["mu"] + _by_site(_stratum_means(model, values, terms), stratum)
    if "omega" in values:
        mean += values["omega"] * data.sites[["covariate"]].to_numpy()

    site_dims = (*axis.dims, "site")
    effects = {"start": _start_effect(values, noise_root, phis, terms, stratum, axis)}
    if has_site_trends(model):
        effects["trend"] = _trend_effect(model, values, terms, stratum, site_dims)
    if model.fixed.get("sigma2_level") != 0:
        effects["level"] = Effect(pt.sqrt(values["sigma2_level"]), np.ones(steps.size), site_dims)
    return SiteTerms(mean, noise_root, phis, effects)


def add_latent_sites(
    model: Spatial, data: Sites, values: Values, axis: CloneAxis, guided: bool
) -> None:
    """Add `X` by site and time, each site's `level` and trend `eta`, and the rows `y`."""
    mean, noise_root, phis, effects = site_terms(model, data, values, axis)
    states = mean + _add_later_noise(noise_root, phis, data._stratum_index, axis)
    site_dims = (*axis.dims, "site")
    if guided:
        by_site = add_guided_effects(model, data, values, effects, other_terms=states)
    else:
        by_site = add_plain_effects(effects)
    if "trend" in effects:
        pm.Deterministic("eta", by_site["trend"], dims=site_dims)
    if "level" in effects:
        pm.Deterministic("level", by_site["level"], dims=site_dims)
    states += sum(by_site[name][..., None] * effect.loading for name, effect in effects.items())
    states = pm.Deterministic("X", states, dims=(*site_dims, "time"))

    cells = data.site_index * len(pm.modelcontext(None).coords["time"]) + data.steps
    signal = states.reshape((*axis.shape, -1))[..., cells]
    if "tau2" in values:  # so that a lognormal count has the abundance as its mean
        signal = signal - values["tau2"] / 2
    y = observed_values(model, data)
    add_observed(observer(model), values, y=y, signal=signal, effort=data.effort, axis=axis)


def _by_site(of_strata: list[Tensor], stratum: Integers) -> Tensor:
    """Give each site the entry of its stratum. That of a single stratum is left to broadcast."""
    return of_strata[0] if len(of_strata) == 1 else pt.stack(of_strata)[stratum]


def _stratum_means(model: Spatial, values: Values, terms: list[MeanTerms]) -> list[Tensor]:
    """Return what each stratum adds to `mu` over time."""
    means = []
    for rate, term in zip(by_stratum(model, values, "r"), terms, strict=True):
        of_start = 0 if model.stationary else values["start_mean"] * term.memory
        means.append(rate * term.trend + term.offset + of_start)
    return means


def _correlation_root(model: Spatial, data: Sites, values: Values) -> Tensor:
    """Return a root of the correlations ``exp(-distance / range)``, as (site, location).

    The model's dimension of locations is called `position`.
    """
    locations = distinct_locations(data)
    pm.modelcontext(None).add_coords({"position": locations.first_site})
    if "rho" in model.fixed:  # it may be 1, at which there is no Cholesky factor
        matrix = correlations(locations.distances, with_range(model.fixed)["range"])
        eigenvalues, eigenvectors = np.linalg.eigh(matrix)
        return (eigenvectors * np.sqrt(np.maximum(eigenvalues, 0)))[locations.of_site]
    root = pt.linalg.cholesky(pt.exp(-locations.distances / values["range"]))
    all_are_apart = locations.first_site.size == locations.of_site.size
    return root if all_are_apart else root[locations.of_site]


def _add_later_noise(
    noise_root: Tensor, phis: list[Tensor], stratum: Integers, axis: CloneAxis
) -> Tensor:
    """Add the `shocks` after the start. Return the part of X that they make, as (site, time)."""
    built = pm.modelcontext(None)
    built.add_coords({"step": built.coords["time"][1:]})
    steps = len(built.coords["step"])
    locations = len(built.coords["position"])
    sites = stratum.size
    shocks = pm.Normal("shocks", dims=(*axis.dims, "step", "position"))
    noise = shocks.reshape((-1, locations)) @ noise_root.T
    noise = noise.reshape((*axis.shape, steps, sites)).swapaxes(-1, -2)

    # A recurrence has one slope for all its copies, so each stratum's runs with the others at 0.
    paths = 0
    for index, phi in enumerate(phis):
        of_stratum = noise if len(phis) == 1 else noise * (stratum == index)[:, None]
        paths += accumulate(phi * np.ones(steps), of_stratum.reshape((-1, steps)))
    paths = pt.reshape(paths, (*axis.shape, sites, steps))
    return pt.concatenate([np.zeros((*axis.shape, sites, 1)), paths], axis=-1)


def _start_effect(
    values: Values,
    noise_root: Tensor,
    phis: list[Tensor],
    terms: list[MeanTerms],
    stratum: Integers,
    axis: CloneAxis,
) -> Effect:
    """Return the first deviations, which take a shock for each stratum at each location.

    At stationarity, sites of the strata g and h have the covariance of their noise over
    ``1 - phi[g] phi[h]``. So its root is a product of one over locations and one over strata.
    """
    built = pm.modelcontext(None)
    built.add_coords({"start": np.arange(len(phis) * len(built.coords["position"]))})
    rows = [pt.stack(row) for row in _stationary_root(phis)]
    of_strata = _by_site(rows, stratum) * values.get("start_scale", 1)
    # Several strata give (site, stratum, location), of which the last two are then flattened.
    scale = noise_root * of_strata if len(phis) == 1 else of_strata[..., None] * noise_root[:, None]
    return Effect(
        scale=scale.reshape((stratum.size, -1)),
        loading=_by_site([term.memory for term in terms], stratum),
        dims=(*axis.dims, "start"),
    )


def _trend_effect(
    model: Spatial, values: Values, terms: list[MeanTerms], stratum: Integers, dims: tuple[str, ...]
) -> Effect:
    """Return each site's departure from the trend of its stratum."""
    loadings = [term.trend for term in terms]
    if "start_slope" in values:  # a site's start then depends on its trend
        loadings = [term.trend + values["start_slope"] * term.memory for term in terms]
    sds = [pt.sqrt(variance) for variance in by_stratum(model, values, "sigma2_trend")]
    return Effect(scale=_by_site(sds, stratum), loading=_by_site(loadings, stratum), dims=dims)


def _stationary_root(phis: list[Tensor]) -> list[list[Tensor]]:
    """Return the rows of a lower triangular root of the matrix ``1 / (1 - phi[g] phi[h])``.

        root[g, h] = sqrt(1 - phi[h]^2) / (1 - phi[g] phi[h])
                     * prod_{k < h} (phi[g] - phi[k]) / (1 - phi[g] phi[k])

    Unlike a numerical Cholesky factor, this stays smooth where two strata have the same phi.
    """
    rows = []
    for g, phi in enumerate(phis):
        row: list[Tensor] = [0.0] * len(phis)
        product = 1.0
        for h, other in enumerate(phis[: g + 1]):
            row[h] = product * pt.sqrt(1 - other**2) / (1 - phi * other)
            product = product * (phi - other) / (1 - phi * other)
        rows.append(row)
    return rows
