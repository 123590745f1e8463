"""Errors with heavy tails: Student's t is a normal whose variance is random."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.engines.base import Contrasts
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.surface import Surface
from bayes_ss.engines.vector.approximate import ApproximateEngine
from bayes_ss.engines.vector.common import draw_given
from bayes_ss.engines.vector.means import Means
from bayes_ss.kernels.vector.filtering import System, smooth_each
from bayes_ss.kernels.vector.mixture import mixture_each
from bayes_ss.spec.evaluation import Evaluation
from bayes_ss.spec.observation.student import DEGREES
from bayes_ss.spec.priors import Values
from bayes_ss.spec.system import Design

# The trapezoid rule in the log of the precision. It gives the density to 0.1% out to 300 scales.
_LOG_PRECISIONS = np.arange(-12.4, 2.1, 0.8)
_SIZES = np.exp(-_LOG_PRECISIONS)
_CHANCES = scipy.special.softmax(DEGREES / 2 * (_LOG_PRECISIONS - 1 / _SIZES))
_SWEEPS, _REWEIGHTINGS, _FLAT = 8, 4, 1e5
# Reweighted least squares overstates the information of Student's t by this factor.
_WIDER = (DEGREES + 3) / (DEGREES + 1)


class StudentEngine(ApproximateEngine):
    """Its likelihood comes from a Gaussian-sum filter, and its paths from Gibbs sampling."""

    def prepare(self, method: str) -> None:
        """Also refuse a model that has no error for the tails to belong to."""
        super().prepare(method)
        if self.constants.get("tau2") == 0 and not self.design.known.all():
            raise DataError("With tau2 fixed at 0 there is no error to have heavy tails. Free it.")

    def logliks(self, draws: Draws) -> Floats:
        """Return the log-likelihood of each draw."""
        return self._row_logliks(draws).sum(axis=1)

    def one_step_logliks(self, draws: Draws) -> Floats:
        """Add up the densities of each time's rows, each given those before it."""
        total = np.zeros((self.data.times.size, len(logs := self._row_logliks(draws))))
        np.add.at(total, self.data.time_index[self.design.rows], logs.T)
        return total.T

    def _row_logliks(self, draws: Draws) -> Floats:
        return self._by_draw(lambda some: _filtered(self.design.batch(some, self.y))[0], draws)

    def _expanded(self, values: Values, signal: Floats) -> tuple[Floats, Floats]:
        return self.y, (DEGREES * self.design.error(values) + (self.y - signal) ** 2) / (
            DEGREES + 1
        )

    def _draw_states(self, design: Design, draws: Draws, rng: np.random.Generator) -> Floats:
        """Start from the filter's own view of which rows are outliers, and refine it exactly."""
        system = design.batch(draws, self.y)
        error = system.error_variance * _filtered(system, rng)[1]
        for _ in range(_SWEEPS):
            states = draw_given(system._replace(error_variance=error), rng)
            miss = system.observed[..., 0] - states[:, design.time_index, 0]
            error = (DEGREES * system.error_variance + miss**2) / rng.chisquare(
                DEGREES + 1, miss.shape
            )
            error *= system.error_variance > 0
        return states


class StudentTrendEngine(StudentEngine):
    """A trend from an unknown start. Its differences have no spike, so they are the default."""

    methods = ("differences", *StudentEngine.methods)

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Return the log-density of the rows, or of their differences."""
        if kind != "differences":
            return super().loglik(values, kind)
        return self._of_differences({n: x for n, x in values.items() if n != "x0"}).loglik

    def contrasts(self, kind: str) -> Contrasts:
        """Differences remove the start."""
        removed = int(kind == "differences")
        return Contrasts(self.y.size - removed, removed)

    def _surface(self, kind: str) -> Surface:
        full = replace(self._climbed(), spikeless_method="differences")
        if kind == "ml":
            return full
        axes = {name: axis for name, axis in full.axes.items() if name != "x0"}
        evaluate: Any = type(self)._of_differences
        return replace(full, kind=kind, evaluate=evaluate, axes=axes, spike=())

    def _of_differences(self, values: Values) -> Evaluation:
        """Integrate x0 out by a start that is all but flat, and estimate it by reweighting."""
        both = (
            Means.flat({"x0": None}, 1)
            ._replace(centre=self.y[:1])
            .system(self.design, values, self.y)
        )
        shift, target = (np.ascontiguousarray(x[..., 1:]) for x in (both.intercept, both.observed))
        noise, flat = both.process_covariance.copy(), _FLAT * self.scales.change
        noise[0, 0, 0, 0] += flat
        system = both._replace(intercept=shift, observed=target, process_covariance=noise)
        loglik = _filtered(system)[0].sum() + 0.5 * math.log(2 * math.pi * flat)
        error = self.working(values)[1][None]
        for _ in range(_REWEIGHTINGS):
            mean, variance, _, _, score, _ = smooth_each(system._replace(error_variance=error))
            error = (DEGREES * system.error_variance + (error * score[..., 0]) ** 2) / (DEGREES + 1)
        best, sd = (
            mean[0, 0, 0, 0],
            math.sqrt(max(variance[0, 0, 0], 0) * _WIDER)
            * system.error_variance[0, 0].astype(bool),
        )
        if "x0" in values:
            return Evaluation(loglik - 0.5 * ((values["x0"] - best) / np.float64(sd)) ** 2)
        return Evaluation(
            loglik, means={"x0": best if sd else target[0, 0, 0]}, root=np.full((1, 1), sd)
        )


def _filtered(system: System, rng: np.random.Generator | None = None) -> tuple[Floats, Floats]:
    shape = system.error_variance.shape
    return mixture_each(system, _SIZES, _CHANCES, rng.random(shape) if rng else np.zeros(shape))
