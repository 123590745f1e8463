"""How the state is observed. Each of these combines with every process."""

from dataclasses import replace
from types import ModuleType
from typing import Protocol

import numpy as np
import scipy

from bayes_ss._errors import DataError
from bayes_ss.kernels.jit import Floats, Integers
from bayes_ss.spec.parameters import POSITIVE, Parameter
from bayes_ss.spec.priors import Tensor, Values, exponential_prior
from bayes_ss.spec.tweedie import Tweedie, per_draw

# The degrees of freedom of Student's errors. A short series cannot tell them, and 4 is usual.
DEGREES = 4.0


class Observation(Protocol):
    """The contract of an observation model."""

    counts: bool  # its rows are not logarithms
    scale: str  # "log", "count" or "amount": likelihoods on one scale can be compared
    parameters: tuple[Parameter, ...]

    def law(
        self, values: Values, state: Tensor, effort: Tensor, xp: ModuleType
    ) -> tuple[str, Values]:
        """Return the PyMC distribution of a row, by name, and its arguments."""

    def log_variance(self, values: Values, count: Tensor, total: Tensor) -> Tensor:
        """Return roughly the error variance of a time's log abundance, from its rows' sum."""

    def draw(
        self,
        values: Values,
        paths: Floats,
        index: Integers,
        effort: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw the rows at the indexed times of each path."""


class _Lognormal:
    """The log abundance is the state plus normal error."""

    counts, scale = False, "log"
    parameters: tuple[Parameter, ...] = (
        Parameter(
            "tau2",
            POSITIVE,
            "observation error variance",
            lambda scales: exponential_prior(scales.change),
            is_variance=True,
        ),
    )

    def law(
        self, values: Values, state: Tensor, effort: Tensor, xp: ModuleType
    ) -> tuple[str, Values]:
        return "Normal", {"mu": state, "sigma": xp.sqrt(values["tau2"])}

    def log_variance(self, values: Values, count: Tensor, total: Tensor) -> Tensor:
        return values["tau2"] / count + values.get("omega2", 0.0)

    def draw(
        self,
        values: Values,
        paths: Floats,
        index: Integers,
        effort: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        own, shared = np.sqrt(error_variances(values).reshape(-1, 2, 1).swapaxes(0, 1))
        if "omega2" in values:
            paths = paths + shared * rng.standard_normal(paths.shape)
        return paths[:, index] + own * rng.standard_normal((len(paths), index.size))


class _Student(_Lognormal):
    """The log abundance is the state plus a multiple of Student's t, which has heavy tails."""

    parameters: tuple[Parameter, ...] = (
        replace(_Lognormal.parameters[0], meaning="squared scale of observation error"),
    )

    def law(
        self, values: Values, state: Tensor, effort: Tensor, xp: ModuleType
    ) -> tuple[str, Values]:
        return "StudentT", {"nu": DEGREES, "mu": state, "sigma": xp.sqrt(values["tau2"])}

    def draw(
        self,
        values: Values,
        paths: Floats,
        index: Integers,
        effort: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        scale = np.sqrt(np.reshape(values["tau2"], (-1, 1)))
        return paths[:, index] + scale * rng.standard_t(DEGREES, (len(paths), index.size))


class _Poisson:
    """The count has the mean effort * exp(state)."""

    counts, scale = True, "count"
    parameters: tuple[Parameter, ...] = ()

    def law(
        self, values: Values, state: Tensor, effort: Tensor, xp: ModuleType
    ) -> tuple[str, Values]:
        return "Poisson", {"mu": effort * xp.exp(state)}

    def log_variance(self, values: Values, count: Tensor, total: Tensor) -> Tensor:
        return 1 / (total + 0.5) + values.get("dispersion", 0.0) / count

    def draw(
        self,
        values: Values,
        paths: Floats,
        index: Integers,
        effort: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        if not paths.max() < 36:
            raise DataError(
                f"The simulated log abundance reaches {paths.max():.0f}, too high for an exact "
                "count. Use a shorter time or a smaller trend or variance."
            )
        mean = effort * np.exp(paths[:, index])
        dispersion = per_draw(values.get("dispersion", 0.0))
        if dispersion.all():
            mean *= rng.gamma(1 / dispersion, dispersion, mean.shape)
        return rng.poisson(mean).astype(float)

    def expansion(self, values: Values, y: Floats, log_mean: Floats) -> tuple[Floats, ...]:
        """Return the part of the log-density that has the log mean, its slope and its sharpness."""
        mean = np.exp(log_mean)
        if "dispersion" not in values:
            return y * log_mean - mean, y - mean, mean
        extra = values["dispersion"]
        damping = 1 / (1 + extra * mean)
        lost = np.where(extra > 0, np.log1p(extra * mean) / np.where(extra > 0, extra, 1), mean)
        value = y * log_mean - (1 + extra * y) * lost
        return value, (y - mean) * damping, mean * (1 + extra * y) * damping**2

    def constant(self, values: Values, y: Floats) -> Floats:
        """Return the rest of the log-density."""
        extra = values.get("dispersion", 0.0)
        shape, some = 1 / np.where(extra > 0, extra, 1), np.maximum(y, 1)
        rising = scipy.special.gammaln(some) - scipy.special.betaln(shape, some) - y * np.log(shape)
        return np.where((extra > 0) & (y > 0), rising, 0) - scipy.special.gammaln(y + 1)


class _NegativeBinomial(_Poisson):
    """The same, with the variance mean + dispersion * mean**2."""

    parameters: tuple[Parameter, ...] = (
        Parameter(
            "dispersion",
            POSITIVE,
            "squared CV of a count beyond Poisson's",
            lambda scales: exponential_prior(scales.change),
        ),
    )

    def law(
        self, values: Values, state: Tensor, effort: Tensor, xp: ModuleType
    ) -> tuple[str, Values]:
        return "NegativeBinomial", {"mu": effort * xp.exp(state), "alpha": 1 / values["dispersion"]}


OBSERVATIONS: dict[str, Observation] = {
    "lognormal": _Lognormal(),
    "poisson": _Poisson(),
    "negbin": _NegativeBinomial(),
    "tweedie": Tweedie(),
    "student": _Student(),
}
SHARED_ERROR = Parameter(
    "omega2",
    POSITIVE,
    "error variance shared by a time's replicates",
    lambda scales: exponential_prior(scales.change),
)


def error_variances(values: Values) -> Floats:
    """Return each row's own error variance and the shared one, along a last axis."""
    both = np.broadcast_arrays(values["tau2"], values.get("omega2", 0.0))
    return np.stack(both, axis=-1).astype(float)
