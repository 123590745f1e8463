"""From the one or several columns that hold the time to a time for each row."""

import math
import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_ss.data.files import names
from bayes_ss.data.files.numbers import is_missing, is_number
from bayes_ss.data.files.table import Table, numbers, texts
from bayes_ss.data.reading.options import ReadOptions
from bayes_ss.data.reading.selection import blank_error, has_dittos
from bayes_ss.data.times.codes import decoded, evident_code, meaning_of
from bayes_ss.data.times.dates import date_years, label_of
from bayes_ss.data.times.periods import is_time, to_years, unmarked


class Times(NamedTuple):
    """A time for each cell. One that could not be read is still text."""

    time: np.ndarray
    labels: np.ndarray | None
    unit: str | None
    how: str  # a phrase for the notes
    marked: np.ndarray | None = None  # the cells that had a remark, and "" for the others


def from_columns(table: Table, at: list[int], options: ReadOptions) -> Times:
    """Read a column of times, or a year with its month and day, week, quarter or day."""
    for i in at:
        _check_dittos(table, i)
    if len(at) == 1:
        return from_cells(table, table.columns[at[0]], table.header[at[0]], options)
    years = from_cells(table, table.columns[at[0]], "year", replace(options, time_format="yy"))
    part = names.part_of_year(table.header[at[1]])
    rows = zip(years.time, *(table.columns[i] for i in at[1:]), strict=True)
    cells = np.array([_joined(part, *row) for row in rows], dtype=object)
    code = "yyyyddd" if part == "day" else "plain"
    times = from_cells(table, cells, "year", replace(options, time_format=code))
    return times._replace(marked=years.marked)


def from_cells(table: Table, cells: np.ndarray, name: str, options: ReadOptions) -> Times:
    """Read cells that are numbers, dates, periods or codes."""
    index, written = pd.factorize(cells, use_na_sentinel=False)
    distinct = np.array([unmarked(cell) for cell in written], dtype=object)
    marks = [
        a if isinstance(a, str) and a != b else "" for a, b in zip(written, distinct, strict=True)
    ]
    time, labels, unit, how, _ = _distinct_times(table, distinct, name, options)
    return Times(
        time[index],
        None if labels is None else labels[index],
        unit,
        how and f" ({how})",
        np.array(marks, dtype=object)[index] if any(marks) else None,
    )


def _check_dittos(table: Table, at: int) -> None:
    if has_dittos(cells := texts(table.columns[at])) and cells.size > 3:
        # Empty rows below a table have no time either, but no time comes after them.
        blank = int(np.argmax(cells == ""))
        if np.any(cells[blank:] != ""):
            raise blank_error(table, table.header[at], blank)


def _joined(part: str | None, year: Any, *others: Any) -> str:
    if is_missing(year):
        return ""
    first, rest = label_of(year), [label_of(cell) for cell in others]
    if part == "month":
        return "-".join([first, *rest])
    number = re.sub(r"(?i)^(q|w|wk|week) ?", "", rest[0])
    if part == "day":
        return first + number.zfill(3) if number.isdigit() else f"{first}, day {number}"
    return f"{first} Q{number}" if part == "quarter" else f"{first}-W{number.zfill(2)}"


def _distinct_times(table: Table, cells: np.ndarray, name: str, options: ReadOptions) -> Times:
    is_present = np.array([not is_missing(cell) for cell in cells], dtype=bool)
    present = list(cells[is_present])
    words = names.words_of(re.sub(r"[(\[]", " ", name))
    unit = next((names.UNITS[word] for word in words if word in names.UNITS), None)
    is_named_date = bool(names.DATE & set(words))  # so 20190321 and 43545 are dates too

    def in_years(years: list[Any], labels: list[Any] | None, how: str) -> Times:
        time, written = np.full(cells.size, math.nan, dtype=object), np.full(cells.size, "", object)
        time[is_present] = years
        written[is_present] = list(map(label_of, labels or present))
        return Times(time, None if labels is None else written, "year", how)

    code = options.time_format
    if code in (None, "plain"):
        dated = sum((is_named_date or not is_number(cell)) and is_time(cell) for cell in present)
        if 2 * dated > len(present):
            years, how = to_years(present, options.date_order)
            return in_years(years, present, how)
        code = code or evident_code(present, name, words, unit)
    if code not in (None, "plain"):
        return in_years(*_from_code(present, str(code)))
    # A missing code concerns counts: day -1 or 0 is still a day.
    parsed = numbers(table, cells, name, options.decimal)
    known = [each for each in parsed if isinstance(each, float) and each == each]
    if is_named_date and known and 10_000 < np.median(known) < 80_000:
        dates = [_day_number(table, cell) for cell in parsed[is_present]]
        how = f"a spreadsheet's day numbers{', from 1904' * (table.epoch.year == 1904)}"
        return in_years(to_years(dates, options.date_order)[0], dates, how)
    if unit is None and known and min(known) >= 1700 and max(known) <= 2100:
        unit = "year"
    return Times(parsed, None, unit, "")


def _day_number(table: Table, cell: Any) -> Any:
    is_day = not isinstance(cell, str) and 10_000 < cell < 80_000
    return table.epoch + pd.Timedelta(days=cell) if is_day else _as_text(cell)


def _as_text(cell: Any) -> str:
    """Keep a number that is no time from being read as one later."""
    return f"{label_of(cell)} (as written)" if is_number(cell) else str(cell)


def _from_code(cells: list[Any], code: str) -> tuple[list[Any], list[Any] | None, str]:
    """Return the times, any labels, and how they were read."""
    plain = decoded(cells, code)
    known = [text for text in plain if text]
    if code == "yy":
        found: list[Any] = list(map(float, known))
    else:
        found = date_years(known, "ymd")[0] if "mm" in code else to_years(known, "ymd")[0]
    by_text = {text: year for text, year in zip(known, found, strict=True) if year is not None}
    years = [
        by_text.get(text or "", _as_text(cell)) for text, cell in zip(plain, cells, strict=True)
    ]
    labels = [text or cell for text, cell in zip(plain, cells, strict=True)]
    return years, None if code == "yy" else labels, meaning_of(code)
