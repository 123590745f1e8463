"""The sizes of several series, on which default priors rest."""

from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.spec.priors import Scales
from bayes_ss.spec.series import rough_log_abundance


class Sizes(NamedTuple):
    """Of each series' log abundance: the mean, standard deviation, and mean squared change."""

    centre: Floats
    spread: Floats
    change: Floats
    scales: Scales  # of all of them, within each


def sizes_of(data: SeriesSet) -> Sizes:
    """Measure each series. A short one borrows from the others."""
    logs, index, count = rough_log_abundance(data), data.series_index, len(data.series)
    rows, order = np.bincount(index), np.argsort(index, kind="stable")
    centre, is_pair = np.bincount(index, logs) / rows, np.diff(index[order]) == 0
    squares = np.bincount(index, (logs - centre[index]) ** 2)
    changes = np.bincount(index[order][1:][is_pair], np.diff(logs[order])[is_pair] ** 2, count)
    if data.times.size < 2 or not changes.any():
        raise DataError(
            "No series changes over time, so there is no variation to model. Check that the right "
            "column was read."
        )
    variance, change = (each.sum() / is_pair.sum() for each in (squares, changes))
    span, gaps = float(np.ptp(data.times)), np.diff(data.time[order])[is_pair]
    gap = float(gaps[gaps > 0].mean()) if gaps.any() else span
    scales = Scales(logs.mean(), variance**0.5, change, gap, span, logs.mean(), 0.0)
    spread = np.sqrt((squares + 2 * variance) / (rows + 1))
    return Sizes(centre, spread, (changes + 2 * change) / (rows + 1), scales)
