"""Laplace's approximation as a function of named values, for one set of rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.general.laplace import Corrected, Laplace, LatentMode
from bayes_ss.spec.evaluation import COMPLEX_STEP, Evaluation
from bayes_ss.spec.priors import Tensor, Values

_BESIDE = 1e-12


@dataclass
class Integral:
    """It starts from the last mode that it found, so each thread needs one of its own.

    Attributes
    ----------
    theta_of
        Gives the elements of theta at some values, which may be those of `complex_step`.
    means
        The names of the parameters that are integrated out, which are the last elements of u.
    """

    laplace: Laplace
    theta_of: Callable[[Values], list[Tensor]]
    means: list[str]
    rows: Floats
    _last: Floats | None = None

    def observing(self, rows: Floats) -> Self:
        """Return the same for other rows."""
        return replace(self, rows=np.asarray(rows, float), _last=None)

    def theta_at(self, values: Values) -> Floats:
        """Return theta, without any derivatives."""
        return real_and_jacobian(self.theta_of(values))[0]

    def mode(self, values: Values, weights: Floats | None = None) -> LatentMode | None:
        """Return the law of u given every row, or given those that have a weight."""
        given = self.laplace.density.start._replace(theta=self.theta_at(values), rows=self.rows)
        if weights is not None:
            given = given._replace(weights=weights.astype(float))
        if mode := self.laplace.mode(given, self._last):
            self._last = mode.latent
        return mode

    def evaluate(self, values: Values) -> Evaluation:
        """Return the approximation, with its gradient if the values carry derivatives."""
        if (mode := self.mode(values)) is None:
            return Evaluation(-math.inf, means=dict.fromkeys(self.means, math.nan))
        point = self._with_means(mode, values) if self.means else Evaluation(mode.loglik)
        _, jacobian = real_and_jacobian(self.theta_of(values))
        if not jacobian.size:
            return point
        gradient = self.laplace.gradient(mode)
        if not np.isfinite(gradient).all():  # that of c**0 is NaN where c is exactly 0
            beside = mode.given._replace(theta=mode.given.theta + _BESIDE * (mode.given.theta == 0))
            gradient = self.laplace.gradient(mode._replace(given=beside))
        gradient = gradient @ jacobian
        return point._replace(gradient=gradient) if np.isfinite(gradient).all() else point

    def correction(self, values: Values) -> Corrected:
        """Return what importance sampling adds to the approximation."""
        if (mode := self.mode(values)) is None:
            return Corrected(0.0, math.inf)
        loglik, error = self.laplace.corrected(mode)
        return Corrected(loglik - mode.loglik, error)

    def _with_means(self, mode: LatentMode, values: Values) -> Evaluation:
        """Add the best means. Any that are among the values are held, at the cost of their miss."""
        count = len(self.means)
        units = np.eye(count, mode.latent.size, mode.latent.size - count)
        covariance = np.array([mode.factor.solve(unit)[-count:] for unit in units])
        best, loglik = mode.latent[-count:], mode.loglik
        is_held = np.array([name in values for name in self.means])
        if is_held.any():
            miss = np.array([values[name] for name in self.means if name in values]) - best[is_held]
            gain = np.linalg.solve(covariance[np.ix_(is_held, is_held)], miss)
            loglik -= 0.5 * miss @ gain
            best = best + covariance[:, is_held] @ gain
        variances, directions = np.linalg.eigh(covariance)
        means = {name: x for name, x in zip(self.means, best, strict=True) if name not in values}
        return Evaluation(loglik, means=means, root=directions * np.sqrt(abs(variances)))


def real_and_jacobian(elements: list[Tensor]) -> tuple[Floats, Floats]:
    """Return a vector, and its (element, coordinate) derivatives if it came from `complex_step`."""
    stacked = np.array(np.broadcast_arrays(*map(np.atleast_1d, elements)), ndmin=2)
    if not elements or not np.iscomplexobj(stacked):
        return stacked.real.ravel().astype(float), np.empty((len(elements), 0))
    return stacked.real[:, 0].copy(), stacked.imag / COMPLEX_STEP
