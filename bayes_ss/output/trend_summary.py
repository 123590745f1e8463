"""What happened to the population, as a manager would want to read it."""

from collections.abc import Sequence

from bayes_ss._advice import Remedy, caution, offer
from bayes_ss.analysis.trend.defaults import are_small_counts
from bayes_ss.analysis.trend.realised import Estimate, Period, direction, proportional
from bayes_ss.analysis.trend.support import is_unsupported
from bayes_ss.analysis.trend.trends import Trend, is_news
from bayes_ss.data.observations import Observations
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.times.durations import duration
from bayes_ss.data.times.labels import at_time, from_to, label_at, named_time
from bayes_ss.engines.engine import Engine
from bayes_ss.inference.display import as_headline
from bayes_ss.inference.ensemble import ensemble_of
from bayes_ss.inference.result import Fit, engine_of
from bayes_ss.output import unit_summary
from bayes_ss.output.blocks import (
    Block,
    Finding,
    Heading,
    Table,
    capitalised,
    each_signed,
    number,
    percent,
    prints_as,
    signed,
    with_limits,
)
from bayes_ss.output.fit_summary import caution_notes, data_sentence, flag_notes
from bayes_ss.spec.model import label

_DRIFTS = {
    "egss": "allows for both noises; use this one",
    "index": "that of the index",
    "joint": "a drift that all share, or else that of the total",
    "egoe": "too narrow unless there is no process noise",
    "egpn": "too wide if there is observation error",
    "humbert": "egss with a normal interval; often too narrow",
}
# The checks that change how the first lines must be read.
_IN_HEADLINE = (
    "mostly_zeros",
    "not_converged",
    "never_overlap",
    "none_seen",
    "much_uncounted",
    "series_come_and_go",
    "disagrees_with_trim",
    "persistent_errors",
    "outlier",
    "seasonal",
)
_IN_VERDICT = ("arrived", "change_withheld")
_FEW_SURVEYS = 5


@as_headline.register
def headline(result: Trend) -> str:
    """Say what happened, with whatever the reader must know before believing it."""
    return trend_finding(result).without_advice().text


def trend_finding(result: Trend, more: Sequence[str] = ()) -> Finding:
    """Give the verdict and its figure, then the other figures and `more`, and then the cautions."""
    data, engine = result.fit.data, engine_of(result.fit)
    finding = _what_happened(result)
    if result.by_unit is not None and engine.layout.population_of:
        if _are_species(engine):  # those that eat one another have no total worth reading
            verdict = "The model lets the populations act on one another, so each is told apart."
            finding = Finding(verdict, points=unit_summary.each_change(result.by_unit))
        else:
            finding = finding.with_points(*unit_summary.tally(result.by_unit, data))
    cautions = [result.cautions[name] for name in _IN_HEADLINE if name in result.cautions]
    if data.times.size <= _FEW_SURVEYS:
        cautions.append(
            f"With only {data.times.size} surveys, error can hardly be told from real change, so "
            "these intervals assume that neither is far larger than the changes seen."
        )
    return finding.with_points(*more, *cautions, *data_cautions(result.fit))


def _what_happened(result: Trend) -> Finding:
    """Give the verdict and its figures. A change from nothing, or to it, has no size."""
    data, subject = result.fit.data, engine_of(result.fit).layout.whole
    whole = Period(result.start, result.end, result.realised, result.change)
    if withheld := result.cautions.get("change_withheld"):
        finding = Finding(withheld)
        if result.supported:
            finding = Finding(withheld, *_figures(data, result.supported, result.level))
        if not direction(result.realised):
            rate = _rate(data, result.realised)
            finding = finding.with_points(f"Its trend over the whole time is unclear, at {rate}.")
        return finding
    if result.arrival is None and result.loss is None:
        return _rise_or_fall(result, whole)
    events = []
    if result.arrival is not None:
        events.append(
            f"rose from nothing: none was counted before {named_time(data, result.arrival)}"
        )
    if result.loss is not None:
        events.append(f"fell to nothing: none was counted from {named_time(data, result.loss)} on")
    verdict = f"The {subject} {'. It then '.join(events)}."
    if result.loss is not None:
        return Finding(verdict, _trend_sentence(data, whole, result.level))
    if result.start != result.arrival:
        return Finding(verdict)
    return Finding(verdict, *_figures(data, whole, result.level)).with_points(_lately(result))


