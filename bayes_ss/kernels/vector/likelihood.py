"""The log-likelihood of a system whose mean is linear in some coefficients, and its gradient.

The last column holds the data, and each other column what one coefficient adds to it. The first
`integrated` coefficients are integrated out, and the rest are set to their best values. Each has a
normal prior about 0 with the given `precision`, which is 0 for a flat one.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import compiled
from bayes_ss.kernels.vector.filtering import (
    Filtered,
    System,
    add_product,
    one_of,
    run_back,
    run_filter,
    smooth,
)

_LOG_2PI = math.log(2 * math.pi)
# A row without variance is a constraint on the coefficients. Rotations are stable under any
# weights, so this one gives that limit to the last digit.
_CERTAIN = 1e80
# Explosive growth makes all regressors point one way. If less than this share of one is its own,
# their volume is rounding error, which would pass for a high restricted likelihood.
LEAST_DISTINCT = 1e-10


class Regressions(NamedTuple):
    """The generalised least squares of each system of a batch."""

    loglik: Floats  # (draw,)
    solution: Floats  # (draw, column, column), as `solve` gives it

    @property
    def estimates(self) -> Floats:
        """The best coefficients, as (draw, coefficient)."""
        return self.solution[:, :-1, -1]

    @property
    def covariance_root(self) -> Floats:
        """An upper triangular root of their covariance, as (draw, coefficient, coefficient)."""
        return self.solution[:, :-1, :-1]


@compiled
def regress(
    filtered: Filtered, integrated: int, precision: float, clones: float
) -> tuple[float, Floats]:
    """Return the log-likelihood, and a triangle that holds the least-squares problem.

    Its diagonal is the weights, and the rest is a unit triangle (Gentleman 1973).
    """
    rows, columns = filtered.innovation.shape
    triangle, x, deviance, exact = np.zeros((columns, columns)), np.empty(columns), 0.0, 0
    for c in range(columns - 1):
        triangle[c, c] = precision
    for row in range(rows):
        variance = filtered.variance[row]
        if variance == math.inf:
            continue
        if variance <= 0.0:
            variance, exact = 1.0 / _CERTAIN, exact + 1
        weight = clones / variance
        deviance += clones * (_LOG_2PI + math.log(variance))
        for c in range(columns):
            x[c] = filtered.innovation[row, c]
        for c in range(columns):
            own = x[c]
            total = triangle[c, c] + weight * own * own
            if own == 0.0 or total == 0.0:
                continue
            kept, taken = triangle[c, c] / total, weight * own / total
            triangle[c, c], weight = total, weight * kept
            for k in range(c + 1, columns):
                x[k], triangle[c, k] = (
                    x[k] - own * triangle[c, k],
                    kept * triangle[c, k] + taken * x[k],
                )
    for c in range(integrated):
        deviance += math.log(triangle[c, c] / (precision if precision else 2 * math.pi))
        exact -= triangle[c, c] > 1e-20 * _CERTAIN and clones == 1.0
    loglik = -0.5 * (deviance + triangle[-1, -1])
    # A constraint that no integral absorbs leaves the rows without a density.
    return loglik if exact <= 0 and math.isfinite(loglik) else -math.inf, triangle


@compiled
def solve(triangle: Floats) -> Floats:
    """Return a root of the coefficients' covariance, and as a last column their estimates and 1."""
    size = len(triangle)
    solved = np.zeros((size, size))
    for c in range(size):
        solved[c, c] = 1.0 if c == size - 1 else 1.0 / math.sqrt(triangle[c, c])
        for i in range(c - 1, -1, -1):
            for k in range(i + 1, c + 1):
                solved[i, c] -= triangle[i, k] * solved[k, c]
    return solved


@compiled
def regress_each(batch: System, integrated: int, precision: float, clones: float) -> Regressions:
    """Return each log-likelihood of a batch, and what `solve` gives for it."""
    draws, _, columns = batch.observed.shape
    logliks, solved = np.empty(draws), np.empty((draws, columns, columns))
    for draw in range(draws):
        filtered = run_filter(one_of(batch, draw))
        logliks[draw], triangle = regress(filtered, integrated, precision, clones)
        own = solve(triangle)
        for i in range(columns):
            for j in range(columns):
                solved[draw, i, j] = own[i, j]
    return Regressions(logliks, solved)


@compiled
def with_gradient(
    system: System, integrated: int, precision: float, clones: float
) -> tuple[float, Floats, Floats, Floats, Floats, Floats]:
    """Return the log-likelihood and its derivatives in the slope, shift, noise, target and error.

    They are the expected scores given the data (Koopman and Shephard 1992).
    """
    filtered = run_filter(system)
    loglik, triangle = regress(filtered, integrated, precision, clones)
    scores, solved = run_back(system, filtered), solve(triangle)
    means = smooth(system, filtered, scores)[0]
    times, size, columns = system.intercept.shape
    moments = np.zeros((columns, columns))  # of the coefficients, with the data's 1
    for c in range(integrated, columns - 1):
        solved[:, c] = 0.0
    add_product(moments, solved, solved.T, clones)
    slope, noise = np.zeros((times, size, size)), -0.5 * clones * scores.information
    shift, target = np.zeros((times, size, columns)), np.zeros(system.observed.shape)
    error, work = -0.5 * clones * scores.row_information, np.empty((size, size))
    add_product(target, scores.row_score, moments, -1.0)
    for row in range(error.size):
        for c in range(columns):
            error[row] -= 0.5 * target[row, c] * scores.row_score[row, c]
    for t in range(times):
        add_product(shift[t], scores.score[t], moments, 1.0)
        add_product(noise[t], shift[t], scores.score[t].T, 0.5)
        if t:
            work[:] = 0.0
            add_product(work, system.transition[t], filtered.covariance[t - 1], 1.0)
            add_product(slope[t], shift[t], means[t - 1].T, 1.0)
            add_product(slope[t], scores.information[t], work, -clones)
    return loglik, slope, shift, noise, target, error
