"""A scheme's table, by site and time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bayes_ss._advice import Remedy
from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.presence import presence_in
from bayes_ss.data.reading.records import WEEK
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.kernels.sites.independent import Cells
from bayes_ss.spec.known_errors import KnownErrors, check_law
from bayes_ss.spec.model import observer
from bayes_ss.spec.scheme.detection import Detection, detection_of
from bayes_ss.spec.scheme.members import groups_of, weights_of
from bayes_ss.spec.scheme.model import Scheme
from bayes_ss.spec.series import SAME_TIME, observed_values, regular_schedule

MOST_TIMES = 200  # a site costs the cube of its number of times


@dataclass(frozen=True, eq=False)
class SchemeLayout:
    """The series that ever count any. A series of zeros has the abundance 0, and no other part.

    As in TRIM, what follows the common path is a count times its weight. So a series has one
    weight, its mean, and any change of weight is part of the effort.
    """

    times: Floats
    step: float  # the usual gap between two times
    groups: list[str]
    # Of every series in the data:
    weights: Floats  # (series,)
    group_of: Integers  # (series, time)
    amounts: Floats  # (series, time): the mean count, or NaN
    exposure: Floats  # (series, time): the mean effort behind it, or NaN
    # Of those in the likelihood:
    sites: Integers  # their positions in the data's series
    cells: Cells
    rows: Integers  # their positions in the data
    cell_of: Integers  # (row,)
    y: Floats  # (row,)
    effort: Floats  # (row,): for amounts, in units that give each series a mean of 1
    known: KnownErrors
    detection: Detection | None

    @property
    def is_counted(self) -> np.ndarray:
        """Whether each series of the data was counted at each time."""
        return ~np.isnan(self.amounts)

    @cached_property
    def site_of(self) -> Integers:
        """The site of each cell."""
        return np.repeat(np.arange(self.sites.size), np.diff(self.cells.first_cell))

    @cached_property
    def places(self) -> Integers:
        """For each site and time, its entry in the paths of the groups, which lie end to end."""
        return np.arange(self.times.size) + self.times.size * self.group_of[self.sites]


def layout_of(model: Scheme, data: SeriesSet) -> SchemeLayout:
    """Check a table, and lay it out."""
    check_law(observer(model), data)
    y = observed_values(model, data)
    times = _times(data)
    series_of_row = data.series_index
    time_of_row = np.searchsorted(times, data.time - SAME_TIME)

    def mean_by_cell(by_row: Floats) -> Floats:
        """Return (series, time), with NaN where there is no row."""
        cell = series_of_row * times.size + time_of_row
        size = len(data.series) * times.size
        with np.errstate(invalid="ignore"):
            means = np.bincount(cell, by_row, minlength=size) / np.bincount(cell, minlength=size)
        return means.reshape(-1, times.size)

    amounts = mean_by_cell(data.abundance)
    group_of, groups = groups_of(data, model.group, times, is_counted=~np.isnan(amounts))
    weights, relative_weight = _weights(model, data, times, time_of_row)
    effort = data.effort / relative_weight
    if not observer(model).counts:  # a log abundance has its effort taken out already
        y = y + np.log(relative_weight)

    totals = np.bincount(series_of_row, data.abundance)
    sites = np.flatnonzero(totals > 0)
    is_used = totals[series_of_row] > 0
    if model.combine == "geometric":
        is_used &= ~_is_absent(times, amounts)[series_of_row, time_of_row]
    rows = np.flatnonzero(is_used)
    _check_groups(model, groups, group_of[sites], amounts[sites], weights[sites])

    if model.observation == "tweedie":  # one phi can then serve series of any size
        row_unit = (totals / np.bincount(series_of_row))[series_of_row[rows]]
    else:
        row_unit = np.ones(rows.size)
    known = KnownErrors.of(data).take(rows)
    if model.fixed.get("tau2") == 0 and not np.all((known.variance > 0) | known.is_unknown):
        raise DataError("An index needs some error in every row. Leave tau2 free.")

    site_of_row = np.searchsorted(sites, series_of_row[rows])
    keys, cell_of = np.unique(site_of_row * times.size + time_of_row[rows], return_inverse=True)
    site_of_cell, time_of_cell = np.divmod(keys, times.size)
    return SchemeLayout(
        times=times,
        step=float(np.median(np.diff(times))),
        groups=groups,
        weights=weights,
        group_of=group_of,
        amounts=amounts,
        exposure=mean_by_cell(effort),
        sites=sites,
        cells=_cells(site_of_cell, time_of_cell, group_of[sites]),
        rows=rows,
        cell_of=cell_of,
        y=y[rows] / row_unit,
        effort=effort[rows] / row_unit,
        known=known._replace(amounts=known.amounts / row_unit),
        detection=detection_of(data, model.terms.detection, rows),
    )


def _times(data: SeriesSet) -> Floats:
    if data.times.size < 3:
        raise DataError(
            f"Too few points: an index needs counts at 3 times, and there are {data.times.size}."
        )
    times = regular_schedule(data)
    times = times[times <= data.times[-1]]
    if times.size > MOST_TIMES:
        remedies = _as_visits() if data.unit == "year" else []
        raise DataError(
            f"An index has at most {MOST_TIMES} times, and these are {times.size}.", *remedies
        )
    return times


def _as_visits() -> list[Remedy]:
    """Offer dated surveys as the visits of their year, with their season if it can be fitted."""
    visits = {"whole_years": True, "replicates": True}
    return [
        Remedy("For visits through the season of each year", visits | {"detection": WEEK}),
        Remedy("For visits with no season", visits, "read"),
    ]


def _weights(
    model: Scheme, data: SeriesSet, times: Floats, time_of_row: Integers
) -> tuple[Floats, Floats]:
    """Return the mean weight of each series, and each row's weight over that."""
    table = weights_of(data, model.weight, times)
    if not np.ptp(table, axis=1).any():
        return table[:, 0], np.ones(len(data))
    if model.combine != "sum":
        raise DataError(
            f"The weights in {model.weight!r} change with time, which only a total allows. Give "
            "each species of a geometric mean one weight."
        )
    means = table.mean(axis=1, keepdims=True)
    relative = np.divide(table, means, out=np.ones(table.shape), where=means > 0)
    return means[:, 0], relative[data.series_index, time_of_row]


