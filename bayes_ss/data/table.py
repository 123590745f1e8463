"""Finding the table among titles, comments and notes."""

import re
from collections.abc import Collection
from dataclasses import dataclass, field
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError
from bayes_ss.data import names
from bayes_ss.data.limits import check_limit
from bayes_ss.data.numbers import is_missing, is_number
from bayes_ss.data.times import is_date, label_of

LOOK_AHEAD = 300  # rows, in which the header has to be
_FOOTER = re.compile(r"(?i)(grand )?(totals?|sum|mean|average)\W*$|(sources?|notes?)\s*:")


class Row(NamedTuple):
    """The cells of one line of a file, or of one row of a sheet."""

    number: int
    cells: list[Any]


@dataclass
class Table:
    """Named columns of cells, not yet interpreted."""

    header: list[str]
    columns: list[np.ndarray]
    rows: np.ndarray  # what to call each row in an error
    name: str | None = None
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)

    def position(self, name: str) -> int:
        """Find a column by its exact name, or else whatever its case and padding."""
        for same in (str, lambda text: " ".join(text.casefold().split())):
            found = [i for i, each in enumerate(self.header) if same(each) == same(str(name))]
            if len(found) == 1:
                return found[0]
        raise DataError(
            f"There is {'more than one' if found else 'no'} column {name!r}. The columns are "
            f"{brief(self.header)}."
        )


def brief(items: Collection[Any]) -> str:
    """List the first few of some names."""
    shown = ", ".join(map(label_of, list(items)[:12]))
    return shown + (f" and {len(items) - 12} more" if len(items) > 12 else "")


def is_value(cell: Any) -> bool:
    """Tell whether a cell is a number, a date or a season."""
    return is_number(cell) or is_date(cell)


def holds_values(column: np.ndarray) -> bool:
    """Tell whether most of what a column holds is numbers or dates."""
    cells = [cell for cell in pd.unique(column)[:200] if not is_missing(cell)]
    return 2 * sum(map(is_value, cells)) >= max(len(cells), 1)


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
            cells = _array([c.strip() if isinstance(c, str) else c for c in column])
        columns.append(cells)
    return Table([label_of(name).strip() for name in frame.columns], columns, rows)


def from_rows(rows: list[Row], wanted: Collection[str], delimiter: str | None) -> Table:
    """Find the header and the rows under it, and note every line that is passed over."""
    word = "row" if delimiter is None else "line"
    rows = [row for row in rows if row.cells.count("") < len(row.cells)]
    if not rows:
        raise DataError("The file is empty.")
    at = _header_position(rows[:LOOK_AHEAD], wanted)
    if at is None:
        raise DataError(
            "Cannot find a header with rows of numbers under it. The table needs two or more "
            "columns and a first row that names them, such as year,count."
        )
    header, body = _names(rows[at]), rows[at + 1 :]
    usual = next((row for row in body if not _is_comment(row) and _has_value(row)), body[0])
    passed = [*rows[:at], *(row for row in body if _is_aside(row, usual))]
    body = [row for row in body if not _is_aside(row, usual)]
    if body and not _has_value(body[0]) and _is_note(body[0], usual):  # a row of units
        passed.append(body.pop(0))
    while body and _is_note(body[-1], usual):
        passed.append(body.pop())
    if not body:
        raise DataError("The table has a header but no rows.")
    if delimiter in (" ", "\t") and _has_row_names(header, body):
        header.insert(0, "")
    _check_widths(header, body, delimiter, word)
    check_limit("cells", len(body) * max(len(header), *(len(row.cells) for row in body)))
    stacked = zip_longest(header, *(row.cells for row in body), fillvalue="")
    filled = [column for column in stacked if column.count("") < len(column)]
    numbers = sorted(row.number for row in passed)
    return Table(
        [column[0] for column in filled],
        [_array(column[1:]) for column in filled],
        np.array([f"{word} {row.number}" for row in body], dtype=object),
        delimiter=delimiter,
        notes=[f"Passed over as titles or notes: {word} {brief(numbers)}."] * bool(numbers),
    )


