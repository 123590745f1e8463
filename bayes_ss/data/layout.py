"""Which columns hold what, and from any layout to a record for each count."""

import math
import re
from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError
from bayes_ss.data import names
from bayes_ss.data.numbers import decimal_mark, evident_mark, is_missing, is_number, parse_column
from bayes_ss.data.options import ReadOptions, as_list
from bayes_ss.data.table import Table, brief, holds_values
from bayes_ss.data.times import is_date, label_of, to_years

# A column for each site gets the first of these as its name, and a column for each year the second.
SERIES, ROW = "series", "row"
_SHEET_EPOCH = pd.Timestamp("1899-12-30")


@dataclass(frozen=True)
class Records:
    """A row for each count. A cell that could not be read is still text."""

    time: np.ndarray
    labels: np.ndarray | None
    abundance: np.ndarray
    effort: np.ndarray | None
    others: Table
    unit: str | None
    added: str | None  # the column that the layout added to tell its series apart

    def subset(self, keep: np.ndarray) -> "Records":
        """Return some of the rows."""
        table = self.others
        table = replace(table, columns=[x[keep] for x in table.columns], rows=table.rows[keep])
        labels, effort = (None if x is None else x[keep] for x in (self.labels, self.effort))
        return Records(
            self.time[keep], labels, self.abundance[keep], effort, table, self.unit, self.added
        )


def to_records(table: Table, options: ReadOptions, reserved: Collection[str] = ()) -> Records:
    """Interpret a table. The reserved columns are neither times nor abundances."""
    for name in (*reserved, *options.site_columns, *(options.where or ())):
        if name not in (SERIES, ROW):
            table.position(name)
    taken = {" ".join(str(name).casefold().split()) for name in (*reserved, *options.site_columns)}
    free = [i for i, name in enumerate(table.header) if name.casefold() not in taken]
    dated = [i for i in free if names.time_in_name(table.header[i])]
    has_time = any(names.key_of(table.header[i]) in names.TIME for i in free)
    if len(dated) > 1 and options.time is None and options.value is None and not has_time:
        return _from_year_columns(table, options, dated)
    time_at = _time_columns(table, options, free)
    effort_at = _effort_column(table, options, [i for i in free if i not in time_at])
    value_at = _value_columns(table, options, [i for i in free if i not in (*time_at, *effort_at)])
    cells = table.columns[time_at[0]]
    if len(time_at) > 1:
        parts = zip(*(table.columns[i] for i in time_at), strict=True)
        cells = np.array(["-".join(map(label_of, each)) for each in parts], dtype=object)
    time, labels, unit, how = _times(table, cells, table.header[time_at[0]], options)
    taken_from = [", ".join(repr(table.header[i]) for i in each) for each in (time_at, value_at)]
    note = f"Time is from {taken_from[0]}{how}, and abundance from {taken_from[1]}"
    note += "".join(f", with effort from {table.header[i]!r}" for i in effort_at)
    others = _others(table, {*time_at, *value_at, *effort_at}, f"{note}.")
    if len(value_at) == 1 and names.key_of(header := table.header[value_at[0]]) not in names.VALUE:
        others.name = f"{table.name} ({header})" if table.name else header
    efforts = [numbers(table, table.columns[i], table.header[i], options) for i in effort_at]
    abundance = _abundances(table, value_at, options)
    records = Records(time, labels, abundance, efforts[0] if efforts else None, others, unit, None)
    return records if len(value_at) == 1 else _stacked(records, table, value_at, SERIES)


def numbers(table: Table, cells: np.ndarray, name: str, options: ReadOptions) -> np.ndarray:
    """Parse some cells of a table, under the decimal mark that they or the rest of it show."""
    mark, distinct = options.decimal, pd.unique(cells)
    if mark is None:
        try:
            mark = decimal_mark(distinct, name, table.delimiter)
        except DataError:
            mark = evident_mark(cell for column in table.columns for cell in pd.unique(column))
            if mark is None:
                raise
    return parse_column(cells, mark, as_list(options.missing))


def _from_year_columns(table: Table, options: ReadOptions, dated: list[int]) -> Records:
    if options.effort is not None:
        raise DataError("A table with a column for each year has no place for the effort.")
    cells = np.array([names.time_in_name(table.header[i]) for i in dated], dtype=object)
    time, labels, unit, how = _times(table, cells, "year", options)
    note = f"The columns {table.header[dated[0]]!r} to {table.header[dated[-1]]!r} are times{how}."
    others, size = _others(table, set(dated), note), len(table.rows)
    if ROW not in others.header:
        others.header.insert(0, ROW)
        others.columns.insert(0, np.arange(1, size + 1))
    records = Records(
        np.zeros(size), None, _abundances(table, dated, options), None, others, unit, added=None
    )
    return replace(
        _stacked(records, table, dated, ROW),
        time=time.repeat(size),
        labels=None if labels is None else labels.repeat(size),
    )


def _stacked(records: Records, table: Table, value_at: list[int], added: str) -> Records:
    """Repeat the rows for each column of abundances, which are already end to end."""
    size, header = len(table.rows), np.array([table.header[i] for i in value_at], dtype=object)
    long = records.subset(np.tile(np.arange(size), header.size))
    others = long.others
    others.rows = others.rows + ", column " + header.repeat(size)
    if added == SERIES:
        while added in others.header:
            added += "_column"
        others.header, others.columns = (
            [added, *others.header],
            [header.repeat(size), *others.columns],
        )
    return replace(long, abundance=records.abundance, added=added)


