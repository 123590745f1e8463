"""The likelihood of one population with counts or nonlinear growth, by a filter on a grid."""

from typing import ClassVar

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, EstimationError
from bayes_ss.engines.paths import Draws, Mixture, Paths, as_draws, one_by_one, thinned
from bayes_ss.engines.residuals import Residual, normal_score
from bayes_ss.engines.scalar.binding import GridBinding
from bayes_ss.engines.scalar.compiled_search import CompiledSurface
from bayes_ss.engines.scalar.grid_filter import TOLERANCE, GridFilter, Law
from bayes_ss.engines.scalar.likelihood import (
    LEAST_START_OF_ERROR,
    LEAST_START_OF_NOISE,
    ScalarLikelihood,
)
from bayes_ss.engines.search.axes import prior_axes
from bayes_ss.engines.search.multistart import MultistartSurface, Objective
from bayes_ss.spec.evaluation import Evaluation, finite_steps
from bayes_ss.spec.model import label
from bayes_ss.spec.priors import Priors, Values
from bayes_ss.spec.series import Series, gaps_between

_PREDICTIONS = 20_000  # to rank a survey among, which resolve scores out to 3.9
_MOST_MIXED = 100  # draws in a law of the states, each of which costs a pass of the smoother
# Quantiles of a single law, and predictions, need finer grids than the likelihood does.
_RESOLUTION_OF_QUANTILES, _RESOLUTION_OF_PREDICTIONS = 4, 2
_LEAST_THETA = 1e-3  # as a coordinate. At 0 there is no equilibrium for a grid to start from


