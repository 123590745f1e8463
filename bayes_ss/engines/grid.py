"""The engine of one population with counts or nonlinear growth: a filter on a grid."""

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, EstimationError
from bayes_ss.engines.base import Residual, joined, thinned
from bayes_ss.engines.climbed import ClimbedSurface, with_prior
from bayes_ss.engines.grid_filter import TOLERANCE, GridFilter, Law, checked_loglik
from bayes_ss.engines.integrated import IntegratedSurface
from bayes_ss.engines.paths import Draws, Mixture, Paths, normal_score, one_by_one
from bayes_ss.engines.scalar import ScalarEngine
from bayes_ss.engines.surface import Surface
from bayes_ss.spec.evaluation import Evaluation, finite_steps
from bayes_ss.spec.model import label, observer
from bayes_ss.spec.priors import Priors, Values
from bayes_ss.spec.series import gaps_between

if TYPE_CHECKING:
    import xarray as xr

_PREDICTIONS, _MOST_MIXED = 20_000, 100


class GridEngine(ScalarEngine):
    """Its grid is refined wherever it is asked for a likelihood, and stays that fine."""

    methods = ("ml", "map", "clone", "bayes")
    widens_profiles = True
    _filter: GridFilter | None = None

    @property
    def resolution(self) -> int:
        """How many times finer than the default its grid is."""
        return int(self.diagnostics.get("grid_resolution", 1))

    @property
    def filter(self) -> GridFilter:
        """The filter of its rows at that resolution."""
        kept = self._filter
        if kept is None or kept.resolution != self.resolution or kept.series.y is not self.y:
            kept = self._filter = GridFilter(self.model, self.series, self.resolution)
        return kept

    @property
    def flags(self) -> list[str]:
        """Whether the finest grid was still too coarse."""
        return ["grid_inaccurate"] * (not self.diagnostics.get("grid_error", 0) < TOLERANCE)

    def why_not(self, method: str) -> str:
        """Explain what needs a Gaussian model."""
        if method == "marginal":
            return f"{label(self.model)} is not Gaussian, so it has no PyMC marginal to sample."
        cause = "counts are not normal" if self.has_counts else "its growth is not linear"
        return (
            f"{method} does not exist for this model. It needs contrasts of the data that are free "
            f"of the means, and there are none because {cause}. Use ml, map, clone or bayes."
        )

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Refine the grid until the log-likelihood stops changing."""
        if kind != "ml":
            raise DataError(self.why_not(kind))
        finite_steps(self.model, values, self.series.times)
        loglik = self._refine(values)
        if self.flags:
            raise EstimationError(
                f"The grid filter cannot resolve these values: its log-likelihood, about "
                f"{loglik:.6g}, still changes by {self.diagnostics['grid_error']:.2g} on the "
                "finest grid."
            )
        return loglik

    def logliks(self, draws: Draws) -> Floats:
        """Return the log-likelihood of each draw."""
        return np.array([self.filter.loglik(values) for values in one_by_one(draws)])

    def one_step_logliks(self, draws: Draws) -> Floats:
        """Return what each survey adds to the filter's log-likelihood."""
        terms = np.array([self.filter.logliks_by_time(values) for values in one_by_one(draws)])
        return terms[:, np.searchsorted(self.filter.series.times, self.data.times)]

    def posterior_surface(self, priors: Priors) -> Surface:
        """Climb from the peaks of the likelihood too."""
        try:
            peaks = [mode.values for mode in self.surface("ml").finite_modes()]
        except EstimationError:
            peaks = []
        return self._settled(with_prior(replace(self._climbed(), guesses=peaks), priors))

    def inside(self, values: Values) -> dict[str, float]:
        """Move a peak to where the logarithms of a sampler have values."""
        change = self.scales.change
        lowest = {
            "crowding": 1e-3,
            "tau2": 0.01 * change,
            "sigma2": 1e-4 * change / self.scales.gap,
        }
        return {name: max(x, lowest.get(name, -np.inf)) for name, x in values.items()}

    def states(self, values: Values, times: Floats, kind: str) -> Mixture:
        """Return weighted nodes. Quantiles of one law need a finer grid than the likelihood."""
        series = self.series.at(np.union1d(self.series.times, times))
        gaps_between(self.model, series.times)  # refuses fractional steps
        sets = list(
            one_by_one(thinned({n: np.atleast_1d(x) for n, x in values.items()}, _MOST_MIXED))
        )
        resolution = max(self.resolution, 4 if len(sets) == 1 else 1)
        grid = GridFilter(self.model, series, resolution)
        everywhere = [grid.laws(each, smoothed=kind != "filtered") for each in sets]
        laws: list[Law] = []
        for at in np.searchsorted(grid.series.times, times):
            each_law = everywhere
            if kind == "leave_one_out" and grid.series.count[at]:
                others = grid.series.only(np.arange(grid.series.times.size) != at)
                without = GridFilter(self.model, others, resolution)
                each_law = [without.laws(each, smoothed=True) for each in sets]
            laws.append(tuple(np.concatenate([law[at] for law in each_law], axis=1)))
        nodes, weights = np.zeros((2, max(law[0].size for law in laws), len(laws), 1))
        for time, (own, logs) in enumerate(laws):
            nodes[: own.size, time, 0], weights[: own.size, time, 0] = own, np.exp(logs)
        return Mixture(nodes, weight=weights)

    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Sample backward from the filter."""
        series = self.series.at(np.union1d(self.series.times, times))
        gaps_between(self.model, series.times)
        grid = GridFilter(self.model, series, self.resolution)
        states = np.array([grid.draw_path(values, rng) for values in one_by_one(draws)])
        return Paths(draws, grid.series.times, states[..., None])

    def posterior_paths(
        self, posterior: "xr.Dataset", times: Floats, rng: np.random.Generator
    ) -> Paths:
        """Return the sampler's own paths, if they pass through these times."""
        drawn = posterior["X"]["time"].to_numpy()
        if not np.isin(times, drawn).all():
            return super().posterior_paths(posterior, times, rng)
        return Paths(self.draws_of(posterior), drawn, joined(posterior["X"])[..., None])

    def residuals(self, values: Values, posterior: "xr.Dataset | None") -> list[Residual]:
        """Rank each survey among simulated one-step predictions."""
        grid = GridFilter(self.model, self.series, max(self.resolution, 2))
        series, rng, rows = grid.series, np.random.default_rng(0), []
        for time, states in enumerate(grid.draw_predictions(values, _PREDICTIONS, rng)):
            y, effort = (each[series.time_index == time] for each in (series.y, series.effort))
            if not y.size or not (time or self.model.stationary):
                continue
            index = np.zeros(y.size, int)
            drawn = (
                observer(self.model)._draw_rows(values, states[:, None], index, effort, rng).mean(1)
            )
            with np.errstate(divide="ignore"):
                observed = np.log(y.sum() / effort.sum()) if self.has_counts else y.mean()
            sd, score = (
                (states if self.has_counts else drawn).std(),
                normal_score(y.mean(), drawn, rng),
            )
            rows.append(Residual(0, series.times[time], observed, states.mean(), sd, score))
        return rows

    def _surface(self, kind: str) -> Surface:
        return self._settled(self._climbed())

    def _settled(self, surface: ClimbedSurface) -> ClimbedSurface:
        """Search, and climb on from each peak on a finer grid if that changes the maximum."""
        while True:
            searched_at, best = self.resolution, surface.finite_modes()[0].values
            self._refine(best)
            if self.resolution == searched_at:
                return surface
            surface.climb_again()

    def _refine(self, values: Values) -> float:
        loglik, error, needed = checked_loglik(self.model, self.series, values)
        self.diagnostics |= {"grid_error": error, "grid_resolution": max(needed, self.resolution)}
        return loglik

    def _climbed(self) -> ClimbedSurface:
        surface = super()._climbed()
        axes = dict(surface.axes)
        if self.model._has_stationary_law and "theta" in axes:  # at 0 there is no equilibrium
            axes["theta"] = axes["theta"]._replace(low=1e-3, edges={}, submodels=(1e-3, 10.0))
        if self.model._has_stationary_law and "c" in axes:
            axes["c"] = axes["c"]._replace(submodels=(0.0, -5.0, 5.0))
        kind = IntegratedSurface if self._is_traceable() else ClimbedSurface
        given = surface.evaluate, axes, surface.priors
        return kind(self, "ml", *given, spike=surface.spike, spikeless_method="bayes")

    def evaluate(self, values: Values) -> Evaluation:
        """Run the filter."""
        return Evaluation(self.filter.loglik(values))
