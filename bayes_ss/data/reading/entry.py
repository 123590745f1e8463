"""From a file or a DataFrame to Observations."""

import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayes_ss._advice import current_caller, option
from bayes_ss._errors import DataError
from bayes_ss._files import can_be_read_again
from bayes_ss._foresight import is_rehearsal, remembered
from bayes_ss.data.catalogue import SPATIAL_EXAMPLE, example_path
from bayes_ss.data.files import names
from bayes_ss.data.files.limits import LIMITS, check_limit
from bayes_ss.data.files.rows import asks_for_total, from_rows
from bayes_ss.data.files.table import Table, as_cells, from_frame
from bayes_ss.data.files.text_files import decode, split
from bayes_ss.data.files.trim import trim_of, trim_table
from bayes_ss.data.files.workbooks import is_workbook, sheet_table
from bayes_ss.data.observations import Observations
from bayes_ss.data.reading.calls import ReadCall
from bayes_ss.data.reading.options import Column, ReadOptions
from bayes_ss.data.reading.populations import to_population, to_sites
from bayes_ss.data.reading.records import Records, to_records
from bayes_ss.data.reading.several import series_column, to_series, with_error_table
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.sites import Sites
from bayes_ss.data.tidy import with_stored_options, without_stored_options
from bayes_ss.data.times.years import year_notes

TableSource: TypeAlias = pd.DataFrame | str | os.PathLike[str]
Source: TypeAlias = Observations | TableSource

_OTHER_FORMATS = {
    b"\x89HDF": "a NetCDF file, not a table. If it is a saved fit, open it with load",
    b"\x1f\x8b": "compressed. Unpack it first",
}


