"""Whether the population is declining, and by how much."""

import contextlib
import math
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayes_ss._errors import DataError, check_level
from bayes_ss._spellings import also_called
from bayes_ss.analysis.diagnosis.checks import cautions_of
from bayes_ss.analysis.trend.defaults import answering_fit, terms_of, trend_fit
from bayes_ss.analysis.trend.drift import AveragedDrift, averaged_drift
from bayes_ss.analysis.trend.persistence import trend_if_errors_persist
from bayes_ss.analysis.trend.realised import (
    Estimate,
    Period,
    direction,
    estimate_of,
    period_of,
    periods_by_unit,
    proportional,
    since_peak,
)
from bayes_ss.analysis.trend.steady import steady_ensemble
from bayes_ss.analysis.trend.support import period_cautions, supported_period
from bayes_ss.data.observations import Observations, is_fractional
from bayes_ss.data.presence import presence_of
from bayes_ss.data.reading.entry import Source
from bayes_ss.data.times.durations import year_length
from bayes_ss.data.times.labels import Time, period_within
from bayes_ss.engines.drift_interval import DriftInterval
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.paths import Paths
from bayes_ss.inference.display import Readable, headline_of
from bayes_ss.inference.ensemble import ensemble_of
from bayes_ss.inference.fitting import fit
from bayes_ss.inference.flags import FLAGS
from bayes_ss.inference.result import Answer, Fit, engine_of
from bayes_ss.spec.registry import as_model

_UNKNOWN = Estimate(math.nan, math.nan, math.nan)
_NO_PERIOD = Period(math.nan, math.nan, _UNKNOWN, _UNKNOWN)


class Equivalence(NamedTuple):
    """The test of whether a trend lies within `margin` of zero, by two one-sided tests."""

    margin: float
    p_value: float
    negligible: bool
    lower: float  # the interval that has to fit inside the margin
    upper: float


@dataclass(frozen=True, repr=False, eq=False)
class Trend(Readable):
    """What happened to the population, and the long-run tendency behind it.

    Attributes
    ----------
    headline : str
        The sentences that are printed first.
    realised : Estimate
        The least-squares slope of the true log abundance from `start` to `end`.
    change : Estimate
        Its proportional change from `start` to `end`, so that -0.5 is a halving.
    start, end : float
        The period of `realised` and `change`. It starts at any arrival, and ends at any loss.
    arrival, loss : float or None
        When the first were counted after none, and when the zeros that end the counts begin, if
        that is within the period that was asked for.
    supported : Period or None
        With the flag `change_withheld`, too little of a total was counted for `change` to mean
        much, and no summary prints it. This is then the longest period that was well counted.
    recent : Period
        The `start`, `end`, `realised` and `change` of the series' last ten years.
    since_peak : Period or None
        The same since the highest point, where the whole change would hide a fall since then.
    estimate, lower, upper : float
        The drift of egss, in log abundance per unit of time: its REML estimate and calibrated
        interval, or for counts and sites its median and interval over plausible parameters.
    percent_per_time : Estimate
        The drift as a percentage change in abundance per unit of time.
    level : float
    comparison : pandas.DataFrame
        The drift's `estimate`, `lower` and `upper` for "egss"; and, where there is no zero, for the
        lognormal "egoe", "egpn" (unless there are replicates) and "humbert", the normal interval of
        Humbert et al. (2009).
    equivalence : Equivalence or None
        The test that the drift is negligible, if one was asked for.
    flags : list of str
        Those of the fit, and of its checks.
    cautions : dict
        The sentence of each flag that bears on the answer.
    by_unit : pandas.DataFrame or None
        With sites or populations, all the above concerns their total. This has each one's
        `realised`, `change`, `recent_realised` and `recent_change`, each with `_lower` and
        `_upper`. They run from its own `start` to its `end`, within its own counts where those
        reach into the period. It also has when it was `last_counted`, and any `arrival` or `loss`.
    fit : Fit
        The fit that was given, or else that of egss or joint.
    """

    estimate: float
    lower: float
    upper: float
    level: float
    comparison: pd.DataFrame
    equivalence: Equivalence | None
    fit: Fit
    # These have defaults only so that the first release's constructor still works.
    start: float = math.nan
    end: float = math.nan
    realised: Estimate = _UNKNOWN
    change: Estimate = _UNKNOWN
    recent: Period = _NO_PERIOD
    since_peak: Period | None = None
    flags: list[str] = field(default_factory=list)
    cautions: dict[str, str] = field(default_factory=dict)
    by_unit: pd.DataFrame | None = None
    # By keyword, so that the fields of Index keep their places.
    arrival: float | None = field(default=None, kw_only=True)
    loss: float | None = field(default=None, kw_only=True)
    supported: Period | None = field(default=None, kw_only=True)

    @property
    def percent_per_time(self) -> Estimate:
        """The drift as a percentage change in abundance per unit of time."""
        rates = proportional(Estimate(self.estimate, self.lower, self.upper))
        return Estimate(*(100 * each for each in rates))

    @property
    def sites(self) -> pd.DataFrame | None:
        """Another name for `by_unit`."""
        return self.by_unit

    @property
    def headline(self) -> str:
        """The sentences that are printed first."""
        return headline_of(self)


