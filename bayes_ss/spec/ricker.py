"""Growth that falls with abundance, or with a power of it."""

from types import ModuleType

from bayes_ss.spec.parameters import NEGATIVE, POSITIVE, REAL, Parameter
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.process import Process, crowding_prior, growth_prior, shape_prior


def _intercept(values: Values, typical: Tensor) -> Tensor:
    """Solve ``growth = a + b N**theta`` for a, at the typical abundance."""
    return values["growth"] - values["b"] * typical ** values.get("theta", 1.0)


def _slope(values: Values, typical: Tensor) -> Tensor:
    """Solve ``crowding = -b theta N**theta`` for b. That is how fast growth falls with ln N."""
    theta = values.get("theta", 1.0)
    return -values["crowding"] / (theta * typical**theta)


_A = Parameter("a", REAL, "growth rate when rare", growth_prior(_intercept))
_B = Parameter("b", NEGATIVE, "effect of abundance on growth", crowding_prior(_slope))
_MOST_THETA = 50.0  # that a search tries, since N**theta overflows


class Ricker(Process):
    """Ricker growth, ``a + b N``: a, b, sigma2."""

    name = "ricker"
    title = "Ricker model"
    growth_parameters = (_A, _B)

    def growth(self, values: Values, abundance: Tensor, xp: ModuleType) -> Tensor:
        """Return ``a + b N``."""
        return values["a"] + values["b"] * abundance

    def equilibrium(self, values: Values, xp: ModuleType) -> Tensor:
        """Return ``-a / b``."""
        return values["a"] / abs(values["b"])


class ThetaRicker(Process):
    """Theta-Ricker growth, ``a + b N**theta``: a, b, theta, sigma2."""

    name = "theta-ricker"
    title = "Theta-Ricker model"
    growth_parameters = (
        _A,
        _B,
        Parameter(
            "theta", POSITIVE, "curvature of crowding", shape_prior, search_limit=_MOST_THETA
        ),
    )

    def growth(self, values: Values, abundance: Tensor, xp: ModuleType) -> Tensor:
        """Return ``a + b N**theta``."""
        return values["a"] + values["b"] * abundance ** values["theta"]

    def equilibrium(self, values: Values, xp: ModuleType) -> Tensor:
        """Return ``(-a / b)**(1 / theta)``."""
        return xp.sign(values["a"]) * abs(values["a"] / values["b"]) ** (1 / values["theta"])
