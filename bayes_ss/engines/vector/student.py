"""Errors with heavy tails.

Student's t with v degrees of freedom and the scale s is a normal whose variance is random. Given an
error e, that variance is ``(v s**2 + e**2) / chi-square(v + 1)``.
"""

import math
from dataclasses import replace

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.engines.likelihood import Contrasts
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.search.multistart import MultistartSurface
from bayes_ss.engines.vector.approximate import ApproximateLikelihood
from bayes_ss.engines.vector.batches import draw_states
from bayes_ss.engines.vector.likelihood import WorkingRows
from bayes_ss.engines.vector.means import Means
from bayes_ss.kernels.vector.filtering import smooth_each
from bayes_ss.kernels.vector.mixture import mixture_each
from bayes_ss.kernels.vector.system import System
from bayes_ss.spec.evaluation import Evaluation
from bayes_ss.spec.observation.student import DEGREES
from bayes_ss.spec.priors import Values
from bayes_ss.spec.system import Design

# The trapezoid rule in the log of the precision. It gives the density to 0.1% out to 300 scales.
_LOG_PRECISIONS = np.arange(-12.4, 2.1, 0.8)
_SIZES = np.exp(-_LOG_PRECISIONS)
_CHANCES = scipy.special.softmax(DEGREES / 2 * (_LOG_PRECISIONS - 1 / _SIZES))
_SWEEPS = 8  # of Gibbs sampling, which starts from a draw that is already close
_REWEIGHTINGS = 4
_DIFFUSE = 1e5  # times the data's variance: a start that is all but flat
# Reweighted least squares overstates the information of Student's t by this factor.
_WIDER = (DEGREES + 3) / (DEGREES + 1)


class StudentLikelihood(ApproximateLikelihood):
    """Its likelihood comes from a Gaussian-sum filter, and its paths from Gibbs sampling."""

    def check(self, method: str) -> None:
        """Refuse a model that has no error for the tails to belong to."""
        if self.binding.constants.get("tau2") == 0 and not self.binding.design.known_variance.all():
            raise DataError("With tau2 fixed at 0 there is no error to have heavy tails. Free it.")

    def logliks(self, draws: Draws) -> Floats:
        """Return the log-likelihood of each draw."""
        return self._row_logliks(draws).sum(axis=1)

    def one_step_logliks(self, draws: Draws) -> Floats:
        """Add up the densities of each time's rows, each given those before it."""
        return self._sum_by_survey(self._row_logliks(draws))

    def _row_logliks(self, draws: Draws) -> Floats:
        design, y = self.binding.design, self.binding.y
        return self._by_draw(lambda some: _row_logliks(design.batch(some, y)), draws)

    def _expanded(self, values: Values, signal: Floats) -> WorkingRows:
        y = self.binding.y
        return WorkingRows(y, _reweighted(self.binding.design.error(values), y - signal))

    def _draw_states(self, design: Design, draws: Draws, rng: np.random.Generator) -> Floats:
        """Start from the filter's own view of which rows are outliers, and refine it exactly."""
        system = design.batch(draws, self.binding.y)
        scale2 = system.error_variance
        _, sizes = mixture_each(system, _SIZES, _CHANCES, rng.random(scale2.shape))
        variance = scale2 * sizes
        for _ in range(_SWEEPS):
            states = draw_states(system._replace(error_variance=variance), rng)
            error = system.observed[..., 0] - states[:, design.time_index, 0]
            variance = (DEGREES * scale2 + error**2) / rng.chisquare(DEGREES + 1, error.shape)
            variance[scale2 == 0] = 0.0
        return states


class StudentTrendLikelihood(StudentLikelihood):
    """A trend from an unknown start. Its differences have no spike, so they are the default."""

    methods = ("differences", *StudentLikelihood.methods)

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Return the log-density of the rows, or of their differences."""
        if kind != "differences":
            return super().loglik(values, kind)
        return self._of_differences({n: x for n, x in values.items() if n != "x0"}).loglik

    def contrasts(self, kind: str) -> Contrasts:
        """Differences remove the start."""
        removed = int(kind == "differences")
        return Contrasts(self.binding.y.size - removed, removed)

    def _new_surface(self, kind: str) -> MultistartSurface:
        full = self._full_surface()
        spike = full.spike._replace(method_without="differences")
        if kind == "ml":
            return replace(full, spike=spike)
        return replace(
            full,
            kind=kind,
            objective_of=lambda binding: type(self)(binding)._of_differences,
            axes={name: axis for name, axis in full.axes.items() if name != "x0"},
            spike=spike._replace(variances=()),
        )

    def _of_differences(self, values: Values) -> Evaluation:
        """Integrate x0 out by a diffuse start. If it is given, it is held about its estimate."""
        system = self._from_diffuse_start(values)
        diffuse = _DIFFUSE * self.binding.scales.change
        loglik = _row_logliks(system)[0].sum() + 0.5 * math.log(2 * math.pi * diffuse)
        best, sd = self._start(system, values)
        if "x0" in values:
            return Evaluation(loglik - 0.5 * ((values["x0"] - best) / np.float64(sd)) ** 2)
        return Evaluation(loglik, means={"x0": best}, root=np.full((1, 1), sd))

    def _from_diffuse_start(self, values: Values) -> System:
        binding = self.binding
        at_first_row = Means.flat({"x0": None}, integrated=1)._replace(centre=binding.y[:1])
        system = at_first_row.system(binding.design, values, binding.y)
        system.process_covariance[0, 0, 0, 0] += _DIFFUSE * binding.scales.change
        return system._replace(
            intercept=np.ascontiguousarray(system.intercept[..., 1:]),
            observed=np.ascontiguousarray(system.observed[..., 1:]),
        )

    def _start(self, system: System, values: Values) -> tuple[float, float]:
        """Estimate x0 and its standard error, by reweighted least squares."""
        if not system.error_variance[0, 0]:
            return system.observed[0, 0, 0], 0.0
        variance = self.working_rows(values).error_variance[None]
        for _ in range(_REWEIGHTINGS):
            smoothed = smooth_each(system._replace(error_variance=variance))
            variance = _reweighted(system.error_variance, variance * smoothed.row_score[..., 0])
        return smoothed.mean[0, 0, 0, 0], math.sqrt(max(smoothed.variance[0, 0, 0], 0) * _WIDER)


def _reweighted(scale2: Floats, error: Floats) -> Floats:
    """Return the inverse of each row's expected precision, given its error."""
    return (DEGREES * scale2 + error**2) / (DEGREES + 1)


def _row_logliks(system: System) -> Floats:
    """Return the log-density of each row given those before it, as (draw, row)."""
    return mixture_each(system, _SIZES, _CHANCES, np.zeros(system.error_variance.shape))[0]
