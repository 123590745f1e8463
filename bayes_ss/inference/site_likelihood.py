"""ML and REML for the spatial model: the means in closed form, the rest by climbing."""

import math
from functools import cached_property
from itertools import product
from typing import Any, NamedTuple

import numpy as np
import scipy

from bayes_ss._cores import one_blas_thread
from bayes_ss._errors import DataError
from bayes_ss.data.sites import Sites
from bayes_ss.inference.likelihood import Mode
from bayes_ss.inference.peaks import Peak, height_of, is_distinct, rivals
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.parameters import Scales, Values, variable_name
from bayes_ss.spec.site_density import Evaluation, SiteDensity, nudged
from bayes_ss.spec.site_layout import site_scales
from bayes_ss.spec.spatial import Spatial, with_range

LEAST_GAMMA = 1e-3
_Position = dict[str, float]


class _Axis(NamedTuple):
    """``value = (unit * exp(place) - shift) ** power``, or ``unit * place`` if the power is 0."""

    unit: float
    shift: float
    power: float
    low: float
    high: float
    edges: dict[float, float]  # the exact values that its ends stand for

    def value(self, place: Any) -> Any:
        if self.power == 0:
            return self.unit * place
        value = self.unit * np.exp(place) - self.shift
        return value if self.power == 1 else np.sqrt(value)

    def place(self, value: float) -> float:
        if self.power == 0:
            return value / self.unit
        return math.log((value ** (1 / self.power) + self.shift) / self.unit)


def _from_zero(unit: float, power: float = 1) -> _Axis:
    """Return an axis that is linear near 0, so that a climb can reach it, and then logarithmic."""
    return _Axis(unit, unit, power, 0.0, 16.0, {0.0: 0.0})


