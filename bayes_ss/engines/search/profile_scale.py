"""A scale without units on which to walk outward from an estimate."""

import math
from dataclasses import dataclass

import numpy as np

from bayes_ss.spec.parameters import REAL, Domain

_LARGEST_EXPONENT = 700  # just short of overflow
# How far each kind of scale reaches. sinh(7) is about 550 units, and exp(9) about 8,000 times.
_REACH_OF_REAL, _REACH_OF_POSITIVE, _REACH_OF_BOUNDED = 7.0, 9.0, 11.0


@dataclass(frozen=True)
class ProfileScale:
    """Maps the range of a quantity to [-reach, reach]. Beyond that, nothing changes any more.

    A coordinate u stands for ``centre + unit sinh(u)`` over all numbers, for the distance
    ``unit exp(u)`` from the one end of a range, and for the share ``expit(u + centre)`` of a range
    that has two.
    """

    domain: Domain
    centre: float
    unit: float
    reach: float
    exponential: bool = False  # the quantity is the exponential of a mean

    def value(self, coordinate: float) -> float:
        """Return the quantity at a coordinate."""
        low, high = self.domain
        if self.exponential:
            exponent = self.centre + self.unit * math.sinh(coordinate)
            return math.exp(np.clip(exponent, -_LARGEST_EXPONENT, _LARGEST_EXPONENT))
        if self.domain == REAL:
            return self.centre + self.unit * math.sinh(coordinate)
        if high == math.inf:
            return low + self.unit * math.exp(coordinate)
        if low == -math.inf:
            return high - self.unit * math.exp(-coordinate)
        return low + (high - low) / (1 + math.exp(-coordinate - self.centre))

    def coordinate(self, value: float) -> float:
        """Return the coordinate of a value, which is an end of the scale for one on an edge."""
        low, high = self.domain
        with np.errstate(all="ignore"):
            if self.exponential:
                coordinate = np.arcsinh((np.log(value) - self.centre) / self.unit)
            elif self.domain == REAL:
                coordinate = np.arcsinh((value - self.centre) / self.unit)
            elif high == math.inf:
                coordinate = np.log((value - low) / self.unit)
            elif low == -math.inf:
                coordinate = -np.log(abs(high - value) / self.unit)
            else:
                coordinate = np.log(value - low) - np.log(high - value) - self.centre
        return float(np.clip(coordinate, -self.reach, self.reach))


def about_estimate(estimate: float, standard_error: float) -> ProfileScale:
    """Return a scale over all numbers, whose unit is about half a 95% interval."""
    return ProfileScale(REAL, centre=estimate, unit=2 * standard_error, reach=_REACH_OF_REAL)


def about_size(domain: Domain, size: float, usual: float) -> ProfileScale:
    """Return a logarithmic scale about an estimate, which reaches well past the usual size too."""
    reach = _REACH_OF_POSITIVE + abs(math.log(size / usual))
    return ProfileScale(domain, centre=0.0, unit=size, reach=reach)


def about_share(domain: Domain, logit: float = 0.0) -> ProfileScale:
    """Return a logistic scale over a range that has two ends."""
    return ProfileScale(domain, centre=logit, unit=1.0, reach=_REACH_OF_BOUNDED - min(logit, 0))
