"""The likelihood and its gradient from one reference step, which is compounded over each gap.

A sampler's graph then holds only scalars, which compile and run several times faster than
vectors do. With G(r) = 1 + r + ... + r**(n - 1), a gap of n steps has

    the slope  slope**n,    the shift  shift G(slope),    and the noise  noise G(slope**2)
"""

from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled, inner
from bayes_ss.kernels.scalar.kalman import (
    GAIN,
    INNOVATION,
    MEAN,
    PRECISION,
    ROWS,
    VARIANCE,
    filter_into,
    update_back,
)

# The entries of a law: the start, one step, and the two error variances.
LAW_SIZE = 7
_START_MEAN, _START_VARIANCE, _SLOPE, _SHIFT, _NOISE, _TAU2, _SHARED_ERROR = range(LAW_SIZE)
# Where n |1 - r| is below this, the closed form of G would cancel, so its Taylor series is used.
_NEAR_ONE = 1e-4


class _Geometric(NamedTuple):
    """r**n and G(r), each with its derivative in r."""

    power: float
    power_slope: float
    total: float
    total_slope: float


@inner
def _geometric(ratio: float, terms: float) -> _Geometric:
    if terms == 1.0:
        return _Geometric(ratio, 1.0, 1.0, 0.0)
    all_but_one = ratio ** (terms - 1.0)
    power = all_but_one * ratio
    power_slope = terms * all_but_one
    shortfall = 1.0 - ratio
    if abs(shortfall) * terms < _NEAR_ONE:
        pairs = terms * (terms - 1.0) / 2.0
        triples = pairs * (terms - 2.0) / 3.0
        total = terms - shortfall * (pairs - shortfall * triples)
        return _Geometric(power, power_slope, total, pairs - 2 * shortfall * triples)
    total = (1.0 - power) / shortfall
    return _Geometric(power, power_slope, total, (total - power_slope) / shortfall)


@compiled
def compounded_loglik(y: Floats, count: Integers, steps: Floats, law: Floats) -> Floats:
    """Return the derivatives of the log-likelihood in `law`, and then the log-likelihood.

    `steps` holds the number of steps, at least 1, before each time. With a time's score r and
    information N, the derivative in its shift is r, and that in its noise is (r**2 - N) / 2.
    """
    # Nothing below checks its indices, and a user may have swapped the data.
    if count.sum() != y.size or count.size != steps.size:
        raise ValueError("The observations do not match the model's times.")
    slope = law[_SLOPE]
    shift = law[_SHIFT]
    noise = law[_NOISE]
    tau2 = law[_TAU2]

    table = np.empty((ROWS + 3, count.size))
    slopes, shifts, noises = table[ROWS], table[ROWS + 1], table[ROWS + 2]
    slopes[0] = 0.0
    shifts[0] = law[_START_MEAN]
    noises[0] = law[_START_VARIANCE]
    for t in range(1, count.size):
        of_slope = _geometric(slope, steps[t])
        slopes[t] = of_slope.power
        shifts[t] = shift * of_slope.total
        noises[t] = noise * _geometric(slope * slope, steps[t]).total
    loglik, within, within_df = filter_into(table, y, count, slopes, shifts, noises, law[_TAU2:])

    by_slope = by_shift = by_noise = by_shared_error = 0.0
    by_tau2 = 0.5 * (within / tau2 - within_df) / tau2 if within_df > 0 else 0.0
    score = information = by_variance = 0.0
    for t in range(count.size - 1, -1, -1):
        innovation = table[INNOVATION, t]
        precision = table[PRECISION, t]
        gain = table[GAIN, t]
        if count[t] > 0:
            row_score = innovation * precision - gain * score
            by_error = 0.5 * (row_score * row_score - precision - gain * gain * information)
            by_tau2 += by_error / count[t]
            by_shared_error += by_error
        score, information = update_back(score, information, innovation, precision, gain)
        by_variance = 0.5 * (score * score - information)
        if t > 0:
            of_slope = _geometric(slope, steps[t])
            of_square = _geometric(slope * slope, steps[t])
            power = of_slope.power
            by_power = (
                score * table[MEAN, t - 1] + 2.0 * power * table[VARIANCE, t - 1] * by_variance
            )
            by_slope += by_power * of_slope.power_slope + score * shift * of_slope.total_slope
            by_slope += by_variance * noise * of_square.total_slope * 2.0 * slope
            by_shift += score * of_slope.total
            by_noise += by_variance * of_square.total
            score *= power
            information = information * power * power
    # The score and by_variance have come back to the start.
    return np.array(
        (score, by_variance, by_slope, by_shift, by_noise, by_tau2, by_shared_error, loglik)
    )