def read(
    source: Source,
    *,
    time: Column | None = None,
    value: Column | Sequence[Column] | None = None,
    effort: Column | None = None,
    where: Mapping[Any, Any] | None = None,
    replicates: bool = False,
    missing: Any = None,
    log: bool | float | str = False,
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
    time_format: str | None = None,
    years: str | Sequence[float | None] | None = None,
    whole_years: bool = False,
    per_year: str | None = None,
    year_begins: int | None = None,
    ranges: str | None = None,
    fill_down: str | Sequence[str] | None = None,
    se: Column | TableSource | None = None,
    cv: Column | TableSource | None = None,
    se_log: Column | TableSource | None = None,
    limits: Sequence[Column] | None = None,
    covariates: str | Sequence[str] | None = None,
    series: Column | bool | None = None,
    fill_zeros: str | None = None,
    visits: TableSource | None = None,
    footnotes: bool = False,
) -> Observations:
    """Read one population, several series, or the sites of a spatial model.

    Options are needed only where the table is ambiguous, and the error then ends with the call that
    has them.
    The result's `notes` say which columns were taken, and its `warnings` what may change the
    meaning of a count.

    Parameters
    ----------
    source : path, str or pandas.DataFrame
        A CSV, TSV, space-separated, xlsx, xls or ods file, TRIM's .tcf or .dat, or
        ``"example:NAME"``.
    time, value, effort : str or int, optional
        The columns of times, abundances and survey effort. `value` may be a list, and `effort`
        "none". In a file with no header, a column is named by its position, from 1.
    where : mapping, optional
        Keep only the rows that have these values in these columns.
    replicates : bool
        Take all rows or columns as counts of one population, though they look like several.
    missing : str, number or list, optional
        Further codes for a missing count, such as -999.
    log : bool, float or "none"
        True for natural logarithms, or else their base. "none" says that values which look like
        logarithms are not.
    date_order : {"dmy", "mdy", "ymd"}, optional
        The order of day, month and year, where the dates do not show it.
    decimal : {".", ","}, optional
        The decimal mark, where the numbers do not show it.
    sheet : str, optional
        The sheet of a workbook.
    encoding : str, optional
        The text's encoding, such as cp1250, in place of a guess.
    site, coords, stratum, covariate, lonlat : optional
        The columns of `Sites`; `coords` is a pair. `lonlat` is true by default if their names are
        those of a longitude and a latitude.
    name : str, optional
        What to call the population.
    time_format : str, optional
        How the times are coded: "yy", "season", "yyyymm", "yyyyww", "yyyyq", "yyyyddd",
        "yyyymmdd", "yymm" or "yymmdd". With "plain" they are right as written, though they jump.
    years : pair or str, optional
        The first and last year to keep, such as ``(1990, 2010)`` or ``"1990-"``.
    whole_years : bool
        Take one dated survey a year as that year.
    per_year : {"mean", "peak", "sum"}, optional
        Reduce the surveys of each year to one count.
    year_begins : int, optional
        The month in which a year begins, for those three.
    ranges : {"middle", "low", "high"}, optional
        Read a count such as 120-150 at this point, and one such as "c. 200" as its number.
    fill_down : str or list of str, optional
        Columns in which a blank stands for the value above it.
    se, cv, se_log, limits : optional
        The column of each abundance's known standard error, of its coefficient of variation, or of
        the standard error of its logarithm; or the pair of columns of its 95% limits. Every fit
        then adds that variance to `tau2`. The error of rows that give none is estimated. With
        `series`, the first three may instead be a second table of the same shape, as JARA has.
    covariates : str or list of str, optional
        Columns that a model will use, and that are not to be taken for anything else.
    series : str or True, optional
        The column that names each row's series, or True for a table with a column for each.
    fill_zeros : {"surveys", "outside", "none"}, optional
        With "surveys", a survey that the table shows, for any species, with no row for this one,
        counted none. With "outside", each series or site held none before its first row and after
        its last. With "none", a row that is not there is a gap, whatever the table looks like.
    visits : path or pandas.DataFrame, optional
        A table of the surveys, such as Darwin Core's events, which is joined by the columns that
        the two share. A survey with no row for the species counted none.
    footnotes : bool
        Read a count with a footnote mark, such as 33g, as its number.

    Returns
    -------
    Observations; or a SeriesSet or Sites, if any column of theirs is named

    Examples
    --------
    >>> data = ss.read("example:colonies", where={"colony": "North Rock"}, years=(2000, 2002))
    >>> data.time.tolist()
    [2000.0, 2001.0]
    """
    given = {key: x for key, x in locals().items() if key != "source" and x is not None}
    given = {key: x for key, x in given.items() if x is not False or key == "lonlat"}
    if isinstance(source, Observations):
        if any(x is not False for x in given.values()):
            raise DataError("These data have already been read, so they take no reading options.")
        return source
    try:
        return read_as_given(source, given)
    except DataError as error:
        if current_caller().foresees or is_rehearsal() or not can_be_read_again(source):
            raise
        raise ReadCall(read_as_given, source, given).explained(error) from None


def read_as_given(source: TableSource, given: Mapping[str, Any]) -> Observations:
    """Do the work of `read`, and stop at the first error."""
    given = with_stored_options(source, given)
    if given.get("series"):
        return _read_series(source, given)
    options = ReadOptions(**given)
    is_example = isinstance(source, str) and source.startswith("example:")
    is_all_sites = is_example and source == SPATIAL_EXAMPLE and not options.where
    if options.site_columns or options.lonlat or is_all_sites:
        return to_sites(read_records(source, options), options)
    data = to_population(read_records(source, options), options)
    if is_example and options == ReadOptions():
        data.notes = []  # there was nothing to choose
    return data


def read_series(source: Source, given: Mapping[str, Any]) -> Observations:
    """Read several series, with the arguments of `read`."""
    if isinstance(source, SeriesSet):
        return source
    if isinstance(source, Observations):
        raise DataError(f"This needs several series. Read the data with {option('series')}.")
    return _read_series(source, with_stored_options(source, given))