def header_score(rows: list[Row], wanted: Collection[str]) -> tuple[bool, int]:
    """Tell whether some rows have a header with a known name, and how many rows fit under it."""
    rows = [row for row in rows if row.cells.count("") < len(row.cells)]
    at = _header_position(rows, wanted)
    if at is None:
        return False, 0
    filled = [row for row in rows[at + 1 :] if len(row.cells) > 1 and _has_value(row)]
    length = sum(not _is_note(row, filled[0]) for row in filled)
    return _is_known(_names(rows[at]), wanted), length


def _header_position(rows: list[Row], wanted: Collection[str]) -> int | None:
    """Prefer a row with a known name, then one right above the numbers, then the widest."""
    is_data = [_has_value(row) and not _is_comment(row) for row in rows]
    ranks = {}
    for at, row in enumerate(rows):
        header = _names(row)
        width = len(header) - header.count("")
        if width < min(2, len(header)) or len(header) < 2:
            continue
        is_wide = _is_wide(header) and not (at and _width(rows[at - 1]) >= width)
        is_numbered = is_data[at] and names.key_of(header[0]) in names.UNITS and width > 2
        if is_wide or is_numbered or not any(map(is_value, header)):
            below = [is_data[i] for i in range(at + 1, len(rows)) if not _is_comment(rows[i])][:2]
            if any(below):
                known = is_wide or _is_known(header, wanted)
                ranks[at] = below[0] or known, not _is_comment(row), known, below[0], width
    return max(ranks, key=lambda at: ranks[at], default=None)


def _names(row: Row) -> list[str]:
    header = [label_of(cell) for cell in row.cells]
    if _is_comment(row) and header[0] != "#" and not header[0].startswith("# of "):
        header[0] = header[0].lstrip("#%/ ")
    return header


def _is_known(header: list[str], wanted: Collection[str]) -> bool:
    keys = set(map(names.key_of, header))
    return bool(keys & (names.TIME | set(map(names.key_of, wanted)))) or _is_wide(header)


def _is_wide(header: list[str]) -> bool:
    """Tell whether a row is names and three or more years in order, or dates."""
    times = [time for name in header if (time := names.time_in_name(name))]
    if len(times) < 3 or len(times) < sum(map(is_value, header)):
        return False
    rises = {b > a for a, b in pairwise(times) if a.isdigit() and b.isdigit()}
    return len(rises) < 2 and len(set(times)) == len(times)


def _width(row: Row) -> int:
    return 0 if _is_comment(row) else len(row.cells) - row.cells.count("")


def _has_value(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return isinstance(first, str) and first.startswith(("#", "%", "//")) and not is_missing(first)


def _is_aside(row: Row, usual: Row) -> bool:
    """Tell a comment among the rows from a row whose name starts with #."""
    return _is_comment(row) and (
        is_value(usual.cells[0]) or len(row.cells) != len(usual.cells) or not _has_value(row)
    )


def _is_note(row: Row, usual: Row) -> bool:
    """Tell a note or a total from a row of data, even one with a typing error."""
    at, first = next((i, cell) for i, cell in enumerate(row.cells) if cell != "")
    if is_value(first) or is_missing(first) or re.match(r"\d\S*$", str(first)):
        return False
    if _FOOTER.match(str(first)):
        return True
    displaces_number = at >= len(usual.cells) or is_value(usual.cells[at])
    if not _has_value(row):
        return displaces_number or _width(row) == 1 or len(row.cells) != len(usual.cells)
    is_prose = " " in str(first) or len(row.cells) > len(usual.cells)
    return displaces_number and is_prose and not re.search(r"\d\W*$", str(first))


def _has_row_names(header: list[str], body: list[Row]) -> bool:
    """Tell whether R wrote the table, with its row numbers under no name."""
    return all(
        len(row.cells) == len(header) + 1 and row.cells[0] == str(i)
        for i, row in enumerate(body, 1)
    )


def _check_widths(header: list[str], body: list[Row], delimiter: str | None, word: str) -> None:
    for row in body if delimiter else ():
        if len(row.cells) == len(header):
            continue
        is_shifted = delimiter == " " and 1 < len(row.cells) < len(header)
        if is_shifted or any(map(is_value, row.cells[len(header) :])):
            raise DataError(
                f"{word.title()} {row.number} has {len(row.cells)} cells but the header has "
                f"{len(header)}. Quote any cell that holds {delimiter!r}, and write NA for a gap."
            )


def _array(cells: Collection[Any]) -> np.ndarray:
    return np.fromiter(cells, dtype=object, count=len(cells))
