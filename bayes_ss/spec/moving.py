"""A trend that wanders, and an equilibrium that moves."""

from dataclasses import replace
from types import ModuleType

from bayes_ss.spec.gompertz import OUSS
from bayes_ss.spec.linear import LinearModel
from bayes_ss.spec.model import Matrix, Vector
from bayes_ss.spec.parameters import START
from bayes_ss.spec.priors import Tensor, Values


class SmoothTrend(LinearModel):
    """Growth at a rate that is a random walk, at any times: x0, mu0, sigma2, sigma2_rate, tau2."""

    name = "smooth-trend"
    title = "Exponential growth at a rate that wanders"
    other_states = ("rate",)
    process_parameters = (
        START,
        LinearModel.effect("mu0", "growth rate at the first time", per=1),
        LinearModel.variance("sigma2", "process noise variance per unit of time", per=1),
        LinearModel.variance("sigma2_rate", "the same for the growth rate", per=3),
    )

    def start(self, values: Values, xp: ModuleType) -> tuple[Vector, Matrix]:
        """Start at x0 and mu0."""
        return [values["x0"], values["mu0"]], [[0, 0], [0, 0]]

    def transition(
        self, values: Values, time: Tensor, gap: Tensor, xp: ModuleType
    ) -> tuple[Matrix, Vector, Matrix]:
        """Integrate the rate over the gap. The state is the log abundance and its growth rate."""
        rate_variance = values["sigma2_rate"] * gap
        level_variance = values["sigma2"] * gap + rate_variance * gap**2 / 3
        covariance = rate_variance * gap / 2
        slope = [[1, gap], [0, 1]]
        noise = [[level_variance, covariance], [covariance, rate_variance]]
        return slope, [0, 0], noise


class TrendingOUSS(OUSS):
    """`OUSS` about the line ``mu + trend t``: mu, trend, theta, beta2, tau2."""

    name = "trending-ouss"
    title = "Ornstein-Uhlenbeck model about a moving equilibrium"
    _process = (
        replace(OUSS._process[0], meaning="log equilibrium at the first time"),
        LinearModel.effect("trend", "its change per unit of time", per=1),
        *OUSS._process[1:],
    )
    _derived = tuple(quantity for quantity in OUSS._derived if quantity.name not in ("a", "kappa"))
    _is_vector = True

    def _later(
        self, values: Values, time: Tensor, gap: Tensor, xp: ModuleType
    ) -> tuple[Matrix, Vector, Matrix]:
        slope, shift, noise = super()._later(values, time, gap, xp)
        # X - trend t follows OUSS, which adds trend (t + gap) - slope trend t to the shift.
        along_line = values["trend"] * (gap + time * (1 - slope[0][0]))
        return slope, [shift[0] + along_line], noise
