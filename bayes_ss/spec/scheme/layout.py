"""A scheme's table, by site and time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError
from bayes_ss.data.columns import to_numbers
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.sites import as_names
from bayes_ss.data.table import brief
from bayes_ss.kernels.jit import Floats, Integers
from bayes_ss.kernels.scheme import Cells
from bayes_ss.spec.covariates import spare_column
from bayes_ss.spec.model import observer
from bayes_ss.spec.scheme.model import Scheme
from bayes_ss.spec.series import observed_values, regular_schedule

MOST_TIMES, MOST_GROUPS = 200, 12


@dataclass(frozen=True, eq=False)
class Layout:
    """The series that ever count any. A series of zeros has the abundance 0, and no other part."""

    times: Floats
    step: float
    sites: Integers  # their positions in the data's series
    weights: Floats  # of every series
    group_of: Integers  # likewise
    groups: list[str]
    cells: Cells
    rows: Integers  # their positions in the data
    cell_of: Integers  # (row,)
    y: Floats  # (row,)
    effort: Floats  # (row,): for amounts, in units that give each series a mean of 1
    known: Floats  # (row,): the variance of a known error

    @cached_property
    def site_of(self) -> Integers:
        """The site of each cell."""
        return np.repeat(np.arange(self.sites.size), np.diff(self.cells.firsts))


def layout_of(model: Scheme, data: SeriesSet) -> Layout:
    """Check a table, and lay it out."""
    y, index, effort = observed_values(model, data), data.series_index, data.effort
    if data.se_log is not None and observer(model).counts:
        raise DataError(
            "Known errors are for estimates, and counts have their own. Leave out one or the other."
        )
    times = _times(data)
    weights = _weights(data, model.weight)
    group_of, groups = _groups(data, model.group)
    totals = np.bincount(index, data.abundance)
    sites, rows = np.flatnonzero(totals > 0), np.flatnonzero(totals[index] > 0)
    if model.observation == "tweedie":
        unit = (totals / np.bincount(index))[index[rows]]
        y, effort = y[rows] / unit, effort[rows] / unit
    else:
        y, effort = y[rows], effort[rows]
    at = np.searchsorted(times, data.time[rows] - 1e-9)
    keys, cell_of = np.unique(
        np.searchsorted(sites, index[rows]) * times.size + at, return_inverse=True
    )
    site, time = np.divmod(keys, times.size)
    sizes = np.bincount(site, minlength=sites.size)
    for number, name in enumerate(groups):
        own = group_of[sites] == number
        whose = f" of the group {name!r}" * bool(model.group)
        if not (sizes[own] > 1).any():
            raise DataError(
                f"No series{whose} has counts at two times and some above 0, so nothing shows a "
                f"change.{' Merge that group with another.' * bool(model.group)}"
            )
        if not weights[sites][own].any():
            raise DataError(f"Every series{whose} that counts any has the weight 0.")
    firsts, squares = (np.r_[0, np.cumsum(x)].astype(np.int64) for x in (sizes, sizes**2))
    cells = Cells(firsts, squares, time, time + times.size * group_of[sites][site])
    known = np.zeros(rows.size) if data.se_log is None else data.se_log[rows] ** 2
    if model.fixed.get("tau2") == 0 and not known.all():
        raise DataError("An index needs some error in every row. Leave tau2 free.")
    step = float(np.median(np.diff(times)))
    return Layout(
        times, step, sites, weights, group_of, groups, cells, rows, cell_of, y, effort, known
    )


def _times(data: SeriesSet) -> Floats:
    if data.times.size < 3:
        raise DataError(
            f"Too few points: an index needs counts at 3 times, and there are {data.times.size}."
        )
    times = regular_schedule(data)
    times = times[times <= data.times[-1]]
    if times.size > MOST_TIMES:
        raise DataError(
            f"An index has at most {MOST_TIMES} times, and these are {times.size}. To take dated "
            "surveys as the visits of their year, use --whole-years --replicates."
        )
    return times


def _by_series(data: SeriesSet, column: str, cells: np.ndarray, what: str) -> pd.Series:
    """Return the one value that each series has, in any of its rows."""
    found = pd.Series(cells).groupby(data._series)
    distinct = found.nunique()[data.series]
    if (distinct != 1).any():
        name = distinct.index[distinct != 1][0]
        problem = "several values" if distinct[name] else "no value"
        raise DataError(f"The series {name!r} has {problem} of {column!r}. Give it one {what}.")
    return found.first()[data.series]


def _weights(data: SeriesSet, column: str | None) -> Floats:
    if column is None:
        return np.ones(len(data.series))
    cells = to_numbers(data._others[spare_column(data, column)], "weight", data._rows)
    weights = _by_series(data, column, cells, "weight")
    if (weights < 0).any():
        raise DataError(
            f"The weight is negative for {brief(weights.index[weights < 0])}. Correct it."
        )
    return weights.to_numpy(float)


def _groups(data: SeriesSet, column: str | None) -> tuple[Integers, list[str]]:
    if column is None:
        return np.zeros(len(data.series), np.int64), ["all"]
    cells = np.array(as_names(data._others[spare_column(data, column)]), dtype=object)
    index, names = pd.factorize(_by_series(data, column, cells, "group"), sort=True)
    if not 1 < names.size <= MOST_GROUPS:
        raise DataError(
            f"An index takes 2 to {MOST_GROUPS} groups, and {column!r} holds {names.size}. Choose "
            "another column, or use batch for an index of each."
        )
    return index.astype(np.int64), list(names)
