"""From records to one population, to many sites, or to the series of a batch."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss._advice import Remedy, option
from bayes_ss._errors import DataError
from bayes_ss.data.files import names
from bayes_ss.data.files.columns import to_numbers
from bayes_ss.data.files.table import Table, brief, numbers, texts
from bayes_ss.data.observations import Observations, check_rows
from bayes_ss.data.reading import cautions
from bayes_ss.data.reading.abundances import abundances, value_warnings
from bayes_ss.data.reading.choices import check_one_population, stacked_columns
from bayes_ss.data.reading.known_errors import with_errors
from bayes_ss.data.reading.options import ReadOptions, as_list, reread
from bayes_ss.data.reading.positions import settled
from bayes_ss.data.reading.records import Records
from bayes_ss.data.reading.selection import blank_error
from bayes_ss.data.reading.zeros import with_zeros_outside
from bayes_ss.data.sites import Sites
from bayes_ss.data.times.checks import check_times, time_warnings
from bayes_ss.data.times.dates import label_of
from bayes_ss.data.times.years import by_year, within_years


def groups(records: Records, by: Sequence[str]) -> Iterator[tuple[tuple[str, ...], Records]]:
    """Split by some columns, in the order of first appearance."""
    table = records.others
    keys = pd.DataFrame({i: texts(table.columns[table.position(n)]) for i, n in enumerate(by)})
    is_blank = (keys == "").to_numpy()
    for row, at in np.argwhere(is_blank & records.is_counted[:, None])[:1]:
        raise blank_error(table, by[at], row)
    number = keys.groupby(list(keys), sort=False).ngroup().to_numpy()
    order, cells = np.argsort(number, kind="stable"), keys.to_numpy()
    for rows in np.split(order, np.cumsum(np.bincount(number))[:-1]):
        if not is_blank[rows[0]].any() or is_blank.any(axis=1).all():  # else no name and no count
            yield tuple(cells[rows[0]]), records.subset(rows)


def to_population(records: Records, options: ReadOptions, name: str | None = None) -> Observations:
    """Return the one population of some records, or say what tells several apart."""
    if not options.replicates:
        records = _without_copies(records)
        check_one_population(records, options)
    records, warnings = prepared(records, options)
    table = records.others
    data = Observations(**arguments_of(records, options), name=name or _name(table, options))
    data.notes, data.warnings = list(table.notes), warnings
    return with_named_errors(data, table, options)


def with_named_errors(data: Observations, table: Table, options: ReadOptions) -> Observations:
    """Take the known errors from any columns that the options name."""
    if options.errors is None:
        return data
    kind, columns = options.errors
    found = [name if (at := table.find(name)) is None else table.header[at] for name in columns]
    return with_errors(data, kind, list(map(str, found)), options)


def to_sites(records: Records, options: ReadOptions) -> Sites:
    """Return the sites of some records."""
    table = records.others
    has_sites = options.site or any(names.key_of(name) in names.SITE for name in table.header)
    if options.covariate and not (has_sites or options.coords):
        column = options.covariate
        raise DataError(
            f"{option('covariate')} describes the sites of the spatial model, and there are none.",
            Remedy("If it acts on growth", {"covariate": None, "growth": column}),
            Remedy("If it acts on the counts", {"covariate": None, "detection": column}),
        )
    if options.errors:
        without = reread("", **{options.errors[0]: None})
        raise DataError("The spatial model takes no known errors.", without)
    site = options.site or _only(table, names.SITE, "names the site", "site")
    east, north = as_list(options.coords) or (
        _only(table, each, "holds each coordinate", "coords") for each in (names.EAST, names.NORTH)
    )
    if names.key_of(east) in names.LATITUDE and names.key_of(north) in names.LONGITUDE:
        east, north = north, east
    lonlat = options.lonlat
    if lonlat is None:
        lonlat = names.key_of(east) in names.LONGITUDE and names.key_of(north) in names.LATITUDE
    if not options.replicates:
        check_one_population(records, options, names_in(table, site))
    options = replace(options, site=site, coords=(east, north))
    records, warnings = prepared(records, options)
    table = records.others

    def measured(name: str, what: str) -> np.ndarray:
        parsed = numbers(table, table.columns[table.position(name)], name, options.decimal)
        return to_numbers(parsed, what, table.rows)

    x, y = measured(east, "x coordinate"), measured(north, "y coordinate")
    positions, moves = settled(names_in(table, site), x, y, lonlat)
    data = Sites(
        names_in(table, site),
        positions[:, 0],
        positions[:, 1],
        stratum=None if options.stratum is None else names_in(table, options.stratum),
        covariate=None if options.covariate is None else measured(options.covariate, "covariate"),
        lonlat=lonlat,
        name=options.name or table.name,
        **arguments_of(records, options),
    )
    scale = "as longitude and latitude, so distances are in km" if lonlat else "on a plane"
    source = f"Sites are from {site!r}, at {east!r} and {north!r} {scale}."
    data.notes, data.warnings = [*table.notes, source, *moves], warnings
    data._site_columns = [table.header[table.position(name)] for name in options.site_columns]
    return data


def prepared(records: Records, options: ReadOptions) -> tuple[Records, list[str]]:
    """Turn one series, or several, into numbers for the years that were asked for."""
    records = replace(records, time=to_numbers(records.time, "time", records.others.rows))
    if options.time_format != "plain":
        check_times(records)
    records = within_years(records, options)
    table, effort = records.others, records.effort
    records = replace(
        records,
        abundance=abundances(records, options),
        effort=None if effort is None else to_numbers(effort, "effort", table.rows),
    )
    # A bad row is reported by its own name, before it is judged or merged with others.
    efforts = np.ones(table.rows.size) if records.effort is None else records.effort
    check_rows(records.time, records.abundance, efforts, table.rows, records.labels)
    warnings = [*table.warnings, *cautions.marked_rows(records)]
    warnings += cautions.unused_columns(records, options, has_sites=options.site is not None)
    grouping = options.site or options.series_column
    if grouping is None:
        warnings += cautions.uneven_replicates(records, options) + value_warnings(records, options)
        warnings += time_warnings(records) if options.time_format != "plain" else []
    site = None if grouping is None else names_in(table, grouping)
    records, uneven = by_year(records, options, site)
    if options.fill_zeros == "outside":
        records = with_zeros_outside(records, grouping)
    return records, warnings + uneven


def names_in(table: Table, name: str) -> np.ndarray:
    """Return a column as text."""
    return texts(table.columns[table.position(name)])


def arguments_of(records: Records, options: ReadOptions) -> dict[str, Any]:
    """Return what `Observations` takes."""
    table = records.others
    return {
        "time": records.time,
        "abundance": records.abundance,
        "effort": records.effort,
        "columns": {
            name: _numeric_if_possible(table, cells, name, options)
            for name, cells in zip(table.header, table.columns, strict=True)
        },
        "rows": table.rows,
        "labels": records.labels,
        "unit": records.unit,
    }


def _without_copies(records: Records) -> Records:
    """Take the first of several columns of abundances that are all the same."""
    columns, table = stacked_columns(records), records.others
    if len(columns) < 2:
        return records
    rows = [np.flatnonzero(table.columns[0] == name) for name in columns]
    first = pd.Series(records.abundance[rows[0]])
    if not all(first.equals(pd.Series(records.abundance[each])) for each in rows[1:]):
        return records
    note = "Those columns hold the same counts, which are used once."
    table = replace(table.only(range(1, len(table.header))), notes=[*table.notes])
    table.notes.insert(1, note)
    return replace(records, others=table, added=None).subset(rows[0])


def _name(table: Table, options: ReadOptions) -> str | None:
    if options.name is not None:
        return options.name
    for header, cells in zip(table.header, table.columns, strict=True):
        is_name = names.key_of(header) in ("population", "species", "name", "commonname")
        if is_name and pd.unique(cells).size == 1 and isinstance(cells[0], str) and cells[0]:
            return cells[0]
    chosen = [label_of(each) for each in (options.where or {}).values()]
    return ", ".join(filter(None, [table.name, *chosen])) or None


def _only(table: Table, usual: frozenset[str], what: str, named_by: str) -> str:
    found = [name for name in table.header if names.key_of(name) in usual]
    if len(found) != 1:
        raise DataError(
            f"Cannot tell which column {what}. The spare columns are {brief(table.header)}. Name "
            f"it with {option(named_by)}."
        )
    return found[0]


def _numeric_if_possible(
    table: Table, cells: np.ndarray, name: str, options: ReadOptions
) -> np.ndarray:
    try:
        parsed = numbers(table, cells, name, options.decimal)
    except DataError:  # it is ambiguous, and may never be used
        return cells
    return parsed if parsed.dtype == float else cells
