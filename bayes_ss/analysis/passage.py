"""The chance of having reached a threshold, for each draw of the parameters."""

import math

import numpy as np
import scipy

from bayes_ss.analysis.ensemble import Ensemble
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.evaluation import with_derived

_DRAWS, _PATHS, _MOST_SUBSTEPS = 500, 400, 8


def brownian_passage(distance: Floats, mu: Floats, sigma2: Floats, elapsed: Floats) -> Floats:
    """Return the chance that Brownian motion with drift has fallen by a distance."""
    with np.errstate(all="ignore"):  # no noise and no distance are handled below
        spread = np.sqrt(sigma2 * elapsed)
        returned = scipy.special.log_ndtr((mu * elapsed - distance) / spread)
        chance = scipy.special.ndtr(-(distance + mu * elapsed) / spread)
        chance += np.exp(np.minimum(returned - 2 * mu * distance / sigma2, 0))
    chance = np.where(sigma2 > 0, np.minimum(chance, 1), distance + mu * elapsed <= 0)
    return np.where(distance > 0, chance, 1.0)


def passage(
    ensemble: Ensemble, threshold: float, elapsed: Floats, rng: np.random.Generator
) -> Floats:
    """Return the chance as (draw, time): in closed form for a trend, or else by simulation."""
    if not ensemble.model._is_trend:
        return simulated_passage(ensemble, threshold, elapsed, rng)
    mu, sigma2 = (ensemble.values[name][:, None] for name in ("mu", "sigma2"))
    return brownian_passage(ensemble.present[:, None] - threshold, mu, sigma2, elapsed)


def simulated_passage(
    ensemble: Ensemble, threshold: float, elapsed: Floats, rng: np.random.Generator
) -> Floats:
    """Walk paths forward. In continuous time, add the chance of a dip between two steps."""
    ensemble, model = ensemble.thinned(_DRAWS), ensemble.model
    values = {name: x[:, None] for name, x in with_derived(model, ensemble.values).items()}
    theta, gaps, parts = values.get("theta", np.zeros(1)), np.diff(elapsed, prepend=0), 1
    if not model._whole_steps:  # over a short step the path is nearly a Brownian bridge
        parts = min(math.ceil(3 * np.quantile(theta, 0.9) * gaps.max() + 1e-9), _MOST_SUBSTEPS)
    gaps = np.repeat(gaps / parts, parts)
    height = np.maximum(ensemble.present[:, None] - threshold, 0) + np.zeros(_PATHS)
    alive, chances = 1.0 * (height > 0), []
    for gap, states in zip(gaps, ensemble.walk(np.cumsum(gaps), _PATHS, rng), strict=True):
        before, height = height, np.maximum(states - threshold, 0)
        if model._whole_steps:
            alive *= height > 0
        else:
            with np.errstate(all="ignore"):
                stretch = np.where(theta > 0, np.sinh(theta * gap) / theta, gap)
                exponent = -2 * before * height / (values[model._process_variance] * stretch)
            alive *= np.where(before * height > 0, -np.expm1(exponent), 0)
        chances.append(1 - alive.mean(axis=1))
    chance = np.transpose(chances[parts - 1 :: parts])
    is_certain = not model.free and np.ptp(ensemble.present) < 1e-9  # all spread is then noise
    return chance.mean(axis=0, keepdims=True) if is_certain else chance
