"""What happened to the true abundance over a period."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_ss._arrays import Floats
from bayes_ss.data.presence import Presence
from bayes_ss.engines.paths import Paths, median_and_limits

_STRONG = 0.05  # a year, as in TRIM


class Estimate(NamedTuple):
    """An estimate and its interval."""

    estimate: float
    lower: float
    upper: float


def direction(estimate: Estimate) -> int:
    """Return 1 for an interval above 0, -1 for one below, and 0 for one that holds it."""
    return int(estimate.lower > 0) - int(estimate.upper < 0)


class Period(NamedTuple):
    """The true abundance from `start` to `end`; with sites, their total.

    `realised` is the least-squares slope of its logarithm against time, and `change` its
    proportional change from the start to the end, so that -0.5 is a halving.
    """

    start: float
    end: float
    realised: Estimate
    change: Estimate


def estimate_of(draws: Floats, level: float) -> Estimate:
    """Return the median of some draws, and their equal-tailed interval."""
    return Estimate(*np.quantile(draws, median_and_limits(level)).tolist())


def proportional(logs: Estimate) -> Estimate:
    """Turn a change in log abundance into a proportional one."""
    with np.errstate(over="ignore"):
        return Estimate(*np.expm1(logs).tolist())


def trend_class(realised: Estimate, year: float) -> str:
    """Classify an interval of the trend as TRIM does."""
    _, lower, upper = np.expm1(np.multiply(realised, year))
    if lower > 0 or upper < 0:
        size = "strong" if lower > _STRONG or upper < -_STRONG else "moderate"
        return f"{size} {'increase' if lower > 0 else 'decrease'}"
    return "stable" if lower > -_STRONG and upper < _STRONG else "uncertain"


def times_of(schedule: Floats, start: float, end: float) -> Floats:
    """Return the ends of a period, with the surveys' schedule between them."""
    return np.r_[start, schedule[(schedule > start + 1e-9) & (schedule < end - 1e-9)], end]


def period_of(paths: Paths, schedule: Floats, start: float, end: float, level: float) -> Period:
    """Summarise the paths at two times and at the surveys' schedule between them."""
    times = times_of(schedule, start, end)
    totals, centred = paths.whole.at(times)[..., 0], times - times.mean()
    return Period(
        float(start),
        float(end),
        estimate_of(totals @ centred / (centred @ centred), level),
        proportional(estimate_of(totals[:, -1] - totals[:, 0], level)),
    )


def periods_by_unit(
    paths: Paths, schedule: Floats, periods: dict[str, Period], level: float, seen: list[Presence]
) -> pd.DataFrame:
    """Tabulate some periods for each unit by itself. Their names go before those of the columns.

    Each is narrowed to the unit's own counts, where those reach into it.
    """
    rows = []
    for unit, presence in enumerate(seen):
        own, row = paths.of_unit(unit), dict[str, float]()
        for lead, period in periods.items():
            found = period_of(own, schedule, *presence.within(period.start, period.end), level)
            for name in ("realised", "change"):
                columns = (lead + name + part for part in ("", "_lower", "_upper"))
                row |= dict(zip(columns, getattr(found, name), strict=True))
        whole = periods[""]
        start, end = presence.within(whole.start, whole.end)
        row |= {"start": start, "end": end, "last_counted": presence.last}
        for name in ("arrival", "loss"):
            time = getattr(presence, name)
            row[name] = time if whole.start < time <= whole.end else np.nan
        rows.append(row)
    return pd.DataFrame(rows)


def since_peak(paths: Paths, schedule: Floats, whole: Period, level: float) -> Period | None:
    """Return the fall since the highest point, if the change over a whole period would hide it."""
    times = schedule[(schedule > whole.start) & (schedule < whole.end)]
    if not times.size:
        return None
    peak = times[paths.whole.at(times)[..., 0].mean(axis=0).argmax()]
    fall = period_of(paths, schedule, peak, whole.end, level)
    is_hidden = 1 + fall.change.estimate < 0.67 * (1 + whole.change.estimate)
    return fall if is_hidden and fall.change.estimate < -0.3 and fall.change.upper < 0 else None
