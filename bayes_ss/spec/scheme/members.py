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
from bayes_ss.spec.covariates import spare_column

MOST_GROUPS = 12


def weights_of(data: SeriesSet, column: str | None, times: Floats) -> Floats:
    """Return the weights as (series, time)."""
    if column is None:
        return np.ones((len(data.series), times.size))
    cells = to_numbers(data._others[spare_column(data, column)], "weight", data._rows)
    weights, names = _by_cell(data, column, cells, times, "weight"), np.array(data.series)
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
    """Return the place of each cell's group, as (series, time), and the names of the groups."""
    if column is None:
        return np.zeros(is_counted.shape, np.int64), ["all"]
    cells = np.array(as_names(data._others[spare_column(data, column)]), dtype=object)
    codes, names = pd.factorize(cells, sort=True)
    table = _by_cell(data, column, np.where(codes < 0, np.nan, codes), times, "group").astype(int)
    # A series has no share of a group in which it was never counted, so it stays where it was.
    series = np.arange(len(table))[:, None]
    has_count = np.zeros((len(table), names.size), bool)
    has_count[np.nonzero(is_counted)[0], table[is_counted]] = True
    table = _held(pd.DataFrame(np.where(has_count[series, table], table, np.nan))).to_numpy(int)
    used, index = np.unique(table, return_inverse=True)
    if not 1 < used.size <= MOST_GROUPS:
        raise DataError(
            f"An index takes 2 to {MOST_GROUPS} groups, and {column!r} holds {used.size}. Choose "
            "another column, or use batch for an index of each."
        )
    return index.reshape(table.shape).astype(np.int64), list(names[used])


def _by_cell(data: SeriesSet, column: str, cells: Floats, times: Floats, what: str) -> Floats:
    """Spread a column of numbers over (series, time). A value holds until the next is given."""
    time = np.round(in_given_order(data)["time"], 9)
    found = pd.Series(cells).groupby([data._series, time]).agg(["min", "max"]).dropna()
    for name, when in found.index[found["min"] < found["max"]][:1]:
        raise DataError(
            f"The series {name!r} has several values of {column!r} at time {data._label(when)}. "
            f"Give it one {what} at a time."
        )
    table, wanted = found["min"].unstack(), np.round(times, 9)
    table = _held(table.reindex(index=data.series, columns=table.columns.union(wanted)))
    for name in table.index[table.isna().any(axis=1)][:1]:
        raise DataError(f"The series {name!r} has no value of {column!r}. Give it one {what}.")
    return table[wanted].to_numpy(float)


def _held(table: pd.DataFrame) -> pd.DataFrame:
    return table.ffill(axis=1).bfill(axis=1)
