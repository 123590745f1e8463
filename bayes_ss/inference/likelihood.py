"""The likelihoods of a Gaussian model, maximised with any quantities held."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayes_ss._errors import DataError, check_choice
from bayes_ss.kernels import problem as kinds
from bayes_ss.kernels import search as kernel
from bayes_ss.kernels.jit import Floats
from bayes_ss.kernels.problem import Problem, Schedule
from bayes_ss.kernels.surface import ESTIMATES, SLOTS, new_work
from bayes_ss.kernels.trend import scan_trend
from bayes_ss.spec.gompertz import long_run
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import Values
from bayes_ss.spec.series import Series, gaps_between, reference_step

LIKELIHOODS = ("reml", "ml", "differences", "reml2010")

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


class Mode(NamedTuple):
    """One local maximum."""

    loglik: float
    values: dict[str, float]  # parameters, derived quantities and constants
    converged: bool = True
    white_noise: bool = False
    edges: tuple[str, ...] = ()  # the parameters at an end of a numerical search


class Likelihood:
    """One kind of likelihood, of one model, for one series."""

    def __init__(self, model: Model, series: Series, kind: str) -> None:
        check_choice("likelihood", kind, LIKELIHOODS)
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
        self._work = new_work()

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

    def profile(self, held: Values) -> float:
        """Return the highest finite maximum with some quantities held, or minus infinity."""
        if held.get("total_variance", math.inf) < {**self.series.constants, **held}.get("tau2", 0):
            return -math.inf
        rows = self._search(held, PROFILING)
        return float(rows[0, kernel.LOGLIK]) if len(rows) else -math.inf

    def refit(
        self, ys: Floats, effort: kernel.Effort = RESAMPLING
    ) -> tuple[Floats, dict[str, Floats]]:
        """Maximise for each row of `ys` in place of the data. NaN marks a row with no maximum."""
        means, within = self._summarise(ys)
        rows = self._search_each(means, within, effort)
        rows[rows[:, kernel.CONVERGED] != 1] = np.nan
        return rows[:, kernel.LOGLIK], self._values(rows, {})

    def trend_by_ratio(self) -> Floats:
        """Return the log-likelihood, trend and standard error along the ratio of the variances."""
        problem = self._problem({})
        return scan_trend(self._schedule, problem, self._means[0], self._within[0], self._work)

    def _search(self, held: Values, effort: kernel.Effort) -> Floats:
        return kernel.search(
            self._schedule, self._problem(held), self._means[0], self._within[0], effort, self._work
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
        if self.model._is_trend:  # a trend is the drift of a process that never returns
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
        level_is_free = any(model._quantities[name].in_mean for name in set(model.free) - {"x0"})
        contrasts, constant = kinds.RESTRICTED, self._constant
        integrate_start, integrate_level = start_is_free, level_is_free
        if self.kind == "ml" or (self.kind == "differences" and model._known_start):
            contrasts, integrate_start, integrate_level = kinds.NO_CONTRASTS, False, False
        elif self.kind == "differences":
            contrasts, integrate_level = kinds.DIFFERENCES, model.stationary
        elif self.model._is_trend:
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
        if self.model._is_trend:
            found["mu"] = found["a"]
        found |= exact
        with np.errstate(all="ignore"):
            if self.model._is_trend:
                found |= self.model._convert(found, np)
            else:
                found |= long_run(found["mu"], found["stationary_variance"], found, np)
        return {name: found[name] for name in (*self.model._quantities, *given)} | exact


def _level_is_free(model: Model) -> bool:
    """Tell whether adding a constant to the series changes only free parameters."""
    level = {"x0", "mu", "a"} if model._has_stationary_law else {"x0"}
    return not level & set(model.fixed)


def _kind_and_value(named_kinds: Mapping[str, int], values: Values) -> tuple[int, float]:
    given = [name for name in named_kinds if name in values]
    if len(given) > 1:
        raise DataError(f"{given[0]} and {given[1]} measure the same thing; hold only one.")
    return (named_kinds[given[0]], float(values[given[0]])) if given else (kinds.FREE, math.nan)
