"""The means and covariances of the spatial model, derived from its recursion.

Values may be arrays, which adds their shape in front. They may be complex: every step is
analytic, so a small imaginary part carries a derivative through exactly.
"""

from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.kernels.sites.pattern import Covariance
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.sites.model import Spatial, by_stratum


class MeanTerms(NamedTuple):
    """``E X = mu + omega x + r trend + start_mean memory + offset``, each as (time, stratum)."""

    trend: Tensor
    memory: Tensor
    offset: Tensor


def mean_terms(model: Spatial, values: Values, gamma: Tensor, steps: Tensor) -> MeanTerms:
    """Return the terms of the mean. The arguments broadcast, as arrays or PyTensor variables.

    X trails a moving carrying capacity by a lag, in steps. That is 1 / gamma in the long run, and
    ``(1 - (1 - gamma)**t) / gamma`` after a start of its own.
    """
    memory = (1 - gamma) ** steps
    # Adding 0 * memory gives the 1 the shape of the steps.
    share_of_long_run = 1 + 0 * memory if model.stationary else 1 - memory
    lag = share_of_long_run / gamma
    return MeanTerms(trend=steps - lag, memory=memory, offset=-values["sigma2"] / 2 * lag)


def moments(model: Spatial, values: Values, steps: Floats) -> tuple[MeanTerms, Covariance]:
    """Return the terms of the mean and the covariance, at some steps since the first time.

    With a = 1 - gamma, the deviations of sites in the strata g and h have, for t >= s and apart
    from their correlation in space, the covariance

        a[g]**(t - s) V (1 - (1 - start_scale**2) (a[g] a[h])**s),  V = sigma2 / (1 - a[g] a[h])
    """

    def scalar(name: str, default: float = 0.0) -> Tensor:
        """Return a value with two last axes of length 1."""
        return np.asarray(values.get(name, default))[..., None, None]

    def stacked(name: str) -> Tensor:
        """Return a value with a last axis of strata."""
        return np.stack(by_stratum(model, values, name), axis=-1)

    gamma = stacked("gamma")[..., None, :]  # (1, g)
    terms = mean_terms(model, {"sigma2": scalar("sigma2")}, gamma, steps[:, None])

    # Powers by whole steps stay exact, and differentiable, at gamma = 1.
    lags = np.abs(steps[:, None] - steps)
    distinct_lags, lag_index = np.unique(lags, return_inverse=True)
    powers = (1 - gamma) ** distinct_lags[:, None]
    decay = powers[..., lag_index.reshape(lags.shape), :]  # (t, s, g)
    time = np.arange(steps.size)
    slope = decay[..., time, np.maximum(time - 1, 0), :] * (time > 0)[:, None]  # (t, g)

    # These are (t, g, h). The first is 1 - a[g] a[h], in a form that is accurate at a small gamma.
    joint_loss = gamma[..., None] + gamma[..., None, :] - gamma[..., None] * gamma[..., None, :]
    stationary = scalar("sigma2")[..., None] / joint_loss
    start_ratio = scalar("start_scale", 1.0)[..., None] ** 2
    memory = terms.memory
    same_time = stationary * (1 - (1 - start_ratio) * memory[..., None] * memory[..., None, :])
    noise = stationary * (1 - slope[..., None] * slope[..., None, :])
    noise[..., 0, :, :] = same_time[..., 0, :, :]

    # These are (t, s, g, h).
    forward = decay[..., None] * same_time[..., None, :, :, :]  # right where t >= s
    backward = forward.swapaxes(-4, -3).swapaxes(-2, -1)
    shared = np.where((steps[:, None] >= steps)[..., None, None], forward, backward)

    # What a unit of a site's own trend adds to its state, as (t, g).
    trend_loading = terms.trend + (0 if model.stationary else scalar("start_slope")) * memory
    trend_variance = stacked("sigma2_trend")
    level_variance = scalar("sigma2_level")
    loadings = trend_loading.swapaxes(-2, -1)
    from_trend = trend_variance[..., None, None] * loadings[..., None] * loadings[..., None, :]
    return terms, Covariance(
        range=values["range"],
        tau2=values.get("tau2", 0.0),
        shared=shared.swapaxes(-4, -2).swapaxes(-3, -1),
        own=from_trend + level_variance[..., None],
        slope=slope,
        noise=noise,
        loading=np.stack([np.ones_like(trend_loading), trend_loading], axis=-1),
        variance=np.stack([level_variance[..., 0] + 0 * trend_variance, trend_variance], axis=-1),
    )
