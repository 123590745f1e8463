"""Small pieces of linear algebra for the compiled densities of sites."""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import inner


@inner
def correlate(distances: Floats, reach: float) -> Floats:
    """Return R, as `pattern.correlations` does."""
    space = np.empty(distances.shape)
    for i in range(len(space)):
        for j in range(i + 1):
            apart = distances[i, j]
            space[i, j] = space[j, i] = math.exp(-apart / reach) if apart > 0.0 else 1.0
    return space


@inner
def by_range(distances: Floats, reach: float, space: Floats, by_space: Floats) -> float:
    """Turn a derivative in R into one in the range."""
    total = 0.0
    for i in range(len(space)):
        for j in range(len(space)):
            total += by_space[i, j] * space[i, j] * distances[i, j]
    return total / reach**2 if 1e-150 < reach < math.inf else 0.0


@inner
def cholesky(matrix: Floats) -> Floats:
    """Return the lower factor. Its last entry is not positive if there is none."""
    root = np.zeros(matrix.shape)
    for i in range(len(root)):
        for j in range(i + 1):
            left = matrix[i, j]
            for k in range(j):
                left -= root[i, k] * root[j, k]
            root[i, j] = left / root[j, j] if j < i else math.sqrt(left)
    return root


@inner
def inverse(lower: Floats) -> Floats:
    """Invert a lower triangular matrix."""
    found = np.zeros(lower.shape)
    for i in range(len(lower)):
        found[i, i] = 1.0
        for k in range(i):
            factor = lower[i, k]
            for j in range(k + 1):
                found[i, j] -= factor * found[k, j]
        for j in range(i + 1):
            found[i, j] /= lower[i, i]
    return found


@inner
def orthonormalise(rows: Floats, count: int) -> Floats:
    """Run Gram-Schmidt in place, and return the lower triangular matrix that gives the rows back.

    Rows after the first `count` only lose their parts along those.
    """
    lower = np.zeros((len(rows), len(rows)))
    for i in range(len(rows)):
        for j in range(min(i, count)):
            share = lower[i, j] = np.dot(rows[i], rows[j])
            for k in range(rows.shape[1]):
                rows[i, k] -= share * rows[j, k]
        length = lower[i, i] = math.sqrt(np.dot(rows[i], rows[i])) if i < count else 1.0
        for k in range(rows.shape[1]):
            rows[i, k] /= length
    return lower


@inner
def transposed(matrix: Floats) -> Floats:
    """Return a contiguous transpose, so that every product compiles to the same routine."""
    found = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            found[j, i] = matrix[i, j]
    return found
