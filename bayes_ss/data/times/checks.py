"""Times of one series that jump, as a slip of the hand makes them."""

import datetime as dt

import numpy as np

from bayes_ss._advice import Remedy, offer
from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.reading.options import reread
from bayes_ss.data.reading.records import Records

_CYCLES = {"month": 12, "week": 53, "day": 366}


def check_times(records: Records) -> None:
    """Stop at a time that is more likely to be wrong than right."""
    rows = np.flatnonzero(~np.isnan(records.time) & records.is_counted)
    time = records.time[rows]
    distinct = np.unique(time)
    if distinct.size < 4 or _is_regular(time):
        return
    is_far, gap = _far_side(time, distinct)
    are_years = _are_years(records, distinct)
    if _is_too_far(time[is_far], distinct, gap, are_years):
        is_short = are_years and records.labels is None and time[is_far].max() < 100
        short = [reread("If it is a year in two digits", time_format="yy")] if is_short else []
        raise DataError(
            f"{_named(records, rows[is_far][0])} is far from the others. Correct it.",
            *short,
            _if_right(),
        )
    # The decimal years of a database are not typed, and their order says little.
    is_typed = records.labels is not None or not np.any(time % 1)
    if is_typed and (at := _out_of_place(time)) is not None:
        raise DataError(
            f"{_named(records, rows[at])} is out of place between {records.label(rows[at - 1])} "
            f"and {records.label(rows[at + 1])}. Correct it.",
            _if_right(),
        )
    cycle, falls = _CYCLES.get(records.unit or ""), np.flatnonzero(np.diff(time) < 0)
    if cycle and falls.size == 1 and distinct.size == time.size and time[-1] < time[0]:
        around = distinct[0] + cycle - distinct[-1]
        if 0 < around < gap:
            raise DataError(
                f"{_named(records, rows[falls[0] + 1])} may be in the next year. Add a column of "
                f"years, or let the {records.unit}s run on.",
                _if_right(),
            )


def time_warnings(records: Records) -> list[str]:
    """Name the times that are doubtful, though they may well be right."""
    rows = np.flatnonzero(~np.isnan(records.time) & records.is_counted)
    time = records.time[rows]
    distinct, steps, found = np.unique(time), np.diff(time), []
    if distinct.size < 6 or _is_regular(time):
        return []
    is_far, gap = _far_side(time, distinct)
    if np.ptp(time[is_far]) == 0 and gap > 3 * (np.ptp(distinct) - gap):
        found.append(
            f"{_named(records, rows[is_far][0])} is far from the others, so a trend rests on it."
        )
    if distinct.size == time.size - 1 and np.sum(steps == 1) == steps.size - 2:
        at = np.flatnonzero(steps == 0)
        if at.size and 2 in steps[max(at[0] - 1, 0) : at[0] + 2]:
            found.append(
                f"{_named(records, rows[at[0]])} is given twice, and the time next to it not at "
                "all. The two rows are taken as replicates."
            )
    return found


def _if_right() -> Remedy:
    return offer(reread("If the times are right", time_format="plain"))


def _is_regular(time: Floats) -> bool:
    """Tell quickly whether times rise with no long gap, as most do."""
    steps = np.diff(time)
    return bool(steps.max() < 5 * steps.min())


def _named(records: Records, row: int) -> str:
    return f"The time {records.label(row)} in {records.others.rows[row]}"


def _far_side(time: Floats, distinct: Floats) -> tuple[np.ndarray, float]:
    """Return the rows on the emptier side of the widest gap, and its width."""
    steps = np.diff(distinct)
    at = int(np.argmax(steps))
    is_before = time <= distinct[at]
    return is_before if 2 * (at + 1) <= distinct.size else ~is_before, float(steps[at])


def _are_years(records: Records, distinct: Floats) -> bool:
    is_calendar = np.any((distinct >= 1700) & (distinct <= 2100))
    return bool(is_calendar and records.unit in ("year", None))


def _is_too_far(far: Floats, distinct: Floats, gap: float, are_years: bool) -> bool:
    near = np.setdiff1d(distinct, far)
    is_lone = distinct.size - near.size <= 2
    if not are_years:
        return is_lone and near.size > 4 and bool(gap > 10 * np.ptp(near))
    if gap < 10 * np.median(np.diff(near)) or gap < 10:
        return False
    today = dt.date.today().year
    is_impossible = far.min() < 1500 <= near.min() or far.max() > today + 1 >= np.median(near)
    if is_impossible or (near.max() < 100 and far.min() >= 1700):
        return True
    # A wrong century puts a time just where the series lacks one.
    moved = far[0] + 100 * np.round((np.median(near) - far[0]) / 100)
    fits = near[0] - 1.5 < moved < near[-1] + 1.5 and moved not in near
    return is_lone and gap > max(50, 2 * np.ptp(near)) and bool(fits)


def _out_of_place(time: Floats) -> int | None:
    """Find the one row that breaks the order, in a place where the series lacks a time."""
    if time.size < 6:
        return None
    time = time if np.median(np.diff(time)) >= 0 else -time
    falls = np.flatnonzero(np.diff(time) < 0)
    for at in (falls[0], falls[0] + 1) if falls.size == 1 else ():
        others = np.delete(time, at)
        if 0 < at < time.size - 1 and np.all(np.diff(others) > 0):
            moved = time[at] + np.floor(time[at - 1] - time[at]) + 1
            is_stray = time[at] in others or not others[0] < time[at] < others[-1]
            if moved < time[at + 1] and (is_stray or np.any(time % 1)):
                return int(at)
    return None
