"""Whether a rise or a fall would still be clear if the errors of the counts persisted.

The models take each count's error to be new. One that lasts, as a new observer's does, is taken
for real change. So each path's swings about its own line are here supposed to be such error, and
the trend gets the further variance that they would give it. docs/trend.md has the measured effect.
"""

import numpy as np

from bayes_ss.analysis.trend.realised import Estimate, Period, estimate_of, times_of
from bayes_ss.data.times.durations import year_length
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.paths import Paths, evenly

CORRELATION = 0.7  # of errors a year apart: about that of a new observer every six years
_MOST_TIMES, _FEWEST_TIMES = 200, 5
_FEWEST_YEARS = 4  # in a shorter series, errors persist from step to step instead


def trend_if_errors_persist(
    engine: Engine, paths: Paths, period: Period, level: float
) -> Estimate | None:
    """Return the realised trend under persistent errors, or None if the times are too few."""
    times = times_of(engine.layout.schedule, period.start, period.end)
    if times.size < _FEWEST_TIMES:
        return None
    times = times[evenly(times.size, min(times.size, _MOST_TIMES))]
    year = year_length(engine.data)
    lag = (
        max(year, engine.layout.step)
        if np.ptp(times) > _FEWEST_YEARS * year
        else engine.layout.step
    )
    correlation = CORRELATION ** (abs(times[:, None] - times) / lag)
    centred = times - times.mean()
    weights = centred / (centred @ centred)
    logs = paths.whole.at(times)[..., 0]
    slopes = logs @ weights
    swings = logs - logs.mean(axis=1, keepdims=True) - np.outer(slopes, centred)
    slope_variance = weights @ correlation @ weights  # for errors of variance 1
    # The expected sum of squared swings of such errors, since the line takes up part of them.
    degrees = times.size - correlation.sum() / times.size - slope_variance * (centred @ centred)
    added = np.sum(swings**2, axis=1) / degrees * slope_variance
    normals = np.random.default_rng(0).standard_normal(slopes.size)
    return estimate_of(slopes + np.sqrt(added) * normals, level)
