"""A line without units on which to walk outward from an estimate."""

import math
from dataclasses import dataclass

import numpy as np

from bayes_ss.inference.grid_likelihood import GridLikelihood
from bayes_ss.inference.maximum import likelihood_of
from bayes_ss.inference.result import Fit
from bayes_ss.inference.site_likelihood import SiteLikelihood
from bayes_ss.spec.parameters import REAL, Domain
from bayes_ss.spec.series import scales_of


@dataclass(frozen=True)
class Line:
    """Maps the range of a quantity to [-reach, reach]. Beyond that, nothing changes any more."""

    domain: Domain
    centre: float
    unit: float
    reach: float
    exponential: bool = False  # the quantity is the exponential of a mean

    def value(self, place: float) -> float:
        """Return the quantity at a place on the line."""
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
        """Return the place of a value, which is an end of the line for one on an edge."""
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


def line_of(fit: Fit, name: str) -> Line:
    """Choose the line of a quantity from the scales of the data."""
    scales, domain = scales_of(fit.data), fit.model._quantities[name].domain
    likelihood = None if fit.model._is_gaussian else likelihood_of(fit)
    if isinstance(likelihood, SiteLikelihood):
        return _site_line(fit, likelihood, name)
    if isinstance(likelihood, GridLikelihood):
        estimate, typical = fit.params[name], abs(likelihood.typical(name))
        if domain == REAL:
            return Line(domain, estimate, fit.se[name] if 0 < fit.se[name] < 1 else 0.1, 6.0)
        return Line(domain, 0.0, abs(estimate) or typical, 9.0)
    if domain == REAL or name in ("kappa", "lambda"):
        centre, unit = scales.centre, 0.1 * math.sqrt(scales.change)
        if name == "a":
            centre = fit._values["a"]
        elif name != "x0" and not fit.model._has_stationary_law:
            centre, unit = scales.slope, unit / scales.span
        return Line(domain, centre, unit, 12.0, exponential=domain != REAL)
    unit = scales.change
    if name == "theta":
        unit = 1 / scales.gap
    elif name in ("beta2", "sigma2"):
        unit /= (
            max(scales.gap, 1.0)
            if name == "sigma2" and fit.model._has_stationary_law
            else scales.gap
        )
    return Line(domain, 0.0, unit, 18.0)


def _site_line(fit: Fit, likelihood: SiteLikelihood, name: str) -> Line:
    domain, estimate, se = fit.model._quantities[name].domain, fit._values[name], fit.se[name]
    if domain == REAL:
        return Line(domain, estimate, 4 * se if 0 < se < math.inf else 1.0, 6.0)
    if domain.high == math.inf:
        return Line(domain, 0.0, likelihood.typical(name), 11.0)
    if name == "rho":  # its typical value depends on the unit of distance
        decay = min(1 / likelihood.typical("range"), 500)
        return Line(domain, -math.log(math.expm1(decay)), 1.0, 11.0 + decay)
    return Line(domain, 0.0, 1.0, 9.0)
