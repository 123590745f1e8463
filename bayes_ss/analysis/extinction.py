"""How likely the population is to fall to a threshold."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_ss._errors import check_level, check_positive
from bayes_ss.analysis.ensemble import check_projectable, ensemble_of, times_ahead
from bayes_ss.analysis.passage import passage
from bayes_ss.analysis.red_list import Windows, red_list
from bayes_ss.analysis.trends import Estimate
from bayes_ss.inference.display import Readable
from bayes_ss.inference.result import Fit
from bayes_ss.spec.simulation import Seed, generator, repeatable


@dataclass(frozen=True, repr=False, eq=False)
class Risk(Readable):
    """The chance that the true abundance reaches a threshold at any time up to a horizon.

    Attributes
    ----------
    estimate, lower, upper : float
        The median of that chance over plausible parameters and present states, and its interval.
    mean : float
        Its average over them: the one chance that allows for all the uncertainty.
    curve : pandas.DataFrame
        The same four for each `time`, and the chance of reaching the threshold `first` in the step
        that ends then.
    time_to_reach : Estimate
        The median time from the last survey, and its interval, if it is reached by the horizon.
    red_list : pandas.DataFrame or None
        For the criteria A1, A2 and A3: the `period` and its `window`, whether it is `extrapolated`
        beyond the data, the `decline` as a share with `lower` and `upper`, and the probabilities of
        `not_threatened`, `vulnerable`, `endangered` and `critically_endangered`.
    threshold, horizon, level : float
    flags : list of str
    fit : Fit
    seed : int
    """

    estimate: float
    lower: float
    upper: float
    mean: float
    curve: pd.DataFrame
    time_to_reach: Estimate
    red_list: pd.DataFrame | None
    threshold: float
    horizon: float
    level: float
    flags: list[str]
    fit: Fit
    seed: int


def risk(
    fit: Fit,
    threshold: float,
    horizon: float | None = None,
    *,
    generation_length: float | None = None,
    level: float = 0.95,
    seed: Seed = None,
) -> Risk:
    """Compute the chance of first passage to a threshold, with uncertainty as in `forecast`.

    Parameters
    ----------
    fit : Fit
        A fit of a built-in model of one population.
    threshold : float
        An abundance.
    horizon : float, optional
        How far past the last survey to look. The default is the length of the series.
    generation_length : float, optional
        In the data's unit of time. It adds the evidence for Red List criterion A.
    level : float
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Risk
    """
    check_projectable(fit)
    check_level(level)
    last = fit.data.times[-1]
    horizon = float(last - fit.data.times[0]) if horizon is None else horizon
    check_positive("The threshold", threshold)
    check_positive("The horizon", horizon)
    windows = None if generation_length is None else Windows.of(fit, generation_length)
    elapsed, seed = times_ahead(fit, horizon), repeatable(seed)
    rng, probabilities = generator(seed), [0.5, (1 - level) / 2, (1 + level) / 2]
    ensemble = ensemble_of(fit, rng, last - windows.seen if windows else None)
    chances = passage(ensemble, math.log(threshold), elapsed, rng)
    summary = dict(zip(Estimate._fields, np.quantile(chances, probabilities, axis=0), strict=True))
    mean = summary["mean"] = chances.mean(axis=0)
    curve = pd.DataFrame({"time": last + elapsed, **summary, "first": np.diff(mean, prepend=0)})
    reached = elapsed[np.searchsorted(mean, mean[-1] * np.array(probabilities))]
    return Risk(
        **{name: float(column[-1]) for name, column in summary.items()},
        curve=curve,
        time_to_reach=Estimate(*np.where(mean[-1] > 0, reached, np.nan).tolist()),
        red_list=red_list(fit, ensemble, windows, level, rng) if windows else None,
        threshold=threshold,
        horizon=horizon,
        level=level,
        flags=ensemble.flags,
        fit=fit,
        seed=seed,
    )