def _is_absent(times: Floats, amounts: Floats) -> np.ndarray:
    """Mark the cells before a species arrived, and after it was lost.

    The model would make a steep slope of such zeros, and a geometric mean would count that.
    """
    presences = presence_in(times, amounts)
    arrival = np.array([presence.arrival for presence in presences])
    loss = np.array([presence.loss for presence in presences])
    return (times < arrival[:, None]) | (times >= loss[:, None])


def _cells(site: Integers, time: Integers, group_of: Integers) -> Cells:
    """Index the cells, which are in order of site, for the kernels."""
    cells_per_site = np.bincount(site)
    times = group_of.shape[1]
    return Cells(
        first_cell=np.r_[0, np.cumsum(cells_per_site)].astype(np.int64),
        first_entry=np.r_[0, np.cumsum(cells_per_site**2)].astype(np.int64),
        time=time,
        path_entry=time + times * group_of[site, time],
    )


def _check_groups(
    model: Scheme, groups: list[str], group_of: Integers, amounts: Floats, weights: Floats
) -> None:
    """Refuse a group that could show no change. The arrays are of the sites that count any."""
    advice = " Merge that group with another." if model.group else ""
    for number, name in enumerate(groups):
        whose = f" of the group {name!r}" if model.group else ""
        belongs = group_of == number
        counts_any = np.any(belongs & (amounts > 0), axis=1)
        times_counted = np.sum(belongs & ~np.isnan(amounts), axis=1)
        if not np.any(counts_any & (times_counted > 1)):
            raise DataError(
                f"No series{whose} has counts at two times and some above 0, so nothing shows a "
                f"change.{advice}"
            )
        if not weights[counts_any].any():
            raise DataError(f"Every series{whose} that counts any has the weight 0.")
        has_member = belongs[counts_any & (weights > 0)].any(axis=0)  # at each time
        if not has_member.all():
            raise DataError(f"At some time there is no series{whose}.{advice}")
