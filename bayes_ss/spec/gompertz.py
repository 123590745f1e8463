"""Gompertz density dependence, in whole steps and in continuous time.

Both have the equilibrium mu and the stationary variance V. With c = exp(-theta),

    X(t + gap) = mu + c**gap (X(t) - mu) + N(0, V (1 - c**(2 gap)))
    V = sigma2 / (1 - c**2) = beta2 / (2 theta)
"""

from dataclasses import replace
from types import ModuleType

from bayes_ss._errors import DataError
from bayes_ss.spec.model import Model, Steps
from bayes_ss.spec.parameters import (
    CORRELATION,
    POSITIVE,
    REAL,
    SHARE,
    STEP_VARIANCE,
    Anchor,
    Parameter,
)
from bayes_ss.spec.priors import Prior, Scales, Tensor, Values, exponential_prior, level_prior


def _equilibrium_anchor(scales: Scales, values: Values) -> Anchor:
    """Put the equilibrium at the mean log abundance, with the variance of an AR(1) series' mean.

    The prior's precision is added, which keeps it finite near a unit root.
    """
    if "c" in values:
        c = values["c"]
        variance = values["sigma2"] / (1 - c) / (1 + c + (1 - c) * scales.span)
    else:
        variance = values["beta2"] / values["theta"] / (2 + values["theta"] * scales.span)
    variance += values["tau2"] * scales.gap / scales.span
    prior_sd = level_prior(scales).arguments["sigma"]
    return Anchor(scales.centre, (1 / variance + 1 / prior_sd**2) ** -0.5)


def _intercept_prior(scales: Scales) -> Prior:
    """Put it on the equilibrium, which is on the scale of the data whatever c is."""
    return level_prior(scales)._replace(
        on="mu", convert=lambda values: values["mu"] * (1 - values["c"])
    )


_A = Parameter(
    "a",
    REAL,
    "growth rate at an abundance of 1",
    _intercept_prior,
    in_mean=True,
    anchor=_equilibrium_anchor,
    moves_with="c",
)


_C = Parameter(
    "c",
    CORRELATION,
    "share of a disturbance left after one step",
    lambda scales: Prior("Uniform", {"lower": -1.0, "upper": 1.0}),
)
_MU = Parameter(
    "mu",
    REAL,
    "long-run mean of log abundance",
    level_prior,
    in_mean=True,
    anchor=_equilibrium_anchor,
)
_THETA = Parameter(
    "theta",
    POSITIVE,
    "rate of return to equilibrium",
    lambda scales: exponential_prior(1 / scales.gap),
)
_BETA2 = Parameter(
    "beta2",
    POSITIVE,
    "process noise variance per unit of time",
    lambda scales: exponential_prior(2 * scales.change / scales.gap),
    is_variance=True,
)
_LONG_RUN = (
    Parameter("stationary_variance", POSITIVE, "long-run variance of log abundance"),
    Parameter("total_variance", POSITIVE, "the same with observation error"),
    Parameter("kappa", POSITIVE, "carrying capacity"),
)


def long_run(mu: Tensor, variance: Tensor, values: Values, xp: ModuleType) -> dict[str, Tensor]:
    """Return the quantities that describe the stationary law."""
    return {
        "stationary_variance": variance,
        "total_variance": variance + values.get("tau2", 0.0) + values.get("omega2", 0.0),
        "kappa": xp.exp(mu + variance),
    }


class GSS(Model):
    """The Gompertz state-space model, ``X' = a + c X + noise``: a, c, sigma2, tau2."""

    name = "gss"
    title = "Gompertz state-space model"
    _process = (_A, _C, STEP_VARIANCE)
    _derived = (_MU, _THETA, _BETA2, *_LONG_RUN)
    _whole_steps = True
    _has_stationary_law = True

    def _check_fixed(self) -> None:
        if abs(self.fixed.get("c", 0)) == 1:
            raise DataError("c must be fixed strictly between -1 and 1. For c = 1, use egss.")

    def _convert(self, values: Values, xp: ModuleType) -> dict[str, Tensor]:
        c = values["c"]
        mu = values["a"] / (1 - c)
        variance = values["sigma2"] / (1 - c * c)
        theta = -xp.log(c)
        return {
            "mu": mu,
            "theta": theta,
            "beta2": 2 * theta * variance,
            **long_run(mu, variance, values, xp),
        }

    def _transition(self, values: Values, gap: Tensor, xp: ModuleType) -> Steps:
        slope = values["c"] ** gap
        noise = values["stationary_variance"] * (1 - slope * slope)
        return Steps(slope=slope, shift=values["mu"] * (1 - slope), noise=noise)

    def _pull(self, values: Values) -> Tensor:
        return 1 - values["c"]


class OUSS(Model):
    """The Ornstein-Uhlenbeck state-space model, for any times: mu, theta, beta2, tau2."""

    name = "ouss"
    title = "Ornstein-Uhlenbeck state-space model"
    _process: tuple[Parameter, ...] = (_MU, _THETA, _BETA2)
    _derived: tuple[Parameter, ...] = (
        _A,
        replace(_C, domain=SHARE),
        STEP_VARIANCE,
        *_LONG_RUN,
    )
    _process_variance = "beta2"
    _has_stationary_law = True

    def _check_fixed(self) -> None:
        if self.fixed.get("theta") == 0:
            raise DataError("theta must be fixed above 0. For theta = 0, use egss.")

    def _convert(self, values: Values, xp: ModuleType) -> dict[str, Tensor]:
        mu = values["mu"]
        theta = values["theta"]
        variance = values["beta2"] / (2 * theta)
        return {
            "a": -mu * xp.expm1(-theta),
            "c": xp.exp(-theta),
            "sigma2": -variance * xp.expm1(-2 * theta),
            **long_run(mu, variance, values, xp),
        }

    def _transition(self, values: Values, gap: Tensor, xp: ModuleType) -> Steps:
        lost = -xp.expm1(-values["theta"] * gap)  # 1 - slope, which keeps its digits near theta = 0
        noise = values["stationary_variance"] * lost * (2 - lost)
        return Steps(slope=1 - lost, shift=values["mu"] * lost, noise=noise)

    def _response(self, values: Values, span: Tensor, xp: ModuleType) -> Tensor:
        return -xp.expm1(-values["theta"] * span) / values["theta"]

    def _pull(self, values: Values) -> Tensor:
        return values["theta"]
