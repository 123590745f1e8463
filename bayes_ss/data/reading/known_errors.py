"""The known error of each abundance, as the standard error of its logarithm."""

import copy
import math
import re
from collections.abc import Callable, Sequence
from statistics import NormalDist
from typing import TypeVar

import numpy as np

from bayes_ss._advice import Remedy, offer
from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.files import names
from bayes_ss.data.files.numbers import decimal_mark, parse_column
from bayes_ss.data.files.table import as_cells
from bayes_ss.data.observations import Observations, row_name
from bayes_ss.data.reading.options import ReadOptions, reread
from bayes_ss.data.sites import Sites

_Data = TypeVar("_Data", bound=Observations)
_MEANINGS = {
    "se": "standard error",
    "cv": "coefficient of variation",
    "se_log": "standard error of the logarithm",
    "limits": "95% limits",
}
_LARGEST_USUAL_CV = 2.0
UNUSED = "The error of each count may be in"


def with_errors(
    data: _Data, kind: str, columns: Sequence[str], options: ReadOptions | None = None
) -> _Data:
    """Return the data with the errors that one of their other columns, or a pair, holds."""
    options = options or ReadOptions()
    values = [_measured(data, name, kind, options) for name in columns]
    per_log = math.log(options.log) if options.log and options.log is not True else 1.0

    def refuse(is_bad: np.ndarray, problem: Callable[[int], str]) -> None:
        for row in np.flatnonzero(is_bad)[:1]:
            raise DataError(f"In {row_name(data, row)}, {problem(row)}")

    # A zero has no error on the log scale, whatever its row says.
    values = [np.where(data.abundance == 0, np.nan, each) for each in values]
    is_given = ~np.isnan(values)
    refuse(is_given[0] != is_given[-1], lambda row: "one limit is missing. Give it.")
    if not is_given.any():
        raise DataError(
            f"No abundance above 0 has an error in {columns[0]!r}.", reread("", **{kind: None})
        )
    if kind == "limits":
        lower, upper = (np.exp(per_log * x) if options.log else x for x in values)
        refuse(
            (lower <= 0) | (lower > data.abundance) | (upper < data.abundance),
            lambda row: (
                f"the limits {lower[row]:g} and {upper[row]:g} must be above 0, and lie "
                f"below and above the abundance {data.abundance[row]:g}. Correct them."
            ),
        )
        errors = np.log(upper / lower) / (2 * NormalDist().inv_cdf(0.975))
    else:
        given = values[0]
        refuse(given < 0, lambda row: f"the error {given[row]:g} is negative. Correct it.")
        if kind == "se_log" or (kind == "se" and options.log):
            errors = per_log * given
        else:
            errors = np.sqrt(np.log1p((given / (data.abundance if kind == "se" else 1)) ** 2))
    quoted, result = " and ".join(map(repr, columns)), copy.copy(data)
    result._take_errors(errors)
    result.notes = [*data.notes, f"Known errors are from {quoted}, as the {_MEANINGS[kind]}."]
    if lacking := int(np.sum(np.isnan(errors) & (data.abundance > 0))):
        result.notes.append(
            f"The error is not given, and so is estimated, in {lacking} of the rows."
        )
    if not data.abundance.all():
        result.notes.append("A zero is taken to have the error of a typical row.")
    result.warnings = [each for each in data.warnings if not each.startswith(UNUSED)]
    result._error_columns = list(columns)
    return result


def with_likely_errors(data: _Data) -> _Data:
    """Use a column whose name says what kind of error it holds, if there is one and it is sound.

    Otherwise return the same object, whose warnings name any such column.
    """
    is_plain = not isinstance(data, Sites) and data.se_log is None
    if is_plain and (found := likely_errors(list(data._others))):
        try:
            return with_errors(data, *found)
        except DataError:
            pass
    return data


def likely_errors(header: Sequence[str]) -> tuple[str, list[str]] | None:
    """Return the kind and the columns of the one error of the abundance that some names show."""
    kinds = {name: names.kind_of_error(name) for name in header}
    for kind in ("se_log", "cv", "se"):
        if len(columns := [name for name in header if kinds[name] == kind]) == 1:
            return kind, columns
    columns = [name for side in ("lower", "upper") for name in header if kinds[name] == side]
    return ("limits", columns) if [kinds[x] for x in columns] == ["lower", "upper"] else None


def ways_to_use(header: Sequence[str]) -> list[Remedy]:
    """Return the options that would use some columns of errors."""
    if found := likely_errors(header):
        kind, columns = found
        return [reread("To use it", **{kind: columns if kind == "limits" else columns[0]})]
    if [names.side_of(name) for name in header] == [-1, 1]:
        return [offer(reread("If they are 95% limits", limits=list(header)))]
    single = [name for name in header if not names.side_of(name)]
    return [offer(reread(f"If {name!r} is its standard error", se=name)) for name in single[:1]]


def _measured(data: Observations, name: str, kind: str, options: ReadOptions) -> Floats:
    """Return a column's number, or NaN, in each row that has an abundance."""
    if name not in data._others:
        raise DataError(f"The column {name!r} has another use, so it cannot hold the errors.")
    cells = data._others[name][data._order]
    is_percent = np.array([kind == "cv" and str(cell).endswith("%") for cell in cells])
    cells = as_cells(
        [str(c)[:-1].strip() if x else c for c, x in zip(cells, is_percent, strict=True)]
    )
    mark = options.decimal or decimal_mark(list(cells), name, None)
    parsed = parse_column(cells, mark, options.codes)
    for row, cell in enumerate(parsed):
        if isinstance(cell, str) or math.isinf(cell):
            raise DataError(
                f"The error in {name!r} is {cell!r}, which is not a number, in "
                f"{row_name(data, row)}. Correct it, or leave it empty."
            )
    parsed = parsed.astype(float)
    if kind != "cv":
        return parsed
    parsed = parsed / np.where(is_percent | bool(re.search(r"(?i)%|percent|pct", name)), 100, 1)
    if np.isfinite(parsed).any() and np.nanmedian(parsed) > _LARGEST_USUAL_CV:
        raise DataError(
            f"The CVs in {name!r} are about {np.nanmedian(parsed):g}, so they may be percentages. "
            f"If so, call the column '{name} %'.",
            Remedy(
                "If they are errors of the logarithm", {"cv": None, "se_log": name}, "read", False
            ),
        )
    return parsed
