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

from bayes_ss._arrays import Floats, Integers
from bayes_ss.spec.scheme.layout import SchemeLayout

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class EffectLaw(NamedTuple):
    """The normal law of the effects about their mode, and how the rest moves with them."""

    root: Floats  # (effect, effect): a square root of their covariance
    by_cell: "csr_array"  # (cell, effect): M
    by_path: Floats  # (path entry, effect): the mean of the paths falls by this times the effects

    @classmethod
    def of(
        cls,
        layout: SchemeLayout,
        curvature: Floats,
        site_precisions: Floats,
        path_root: Floats,
        prior_variances: Floats,
    ) -> "EffectLaw":
        """Take each row's curvature, each site's P, and a root S of the paths' covariance.

        With Z the map from the paths to the cells, ``inv(V) = P - P Z S S' Z' P``.
        """
        assert layout.detection is not None
        design = layout.detection.matrix  # D
        cells = layout.cells
        diagonal = scipy.sparse.diags_array
        weighted_design = diagonal(curvature) @ design  # h D
        cell_sums = _summing(layout.cell_of, cells.time.size) @ weighted_design  # H M
        cell_means = diagonal(1 / np.bincount(layout.cell_of, curvature)) @ cell_sums  # M
        solved_means = _block_diagonal(layout, site_precisions) @ cell_means  # P M
        by_path = (_summing(cells.path_entry, len(path_root)) @ solved_means).toarray()  # Z' P M
        whitened = path_root.T @ by_path

        information = design.T @ weighted_design + cell_means.T @ (solved_means - cell_sums)
        information = information.toarray()
        information += np.diag(1 / prior_variances) - whitened.T @ whitened
        lower = np.linalg.cholesky(information)
        root = scipy.linalg.solve_triangular(lower, np.eye(len(lower)), lower=True).T
        return cls(root=root, by_cell=cell_means, by_path=path_root @ whitened)


def _summing(index: Integers, size: int) -> "csr_array":
    """Return the map that adds up the entries which share an index."""
    positions = index, np.arange(index.size)
    return scipy.sparse.csr_array((np.ones(index.size), positions), shape=(size, index.size))


def _block_diagonal(layout: SchemeLayout, site_precisions: Floats) -> "csr_array":
    """Set each site's P along the diagonal of one matrix. They are stored row after row."""
    firsts = layout.cells.first_cell
    row_lengths = np.diff(firsts)[layout.site_of]
    row_starts = np.r_[0, np.cumsum(row_lengths)]
    first_columns = firsts[layout.site_of]
    columns = np.arange(site_precisions.size)
    columns += np.repeat(first_columns - row_starts[:-1], row_lengths)
    return scipy.sparse.csr_array((site_precisions, columns, row_starts))
