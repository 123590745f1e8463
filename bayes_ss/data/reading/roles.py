"""Which columns hold the time, the abundance and the effort."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_ss._advice import offer
from bayes_ss._errors import DataError
from bayes_ss.data.files import names
from bayes_ss.data.files.numbers import is_missing
from bayes_ss.data.files.table import Table, brief, floats, holds_values
from bayes_ss.data.reading.abundance_checks import (
    check_centred_on_two,
    check_logarithms,
    check_no_years,
    check_not_rates,
    check_rivals,
)
from bayes_ss.data.reading.neighbours import visits_beside
from bayes_ss.data.reading.options import ReadOptions, as_list, reread

_PARTS = (("month",), ("month", "day"), ("week",), ("quarter",), ("day",))


class Roles(NamedTuple):
    """The positions of some columns. There are no times where each year has a column."""

    time: list[int]
    value: list[int]
    effort: list[int]
    warnings: list[str]

    @property
    def used(self) -> set[int]:
        """All of them."""
        return {*self.time, *self.value, *self.effort}


def find_roles(table: Table, options: ReadOptions, reserved: Collection[str]) -> Roles:
    """Find the columns. The reserved ones are neither times nor abundances."""
    taken = {table.find(name) for name in (*reserved, *options.site_columns, *options.companions)}
    free = [i for i in range(len(table.header)) if i not in taken]
    dated = [i for i in free if names.time_in_name(table.header[i])]
    has_time = any(names.key_of(table.header[i]) in names.TIME for i in free)
    if len(dated) > 1 and options.time is None and options.value is None and not has_time:
        return _year_columns(table, options, free, dated)
    time_at = _time_columns(table, options, free)
    free = [i for i in free if i not in time_at]
    effort_at = _effort_column(table, options, free)
    free = [i for i in free if i not in effort_at]
    warnings: list[str] = []
    if options.value is not None:
        value_at = _named_values(table, options, free)
    else:
        chosen_by = {table.find(name) for name in options.where or ()}
        free = [i for i in free if i not in chosen_by and not is_row_number(table, i)]
        value_at, warnings = _value_columns(table, options, free)
        check_no_years(table, time_at, value_at)
        check_logarithms(table, options, value_at)
    if len(value_at) == 1 and not (options.log or options.declines_log):
        warnings += check_centred_on_two(table, value_at[0])
    if effort_at and options.effort is None:
        check_not_rates(table, value_at, effort_at[0])
    return Roles(time_at, value_at, effort_at, warnings)


def is_row_number(table: Table, at: int) -> bool:
    """Tell whether a column is the index that R or pandas wrote."""
    is_unnamed = at == 0 and table.header[0] in ("", "#", "X", "Unnamed: 0", "index")
    cells = table.columns[at]
    return is_unnamed and len(table.header) > 2 and pd.unique(cells).size == cells.size


def _year_columns(table: Table, options: ReadOptions, free: list[int], dated: list[int]) -> Roles:
    if options.effort is not None and not options.declines_effort:
        raise DataError(
            "A table with a column for each year has no place for the effort, which needs a row "
            "for each count.",
            reread("", effort=None),
        )
    for at in (i for i in free if i >= dated[0] - 1 and i not in dated):
        name = table.header[at]
        is_like_time = len(re.findall(r"\d", name)) in (3, 4, 5) and not names.is_described(name)
        if is_like_time and name[0].isdigit() and holds_values(table.columns[at]):
            raise DataError(
                f"The column {name!r} holds numbers and stands among the years, but its name is "
                "not a time. Correct its name, or remove it."
            )
    has_year = [i for i in free if len(re.findall(r"\b(?:19|20)\d\d\b", table.header[i])) == 1]
    among = [i for i in free if (dated[0] < i < dated[-1] or i in has_year) and i not in dated]
    left = [repr(table.header[i]) for i in among if holds_values(table.columns[i])]
    warning = f"Some columns among the years hold numbers that are not used: {brief(left)}."
    return Roles([], dated, [], [warning] * bool(left))


def _time_columns(table: Table, options: ReadOptions, free: list[int]) -> list[int]:
    if options.time is not None:
        return [table.position(options.time)]
    if parts := _year_with_parts(table, options, free):
        return parts
    keys = {i: names.key_of(table.header[i]) for i in free}
    found = [i for i in free if keys[i] in names.TIME]
    if len(found) > 1:  # beside a year, a number of days is an effort
        found = [i for i in found if not names.is_effort(table.header[i])] or found
    found = found or [i for i in free if names.is_timing(table.header[i])]
    found = found or [i for i in free if _looks_like_time(table.columns[i])]
    found = found or [i for i in free if "period" in names.words_of(table.header[i])]
    if len(found) > 1:
        found = [i for i in found if holds_values(table.columns[i])]
    if len(found) != 1:

        def rank(i: int) -> tuple[bool, ...]:
            is_dated = _looks_like_time(table.columns[i])
            return is_dated, not names.is_abundance(table.header[i]), holds_values(table.columns[i])

        likeliest = max(found or free or [0], key=rank)
        named = reread("To name it", time=table.header[likeliest])
        cause = f"Cannot tell which column holds the time. {_listed(table)}"
        if found:
            raise DataError(cause, named)
        is_first = likeliest == 0 and not names.is_naming(table.header[0])
        raise DataError(cause, *visits_beside(table), named if is_first else offer(named))
    return found


def _year_with_parts(table: Table, options: ReadOptions, free: list[int]) -> list[int]:
    """Return the columns of a year and its month and day, its week, its quarter or its day."""
    keys = {i: names.key_of(table.header[i]) for i in free}
    years = [i for i in free if names.UNITS.get(keys[i]) == "year"]
    if len(years) > 1:
        years = [i for i in years if holds_values(table.columns[i])]
    parts = {part: i for i in free if (part := names.part_of_year(table.header[i]))}
    has_other = any(keys[i] in names.TIME and keys[i] not in names.UNITS for i in free)
    if len(years) != 1 or has_other:
        return []
    if "month" in parts:  # which makes a quarter or a day of the year redundant
        parts = {part: i for part, i in parts.items() if keys[i] in names.TIME}
    for needed in (each for each in _PARTS if set(each) == set(parts)):
        # The day of one survey a year, or of each site's, describes it and does not place it.
        year, may_describe = table.columns[years[0]], needed in (("day",), ("quarter",))
        has_several = bool(set(keys.values()) & names.POPULATION) and needed == ("day",)
        if may_describe and (
            pd.unique(year).size == year.size or has_several or options.replicates
        ):
            return []
        return [*years, *(parts[part] for part in needed)]
    return []


def _looks_like_time(column: np.ndarray) -> bool:
    cells = [cell for cell in pd.unique(column)[:200] if not is_missing(cell)]
    return len(cells) > 2 and all(map(names.time_in_name, cells))


def _listed(table: Table) -> str:
    lead = "The columns are" if table.has_header else "There is no header, so the columns are"
    return f"{lead} {brief(table.header)}."


def _effort_column(table: Table, options: ReadOptions, free: list[int]) -> list[int]:
    if options.declines_effort:
        return []
    if options.effort is None:
        asked = [table.find(name) for name in as_list(options.value)]
        return [i for i in free if names.key_of(table.header[i]) == "effort" and i not in asked][:1]
    if (at := table.position(options.effort)) not in free:
        raise DataError(
            f"There is no separate column {options.effort!r} to take the effort from.",
            reread("To go without", effort="none"),
        )
    return [at]


def _named_values(table: Table, options: ReadOptions, free: list[int]) -> list[int]:
    found = [table.position(name) for name in as_list(options.value)]
    if not set(found) <= set(free) or len(set(found)) < len(found):
        raise DataError(
            "The abundance is to come from a column that is named twice, or that has another use. "
            "Give each column one use."
        )
    return found


def _value_columns(
    table: Table, options: ReadOptions, free: list[int]
) -> tuple[list[int], list[str]]:
    keys = {i: names.key_of(table.header[i]) for i in free}
    describing = names.REPLICATE | names.LONGITUDE | names.LATITUDE | names.POPULATION | {"effort"}
    describing -= {"population", "pop"}
    numeric = [i for i in free if table.header[i] and holds_values(table.columns[i])]
    numeric = [i for i in numeric if keys[i] not in describing]
    named = [i for i in free if keys[i] in names.VALUE]
    if len(named) == 1:
        return named, check_rivals(table, named[0], [i for i in numeric if i not in named])
    is_lone = len(free) == 1 and keys[free[0]] not in names.SITE
    found = _without_companions(table, numeric, options) or (free if is_lone else [])
    if named or not found or (len(found) > 1 and not table.has_header):
        # Counts change from row to row, more than the number of a site or a weight does.
        changes = {i: np.sum(table.columns[i][1:] != table.columns[i][:-1]) for i in found or free}
        likely = named or sorted(changes, key=lambda i: -changes[i])
        likely = [i for i in likely if keys[i] not in names.SITE]
        if not likely:
            raise DataError(f"No column is left for the abundance. {_listed(table)} Add one.")
        raise DataError(
            f"Cannot tell which column holds the abundance. {_listed(table)}",
            reread("To name it", value=table.header[likely[0]]),
        )
    return found, []


def _without_companions(table: Table, numeric: list[int], options: ReadOptions) -> list[int]:
    """Leave out the errors and efforts that go with a count, unless they may be sites."""
    header = table.header
    own = [i for i in numeric if not (names.is_error(header[i]) or names.is_effort(header[i]))]
    own = [i for i in own if not names.part_of_year(header[i])]
    inner = [i for i in own if not names.side_of(header[i])]
    if len(inner) == 1 and len(own) == 3:
        middle = floats(table.columns[inner[0]])
        beyond = (names.side_of(header[i]) * (floats(table.columns[i]) - middle) for i in own)
        own = own if any(np.any(each < 0) for each in beyond) else inner
    if len(own) == 1 and not options.replicates and names.is_abundance(header[own[0]]):
        return own
    # SE may be a region, but hare_se beside hare is not.
    subjects = {names.key_of(header[i]) for i in own}
    return [
        i
        for i in numeric
        if i in own or not subjects & {"".join(names.words_of(header[i])[:-1])} - {""}
    ]
