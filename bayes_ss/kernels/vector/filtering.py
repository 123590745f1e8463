"""Filter and smooth, one row at a time, so that no matrix is inverted and any variance may be 0.

    x[t] = slope[t] x[t - 1] + shift[t] + N(0, noise[t]),    with x[-1] = 0
    target[i] = loading[i] . x[time of i] + N(0, error[i])

The shift and the target have columns, which share one pass over the variances (de Jong 1991). The
smoother is that of Koopman and Durbin (2000). A row whose error is infinite is passed over.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss.kernels.jit import Floats, Integers, compiled


class System(NamedTuple):
    """The matrices. In a batch, all but the first two have a leading axis of draws."""

    firsts: Integers  # the first row of each time, and then the number of rows
    loading: Floats  # (row, state)
    slope: Floats  # (time, state, state)
    shift: Floats  # (time, state, column)
    noise: Floats  # (time, state, state)
    target: Floats  # (row, column)
    error: Floats  # (row,)


class Filtered(NamedTuple):
    """The law of each state given the rows up to its time, and of each row given those before."""

    mean: Floats  # (time, state, column)
    covariance: Floats  # (time, state, state)
    innovation: Floats  # (row, column)
    variance: Floats  # (row,)
    gain: Floats  # (row, state)


class Smoothed(NamedTuple):
    """The mean given all rows, and the score and information of each shift and each row."""

    mean: Floats  # (time, state, column)
    covariance: Floats  # (time, state, state)
    score: Floats  # (time, state, column)
    information: Floats  # (time, state, state)
    row_score: Floats  # (row, column)
    row_information: Floats  # (row,)


@compiled
def one_of(batch: System, draw: int) -> System:
    """Return one system of a batch."""
    firsts, loading, slope, shift, noise, target, error = batch
    return System(firsts, loading, slope[draw], shift[draw], noise[draw], target[draw], error[draw])


@compiled
def add_product(out: Floats, left: Floats, right: Floats, factor: float) -> None:
    """Add a multiple of a product. For small matrices, calling BLAS costs more than it saves."""
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            if left[i, k] != 0.0:
                for j in range(right.shape[1]):
                    out[i, j] += factor * left[i, k] * right[k, j]


@compiled
def run_filter(system: System) -> Filtered:
    """Run forward."""
    firsts, loading, slope, shift, noise, target, error = system
    times, size, columns = shift.shape
    mean, covariance, innovation = shift.copy(), noise.copy(), target.copy()
    variance, gain = error.copy(), np.zeros((error.size, size))
    spread = np.empty(size)
    for t in range(times):
        for i in range(size if t else 0):
            spread[:] = 0.0
            for k in range(size):
                if slope[t, i, k] != 0.0:
                    for c in range(columns):
                        mean[t, i, c] += slope[t, i, k] * mean[t - 1, k, c]
                    for j in range(size):
                        spread[j] += slope[t, i, k] * covariance[t - 1, k, j]
            for j in range(i + 1):
                for k in range(size):
                    covariance[t, i, j] += spread[k] * slope[t, j, k]
                covariance[t, j, i] = covariance[t, i, j]
        for row in range(firsts[t], firsts[t + 1]):
            spread[:] = 0.0
            for k in range(size):
                if loading[row, k] != 0.0:
                    for c in range(columns):
                        innovation[row, c] -= loading[row, k] * mean[t, k, c]
                    for j in range(size):
                        spread[j] += loading[row, k] * covariance[t, k, j]
            for k in range(size):
                variance[row] += loading[row, k] * spread[k]
            for i in range(size if 0.0 < variance[row] < math.inf else 0):
                gain[row, i] = spread[i] / variance[row]
                for c in range(columns):
                    mean[t, i, c] += gain[row, i] * innovation[row, c]
                for j in range(i + 1):
                    covariance[t, i, j] -= gain[row, i] * spread[j]
                    covariance[t, j, i] = covariance[t, i, j]
    return Filtered(mean, covariance, innovation, variance, gain)


@compiled
def smooth(system: System, filtered: Filtered) -> Smoothed:
    """Run backward."""
    firsts, loading, slope, gain = system.firsts, system.loading, system.slope, filtered.gain
    (times, size, columns), before = filtered.mean.shape, filtered.covariance
    mean, covariance = filtered.mean.copy(), before.copy()
    score, information = np.zeros((times, size, columns)), np.zeros((times, size, size))
    row_score, row_information = np.zeros((len(gain), columns)), np.zeros(len(gain))
    work, pulled = np.empty((size, size)), np.empty(size)
    for t in range(times - 1, -1, -1):
        if t + 1 < times:
            work[:] = 0.0
            add_product(score[t], slope[t + 1].T, score[t + 1], 1.0)
            add_product(work, slope[t + 1].T, information[t + 1], 1.0)
            add_product(information[t], slope[t + 1].T, work.T, 1.0)
            work[:] = 0.0
            add_product(mean[t], before[t], score[t], 1.0)
            add_product(work, before[t], information[t], 1.0)
            add_product(covariance[t], work, before[t], -1.0)
        for row in range(firsts[t + 1] - 1, firsts[t] - 1, -1):
            if not 0.0 < filtered.variance[row] < math.inf:
                continue
            own = 1.0 / filtered.variance[row]
            for c in range(columns):
                row_score[row, c] = own * filtered.innovation[row, c]
            for i in range(size):
                pulled[i] = 0.0
                for j in range(size):
                    pulled[i] += information[t, i, j] * gain[row, j]
                own += gain[row, i] * pulled[i]
                for c in range(columns):
                    row_score[row, c] -= gain[row, i] * score[t, i, c]
            row_information[row] = own
            for i in range(size):
                for c in range(columns):
                    score[t, i, c] += loading[row, i] * row_score[row, c]
                for j in range(size):
                    information[t, i, j] += (
                        loading[row, i] * (own * loading[row, j] - pulled[j])
                        - pulled[i] * loading[row, j]
                    )
    return Smoothed(mean, covariance, score, information, row_score, row_information)


@compiled
def smooth_each(batch: System) -> tuple[Floats, Floats, Floats, Floats, Floats, Floats]:
    """Smooth a batch.

    Return the smoothed means, and the first state's variance; then the innovations and their
    variances; then each row's score and information.
    """
    mean, variance = np.empty(batch.shift.shape), np.empty(batch.shift.shape[:2])
    innovation, score = np.empty(batch.target.shape), np.empty(batch.target.shape)
    spread, information = np.empty(batch.error.shape), np.empty(batch.error.shape)
    for draw in range(len(mean)):
        system = one_of(batch, draw)
        filtered = run_filter(system)
        smoothed = smooth(system, filtered)
        _copy(mean[draw], smoothed.mean)
        _copy(innovation[draw], filtered.innovation)
        _copy(score[draw], smoothed.row_score)
        _copy(spread[draw], filtered.variance)
        _copy(information[draw], smoothed.row_information)
        for t in range(len(variance[draw])):
            variance[draw, t] = smoothed.covariance[t, 0, 0]
    return mean, variance, innovation, spread, score, information


@compiled
def filter_each(batch: System) -> tuple[Floats, Floats, Floats, Floats]:
    """Return the first four of `smooth_each`, given only the rows up to each time."""
    mean, variance = np.empty(batch.shift.shape), np.empty(batch.shift.shape[:2])
    innovation, spread = np.empty(batch.target.shape), np.empty(batch.error.shape)
    for draw in range(len(mean)):
        filtered = run_filter(one_of(batch, draw))
        _copy(mean[draw], filtered.mean)
        _copy(innovation[draw], filtered.innovation)
        _copy(spread[draw], filtered.variance)
        for t in range(len(variance[draw])):
            variance[draw, t] = filtered.covariance[t, 0, 0]
    return mean, variance, innovation, spread


@compiled
def _copy(out: Floats, values: Floats) -> None:
    """Assign to a contiguous array. Numba takes seconds to compile assignment to a slice."""
    flat, given = out.reshape(out.size), values.reshape(out.size)
    for i in range(out.size):
        flat[i] = given[i]
