"""From a file or a DataFrame to Observations."""

import os
from collections.abc import Collection, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError
from bayes_ss.data import names
from bayes_ss.data.catalogue import SPATIAL_EXAMPLE, example_path
from bayes_ss.data.layout import Records, to_records
from bayes_ss.data.limits import LIMITS, check_limit
from bayes_ss.data.observations import Observations
from bayes_ss.data.options import ReadOptions
from bayes_ss.data.populations import selected, to_population, to_sites
from bayes_ss.data.sites import Sites
from bayes_ss.data.table import Table, from_frame, from_rows
from bayes_ss.data.text_files import decode, split
from bayes_ss.data.workbooks import sheet_rows

TableSource: TypeAlias = pd.DataFrame | str | os.PathLike[str]
Source: TypeAlias = Observations | TableSource

_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old or a locked Excel workbook. Save it as xlsx or CSV",
    b"\x89HDF": "a NetCDF file, not a table. If it is a saved fit, open it with load",
    b"\x1f\x8b": "compressed. Unpack it first",
}


def read(
    source: Source,
    *,
    time: str | None = None,
    value: str | Sequence[str] | None = None,
    effort: str | None = None,
    where: Mapping[str, Any] | None = None,
    replicates: bool = False,
    missing: Any = None,
    log: bool | float = False,
    date_order: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    site: str | None = None,
    coords: Sequence[str] | None = None,
    lonlat: bool | None = None,
    stratum: str | None = None,
    covariate: str | None = None,
    name: str | None = None,
) -> Observations:
    """Read one population, or the sites of a spatial model.

    Options are needed only where the table is ambiguous, and the error then names the one to give.
    The result's `notes` say which columns were taken.

    Parameters
    ----------
    source : path, str or pandas.DataFrame
        A CSV, TSV, space-separated or xlsx file, or ``"example:NAME"``.
    time, value, effort : str, optional
        The columns of times, abundances and survey effort. `value` may be a list.
    where : mapping, optional
        Keep only the rows that have these values in these columns.
    replicates : bool
        Take all rows or columns as counts of one population, though they look like several.
    missing : str, number or list, optional
        Further codes for a missing count, such as -999.
    log : bool or float
        Whether the values are natural logarithms, or else the base of their logarithms.
    date_order : {"dmy", "mdy", "ymd"}, optional
    decimal : {".", ","}, optional
    sheet : str, optional
        The sheet of a workbook.
    encoding : str, optional
    site, coords, stratum, covariate, lonlat : optional
        The columns of `Sites`; `coords` is a pair. `lonlat` is true by default if their names are
        those of a longitude and a latitude.
    name : str, optional
        What to call the population.

    Returns
    -------
    Observations, or Sites if any column of theirs is named
    """
    given = {key: option for key, option in locals().items() if key != "source"}
    options = ReadOptions(**given)
    if isinstance(source, Observations):
        if options != ReadOptions():
            raise DataError("These data have already been read, so they take no reading options.")
        return source
    if options.site_columns or lonlat or (isinstance(source, str) and source == SPATIAL_EXAMPLE):
        return read_sites(source, options)
    data = to_population(read_records(source, options), options)
    if isinstance(source, str) and source.startswith("example:") and options == ReadOptions():
        data.notes = []  # there was nothing to choose
    return data


def read_sites(source: Source, options: ReadOptions | None = None) -> Sites:
    """Read many sites, finding their columns by name where none is given."""
    if isinstance(source, Sites):
        return source
    if isinstance(source, Observations):
        raise DataError("The spatial model needs sites. Read the data with site= and coords=.")
    options = options or ReadOptions()
    return to_sites(read_records(source, options), options)


def read_positions(source: TableSource) -> Sites:
    """Read a table that has a row for each site, with any `stratum`, and no counts."""
    table = read_table(source, ReadOptions())
    size, keys = len(table.rows), list(map(names.key_of, table.header))
    site = next((name for name in table.header if names.key_of(name) in names.SITE), None)
    if site is None:
        table.header, table.columns = [*table.header, "site"], [*table.columns, np.arange(size)]
    records = Records(np.zeros(size), None, np.ones(size), None, table, None, None)
    stratum = table.header[keys.index("stratum")] if "stratum" in keys else None
    return to_sites(records, ReadOptions(site=site, stratum=stratum, replicates=True))


def example(name: str) -> Observations:
    """Load one of the series that ship with the package.

    Parameters
    ----------
    name : str
        A name from `examples`, such as ``"redstart"``.

    Returns
    -------
    Observations
    """
    return read(f"example:{name}")


def read_records(source: Source, options: ReadOptions, reserved: Collection[str] = ()) -> Records:
    """Read every series of a table."""
    return selected(to_records(read_table(source, options), options, reserved), options)


def read_table(source: Source, options: ReadOptions) -> Table:
    """Find the named columns of cells in a source."""
    if isinstance(source, pd.DataFrame):
        return from_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise DataError(
            f"Cannot read a table from a {type(source).__name__}. Give a path or a DataFrame, or "
            "for one series Observations(time, abundance)."
        )
    given = os.fspath(source)
    path = example_path(given[len("example:") :]) if given.startswith("example:") else Path(given)
    content = _content(path)
    if content.startswith(b"PK\x03\x04"):
        rows, sheet = sheet_rows(content, options.sheet, options.named)
        table = from_rows(rows, options.named, None)
        table.notes.append(f"The sheet is {sheet!r}.")
    else:
        text, guess = decode(content, options.encoding)
        rows, delimiter = split(text, options.named)
        table = from_rows(rows, options.named, delimiter)
        table.notes += [f"The encoding is taken to be {guess}."] * bool(guess)
    table.name = path.stem
    return table


def _content(path: Path) -> bytes:
    try:
        check_limit("bytes", path.stat().st_size)
        with path.open("rb") as file:
            content = file.read(LIMITS["bytes"] + 1)  # a pipe does not tell its size
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}.") from error
    check_limit("bytes", len(content))
    for start, advice in _OTHER_FORMATS.items():
        if content.startswith(start):
            raise DataError(f"{path} is {advice}.")
    return content
