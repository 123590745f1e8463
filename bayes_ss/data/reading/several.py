"""From records to several series: a long table, a wide one, or a wide one with its errors apart."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError
from bayes_ss.data.files import names
from bayes_ss.data.files.table import brief, holds_values
from bayes_ss.data.observations import Observations
from bayes_ss.data.reading.choices import check_one_population, several_columns_error
from bayes_ss.data.reading.options import ReadOptions, reread
from bayes_ss.data.reading.populations import (
    arguments_of,
    names_in,
    prepared,
    with_named_errors,
)
from bayes_ss.data.reading.records import ROW, Records
from bayes_ss.data.reading.selection import blank_error
from bayes_ss.data.series_set import SeriesSet


def to_series(records: Records, options: ReadOptions) -> Observations:
    """Return the series of some records, finding their column by its name if none is given."""
    options = replace(options, series=(column := series_column(records, options)))
    for row in np.flatnonzero((names_in(records.others, column) == "") & records.is_counted)[:1]:
        raise blank_error(records.others, column, row)
    named = names_in(records.others, column)
    is_by_row = records.added == ROW and len(set(named)) == len(set(records.others.columns[0]))
    if not (options.replicates or is_by_row):
        check_one_population(records, options, named)
    records, warnings = prepared(records, options)
    table, arguments = records.others, arguments_of(records, options)
    del arguments["columns"][column]
    data = SeriesSet(names_in(table, column), **arguments, name=options.name or table.name)
    data._series_column = column
    data._is_wide = records.added is not None
    data._are_columns = column == records.added != ROW
    source = f"Series are from {column!r}."
    if column == records.added:
        source = f"Each {'row' if column == ROW else 'of those'} is a series."
    if empty := data.empty_series:
        warnings.append(f"These series have no count, and so add nothing: {brief(empty)}.")
    data.notes, data.warnings = [*table.notes[:1], source, *table.notes[1:]], warnings
    return with_named_errors(data, table, options)


def series_column(records: Records, options: ReadOptions) -> str:
    """Return the name of the column that tells the series apart."""
    table, added = records.others, records.added
    if options.series_column is not None:
        column = table.header[table.position(options.series_column)]
        if added in (None, ROW, column) or options.replicates:
            return column
        raise several_columns_error(records, can_be_series=False)
    if added == ROW:  # a name is a better way to call a row than its number
        size, columns = len(set(table.columns[0])), zip(table.header, table.columns, strict=True)
        return next((n for n, x in columns if len(set(x)) == size and not holds_values(x)), ROW)
    if added is not None:
        return added
    varied = [n for n, x in zip(table.header, table.columns, strict=True) if len(pd.unique(x)) > 1]
    likely = [name for name in varied if names.key_of(name) in names.POPULATION | {"colony"}]
    if len(likely) == 1 and not options.series:
        return likely[0]
    if not varied:
        raise DataError(
            "This table holds one series. For several, give it a column that names them, or a "
            "column of abundances for each."
        )
    raise DataError(
        f"Cannot tell which column names the series: {brief(likely or varied)}.",
        reread("To name it", series=max(likely or varied, key=names.is_place)),
    )


def with_error_table(records: Records, errors: Records, column: str, name: str) -> Records:
    """Add the cells of a table of the same shape, under a name, by their series and their time."""
    keys = [
        pd.MultiIndex.from_arrays([names_in(each.others, by), each.time])
        for each, by in ((records, column), (errors, errors.added or column))
    ]
    if not keys[1].is_unique:
        raise DataError("The table of errors repeats a time. Give it one row for each.")
    at = keys[1].get_indexer(keys[0])
    for row in np.flatnonzero((at < 0) & records.is_counted)[:1]:
        raise DataError(
            f"The table of errors has no cell for {keys[0][row][0]!r} at time "
            f"{records.label(row)}. Give it the columns and the times of the table of abundances."
        )
    table, cells = records.others, np.where(at < 0, np.nan, errors.abundance[at])
    others = replace(table, header=[*table.header, name], columns=[*table.columns, cells])
    return replace(records, others=others)
