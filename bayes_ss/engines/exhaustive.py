"""The likelihoods of the five plain Gaussian models, each searched over its whole surface."""

import math
from collections.abc import Mapping

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, EstimationError
from bayes_ss.engines.climber import SAME_HEIGHT
from bayes_ss.engines.curvature import standard_errors
from bayes_ss.engines.drift_interval import DriftInterval
from bayes_ss.engines.profile_scale import ProfileScale
from bayes_ss.engines.scalar import ScalarEngine
from bayes_ss.engines.scalar_curvature import curvature_at
from bayes_ss.engines.surface import Height, Mode, no_finite_peak
from bayes_ss.kernels.scalar import grid_search as kernel
from bayes_ss.kernels.scalar import problem as kinds
from bayes_ss.kernels.scalar.concentrated import ESTIMATES, SLOTS, new_work
from bayes_ss.kernels.scalar.drift_scan import scan_trend
from bayes_ss.kernels.scalar.problem import Problem, Schedule
from bayes_ss.spec.gompertz import long_run
from bayes_ss.spec.model import Model, is_trend
from bayes_ss.spec.parameters import REAL
from bayes_ss.spec.priors import Values
from bayes_ss.spec.series import gaps_between, reference_step

THOROUGH = kernel.Effort(spacing=0.15, tolerance=1e-12, all_modes=True)
PROFILING = kernel.Effort(spacing=0.4, tolerance=1e-10, all_modes=False)
RESAMPLING = kernel.Effort(spacing=0.7, tolerance=1e-9, all_modes=False)

_PROCESS_KINDS = {
    "beta2": kinds.RATE,
    "sigma2": kinds.PER_UNIT_TIME,
    "stationary_variance": kinds.STATIONARY_VARIANCE,
    "total_variance": kinds.TOTAL_VARIANCE,
}
_LEVEL_KINDS = {"mu": kinds.EQUILIBRIUM, "a": kinds.DRIFT, "kappa": kinds.LOG_KAPPA}


