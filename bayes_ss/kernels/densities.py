"""Pieces of log-densities that several families share."""

import math
from typing import NamedTuple

from bayes_ss.kernels.compile.jit import compiled, inner

LOG_2PI = math.log(2 * math.pi)
# From this argument on, four terms of Stirling's series are exact enough.
_STIRLING_FROM = 12.0


class CountDensity(NamedTuple):
    """The part of a count's log-density that depends on the state, and its derivatives."""

    value: float
    slope: float  # in the state
    curvature: float  # minus the second derivative in the state
    by_dispersion: float


@inner
def count_density(count: float, state: float, mean: float, dispersion: float) -> CountDensity:
    """Expand the log-density of a count y whose mean is ``m = effort * exp(state)``.

        negative binomial, of variance m + d m**2:   y state - (y + 1 / d) ln(1 + d m)
        Poisson, its limit at the dispersion d = 0:  y state - m

    This leaves out ``y ln(effort) - ln y! + log_rising(y, 1 / d)``, which is free of the state.
    """
    overdispersion = 1.0 + dispersion * mean  # the variance over the mean
    if dispersion > 0.0:
        log_overdispersion = math.log1p(dispersion * mean)
        exponent = count + 1.0 / dispersion
        penalty = exponent * log_overdispersion
        by_dispersion = log_overdispersion / dispersion**2 - exponent * mean / overdispersion
    else:
        penalty = mean
        by_dispersion = 0.0
    return CountDensity(
        value=count * state - penalty,
        slope=(count - mean) / overdispersion,
        curvature=mean * (1.0 + dispersion * count) / overdispersion**2,
        by_dispersion=by_dispersion,
    )


@compiled
def log_rising(count: float, k: float) -> tuple[float, float]:
    """Return ``ln Gamma(count + k) - ln Gamma(k) - count ln k`` and its derivative in k.

    That is the log of the product of (k + i) / k over i < count. The first factors are multiplied
    out. The rest are a difference of Stirling's series, which does not cancel as k grows.
    """
    product = 1.0
    slope = 0.0
    low = k
    remaining = count
    while remaining > 0.0 and low < _STIRLING_FROM:
        product = product * low / k
        slope += 1.0 / low
        low += 1.0
        remaining -= 1.0
    value = math.log(product)
    if remaining > 0.0:
        high = low + remaining
        log_ratio = math.log1p(remaining / low)
        value += (high - 0.5) * log_ratio - remaining + remaining * math.log(low / k)
        slope += log_ratio + 0.5 * remaining / (low * high)
        for x, sign in ((1.0 / high, 1.0), (1.0 / low, -1.0)):
            x2 = x * x
            value += sign * x * (1 / 12 - x2 * (1 / 360 - x2 * (1 / 1260 - x2 / 1680)))
            slope -= sign * x2 * (1 / 12 - x2 * (1 / 120 - x2 * (1 / 252 - x2 / 240)))
    return value, slope - count / k
