"""The scalar Kalman filter, its smoother and its sampler of paths, each in O(n).

The state at time i is ``slope[i] * (the state before) + shift[i] + N(0, noise[i])``, with
``slope[0] = 0`` so that step 0 is the starting law. ``count[i]`` rows of ``y`` observe it, each
with the error variance ``errors[0]``, besides an error of variance ``errors[1]`` that they share.
A count of 0 is a gap.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled, inner

LOG_2PI = math.log(2 * math.pi)
PREDICTED, FILTERED, SMOOTHED, LEFT_OUT = range(4)
ROWS = 7
_PREDICTED_MEAN, _PREDICTED_VARIANCE, MEAN, VARIANCE, INNOVATION, PRECISION, GAIN = range(ROWS)


class Filtered(NamedTuple):
    """What the forward pass knows at each time."""

    loglik: float
    predicted_mean: Floats
    predicted_variance: Floats
    mean: Floats
    variance: Floats
    innovation: Floats  # of the mean of the replicates
    precision: Floats  # of the innovation; 0 in a gap
    gain: Floats
    within: float  # the sum of squares among replicates
    within_df: int


class Smoothed(NamedTuple):
    """The state given all observations, and given those at all other times."""

    mean: Floats
    variance: Floats
    left_out_mean: Floats
    left_out_variance: Floats


@inner
def filter_into(
    out: Floats,
    y: Floats,
    count: Integers,
    slope: Floats,
    shift: Floats,
    noise: Floats,
    errors: Floats,
) -> tuple[float, float, int]:
    """Write the arrays of `Filtered` to the rows of `out`, and return its three numbers."""
    tau2, determinant = errors[0], 1.0
    mean = variance = loglik = within = 0.0
    row = within_df = 0
    impossible = False
    for i in range(count.size):
        mean = slope[i] * mean + shift[i]
        variance = slope[i] * slope[i] * variance + noise[i]
        out[_PREDICTED_MEAN, i], out[_PREDICTED_VARIANCE, i] = mean, variance
        out[INNOVATION, i] = out[PRECISION, i] = out[GAIN, i] = 0.0
        replicates = count[i]
        if replicates > 0:
            average = y[row]
            if replicates > 1:
                # Offsets from the first replicate keep identical replicates at exactly 0.
                offset = 0.0
                for j in range(row + 1, row + replicates):
                    offset += y[j] - y[row]
                average += offset / replicates
                for j in range(row, row + replicates):
                    within += (y[j] - average) * (y[j] - average)
                within_df += replicates - 1
                loglik -= 0.5 * math.log(replicates)
            row += replicates
            innovation = average - mean
            error = tau2 / replicates + errors[1]
            total = variance + error
            out[INNOVATION, i] = innovation
            if total == 0.0:
                impossible |= innovation != 0.0
                loglik = math.inf
            else:
                gain = 1.0 if math.isinf(variance) else variance / total
                loglik -= 0.5 * (LOG_2PI + innovation * innovation / total)
                if 1e-100 < determinant * total < 1e100:  # one logarithm serves many times
                    determinant *= total
                else:
                    loglik -= 0.5 * math.log(total)
                mean += gain * innovation
                variance = gain * error
                out[PRECISION, i], out[GAIN, i] = 1.0 / total, gain
        out[MEAN, i], out[VARIANCE, i] = mean, variance
    loglik -= 0.5 * math.log(determinant)
    if within_df > 0 and tau2 == 0.0:
        impossible |= within > 0.0
        loglik = math.inf
    elif within_df > 0:
        loglik -= 0.5 * (within_df * (LOG_2PI + math.log(tau2)) + within / tau2)
    return -math.inf if impossible else loglik, within, within_df


@compiled
def run_filter(
    y: Floats, count: Integers, slope: Floats, shift: Floats, noise: Floats, errors: Floats
) -> Filtered:
    """Filter forward. An infinite `noise[0]` is an exact diffuse start."""
    out = np.empty((ROWS, count.size))
    loglik, within, within_df = filter_into(out, y, count, slope, shift, noise, errors)
    return Filtered(
        loglik, out[0], out[1], out[2], out[3], out[4], out[5], out[6], within, within_df
    )


@inner
def step_back(
    score: float, information: float, innovation: float, precision: float, gain: float
) -> tuple[float, float]:
    """Add one time's observation to what later times say about the state."""
    return (
        innovation * precision + (1.0 - gain) * score,
        precision + (1.0 - gain) ** 2 * information,
    )