def _others(table: Table, used: set[int], note: str) -> Table:
    kept = [i for i in range(len(table.header)) if i not in used and not _is_row_number(table, i)]
    return replace(
        table,
        header=[table.header[i] or f"column {i + 1}" for i in kept],
        columns=[table.columns[i] for i in kept],
        notes=[note, *table.notes],
    )


def _is_row_number(table: Table, at: int) -> bool:
    """Tell whether a column is the index that R or pandas wrote."""
    is_unnamed = at == 0 and table.header[0] in ("", "#", "X", "Unnamed: 0", "index")
    cells = table.columns[at]
    return is_unnamed and len(table.header) > 2 and pd.unique(cells).size == cells.size


def _time_columns(table: Table, options: ReadOptions, free: list[int]) -> list[int]:
    if options.time is not None:
        return [table.position(options.time)]
    keys = {i: names.key_of(table.header[i]) for i in free}
    found = [i for i in free if keys[i] in names.TIME]
    by_unit = {names.UNITS.get(keys[i]): i for i in found}
    for parts in (("year", "month"), ("year", "month", "day")):
        if len(found) == len(parts) and set(by_unit) == set(parts):
            return [by_unit[part] for part in parts]
    found = found or [i for i in free if names.TIME & set(names.words_of(table.header[i]))]
    found = found or [i for i in free if _looks_like_time(table.columns[i])]
    if len(found) > 1:
        found = [i for i in found if holds_values(table.columns[i])]
    if len(found) != 1:
        raise DataError(
            f"Cannot tell which column holds the time. The columns are {brief(table.header)}. "
            "Use --time (in Python, time=)."
        )
    return found


def _looks_like_time(column: np.ndarray) -> bool:
    cells = [cell for cell in pd.unique(column)[:200] if not is_missing(cell)]
    return len(cells) > 2 and all(map(names.time_in_name, cells))


def _effort_column(table: Table, options: ReadOptions, free: list[int]) -> list[int]:
    if options.effort is None:
        asked = [
            table.position(name) for name in as_list(options.value)[:1] if name in table.header
        ]
        return [i for i in free if names.key_of(table.header[i]) == "effort" and i not in asked][:1]
    if (at := table.position(options.effort)) not in free:
        raise DataError(f"There is no separate column {options.effort!r} to take the effort from.")
    return [at]


def _value_columns(table: Table, options: ReadOptions, free: list[int]) -> list[int]:
    if options.value is not None:
        found = [table.position(name) for name in as_list(options.value)]
        if not set(found) <= set(free) or len(set(found)) < len(found):
            raise DataError("--value names a column twice, or one that has another use.")
        return found
    keys = {i: names.key_of(table.header[i]) for i in free if not _is_row_number(table, i)}
    found = [i for i in keys if keys[i] in names.VALUE]
    if not found:
        describing = names.REPLICATE | names.LONGITUDE | names.LATITUDE | names.POPULATION
        describing -= {"population", "pop"}
        numeric = [i for i in keys if table.header[i] and holds_values(table.columns[i])]
        found = [i for i in numeric if keys[i] not in describing] or list(keys)[: len(keys) == 1]
    elif len(found) > 1:
        found = []
    if not found:
        raise DataError(
            f"Cannot tell which column holds the abundance. The columns are {brief(table.header)}. "
            "Use --value (in Python, value=)."
        )
    for name in (table.header[i] for i in found if not options.log):
        if re.match(r"(?i)(ln|log(10|2|e)?)([ _.(]|n$|abund|count|dens)", name):
            raise DataError(
                f"The column {name!r} may hold logarithms. If so, use --log (in Python, log=True); "
                "if not, name it with --value."
            )
    return found


def _abundances(table: Table, value_at: list[int], options: ReadOptions) -> np.ndarray:
    parts = [table.columns[i] for i in value_at]
    return numbers(table, np.concatenate(parts), table.header[value_at[0]], options)


def _times(
    table: Table, cells: np.ndarray, name: str, options: ReadOptions
) -> tuple[np.ndarray, np.ndarray | None, str | None, str]:
    """Return the times, their labels, their unit, and a phrase on how they were read."""
    index, distinct = pd.factorize(cells, use_na_sentinel=False)
    present = [cell for cell in distinct if not is_missing(cell)]
    words = names.words_of(re.sub(r"[(\[]", " ", name))
    is_named_date = bool(names.DATE & set(words))  # so 20190321 and 43545 are dates too
    dated = sum(is_date(cell) and (is_named_date or not is_number(cell)) for cell in present)
    if 2 * dated > len(present):
        years, how = to_years(present, options.date_order)
        found = iter(years)
        times: list[Any] = [math.nan if is_missing(cell) else next(found) for cell in distinct]
        labels = np.array([label_of(cell) for cell in distinct], dtype=object)
        return np.array(times, dtype=object)[index], labels[index], "year", f" ({how})"
    unit = next((names.UNITS[word] for word in words if word in names.UNITS), None)
    # A missing code concerns counts: day -1 or 0 is still a day.
    parsed = numbers(table, cells, name, replace(options, missing=None))
    known = [each for each in pd.unique(parsed) if isinstance(each, float) and each == each]
    if is_named_date and known and min(known) > 10_000 and max(known) < 80_000:
        dates = [
            c if isinstance(c, str) or is_missing(c) else _SHEET_EPOCH + pd.Timedelta(days=c)
            for c in parsed
        ]
        as_dates = _times(table, np.array(dates, dtype=object), name, options)
        return *as_dates[:3], " (a spreadsheet's day numbers)"
    if unit is None and known and min(known) >= 1700 and max(known) <= 2100:
        unit = "year"
    return parsed, None, unit, ""
