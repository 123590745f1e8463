"""The maxima of the likelihood over variances in which Q and h are linear.

A batch gives the problem: its last system has every such variance at 0, and each other system has
one of them at its unit. A variance is ``unit * expm1(coordinate)``. That is exactly 0 at the
coordinate 0, and like a log scale far from it.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.compile.jit import compiled, inner
from bayes_ss.kernels.optimise.differences import HIGH
from bayes_ss.kernels.optimise.projected_newton import maximise
from bayes_ss.kernels.vector.filtering import run_filter
from bayes_ss.kernels.vector.likelihood import regress
from bayes_ss.kernels.vector.system import System

_MOST_CLIMBS = 4  # trades time against a peak that the grid ranks too low
# The columns of a result. The coordinates of the peak follow.
_LOGLIK, _CONVERGED, _FIRST_COORDINATE = range(3)


class _Problem(NamedTuple):
    batch: System
    integrated: int  # how many of the first coefficients are integrated out


@inner
def _loglik(problem: _Problem, position: Floats) -> float:
    """Mix the systems of the batch, and return the log-likelihood."""
    batch = problem.batch
    covariance = batch.process_covariance[-1].copy()
    error_variance = batch.error_variance[-1].copy()
    flat_covariance = covariance.reshape(covariance.size)
    flat_batch = batch.process_covariance.reshape(position.size + 1, covariance.size)
    for k in range(position.size):
        units = math.expm1(position[k])
        for i in range(flat_covariance.size):
            flat_covariance[i] += units * (flat_batch[k, i] - flat_batch[-1, i])
        for i in range(error_variance.size):
            error_variance[i] += units * (batch.error_variance[k, i] - batch.error_variance[-1, i])
    system = System(
        first_row=batch.first_row,
        loading=batch.loading,
        transition=batch.transition[-1],
        intercept=batch.intercept[-1],
        process_covariance=covariance,
        observed=batch.observed[-1],
        error_variance=error_variance,
    )
    return regress(run_filter(system), problem.integrated, 0.0, 1.0).loglik


@inner
def _move_to_cell(position: Floats, nodes: Floats, cell: int) -> None:
    """Go to a cell of the grid. The digits of its number are the nodes of the coordinates."""
    for k in range(position.size):
        position[k] = nodes[cell // nodes.size**k % nodes.size]


@inner
def _peaks_only(logliks: Floats, dimensions: int, nodes: int, tries_edges: bool) -> Floats:
    """Put minus infinity at each cell that a neighbour beats. Of equal cells, the first wins."""
    peaks = logliks.copy()
    for cell in range(logliks.size):
        for k in range(dimensions):
            stride = nodes**k
            node = cell // stride % nodes
            if node > 0 and logliks[cell - stride] >= logliks[cell]:
                peaks[cell] = -math.inf
            if node == 0 and tries_edges:
                continue
            if node + 1 < nodes and logliks[cell + stride] > logliks[cell]:
                peaks[cell] = -math.inf
    return peaks


@compiled
def search(batch: System, integrated: int, nodes: Floats, high: float, tries_edges: bool) -> Floats:
    """Climb from the highest peaks of a grid that has these nodes along each coordinate.

    A peak on an edge may be narrower than a cell. So if it `tries_edges`, the best cell of each
    edge is a start too.

    Coordinates stay between 0 and `high`. Return a row for each climb: its log-likelihood, whether
    it converged, and its coordinates. Spare rows hold minus infinity.
    """
    problem = _Problem(batch, integrated)
    dimensions = len(batch.process_covariance) - 1
    position = np.empty(dimensions)
    logliks = np.empty(nodes.size**dimensions)
    for cell in range(logliks.size):
        _move_to_cell(position, nodes, cell)
        logliks[cell] = _loglik(problem, position)
    peaks = _peaks_only(logliks, dimensions, nodes.size, tries_edges)

    box = np.zeros((2, dimensions))
    for k in range(dimensions):
        box[HIGH, k] = high
    results = np.full((_MOST_CLIMBS, _FIRST_COORDINATE + dimensions), -math.inf)
    for row in range(_MOST_CLIMBS):
        cell = int(np.argmax(peaks))
        if peaks[cell] == -math.inf:
            break
        peaks[cell] = -math.inf
        _move_to_cell(position, nodes, cell)
        climb = maximise(_loglik, problem, position, box)
        results[row, _LOGLIK] = climb.value
        results[row, _CONVERGED] = climb.converged
        for k in range(dimensions):
            results[row, _FIRST_COORDINATE + k] = position[k]
    return results
