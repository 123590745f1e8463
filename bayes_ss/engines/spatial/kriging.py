"""The exact conditional laws of the spatial model, given its log abundances.

With V the covariance of the counted cells, C that of the states with them, r the rows less their
mean, and X and A the regressors of the estimated means for the cells and for the states,

    mean     = prior mean + C inv(V) r
    variance = prior variance - C inv(V) C' + G inv(X' inv(V) X) G',    G = A - C inv(V) X

which is universal kriging. A cell is one site at one time.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.paths import Mixture
from bayes_ss.engines.residuals import TOTAL, Residual, normal_score
from bayes_ss.kernels.densities import LOG_2PI
from bayes_ss.kernels.sites.filtering import FilterSolver
from bayes_ss.spec.priors import Values
from bayes_ss.spec.sites.density import SiteDensity
from bayes_ss.spec.sites.model import by_stratum, stratum_names
from bayes_ss.spec.sites.paths import SitePaths, SiteProcess

_CELLS_AT_ONCE = 100  # columns of inv(V) that are held
_PREDICTIONS = 20_000  # to rank a total among
_TREND = 1  # among a site's effects


class _Kriged(NamedTuple):
    """The variance of each site's trend includes that of its stratum's rate."""

    mean: SitePaths
    variance: SitePaths


def states(
    density: SiteDensity, values: Values, y: Floats, steps: Floats, kind: str, means: Sequence[str]
) -> Floats:
    """Return the mean and the variance of the states at some steps, as (2, step, site)."""
    data, all_steps = density.data, np.union1d(density.pattern.steps, steps)
    wanted = np.searchsorted(all_steps, steps)
    process = SiteProcess(density, values, all_steps)
    of_means = _covariance_of_means(process, means)
    if kind == "smoothed":
        kriged = _krige(process, y, means, of_means)
        return np.array([kriged.mean.states.T[wanted], kriged.variance.states.T[wanted]])
    by_step = []
    for step, index in zip(steps, wanted, strict=True):
        rows = data.steps <= step if kind == "filtered" else data.steps != step
        part = SiteProcess(SiteDensity(density.model, data, rows), values, all_steps)
        kriged = _krige(part, y[rows], means, of_means)
        by_step.append([kriged.mean.states[:, index], kriged.variance.states[:, index]])
    return np.swapaxes(by_step, 0, 1)


def site_trends(process: SiteProcess, y: Floats, means: Sequence[str]) -> Mixture:
    """Return the law of r + eta at each site."""
    kriged = _krige(process, y, means, _covariance_of_means(process, means))
    rates = np.array(by_stratum(process.density.model, process.values, "r"))
    mean = rates[process.pattern.stratum] + kriged.mean.effects[:, _TREND]
    return Mixture(mean[None], kriged.variance.effects[None, :, _TREND])


def one_step_logliks(process: SiteProcess, y: Floats) -> Floats:
    """Return the log-density of each time's rows given the earlier ones.

    It is the density of the cells' means, times that of their replicates about those.
    """
    pattern, data = process.pattern, process.density.data
    terms = []
    for cells, errors, precision in _innovations(process, y):
        log_determinant = np.linalg.slogdet(precision)[1]
        replicates = np.log(pattern.count[cells]).sum()
        terms.append(log_determinant - errors @ precision @ errors - replicates)
    rows = np.bincount(data.time_index)
    deviance = rows * LOG_2PI - terms
    if pattern.count.max() > 1:
        tau2 = process.covariance.tau2
        within = np.bincount(data.time_index, process.density.deviations(y) ** 2)
        deviance += (rows - np.bincount(pattern.time)) * np.log(tau2) + within / tau2
    return -0.5 * deviance


def residuals(process: SiteProcess, y: Floats) -> list[Residual]:
    """Return each site's one-step residual, and the score of the total of the sites counted."""
    density, rng = process.density, np.random.default_rng(0)
    cell_means = density.cell_means(y)[0]
    rows = []
    for time, innovation in zip(density.data.times, _innovations(process, y), strict=True):
        cells, errors, precision = innovation
        observed, covariance = cell_means[cells], np.linalg.inv(precision)
        predicted, sd = observed - errors, np.sqrt(covariance.diagonal())
        for i, site in enumerate(process.pattern.site[cells]):
            rows.append(Residual(site, time, observed[i], predicted[i], sd[i], errors[i] / sd[i]))
        drawn = rng.multivariate_normal(predicted, covariance, _PREDICTIONS, method="cholesky")
        total, totals = np.logaddexp.reduce(observed), np.logaddexp.reduce(drawn, axis=1)
        score = normal_score(total, totals, rng)
        rows.append(Residual(TOTAL, time, total, totals.mean(), totals.std(), score))
    return rows


def _innovations(process: SiteProcess, y: Floats) -> Iterator[tuple[slice, Floats, Floats]]:
    return FilterSolver(process.pattern, process.covariance).innovations(process.residual(y))


def _regressors(process: SiteProcess, means: Sequence[str]) -> Floats:
    """Return A, as (site, time, mean)."""
    return process.design[..., [process.density.means.index(name) for name in means]]


def _covariance_of_means(process: SiteProcess, means: Sequence[str]) -> Floats:
    if not means:
        return np.empty((0, 0))
    of_cells = _regressors(process, means)[process.pattern.site, process.pattern.time]
    return np.linalg.inv(of_cells.T @ process.solver.solve(of_cells)).astype(float)


def _krige(process: SiteProcess, y: Floats, means: Sequence[str], of_means: Floats) -> _Kriged:
    pattern, regressors = process.pattern, _regressors(process, means)
    columns = np.column_stack([process.residual(y), regressors[pattern.site, pattern.time]])
    states, effects = process.response(process.solver.solve(columns))  # C inv(V) [r, X]
    state_variance, effect_variance = _variance_at_known_means(process)

    gap = regressors - states[:, 1:].swapaxes(1, 2)
    state_variance += np.sum(gap @ of_means * gap, axis=-1)
    rate_of_site = np.array(stratum_names(process.density.model, "r"))[pattern.stratum, None]
    gap = (rate_of_site == np.array(means, str)) - effects[:, 1:, _TREND]
    effect_variance[:, _TREND] += np.sum(gap @ of_means * gap, axis=-1)
    return _Kriged(
        mean=SitePaths(process.mean + states[:, 0], effects[:, 0]),
        # Where a state is known exactly, its variance may round below 0.
        variance=SitePaths(np.maximum(state_variance, 0), np.maximum(effect_variance, 0)),
    )


def _variance_at_known_means(process: SiteProcess) -> SitePaths:
    pattern, covariance = process.pattern, process.covariance
    strata = np.arange(len(pattern.members))
    by_stratum = np.einsum("gtt->gt", covariance.shared[strata, strata] + covariance.own)
    of_states, of_effects = by_stratum[pattern.stratum], covariance.variance[pattern.stratum]
    cells = pattern.site.size
    for first in range(0, cells, _CELLS_AT_ONCE):
        units = np.eye(cells, min(_CELLS_AT_ONCE, cells - first), -first)
        states, effects = process.response(units)
        solved_states, solved_effects = process.response(process.solver.solve(units))
        of_states -= np.sum(states * solved_states, axis=1)
        of_effects -= np.sum(effects * solved_effects, axis=1)
    return SitePaths(of_states, of_effects)
