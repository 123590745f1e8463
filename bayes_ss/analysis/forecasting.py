"""The abundance to come."""

import math

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError, check_count, check_level
from bayes_ss.analysis.ensemble import (
    Ensemble,
    check_projectable,
    ensemble_of,
    times_ahead,
    usual_step,
)
from bayes_ss.analysis.states import mixture_quantile, state_laws
from bayes_ss.inference.result import Fit
from bayes_ss.kernels.jit import Floats
from bayes_ss.kernels.kalman import FILTERED
from bayes_ss.spec.observation import error_variances
from bayes_ss.spec.simulation import Seed, generator, repeatable

_PATHS = 20_000


def forecast(
    fit: Fit,
    until: float | None = None,
    *,
    steps: int | None = None,
    level: float = 0.95,
    seed: Seed = None,
) -> pd.DataFrame:
    """Forecast the abundance, allowing for the uncertainty of the parameters and the present state.

    A Bayesian fit averages over its posterior. Any other averages over the likelihood, weighted by
    weak priors, since a point estimate with a variance at 0 would promise far too much.

    Parameters
    ----------
    fit : Fit
        A fit of a built-in model of one population.
    until : float, optional
        The last time to forecast.
    steps : int, optional
        Or the number of steps, each of the usual time between surveys. The default is 10.
    level : float
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        `time`; `median`, `lower` and `upper`, of the true abundance; and `count_lower` and
        `count_upper`, of one count, per unit of effort at the effort of the last. ``attrs`` has the
        `level`, the `seed` and any `flags`.
    """
    check_projectable(fit)
    check_level(level)
    last = fit.data.times[-1]
    if until is None:
        check_count("steps", steps := 10 if steps is None else steps)
        until = last + steps * usual_step(fit)
    elif steps is not None or not last < until < math.inf:
        raise DataError(
            f"Give either a time after the last survey, {last:.10g}, or a number of steps."
        )
    elapsed, seed = times_ahead(fit, until - last), repeatable(seed)
    rng, probabilities = generator(seed), np.array([0.5, (1 - level) / 2, (1 + level) / 2])
    ensemble, times = ensemble_of(fit, rng), np.r_[last + elapsed[:-1], until]
    with np.errstate(over="ignore"):
        if fit.model._is_gaussian:
            limits = _exact(fit, ensemble.thinned(2000), times, probabilities)
        else:
            limits = _simulated(fit, ensemble.thinned(_PATHS), elapsed, probabilities, rng)
    table = pd.DataFrame(limits, columns=["median", "lower", "upper", "count_lower", "count_upper"])
    table.insert(0, "time", times)
    table.attrs = {"level": level, "seed": seed, "flags": ensemble.flags}
    return table


def _exact(fit: Fit, ensemble: Ensemble, times: Floats, probabilities: Floats) -> Floats:
    """Given its parameters each forecast is normal, so the quantiles are those of a mixture."""
    error, blocks = error_variances(ensemble.values).sum(axis=-1)[:, None], []
    for block in np.array_split(times, 1 + times.size // 200):  # which bounds the memory
        series = fit._series.at(np.r_[fit.data.times, block])
        mean, variance = state_laws(fit.model, series, ensemble.values)[
            FILTERED, ..., -block.size :
        ]
        states = [mixture_quantile(mean, variance, p) for p in probabilities]
        blocks.append(
            states + [mixture_quantile(mean, variance + error, p) for p in probabilities[1:]]
        )
    return np.exp(np.hstack(blocks).T)


def _simulated(
    fit: Fit, ensemble: Ensemble, elapsed: Floats, probabilities: Floats, rng: np.random.Generator
) -> Floats:
    effort, observer, rows = fit.data.effort[-1:], fit.model._observer, []
    for states in ensemble.walk(elapsed, 1, rng):
        # Past e**30 a count is its mean to seven digits, and too large to draw.
        excess = np.maximum(states + np.log(effort) - 30, 0)
        drawn = observer.draw(
            ensemble.values, np.minimum(states, 30 - np.log(effort)), np.zeros(1, int), effort, rng
        )
        counts = (drawn / effort if observer.counts else np.exp(drawn)) * np.exp(excess)
        of_counts = np.quantile(counts, probabilities[1:], method="inverted_cdf")
        rows.append(
            [*np.exp(np.quantile(states, probabilities, method="inverted_cdf")), *of_counts]
        )
    return np.array(rows)