def _read_series(source: TableSource, given: Mapping[str, Any]) -> Observations:
    apart = {kind: given[kind] for kind in ("se", "cv", "se_log") if _is_table(given.get(kind))}
    options = ReadOptions.of({name: x for name, x in given.items() if name not in apart})
    records = read_records(source, options)
    for kind, table in apart.items():
        alike = replace(options, effort=None, covariates=None, log="none", sheet=None)
        column, name = series_column(records, options), f"the table of {kind}"
        records = with_error_table(records, read_records(table, alike), column, name)
        options = replace(options, **{kind: name})  # type: ignore[arg-type]
    return to_series(records, options)


def _is_table(given: object) -> bool:
    if isinstance(given, str):
        return os.path.isfile(given) or bool(re.search(r"(?i)\.(csv|tsv|txt|xlsx?|ods)$", given))
    return isinstance(given, pd.DataFrame | os.PathLike)


def read_sites(source: Source, options: ReadOptions | None = None) -> Sites:
    """Read many sites, finding their columns by name where none is given."""
    if isinstance(source, Sites):
        return source
    if isinstance(source, Observations):
        raise DataError("The spatial model needs sites. Read the data with site= and coords=.")
    options = ReadOptions(**with_stored_options(source, vars(options or ReadOptions())))
    return to_sites(read_records(source, options), options)


def read_positions(source: TableSource) -> Sites:
    """Read a table that has a row for each site, with any `stratum`, and no counts."""
    try:
        return _positions(read_table(source, ReadOptions()))
    except DataError as error:
        # This table takes no options for reading, so advice to give one would be of no use.
        cause = error.cause.partition(" Name it with")[0]
        if not error.remedies and cause == error.cause:
            raise
        raise DataError(
            f"{cause} Give the sites as a CSV file with decimal points and the columns site, x and "
            "y, or site, longitude and latitude."
        ) from error


def _positions(table: Table) -> Sites:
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

    Examples
    --------
    >>> len(ss.example("redstart"))
    30
    """
    return read(f"example:{name}")


def read_records(source: Source, options: ReadOptions, reserved: Collection[str] = ()) -> Records:
    """Read every series of a table."""
    table, visits = without_stored_options(read_table(source, options)), None
    if options.visits is not None:
        visits = _visits(options.visits)
    records = to_records(table, options, reserved, visits)
    notes = [*records.others.notes, *year_notes(records, options)]
    return replace(records, others=replace(records.others, notes=notes))


def _visits(source: TableSource) -> Table:
    try:
        return read_table(source, ReadOptions())
    except DataError as error:  # any remedy would apply to the counts
        if isinstance(source, str | os.PathLike) and (dates := _one_column(Path(source))):
            return dates
        raise DataError(f"The table of visits cannot be read. {error.cause}") from error


def _one_column(path: Path) -> Table | None:
    """Read a text file that is a name over a list, as the dates of one site's visits are."""
    content = _content(path)
    if is_workbook(content):
        return None
    lines = enumerate(decode(content, None)[0].splitlines(), 1)
    cells = {f"line {number}": line.strip('" ') for number, line in lines if line.strip()}
    if len(cells) < 2 or any(re.search(r"[,;\t]", cell) for cell in cells.values()):
        return None
    name, *dates = cells.values()
    return Table([name], [as_cells(dates)], as_cells(list(cells)[1:]))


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
    if trim := trim_of(path, even_alone=options.series_column == "site"):
        _content(trim.data)  # which refuses one that is too large
        return trim_table(trim)
    content = _content(path)
    key = path, options.sheet, options.encoding, tuple(options.named), asks_for_total(options)
    table = remembered(key, lambda: _table_in(content, options))
    return replace(table, name=path.stem, path=path)


def _table_in(content: bytes, options: ReadOptions) -> Table:
    if is_workbook(content):
        return sheet_table(content, options)
    text, guess = decode(content, options.encoding)
    rows, delimiter = split(text, options.named)
    table = from_rows(rows, options, delimiter)
    if guess:
        table.notes.append(f"The encoding is taken to be {guess}.")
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
