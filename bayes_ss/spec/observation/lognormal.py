"""Normal error in the log abundance: y = X + N(0, tau2), with any error that replicates share."""

import math
from types import ModuleType

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.spec.observation.contract import Observation
from bayes_ss.spec.parameters import POSITIVE, Parameter
from bayes_ss.spec.priors import Tensor, Values, step_variance_prior

ERROR = Parameter(
    "tau2", POSITIVE, "observation error variance", step_variance_prior, is_variance=True
)
SHARED_ERROR = Parameter(
    "omega2", POSITIVE, "error variance shared by a time's replicates", step_variance_prior
)


class Lognormal(Observation):
    """The log abundance is the state plus normal error."""

    name = "lognormal"
    scale = "log"
    parameters = (ERROR,)
    _has_kernels = True
    _is_normal = True
    _takes_known_errors = True

    def log_density(self, values: Values, y: Tensor, log_mean: Tensor, xp: ModuleType) -> Tensor:
        """Return the normal log-density of each log abundance."""
        variance = values["tau2"]
        return -0.5 * (xp.log(2 * math.pi * variance) + (y - log_mean) ** 2 / variance)

    def draw(self, values: Values, log_mean: Floats, rng: np.random.Generator) -> Floats:
        """Draw log abundances."""
        return log_mean + np.sqrt(values["tau2"]) * rng.standard_normal(log_mean.shape)

    def _draw_rows(
        self,
        values: Values,
        paths: Floats,
        index: Integers,
        effort: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        if "omega2" in values:
            shared_sd = np.sqrt(np.reshape(values["omega2"], (-1, 1)))
            paths = paths + shared_sd * rng.standard_normal(paths.shape)
        return super()._draw_rows(values, paths, index, effort, rng)

    def _distribution(
        self, values: Values, state: Tensor, effort: Tensor, xp: ModuleType
    ) -> tuple[str, Values]:
        return "Normal", {"mu": state, "sigma": xp.sqrt(values["tau2"])}

    def _log_variance(self, values: Values, count: Tensor, total: Tensor) -> Tensor:
        return values["tau2"] / count + values.get("omega2", 0.0)


def error_variances(values: Values) -> Floats:
    """Return each row's own error variance and the shared one, along a last axis."""
    variances = np.broadcast_arrays(values["tau2"], values.get("omega2", 0.0))
    return np.stack(variances, axis=-1).astype(float)
