"""Writing data as a tidy table."""

import itertools
import json
import os
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss._advice import Caller, called_by
from bayes_ss._errors import DataError
from bayes_ss._foresight import end_any_rehearsal
from bayes_ss.data.files.spreadsheets import write_csv
from bayes_ss.data.observations import Observations, in_given_order
from bayes_ss.data.reading.entry import read_as_given
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.sites import Sites
from bayes_ss.data.tidy import OPTIONS_COLUMN
from bayes_ss.data.times.dates import DATE_ORDERS, label_of

# These say that each column is just what it seems, so that the reader asks nothing.
_AS_WRITTEN = {
    "value": "abundance",
    "replicates": True,
    "missing": "none",
    "log": "none",
    "time_format": "plain",
    "decimal": ".",
    "fill_zeros": "none",
}


def write_tidy(data: Observations, path: str | os.PathLike[str]) -> None:
    """Write the plainest table that is read back as the same data."""
    end_any_rehearsal()
    for frame, options in _forms(data):
        if _reads_back(frame, options, data):
            if options:
                frame[OPTIONS_COLUMN] = [json.dumps(options), *[""] * (len(frame) - 1)]
            write_csv(frame, path)
            return
    raise DataError("These data cannot be written so that they are read back the same.")


def _forms(data: Observations) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """Yield tables with the options that they need, the plainest first."""
    given = in_given_order(data)
    naming, needed = _naming_columns(data)
    time = data.unit or "time"
    measured = {"abundance": given["abundance"]}
    for name in ("effort", "se_log"):
        if given[name] is not None:
            measured[name] = given[name]
            needed[name] = name
    used = {*data._error_columns, *getattr(data, "_site_columns", ())}
    others = {name: cells for name, cells in data._others.items() if name not in used}
    labelled = {} if given["labels"] is None else {"date": given["labels"]}
    for name, times in (labelled | {time: given["time"]}).items():
        columns = naming | {name: times} | measured
        taken = {each.casefold() for each in columns}
        columns |= {f"{x}_column" if x.casefold() in taken else x: y for x, y in others.items()}
        frame = pd.DataFrame(columns)[~np.isnan(given["time"])].map(_cell)
        if not needed.keys() - {"effort"}:
            yield frame, {}
        certain = {"time": name, "effort": "none"} | _AS_WRITTEN | needed
        orders = ({"date_order": order} for order in DATE_ORDERS if name == "date")
        for more in itertools.chain([{}], orders):
            yield frame, certain | more


def _naming_columns(data: Observations) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the columns that say whose count each row is, and the options that name them."""
    if isinstance(data, SeriesSet):
        return {data._series_column: data._series}, {"series": data._series_column}
    if not isinstance(data, Sites):
        return {}, {}
    columns = {name: cells.to_numpy() for name, cells in data._site_table.items()}
    options = {name: name for name in ("site", "stratum", "covariate") if name in columns}
    return columns, options | {"coords": ["x", "y"], "lonlat": bool(data.lonlat)}


def _cell(cell: Any) -> str:
    if not isinstance(cell, str) and pd.isna(cell):
        return ""
    # A float keeps every digit that it needs.
    return repr(float(cell)).removesuffix(".0") if isinstance(cell, float) else label_of(cell)


def _reads_back(frame: pd.DataFrame, options: dict[str, Any], data: Observations) -> bool:
    try:
        with called_by(Caller()):
            again = read_as_given(frame, options)
    except DataError:
        return False
    pairs = ((getattr(again, x), getattr(data, x)) for x in ("time", "abundance", "effort"))
    is_same = len(again) == len(data) and all(np.allclose(a, b, 1e-12, 0) for a, b in pairs)
    return is_same and again.unit == (data.unit or again.unit)
