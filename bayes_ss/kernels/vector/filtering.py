"""The Kalman filter and smoother of a `System`, whose letters the equations here use.

`run_filter` goes forward: at each time it predicts the state, and then updates it with each row.
`run_back` retraces those steps to find the scores, and `smooth` combines the two passes.

Rows are taken one at a time, so no matrix is inverted and any variance may be 0 (Koopman and Durbin
2000). Products pass over the zeros of T, z and K, so independent states cost little.

The steps are nested functions, which Numba pastes in at no cost. As separate functions they would
take up to a quarter longer, for counting references to their arrays.
"""

import math

import numpy as np

from bayes_ss.kernels.compile.jit import compiled, inner
from bayes_ss.kernels.matrices import add_product, copy_into
from bayes_ss.kernels.vector.system import (
    Filtered,
    FilteredBatch,
    Scores,
    Smoothed,
    SmoothedBatch,
    System,
    one_of,
)


@inner
def _is_informative(innovation_variance: float) -> bool:
    """Tell whether a row says anything of the state: it is neither known already nor missing."""
    return 0.0 < innovation_variance < math.inf


@compiled
def run_filter(system: System) -> Filtered:
    """Run the filter forward."""
    first_row, loading, transition, intercept, process_covariance, observed, error_variance = system
    times, states, columns = intercept.shape

    # Each result starts as the first term of its equation, and the steps add the rest in place.
    mean = intercept.copy()
    covariance = process_covariance.copy()
    innovation = observed.copy()
    innovation_variance = error_variance.copy()
    gain = np.zeros((len(loading), states))
    scratch = np.empty((states, states))
    cross = np.empty(states)  # the covariance of the state with the current row

    def predict(t: int) -> None:
        """Carry the state on from the time before.

        m[t] = c + T m[t - 1]
        P[t] = Q + T P[t - 1] T'
        """
        for i in range(states):  # the mean, and scratch = P[t - 1] T'
            for j in range(states):
                scratch[j, i] = 0.0
            for k in range(states):
                t_ik = transition[t, i, k]
                if t_ik != 0.0:
                    for column in range(columns):
                        mean[t, i, column] += t_ik * mean[t - 1, k, column]
                    for j in range(states):
                        scratch[j, i] += t_ik * covariance[t - 1, k, j]
        for i in range(states):  # the lower triangle of T scratch, and its mirror image
            for k in range(states):
                t_ik = transition[t, i, k]
                if t_ik != 0.0:
                    for j in range(i + 1):
                        covariance[t, i, j] += t_ik * scratch[k, j]
            for j in range(i):
                covariance[t, j, i] = covariance[t, i, j]

    def innovate(t: int, row: int) -> None:
        """Compare a row with its prediction.

        v = y - z . m
        cross = P z
        F = h + z . cross
        """
        for j in range(states):
            cross[j] = 0.0
        for k in range(states):
            z_k = loading[row, k]
            if z_k != 0.0:
                for column in range(columns):
                    innovation[row, column] -= z_k * mean[t, k, column]
                for j in range(states):
                    cross[j] += z_k * covariance[t, k, j]
        for k in range(states):
            innovation_variance[row] += loading[row, k] * cross[k]

    def update(t: int, row: int) -> None:
        """Condition the state on a row.

        K = cross / F
        m += K v
        P -= K cross'
        """
        for i in range(states):
            if cross[i] != 0.0:
                k_i = cross[i] / innovation_variance[row]
                gain[row, i] = k_i
                for column in range(columns):
                    mean[t, i, column] += k_i * innovation[row, column]
                for j in range(i + 1):
                    covariance[t, i, j] -= k_i * cross[j]
                    covariance[t, j, i] = covariance[t, i, j]

    for t in range(times):
        if t > 0:
            predict(t)
        for row in range(first_row[t], first_row[t + 1]):
            innovate(t, row)
            if _is_informative(innovation_variance[row]):
                update(t, row)
    return Filtered(mean, covariance, innovation, innovation_variance, gain)


