"""How likely the population is to fall to a threshold."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss._advice import option
from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_level, check_positive
from bayes_ss._spellings import also_called
from bayes_ss.analysis.outlook.animals import is_in_animals
from bayes_ss.analysis.outlook.basis import Basis
from bayes_ss.analysis.outlook.contract import Outlook
from bayes_ss.analysis.outlook.red_list import Windows, red_list
from bayes_ss.analysis.trend.defaults import terms_of
from bayes_ss.analysis.trend.realised import Estimate
from bayes_ss.analysis.trend.steady import steady_ensemble
from bayes_ss.data.observations import is_fractional, with_labels
from bayes_ss.data.reading.entry import Source
from bayes_ss.data.times.labels import Time
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.paths import median_and_limits
from bayes_ss.inference.display import Readable
from bayes_ss.inference.ensemble import ensemble_of, times_ahead
from bayes_ss.inference.flags import FLAGS
from bayes_ss.inference.result import Answer, Fit, engine_of
from bayes_ss.spec.removals import Planned
from bayes_ss.spec.simulation import Seed, generator, repeatable

_MOST_LISTED = 30
_ROUND, _ROUND_UNDER_TEN = (1, 1.5, 2, 2.5, 3, 4, 5, 10), (1, 2, 3, 5, 10)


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
        For the criteria A1 to A4: the `period`, the length of its `window`, whether it is
        `extrapolated` before the data, the `decline` as a share with `lower` and `upper`, the
        probabilities of `not_threatened`, `vulnerable`, `endangered` and `critically_endangered`,
        and the `start` and `end` of the window.
    threshold, horizon, level : float
        As they were given or chosen.
    flags : list of str
        What to beware of.
    cautions : dict
        The sentence of each flag.
    fit : Fit
        The fit that was given, or else that of egss.
    models : dict or None
        The weight of each model, if the risk is an average over models.
    seed : int
    by_unit : pandas.DataFrame or None
        With sites, all the above concerns their total. This has each one's `threshold`, and its
        `estimate`, `lower`, `upper` and `mean` by the horizon. So too for populations. `sites` is
        the same table.
    red_list_by_unit : pandas.DataFrame or None
        The rows of `red_list` for each population, or for each of up to 30 sites.
    in_whole_animals : bool
        Whether the chance is that of so few animals at a survey, with demographic noise. It is for
        the average over models of counts.
    assumptions : list of str
        What it takes to become of any parameters that vary, and of any removals.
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
    cautions: dict[str, str] = field(default_factory=dict)
    models: dict[str, float] | None = None
    red_list_by_unit: pd.DataFrame | None = None
    in_whole_animals: bool = False
    assumptions: list[str] = field(default_factory=list)

    @property
    def by_unit(self) -> pd.DataFrame | None:
        """The chance of each site or population."""
        return self.sites


@also_called(data="fit")
def risk(
    fit: Fit | Answer | Source,
    threshold: float | None = None,
    horizon: float | None = None,
    *,
    generation_length: float | None = None,
    assessment_year: Time | None = None,
    site_threshold: float | None = None,
    planned: Planned = None,
    observation: str | None = None,
    populations: Any = None,
    level: float = 0.95,
    seed: Seed = None,
    **terms: Any,
) -> Risk:
    """Compute the chance of first passage to a threshold, with uncertainty as in `forecast`.

    Given data, it averages over models and looks at the survey steps alone, which is calibrated on
    real series. A fit of a model in continuous time also counts a dip between two steps.

    Parameters
    ----------
    fit : Fit, Index, Observations, pandas.DataFrame or path
        A model of your own has to say how it runs forward.
    threshold : float, optional
        An abundance; with sites, of their total. The default is a fifth of the present one, and
        for counts a whole number, at least 1. In whole animals it may be 0.
    horizon : float, optional
        How far past the last survey to look. The default is a round length near that of the series.
    generation_length : float, optional
        In the data's unit of time. It adds the evidence for Red List criterion A.
    assessment_year : float, str or date, optional
        Where its windows end and begin. The default is the last survey, and a later year is
        reached by projection.
    site_threshold : float, optional
        The abundance of each site by itself. The default is any `threshold` that is given;
        without one, and for the populations of `joint`, it is a fifth of each one's own.
    planned : float or list of float, optional
        Removals to come, as for `forecast`.
    observation, populations, **terms : optional
        For data, as in `trend`.
    level : float
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    Risk

    Examples
    --------
    >>> risk = ss.risk("example:redstart", threshold=2, horizon=20, seed=1)
    >>> round(risk.mean, 1)
    0.6
    """
    check_level(level)
    basis = Basis.of(fit, observation, terms_of(terms), populations)._replace(planned=planned)
    return risk_from(
        basis, threshold, horizon, generation_length, site_threshold, level, seed, assessment_year
    )


def default_thresholds(fit: Fit) -> list[float]:
    """Return a fifth of each unit's present abundance, and then of any total's.

    Each has two figures, and is at least one whole animal.
    """
    data, present = fit.data, np.median(ensemble_of(fit).paths.last_with_total(), axis=0)
    fifths = np.array([float(f"{each:.2g}") for each in 0.2 * np.exp(present)])
    if is_in_animals(engine_of(fit)):
        fifths = np.maximum(fifths.round(), 1)
    elif data._has_effort and not is_fractional(data.abundance).any():
        fifths = np.maximum(fifths, 1 / data.effort[-1])
    return fifths.tolist()


def round_horizon(engine: Engine, length: float) -> float:
    """Return the round length of time that is nearest to one, and no less than a step."""
    length = max(length, engine.layout.step)
    size = 10.0 ** math.floor(math.log10(length))
    rounds = size * np.array(_ROUND if size >= 10 else _ROUND_UNDER_TEN)
    return float(f"{rounds[np.argmin(abs(np.log(rounds / length)))]:.2g}")


def chances_of(
    basis: Basis,
    outlook: Outlook,
    thresholds: list[float],
    elapsed: Floats,
    level: float,
    rng: np.random.Generator,
) -> dict[str, Floats]:
    """Return the estimate, the limits and the mean of the chance, each as (time, threshold)."""
    logs, probabilities = _logs(thresholds), median_and_limits(level)
    chances = outlook.passage(logs, elapsed, rng)
    estimate, lower, upper = np.quantile(chances, probabilities, axis=0)
    if not basis.is_averaged and (steady := steady_ensemble(basis.fit, level)):
        _, low, high = np.quantile(steady.passage(logs, elapsed, rng), probabilities, axis=0)
        lower, upper = np.minimum(lower, low), np.maximum(upper, high)
    return {"estimate": estimate, "lower": lower, "upper": upper, "mean": chances.mean(axis=0)}


def _logs(thresholds: list[float]) -> Floats:
    """Take logarithms that a number equal to its threshold is not above, for all the rounding."""
    with np.errstate(divide="ignore"):  # in whole animals, 0 is a threshold too
        return np.log(thresholds) + 1e-12


def _thresholds_of_units(fit: Fit, of_total: float | None, given: float | None) -> dict[str, float]:
    engine = engine_of(fit)
    units = engine.layout.units if len(engine.layout.units) > 1 else []
    if given is not None:
        check_positive("The threshold of a site", given)
        return dict.fromkeys(units, given)
    # Colonies, and still more species, differ too much to share one.
    if of_total is None or engine.layout.population_of:
        return dict(zip(units, default_thresholds(fit), strict=False))
    return dict.fromkeys(units, of_total)


def risk_from(
    basis: Basis,
    threshold: float | None,
    horizon: float | None,
    generation_length: float | None,
    site_threshold: float | None,
    level: float,
    seed: Seed,
    assessment_year: Time | None = None,
) -> Risk:
    """Do the work of `risk`."""
    engine, (first, last) = engine_of(basis.fit), basis.fit.data.times[[0, -1]]
    horizon = round_horizon(engine, last - first) if horizon is None else horizon
    own = _thresholds_of_units(basis.fit, threshold, site_threshold)
    threshold = default_thresholds(basis.fit)[-1] if threshold is None else threshold
    check_positive("The horizon", horizon)
    if assessment_year is not None and generation_length is None:
        raise DataError(
            f"The year of assessment is for the Red List, which needs "
            f"{option('generation_length')}."
        )
    windows = (
        None
        if generation_length is None
        else Windows.of(engine, generation_length, assessment_year)
    )
    elapsed, seed = times_ahead(engine, horizon), repeatable(seed)
    rng, probabilities = generator(seed), median_and_limits(level)
    outlook = basis.outlook(windows.times if windows else ())
    in_whole_animals = outlook.in_whole_animals
    if not (in_whole_animals and threshold == 0):
        check_positive("The threshold", threshold)
    by_unit = chances_of(basis, outlook, [*own.values(), threshold], elapsed, level, rng)
    below = np.mean(outlook.resized(4000).totals(np.array([last]), rng) <= _logs([threshold]))
    cautions = {"already_below": FLAGS["already_below"]} if below > 0.5 else {}
    cautions |= basis.cautions(outlook, level, windows.past.start if windows else None)
    summary = {name: each[:, -1] for name, each in by_unit.items()}
    mean, at_sites = summary["mean"], {name: each[-1, :-1] for name, each in by_unit.items()}
    curve = pd.DataFrame({"time": last + elapsed, **summary, "first": np.diff(mean, prepend=0)})
    reached = np.r_[0, elapsed][
        np.searchsorted(np.r_[min(below, mean[0]), mean], mean[-1] * probabilities)
    ]
    declines, each_own = red_list(outlook, windows, level, rng) if windows else None, None
    if windows and 0 < len(own) <= _MOST_LISTED:
        tables = {x: red_list(outlook, windows, level, rng, i) for i, x in enumerate(own)}
        each_own = pd.concat(tables, names=[engine.layout.unit_name])
    sites = pd.DataFrame({"threshold": list(own.values()), **at_sites}, list(own))
    return Risk(
        **{name: float(column[-1]) for name, column in summary.items()},
        assumptions=outlook.engine.assumptions,
        curve=with_labels(curve, engine.data),
        time_to_reach=Estimate(*np.where(mean[-1] > 0, reached, np.nan).tolist()),
        red_list=declines,
        red_list_by_unit=each_own,
        sites=sites.rename_axis(engine.layout.unit_name) if own else None,
        threshold=threshold,
        horizon=horizon,
        level=level,
        flags=list(cautions),
        cautions=cautions,
        models=outlook.weights,
        fit=basis.fit,
        seed=seed,
        in_whole_animals=in_whole_animals,
    )
