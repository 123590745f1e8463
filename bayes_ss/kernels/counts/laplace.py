"""Counts of a linear state, in O(n): a Laplace approximation, corrected by importance sampling.

Each time's log-density is replaced by its quadratic at the mode of the path, which makes the model
Gaussian. Paths drawn from that model, weighted by what the quadratics leave out, give an unbiased
estimate of the exact likelihood, and a path given the counts.
"""

import math

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled, inner
from bayes_ss.kernels.counts.grid_filter import Measurements, measured

# The rows of the work array: where each quadratic touches, its terms, and the filter's laws.
_AT, _VALUE, _SLOPE, _SHARPNESS, _PREDICTED, _PREDICTED_VARIANCE, _MEAN, _VARIANCE = range(8)


@inner
def _filter(seen: Measurements, steps: Floats, work: Floats) -> float:
    """Expand at `_AT` and filter. Return the log-likelihood of the Gaussian model."""
    mean = variance = loglik = 0.0
    for i in range(steps.shape[1]):
        value, slope, sharpness = measured(seen, i, work[_AT, i])
        mean = steps[0, i] * mean + steps[1, i]
        variance = steps[0, i] ** 2 * variance + steps[2, i]
        work[_VALUE, i], work[_SLOPE, i], work[_SHARPNESS, i] = value, slope, sharpness
        work[_PREDICTED, i], work[_PREDICTED_VARIANCE, i] = mean, variance
        miss, shrink = mean - work[_AT, i], 1.0 + variance * sharpness
        pull = slope - sharpness * miss
        variance /= shrink
        loglik += value + 0.5 * (miss * (slope + pull) + variance * pull * pull - math.log(shrink))
        mean += variance * pull
        work[_MEAN, i], work[_VARIANCE, i] = mean, variance
    return loglik


@inner
def _step_back(steps: Floats, work: Floats, i: int, later: float) -> tuple[float, float]:
    """Return the mean and variance of a state, given the next one and the rows so far."""
    if i + 1 == steps.shape[1] or work[_PREDICTED_VARIANCE, i + 1] == 0.0:
        return work[_MEAN, i], work[_VARIANCE, i]
    share = work[_VARIANCE, i] / work[_PREDICTED_VARIANCE, i + 1]
    mean = work[_MEAN, i] + share * steps[0, i + 1] * (later - work[_PREDICTED, i + 1])
    return mean, share * steps[2, i + 1]


@inner
def newton_step(
    seen: Measurements, steps: Floats, work: Floats, share: float
) -> tuple[float, float]:
    """Move `work[0]` toward the mode. Return the log-likelihood before, and the longest step."""
    loglik, state, largest = _filter(seen, steps, work), 0.0, 0.0
    for i in range(steps.shape[1] - 1, -1, -1):
        state = _step_back(steps, work, i, state)[0]
        largest = max(largest, abs(state - work[_AT, i]))
        work[_AT, i] += share * min(max(state - work[_AT, i], -3.0), 1.0)
    return loglik, largest


@inner
def approximate(seen: Measurements, steps: Floats, work: Floats) -> float:
    """Find the mode from `work[0]` by Newton's method, and return the Laplace log-likelihood."""
    for _ in range(100):
        loglik, largest = newton_step(seen, steps, work, 1.0)
        if not largest > 1e-5:
            return _filter(seen, steps, work) if math.isfinite(loglik) else -math.inf
    return -math.inf


@compiled
def weigh_each(
    y: Floats,
    firsts: Integers,
    effort: Floats,
    rough: Floats,
    steps: Floats,
    dispersion: Floats,
    normals: Floats,
    uniforms: Floats,
) -> tuple[Floats, Floats]:
    """Estimate the log-likelihood and draw a path, under each row of parameters.

    `steps` is (row, slope or shift or noise, time), `normals` (row, try, time) and `uniforms`
    (row, try). Each try is a pair of opposite paths. The estimates leave out what does not depend
    on the state.
    """
    rows, tries, size = normals.shape
    logliks, paths = np.empty(rows), np.full((rows, size), np.nan)
    work, path = np.empty((8, size)), np.empty(size)
    for row in range(rows):
        seen = Measurements(y, firsts, True, effort, dispersion[row])
        work[_AT] = rough
        logliks[row], total = approximate(seen, steps[row], work), 0.0
        for attempt in range(2 * tries if math.isfinite(logliks[row]) else 0):
            state, log_weight, sign = 0.0, 0.0, 1.0 - 2.0 * (attempt % 2)
            for i in range(size - 1, -1, -1):
                mean, variance = _step_back(steps[row], work, i, state)
                state = path[i] = mean + sign * math.sqrt(variance) * normals[row, attempt // 2, i]
                miss = state - work[_AT, i]
                log_weight += measured(seen, i, state)[0] - work[_VALUE, i]
                log_weight -= miss * (work[_SLOPE, i] - 0.5 * work[_SHARPNESS, i] * miss)
            weight = math.exp(log_weight)
            total += weight
            if uniforms[row, attempt] * total <= weight:  # keeps each with its share of the total
                paths[row] = path
        logliks[row] += math.log(total / (2 * tries)) if total > 0.0 else -math.inf
    return logliks, paths
