"""From records to one population, to many sites, or to the series of a batch."""

import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError
from bayes_ss.data import names
from bayes_ss.data.layout import ROW, Records, numbers
from bayes_ss.data.numbers import as_number, is_missing
from bayes_ss.data.observations import Observations, to_numbers
from bayes_ss.data.options import ReadOptions, as_list
from bayes_ss.data.sites import Sites
from bayes_ss.data.table import Table, brief
from bayes_ss.data.times import label_of

_CODES = (99, 999, 9999, 99999, 999999)


def selected(records: Records, options: ReadOptions) -> Records:
    """Keep the rows that `where` asks for."""
    for name, wanted in (options.where or {}).items():
        column = records.others.columns[records.others.position(name)]
        index, distinct = pd.factorize(column, use_na_sentinel=False)
        wanted = label_of(wanted).strip()
        matches = np.array([label_of(cell) == wanted for cell in distinct])
        if not matches.any():
            matches = np.array([_loosely(cell) == _loosely(wanted) for cell in distinct])
        if not matches.any():
            raise DataError(f"No row has {name} = {wanted}. That column holds {brief(distinct)}.")
        records = records.subset(np.flatnonzero(matches[index]))
        table = records.others
        table.notes = [*table.notes, f"Only the rows with {name} = {wanted} are used."]
    return records


def groups(records: Records, by: Sequence[str]) -> Iterator[tuple[tuple[str, ...], Records]]:
    """Split by some columns, in the order of first appearance."""
    table = records.others
    keys = pd.DataFrame({i: _texts(table.columns[table.position(n)]) for i, n in enumerate(by)})
    number = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    order, cells = np.argsort(number, kind="stable"), keys.to_numpy()
    for rows in np.split(order, np.cumsum(np.bincount(number))[:-1]):
        yield tuple(cells[rows[0]]), records.subset(rows)


def to_population(records: Records, options: ReadOptions, name: str | None = None) -> Observations:
    """Return the one population of some records, or say what tells several apart."""
    table = records.others
    if not options.replicates:
        _check_one_population(records)
    data = Observations(**_arguments(records, options), name=name or _name(table, options))
    data.notes = list(table.notes)
    return data


def to_sites(records: Records, options: ReadOptions) -> Sites:
    """Return the sites of some records."""
    table = records.others
    site = options.site or _only(table, names.SITE, "names the site", "--site COLUMN")
    east, north = as_list(options.coords) or (
        _only(table, each, "holds each coordinate", "--coords X,Y")
        for each in (names.EAST, names.NORTH)
    )
    if names.key_of(east) in names.LATITUDE and names.key_of(north) in names.LONGITUDE:
        east, north = north, east
    lonlat = options.lonlat
    if lonlat is None:
        lonlat = names.key_of(east) in names.LONGITUDE and names.key_of(north) in names.LATITUDE

    def cells(name: str) -> np.ndarray:
        return table.columns[table.position(name)]

    def measured(name: str) -> np.ndarray:
        return numbers(table, cells(name), name, ReadOptions(decimal=options.decimal))

    if not options.replicates:
        _check_one_population(records, _texts(cells(site)))
    data = Sites(
        _texts(cells(site)),
        measured(east),
        measured(north),
        stratum=None if options.stratum is None else _texts(cells(options.stratum)),
        covariate=None if options.covariate is None else measured(options.covariate),
        lonlat=lonlat,
        name=options.name or table.name,
        **_arguments(records, options),
    )
    scale = "as longitude and latitude, so distances are in km" if lonlat else "on a plane"
    data.notes = [*table.notes, f"Sites are from {site!r}, at {east!r} and {north!r} {scale}."]
    return data


def _arguments(records: Records, options: ReadOptions) -> dict[str, Any]:
    table = records.others
    return {
        "time": records.time,
        "abundance": _abundance(records, options),
        "effort": records.effort,
        "columns": {
            name: _numeric_if_possible(table, cells, name, options)
            for name, cells in zip(table.header, table.columns, strict=True)
        },
        "rows": table.rows,
        "labels": records.labels,
        "unit": records.unit,
    }


