"""A column of cells as numbers."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.files.numbers import is_formula, is_missing

Texts: TypeAlias = Sequence[str] | np.ndarray


def to_numbers(values: Any, what: str, rows: Texts | None = None) -> Floats:
    """Convert a column to floats, with NaN for what is missing and an error for anything else."""
    if np.ma.isMaskedArray(values):
        values = values.tolist()  # with None for what is masked
    try:
        cells = np.asarray(values)
    except ValueError:
        cells = np.empty((0, 0))
    if cells.ndim != 1:
        raise DataError(f"The {what} must be one flat column, with a row for each observation.")
    if cells.dtype.kind in "mMbc":
        raise DataError(f"The {what} must be numbers, not {cells.dtype}.")
    if cells.dtype.kind in "fiu":
        numbers = cells.astype(float)
    else:
        numbers = np.array([_to_number(cell, what, rows, row) for row, cell in enumerate(cells)])
    for row in np.flatnonzero(np.isinf(numbers))[:1]:
        raise DataError(f"The {what} is infinite in {name_of_row(rows, row)}. Correct that row.")
    return numbers


def _to_number(cell: Any, what: str, rows: Texts | None, row: int) -> float:
    if is_missing(cell):
        return np.nan
    try:
        if "_" not in str(cell):  # Python reads 1_0 as ten
            return float(cell)
    except (TypeError, ValueError):
        pass
    if is_formula(cell):
        raise DataError(
            f"The {what} in {name_of_row(rows, row)} is the formula {cell!r}, whose result is not "
            "stored. Open the file in a spreadsheet program and save it again."
        )
    way_out = " If that row is only a note, put # before it." * (
        what == "time" and rows is not None
    )
    raise DataError(
        f"The {what} in {name_of_row(rows, row)} is {str(cell)!r}, which is not a number"
        f"{' or a date like the others' * (what == 'time')}. Correct it.{way_out}"
    )


def name_of_row(rows: Texts | None, row: int) -> str:
    """Name a row as the user knows it."""
    return f"row {row + 1}" if rows is None else rows[row]
