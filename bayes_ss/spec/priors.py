"""Default priors, declared without PyMC, and what can be computed from them in NumPy."""

import math
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
import scipy

from bayes_ss._arrays import Floats

# A float, a NumPy array or a PyTensor variable. A model is declared once for all three.
Tensor: TypeAlias = Any
Values = Mapping[str, Tensor]
# What a user gives in place of the defaults: a PyMC distribution or "flat", by parameter.
Priors = Mapping[str, Tensor] | Literal["flat"] | None

# The prior standard deviations of means, in those of the log abundances. They are wide enough for
# the data to decide. That of a trend is of its change over the whole series.
LEVEL_WIDTH = 5
TREND_WIDTH = 20
# Likewise, the usual spread of the trends of several series about their common trend.
_TREND_SCATTER = 4


class Scales(NamedTuple):
    """The sizes that default priors take from the data, so that units do not matter."""

    centre: Tensor  # mean log abundance
    spread: Tensor  # its standard deviation
    change: Tensor  # its mean squared change from one time to the next
    gap: Tensor  # mean time between surveys
    span: Tensor  # time from the first survey to the last
    first: Tensor  # mean log abundance at the first time
    slope: Tensor  # of the least-squares line


class Prior(NamedTuple):
    """A PyMC distribution by name: Normal, HalfNormal, LogNormal, Exponential, Uniform or Beta.

    Some priors are put `on` another quantity, from which `convert` then gives the parameter. For
    example, the Gompertz intercept has its prior on the equilibrium: ``a = mu (1 - c)``.
    """

    family: str
    arguments: Values  # under PyMC's names
    on: str | None = None
    convert: Callable[[Values], Tensor] | None = None

    def from_normal(self, score: Floats) -> Floats:
        """Return the quantile at which the standard normal has each score.

        The unbounded families go by their upper tail, which keeps its digits at a high score.
        """
        arguments = self.arguments
        special = scipy.special
        match self.family:
            case "Exponential":
                return -special.log_ndtr(-score) / arguments["lam"]
            case "Uniform":
                width = arguments["upper"] - arguments["lower"]
                return arguments["lower"] + width * special.ndtr(score)
            case "Beta":
                probability = special.ndtr(score)
                return special.betaincinv(arguments["alpha"], arguments["beta"], probability)
            case "HalfNormal":
                return -arguments["sigma"] * special.ndtri(special.ndtr(-score) / 2)
            case "LogNormal":
                return np.exp(arguments["mu"] + arguments["sigma"] * score)
            case _:
                return arguments["mu"] + arguments["sigma"] * score

    def log_density(self, value: Tensor) -> Tensor:
        """Return the log-density inside the support. It is analytic, so values may be complex."""
        arguments = self.arguments
        match self.family:
            case "Exponential":
                return math.log(arguments["lam"]) - arguments["lam"] * value
            case "Uniform":
                return -math.log(arguments["upper"] - arguments["lower"])
            case "Beta":
                alpha, beta = arguments["alpha"], arguments["beta"]
                xlogy = scipy.special.xlogy
                kernel = xlogy(alpha - 1, value) + xlogy(beta - 1, 1 - value)
                return kernel - scipy.special.betaln(alpha, beta)
        # The rest are normal: in the value, in its log, or folded at 0.
        log_factor = -math.log(arguments["sigma"] * math.sqrt(2 * math.pi))
        if self.family == "LogNormal":
            value = np.log(value)
            log_factor -= value
        elif self.family == "HalfNormal":
            log_factor += math.log(2)
        score = (value - arguments.get("mu", 0.0)) / arguments["sigma"]
        return log_factor - score**2 / 2


def with_converted(priors: Mapping[str, Prior], values: Values) -> dict[str, Tensor]:
    """Add each parameter whose prior is on another quantity, unless it has a value already."""
    values = dict(values)
    # Later parameters first: a growth rate follows from the density dependence after it.
    for name, prior in reversed(list(priors.items())):
        if prior.convert is not None and name not in values:
            values[name] = prior.convert(values)
    return values


def normal_prior(mean: Tensor, sd: Tensor) -> Prior:
    """Return a normal prior."""
    return Prior("Normal", {"mu": mean, "sigma": sd})


def uniform_prior(low: float, high: float) -> Prior:
    """Return a prior that is flat over a range, with limits that PyMC keeps in double precision."""
    return Prior("Uniform", {"lower": np.float64(low), "upper": np.float64(high)})


def exponential_prior(mean: Tensor) -> Prior:
    """Return a prior that is flat near zero, so that it neither forces nor forbids that edge."""
    return Prior("Exponential", {"lam": 1 / mean})


# The default priors that several models share. Each is the `prior` of a `Parameter`.


def level_prior(scales: Scales) -> Prior:
    """Return a wide prior for a log abundance."""
    return normal_prior(scales.centre, LEVEL_WIDTH * scales.spread)


def step_variance_prior(scales: Scales) -> Prior:
    """Return the prior of the variance of one step or one error: as large as the data's changes."""
    return exponential_prior(scales.change)


def variance_rate_prior(scales: Scales) -> Prior:
    """Return the prior of a variance per unit of time."""
    return exponential_prior(scales.change / scales.gap)


def trend_variance_prior(scales: Scales) -> Prior:
    """Return the prior of the variance among the trends of several series."""
    return exponential_prior((_TREND_SCATTER * scales.spread / scales.span) ** 2)
