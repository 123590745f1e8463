"""A range of years, dated surveys as whole years, and several surveys a year as one."""

import datetime as dt
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_ss._advice import Remedy, offer
from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.files.table import texts
from bayes_ss.data.reading.options import ReadOptions, reread, year_limits
from bayes_ss.data.reading.records import WEEK, Records

_OF_YEARS = ("years", "per_year", "whole_years", "year_begins")
# Where each month begins, both among dates and among whole months.
_MONTH_STARTS = np.array(
    [min((dt.date(2001, m + 1, 1).timetuple().tm_yday - 1) / 365, m / 12) for m in range(12)]
)


def year_notes(records: Records, options: ReadOptions) -> list[str]:
    """Say what the options do to every series, and refuse them for times that are not years."""
    notes = []
    if options.years is not None:
        first, last = year_limits(options.years)
        ends = [f"from {first:g}"] * (first > -np.inf) + [f"up to {last:g}"] * (last < np.inf)
        notes += [f"Only the years {' '.join(ends)} are used."] * bool(ends)
    if options.per_year:
        notes.append(f"The counts of each year are reduced to their {options.per_year}.")
    elif options.whole_years:
        notes.append("Each survey is taken as its year.")
    if options.year_begins:
        notes.append(f"A year begins in month {options.year_begins}.")
    if notes and records.unit not in ("year", None):
        raise DataError(
            f"The times are in {records.unit}s, not years or dates.",
            reread("", **dict.fromkeys(name for name in _OF_YEARS if getattr(options, name))),
        )
    return notes


def within_years(records: Records, options: ReadOptions) -> Records:
    """Keep the range of years. A row with no time is kept, to be reported."""
    if options.years is None:
        return records
    first, last = year_limits(options.years)
    year = _years(records.time, options.year_begins)
    is_kept = ~((year < first) | (year > last))
    counted = year[records.is_counted]
    if counted.size and not records.is_counted[is_kept].any():
        ends = f"{np.nanmin(counted):g}-{np.nanmax(counted):g}"
        raise DataError(
            f"No count is in the years that were asked for: all are within {ends}.",
            reread("To use them all", years=None),
        )
    return records.subset(np.flatnonzero(is_kept))


def by_year(
    records: Records, options: ReadOptions, site: np.ndarray | None = None
) -> tuple[Records, list[str]]:
    """Put each row at its year and reduce each year, as asked. Return any warnings too."""
    if not (options.whole_years or options.per_year):
        return records, []
    time, is_counted = records.time, records.is_counted
    if options.year_begins is None:
        _check_new_year(time[is_counted])
    year = _years(time, options.year_begins)
    labels = None
    if (options.year_begins or 1) > 1:
        labels = np.array([f"{y:.0f}/{(y + 1) % 100:02.0f}" for y in year], dtype=object)
    keys = pd.DataFrame({"site": 0 if site is None else site, "year": year})
    group = keys.groupby(["site", "year"], dropna=False).ngroup().to_numpy()
    yearly = replace(records, time=year, labels=labels, unit="year")
    if options.per_year:
        return _reduced(yearly, group, options.per_year, options.site_columns)
    surveys = pd.Series(time[is_counted]).groupby(group[is_counted]).transform("nunique")
    are_visits = options.replicates and options.series
    for row in np.flatnonzero(is_counted)[surveys > 1][: int(not are_visits)]:
        raise DataError(
            f"The year {yearly.label(row)} has several surveys, the first in "
            f"{records.others.rows[row]}.",
            *yearly_remedies(),
        )
    return _with_weeks(yearly, time, year, options) if are_visits else yearly, []


def yearly_remedies() -> list[Remedy]:
    """Offer the ways to make one count of the surveys of a year."""
    return [
        reread("For the mean of each year", per_year="mean"),
        offer(reread("For its peak", per_year="peak")),
    ]


def _with_weeks(records: Records, time: Floats, year: Floats, options: ReadOptions) -> Records:
    """Keep the week of each visit, so that the season can be allowed for."""
    table = records.others
    if table.find(WEEK) is not None:
        return records
    elapsed = time - year - _MONTH_STARTS[(options.year_begins or 1) - 1]
    weeks = np.floor(elapsed * 365 / 7 + 1e-6) + 1
    others = replace(table, header=[*table.header, WEEK], columns=[*table.columns, weeks])
    return replace(records, others=others)


def _years(time: Floats, begins: int | None) -> Floats:
    return np.floor(time - _MONTH_STARTS[(begins or 1) - 1] + 1e-9)


def _check_new_year(time: Floats) -> None:
    """Stop if the calendar's year would cut each season of surveys in two."""
    places = np.unique(time % 1)
    gaps = np.diff(places, append=places[0] + 1)
    at = int(np.argmax(gaps))
    if gaps[at] > max(0.33, 1.5 * gaps[-1]):
        month = np.searchsorted(_MONTH_STARTS, places[at] + gaps[at] / 2, side="right")
        raise DataError(
            "The surveys fall on both sides of New Year.",
            reread("To keep each season together", year_begins=int(month)),
            reread("For calendar years", year_begins=1),
        )


def _reduced(
    records: Records, group: np.ndarray, how: str, kept: list[str]
) -> tuple[Records, list[str]]:
    """Keep a row for each group: that of its peak, with the mean or the sum if that is asked."""
    counts, is_counted = records.abundance, records.is_counted
    rates = counts if records.effort is None else counts / np.where(is_counted, records.effort, 1)
    order = np.lexsort((-np.where(is_counted, rates, -1), group))
    peaks = records.subset(order[np.unique(group[order], return_index=True)[1]])
    surveys = np.bincount(group, is_counted)

    def combined(values: Floats) -> Floats:
        totals = np.bincount(group, np.where(is_counted, values, 0))
        return totals / np.where(surveys > 0, surveys if how == "mean" else 1, np.nan)

    if how != "peak":
        effort = None if records.effort is None else combined(records.effort)
        peaks = replace(peaks, abundance=combined(counts), effort=effort)
    table, yearly = records.others, peaks.others
    needed = [table.position(name) for name in kept]
    is_kept = [
        i in needed or np.all((texts(cells) == texts(yearly.columns[i])[group])[is_counted])
        for i, cells in enumerate(table.columns)
    ]
    peaks = replace(peaks, others=yearly.only(i for i, keep in enumerate(is_kept) if keep))
    if varying := [name for name, keep in zip(table.header, is_kept, strict=True) if not keep]:
        left = f"Left out, as they vary within a year: {', '.join(map(repr, varying))}."
        peaks.others.notes = [*yearly.notes, left]
    fewest, most = surveys[surveys > 0].min(), surveys.max()
    is_total = how == "sum" and records.effort is None
    if fewest < most if is_total else 2 * fewest <= most:
        return peaks, [
            f"The years have from {fewest:.0f} to {most:.0f} surveys, so their {how}s may not be "
            "comparable."
        ]
    return peaks, []
