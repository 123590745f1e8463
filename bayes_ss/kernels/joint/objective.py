"""A likelihood or posterior of several series, with its means in closed form, and its gradient."""

import math
from typing import Any, NamedTuple

import numpy as np
from numba import carray

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.callbacks import floats, integers, status, words_at
from bayes_ss.kernels.compile.jit import compiled, inner
from bayes_ss.kernels.joint.matrices import ANGLE, ROOT, Wiring, chained, filled
from bayes_ss.kernels.vector.filtering import (
    Filtered,
    System,
    add_product,
    run_back,
    run_filter,
)
from bayes_ss.kernels.vector.likelihood import LEAST_DISTINCT, regress, solve

INTEGRATED, HELD, ORTHONORMAL = range(3)


class Problem(NamedTuple):
    """What is maximised or sampled."""

    system: System  # with a column for each mean
    wiring: Wiring
    # How many of the first means are integrated out, and of the last are held at 0; and whether
    # the contrasts are made orthonormal.
    means: Integers
    precision: float  # of each mean's prior
    clones: float
    # The log prior is -weight (coordinate - centre)**2 / 2, or for an angle weight * log(sin).
    prior: Floats  # (weight or centre, coordinate)


@inner
def _add_scores(
    system: System,
    filtered: Filtered,
    solved: Floats,
    problem: Problem,
    by: Floats,
    by_error: Floats,
    share: float,
) -> None:
    """Add the expected scores (Koopman and Shephard 1992), over the law of the means.

    `solved` is a root of that law, so turning the columns by it makes each expectation a sum of
    squares. Only those of the integrated means, and the last, are needed.
    """
    times, size, _ = system.intercept.shape
    kept, share = problem.means[INTEGRATED] + 1, share * problem.clones
    turn, innovation = np.empty((len(solved), kept)), np.zeros((by_error.size, kept))
    for i in range(len(solved)):
        for c in range(kept):
            turn[i, c] = solved[i, c if c < kept - 1 else -1]
    add_product(innovation, filtered.innovation, turn, 1.0)
    mean, covariance, _, variance, gain = filtered
    scores = run_back(system, Filtered(mean, covariance, innovation, variance, gain))
    score, information = scores.score, scores.information
    for row in range(by_error.size):
        total = -scores.row_information[row]
        for c in range(kept):
            total += scores.row_score[row, c] ** 2
        by_error[row] += 0.5 * share * total
    wiring, both = problem.wiring, np.empty((size, size))
    has_slopes = wiring.slope_at.max() >= 0
    is_full = has_slopes or wiring.others[0] >= 0 or wiring.noise_at[-1, 0] >= 0
    for t in range(times):
        for i in range(size):
            for j in range(0 if is_full else i, i + 1):
                total = -information[t, i, j]
                for c in range(kept):
                    total += score[t, i, c] * score[t, j, c]
                both[i, j] = both[j, i] = total
                by[1, i, j] += 0.5 * share * wiring.steps[t] * total
                by[1, j, i] = by[1, i, j]
                if t == 0:
                    by[2, i, j] = by[2, j, i] = by[2, i, j] + 0.5 * share * total
        if t and has_slopes:
            moved, before = np.zeros((size, size)), np.zeros((size, kept))
            add_product(moved, system.transition[t], covariance[t - 1], 1.0)
            add_product(by[0], both, moved, share)
            add_product(before, mean[t - 1], turn, 1.0)
            add_product(by[0], score[t], before.T, share)


