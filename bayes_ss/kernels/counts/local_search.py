"""BFGS in a box, on an integrated likelihood. SciPy's own overhead would be most of its time."""

import math

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled, inner
from bayes_ss.kernels.counts.objective import Likelihood, loglik_at

_MOST_STEPS = 200


@inner
def _width(curvature: float) -> float:
    """Return how far a coordinate can move before the height changes much."""
    return 1.0 / math.sqrt(min(max(abs(curvature), 1.0), 1e12)) if curvature < math.inf else 1e-2


@compiled
def information_at(
    problem: Likelihood, exact: bool, place: Floats, moving: Integers, box: Floats, path: Floats
) -> Floats:
    """Return minus the Hessian in the moving coordinates, from differences inside the box."""
    size, at = moving.size, place.copy()
    matrix, steps = np.zeros((size, size)), np.full(size, 1e-2)
    for is_final in range(2):  # the first pass finds steps that suit the hill
        for i, axis in enumerate(moving):
            steps[i] = 0.02 * _width(matrix[i, i]) if is_final else steps[i]
            at[axis] = min(max(place[axis], box[0, axis] + steps[i]), box[1, axis] - steps[i])
        centre = loglik_at(problem, exact, at, path)
        for i in range(size):
            for j in range(i, -1 if is_final else i - 1, -1):
                drop = 2.0 * centre
                for sign in (1.0, -1.0):
                    moved = at.copy()
                    moved[moving[i]] = at[moving[i]] + sign * steps[i]
                    moved[moving[j]] = at[moving[j]] + sign * steps[j]
                    drop -= loglik_at(problem, exact, moved, path)
                if j < i:
                    drop = (drop - matrix[i, i] * steps[i] ** 2 - matrix[j, j] * steps[j] ** 2) / 2
                matrix[i, j] = matrix[j, i] = drop / (steps[i] * steps[j])
    return matrix


@inner
def _solve(matrix: Floats, slopes: Floats, is_free: Floats, step: Floats) -> bool:
    """Find Newton's step in the free coordinates, if the matrix is positive definite in them."""
    size, rows = slopes.size, matrix.copy()
    for i in range(size):
        step[i] = slopes[i] * is_free[i]
        for j in range(size):
            rows[i, j] = rows[i, j] if is_free[i] * is_free[j] else 1.0 * (i == j)
    for i in range(size):
        if not rows[i, i] > 0.0:
            return False
        for other in range(size):
            factor = rows[other, i] / rows[i, i] * (other != i)
            step[other] -= factor * step[i]
            for j in range(size):
                rows[other, j] -= factor * rows[i, j]
    for i in range(size):
        step[i] /= rows[i, i]
    return True


@inner
def _make_definite(matrix: Floats) -> None:
    """Make a first guess of the curvature one that always leads uphill."""
    size = matrix.shape[0]
    ones, step = np.full(size, 1.0), np.empty(size)
    for i in range(size):
        for j in range(size):
            matrix[i, j] = matrix[i, j] if math.isfinite(matrix[i, j]) else 1e4 * (i == j)
        matrix[i, i] = abs(matrix[i, i]) + 0.01
    extra = 1e-3
    while not _solve(matrix, ones, ones, step):
        for i in range(size):
            matrix[i, i] *= 1.0 + extra
        extra *= 3.0


@inner
def _update(matrix: Floats, move: Floats, before: Floats, slopes: Floats) -> None:
    """Learn from a move, with Powell's damping to keep the matrix positive definite."""
    size, expected, seen = move.size, 0.0, 0.0
    pushed = np.full(size, 0.0)
    for i in range(size):
        for j in range(size):
            pushed[i] += matrix[i, j] * move[j]
        expected += pushed[i] * move[i]
        seen += (before[i] - slopes[i]) * move[i]
    if expected > 0.0:
        share = 1.0 if seen > 0.2 * expected else 0.8 * expected / (expected - seen)
        seen = share * seen + (1.0 - share) * expected
        for i in range(size):
            before[i] = share * (before[i] - slopes[i]) + (1.0 - share) * pushed[i]
        for i in range(size):
            for j in range(size):
                matrix[i, j] += before[i] * before[j] / seen - pushed[i] * pushed[j] / expected


@compiled
def ascend(
    problem: Likelihood,
    exact: bool,
    place: Floats,
    moving: Integers,
    box: Floats,
    path: Floats,
    matrix: Floats,
    tolerance: float,
) -> tuple[float, bool]:
    """Move `place` to the nearest peak, from a guess of minus the Hessian.

    Return the height, and whether the climb ended at a peak.
    """
    size, height, reach = moving.size, loglik_at(problem, exact, place, path), 1.0
    slopes, step, is_free = np.full(size, 0.0), np.empty(size), np.empty(size)
    if not math.isfinite(height):
        return height, False
    _make_definite(matrix)
    stalled = 0
    for taken in range(_MOST_STEPS):
        before, trial, steepest = slopes.copy(), place.copy(), 0.0
        for i, axis in enumerate(moving):
            width = _width(matrix[i, i])
            nudge = (3e-5 if place[axis] + 3e-5 * width < box[1, axis] else -3e-5) * width
            trial[axis] += nudge
            rise = loglik_at(problem, exact, trial, path) - height
            trial[axis] = place[axis]
            slopes[i] = (max(rise, -1.0) + 0.5 * min(matrix[i, i], 1e12) * nudge**2) / nudge
            is_free[i] = place[axis] != box[1 if slopes[i] > 0.0 else 0, axis]
            steepest = max(steepest, abs(slopes[i]) * width * is_free[i])
        if taken:
            _update(matrix, step, before, slopes)

        is_blocked = True
        while is_blocked:  # a coordinate on a wall stays there if the step would cross it
            if not _solve(matrix, slopes, is_free, step):
                return height, steepest < 0.02
            is_blocked = False
            for i, axis in enumerate(moving):
                if is_free[i] and place[axis] == box[1 if step[i] > 0.0 else 0, axis]:
                    is_free[i], is_blocked = 0.0, True
        promised, length, longest = 0.0, 1.0, 0.0
        for i, axis in enumerate(moving):
            promised, longest = promised + slopes[i] * step[i], max(longest, abs(step[i]))
            if step[i] != 0.0:
                room = box[1 if step[i] > 0.0 else 0, axis] - place[axis]
                length = min(length, room / step[i], reach / abs(step[i]))
        if not promised > tolerance or (stalled > 4 and steepest < 0.02):
            return height, steepest < 0.02

        for halved in range(13):
            if halved == 12:  # rounding can stop the line search at the top
                return height, steepest < 0.02
            for i, axis in enumerate(moving):
                trial[axis] = place[axis] + length * step[i]
                for side in range(2):
                    if abs(trial[axis] - box[side, axis]) < 1e-9:
                        trial[axis] = box[side, axis]
            reached = loglik_at(problem, exact, trial, path)
            if reached - height >= 1e-4 * length * promised - 1e-12:
                break
            length *= 0.3
        for i, axis in enumerate(moving):
            step[i], place[axis] = trial[axis] - place[axis], trial[axis]
        stalled = stalled + 1 if reached - height < max(tolerance, 1e-7) else 0
        height, reach = reached, max(1.0, 2.0 * length * longest)
    return height, False
