"""The likelihood and its gradient from one reference step, which is compounded over each gap.

A sampler's graph then holds only scalars, which compile and run several times faster than
vectors do.
"""

import numpy as np

from bayes_ss.kernels.jit import Floats, Integers, borrowing, compiled
from bayes_ss.kernels.kalman import loglik_and_gradient


@borrowing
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
    slope, shift, noise = law[2], law[3], law[4]
    table = np.empty((8, count.size))
    table[0, 0], table[1, 0], table[2, 0] = 0.0, law[0], law[1]
    for i in range(1, count.size):
        power, by_power, drift, by_drift = _geometric(slope, steps[i])
        _, _, spread, by_spread = _geometric(slope * slope, steps[i])
        table[0, i], table[1, i], table[2, i] = power, shift * drift, noise * spread
        table[3, i], table[4, i], table[5, i] = by_power, shift * by_drift, noise * by_spread
        table[6, i], table[7, i] = drift, spread
    loglik, by_slope, by_shift, by_noise, by_tau2, by_shared = loglik_and_gradient(
        y, count, table[0], table[1], table[2], law[5:]
    )
    out = np.zeros(8)
    out[0], out[1], out[7] = by_shift[0], by_noise[0], loglik
    out[5], out[6] = by_tau2, by_shared
    for i in range(1, count.size):
        out[2] += by_slope[i] * table[3, i] + by_shift[i] * table[4, i]
        out[2] += by_noise[i] * table[5, i] * 2.0 * slope
        out[3] += by_shift[i] * table[6, i]
        out[4] += by_noise[i] * table[7, i]
    return out
