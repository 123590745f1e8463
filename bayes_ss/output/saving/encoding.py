"""The parts of a fit as JSON values, and back."""

import datetime as dt
from collections.abc import Mapping
from dataclasses import asdict
from functools import singledispatch
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss._advice import Remedy, cause_of, caution, remedies_of
from bayes_ss.data.observations import Observations, in_given_order
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.sites import Sites

Json = dict[str, Any]


def encode_array(cells: Any) -> Json:
    """Keep numbers, text, lists and dates as they are, and anything else as its text."""
    cells = np.asarray(cells)
    items = cells.astype(str) if cells.dtype.kind in "mM" else cells
    return {"dtype": cells.dtype.str, "cells": [_encode_cell(cell) for cell in items.tolist()]}


def decode_array(stored: Json) -> np.ndarray:
    """Undo `encode_array`."""
    cells = (pd.Timestamp(c["date"]) if isinstance(c, dict) else c for c in stored["cells"])
    array = np.fromiter(cells, object, len(stored["cells"]))
    return array.astype(stored["dtype"])


def encode_table(table: pd.DataFrame | None) -> Json | None:
    """Encode a table with its index and the type of each column."""
    if table is None:
        return None
    columns = {name: encode_array(column) for name, column in table.items()}
    return {"index": encode_array(table.index), "name": table.index.name, "columns": columns}


def decode_table(stored: Json | None) -> Any:
    """Undo `encode_table`."""
    if stored is None:
        return None
    index = pd.Index(decode_array(stored["index"]), name=stored["name"])
    return pd.DataFrame({name: decode_array(x) for name, x in stored["columns"].items()}, index)


def encode_data(data: Observations) -> Json:
    """Encode every row, in the user's own order. Warnings are notes to the first release."""
    stored = {
        name: each.tolist() if isinstance(each, np.ndarray) else each
        for name, each in in_given_order(data).items()
        if name != "se_log" or each is not None
    }
    stored["columns"] = {name: encode_array(cells) for name, cells in data._others.items()}
    stored["notes"] = [*data.notes, *map(cause_of, data.warnings)]
    if data.se_log is not None:
        stored["error_columns"] = list(data._error_columns)
    return stored | _encode_members(data)


@singledispatch
def _encode_members(data: Observations) -> Json:
    """Encode what tells the rows of several series apart."""
    return {}


@_encode_members.register
def _encode_sites(data: Sites) -> Json:
    return {"sites": encode_table(data._site_table), "lonlat": data.lonlat}


@_encode_members.register
def _encode_series(data: SeriesSet) -> Json:
    return {"series": data._series.tolist()}


def decode_data(stored: Json, warnings: list[str]) -> Observations:
    """Undo `encode_data`."""
    apart = "notes", "sites", "error_columns"
    arguments = {name: each for name, each in stored.items() if name not in apart}
    arguments["columns"] = {name: decode_array(x) for name, x in stored["columns"].items()}
    if "sites" in stored:
        data: Observations = Sites(**decode_table(stored["sites"]), **arguments)
    else:
        data = (SeriesSet if "series" in stored else Observations)(**arguments)
    data.warnings, data._error_columns = warnings, stored.get("error_columns", ())
    data.notes = [note for note in stored["notes"] if note not in map(cause_of, warnings)]
    return data


def encode_warnings(warnings: list[str]) -> Json:
    """Encode each warning apart from its remedies, which are spelt anew for whoever loads it."""
    remedies = [[asdict(each) for each in remedies_of(warning)] for warning in warnings]
    return {"warnings": list(map(cause_of, warnings)), "remedies": remedies}


def decode_warnings(stored: Json) -> list[str]:
    """Undo `encode_warnings`."""
    causes = stored.get("warnings", [])
    remedies = stored.get("remedies", [[]] * len(causes))
    return [
        caution(cause, *(Remedy(**each) for each in own))
        for cause, own in zip(causes, remedies, strict=True)
    ]


def encode_priors(priors: Any) -> Any:
    """Encode what was given as `priors`."""
    if not isinstance(priors, Mapping):
        return priors
    from bayes_ss.graph.models.stored_priors import store_prior

    return {n: x if isinstance(x, str | Mapping) else store_prior(x) for n, x in priors.items()}


def _encode_cell(cell: Any) -> Any:
    if isinstance(cell, np.generic):
        cell = cell.item()
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return None
    if isinstance(cell, dt.date):
        return {"date": cell.isoformat()}
    if isinstance(cell, list):
        return list(map(_encode_cell, cell))
    return cell if isinstance(cell, str | int | float) else str(cell)
