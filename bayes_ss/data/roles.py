"""Which columns hold the time, the abundance and the effort."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayes_ss._advice import Remedy, caution, offer
from bayes_ss._errors import DataError
from bayes_ss.data import names
from bayes_ss.data.neighbours import visits_beside
from bayes_ss.data.numbers import is_missing
from bayes_ss.data.options import ReadOptions, as_list, reread
from bayes_ss.data.table import Table, brief, floats, holds_values, texts

_PARTS = (("month",), ("month", "day"), ("week",), ("quarter",), ("day",))
# A scheme's log10 index is centred on 2, the logarithm of 100. Part of one has a mean near that.
_CENTRE, _AT_CENTRE, _NEAR_CENTRE = 2.0, 0.03, 0.5
_WIDEST_LOG_INDEX, _FEWEST_TO_TELL = 0.35, 8  # a standard deviation, and a number of values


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
        _check_no_years(table, time_at, value_at)
        _check_logarithms(table, options, value_at)
    if len(value_at) == 1 and not (options.log or options.declines_log):
        warnings += _check_centred_on_two(table, value_at[0])
    if effort_at and options.effort is None:
        _check_not_rates(table, value_at, effort_at[0])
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
        return named, _check_rivals(table, named[0], [i for i in numeric if i not in named])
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


def abundance_remedies(columns: list[str]) -> list[Remedy]:
    """Offer the likeliest of some columns as the abundance, unless their names say otherwise."""
    possible = [name for name in columns if not names.is_described(name)]
    return [
        reread("To choose one", value=name)
        for name in sorted(possible, key=lambda name: not names.is_abundance(name))[:1]
    ]


def _check_no_years(table: Table, time_at: list[int], value_at: list[int]) -> None:
    """Stop at a column, under any name, that gives the year or the season of each date."""
    if len(value_at) < 2 or len(time_at) != 1:
        return
    dates = pd.Series(texts(table.columns[time_at[0]])).str.extract(r"(\d{4})")[0].astype(float)
    years = [i for i in value_at if np.all(abs(floats(table.columns[i]) - dates) <= 1)]
    others = [table.header[i] for i in value_at if i not in years]
    if years and (chosen := abundance_remedies(others)):
        year, date = table.header[years[0]], table.header[time_at[0]]
        listed = f" The abundance may be in {brief(others)}." if len(others) > 1 else ""
        raise DataError(
            f"The column {year!r} seems to hold the year of each date in {date!r}.{listed}",
            reread("For one count a year", time=year, **chosen[0].options),
            reread("To keep the dates", **chosen[0].options),
        )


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


def _check_rivals(table: Table, at: int, others: list[int]) -> list[str]:
    """Stop if another column may as well be the abundance, and warn if it only might be."""
    header, counts = table.header, floats(table.columns[at]) if others else np.empty(0)
    has_error = any(names.is_error(header[i]) or names.side_of(header[i]) for i in others)
    is_weak = names.key_of(header[at]) == "n"  # as often the size of a sample
    doubtful = []
    for i in others:
        values = floats(table.columns[i])
        distinct = np.unique(values[~np.isnan(values)]).size
        is_identifier = names.key_of(header[i]) in names.POPULATION and 2 * distinct <= values.size
        if distinct < 2 or is_identifier or np.array_equal(values, counts, equal_nan=True):
            continue
        is_varied = (
            distinct >= min(values.size / 2, 20) and 2 * np.sum(np.diff(values) != 0) > values.size
        )
        is_unknown = is_varied and not names.is_described(header[i]) and np.nanmin(values) >= 0
        is_part = not is_weak and names.key_of(header[i]) in names.CLASSES
        if (names.is_abundance(header[i]) and not is_part) or (
            is_unknown and ((is_weak and (has_error or i < at)) or _has_own_error(table, i))
        ):
            raise DataError(
                f"Both {header[i]!r} and {header[at]!r} may hold the abundance.",
                reread("For the first", value=header[i]),
                reread("For the second", value=header[at]),
            )
        doubtful += [header[i]] * bool(is_unknown and not is_part and (is_weak or i < at))
    return [
        caution(
            f"The abundance is from {header[at]!r}, and might be from {name!r}.",
            offer(reread("If the first is the size of a sample", value=name)),
        )
        for name in doubtful[:1]
    ]


def _has_own_error(table: Table, at: int) -> bool:
    """Tell whether a bare error, such as se, follows a column and so belongs to it."""
    following = "".join(table.header[at + 1 : at + 2])
    return names.is_error(following) and len(names.words_of(following)) == 1


def _check_logarithms(table: Table, options: ReadOptions, value_at: list[int]) -> None:
    """Stop at a column that is named as logarithms, unless the choice of a column comes first."""
    columns = [table.header[i] for i in value_at]
    logged = [name for name in columns if names.log_base_of(name)]
    are_all_read = len(logged) == len(columns) or options.replicates or options.series
    if logged and are_all_read and not (options.log or options.declines_log):
        cause = f"The column {logged[0]!r} may hold logarithms."
        if len(logged) < len(columns):
            raise DataError(f"{cause} Not all the others do.", *abundance_remedies(columns))
        raise DataError(
            cause,
            reread("If so", log=names.log_base_of(logged[0])),
            offer(reread("If not", log="none")),
        )


def _check_centred_on_two(table: Table, at: int) -> list[str]:
    """Stop at an index that looks like a log10 index, and warn if it only may be one."""
    values = floats(table.columns[at])
    values = values[~np.isnan(values)]
    is_measured = values.size >= _FEWEST_TO_TELL and np.mean(values % 1 > 0) > 0.5
    if not is_measured or np.abs(values - _CENTRE).max() > _CENTRE:
        return []
    name, distance = table.header[at], abs(values.mean() - _CENTRE)
    cause = (
        f"The values in {name!r} lie about 2, as a published log10 index does. Taken as "
        "abundances, such an index hides most of any change."
    )
    remedies = reread("If they are logarithms", log=10), offer(reread("If not", log="none"))
    is_index = names.is_index(name) and not np.any(values == 1)  # 1 would be that of a base year
    if is_index and distance < _AT_CENTRE:
        raise DataError(cause, *remedies)
    is_near = is_index and distance < _NEAR_CENTRE and values.std() < _WIDEST_LOG_INDEX
    return [caution(cause, *map(offer, remedies))] if is_near or distance < _AT_CENTRE / 10 else []


def _check_not_rates(table: Table, value_at: list[int], effort_at: int) -> None:
    """Stop before dividing by the effort what may have been divided by it already."""
    effort = floats(table.columns[effort_at])
    if np.all(effort[~np.isnan(effort)] == 1):
        return
    for at in value_at:
        others = (cells for i, cells in enumerate(table.columns) if i not in (at, effort_at))
        totals = floats(table.columns[at]) * effort
        is_quotient = np.unique(effort[effort > 0]).size > 1 and any(
            _are_proportional(totals, floats(cells), effort) for cells in others
        )
        if is_quotient or names.is_rate(table.header[at]):
            raise DataError(
                f"The column {table.header[at]!r} may already be per unit of effort.",
                reread("If so", effort="none"),
                offer(reread("If it is a total", effort=table.header[effort_at])),
            )


def _are_proportional(totals: np.ndarray, other: np.ndarray, effort: np.ndarray) -> bool:
    """Tell whether two columns keep one ratio, to within rounding and far closer than by chance."""
    both = (totals > 0) & (other > 0)
    if both.sum() < 4:
        return False
    spread = np.std(np.log(totals[both] / other[both]))
    return bool(
        spread < min(0.05, 0.1 * np.std(np.log(effort[both])), 0.1 * np.std(np.log(other[both])))
    )
