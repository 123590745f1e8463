"""Named columns of cells, and the ways to read one."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError
from bayes_ss.data.files.numbers import (
    as_number,
    decimal_mark,
    evident_mark,
    is_formula,
    is_missing,
    is_number,
    parse_column,
)
from bayes_ss.data.reading.inexact import is_inexact
from bayes_ss.data.times.dates import label_of
from bayes_ss.data.times.periods import is_time, unmarked

SHEET_EPOCH = pd.Timestamp("1899-12-30")


@dataclass
class Table:
    """Named columns of cells, not yet interpreted."""

    header: list[str]
    columns: list[np.ndarray]
    rows: np.ndarray  # what to call each row in an error
    name: str | None = None
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    has_header: bool = True
    epoch: pd.Timestamp = SHEET_EPOCH  # what a spreadsheet's day numbers count from
    merged: dict[str, str] = field(default_factory=dict)  # by column, a row under a merged number
    path: Path | None = None

    def find(self, name: object) -> int | None:
        """Find a column by its exact name, or else whatever its case and padding."""
        for same in (str, _plain):
            found = [i for i, each in enumerate(self.header) if same(each) == same(name)]
            if len(found) == 1:
                return found[0]
        return None

    def position(self, name: object) -> int:
        """Find a column that has to be there."""
        if (at := self.find(name)) is not None:
            return at
        if _plain(name) in map(_plain, self.header):
            raise DataError(f"There is more than one column {name!r}. Give each its own name.")
        others = f"The columns are {brief(self.header)}." if self.header else "Leave it out."
        raise DataError(f"There is no column {name!r}. {others}")

    def subset(self, keep: np.ndarray) -> "Table":
        """Return some of the rows."""
        return replace(self, columns=[x[keep] for x in self.columns], rows=self.rows[keep])

    def only(self, kept: Iterable[int]) -> "Table":
        """Return some of the columns."""
        pairs = [(self.header[i], self.columns[i]) for i in kept]
        return replace(self, header=[x[0] for x in pairs], columns=[x[1] for x in pairs])


def brief(items: Collection[Any], most: int = 12) -> str:
    """List the first few of some names."""
    shown = ", ".join(map(label_of, list(items)[:most]))
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


@lru_cache(maxsize=2**16)  # the search for a header asks again under each delimiter
def _is_written_value(text: str) -> bool:
    return is_number(text) or is_time(text) or is_formula(text) or unmarked(text) is not text


def is_value(cell: Any) -> bool:
    """Tell whether a cell is a number, a date or a period, or a formula that stands for one."""
    return _is_written_value(cell) if isinstance(cell, str) else is_number(cell) or is_time(cell)


def holds_values(column: np.ndarray) -> bool:
    """Tell whether most of what a column holds is numbers or dates."""
    cells = [cell for cell in pd.unique(column)[:200] if not is_missing(cell)]
    return 2 * sum(is_value(cell) or is_inexact(cell) for cell in cells) >= max(len(cells), 1)


def mark_of(table: Table, cells: Sequence[Any], name: str) -> str:
    """Return the decimal mark that some cells show, or else the rest of their table."""
    try:
        return decimal_mark(cells, name, table.delimiter)
    except DataError:
        mark = evident_mark(cell for column in table.columns for cell in pd.unique(column))
        if mark is None:
            raise
        return mark


def numbers(
    table: Table, cells: np.ndarray, name: str, mark: str | None, missing: Collection[Any] = ()
) -> np.ndarray:
    """Parse some cells of a table. Text is kept."""
    return parse_column(cells, mark or mark_of(table, pd.unique(cells), name), missing)


def floats(cells: np.ndarray) -> np.ndarray:
    """Parse a column only to judge what it is, with NaN for any text."""
    index, distinct = pd.factorize(cells, use_na_sentinel=False)
    mark = evident_mark(distinct) or "."
    values = np.array([as_number(cell, mark) for cell in distinct], dtype=float)
    return np.where(np.isfinite(values), values, np.nan)[index]


def texts(cells: np.ndarray) -> np.ndarray:
    """Write a column as text, with "" for a blank. NA may be a name, and is kept."""
    index, distinct = pd.factorize(cells, use_na_sentinel=False)
    written = ["" if not isinstance(c, str) and is_missing(c) else label_of(c) for c in distinct]
    return np.array(written, dtype=object)[index]


def from_frame(frame: pd.DataFrame) -> Table:
    """Take a DataFrame. An index that is named or holds dates is a column too."""
    rows = np.array([f"the row with index {label}" for label in frame.index], dtype=object)
    if any(frame.index.names) or isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
        index = frame.index.to_frame(index=False).rename(columns={0: "date"})
        index = index.drop(columns=[name for name in index if name in frame.columns])
        frame = pd.concat([index, frame.reset_index(drop=True)], axis=1)
    columns = []
    for _, column in frame.items():
        cells = column.to_numpy()
        if cells.dtype.kind not in "fiu":
            cells = as_cells([c.strip() if isinstance(c, str) else c for c in column])
        columns.append(cells)
    return Table([label_of(name).strip() for name in frame.columns], columns, rows)


def as_cells(cells: Collection[Any]) -> np.ndarray:
    """Return a column that keeps the type of each cell."""
    return np.fromiter(cells, dtype=object, count=len(cells))


def _plain(name: object) -> str:
    return " ".join(str(name).casefold().split())
