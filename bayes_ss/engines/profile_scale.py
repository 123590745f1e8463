"""A scale without units on which to walk outward from an estimate."""

import math
from dataclasses import dataclass

import numpy as np

from bayes_ss.spec.parameters import REAL, Domain


@dataclass(frozen=True)
class ProfileScale:
    """Maps the range of a quantity to [-reach, reach]. Beyond that, nothing changes any more."""

    domain: Domain
    centre: float
    unit: float
    reach: float
    exponential: bool = False  # the quantity is the exponential of a mean

    def value(self, place: float) -> float:
        """Return the quantity at a place on the scale."""
        low, high = self.domain
        if self.exponential:
            return math.exp(np.clip(self.centre + self.unit * math.sinh(place), -700, 700))
        if self.domain == REAL:
            return self.centre + self.unit * math.sinh(place)
        if high == math.inf:
            return self.unit * math.exp(place)
        if low == -math.inf:
            return -self.unit * math.exp(-place)
        return low + (high - low) / (1 + math.exp(-place - self.centre))

    def place(self, value: float) -> float:
        """Return the place of a value, which is an end of the scale for one on an edge."""
        low, high = self.domain
        with np.errstate(all="ignore"):
            if self.exponential:
                place = np.arcsinh((np.log(value) - self.centre) / self.unit)
            elif self.domain == REAL:
                place = np.arcsinh((value - self.centre) / self.unit)
            elif high == math.inf:
                place = np.log(value / self.unit)
            elif low == -math.inf:
                place = -np.log(abs(value) / self.unit)
            else:
                place = np.log(value - low) - np.log(high - value) - self.centre
        return float(np.clip(place, -self.reach, self.reach))
