"""One stratum, nearly every site at every time: diagonalise space and time apart.

The covariance of the full grid is R ⊗ shared + I ⊗ own, with the error counted in `own`. Take U
with U' R U = diag(spectrum), and V with V' shared V = diag(a) and V' own V = diag(1 - a). Between
those two bases the covariance is diagonal, with the variances

    spectrum[i] a[t] + 1 - a[t]

Each empty cell is then taken out again, as if it had a free mean.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.sites.pattern import Adjoints, Covariance, Pattern, Solver, whitening

LEAST_VARIANCE = 1e-13  # between the bases variances are of order 1, so a smaller one is a zero
# Costs, against one operation of a Cholesky factoring.
_COST_OF_EIGENVECTORS = 60
_COST_OF_TURNING = 8  # an empty cell between the bases


class TimeBasis(NamedTuple):
    """The basis in which both covariances over time are diagonal."""

    vectors: Floats  # V: (time, time)
    shares: Floats  # a: (time,)
    logdet: float  # ln|shared + own|


def diagonalise_times(shared: Floats, own: Floats) -> TimeBasis:
    """Find V and a, with V' shared V = diag(a) and V' own V = diag(1 - a)."""
    whitener, logdet = whitening(shared + own)  # either one alone may be singular
    shares, vectors = np.linalg.eigh(whitener @ shared @ whitener.T)
    return TimeBasis(whitener.T @ vectors, shares, logdet)


class KroneckerSolver(Solver):
    """Costs sites**3 + times**3, and more for each empty cell."""

    def __init__(self, pattern: Pattern, covariance: Covariance) -> None:
        super().__init__(pattern, covariance)
        sites, times = pattern.shape
        own = covariance.own[0] + covariance.tau2 / pattern.count[0] * np.eye(times)
        self._time_basis, self._shares, logdet = diagonalise_times(covariance.shared[0, 0], own)
        self._spectrum, self._site_basis = np.linalg.eigh(self.space)
        variances = self._spectrum[:, None] * self._shares + (1 - self._shares)
        if not variances.min() > LEAST_VARIANCE:
            raise np.linalg.LinAlgError("not positive definite")
        self._precisions = 1 / variances[:, None, :]
        self.logdet = sites * logdet + float(np.log(variances).sum())

        # E, as (site, empty cell, time). The cells' precision is the full grid's, less E E'.
        self._empty = np.empty((sites, 0, times))
        if pattern.site.size < sites * times:
            is_empty = np.ones(pattern.shape, bool)
            is_empty[pattern.site, pattern.time] = False
            site, time = np.nonzero(is_empty)
            turned = self._site_basis[site].T[:, :, None] * self._time_basis[time]
            solved = self._turn_back(turned * self._precisions)
            among_empty = whitening(solved[site, :, time])
            self._empty = among_empty.whitener @ solved
            self.logdet += among_empty.logdet

    @staticmethod
    def cost(pattern: Pattern) -> float:
        """Return roughly the operations in a likelihood with its gradient."""
        if len(pattern.members) > 1 or np.ptp(pattern.count):
            return math.inf
        sites, times = pattern.shape
        empty = sites * times - pattern.site.size
        for_each_empty = sites * times * (_COST_OF_TURNING * (sites + times) + 2 * empty)
        return _COST_OF_EIGENVECTORS * (sites**3 + times**3) + empty * for_each_empty

    def solve(self, columns: Floats) -> Floats:
        """Multiply by the inverse of the covariance."""
        pattern = self.pattern
        turned = _on_both_sides(self._site_basis.T, pattern.on_grid(columns), self._time_basis)
        solved = self._turn_back(turned * self._precisions)
        empty = self._empty[pattern.site, :, pattern.time]
        return solved[pattern.site, :, pattern.time] - empty @ (empty.T @ columns)

    def adjoints(self, vectors: Floats) -> Adjoints:
        """Differentiate ``trace(vectors' covariance vectors) - logdet``."""
        # The empty cells' part of the determinant has the same derivative as more vectors would.
        grid = np.concatenate([self.pattern.on_grid(vectors), self._empty], axis=1)
        adjoints = self._grid_adjoints(grid)

        # The full grid's part is a sum over the variances between the bases.
        precisions = self._precisions[:, 0]
        basis = self._time_basis
        adjoints["shared"] -= basis * (self._spectrum @ precisions) @ basis.T
        adjoints["own"] -= basis * precisions.sum(axis=0) @ basis.T
        spectrum_slope = np.sum(self._space_slope @ self._site_basis * self._site_basis, axis=0)
        adjoints["range"] -= spectrum_slope @ precisions @ self._shares
        adjoints["tau2"] = np.trace(adjoints["own"][0]) / self.pattern.count[0]
        return adjoints

    def _turn_back(self, grid: Floats) -> Floats:
        """Go from between the bases to sites and times."""
        return _on_both_sides(self._site_basis, grid, self._time_basis.T)


def _on_both_sides(left: Floats, grid: Floats, right: Floats) -> Floats:
    """Multiply every column's (site, time) matrix on both sides, in two large products."""
    mixed = left @ grid.reshape(len(grid), -1)
    return (mixed.reshape(-1, len(right)) @ right).reshape(grid.shape)
