"""The covariance of a full grid of sites and times, diagonalised as in `kronecker`, but compiled.

A grid is a matrix of (site, time). Whitening turns it into a flat row whose entries are independent
and of variance 1: ``scale * (U' grid V)``.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import inner
from bayes_ss.kernels.matrices import cholesky, invert_lower, orthonormalise, transposed
from bayes_ss.kernels.sites.correlation import correlation_matrix
from bayes_ss.kernels.sites.kronecker import LEAST_VARIANCE


class Factors(NamedTuple):
    """The covariance R ⊗ shared + I ⊗ own, which is diagonal between two bases."""

    correlation: Floats  # R: (site, site)
    site_basis: Floats  # U: (site, site)
    spectrum: Floats  # (site,): the eigenvalues of R
    time_basis: Floats  # V: (time, time)
    shares: Floats  # a: (time,)
    scale: Floats  # (site, time): the roots of the precisions between the bases
    logdet: float  # NaN if the covariance is not positive definite


@inner
def factorise(distances: Floats, spatial_range: float, shared: Floats, own: Floats) -> Factors:
    """Diagonalise space and time apart."""
    sites = len(distances)
    times = len(shared)
    correlation = correlation_matrix(distances, spatial_range)
    total = np.empty((times, times))
    for t in range(times):
        for s in range(times):
            total[t, s] = shared[t, s] + own[t, s]
    root = cholesky(total)
    whitener = invert_lower(root)
    whitened = whitener @ shared @ transposed(whitener)
    scale = np.empty((sites, times))
    if not (math.isfinite(whitened[-1, -1]) and spatial_range >= 0.0):  # `eigh` would raise
        return Factors(correlation, scale, scale[0], scale, scale[0], scale, math.nan)

    shares, time_vectors = np.linalg.eigh(whitened)
    spectrum, site_vectors = np.linalg.eigh(correlation)
    logdet = 0.0
    for t in range(times):
        logdet += 2.0 * sites * math.log(root[t, t])
        for i in range(sites):
            variance = spectrum[i] * shares[t] + (1.0 - shares[t])
            logdet += math.log(variance) if variance > LEAST_VARIANCE else math.nan
            scale[i, t] = 1.0 / math.sqrt(variance)
    # Eigenvectors come in Fortran's order, and transposing twice copies them to C's.
    site_basis = transposed(site_vectors.T)
    time_basis = transposed(whitener) @ transposed(time_vectors.T)
    return Factors(correlation, site_basis, spectrum, time_basis, shares, scale, logdet)


@inner
def whiten(factors: Factors, empty: Integers, grids: Floats) -> tuple[Floats, Floats]:
    """Whiten the indicator of each empty cell and then some grids, and run Gram-Schmidt on those.

    Return the rows, and the triangle from `orthonormalise`. The last row is not normalised: it is
    the residual of the last grid's regression on all the others.
    """
    sites, times = factors.scale.shape
    rows = np.empty((empty.size + len(grids), sites * times))
    to_basis = transposed(factors.site_basis)
    for k, cell in enumerate(empty):
        site, time = divmod(cell, times)
        for i in range(sites):
            for t in range(times):
                entry = to_basis[i, site] * factors.time_basis[time, t]
                rows[k, i * times + t] = entry * factors.scale[i, t]
    for k in range(len(grids)):
        turned = to_basis @ grids[k] @ factors.time_basis
        for i in range(sites):
            for t in range(times):
                rows[empty.size + k, i * times + t] = turned[i, t] * factors.scale[i, t]
    return rows, orthonormalise(rows, len(rows) - 1)


@inner
def _solve_between_bases(scale: Floats, row: Floats) -> Floats:
    """Turn a whitened row into the precision times its grid, still between the two bases."""
    sites, times = scale.shape
    solved = scale.copy()
    for i in range(sites):
        for t in range(times):
            solved[i, t] *= row[i * times + t]
    return solved


@inner
def solve_row(factors: Factors, row: Floats) -> Floats:
    """Turn a whitened row into the precision times its grid, as (site, time)."""
    solved = _solve_between_bases(factors.scale, row)
    return factors.site_basis @ solved @ transposed(factors.time_basis)


@inner
def covariance_adjoints(
    factors: Factors, rows: Floats, used: Integers, by_shared: Floats, by_own: Floats
) -> Floats:
    """Fill in the log-density's derivatives in `shared` and `own`. Return twice that in R.

    Let W be each used row, solved between the bases, and p the precisions there. Then

        by_shared = V (sum of W' diag(spectrum) W - diag(spectrum . p)) V' / 2
        by_own    = V (sum of W' W - diag(1 . p)) V' / 2
        by_R      = U (sum of W diag(a) W' - diag(p . a)) U' / 2
    """
    _, site_basis, spectrum, time_basis, shares, scale, _ = factors
    sites, times = scale.shape
    stacked = np.empty((used.size * sites, times))  # every W
    stacked_by_spectrum = np.empty((used.size * sites, times))
    by_shares = np.empty((sites, times))
    by_correlation = np.zeros((sites, sites))
    for k, row in enumerate(used):
        solved = _solve_between_bases(scale, rows[row])
        for i in range(sites):
            for t in range(times):
                stacked[k * sites + i, t] = solved[i, t]
                stacked_by_spectrum[k * sites + i, t] = solved[i, t] * spectrum[i]
                by_shares[i, t] = solved[i, t] * shares[t]
        product = by_shares @ transposed(solved)
        for i in range(sites):
            for j in range(sites):
                by_correlation[i, j] += product[i, j]

    stacked_transposed = transposed(stacked)
    shared_part = stacked_transposed @ stacked_by_spectrum
    own_part = stacked_transposed @ stacked
    for i in range(sites):
        for t in range(times):
            precision = scale[i, t] ** 2
            shared_part[t, t] -= precision * spectrum[i]
            own_part[t, t] -= precision
            by_correlation[i, i] -= precision * shares[t]

    from_basis = transposed(time_basis)
    shared_part = time_basis @ shared_part @ from_basis
    own_part = time_basis @ own_part @ from_basis
    for t in range(times):
        for s in range(times):
            by_shared[t, s] = 0.5 * shared_part[t, s]
            by_own[t, s] = 0.5 * own_part[t, s]
    return site_basis @ by_correlation @ transposed(site_basis)
