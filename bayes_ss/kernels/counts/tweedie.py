"""The series in the Tweedie density (Dunn and Smyth 2005), for numbers."""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import compiled

_NEGLIGIBLE = 38.0  # how far under the largest term, in logs, a term is lost to rounding
_TABULATED = 256


@compiled
def log_series_each(y: Floats, phis: Floats, powers: Floats) -> Floats:
    """Sum over the number of pieces, outward from the largest term, as (draw, row).

    `phis` has those axes too, and `powers` the first. The terms form a bell.
    Where it is wide every so many are taken, which is exact to rounding.
    """
    sums, factorials = np.zeros(phis.shape), np.empty(_TABULATED)
    for draw in range(powers.size):
        power = powers[draw]
        shape, factorials[:] = (2 - power) / (power - 1), math.nan
        for row in range(y.size):
            if y[row] == 0.0:
                continue
            phi = phis[draw, row]
            peak = y[row] ** (2 - power) / (phi * (2 - power))
            if not peak < 1e30:
                sums[draw, row] = math.nan
                continue
            stride = max(np.floor(0.8 * math.sqrt(peak * (power - 1))), 1.0)
            each = shape * math.log(y[row] / (phi * (power - 1))) - math.log(phi * (2 - power))
            middle, first, total = max(np.floor(peak), 1.0), math.nan, 0.0
            for way in (1, -1):
                for step in range(way < 0, 60):
                    pieces = middle + way * step * stride
                    if pieces < 1:
                        break
                    own = factorials[int(pieces)] if pieces < _TABULATED else math.nan
                    if math.isnan(own):
                        own = math.lgamma(pieces + 1) + math.lgamma(pieces * shape)
                        if pieces < _TABULATED:
                            factorials[int(pieces)] = own
                    term = pieces * each - own
                    first = term if step == 0 else first
                    total += math.exp(term - first)
                    if term < first - _NEGLIGIBLE:
                        break
            sums[draw, row] = first + math.log(total * stride / y[row])
    return sums
