"""Residuals, and those of a model that is known only through its draws."""

from typing import NamedTuple

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss.engines.binding import Binding

TOTAL = -1  # in place of a unit
# Simulated rows to rank a real one among. They resolve scores out to 3.3.
REPLICATES = 2000


class Residual(NamedTuple):
    """How far one survey of one unit, or of the `TOTAL`, fell from its prediction."""

    unit: int
    time: float
    log_observed: float
    log_predicted: float
    sd: float
    residual: float


def normal_score(observed: float, simulated: Floats, rng: np.random.Generator) -> float:
    """Return the normal score of a value's rank among simulated ones, breaking ties at random."""
    rank = np.sum(simulated < observed) + rng.random() * (np.sum(simulated == observed) + 1)
    return float(scipy.special.ndtri(rank / (simulated.size + 1)))


def ranked_residuals(
    binding: Binding, states: Floats, observed: Floats, replicates: Floats, rng: np.random.Generator
) -> list[Residual]:
    """Rank each series' rows at each time among replicates of them, and then each time's total.

    `states` is one posterior draw, as (time, series), and `replicates` is (draw, row) given it. If
    the model holds, those states are a draw from the model too, so the scores are independent
    standard normals. They check the observation, and not the process.
    """
    data, layout = binding.data, binding.layout

    def score(rows: np.ndarray) -> float:
        return normal_score(observed[rows].sum(), replicates[:, rows].sum(axis=1), rng)

    residuals = []
    cell_of_row = layout.series_index * data.times.size + data.time_index
    for cell in np.unique(cell_of_row):
        series, time = divmod(int(cell), data.times.size)
        rows = cell_of_row == cell
        with np.errstate(divide="ignore"):  # a count of 0
            log_observed = np.log(data.abundance[rows].sum() / data.effort[rows].sum())
        residuals.append(
            Residual(
                series, data.times[time], log_observed, states[time, series], np.nan, score(rows)
            )
        )
    if not layout.series:
        return residuals
    for time in range(data.times.size):
        rows = data.time_index == time
        with np.errstate(divide="ignore"):
            log_observed = np.log(np.sum(data.abundance[rows] / data.effort[rows]))
        log_predicted = np.logaddexp.reduce(states[time, layout.series_index[rows]])
        residuals.append(
            Residual(TOTAL, data.times[time], log_observed, log_predicted, np.nan, score(rows))
        )
    return residuals
