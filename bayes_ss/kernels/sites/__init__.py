"""Three exact ways to solve with the covariance of many sites, and the choice among them.

Their time goes on matrix products, so they call BLAS through NumPy and are not compiled. For the
commonest patterns, where Python would take longer than those, `separable` and `counted` are.
"""

from bayes_ss.kernels.sites.dense import DenseSolver
from bayes_ss.kernels.sites.filtering import FilterSolver
from bayes_ss.kernels.sites.kronecker import KroneckerSolver
from bayes_ss.kernels.sites.pattern import Pattern, Solver

SOLVERS: tuple[type[Solver], ...] = (KroneckerSolver, FilterSolver, DenseSolver)


def cheapest_solver(pattern: Pattern) -> type[Solver]:
    """Choose by the number of operations."""
    return min(SOLVERS, key=lambda solver: solver.cost(pattern))