class ExhaustiveSurface:
    """One kind of likelihood, of one model, for one series. See `Surface` for its contract."""

    def __init__(self, engine: ScalarEngine, kind: str) -> None:
        self._engine, model, series = engine, engine.model, engine.series
        if kind == "reml2010" and not (model.stationary and _level_is_free(model)):
            raise DataError(
                "reml2010 is for a stationary gss or ouss whose mean is free. Use reml instead."
            )
        if kind == "differences" and not (model._starts_at_first_count or _level_is_free(model)):
            raise DataError(
                "Differences say nothing of the level of a series, so x0 and the long-run mean "
                "must be free. Use ml or reml instead."
            )
        self.model, self.series, self.kind = model, series, kind
        count = np.maximum(series.count, 1)
        gaps = gaps_between(model, series.times)
        self.step = reference_step(model, gaps)
        steps = gaps / self.step
        slot = np.unique(np.r_[steps[-1], steps[1:]], return_inverse=True)[1] % SLOTS
        self._schedule = Schedule(1.0 * count, 1.0 / count, steps, slot.astype(np.int64))

        # The 2010 contrasts use the first time's mean but not the spread about it.
        self._dropped = int(count[0]) - 1 if kind == "reml2010" else 0
        self.n = series.y.size - self._dropped
        self._within_df = int(np.sum(count - 1)) - self._dropped
        self._constant = -0.5 * float(np.log(count).sum())
        if kind == "reml2010":
            self._constant += 0.5 * math.log(count[0]) - float(count[1:] @ np.log(count[:-1]))
        self._means, self._within = self._summarise(series.y[None])
        self._modes: list[Mode] = []

    @property
    def unbounded(self) -> bool:
        """Whether the likelihood is infinite somewhere on the edge tau2 = 0."""
        return self._problem({}).unbounded

    @property
    def identical_replicates(self) -> bool:
        """Whether there are replicates, and they never differ."""
        return self._within_df > 0 and self._within[0] == 0

    def can_hold(self, *names: str) -> bool:
        """Tell whether quantities are free to vary apart from each other and from fixed ones."""
        names = (*names, *self.series.constants)
        slots = [{"c", "theta"}, {*_LEVEL_KINDS, "lambda"}, set(_PROCESS_KINDS), {"tau2"}, {"x0"}]
        return all(sum(name in slot for name in names) <= 1 for slot in slots)

    def modes(self, held: Values | None = None, effort: kernel.Effort = THOROUGH) -> list[Mode]:
        """Return the finite local maxima, highest first, with some quantities held.

        A held mean, unlike a fixed one, stays among those that REML integrates out. The result
        is then a profile of the same function that the fit maximised.
        """
        held = dict(held or {})
        rows = self._search(held, effort)
        values = self._values(rows, held)
        return [
            Mode(
                float(row[kernel.LOGLIK]),
                {name: float(column[i]) for name, column in values.items()},
                bool(row[kernel.CONVERGED]),
                bool(row[kernel.PLATEAU]),
            )
            for i, row in enumerate(rows)
        ]

    def finite_modes(self) -> list[Mode]:
        """Return the finite maxima, or say why there is none."""
        self._modes = modes = self._modes or self.modes()
        if modes and not self._has_no_residual(modes[0]):
            return modes
        if modes or not self.unbounded:
            raise EstimationError(
                f"The series lies exactly on a curve of {self.model.name}, so there is no "
                "variation to estimate. Such values are usually interpolated or modelled: fit the "
                "original counts."
            )
        if self.identical_replicates:
            raise EstimationError(
                "Replicates are identical at every time, so the likelihood rises without bound as "
                "tau2 goes to 0 and has no finite peak. If rows were entered twice, remove the "
                "copies."
            )
        raise no_finite_peak(self.model.name)

    def standard_errors(self) -> dict[str, float]:
        """Apply the delta method in the coordinates that are not on an edge."""
        best = self.finite_modes()[0].values
        return standard_errors(*curvature_at(best, self.model, self.series, self.modes))

    def scale(self, name: str) -> ProfileScale:
        """Choose the scale of a quantity from those of the data."""
        scales, domain = self._engine.scales, self.model.quantities[name].domain
        if domain == REAL or name in ("kappa", "lambda"):
            centre, unit = scales.centre, 0.1 * math.sqrt(scales.change)
            if name == "a":
                centre = self.finite_modes()[0].values["a"]
            elif name != "x0" and is_trend(self.model):
                centre, unit = scales.slope, unit / scales.span
            return ProfileScale(domain, centre, unit, 12.0, exponential=domain != REAL)
        gap = max(scales.gap, 1.0) if name == "sigma2" and not is_trend(self.model) else scales.gap
        units: dict[str, float] = {
            "theta": 1 / gap,
            "beta2": scales.change / gap,
            "sigma2": scales.change / gap,
        }
        return ProfileScale(domain, 0.0, units.get(name) or scales.change, 18.0)

    def profile(self, held: Values) -> Height:
        """Return the highest finite maximum with some quantities held, or minus infinity."""
        if held.get("total_variance", math.inf) < {**self.series.constants, **held}.get("tau2", 0):
            return Height(-math.inf)
        rows = self._search(held, PROFILING)
        loglik = float(rows[0, kernel.LOGLIK]) if len(rows) else -math.inf
        if self._modes and not self.unbounded and loglik > self._modes[0].loglik + SAME_HEIGHT:
            found = self.modes(held)[:1] + self.modes(effort=THOROUGH._replace(spacing=0.03))[:1]
            self._modes = [max(found, key=lambda mode: mode.loglik), *self._modes]
        return Height(loglik)

    def refit(
        self, ys: Floats, effort: kernel.Effort = RESAMPLING
    ) -> tuple[Floats, dict[str, Floats]]:
        """Maximise for each row of `ys` in place of the data. NaN marks a row with no maximum."""
        means, within = self._summarise(ys)
        rows = self._search_each(means, within, effort)
        rows[rows[:, kernel.CONVERGED] != 1] = np.nan
        return rows[:, kernel.LOGLIK], self._values(rows, {})

    def drift_interval(self) -> DriftInterval:
        """Scan the trend and its standard error along the ratio of the variances."""
        model = self.model
        loglik, trend, standard_error = scan_trend(
            self._schedule, self._problem({}), self._means[0], self._within[0], new_work()
        )
        free_means = sum(model.quantities[name].in_mean for name in model.free)
        return DriftInterval(
            loglik=loglik,
            trend=trend,
            standard_error=standard_error,
            maximum=self.finite_modes()[0].loglik,
            degrees_of_freedom=self.n - free_means,
            method="calibrated" if {"sigma2", "tau2"} <= set(model.free) else "t",
        )

    def _has_no_residual(self, mode: Mode) -> bool:
        model = self.model
        if any(model.fixed.get(name, 0) > 0 for name in ("tau2", model._process_variance)):
            return False
        variance = mode.values[model._process_variance] * self.step + mode.values["tau2"]
        return variance < 1e-7 * float(np.mean(np.diff(self.series.y) ** 2))

    def _search(self, held: Values, effort: kernel.Effort) -> Floats:
        return kernel.search(
            self._schedule, self._problem(held), self._means[0], self._within[0], effort, new_work()
        )

    def _search_each(self, means: Floats, within: Floats, effort: kernel.Effort) -> Floats:
        return kernel.search_each(self._schedule, self._problem({}), means, within, effort)

    def _named(self, rows: Floats) -> dict[str, Floats]:
        return dict(zip(ESTIMATES, rows[:, kernel.FIRST_ESTIMATE :].T, strict=True))

    def _summarise(self, ys: Floats) -> tuple[Floats, Floats]:
        """Reduce each row to a mean for each time and a sum of squares among replicates."""
        count = self.series.count[self.series.count > 0]
        means, within = ys, np.zeros(len(ys))
        if count.size < ys.shape[1]:
            firsts = np.cumsum(count) - count
            # Offsets from the first replicate keep identical replicates at exactly 0.
            offsets = ys - np.repeat(ys[:, firsts], count, axis=1)
            mean_offsets = np.add.reduceat(offsets, firsts, axis=1) / count
            spread = offsets - np.repeat(mean_offsets, count, axis=1)
            means = ys[:, firsts] + mean_offsets
            within = np.sum(spread[:, count[0] if self._dropped else 0 :] ** 2, axis=1)
        if self.model._known_start:
            means = np.c_[np.full(len(ys), self.series.constants["x0"]), means]
        return np.ascontiguousarray(means), within

    def _problem(self, held: Values) -> Problem:
        model = self.model
        values = {**self.series.constants, **held}
        if is_trend(self.model):  # a trend is the drift of a process that never returns
            values["theta"] = 0.0
            if "lambda" in values:
                values["mu"] = math.log(values["lambda"])
            if "mu" in values:
                values["a"] = values.pop("mu")
        if "kappa" in values:
            values["kappa"] = math.log(values["kappa"])
        if "total_variance" in values and "tau2" in values:
            values["stationary_variance"] = values.pop("total_variance") - values["tau2"]
        process_kind, process = _kind_and_value(_PROCESS_KINDS, values)
        level_kind, level = _kind_and_value(_LEVEL_KINDS, values)
        rate = values.get("theta", math.nan)
        if "c" in values:
            rate = -math.log(abs(values["c"])) if values["c"] else math.inf

        start_is_free = "x0" in model.free
        level_is_free = any(model.quantities[name].in_mean for name in set(model.free) - {"x0"})
        contrasts, constant = kinds.RESTRICTED, self._constant
        integrate_start, integrate_level = start_is_free, level_is_free
        if self.kind == "ml" or (self.kind == "differences" and model._known_start):
            contrasts, integrate_start, integrate_level = kinds.NO_CONTRASTS, False, False
        elif self.kind == "differences":
            contrasts, integrate_level = kinds.DIFFERENCES, model.stationary
        elif is_trend(self.model):
            constant -= level_is_free * math.log(self.step)
        elif not model.stationary:
            contrasts = kinds.ORTHONORMAL
        spike = start_is_free and not integrate_start and "x0" not in held
        if self._within_df:
            spike = self.identical_replicates
        return Problem(
            step=self.step,
            span=float(self._schedule.steps[1:].sum()),
            n=self.n,
            within_df=self._within_df,
            constant=constant,
            # beta2 exists for c > 0 only, where gss is ouss.
            whole_steps=model._whole_steps and "beta2" not in held,
            stationary=model.stationary,
            known_start=model._known_start,
            contrasts=contrasts,
            integrate_start=integrate_start,
            integrate_level=integrate_level,
            unbounded=bool(spike and "tau2" not in values and process != 0),
            rate=float(rate * self.step),
            negative=bool(values.get("c", 0) < 0),
            process_kind=process_kind,
            process=process,
            tau2=float(values.get("tau2", math.nan)),
            level_kind=level_kind,
            level=level,
            start=float(values.get("x0", math.nan)),
        )

    def _values(self, rows: Floats, held: Values) -> dict[str, Floats]:
        """Name the columns of the search's result as this model names them."""
        found = self._named(rows)
        given = {**self.series.constants, **held}
        exact = {name: np.full(len(rows), value, dtype=float) for name, value in given.items()}
        if is_trend(self.model):
            found["mu"] = found["a"]
        found |= exact
        with np.errstate(all="ignore"):
            if is_trend(self.model):
                found |= self.model._convert(found, np)
            else:
                found |= long_run(found["mu"], found["stationary_variance"], found, np)
        return {name: found[name] for name in (*self.model.quantities, *given)} | exact


def _level_is_free(model: Model) -> bool:
    """Tell whether adding a constant to the series changes only free parameters."""
    level = {"x0", "mu", "a"} if model._has_stationary_law else {"x0"}
    return not level & set(model.fixed)


def _kind_and_value(named_kinds: Mapping[str, int], values: Values) -> tuple[int, float]:
    given = [name for name in named_kinds if name in values]
    if len(given) > 1:
        raise DataError(f"{given[0]} and {given[1]} measure the same thing; hold only one.")
    return (named_kinds[given[0]], float(values[given[0]])) if given else (kinds.FREE, math.nan)
