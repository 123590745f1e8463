"""The one count that the others explain worst."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, EstimationError
from bayes_ss.data.observations import Observations, is_fractional, with_abundances
from bayes_ss.engines.choice import bind
from bayes_ss.engines.costs import MANY_REFITS
from bayes_ss.engines.engine import Engine
from bayes_ss.spec.series import rough_log_abundance

_WORTH_A_REFIT = 0.3  # the p-value of the screen


class Suspect(NamedTuple):
    """A row, the abundance that would suit the others, and a p-value corrected for the search."""

    row: int
    expected: float
    p_value: float


def worst_row(engine: Engine) -> Suspect | None:
    """Test the rows that stand furthest from their neighbours, by refitting with each set free.

    The rise in the log-likelihood is turned into the t statistic that it would be in a regression.
    An outlier inflates the variances of the fit itself, so its own residual would hide it.
    """
    data = engine.data
    errors, size = _neighbour_errors(data), len(data)
    # A spike also puts its neighbours in error, so the scale leaves out the three largest.
    scale = math.sqrt(np.mean(np.sort(errors**2)[:-3]))
    suspects = []
    for row in map(int, np.argsort(-np.abs(errors))[:2]):
        score = abs(errors[row]) / scale if scale else math.inf * bool(errors[row])
        screened = _corrected(score, size - 4, size)
        if engine.costs.affords(MANY_REFITS) or screened < _WORTH_A_REFIT:
            suspects.append(_refitted(engine, row, errors[row], scale))
        else:
            suspects.append(Suspect(row, math.nan, screened))
    return min(filter(None, suspects), key=lambda each: each.p_value, default=None)


def with_row(data: Observations, row: int, abundance: float) -> Observations:
    """Put another abundance in one row. NaN leaves it empty."""
    return with_abundances(data, np.where(np.arange(len(data)) == row, abundance, data.abundance))


def _neighbour_errors(data: Observations) -> Floats:
    """Return each row's distance from the line between the surveys either side, less the trend."""
    logs, times = rough_log_abundance(data), data.times
    medians = logs
    if times.size < len(data):
        medians = pd.Series(logs).groupby(data.time_index).median().to_numpy()
    slope = np.median(np.diff(medians) / np.diff(times))
    level = medians - slope * (times - times[0])
    share = (times[1:-1] - times[:-2]) / (times[2:] - times[:-2])
    between = np.r_[level[1], level[:-2] * (1 - share) + level[2:] * share, level[-2]]
    return logs - (between + slope * (times - times[0]))[data.time_index]


def _refitted(engine: Engine, row: int, error: float, scale: float) -> Suspect | None:
    data, kind = engine.data, engine.methods[0]
    guess = rough_log_abundance(data)[row] - error + math.log(data.effort[row])
    values = np.exp(
        guess + scale * np.array([0.0, -0.8, 0.8] if engine.costs.affords(MANY_REFITS) else [0.0])
    )
    values = (
        values
        if is_fractional(data.abundance).any() or not engine.binding.law.counts
        else values.round()
    )
    try:
        others = [bind(engine.model, with_row(data, row, each)) for each in values]
        own, *freed = (
            each.likelihood.surface(kind).finite_modes()[0].loglik for each in (engine, *others)
        )
    except (DataError, EstimationError):  # such as when all the other rows are equal
        return None
    size = engine.likelihood.contrasts(kind).size
    df = max(len(data) - len(engine.model.free), 1)
    score = math.sqrt((size - 1) * math.expm1(min(2 * max(max(freed) - own, 0) / size, 50)))
    return Suspect(row, float(values[np.argmax(freed)]), _corrected(score, df, len(data)))


def _corrected(score: float, df: int, rows: int) -> float:
    return min(2 * rows * float(scipy.special.stdtr(df, -score)), 1.0)
