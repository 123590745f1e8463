"""How likely the population is to fall to a threshold."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_ss._errors import check_level, check_positive
from bayes_ss.analysis.outlook.red_list import Windows, red_list
from bayes_ss.analysis.trend.trends import Estimate
from bayes_ss.engines.paths import median_and_limits
from bayes_ss.inference.display import Readable
from bayes_ss.inference.ensemble import ensemble_of, times_ahead
from bayes_ss.inference.result import Fit, engine_of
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
    sites : pandas.DataFrame or None
        With sites, all the above concerns their total. This has each one's `threshold`, and its
        `estimate`, `lower`, `upper` and `mean` by the horizon.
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
    sites: pd.DataFrame | None = None


def risk(
    fit: Fit,
    threshold: float,
    horizon: float | None = None,
    *,
    generation_length: float | None = None,
    site_threshold: float | None = None,
    level: float = 0.95,
    seed: Seed = None,
) -> Risk:
    """Compute the chance of first passage to a threshold, with uncertainty as in `forecast`.

    Parameters
    ----------
    fit : Fit
        A model of your own has to say how it runs forward.
    threshold : float
        An abundance; with sites, of their total.
    horizon : float, optional
        How far past the last survey to look. The default is the length of the series.
    generation_length : float, optional
        In the data's unit of time. It adds the evidence for Red List criterion A.
    site_threshold : float, optional
        The abundance of each site by itself. The default is `threshold`.
    level : float
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Risk
    """
    engine = engine_of(fit)
    check_level(level)
    last = fit.data.times[-1]
    horizon = float(last - fit.data.times[0]) if horizon is None else horizon
    site_threshold = threshold if site_threshold is None else site_threshold
    check_positive("The threshold", threshold)
    check_positive("The threshold of a site", site_threshold)
    check_positive("The horizon", horizon)
    windows = None if generation_length is None else Windows.of(engine, generation_length)
    elapsed, seed = times_ahead(engine, horizon), repeatable(seed)
    rng, probabilities = generator(seed), median_and_limits(level)
    ensemble = ensemble_of(fit, [last - windows.seen] if windows else [])
    sites = engine.units if len(engine.units) > 1 else []
    chances = engine.passage(
        ensemble.paths, np.log([site_threshold] * len(sites) + [threshold]), elapsed, rng
    )
    by_unit = dict(zip(Estimate._fields, np.quantile(chances, probabilities, axis=0), strict=True))
    by_unit["mean"] = chances.mean(axis=0)
    summary = {name: each[:, -1] for name, each in by_unit.items()}
    mean, at_sites = summary["mean"], {name: each[-1, :-1] for name, each in by_unit.items()}
    curve = pd.DataFrame({"time": last + elapsed, **summary, "first": np.diff(mean, prepend=0)})
    reached = elapsed[np.searchsorted(mean, mean[-1] * probabilities)]
    return Risk(
        **{name: float(column[-1]) for name, column in summary.items()},
        curve=curve,
        time_to_reach=Estimate(*np.where(mean[-1] > 0, reached, np.nan).tolist()),
        red_list=red_list(ensemble, windows, level, rng) if windows else None,
        sites=pd.DataFrame({"threshold": site_threshold, **at_sites}, pd.Index(sites, name="site"))
        if sites
        else None,
        threshold=threshold,
        horizon=horizon,
        level=level,
        flags=ensemble.flags,
        fit=fit,
        seed=seed,
    )
