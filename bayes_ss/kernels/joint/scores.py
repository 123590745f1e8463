"""The derivatives of the likelihood in the matrices that all times share.

This is `vector.likelihood.with_gradient`, summed over time and with no more columns than it needs.
"""

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import inner
from bayes_ss.kernels.joint.matrices import (
    MatrixGradient,
    Wiring,
    has_correlations,
    has_interactions,
)
from bayes_ss.kernels.matrices import add_product
from bayes_ss.kernels.vector.filtering import run_back
from bayes_ss.kernels.vector.system import Filtered, System


@inner
def zero_gradient(states: int, rows: int) -> MatrixGradient:
    """Return a gradient to add to."""
    squares = np.zeros((3, states, states))
    return MatrixGradient(
        transition=squares[0],
        step_covariance=squares[1],
        first_covariance=squares[2],
        error_variance=np.zeros(rows),
    )


@inner
def add_scores(
    system: System,
    wiring: Wiring,
    filtered: Filtered,
    solution: Floats,
    integrated: int,
    weight: float,
    by: MatrixGradient,
) -> None:
    """Add `weight` times the expected scores (Koopman and Shephard 1992) to a gradient.

    The expectation is over the law of the means, of which `solution` is a root. Turning the columns
    by it makes each expectation a sum of squares. Only the columns of the integrated means, and the
    last, are needed. With the `Scores` of the turned columns, and ``G[t] = r r' - N``,

        in a row's error variance:   (u . u - D) / 2
        in the first covariance:     G[0] / 2
        in S:                        sum of steps[t] G[t] / 2
        in B:                        sum of G[t] B P[t - 1] + r[t] m[t - 1]'
    """
    times, states, _ = system.intercept.shape
    rows = by.error_variance.size
    columns = integrated + 1
    turn = np.empty((len(solution), columns))
    for i in range(len(solution)):
        for column in range(integrated):
            turn[i, column] = solution[i, column]
        turn[i, integrated] = solution[i, -1]
    innovation = np.zeros((rows, columns))
    add_product(innovation, filtered.innovation, turn, 1.0)
    turned = Filtered(
        mean=filtered.mean,  # which the backward pass does not read
        covariance=filtered.covariance,
        innovation=innovation,
        innovation_variance=filtered.innovation_variance,
        gain=filtered.gain,
    )
    score, information, row_score, row_information = run_back(system, turned)

    for row in range(rows):
        total = -row_information[row]
        for column in range(columns):
            total += row_score[row, column] ** 2
        by.error_variance[row] += 0.5 * weight * total

    by_transition, by_step, by_first, _ = by
    interacts = has_interactions(wiring)
    is_diagonal = not (interacts or has_correlations(wiring))
    excess = np.empty((states, states))  # G[t]
    for t in range(times):
        for i in range(states):
            for j in range(i if is_diagonal else 0, i + 1):
                total = -information[t, i, j]
                for column in range(columns):
                    total += score[t, i, column] * score[t, j, column]
                excess[i, j] = excess[j, i] = total
                by_step[i, j] += 0.5 * weight * wiring.steps[t] * total
                by_step[j, i] = by_step[i, j]
                if t == 0:
                    by_first[i, j] += 0.5 * weight * total
                    by_first[j, i] = by_first[i, j]
        if t > 0 and interacts:
            cross = np.zeros((states, states))  # B P[t - 1]
            add_product(cross, system.transition[t], filtered.covariance[t - 1], 1.0)
            add_product(by_transition, excess, cross, weight)
            mean_before = np.zeros((states, columns))
            add_product(mean_before, filtered.mean[t - 1], turn, 1.0)
            add_product(by_transition, score[t], mean_before.T, weight)
