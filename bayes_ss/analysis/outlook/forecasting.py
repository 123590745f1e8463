"""The abundance to come."""

import datetime
import math
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError, check_count, check_level
from bayes_ss._spellings import also_called
from bayes_ss.analysis.outlook.basis import Basis
from bayes_ss.analysis.trend.defaults import terms_of
from bayes_ss.data.observations import with_labels
from bayes_ss.data.reading.entry import Source
from bayes_ss.data.times.labels import Time, label_at, time_of
from bayes_ss.engines.paths import median_and_limits
from bayes_ss.inference.ensemble import times_ahead
from bayes_ss.inference.result import Answer, Fit, engine_of
from bayes_ss.spec.removals import Planned
from bayes_ss.spec.simulation import Seed, generator, repeatable

_STATES = 40_000  # that are drawn for each time


@also_called(data="fit")
def forecast(
    fit: Fit | Answer | Source,
    until: Time | None = None,
    *,
    steps: int | None = None,
    planned: Planned = None,
    observation: str | None = None,
    populations: Any = None,
    level: float = 0.95,
    seed: Seed = None,
    **terms: Any,
) -> pd.DataFrame:
    """Forecast the abundance, allowing for the uncertainty of the parameters and the present state.

    Given data, it averages over models, in a way that is calibrated on real series. Given a fit,
    it trusts that model. A Bayesian fit averages over its posterior. Any other averages over the
    likelihood under weak priors, since an estimated variance of 0 would promise far too much.

    Parameters
    ----------
    fit : Fit, Index, Observations, pandas.DataFrame or path
        A model of your own has to say how it runs forward.
    until : float, str or date, optional
        The last time to forecast.
    steps : int, optional
        Or the number of steps, each of the usual time between surveys. The default is 10.
    planned : float or list of float, optional
        For a fit with `removed`: the animals to take at each step from the last survey on, where
        the table gives none. The last of a list holds from then on. The default is none.
    observation, populations, **terms : optional
        For data, as in `trend`.
    level : float
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        `time`; `median`, `lower` and `upper`, of the true abundance; and `count_lower` and
        `count_upper`, of one count, per unit of effort at the effort of the last. With sites,
        `site` names each of them and then their "total", as `population` does for `joint`. Dates
        and seasons add their `label`. ``attrs`` has the `level`, the `seed`, any `flags` with their
        sentences in `cautions`, the weights of any averaged `models`, and the
        `assumptions` about any parameters that vary and any removals.

    Examples
    --------
    >>> table = ss.forecast("example:redstart", until=1998, seed=1)
    >>> table["time"].tolist()
    [1996.0, 1997.0, 1998.0]
    """
    check_level(level)
    basis = Basis.of(fit, observation, terms_of(terms), populations)
    return forecast_from(basis._replace(planned=planned), until, steps, level, seed)


def forecast_from(
    basis: Basis, until: Time | None, steps: int | None, level: float, seed: Seed
) -> pd.DataFrame:
    """Do the work of `forecast`."""
    engine = engine_of(basis.fit)
    data, last = engine.data, engine.data.times[-1]
    if isinstance(until, str | datetime.date):
        until = time_of(data, until)
    if until is None:
        check_count("steps", steps := 10 if steps is None else steps)
        until = last + steps * engine.layout.step
    elif steps is not None or not last < until < math.inf:
        raise DataError(
            f"Give either a time after the last survey, {label_at(data, last)}, or a number "
            "of steps."
        )
    elapsed, seed = times_ahead(engine, until - last), repeatable(seed)
    rng, probabilities = generator(seed), median_and_limits(level)
    outlook, rows = basis.outlook().resized(_STATES), []
    for states, counts in outlook.surveys(elapsed, rng):
        with np.errstate(over="ignore"):
            abundance = np.exp(states)
        rows.append(
            [
                *np.quantile(abundance, probabilities, axis=0, method="inverted_cdf"),
                *np.quantile(counts, probabilities[1:], axis=0, method="inverted_cdf"),
            ]
        )
    limits, times = np.transpose(rows, (2, 0, 1)).reshape(-1, 5), np.r_[last + elapsed[:-1], until]
    table = pd.DataFrame(limits, columns=["median", "lower", "upper", "count_lower", "count_upper"])
    table.insert(0, "time", np.resize(times, len(table)))
    if engine.layout.units:
        table.insert(
            0, engine.layout.unit_name, np.repeat(engine.layout.units_and_total, times.size)
        )
    cautions, table = basis.cautions(outlook, level), with_labels(table, data)
    table.attrs = {"level": level, "seed": seed, "flags": list(cautions), "cautions": cautions}
    table.attrs |= {"models": outlook.weights, "assumptions": outlook.engine.assumptions}
    return table
