"""Lighter tails for a coordinate that is a logit."""

from typing import Any

from bayes_ss.spec.parameters import Domain
from bayes_ss.spec.priors import Tensor

_STRETCH = 0.06


def is_bounded(domain: Domain) -> bool:
    """Tell whether a range has two ends, so that a sampler moves in a logit of it."""
    return domain.high - domain.low < float("inf")


def as_logit(place: Tensor, xp: Any) -> tuple[Tensor, Tensor]:
    """Return the logit at a coordinate, and the log Jacobian.

    A posterior that reaches an edge has an exponential tail in the logit, which NUTS crosses
    slowly. The logit grows like the square of this coordinate, in which that tail is normal.
    """
    root = xp.sqrt(1 + _STRETCH * place * place)
    return place * root, xp.log(2 * root - 1 / root)
