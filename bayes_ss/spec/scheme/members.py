"""The weight and the group of each series of a scheme, which may change with time."""

import numpy as np
import pandas as pd

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.files.columns import to_numbers
from bayes_ss.data.files.table import brief
from bayes_ss.data.observations import in_given_order
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.sites import as_names
from bayes_ss.spec.columns import cells_of

MOST_GROUPS = 12  # the paths of all the groups are solved together, at a cubic cost
_TIME_DECIMALS = 9  # times that agree to this many differ by rounding alone


def weights_of(data: SeriesSet, column: str | None, times: Floats) -> Floats:
    """Return the weights as (series, time)."""
    if column is None:
        return np.ones((len(data.series), times.size))
    by_row = to_numbers(cells_of(data, column), "weight", data._rows)
    weights = _by_series_and_time(data, column, by_row, times, noun="weight")
    names = np.array(data.series)
    if (is_negative := (weights < 0).any(axis=1)).any():
        raise DataError(f"The weight is negative for {brief(names[is_negative])}. Correct it.")
    if (is_partly_zero := weights.any(axis=1) & ~weights.all(axis=1)).any():
        raise DataError(
            f"The weight is 0 at only some times for {brief(names[is_partly_zero])}. To leave out "
            "a count, leave it empty."
        )
    return weights


def groups_of(
    data: SeriesSet, column: str | None, times: Floats, is_counted: np.ndarray
) -> tuple[Integers, list[str]]:
    """Return the number of each cell's group, as (series, time), and the names of the groups."""
    if column is None:
        return np.zeros(is_counted.shape, np.int64), ["all"]
    labels = np.array(as_names(cells_of(data, column)), dtype=object)
    codes, names = pd.factorize(labels, sort=True)
    by_row = np.where(codes < 0, np.nan, codes)
    group_of = _by_series_and_time(data, column, by_row, times, noun="group").astype(int)

    # A series has no share of a group in which it was never counted, so it stays where it was.
    was_counted_in = np.zeros((len(group_of), names.size), bool)  # (series, group)
    was_counted_in[np.nonzero(is_counted)[0], group_of[is_counted]] = True
    has_share = np.take_along_axis(was_counted_in, group_of, axis=1)
    group_of = _carried_over_gaps(pd.DataFrame(np.where(has_share, group_of, np.nan))).to_numpy(int)

    used, renumbered = np.unique(group_of, return_inverse=True)
    if not 1 < used.size <= MOST_GROUPS:
        raise DataError(
            f"An index takes 2 to {MOST_GROUPS} groups, and {column!r} holds {used.size}. Choose "
            "another column, or use batch for an index of each."
        )
    return renumbered.reshape(group_of.shape).astype(np.int64), list(names[used])


def _by_series_and_time(
    data: SeriesSet, column: str, by_row: Floats, times: Floats, noun: str
) -> Floats:
    """Spread a column of numbers over (series, time). A value holds until the next is given."""
    time_of_row = np.round(in_given_order(data)["time"], _TIME_DECIMALS)
    extremes = pd.Series(by_row).groupby([data._series, time_of_row]).agg(["min", "max"]).dropna()
    ambiguous = extremes.index[extremes["min"] < extremes["max"]]
    if len(ambiguous):
        name, time = ambiguous[0]
        raise DataError(
            f"The series {name!r} has several values of {column!r} at time {data._label(time)}. "
            f"Give it one {noun} at a time."
        )
    wanted = np.round(times, _TIME_DECIMALS)
    table = extremes["min"].unstack()
    table = table.reindex(index=data.series, columns=table.columns.union(wanted))
    table = _carried_over_gaps(table)
    if lacking := table.index[table.isna().any(axis=1)].tolist():
        raise DataError(
            f"The series {lacking[0]!r} has no value of {column!r}. Give it one {noun}."
        )
    return table[wanted].to_numpy(float)


def _carried_over_gaps(table: pd.DataFrame) -> pd.DataFrame:
    """Carry each row's values forward in time, and its first one back."""
    return table.ffill(axis=1).bfill(axis=1)
