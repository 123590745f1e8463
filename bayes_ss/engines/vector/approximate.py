"""What the likelihoods of a vector state share when its rows are not normal.

A Gaussian model of `WorkingRows` stands in for the real one. It only says where to look for the
means, and no number that is reported comes from it.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, EstimationError
from bayes_ss.data.observations import with_abundances
from bayes_ss.engines.costs import SIMULATED_LIKELIHOOD, Costs
from bayes_ss.engines.likelihood import (
    ChangeProfile,
    ChangeSearch,
    Weighed,
    why_not_without_normal_rows,
)
from bayes_ss.engines.paths import Draws, Mixture, as_draws, thinned
from bayes_ss.engines.residuals import Residual, normal_score
from bayes_ss.engines.search.multistart import MultistartSurface
from bayes_ss.engines.vector.batches import in_chunks
from bayes_ss.engines.vector.binding import VectorBinding
from bayes_ss.engines.vector.changes import change_profile
from bayes_ss.engines.vector.constancy import constancy_statistics
from bayes_ss.engines.vector.likelihood import VectorLikelihood, WorkingRows
from bayes_ss.engines.vector.means import Means, draw_coefficients
from bayes_ss.kernels.vector.filtering import smooth_each
from bayes_ss.kernels.vector.likelihood import Regressions
from bayes_ss.kernels.vector.system import System
from bayes_ss.spec.known_errors import by_draw
from bayes_ss.spec.model import label
from bayes_ss.spec.priors import Values
from bayes_ss.spec.registry import without
from bayes_ss.spec.series import half_the_least, rough_log_abundance
from bayes_ss.spec.system import as_batch
from bayes_ss.spec.variation import is_time_of_change

# Paths behind a law of the states: fewer where each time needs a run of its own.
_PATHS_OF_ONE_LAW, _PATHS_A_TIME = 2000, 400
_REPLICATES_A_PATH = 25
# Searches start with both variances modest, with nearly all error, and with nearly all noise.
# See `VectorBinding.guess`.
_STARTS = ((-3.0, -3.0), (-7.0, -1.5), (-1.0, -4.0))
_STARTS_OF_CHANGE = 7
_NEWTON_STEPS, _LONGEST_MOVE = 8, 2  # toward the smooth path about which the rows are expanded


class ApproximateLikelihood(VectorLikelihood):
    """A subclass says how its rows are expanded, and how its likelihood and paths are found."""

    methods: ClassVar[tuple[str, ...]] = ("ml", "map", "clone", "bayes")
    costs = Costs(refit_seconds=SIMULATED_LIKELIHOOD)

    @abstractmethod
    def _expanded(self, values: Values, signal: Floats) -> WorkingRows:
        """Return normal rows that act like the real ones near a signal.

        A row's signal is the log of its mean per unit of effort.
        """

    @property
    def change_search(self) -> ChangeSearch:
        """That of the logarithms, as if they were normal.

        It gives only a statistic. A test takes its law from series that this model simulates.
        """
        return self._change_profile

    @property
    def constancy_search(self) -> Callable[[Floats], Floats] | None:
        """Likewise, unless what varies is a parameter of the law of observation."""
        of_the_law = {parameter.name for parameter in self.binding.law.parameters}
        if any(each.name in of_the_law for each in self.binding.model.terms.vary):
            return None
        return self._constancy_statistics

    def why_not(self, method: str) -> str:
        """Explain what needs a Gaussian model."""
        return why_not_without_normal_rows(self.binding.model, method, self.methods)

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Return the log-likelihood, which is the same at every call."""
        if kind != "ml":
            raise DataError(self.why_not(kind))
        with np.errstate(all="ignore"):
            loglik = self.evaluate(values)
        if np.isnan(loglik):
            name = label(self.binding.model)
            raise EstimationError(f"The likelihood of {name} is undefined there.")
        return loglik

    def weigh(self, scores: Floats, rng: np.random.Generator) -> Weighed:
        """Measure the means from where the stand-in puts them, given the other parameters."""
        binding, means = self.binding, self._means
        draws, log_density = self._shapes_from(scores)
        possible = np.isfinite(log_density)
        some = {name: column[possible] for name, column in draws.items()}
        numbers = binding.design.times.size * self._numbers_a_time
        solved = Regressions(*in_chunks(lambda x: means.regress(self._stand_in(x)), some, numbers))
        coefficients = draw_coefficients(solved, scores[possible, len(binding.shapes) :])
        some |= means.named(some, coefficients)
        for name in binding.means:
            draws[name][possible] = some[name]
        log_jacobian = np.log(solved.covariance_root.diagonal(0, 1, 2)).sum(axis=1)
        log_density[possible] += log_jacobian - 0.5 * np.sum(coefficients**2, axis=1)
        log_density[possible] += self._estimated_logliks(some, rng)
        return Weighed(draws, log_density)

    def working_rows(self, draws: Values) -> WorkingRows:
        """Expand each row's density about a smooth path through the data."""
        return self._expanded(draws, self._usual_signal)

    def states(self, values: Values, times: Floats, kind: str) -> Mixture:
        """Return paths, drawn from the rows that each time may use."""
        rng = np.random.default_rng(0)
        if kind == "smoothed":
            return Mixture(self.paths(_repeated(values, _PATHS_OF_ONE_LAW), times, rng).at(times))
        draws, time_of_row = _repeated(values, _PATHS_A_TIME), self.binding.time_of_row
        by_time = []
        for time in np.reshape(times, (-1, 1)):
            keep = time_of_row <= time if kind == "filtered" else time_of_row != time
            by_time.append(self._with_rows(keep).paths(draws, time, rng).at(time))
        return Mixture(np.concatenate(by_time, axis=1))

    def residuals(self, values: Values) -> list[Residual]:
        """Rank each survey among predictions simulated from the surveys before it."""
        binding, design = self.binding, self.binding.design
        system, rng = design.batch(values, 0.0), np.random.default_rng(0)
        is_start_certain = not system.process_covariance[0, 0, 0, 0]
        residuals = []
        for time in np.unique(binding.time_of_row):
            if time == design.times[0] and is_start_certain:
                continue
            past = binding.with_rows(binding.time_of_row < time)
            past.design = replace(past.design, times=design.times[design.times <= time])
            states = np.tile(type(self)(past)._last_states(values, rng), (_REPLICATES_A_PATH, 1))
            rows = np.flatnonzero(binding.time_of_row == time)
            residuals.append(self._ranked(values, system, rows, states, rng))
        return residuals

    def _ranked(
        self,
        values: Values,
        system: System,
        rows: np.ndarray,
        states: Floats,
        rng: np.random.Generator,
    ) -> Residual:
        """Rank the average of one time's rows, given draws of its state as (draw, 1)."""
        binding, law = self.binding, self.binding.law
        y, effort, index = binding.y[rows], binding.effort_of_row[rows], np.arange(rows.size)
        signal = states - system.observed[0, rows, 0]  # which is minus the effect of detection
        if law.counts:
            of_rows = replace(binding.design, rows=binding.design.rows[rows]).of_counts(
                by_draw(values)
            )
            averages = law._draw_rows(of_rows, signal, index, effort, rng).mean(axis=1)
            with np.errstate(divide="ignore"):
                log_observed, sd = np.log(y.sum() / effort.sum()), states.std()
        else:
            errors = law._draw_rows({"tau2": 1.0}, 0 * signal, index, effort, rng)
            averages = np.mean(signal + np.sqrt(system.error_variance[0, rows]) * errors, axis=1)
            log_observed, sd = y.mean(), averages.std()
        score = normal_score(y.mean(), averages, rng)
        return Residual(0, binding.time_of_row[rows[0]], log_observed, signal.mean(), sd, score)

    def _last_states(self, values: Values, rng: np.random.Generator) -> Floats:
        """Draw the log abundance at the last time under one set of values, as (draw, 1)."""
        draws = _repeated(values, _PATHS_A_TIME)
        return self._draw_states(self.binding.design, draws, rng)[:, -1, :1]

    def _estimated_logliks(self, draws: Draws, rng: np.random.Generator) -> Floats:
        """Return logs of unbiased estimates of the likelihoods, which is all that weights need."""
        return self.logliks(draws)

    def _change_profile(self, ys: Floats) -> ChangeProfile:
        logs, varies = self._as_logs(ys)
        times, unchanged, changed = change_profile(self._lognormal_twin, logs)
        return ChangeProfile(times, unchanged * varies, changed * varies[:, None])

    def _constancy_statistics(self, ys: Floats) -> Floats:
        logs, varies = self._as_logs(ys)
        return constancy_statistics(self._lognormal_twin, logs) * varies

    def _as_logs(self, ys: Floats) -> tuple[Floats, np.ndarray]:
        """Return rows for the lognormal twin, and which of the series vary.

        One that does not, as one of zeros, has no likelihood and shows no change.
        """
        binding = self.binding
        if binding.law.counts:
            ys = np.log((ys + half_the_least(binding.data)) / binding.effort_of_row)
        varies = np.ptp(ys, axis=1) > 0
        return np.where(varies[:, None], ys, self._lognormal_twin.y), varies

    @cached_property
    def _lognormal_twin(self) -> VectorBinding:
        """The same process observed lognormally, with half a unit added to counts."""
        binding, data = self.binding, self.binding.data
        of_the_law = {parameter.name for parameter in binding.law.parameters}
        if binding.law.counts:
            data = with_abundances(data, data.abundance + half_the_least(data))
        return VectorBinding(without(binding.model, of_the_law, observation="lognormal"), data)

    @cached_property
    def _means(self) -> Means:
        return Means.under(self.binding.priors_of(self.binding.means))

    @cached_property
    def _usual_signal(self) -> Floats:
        """The signal of each row on a smooth path through the data, at modest variances."""
        binding = self.binding
        values = binding.guess(process=-3.0)
        signal = rough_log_abundance(binding.data)[binding.design.rows]
        for _ in range(_NEWTON_STEPS):
            rows = self._expanded(values, signal)
            system = self._stand_in(values, rows)
            coefficients = self._means.regress(system).solution[0, :, -1]  # and a 1, for the data
            scores = (smooth_each(system).row_score @ coefficients)[0]
            smoothed = rows.y - rows.error_variance * scores
            signal = signal + np.clip(smoothed - signal, -_LONGEST_MOVE, _LONGEST_MOVE)
        return signal

    def _stand_in(self, draws: Values, rows: WorkingRows | None = None) -> System:
        """Return the Gaussian model of some working rows, with a column for each mean."""
        if rows is None:
            rows = self.working_rows({name: x[:, 0] for name, x in as_batch(draws)[0].items()})
        system = self._means.system(self.binding.design, draws, rows.y)
        system.error_variance[:] = rows.error_variance
        return system

    def _full_surface(self) -> MultistartSurface:
        """Start from the stand-in's means, at several variances and times of change."""
        binding = self.binding
        guesses = [binding.guess(process, error) for process, error in _STARTS]
        for name in filter(is_time_of_change, binding.shapes):
            prior, axis = binding.priors[name], binding.axes[name]
            for value in axis.value(np.linspace(axis.low, axis.high, _STARTS_OF_CHANGE)):
                guesses.append(binding.guess(process=-5.0) | {prior.on or name: value})
        for guess in guesses:
            best = self._means.named(guess, self._means.regress(self._stand_in(guess)).estimates)
            guess |= {name: float(column[0]) for name, column in best.items()}
            if "a" in best:  # its axis runs over mu
                guess |= binding.model._convert(guess, np)
        surface = super()._full_surface()
        spike = surface.spike._replace(method_without="bayes")
        return replace(surface, guesses=guesses, random_starts=0, spike=spike)

    def _new_surface(self, kind: str) -> MultistartSurface:
        return self._full_surface()

    def _by_draw(self, function: Callable[[Draws], Floats], draws: Values) -> Floats:
        """Apply a function to the draws in chunks."""
        numbers = max(self.binding.design.times.size, self.binding.y.size) * self._numbers_a_time
        return in_chunks(lambda some: (function(some),), draws, numbers)[0]


def _repeated(values: Values, count: int) -> Draws:
    """Return just so many draws, thinned or repeated. One set of values is one draw."""
    draws = thinned(as_draws(values), count)
    size = max(map(len, draws.values()))
    return {name: np.resize(np.broadcast_to(x, size), count) for name, x in draws.items()}
