"""The likelihoods of the five plain Gaussian models, by the scalar Kalman filter."""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import EstimationError
from bayes_ss.engines.costs import EXHAUSTIVE_SEARCH, Costs
from bayes_ss.engines.drift_interval import DriftInterval
from bayes_ss.engines.likelihood import Contrasts
from bayes_ss.engines.paths import Draws, Mixture, Paths
from bayes_ss.engines.residuals import Residual
from bayes_ss.engines.scalar.binding import ScalarBinding
from bayes_ss.engines.scalar.exhaustive import ExhaustiveSurface
from bayes_ss.engines.scalar.least_squares import best_means, free_means, variance_from_means
from bayes_ss.engines.scalar.likelihood import (
    LEAST_START_OF_ERROR,
    LEAST_START_OF_NOISE,
    ScalarLikelihood,
)
from bayes_ss.engines.scalar.shared_error import SharedErrorSurface
from bayes_ss.engines.search.axes import between, prior_axes
from bayes_ss.engines.search.multistart import MultistartSurface, Objective
from bayes_ss.kernels.scalar import kalman
from bayes_ss.spec.evaluation import Evaluation, finite_steps, steps_at, with_derived
from bayes_ss.spec.observation.lognormal import error_variances
from bayes_ss.spec.priors import Values
from bayes_ss.spec.series import Series, gaps_between

_LAWS = {"smoothed": kalman.SMOOTHED, "filtered": kalman.FILTERED, "leave_one_out": kalman.LEFT_OUT}
# The filter has limits at c = 1 and theta = 0, so these axes go as near to them as rounding allows.
_REACH_OF_C, _LEAST_THETA = 12.0, 1e-8


class _Batch(NamedTuple):
    """What the kernels take for many draws."""

    y: Floats  # (row,)
    replicates: Integers  # (time,): the rows at each
    slope: Floats  # (draw, time), as are the next two
    shift: Floats
    noise: Floats
    errors: Floats  # (draw, 2): a row's own variance, and that which a time's rows share


