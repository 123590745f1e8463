"""The engine of any linear model with lognormal observation: the vector Kalman filter."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, EstimationError
from bayes_ss.engines.base import ChangeProfile, Contrasts, Residual
from bayes_ss.engines.climbed import with_prior
from bayes_ss.engines.drift_interval import DriftInterval
from bayes_ss.engines.paths import Draws, Mixture
from bayes_ss.engines.surface import Surface
from bayes_ss.engines.vector.changes import change_profile
from bayes_ss.engines.vector.common import VectorEngine, draw_given
from bayes_ss.engines.vector.drift import drift_interval
from bayes_ss.engines.vector.means import Means, drawn
from bayes_ss.engines.vector.regression import Regression, regression_for, span_of
from bayes_ss.engines.vector.surface import VarianceSurface
from bayes_ss.kernels.vector.filtering import System, filter_each, smooth_each
from bayes_ss.kernels.vector.likelihood import regress_each
from bayes_ss.spec.evaluation import Evaluation
from bayes_ss.spec.model import label
from bayes_ss.spec.priors import Priors, Values
from bayes_ss.spec.system import Design

if TYPE_CHECKING:
    from bayes_ss.graph.nuts.pymc_targets import Target


class GaussianEngine(VectorEngine):
    """Its likelihoods are exact, and its means have a closed form."""

    methods = ("reml", "ml", "map", "clone", "bayes", "differences")
    forms = ("marginal", "latent")
    most_draws = 4000

    @property
    def combinations(self) -> dict[str, Callable[[Draws], Floats]]:
        """The total of the two variances."""
        if "total_variance" in self.model.quantities and "tau2" in self.shapes:
            return {"total_variance": lambda draws: draws["total_variance"]}
        if {"sigma2", "tau2"} <= set(self.shapes):
            return {"sigma2 + 2 tau2": lambda draws: draws["sigma2"] + 2 * draws["tau2"]}
        return {}

    @property
    def dimensions(self) -> int:
        """The means are integrated out, and then drawn exactly."""
        return len(self.shapes) or len(self.means)

    def why_not(self, method: str) -> str:
        """Explain what only the plain models have."""
        way = "Use the marginal form" if method == "restricted" else "Use reml"
        return f"{method} is for the five plain models, without terms or known errors. {way}."

    def regression(self, kind: str) -> Regression:
        """Return how a likelihood treats the means."""
        if kind not in ("ml", "reml", "differences"):
            raise DataError(self.why_not(kind))
        if kind not in self._regressions:
            self._regressions[kind] = regression_for(self, kind)
        return self._regressions[kind]

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Return the multivariate-normal log-density of the rows, or of their contrasts."""
        if not all(np.isfinite(each).all() for each in self.design.batch(values, self.y)):
            raise DataError(
                f"{label(self.model)} has no distribution at these values, which lie on an edge or "
                "are infinite. With theta = 0 or c = 1, use egss."
            )
        if kind == "ml":
            return self.evaluate(values).loglik
        shapes = {name: x for name, x in values.items() if name not in self.means}
        if math.isnan(loglik := _at_best_means(kind, self, shapes).loglik):
            raise EstimationError(
                f"At these values {label(self.model)} grows so explosively that its restricted "
                "likelihood is lost to rounding. Use ml."
            )
        return loglik

    def logliks(self, draws: Draws) -> Floats:
        """Return the full log-likelihood of each draw."""

        def each(some: Draws) -> tuple[Floats, ...]:
            return regress_each(self.design.batch(some, self.y), 0, 0.0, 1.0)

        return self.in_chunks(each, draws, self.numbers_a_draw)[0]

    def evaluate(self, values: Values) -> Evaluation:
        """Run the filter."""
        return Evaluation(regress_each(self.design.batch(values, self.y), 0, 0.0, 1.0)[0][0])

    def one_step_logliks(self, draws: Draws) -> Floats:
        """Add up the densities of each time's rows, each given those before it."""
        at = self.data.time_index[self.design.rows]

        def each(some: Draws) -> tuple[Floats, ...]:
            _, _, innovation, variance = filter_each(self.design.batch(some, self.y))
            total = np.zeros((self.data.times.size, len(variance)))
            with np.errstate(all="ignore"):  # an exact start has no density, and is not predicted
                deviance = np.log(2 * np.pi * variance) + innovation[..., 0] ** 2 / variance
            np.add.at(total, at, -0.5 * deviance.T)
            return (total.T,)

        return self.in_chunks(each, draws, self.numbers_a_draw)[0]

    def posterior_surface(self, priors: Priors) -> Surface:
        """Climb from each peak of the likelihoods too."""
        peaks: list[Values] = []
        for kind in ("ml", "reml"):
            with suppress(EstimationError):
                peaks += [mode.values for mode in self.surface(kind).finite_modes()]
        return with_prior(replace(self._climbed(), guesses=peaks, random_starts=3), priors)

    def contrasts(self, kind: str) -> Contrasts:
        """Count the means that are removed, each of which takes one observation with it."""
        regression = self.regression(kind)
        removed = regression.means.integrated
        return Contrasts(self.y.size - removed, removed, span_of(self, regression, kind))

    def drift_interval(self) -> DriftInterval | None:
        """Return it for a trend whose only other unknowns are its means and two variances."""
        return drift_interval(self)

    def change_profile(self, ys: Floats) -> ChangeProfile:
        """Search one grid for all of the series."""
        if "change" not in self.means or "change_time" not in self.shapes:
            raise DataError("The test finds the size and the time of the change. Fix neither.")
        return change_profile(self, ys)

    def weigh(self, scores: Floats, rng: np.random.Generator) -> tuple[Draws, Floats]:
        """Integrate the means out under their priors, and then draw them."""
        draws, logs = self._shapes_from(scores[:, : len(self.shapes)])
        draws |= {name: np.zeros(len(scores)) for name in self.means}
        inside = np.isfinite(logs)
        means, logliks = self.draw_means({n: x[inside] for n, x in draws.items()}, self.means, rng)
        for name, values in means.items():
            draws[name][inside] = values
        logs[inside] += logliks
        return draws, logs - 0.5 * np.sum(scores[:, len(self.shapes) :] ** 2, axis=1)

    def draw_means(
        self, draws: Values, names: list[str], rng: np.random.Generator, clones: int = 1
    ) -> tuple[Draws, Floats]:
        """Draw some means given all else, and return the likelihood with them integrated out."""
        means = Means.under({name: self.priors[name] for name in names})

        def each(some: Draws) -> tuple[Floats, ...]:
            system = means.system(self.design, some, self.y)
            logliks, solved = regress_each(system, len(names), 1.0, float(clones))
            return logliks, drawn(solved, rng.standard_normal((len(solved), len(names))))

        logliks, coefficients = self.in_chunks(each, draws, self.numbers_a_draw * (len(names) + 1))
        return means.named(draws, coefficients), logliks

    def target(self, form: str, priors: Priors) -> "Target":
        """Return the marginal, unless the latent form is asked for and differs from it."""
        from bayes_ss.engines.vector.sampling import CollapsedTarget

        is_exact = not self.design.error(self.constants | dict.fromkeys(self.model.free, 1.0)).all()
        if form == "latent" and not is_exact:
            return super().target(form, priors)
        return CollapsedTarget(self, priors)

    def working(self, draws: Values) -> tuple[Floats, Floats]:
        """Return the rows themselves."""
        return self.y, self.design.error(draws)

    def states(self, values: Values, times: Floats, kind: str) -> Mixture:
        """Return a normal law for each draw."""
        design = self._through(times)
        at = design.place(times)
        if any(map(np.ndim, values.values())):

            def each(some: Draws) -> tuple[Floats, ...]:
                return _laws(design, design.batch(some, self.y), at, kind)

            mean, variance = self.in_chunks(each, values, self.numbers_a_draw)
            return Mixture(mean[..., 0], variance)
        means = Means.flat({name: self.priors[name] for name in self.means}, 0)
        centre = np.divide([values[name] for name in self.means], means.units(values))
        system = means._replace(centre=centre).system(design, values, self.y)
        (mean, variance), solved = (
            _laws(design, system, at, kind),
            regress_each(system, 0, 0.0, 1.0)[1],
        )
        variance = variance + np.sum((mean[..., :-1] @ solved[0, :-1, :-1]) ** 2, axis=-1)
        return Mixture(mean[..., -1], variance)

    def smoothed(self, draws: Draws, ys: Floats, times: Floats) -> Floats:
        """Smooth each row under its own draw."""
        design = self._through(times)
        return smooth_each(design.batch(draws, ys))[0][:, design.place(times), : design.units, 0]

    def residuals(self, values: Values, posterior: object) -> list[Residual]:
        """Standardise each time's rows, averaged by their precisions, against their prediction."""
        design, rows = self.design, []
        system = design.batch(values, self.y)
        innovation, variance = (each[0].ravel() for each in filter_each(system)[2:])
        target, error = system.observed.ravel(), system.error_variance[0]
        for time, first, end in zip(design.times, design.firsts, design.firsts[1:], strict=False):
            if first == end or (
                time == design.times[0] and not system.process_covariance[0, 0, 0, 0]
            ):
                continue
            own = error[first:end]
            weights = (own == 0) / np.sum(own == 0) if own.min() == 0 else 1 / own / np.sum(1 / own)
            observed = weights @ self.y[first:end]
            miss = weights @ target[first:end] - target[first] + innovation[first]
            sd = math.sqrt(variance[first] - own[0] + weights**2 @ own)
            rows.append(Residual(0, time, observed, observed - miss, sd, miss / sd))
        return rows

    @cached_property
    def _regressions(self) -> dict[str, Regression]:
        return {}

    def _surface(self, kind: str) -> Surface:
        priors = {name: self.priors[name] for name in self.shapes}
        spike = self.spike if kind == "ml" else ()
        evaluate = partial(_at_best_means, kind)
        return VarianceSurface(self, kind, evaluate, self.axes, priors, spike=spike)

    def _draw_states(self, design: Design, draws: Draws, rng: np.random.Generator) -> Floats:
        return draw_given(design.batch(draws, self.y), rng)


