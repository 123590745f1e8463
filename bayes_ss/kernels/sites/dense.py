"""Few counts at each site, as with one-off plots: there is no structure to use."""

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.sites.pattern import Adjoints, Covariance, Pattern, Solver


class DenseSolver(Solver):
    """Costs cells**3."""

    def __init__(self, pattern: Pattern, covariance: Covariance) -> None:
        from scipy.linalg import cholesky

        super().__init__(pattern, covariance)
        strata, times = len(pattern.members), pattern.shape[1]
        self._kind = pattern.stratum[pattern.site] * times + pattern.time
        self._shared = _pairs(
            covariance.shared.swapaxes(1, 2).reshape(strata * times, -1), self._kind
        )
        self._same = np.nonzero(pattern.site[:, None] == pattern.site)
        self._own_at = self._kind[self._same[0]] * times + pattern.time[self._same[1]]
        matrix = _pairs(self.space, pattern.site) * self._shared
        matrix[self._same] += covariance.own.ravel()[self._own_at]
        matrix[np.diag_indices(len(matrix))] += covariance.tau2 / pattern.count
        self._root = cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        self.logdet = 2 * float(np.log(self._root.diagonal()).sum())

    @staticmethod
    def cost(pattern: Pattern) -> float:
        """Return roughly the operations in a likelihood with its gradient."""
        return pattern.site.size**3 + 1200.0 * pattern.site.size**2

    def solve(self, columns: Floats) -> Floats:
        """Multiply by the inverse of the covariance."""
        from scipy.linalg import cho_solve

        return cho_solve((self._root, True), columns, check_finite=False)

    def adjoints(self, vectors: Floats) -> Adjoints:
        """Differentiate ``trace(vectors' covariance vectors) - logdet``."""
        from scipy.linalg.lapack import dpotri

        pattern, (strata, times, _) = self.pattern, self.covariance.own.shape
        lower = dpotri(self._root, lower=True)[0]
        weights = vectors @ vectors.T - lower - lower.T + np.diag(lower.diagonal())
        kinds = 1.0 * (self._kind == np.arange(strata * times)[:, None])
        shared = kinds @ (weights * _pairs(self.space, pattern.site)) @ kinds.T
        own = np.bincount(self._own_at, weights[self._same], strata * times * times)
        return {
            "range": np.vdot(weights * self._shared, _pairs(self._by_range, pattern.site)),
            "tau2": np.sum(weights.diagonal() / pattern.count),
            "shared": shared.reshape(strata, times, strata, times).swapaxes(1, 2),
            "own": own.reshape(strata, times, times),
        }


def _pairs(matrix: Floats, index: np.ndarray) -> Floats:
    return matrix.take(index, axis=1).take(index, axis=0)
