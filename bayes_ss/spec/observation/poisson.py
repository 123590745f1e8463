"""Poisson counts: ln p(y) = y ln m - m - ln y!, for the mean m."""

from types import ModuleType

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss.spec.observation.contract import Expanded, Expansion
from bayes_ss.spec.priors import Tensor, Values


class Poisson(Expanded):
    """The variance of a count is its mean."""

    name = "poisson"
    title = "Poisson"
    _has_kernels = True

    def expansion(self, values: Values, y: Floats, log_mean: Floats) -> Expansion:
        """Return the terms that have the mean."""
        mean = np.exp(log_mean)
        return Expansion(value=y * log_mean - mean, slope=y - mean, curvature=mean)

    def constant(self, values: Values, y: Floats) -> Floats:
        """Return the log of 1 / y!."""
        return -scipy.special.gammaln(y + 1)

    def draw(self, values: Values, log_mean: Floats, rng: np.random.Generator) -> Floats:
        """Draw counts."""
        return rng.poisson(np.exp(log_mean)).astype(float)

    def _distribution(
        self, values: Values, state: Tensor, effort: Tensor, xp: ModuleType
    ) -> tuple[str, Values]:
        return "Poisson", {"mu": effort * xp.exp(state)}

    def _log_variance(self, values: Values, count: Tensor, total: Tensor) -> Tensor:
        return poisson_log_variance(total)


def poisson_log_variance(total: Tensor) -> Tensor:
    """Return roughly the variance of the log of a Poisson count."""
    return 1 / (total + 0.5)  # a half keeps it finite where none was counted