def _at_best_means(kind: str, engine: GaussianEngine, values: Values) -> Evaluation:
    return engine.regression(kind).evaluate(engine, values)


def _laws(design: Design, system: System, at: np.ndarray, kind: str) -> tuple[Floats, Floats]:
    """Return the mean of the log abundances as (draw, time, unit, column), and its variance."""
    units = slice(design.units)
    if kind == "filtered":
        mean, variance = filter_each(system)[:2]
        return mean[:, at, units], np.maximum(variance[:, at, units], 0)
    mean, variance, _, spread, score, information = smooth_each(system)
    mean, variance = mean[:, at, units], variance[:, at, units]
    for i, time in enumerate(at if kind == "leave_one_out" else ()):
        first, end = design.firsts[time : time + 2]
        if end - first == design.units == 1 and spread[:, first].all():
            left = 1 / information[:, first]
            mean[:, i, 0] = system.observed[:, first] - score[:, first] * left[:, None]
            variance[:, i, 0] = left - system.error_variance[:, first]
        elif end > first:
            error = system.error_variance.copy()
            error[:, first:end] = np.inf
            without = smooth_each(system._replace(error_variance=error))
            mean[:, i], variance[:, i] = without[0][:, time, units], without[1][:, time, units]
    return mean, np.maximum(variance, 0)  # a difference of equals may round below 0
