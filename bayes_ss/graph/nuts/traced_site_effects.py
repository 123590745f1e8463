"""Coordinates for the levels and trends of counted sites, and for their means, on a tape.

The counts fix a site's mean and slope far better than the prior does, by an amount that changes
with the variances. So each effect is measured against a normal approximation to its posterior,
from `approximations.working_counts`. The log Jacobians keep the posterior exact.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayes_ss.graph.approximations import WorkingCounts
from bayes_ss.graph.nuts.traced_priors import Anchor
from bayes_ss.spec.priors import Prior, Tensor, Values
from bayes_ss.spec.sites.model import Spatial, by_stratum, stratum_names
from bayes_ss.spec.tracing import Recorder, softplus


class SiteEffects(NamedTuple):
    """What the tape gives `kernels.sites.counted` for each site, in this order."""

    log_density: Tensor  # of the site's two coordinates, but for a constant
    level: Tensor
    trend: Tensor


class _SiteInputs(NamedTuple):
    """What that kernel gives the tape for each site, in this order.

    The first five are sums over time. In them w is a cell's precision, r its response less the
    state without the two effects, and h the loading of the trend.
    """

    sum_w: Tensor
    sum_wh: Tensor
    sum_whh: Tensor
    sum_wr: Tensor
    sum_whr: Tensor
    first: Tensor  # the site's two coordinates in the position
    second: Tensor
    is_empty: Tensor  # 1 if none were ever counted there, and otherwise 0


class _Standardised(NamedTuple):
    """A site's effects in units of their prior deviations, so standard normal under the prior."""

    level: Tensor
    trend: Tensor
    log_jacobian: Tensor


def site_effects(recorder: Recorder, level_sd: Tensor, trend_sd: Tensor) -> SiteEffects:
    """Add the inputs of one site, and map its two coordinates to its level and trend."""
    site = _SiteInputs(*[recorder.input(is_own=True) for _ in _SiteInputs._fields])
    effects = _about_counts(site, level_sd, trend_sd)
    if level_sd != 0 or trend_sd != 0:
        # One tape serves every site and cannot branch, so it takes both maps and keeps one.
        if_empty = _below_ceiling(site, level_sd, trend_sd)
        chosen = [
            (1 - site.is_empty) * counted + site.is_empty * empty
            for counted, empty in zip(effects, if_empty, strict=True)
        ]
        effects = _Standardised(*chosen)
    return SiteEffects(
        log_density=effects.log_jacobian - 0.5 * (effects.level**2 + effects.trend**2),
        level=level_sd * effects.level,
        trend=trend_sd * effects.trend,
    )


def _about_counts(site: _SiteInputs, level_sd: Tensor, trend_sd: Tensor) -> _Standardised:
    """Map the coordinates z to the standardised effects e, under the normal approximation.

    With the design d = (level_sd, trend_sd h) at each time, and L lower triangular,

        L L' = I + sum(w d d'),    e = L'^-1 (z + L^-1 sum(w d r))
    """
    root_11 = np.sqrt(1 + level_sd**2 * site.sum_w)
    root_21 = level_sd * trend_sd * site.sum_wh / root_11
    root_22 = np.sqrt(1 + trend_sd**2 * site.sum_whh - root_21**2)
    level_score = level_sd * site.sum_wr / root_11
    trend_score = (trend_sd * site.sum_whr - root_21 * level_score) / root_22
    trend = (site.second + trend_score) / root_22
    level = (site.first + level_score - root_21 * trend) / root_11
    return _Standardised(level, trend, log_jacobian=-np.log(root_11 * root_22))


def _below_ceiling(site: _SiteInputs, level_sd: Tensor, trend_sd: Tensor) -> _Standardised:
    """Map the coordinates of a site where none were counted, which only caps its mean.

    NUTS would diverge against that ceiling. So the effects are rotated, and the first coordinate
    alone moves the site's mean. Below the ceiling it does so as under the prior. Any excess over
    the ceiling is cut to ln(1 + excess).
    """
    mean_trend_sd = trend_sd * site.sum_wh / site.sum_w  # what the trend adds to the site's mean
    variance = level_sd**2 + mean_trend_sd**2
    sd = np.sqrt(variance)
    overshoot = sd * site.first - site.sum_wr / site.sum_w + np.log(variance / (1 + sd))
    excess = softplus(overshoot)
    along_mean = site.first + (np.log1p(excess) - excess) / sd
    log_jacobian = np.log1p(excess * np.exp(-excess)) - np.log1p(excess)
    return _Standardised(
        level=(level_sd * along_mean - mean_trend_sd * site.second) / sd,
        trend=(mean_trend_sd * along_mean + level_sd * site.second) / sd,
        log_jacobian=log_jacobian,
    )


