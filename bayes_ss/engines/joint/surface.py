"""A likelihood of several series, or their posterior under the default priors."""

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import EstimationError
from bayes_ss._progress import progress
from bayes_ss.engines.climber import SAME_HEIGHT, Peak
from bayes_ss.engines.joint.search import Search
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.profile_scale import ProfileScale
from bayes_ss.engines.surface import Height, Mode, by_method, no_finite_peak
from bayes_ss.engines.vector.means import Means
from bayes_ss.kernels.joint.matrices import ANGLE, LINEAR
from bayes_ss.kernels.joint.objective import Problem, evaluate
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.parameters import POSITIVE, REAL
from bayes_ss.spec.priors import Values

if TYPE_CHECKING:
    from bayes_ss.engines.joint.gaussian import JointGaussianEngine

_STEP, _FLAT = 1e-5, 1e-4


class JointSurface:
    """Its search is thorough but not exhaustive. See `Surface` for its contract."""

    def __init__(self, engine: "JointGaussianEngine", kind: str) -> None:
        self.engine, self.kind, self._coordinates = engine, kind, engine.coordinates
        if kind == "map":
            means = Means.under({name: engine.priors[name] for name in engine.means})
            self._means, self._is_orthonormal = means._replace(integrated=0), False
        else:
            self._means, self._is_orthonormal = engine.regression(kind)
        problem = self._coordinates.problem(self._means, 0, self._is_orthonormal, kind == "map")
        self._search = Search(self._coordinates, problem, self._coordinates.free)
        if kind == "reml" and engine.has_mirror:
            self._search.is_unwanted = self._runs_backward
        self._fixed = self._coordinates.moved(
            np.zeros(len(self._coordinates.names)), engine.constants
        )
        self._modes: tuple[list[Peak] | None, list[Mode]] = None, []
        self._traces: dict[tuple[str, ...], list[tuple[Floats, Floats]]] = {}

    @property
    def unbounded(self) -> bool:
        """Whether it is infinite where some error is 0."""
        if self.kind not in ("ml", "map"):
            return False
        return self._has_first_spike or (bool(self._peaks()) and self._search.met_spike)

    def finite_modes(self) -> list[Mode]:
        """Return the finite local maxima that were found, highest first."""
        if not (peaks := self._peaks()):
            if self._search.met_spike and self.kind in ("ml", "map"):
                raise no_finite_peak(self.engine.model.name)
            raise EstimationError(
                "The likelihood has no finite peak: the model can pass exactly through some "
                "counts. Check for series that are copies of one another, or simplify it."
            )
        if self.kind == "ml" and self.engine.has_mirror and not peaks[0].converged:
            raise EstimationError(
                "The likelihood has no finite maximum for these data: with an estimated start it "
                "goes on rising along a ridge, as the interactions grow.",
                by_method("reml"),
            )
        if self._modes[0] is not peaks:
            self._modes = peaks, list(map(self._mode, peaks))
        return self._modes[1]

    def standard_errors(self) -> dict[str, float]:
        """Apply the delta method off the edges, and add the least-squares errors of the means."""
        place, search = self._peaks()[0].position, self._search
        inside = [k for k in search.moving if not self._is_edge(place, k)]
        places = place + _STEP * np.r_[np.zeros((1, place.size)), np.eye(place.size)[inside]]
        _, slopes, solved = map(
            np.array, zip(*(evaluate(search.problem, x, True) for x in places), strict=True)
        )
        information = (slopes[0] - slopes[1:])[:, inside] / _STEP
        sizes, ways = np.linalg.eigh(np.nan_to_num(information + information.T) / 2)
        best, root = solved[:, :-1, -1], solved[0, :-1, :-1]
        values = self._quantities(
            np.r_[places, np.tile(place, (len(root), 1))], np.r_[best, best[0] + _STEP * root.T]
        )
        names = list(self.engine.model.quantities)
        table = np.array([values[name] + np.zeros(len(places) + len(root)) for name in names])
        with np.errstate(invalid="ignore"):
            gradients = (table[:, 1:] - table[:, :1]) / _STEP
        along, is_curved = gradients[:, : len(inside)] @ ways, sizes > _FLAT
        variances = np.sum(along[:, is_curved] ** 2 / sizes[is_curved], axis=1)
        variances += np.sum(gradients[:, len(inside) :] ** 2, axis=1)
        # What moves along a flat direction has no standard error.
        is_loose = np.sum(along[:, ~is_curved] ** 2, axis=1) > 1e-4 * variances
        errors = np.where(is_loose | (variances == 0), np.nan, np.sqrt(variances))
        return dict(zip(names, errors.tolist(), strict=True))

    def can_hold(self, *names: str) -> bool:
        """Tell whether these are distinct free parameters, and no partial correlations."""
        free = set(self.engine.model.free) - set(self.engine.model.layout.partials.values())
        return len(set(names)) == len(names) and set(names) <= free

    def profile(self, held: Values) -> Height:
        """Climb from the nearest point already profiled, and from each rival peak."""
        coordinates, peaks, search = self._coordinates, self._peaks(), self._search
        problem, means = search.problem, [name for name in self._means.priors if name in held]
        if means:
            problem = self._holding(means, held)
        moving = np.setdiff1d(search.moving, coordinates.places_of(list(held)))
        point = np.array([self.scale(name).place(value) for name, value in held.items()])
        trace, own = self._traces.setdefault(tuple(held), []), Search(coordinates, problem, moving)
        starts = [each.position for each in peaks[:3] if each.height > peaks[0].height - 4]
        if trace:
            nearest = min(trace, key=lambda each: abs(each[0] - point).sum())[1]
            starts = [nearest, *starts[len(starts) == 1 :]]
        for start in starts:
            own.climb(own.off_edges(coordinates.moved(start, held)))
        if not own.peaks:
            return Height(-math.inf)
        trace.append((point, (best := own.peaks[0]).position))
        if best.height > peaks[0].height + SAME_HEIGHT:
            search.climb(search.off_edges(best.position))
        return Height(best.height, best.converged)

    def scale(self, name: str) -> ProfileScale:
        """Centre a scale on the estimate."""
        domain, estimate = self.engine.model.quantities[name].domain, self.finite_modes()[0].values
        if domain == REAL:
            se = self._errors[name] if self._errors[name] > 0 else 1.0
            return ProfileScale(domain, estimate[name], 2 * se, 7.0)
        if domain == POSITIVE:
            usual = 0.1 / self.engine.priors[name].arguments["lam"]
            size = estimate[name] or usual
            return ProfileScale(domain, 0.0, size, 9.0 + abs(math.log(size / usual)))
        return ProfileScale(domain, 0.0, 1.0, 11.0)

    def refit(self, ys: Floats) -> tuple[Floats, dict[str, Floats]]:
        """Search for each row of `ys`, from the data's own maximum and fewer other starts."""
        names, own = list(self.engine.model.quantities), self._peaks()[0].position
        rows = np.full((len(ys), 1 + len(names)), np.nan)
        for row, y in zip(rows, ys, strict=True):
            other = JointSurface(self.engine.observing(y), self.kind)
            other._search.climb(other._search.off_edges(own))
            for mode in map(other._mode, other._search.everywhere(self._fixed, False)[:1]):
                if mode.converged:
                    row[:] = [mode.loglik, *(mode.values[name] for name in names)]
        return rows[:, 0], dict(zip(names, rows[:, 1:].T, strict=True))

    @cached_property
    def _errors(self) -> dict[str, float]:
        return self.standard_errors()

    @cached_property
    def _has_first_spike(self) -> bool:
        """Tell whether some error can go to 0 with the start at the first counts."""
        search, errors = self._search, self._coordinates.wiring.error_at
        if self.engine.model.layout.start != "first":
            return False
        usual = self._coordinates.moved(np.full(self._fixed.size, 0.4), self.engine.constants)
        first = np.intersect1d(errors[: self.engine.design.firsts[1]], search.moving)
        heights = [
            [search.height(np.where(np.arange(usual.size) == k, x, usual)) for x in (1e-5, 1e-6)]
            for k in first
        ]
        return any(nearer > near + 1 for near, nearer in heights)

    def _peaks(self) -> list[Peak]:
        if not (self._search.peaks or self._search.met_spike):
            with progress("Searching for the maximum"):
                if not self._search.everywhere(self._fixed) and self._search.is_unwanted:
                    self._search.is_unwanted = None
                    self._search.everywhere(self._fixed)
        return self._search.peaks

    def _runs_backward(self, place: Floats) -> bool:
        return self.engine.may_run_backward(
            self._quantities(place, np.zeros(len(self._means.basis)))
        )

    def _holding(self, names: list[str], held: Values) -> Problem:
        """Return the problem with some means last, and measured from their held values."""
        means = self._means
        order = sorted(range(len(means.basis)), key=lambda i: list(means.priors)[i] in names)
        centre = np.array([held.get(name, 0.0) for name in means.priors])
        moved = means._replace(centre=centre, basis=means.basis[order])
        return self._coordinates.problem(moved, len(names), self._is_orthonormal)

    def _is_edge(self, place: Floats, k: int) -> bool:
        kind = self._coordinates.kind[k]
        return kind != LINEAR and (place[k] == 0 or (kind == ANGLE and place[k] == math.pi))

    def _quantities(self, places: Floats, coefficients: Floats) -> Draws:
        values = self._coordinates.values(places) | self._means.named({}, coefficients)
        return with_derived(self.engine.model, values | self.engine.constants)

    def _mode(self, peak: Peak) -> Mode:
        engine, names = self.engine, self._coordinates.names
        best = evaluate(self._search.problem, peak.position, False)[2][:-1, -1]
        values = {name: float(x) for name, x in self._quantities(peak.position, best).items()}
        height = peak.height
        if self.kind == "map":  # with the constants of the priors
            on = {n: (values[n] + 1) / 2 if x.on else values[n] for n, x in engine.priors.items()}
            priors = sum(x.log_density(on[name]) for name, x in engine.priors.items())
            height = engine.evaluate(values).loglik + float(priors)
        edges = tuple(names[k] for k in self._search.moving if self._is_edge(peak.position, k))
        return Mode(height, values, peak.converged, edges=edges)
