"""Growth that saturates under competition: Beverton-Holt, and Hassell's generalisation."""

import math
from types import ModuleType

from bayes_ss.spec.parameters import POSITIVE, Parameter
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.process import Process, crowding_prior, growth_prior, shape_prior

# The prior mean of b beta N. Growth saturates only where beta N is well above 1.
_USUAL_CROWDING = 5.0


def _growth_factor(values: Values, typical: Tensor) -> Tensor:
    """Solve ``growth = ln(lambda) - b ln(1 + beta N)`` for lambda, at the typical abundance."""
    return math.e ** values["growth"] * (1 + values["beta"] * typical) ** values.get("b", 1.0)


def _competition(values: Values, typical: Tensor) -> Tensor:
    """Solve ``crowding = b beta N`` for beta."""
    return values["crowding"] / (typical * values.get("b", 1.0))


_LAMBDA = Parameter("lambda", POSITIVE, "growth factor when rare", growth_prior(_growth_factor))
_BETA = Parameter(
    "beta", POSITIVE, "strength of competition", crowding_prior(_competition, mean=_USUAL_CROWDING)
)


class BevertonHolt(Process):
    """Beverton-Holt growth, ``ln(lambda) - ln(1 + beta N)``: lambda, beta, sigma2."""

    name = "beverton-holt"
    title = "Beverton-Holt model"
    growth_parameters = (_LAMBDA, _BETA)

    def growth(self, values: Values, abundance: Tensor, xp: ModuleType) -> Tensor:
        """Return ``ln(lambda) - ln(1 + beta N)``."""
        return xp.log(values["lambda"]) - xp.log1p(values["beta"] * abundance)

    def equilibrium(self, values: Values, xp: ModuleType) -> Tensor:
        """Return ``(lambda - 1) / beta``."""
        return (values["lambda"] - 1) / values["beta"]


class Hassell(Process):
    """Hassell growth, ``ln(lambda) - b ln(1 + beta N)``: lambda, beta, b, sigma2."""

    name = "hassell"
    title = "Hassell model"
    growth_parameters = (
        _LAMBDA,
        _BETA,
        Parameter("b", POSITIVE, "from contest to scramble", shape_prior),
    )

    def growth(self, values: Values, abundance: Tensor, xp: ModuleType) -> Tensor:
        """Return ``ln(lambda) - b ln(1 + beta N)``."""
        return xp.log(values["lambda"]) - values["b"] * xp.log1p(values["beta"] * abundance)

    def equilibrium(self, values: Values, xp: ModuleType) -> Tensor:
        """Return ``(lambda**(1 / b) - 1) / beta``."""
        return (values["lambda"] ** (1 / values["b"]) - 1) / values["beta"]
