"""A tidy copy of some data, which is read back as the same data with no option.

Where the columns alone would leave a doubt, as they do for several series, the options that settle
it are kept in the first cell of a last column. So the file stays a plain table.
"""

import json
import os
from collections.abc import Mapping
from typing import Any

import pandas as pd

from bayes_ss._errors import DataError
from bayes_ss.data.files.rows import from_rows
from bayes_ss.data.files.table import Table, from_frame, texts
from bayes_ss.data.files.text_files import decode, split
from bayes_ss.data.reading.options import ReadOptions, as_list

OPTIONS_COLUMN = "bayes_ss_options"
SITE_OPTIONS = ("site", "coords", "lonlat", "stratum", "covariate")
_ERROR_OPTIONS = ("se", "cv", "se_log", "limits")
_STORED = {
    *("time", "value", "effort", "series", "se_log", "replicates", "missing", "log"),
    *("time_format", "date_order", "decimal", "fill_zeros", *SITE_OPTIONS),
}
_HEADER_BYTES = 10_000


def with_stored_options(source: object, given: Mapping[str, Any], by: Any = None) -> dict[str, Any]:
    """Add the options that a tidy table holds, but for those that the given ones overrule."""
    stored = _stored_options(source)
    chosen = {str(name).casefold() for name in (*(given.get("where") or ()), *as_list(by))}
    overruled: list[str] = []
    if any(given.get(name) for name in SITE_OPTIONS) or _is_among(stored.get("series"), chosen):
        overruled.append("series")
    if given.get("series") or _is_among(stored.get("site"), chosen):
        overruled += SITE_OPTIONS
    if any(given.get(name) is not None for name in _ERROR_OPTIONS):
        overruled.append("se_log")
    kept = {
        name: value
        for name, value in stored.items()
        if name not in overruled and given.get(name) in (None, False)
    }
    return {**given, **kept}


def without_stored_options(table: Table) -> Table:
    """Leave out the column that holds them."""
    return table.only(at for at, name in enumerate(table.header) if name != OPTIONS_COLUMN)


def _is_among(column: object, names: set[str]) -> bool:
    return isinstance(column, str) and column.casefold() in names


def _stored_options(source: object) -> dict[str, Any]:
    if isinstance(source, pd.DataFrame) and OPTIONS_COLUMN in source.columns:
        table = from_frame(source[[OPTIONS_COLUMN]])
    elif isinstance(source, str | os.PathLike) and _begins_with_the_column(source):
        with open(source, "rb") as file:
            rows, delimiter = split(decode(file.read(), None)[0], ())
        table = from_rows(rows, ReadOptions(), delimiter)
    else:
        return {}
    at = table.find(OPTIONS_COLUMN)
    written = "{}" if at is None else next(filter(None, texts(table.columns[at])), "{}")
    try:
        stored = json.loads(written)
    except ValueError:
        stored = None
    if not isinstance(stored, dict) or not stored.keys() <= _STORED:
        raise DataError(
            f"The column {OPTIONS_COLUMN!r} has been changed, and its options cannot be read. "
            "Remove it, or write the table again."
        )
    return stored


def _begins_with_the_column(path: str | os.PathLike[str]) -> bool:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return OPTIONS_COLUMN.encode() in file.readline(_HEADER_BYTES)
