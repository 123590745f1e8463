"""The climb to one peak of a joint objective, by BFGS."""

from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import as_flag, compiled, inlined, inner
from bayes_ss.kernels.joint.matrices import ROOT
from bayes_ss.kernels.joint.objective import Problem, evaluate
from bayes_ss.kernels.optimise.bfgs import Ending, maximise

# A climb this near to a known peak, in value and in every coordinate, would only find it again.
_SAME_VALUE = 0.05
_SAME_POSITION = 0.1
_LEAST_SQUARE = 0.003  # lets a root that starts at 0 move


class _Search(NamedTuple):
    problem: Problem
    rows: Floats  # (coordinate,): how many rows inform it
    known: Floats  # (peak, coordinate + 1): its position, and then its value


@compiled
def climb(
    problem: Problem,
    position: Floats,
    moving: Integers,
    rows: Floats,
    known: Floats,
    tolerance: float,
) -> Ending:
    """Move `position` to the nearest peak, or stop near one that is `known`. See `_Search`."""
    search = _Search(problem, rows, known)
    return maximise(_objective, _guess_inverse, _is_known, search, position, moving, tolerance)


@inlined
def _objective(search: _Search, position: Floats) -> tuple[float, Floats]:
    evaluation = evaluate(search.problem, position, as_flag(True))
    return evaluation.value, evaluation.gradient


@inner
def _guess_inverse(search: _Search, position: Floats, moving: Integers) -> Floats:
    """Guess each estimate's variance: about ``u**2 / rows`` for a root u, or else ``1 / rows``."""
    inverse = np.zeros((moving.size, moving.size))
    for i, k in enumerate(moving):
        is_root = search.problem.wiring.kind[k] == ROOT
        variance_from_one_row = position[k] ** 2 + _LEAST_SQUARE if is_root else 1.0
        inverse[i, i] = variance_from_one_row / search.rows[k]
    return inverse


@inner
def _is_known(search: _Search, position: Floats, moving: Integers, value: float) -> bool:
    """Tell whether a position is just below a known peak. The sign of a root does not count."""
    kind = search.problem.wiring.kind
    for peak in search.known:
        if 0.0 <= peak[-1] - value < _SAME_VALUE:
            for k in moving:
                coordinate = abs(position[k]) if kind[k] == ROOT else position[k]
                if not abs(coordinate - peak[k]) < _SAME_POSITION:
                    break
            else:
                return True
    return False