class SiteLikelihood:
    """Answers as `Likelihood` does. Its search is thorough but not exhaustive."""

    def __init__(self, model: Spatial, data: Sites, kind: str) -> None:
        if model._observer.counts:
            raise DataError(
                "With counts, the spatial model has no exact likelihood. Use bayes, or clone for "
                "maximum likelihood."
            )
        if kind not in ("ml", "reml"):
            raise DataError(f"The spatial model has no likelihood {kind}. Use reml or ml.")
        self.model, self.kind, self._y = model, kind, data.log_abundance
        self.density = SiteDensity(model, data)
        self._means = [name for name in self.density.means if name in model.free]
        self._fixed = with_range(model.fixed)
        self._data, self._peaks = data, list[Peak]()
        self._traces: dict[tuple[str, ...], list[tuple[Floats, Peak]]] = {}
        self._metric = np.empty((0, 0))
        # The means can pass through a few first counts, whose variance can then go to 0.
        self.unbounded = (
            kind == "ml"
            and {"tau2", "start_scale", "start_mean"} <= set(model.free)
            and not model.fixed.get("sigma2_level")
            and self.density.pattern.count.max() == 1
            and np.sum(data.time_index == 0) <= 1 + ("omega" in model.free)
        )

    def can_hold(self, *names: str) -> bool:
        """Tell whether these are distinct free parameters, or the range."""
        held = {"rho" if name == "range" else name for name in names}
        return len(held) == len(names) and held <= set(self.model.free)

    def modes(self) -> list[Mode]:
        """Return the finite local maxima that were found, highest first."""
        return [
            Mode(
                peak.loglik,
                self._quantities(peak.position),
                peak.converged,
                edges=self._edges(peak),
            )
            for peak in self._search()
        ]

    def at(self, values: Values) -> float:
        """Return the log-likelihood. REML ignores the values of the free means."""
        means = self._means if self.kind == "reml" else []
        given = {name: value for name, value in with_range(values).items() if name not in means}
        return self.density.evaluate(self._y, given, means, restricted=True).loglik

    @one_blas_thread
    def profile(self, held: Values) -> float:
        """Climb from the nearest point already profiled, and from each rival peak."""
        peaks, held = self._search(), with_range(held)
        trace = self._traces.setdefault(tuple(held), [])
        point = np.arcsinh(np.clip(list(held.values()), -1e300, 1e300))
        starts = rivals(peaks)
        if trace:
            size = np.ptp([point, *(other for other, _ in trace)], axis=0) + 1e-300
            nearest = min(trace, key=lambda entry: np.abs((entry[0] - point) / size).sum())[1]
            starts = [nearest, *starts[len(starts) == 1 :]]
        moving = [i for i, name in enumerate(self._axes) if name not in held]
        metric = self._metric[np.ix_(moving, moving)]
        best = max(
            (self._climb(start.position, held, metric, 1e-5) for start in starts), key=height_of
        )
        if best.loglik > peaks[0].loglik - 10:
            trace.append((point, best))
        return best.loglik

    @one_blas_thread
    def curvature(self) -> tuple[Floats, dict[str, Floats]]:
        """Return the information off the edges, and each quantity's gradient, as `delta_method`."""
        peak = self._search()[0]
        names, edges = list(self._axes), self._edges(peak)
        edges = (*edges, "range") if "rho" in edges else edges
        # A parameter is idle when the variance that it acts through is 0.
        moving = [
            i for i, n in enumerate(names) if n not in edges and abs(self._metric[i, i]) > 1e-7
        ]
        centre, found = self._quantities(peak.position), self._evaluate(peak.position, {})
        means = np.array([centre[name] for name in self._means])
        moved = [
            self._quantities(peak.position | {names[i]: peak.position[names[i]] + 1e-5})
            for i in moving
        ]
        for column in found.root.T:
            shifted = dict(zip(self._means, means + 1e-5 * column, strict=True))
            moved.append(self._quantities(peak.position, shifted))
        information = np.eye(len(moved))
        information[: len(moving), : len(moving)] = self._metric[np.ix_(moving, moving)]
        return information, {
            n: np.array([(x[n] - centre[n]) / 1e-5 for x in moved]) for n in centre
        }

    def typical(self, name: str) -> float:
        """Return a value of the usual size for a parameter that is not a mean."""
        return float(self._axes[name].value(self._start(0.5, self.model._layout.nearest)[name]))

    @cached_property
    def _scales(self) -> Scales:
        return site_scales(self._data)

    @cached_property
    def _axes(self) -> dict[str, _Axis]:
        scales = self._scales
        apart = self._data.distances[self._data.distances > 0]
        near, far = np.log([apart.min() / 12, apart.max() * 1e4]) if apart.size else (0.0, 0.0)
        kinds = {
            "gamma": _Axis(
                0.05, 0.05, 1, math.log1p(20 * LEAST_GAMMA), math.log(21), {math.log(21): 1}
            ),
            "range": _Axis(1.0, 0.0, 1, near, far, {near: 0.0, far: math.inf}),
            "sigma2": _from_zero(0.01 * scales.change),
            "tau2": _from_zero(0.01 * scales.change),
            "sigma2_level": _from_zero(0.05 * scales.change),
            "sigma2_trend": _from_zero(0.1 * scales.change / scales.span**2),
            "start_scale": _from_zero(0.3, 0.5),
            "start_slope": _Axis(scales.span / 2, 0.0, 0, -100.0, 100.0, {}),
        }
        free = (name for name in self.density.shapes if name not in self._fixed)
        return {name: kinds[variable_name(name)] for name in free}

    def _start(self, gamma: float, reach: float) -> _Position:
        scales = self._scales
        values = {
            "gamma": gamma,
            "range": reach,
            "sigma2": scales.change / 4,
            "tau2": scales.change / 4,
            "sigma2_level": scales.spread**2 / 2,
            "sigma2_trend": scales.change / scales.span**2,
            "start_scale": 1.0,
            "start_slope": -1 / max(gamma, 0.3),
        }
        return {name: axis.place(values[variable_name(name)]) for name, axis in self._axes.items()}

    def _evaluate(self, position: _Position, held: Values) -> Evaluation:
        moving = [name for name in self._axes if name not in held]
        places = nudged(np.array([position[name] for name in moving]))
        values = {n: self._axes[n].value(x) for n, x in zip(moving, places, strict=True)}
        values |= {**self._fixed, **held}
        return self.density.evaluate(self._y, values, self._means, self.kind == "reml")

    def _exact_edges(self, position: _Position) -> dict[str, float]:
        axes = self._axes.items()
        return {
            name: axis.edges[position[name]] for name, axis in axes if position[name] in axis.edges
        }

    def _edges(self, peak: Peak) -> tuple[str, ...]:
        ends = (n for n, axis in self._axes.items() if peak.position[n] in (axis.low, axis.high))
        return tuple("rho" if name == "range" else name for name in ends)

    def _quantities(self, position: _Position, means: Values | None = None) -> dict[str, float]:
        exact = self._exact_edges(position)
        values = {name: axis.value(position[name]) for name, axis in self._axes.items()} | exact
        values |= {**self._fixed, **self._evaluate(position, exact).means, **(means or {})}
        values["rho"] = math.exp(-1 / values["range"]) if values["range"] else 0.0
        derived = with_derived(self.model, values | self.model.fixed)
        return {name: float(derived[name]) for name in self.model._quantities}

    @one_blas_thread
    def _search(self) -> list[Peak]:
        if self._peaks:
            return self._peaks
        layout, size = self.model._layout, len(self._axes)
        settings = product((0.1, 0.4, 0.85), (layout.nearest / 2, 2 * layout.across))
        starts = [self._start(*each) for each in settings] if size else [{}]
        rough = np.eye(size) * max(self._y.size / 100, 1)
        found = sorted((self._climb(start, {}, rough, 1e-6) for start in starts), key=height_of)
        polished: list[tuple[Peak, Floats]] = []
        for peak in reversed(found):
            if math.isfinite(peak.loglik) and is_distinct(peak, [each for each, _ in polished]):
                polished.append(self._polish(peak))
        for peak, metric in sorted(polished, key=lambda each: -each[0].loglik):
            in_spike = (
                self.unbounded and peak.position["tau2"] + peak.position["start_scale"] < 0.01
            )
            if (
                not in_spike
                and is_distinct(peak, self._peaks)
                and (peak.converged or not self._peaks)
            ):
                self._metric = self._metric if self._peaks else metric
                self._peaks.append(peak)
        return self._peaks

    def _polish(self, peak: Peak) -> tuple[Peak, Floats]:
        """Climb again with the curvature, and move to each edge that is no lower."""
        for _ in range(5):
            before = peak.loglik
            peak = self._climb(peak.position, {}, self._information(peak.position), 1e-10)
            for name, axis in self._axes.items():
                for end in axis.edges:
                    moved = peak.position | {name: end}
                    loglik = self._evaluate(moved, self._exact_edges(moved)).loglik
                    if loglik > peak.loglik - 1e-6:
                        peak = Peak(loglik, moved, True)
                        break
            if converged := peak.loglik - before < 1e-4:
                break
        return peak._replace(converged=converged), self._information(peak.position)

    def _information(self, position: _Position) -> Floats:
        gradient, rows = self._evaluate(position, {}).gradient, []
        for name, axis in self._axes.items():
            step = 1e-5 if position[name] + 1e-5 < axis.high else -1e-5
            moved = self._evaluate(position | {name: position[name] + step}, {})
            rows.append((gradient - moved.gradient) / step)
        matrix = np.reshape(rows, (len(rows), len(rows)))
        return (matrix + matrix.T) / 2

    def _climb(self, start: _Position, held: Values, metric: Floats, tolerance: float) -> Peak:
        """Run SLSQP in coordinates that the metric makes round, with the box as constraints."""
        names = [name for name in self._axes if name not in held]
        low, high = np.reshape([self._axes[name][3:5] for name in names], (-1, 2)).T
        origin = np.clip([start[name] for name in names], low, high)
        spectrum, vectors = np.linalg.eigh(metric)
        unit = vectors / np.sqrt(np.abs(spectrum) + 0.1)
        best = Peak(-math.inf, start, False)

        def cost(moves: Floats) -> tuple[float, Floats]:
            nonlocal best
            places = origin + unit @ moves
            places = np.where(
                places < low + 1e-9, low, np.where(places > high - 1e-9, high, places)
            )
            position = start | dict(zip(names, places.tolist(), strict=True))
            found = self._evaluate(position, held)
            best = max(best, Peak(found.loglik, position, True), key=height_of)
            loss = -found.loglik if math.isfinite(found.loglik) else 1e3 - best.loglik
            return loss, -found.gradient[: len(names)] @ unit

        if math.isfinite(cost(np.zeros(len(names)))[0]) and names:
            box = {
                "type": "ineq",
                "fun": lambda moves: np.r_[
                    origin + unit @ moves - low, high - origin - unit @ moves
                ],
                "jac": lambda moves: np.r_[unit, -unit],
            }
            options = {"ftol": tolerance, "maxiter": 200}
            scipy.optimize.minimize(
                cost, 0 * origin, jac=True, method="SLSQP", constraints=box, options=options
            )
        return best
