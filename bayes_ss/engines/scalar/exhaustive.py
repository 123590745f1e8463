"""The likelihoods of the five plain Gaussian models, each searched over its whole surface."""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import EstimationError
from bayes_ss.engines.drift_interval import DriftInterval
from bayes_ss.engines.scalar.binding import ScalarBinding
from bayes_ss.engines.scalar.curvature import curvature_at
from bayes_ss.engines.scalar.least_squares import free_means
from bayes_ss.engines.scalar.problem import LEVEL_CODES, PROCESS_CODES, ReducedSeries
from bayes_ss.engines.search.delta_method import standard_errors
from bayes_ss.engines.search.profile_scale import ProfileScale
from bayes_ss.engines.search.surface import (
    SAME_LOGLIK,
    Mode,
    ProfilePoint,
    Refits,
    Surface,
    no_finite_peak,
)
from bayes_ss.kernels.scalar import grid_search as kernel
from bayes_ss.kernels.scalar.concentrated import ESTIMATES
from bayes_ss.kernels.scalar.drift_scan import scan_trend
from bayes_ss.kernels.scalar.lanes import new_work
from bayes_ss.spec.gompertz import long_run
from bayes_ss.spec.model import is_trend
from bayes_ss.spec.parameters import REAL
from bayes_ss.spec.priors import Values

# A fit needs every peak. A profile and a resample need only the highest, and a coarser grid.
THOROUGH = kernel.Effort(spacing=0.15, tolerance=1e-12, all_modes=True)
PROFILING = kernel.Effort(spacing=0.4, tolerance=1e-10, all_modes=False)
RESAMPLING = kernel.Effort(spacing=0.7, tolerance=1e-9, all_modes=False)
_AFTER_A_MISS = THOROUGH._replace(spacing=0.03)

# Quantities of which only one can be held, since they measure the same thing.
_ALIKE = ({"c", "theta"}, {*LEVEL_CODES, "lambda"}, set(PROCESS_CODES), {"tau2"}, {"x0"})
# A fitted variance under this share of the data's is rounding error.
_NO_VARIATION = 1e-7
# A profile here is cheap and exact at its limits, so its scales reach further than others do.
_REACH_OF_MEAN, _REACH_OF_OTHERS = 12.0, 18.0


