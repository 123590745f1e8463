"""Heavy-tailed error in the log abundance: y = X + sqrt(tau2) t, for Student's t."""

import math
from dataclasses import replace
from types import ModuleType

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.spec.observation.contract import Observation
from bayes_ss.spec.observation.lognormal import ERROR
from bayes_ss.spec.priors import Tensor, Values

DEGREES = 4.0  # of freedom. A short series cannot tell them, and 4 is usual
_LOG_CONSTANT = (
    math.lgamma((DEGREES + 1) / 2) - math.lgamma(DEGREES / 2) - math.log(DEGREES * math.pi) / 2
)


class Student(Observation):
    """One wild count barely moves the state."""

    name = "student"
    scale = "log"
    parameters = (replace(ERROR, meaning="squared scale of observation error"),)
    _takes_known_errors = True

    def log_density(self, values: Values, y: Tensor, log_mean: Tensor, xp: ModuleType) -> Tensor:
        """Return the log-density of each log abundance."""
        squared = (y - log_mean) ** 2 / values["tau2"]
        tail = (DEGREES + 1) / 2 * xp.log1p(squared / DEGREES)
        return _LOG_CONSTANT - xp.log(values["tau2"]) / 2 - tail

    def draw(self, values: Values, log_mean: Floats, rng: np.random.Generator) -> Floats:
        """Draw log abundances."""
        return log_mean + np.sqrt(values["tau2"]) * rng.standard_t(DEGREES, log_mean.shape)

    def _distribution(
        self, values: Values, state: Tensor, effort: Tensor, xp: ModuleType
    ) -> tuple[str, Values]:
        return "StudentT", {"nu": DEGREES, "mu": state, "sigma": xp.sqrt(values["tau2"])}

    def _log_variance(self, values: Values, count: Tensor, total: Tensor) -> Tensor:
        return values["tau2"] / count
