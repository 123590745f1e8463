"""The series in the Tweedie density (Dunn and Smyth 2005), for numbers.

A positive y is the sum of j gamma pieces, where j is Poisson. With the power p, the dispersion phi
and the pieces' shape a = (2 - p) / (p - 1), the series is

    (1 / y) sum over j >= 1 of z**j / (j! Gamma(j a)),    z = (y / (phi (p - 1)))**a / (phi (2 - p))
"""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import compiled

_NEGLIGIBLE = 38.0  # how far under the largest term, in logs, a term is lost to rounding
_TABULATED = 256  # the denominators of so many terms are kept, since the rows share them
_MOST_TERMS = 60  # on each side of the peak: ends a sum whose terms do not fall
_MOST_PIECES = 1e30  # a peak further out comes only of absurd parameters, and gives NaN
# The terms form a bell. Taking them so many standard deviations apart is exact to rounding.
_STRIDE = 0.8


@compiled
def log_series_each(y: Floats, phis: Floats, powers: Floats) -> Floats:
    """Return the log of the series as (draw, row), or 0 where y is 0.

    `phis` is (draw, row), and `powers` (draw,).
    """
    log_series = np.zeros(phis.shape)
    log_denominators = np.empty(_TABULATED)  # NaN until needed

    def log_denominator(pieces: float, shape: float) -> float:
        """Return ln(j! Gamma(j a))."""
        value = log_denominators[int(pieces)] if pieces < _TABULATED else math.nan
        if math.isnan(value):
            value = math.lgamma(pieces + 1) + math.lgamma(pieces * shape)
            if pieces < _TABULATED:
                log_denominators[int(pieces)] = value
        return value

    for draw in range(powers.size):
        power = powers[draw]
        shape = (2 - power) / (power - 1)
        log_denominators.fill(math.nan)
        for row in range(y.size):
            if y[row] == 0.0:
                continue
            phi = phis[draw, row]
            peak = y[row] ** (2 - power) / (phi * (2 - power))
            if not peak < _MOST_PIECES:
                log_series[draw, row] = math.nan
                continue
            log_z = shape * math.log(y[row] / (phi * (power - 1))) - math.log(phi * (2 - power))
            stride = max(np.floor(_STRIDE * math.sqrt(peak * (power - 1))), 1.0)
            middle = max(np.floor(peak), 1.0)

            # Sum outward from the largest term, in multiples of it.
            log_largest = middle * log_z - log_denominator(middle, shape)
            total = 1.0
            for direction in (1, -1):
                for step in range(1, _MOST_TERMS):
                    pieces = middle + direction * step * stride
                    if pieces < 1:
                        break
                    log_term = pieces * log_z - log_denominator(pieces, shape)
                    total += math.exp(log_term - log_largest)
                    if log_term < log_largest - _NEGLIGIBLE:
                        break
            log_series[draw, row] = log_largest + math.log(total * stride / y[row])
    return log_series
