"""Filter and smooth, one row at a time, so that no matrix is inverted and any variance may be 0.

    x[t] = slope[t] x[t - 1] + shift[t] + N(0, noise[t]),    with x[-1] = 0
    target[i] = loading[i] . x[time of i] + N(0, error[i])

The shift and the target have columns, which share one pass over the variances (de Jong 1991). The
smoother is that of Koopman and Durbin (2000). A row whose error is infinite is passed over.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled, inner


class System(NamedTuple):
    """The matrices. In a batch, all but the first two have a leading axis of draws."""

    first_row: Integers  # the first row of each time, and then the number of rows
    loading: Floats  # (row, state)
    transition: Floats  # (time, state, state)
    intercept: Floats  # (time, state, column)
    process_covariance: Floats  # (time, state, state)
    observed: Floats  # (row, column)
    error_variance: Floats  # (row,)


class FilteredBatch(NamedTuple):
    """The law of each state given the rows up to its time, for each system of a batch."""

    mean: Floats  # (draw, time, state, column)
    variance: Floats  # (draw, time, state)
    innovation: Floats  # (draw, row, column)
    innovation_variance: Floats  # (draw, row)


class SmoothedBatch(NamedTuple):
    """The law of each state given all the rows, for each system of a batch."""

    mean: Floats  # (draw, time, state, column)
    variance: Floats  # (draw, time, state)
    innovation: Floats  # (draw, row, column)
    innovation_variance: Floats  # (draw, row)
    row_score: Floats  # (draw, row, column)
    row_information: Floats  # (draw, row)


class Filtered(NamedTuple):
    """The law of each state given the rows up to its time, and of each row given those before."""

    mean: Floats  # (time, state, column)
    covariance: Floats  # (time, state, state)
    innovation: Floats  # (row, column)
    variance: Floats  # (row,)
    gain: Floats  # (row, state)


class Scores(NamedTuple):
    """The derivative of the log-likelihood in each shift and each row, and its information."""

    score: Floats  # (time, state, column)
    information: Floats  # (time, state, state)
    row_score: Floats  # (row, column)
    row_information: Floats  # (row,)


@compiled
def one_of(batch: System, draw: int) -> System:
    """Return one system of a batch."""
    firsts, loading, slope, shift, noise, target, error = batch
    return System(firsts, loading, slope[draw], shift[draw], noise[draw], target[draw], error[draw])


@inner
def add_product(out: Floats, left: Floats, right: Floats, factor: float) -> None:
    """Add a multiple of a product. For small matrices, calling BLAS costs more than it saves."""
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            own = factor * left[i, k]
            if own != 0.0:
                for j in range(right.shape[1]):
                    out[i, j] += own * right[k, j]


@compiled
def run_filter(system: System) -> Filtered:
    """Run forward. Zeros are passed over, so that independent states cost little."""
    firsts, loading, slope, shift, noise, target, error = system
    times, size, columns = shift.shape
    mean, covariance, innovation = shift.copy(), noise.copy(), target.copy()
    variance, gain = error.copy(), np.zeros((error.size, size))
    spread, work = np.empty(size), np.empty((size, size))
    for t in range(times):
        for i in range(size if t else 0):
            for j in range(size):
                work[j, i] = 0.0
            for k in range(size):
                own = slope[t, i, k]
                if own != 0.0:
                    for c in range(columns):
                        mean[t, i, c] += own * mean[t - 1, k, c]
                    for j in range(size):
                        work[j, i] += own * covariance[t - 1, k, j]
        for i in range(size if t else 0):
            for k in range(size):
                own = slope[t, i, k]
                if own != 0.0:
                    for j in range(i + 1):
                        covariance[t, i, j] += own * work[k, j]
            for j in range(i):
                covariance[t, j, i] = covariance[t, i, j]
        for row in range(firsts[t], firsts[t + 1]):
            for j in range(size):
                spread[j] = 0.0
            for k in range(size):
                own = loading[row, k]
                if own != 0.0:
                    for c in range(columns):
                        innovation[row, c] -= own * mean[t, k, c]
                    for j in range(size):
                        spread[j] += own * covariance[t, k, j]
            for k in range(size):
                variance[row] += loading[row, k] * spread[k]
            for i in range(size if 0.0 < variance[row] < math.inf else 0):
                if spread[i] != 0.0:
                    own = spread[i] / variance[row]
                    gain[row, i] = own
                    for c in range(columns):
                        mean[t, i, c] += own * innovation[row, c]
                    for j in range(i + 1):
                        covariance[t, i, j] -= own * spread[j]
                        covariance[t, j, i] = covariance[t, i, j]
    return Filtered(mean, covariance, innovation, variance, gain)


@compiled
def run_back(system: System, filtered: Filtered) -> Scores:
    """Run backward."""
    firsts, loading, slope = system.first_row, system.loading, system.transition
    _, _, innovation, variance, gain = filtered
    (times, size, _), columns = slope.shape, innovation.shape[1]
    score, information = np.zeros((times, size, columns)), np.zeros((times, size, size))
    row_score, row_information = np.zeros((len(gain), columns)), np.zeros(len(gain))
    work, pulled = np.empty((size, size)), np.empty(size)
    for t in range(times - 1, -1, -1):
        for i in range(size if t + 1 < times else 0):
            for j in range(size):
                work[j, i] = 0.0
            for k in range(size):
                own = slope[t + 1, k, i]
                if own != 0.0:
                    for c in range(columns):
                        score[t, i, c] += own * score[t + 1, k, c]
                    for j in range(size):
                        work[j, i] += own * information[t + 1, k, j]
        for i in range(size if t + 1 < times else 0):
            for k in range(size):
                own = slope[t + 1, k, i]
                if own != 0.0:
                    for j in range(size):
                        information[t, i, j] += own * work[k, j]
        for row in range(firsts[t + 1] - 1, firsts[t] - 1, -1):
            if not 0.0 < variance[row] < math.inf:
                continue
            total = 1.0 / variance[row]
            for c in range(columns):
                row_score[row, c] = total * innovation[row, c]
            for j in range(size):
                pulled[j] = 0.0
            for i in range(size):
                own = gain[row, i]
                if own != 0.0:
                    for j in range(size):
                        pulled[j] += own * information[t, i, j]
                    for c in range(columns):
                        row_score[row, c] -= own * score[t, i, c]
            for i in range(size):
                total += gain[row, i] * pulled[i]
            row_information[row] = total
            for i in range(size):
                own = loading[row, i]
                if own != 0.0:
                    for c in range(columns):
                        score[t, i, c] += own * row_score[row, c]
                    for j in range(size):
                        information[t, i, j] += own * (total * loading[row, j] - pulled[j])
                        information[t, j, i] -= own * pulled[j]
    return Scores(score, information, row_score, row_information)


@compiled
def smooth(system: System, filtered: Filtered, scores: Scores) -> tuple[Floats, Floats]:
    """Return each state's mean given all rows, and its variance as (time, state)."""
    mean, (times, size, _) = filtered.mean.copy(), filtered.mean.shape
    variance, work = np.empty((times, size)), np.empty((2, size, size))
    for t in range(times):
        work[:] = 0.0
        if t + 1 < times:
            add_product(work[0], system.transition[t + 1], filtered.covariance[t], 1.0)
            add_product(mean[t], work[0].T, scores.score[t + 1], 1.0)
            add_product(work[1], scores.information[t + 1], work[0], 1.0)
        for i in range(size):
            variance[t, i] = filtered.covariance[t, i, i]
            for k in range(size):
                variance[t, i] -= work[0, k, i] * work[1, k, i]
    return mean, variance


