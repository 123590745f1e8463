"""The log-likelihood of a system whose mean is linear in some coefficients b, and its gradient.

The last column of the system holds the data, and each other column what one coefficient adds to
it. The filter is linear, so a row's innovation is ``v . (b, 1)``, where v holds those of the
columns. That leaves a weighted least-squares problem in b:

    -2 loglik(b) = clones * sum over rows of (ln(2 pi F) + (v . (b, 1))**2 / F) + precision |b|**2

The first `integrated` coefficients are integrated out, and the rest are set to their best values.
Each has a normal prior about 0 with the given `precision`, which is 0 for a flat one. The data
count once for each of the `clones`.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import compiled, inlined
from bayes_ss.kernels.densities import LOG_2PI
from bayes_ss.kernels.matrices import add_product, copy_into
from bayes_ss.kernels.vector.filtering import run_back, run_filter, smooth
from bayes_ss.kernels.vector.system import Filtered, System, one_of

# A row without variance is a constraint on the coefficients. Rotations are stable under any
# weights, so this one gives that limit to the last digit.
_CONSTRAINT_WEIGHT = 1e80
# A coefficient with more weight than this has absorbed a constraint. No ordinary row comes near.
_CONSTRAINED = 1e-20 * _CONSTRAINT_WEIGHT
# Explosive growth makes all regressors point one way. If less than this share of one is its own,
# their volume is rounding error, which would pass for a high restricted likelihood.
LEAST_DISTINCT = 1e-10


class LeastSquares(NamedTuple):
    """The generalised least squares of one system.

    The weighted cross-products of the columns' innovations are U' W U, where W is diagonal and U is
    upper triangular with ones on its diagonal. The last weight is the residual sum of squares.
    """

    loglik: float
    triangle: Floats  # (column, column): W on the diagonal, and U above it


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


class LoglikGradient(NamedTuple):
    """A log-likelihood, and its derivatives in the fields of a `System`, each of the same shape."""

    loglik: float
    transition: Floats
    intercept: Floats
    process_covariance: Floats
    observed: Floats
    error_variance: Floats


@compiled
def regress(filtered: Filtered, integrated: int, precision: float, clones: float) -> LeastSquares:
    """Regress the data's innovations on those of the other columns, one row at a time."""
    rows, columns = filtered.innovation.shape
    triangle = np.zeros((columns, columns))
    for column in range(columns - 1):
        triangle[column, column] = precision
    remainder = np.empty(columns)

    def rotate_in(row: int, weight: float) -> None:
        """Add ``weight * v v'`` to U' W U, for a row's innovations v.

        These are Givens rotations without square roots (Gentleman 1973). Each clears one entry.
        """
        for i in range(columns):
            remainder[i] = filtered.innovation[row, i]
        for i in range(columns):
            entry = remainder[i]
            new_weight = triangle[i, i] + weight * entry * entry
            if entry == 0.0 or new_weight == 0.0:
                continue
            cosine = triangle[i, i] / new_weight
            sine = weight * entry / new_weight
            triangle[i, i] = new_weight
            weight *= cosine
            for j in range(i + 1, columns):
                before = remainder[j]
                remainder[j] = before - entry * triangle[i, j]
                triangle[i, j] = cosine * triangle[i, j] + sine * before

    deviance = 0.0
    constraints = 0
    for row in range(rows):
        variance = filtered.innovation_variance[row]
        if variance == math.inf:
            continue
        if variance <= 0.0:
            variance = 1.0 / _CONSTRAINT_WEIGHT
            constraints += 1
        deviance += clones * (LOG_2PI + math.log(variance))
        rotate_in(row, clones / variance)

    # Integrating a coefficient out adds the log of its weight, over that of its prior.
    prior_weight = precision if precision else 2 * math.pi
    for column in range(integrated):
        deviance += math.log(triangle[column, column] / prior_weight)
        # It absorbs one constraint. Clones repeat a constraint, which it then cannot.
        if triangle[column, column] > _CONSTRAINED and clones == 1.0:
            constraints -= 1

    loglik = -0.5 * (deviance + triangle[-1, -1])
    # A constraint that no integral absorbs leaves the rows without a density.
    if constraints > 0 or not math.isfinite(loglik):
        loglik = -math.inf
    return LeastSquares(loglik, triangle)


