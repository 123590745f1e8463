"""Draws of the parameters in proportion to the likelihood under weak priors, without PyMC.

Adaptive importance sampling: each round fits a mixture of t distributions to the weighted draws of
the last, with the weights tempered until they are even enough to do without that.
"""

import math
from typing import NamedTuple

import numpy as np
import scipy

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import EstimationError
from bayes_ss._progress import progress
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.paths import Draws

_DEGREES, _COMPONENTS, _MOST_ROUNDS = 5, 24, 25


class _Proposal(NamedTuple):
    centres: Floats
    root: Floats

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        spread = rng.standard_normal((size, len(self.root))) @ self.root.T
        spread /= np.sqrt(rng.chisquare(_DEGREES, (size, 1)) / _DEGREES)
        return self.centres[np.arange(size) % len(self.centres)] + spread

    def log_density(self, points: Floats) -> Floats:
        """Return it but for a constant."""
        white = (np.linalg.solve(self.root, each.T).T for each in (points, self.centres))
        squares = scipy.spatial.distance.cdist(*white, "sqeuclidean")
        return np.log(
            np.sum((1 + squares / _DEGREES) ** (-(_DEGREES + len(self.root)) / 2), axis=1)
        )


def plausible_values(
    engine: Engine, rng: np.random.Generator, effort: int = 1
) -> tuple[Draws, float]:
    """Return draws of every parameter and constant, and the effective number of them."""
    count, size = engine.likelihood.dimensions, engine.costs.most_draws
    trial, final = effort * (300 + size // 4), effort * (1500 + size)

    def weighed(points: Floats) -> tuple[Draws, Floats]:
        with np.errstate(all="ignore"):  # the far tails end with no weight
            draws, logs = engine.likelihood.weigh(points, rng)
        return draws, np.where(np.isfinite(logs), logs, -np.inf)

    if not count:
        return weighed(np.empty((size, 0)))[0], math.inf
    mixture, settled = _Proposal(np.zeros((1, count)), np.eye(count)), 0
    with progress("Weighing the parameters"):
        for _ in range(_MOST_ROUNDS):
            points = mixture.draw(trial, rng)
            logs, power = weighed(points)[1] - mixture.log_density(points), 1.0
            while _effective(_weights(power * logs)) < 0.1 * trial and power > 1e-12:
                power *= 0.7
            weights = _weights(power * logs)
            covariance = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
            centres = points[_resample(weights, _COMPONENTS, rng)]
            mixture = _Proposal(centres, _root(0.4 * covariance))
            if (settled := settled + (power == 1)) == 2:
                break
        draws, logs = weighed(points := mixture.draw(final, rng))
    weights = _weights(logs - mixture.log_density(points))
    chosen = _resample(weights, size, rng)
    return {name: x[chosen] for name, x in draws.items()}, _effective(weights)


def _weights(logs: Floats) -> Floats:
    if np.isfinite(logs).sum() < 20:
        raise EstimationError("The likelihood is zero for nearly all values. Use a Bayesian fit.")
    return scipy.special.softmax(logs)


def _root(covariance: Floats) -> Floats:
    try:
        return np.asarray(np.linalg.cholesky(covariance), float)
    except np.linalg.LinAlgError:
        raise EstimationError(
            "The plausible values of the parameters could not be found. Use a Bayesian fit."
        ) from None


def _effective(weights: Floats) -> float:
    return float(1 / np.sum(weights**2))


def _resample(weights: Floats, size: int, rng: np.random.Generator) -> Integers:
    """Resample systematically, which adds the least noise."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals / totals[-1], (np.arange(size) + rng.random()) / size)
