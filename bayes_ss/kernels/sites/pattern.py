"""Which sites were counted when, the covariance of those counts, and what a solver offers."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers

# Derivatives in the fields of a Covariance, by name.
Adjoints = dict[str, Any]


@dataclass(frozen=True)
class Pattern:
    """A cell is one site at one time. Cells are in order of time."""

    site: Integers
    time: Integers
    count: Integers  # of the replicates that each cell averages
    stratum: Integers  # of each site
    distances: Floats
    steps: Floats  # of each time, since the first

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of sites and of times."""
        return self.stratum.size, self.steps.size

    @cached_property
    def members(self) -> list[Any]:
        """An index of the sites of each stratum."""
        strata = range(self.stratum.max() + 1)
        return [np.flatnonzero(self.stratum == g) for g in strata] if strata[1:] else [slice(None)]

    def on_grid(self, columns: Floats) -> Floats:
        """Lay columns out as (site, column, time), with 0 where there is no cell."""
        grid = np.zeros((self.shape[0], columns.shape[1], self.shape[1]))
        grid[self.site, :, self.time] = columns
        return grid


class Covariance(NamedTuple):
    """``Cov(y[i, t], y[j, s]) = R[i, j] shared[g, h, t, s] + (i == j) own[g, t, s] + error``.

    Here g and h are the strata of i and j. The last four fields say the same as a recursion.
    """

    range: Any  # R = exp(-distance / range)
    tau2: Any
    shared: Any
    own: Any
    slope: Any  # (time, stratum): the share of a deviation that is left from the time before
    noise: Any  # (time, stratum, stratum): what is added to its covariance, times R
    loading: Any  # (time, stratum, effect): of a site's own level and trend
    variance: Any  # (stratum, effect): of those


def correlations(distances: Floats, reach: float) -> Floats:
    """Return R. Sites at one position share their noise however short the range."""
    return np.exp(distances * (-1 / reach)) if reach > 0 else 1.0 * (distances == 0)


class Solver:
    """A factorisation. One that is not positive definite raises `numpy.linalg.LinAlgError`."""

    logdet: float

    def __init__(self, pattern: Pattern, covariance: Covariance) -> None:
        self.pattern, self.covariance = pattern, covariance
        self.space = correlations(pattern.distances, covariance.range)

    @staticmethod
    def cost(pattern: Pattern) -> float:
        """Return roughly the operations in a likelihood with its gradient."""
        raise NotImplementedError

    def solve(self, columns: Floats) -> Floats:
        """Multiply by the inverse of the covariance."""
        raise NotImplementedError

    def adjoints(self, vectors: Floats) -> Adjoints:
        """Differentiate ``trace(vectors' covariance vectors) - logdet``."""
        raise NotImplementedError

    def multiply(self, columns: Floats) -> Floats:
        """Multiply by the covariance of the cells with every state, giving (site, column, time)."""
        grid, members = self.pattern.on_grid(columns), self.pattern.members
        product = np.empty(grid.shape)
        for g, rows in enumerate(members):
            product[rows] = grid[rows] @ self.covariance.own[g]
            for h, others in enumerate(members):
                mixed = np.tensordot(self.space[rows][:, others], grid[others], 1)
                product[rows] += mixed @ self.covariance.shared[g, h].T
        return product

    @cached_property
    def _by_range(self) -> Floats:
        reach = self.covariance.range
        return self.space * self.pattern.distances * (reach**-2 if 1e-150 < reach < math.inf else 0)

    def _quadratic_adjoints(self, grid: Floats) -> Adjoints:
        """Differentiate the quadratic form of some columns on the grid, leaving out tau2."""
        covariance, members, times = self.covariance, self.pattern.members, grid.shape[2]
        shared, own = np.empty(covariance.shared.shape), np.empty(covariance.own.shape)
        flat, by_range = grid.reshape(len(grid), -1), 0.0
        for h, others in enumerate(members):
            near, moved = (
                matrix[:, others] @ flat[others] for matrix in (self.space, self._by_range)
            )
            for g, rows in enumerate(members):
                left = flat[rows].reshape(-1, times).T
                shared[g, h] = left @ near[rows].reshape(-1, times)
                by_range += np.vdot(left @ moved[rows].reshape(-1, times), covariance.shared[g, h])
                if g == h:
                    own[g] = left @ left.T
        return {"range": by_range, "shared": shared, "own": own}

    def _cell_adjoints(self, vectors: Floats) -> Adjoints:
        errors = np.sum(vectors * vectors / self.pattern.count[:, None])
        return self._quadratic_adjoints(self.pattern.on_grid(vectors)) | {"tau2": errors}


def inverse_root(matrix: Floats) -> tuple[Floats, float]:
    """Return the inverse of the lower Cholesky factor, and the log-determinant of the matrix."""
    from scipy.linalg.lapack import dpotrf, dtrtri

    root, failed = dpotrf(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("not positive definite")
    return dtrtri(root, lower=True)[0], 2 * float(np.log(root.diagonal()).sum())
