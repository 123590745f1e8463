"""An interval for the trend that holds its level whatever the ratio of the two variances.

At a known ratio the t interval is exact. The ratio is not known, so take the union of those
intervals over every ratio whose REML log-likelihood is within z**2 / 4 of the maximum. That cut
is calibrated by simulation; see docs/methods.md.
"""

import numpy as np
import scipy

from bayes_ss.inference.likelihood import Likelihood
from bayes_ss.inference.maximum import finite_modes
from bayes_ss.spec.model import Model
from bayes_ss.spec.series import Series


class TrendInterval:
    """The calibrated interval of one series, at any level. It is exact for egoe and egpn."""

    def __init__(self, model: Model, series: Series) -> None:
        likelihood = Likelihood(model, series, "reml")
        self._highest = finite_modes(likelihood)[0].loglik
        self._loglik, self._trend, self._se = likelihood.trend_by_ratio()
        self._df = likelihood.n - sum(model._quantities[name].in_mean for name in model.free)

    @staticmethod
    def applies_to(model: Model) -> bool:
        """Tell whether the model has a free trend and a free scale."""
        return (
            model._is_trend
            and model._is_gaussian
            and not model.shared_error
            and all(
                name in ("sigma2", "tau2") and value == 0 for name, value in model.fixed.items()
            )
        )

    def at(self, level: float) -> tuple[float, float]:
        """Return the lower and the upper limit."""
        probability = (1 + level) / 2
        reach = scipy.special.stdtrit(self._df, probability) * self._se
        highest = min(self._highest, self._loglik.max())
        excess = self._loglik - highest + scipy.special.ndtri(probability) ** 2 / 4
        inside = excess >= 0
        crossing = np.flatnonzero(inside[1:] != inside[:-1])
        before, after = np.maximum(excess[[crossing, crossing + 1]], -1e6)
        places = np.r_[np.flatnonzero(inside), crossing + before / (before - after)]
        nodes = np.arange(excess.size)
        return (
            float(np.interp(places, nodes, self._trend - reach).min()),
            float(np.interp(places, nodes, self._trend + reach).max()),
        )