def _rise_or_fall(result: Trend, whole: Period) -> Finding:
    data, subject = result.fit.data, engine_of(result.fit).layout.whole
    figure, points = _figures(data, whole, result.level)
    finding = Finding(f"The {subject} {_verdict(whole)}.", figure, points)
    if (fall := result.since_peak) is not None:
        estimate, most, least = (signed(each)[1:] for each in fall.change)
        peak = f"its peak {at_time(data, fall.start)}"
        if _fall_leads(result):
            limits = f"{percent(result.level)} interval {least} to {most}"
            overall = _rate(data, whole.realised)
            finding = Finding(
                f"The {subject} has fallen since {peak}.",
                f"It has fallen by {estimate} ({limits}).",
                [f"{_change_sentence(data, whole)}, with a trend of {overall}."],
            )
        else:
            finding = finding.with_points(
                f"It has fallen by {estimate} since {peak} ({least} to {most})."
            )
    return finding.with_points(_lately(result))


def _lately(result: Trend) -> str:
    recent = result.recent
    if recent.start <= result.start or recent.end != result.end or _is_withheld(result, recent):
        return ""
    length = duration(result.fit.data, recent.end - recent.start)
    if direction(recent.change):
        return f"In the last {length} it changed by {with_limits(recent.change)}."
    return f"The change in the last {length} is unclear: {with_limits(recent.change)}."


def later_cautions(result: Trend) -> dict[str, str]:
    """Return the cautions that the headline leaves out."""
    said = (*_IN_VERDICT, *_IN_HEADLINE)
    return {name: text for name, text in result.cautions.items() if name not in said}


def data_cautions(fit: Fit) -> list[str]:
    """Say what the numbers are of, and what in the file may change their meaning."""
    per_effort = ["Abundance is per unit of effort."] if fit.data._has_effort else []
    return per_effort + _series_cautions(fit) + fit.data.warnings


def count_law(fit: Fit) -> str | None:
    """Return the name of a fit's law, if it is one of whole counts."""
    law = engine_of(fit).binding.law
    return law.title if law.scale == "count" else None


def basis_sentences(fit: Fit) -> list[str]:
    """Say, for the analyst, how the counts were taken to be observed."""
    data, sentences = fit.data, []
    if law := count_law(fit):
        zeros = int((data.abundance == 0).sum())
        cause = ""
        if zeros and engine_of(fit).layout.rows_count_whole:
            cause = f", since there {'is a zero' if zeros == 1 else f'are {zeros} zeros'}"
        elif are_small_counts(data):
            cause = ", since the counts are small"
        sentences.append(f"This rests on a {law} count model{cause}.")
    if (observed := engine_of(fit).binding.law).scale == "amount":
        sentences.append(f"This rests on a {observed.title} model, for amounts that can be zero.")
    if data.se_log is not None:
        sentences.append("Each count is weighed by its known error.")
    return sentences


def _series_cautions(fit: Fit) -> list[str]:
    engine = engine_of(fit)
    if not engine.layout.population_of or len(engine.layout.series) < 2:
        return []
    if not engine.layout.units:
        return [
            f"The {len(engine.layout.series)} series count one population, on the scale of "
            f"{engine.layout.series[0]}."
        ]
    if _are_species(engine):
        return ["Any total adds up populations that act on one another, and may mean little."]
    if engine.layout.units != engine.layout.series or _are_places(fit.data):
        return []
    return [
        caution(
            "The series are added up as separate populations.",
            offer(Remedy("If they are indices of one", {"populations": "one"})),
        )
    ]


def _are_places(data: Observations) -> bool:
    return isinstance(data, SeriesSet) and data._are_places


def _are_species(engine: Engine) -> bool:
    return any(on != of for on, of in engine.binding.interactions)


def tendency(result: Trend) -> str:
    """Give the drift, and say why it is less certain than what happened. It may be left unsaid."""
    if _are_species(engine_of(result.fit)) or "change_withheld" in result.flags:
        return ""
    rate = proportional(Estimate(result.estimate, result.lower, result.upper))
    has_change = result.fit.model.terms.change_point is not None
    has_event = result.arrival is not None or result.loss is not None
    if _fall_leads(result) or "changing_trend" in result.flags or has_change or has_event:
        meaning = "but that averages over unlike periods, and is a poor guide to what comes next"
    elif rate.upper < 0 or rate.lower > 0:
        way = "fall" if rate.upper < 0 else "rise"
        meaning = f"so the population tends to {way} by more than good and bad years explain"
    else:
        meaning = "so good and bad years alone could explain any change, and it need not go on"
    return (
        f"The long-run tendency (the drift) is {with_limits(rate, _per(result.fit.data), 1)}, "
        f"{meaning}."
    )


