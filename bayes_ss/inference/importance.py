"""Draws of the parameters in proportion to the likelihood under weak priors, without PyMC.

This is adaptive importance sampling. It works on normal scores z, in which the prior is standard
normal, and which the engine turns into parameters. A draw from a proposal q has the weight

    w = posterior(z) / q(z),    and a sample has the effective size sum(w)^2 / sum(w^2)

Each round fits q, a mixture of t distributions, to the weighted draws of the last. While q is poor
a few draws have all the weight, so the weights are tempered: raised to a power below 1. Once they
are even enough to do without that, a last and larger sample is resampled by its weights.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import EstimationError
from bayes_ss._progress import progress
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.paths import Draws

_DEGREES_OF_FREEDOM = 5  # tails heavier than the posterior's keep the weights bounded
_COMPONENTS = 24  # more follow a curved ridge better, and make the proposal's density dearer
# Each component has this share of the draws' covariance. The scatter of the centres adds the rest.
_COMPONENT_COVARIANCE = 0.4

_MOST_ROUNDS = 25  # ends the adaptation if the weights never even out
_UNTEMPERED_ROUNDS = 2  # needed to end it sooner, since one may be luck
_LEAST_EFFECTIVE_SHARE = 0.1  # of a round's draws. With fewer, the next proposal would collapse
_COOLING = 0.7  # each try multiplies the power by this. Nearer 1 wastes less, but takes more tries
_LEAST_POWER = 1e-12  # ends the tries if most draws have no weight at any power
_FEWEST_POSSIBLE = 20  # draws of a positive likelihood. Fewer cannot shape a proposal

# The sizes of the samples grow with the number of draws that are wanted, from these.
_LEAST_IN_A_ROUND = 300  # enough to estimate a covariance
_SPARE_IN_THE_LAST = 1500  # so that resampling repeats few draws


class PlausibleValues(NamedTuple):
    """Equally weighted draws."""

    draws: Draws  # of every parameter and constant
    effective_size: float  # of the weighted sample that they were taken from


def plausible_values(engine: Engine, rng: np.random.Generator, effort: int = 1) -> PlausibleValues:
    """Draw the parameters. `effort` multiplies the size of every sample that is weighed."""
    count, size = engine.likelihood.dimensions, engine.costs.most_draws

    def weigh(points: Floats) -> _Weighed:
        with np.errstate(all="ignore"):  # the far tails end with no weight
            draws, logs = engine.likelihood.weigh(points, rng)
        return _Weighed(draws, log_posterior=np.where(np.isfinite(logs), logs, -np.inf))

    if not count:  # every parameter is fixed
        return PlausibleValues(weigh(np.empty((size, 0))).draws, effective_size=math.inf)
    with progress("Weighing the parameters"):
        proposal = _adapted_proposal(
            weigh, dimensions=count, round_size=effort * (_LEAST_IN_A_ROUND + size // 4), rng=rng
        )
        points = proposal.draw(effort * (_SPARE_IN_THE_LAST + size), rng)
        sample = weigh(points)
    weights = _normalised(sample.log_posterior - proposal.log_density(points))
    chosen = _resample(weights, size, rng)
    draws = {name: values[chosen] for name, values in sample.draws.items()}
    return PlausibleValues(draws, _effective_size(weights))


class _Weighed(NamedTuple):
    """What the engine makes of some points."""

    draws: Draws
    log_posterior: Floats  # (point,), but for a constant


class _Proposal(NamedTuple):
    """An equal mixture of multivariate t distributions, which share one scale matrix."""

    centres: Floats  # (component, dimension)
    root: Floats  # (dimension, dimension): the Cholesky factor of that matrix

    def draw(self, size: int, rng: np.random.Generator) -> Floats:
        """Return (point, dimension). The components take turns, which adds no noise."""
        components, dimensions = self.centres.shape
        offsets = rng.standard_normal((size, dimensions)) @ self.root.T
        offsets /= np.sqrt(rng.chisquare(_DEGREES_OF_FREEDOM, (size, 1)) / _DEGREES_OF_FREEDOM)
        return self.centres[np.arange(size) % components] + offsets

    def log_density(self, points: Floats) -> Floats:
        """Return ``ln sum_k (1 + |root^-1 (z - centre_k)|^2 / df)^(-(df + dimensions) / 2)``.

        That is the log-density, but for a constant.
        """
        whitened_points = np.linalg.solve(self.root, points.T).T
        whitened_centres = np.linalg.solve(self.root, self.centres.T).T
        squares = scipy.spatial.distance.cdist(whitened_points, whitened_centres, "sqeuclidean")
        exponent = -(_DEGREES_OF_FREEDOM + len(self.root)) / 2
        return np.log(np.sum((1 + squares / _DEGREES_OF_FREEDOM) ** exponent, axis=1))


def _adapted_proposal(
    weigh: Callable[[Floats], _Weighed], dimensions: int, round_size: int, rng: np.random.Generator
) -> _Proposal:
    """Start from about the prior, and refit the proposal until its weights need no tempering."""
    proposal = _Proposal(centres=np.zeros((1, dimensions)), root=np.eye(dimensions))
    untempered_rounds = 0
    for _ in range(_MOST_ROUNDS):
        points = proposal.draw(round_size, rng)
        log_weights = weigh(points).log_posterior - proposal.log_density(points)
        power = _tempering_power(log_weights)
        weights = _normalised(power * log_weights)
        covariance = np.atleast_2d(np.cov(points.T, aweights=weights, ddof=0))
        proposal = _Proposal(
            centres=points[_resample(weights, _COMPONENTS, rng)],
            root=_cholesky(_COMPONENT_COVARIANCE * covariance),
        )
        if power == 1:
            untempered_rounds += 1
        if untempered_rounds == _UNTEMPERED_ROUNDS:
            break
    return proposal


def _tempering_power(log_weights: Floats) -> float:
    """Lower a power from 1 until the weights, raised to it, leave enough effective draws."""
    least_size = _LEAST_EFFECTIVE_SHARE * log_weights.size
    power = 1.0
    while _effective_size(_normalised(power * log_weights)) < least_size and power > _LEAST_POWER:
        power *= _COOLING
    return power


def _normalised(log_weights: Floats) -> Floats:
    """Return weights that add up to 1."""
    if np.isfinite(log_weights).sum() < _FEWEST_POSSIBLE:
        raise EstimationError("The likelihood is zero for nearly all values. Use a Bayesian fit.")
    return scipy.special.softmax(log_weights)


def _cholesky(covariance: Floats) -> Floats:
    try:
        return np.asarray(np.linalg.cholesky(covariance), float)
    except np.linalg.LinAlgError:
        raise EstimationError(
            "The plausible values of the parameters could not be found. Use a Bayesian fit."
        ) from None


def _effective_size(weights: Floats) -> float:
    return float(1 / np.sum(weights**2))


def _resample(weights: Floats, size: int, rng: np.random.Generator) -> Integers:
    """Choose indices systematically, at even steps from one random start, to add little noise."""
    cumulative = np.cumsum(weights)
    return np.searchsorted(cumulative / cumulative[-1], (np.arange(size) + rng.random()) / size)
