"""The likelihood and its gradient from one reference step, which is compounded over each gap.

A sampler's graph then holds only scalars, which compile and run several times faster than
vectors do.
"""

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
    step_back,
)


@inner
def _geometric(ratio: float, terms: float) -> tuple[float, float, float, float]:
    """Return ratio**terms and 1 + ratio + ratio**2 + ..., each followed by its derivative."""
    if terms == 1.0:
        return ratio, 1.0, 1.0, 0.0
    all_but_one = ratio ** (terms - 1.0)
    power, by_power = all_but_one * ratio, terms * all_but_one
    pull = 1.0 - ratio
    if abs(pull) * terms < 1e-4:  # the closed form would cancel, so use its Taylor series
        pairs = terms * (terms - 1.0) / 2.0
        triples = pairs * (terms - 2.0) / 3.0
        return power, by_power, terms - pull * (pairs - pull * triples), pairs - 2 * pull * triples
    total = (1.0 - power) / pull
    return power, by_power, total, (total - by_power) / pull


@compiled
def compounded_loglik(y: Floats, count: Integers, steps: Floats, law: Floats) -> Floats:
    """Return the derivatives of the log-likelihood in `law`, and then the log-likelihood.

    `law` holds the mean and variance of the start, the slope, shift and noise of one step, and
    the two error variances. `steps` holds the number of steps, at least 1, before each time.
    """
    # Nothing below checks its indices, and a user may have swapped the data.
    if count.sum() != y.size or count.size != steps.size:
        raise ValueError("The observations do not match the model's times.")
    slope, shift, noise, tau2 = law[2], law[3], law[4], law[5]
    table = np.empty((ROWS + 3, count.size))
    slopes, shifts, noises = table[ROWS], table[ROWS + 1], table[ROWS + 2]
    slopes[0], shifts[0], noises[0] = 0.0, law[0], law[1]
    for i in range(1, count.size):
        slopes[i], _, drift, _ = _geometric(slope, steps[i])
        shifts[i], noises[i] = shift * drift, noise * _geometric(slope * slope, steps[i])[2]
    loglik, within, within_df = filter_into(table, y, count, slopes, shifts, noises, law[5:])

    by_slope = by_shift = by_noise = by_shared = by_variance = score = information = 0.0
    by_tau2 = 0.5 * (within / tau2 - within_df) / tau2 if within_df > 0 else 0.0
    for i in range(count.size - 1, -1, -1):
        innovation, precision, gain = table[INNOVATION, i], table[PRECISION, i], table[GAIN, i]
        if count[i] > 0:
            surprise = innovation * precision - gain * score
            by_error = 0.5 * (surprise * surprise - precision - gain * gain * information)
            by_tau2, by_shared = by_tau2 + by_error / count[i], by_shared + by_error
        # The score and by_variance are the derivatives in this time's shift and noise.
        score, information = step_back(score, information, innovation, precision, gain)
        by_variance = 0.5 * (score * score - information)
        if i > 0:
            power, by_power, drift, by_drift = _geometric(slope, steps[i])
            _, _, spread, by_spread = _geometric(slope * slope, steps[i])
            before = score * table[MEAN, i - 1] + 2.0 * power * table[VARIANCE, i - 1] * by_variance
            by_slope += before * by_power + score * shift * by_drift
            by_slope += by_variance * noise * by_spread * 2.0 * slope
            by_shift, by_noise = by_shift + score * drift, by_noise + by_variance * spread
            score, information = score * power, information * power * power
    return np.array((score, by_variance, by_slope, by_shift, by_noise, by_tau2, by_shared, loglik))
