"""The exact conditional laws of the spatial model, given its log abundances."""

from collections.abc import Iterator, Sequence

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.base import Residual
from bayes_ss.engines.paths import Mixture, normal_score
from bayes_ss.kernels.scalar.kalman import LOG_2PI
from bayes_ss.kernels.sites.filtering import FilterSolver
from bayes_ss.spec.priors import Values
from bayes_ss.spec.sites.density import SiteDensity
from bayes_ss.spec.sites.model import by_stratum, stratum_names
from bayes_ss.spec.sites.paths import SitePaths, SiteProcess

_CHUNK, _PREDICTIONS = 100, 20_000


def states(
    density: SiteDensity, values: Values, y: Floats, steps: Floats, kind: str, means: Sequence[str]
) -> Floats:
    """Return the mean and the variance of the states at some steps, as (2, step, site)."""
    data, everywhere = density.data, np.union1d(density.pattern.steps, steps)
    whole, at = SiteProcess(density, values, everywhere), np.searchsorted(everywhere, steps)
    of_means = _covariance_of_means(whole, means)
    if kind == "smoothed":
        return np.array([each.states.T[at] for each in _conditional(whole, y, means, of_means)])
    laws = []
    for step, position in zip(steps, at, strict=True):
        rows = data.steps <= step if kind == "filtered" else data.steps != step
        part = SiteProcess(SiteDensity(density.model, data, rows), values, everywhere)
        laws.append([x.states[:, position] for x in _conditional(part, y[rows], means, of_means)])
    return np.swapaxes(laws, 0, 1)


def site_trends(process: SiteProcess, y: Floats, means: Sequence[str]) -> Mixture:
    """Return the law of r + eta at each site."""
    mean, variance = _conditional(process, y, means, _covariance_of_means(process, means))
    rates = np.array(by_stratum(process.density.model, process.values, "r"))
    return Mixture(
        (rates[process.pattern.stratum] + mean.effects[:, 1])[None], variance.effects[None, :, 1]
    )


def one_step_logliks(process: SiteProcess, y: Floats) -> Floats:
    """Return the log-density of each time's rows given the earlier ones."""
    count, tau2, data = process.pattern.count, process.covariance.tau2, process.density.data
    terms = [
        np.linalg.slogdet(precision)[1] - errors @ precision @ errors - np.log(count[cells]).sum()
        for cells, errors, precision in _innovations(process, y)
    ]
    rows = np.bincount(data.time_index)
    deviance = rows * LOG_2PI - terms
    if count.max() > 1:
        within = np.bincount(data.time_index, process.density.deviations(y) ** 2)
        deviance += (rows - np.bincount(process.pattern.time)) * np.log(tau2) + within / tau2
    return -0.5 * deviance


def residuals(process: SiteProcess, y: Floats) -> list[Residual]:
    """Return each site's one-step residual, and the score of the total of the sites counted."""
    density, rng, rows = process.density, np.random.default_rng(0), []
    observed = density.cell_means(y)[0]
    for time, (cells, errors, precision) in zip(
        density.data.times, _innovations(process, y), strict=True
    ):
        covariance, predicted = np.linalg.inv(precision), observed[cells] - errors
        sd = np.sqrt(covariance.diagonal())
        each = zip(
            process.pattern.site[cells], observed[cells], predicted, sd, errors / sd, strict=True
        )
        rows += [Residual(site, time, *numbers) for site, *numbers in each]
        drawn = rng.multivariate_normal(predicted, covariance, _PREDICTIONS, method="cholesky")
        total, totals = np.logaddexp.reduce(observed[cells]), np.logaddexp.reduce(drawn, axis=1)
        score = normal_score(total, totals, rng)
        rows.append(Residual(-1, time, total, totals.mean(), totals.std(), score))
    return rows


def _innovations(process: SiteProcess, y: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
    return FilterSolver(process.pattern, process.covariance).innovations(process.residual(y))


def _design(process: SiteProcess, means: Sequence[str]) -> Floats:
    return process.design[..., [process.density.means.index(name) for name in means]]


def _covariance_of_means(process: SiteProcess, means: Sequence[str]) -> Floats:
    design = _design(process, means)[process.pattern.site, process.pattern.time]
    information = design.T @ process.solver.solve(design) if means else np.empty((0, 0))
    return np.linalg.inv(information).astype(float)


def _conditional(
    process: SiteProcess, y: Floats, means: Sequence[str], of_means: Floats
) -> tuple[SitePaths, SitePaths]:
    """Return the means and the variances, by universal kriging. Those of eta include r's."""
    pattern, covariance, solver = process.pattern, process.covariance, process.solver
    design, residual = _design(process, means), process.residual(y)
    solved = solver.solve(np.column_stack([residual, design[pattern.site, pattern.time]]))
    states, effects = process.response(solved)

    strata = np.arange(len(pattern.members))
    prior = np.einsum("gtt->gt", covariance.shared[strata, strata] + covariance.own)
    variances = [prior[pattern.stratum], covariance.variance[pattern.stratum]]
    for first in range(0, residual.size, _CHUNK):
        units = np.eye(residual.size, min(_CHUNK, residual.size - first), -first)
        pairs = zip(process.response(units), process.response(solver.solve(units)), strict=True)
        for i, (one, other) in enumerate(pairs):
            variances[i] -= np.sum(one * other, axis=1)
    rates = np.array(stratum_names(process.density.model, "r"))[pattern.stratum, None]
    gap = design - states[:, 1:].swapaxes(1, 2)
    variances[0] += np.sum(gap @ of_means * gap, axis=-1)
    gap = (rates == np.array(means, str)) - effects[:, 1:, 1]
    variances[1][:, 1] += np.sum(gap @ of_means * gap, axis=-1)
    rounded = (np.maximum(each, 0) for each in variances)  # where a state is known exactly
    return SitePaths(process.mean + states[:, 0], effects[:, 0]), SitePaths(*rounded)
