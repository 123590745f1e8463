"""The scalar Kalman filter, its smoother and its sampler of paths, each in O(n).

    x[t] = slope[t] x[t - 1] + shift[t] + N(0, noise[t])

`slope[0]` is 0, so that step 0 is the starting law. `count[t]` rows of `y` observe x[t], and a
count of 0 is a gap. `errors` holds two variances: that of each row's own error, tau2, and that of
an error which the rows of one time share.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled, inner
from bayes_ss.kernels.densities import LOG_2PI

# The laws of a state that `condition_each` gives.
PREDICTED, FILTERED, SMOOTHED, LEFT_OUT = range(4)
# The rows of the table that `filter_into` fills.
ROWS = 7
_PREDICTED_MEAN, _PREDICTED_VARIANCE, MEAN, VARIANCE, INNOVATION, PRECISION, GAIN = range(ROWS)
# Variances are multiplied up, so that one logarithm serves many times. This keeps that finite.
_LARGEST_PRODUCT = 1e100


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


class FilterTotals(NamedTuple):
    """The fields of `Filtered` that are sums over time."""

    loglik: float
    within: float
    within_df: int


class Smoothed(NamedTuple):
    """The state given all observations, and given those at all other times."""

    mean: Floats
    variance: Floats
    left_out_mean: Floats
    left_out_variance: Floats


@inner
def filter_into(
    table: Floats,
    y: Floats,
    count: Integers,
    slope: Floats,
    shift: Floats,
    noise: Floats,
    errors: Floats,
) -> FilterTotals:
    """Filter forward, and write the arrays of `Filtered` to the rows of a table.

    Replicates act through their average, whose error variance is h = tau2 / count + shared.

        predict:  m = slope m + shift          P = slope**2 P + noise
        update:   v = average - m              F = P + h,  K = P / F
                  m += K v                     P = K h

    Rows without variance make the likelihood infinite if they are as predicted, and 0 if not.
    """
    tau2 = errors[0]
    shared_error = errors[1]
    mean = variance = 0.0
    loglik = 0.0
    determinant = 1.0  # the product of the F whose logs are not yet in `loglik`
    within = 0.0
    within_df = 0
    is_impossible = False
    row = 0
    for t in range(count.size):
        mean = slope[t] * mean + shift[t]
        variance = slope[t] * slope[t] * variance + noise[t]
        table[_PREDICTED_MEAN, t] = mean
        table[_PREDICTED_VARIANCE, t] = variance
        table[INNOVATION, t] = table[PRECISION, t] = table[GAIN, t] = 0.0

        replicates = count[t]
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
            error_variance = tau2 / replicates + shared_error
            innovation_variance = variance + error_variance
            table[INNOVATION, t] = innovation
            if innovation_variance == 0.0:
                is_impossible |= innovation != 0.0
                loglik = math.inf
            else:
                gain = 1.0 if math.isinf(variance) else variance / innovation_variance
                loglik -= 0.5 * (LOG_2PI + innovation * innovation / innovation_variance)
                if 1 / _LARGEST_PRODUCT < determinant * innovation_variance < _LARGEST_PRODUCT:
                    determinant *= innovation_variance
                else:
                    loglik -= 0.5 * math.log(innovation_variance)
                mean += gain * innovation
                variance = gain * error_variance
                table[PRECISION, t] = 1.0 / innovation_variance
                table[GAIN, t] = gain
        table[MEAN, t] = mean
        table[VARIANCE, t] = variance

    loglik -= 0.5 * math.log(determinant)
    if within_df > 0 and tau2 == 0.0:
        is_impossible |= within > 0.0
        loglik = math.inf
    elif within_df > 0:
        loglik -= 0.5 * (within_df * (LOG_2PI + math.log(tau2)) + within / tau2)
    return FilterTotals(-math.inf if is_impossible else loglik, within, within_df)


@compiled
def run_filter(
    y: Floats, count: Integers, slope: Floats, shift: Floats, noise: Floats, errors: Floats
) -> Filtered:
    """Filter forward. An infinite `noise[0]` is an exact diffuse start."""
    table = np.empty((ROWS, count.size))
    totals = filter_into(table, y, count, slope, shift, noise, errors)
    return Filtered(
        loglik=totals.loglik,
        predicted_mean=table[_PREDICTED_MEAN],
        predicted_variance=table[_PREDICTED_VARIANCE],
        mean=table[MEAN],
        variance=table[VARIANCE],
        innovation=table[INNOVATION],
        precision=table[PRECISION],
        gain=table[GAIN],
        within=totals.within,
        within_df=totals.within_df,
    )


@inner
def update_back(
    score: float, information: float, innovation: float, precision: float, gain: float
) -> tuple[float, float]:
    """Add one time's observation to the score r and information N that later times give its state.

    r = v / F + (1 - K) r
    N = 1 / F + (1 - K)**2 N
    """
    return (
        innovation * precision + (1.0 - gain) * score,
        precision + (1.0 - gain) ** 2 * information,
    )


@compiled
def smooth(filtered: Filtered, slope: Floats) -> Smoothed:
    """Smooth backward. No variance is inverted, so either noise may be exactly 0.

    With the score r and the information N of the later times, a filtered N(m, P) becomes
    ``N(m + P r, P (1 - P N))``. Leaving a time out does the like to its prediction.
    """
    laws = np.empty((4, slope.size))
    mean, variance, left_out_mean, left_out_variance = laws[0], laws[1], laws[2], laws[3]
    score = information = 0.0
    for t in range(slope.size - 1, -1, -1):
        innovation = filtered.innovation[t]
        gain = filtered.gain[t]
        remaining = 1.0 - filtered.variance[t] * information  # the share of the variance
        mean[t] = filtered.mean[t] + filtered.variance[t] * score
        variance[t] = filtered.variance[t] * remaining

        predicted_variance = filtered.predicted_variance[t]
        if math.isinf(predicted_variance):
            weight = 1.0 / information
        else:
            weight = predicted_variance / (1.0 + predicted_variance * gain * information)
        score_at_prediction = score + gain * information * innovation
        left_out_mean[t] = filtered.predicted_mean[t] + weight * score_at_prediction
        left_out_variance[t] = weight * remaining

        precision = filtered.precision[t]
        score, information = update_back(score, information, innovation, precision, gain)
        score *= slope[t]
        information *= slope[t] * slope[t]
    return Smoothed(mean, variance, left_out_mean, left_out_variance)


@compiled
def accumulate(slope: Floats, shocks: Floats) -> Floats:
    """Run ``x[t] = slope[t] * x[t - 1] + shocks[t]`` along each row of (draw, time)."""
    paths = shocks.copy()
    for draw in range(paths.shape[0]):
        for t in range(1, paths.shape[1]):
            paths[draw, t] += slope[draw, t] * paths[draw, t - 1]
    return paths


@compiled
def loglik_each(
    y: Floats, count: Integers, slope: Floats, shift: Floats, noise: Floats, errors: Floats
) -> Floats:
    """Return the log-likelihood of each draw. The last four arguments have a row for each."""
    logliks = np.empty(len(slope))
    table = np.empty((ROWS, count.size))
    for draw in range(len(slope)):
        totals = filter_into(table, y, count, slope[draw], shift[draw], noise[draw], errors[draw])
        logliks[draw] = totals.loglik
    return logliks


@compiled
def condition_each(
    y: Floats, count: Integers, slope: Floats, shift: Floats, noise: Floats, errors: Floats
) -> Floats:
    """Return the laws of the state for each draw, as (law, mean or variance, draw, time).

    The laws are PREDICTED, FILTERED, SMOOTHED and LEFT_OUT.
    """
    draws, times = slope.shape
    laws = np.empty((4, 2, draws, times))
    for draw in range(draws):
        filtered = run_filter(y, count, slope[draw], shift[draw], noise[draw], errors[draw])
        smoothed = smooth(filtered, slope[draw])
        for t in range(times):
            laws[PREDICTED, 0, draw, t] = filtered.predicted_mean[t]
            laws[PREDICTED, 1, draw, t] = filtered.predicted_variance[t]
            laws[FILTERED, 0, draw, t] = filtered.mean[t]
            laws[FILTERED, 1, draw, t] = filtered.variance[t]
            laws[SMOOTHED, 0, draw, t] = smoothed.mean[t]
            laws[SMOOTHED, 1, draw, t] = smoothed.variance[t]
            laws[LEFT_OUT, 0, draw, t] = smoothed.left_out_mean[t]
            laws[LEFT_OUT, 1, draw, t] = smoothed.left_out_variance[t]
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
    """Turn `normals`, as (draw, time), into a path given the data for each draw.

    It filters forward, and then draws each state given the one after it.
    """
    times = count.size
    paths = np.empty(normals.shape)
    table = np.empty((ROWS, times))
    for draw in range(len(slope)):
        filter_into(table, y, count, slope[draw], shift[draw], noise[draw], errors[draw])
        for t in range(times - 1, -1, -1):
            mean = table[MEAN, t]
            variance = table[VARIANCE, t]
            if t + 1 < times and table[_PREDICTED_VARIANCE, t + 1] > 0.0:
                share = variance / table[_PREDICTED_VARIANCE, t + 1]
                surprise = paths[draw, t + 1] - table[_PREDICTED_MEAN, t + 1]
                mean += share * slope[draw, t + 1] * surprise
                variance = share * noise[draw, t + 1]
            paths[draw, t] = mean + math.sqrt(variance) * normals[draw, t]
    return paths
