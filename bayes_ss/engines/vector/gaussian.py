"""The likelihoods of any linear model with lognormal observation, by the vector Kalman filter."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError, EstimationError
from bayes_ss.engines.costs import LOCAL_SEARCH, Costs
from bayes_ss.engines.drift_interval import DriftInterval
from bayes_ss.engines.likelihood import ChangeSearch, Contrasts, Weighed
from bayes_ss.engines.paths import Draws, Mixture
from bayes_ss.engines.residuals import Residual
from bayes_ss.engines.search.multistart import MultistartSurface
from bayes_ss.engines.search.surface import Surface
from bayes_ss.engines.vector.batches import draw_states, in_chunks
from bayes_ss.engines.vector.binding import VectorBinding
from bayes_ss.engines.vector.changes import change_profile
from bayes_ss.engines.vector.constancy import constancy_statistics
from bayes_ss.engines.vector.drift import drift_interval, has_calibrated_drift
from bayes_ss.engines.vector.likelihood import VectorLikelihood, WorkingRows
from bayes_ss.engines.vector.means import NO_MEANS, Means, draw_coefficients
from bayes_ss.engines.vector.regression import Regression, regression_for, reml_design
from bayes_ss.engines.vector.variance_search import variance_surface
from bayes_ss.kernels.vector.filtering import filter_each, smooth_each
from bayes_ss.kernels.vector.system import System
from bayes_ss.spec.model import label
from bayes_ss.spec.priors import Values
from bayes_ss.spec.system import Design


class GaussianLikelihood(VectorLikelihood):
    """Its likelihoods are exact, and its means have a closed form."""

    methods = ("reml", "ml", "map", "clone", "bayes", "differences")
    costs = Costs(refit_seconds=LOCAL_SEARCH, most_draws=4000)

    def __init__(self, binding: VectorBinding) -> None:
        super().__init__(binding)
        self._regressions: dict[str, Regression] = {}

    @property
    def dimensions(self) -> int:
        """The means are integrated out, and then drawn exactly. They count if they are all."""
        return len(self.binding.shapes) or len(self.binding.means)

    @property
    def change_search(self) -> ChangeSearch | None:
        """One grid of the variances, for all of the series."""
        return partial(change_profile, self.binding)

    @property
    def constancy_search(self) -> Callable[[Floats], Floats]:
        """Likewise."""
        return partial(constancy_statistics, self.binding)

    def why_not(self, method: str) -> str:
        """Explain what only the plain models have."""
        way = "Use the marginal form" if method == "restricted" else "Use reml"
        return f"{method} is for the five plain models, without terms or known errors. {way}."

    def regression(self, kind: str) -> Regression:
        """Return how a likelihood treats the means."""
        if kind not in ("ml", "reml", "differences"):
            raise DataError(self.why_not(kind))
        if kind not in self._regressions:
            self._regressions[kind] = regression_for(self.binding, kind)
        return self._regressions[kind]

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Return the multivariate-normal log-density of the rows, or of their contrasts."""
        binding = self.binding
        if not all(np.isfinite(matrix).all() for matrix in self._systems(values)):
            raise DataError(
                f"{label(binding.model)} has no distribution at these values, which lie on an edge "
                "or are infinite. With theta = 0 or c = 1, use egss."
            )
        if kind == "ml":
            return self.evaluate(values)
        shapes = {name: value for name, value in values.items() if name not in binding.means}
        loglik = self.regression(kind).evaluate(binding, shapes).loglik
        if math.isnan(loglik):
            raise EstimationError(
                f"At these values {label(binding.model)} grows so explosively that its restricted "
                "likelihood is lost to rounding. Use ml."
            )
        return loglik

    def evaluate(self, values: Values) -> float:
        """Run the filter."""
        return NO_MEANS.regress(self._systems(values)).loglik[0]

    def logliks(self, draws: Draws) -> Floats:
        """Return the full log-likelihood of each draw."""

        def of_chunk(some: Draws) -> tuple[Floats, ...]:
            return (NO_MEANS.regress(self._systems(some)).loglik,)

        return in_chunks(of_chunk, draws, self.binding.system_size)[0]

    def one_step_logliks(self, draws: Draws) -> Floats:
        """Add up the densities of each time's rows, each given those before it."""

        def of_chunk(some: Draws) -> tuple[Floats, ...]:
            filtered = filter_each(self._systems(some))
            innovation, variance = filtered.innovation[..., 0], filtered.innovation_variance
            with np.errstate(all="ignore"):  # an exact start has no density, and is not predicted
                deviance = np.log(2 * np.pi * variance) + innovation**2 / variance
            return (self._sum_by_survey(-0.5 * deviance),)

        return in_chunks(of_chunk, draws, self.binding.system_size)[0]

    def contrasts(self, kind: str) -> Contrasts:
        """Count the means that are removed, each of which takes one observation with it."""
        regression = self.regression(kind)
        removed = regression.means.integrated
        design = reml_design(self.binding, regression) if kind == "reml" else None
        return Contrasts(self.binding.y.size - removed, removed, design)

    def drift_interval(self) -> DriftInterval | None:
        """Return it for a trend whose only other unknowns are its means and two variances."""
        if not has_calibrated_drift(self.binding):
            return None
        best = self.surface("reml").finite_modes()[0]
        return drift_interval(self.binding, self.regression("reml"), best)

    def weigh(self, scores: Floats, rng: np.random.Generator) -> Weighed:
        """Integrate the means out under their priors, and then draw them."""
        draws, log_density = self._shapes_from(scores)
        possible = np.isfinite(log_density)
        some = {name: column[possible] for name, column in draws.items()}
        means, logliks = self.draw_means(some, self.binding.means, rng)
        for name, values in means.items():
            draws[name][possible] = values
        log_density[possible] += logliks
        idle_scores = scores[:, len(self.binding.shapes) :]
        return Weighed(draws, log_density - 0.5 * np.sum(idle_scores**2, axis=1))

    def draw_means(
        self, draws: Values, names: list[str], rng: np.random.Generator, clones: int = 1
    ) -> tuple[Draws, Floats]:
        """Draw some means given all else, and return the likelihood with them integrated out."""
        binding = self.binding
        means = Means.under(binding.priors_of(names))

        def of_chunk(some: Draws) -> tuple[Floats, ...]:
            solved = means.regress(means.system(binding.design, some, binding.y), clones)
            normals = rng.standard_normal(solved.estimates.shape)
            return solved.loglik, draw_coefficients(solved, normals)

        logliks, coefficients = in_chunks(of_chunk, draws, binding.system_size * (len(names) + 1))
        return means.named(draws, coefficients), logliks

    def working_rows(self, draws: Values) -> WorkingRows:
        """Return the rows themselves."""
        return WorkingRows(self.binding.y, self.binding.design.error(draws))

    def states(self, values: Values, times: Floats, kind: str) -> Mixture:
        """Return a normal law for each draw."""
        binding = self.binding
        design = binding.design_through(times)
        wanted = design.time_positions(times)

        def of_chunk(some: Draws) -> tuple[Floats, ...]:
            return _laws(design, design.batch(some, binding.y), wanted, kind)

        if any(map(np.ndim, values.values())):
            mean, variance = in_chunks(of_chunk, values, binding.system_size)
            return Mixture(mean[..., 0], variance)

        # With a column for each mean, the same pass gives the response of the states to it.
        means = Means.flat(binding.priors_of(binding.means), integrated=0)
        centre = np.divide([values[name] for name in binding.means], means.units(values))
        system = means._replace(centre=centre).system(design, values, binding.y)
        mean, variance = _laws(design, system, wanted, kind)
        root = means.regress(system).covariance_root[0]
        return Mixture(mean[..., -1], variance + np.sum((mean[..., :-1] @ root) ** 2, axis=-1))

    def smoothed(self, draws: Draws, ys: Floats, times: Floats) -> Floats:
        """Smooth each row under its own draw."""
        design = self.binding.design_through(times)
        abundances = smooth_each(design.batch(draws, ys)).mean[:, :, : design.units, 0]
        return abundances[:, design.time_positions(times)]

    def residuals(self, values: Values) -> list[Residual]:
        """Standardise each time's rows, averaged by their precisions, against their prediction.

        The first row of a time is predicted from the earlier times alone, so its innovation gives
        the prediction for all of that time's rows.
        """
        design, y = self.binding.design, self.binding.y
        system = self._systems(values)
        filtered = filter_each(system)
        innovation = filtered.innovation.ravel()
        innovation_variance = filtered.innovation_variance.ravel()
        observed = system.observed.ravel()
        is_start_certain = not system.process_covariance[0, 0, 0, 0]
        residuals = []
        for index, time in enumerate(design.times):
            first, end = design.first_row[index : index + 2]
            if first == end or (index == 0 and is_start_certain):
                continue
            error = system.error_variance[0, first:end]
            weights = 1.0 * (error == 0) if error.min() == 0 else 1 / error
            weights = weights / weights.sum()
            average = weights @ y[first:end]
            miss = weights @ observed[first:end] - observed[first] + innovation[first]
            sd = math.sqrt(innovation_variance[first] - error[0] + weights**2 @ error)
            residuals.append(Residual(0, time, average, average - miss, sd, miss / sd))
        return residuals

    def _systems(self, draws: Values) -> System:
        return self.binding.design.batch(draws, self.binding.y)

    def _new_surface(self, kind: str) -> Surface:
        return variance_surface(self.binding, kind, self.regression(kind))

    def _full_surface(self) -> MultistartSurface:
        # It starts from the peaks of the likelihoods too, so it needs few random starts.
        return replace(super()._full_surface(), random_starts=3)

    def _draw_states(self, design: Design, draws: Draws, rng: np.random.Generator) -> Floats:
        return draw_states(design.batch(draws, self.binding.y), rng)


