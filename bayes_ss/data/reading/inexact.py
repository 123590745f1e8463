"""Counts that are written as a range, an approximation or a bound, or with a footnote mark."""

import re
from typing import Any

from bayes_ss.data.files.numbers import as_number, is_number

RANGE_POINTS = {"middle": 0.5, "low": 0.0, "high": 1.0}

_NUMBER = r"(\d(?:[\d.,' \u00a0\u202f]*\d)?)"
_ABOUT = r"(?:(?:c|ca|circa|about|approx|approximately|est|around)\.?|[~\u2248\u00b1])"
_UNSURE = r"(?:prov|prelim|estimate)[a-z]*\.?"
_RANGE = re.compile(rf"(?i){_ABOUT}? ?{_NUMBER} ?(?:[-\u2013\u2014]|to) ?{_NUMBER}")
_ROUGH = re.compile(
    rf"(?i){_ABOUT} ?{_NUMBER}|{_NUMBER} ?(?:[?*]+|\(?(?:{_ABOUT}|{_UNSURE})\)?)"
    rf"|[(\[]{_NUMBER}[)\]]|{_NUMBER} ?(?:\u00b1|\+/-) ?[\d.,]+"
)
_BOUND = re.compile(
    rf"(?i)(?:[<>]=?|[\u2264\u2265]|at least|at most|over|under|min\.?|max\.?) ?{_NUMBER}"
    rf"|{_NUMBER} ?\+"
)
# A lone k or m is no mark, since it may stand for thousands or millions.
_MARK = (
    r"(?:[a-jln-z]|[*\u2020\u2021\u00a7#\u00b9\u00b2\u00b3\u02b0-\u02ff\u1d2c-\u1dbf\u2070-\u2079])"
)
_FOOTNOTED = re.compile(
    rf"{_NUMBER} ?({_MARK}(?:, ?{_MARK}|[*\u2020\u2021])*|\([a-z]\)|\[(?:[a-z]|\d\d?)\])"
)


def without_footnote(cell: Any) -> Any:
    """Take the mark from a count such as 33g, 33* or 33 [2]. Leave any other cell as it is."""
    found = _FOOTNOTED.fullmatch(cell) if isinstance(cell, str) else None
    return found[1] if found and is_number(found[1]) else cell


def written_ends(cell: Any) -> list[str]:
    """Return the two numbers of a range such as 120-150, the one of "c. 200", or none."""
    found = isinstance(cell, str) and (_RANGE.fullmatch(cell) or _ROUGH.fullmatch(cell))
    ends = [end for end in found.groups() if end] if found else []
    return ends if all(map(is_number, ends)) else []


def point_of(cell: Any, mark: str, point: str) -> float | None:
    """Return the number that stands for a range or an approximation, or None for anything else."""
    ends = [as_number(end, mark) for end in written_ends(cell)]
    low, high = (ends[0], ends[-1]) if ends else (None, None)
    # 120-50 may be short for 120-150, or a slip.
    if low is None or high is None or high < low:
        return None
    return low + RANGE_POINTS[point] * (high - low)


def is_bound(cell: Any) -> bool:
    """Tell whether a cell is such as <5 or 90+, for which no one number can stand."""
    return isinstance(cell, str) and bool(_BOUND.fullmatch(cell))


def is_inexact(cell: Any) -> bool:
    """Tell whether a cell is a range, an approximation or a bound."""
    return bool(written_ends(cell)) or is_bound(cell)