class GridLikelihood(ScalarLikelihood):
    """It is exact but for the error of the grid, which is measured and flagged."""

    methods: ClassVar[tuple[str, ...]] = ("ml", "map", "clone", "bayes")
    has_narrow_profiles = True
    binding: GridBinding

    @property
    def flags(self) -> list[str]:
        """Whether the finest grid was still too coarse."""
        is_accurate = self.binding.diagnostics.get("grid_error", 0) < TOLERANCE
        return [] if is_accurate else ["grid_inaccurate"]

    def why_not(self, method: str) -> str:
        """Explain what needs a Gaussian model."""
        if method == "marginal":
            name = label(self.binding.model)
            return f"{name} is not Gaussian, so it has no PyMC marginal to sample."
        cause = "counts are not normal" if self.binding.law.counts else "its growth is not linear"
        return (
            f"{method} does not exist for this model. It needs contrasts of the data that are free "
            f"of the means, and there are none because {cause}. Use ml, map, clone or bayes."
        )

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Refine the grid until the log-likelihood stops changing."""
        binding = self.binding
        if kind != "ml":
            raise DataError(self.why_not(kind))
        finite_steps(binding.model, values, binding.series.times)
        loglik = binding.refine(values)
        if self.flags:
            raise EstimationError(
                f"The grid filter cannot resolve these values: its log-likelihood, about "
                f"{loglik:.6g}, still changes by {binding.diagnostics['grid_error']:.2g} on the "
                "finest grid."
            )
        return loglik

    def evaluate(self, values: Values) -> float:
        """Run the filter."""
        return self.binding.filter.loglik(values)

    def logliks(self, draws: Draws) -> Floats:
        """Return the log-likelihood of each draw."""
        return np.array([self.evaluate(values) for values in one_by_one(draws)])

    def one_step_logliks(self, draws: Draws) -> Floats:
        """Return what each survey adds to the filter's log-likelihood."""
        grid = self.binding.filter
        terms = np.array([grid.logliks_by_time(values) for values in one_by_one(draws)])
        return terms[:, np.searchsorted(grid.series.times, self.binding.data.times)]

    def inside(self, values: Values) -> dict[str, float]:
        """Move a peak to where the logarithms of a sampler have values."""
        scales = self.binding.scales
        lowest = {
            "crowding": 1e-3,
            "tau2": LEAST_START_OF_ERROR * scales.change,
            "sigma2": LEAST_START_OF_NOISE * scales.change / scales.gap,
        }
        return {name: max(value, lowest.get(name, -np.inf)) for name, value in values.items()}

    def states(self, values: Values, times: Floats, kind: str) -> Mixture:
        """Return weighted nodes, pooled over the draws."""
        model = self.binding.model
        draws = list(one_by_one(thinned(as_draws(values), _MOST_MIXED)))
        resolution = self.binding.resolution
        if len(draws) == 1:
            resolution = max(resolution, _RESOLUTION_OF_QUANTILES)
        grid = GridFilter(model, self._series_through(times), resolution)
        by_draw = list(map(grid.filtered if kind == "filtered" else grid.smoothed, draws))

        pooled = []
        for index in np.searchsorted(grid.series.times, times):
            laws = by_draw
            if kind == "leave_one_out" and grid.series.count[index]:
                others = grid.series.only(np.arange(grid.series.times.size) != index)
                laws = list(map(GridFilter(model, others, resolution).smoothed, draws))
            pooled.append(Law(*np.concatenate([law[index] for law in laws], axis=1)))
        return _as_mixture(pooled)

    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Filter forward, and sample backward."""
        grid = GridFilter(self.binding.model, self._series_through(times), self.binding.resolution)
        states = np.array([grid.draw_path(values, rng) for values in one_by_one(draws)])
        return Paths(draws, grid.series.times, states[..., None])

    def residuals(self, values: Values) -> list[Residual]:
        """Rank each survey among simulated one-step predictions."""
        model, law = self.binding.model, self.binding.law
        resolution = max(self.binding.resolution, _RESOLUTION_OF_PREDICTIONS)
        grid = GridFilter(model, self.binding.series, resolution)
        series, rng = grid.series, np.random.default_rng(0)
        residuals = []
        for time, states in enumerate(grid.draw_predictions(values, _PREDICTIONS, rng)):
            rows = series.time_index == time
            if not rows.any() or (time == 0 and not model.stationary):
                continue
            y, effort = series.y[rows], series.effort[rows]
            replicates = law._draw_rows(values, states[:, None], np.zeros(y.size, int), effort, rng)
            averages = replicates.mean(axis=1)
            if law.counts:
                with np.errstate(divide="ignore"):
                    log_observed, sd = np.log(y.sum() / effort.sum()), states.std()
            else:
                log_observed, sd = y.mean(), averages.std()
            score = normal_score(y.mean(), averages, rng)
            residuals.append(
                Residual(0, series.times[time], log_observed, states.mean(), sd, score)
            )
        return residuals

    def _new_surface(self, kind: str) -> MultistartSurface:
        return self._settled(self._full_surface())

    def _posterior_surface(self, priors: Priors) -> MultistartSurface:
        return self._settled(super()._posterior_surface(priors))

    def _full_surface(self) -> MultistartSurface:
        binding = self.binding
        axes = prior_axes(binding)
        if binding.model._has_stationary_law and "theta" in axes:
            ends = _LEAST_THETA, axes["theta"].high
            axes["theta"] = axes["theta"]._replace(low=_LEAST_THETA, edges={}, submodels=ends)
        if binding.model._has_stationary_law and "c" in axes:
            axes["c"] = axes["c"]._replace(submodels=(0.0, axes["c"].low, axes["c"].high))
        surface_class = CompiledSurface if binding.is_traceable() else MultistartSurface
        return surface_class(
            binding=binding,
            kind="ml",
            objective_of=_objective,
            axes=axes,
            priors=binding.priors,
            spike=self._spike(method_without="bayes"),
        )

    def _settled(self, surface: MultistartSurface) -> MultistartSurface:
        """Search, and go on from each peak on a finer grid if that changes the maximum."""
        while True:
            searched_at = self.binding.resolution
            self.binding.refine(surface.finite_modes()[0].values)
            if self.binding.resolution == searched_at:
                return surface
            surface.search_again()

    def _series_through(self, times: Floats) -> Series:
        series = self.binding.series.at(np.union1d(self.binding.series.times, times))
        gaps_between(self.binding.model, series.times)  # refuses fractional steps
        return series


def _objective(binding: GridBinding) -> Objective:
    return lambda values: Evaluation(binding.filter.loglik(values))


def _as_mixture(laws: list[Law]) -> Mixture:
    """Lay the laws of some times side by side, padded with nodes that have no weight."""
    shape = max(law.nodes.size for law in laws), len(laws), 1
    nodes, weights = np.zeros(shape), np.zeros(shape)
    for time, law in enumerate(laws):
        nodes[: law.nodes.size, time, 0] = law.nodes
        weights[: law.nodes.size, time, 0] = np.exp(law.log_weights)
    return Mixture(nodes, weight=weights)
