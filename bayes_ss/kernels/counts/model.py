"""A scalar state, and the log-density of the rows that observe it.

    x[t] = slope[t] x[t - 1] + shift[t] + growth(x[t - 1]) + N(0, noise[t])

`steps` holds the slopes, shifts and noises as (3, time). Step 0 is the law of the first state, and
has no slope and no growth. A row is either a count whose mean is ``effort * exp(x)``, or a log
abundance with a normal error.
"""

import math
from typing import NamedTuple

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import inner
from bayes_ss.kernels.densities import count_density

SLOPE, SHIFT, NOISE = range(3)  # the rows of `steps`

# Newton's method moves a log abundance no further than this in one step. It overshoots most on the
# way up, where the mean of a count grows exponentially.
_LONGEST_FALL = 3.0
_LONGEST_RISE = 1.0


class Measurements(NamedTuple):
    """The observations. Their density leaves out whatever does not depend on the state."""

    y: Floats  # counts, or one mean log abundance for each time
    rows: Integers  # where each time's rows begin, and where the last end
    are_counts: bool
    weight: Floats  # the effort of a count, or the error variance of a mean
    dispersion: float


class Expansion(NamedTuple):
    """The log-density of one time's rows at a state, and its derivatives. It is concave."""

    value: float
    slope: float
    curvature: float  # minus the second derivative


@inner
def expand_rows(measurements: Measurements, time: int, state: float) -> Expansion:
    """Return the log-density of one time's rows, and its derivatives in the state."""
    value = slope = curvature = 0.0
    abundance = math.exp(state) if measurements.are_counts else 0.0
    for row in range(measurements.rows[time], measurements.rows[time + 1]):
        y = measurements.y[row]
        if measurements.are_counts:
            mean = abundance * measurements.weight[row]
            density = count_density(y, state, mean, measurements.dispersion)
            value += density.value
            slope += density.slope
            curvature += density.curvature
        else:
            variance = measurements.weight[row]
            value -= 0.5 * (y - state) ** 2 / variance
            slope += (y - state) / variance
            curvature += 1.0 / variance
    return Expansion(value, slope, curvature)


@inner
def limit_step(step: float) -> float:
    """Cut a Newton step in a log abundance to a safe length."""
    return min(max(step, -_LONGEST_FALL), _LONGEST_RISE)