def _abundance(records: Records, options: ReadOptions) -> np.ndarray:
    """Undo logarithms, and stop at what may be a code for a missing count."""
    rows = records.others.rows
    values = to_numbers(records.abundance, "abundance", rows)
    sizes = np.abs(values[~np.isnan(values)])
    largest = sizes.max(initial=0)
    stands_out = largest in _CODES and largest > 10 * sizes[sizes < largest].max(initial=0) > 0
    if stands_out and options.missing is None and (options.log or largest > 99):
        row = np.flatnonzero(np.abs(values) == largest)[0]
        raise DataError(
            f"The abundance in {rows[row]} is {values[row]:g}, which may be a code for a missing "
            f"count. If so, use --missing={values[row]:g}; if it is real, --missing=none (in "
            "Python, missing=)."
        )
    if not options.log:
        return values
    logs = values * (1.0 if options.log is True else math.log(options.log))
    for row in np.flatnonzero(np.abs(logs) > 700)[:1]:
        raise DataError(f"The value {values[row]:g} in {rows[row]} is too large for a logarithm.")
    return np.exp(logs)


def _check_one_population(records: Records, site: np.ndarray | None = None) -> None:
    table = records.others
    keys = dict(enumerate(map(names.key_of, table.header)))
    if records.added not in (None, ROW):
        columns = pd.unique(table.columns[0])
        if columns.size > 1 and not all(re.match(r"(?i)rep(licate)?\W*_?\d", n) for n in columns):
            raise DataError(
                f"Several columns may hold the abundance: {brief(columns)}. Choose one with "
                "--value (in Python, value=). If they are replicate counts of one population, use "
                "--replicates; to fit each in turn, use batch."
            )
        keys[0] = "replicate"
    varied = [i for i in keys if pd.unique(table.columns[i]).size > 1]
    if not varied:
        return
    is_counted = ~pd.isna(records.abundance)
    frame = pd.DataFrame({i: _texts(table.columns[i]) for i in varied})[is_counted]
    where = np.zeros(len(frame)) if site is None else site[is_counted]
    replicates = [frame[i].to_numpy() for i in varied if keys[i] in names.REPLICATE]
    by_site = frame.groupby(where).nunique().max()
    by_survey = frame.groupby([where, records.time[is_counted], *replicates]).nunique().max()
    # A name that differs in every row numbers the rows, not the populations.
    named = [
        i
        for i in varied
        if (keys[i] in names.POPULATION or table.header[i] == records.added)
        and keys[i] != "replicate"
        and 1 < by_site[i] < len(frame) + (keys[i] != "id")
    ]
    for at in [*named, *(i for i in varied if by_survey[i] > 1)][:1]:
        name, found = table.header[at], frame[at].unique()
        raise DataError(
            f"There may be several populations: the column {name!r} holds {brief(found)}. Choose "
            f"one with --where '{name}={found[0]}' (in Python, where=), or fit each with batch "
            f"--by '{name}'. If the rows are counts of one population, use --replicates."
        )


def _name(table: Table, options: ReadOptions) -> str | None:
    if options.name is not None:
        return options.name
    for header, cells in zip(table.header, table.columns, strict=True):
        is_name = names.key_of(header) in ("population", "species", "name", "commonname")
        if is_name and pd.unique(cells).size == 1 and isinstance(cells[0], str) and cells[0]:
            return cells[0]
    chosen = [label_of(each) for each in (options.where or {}).values()]
    return ", ".join(filter(None, [table.name, *chosen])) or None


def _only(table: Table, usual: frozenset[str], what: str, option: str) -> str:
    found = [name for name in table.header if names.key_of(name) in usual]
    if len(found) != 1:
        raise DataError(
            f"Cannot tell which column {what}. Use {option} (in Python, read the data with "
            f"{option.split()[0][2:]}=)."
        )
    return found[0]


def _texts(cells: np.ndarray) -> np.ndarray:
    index, distinct = pd.factorize(cells, use_na_sentinel=False)
    texts = ["" if not isinstance(c, str) and is_missing(c) else label_of(c) for c in distinct]
    return np.array(texts, dtype=object)[index]


def _loosely(cell: Any) -> Any:
    number = as_number(cell, ".")
    return label_of(cell).casefold() if number is None else number


def _numeric_if_possible(
    table: Table, cells: np.ndarray, name: str, options: ReadOptions
) -> np.ndarray:
    try:
        parsed = numbers(table, cells, name, ReadOptions(decimal=options.decimal))
    except DataError:  # it is ambiguous, and may never be used
        return cells
    return parsed if parsed.dtype == float else cells
