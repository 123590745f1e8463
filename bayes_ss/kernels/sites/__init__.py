"""Many sites: three exact ways to solve with their covariance, and the choice among them.

The solvers' time goes on matrix products, so they call BLAS through NumPy and are not compiled. For
the commonest patterns, where Python would take longer than those, `separable` and `counted` are.
`independent` is for the sites of a scheme, which share a path but no noise.

In this folder, ``by_x`` is the derivative of a log-density in x.
"""

from bayes_ss.kernels.sites.dense import DenseSolver
from bayes_ss.kernels.sites.filtering import FilterSolver
from bayes_ss.kernels.sites.kronecker import KroneckerSolver
from bayes_ss.kernels.sites.pattern import Pattern, Solver

SOLVERS: tuple[type[Solver], ...] = (KroneckerSolver, FilterSolver, DenseSolver)


def cheapest_solver(pattern: Pattern) -> type[Solver]:
    """Choose by the number of operations."""
    return min(SOLVERS, key=lambda solver: solver.cost(pattern))
