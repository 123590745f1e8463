"""One stratum, nearly every site at every time: diagonalise space and time apart.

The covariance of the full grid is R ⊗ shared + I ⊗ own. Each empty cell is then taken out again,
as if it had a free mean.
"""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.sites.pattern import Adjoints, Covariance, Pattern, Solver, inverse_root


def diagonalise_times(shared: Floats, own: Floats) -> tuple[Floats, Floats, float]:
    """Return V, a and ln|shared + own|, where V' shared V = diag(a) and V' own V = diag(1 - a)."""
    whitener, logdet = inverse_root(shared + own)  # either one alone may be singular
    shares, vectors = np.linalg.eigh(whitener @ shared @ whitener.T)
    return whitener.T @ vectors, shares, logdet


class KroneckerSolver(Solver):
    """Costs sites**3 + times**3, and more for each empty cell."""

    def __init__(self, pattern: Pattern, covariance: Covariance) -> None:
        super().__init__(pattern, covariance)
        sites, times = pattern.shape
        own = covariance.own[0] + covariance.tau2 / pattern.count[0] * np.eye(times)
        self._in_time, self._shares, logdet = diagonalise_times(covariance.shared[0, 0], own)
        self._spectrum, self._in_space = np.linalg.eigh(self.space)
        variances = self._spectrum[:, None] * self._shares + (1 - self._shares)
        if not variances.min() > 1e-13:
            raise np.linalg.LinAlgError("not positive definite")
        self._precisions = 1 / variances[:, None, :]
        self.logdet = sites * logdet + float(np.log(variances).sum())
        self._empty = np.empty((sites, 0, times))
        if pattern.site.size < sites * times:
            site, time = np.nonzero(pattern.on_grid(np.ones((pattern.site.size, 1)))[:, 0] == 0)
            turned = self._in_space[site].T[:, :, None] * self._in_time[time]
            solved = self._turn_back(turned * self._precisions)
            whitener, logdet = inverse_root(solved[site, :, time])
            self._empty, self.logdet = whitener @ solved, self.logdet + logdet

    @staticmethod
    def cost(pattern: Pattern) -> float:
        """Return roughly the operations in a likelihood with its gradient."""
        if len(pattern.members) > 1 or np.ptp(pattern.count):
            return math.inf
        sites, times = pattern.shape
        empty = sites * times - pattern.site.size
        return 60 * (sites**3 + times**3) + empty * sites * times * (
            8 * (sites + times) + 2 * empty
        )

    def solve(self, columns: Floats) -> Floats:
        """Multiply by the inverse of the covariance."""
        site, time = self.pattern.site, self.pattern.time
        turned = _along_sites(self._in_space.T, self.pattern.on_grid(columns), self._in_time)
        solved, empty = self._turn_back(turned * self._precisions), self._empty[site, :, time]
        return solved[site, :, time] - empty @ (empty.T @ columns)

    def adjoints(self, vectors: Floats) -> Adjoints:
        """Differentiate ``trace(vectors' covariance vectors) - logdet``."""
        grid = np.concatenate([self.pattern.on_grid(vectors), self._empty], axis=1)
        found, precisions, turn = (
            self._quadratic_adjoints(grid),
            self._precisions[:, 0],
            self._in_time,
        )
        found["shared"] -= turn * (self._spectrum @ precisions) @ turn.T
        found["own"] -= turn * precisions.sum(axis=0) @ turn.T
        moved = np.sum(self._by_range @ self._in_space * self._in_space, axis=0)
        found["range"] -= moved @ precisions @ self._shares
        return found | {"tau2": np.trace(found["own"][0]) / self.pattern.count[0]}

    def _turn_back(self, grid: Floats) -> Floats:
        return _along_sites(self._in_space, grid, self._in_time.T)


def _along_sites(left: Floats, grid: Floats, right: Floats) -> Floats:
    """Multiply every column's (site, time) matrix on both sides, in two large products."""
    mixed = left @ grid.reshape(len(grid), -1)
    return (mixed.reshape(-1, len(right)) @ right).reshape(grid.shape)
