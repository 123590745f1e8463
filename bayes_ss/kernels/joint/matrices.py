"""From coordinates to the matrices of several series, and the way back for the gradient.

A variance is the square of ``unit * coordinate``, so 0 is an ordinary point that a climb can reach.
A bounded parameter is ``middle - unit * cos(coordinate)``, and any other ``unit * coordinate``.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import inner
from bayes_ss.kernels.vector.filtering import System, add_product

ROOT, ANGLE, LINEAR = range(3)
_MOST_DOUBLINGS = 40


class Wiring(NamedTuple):
    """Where each coordinate acts. A position of -1 means that none does."""

    kind: Integers  # (coordinate,)
    unit: Floats
    middle: Floats
    noise_at: (
        Integers  # (population, population): roots on the diagonal, partial correlations below
    )
    slope_at: Integers  # (population, population)
    error_at: Integers  # (row,)
    others: Integers  # those of rho and of the variance of the drifts; and 1 if it is stationary
    steps: Floats  # (time,): how much noise each step has


@inner
def values_at(wiring: Wiring, place: Floats) -> Floats:
    """Return each root or parameter, and then a 0 for the position -1."""
    values = np.zeros(place.size + 1)
    for k in range(place.size):
        own = -math.cos(place[k]) if wiring.kind[k] == ANGLE else place[k]
        values[k] = wiring.middle[k] + wiring.unit[k] * own
    return values


@inner
def _noise_root(wiring: Wiring, place: Floats, values: Floats) -> Floats:
    """Return F, with the noise F F'. Each row's direction is in spherical coordinates."""
    at, root = wiring.noise_at, np.zeros(wiring.noise_at.shape)
    for i in range(len(at)):
        root[i, i] = values[at[i, i]]
        for j in range(i):
            if at[i, j] >= 0:
                root[i, j] = root[i, i] * values[at[i, j]]
                root[i, i] *= math.sin(place[at[i, j]])
    return root


@inner
def _long_run(slope: Floats, noise: Floats) -> Floats:
    """Solve V = B V B' + Q by doubling. It is NaN if B is not stable."""
    power, total, size = slope.copy(), noise.copy(), len(slope)
    for _ in range(_MOST_DOUBLINGS):
        moved, squared, largest = np.zeros((size, size)), np.zeros((size, size)), 0.0
        add_product(moved, power, total, 1.0)
        add_product(total, moved, power.T, 1.0)
        add_product(squared, power, power, 1.0)
        power = squared
        for entry in power.flat:
            largest += abs(entry)
        if largest < 1e-9:
            return total
    return np.full((size, size), math.nan)


@inner
def filled(plain: System, wiring: Wiring, place: Floats) -> System:
    """Complete a system that has its means, its known errors and its fixed slopes."""
    values, size = values_at(wiring, place), len(wiring.noise_at)
    slope, noise, error = (
        plain.transition,
        np.zeros(plain.transition.shape),
        plain.error_variance.copy(),
    )
    root, step = _noise_root(wiring, place, values), np.zeros((size, size))
    add_product(step, root, root.T, 1.0)
    if wiring.slope_at.max() >= 0:
        slope = slope.copy()
    for i in range(size):
        for j in range(size):
            if i != j and wiring.others[0] >= 0:
                step[i, j] = step[i, i] * values[wiring.others[0]]
            for t in range(len(noise) if step[i, j] != 0.0 else 0):
                noise[t, i, j] = wiring.steps[t] * step[i, j]
            for t in range(1, len(noise) if wiring.slope_at[i, j] >= 0 else 0):
                slope[t, i, j] = values[wiring.slope_at[i, j]]
    for i in range(size, slope.shape[1]):
        noise[0, i, i] = values[wiring.others[1]] ** 2
    if wiring.others[2]:
        first = _long_run(slope[1].copy(), step)
        for i in range(size):
            for j in range(size):
                noise[0, i, j] = first[i, j]
    for row in range(error.size):
        error[row] += values[wiring.error_at[row]] ** 2
    return System(
        plain.first_row, plain.loading, slope, plain.intercept, noise, plain.observed, error
    )


@inner
def chained(system: System, wiring: Wiring, place: Floats, by: Floats, by_error: Floats) -> Floats:
    """Return the gradient in the coordinates.

    `by` holds the derivatives in the slope, in the noise of one step, and in the first covariance.
    """
    values, size, at = values_at(wiring, place), len(wiring.noise_at), wiring.noise_at
    by_value, gradient = np.zeros(values.size), np.zeros(place.size)
    if wiring.others[2]:
        adjoint, moved = (
            _long_run(system.transition[1].T.copy(), by[2].copy()),
            np.zeros((size, size)),
        )
        add_product(moved, adjoint, system.transition[1], 2.0)
        add_product(by[0], moved, system.process_covariance[0], 1.0)
        for i in range(size):
            for j in range(size):
                by[1, i, j] += adjoint[i, j]
    for i in range(size, by.shape[1]):
        by_value[wiring.others[1]] += 2.0 * values[wiring.others[1]] * by[2, i, i]
    for row in range(by_error.size):
        by_value[wiring.error_at[row]] += 2.0 * values[wiring.error_at[row]] * by_error[row]
    root, by_root = _noise_root(wiring, place, values), np.zeros((size, size))
    for i in range(size):
        for j in range(size):
            by_value[wiring.slope_at[i, j]] += by[0, i, j]
            for k in range(j + 1):
                by_root[i, k] += 2.0 * by[1, i, j] * root[j, k]
            if i != j and wiring.others[0] >= 0:
                by_value[wiring.others[0]] += by[1, i, j] * root[i, i] ** 2
                by_value[at[i, i]] += 2.0 * by[1, i, j] * root[i, i] * values[wiring.others[0]]
        back = by_root[i, i]
        for j in range(i - 1, -1, -1):
            k = at[i, j]
            if k >= 0:
                length = values[at[i, i]]
                for earlier in range(j):
                    length *= math.sin(place[at[i, earlier]])
                gradient[k] = length * back * math.cos(place[k])
                by_value[k] = length * by_root[i, j]
                back = back * math.sin(place[k]) + by_root[i, j] * values[k]
        by_value[at[i, i]] += back
    for k in range(place.size):
        bend = math.sin(place[k]) if wiring.kind[k] == ANGLE else 1.0
        gradient[k] += by_value[k] * wiring.unit[k] * bend
    return gradient
