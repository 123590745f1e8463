"""Which sites were counted when, the covariance of those counts, and what a solver offers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.sites.correlation import range_has_slope

# Derivatives in the fields of a Covariance, by name.
Adjoints = dict[str, Any]


@dataclass(frozen=True)
class Pattern:
    """A cell is one site at one time. Cells are in order of time."""

    site: Integers  # (cell,)
    time: Integers  # (cell,)
    count: Integers  # (cell,): of the replicates that it averages
    stratum: Integers  # (site,)
    distances: Floats  # (site, site)
    steps: Floats  # (time,): since the first

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of sites and of times."""
        return self.stratum.size, self.steps.size

    @cached_property
    def members(self) -> list[Any]:
        """An index of the sites of each stratum."""
        strata = self.stratum.max() + 1
        if strata == 1:
            return [slice(None)]  # which indexes without a copy
        return [np.flatnonzero(self.stratum == g) for g in range(strata)]

    def on_grid(self, columns: Floats) -> Floats:
        """Lay (cell, column) out as (site, column, time), with 0 where there is no cell."""
        sites, times = self.shape
        grid = np.zeros((sites, columns.shape[1], times))
        grid[self.site, :, self.time] = columns
        return grid


class Covariance(NamedTuple):
    """``Cov(y[i, t], y[j, s]) = R[i, j] shared[g, h, t, s] + (i == j) own[g, t, s] + error``.

    Here g and h are the strata of i and j. The last four fields say the same as a recursion.
    """

    range: Any  # R = exp(-distance / range)
    tau2: Any  # a cell's error variance, times its replicates
    shared: Any  # (stratum, stratum, time, time)
    own: Any  # (stratum, time, time)
    slope: Any  # (time, stratum): the share of a deviation that is left from the time before
    noise: Any  # (time, stratum, stratum): what is added to its covariance, times R
    loading: Any  # (time, stratum, effect): of a site's own level and trend
    variance: Any  # (stratum, effect): of those


class Whitening(NamedTuple):
    """What a Cholesky factor L says of its matrix."""

    whitener: Floats  # the inverse of L
    logdet: float  # of the matrix


def correlations(distances: Floats, spatial_range: float) -> Floats:
    """Return R. Sites at one position share their noise however short the range."""
    if spatial_range > 0:
        return np.exp(distances * (-1 / spatial_range))
    return (distances == 0).astype(float)


def whitening(matrix: Floats) -> Whitening:
    """Factor a matrix. One that is not positive definite raises `numpy.linalg.LinAlgError`."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    root, failed = dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("not positive definite")
    return Whitening(dtrtri(root, lower=True)[0], logdet_from_root(root))


def logdet_from_root(root: Floats) -> float:
    """Return the log-determinant of a matrix, given its Cholesky factor."""
    return 2 * float(np.log(root.diagonal()).sum())


class CellCovariance:
    """The covariance C of a pattern's cells, and what can be done without factoring it."""

    def __init__(self, pattern: Pattern, covariance: Covariance) -> None:
        self.pattern = pattern
        self.covariance = covariance
        self.space = correlations(pattern.distances, covariance.range)  # R

    def multiply(self, columns: Floats) -> Floats:
        """Multiply by the covariance of the cells with every state, giving (site, column, time)."""
        grid = self.pattern.on_grid(columns)
        product = np.empty(grid.shape)
        for g, sites in enumerate(self.pattern.members):
            product[sites] = grid[sites] @ self.covariance.own[g]
            for h, other_sites in enumerate(self.pattern.members):
                mixed = np.tensordot(self.space[sites][:, other_sites], grid[other_sites], 1)
                product[sites] += mixed @ self.covariance.shared[g, h].T
        return product

    @cached_property
    def _space_slope(self) -> Floats:
        """The derivative of R in the range."""
        spatial_range = self.covariance.range
        factor = spatial_range**-2 if range_has_slope(spatial_range) else 0
        return self.space * self.pattern.distances * factor

    def _grid_adjoints(self, grid: Floats) -> Adjoints:
        """Differentiate ``trace(V' C V)``, for V as (site, column, time), leaving out tau2."""
        covariance = self.covariance
        times = grid.shape[2]
        flat = grid.reshape(len(grid), -1)
        by_range = 0.0
        by_shared = np.empty(covariance.shared.shape)
        by_own = np.empty(covariance.own.shape)
        for h, other_sites in enumerate(self.pattern.members):
            mixed = self.space[:, other_sites] @ flat[other_sites]
            mixed_slope = self._space_slope[:, other_sites] @ flat[other_sites]
            for g, sites in enumerate(self.pattern.members):
                left = flat[sites].reshape(-1, times).T
                by_shared[g, h] = left @ mixed[sites].reshape(-1, times)
                shared_slope = left @ mixed_slope[sites].reshape(-1, times)
                by_range += np.vdot(shared_slope, covariance.shared[g, h])
                if g == h:
                    by_own[g] = left @ left.T
        return {"range": by_range, "shared": by_shared, "own": by_own}

    def _cell_adjoints(self, vectors: Floats) -> Adjoints:
        """Differentiate ``trace(V' C V)``, for V as (cell, column)."""
        by_tau2 = np.sum(vectors * vectors / self.pattern.count[:, None])
        return self._grid_adjoints(self.pattern.on_grid(vectors)) | {"tau2": by_tau2}


class Solver(CellCovariance, ABC):
    """A factorisation. One that is not positive definite raises `numpy.linalg.LinAlgError`."""

    logdet: float

    @staticmethod
    @abstractmethod
    def cost(pattern: Pattern) -> float:
        """Return roughly the operations in a likelihood with its gradient."""

    @abstractmethod
    def solve(self, columns: Floats) -> Floats:
        """Multiply (cell, column) by the inverse of the covariance."""

    @abstractmethod
    def adjoints(self, vectors: Floats) -> Adjoints:
        """Differentiate ``trace(vectors' covariance vectors) - logdet``."""
