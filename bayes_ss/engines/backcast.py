"""The drift behind some paths, and their states before the first survey."""

from dataclasses import replace

import numpy as np

from bayes_ss.engines.base import Engine
from bayes_ss.engines.paths import Paths, with_total
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.joint.model import Joint
from bayes_ss.spec.model import is_trend
from bayes_ss.spec.registry import is_unaltered


def total_before(engine: Engine, paths: Paths, length: float, rng: np.random.Generator) -> Floats:
    """Draw the log of the total abundance a length of time before the paths begin, as (draw,).

    A stationary linear process looks the same backward, so it is run on from the first state.
    Anything else goes back as Brownian motion with drift.
    """
    first = replace(paths, times=paths.times[:1], states=paths.states[:, :1])
    model, terms = engine.model, engine.model.terms
    is_steady = is_unaltered(model) and not terms.growth and terms.change_point is None
    if is_steady and model.stationary:
        (states,) = engine.walk(first, np.array([length]), rng)
        return states[:, 0]
    # Unseen years have unknown covariates, whose effect is then part of the noise.
    mu, sigma2 = _of_total(paths, rng) if terms.growth else drift_and_noise(engine, paths, rng)
    noise = np.sqrt(sigma2 * length) * rng.standard_normal(len(paths))
    return with_total(first.states)[:, 0, -1] - mu * length + noise


def drift_and_noise(
    engine: Engine, paths: Paths, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return mu and sigma2 for each path: the model's own, or else drawn given the path's total."""
    if is_trend(engine.model) and is_unaltered(engine.model):
        return paths.values["mu"], paths.values["sigma2"]
    mu, sigma2 = _of_total(paths, rng)
    is_shared = (
        isinstance(engine.model, Joint) and paths.states.shape[-1] == engine.model.layout.size
    )
    return paths.values.get("mu", mu) if is_shared else mu, sigma2


def _of_total(paths: Paths, rng: np.random.Generator) -> tuple[Floats, Floats]:
    gaps, changes = np.diff(paths.times), np.diff(with_total(paths.states)[..., -1], axis=1)
    mean = changes.sum(axis=1) / gaps.sum()
    squares = np.sum((changes - mean[:, None] * gaps) ** 2 / gaps, axis=1)
    sigma2 = squares / rng.chisquare(max(gaps.size - 1, 1), len(paths))
    return mean + np.sqrt(sigma2 / gaps.sum()) * rng.standard_normal(len(paths)), sigma2
