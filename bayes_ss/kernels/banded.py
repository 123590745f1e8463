"""The entries of a banded matrix's inverse that lie inside its band."""

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import compiled


@compiled
def inverse_in_band(root: Floats) -> Floats:
    """Return the band of S = inv(L L'), from that of the lower Cholesky factor L.

    Both are (column, offset), so that ``root[j, k]`` is L[j + k, j]. From the last column back
    (Takahashi, Fagan and Chin 1973), with the sum over the rows m below the diagonal,

        S[i, j] = ([i = j] / L[j, j] - sum_m S[i, m] L[m, j]) / L[j, j]
    """
    size, width = root.shape
    inverse = np.zeros((size, width))
    for j in range(size - 1, -1, -1):
        reach = min(width, size - j)
        for offset in range(reach - 1, -1, -1):
            total = 1 / root[j, 0] if offset == 0 else 0.0
            for m in range(1, reach):
                total -= inverse[j + min(m, offset), abs(m - offset)] * root[j, m]
            inverse[j, offset] = total / root[j, 0]
    return inverse
