"""The sizes of several series, on which default priors rest."""

from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.spec.priors import Scales
from bayes_ss.spec.series import rough_log_abundance

# The pooled variance counts as this many rows of each series, so that a short one is steady.
_BORROWED_ROWS = 2


class Sizes(NamedTuple):
    """The sizes of each series' log abundance, as (series,)."""

    centre: Floats  # the mean
    spread: Floats  # the standard deviation
    change: Floats  # the mean squared change from one row to the next
    scales: Scales  # of all the series, with the variation taken within each


def sizes_of(data: SeriesSet) -> Sizes:
    """Measure each series. A short one borrows from the others."""
    logs = rough_log_abundance(data)
    series = data.series_index
    rows = np.bincount(series)
    centre = np.bincount(series, logs) / rows
    squared_deviations = np.bincount(series, (logs - centre[series]) ** 2)

    # In order of series and then of time, a pair is two successive rows of one series.
    order = np.argsort(series, kind="stable")
    is_pair = np.diff(series[order]) == 0
    squared_changes = np.bincount(
        series[order][1:][is_pair],
        weights=np.diff(logs[order])[is_pair] ** 2,
        minlength=len(data.series),
    )
    if data.times.size < 2 or not squared_changes.any():
        raise DataError(
            "No series changes over time, so there is no variation to model. Check that the right "
            "column was read."
        )

    pooled_variance = squared_deviations.sum() / is_pair.sum()
    pooled_change = squared_changes.sum() / is_pair.sum()
    span = float(np.ptp(data.times))
    gaps = np.diff(data.time[order])[is_pair]
    scales = Scales(
        centre=logs.mean(),
        spread=pooled_variance**0.5,
        change=pooled_change,
        gap=float(gaps[gaps > 0].mean()) if gaps.any() else span,
        span=span,
        first=logs.mean(),
        slope=0.0,
    )
    degrees = rows - 1 + _BORROWED_ROWS
    return Sizes(
        centre=centre,
        spread=np.sqrt((squared_deviations + _BORROWED_ROWS * pooled_variance) / degrees),
        change=(squared_changes + _BORROWED_ROWS * pooled_change) / degrees,
        scales=scales,
    )
