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
    """Return the terms of the mean. The arguments broadcast, as arrays or PyTensor variables."""
    memory = (1 - gamma) ** steps
    lag = (1 + 0 * memory if model.stationary else 1 - memory) / gamma
    return MeanTerms(steps - lag, memory, -values["sigma2"] / 2 * lag)


def moments(model: Spatial, values: Values, steps: Floats) -> tuple[MeanTerms, Covariance]:
    """Return the terms of the mean and the covariance, at some steps since the first time."""

    def scalar(name: str, default: float = 0.0) -> Tensor:
        return np.asarray(values.get(name, default))[..., None, None]

    def stacked(name: str) -> Tensor:
        return np.stack(by_stratum(model, values, name), axis=-1)

    gamma, column = stacked("gamma")[..., None, :], steps[:, None]
    terms = mean_terms(model, {"sigma2": scalar("sigma2")}, gamma, column)
    # Powers by whole steps stay exact, and differentiable, at gamma = 1.
    lags = np.abs(column - steps)
    distinct, lag_at = np.unique(lags, return_inverse=True)
    kept = ((1 - gamma) ** distinct[:, None])[..., lag_at.reshape(lags.shape), :]  # (t, s, stratum)
    later = np.arange(steps.size)
    slope = kept[..., later, np.maximum(later - 1, 0), :] * (later > 0)[:, None]

    both = gamma[..., None] + gamma[..., None, :] - gamma[..., None] * gamma[..., None, :]
    settled, start = scalar("sigma2")[..., None] / both, scalar("start_scale", 1.0)[..., None] ** 2
    at_once = settled * (1 - (1 - start) * terms.memory[..., None] * terms.memory[..., None, :])
    noise = settled * (1 - slope[..., None] * slope[..., None, :])
    noise[..., 0, :, :] = at_once[..., 0, :, :]
    forward = kept[..., None] * at_once[..., None, :, :, :]  # right where t >= s
    backward = forward.swapaxes(-4, -3).swapaxes(-2, -1)
    shared = np.where((column >= steps)[..., None, None], forward, backward)

    tilt = terms.trend + (0 if model.stationary else scalar("start_slope")) * terms.memory
    trend = stacked("sigma2_trend")
    by_site = tilt.swapaxes(-2, -1)
    own = trend[..., None, None] * by_site[..., None] * by_site[..., None, :]
    return terms, Covariance(
        range=values["range"],
        tau2=values.get("tau2", 0.0),
        shared=shared.swapaxes(-4, -2).swapaxes(-3, -1),
        own=own + scalar("sigma2_level")[..., None],
        slope=slope,
        noise=noise,
        loading=np.stack([np.ones_like(tilt), tilt], axis=-1),
        variance=np.stack([scalar("sigma2_level")[..., 0] + 0 * trend, trend], axis=-1),
    )
