"""The maxima over variances in which the noise and the error are linear.

A batch gives the problem: its last system has every such variance at 0, and each other system has
one of them at its unit. A variance is ``unit * expm1(place)``, which is exactly 0 at the place 0.
"""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import compiled
from bayes_ss.kernels.vector.filtering import System, run_filter
from bayes_ss.kernels.vector.likelihood import regress

_STEP, _MOST_CLIMBS, _MOST_STEPS = 1e-4, 4, 60


@compiled
def _height(batch: System, integrated: int, places: Floats) -> float:
    noise, error = batch.process_covariance[-1].copy(), batch.error_variance[-1].copy()
    flat, parts = (
        noise.reshape(noise.size),
        batch.process_covariance.reshape(len(batch.process_covariance), noise.size),
    )
    for k in range(places.size):
        size = math.expm1(places[k])
        for i in range(flat.size):
            flat[i] += size * (parts[k, i] - parts[-1, i])
        for i in range(error.size):
            error[i] += size * (batch.error_variance[k, i] - batch.error_variance[-1, i])
    firsts, loading, slope, shift, _, target, _ = batch
    system = System(firsts, loading, slope[-1], shift[-1], noise, target[-1], error)
    return regress(run_filter(system), integrated, 0.0, 1.0)[0]


@compiled
def _ascent(gradient: Floats, information: Floats) -> Floats:
    """Return Newton's step, with each pivot made positive so that the step leads uphill."""
    size, step, matrix = gradient.size, gradient.copy(), information.copy()
    for k in range(size):
        matrix[k, k] = max(abs(matrix[k, k]), 1e-7)
        for i in range(k + 1, size):
            share = matrix[i, k] / matrix[k, k]
            step[i] -= share * step[k]
            for j in range(k + 1, size):
                matrix[i, j] -= share * matrix[k, j]
    for k in range(size - 1, -1, -1):
        for j in range(k + 1, size):
            step[k] -= matrix[k, j] * step[j]
        step[k] /= matrix[k, k]
    return step


@compiled
def _climb(batch: System, integrated: int, places: Floats, high: float) -> tuple[float, bool]:
    """Move the places to a maximum by projected Newton steps. Return its height, and if it is."""
    size = places.size
    height = _height(batch, integrated, places)
    gradient, information, near = np.empty(size), np.empty((size, size)), np.empty(size)
    for _ in range(_MOST_STEPS):
        for i in range(size):  # differences to one side, so as to stay inside the range
            moved = places.copy()
            moved[i] += _STEP
            near[i] = _height(batch, integrated, moved)
            moved[i] += _STEP
            far = _height(batch, integrated, moved)
            gradient[i] = (4 * near[i] - 3 * height - far) / (2 * _STEP)
            information[i, i] = (2 * near[i] - height - far) / _STEP**2
            moved[i] = places[i] + _STEP
            for j in range(i):
                moved[j] += _STEP
                both = _height(batch, integrated, moved)
                moved[j] = places[j]
                information[i, j] = (near[i] + near[j] - both - height) / _STEP**2
                information[j, i] = information[i, j]
        for i in range(size):
            if places[i] == (0.0 if gradient[i] < 0 else high):
                gradient[i], information[i, :], information[:, i] = 0.0, 0.0, 0.0
        step, moved = _ascent(gradient, information), places.copy()
        gain, longest = 0.0, 1.0
        for i in range(size):
            gain, longest = gain + step[i] * gradient[i], max(longest, abs(step[i]) / 1.5)
        if gain < 1e-10:
            return height, True
        reached = -math.inf
        for attempt in range(40):
            for i in range(size):  # where an edge blocks Newton's step, follow the gradient
                way = step[i] / longest if attempt < 20 else gradient[i]
                moved[i] = min(max(places[i] + way * 0.5 ** (attempt % 20), 0.0), high)
            reached = _height(batch, integrated, moved)
            if reached > height:
                break
        if not reached > height:
            return height, gain < 1e-4
        height = reached
        for i in range(size):
            places[i] = moved[i]
    return height, False


@compiled
def search(batch: System, integrated: int, nodes: Floats, high: float) -> Floats:
    """Climb from the highest peaks of a grid that has these nodes along each variance.

    Return a row for each climb: its height, whether it converged, and its places.
    """
    size, count = len(batch.process_covariance) - 1, nodes.size
    heights, places = np.empty(count**size), np.empty(size)
    for cell in range(heights.size):
        for k in range(size):
            places[k] = nodes[cell // count**k % count]
        heights[cell] = _height(batch, integrated, places)
    peaks = heights.copy()
    for cell in range(heights.size):
        for k in range(size):
            stride, at = count**k, cell // count**k % count
            is_below = at > 0 and heights[cell - stride] >= heights[cell]
            if is_below or (at + 1 < count and heights[cell + stride] > heights[cell]):
                peaks[cell] = -math.inf
    found = np.full((_MOST_CLIMBS, size + 2), -math.inf)
    for row in found:
        cell = int(np.argmax(peaks))
        if peaks[cell] == -math.inf:
            break
        peaks[cell] = -math.inf
        for k in range(size):
            places[k] = nodes[cell // count**k % count]
        height, converged = _climb(batch, integrated, places, high)
        row[0], row[1] = height, converged
        for k in range(size):
            row[2 + k] = places[k]
    return found
