"""The drift behind some paths, and their states before the first survey."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.paths import Paths
from bayes_ss.spec.joint.model import Joint
from bayes_ss.spec.model import Model, is_trend
from bayes_ss.spec.registry import is_unaltered


class BrownianMotion(NamedTuple):
    """Its drift and its variance per unit of time, for each path."""

    mu: Floats
    sigma2: Floats


def total_before(
    model: Model,
    walk: Callable[[Paths, Floats, np.random.Generator], Iterator[Floats]],
    paths: Paths,
    length: float,
    rng: np.random.Generator,
) -> Floats:
    """Draw the log of the total abundance a length of time before the paths begin, as (draw,).

    A stationary linear process looks the same backward, so it is run on from the first state.
    Anything else goes back as Brownian motion with drift.
    """
    first, terms = paths.during(slice(1)), model.terms
    is_steady = is_unaltered(model) and terms.is_steady
    if is_steady and model.stationary:
        (states,) = walk(first, np.array([length]), rng)
        return states[:, 0]
    # Unseen years have unknown covariates, whose effect is then part of the noise.
    is_driven = not terms._replace(change_point=None).is_steady
    mu, sigma2 = drift_of_total(paths, rng) if is_driven else drift_and_noise(model, paths, rng)
    noise = np.sqrt(sigma2 * length) * rng.standard_normal(len(paths))
    return first.whole.states[:, 0, 0] - mu * length + noise


def drift_and_noise(model: Model, paths: Paths, rng: np.random.Generator) -> BrownianMotion:
    """Return the model's own, or else draw them given each path's total.

    The mean of pooled drifts is not the total's, since it counts a tiny colony as much as any.
    """
    if is_trend(model) and is_unaltered(model):
        return BrownianMotion(paths.values["mu"], paths.values["sigma2"])
    of_total = drift_of_total(paths, rng)
    if isinstance(model, Joint) and not model.layout.is_pooled and "mu" in paths.values:
        return of_total._replace(mu=paths.values["mu"])
    return of_total


def drift_of_total(paths: Paths, rng: np.random.Generator) -> BrownianMotion:
    """Draw them given each path of the total, under flat priors on mu and on ln(sigma2)."""
    gaps = np.diff(paths.times)
    changes = np.diff(paths.whole.states[..., 0], axis=1)
    mean = changes.sum(axis=1) / gaps.sum()
    squares = np.sum((changes - mean[:, None] * gaps) ** 2 / gaps, axis=1)
    sigma2 = squares / rng.chisquare(max(gaps.size - 1, 1), len(paths))
    mu = mean + np.sqrt(sigma2 / gaps.sum()) * rng.standard_normal(len(paths))
    return BrownianMotion(mu, sigma2)
