"""Few counts at each site, as with one-off plots: there is no structure to use."""

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.sites.pattern import Adjoints, Covariance, Pattern, Solver, logdet_from_root

_COST_OF_AN_ENTRY = 1200.0  # to build and differentiate it, against one operation of a factoring


class DenseSolver(Solver):
    """Builds the whole covariance and takes its Cholesky factor. Costs cells**3."""

    def __init__(self, pattern: Pattern, covariance: Covariance) -> None:
        from scipy.linalg import cholesky

        super().__init__(pattern, covariance)
        strata, times, _ = covariance.own.shape
        # Each cell's row in `shared`, once that is a square matrix over (stratum, time).
        self._stratum_time = pattern.stratum[pattern.site] * times + pattern.time
        square_shared = covariance.shared.swapaxes(1, 2).reshape(strata * times, -1)
        self._shared = _between_cells(square_shared, self._stratum_time)
        # The pairs of cells of one site, and each pair's entry in the flattened `own`.
        self._same_site = np.nonzero(pattern.site[:, None] == pattern.site)
        first, second = self._same_site
        self._own_entry = self._stratum_time[first] * times + pattern.time[second]

        matrix = _between_cells(self.space, pattern.site) * self._shared
        matrix[self._same_site] += covariance.own.ravel()[self._own_entry]
        matrix[np.diag_indices(len(matrix))] += covariance.tau2 / pattern.count
        self._root = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        self.logdet = logdet_from_root(self._root)

    @staticmethod
    def cost(pattern: Pattern) -> float:
        """Return roughly the operations in a likelihood with its gradient."""
        cells = pattern.site.size
        return cells**3 + _COST_OF_AN_ENTRY * cells**2

    def solve(self, columns: Floats) -> Floats:
        """Multiply by the inverse of the covariance."""
        from scipy.linalg import cho_solve

        return cho_solve((self._root, True), columns, check_finite=False)

    def adjoints(self, vectors: Floats) -> Adjoints:
        """Differentiate ``trace(V' C V) - logdet``, whose derivative in C is ``V V' - inv(C)``."""
        from scipy.linalg.lapack import dpotri

        pattern = self.pattern
        strata, times, _ = self.covariance.own.shape
        lower = dpotri(self._root, lower=True)[0]  # the lower triangle of the inverse
        by_matrix = vectors @ vectors.T - lower - lower.T + np.diag(lower.diagonal())

        indicator = (self._stratum_time == np.arange(strata * times)[:, None]).astype(float)
        by_shared = indicator @ (by_matrix * _between_cells(self.space, pattern.site)) @ indicator.T
        by_own = np.bincount(self._own_entry, by_matrix[self._same_site], strata * times * times)
        space_slope = _between_cells(self._space_slope, pattern.site)
        return {
            "range": np.vdot(by_matrix * self._shared, space_slope),
            "tau2": np.sum(by_matrix.diagonal() / pattern.count),
            "shared": by_shared.reshape(strata, times, strata, times).swapaxes(1, 2),
            "own": by_own.reshape(strata, times, times),
        }


def _between_cells(matrix: Floats, index: Integers) -> Floats:
    """Return ``matrix[index[i], index[j]]`` for each pair of cells."""
    return matrix.take(index, axis=1).take(index, axis=0)
