"""A nonlinear growth rate, read from a table."""

from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import compiled, inner


class Growth(NamedTuple):
    """A growth rate at evenly spaced states. A linear process has none."""

    first: float  # the lowest state
    spacing: float
    rates: Floats
    floor: float  # states below this are taken to be lost


@inner
def growth_at(growth: Growth, state: float) -> float:
    """Interpolate by the cubic through four entries, and beyond the table by a straight line."""
    rates = growth.rates
    last = rates.size - 1
    if last < 0:
        return 0.0
    index = (state - growth.first) / growth.spacing
    if not index > 0.0:
        return rates[0] + index * (rates[1] - rates[0])
    if index >= last:
        return rates[last] + (index - last) * (rates[last] - rates[last - 1])
    i = min(max(int(index), 1), last - 2)
    t = index - i
    far_pair = (t + 1.0) * rates[i + 2] - (t - 2.0) * rates[i - 1]
    near_pair = (t - 1.0) * rates[i] - t * rates[i + 1]
    return t * (t - 1.0) * far_pair / 6.0 + (t + 1.0) * (t - 2.0) * near_pair / 2.0


@compiled
def grow(growth: Growth, states: Floats) -> Floats:
    """Return the growth rate at each state."""
    return np.array([growth_at(growth, state) for state in states])
