"""The parametric bootstrap."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, EstimationError, check_count, check_level
from bayes_ss.analysis.trend.states import state_table
from bayes_ss.analysis.uncertainty.resampling import over_resamples, percentiles
from bayes_ss.engines.search.surface import LIKELIHOODS
from bayes_ss.inference.display import Readable
from bayes_ss.inference.result import Fit, engine_of, fit_of, values_of
from bayes_ss.spec.simulation import Seed, repeatable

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
        estimate = [values_of(self.fit)[name] for name in self.draws]
        columns = {"estimate": estimate, "se": se, "lower": lower, "upper": upper}
        return pd.DataFrame(columns, index=self.draws.columns)

    @cached_property
    def states(self) -> pd.DataFrame:
        """The smoothed abundance, with an interval from each refit's error about its own truth."""
        engine, values, succeeded = engine_of(self.fit), values_of(self.fit), self._succeeded
        times, refits = engine.layout.schedule, self.draws.assign(**engine.binding.constants)

        def errors(rows: slice, paths: Floats, ys: Floats) -> Floats:
            good = succeeded[rows]
            draws = {name: x.to_numpy()[rows][good] for name, x in refits.items()}
            return paths[good] - (
                engine.likelihood.smoothed(draws, ys[good], times) if good.any() else 0
            )

        chunks = over_resamples(engine, values, times, len(refits), self.seed, errors)
        lower, upper = percentiles(np.concatenate(chunks), self.level)
        estimate = engine.likelihood.states(values, times, "smoothed").moments()[0]
        logs = {"estimate": estimate, "lower": estimate + lower, "upper": estimate + upper}
        return state_table(self.fit, times, logs)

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

    Examples
    --------
    >>> fit = ss.fit("example:redstart", "gss", "ml")
    >>> len(ss.bootstrap(fit, 200, seed=1).draws)
    200
    """
    fit = fit_of(fit)
    check_count("resamples", resamples)
    check_level(level)
    if fit.method not in LIKELIHOODS:
        raise DataError(f"The bootstrap refits by ml or reml, and this is a {fit.method} fit.")
    seed, names = repeatable(seed), list(fit.model.quantities)
    engine, surface = engine_of(fit), engine_of(fit).likelihood.surface(fit.method)
    surface.finite_modes()  # once, and not on each thread

    def refit(rows: slice, paths: Floats, ys: Floats) -> Floats:
        loglik, values = surface.refit(ys)
        return np.column_stack([loglik, *(values[name] for name in names)])

    chunks = over_resamples(engine, values_of(fit), engine.layout.schedule, resamples, seed, refit)
    table = np.concatenate(chunks)
    failed = np.isnan(table[:, 0])
    if failed.all():
        raise EstimationError(
            "No resample has a finite maximum of the likelihood. Use REML, if the model has it."
        )
    table[failed] = np.nan
    return Bootstrap(fit, pd.DataFrame(table[:, 1:], columns=names), int(failed.sum()), level, seed)
