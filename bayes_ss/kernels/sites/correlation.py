"""The correlation of the sites' noise, R = exp(-distance / range), for compiled densities."""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import inner

_SHORTEST_RANGE = 1e-150  # the inverse square of a shorter one would overflow


@inner
def correlation_matrix(distances: Floats, spatial_range: float) -> Floats:
    """Return R, as `pattern.correlations` does."""
    correlation = np.empty(distances.shape)
    for i in range(len(distances)):
        for j in range(i + 1):
            distance = distances[i, j]
            entry = math.exp(-distance / spatial_range) if distance > 0.0 else 1.0
            correlation[i, j] = correlation[j, i] = entry
    return correlation


@inner
def range_has_slope(spatial_range: float) -> bool:
    """Tell whether R changes with the range. At 0 and at infinity it is flat."""
    return _SHORTEST_RANGE < spatial_range < math.inf


@inner
def range_derivative(
    distances: Floats, spatial_range: float, correlation: Floats, by_correlation: Floats
) -> float:
    """Turn a derivative in R into one in the range, by ``dR = R distance / range**2``."""
    total = 0.0
    for i in range(len(distances)):
        for j in range(len(distances)):
            total += by_correlation[i, j] * correlation[i, j] * distances[i, j]
    return total / spatial_range**2 if range_has_slope(spatial_range) else 0.0
