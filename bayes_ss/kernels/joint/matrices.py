"""From coordinates to the matrices of several series, and the way back for the gradient.

The state is each population's log abundance, and then any drifts that vary among populations. The
log abundances move by ``x[t] = B x[t - 1] + intercept + N(0, steps[t] * S)``.

Coordinates have no bounds, and every edge of the parameters is an ordinary point that a climb can
reach. Each coordinate u has a value, by its kind:

    ROOT     unit * u                 a standard deviation, of either sign
    ANGLE    middle - unit * cos(u)   a parameter with two bounds, such as a correlation
    LINEAR   unit * u                 any other

Here, ``by_x`` is the derivative of the objective in x.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import inner
from bayes_ss.kernels.matrices import add_product, transposed
from bayes_ss.kernels.vector.system import System

ROOT, ANGLE, LINEAR = range(3)
# The entries of `Wiring.others`: the coordinates of a correlation that all pairs share and of the
# spread of the drifts, and then 1 if the first state has the stationary law.
_RHO, _DRIFT_SD, _IS_STATIONARY = range(3)

_MOST_DOUBLINGS = 40  # a B whose power 2**40 has not vanished counts as unstable
_VANISHED = 1e-9  # a power of B enters the sum twice, so one this small is lost to rounding


class Wiring(NamedTuple):
    """Which coordinate acts where. The index -1 means that none does."""

    kind: Integers  # (coordinate,): ROOT, ANGLE or LINEAR
    unit: Floats  # (coordinate,)
    middle: Floats  # (coordinate,)
    # (population, population): S's standard deviations, and below them its partial correlations
    noise_at: Integers
    slope_at: Integers  # (population, population): the entries of B
    error_at: Integers  # (row,): the standard deviation of the error
    others: Integers  # (3,): as listed above
    steps: Floats  # (time,): how many times S each step's noise is; 0 for a stationary start


class MatrixGradient(NamedTuple):
    """The derivatives of the objective in the matrices."""

    transition: Floats  # (state, state): in B
    step_covariance: Floats  # (state, state): in S
    first_covariance: Floats  # (state, state)
    error_variance: Floats  # (row,)


@inner
def has_interactions(wiring: Wiring) -> bool:
    """Tell whether any entry of B has a coordinate."""
    highest = -1
    for index in wiring.slope_at.flat:  # this compiles faster than `max` of an array
        highest = max(highest, int(index))
    return highest >= 0


@inner
def has_correlations(wiring: Wiring) -> bool:
    """Tell whether S has entries off its diagonal."""
    return wiring.others[_RHO] >= 0 or wiring.noise_at[-1, 0] >= 0


@inner
def _values_at(wiring: Wiring, position: Floats) -> Floats:
    """Return the value of each coordinate, and then a 0 for the index -1."""
    values = np.zeros(position.size + 1)
    for k in range(position.size):
        standardised = -math.cos(position[k]) if wiring.kind[k] == ANGLE else position[k]
        values[k] = wiring.middle[k] + wiring.unit[k] * standardised
    return values


@inner
def _step_root(noise_at: Integers, position: Floats, values: Floats) -> Floats:
    """Return the lower triangular L with S = L L', leaving out any shared correlation.

    Each row is in spherical coordinates. With the angle u[i, j] and its partial correlation p,

        L[i, j] = sd[i] sin(u[i, 0]) ... sin(u[i, j - 1]) p[i, j],    where p[i, i] = 1
    """
    root = np.zeros(noise_at.shape)
    for i in range(len(root)):
        length = values[noise_at[i, i]]  # of what is left of the row
        for j in range(i):
            k = noise_at[i, j]
            if k >= 0:
                root[i, j] = length * values[k]
                length *= math.sin(position[k])
        root[i, i] = length
    return root


@inner
def _stationary_covariance(transition: Floats, step_covariance: Floats) -> Floats:
    """Solve V = B V B' + S, or return NaN if B is not stable.

    V is the sum of ``B**n S B'**n``. Each round doubles the number of terms, by
    ``V += A V A'`` and ``A = A A``.
    """
    size = len(transition)
    power = transition
    total = step_covariance.copy()
    for _ in range(_MOST_DOUBLINGS):
        cross = np.zeros((size, size))
        add_product(cross, power, total, 1.0)
        add_product(total, cross, power.T, 1.0)
        squared = np.zeros((size, size))
        add_product(squared, power, power, 1.0)
        power = squared
        norm = 0.0
        for entry in power.flat:
            norm += abs(entry)
        if norm < _VANISHED:
            return total
    return np.full((size, size), math.nan)


@inner
def system_at(template: System, wiring: Wiring, position: Floats) -> System:
    """Complete a system that has only its means, its known errors and the fixed entries of B."""
    values = _values_at(wiring, position)
    populations = len(wiring.noise_at)
    times, states, _ = template.transition.shape

    transition = template.transition
    if has_interactions(wiring):
        transition = transition.copy()
        for i in range(populations):
            for j in range(populations):
                if wiring.slope_at[i, j] >= 0:
                    for t in range(1, times):
                        transition[t, i, j] = values[wiring.slope_at[i, j]]

    root = _step_root(wiring.noise_at, position, values)
    step_covariance = np.zeros((populations, populations))
    add_product(step_covariance, root, root.T, 1.0)
    covariance = np.zeros((times, states, states))
    for i in range(populations):
        for j in range(populations):
            if i != j and wiring.others[_RHO] >= 0:  # the populations then have one variance
                step_covariance[i, j] = step_covariance[i, i] * values[wiring.others[_RHO]]
            if step_covariance[i, j] != 0.0:
                for t in range(times):
                    covariance[t, i, j] = wiring.steps[t] * step_covariance[i, j]

    # The law of the first state.
    for i in range(populations, states):
        covariance[0, i, i] = values[wiring.others[_DRIFT_SD]] ** 2
    if wiring.others[_IS_STATIONARY]:
        stationary = _stationary_covariance(transition[1], step_covariance)
        for i in range(populations):
            for j in range(populations):
                covariance[0, i, j] = stationary[i, j]

    error_variance = template.error_variance.copy()
    for row in range(error_variance.size):
        error_variance[row] += values[wiring.error_at[row]] ** 2

    return System(
        first_row=template.first_row,
        loading=template.loading,
        transition=transition,
        intercept=template.intercept,
        process_covariance=covariance,
        observed=template.observed,
        error_variance=error_variance,
    )


@inner
def coordinate_gradient(
    system: System, wiring: Wiring, position: Floats, by: MatrixGradient
) -> Floats:
    """Run `system_at` backward: turn a gradient in the matrices into one in the coordinates.

    This uses up `by`.
    """
    values = _values_at(wiring, position)
    populations = len(wiring.noise_at)
    by_value = np.zeros(values.size)  # its last entry takes what belongs to no coordinate
    gradient = np.zeros(position.size)

    if wiring.others[_IS_STATIONARY]:
        _add_through_stationary_law(system.transition[1], system.process_covariance[0], by)
    drift_sd = wiring.others[_DRIFT_SD]
    for i in range(populations, len(by.first_covariance)):
        by_value[drift_sd] += 2.0 * values[drift_sd] * by.first_covariance[i, i]
    for row in range(by.error_variance.size):
        error_sd = wiring.error_at[row]
        by_value[error_sd] += 2.0 * values[error_sd] * by.error_variance[row]
    for i in range(populations):
        for j in range(populations):
            by_value[wiring.slope_at[i, j]] += by.transition[i, j]
    _add_through_step_covariance(wiring, position, values, by.step_covariance, by_value, gradient)

    for k in range(position.size):
        slope = math.sin(position[k]) if wiring.kind[k] == ANGLE else 1.0
        gradient[k] += by_value[k] * wiring.unit[k] * slope
    return gradient


@inner
def _add_through_stationary_law(transition: Floats, stationary: Floats, by: MatrixGradient) -> None:
    """Pass the derivative in V = B V B' + S on to B and S.

    With the adjoint A = B' A B + by_V, they gain ``by_B += 2 A B V`` and ``by_S += A``.
    """
    size = len(transition)
    adjoint = _stationary_covariance(transposed(transition), by.first_covariance)
    product = np.zeros((size, size))
    add_product(product, adjoint, transition, 2.0)
    add_product(by.transition, product, stationary, 1.0)
    for i in range(size):
        for j in range(size):
            by.step_covariance[i, j] += adjoint[i, j]


@inner
def _add_through_step_covariance(
    wiring: Wiring,
    position: Floats,
    values: Floats,
    by_step: Floats,
    by_value: Floats,
    gradient: Floats,
) -> None:
    """Pass the derivative in S on to the values. What acts through a sine goes to `gradient`."""
    noise_at = wiring.noise_at
    rho = wiring.others[_RHO]
    root = _step_root(noise_at, position, values)
    by_root = np.zeros(root.shape)  # 2 by_S L
    for i in range(len(root)):
        sd = noise_at[i, i]
        for j in range(len(root)):
            for k in range(j + 1):
                by_root[i, k] += 2.0 * by_step[i, j] * root[j, k]
            if i != j and rho >= 0:  # S[i, j] = rho L[i, i]**2
                by_value[rho] += by_step[i, j] * root[i, i] ** 2
                by_value[sd] += 2.0 * by_step[i, j] * root[i, i] * values[rho]

        # Retrace the row of `_step_root`, from the diagonal leftward. Either every pair of
        # populations has a partial correlation, or none has.
        by_length = by_root[i, i]
        for j in range(i - 1, -1, -1):
            k = noise_at[i, j]
            if k >= 0:
                length = values[sd]
                for earlier in range(j):
                    length *= math.sin(position[noise_at[i, earlier]])
                gradient[k] = length * by_length * math.cos(position[k])
                by_value[k] = length * by_root[i, j]
                by_length = by_length * math.sin(position[k]) + by_root[i, j] * values[k]
        by_value[sd] += by_length