class ExhaustiveSurface(Surface):
    """One kind of likelihood, of one model, for one series.

    The kernel returns a table with a row for each peak, whose columns it names.
    """

    def __init__(self, binding: ScalarBinding, kind: str) -> None:
        self.kind = kind
        self.model = binding.model
        self._binding = binding
        self._reduced = ReducedSeries(binding.model, binding.series, kind)
        self._modes: list[Mode] = []

    @property
    def unbounded(self) -> bool:
        """Whether the likelihood is infinite somewhere on the edge tau2 = 0."""
        return self._reduced.problem({}).unbounded

    def can_hold(self, *names: str) -> bool:
        """Tell whether quantities are free to vary apart from each other and from fixed ones."""
        held = (*names, *self._binding.constants)
        return all(sum(name in alike for name in held) <= 1 for alike in _ALIKE)

    def modes(self, held: Values | None = None, effort: kernel.Effort = THOROUGH) -> list[Mode]:
        """Return the finite local maxima, highest first, with some quantities held.

        A held mean, unlike a fixed one, stays among those that REML integrates out. The result
        is then a profile of the same function that the fit maximised.
        """
        held = dict(held or {})
        table = self._search(held, effort)
        values = self._values(table, held)
        return [
            Mode(
                loglik=float(row[kernel.LOGLIK]),
                values={name: float(column[index]) for name, column in values.items()},
                converged=bool(row[kernel.CONVERGED]),
                white_noise=bool(row[kernel.PLATEAU]),
            )
            for index, row in enumerate(table)
        ]

    def finite_modes(self) -> list[Mode]:
        """Return the finite maxima, or say why there is none."""
        self._modes = self._modes or self.modes()
        if self._modes and not self._has_no_residual(self._modes[0]):
            return self._modes
        if self._modes or not self.unbounded:
            raise EstimationError(
                f"The series lies exactly on a curve of {self.model.name}, so there is no "
                "variation to estimate. Such values are usually interpolated or modelled: fit the "
                "original counts."
            )
        if self._reduced.has_identical_replicates:
            raise EstimationError(
                "Replicates are identical at every time, so the likelihood rises without bound as "
                "tau2 goes to 0 and has no finite peak. If rows were entered twice, remove the "
                "copies."
            )
        raise no_finite_peak(self.model.name)

    def standard_errors(self) -> dict[str, float]:
        """Apply the delta method in the coordinates that are not on an edge."""
        best = self.finite_modes()[0].values
        return standard_errors(*curvature_at(best, self.model, self._binding.series, self.modes))

    def scale(self, name: str) -> ProfileScale:
        """Choose the scale of a quantity from those of the data."""
        scales = self._binding.scales
        domain = self.model.quantities[name].domain
        if domain == REAL or name in ("kappa", "lambda"):
            centre = scales.centre
            unit = 0.1 * math.sqrt(scales.change)
            if name == "a":
                centre = self.finite_modes()[0].values["a"]
            elif name != "x0" and is_trend(self.model):
                centre, unit = scales.slope, unit / scales.span
            return ProfileScale(domain, centre, unit, _REACH_OF_MEAN, exponential=domain != REAL)
        gap = max(scales.gap, 1.0) if name == "sigma2" and not is_trend(self.model) else scales.gap
        unit = scales.change
        if name == "theta":
            unit = 1 / gap
        elif name in ("beta2", "sigma2"):
            unit = scales.change / gap
        return ProfileScale(domain, centre=0.0, unit=unit, reach=_REACH_OF_OTHERS)

    def profile(self, held: Values) -> ProfilePoint:
        """Return the highest finite maximum with some quantities held, or minus infinity."""
        tau2 = {**self._binding.constants, **held}.get("tau2", 0)
        if held.get("total_variance", math.inf) < tau2:
            return ProfilePoint(-math.inf)
        table = self._search(held, PROFILING)
        loglik = float(table[0, kernel.LOGLIK]) if len(table) else -math.inf
        if self._modes and not self.unbounded and loglik > self._modes[0].loglik + SAME_LOGLIK:
            candidates = self.modes(held)[:1] + self.modes(effort=_AFTER_A_MISS)[:1]
            self._modes = [max(candidates, key=lambda mode: mode.loglik), *self._modes]
        return ProfilePoint(loglik)

    def refit(self, ys: Floats, effort: kernel.Effort = RESAMPLING) -> Refits:
        """Maximise for all the rows of `ys` in one call of the kernel."""
        table = self._search_each(*self._reduced.reduce(ys), effort)
        table[table[:, kernel.CONVERGED] != 1] = np.nan
        return Refits(table[:, kernel.LOGLIK], self._values(table, {}))

    def drift_interval(self) -> DriftInterval:
        """Scan the trend and its standard error along the ratio of the variances."""
        reduced = self._reduced
        loglik, trend, standard_error = scan_trend(
            reduced.schedule, reduced.problem({}), reduced.means, reduced.within, new_work()
        )
        return DriftInterval(
            loglik=loglik,
            trend=trend,
            standard_error=standard_error,
            maximum=self.finite_modes()[0].loglik,
            degrees_of_freedom=reduced.n - len(free_means(self.model)),
            method="calibrated" if {"sigma2", "tau2"} <= set(self.model.free) else "t",
        )

    def _search(self, held: Values, effort: kernel.Effort) -> Floats:
        reduced = self._reduced
        problem = reduced.problem(held)
        return kernel.search(
            reduced.schedule, problem, reduced.means, reduced.within, effort, new_work()
        )

    def _search_each(self, means: Floats, within: Floats, effort: kernel.Effort) -> Floats:
        reduced = self._reduced
        return kernel.search_each(reduced.schedule, reduced.problem({}), means, within, effort)

    def _estimates(self, table: Floats) -> dict[str, Floats]:
        return dict(zip(ESTIMATES, table[:, kernel.FIRST_ESTIMATE :].T, strict=True))

    def _values(self, table: Floats, held: Values) -> dict[str, Floats]:
        """Name the columns of a table as this model names them."""
        known = {**self._binding.constants, **held}
        exact = {name: np.full(len(table), value, dtype=float) for name, value in known.items()}
        values = self._estimates(table)
        with np.errstate(all="ignore"):
            if is_trend(self.model):
                values |= {"mu": values["a"]} | exact
                values |= self.model._convert(values, np)
            else:
                values |= exact
                values |= long_run(values["mu"], values["stationary_variance"], values, np)
        return {name: values[name] for name in (*self.model.quantities, *known)} | exact

    def _has_no_residual(self, mode: Mode) -> bool:
        model = self.model
        if any(model.fixed.get(name, 0) > 0 for name in ("tau2", model._process_variance)):
            return False
        variance = mode.values[model._process_variance] * self._reduced.step + mode.values["tau2"]
        return variance < _NO_VARIATION * float(np.mean(np.diff(self._binding.y) ** 2))
