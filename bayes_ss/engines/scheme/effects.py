"""The effects of detection, with the states integrated out.

A row's log mean is its cell's state plus ``D b``. With h the curvature of each row, H its sum in
each cell, M the mean of D in each cell under those weights, and V the covariance of the cells'
working values, the information about b is

    D' h D - M' H M + M' inv(V) M + inv(prior)

The first two terms compare the visits within a cell, and the third compares the cells.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss.spec.scheme.layout import SchemeLayout

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class EffectLaw(NamedTuple):
    """The normal law of the effects about their mode, and how the rest moves with them."""

    root: Floats  # (effect, effect): a square root of their covariance
    by_cell: "csr_array"  # (cell, effect): M
    by_path: Floats  # (place, effect): the mean of the paths falls by this times the effects

    @classmethod
    def of(
        cls,
        layout: SchemeLayout,
        curvature: Floats,
        precisions: Floats,
        paths: Floats,
        prior: Floats,
    ) -> "EffectLaw":
        """Take each row's curvature, each site's P, and a root of the paths' covariance."""
        assert layout.detection is not None
        design, cells, sparse = layout.detection.matrix, layout.cells, scipy.sparse
        weighed = sparse.diags_array(curvature) @ design
        sums = _summing(layout.cell_of, cells.time.size) @ weighed
        by_cell = sparse.diags_array(1 / np.bincount(layout.cell_of, curvature)) @ sums
        pulled = _block_diagonal(layout, precisions) @ by_cell
        shared = paths.T @ (_summing(cells.place, len(paths)) @ pulled).toarray()
        information = (design.T @ weighed + by_cell.T @ (pulled - sums)).toarray()
        information += np.diag(1 / prior) - shared.T @ shared
        lower = np.linalg.cholesky(information)
        root = scipy.linalg.solve_triangular(lower, np.eye(prior.size), lower=True).T
        return cls(root, by_cell, paths @ shared)


def _summing(index: np.ndarray, size: int) -> "csr_array":
    """Return the map that adds up the entries which share an index."""
    places = index, np.arange(index.size)
    return scipy.sparse.csr_array((np.ones(index.size), places), (size, index.size))


def _block_diagonal(layout: SchemeLayout, precisions: Floats) -> "csr_array":
    """Set each site's P along the diagonal of one matrix."""
    firsts, site = layout.cells.firsts, layout.site_of
    widths = np.diff(firsts)[site]
    starts = np.r_[0, np.cumsum(widths)]
    columns = np.arange(precisions.size) + np.repeat(firsts[site] - starts[:-1], widths)
    return scipy.sparse.csr_array((precisions, columns, starts))
