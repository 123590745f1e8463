"""Newton's step, and the BFGS updates of the matrix that it solves with."""

import math

import numpy as np
from numpy.typing import NDArray

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import inner

# Powell's damping lets one update shrink the curvature along a move to this share, and no further.
_LEAST_SHARE = 0.2
# A curvature that could not be measured is taken to be high, so that its first step is short.
_UNKNOWN_CURVATURE = 1e4
_LEAST_CURVATURE = 0.01  # keeps the step finite along a flat coordinate
# The diagonal is raised by this share, and then by ever larger ones, so that few tries are needed.
_FIRST_INFLATION = 1e-3
_INFLATION_GROWTH = 3.0


@inner
def newton_step(
    curvature: Floats,
    gradient: Floats,
    is_free: NDArray[np.bool_],
    least_pivot: float,
    step: Floats,
) -> bool:
    """Solve ``curvature @ step = gradient`` in the free coordinates, by Gauss-Jordan elimination.

    A positive `least_pivot` makes each pivot at least that, and positive, so that the step leads
    uphill whatever the matrix. With 0, return False unless the matrix is positive definite.
    """
    size = gradient.size
    matrix = curvature.copy()
    for i in range(size):
        step[i] = gradient[i] if is_free[i] else 0.0
        for j in range(size):
            if not (is_free[i] and is_free[j]):
                matrix[i, j] = 1.0 if i == j else 0.0
    for pivot in range(size):
        if least_pivot > 0.0:
            matrix[pivot, pivot] = max(abs(matrix[pivot, pivot]), least_pivot)
        elif not matrix[pivot, pivot] > 0.0:
            return False
        for i in range(size):
            if i != pivot:
                factor = matrix[i, pivot] / matrix[pivot, pivot]
                step[i] -= factor * step[pivot]
                for j in range(size):
                    matrix[i, j] -= factor * matrix[pivot, j]
    for i in range(size):
        step[i] /= matrix[i, i]
    return True


@inner
def make_positive_definite(curvature: Floats) -> None:
    """Raise the diagonal of a guessed curvature until its steps always lead uphill."""
    size = len(curvature)
    for i in range(size):
        for j in range(size):
            if not math.isfinite(curvature[i, j]):
                curvature[i, j] = _UNKNOWN_CURVATURE if i == j else 0.0
        curvature[i, i] = abs(curvature[i, i]) + _LEAST_CURVATURE
    is_free = np.full(size, True)
    unused = np.zeros(size)
    inflation = _FIRST_INFLATION
    while not newton_step(curvature, unused, is_free, 0.0, unused):
        for i in range(size):
            curvature[i, i] *= 1.0 + inflation
        inflation *= _INFLATION_GROWTH


@inner
def dot(left: Floats, right: Floats) -> float:
    """Return the inner product of two short vectors, without a call to BLAS."""
    total = 0.0
    for i in range(left.size):
        total += left[i] * right[i]
    return total


@inner
def multiply_into(out: Floats, matrix: Floats, vector: Floats) -> None:
    """Do ``out[:] = matrix @ vector``."""
    for i in range(out.size):
        total = 0.0
        for j in range(vector.size):
            total += matrix[i, j] * vector[j]
        out[i] = total


@inner
def update_curvature(curvature: Floats, move: Floats, fall: Floats) -> None:
    """Learn the curvature B from a move s, over which the gradient fell by y. This uses up y.

        B += y y' / (y . s) - B s s' B / (s . B s)

    Where y . s is small or negative, y is first mixed with B s, which keeps B positive definite.
    That is Powell's damping.
    """
    size = move.size
    expected_fall = np.empty(size)
    multiply_into(expected_fall, curvature, move)
    expected = dot(expected_fall, move)
    measured = dot(fall, move)
    if not expected > 0.0:
        return
    trust = 1.0
    if not measured > _LEAST_SHARE * expected:
        trust = (1.0 - _LEAST_SHARE) * expected / (expected - measured)
    measured = trust * measured + (1.0 - trust) * expected
    for i in range(size):
        fall[i] = trust * fall[i] + (1.0 - trust) * expected_fall[i]
    for i in range(size):
        for j in range(size):
            learnt = fall[i] * fall[j] / measured
            curvature[i, j] += learnt - expected_fall[i] * expected_fall[j] / expected


@inner
def update_inverse_curvature(inverse: Floats, move: Floats, fall: Floats, rise: float) -> None:
    """Learn the inverse curvature H from a move s, over which the gradient fell by y.

        H += ((1 + y . H y / y . s) s s' - H y s' - s y' H) / (y . s)

    If y . s is not positive, the objective is convex along the move. H is then stretched that way,
    so that the next step is longer. `rise` is the move times the gradient before it.
    """
    size = move.size
    expected_move = np.empty(size)
    multiply_into(expected_move, inverse, fall)
    expected = dot(expected_move, fall)
    measured = dot(move, fall)
    for i in range(size):
        for j in range(size):
            if measured > 0.0:
                cross = expected_move[i] * move[j] + move[i] * expected_move[j]
                inverse[i, j] += ((1 + expected / measured) * move[i] * move[j] - cross) / measured
            else:
                inverse[i, j] += 2.0 * move[i] * move[j] / rise
