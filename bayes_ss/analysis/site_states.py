"""Each site's abundance and trend, given the counts at all of them."""

import numpy as np
import pandas as pd
import scipy

from bayes_ss._cores import one_blas_thread
from bayes_ss._errors import check_level
from bayes_ss.data.observations import with_labels
from bayes_ss.inference.result import Fit
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.site_density import SiteDensity
from bayes_ss.spec.site_layout import as_spatial
from bayes_ss.spec.site_paths import Paths, SiteProcess

_CHUNK = 100


def site_trends(fit: Fit, *, level: float = 0.95) -> pd.DataFrame:
    """Estimate each site's own trend, r + eta, given all the counts.

    A Bayesian fit averages over its posterior. Other fits take the variances as known and add the
    uncertainty of the means; cloning of counts takes every parameter as known.

    Parameters
    ----------
    fit : Fit
        A fit of the spatial model.
    level : float

    Returns
    -------
    pandas.DataFrame
        A row for each site: its position, and `estimate`, `se`, `lower` and `upper`.
    """
    check_level(level)
    model, data = as_spatial(fit.model, fit.data)
    if _rests_on_draws(fit):
        stratum = data._stratum_index
        draws = np.transpose(model._each(fit._draws(), "r"))[:, stratum]
        if model._has_site_trends:
            draws = draws + fit.idata["posterior"]["eta"].to_numpy().reshape(draws.shape)
        summary = _of_draws(draws, level)
    else:
        means, variances = _conditional(fit)
        summary = _of_normal(means.eta, variances.eta, level)
    estimate, lower, upper, _, se = summary
    return data.sites.assign(estimate=estimate, se=se, lower=lower, upper=upper)


def site_states(fit: Fit, level: float) -> pd.DataFrame:
    """Tabulate the smoothed abundance of each site at each time."""
    _, data = as_spatial(fit.model, fit.data)
    if _rests_on_draws(fit):
        paths = fit.idata["posterior"]["X"].sel(time=data.times).to_numpy()
        summary = _of_draws(paths.reshape(-1, *paths.shape[2:]), level)
    else:
        means, variances = _conditional(fit)
        summary = _of_normal(means.states, variances.states, level)
    *limits, mean, sd = (each.ravel() for each in summary)
    cell = data.site_index * data.times.size + data.time_index
    totals = [np.bincount(cell, each, mean.size) for each in (data.abundance, data.effort)]
    with np.errstate(all="ignore"):
        table = {
            "site": data.sites.index.repeat(data.times.size),
            "time": np.tile(data.times, len(data.sites)),
            "observed": totals[0] / totals[1],
            **dict(zip(("estimate", "lower", "upper"), np.exp(limits), strict=True)),
        }
    return with_labels(pd.DataFrame(table | {"log_mean": mean, "log_sd": sd}), data)


def _rests_on_draws(fit: Fit) -> bool:
    return fit.method == "bayes" or not fit.model._has_marginal


def _of_draws(draws: Floats, level: float) -> list[Floats]:
    quantiles = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0)
    return [*quantiles, draws.mean(axis=0), draws.std(axis=0)]


def _of_normal(mean: Floats, variance: Floats, level: float) -> list[Floats]:
    sd = np.sqrt(np.maximum(variance, 0))  # rounding, where a state is known exactly
    reach = scipy.special.ndtri((1 + level) / 2) * sd
    return [mean, mean - reach, mean + reach, mean, sd]


@one_blas_thread
def _conditional(fit: Fit) -> tuple[Paths, Paths]:
    """Return the means and variances of the states and of r + eta, by universal kriging."""
    model, data = as_spatial(fit.model, fit.data)
    density = SiteDensity(model, data)
    process = SiteProcess(
        density, with_derived(model, {**fit.params, "range": fit.derived["range"]})
    )
    pattern, covariance, solver = density.pattern, process.covariance, process.solver()
    stratum, cells = pattern.stratum, (pattern.site, pattern.time)
    residual = density.cell_means(data.log_abundance)[0] + covariance.tau2 / 2 - process.mean[cells]
    free = [i for i, name in enumerate(density.means) if name in model.free]
    design = process.design.reshape(*pattern.shape, -1)[..., free]
    solved = solver.solve(np.column_stack([residual, design[cells]]))
    states, eta = process.response(solver, solved)
    rates = np.array(model._each(fit.params, "r"))[stratum]
    means = Paths(process.mean + states[:, 0], rates + eta[:, 0])

    strata = np.arange(len(pattern.members))
    prior = np.einsum("gtt->gt", covariance.shared[strata, strata] + covariance.own)
    variances = [prior[stratum], covariance.variance[stratum, 1]]
    for first in range(0, residual.size, _CHUNK):
        units = np.eye(residual.size, min(_CHUNK, residual.size - first), -first)
        pairs = process.response(solver, units), process.response(solver, solver.solve(units))
        for i, (one, other) in enumerate(zip(*pairs, strict=True)):
            variances[i] -= np.sum(one * other, axis=1)
    own_rate = np.array(model._names("r"))[stratum, None] == np.array(density.means)[free]
    of_means = np.linalg.inv(design[cells].T @ solved[:, 1:])
    for i, gap in enumerate([design - states[:, 1:].swapaxes(1, 2), own_rate - eta[:, 1:]]):
        variances[i] += np.sum(gap @ of_means * gap, axis=-1)
    return means, Paths(*variances)
