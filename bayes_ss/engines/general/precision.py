"""A sparse precision matrix: its Cholesky factor, and those entries of its inverse that it has.

The variables are ordered so that the matrix and its factor are

    H = | A   B |        L = | R   0 |        A = R R',   B = R W
        | B'  C |            | W'  T |        C - W' W = T T'

A is banded, and the last rows are a dense border. A matrix that is small, or has no narrow band, is
all border.
"""

from typing import NamedTuple

import numpy as np
import scipy
from scipy.linalg import lapack

from bayes_ss._arrays import Floats
from bayes_ss.engines.general.sparsity import Sparsity
from bayes_ss.kernels.banded import inverse_in_band

# A dense factor is as quick up to this size, and wherever the band is over this share of it.
_SMALL, _WIDE = 64, 0.25


class Arrangement:
    """Where each entry of a `Sparsity` is stored."""

    def __init__(self, sparsity: Sparsity) -> None:
        rows, columns, _, is_border = sparsity
        self.size = is_border.size
        is_inner = ~is_border[rows] & ~is_border[columns]
        self.order = _narrow_order(rows[is_inner], columns[is_inner], is_border)
        self.position = np.argsort(self.order)
        self.low = np.minimum(self.position[rows], self.position[columns])
        self.high = np.maximum(self.position[rows], self.position[columns])
        self.width = 1 + int((self.high - self.low)[is_inner].max(initial=0))
        is_dense = self.size <= _SMALL or self.width > _WIDE * self.size
        self.banded = 0 if is_dense else int(np.sum(~is_border))  # the size of A
        self.in_band = self.high < self.banded

    def factor(self, entries: Floats) -> "Factor | None":
        """Factor the matrix that has these entries. Return None unless it is positive definite."""
        banded, in_band = self.banded, self.in_band
        last_rows = np.zeros((self.size - banded, self.size))
        last_rows[self.high[~in_band] - banded, self.low[~in_band]] = entries[~in_band]
        coupling, corner = last_rows[:, :banded].T, last_rows[:, banded:]
        band = np.zeros((self.width, banded), order="F")
        if banded:
            band[(self.high - self.low)[in_band], self.low[in_band]] = entries[in_band]
            band, failed = lapack.dpbtrf(band, lower=True)
            if failed:
                return None
            coupling = _solve_band(band, coupling)
            corner = corner - coupling.T @ coupling
        corner, failed = lapack.dpotrf(corner, lower=True)
        return None if failed else Factor(self, band, coupling, corner)


class Factor(NamedTuple):
    """The factor L. Vectors are columns, in the model's own order."""

    arrangement: Arrangement
    band: Floats  # R, as LAPACK stores it: (offset, column)
    coupling: Floats  # W
    corner: Floats  # T

    @property
    def log_root_determinant(self) -> float:
        """Half of ln det H."""
        return float(np.log(self.band[0]).sum() + np.log(self.corner.diagonal()).sum())

    def solve(self, vector: Floats) -> Floats:
        """Return inv(H) times a vector."""
        ordered = vector[self.arrangement.order, None]
        banded = self.arrangement.banded
        first = _solve_band(self.band, ordered[:banded])
        last = _solve_corner(self.corner, ordered[banded:] - self.coupling.T @ first)
        return self.deviations(np.concatenate([first, last]))[:, 0]

    def deviations(self, normals: Floats) -> Floats:
        """Return inv(L') times (latent, draw). Standard normals then have the covariance inv(H)."""
        banded = self.arrangement.banded
        last = _solve_corner(self.corner, normals[banded:], transposed=True)
        first = _solve_band(self.band, normals[:banded] - self.coupling @ last, transposed=True)
        return np.concatenate([first, last])[self.arrangement.position]

    def inverse_entries(self) -> Floats:
        """Return inv(H) at each entry of the sparsity.

        With G the last columns of inv(L'), it is inv(A), padded with zeros, plus G G'.
        """
        arranged = self.arrangement
        low, high, banded, in_band = arranged.low, arranged.high, arranged.banded, arranged.in_band
        last = _solve_corner(self.corner, np.eye(len(self.corner)), transposed=True)
        first = _solve_band(self.band, -self.coupling @ last, transposed=True)
        last_rows = last @ np.concatenate([first, last]).T
        entries = np.empty(low.size)
        entries[~in_band] = last_rows[high[~in_band] - banded, low[~in_band]]
        if banded:
            low, high = low[in_band], high[in_band]
            of_band = inverse_in_band(np.ascontiguousarray(self.band.T))[low, high - low]
            entries[in_band] = of_band + np.einsum("ek,ek->e", first[low], first[high])
        return entries


def _narrow_order(rows: np.ndarray, columns: np.ndarray, is_border: np.ndarray) -> np.ndarray:
    """Order the variables by reverse Cuthill-McKee, with the border last."""
    size = is_border.size
    if not size:
        return np.empty(0, int)
    graph = scipy.sparse.csr_matrix((np.ones(rows.size), (rows, columns)), shape=(size, size))
    order = scipy.sparse.csgraph.reverse_cuthill_mckee(graph)
    return np.r_[order[~is_border[order]], np.flatnonzero(is_border)]


def _solve_band(band: Floats, columns: Floats, transposed: bool = False) -> Floats:
    if not columns.size:
        return columns
    return lapack.dtbtrs(band, columns, uplo="L", trans="T" if transposed else "N")[0]


def _solve_corner(corner: Floats, columns: Floats, transposed: bool = False) -> Floats:
    if not columns.size:
        return columns
    return lapack.dtrtrs(corner, columns, lower=True, trans=int(transposed))[0]
