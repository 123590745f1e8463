"""Exponential growth: a trend with process noise, observation error, or both.

``X(t + gap) = X(t) + mu gap + N(0, sigma2 gap)``
"""

from collections.abc import Callable
from types import ModuleType
from typing import ClassVar

import numpy as np

from bayes_ss.spec.model import Model, Steps
from bayes_ss.spec.parameters import POSITIVE, REAL, Anchor, Parameter
from bayes_ss.spec.priors import (
    TREND_WIDTH,
    Prior,
    Scales,
    Tensor,
    Values,
    normal_prior,
    variance_rate_prior,
)


def _trend_prior(scales: Scales) -> Prior:
    return normal_prior(0.0, TREND_WIDTH * scales.spread / scales.span)


def _trend_anchor(scales: Scales, values: Values) -> Anchor:
    """Put the trend at the least-squares slope.

    The noise gives it the variance sigma2 / span, and the errors of n even surveys give
    12 tau2 / (n span**2).
    """
    variance_rate = values["sigma2"] + 12 * values["tau2"] * scales.gap / scales.span**2
    return Anchor(scales.slope, (variance_rate / scales.span) ** 0.5)


class ExponentialGrowth(Model):
    """Brownian motion with drift, on the log scale."""

    _process = (
        Parameter(
            "mu",
            REAL,
            "trend in log abundance per unit of time",
            _trend_prior,
            in_mean=True,
            anchor=_trend_anchor,
        ),
        Parameter(
            "sigma2",
            POSITIVE,
            "process noise variance per unit of time",
            variance_rate_prior,
            is_variance=True,
        ),
    )
    _derived = (Parameter("lambda", POSITIVE, "growth factor per unit of time"),)

    @property
    def _monotone(self) -> dict[str, tuple[str, Callable[[Tensor], Tensor]]]:
        return {"lambda": ("mu", np.exp)}

    def _convert(self, values: Values, xp: ModuleType) -> dict[str, Tensor]:
        return {"lambda": xp.exp(values["mu"])}

    def _transition(self, values: Values, gap: Tensor, xp: ModuleType) -> Steps:
        return Steps(
            slope=xp.ones_like(gap), shift=values["mu"] * gap, noise=values["sigma2"] * gap
        )


class EGSS(ExponentialGrowth):
    """Exponential growth with process noise and observation error: x0, mu, sigma2, tau2."""

    name = "egss"
    title = "Exponential growth with process noise and observation error"


class EGOE(ExponentialGrowth):
    """Exponential growth with observation error only: x0, mu, tau2."""

    name = "egoe"
    title = "Exponential growth with observation error only"
    _implied: ClassVar = {"sigma2": 0.0}


class EGPN(ExponentialGrowth):
    """Exponential growth with process noise only, starting at the first count: mu, sigma2."""

    name = "egpn"
    title = "Exponential growth with process noise only"
    _implied: ClassVar = {"tau2": 0.0}
    _starts_at_first_count = True