@also_called(fit="data")
def trend(
    data: Source | Fit | Answer,
    *,
    start: Time | None = None,
    end: Time | None = None,
    observation: str | None = None,
    level: float = 0.95,
    negligible: float | None = None,
    populations: Any = None,
    **terms: Any,
) -> Trend:
    """Say how the true abundance changed, and estimate the drift behind that change.

    The intervals allow for observation error and average over the variances. Repeated calls give
    the same numbers.

    Parameters
    ----------
    data : Observations, pandas.DataFrame, path or Fit
        Data are fitted by egss, with any season that they show; and several series by joint, as
        a population each. A fit of any model gives the
        change under that model; with sites, that of their total.
    start, end : float, str or date, optional
        The period. The default is the whole series. The drift always rests on all of it.
    observation : str, optional
        The default is "lognormal", or "negbin" for whole counts that are small or have a zero, or
        "tweedie" for other amounts with a zero.
    level : float
    negligible : float, optional
        The largest drift that would not matter, such as 0.02. It asks for an equivalence test,
        at the significance ``1 - level``.
    populations : {"each", "one"}, mapping or list, optional
        For several series, as in `Joint`. By default each is one, unless they hardly overlap.
    **terms
        For data, `detection`, `growth` and `season`, as for `Model`.

    Returns
    -------
    Trend

    Examples
    --------
    >>> result = ss.trend("example:redstart")
    >>> round(result.change.estimate, 1)
    -0.5
    """
    check_level(level)
    fitted, notes = answering_fit(data, observation, terms_of(terms), populations)
    return trend_from(fitted, notes, start, end, level, negligible)


def trend_from(
    fitted: Fit,
    cautions: dict[str, str],
    start: Time | None,
    end: Time | None,
    level: float,
    negligible: float | None,
) -> Trend:
    """Do the work of `trend`, given a fit and any sentences on how it was chosen."""
    if negligible is not None and not (0 < negligible < math.inf and level > 0.5):
        raise DataError(
            f"The equivalence test needs a positive rate, such as 0.02, and a level above 0.5, "
            f"not {negligible} and {level}."
        )
    engine, data = engine_of(fitted), fitted.data
    asked, presence = _period(engine, start, end), presence_of(data.time, data.abundance)
    decade = 10 * year_length(data)
    since = presence.last - (round(decade) if engine.layout.whole_steps else decade)
    period, lately = presence.within(*asked), presence.within(since, presence.last)
    _, paths, flags = ensemble_of(fitted, [*period, *lately])
    whole, recent = (
        period_of(paths, engine.layout.schedule, *each, level) for each in (period, lately)
    )
    whole = _allowing_for_no_noise(fitted, whole, level)
    recent = whole if lately == period else recent
    cautions = {x: FLAGS[x] for x in flags} | cautions_of(fitted, level) | cautions
    cautions |= period_cautions(engine, paths, *asked, level)
    is_withheld = "change_withheld" in cautions
    interval, rows = drifts_of(fitted, level)
    arrival, loss = (x if asked[0] < x <= asked[1] else None for x in presence[2:])
    fall = None if is_withheld else since_peak(paths, engine.layout.schedule, whole, level)
    if arrival is None and loss is None:
        leading = fall if fall and is_news(fall, whole.realised, cautions, data) else whole
        cautions |= _persistence_caution(engine, paths, leading, level)
    return Trend(
        *next(iter(rows.values())),
        by_unit=_by_unit(engine, paths, whole, recent, level),
        level=level,
        comparison=pd.DataFrame.from_dict(rows, orient="index", columns=list(Estimate._fields)),
        equivalence=None if negligible is None else _equivalence(interval, negligible, level),
        fit=fitted,
        **whole._asdict(),
        recent=recent,
        since_peak=fall,
        flags=list(dict.fromkeys([*fitted.flags, *cautions])),
        cautions=cautions,
        arrival=arrival,
        loss=loss,
        supported=supported_period(engine, paths, whole, level) if is_withheld else None,
    )


