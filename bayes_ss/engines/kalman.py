"""The engine of a linear model with lognormal observation: the scalar Kalman filter."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError, EstimationError
from bayes_ss.engines.axes import between
from bayes_ss.engines.base import Contrasts, Residual
from bayes_ss.engines.climbed import ClimbedSurface, with_prior
from bayes_ss.engines.drift_interval import DriftInterval
from bayes_ss.engines.exhaustive import ExhaustiveSurface
from bayes_ss.engines.least_squares import contrast_loglik, free_means, variance_from_means
from bayes_ss.engines.paths import Draws, Mixture, Paths
from bayes_ss.engines.scalar import ScalarEngine
from bayes_ss.engines.shared_error import SharedErrorSurface
from bayes_ss.engines.surface import Mode, Surface
from bayes_ss.kernels.scalar import kalman
from bayes_ss.spec.evaluation import Evaluation, finite_steps, steps_at, with_derived
from bayes_ss.spec.observation.lognormal import error_variances
from bayes_ss.spec.priors import Priors, Values
from bayes_ss.spec.series import Series, gaps_between

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_ss.graph.nuts.pymc_targets import Target
    from bayes_ss.graph.nuts.sampler import Run

_LAWS = {"smoothed": kalman.SMOOTHED, "filtered": kalman.FILTERED, "leave_one_out": kalman.LEFT_OUT}
_Arguments = tuple[Floats, Integers, Floats, Floats, Floats, Floats]


class KalmanEngine(ScalarEngine):
    """Any linear transition. Its likelihoods are exact, and are maximised by climbing."""

    methods: ClassVar[tuple[str, ...]] = ("reml", "ml", "map", "clone", "bayes", "differences")
    forms = ("marginal", "latent")
    most_draws = 4000

    @property
    def combinations(self) -> dict[str, Callable[[Draws], Floats]]:
        """The total of the two variances."""
        if not {self.model._process_variance, "tau2"} <= set(self.model.free):
            return {}
        if self.model._has_stationary_law:
            return {"total_variance": itemgetter("total_variance")}
        # The variance of the change over one unit of time.
        return {"sigma2 + 2 tau2": lambda draws: draws["sigma2"] + 2 * draws["tau2"]}

    def why_not(self, method: str) -> str:
        """Explain what only the built-in transitions have."""
        return (
            f"{method} is for the built-in transitions, and {type(self.model).__name__} has its "
            "own. Use reml."
        )

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Return the multivariate-normal log-density of the rows, or of their contrasts."""
        if kind != "ml":
            return contrast_loglik(
                self, self._without_means(values), self.surface(kind).kind
            ).loglik
        finite_steps(self.model, values, self.series.times)
        return self.evaluate(values).loglik

    def logliks(self, draws: Draws) -> Floats:
        """Return the full log-likelihood of each draw."""
        return kalman.loglik_each(*self._arguments(self.series, draws))

    def one_step_logliks(self, draws: Draws) -> Floats:
        """Return the density of each time's rows under its prediction."""
        series, (mean, variance) = self.series, self._laws(self.series, draws)[kalman.PREDICTED]
        count, (own, shared) = np.maximum(series.count, 1), error_variances(draws).T[..., None]
        average = np.bincount(series.time_index, series.y) / count
        within = np.bincount(series.time_index, (series.y - average[series.time_index]) ** 2)
        total = variance + own / count + shared
        with np.errstate(all="ignore"):  # a known start has no density, and is never predicted
            deviance = (
                count * kalman.LOG_2PI + np.log(count * total) + (average - mean) ** 2 / total
            )
            if count.max() > 1:
                deviance += (count - 1) * np.log(own) + within / own
        return -0.5 * deviance

    def posterior_surface(self, priors: Priors) -> Surface:
        """Climb from each peak of the likelihoods too."""
        peaks = [mode.values for kind in ("ml", "reml") for mode in self._modes(kind)]
        peaks += [self.inside(values) for values in peaks]
        return with_prior(replace(self._climbed(), guesses=peaks), priors)

    def contrasts(self, kind: str) -> Contrasts:
        """Count the means that are removed, each of which takes one observation with it."""
        model, means = self.model, tuple(free_means(self.model))
        if kind == "ml" or (kind == "differences" and model._known_start):
            return Contrasts(self.y.size, 0)
        if kind != "reml":
            first_spread = int(self.series.count[0]) - 1 if kind == "reml2010" else 0
            return Contrasts(self.y.size - 1 - first_spread, 1)
        design: object = means
        if means and not self._has_fixed_design:
            design = object()  # it moves with the estimates, so it is like no other
        elif len(means) == 1 and (model.stationary or means == ("x0",)):
            design = "level"
        return Contrasts(self.y.size - len(means), len(means), design)

    def edge_flags(self, mode: Mode) -> list[str]:
        """Name the edges from the values, since several parameters may reach one together."""
        model, values, free = self.model, mode.values, set(self.model.free)
        memory_is_free = bool(free & {"c", "theta"}) and model._has_stationary_law
        forgetful = mode.white_noise or (memory_is_free and values["theta"] == math.inf)
        quiet = (
            values[model._process_variance] == 0 and not values.get("stationary_variance", 0) > 0
        )
        raised = {
            "no_observation_error": "tau2" in free and values["tau2"] == 0,
            "on_boundary": "omega2" in free and values["omega2"] == 0,
            "no_process_noise": model._process_variance in free and quiet and not forgetful,
            "no_density_dependence": memory_is_free and values["theta"] == 0 and not forgetful,
            "no_autocorrelation": forgetful,
            "perfect_alternation": memory_is_free and values["c"] == -1,
        }
        return [name for name, is_raised in raised.items() if is_raised]

    def inside(self, values: Values) -> dict[str, float]:
        """Move a peak to where the logarithms and logits of a sampler have values."""
        change, gap, span = self.scales.change, self.scales.gap, self.scales.span
        limits = {
            "tau2": (0.01 * change, math.inf),
            "omega2": (1e-3 * change, math.inf),
            "sigma2": (1e-4 * change / gap, math.inf),
            "beta2": (1e-4 * change / gap, 10 * change / gap),
            "theta": (0.1 / span, 5 / gap),
            "c": (-0.99, 0.99),
        }
        moved = {
            n: float(np.clip(values[n], *limits.get(n, (None, None)))) for n in self.model.free
        }
        moved |= contrast_loglik(self, self._without_means(moved | self.constants), "ml").means
        return {n: float(x) for n, x in with_derived(self.model, moved | self.constants).items()}

    def pymc_model(self, form: str, priors: Priors, clones: int) -> "pm.Model":
        """Build an ordinary PyMC model."""
        if form != "latent":
            self._check_compounds()
        return super().pymc_model(form, priors, clones)

    def target(self, form: str, priors: Priors) -> "Target":
        """Return the marginal, unless the latent form is asked for."""
        if form == "latent":
            return super().target(form, priors)
        if self._is_traceable(priors):
            from bayes_ss.graph.nuts.traced_scalar import traced_marginal

            traced = traced_marginal(self.model, self.series, self.scales, self.priors)
            return self._traced_target(traced)
        from bayes_ss.graph.nuts.pymc_targets import MarginalTarget

        self._check_compounds()
        return MarginalTarget(self.model, self.data, self.scales, priors)

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """On the marginal, add the states, predicted rows and pointwise log-likelihoods."""
        from bayes_ss.engines.kalman_groups import marginal_groups

        groups = super().groups(run, rng)
        return groups if "X" in run.posterior else groups | marginal_groups(self, run, rng)

    def states(self, values: Values, times: Floats, kind: str) -> Mixture:
        """Return a normal law for each draw."""
        series = self.series.at(np.union1d(self.series.times, times))
        mean, variance = self._laws(series, values)[_LAWS[kind]]
        if np.ndim(values["tau2"]) == 0:
            variance = variance + variance_from_means(self.model, series, values, _LAWS[kind])
        rows = np.searchsorted(series.times, times)
        return Mixture(mean[:, rows, None], variance[:, rows, None])

    def smoothed(self, draws: Draws, ys: Floats, times: Floats) -> Floats:
        """Smooth each row under its own draw."""
        _, count, slope, shift, noise, errors = self._arguments(self.series.at(times), draws)
        rows = zip(ys, slope, shift, noise, errors, strict=True)
        means = [kalman.smooth(kalman.run_filter(y, count, *x), x[0]).mean for y, *x in rows]
        return np.array(means)[..., None]

    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Sample backward from the filter."""
        series = self.series.at(np.union1d(self.series.times, times))
        arguments = self._arguments(series, draws)
        states = kalman.draw_each(*arguments, rng.standard_normal(arguments[2].shape))
        return Paths(draws, series.times, states[..., None])

    def residuals(self, values: Values, posterior: "xr.Dataset | None") -> list[Residual]:
        """Standardise the filter's innovations."""
        filtered, times = self._filtered(values), self.series.times
        predicted = filtered.precision > 0
        predicted[0] &= self.model.stationary
        sd, mean = 1 / np.sqrt(filtered.precision[predicted]), filtered.predicted_mean[predicted]
        innovation = filtered.innovation[predicted]
        rows = np.c_[times[predicted], mean + innovation, mean, sd, innovation / sd]
        return [Residual(0, *row) for row in rows]

    @property
    def _has_fixed_design(self) -> bool:
        return False

    def _surface(self, kind: str) -> Surface:
        full = self._climbed()
        if kind == "ml":
            return full
        axes = {name: x for name, x in full.axes.items() if name not in free_means(self.model)}
        priors = {name: self.priors[name] for name in axes}
        return ClimbedSurface(self, kind, partial(contrast_loglik, kind=kind), axes, priors)

    def _climbed(self) -> ClimbedSurface:
        """Let the memory reach its edges, where the filter has limits."""
        surface = super()._climbed()
        axes = dict(surface.axes)
        if "c" in axes and self.model._has_stationary_law:
            edges = {12.0: 1.0, -12.0: -1.0}
            axes["c"] = between(-1, 1, 12.0)._replace(edges=edges, submodels=(0.0,))
        if "theta" in axes and self.model._has_stationary_law:
            axes["theta"] = axes["theta"]._replace(low=1e-8, edges={1e-8: 0.0})
        return replace(surface, axes=axes)

    def _check_compounds(self) -> None:
        """Refuse a transition that the PyMC marginal, which repeats one step, would alter."""
        values = dict.fromkeys(self.model.free, 0.5) | self.constants
        slope, shift, noise = steps_at(self.model, values, np.array([0.0, 1.0, 3.0]))
        twice = slope[1] ** 2, shift[1] * (1 + slope[1]), noise[1] * (1 + slope[1] ** 2)
        is_uneven = np.any(np.diff(self.data.times) != 1)
        if is_uneven and not np.allclose(twice, (slope[2], shift[2], noise[2])):
            raise DataError(
                f"Two steps of {type(self.model).__name__} differ from one of twice the length, so "
                "at these times it has no PyMC marginal. Use the latent form."
            )

    def _without_means(self, values: Values) -> dict[str, float]:
        return {name: x for name, x in values.items() if name not in free_means(self.model)}

    def _modes(self, kind: str) -> list[Mode]:
        try:
            return self.surface(kind).finite_modes()
        except EstimationError:
            return []

    def evaluate(self, values: Values) -> Evaluation:
        """Run the filter."""
        return Evaluation(self._filtered(values).loglik)

    def _filtered(self, values: Values) -> kalman.Filtered:
        steps = steps_at(self.model, values, self.series.times)
        return kalman.run_filter(self.y, self.series.count, *steps, error_variances(values))

    def _arguments(self, series: Series, values: Values) -> _Arguments:
        """Return what the kernels take for many draws. One set of values is one draw."""
        gaps, kind = np.unique(gaps_between(self.model, series.times)[1:], return_inverse=True)
        steps = steps_at(self.model, values, np.r_[0.0, gaps.cumsum()])  # each kind only once
        slope, shift, noise = (np.atleast_2d(x).take(np.r_[0, 1 + kind], axis=1) for x in steps)
        errors = error_variances(values) + np.zeros((len(slope), 2))
        return series.y, series.count, slope, shift, noise, errors

    def _laws(self, series: Series, values: Values) -> Floats:
        return kalman.condition_each(*self._arguments(series, values))