@compiled
def smooth(filtered: Filtered, slope: Floats) -> Smoothed:
    """Smooth backward. No variance is inverted, so either noise may be exactly 0."""
    out = np.empty((4, slope.size))
    score = information = 0.0
    for i in range(slope.size - 1, -1, -1):
        innovation, precision, gain = (
            filtered.innovation[i],
            filtered.precision[i],
            filtered.gain[i],
        )
        variance, predicted = filtered.variance[i], filtered.predicted_variance[i]
        unexplained = 1.0 - variance * information
        out[0, i] = filtered.mean[i] + variance * score
        out[1, i] = variance * unexplained
        if math.isinf(predicted):
            pull = 1.0 / information
        else:
            pull = predicted / (1.0 + predicted * gain * information)
        out[2, i] = filtered.predicted_mean[i] + pull * (score + gain * information * innovation)
        out[3, i] = pull * unexplained
        score, information = step_back(score, information, innovation, precision, gain)
        score *= slope[i]
        information *= slope[i] * slope[i]
    return Smoothed(out[0], out[1], out[2], out[3])


@compiled
def accumulate(slope: Floats, shocks: Floats) -> Floats:
    """Run ``x[i] = slope[i] * x[i - 1] + shocks[i]`` along each row."""
    paths = shocks.copy()
    for row in range(paths.shape[0]):
        for i in range(1, paths.shape[1]):
            paths[row, i] += slope[row, i] * paths[row, i - 1]
    return paths


@compiled
def loglik_each(
    y: Floats, count: Integers, slope: Floats, shift: Floats, noise: Floats, errors: Floats
) -> Floats:
    """Return the log-likelihood under each row of parameters."""
    logliks, out = np.empty(slope.shape[0]), np.empty((ROWS, count.size))
    for row in range(logliks.size):
        found = filter_into(out, y, count, slope[row], shift[row], noise[row], errors[row])
        logliks[row] = found[0]
    return logliks


@compiled
def condition_each(
    y: Floats, count: Integers, slope: Floats, shift: Floats, noise: Floats, errors: Floats
) -> Floats:
    """Return the laws of the state under each row of parameters.

    The axes are PREDICTED, FILTERED, SMOOTHED or LEFT_OUT; mean or variance; the row; the time.
    """
    laws = np.empty((4, 2, *slope.shape))
    for row in range(slope.shape[0]):
        filtered = run_filter(y, count, slope[row], shift[row], noise[row], errors[row])
        columns = (*filtered[1:5], *smooth(filtered, slope[row])[:])
        for i in range(count.size):
            for column in range(8):
                laws[column // 2, column % 2, row, i] = columns[column][i]
    return laws


@compiled
def draw_each(
    y: Floats,
    count: Integers,
    slope: Floats,
    shift: Floats,
    noise: Floats,
    errors: Floats,
    normals: Floats,
) -> Floats:
    """Draw a path given the data under each row of parameters, from that row of normals."""
    paths, out = np.empty(normals.shape), np.empty((ROWS, count.size))
    for row in range(slope.shape[0]):
        filter_into(out, y, count, slope[row], shift[row], noise[row], errors[row])
        for i in range(count.size - 1, -1, -1):
            mean, variance = out[MEAN, i], out[VARIANCE, i]
            if i + 1 < count.size and out[_PREDICTED_VARIANCE, i + 1] > 0.0:
                share = variance / out[_PREDICTED_VARIANCE, i + 1]
                surprise = paths[row, i + 1] - out[_PREDICTED_MEAN, i + 1]
                mean += share * slope[row, i + 1] * surprise
                variance = share * noise[row, i + 1]
            paths[row, i] = mean + math.sqrt(variance) * normals[row, i]
    return paths
