"""The parametric bootstrap."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError, EstimationError, check_count, check_level
from bayes_ss._progress import progress
from bayes_ss.analysis.resampling import over_resamples, percentiles
from bayes_ss.analysis.states import state_laws, state_table
from bayes_ss.inference.display import Readable
from bayes_ss.inference.grid_likelihood import GridLikelihood
from bayes_ss.inference.likelihood import LIKELIHOODS, Likelihood, Mode
from bayes_ss.inference.maximum import likelihood_of
from bayes_ss.inference.result import Fit
from bayes_ss.inference.site_likelihood import SiteLikelihood
from bayes_ss.kernels import kalman
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.evaluation import steps_at
from bayes_ss.spec.observation import error_variances
from bayes_ss.spec.series import Series, scales_of, survey_schedule
from bayes_ss.spec.simulation import Seed, generator, repeatable
from bayes_ss.spec.site_layout import as_spatial
from bayes_ss.spec.site_paths import simulate_sites

RESAMPLES = 2000


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Readable):
    """Refits to series simulated from a fit.

    Attributes
    ----------
    fit : Fit
    draws : pandas.DataFrame
        A row for each resample and a column for each parameter and derived quantity. The row of
        a resample that has no finite maximum is NaN.
    failed : int
        The number of such rows. The intervals rest on the others.
    level : float
    seed : int
    """

    fit: Fit
    draws: pd.DataFrame
    failed: int
    level: float
    seed: int

    @cached_property
    def intervals(self) -> pd.DataFrame:
        """Each quantity's `estimate`, bootstrap `se`, and percentile `lower` and `upper`."""
        draws = self.draws[self._succeeded].to_numpy()
        lower, upper = percentiles(draws, self.level)
        with np.errstate(all="ignore"):
            se = np.where(np.isinf(draws).any(axis=0), np.inf, draws.std(axis=0))
        estimate = [self.fit._values[name] for name in self.draws]
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=self.draws.columns)

    @cached_property
    def states(self) -> pd.DataFrame:
        """The smoothed abundance, with an interval from each refit's error about its own truth."""
        if not self.fit.model._is_gaussian:
            raise DataError("Only one Gaussian population has bootstrap states. Use bayes.")
        fit, series = self.fit, _resampled_series(self.fit)
        refits: dict[str, Any] = {name: self.draws[name].to_numpy() for name in self.draws}
        refits |= series.constants

        def errors(rows: slice, paths: Floats, ys: Floats) -> Floats:
            values = {n: v[rows] if np.ndim(v) else np.full(len(ys), v) for n, v in refits.items()}
            slope, shift, noise = steps_at(fit.model, values, series.times)
            variances = error_variances(values)
            for i, y in enumerate(ys):
                filtered = kalman.run_filter(
                    y, series.count, slope[i], shift[i], noise[i], variances[i]
                )
                paths[i] -= kalman.smooth(filtered, slope[i]).mean
            return paths

        chunks = over_resamples(fit.model, fit._values, series, len(self.draws), self.seed, errors)
        lower, upper = percentiles(np.concatenate(chunks)[self._succeeded], self.level)
        estimate = state_laws(fit.model, series, fit._values)[kalman.SMOOTHED, 0, 0]
        return state_table(fit.data, series.times, estimate, estimate + lower, estimate + upper)

    @property
    def _succeeded(self) -> np.ndarray:
        return self.draws[list(self.fit.model.free)].notna().all(axis=1).to_numpy()


def bootstrap(
    fit: Fit, resamples: int = RESAMPLES, seed: Seed = None, *, level: float = 0.95
) -> Bootstrap:
    """Simulate series from a fit, at the same times, and refit each as the data were.

    Parameters
    ----------
    fit : Fit
        A fit by ML or REML.
    resamples : int
    seed : int or numpy.random.Generator, optional
    level : float
        The level of the result's intervals.

    Returns
    -------
    Bootstrap
    """
    check_count("resamples", resamples)
    check_level(level)
    if fit.method not in LIKELIHOODS:
        raise DataError(f"The bootstrap refits by ml or reml, and this is a {fit.method} fit.")
    seed, names = repeatable(seed), list(fit.model._quantities)
    likelihood = likelihood_of(fit)

    def refit(rows: slice, paths: Floats, ys: Floats) -> Floats:
        if not isinstance(likelihood, Likelihood):
            return np.array([_refit_on_grid(fit, y, names) for y in ys])
        loglik, values = likelihood.refit(ys)
        return np.column_stack([loglik, *(values[name] for name in names)])

    if fit.model._is_spatial:
        table = _refit_sites(fit, resamples, seed, names)
    else:
        table = np.concatenate(
            over_resamples(fit.model, fit._values, _resampled_series(fit), resamples, seed, refit)
        )
    failed = np.isnan(table[:, 0])
    if failed.all():
        raise EstimationError(
            "No resample has a finite maximum of the likelihood. Use REML, if the model has it."
        )
    table[failed] = np.nan
    return Bootstrap(fit, pd.DataFrame(table[:, 1:], columns=names), int(failed.sum()), level, seed)


def _refit_on_grid(fit: Fit, y: Floats, names: list[str]) -> list[float]:
    series, resolution = replace(fit._series, y=y), fit.diagnostics["grid_resolution"]
    return _row(GridLikelihood(fit.model, series, scales_of(fit.data), resolution).modes(), names)


def _refit_sites(fit: Fit, resamples: int, seed: int, names: list[str]) -> Floats:
    (model, data), rng, rows = as_spatial(fit.model, fit.data), generator(seed), []
    with progress("Resampling", resamples) as advance:
        for _ in range(resamples):
            resample = simulate_sites(model, fit.params, data, rng)
            rows.append(_row(SiteLikelihood(model, resample, fit.method).modes(), names))
            advance(1)
    return np.array(rows)


def _row(modes: list[Mode], names: list[str]) -> list[float]:
    if not (modes and modes[0].converged):
        return [np.nan] * (1 + len(names))
    return [modes[0].loglik, *(modes[0].values[name] for name in names)]


def _resampled_series(fit: Fit) -> Series:
    """Return the fit's rows with the gaps added, so that their states are simulated too."""
    return fit._series.at(survey_schedule(fit.model, fit.data))