class ExhaustiveEngine(KalmanEngine):
    """The five plain Gaussian models, whose whole likelihood surface can be searched."""

    methods = (*KalmanEngine.methods, "reml2010")
    is_quick = True

    def prepare(self, method: str) -> None:
        """Also refuse data whose posterior piles up without limit at tau2 = 0."""
        super().prepare(method)
        within_df = self.y.size - np.count_nonzero(self.series.count)
        if method == "bayes" and within_df > 1 and self.surface("reml").unbounded:
            raise EstimationError(
                "Replicates are identical at every time, so the posterior collapses onto tau2 = 0. "
                "If rows were entered twice, remove the copies."
            )

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Take contrasts from the search's own kernel, which has their limits at the edges."""
        if kind == "ml":
            return super().loglik(values)
        held = {
            name: values[name] for name in self.model.free if name not in free_means(self.model)
        }
        return self.surface(kind).profile(held).loglik

    def drift_interval(self) -> DriftInterval | None:
        """Return it for a trend whose drift and scale are free."""
        model = self.model
        is_free = all(name in ("sigma2", "tau2") and x == 0 for name, x in model.fixed.items())
        if model._has_stationary_law or model.shared_error or not is_free:
            return None
        return self._surface("reml").drift_interval()

    @property
    def _has_fixed_design(self) -> bool:
        return self.model.stationary or not self.model._has_stationary_law

    def _surface(self, kind: str) -> ExhaustiveSurface:
        return (SharedErrorSurface if self.model.shared_error else ExhaustiveSurface)(self, kind)
