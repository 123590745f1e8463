"""Counts of a linear state, in O(n): a Laplace approximation, corrected by importance sampling.

Each time's log-density is replaced by its quadratic at the mode of the path, which makes the model
Gaussian. Paths drawn from that model, weighted by what the quadratics leave out, give an unbiased
estimate of the exact likelihood, and a path given the counts.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled, inner
from bayes_ss.kernels.counts.model import (
    NOISE,
    SHIFT,
    SLOPE,
    Measurements,
    expand_rows,
    limit_step,
)

# An approximation is an array of (row, time). Its first row is the path at which the quadratics
# touch, which is all that a caller sets. Their terms follow, and then the filter's laws.
APPROXIMATION_ROWS = 8
PATH, _VALUE, _GRADIENT, _CURVATURE = range(4)
_PREDICTED_MEAN, _PREDICTED_VARIANCE, _MEAN, _VARIANCE = range(4, APPROXIMATION_ROWS)

_MOST_ITERATIONS = 100  # a mode that needs more is taken not to exist
_MODE_TOLERANCE = 1e-5  # Newton's method squares the error, so the step after this is rounding


class NewtonStep(NamedTuple):
    """One move of the path toward its mode."""

    loglik: float  # of the Gaussian model before the move
    longest_move: float  # that any state asked for


class WeighedPaths(NamedTuple):
    """The result of importance sampling, for each set of parameters."""

    loglik: Floats  # (draw,): leaves out what does not depend on the state
    path: Floats  # (draw, time): NaN where there is no density


@inner
def _filter(measurements: Measurements, steps: Floats, approximation: Floats) -> float:
    """Expand the rows at the path, and filter. Return the log-likelihood of the Gaussian model.

    With the prediction N(m, P), and the quadratic's slope g at m and its curvature c, the update is

        P' = P / (1 + P c),    m' = m + P' g
    """
    mean = variance = loglik = 0.0
    for t in range(steps.shape[1]):
        value, slope, curvature = expand_rows(measurements, t, approximation[PATH, t])
        approximation[_VALUE, t] = value
        approximation[_GRADIENT, t] = slope
        approximation[_CURVATURE, t] = curvature

        mean = steps[SLOPE, t] * mean + steps[SHIFT, t]
        variance = steps[SLOPE, t] ** 2 * variance + steps[NOISE, t]
        approximation[_PREDICTED_MEAN, t] = mean
        approximation[_PREDICTED_VARIANCE, t] = variance

        offset = mean - approximation[PATH, t]
        score = slope - curvature * offset
        shrink = 1.0 + variance * curvature
        variance /= shrink
        loglik += value + 0.5 * (
            offset * (slope + score) + variance * score * score - math.log(shrink)
        )
        mean += variance * score
        approximation[_MEAN, t] = mean
        approximation[_VARIANCE, t] = variance
    return loglik


@inner
def _given_next(
    steps: Floats, approximation: Floats, t: int, next_state: float
) -> tuple[float, float]:
    """Return the mean and variance of a state, given the next one and the rows so far."""
    mean = approximation[_MEAN, t]
    variance = approximation[_VARIANCE, t]
    if t + 1 == steps.shape[1] or approximation[_PREDICTED_VARIANCE, t + 1] == 0.0:
        return mean, variance
    share = variance / approximation[_PREDICTED_VARIANCE, t + 1]
    surprise = next_state - approximation[_PREDICTED_MEAN, t + 1]
    return mean + share * steps[SLOPE, t + 1] * surprise, share * steps[NOISE, t + 1]


@inner
def step_toward_mode(
    measurements: Measurements, steps: Floats, approximation: Floats, damping: float
) -> NewtonStep:
    """Move the path a share of the way to the smoothed mean, which is Newton's step."""
    loglik = _filter(measurements, steps, approximation)
    state = longest_move = 0.0
    for t in range(steps.shape[1] - 1, -1, -1):
        state, _ = _given_next(steps, approximation, t, state)
        move = state - approximation[PATH, t]
        longest_move = max(longest_move, abs(move))
        approximation[PATH, t] += damping * limit_step(move)
    return NewtonStep(loglik, longest_move)


@inner
def laplace_loglik(measurements: Measurements, steps: Floats, approximation: Floats) -> float:
    """Move the path to its mode, and return the log-likelihood of the Gaussian model there."""
    for _ in range(_MOST_ITERATIONS):
        step = step_toward_mode(measurements, steps, approximation, 1.0)
        if not step.longest_move > _MODE_TOLERANCE:
            if math.isfinite(step.loglik):
                return _filter(measurements, steps, approximation)
            break
    return -math.inf


@compiled
def weigh_each(
    y: Floats,
    first_row: Integers,
    effort: Floats,
    start_path: Floats,
    steps: Floats,
    dispersion: Floats,
    normals: Floats,
    uniforms: Floats,
) -> WeighedPaths:
    """Estimate the log-likelihood and draw a path, for each draw of the parameters.

    `steps` is (draw, 3, time). `normals` is (draw, pair, time), and each pair gives two opposite
    paths. `uniforms` is (draw, 2 * pair), and chooses among them.
    """
    draws, pairs, times = normals.shape
    logliks = np.full(draws, -math.inf)
    paths = np.full((draws, times), np.nan)
    approximation = np.empty((APPROXIMATION_ROWS, times))
    proposal = np.empty(times)
    for draw in range(draws):
        measurements = Measurements(y, first_row, True, effort, dispersion[draw])
        drawn_steps = steps[draw]
        for t in range(times):
            approximation[PATH, t] = start_path[t]
        loglik = laplace_loglik(measurements, drawn_steps, approximation)
        if not math.isfinite(loglik):
            continue

        total_weight = 0.0
        for attempt in range(2 * pairs):
            sign = 1.0 if attempt % 2 == 0 else -1.0
            state = log_weight = 0.0
            for t in range(times - 1, -1, -1):
                mean, variance = _given_next(drawn_steps, approximation, t, state)
                state = mean + sign * math.sqrt(variance) * normals[draw, attempt // 2, t]
                proposal[t] = state
                # The rows' true log-density, less their quadratic.
                offset = state - approximation[PATH, t]
                log_weight += expand_rows(measurements, t, state).value - approximation[_VALUE, t]
                log_weight -= offset * (
                    approximation[_GRADIENT, t] - 0.5 * approximation[_CURVATURE, t] * offset
                )
            weight = math.exp(log_weight)
            total_weight += weight
            # This leaves each proposal as the one kept with its share of the total weight.
            if uniforms[draw, attempt] * total_weight <= weight:
                for t in range(times):
                    paths[draw, t] = proposal[t]
        if total_weight > 0.0:
            logliks[draw] = loglik + math.log(total_weight / (2 * pairs))
    return WeighedPaths(logliks, paths)