def mean_anchors(
    model: Spatial, priors: Mapping[str, Prior], counts: WorkingCounts
) -> dict[str, Anchor]:
    """Anchor the mean trend and level, which narrow like funnels as the sites become alike."""
    if not model.stationary:
        return {}
    lines = _SiteLines(model, priors, counts)
    anchors: dict[str, Anchor] = {lines.rate_name: lines.rate_anchor, "mu": lines.level_anchor}
    return {name: anchor for name, anchor in anchors.items() if name in priors}


class _Estimate(NamedTuple):
    """One site's estimate of a mean that all sites share."""

    precision: Tensor  # from its counts alone
    score: Tensor  # that precision times the estimate
    variance: Tensor  # of the site's true value about the mean


class _Dynamics(NamedTuple):
    """What the anchors need of the process."""

    gamma: Tensor
    trend_variance: Tensor  # among the sites
    slope_noise: Tensor  # roughly the variance that process noise adds to a fitted slope


class _SiteLines:
    """A weighted regression line for each site, from which the common trend and level are pooled.

    Each array is (site,). A score is a precision times its estimate.
    """

    def __init__(self, model: Spatial, priors: Mapping[str, Prior], counts: WorkingCounts) -> None:
        self._model = model
        self._priors = priors
        self.rate_name = stratum_names(model, "r")[0]
        weight, response = counts.expected, counts.response
        self._times = weight.shape[1]
        self._mean_precision = weight.sum(axis=1)
        self._mean_score = (weight * response).sum(axis=1)
        self._mean_time = weight @ np.arange(self._times) / self._mean_precision
        centred_time = np.arange(self._times) - self._mean_time[:, None]
        self._slope_precision = (weight * centred_time**2).sum(axis=1)
        self._slope_score = (weight * centred_time * response).sum(axis=1)

    def rate_anchor(self, values: Values) -> tuple[Tensor, Tensor]:
        """Return the centre and width of the common trend."""
        dynamics = self._dynamics(values)
        estimates = [
            _Estimate(precision, score, variance=dynamics.trend_variance)
            for precision, score in zip(self._slope_precision, self._slope_score, strict=True)
        ]
        return _pooled(self._priors[self.rate_name], estimates, dynamics.slope_noise)

    def level_anchor(self, values: Values) -> tuple[Tensor, Tensor]:
        """Return the centre and width of the common level, given the common trend."""
        gamma, trend_variance, slope_noise = self._dynamics(values)
        rate = values[self.rate_name]
        middle = (self._times - 1) / 2
        estimates = []
        for site, time in enumerate(self._mean_time):
            slope_precision = self._slope_precision[site]
            # A site trails its own trend by 1 / gamma steps, which moves its level.
            loading = time - 1 / gamma
            gain = trend_variance / (1 + slope_precision * (trend_variance + slope_noise))
            by_site_trend = loading * gain * (self._slope_score[site] - slope_precision * rate)
            by_trends = by_site_trend + rate * (time - middle)
            unexplained = loading**2 * trend_variance * (1 - gain * slope_precision)
            variance = values["sigma2_level"] + unexplained
            precision = self._mean_precision[site]
            score = self._mean_score[site] - precision * by_trends
            estimates.append(_Estimate(precision, score, variance))
        # Roughly the variance of the mean of an autoregression over all the times.
        mean_noise = values["sigma2"] / (gamma * (2 + gamma * self._times))
        return _pooled(self._priors["mu"], estimates, mean_noise)

    def _dynamics(self, values: Values) -> _Dynamics:
        gamma = by_stratum(self._model, values, "gamma")[0]
        times = self._times
        return _Dynamics(
            gamma=gamma,
            trend_variance=by_stratum(self._model, values, "sigma2_trend")[0],
            # A random walk's as gamma goes to 0, and a regression's as the memory shortens.
            slope_noise=values["sigma2"] / (times + gamma**2 * times**3 / 12),
        )


def _pooled(prior: Prior, estimates: list[_Estimate], noise: Tensor) -> tuple[Tensor, Tensor]:
    """Return the mean and deviation of a common mean, given its normal prior and the sites.

    Process noise adds the variance `noise` to each site's estimate. It is correlated among sites,
    so half as much is added again to the pooled estimate, where it does not average out.
    """
    discounts = [1 / (1 + site.precision * (site.variance + noise)) for site in estimates]
    discounted = list(zip(estimates, discounts, strict=True))
    precision = sum(site.precision * discount for site, discount in discounted)
    score = sum(site.score * discount for site, discount in discounted)
    common_discount = 1 / (1 + precision * noise / 2)
    prior_mean, prior_sd = prior.arguments["mu"], prior.arguments["sigma"]
    precision = precision * common_discount + prior_sd**-2
    centre = (score * common_discount + prior_mean / prior_sd**2) / precision
    return centre, precision**-0.5
