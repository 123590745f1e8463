"""Whether the data look like the model's."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from bayes_ss._advice import Remedy, caution, offer
from bayes_ss._errors import DataError, EstimationError
from bayes_ss.analysis.diagnosis import patterns
from bayes_ss.analysis.diagnosis.outliers import with_row, worst_row
from bayes_ss.analysis.trend.realised import period_of, proportional
from bayes_ss.data.observations import is_fractional
from bayes_ss.data.presence import presence_of
from bayes_ss.data.times.durations import year_length
from bayes_ss.data.times.labels import at_time, named_time, time_to_type
from bayes_ss.engines.choice import bind
from bayes_ss.engines.costs import MANY_REFITS
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.residuals import Residual
from bayes_ss.inference.ensemble import weighed_ensemble
from bayes_ss.inference.flags import FLAGS, unidentified
from bayes_ss.inference.result import Fit, engine_of, has_own_paths, kept, posterior_of, values_of

# The p-value under which each test raises its flag. Together they stay under 10%.
_CUTS = {
    "outlier": 0.04,
    "changing_trend": 0.02,
    "autocorrelated_residuals": 0.01,
    "seasonal": 0.005,
    "shared_years": 0.01,
}
_FEWEST_ROWS, _FEWEST_RESIDUALS, _FEWEST_ZEROS = 6, 8, 3
_FIRST_YEAR = 1500  # times without a unit are taken as years from here on


class Check(NamedTuple):
    """One check of a fit. The time is that of what it found."""

    name: str
    flagged: bool = False
    p_value: float = math.nan
    time: float = math.nan
    message: str = ""


def cautions_of(fit: Fit, level: float) -> dict[str, str]:
    """Return the sentence of each check that is flagged."""
    return {each.name: each.message for each in checks_of(fit, level) if each.flagged}


def checks_of(fit: Fit, level: float) -> list[Check]:
    """Run every check, once for each fit."""
    return kept(fit, f"checks at {level}", lambda: list(_checks(fit, level)))


def is_flagged(fit: Fit, name: str) -> bool:
    """Run the checks for patterns alone, which need no refit, and give the result of one."""
    return any(each.flagged for each in _patterns(fit) if each.name == name)


def _residuals(fit: Fit) -> list[Residual]:
    def found() -> list[Residual]:
        try:
            return engine_of(fit).residuals(values_of(fit), posterior_of(fit))
        except (DataError, EstimationError):  # a model file may have none, and so no p-values
            return []

    return kept(fit, "residuals", found)


def _checks(fit: Fit, level: float) -> Iterator[Check]:
    engine = engine_of(fit)
    can_refit = not engine.samples_states and engine.layout.rows_count_whole
    yield _outlier(engine, level) if can_refit else _largest_residual(engine, _residuals(fit))
    yield from _patterns(fit)
    yield _none_seen(engine)
    if engine.layout.population_of:
        # Residuals that are ranked given the states say nothing of the process.
        yield _shared_years(engine, [] if has_own_paths(fit) else _residuals(fit))
        yield Check(
            "never_overlap", bool(engine.binding.unidentified), message=unidentified(engine)
        )


def _patterns(fit: Fit) -> Iterator[Check]:
    engine = engine_of(fit)
    times, scores = _of_total(engine, _residuals(fit))
    if scores.size < _FEWEST_RESIDUALS or np.ptp(scores) == 0:
        yield from map(Check, ("changing_trend", "autocorrelated_residuals", "seasonal"))
        return
    p_value, first = patterns.shift(scores)
    way = "lower" if scores[first:].mean() < scores[:first].mean() else "higher"
    turn = times[first - 1]
    words = (
        f"Growth was {way} after about {named_time(engine.data, turn)} than before, so one rate "
        "does not describe the whole series."
    )
    since = offer(
        Remedy("For the change since then", {"start": time_to_type(engine.data, turn)}, "trend")
    )
    yield _judged("changing_trend", p_value, turn, words, since)
    yield _judged("autocorrelated_residuals", patterns.autocorrelation(scores))
    years = times / year_length(engine.data)
    is_dated = engine.data.unit is not None or engine.data.times[0] > _FIRST_YEAR
    can_tell = is_dated and np.ptp(years) > 1.5
    p_value = patterns.season(scores, years) if can_tell else math.nan
    yield _judged(
        "seasonal", p_value, math.nan, "", offer(Remedy("To allow for it", {"season": 2}))
    )


def _of_total(engine: Engine, rows: list[Residual]) -> np.ndarray:
    """Return the times and the residuals of the whole population."""
    unit = -1 if any(row.unit == -1 for row in rows) else 0
    pairs = [(r.time, r.residual) for r in rows if r.unit == unit and math.isfinite(r.residual)]
    return np.reshape(pairs, (-1, 2)).T


def _judged(
    name: str, p_value: float, time: float = math.nan, words: str = "", *remedies: Remedy
) -> Check:
    if p_value < _CUTS[name]:
        return Check(name, True, p_value, float(time), caution(words or FLAGS[name], *remedies))
    return Check(name, False, p_value)


def _outlier(engine: Engine, level: float) -> Check:
    data = engine.data
    suspect = worst_row(engine) if len(data) >= _FEWEST_ROWS and data.times.size > 3 else None
    if suspect is None or suspect.p_value >= _CUTS["outlier"]:
        return Check("outlier", False, suspect.p_value if suspect else math.nan)
    time, row = data.time[suspect.row], suspect.row
    expected = float(f"{suspect.expected:.2g}")
    if engine.binding.law.counts and not is_fractional(data.abundance).any():
        expected = float(np.round(expected))
    words = (
        f"The count of {data.abundance[row]:,.9g} {at_time(data, time)} is an outlier: the "
        f"others suggest about {expected:,.9g}. Check it"
    )
    try:
        rest, paths, _ = weighed_ensemble(bind(engine.model, with_row(data, row, math.nan)))
    except (DataError, EstimationError):
        return _judged("outlier", suspect.p_value, time, f"{words}.")
    seen = presence_of(rest.data.time, rest.data.abundance)
    without = period_of(paths, rest.layout.schedule, *seen.within(seen.first, seen.last), level)
    rate, lower, upper = proportional(without.realised)
    words += (
        f": without it the whole trend is {rate:+.1%} per {data.unit or 'unit of time'} "
        f"({lower:+.1%} to {upper:+.1%})."
    )
    remedies = []
    if engine.observation == "lognormal" and engine.costs.affords(MANY_REFITS):
        remedies.append(offer(Remedy("To discount such counts", {"observation": "student"})))
    return _judged("outlier", suspect.p_value, time, words, *remedies)


def _largest_residual(engine: Engine, rows: list[Residual]) -> Check:
    rows = [row for row in rows if row.unit >= 0 and math.isfinite(row.residual)]
    if len(rows) < _FEWEST_ROWS:
        return Check("outlier")
    worst = max(rows, key=lambda row: abs(row.residual))
    where = (
        f" {'of' if engine.layout.population_of else 'at'} {engine.layout.series[worst.unit]}"
        if engine.layout.series
        else ""
    )
    words = (
        f"The count{where} {at_time(engine.data, worst.time)} is an outlier: it is far "
        f"{'above' if worst.residual > 0 else 'below'} what the model expects. Check it."
    )
    p_value = min(2 * len(rows) * float(scipy.special.ndtr(-abs(worst.residual))), 1.0)
    return _judged("outlier", p_value, worst.time, words)


def _shared_years(engine: Engine, rows: list[Residual]) -> Check:
    """Test whether the residuals of a time add up to more than independent ones would."""
    totals = _of_total(engine, rows)[1]
    own = [row.residual for row in rows if row.unit >= 0]
    if not engine.layout.units or totals.size < _FEWEST_RESIDUALS:
        return Check("shared_years")
    statistic = totals @ totals / np.mean(np.square(own))
    p_value = float(scipy.special.chdtrc(totals.size, statistic))
    correlated = offer(Remedy("To allow for them", {"noise": "correlated"}))
    return _judged("shared_years", p_value, math.nan, "", correlated)


def _none_seen(engine: Engine) -> Check:
    data = engine.data
    last = data.time[data.abundance > 0].max(initial=-math.inf)
    zeros = int(np.sum(data.times > last))
    if zeros < _FEWEST_ZEROS or math.isinf(last):
        return Check("none_seen")
    words = (
        f"None has been seen since {named_time(data, last)}: the last {zeros} surveys all counted "
        "none. The population may be gone, which the model cannot show: it only falls toward zero."
    )
    return Check("none_seen", True, math.nan, float(last), words)
