"""Which of several populations in a table is meant, and the ways to say so."""

import re
from collections.abc import Collection, Iterator, Sequence

import numpy as np
import pandas as pd

from bayes_ss._advice import Remedy, offer
from bayes_ss._errors import DataError
from bayes_ss.data.files import names
from bayes_ss.data.files.table import brief, holds_values, texts
from bayes_ss.data.reading.abundance_checks import abundance_remedies
from bayes_ss.data.reading.options import ReadOptions, reread
from bayes_ss.data.reading.records import ROW, Records
from bayes_ss.data.reading.selection import blank_error, has_dittos

_MOST_CHOICES = 40  # that an error lists
_MOST_INDICES = 30  # more series than this are no set of surveys of one population
# Series hardly overlap if the mean one, and even the longest, span less of the period than this.
_MEAN_SPAN, _LONGEST_SPAN = 2 / 3, 3 / 4
_AS_REPLICATES = "If they are counts of one population"


def stacked_columns(records: Records) -> list[str]:
    """Return the columns that may each be the abundance, unless they are named as replicates."""
    if records.added in (None, ROW):
        return []
    columns = list(pd.unique(records.others.columns[0]))
    return [] if all(re.match(r"(?i)rep(licate)?\W*_?\d", name) for name in columns) else columns


def mean_span_if_short(time: np.ndarray, series: np.ndarray) -> float | None:
    """Return the share of the period that the mean series spans, if they hardly overlap."""
    each = pd.Series(time).groupby(series)
    spans = (each.max() - each.min()) / np.ptp(time)
    is_short = spans.mean() < _MEAN_SPAN and spans.max() < _LONGEST_SPAN
    return float(spans.mean()) if is_short else None


def check_one_population(
    records: Records, options: ReadOptions, site: np.ndarray | None = None
) -> None:
    """Stop if a column may tell populations apart, within any sites or series."""
    table = records.others
    is_stacked = options.series_column == records.added is not None
    if len(stacked_columns(records)) > 1 and not is_stacked:
        raise several_columns_error(records, can_be_series=site is None)
    described = [table.find(name) for name in options.companions]
    varied = [
        at
        for at, cells in enumerate(table.columns)
        if at not in described and pd.unique(cells).size > 1
    ]
    if not varied:
        return
    frame = pd.DataFrame({at: texts(table.columns[at]) for at in varied})[records.is_counted]
    within = np.zeros(len(frame)) if site is None else site[records.is_counted]
    named = _named_as_populations(records, frame, within)
    suspects = [*named, *_varied_within_a_survey(records, options, frame, within)]
    if not suspects:
        return
    at = suspects[0] if records.added == ROW else _likeliest(records, frame, suspects, named)
    if at in named and has_dittos(cells := texts(table.columns[at])):
        raise blank_error(table, table.header[at], int(np.argmax(cells == "")))
    raise DataError(
        f"There may be several populations: the column {table.header[at]!r} holds "
        f"{brief(frame[at].unique(), _MOST_CHOICES)}.",
        *_ways_to_tell_apart(records, at, frame[at], at in named, can_be_series=site is None),
    )


def several_columns_error(records: Records, can_be_series: bool) -> DataError:
    """Ask which of several columns holds the abundance."""
    columns = stacked_columns(records) or list(pd.unique(records.others.columns[0]))
    remedies = abundance_remedies(columns)
    possible = [name for name in columns if not names.is_described(name)]
    are_alike = bool(possible) and len(set(map(names.is_abundance, columns))) == 1
    if are_alike and can_be_series:
        of_row = records.others.columns[0][records.is_counted]
        together = reread("To analyse them together", series="columns")
        if _are_parts(records, possible, of_row):
            remedies.insert(0, together)
        else:
            remedies.append(offer(together))
        remedies.append(_each_by_itself())
    if are_alike:
        remedies.append(offer(reread(_AS_REPLICATES, replicates=True)))
    cause = f"Several columns may hold the abundance: {brief(columns, _MOST_CHOICES)}."
    if not remedies:
        cause = (
            f"No column seems to hold counts or an index: the numbers are in {brief(columns)}. A "
            "standardised value has lost its scale, so no change can be told from it."
        )
    return DataError(cause, *remedies)


def _key(records: Records, at: int) -> str:
    is_added = at == 0 and records.added not in (None, ROW)
    return "replicate" if is_added else names.key_of(records.others.header[at])