def is_news(fall: Period, trend: Estimate, flags: Collection[str], data: Observations) -> bool:
    """Tell whether a fall since the peak is the verdict, and not one swing among others."""
    is_turn = "changing_trend" in flags or trend.lower > 0
    return is_turn and bool(np.sum(data.times > fall.start) > 1)  # and not one bad year


def _allowing_for_no_noise(fitted: Fit, period: Period, level: float) -> Period:
    """Widen the interval of the trend to hold that of a steady one, where that is plausible."""
    if (steady := steady_ensemble(fitted, level)) is None:
        return period
    estimate, lower, upper = period.realised
    other = period_of(
        steady.paths, steady.engine.layout.schedule, period.start, period.end, level
    ).realised
    widened = Estimate(estimate, min(lower, other.lower), max(upper, other.upper))
    return period._replace(realised=widened)


def _persistence_caution(
    engine: Engine, paths: Paths, period: Period, level: float
) -> dict[str, str]:
    """Say if a clear trend rests on errors being new each time. In a total they average out."""
    way = direction(period.realised)
    if not way or engine.layout.units or engine.scheme is not None:
        return {}
    other = trend_if_errors_persist(engine, paths, period, level)
    if other is None or direction(other) == way:
        return {}
    what = "rise" if way > 0 else "fall"
    if way * period.change.estimate <= 0:  # the change from end to end goes the other way
        what = "trend"
    return {
        "persistent_errors": f"The {what} would not be clear if errors "
        "of counting last for years, as with a change of observer or method."
    }


def _by_unit(
    engine: Engine, paths: Paths, whole: Period, recent: Period, level: float
) -> pd.DataFrame | None:
    if not engine.layout.units:
        return None
    data, rows = (
        engine.data,
        (engine.layout.unit_index == unit for unit in range(len(engine.layout.units))),
    )
    seen = [presence_of(data.time[own], data.abundance[own]) for own in rows]
    table = periods_by_unit(
        paths, engine.layout.schedule, {"": whole, "recent_": recent}, level, seen
    )
    return table.set_axis(pd.Index(engine.layout.units, name=engine.layout.unit_name))


def _period(engine: Engine, start: Time | None, end: Time | None) -> tuple[float, float]:
    period = period_within(engine.data, start, end)
    if engine.layout.whole_steps and is_fractional(np.array(period) - engine.data.times[0]).any():
        raise DataError(f"{engine.model.name} moves in whole steps, and so must the period.")
    return period


def drifts_of(
    fitted: Fit, level: float
) -> tuple[DriftInterval | AveragedDrift, dict[str, Estimate]]:
    """Return the interval of the drift, and its limits by each way of finding them."""
    engine, data = engine_of(fitted), fitted.data
    terms = fitted.model.terms.for_any_model._replace(change_point=None)
    if engine.layout.rows_count_whole:
        egss = as_model("egss", observation=engine.observation, **terms.given)
        if fitted.model != egss or fitted.method != engine.methods[0]:
            fitted = trend_fit(data, engine.observation, terms)
    interval = engine_of(fitted).drift_interval()
    if interval is None:
        averaged = averaged_drift(fitted)
        name = engine.model.name if engine.layout.population_of or engine.scheme else "egss"
        rows = {name: estimate_of(averaged.draws, level)}
        if engine.layout.rows_count_whole and engine.binding.law.counts and data.abundance.all():
            with contextlib.suppress(DataError):  # the counts never vary
                rows = drifts_of(trend_fit(data, "lognormal", terms), level)[1] | rows
        return averaged, rows
    estimate, reach = fitted.params["mu"], scipy.special.ndtri((1 + level) / 2) * fitted.se["mu"]
    rows = {"egss": Estimate(estimate, *interval.at(level))}
    for name in ("egoe", "egpn"):
        with contextlib.suppress(DataError):  # egpn cannot take replicates, or three counts
            simpler = fit(data, name, **terms.given)
            if exact := engine_of(simpler).drift_interval():
                rows[name] = Estimate(simpler.params["mu"], *exact.at(level))
    return interval, rows | {"humbert": Estimate(estimate, estimate - reach, estimate + reach)}


def _equivalence(
    interval: DriftInterval | AveragedDrift, margin: float, level: float
) -> Equivalence:
    p_value = interval.p_value(margin)
    return Equivalence(margin, p_value, p_value < 1 - level, *interval.at(2 * level - 1))
