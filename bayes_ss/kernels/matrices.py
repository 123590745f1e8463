"""Linear algebra on small matrices, for which a call to BLAS or LAPACK costs more than it saves."""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import compiled, inlined, inner

# A pivot below this share of its diagonal entry is what rounding has left of a zero.
_ZERO_PIVOT = 1e-14


@compiled
def copy_into(out: Floats, values: Floats) -> None:
    """Do ``out[:] = values`` for contiguous arrays. Numba takes seconds to compile that form."""
    flat_out = out.reshape(out.size)
    flat_values = values.reshape(out.size)
    for i in range(out.size):
        flat_out[i] = flat_values[i]


@inner
def add_product(out: Floats, left: Floats, right: Floats, factor: float) -> None:
    """Do ``out += factor * left @ right``, passing over the zeros of `left`."""
    for i in range(left.shape[0]):
        for k in range(left.shape[1]):
            weight = factor * left[i, k]
            if weight != 0.0:
                for j in range(right.shape[1]):
                    out[i, j] += weight * right[k, j]


@inner
def transposed(matrix: Floats) -> Floats:
    """Return a contiguous transpose, so that every product compiles to the same routine."""
    transpose = np.empty((matrix.shape[1], matrix.shape[0]))
    for i in range(len(matrix)):
        for j in range(matrix.shape[1]):
            transpose[j, i] = matrix[i, j]
    return transpose


@inner
def _cholesky_each(matrices: Floats, may_be_singular: bool) -> Floats:
    """Return the lower triangular L, with ``L L' = matrix``, of each of some matrices."""
    count, size, _ = matrices.shape
    roots = np.zeros((count, size, size))
    for m in range(count):
        for i in range(size):
            for j in range(i + 1):
                remainder = matrices[m, i, j]
                for k in range(j):
                    remainder -= roots[m, i, k] * roots[m, j, k]
                if j < i:
                    if roots[m, j, j] > 0.0 or not may_be_singular:
                        roots[m, i, j] = remainder / roots[m, j, j]
                elif remainder > _ZERO_PIVOT * matrices[m, i, i] or not may_be_singular:
                    roots[m, i, i] = math.sqrt(remainder)
    return roots


@inlined
def cholesky(matrix: Floats) -> Floats:
    """Return the lower Cholesky factor. Its last entry is not positive if there is none."""
    size = len(matrix)
    return _cholesky_each(matrix.reshape((1, size, size)), may_be_singular=False)[0]


@compiled
def lower_roots(matrices: Floats) -> Floats:
    """Return the Cholesky factor of each of some matrices. A zero pivot gives a column of zeros."""
    return _cholesky_each(matrices, may_be_singular=True)


@inner
def invert_lower(lower: Floats) -> Floats:
    """Invert a lower triangular matrix, by forward substitution."""
    inverse = np.zeros(lower.shape)
    for i in range(len(lower)):
        inverse[i, i] = 1.0
        for k in range(i):
            factor = lower[i, k]
            for j in range(k + 1):
                inverse[i, j] -= factor * inverse[k, j]
        for j in range(i + 1):
            inverse[i, j] /= lower[i, i]
    return inverse


@inner
def orthonormalise(rows: Floats, count: int) -> Floats:
    """Run Gram-Schmidt in place. Return the lower triangular L with ``old rows = L @ new rows``.

    Rows after the first `count` only lose their parts along those, and are not normalised.
    """
    lower = np.zeros((len(rows), len(rows)))
    for i in range(len(rows)):
        for j in range(min(i, count)):
            projection = np.dot(rows[i], rows[j])
            lower[i, j] = projection
            for k in range(rows.shape[1]):
                rows[i, k] -= projection * rows[j, k]
        length = math.sqrt(np.dot(rows[i], rows[i])) if i < count else 1.0
        lower[i, i] = length
        for k in range(rows.shape[1]):
            rows[i, k] /= length
    return lower
