"""From any layout of a table to a record for each count."""

from collections.abc import Collection
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError
from bayes_ss.data.files import names
from bayes_ss.data.files.numbers import parse_column
from bayes_ss.data.files.table import Table, as_cells, brief, mark_of, numbers
from bayes_ss.data.reading import absences
from bayes_ss.data.reading.inexact import point_of, without_footnote, written_ends
from bayes_ss.data.reading.options import ReadOptions, as_list
from bayes_ss.data.reading.roles import Roles, find_roles, is_row_number
from bayes_ss.data.reading.selection import filled_down, rows_where
from bayes_ss.data.reading.spellings import with_one_spelling
from bayes_ss.data.times import columns as time_columns
from bayes_ss.data.times.dates import label_of

# A column for each site gets the first of these as its name, and a column for each year the second.
SERIES, ROW = "series", "row"
WEEK = "week"  # the column that dated visits get, when they are taken as their years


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
    marked: np.ndarray | None = None  # the times that had a remark, as they were written
    may_need_effort: bool = False  # whether nothing says that the effort is allowed for

    @property
    def is_counted(self) -> np.ndarray:
        """Whether each row has something where its abundance belongs."""
        return ~pd.isna(self.abundance)

    def label(self, row: int) -> str:
        """Write the time of a row."""
        return label_of(self.time[row]) if self.labels is None else self.labels[row]

    def subset(self, keep: np.ndarray) -> "Records":
        """Return some of the rows."""
        by_row = ("time", "labels", "abundance", "effort", "marked")
        kept = {name: x[keep] for name in by_row if (x := getattr(self, name)) is not None}
        return replace(self, others=self.others.subset(keep), **kept)


def to_records(
    table: Table, options: ReadOptions, reserved: Collection[str] = (), visits: Table | None = None
) -> Records:
    """Interpret the rows that were asked for. The reserved columns are neither times nor counts."""
    where = dict(options.where or {})
    table, surveys = filled_down(table, as_list(options.fill_down)), None
    if visits is not None:
        table, surveys = absences.joined(table, visits)
    named = [*reserved, *options.site_columns, *options.companions, *where]
    for name in named:
        if name not in (SERIES, ROW, WEEK):
            table.position(name)
    roles = find_roles(table, options, reserved)
    table = with_one_spelling(table, roles, named)
    if surveys is not None or options.fill_zeros == "surveys":
        table = absences.with_absences(table, roles, options, reserved, surveys)
    elif options.fill_zeros is None:
        table = absences.checked_for_absences(table, roles, options, reserved)
    # Times and efforts are chosen by their cells, and other rows only once all are interpreted,
    # since any row may show the order of dates or the decimal mark.
    for name in [name for name in where if table.find(name) in roles.used]:
        keep, table = rows_where(table, name, where.pop(name))
        table = table.subset(keep)
    records = (_from_rows if roles.time else _from_year_columns)(table, roles, options)
    for name, wanted in where.items():
        keep, others = rows_where(records.others, name, wanted)
        records = replace(records, others=others).subset(keep)
    return records


def _from_rows(table: Table, roles: Roles, options: ReadOptions) -> Records:
    times = time_columns.from_columns(table, roles.time, options)
    sources = [", ".join(repr(table.header[i]) for i in each) for each in (roles.time, roles.value)]
    note = f"Time is from {sources[0]}{times.how}, and abundance from {sources[1]}"
    note += "".join(f", with effort from {table.header[i]!r}" for i in roles.effort)
    abundance, notes = _abundances(table, roles.value, options)
    others, header = _others(table, roles, [f"{note}.", *notes]), table.header[roles.value[0]]
    if len(roles.value) == 1 and names.key_of(header) not in names.VALUE and table.has_header:
        others.name = f"{table.name} ({header})" if table.name else header
    effort = None
    for at in roles.effort:
        missing = as_list(options.missing)
        effort = numbers(table, table.columns[at], table.header[at], options.decimal, missing)
    is_allowed_for = roles.effort or options.declines_effort or names.is_rate(header)
    records = Records(
        times.time,
        times.labels,
        abundance,
        effort,
        others,
        times.unit,
        None,
        times.marked,
        may_need_effort=not is_allowed_for,
    )
    return records if len(roles.value) == 1 else _stacked(records, table, roles.value, SERIES)


def _from_year_columns(table: Table, roles: Roles, options: ReadOptions) -> Records:
    header = [table.header[i] for i in roles.value]
    cells = np.array(list(map(names.time_in_name, header)), dtype=object)
    times = time_columns.from_cells(table, cells, "year", options)
    note = f"The columns {header[0]!r} to {header[-1]!r} are times{times.how}."
    abundance, notes = _abundances(table, roles.value, options)
    others, size = _others(table, roles, [note, *notes]), len(table.rows)
    if ROW not in others.header:
        others.header.insert(0, ROW)
        others.columns.insert(0, np.arange(1, size + 1))
    records = Records(np.zeros(size), None, abundance, None, others, times.unit, added=None)
    labels, marked = (None if x is None else x.repeat(size) for x in (times.labels, times.marked))
    long = _stacked(records, table, roles.value, ROW)
    return replace(long, time=times.time.repeat(size), labels=labels, marked=marked)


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


def _others(table: Table, roles: Roles, notes: list[str]) -> Table:
    kept = [i for i in range(len(table.header)) if i not in roles.used]
    kept = [i for i in kept if not is_row_number(table, i)]
    return replace(
        table.only(kept),
        header=[table.header[i] or f"column {i + 1}" for i in kept],
        notes=[*notes, *table.notes],
        warnings=[*table.warnings, *roles.warnings],
    )


def _abundances(
    table: Table, value_at: list[int], options: ReadOptions
) -> tuple[np.ndarray, list[str]]:
    """Return the columns end to end, and a note on any marks and ranges among them."""
    for name in (table.header[i] for i in value_at if table.header[i] in table.merged):
        raise DataError(
            f"One count in the column {name!r} is merged over several cells, at "
            f"{table.merged[name]}. Unmerge it, and give each cell its own count or none."
        )
    cells, name = np.concatenate([table.columns[i] for i in value_at]), table.header[value_at[0]]
    missing, notes = as_list(options.missing), []
    if options.footnotes:
        bare = as_cells([cell if cell in missing else without_footnote(cell) for cell in cells])
        if marked := [cell for cell, other in zip(cells, bare, strict=True) if other is not cell]:
            notes.append(
                f"Footnote marks are passed over in {len(marked)} counts: {brief(marked)}."
            )
            cells = bare
    if options.ranges is None:
        return numbers(table, cells, name, options.decimal, missing), notes
    distinct = pd.unique(cells)
    written = [end for cell in distinct for end in written_ends(cell) or [cell]]
    mark = options.decimal or mark_of(table, written, name)
    cells = parse_column(cells, mark, missing)
    points = {cell: point_of(cell, mark, options.ranges) for cell in pd.unique(cells)}
    points = {cell: point for cell, point in points.items() if point is not None}
    read_as = brief([f"{cell!r} as {point:g}" for cell, point in points.items()])
    note = f"A range is read at its {options.ranges}{' end' * (options.ranges != 'middle')}"
    if points:
        notes.append(f"{note}, and an approximation as its number: {read_as}.")
    return np.array([points.get(cell, cell) for cell in cells], dtype=object), notes
