"""Signs that the column taken for the abundance is another thing, or on another scale."""

import numpy as np
import pandas as pd

from bayes_ss._advice import Remedy, caution, offer
from bayes_ss._errors import DataError
from bayes_ss.data.files import names
from bayes_ss.data.files.table import Table, brief, floats, texts
from bayes_ss.data.reading.options import ReadOptions, reread

# A scheme's log10 index is centred on 2, the logarithm of 100. Part of one has a mean near that.
_CENTRE, _AT_CENTRE, _NEAR_CENTRE = 2.0, 0.03, 0.5
_WIDEST_LOG_INDEX, _FEWEST_TO_TELL = 0.35, 8  # a standard deviation, and a number of values


def abundance_remedies(columns: list[str]) -> list[Remedy]:
    """Offer the likeliest of some columns as the abundance, unless their names say otherwise."""
    possible = [name for name in columns if not names.is_described(name)]
    return [
        reread("To choose one", value=name)
        for name in sorted(possible, key=lambda name: not names.is_abundance(name))[:1]
    ]


def check_no_years(table: Table, time_at: list[int], value_at: list[int]) -> None:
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


def check_rivals(table: Table, at: int, others: list[int]) -> list[str]:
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


def check_logarithms(table: Table, options: ReadOptions, value_at: list[int]) -> None:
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


def check_centred_on_two(table: Table, at: int) -> list[str]:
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


def check_not_rates(table: Table, value_at: list[int], effort_at: int) -> None:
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
