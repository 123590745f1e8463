"""The climb to one peak of an integrated likelihood, by BFGS in a box, and its curvature."""

from typing import NamedTuple

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled, inlined
from bayes_ss.kernels.counts.objective import CompiledProblem, loglik_at
from bayes_ss.kernels.optimise.bounded_bfgs import Climb, maximise
from bayes_ss.kernels.optimise.differences import central_curvature


class _Search(NamedTuple):
    """What `loglik_at` takes besides the position."""

    problem: CompiledProblem
    exact: bool
    approximation: Floats


@inlined
def _objective(search: _Search, position: Floats) -> float:
    return loglik_at(search.problem, search.exact, position, search.approximation)


@compiled
def information_at(
    problem: CompiledProblem,
    exact: bool,
    position: Floats,
    moving: Integers,
    box: Floats,
    approximation: Floats,
) -> Floats:
    """Return minus the Hessian in the moving coordinates, from differences inside the box."""
    search = _Search(problem, exact, approximation)
    return central_curvature(_objective, search, position, moving, box)


@compiled
def ascend(
    problem: CompiledProblem,
    exact: bool,
    position: Floats,
    moving: Integers,
    box: Floats,
    approximation: Floats,
    curvature: Floats,
    tolerance: float,
) -> Climb:
    """Move `position` to the nearest peak, improving a guess of minus the Hessian on the way."""
    search = _Search(problem, exact, approximation)
    return maximise(_objective, search, position, moving, box, curvature, tolerance)
