"""The state's law from the grid filter, for models that have no Kalman smoother."""

from dataclasses import replace

import numpy as np

from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import Values
from bayes_ss.spec.quadrature import GridFilter, Law
from bayes_ss.spec.series import Series

# Quantiles need a much finer grid than the likelihood does.
_RESOLUTION = 4


def grid_states(
    model: Model, series: Series, values: Values, kind: str, times: Floats, probabilities: Floats
) -> Floats:
    """Return rows of quantiles, means and standard deviations, with a column for each time."""
    grid = GridFilter(model, series, _RESOLUTION)
    laws, summaries = grid.laws(values, smoothed=kind != "filtered"), []
    for position in np.searchsorted(grid.series.times, times):
        law = laws[position]
        if kind == "leave_one_out" and grid.series.count[position]:
            others = GridFilter(model, _without(grid.series, position), _RESOLUTION)
            law = others.laws(values, smoothed=True)[position]
        summaries.append(_summary(law, probabilities))
    return np.transpose(summaries)


def _without(series: Series, position: int) -> Series:
    keep, count = series.time_index != position, series.count.copy()
    count[position] = 0
    return replace(series, count=count, y=series.y[keep], effort=series.effort[keep])


def _summary(law: Law, probabilities: Floats) -> Floats:
    nodes, weights = law[0], np.exp(law[1])
    mean = weights @ nodes
    sd = np.sqrt(weights @ (nodes - mean) ** 2)
    return np.r_[np.interp(probabilities, np.cumsum(weights) - weights / 2, nodes), mean, sd]
