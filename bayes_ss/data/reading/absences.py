"""Tables that have a row only when the species was seen, and the zeros that they leave out.

The surveys are those that the rows of any species show, or those of a table of visits. A Darwin
Core pair of occurrences and events is one such case.
"""

from collections.abc import Collection
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_ss._advice import caution, offer
from bayes_ss._errors import DataError
from bayes_ss.data.files import names
from bayes_ss.data.files.limits import check_limit
from bayes_ss.data.files.numbers import is_missing
from bayes_ss.data.files.table import Table, as_cells, brief, floats, texts
from bayes_ss.data.reading.neighbours import visits_beside
from bayes_ss.data.reading.options import ReadOptions, reread
from bayes_ss.data.reading.roles import Roles, is_row_number
from bayes_ss.data.reading.selection import rows_where
from bayes_ss.data.times import columns as time_columns


class Surveys(NamedTuple):
    """A row for each survey, and the columns of the counts that identify one."""

    table: Table
    keys: list[str]


def joined(counts: Table, visits: Table) -> tuple[Table, Surveys]:
    """Give each count the other columns of its visit, by the columns that the tables share."""
    visits = visits.only(at for at in range(len(visits.header)) if not is_row_number(visits, at))
    theirs = [counts.find(name) for name in visits.header]
    header = [
        x if at is None else counts.header[at] for x, at in zip(visits.header, theirs, strict=True)
    ]
    shared = [name for name in header if name in counts.header]
    if not shared:
        raise DataError(
            f"The table of visits shares no column with the counts: it has {brief(header)}. Give "
            "the columns of the site and the date the same names in both."
        )
    keys = [name for name in shared if names.key_of(name) == "eventid"] or shared
    visits = replace(visits, header=header, rows=visits.rows + " of the visits")
    is_first = ~_keys(visits, keys).duplicated()
    visits = visits.subset(np.flatnonzero(is_first))
    visit = _keys(visits, keys).get_indexer(_keys(counts, keys))
    if np.all(visit < 0):
        raise DataError(
            f"No count has a visit with the same {brief(keys)}: {counts.rows[0]} has "
            f"{brief(_keys(counts, keys)[0])}, and the first visit "
            f"{brief(_keys(visits, keys)[0])}. Write them alike in both tables."
        )
    own = [at for at, name in enumerate(header) if name not in shared]
    counts = replace(
        counts,
        header=[*counts.header, *(header[at] for at in own)],
        columns=[*counts.columns, *(_taken(visits.columns[at], visit) for at in own)],
        notes=[*counts.notes, f"The visits are joined by {brief(list(map(repr, keys)))}."],
        warnings=[*counts.warnings],
    )
    if not is_first.all():
        counts.notes.append(f"A visit that is listed again counts once: {np.sum(~is_first)} are.")
    if np.any(visit < 0):
        counts.warnings.append(
            f"Some counts have no visit, so the table of visits may lack others too: "
            f"{brief(counts.rows[visit < 0])}. They are used like the rest."
        )
    return counts, Surveys(visits, keys)


def with_absences(
    table: Table,
    roles: Roles,
    options: ReadOptions,
    by: Collection[str],
    visits: Surveys | None,
) -> Table:
    """Add a zero for each survey that has no row for a species that was asked for."""
    if not roles.time:
        raise DataError(
            "A table with a column for each year has no rows to be missing.",
            reread("", fill_zeros=None, visits=None),
        )
    surveys = visits or _surveys_shown(table, roles, options)
    species = _species_columns(table, roles, options, by, surveys.keys)
    if not species and visits is None:
        raise DataError(
            "No column names the species, so no other species' rows show the surveys.",
            *visits_beside(table, fill_zeros=None),
            reread("To take the rows as they are", fill_zeros=None),
        )
    example, survey = _unseen(table, options, species, surveys)
    check_limit("rows", len(table.rows) + survey.size)
    columns = []
    for at, (name, cells) in enumerate(zip(table.header, table.columns, strict=True)):
        if at in roles.value:
            cells, added = _absent_as_zero(table, cells), np.full(survey.size, "0", dtype=object)
        elif name in species:
            added = cells[example]
        elif visits is not None and name in visits.table.header:
            added = visits.table.columns[visits.table.position(name)][survey]
        else:
            added = _implied(table, at, species, example, surveys, survey)
        if at in roles.time and any(map(is_missing, pd.unique(added))):
            dates = (key for key in surveys.keys if names.is_timing(key) and key != name)
            raise DataError(
                f"Some surveys with no count have no {name!r}.",
                *(reread("To date them as the visits do", time=key) for key in dates),
            )
        columns.append(np.concatenate([as_cells(cells), as_cells(added)]))
    note = f"A survey with no row for the species counted none: {survey.size:,} zeros are added."
    rows = np.concatenate([table.rows, "the survey of " + surveys.table.rows[survey]])
    return replace(table, columns=columns, rows=rows, notes=[*table.notes, note])


