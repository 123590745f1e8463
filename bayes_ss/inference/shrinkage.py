"""How a cloned posterior shrinks, and whether it has become normal (Lele et al. 2010)."""

import math
from collections.abc import Mapping

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss.spec.parameters import Domain

# Draws of one quantity, by the number of clones.
ByClones = Mapping[int, Floats]


def behaviour(draws: ByClones, domain: Domain) -> str:
    """Say whether a quantity "shrinks", goes to an "edge" or "levels_off" as the clones rise."""
    *earlier, last = draws
    # Two steps back, so that one noisy step does not decide.
    before = max((k for k in earlier if 16 * k <= last), default=min(draws))
    if last < 4 * before:
        return "unknown"
    rise = math.log(last / before)
    edge = nearest_edge(draws[last], domain)
    if math.isfinite(edge):
        now, then = (abs(draws[k].mean() - edge) for k in (last, before))
        # Beside an edge the draws stay skewed, and close in like 1 / K or its square root.
        if now < 2 * draws[last].std() and math.log(then / now) > 0.4 * rise:
            return "edge"
    with np.errstate(all="ignore"):
        fall = np.log(draws[before].var() / draws[last].var())
    return "shrinks" if fall > 0.5 * rise else "levels_off"


def nearest_edge(draws: Floats, domain: Domain) -> float:
    """Return the end of the range that the draws are nearer to."""
    return min(domain, key=lambda edge: abs(float(draws.mean()) - edge))


def largest_eigenvalue(draws: Floats) -> float:
    """Return that of the covariance of draws that have a row for each parameter."""
    return float(np.linalg.eigvalsh(np.atleast_2d(np.cov(draws)))[-1])


def normality(draws: Floats) -> tuple[float, float]:
    """Compare squared Mahalanobis distances with chi-square quantiles: the MSE, and 1 - r**2."""
    size, n = draws.shape
    if not np.all(draws.std(axis=1) > 0):
        return math.nan, math.nan
    standard = (draws - draws.mean(axis=1, keepdims=True)) / draws.std(axis=1, keepdims=True)
    precision = np.linalg.pinv(standard @ standard.T / n, hermitian=True)
    distances = np.sort(np.sum(standard * (precision @ standard), axis=0))
    expected = scipy.special.chdtri(size, 1 - (np.arange(n) + 0.5) / n)
    return (
        float(np.mean((distances - expected) ** 2)),
        float(1 - np.corrcoef(distances, expected)[0, 1] ** 2),
    )