def _places_in_year(records: Records, at: int) -> bool:
    name = records.others.header[at]
    return (
        _key(records, at) in names.TIME
        or names.is_in_season(name)
        or bool(names.part_of_year(name))
    )


def _named_as_populations(records: Records, frame: pd.DataFrame, within: np.ndarray) -> list[int]:
    """Return the columns whose names say that they tell populations apart, and which vary."""
    table, distinct = records.others, frame.groupby(within).nunique().max()
    named = []
    if records.added == ROW:  # a name is a better way to choose a row than its number
        rows = frame.nunique().max()
        named = [
            at
            for at in list(frame)[1:]
            if frame[at].nunique() == rows and not holds_values(table.columns[at])
        ]
    for at in frame:
        key = _key(records, at)
        is_named = key in names.POPULATION or table.header[at] == records.added
        numbers_the_rows = key == "id" and distinct[at] == len(frame)
        if is_named and key != "replicate" and distinct[at] > 1 and not numbers_the_rows:
            named.append(at)
    return named


def _varied_within_a_survey(
    records: Records, options: ReadOptions, frame: pd.DataFrame, within: np.ndarray
) -> list[int]:
    of_survey = [
        frame[at].to_numpy()
        for at in frame
        if _key(records, at) in names.REPLICATE
        or (options.per_year and _places_in_year(records, at))
    ]
    most = frame.groupby([within, records.time[records.is_counted], *of_survey]).nunique().max()
    return [at for at in frame if most[at] > 1]


def _likeliest(records: Records, frame: pd.DataFrame, suspects: list[int], named: list[int]) -> int:
    """Ask first about the species, and then about the finest division into places."""

    def rank(at: int) -> tuple[bool, ...]:
        name = records.others.header[at]
        is_place = names.is_place(name) or names.are_places(frame[at].unique())
        is_text = not holds_values(records.others.columns[at])
        return names.is_species(name), is_place, at in named, _places_in_year(records, at), is_text

    best = [at for at in suspects if rank(at) == max(map(rank, suspects))]
    return max(best, key=lambda at: frame[at].nunique()) if rank(best[0])[1] else best[0]


def _ways_to_tell_apart(
    records: Records, at: int, cells: pd.Series, is_named: bool, can_be_series: bool
) -> Iterator[Remedy]:
    """Yield the remedies, first that which uses every count, unless they are of unlike things."""
    name, sizes = records.others.header[at], cells.value_counts(sort=False)
    well_counted = sizes.index[sizes >= sizes.median()][0]
    one = reread("To choose one", where={name: well_counted})
    replicates = reread(_AS_REPLICATES, replicates=True)
    is_place = names.is_place(name)
    is_measurement = holds_values(records.others.columns[at]) and sizes.median() < 3
    if _places_in_year(records, at) or (is_measurement and not (is_named or is_place)):
        if names.is_in_season(name) and not can_be_series:
            visits = {"replicates": True, "detection": name}
            yield Remedy("If they are visits through a season", visits)
        if _places_in_year(records, at) and records.unit == "year":
            yield reread("If they are surveys within a year", per_year="mean")
        yield from (replicates, offer(one))
        return
    together = reread("To analyse them together", series=name)
    are_parts = is_place or _are_parts(records, list(sizes.index), cells.to_numpy())
    if not can_be_series:
        yield one
    elif names.is_species(name) or (sizes.size > _MOST_INDICES and not are_parts):
        yield one
        options = {"series": name, "combine": "geometric"}
        yield Remedy("For one indicator of them all", options, "index", is_likely=False)
    elif are_parts:
        yield from (together, one)
    else:
        yield from (one, offer(together))
    yield from (_each_by_itself(name), offer(replicates))


def _are_parts(records: Records, called: Collection[str], of_row: Sequence[str]) -> bool:
    """Tell whether series belong together: as places, or as surveys that follow one another."""
    if names.are_places(called):
        return True
    time = pd.to_numeric(records.time[records.is_counted], errors="coerce")
    can_tell = len(called) <= _MOST_INDICES and np.ptp(time) > 0
    return bool(can_tell and mean_span_if_short(time, np.asarray(of_row)) is not None)


def _each_by_itself(column: str | None = None) -> Remedy:
    options = {"trend": True, "output": "trends.csv"}
    by = {} if column is None else {"by": column}
    return Remedy("For each by itself", by | options, "batch", is_likely=False)