def checked_for_absences(
    table: Table, roles: Roles, options: ReadOptions, by: Collection[str]
) -> Table:
    """Warn if other species' rows show surveys that have none of the chosen one."""
    chosen = [table.find(name) for name in (*(options.where or ()), *by, options.series_column)]
    is_by_species = any(at is not None and names.is_species(table.header[at]) for at in chosen)
    if not (is_by_species and roles.time and len(roles.value) == 1):
        return table
    counts = floats(table.columns[roles.value[0]])
    if np.any(counts == 0) or np.any(counts % 1 > 0):  # it has its zeros, or holds no counts
        return table
    surveys = _surveys_shown(table, roles, options)
    species = _species_columns(table, roles, options, by, surveys.keys)
    places = {x: y for x, y in (options.where or {}).items() if table.find(x) is not None}
    here = _rows_asked_for(
        table, {x: y for x, y in places.items() if _name(table, x) not in species}
    )
    near = table.subset(np.flatnonzero(here))
    example, survey = _unseen(near, options, species, _surveys_shown(near, roles, options))
    if not survey.size:
        return table
    cause = (
        f"The table has no zero, and other species' rows show {np.unique(survey).size:,} surveys "
        "with no row for the species that is asked for. Without those, a decline is hidden."
    )
    remedies = [*visits_beside(table), reread("If none was seen in them", fill_zeros="surveys")]
    # Rows that are missing only before or after a species' own may be those of separate studies.
    times = pd.to_numeric(time_columns.from_columns(near, roles.time, options).time, "coerce")
    spans = pd.Series(times).groupby(_keys(near, species).factorize()[0])
    first, last = (spans.transform(end).to_numpy()[example] for end in ("min", "max"))
    unseen = times[~_keys(near, surveys.keys).duplicated()][survey]
    if not np.any((first < unseen) & (unseen < last)):
        remedies = list(map(offer, remedies))
    as_gaps = offer(reread("If it was not looked for", fill_zeros="none"))
    return replace(table, warnings=[*table.warnings, caution(cause, *remedies, as_gaps)])


def _name(table: Table, name: str) -> str:
    return table.header[table.position(name)]


def _keys(table: Table, columns: list[str]) -> pd.MultiIndex:
    """Return the cells of some columns as one key for each row. No columns give one key to all."""
    cells = [texts(table.columns[table.position(name)]) for name in columns]
    return pd.MultiIndex.from_arrays(cells or [np.zeros(len(table.rows))])


def _taken(cells: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return some cells, with a blank for the row -1."""
    return np.append(as_cells(cells), "")[rows]


def _surveys_shown(table: Table, roles: Roles, options: ReadOptions) -> Surveys:
    """Take a survey to be a time, at any place and on any visit."""
    grouping = {table.find(name) for name in (options.site, options.series_column)}
    keys = [
        name
        for at, name in enumerate(table.header)
        if at in roles.time
        or (
            at not in roles.used
            and not names.is_species(name)
            and (at in grouping or names.is_place(name) or names.is_occasion(name))
        )
    ]
    return Surveys(table.subset(np.flatnonzero(~_keys(table, keys).duplicated())), keys)


def _species_columns(
    table: Table, roles: Roles, options: ReadOptions, by: Collection[str], keys: list[str]
) -> list[str]:
    """Return the columns of what was counted: the species, and any sex or age that is chosen."""
    chosen = {table.find(name) for name in (*(options.where or ()), *by, options.series_column)}
    return [
        name
        for at, name in enumerate(table.header)
        if at not in roles.used
        and name not in keys
        and (names.is_species(name) or (at in chosen and not _determines(table, keys, at)))
    ]


def _determines(table: Table, columns: list[str], at: int) -> bool:
    """Tell whether rows that agree in some columns always agree in another."""
    group = _keys(table, columns).factorize()[0]
    return bool(pd.Series(texts(table.columns[at])).groupby(group).nunique().max() == 1)


def _rows_asked_for(table: Table, where: dict[str, object]) -> np.ndarray:
    is_kept = np.ones(len(table.rows), dtype=bool)
    for name, wanted in where.items():
        is_kept &= np.isin(np.arange(is_kept.size), rows_where(table, name, wanted)[0])
    return is_kept


def _unseen(
    table: Table, options: ReadOptions, species: list[str], surveys: Surveys
) -> tuple[np.ndarray, np.ndarray]:
    """Pair a row of each species that is asked for with each survey that has none of it."""
    where = {x: y for x, y in (options.where or {}).items() if table.find(x) is not None}
    is_asked = _rows_asked_for(
        table, {x: y for x, y in where.items() if _name(table, x) in species}
    )
    kinds = _keys(table, species)
    examples = np.flatnonzero(is_asked & ~kinds.duplicated())
    check_limit("rows", examples.size * len(surveys.table.rows))
    kind = kinds[examples].get_indexer(kinds)
    survey = _keys(surveys.table, surveys.keys).get_indexer(_keys(table, surveys.keys))
    has_row = np.zeros((examples.size, len(surveys.table.rows)), dtype=bool)
    is_placed = (kind >= 0) & (survey >= 0)
    has_row[kind[is_placed], survey[is_placed]] = True
    of_kind, of_survey = np.nonzero(~has_row)
    return examples[of_kind], of_survey


def _implied(
    table: Table,
    at: int,
    species: list[str],
    example: np.ndarray,
    surveys: Surveys,
    survey: np.ndarray,
) -> np.ndarray:
    """Fill a column in the new rows, if it follows from the species, the site, the date or all."""
    if _determines(table, species, at) and table.header[at] not in surveys.keys:
        return table.columns[at][example]
    for columns in (*([key] for key in surveys.keys), surveys.keys):
        if _determines(table, columns, at):
            known = _keys(table, columns)
            first = np.flatnonzero(~known.duplicated())
            found = known[first].get_indexer(_keys(surveys.table, columns)[survey])
            return _taken(table.columns[at][first], found)
    return np.full(survey.size, "", dtype=object)


def _absent_as_zero(table: Table, counts: np.ndarray) -> np.ndarray:
    """Read Darwin Core's status: an absence needs no count beside it."""
    at = table.find("occurrenceStatus")
    if at is None:
        return counts
    is_absent = pd.Series(texts(table.columns[at])).str.casefold().eq("absent").to_numpy()
    return np.where(is_absent & np.array(list(map(is_missing, counts))), "0", as_cells(counts))
