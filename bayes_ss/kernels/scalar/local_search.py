"""The climb from a node of the grid to its peak. x is the memory's coordinate, z the share's."""

from bayes_ss.kernels.compile.jit import as_count, inlined, inner
from bayes_ss.kernels.optimise.trust_region import (
    STENCIL_SIZE,
    Peak,
    Quadratic,
    Rectangle,
    maximise,
    read_stencil,
    write_stencil,
)
from bayes_ss.kernels.scalar.concentrated import Objective, evaluate
from bayes_ss.kernels.scalar.lanes import LOGLIK, MEMORY, SHARE
from bayes_ss.kernels.scalar.problem import spike_threshold

_LARGEST_RADIUS = 2.0  # of the trust region, so as to stay on one hill


@inner
def _expand(objective: Objective, bounds: Rectangle, x: float, z: float) -> Quadratic:
    """Return the value and the derivatives at a point, from one pass over the stencil's lanes."""
    write_stencil(bounds, x, z, objective.work, MEMORY, SHARE)
    evaluate(objective, as_count(STENCIL_SIZE))
    return read_stencil(bounds, x, z, objective.work, LOGLIK)


@inlined
def climb(objective: Objective, x: float, z: float, spacing: float, tolerance: float) -> Peak:
    """Climb from a node of a grid. The value is minus infinity if the climb runs into a spike."""
    problem = objective.problem
    box = objective.box
    bounds = Rectangle(box.memory.low, box.memory.high, box.share.low, box.share.high)
    radius = 0.5 * spacing
    # A long step could cross the valley between a finite peak and the spike.
    largest_radius = radius if problem.unbounded else _LARGEST_RADIUS
    spike = spike_threshold(problem, box)
    return maximise(_expand, objective, bounds, x, z, radius, largest_radius, spike, tolerance)
