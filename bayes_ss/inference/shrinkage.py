"""How a cloned posterior shrinks, and whether it has become normal (Lele et al. 2010).

With K clones, the posterior of a parameter that the data determine tends to a normal about the
maximum, with a variance that falls like 1 / K. Along a ridge of the likelihood the variance levels
off instead. If the maximum is on an edge of the range, the draws pile up against that edge.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss.spec.parameters import Domain

# Draws of one quantity, by the number of clones, which rises.
ByClones = Mapping[int, Floats]

# The last run is compared with one of so many times fewer clones: two of the usual steps back, so
# that one noisy step does not decide.
_USUAL_RATIO = 16
_LEAST_RATIO = 4  # over less than one usual step, a fall cannot be told from noise
# A mean within so many deviations of an edge marks draws that are still skewed against it.
_NEAR_EDGE = 2
# Rates are powers of 1 / K. The distance to an edge falls at the rate 1 or 1/2, so this is just
# below the slower.
_EDGE_RATE = 0.4
_SHRINKING_RATE = 0.5  # of a variance: midway between 1 at a peak and 0 on a ridge


def behaviour(draws: ByClones, domain: Domain) -> str:
    """Say whether a quantity "shrinks", goes to an "edge" or "levels_off" as the clones rise.

    It is "unknown" until they have risen enough to tell.
    """
    *earlier, last = draws
    far_enough_back = [clones for clones in earlier if _USUAL_RATIO * clones <= last]
    reference = max(far_enough_back, default=min(draws))
    if last < _LEAST_RATIO * reference:
        return "unknown"
    log_clone_ratio = math.log(last / reference)

    edge = nearest_edge(draws[last], domain)
    if math.isfinite(edge):
        distance = abs(draws[last].mean() - edge)
        earlier_distance = abs(draws[reference].mean() - edge)
        is_near = distance < _NEAR_EDGE * draws[last].std()
        if is_near and math.log(earlier_distance / distance) > _EDGE_RATE * log_clone_ratio:
            return "edge"

    with np.errstate(all="ignore"):  # a stuck run has no variance
        log_variance_ratio = np.log(draws[reference].var() / draws[last].var())
    return "shrinks" if log_variance_ratio > _SHRINKING_RATE * log_clone_ratio else "levels_off"


def nearest_edge(draws: Floats, domain: Domain) -> float:
    """Return the end of the range that the mean of the draws is nearer to."""
    mean = float(draws.mean())
    return min(domain, key=lambda edge: abs(mean - edge))


def largest_eigenvalue(draws: Floats) -> float:
    """Return that of the covariance of draws, which are (parameter, draw)."""
    return float(np.linalg.eigvalsh(np.atleast_2d(np.cov(draws)))[-1])


class Normality(NamedTuple):
    """Two measures that go to 0 as draws become multivariate normal. NaN if one never moves."""

    mse: float
    one_minus_r2: float


def normality(draws: Floats) -> Normality:
    """Compare the squared Mahalanobis distances of (parameter, draw) with chi-square quantiles.

    For n normal draws of p parameters, the ith smallest is near the (i - 1/2) / n quantile of the
    chi-square with p degrees of freedom.
    """
    parameters, n = draws.shape
    sd = draws.std(axis=1, keepdims=True)
    if not np.all(sd > 0):
        return Normality(math.nan, math.nan)
    standardised = (draws - draws.mean(axis=1, keepdims=True)) / sd
    # On a ridge the correlation matrix may be singular.
    precision = np.linalg.pinv(standardised @ standardised.T / n, hermitian=True)
    distances = np.sort(np.sum(standardised * (precision @ standardised), axis=0))
    quantiles = scipy.special.chdtri(parameters, 1 - (np.arange(n) + 0.5) / n)
    return Normality(
        mse=float(np.mean((distances - quantiles) ** 2)),
        one_minus_r2=float(1 - np.corrcoef(distances, quantiles)[0, 1] ** 2),
    )
