"""Choosing rows by a column, and the blank cells that would hide some of them."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError
from bayes_ss.data.files.names import spelling_key
from bayes_ss.data.files.numbers import as_number
from bayes_ss.data.files.table import Table, brief, texts
from bayes_ss.data.reading.options import reread
from bayes_ss.data.times.dates import label_of


def rows_where(table: Table, name: str, wanted: Any) -> tuple[np.ndarray, Table]:
    """Return the rows that have a value in a column, and the table with a note of that."""
    cells, wanted = texts(table.columns[table.position(name)]), label_of(wanted).strip()
    index, distinct = pd.factorize(cells)
    matches = distinct == wanted
    if not matches.any():
        matches = np.array([_loosely(cell) == _loosely(wanted) for cell in distinct])
    if not matches.any():
        raise DataError(f"No row has {name} = {wanted}. That column holds {brief(distinct)}.")
    if wanted and has_dittos(cells):
        raise blank_error(table, name, int(np.argmax(cells == "")))
    note = f"Only the rows with {name} = {wanted} are used."
    return np.flatnonzero(matches[index]), replace(table, notes=[*table.notes, note])


def filled_down(table: Table, columns: Iterable[str]) -> Table:
    """Give each blank cell of some columns the value above it."""
    for name in columns:
        at, cells = table.position(name), list(table.columns)
        is_given = texts(cells[at]) != ""
        cells[at] = cells[at][np.maximum.accumulate(is_given * np.arange(is_given.size))]
        note = f"A blank in {table.header[at]!r} stands for the value above it."
        table = replace(table, columns=cells, notes=[*table.notes, note])
    return table


def has_dittos(cells: np.ndarray) -> bool:
    """Tell whether some texts name only the first row of each group, and leave the others blank."""
    is_given = cells != ""
    is_repeated = is_given[1:] & (cells[1:] == cells[:-1])
    return bool(is_given[0] and 2 * is_given.sum() <= is_given.size and not is_repeated.any())


def blank_error(table: Table, name: str, row: int) -> DataError:
    """Describe a blank where the name of a series belongs."""
    cause = f"The column {name!r} is blank in {table.rows[row]}, so that row cannot be placed."
    if np.all(texts(table.columns[table.position(name)])[:row] == ""):
        return DataError(f"{cause} Fill it in.")
    return DataError(cause, reread("If a blank stands for the value above it", fill_down=name))


def _loosely(cell: str) -> Any:
    number = as_number(cell, ".")
    return spelling_key(cell) if number is None else number