@compiled
def solve(triangle: Floats) -> Floats:
    """Solve a `LeastSquares` by back substitution.

    With b the best coefficients, and R R' their covariance, return the upper triangular matrix

        [R  b]
        [0  1]
    """
    columns = len(triangle)
    solution = np.zeros((columns, columns))
    for j in range(columns):
        solution[j, j] = 1.0 if j == columns - 1 else 1.0 / math.sqrt(triangle[j, j])
        for i in range(j - 1, -1, -1):
            for k in range(i + 1, j + 1):
                solution[i, j] -= triangle[i, k] * solution[k, j]
    return solution


@compiled
def regress_each(batch: System, integrated: int, precision: float, clones: float) -> Regressions:
    """Filter, regress and solve each system of a batch."""
    draws, _, columns = batch.observed.shape
    logliks = np.empty(draws)
    solutions = np.empty((draws, columns, columns))
    for draw in range(draws):
        regression = regress(run_filter(one_of(batch, draw)), integrated, precision, clones)
        logliks[draw] = regression.loglik
        copy_into(solutions[draw], solve(regression.triangle))
    return Regressions(logliks, solutions)


@compiled
def with_gradient(
    system: System, integrated: int, precision: float, clones: float
) -> LoglikGradient:
    """Return the log-likelihood and its derivatives, but for those in a row that is a constraint.

    They are the expected scores given the data (Koopman and Shephard 1992). With the `Scores` r, N,
    u and D, the smoothed means s, and M = clones E[(b, 1) (b, 1)'], the derivatives are

        in y:  -u M              in h:  (u M u' - clones D) / 2
        in c:  r M               in Q:  (r M r' - clones N) / 2
        in T[t]:  r M s[t - 1]' - clones N T P[t - 1]
    """
    filtered = run_filter(system)
    regression = regress(filtered, integrated, precision, clones)
    scores = run_back(system, filtered)
    smoothed = smooth(system, filtered, scores)
    moments = _second_moments(solve(regression.triangle), integrated, clones)
    times, states, columns = system.intercept.shape
    rows = len(system.observed)

    by_observed = np.zeros((rows, columns))
    by_error = np.empty(rows)
    add_product(by_observed, scores.row_score, moments, -1.0)
    for row in range(rows):
        by_error[row] = -0.5 * clones * scores.row_information[row]
        for column in range(columns):
            by_error[row] -= 0.5 * by_observed[row, column] * scores.row_score[row, column]

    by_intercept = np.zeros((times, states, columns))
    by_covariance = np.empty((times, states, states))
    by_transition = np.zeros((times, states, states))
    cross = np.empty((states, states))  # T P[t - 1]
    for t in range(times):
        add_product(by_intercept[t], scores.score[t], moments, 1.0)
        for i in range(states):
            for j in range(states):
                by_covariance[t, i, j] = -0.5 * clones * scores.information[t, i, j]
        add_product(by_covariance[t], by_intercept[t], scores.score[t].T, 0.5)
        if t > 0:
            cross.fill(0.0)
            add_product(cross, system.transition[t], filtered.covariance[t - 1], 1.0)
            add_product(by_transition[t], by_intercept[t], smoothed.mean[t - 1].T, 1.0)
            add_product(by_transition[t], scores.information[t], cross, -clones)

    return LoglikGradient(
        loglik=regression.loglik,
        transition=by_transition,
        intercept=by_intercept,
        process_covariance=by_covariance,
        observed=by_observed,
        error_variance=by_error,
    )


@inlined
def _second_moments(solution: Floats, integrated: int, clones: float) -> Floats:
    """Return M, using up the solution. Only the integrated coefficients are random."""
    columns = len(solution)
    for i in range(columns):
        for j in range(integrated, columns - 1):
            solution[i, j] = 0.0
    moments = np.zeros((columns, columns))
    add_product(moments, solution, solution.T, clones)
    return moments