class KalmanLikelihood(ScalarLikelihood):
    """Its likelihoods are exact, and the whole of each is searched."""

    methods = ("reml", "ml", "map", "clone", "bayes", "differences", "reml2010")
    costs = Costs(refit_seconds=EXHAUSTIVE_SEARCH, most_draws=4000)

    def why_not(self, method: str) -> str:
        """Name what there is. It has every method and form."""
        return f"There is no {method}. Use one of {', '.join(self.methods)}."

    def check(self, method: str) -> None:
        """Refuse data whose posterior piles up without limit at tau2 = 0."""
        within_df = self.binding.y.size - np.count_nonzero(self.binding.series.count)
        if method == "bayes" and within_df > 1 and self.surface("reml").unbounded:
            raise EstimationError(
                "Replicates are identical at every time, so the posterior collapses onto tau2 = 0. "
                "If rows were entered twice, remove the copies."
            )

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Return the multivariate-normal log-density of the rows, or of their contrasts."""
        model = self.binding.model
        if kind == "ml":
            finite_steps(model, values, self.binding.series.times)
            return self.evaluate(values)
        # The search's own kernel has the limits of the contrasts at the edges.
        held = {name: values[name] for name in model.free if name not in free_means(model)}
        return self.surface(kind).profile(held).loglik

    def evaluate(self, values: Values) -> float:
        """Run the filter."""
        return _filtered(self.binding, values).loglik

    def logliks(self, draws: Draws) -> Floats:
        """Return the full log-likelihood of each draw."""
        return kalman.loglik_each(*self._batch(self.binding.series, draws))

    def one_step_logliks(self, draws: Draws) -> Floats:
        """Return the density of each time's rows under its prediction.

        It is the density of their average, times that of their spread about it.
        """
        series = self.binding.series
        mean, variance = kalman.condition_each(*self._batch(series, draws))[kalman.PREDICTED]
        tau2, omega2 = error_variances(draws).T[..., None]
        count = np.maximum(series.count, 1)
        average = np.bincount(series.time_index, series.y) / count
        within = np.bincount(series.time_index, (series.y - average[series.time_index]) ** 2)
        total = variance + tau2 / count + omega2
        with np.errstate(all="ignore"):  # a known start has no density, and is never predicted
            deviance = (
                count * kalman.LOG_2PI + np.log(count * total) + (average - mean) ** 2 / total
            )
            if count.max() > 1:
                deviance += (count - 1) * np.log(tau2) + within / tau2
        return -0.5 * deviance

    def contrasts(self, kind: str) -> Contrasts:
        """Count the means that are removed, each of which takes one observation with it."""
        model, rows = self.binding.model, self.binding.y.size
        if kind == "ml" or (kind == "differences" and model._known_start):
            return Contrasts(rows, removed=0)
        if kind == "differences":
            return Contrasts(rows - 1, removed=1)
        if kind == "reml2010":  # which leaves out the spread of the first replicates too
            return Contrasts(rows - int(self.binding.series.count[0]), removed=1)
        means = tuple(free_means(model))
        design: object = means
        if means and model._has_stationary_law and not model.stationary:
            design = object()  # it moves with the estimates, so it is like no other
        elif len(means) == 1 and (model.stationary or means == ("x0",)):
            design = "level"
        return Contrasts(rows - len(means), removed=len(means), design=design)

    def drift_interval(self) -> DriftInterval | None:
        """Return it for a trend whose drift and scale are free."""
        model = self.binding.model
        is_free = all(name in ("sigma2", "tau2") and x == 0 for name, x in model.fixed.items())
        if model._has_stationary_law or model.shared_error or not is_free:
            return None
        return ExhaustiveSurface(self.binding, "reml").drift_interval()

    def inside(self, values: Values) -> dict[str, float]:
        """Move a peak to where the logarithms and logits of a sampler have values."""
        binding, model = self.binding, self.binding.model
        change, gap, span = binding.scales.change, binding.scales.gap, binding.scales.span
        least_noise = LEAST_START_OF_NOISE * change / gap
        limits = {
            "tau2": (LEAST_START_OF_ERROR * change, math.inf),
            "omega2": (1e-3 * change, math.inf),
            "sigma2": (least_noise, math.inf),
            "beta2": (least_noise, 10 * change / gap),
            "theta": (0.1 / span, 5 / gap),  # from barely felt in the series, to gone in a gap
            "c": (-0.99, 0.99),
        }
        moved = {
            name: float(np.clip(values[name], *limits.get(name, (None, None))))
            for name in model.free
        }
        moved |= binding.constants
        moved |= best_means(binding, moved)
        return {name: float(value) for name, value in with_derived(model, moved).items()}

    def states(self, values: Values, times: Floats, kind: str) -> Mixture:
        """Return a normal law for each draw."""
        series = self._series_through(times)
        mean, variance = kalman.condition_each(*self._batch(series, values))[_LAWS[kind]]
        if np.ndim(values["tau2"]) == 0:
            model = self.binding.model
            variance = variance + variance_from_means(model, series, values, _LAWS[kind])
        wanted = np.searchsorted(series.times, times)
        return Mixture(mean[:, wanted, None], variance[:, wanted, None])

    def smoothed(self, draws: Draws, ys: Floats, times: Floats) -> Floats:
        """Smooth each row under its own draw."""
        batch = self._batch(self.binding.series.at(times), draws)
        means = []
        for y, slope, shift, noise, errors in zip(ys, *batch[2:], strict=True):
            filtered = kalman.run_filter(y, batch.replicates, slope, shift, noise, errors)
            means.append(kalman.smooth(filtered, slope).mean)
        return np.array(means)[..., None]

    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Filter forward, and sample backward."""
        series = self._series_through(times)
        batch = self._batch(series, draws)
        states = kalman.draw_each(*batch, rng.standard_normal(batch.slope.shape))
        return Paths(draws, series.times, states[..., None])

    def residuals(self, values: Values) -> list[Residual]:
        """Standardise the filter's innovations."""
        filtered = _filtered(self.binding, values)
        is_predicted = filtered.precision > 0
        is_predicted[0] &= self.binding.model.stationary
        times = self.binding.series.times[is_predicted]
        mean = filtered.predicted_mean[is_predicted]
        innovation = filtered.innovation[is_predicted]
        sd = 1 / np.sqrt(filtered.precision[is_predicted])
        rows = np.c_[times, mean + innovation, mean, sd, innovation / sd]
        return [Residual(0, *row) for row in rows]

    def _new_surface(self, kind: str) -> ExhaustiveSurface:
        if self.binding.model.shared_error:
            return SharedErrorSurface(self.binding, kind)
        return ExhaustiveSurface(self.binding, kind)

    def _full_surface(self) -> MultistartSurface:
        axes = prior_axes(self.binding)
        if "c" in axes:
            edges = {_REACH_OF_C: 1.0, -_REACH_OF_C: -1.0}
            axes["c"] = between(-1, 1, _REACH_OF_C)._replace(edges=edges, submodels=(0.0,))
        if "theta" in axes:
            axes["theta"] = axes["theta"]._replace(low=_LEAST_THETA, edges={_LEAST_THETA: 0.0})
        return MultistartSurface(
            binding=self.binding,
            kind="ml",
            objective_of=_objective,
            axes=axes,
            priors=self.binding.priors,
            spike=self._spike(method_without="reml"),
        )

    def _posterior_starts(self) -> list[Values]:
        peaks = super()._posterior_starts()
        return [*peaks, *map(self.inside, peaks)]

    def _series_through(self, times: Floats) -> Series:
        series = self.binding.series
        return series.at(np.union1d(series.times, times))

    def _batch(self, series: Series, draws: Values) -> _Batch:
        """Lay out some draws. One set of values is one draw."""
        model = self.binding.model
        # The transition over each distinct gap is computed only once.
        gaps, gap_index = np.unique(gaps_between(model, series.times)[1:], return_inverse=True)
        steps = steps_at(model, draws, np.r_[0.0, gaps.cumsum()])
        columns = np.r_[0, 1 + gap_index]
        slope, shift, noise = (np.atleast_2d(x).take(columns, axis=1) for x in steps)
        errors = error_variances(draws) + np.zeros((len(slope), 2))
        return _Batch(series.y, series.count, slope, shift, noise, errors)


def _filtered(binding: ScalarBinding, values: Values) -> kalman.Filtered:
    series = binding.series
    steps = steps_at(binding.model, values, series.times)
    return kalman.run_filter(series.y, series.count, *steps, error_variances(values))


def _objective(binding: ScalarBinding) -> Objective:
    return lambda values: Evaluation(_filtered(binding, values).loglik)
