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

    Some priors are put `on` another quantity, from which `convert` then gives the parameter.
    """

    family: str
    arguments: Values
    on: str | None = None
    convert: Callable[[Values], Tensor] | None = None

    def from_normal(self, score: Floats) -> Floats:
        """Return the quantile at which the standard normal has each score."""
        given = self.arguments
        if self.family == "Exponential":
            return -scipy.special.log_ndtr(-score) / given["lam"]
        if self.family == "Uniform":
            return given["lower"] + (given["upper"] - given["lower"]) * scipy.special.ndtr(score)
        if self.family == "Beta":
            return scipy.special.betaincinv(
                given["alpha"], given["beta"], scipy.special.ndtr(score)
            )
        if self.family == "HalfNormal":
            return -given["sigma"] * scipy.special.ndtri(scipy.special.ndtr(-score) / 2)
        value = given["mu"] + given["sigma"] * score
        return np.exp(value) if self.family == "LogNormal" else value

    def log_density(self, value: Tensor) -> Tensor:
        """Return the log-density inside the support. It is analytic, so values may be complex."""
        given = self.arguments
        if self.family == "Exponential":
            return math.log(given["lam"]) - given["lam"] * value
        if self.family == "Uniform":
            return -math.log(given["upper"] - given["lower"])
        if self.family == "Beta":
            alpha, beta = given["alpha"], given["beta"]
            both = scipy.special.xlogy(alpha - 1, value) + scipy.special.xlogy(beta - 1, 1 - value)
            return both - scipy.special.betaln(alpha, beta)
        constant = -math.log(given["sigma"] * math.sqrt(2 * math.pi))
        if self.family == "LogNormal":
            value = np.log(value)
            constant -= value
        constant += math.log(2) * (self.family == "HalfNormal")
        return constant - ((value - given.get("mu", 0.0)) / given["sigma"]) ** 2 / 2


def with_converted(priors: Mapping[str, Prior], values: Values) -> dict[str, Tensor]:
    """Add each parameter whose prior is on another quantity, unless it has a value already."""
    values = dict(values)
    # Later parameters first: a growth rate follows from the density dependence after it.
    for name, prior in reversed(list(priors.items())):
        if prior.convert is not None and name not in values:
            values[name] = prior.convert(values)
    return values


def level_prior(scales: Scales) -> Prior:
    """Return a wide prior for a log abundance."""
    return Prior("Normal", {"mu": scales.centre, "sigma": 5 * scales.spread})


def exponential_prior(mean: Tensor) -> Prior:
    """Return a prior that is flat near zero, so that it neither forces nor forbids that edge."""
    return Prior("Exponential", {"lam": 1 / mean})
