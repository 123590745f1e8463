"""A spare column of a table, read as a covariate: as numbers, or as indicators of its kinds."""

import math

import numpy as np
import pandas as pd

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.files.names import is_kind
from bayes_ss.data.files.numbers import decimal_remedies, is_missing, is_number
from bayes_ss.data.files.table import brief, texts
from bayes_ss.data.observations import Observations, row_name


def spare_column(data: Observations, name: str) -> str:
    """Find the name of a spare column, whatever its case."""
    if name in data._others:
        return name
    alike = [column for column in data._others if column.casefold() == name.strip().casefold()]
    if len(alike) != 1:
        advice = f"The spare columns are {brief(data._others)}." if data._others else "Add it."
        raise DataError(f"There is no spare column {name!r} to use as a covariate. {advice}")
    return alike[0]


def cells_of(data: Observations, name: str) -> np.ndarray:
    """Return a spare column, in the order in which the rows were given, empty ones included."""
    return data._others[spare_column(data, name)]


def as_numbers(data: Observations, name: str) -> Floats | None:
    """Return a column as numbers, with NaN where it is missing, or None if it is of kinds."""
    cells = cells_of(data, name)
    if is_kind(name) and pd.unique(cells).size > 2:  # observer 3 is not thrice observer 1
        return None
    if cells.dtype.kind in "fiub":
        return np.where(np.isinf(cells), np.nan, cells.astype(float))
    has_value = _has_value(cells)
    is_numeric = np.array([is_number(cell) for cell in cells])
    if 2 * is_numeric.sum() <= has_value.sum():  # at least half are words
        return None
    if (is_stray := has_value & ~is_numeric).any():
        row = int(is_stray.argmax())
        raise DataError(
            f"The covariate {name!r} is {cells[row]!r} in {data._row_name(row)}, among "
            "numbers. Correct it, or write all of the column as words."
        )
    return np.array([_number(cell, name) for cell in cells])


def coded(data: Observations, column: str, used_rows: Integers) -> dict[str, Floats]:
    """Return a column as numbers, or as an indicator of each kind but the first, by name.

    The kinds are those of `used_rows`. Any other has no effect to estimate, and so is NaN.
    """
    name = _without_slash(column)
    if (numbers := as_numbers(data, column)) is not None:
        return {name: numbers}
    cells = cells_of(data, column)
    has_value = _has_value(cells)
    labels = texts(cells)
    kinds = sorted(set(labels[used_rows][has_value[used_rows]]))
    if len(kinds) < 2:
        raise never_varies(name)
    is_usable = has_value & np.isin(labels, kinds)
    return {
        f"{name}={_without_slash(kind)}": np.where(is_usable, labels == kind, np.nan)
        for kind in kinds[1:]
    }


def never_varies(column: str) -> DataError:
    """Return the error for a covariate that is constant."""
    return DataError(f"The covariate {column!r} never varies, so it has no effect to estimate.")


def missing_detection(data: Observations, column: str, row: int) -> DataError:
    """Return the error for a count that lacks its covariate of detection."""
    return DataError(
        f"The detection covariate {column!r} is missing in {row_name(data, row)}. Give its "
        "value, or leave that abundance empty."
    )


def _has_value(cells: np.ndarray) -> np.ndarray:
    return ~np.array([is_missing(cell) for cell in cells])


def _number(cell: object, name: str) -> float:
    try:
        return math.nan if is_missing(cell) else float(str(cell))
    except ValueError:
        raise DataError(
            f"In the covariate {name!r}, {cell} may have a decimal mark or a thousands separator.",
            *decimal_remedies(str(cell)),
        ) from None


def _without_slash(name: str) -> str:
    return name.replace("/", "_")  # NetCDF forbids it in the name of a parameter
