"""Numbers as people write them: decimal commas, thousands separators, and words for a gap."""

import math
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss._advice import Remedy
from bayes_ss._errors import DataError

MISSING_WORDS = frozenset({"", ".", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none"})

_SPACERS = " '\u00a0\u2009\u202f\u2019"
_NUMBER = {
    mark: re.compile(
        rf"[-+\u2212]?(?:(?:[1-9]\d{{0,2}}(?:[{other}{_SPACERS}]\d{{3}})+|\d+)(?:[{mark}]\d*)?"
        rf"|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_TO_PYTHON = {
    mark: str.maketrans({**dict.fromkeys(other + _SPACERS), mark: ".", "\u2212": "-"})
    for mark, other in (".,", ",.")
}


def is_missing(cell: Any) -> bool:
    """Tell whether a cell is a gap."""
    return cell.strip().lower() in MISSING_WORDS if isinstance(cell, str) else bool(pd.isna(cell))


def as_number(cell: Any, mark: str) -> float | None:
    """Return the number in a cell under one decimal mark, or None."""
    if isinstance(cell, str):
        return float(cell.translate(_TO_PYTHON[mark])) if _NUMBER[mark].fullmatch(cell) else None
    if isinstance(cell, bool | np.bool_ | np.datetime64 | np.timedelta64):
        return None
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return None


def plain_number(value: float) -> int | float:
    """Return a whole number as an int, which is written without a point."""
    return int(value) if float(value).is_integer() else float(value)


def is_number(cell: Any) -> bool:
    """Tell whether a cell is a number under either decimal mark."""
    return not is_missing(cell) and any(as_number(cell, mark) is not None for mark in ".,")


def is_formula(cell: Any) -> bool:
    """Tell whether a cell is the text of a spreadsheet's formula."""
    return isinstance(cell, str) and cell.startswith("=") and bool(cell.strip("= "))


def evident_mark(cells: Iterable[Any]) -> str | None:
    """Return the decimal mark that most cells need, or None if none needs either."""
    votes = 0
    for cell in cells:
        if isinstance(cell, str):
            votes += bool(_NUMBER["."].fullmatch(cell)) - bool(_NUMBER[","].fullmatch(cell))
    return "." if votes > 0 else "," if votes < 0 else None


def decimal_mark(cells: Sequence[Any], name: str, delimiter: str | None) -> str:
    """Choose the mark of a column, and refuse one in which 1.234 or 1,234 may be either."""
    if mark := evident_mark(cells):
        return mark
    numbers = [cell for cell in cells if isinstance(cell, str) and _NUMBER["."].fullmatch(cell)]
    doubtful = [cell for cell in numbers if "." in cell or "," in cell]
    if not doubtful or (delimiter == "," and "," in doubtful[0]):
        return "."
    # Outside a semicolon file, points are decimal unless they are only on what would pass 999,
    # or only on the text among a sheet's whole numbers.
    stored = [float(cell) for cell in cells if not isinstance(cell, str) and is_number(cell)]
    grouped = any(not any(mark in cell for mark in ".,") and len(cell) == 3 for cell in numbers)
    grouped |= bool(stored) and all(each.is_integer() for each in stored)
    if "." in doubtful[0] and delimiter != ";" and not grouped:
        return "."
    raise DataError(
        f"In the column {name!r}, {doubtful[0]} may have a decimal mark or a thousands separator.",
        *decimal_remedies(doubtful[0]),
    )


def decimal_remedies(cell: str) -> list[Remedy]:
    """Offer both marks. Three digits after one make it likelier to be a separator."""
    written, other = (".", ",") if "." in cell else (",", ".")
    return [
        Remedy(f"If it is {cell.replace(written, '')}", {"decimal": other}, "read"),
        Remedy("If it has decimals", {"decimal": written}, "read"),
    ]


def parse_column(cells: np.ndarray, mark: str, missing: Collection[Any] = ()) -> np.ndarray:
    """Convert cells to floats. Text is kept, so that the series that holds it can name its row."""
    if cells.dtype.kind in "fiu" and not missing:
        return cells.astype(float)
    words = {str(code).strip().lower() for code in missing}
    codes = {as_number(word, mark) for word in words} - {None}

    def parse(cell: Any) -> Any:
        number = as_number(cell, mark)
        if number in codes or is_missing(cell) or str(cell).lower() in words:
            return math.nan
        if number is None and is_number(cell):  # Python would read it, under the wrong mark
            return f"{cell} (the column's decimal mark is {mark})"
        return str(cell) if number is None else number

    index, distinct = pd.factorize(cells, use_na_sentinel=False)
    parsed = [parse(cell) for cell in distinct]
    has_text = any(isinstance(each, str) for each in parsed)
    return np.array(parsed, dtype=object if has_text else float)[index]
