"""What the engines of a vector state share when its rows are not normal."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, EstimationError
from bayes_ss.data.observations import with_abundances
from bayes_ss.engines.base import ChangeProfile, Residual, thinned
from bayes_ss.engines.climbed import ClimbedSurface, with_prior
from bayes_ss.engines.paths import Draws, Mixture, normal_score
from bayes_ss.engines.surface import Surface
from bayes_ss.engines.vector.common import VectorEngine
from bayes_ss.engines.vector.gaussian import GaussianEngine
from bayes_ss.engines.vector.means import Means, drawn
from bayes_ss.kernels.vector.filtering import System, smooth_each
from bayes_ss.kernels.vector.likelihood import regress_each
from bayes_ss.spec.known_errors import by_draw
from bayes_ss.spec.model import label, observer
from bayes_ss.spec.priors import Priors, Values
from bayes_ss.spec.registry import without
from bayes_ss.spec.series import half_the_least, rough_log_abundance
from bayes_ss.spec.system import as_batch

_PATHS_OF_ONE_LAW, _PATHS_A_TIME = 2000, 400


class ApproximateEngine(VectorEngine):
    """A Gaussian model that stands in for the rows says where to look for the means."""

    methods: ClassVar[tuple[str, ...]] = ("ml", "map", "clone", "bayes")
    is_simulated = True

    def why_not(self, method: str) -> str:
        """Explain what needs a Gaussian model."""
        if method in ("marginal", "restricted"):
            return f"{label(self.model)} is not Gaussian, so its only PyMC form is the latent one."
        return (
            f"{method} does not exist for this model. It needs contrasts of the data that are free "
            f"of the means, and there are none because {self.observation} errors are not normal. "
            f"Use one of {', '.join(self.methods)}."
        )

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Return the log-likelihood, which is the same at every call."""
        if kind != "ml":
            raise DataError(self.why_not(kind))
        with np.errstate(all="ignore"):
            loglik = self.evaluate(values).loglik
        if np.isnan(loglik):
            raise EstimationError(f"The likelihood of {label(self.model)} is undefined there.")
        return loglik

    def posterior_surface(self, priors: Priors) -> Surface:
        """Climb from the peaks of the likelihood too."""
        try:
            peaks = [mode.values for mode in self.surface("ml").finite_modes()]
        except EstimationError:
            peaks = []
        return with_prior(replace(self._climbed(), guesses=peaks), priors)

    def weigh(self, scores: Floats, rng: np.random.Generator) -> tuple[Draws, Floats]:
        """Measure the means from where the stand-in puts them, given the other parameters."""
        draws, logs = self._shapes_from(scores[:, : len(self.shapes)])
        draws |= {name: np.zeros(len(scores)) for name in self.means}
        inside = np.isfinite(logs)
        means, some = self._under_priors, {name: x[inside] for name, x in draws.items()}
        numbers = self.design.times.size * self._numbers_a_time
        (solved,) = self.in_chunks(lambda each: self._stand_in(each)[1:], some, numbers)
        coefficients = drawn(solved, scores[inside, len(self.shapes) :])
        some |= means.named(some, coefficients)
        for name in self.means:
            draws[name][inside] = some[name]
        logs[inside] += np.log(solved.diagonal(0, 1, 2)).sum(1) - 0.5 * np.sum(coefficients**2, 1)
        logs[inside] += self._estimated_logliks(some, rng)
        return draws, logs

    def change_profile(self, ys: Floats) -> ChangeProfile:
        """Profile the logarithms as if they were normal, with half a unit added to counts.

        That is only a statistic. A test takes its law from series that this model simulates.
        """
        if observer(self.model).counts:
            ys = np.log((ys + half_the_least(self.data)) / self.data.effort[self.design.rows])
        # A series that never varies, as one of zeros does, has no likelihood and shows no change.
        varies = np.ptp(ys, axis=1) > 0
        twin = self._lognormal_twin
        times, unchanged, changed = twin.change_profile(np.where(varies[:, None], ys, twin.y))
        return ChangeProfile(times, unchanged * varies, changed * varies[:, None])

    @cached_property
    def _lognormal_twin(self) -> GaussianEngine:
        model, data = self.model, self.data
        of_the_law = {parameter.name for parameter in observer(model).parameters}
        twin = without(model, of_the_law, observation="lognormal")
        if observer(model).counts:
            data = with_abundances(data, data.abundance + half_the_least(data))
        return GaussianEngine(twin, data)

    def working(self, draws: Values) -> tuple[Floats, Floats]:
        """Expand each row's density about a smooth path through the data."""
        return self._expanded(draws, self._usual_signal)

    def states(self, values: Values, times: Floats, kind: str) -> Mixture:
        """Return paths, drawn from the rows that each time may use."""
        rng, when = np.random.default_rng(0), self.data.time[self.design.rows]
        count = _PATHS_OF_ONE_LAW if kind == "smoothed" else _PATHS_A_TIME
        draws = _repeated(values, count)
        if kind == "smoothed":
            return Mixture(self.paths(draws, times, rng).at(times))
        masks = (when <= time if kind == "filtered" else when != time for time in times)
        each = [
            self._with_rows(keep).paths(draws, times[i : i + 1], rng).at(times[i : i + 1])
            for i, keep in enumerate(masks)
        ]
        return Mixture(np.concatenate(each, axis=1))

    def residuals(self, values: Values, posterior: object) -> list[Residual]:
        """Rank each survey among predictions simulated from the surveys before it."""
        design, law, rng = self.design, observer(self.model), np.random.default_rng(0)
        when, effort = self.data.time[design.rows], self.data.effort[design.rows]
        system, rows = design.batch(values, 0.0), []
        for time in np.unique(when):
            if time == design.times[0] and not system.process_covariance[0, 0, 0, 0]:
                continue
            own, past = when == time, self._with_rows(when < time)
            past.design = replace(past.design, times=design.times[design.times <= time])
            states = np.tile(past._last_states(values, rng), (25, 1))
            signal, index = states - system.observed[0, own, 0], np.arange(own.sum())
            if law.counts:
                of_rows = design.row_errors.take(np.flatnonzero(own)).for_counts(
                    law, by_draw(values)
                )
                simulated = law._draw_rows(of_rows, signal, index, effort[own], rng).mean(axis=1)
                with np.errstate(divide="ignore"):
                    observed, sd = np.log(self.y[own].sum() / effort[own].sum()), states.std()
            else:
                unit = law._draw_rows({"tau2": 1.0}, 0 * signal, index, effort[own], rng)
                simulated = np.mean(signal + np.sqrt(system.error_variance[0, own]) * unit, axis=1)
                observed, sd = self.y[own].mean(), simulated.std()
            score = normal_score(self.y[own].mean(), simulated, rng)
            rows.append(Residual(0, time, observed, signal.mean(), sd, score))
        return rows

    def _last_states(self, values: Values, rng: np.random.Generator) -> Floats:
        """Draw the log abundance at the last time under one set of values, as (draw, 1)."""
        return self._draw_states(self.design, _repeated(values, _PATHS_A_TIME), rng)[:, -1, :1]

    def _expanded(self, values: Values, signal: Floats) -> tuple[Floats, Floats]:
        """Return normal rows, and their variances, that act like the real ones near a signal."""
        raise NotImplementedError

    def _estimated_logliks(self, draws: Draws, rng: np.random.Generator) -> Floats:
        return self.logliks(draws)

    @cached_property
    def _under_priors(self) -> Means:
        return Means.under({name: self.priors[name] for name in self.means})

    @cached_property
    def _usual_signal(self) -> Floats:
        """The log of each row's mean per unit of effort, at modest variances."""
        signal, values = rough_log_abundance(self.data)[self.design.rows], self.guess(-3.0)
        for _ in range(8):
            y, error = self._expanded(values, signal)
            system, solved = self._stand_in(values, (y, error))
            signal = signal + np.clip(
                y - error * (smooth_each(system)[4] @ solved[0, :, -1])[0] - signal, -2, 2
            )
        return signal

    def _stand_in(
        self, draws: Values, rows: tuple[Floats, Floats] | None = None
    ) -> tuple[System, Floats]:
        """Return its system, and the law of its coefficients."""
        y, error = rows or self.working({n: x[:, 0] for n, x in as_batch(draws)[0].items()})
        system = self._under_priors.system(self.design, draws, y)
        system.error_variance[:] = error
        return system, regress_each(system, len(self.means), 1.0, 1.0)[1]

    def _climbed(self) -> ClimbedSurface:
        """Start from the stand-in's means, at several variances and times of change."""
        guesses = [self.guess(*mix) for mix in ((-3.0, -3.0), (-7.0, -1.5), (-1.0, -4.0))]
        if "change_time" in self.shapes:
            times = np.linspace(*self.model.quantities["change_time"].domain, 7)
            guesses += [self.guess(-5.0) | {"change_time": time} for time in times]
        for guess in guesses:
            best = self._under_priors.named(guess, self._stand_in(guess)[1][:, :-1, -1])
            guess |= {name: float(x[0]) for name, x in best.items()}
            guess |= self.model._convert(guess, np) if "a" in best else {}
        return replace(
            super()._climbed(), guesses=guesses, random_starts=0, spikeless_method="bayes"
        )

    def _surface(self, kind: str) -> Surface:
        return self._climbed()

    def _by_draw(self, function: Callable[[Draws], Floats], draws: Values) -> Floats:
        numbers = max(self.design.times.size, self.y.size) * self._numbers_a_time
        return self.in_chunks(lambda some: (function(some),), draws, numbers)[0]


def _repeated(values: Values, count: int) -> Draws:
    draws = thinned({name: np.atleast_1d(x) for name, x in values.items()}, count)
    size = max(map(len, draws.values()))
    return {name: np.resize(np.broadcast_to(x, size), count) for name, x in draws.items()}