@compiled
def evaluate(problem: Problem, place: Floats, with_gradient: bool) -> tuple[float, Floats, Floats]:
    """Return the height, its gradient, and what `solve` gives for the means."""
    system, integrated = filled(problem.system, problem.wiring, place), problem.means[INTEGRATED]
    filtered, size = run_filter(system), system.transition.shape[1]
    height, triangle = regress(filtered, integrated, problem.precision, problem.clones)
    for c in range(len(triangle) - 1 - problem.means[HELD], len(triangle) - 1):
        height -= 0.5 * triangle[c, c] * triangle[c, -1] ** 2
        triangle[c, -1] = 0.0
    solved, gradient = solve(triangle), np.zeros(place.size)
    if not math.isfinite(height):
        return -math.inf, gradient, solved
    by, by_error = np.zeros((3, size, size)), np.zeros(system.error_variance.size)
    if with_gradient:
        _add_scores(system, filtered, solved, problem, by, by_error, 1.0)
    if problem.means[ORTHONORMAL]:  # take away the same for white noise, without the data
        firsts, loading, slope, shift, noise, target, error = system
        errors, none = np.full(error.size, 1.0), np.zeros(noise.shape)
        white = System(firsts, loading, slope, shift, none, target, errors)
        filtered, own = run_filter(white), np.zeros(by.shape)
        triangle = regress(filtered, integrated, 0.0, 1.0)[1]
        for c in range(integrated):
            for entry in filtered.innovation[:, c]:
                if math.sqrt(triangle[c, c]) < LEAST_DISTINCT * abs(entry):
                    return -math.inf, gradient, solved
            height += 0.5 * math.log(triangle[c, c])
        if with_gradient:
            root = solve(triangle)
            for i in range(len(root)):
                root[i, -1] = 0.0
            _add_scores(white, filtered, root, problem, own, errors.copy(), -1.0)
            for i in range(size):
                for j in range(size):
                    by[0, i, j] += own[0, i, j]
    if with_gradient:
        gradient = chained(system, problem.wiring, place, by, by_error)
    for k in range(place.size):
        weight, centre = problem.prior[0, k], problem.prior[1, k]
        if problem.wiring.kind[k] != ANGLE:
            height -= 0.5 * weight * (place[k] - centre) ** 2
            gradient[k] -= weight * (place[k] - centre)
        elif weight != 0.0:
            height += weight * math.log(abs(math.sin(place[k])))
            gradient[k] += weight / math.tan(place[k])
    return height if math.isfinite(height) else -math.inf, gradient, solved


def block_arrays(problem: Problem, place: Floats, moving: Integers) -> list[Any]:
    """Return the arrays that `joint_density` takes."""
    numbers = np.array([problem.precision, problem.clones])
    sizes = np.array([*problem.system.intercept.shape, len(problem.wiring.noise_at)], np.int64)
    others = problem.means, numbers, problem.prior, sizes, place, moving
    return [*problem.system, *problem.wiring, *others]


@inner
def _unpacked(words: Integers) -> Problem:
    sizes, numbers, rows = integers(words, 18), floats(words, 16), floats(words, 6).size
    times, size, columns, units = sizes[0], sizes[1], sizes[2], sizes[3]
    system = System(
        integers(words, 0),
        floats(words, 1).reshape((rows, size)),
        floats(words, 2).reshape((times, size, size)),
        floats(words, 3).reshape((times, size, columns)),
        floats(words, 4).reshape((times, size, size)),
        floats(words, 5).reshape((rows, columns)),
        floats(words, 6),
    )
    wiring = Wiring(
        integers(words, 7),
        floats(words, 8),
        floats(words, 9),
        integers(words, 10).reshape((units, units)),
        integers(words, 11).reshape((units, units)),
        integers(words, 12),
        integers(words, 13),
        floats(words, 14),
    )
    prior = floats(words, 17).reshape((2, wiring.kind.size))
    return Problem(system, wiring, integers(words, 15), numbers[0], numbers[1], prior)


def joint_density(size: int, position: Any, slopes: Any, value: Any, block: Any) -> int:
    """Be the callback of NUTS, which moves in log(root) and log(tan(angle / 2))."""
    words = words_at(block)
    problem, place, moving = _unpacked(words), floats(words, 19).copy(), integers(words, 20)
    at, gradient, kinds = carray(position, size), carray(slopes, size), problem.wiring.kind
    for i, k in enumerate(moving):
        place[k] = math.exp(at[i]) if kinds[k] == ROOT or kinds[k] == ANGLE else at[i]
        place[k] = 2.0 * math.atan(place[k]) if kinds[k] == ANGLE else place[k]
    height, by_place, _ = evaluate(problem, place, problem.clones > 0.0)
    for i, k in enumerate(moving):
        gradient[i] = by_place[k]
        if kinds[k] == ROOT:
            height, gradient[i] = height + 2.0 * at[i], by_place[k] * place[k] + 2.0
        elif kinds[k] == ANGLE:
            height += 2.0 * math.log(math.sin(place[k]))
            gradient[i] = by_place[k] * math.sin(place[k]) + 2.0 * math.cos(place[k])
    value[0] = height
    return status(height, gradient)
