"""Rows whose error is a mixture of normals of different sizes: a Gaussian-sum filter.

A row's error has the variance ``sizes[k] * h`` with the probability ``chances[k]``. The state keeps
a normal component for each size that the latest error may have had, and those that differ only in
earlier errors are merged by their moments (Harrison and Stevens 1976).
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import compiled, inner
from bayes_ss.kernels.densities import LOG_2PI
from bayes_ss.kernels.matrices import add_product
from bayes_ss.kernels.vector.system import System

# A component with less weight than this is lost to rounding, and is passed over.
_NEGLIGIBLE = 1e-14


class MixtureFiltered(NamedTuple):
    """What the filter says of each row. A missing row has the log-density 0 and the size 1."""

    log_density: Floats  # (draw, row): given the rows before it
    drawn_size: Floats  # (draw, row): given all the rows


class _Mixture(NamedTuple):
    """The law of the state."""

    weight: Floats  # (component,)
    mean: Floats  # (component, state)
    covariance: Floats  # (component, state, state)


@compiled
def mixture_each(
    batch: System, sizes: Floats, chances: Floats, uniforms: Floats
) -> MixtureFiltered:
    """Filter a batch whose rows load on the first state, and draw the size of each error.

    `uniforms` is (draw, row).
    """
    draws, times, states, _ = batch.intercept.shape
    rows = len(batch.loading)
    components = sizes.size
    log_density = np.zeros((draws, rows))
    drawn_size = np.full((draws, rows), 1.0)
    pair_weights = np.empty((rows, components, components))  # (row, its size, the size before)
    for draw in range(draws):
        mixture = _Mixture(
            weight=np.zeros(components),
            mean=np.zeros((components, states)),
            covariance=np.zeros((components, states, states)),
        )
        mixture.weight[0] = 1.0
        for t in range(times):
            _predict(
                mixture,
                batch.transition[draw, t],
                batch.intercept[draw, t],
                batch.process_covariance[draw, t],
            )
            for row in range(batch.first_row[t], batch.first_row[t + 1]):
                observed = batch.observed[draw, row, 0]
                error_variance = batch.error_variance[draw, row]
                if error_variance != math.inf:
                    log_density[draw, row] = _update(
                        mixture, observed, error_variance, sizes, chances, pair_weights[row]
                    )

        # Draw backward: each size given the one after it.
        weights = mixture.weight
        for row in range(rows - 1, -1, -1):
            if batch.error_variance[draw, row] < math.inf:
                component = _choose(weights, uniforms[draw, row])
                drawn_size[draw, row] = sizes[component]
                weights = pair_weights[row, component]
    return MixtureFiltered(log_density, drawn_size)


@inner
def _predict(
    mixture: _Mixture, transition: Floats, intercept: Floats, process_covariance: Floats
) -> None:
    """Move each component one time on: ``m = c + T m`` and ``P = Q + T P T'``."""
    _, mean, covariance = mixture
    components, states = mean.shape
    cross = np.empty((states, states))  # T P
    mean_before = np.empty(states)
    for k in range(components):
        cross.fill(0.0)
        add_product(cross, transition, covariance[k], 1.0)
        for i in range(states):
            mean_before[i] = mean[k, i]
        for i in range(states):
            mean[k, i] = intercept[i, 0]
            for j in range(states):
                mean[k, i] += transition[i, j] * mean_before[j]
                covariance[k, i, j] = process_covariance[i, j]
        add_product(covariance[k], cross, transition.T, 1.0)


@inner
def _update(
    mixture: _Mixture,
    observed: float,
    error_variance: float,
    sizes: Floats,
    chances: Floats,
    pair_weights: Floats,
) -> float:
    """Condition on a row, and return its log-density.

    Each old component gets a Kalman update under each new size. The pair has the weight

        pair_weights[new, old] = weight[old] chances[new] exp(-v**2 / 2F) / sqrt(F)

    and the pairs of one new size are merged into one component.
    """
    weight, mean, covariance = mixture
    components, states = mean.shape
    # Moments are taken about the heaviest component's mean, so that they do not cancel.
    centre = mean[np.argmax(weight)].copy()
    mass = np.zeros(components)
    first_moment = np.zeros((components, states))
    second_moment = np.zeros((components, states, states))
    offset = np.empty(states)  # of a mean from the centre

    pair_weights.fill(0.0)
    for old in range(components):
        if not weight[old] > _NEGLIGIBLE:
            continue
        innovation = observed - mean[old, 0]
        for new in range(components):
            precision = 1.0 / (covariance[old, 0, 0] + sizes[new] * error_variance)
            pair = math.exp(-0.5 * innovation * innovation * precision) * math.sqrt(precision)
            pair *= weight[old] * chances[new]
            pair_weights[new, old] = pair
            mass[new] += pair
            for i in range(states):
                gain = covariance[old, i, 0] * precision
                offset[i] = mean[old, i] - centre[i] + gain * innovation
                first_moment[new, i] += pair * offset[i]
                for j in range(i + 1):
                    updated = covariance[old, i, j] - gain * covariance[old, j, 0]
                    second_moment[new, i, j] += pair * (updated + offset[i] * offset[j])

    total = mass.sum()
    for k in range(components):
        weight[k] = mass[k] / total
        if weight[k] > _NEGLIGIBLE:
            for i in range(states):
                offset[i] = first_moment[k, i] / mass[k]
                mean[k, i] = centre[i] + offset[i]
                for j in range(i + 1):
                    covariance[k, i, j] = second_moment[k, i, j] / mass[k] - offset[i] * offset[j]
                    covariance[k, j, i] = covariance[k, i, j]
    return math.log(total) - 0.5 * LOG_2PI


@inner
def _choose(weights: Floats, uniform: float) -> int:
    """Draw an index in proportion to some weights."""
    chosen = 0
    remaining = uniform * weights.sum() - weights[0]
    while remaining > 0.0 and chosen + 1 < weights.size:
        chosen += 1
        remaining -= weights[chosen]
    return chosen