def _laws(design: Design, system: System, wanted: Integers, kind: str) -> tuple[Floats, Floats]:
    """Return the mean of the log abundances as (draw, time, unit, column), and its variance."""
    if kind == "leave_one_out":
        mean, variance = _left_out(design, system, wanted)
    else:
        laws = filter_each(system) if kind == "filtered" else smooth_each(system)
        mean = laws.mean[:, wanted, : design.units]
        variance = laws.variance[:, wanted, : design.units]
    return mean, np.maximum(variance, 0)  # a difference of equals may round below 0


def _left_out(design: Design, system: System, wanted: Integers) -> tuple[Floats, Floats]:
    """Return the same for the law of each state given the rows of all other times."""
    smoothed, units = smooth_each(system), slice(design.units)
    mean, variance = smoothed.mean[:, wanted, units], smoothed.variance[:, wanted, units]
    for index, time in enumerate(wanted):
        first, end = design.first_row[time : time + 2]
        is_only_state = end - first == design.units == 1 and not system.loading[first, 1:].any()
        if is_only_state and smoothed.innovation_variance[:, first].all():
            # Given all others, one row has the variance 1 / information, and misses its mean by
            # that times its score.
            row_variance = 1 / smoothed.row_information[:, first]
            miss = smoothed.row_score[:, first] * row_variance[:, None]
            mean[:, index, 0] = system.observed[:, first] - miss
            variance[:, index, 0] = row_variance - system.error_variance[:, first]
        elif end > first:
            error = system.error_variance.copy()
            error[:, first:end] = np.inf
            without = smooth_each(system._replace(error_variance=error))
            mean[:, index] = without.mean[:, time, units]
            variance[:, index] = without.variance[:, time, units]
    return mean, variance
