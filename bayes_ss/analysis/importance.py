"""Draws of the parameters in proportion to the likelihood under weak priors, without PyMC.

The priors are the defaults, but flat near 0 in each standard deviation and not in its square. That
brings the coverage of forecasts nearer to their level when one variance is small.

Adaptive importance sampling: each round fits a mixture of t distributions to the weighted draws of
the last, with the weights tempered until they are even enough to do without that.
"""

import math
from typing import Any, NamedTuple

import numpy as np
import scipy

from bayes_ss._errors import EstimationError
from bayes_ss._progress import progress
from bayes_ss.inference.result import Fit
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.evaluation import log_densities
from bayes_ss.spec.parameters import Prior
from bayes_ss.spec.quadrature import GridFilter
from bayes_ss.spec.series import scales_of

_DEGREES, _COMPONENTS, _MOST_ROUNDS = 5, 24, 25
_VARIANCES = ("sigma2", "beta2", "tau2", "omega2", "dispersion")


class _Mixture(NamedTuple):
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
    fit: Fit, size: int, rng: np.random.Generator
) -> tuple[dict[str, Floats], float]:
    """Return draws of every parameter and constant, and the effective number of them."""
    target, count = _Target(fit), len(fit.model.free)
    if not count:
        return target.values(np.empty((size, 0)))[0], math.inf
    trial, final = (1200, 6000) if fit.model._is_gaussian else (600, 2400)
    mixture, settled = _Mixture(np.zeros((1, count)), np.eye(count)), 0
    with progress("Weighing the parameters"):
        for _ in range(_MOST_ROUNDS):
            points = mixture.draw(trial, rng)
            logs, power = target(points) - mixture.log_density(points), 1.0
            while _effective(_weights(power * logs)) < 0.1 * trial and power > 1e-12:
                power *= 0.7
            weights = _weights(power * logs)
            covariance = np.atleast_2d(np.cov(points.T, aweights=weights))
            centres = points[_resample(weights, _COMPONENTS, rng)]
            mixture = _Mixture(centres, np.asarray(np.linalg.cholesky(0.4 * covariance), float))
            if (settled := settled + (power == 1)) == 2:
                break
        points = mixture.draw(final, rng)
        weights = _weights(target(points) - mixture.log_density(points))
    return target.values(points[_resample(weights, size, rng)])[0], _effective(weights)


class _Target:
    """Each coordinate is standard normal under the prior, or is a mean in units of its anchor."""

    def __init__(self, fit: Fit) -> None:
        self._model, self._series, self._scales = fit.model, fit._series, scales_of(fit.data)
        declared = {name: fit.model._quantities[name].prior for name in fit.model.free}
        self._priors = {name: prior(self._scales) for name, prior in declared.items() if prior}
        self._typical_count = float(np.mean(fit.data.abundance))

    def __call__(self, points: Floats) -> Floats:
        with np.errstate(all="ignore"):  # the far tails end with no weight
            values, logs = self.values(points)
            inside = np.flatnonzero(
                np.isfinite(logs) & np.isfinite(list(values.values())).all(axis=0)
            )
            kept, logliks = {n: x[inside] for n, x in values.items()}, np.full(logs.size, -np.inf)
            if self._model._is_gaussian:
                logliks[inside] = log_densities(self._model, self._series, kept)
            else:
                grid = GridFilter(self._model, self._series)
                logliks[inside] = [grid.loglik(each) for each in one_by_one(kept)]
            return np.where(np.isfinite(logs + logliks), logs + logliks, -np.inf)

    def values(self, points: Floats) -> tuple[dict[str, Floats], Floats]:
        """Return the parameters, and the log-density of the points under the prior."""
        model, size = self._model, len(points)
        values = {name: np.full(size, value) for name, value in self._series.constants.items()}
        places, logs = dict(zip(self._priors, points.T, strict=True)), np.zeros(size)
        anchored = [name for name in places if model._is_anchored(name)]
        for name in [*(name for name in places if name not in anchored), *anchored]:
            prior, place, anchor = self._priors[name], places[name], model._quantities[name].anchor
            if anchor is not None and name in anchored:
                error = model._observer.log_variance(values, 1, self._typical_count)
                centre, width = anchor(self._scales, {**model._implied, **values, "tau2": error})
                place = (centre + width * place - prior.arguments["mu"]) / prior.arguments["sigma"]
                logs += np.log(width)
            logs -= np.where(
                np.abs(place) < (np.inf if prior.family == "Normal" else 7), place**2 / 2, np.inf
            )
            convert = _variance_from_normal if name in _VARIANCES else _from_normal
            values[prior.on or name] = convert(prior, place)
        for name, prior in reversed(self._priors.items()):
            if prior.convert is not None:
                values[name] = prior.convert(values)
        return values, logs


def one_by_one(values: dict[str, Floats]) -> list[dict[str, Any]]:
    """Split arrays of draws into a mapping for each draw."""
    return [dict(zip(values, row, strict=True)) for row in zip(*values.values(), strict=True)]


def _from_normal(prior: Prior, place: Floats) -> Floats:
    given = prior.arguments
    if prior.family == "Exponential":
        return -scipy.special.log_ndtr(-place) / given["lam"]
    if prior.family == "Uniform":
        return given["lower"] + (given["upper"] - given["lower"]) * scipy.special.ndtr(place)
    value = given["mu"] + given["sigma"] * place
    return np.exp(value) if prior.family == "LogNormal" else value


def _variance_from_normal(prior: Prior, place: Floats) -> Floats:
    """Keep the prior's mean, with a half-normal square root."""
    return scipy.special.ndtri(scipy.special.ndtr(-place) / 2) ** 2 / prior.arguments["lam"]


def _weights(logs: Floats) -> Floats:
    if np.isfinite(logs).sum() < 20:
        raise EstimationError("The likelihood is zero for nearly all values. Use a Bayesian fit.")
    return scipy.special.softmax(logs)


def _effective(weights: Floats) -> float:
    return float(1 / np.sum(weights**2))


def _resample(weights: Floats, size: int, rng: np.random.Generator) -> Any:
    """Resample systematically, which adds the least noise."""
    totals = np.cumsum(weights)
    return np.searchsorted(totals / totals[-1], (np.arange(size) + rng.random()) / size)
