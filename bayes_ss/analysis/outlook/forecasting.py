"""The abundance to come."""

import math

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError, check_count, check_level
from bayes_ss.engines.paths import median_and_limits, with_total
from bayes_ss.inference.ensemble import ensemble_of, times_ahead
from bayes_ss.inference.result import Fit, engine_of
from bayes_ss.spec.simulation import Seed, generator, repeatable

_STATES = 40_000  # that are drawn for each time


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
        A model of your own has to say how it runs forward.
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
        `count_upper`, of one count, per unit of effort at the effort of the last. With sites,
        `site` names each of them and then their "total". ``attrs`` has the `level`, the `seed`
        and any `flags`.
    """
    engine = engine_of(fit)
    check_level(level)
    last = fit.data.times[-1]
    if until is None:
        check_count("steps", steps := 10 if steps is None else steps)
        until = last + steps * engine.step
    elif steps is not None or not last < until < math.inf:
        raise DataError(
            f"Give either a time after the last survey, {last:.10g}, or a number of steps."
        )
    elapsed, seed = times_ahead(engine, until - last), repeatable(seed)
    rng, probabilities = generator(seed), median_and_limits(level)
    ensemble, rows = ensemble_of(fit).resized(_STATES), []
    for states in ensemble.walk(elapsed, rng):
        with np.errstate(over="ignore"):
            counts, abundance = (
                engine.observe(ensemble.paths, states, rng),
                np.exp(with_total(states)),
            )
        counts = np.c_[counts, counts.sum(axis=1)][:, : abundance.shape[1]]
        rows.append(
            [
                *np.quantile(abundance, probabilities, axis=0, method="inverted_cdf"),
                *np.quantile(counts, probabilities[1:], axis=0, method="inverted_cdf"),
            ]
        )
    limits, times = np.transpose(rows, (2, 0, 1)).reshape(-1, 5), np.r_[last + elapsed[:-1], until]
    table = pd.DataFrame(limits, columns=["median", "lower", "upper", "count_lower", "count_upper"])
    table.insert(0, "time", np.resize(times, len(table)))
    if engine.units:
        table.insert(0, "site", np.repeat(engine.units_and_total, times.size))
    table.attrs = {"level": level, "seed": seed, "flags": ensemble.flags}
    return table