@compiled
def run_back(system: System, filtered: Filtered) -> Scores:
    """Run backward. The score and information of a time sum up its rows and all later ones."""
    first_row, loading, transition, _, _, _, _ = system
    _, _, innovation, innovation_variance, gain = filtered
    times, states, _ = transition.shape
    rows, columns = innovation.shape

    score = np.zeros((times, states, columns))
    information = np.zeros((times, states, states))
    row_score = np.zeros((rows, columns))
    row_information = np.zeros(rows)
    scratch = np.empty((states, states))
    cross = np.empty(states)  # N K, for the current row

    def predict_back(t: int) -> None:
        """Carry what the later rows say back to this time.

        r[t] = T[t + 1]' r[t + 1]
        N[t] = T[t + 1]' N[t + 1] T[t + 1]
        """
        for i in range(states):  # the score, and scratch = N[t + 1] T
            for j in range(states):
                scratch[j, i] = 0.0
            for k in range(states):
                t_ki = transition[t + 1, k, i]
                if t_ki != 0.0:
                    for column in range(columns):
                        score[t, i, column] += t_ki * score[t + 1, k, column]
                    for j in range(states):
                        scratch[j, i] += t_ki * information[t + 1, k, j]
        for i in range(states):  # T' scratch
            for k in range(states):
                t_ki = transition[t + 1, k, i]
                if t_ki != 0.0:
                    for j in range(states):
                        information[t, i, j] += t_ki * scratch[k, j]

    def score_row(t: int, row: int) -> None:
        """Find a row's own score and information.

        u = v / F - K . r
        cross = N K
        D = 1 / F + K . cross
        """
        precision = 1.0 / innovation_variance[row]
        for column in range(columns):
            row_score[row, column] = precision * innovation[row, column]
        for j in range(states):
            cross[j] = 0.0
        for i in range(states):
            k_i = gain[row, i]
            if k_i != 0.0:
                for j in range(states):
                    cross[j] += k_i * information[t, i, j]
                for column in range(columns):
                    row_score[row, column] -= k_i * score[t, i, column]
        total = precision
        for i in range(states):
            total += gain[row, i] * cross[i]
        row_information[row] = total

    def update_back(t: int, row: int) -> None:
        """Add a row to what the later ones say of the state.

        r += z u
        N += D z z' - z cross' - cross z'
        """
        d = row_information[row]
        for i in range(states):
            z_i = loading[row, i]
            if z_i != 0.0:
                for column in range(columns):
                    score[t, i, column] += z_i * row_score[row, column]
                for j in range(states):
                    information[t, i, j] += z_i * (d * loading[row, j] - cross[j])
                    information[t, j, i] -= z_i * cross[j]

    for t in range(times - 1, -1, -1):
        if t + 1 < times:
            predict_back(t)
        for row in range(first_row[t + 1] - 1, first_row[t] - 1, -1):
            if _is_informative(innovation_variance[row]):
                score_row(t, row)
                update_back(t, row)
    return Scores(score, information, row_score, row_information)


@compiled
def smooth(system: System, filtered: Filtered, scores: Scores) -> Smoothed:
    """Correct each filtered state by the scores of the next time.

    With C = T[t + 1] P[t], the covariance of the next state with this one,

        mean[t] = m[t] + C' r[t + 1]
        variance[t] = diag(P[t] - C' N[t + 1] C)
    """
    times, states, _ = filtered.mean.shape
    mean = filtered.mean.copy()
    variance = np.empty((times, states))
    cross = np.empty((states, states))  # C
    weighted = np.empty((states, states))  # N C
    for t in range(times):
        cross.fill(0.0)
        weighted.fill(0.0)
        if t + 1 < times:
            add_product(cross, system.transition[t + 1], filtered.covariance[t], 1.0)
            add_product(mean[t], cross.T, scores.score[t + 1], 1.0)
            add_product(weighted, scores.information[t + 1], cross, 1.0)
        for i in range(states):
            variance[t, i] = filtered.covariance[t, i, i]
            for k in range(states):
                variance[t, i] -= cross[k, i] * weighted[k, i]
    return Smoothed(mean, variance)


@compiled
def filter_each(batch: System) -> FilteredBatch:
    """Filter each system of a batch."""
    draws, times, states, _ = batch.intercept.shape
    mean = np.empty(batch.intercept.shape)
    variance = np.empty((draws, times, states))
    innovation = np.empty(batch.observed.shape)
    innovation_variance = np.empty(batch.error_variance.shape)
    for draw in range(draws):
        filtered = run_filter(one_of(batch, draw))
        copy_into(mean[draw], filtered.mean)
        copy_into(innovation[draw], filtered.innovation)
        copy_into(innovation_variance[draw], filtered.innovation_variance)
        for t in range(times):
            for i in range(states):
                variance[draw, t, i] = filtered.covariance[t, i, i]
    return FilteredBatch(mean, variance, innovation, innovation_variance)


@compiled
def smooth_each(batch: System) -> SmoothedBatch:
    """Smooth each system of a batch."""
    draws, times, states, _ = batch.intercept.shape
    mean = np.empty(batch.intercept.shape)
    variance = np.empty((draws, times, states))
    innovation = np.empty(batch.observed.shape)
    innovation_variance = np.empty(batch.error_variance.shape)
    row_score = np.empty(batch.observed.shape)
    row_information = np.empty(batch.error_variance.shape)
    for draw in range(draws):
        system = one_of(batch, draw)
        filtered = run_filter(system)
        scores = run_back(system, filtered)
        smoothed = smooth(system, filtered, scores)
        copy_into(mean[draw], smoothed.mean)
        copy_into(variance[draw], smoothed.variance)
        copy_into(innovation[draw], filtered.innovation)
        copy_into(innovation_variance[draw], filtered.innovation_variance)
        copy_into(row_score[draw], scores.row_score)
        copy_into(row_information[draw], scores.row_information)
    return SmoothedBatch(
        mean, variance, innovation, innovation_variance, row_score, row_information
    )