@prints_as
def trend_blocks(result: Trend) -> list[Block]:
    """Summarise a trend."""
    return [
        Heading("Trend"),
        trend_finding(result),
        *filter(None, [tendency(result), *basis_sentences(result.fit)]),
        data_sentence(result.fit.data),
        *trend_evidence(result),
    ]


def trend_evidence(result: Trend) -> list[Block]:
    """Tabulate the periods and the drift, with the flags that the headline does not give."""
    data = result.fit.data
    whole = Period(result.start, result.end, result.realised, result.change)
    shown = filter(None, (whole, result.supported, result.since_peak, result.recent))
    periods = [_period_row(result, each) for each in dict.fromkeys(shown)]
    drifts = [
        [name, *map(number, row), _DRIFTS[name]] for name, row in result.comparison.iterrows()
    ]
    return [
        Table(["period", "change", f"realised trend{_per(data)}"], periods, range(1, 3)),
        *unit_summary.unit_table(result),
        f"These are of the true abundance under {label(result.fit.model)}, with "
        f"{percent(result.level)} intervals that allow for counting error. The drift, in log "
        "abundance, must allow for good and bad years too:",
        Table(["", "mu", "lower", "upper", ""], drifts, range(1, 4)),
        *_equivalence(result),
        *caution_notes(later_cautions(result)),
        # The intervals already allow for the edges and for other peaks, so those need no warning.
        *flag_notes([name for name in result.fit.flags if name == "unbounded_likelihood"]),
    ]


def _period_row(result: Trend, period: Period) -> list[str]:
    data, rate = result.fit.data, with_limits(proportional(period.realised), digits=1)
    name = f"{label_at(data, period.start)} to {label_at(data, period.end)}"
    if _is_withheld(result, period):
        return [name, "withheld", "withheld" if direction(period.realised) else rate]
    change = with_limits(period.change)
    if result.loss is not None and period.end >= result.loss:
        change = "to nothing" if period.start < result.loss else "none counted"
    elif result.arrival is not None and period.start < result.arrival:
        change = "from nothing"
    return [name, change, rate]


def _is_withheld(result: Trend, period: Period) -> bool:
    if (period.start, period.end) == (result.start, result.end):
        return "change_withheld" in result.flags
    engine, paths, _ = ensemble_of(result.fit)
    return is_unsupported(engine, paths, period.start, period.end, result.level)


def _fall_leads(result: Trend) -> bool:
    fall = result.since_peak
    return fall is not None and is_news(fall, result.realised, result.flags, result.fit.data)


def _verdict(period: Period) -> str:
    way = direction(period.realised)
    if not way:
        return "shows no clear rise or fall"
    if way * period.change.estimate > 0:
        return f"has {'increased' if way > 0 else 'declined'}"
    return "has gone up and down, so its trend and its change from end to end differ"


def _figures(data: Observations, period: Period, level: float) -> tuple[str, list[str]]:
    """Return the figure that bears out the verdict, and a point on the other one."""
    way = direction(period.realised)
    if way and way == direction(period.change):
        change = _change_sentence(data, period, level)
        return f"{change}.", [f"That is a trend of {_rate(data, period.realised)}."]
    estimate, lower, upper = each_signed(period.change)
    doubt = ", but that is less certain" if way and not direction(period.change) else ""
    point = f"From end to end it changed by {estimate}{doubt} ({lower} to {upper})."
    return _trend_sentence(data, period, level), [point]


def _change_sentence(data: Observations, period: Period, level: float | None = None) -> str:
    estimate, lower, upper = each_signed(period.change)
    named = "" if level is None else f"{percent(level)} interval "
    span = capitalised(from_to(data, period.start, period.end))
    return f"{span} it changed by {estimate} ({named}{lower} to {upper})"


def _trend_sentence(data: Observations, period: Period, level: float) -> str:
    estimate, lower, upper = each_signed(proportional(period.realised), 1)
    return (
        f"Its trend {from_to(data, period.start, period.end)} was {estimate}{_per(data)} "
        f"({percent(level)} interval {lower} to {upper})."
    )


def _rate(data: Observations, trend: Estimate) -> str:
    return with_limits(proportional(trend), _per(data), 1)


def _per(data: Observations) -> str:
    return f" per {data.unit or 'unit of time'}"


def _equivalence(result: Trend) -> list[Block]:
    if not (test := result.equivalence):
        return []
    finding = (
        "The trend is negligible" if test.negligible else "A trend that matters is not ruled out"
    )
    return [
        f"{finding}: the {percent(2 * result.level - 1)} interval of the drift, "
        f"{number(test.lower)} to {number(test.upper)}, "
        f"{'lies' if test.negligible else 'does not lie'} within {test.margin:g} of zero "
        f"(p = {test.p_value:.3g})."
    ]
