"""The drift behind some paths, and their states before the first survey."""

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.base import Engine
from bayes_ss.engines.paths import Paths
from bayes_ss.spec.joint.model import Joint
from bayes_ss.spec.model import is_trend
from bayes_ss.spec.registry import is_unaltered


def total_before(engine: Engine, paths: Paths, length: float, rng: np.random.Generator) -> Floats:
    """Draw the log of the total abundance a length of time before the paths begin, as (draw,).

    A stationary linear process looks the same backward, so it is run on from the first state.
    Anything else goes back as Brownian motion with drift.
    """
    first = paths.during(slice(1))
    model, terms = engine.model, engine.model.terms
    is_steady = is_unaltered(model) and not terms.growth and terms.change_point is None
    if is_steady and model.stationary:
        (states,) = engine.walk(first, np.array([length]), rng)
        return states[:, 0]
    # Unseen years have unknown covariates, whose effect is then part of the noise.
    mu, sigma2 = drift_of_total(paths, rng) if terms.growth else drift_and_noise(engine, paths, rng)
    noise = np.sqrt(sigma2 * length) * rng.standard_normal(len(paths))
    return first.whole.states[:, 0, 0] - mu * length + noise


def drift_and_noise(
    engine: Engine, paths: Paths, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """Return mu and sigma2 for each path: the model's own, or else drawn given the path's total.

    The mean of pooled drifts is not the total's, since it counts a tiny colony as much as any.
    """
    model = engine.model
    if is_trend(model) and is_unaltered(model):
        return paths.values["mu"], paths.values["sigma2"]
    mu, sigma2 = drift_of_total(paths, rng)
    is_shared = isinstance(model, Joint) and not model.layout.is_pooled
    return paths.values.get("mu", mu) if is_shared else mu, sigma2


def drift_of_total(paths: Paths, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Draw mu and sigma2 given each path of the total, as if that were Brownian motion."""
    gaps, changes = np.diff(paths.times), np.diff(paths.whole.states[..., 0], axis=1)
    mean = changes.sum(axis=1) / gaps.sum()
    squares = np.sum((changes - mean[:, None] * gaps) ** 2 / gaps, axis=1)
    sigma2 = squares / rng.chisquare(max(gaps.size - 1, 1), len(paths))
    return mean + np.sqrt(sigma2 / gaps.sum()) * rng.standard_normal(len(paths)), sigma2
