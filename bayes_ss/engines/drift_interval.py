"""An interval for the drift that holds its level whatever the ratio of the two variances.

At a known ratio the t interval is exact. The ratio is not known, so take the union of those
intervals over every ratio whose REML log-likelihood is within z**2 / 4 of the maximum. That cut
is calibrated by simulation; see docs/methods.md.
"""

import math
from dataclasses import dataclass

import numpy as np
import scipy

from bayes_ss._arrays import Floats


@dataclass(frozen=True, eq=False)
class DriftInterval:
    """The calibrated interval of one series, at any level. It is exact for egoe and egpn.

    Attributes
    ----------
    loglik, trend, standard_error : (ratios,)
        The REML log-likelihood, the drift and its error, along increasing ratios of the variances.
    maximum
        The REML log-likelihood at the estimate.
    degrees_of_freedom
        The number of counts, less the free parameters of the mean.
    method
        "t" where the ratio is known, and otherwise "calibrated".
    """

    loglik: Floats
    trend: Floats
    standard_error: Floats
    maximum: float
    degrees_of_freedom: int
    method: str

    def p_value(self, margin: float) -> float:
        """Test that the drift is at least `margin` from 0, by two one-sided tests.

        It is the significance at which the interval just fits inside the margin. If the estimate
        itself is outside, it is the tail of the t distribution at the best ratio, over a half.
        """

        def overshoot(log_alpha: float) -> float:
            return max(map(abs, self.at(1 - 2 * math.exp(log_alpha)))) - margin

        smallest, largest = math.log(1e-12), math.log(0.5 - 1e-9)
        best = self.loglik.argmax()
        if overshoot(largest) >= 0:
            score = (abs(self.trend[best]) - margin) / self.standard_error[best]
            return float(scipy.special.stdtr(self.degrees_of_freedom, score))
        if overshoot(smallest) <= 0:
            return math.exp(smallest)
        return math.exp(scipy.optimize.brentq(overshoot, smallest, largest))

    def at(self, level: float) -> tuple[float, float]:
        """Return the lower and the upper limit."""
        probability = (1 + level) / 2
        reach = scipy.special.stdtrit(self.degrees_of_freedom, probability) * self.standard_error
        highest = min(self.maximum, self.loglik.max())
        excess = self.loglik - highest + scipy.special.ndtri(probability) ** 2 / 4
        inside = excess >= 0
        crossing = np.flatnonzero(inside[1:] != inside[:-1])
        before, after = np.maximum(excess[[crossing, crossing + 1]], -1e6)
        places = np.r_[np.flatnonzero(inside), crossing + before / (before - after)]
        nodes = np.arange(excess.size)
        return (
            float(np.interp(places, nodes, self.trend - reach).min()),
            float(np.interp(places, nodes, self.trend + reach).max()),
        )
