"""A plain Gaussian model, with some quantities held, in the terms of the exhaustive search.

The kernel knows one process, which returns to an equilibrium at some rate. A trend is the limit in
which it never returns. See `kernels.scalar.problem`.
"""

import math
from collections.abc import Mapping

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.kernels.scalar import problem as codes
from bayes_ss.kernels.scalar.lanes import SLOTS
from bayes_ss.kernels.scalar.problem import Problem, Schedule
from bayes_ss.spec.model import Model, is_trend
from bayes_ss.spec.priors import Values
from bayes_ss.spec.series import Series, gaps_between, reference_step

# The quantities that can stand for the process variance, and for the level.
PROCESS_CODES = {
    "beta2": codes.RATE,
    "sigma2": codes.PER_UNIT_TIME,
    "stationary_variance": codes.STATIONARY_VARIANCE,
    "total_variance": codes.TOTAL_VARIANCE,
}
LEVEL_CODES = {"mu": codes.EQUILIBRIUM, "a": codes.DRIFT, "kappa": codes.LOG_KAPPA}


class ReducedSeries:
    """A series as a mean for each time and a sum of squares among replicates, for one likelihood.

    Attributes
    ----------
    step
        The reference step, in the data's units of time.
    n
        The rows that the likelihood uses.
    means : (time,)
    within
        The sum of squares among replicates.
    """

    def __init__(self, model: Model, series: Series, kind: str) -> None:
        _check_kind(model, kind)
        self._model, self._series, self._kind = model, series, kind
        count = np.maximum(series.count, 1)
        gaps = gaps_between(model, series.times)
        self.step = reference_step(model, gaps)
        steps = gaps / self.step
        slot = np.unique(np.r_[steps[-1], steps[1:]], return_inverse=True)[1] % SLOTS
        self.schedule = Schedule(
            replicates=1.0 * count, weight=1.0 / count, steps=steps, slot=slot.astype(np.int64)
        )

        # The 2010 contrasts use the first time's mean but not the spread about it.
        self._dropped = int(count[0]) - 1 if kind == "reml2010" else 0
        self.n = series.y.size - self._dropped
        self._within_df = int(np.sum(count - 1)) - self._dropped
        self._constant = -0.5 * float(np.log(count).sum())
        if kind == "reml2010":
            self._constant += 0.5 * math.log(count[0]) - float(count[1:] @ np.log(count[:-1]))
        (self.means,), (self.within,) = self.reduce(series.y[None])

    @property
    def has_identical_replicates(self) -> bool:
        """Whether there are replicates, and they never differ."""
        return self._within_df > 0 and self.within == 0

    def reduce(self, ys: Floats) -> tuple[Floats, Floats]:
        """Return `means` and `within` for each row of `ys`."""
        count = self._series.count[self._series.count > 0]
        means, within = ys, np.zeros(len(ys))
        if count.size < ys.shape[1]:
            firsts = np.cumsum(count) - count
            # Offsets from the first replicate keep identical replicates at exactly 0.
            offsets = ys - np.repeat(ys[:, firsts], count, axis=1)
            mean_offsets = np.add.reduceat(offsets, firsts, axis=1) / count
            spread = offsets - np.repeat(mean_offsets, count, axis=1)
            means = ys[:, firsts] + mean_offsets
            within = np.sum(spread[:, count[0] if self._dropped else 0 :] ** 2, axis=1)
        if self._model._known_start:
            means = np.c_[np.full(len(ys), self._series.constants["x0"]), means]
        return np.ascontiguousarray(means), within

    def problem(self, held: Values) -> Problem:
        """Return what the kernel maximises."""
        model = self._model
        values = self._in_kernel_terms({**self._series.constants, **held})
        process_code, process = _code_and_value(PROCESS_CODES, values)
        level_code, level = _code_and_value(LEVEL_CODES, values)
        rate = values.get("theta", math.nan)
        if "c" in values:
            rate = -math.log(abs(values["c"])) if values["c"] else math.inf

        start_is_free = "x0" in model.free
        level_is_free = any(model.quantities[name].in_mean for name in set(model.free) - {"x0"})
        integrate_start, integrate_level = start_is_free, level_is_free
        contrasts, constant = codes.RESTRICTED, self._constant
        if self._kind == "ml" or (self._kind == "differences" and model._known_start):
            contrasts = codes.NO_CONTRASTS
            integrate_start = integrate_level = False
        elif self._kind == "differences":
            contrasts = codes.DIFFERENCES
            integrate_level = model.stationary
        elif is_trend(model):
            if level_is_free:  # the kernel's drift is per reference step
                constant -= math.log(self.step)
        elif not model.stationary:
            contrasts = codes.ORTHONORMAL

        if self._within_df:
            has_spike = self.has_identical_replicates
        else:
            has_spike = start_is_free and not integrate_start and "x0" not in held
        return Problem(
            step=self.step,
            span=float(self.schedule.steps[1:].sum()),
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
            unbounded=bool(has_spike and "tau2" not in values and process != 0),
            rate=float(rate * self.step),
            negative=bool(values.get("c", 0) < 0),
            process_kind=process_code,
            process=process,
            tau2=float(values.get("tau2", math.nan)),
            level_kind=level_code,
            level=level,
            start=float(values.get("x0", math.nan)),
        )

    def _in_kernel_terms(self, values: dict[str, float]) -> dict[str, float]:
        if is_trend(self._model):
            values["theta"] = 0.0
            if "lambda" in values:
                values["mu"] = math.log(values["lambda"])
            if "mu" in values:
                values["a"] = values.pop("mu")
        if "kappa" in values:
            values["kappa"] = math.log(values["kappa"])
        if "total_variance" in values and "tau2" in values:
            values["stationary_variance"] = values.pop("total_variance") - values["tau2"]
        return values


def _check_kind(model: Model, kind: str) -> None:
    # Whether adding a constant to the series would change only free parameters.
    of_level = {"x0", "mu", "a"} if model._has_stationary_law else {"x0"}
    level_is_free = not of_level & set(model.fixed)
    if kind == "reml2010" and not (model.stationary and level_is_free):
        raise DataError(
            "reml2010 is for a stationary gss or ouss whose mean is free. Use reml instead."
        )
    if kind == "differences" and not (model._starts_at_first_count or level_is_free):
        raise DataError(
            "Differences say nothing of the level of a series, so x0 and the long-run mean "
            "must be free. Use ml or reml instead."
        )


def _code_and_value(named_codes: Mapping[str, int], values: Values) -> tuple[int, float]:
    held = [name for name in named_codes if name in values]
    if len(held) > 1:
        raise DataError(f"{held[0]} and {held[1]} measure the same thing; hold only one.")
    return (named_codes[held[0]], float(values[held[0]])) if held else (codes.FREE, math.nan)
