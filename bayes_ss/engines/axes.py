"""Coordinates without units for a numerical search, in which a variance can be exactly 0."""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bayes_ss.spec.parameters import Domain
from bayes_ss.spec.priors import Prior, Tensor


class Axis(NamedTuple):
    """Maps a place between `low` and `high` to a value, analytically, and back."""

    value: Callable[[Tensor], Tensor]
    place: Callable[[float], float]
    low: float
    high: float
    starts: tuple[float, float]  # the range in which climbs start
    edges: Mapping[float, float] = {}  # the ends that stand for an edge of the range, and its value
    submodels: tuple[float, ...] = ()  # other places at which the model is a simpler one


def linear(centre: float, unit: float) -> Axis:
    """Return an axis over all numbers."""
    return Axis(lambda x: centre + unit * x, lambda x: (x - centre) / unit, -1e3, 1e3, (0.0, 0.0))


def from_edge(unit: float, edge: float = 0.0, high: float = 10.0) -> Axis:
    """Return an axis that is linear near an edge, so that a climb can reach it, and then log."""
    return Axis(
        lambda place: edge + unit * (np.exp(place) - 1),
        lambda value: math.log1p(max((value - edge) / unit, 0)),
        0.0,
        high,
        (0.7, 5.5),
        {0.0: edge},
    )


def logarithmic(low: float, high: float, centre: float = 0.0) -> Axis:
    """Return an axis of logarithms."""
    starts = centre - 1, centre + 1
    return Axis(np.exp, lambda value: math.log(value) if value > 0 else low, low, high, starts)


def between(lower: float, upper: float, reach: float) -> Axis:
    """Return an axis that nears both ends of a range exponentially."""
    middle, half = (lower + upper) / 2, (upper - lower) / 2
    return Axis(
        lambda place: middle + half * np.tanh(place),
        lambda value: math.atanh(min(max((value - middle) / half, -1 + 1e-15), 1 - 1e-15)),
        -reach,
        reach,
        (-1.2, 2.0),
    )


def within(support: Domain, typical: float) -> Axis:
    """Return an axis over the support of a user's prior, which has at least one end."""
    low, high = support
    if math.isfinite(high - low):
        axis = linear(low, (high - low) / 4)
        return axis._replace(low=0.0, high=4.0, starts=(0.5, 3.5), edges={0.0: low, 4.0: high})
    edge, sign = (low, 1) if math.isfinite(low) else (high, -1)
    return from_edge(sign * 0.01 * (abs(typical - edge) or 1.0), edge, 16.0)


def axis_of(prior: Prior, centre: float | None, limit: float) -> Axis:
    """Lay out an axis for what a default prior is on. A mean starts at any `centre`."""
    given = prior.arguments
    if prior.family == "Normal":
        return linear(given["mu"] if centre is None else centre, 0.1 * given["sigma"])
    if prior.family == "Exponential":
        return from_edge(0.01 / given["lam"])
    if prior.family == "LogNormal":  # an exponent, of which 1 and both limits are simpler models
        low, high = given["mu"] - 9, min(given["mu"] + 9, math.log(limit))
        return logarithmic(low, high, given["mu"])._replace(submodels=(given["mu"], low, high))
    return between(given["lower"], given["upper"], 5.0)._replace(submodels=(0.0,))