@compiled
def smooth_each(batch: System) -> SmoothedBatch:
    """Smooth a batch.

    Return the smoothed means and variances of the states; then the innovations and their variances;
    then each row's score and information.
    """
    mean, variance = np.empty(batch.intercept.shape), np.empty(batch.intercept.shape[:3])
    innovation, score = np.empty(batch.observed.shape), np.empty(batch.observed.shape)
    spread, information = np.empty(batch.error_variance.shape), np.empty(batch.error_variance.shape)
    for draw in range(len(mean)):
        system = one_of(batch, draw)
        filtered = run_filter(system)
        scores = run_back(system, filtered)
        smoothed = smooth(system, filtered, scores)
        _copy(mean[draw], smoothed[0])
        _copy(variance[draw], smoothed[1])
        _copy(innovation[draw], filtered.innovation)
        _copy(score[draw], scores.row_score)
        _copy(spread[draw], filtered.variance)
        _copy(information[draw], scores.row_information)
    return SmoothedBatch(mean, variance, innovation, spread, score, information)


@compiled
def filter_each(batch: System) -> FilteredBatch:
    """Return the first four of `smooth_each`, given only the rows up to each time."""
    mean, variance = np.empty(batch.intercept.shape), np.empty(batch.intercept.shape[:3])
    innovation, spread = np.empty(batch.observed.shape), np.empty(batch.error_variance.shape)
    for draw in range(len(mean)):
        filtered = run_filter(one_of(batch, draw))
        _copy(mean[draw], filtered.mean)
        _copy(innovation[draw], filtered.innovation)
        _copy(spread[draw], filtered.variance)
        for t in range(batch.intercept.shape[1]):
            for i in range(batch.intercept.shape[2]):
                variance[draw, t, i] = filtered.covariance[t, i, i]
    return FilteredBatch(mean, variance, innovation, spread)


@compiled
def lower_roots(matrices: Floats) -> Floats:
    """Return the Cholesky factor of each of some matrices, which may be singular."""
    roots = np.zeros(matrices.shape)
    for at in range(len(roots)):
        for i in range(matrices.shape[1]):
            for j in range(i + 1):
                left = matrices[at, i, j]
                for k in range(j):
                    left -= roots[at, i, k] * roots[at, j, k]
                if i == j:
                    roots[at, i, i] = math.sqrt(left) if left > 1e-14 * matrices[at, i, i] else 0.0
                elif roots[at, j, j] > 0.0:
                    roots[at, i, j] = left / roots[at, j, j]
    return roots


@compiled
def _copy(out: Floats, values: Floats) -> None:
    """Assign to a contiguous array. Numba takes seconds to compile assignment to a slice."""
    flat, given = out.reshape(out.size), values.reshape(out.size)
    for i in range(out.size):
        flat[i] = given[i]
