"""Coordinates without units for a numerical search, in which a variance can be exactly 0."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bayes_ss.engines.binding import Binding
from bayes_ss.spec.parameters import Domain
from bayes_ss.spec.priors import Prior, Tensor

# The unit of a mean's axis is this share of its prior's standard deviation, which is wide.
_SHARE_OF_PRIOR_SD = 0.1
# A variance's axis is linear up to this share of its prior mean, and logarithmic above.
LINEAR_SHARE = 0.01
# How far an exponent is searched from the middle of its prior, on the log scale.
_REACH_OF_EXPONENT = 9
# tanh(5) is within 1e-4 of 1.
REACH_OF_CORRELATION = 5.0


class Axis(NamedTuple):
    """Maps a coordinate between `low` and `high` to a value, analytically, and back."""

    value: Callable[[Tensor], Tensor]
    coordinate: Callable[[float], float]
    low: float
    high: float
    starts: tuple[float, float]  # the range in which searches start
    edges: Mapping[float, float] = {}  # the ends that stand for an edge of the range, and its value
    submodels: tuple[float, ...] = ()  # other coordinates at which the model is a simpler one

    @property
    def usual(self) -> float:
        """The coordinate to start from if nothing is known."""
        return sum(self.starts) / 2


def linear(centre: float, unit: float) -> Axis:
    """Return an axis over all numbers: ``centre + unit u``."""
    return Axis(
        value=lambda coordinate: centre + unit * coordinate,
        coordinate=lambda value: (value - centre) / unit,
        low=-1e3,
        high=1e3,
        starts=(0.0, 0.0),
    )


def of_mean(prior: Prior, centre: float | None = None) -> Axis:
    """Return the axis of what has a normal prior, about the prior's own centre or another."""
    mu, sigma = prior.arguments["mu"], prior.arguments["sigma"]
    return linear(mu if centre is None else centre, _SHARE_OF_PRIOR_SD * sigma)


def closed_range(low: float, high: float, units: float) -> Axis:
    """Return an axis that is so many units long, and has the ends of a range as its edges."""
    return linear(low, (high - low) / units)._replace(
        low=0.0, high=units, starts=(0.5, units - 0.5), edges={0.0: low, units: high}
    )


def from_edge(unit: float, edge: float = 0.0, high: float = 10.0) -> Axis:
    """Return ``edge + unit (exp(u) - 1)``: linear near the edge, so that a search can reach it."""
    return Axis(
        value=lambda coordinate: edge + unit * (np.exp(coordinate) - 1),
        coordinate=lambda value: math.log1p(max((value - edge) / unit, 0)),
        low=0.0,
        high=high,
        starts=(0.7, 5.5),  # from 1 to about 250 units
        edges={0.0: edge},
    )


def logarithmic(low: float, high: float, centre: float = 0.0) -> Axis:
    """Return ``exp(u)``."""
    return Axis(
        value=np.exp,
        coordinate=lambda value: math.log(value) if value > 0 else low,
        low=low,
        high=high,
        starts=(centre - 1, centre + 1),
    )


def between(lower: float, upper: float, reach: float) -> Axis:
    """Return ``middle + half tanh(u)``, which nears both ends of a range exponentially."""
    middle = (lower + upper) / 2
    half = (upper - lower) / 2
    almost_one = 1 - 1e-15

    def coordinate(value: float) -> float:
        return math.atanh(min(max((value - middle) / half, -almost_one), almost_one))

    return Axis(
        value=lambda coordinate: middle + half * np.tanh(coordinate),
        coordinate=coordinate,
        low=-reach,
        high=reach,
        starts=(-1.2, 2.0),  # from -0.83 to 0.96 of a correlation
    )


def within(support: Domain, typical: float) -> Axis:
    """Return an axis over the support of a user's prior, which has at least one end."""
    low, high = support
    if math.isfinite(high - low):
        return closed_range(low, high, units=4.0)
    edge, sign = (low, 1) if math.isfinite(low) else (high, -1)
    size = abs(typical - edge) or 1.0
    return from_edge(sign * LINEAR_SHARE * size, edge, high=16.0)


def prior_axes(binding: Binding) -> dict[str, Axis]:
    """Lay out an axis for each free parameter, over what its default prior is on."""
    model = binding.model
    # The centre of an anchor does not depend on these.
    anything = dict.fromkeys([*model.parameters, "sigma2", "tau2"], 0.5)
    axes = {}
    for name, prior in binding.priors.items():
        parameter, arguments = model.quantities[name], prior.arguments
        if prior.family == "Normal":
            centre = parameter.anchor(binding.scales, anything)[0] if parameter.anchor else None
            axes[name] = of_mean(prior, centre)
        elif prior.family == "Exponential":
            axes[name] = from_edge(LINEAR_SHARE / arguments["lam"])
        elif prior.family == "LogNormal":  # an exponent: 1 and both limits are simpler models
            middle = arguments["mu"]
            low = middle - _REACH_OF_EXPONENT
            high = min(middle + _REACH_OF_EXPONENT, math.log(parameter.search_limit))
            axes[name] = logarithmic(low, high, middle)._replace(submodels=(middle, low, high))
        else:
            axis = between(arguments["lower"], arguments["upper"], REACH_OF_CORRELATION)
            axes[name] = axis._replace(submodels=(0.0,))
    return axes
