"""How much of a total was counted, and whether that can support its change."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_ss._advice import Remedy, caution, offer
from bayes_ss._arrays import Floats
from bayes_ss.analysis.trend.realised import Period, period_of
from bayes_ss.data.observations import Observations
from bayes_ss.data.presence import presence_of
from bayes_ss.data.times.labels import at_time, from_to, named_time
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.paths import Paths

# A total is mostly assumed under these shares of it: counted, and between two counts.
_WELL_COUNTED, _WELL_SPANNED = 0.5, 2 / 3
# A change is withheld if its interval allows a rise and a fall, and its ends differ so many times.
_WIDEST = 50.0
# It is also withheld if a total could be so many times the sum of each series' highest count.
_MOST_OVER_HIGHEST = 10.0
_MANY = 0.25  # of the series, for them to be said to come and go
_SCARCE = 30  # a count, under which a site may be about to be abandoned


class Support(NamedTuple):
    """The shares of a whole that were counted, and that lie between two counts, at each time."""

    times: Floats
    counted: Floats
    spanned: Floats

    @classmethod
    def of(cls, engine: Engine, paths: Paths) -> "Support | None":
        """Take those of the scheduled times. One population has none."""
        if "counted_share" not in paths.summaries:
            return None
        keep = np.isin(paths.times, engine.layout.schedule)
        shares = (paths.summaries[name][keep] for name in ("counted_share", "spanned_share"))
        return cls(paths.times[keep], *shares)

    @property
    def is_thin(self) -> np.ndarray:
        """Whether much of each time's whole is assumed."""
        return (self.counted < _WELL_COUNTED) | (self.spanned < _WELL_SPANNED)

    def during(self, start: float, end: float) -> "Support":
        """Keep the times of a period, with the surveys on either side of an end between two."""
        first = np.searchsorted(self.times, start + 1e-9, "right") - 1
        last = np.searchsorted(self.times, end - 1e-9)
        return Support(*(each[max(first, 0) : last + 1] for each in self))


def period_cautions(
    engine: Engine, paths: Paths, start: float, end: float, level: float
) -> dict[str, str]:
    """Return the sentence of each flag that bears on the whole over a period, or at one time."""
    data, found = engine.data, {}
    if start < (arrival := presence_of(data.time, data.abundance).arrival) <= end:
        found["arrived"] = (
            f"None was counted before {named_time(data, arrival)}, and a rise from nothing has no "
            "size."
        )
    support = Support.of(engine, paths)
    if support is None or not (support := support.during(start, end)).is_thin.any():
        return found
    if start < end and is_unsupported(engine, paths, start, end, level):
        found["change_withheld"] = (
            f"The counts cannot say how the {engine.layout.whole} changed "
            f"{from_to(data, start, end)}."
        )
    is_total = engine.scheme is None or engine.scheme.is_total
    found["much_uncounted"] = _much_uncounted(data, support, is_total)
    if is_total and support.spanned.min() < _WELL_SPANNED and (words := _come_and_go(engine)):
        found["series_come_and_go"] = words
    return found


def is_unsupported(engine: Engine, paths: Paths, start: float, end: float, level: float) -> bool:
    """Tell whether a change would rest on the rule for uncounted series, and not on counts."""
    support = Support.of(engine, paths)
    if support is None or not support.during(start, end).is_thin[[0, -1]].any():
        return False
    _, lower, upper = period_of(paths, engine.layout.schedule, start, end, level).change
    if lower < 0 < upper and 1 + upper > _WIDEST * (1 + lower):
        return True
    highest = np.quantile(paths.whole.at(np.array([start, end])), (1 + level) / 2, axis=0).max()
    return bool(highest - paths.summaries["sum_of_highest"] > np.log(_MOST_OVER_HIGHEST))


def supported_period(engine: Engine, paths: Paths, whole: Period, level: float) -> Period | None:
    """Return the longest part of a period that begins and ends well counted."""
    support = Support.of(engine, paths)
    assert support is not None
    is_inside = (support.times >= whole.start) & (support.times <= whole.end)
    times = support.times[is_inside & ~support.is_thin]
    return (
        period_of(paths, engine.layout.schedule, times[0], times[-1], level)
        if times.size > 1
        else None
    )


def _much_uncounted(data: Observations, support: Support, is_total: bool) -> str:
    # The ends matter most, since a change is measured between them.
    ends = np.array([0, support.times.size - 1])
    named = ends if support.is_thin[ends].any() else np.flatnonzero(support.is_thin)
    # A time with no survey at all is a plain gap, and less news than one with a thin survey.
    named = named[support.counted[named] > 0] if support.counted[named].any() else named
    worst = named[support.counted[named].argmin()]
    share, when = support.counted[worst], at_time(data, support.times[worst])
    counted = f"only {share:.0%}" if share >= 0.01 else "under 1%" if share else "none"
    whole = "total was" if is_total else "species were"
    lead = f"{when[0].upper()}{when[1:]} {counted} of the {whole} counted"
    if (thin := int(np.sum(support.counted < _WELL_COUNTED))) > 1:
        lead += f", and under half at {thin} of the {support.times.size} times"
    rest = "kept its share" if is_total else "changed as the others did"
    return f"{lead}. The rest is taken to have {rest}, which no count can confirm."


def _come_and_go(engine: Engine) -> str:
    data = engine.data
    if data.missing_times.size >= len(data) / 4 and not getattr(data, "_is_wide", False):
        return ""  # its gaps have rows of their own, so no site is left unlisted
    index = engine.scheme.data.series_index if engine.scheme else engine.layout.unit_index
    spans = pd.Series(data.time).groupby(index).agg(["min", "max"])
    is_late, is_early = spans["min"] > data.times[1], spans["max"] < data.times[-2]
    late, early = is_late.sum(), is_early.sum()
    # A site that is listed only while it is occupied is scarce at some time, as it comes or goes.
    lowest = pd.Series(data.abundance).groupby(index).min()[is_late | is_early]
    if min(late, early) < _MANY * len(spans) or lowest.min() > _SCARCE:
        return ""
    return caution(
        f"The series come and go: {late} of the {len(spans)} start late, and {early} end early. If "
        "a site is listed only while it is occupied, this result is wrong.",
        offer(Remedy("To take its absences as zeros", {"fill_zeros": "outside"}, "read")),
    )
