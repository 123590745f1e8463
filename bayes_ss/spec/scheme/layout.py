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
from bayes_ss.spec.series import observed_values, regular_schedule

MOST_TIMES = 200


@dataclass(frozen=True, eq=False)
class SchemeLayout:
    """The series that ever count any. A series of zeros has the abundance 0, and no other part.

    As in TRIM, what follows the common path is a count times its weight. So a series has one
    weight, its mean, and any change of weight is part of the effort.
    """

    times: Floats
    step: float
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
        return np.repeat(np.arange(self.sites.size), np.diff(self.cells.firsts))

    @cached_property
    def places(self) -> Integers:
        """For each site and time, that time's place within the path of its group."""
        return np.arange(self.times.size) + self.times.size * self.group_of[self.sites]


def layout_of(model: Scheme, data: SeriesSet) -> SchemeLayout:
    """Check a table, and lay it out."""
    check_law(observer(model), data)
    y, series = observed_values(model, data), data.series_index
    times = _times(data)
    time = np.searchsorted(times, data.time - 1e-9)

    def mean_by_cell(by_row: Floats) -> Floats:
        cell, size = series * times.size + time, len(data.series) * times.size
        with np.errstate(invalid="ignore"):
            means = np.bincount(cell, by_row, size) / np.bincount(cell, None, size)
        return means.reshape(-1, times.size)

    amounts = mean_by_cell(data.abundance)
    group_of, groups = groups_of(data, model.group, times, ~np.isnan(amounts))
    weights, relative = _weights(model, data, times, time)
    effort = data.effort / relative
    if not observer(model).counts:
        y = y + np.log(relative)

    totals = np.bincount(series, data.abundance)
    is_used = totals[series] > 0
    if model.combine == "geometric":
        is_used &= ~_is_absent(times, amounts)[series, time]
    sites, rows = np.flatnonzero(totals > 0), np.flatnonzero(is_used)
    _check_groups(model, groups, group_of[sites], amounts[sites], weights[sites])
    unit = np.ones(rows.size)
    if model.observation == "tweedie":
        unit = (totals / np.bincount(series))[series[rows]]
    known = KnownErrors.of(data).take(rows)
    if model.fixed.get("tau2") == 0 and not np.all((known.variance > 0) | known.is_unknown):
        raise DataError("An index needs some error in every row. Leave tau2 free.")

    keys = np.searchsorted(sites, series[rows]) * times.size + time[rows]
    keys, cell_of = np.unique(keys, return_inverse=True)
    return SchemeLayout(
        times=times,
        step=float(np.median(np.diff(times))),
        groups=groups,
        weights=weights,
        group_of=group_of,
        amounts=amounts,
        exposure=mean_by_cell(effort),
        sites=sites,
        cells=_cells(*np.divmod(keys, times.size), group_of[sites]),
        rows=rows,
        cell_of=cell_of,
        y=y[rows] / unit,
        effort=effort[rows] / unit,
        known=known._replace(amounts=known.amounts / unit),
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
        raise DataError(
            f"An index has at most {MOST_TIMES} times, and these are {times.size}.",
            *(_as_visits() if data.unit == "year" else ()),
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
    model: Scheme, data: SeriesSet, times: Floats, time: Integers
) -> tuple[Floats, Floats]:
    """Return the mean weight of each series, and each row's weight over that."""
    table, series = weights_of(data, model.weight, times), data.series_index
    if not np.ptp(table, axis=1).any():
        return table[:, 0], np.ones(len(data))
    if model.combine != "sum":
        raise DataError(
            f"The weights in {model.weight!r} change with time, which only a total allows. Give "
            "each species of a geometric mean one weight."
        )
    weights = table.mean(axis=1)
    relative = np.divide(table.T, weights, np.ones(table.T.shape), where=weights > 0)
    return weights, relative[time, series]


def _is_absent(times: Floats, amounts: Floats) -> np.ndarray:
    """Mark the cells before a species arrived, and after it was lost.

    The model would make a steep slope of such zeros, and a geometric mean would count that.
    """
    seen = presence_in(times, amounts)
    arrival, loss = np.transpose([(each.arrival, each.loss) for each in seen])[..., None]
    return (times < arrival) | (times >= loss)


def _cells(site: Integers, time: Integers, group_of: Integers) -> Cells:
    sizes = np.bincount(site)
    firsts, squares = (np.r_[0, np.cumsum(x)].astype(np.int64) for x in (sizes, sizes**2))
    return Cells(firsts, squares, time, time + group_of.shape[1] * group_of[site, time])


def _check_groups(
    model: Scheme, groups: list[str], group_of: Integers, amounts: Floats, weights: Floats
) -> None:
    """Refuse a group that could show no change. The arrays are of the sites that count any."""
    for number, name in enumerate(groups):
        belongs = group_of == number
        whose, way_out = "", ""
        if model.group:
            whose, way_out = f" of the group {name!r}", " Merge that group with another."
        is_seen = np.any(belongs & (amounts > 0), axis=1)
        if not np.any(is_seen & (np.sum(belongs & ~np.isnan(amounts), axis=1) > 1)):
            raise DataError(
                f"No series{whose} has counts at two times and some above 0, so nothing shows a "
                f"change.{way_out}"
            )
        if not weights[is_seen].any():
            raise DataError(f"Every series{whose} that counts any has the weight 0.")
        if not belongs[is_seen & (weights > 0)].any(axis=0).all():
            raise DataError(f"At some time there is no series{whose}.{way_out}")
