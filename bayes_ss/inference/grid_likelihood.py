"""The likelihood of a model with counts or nonlinear growth, maximised from many starts."""

import math

import numpy as np
import scipy

from bayes_ss.inference.curvature import Probe
from bayes_ss.inference.free_values import FreeValues
from bayes_ss.inference.likelihood import Mode
from bayes_ss.inference.peaks import Peak, height_of, is_distinct, rivals
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import Scales, Values
from bayes_ss.spec.quadrature import GridFilter
from bayes_ss.spec.series import Series

_CLIMBS, _DRAWS_PER_CLIMB = 8, 10
_DIFFERENCE = 1e-4


class GridLikelihood:
    """Answers as `Likelihood` does, for ML alone. Its search is thorough but not exhaustive."""

    kind = "ml"

    def __init__(self, model: Model, series: Series, scales: Scales, resolution: int = 1) -> None:
        self.model, self.series, self._scales = model, series, scales
        self._filter = GridFilter(model, series, resolution)
        # As in the Gaussian models, x0 can sit on the first count while tau2 goes to 0.
        self.unbounded = (
            {"x0", "tau2"} <= set(model.free)
            and series.count.max() == 1
            and series.constants.get("sigma2") != 0
        )
        self._peaks: list[Peak] | None = None
        self._traces: dict[tuple[str, ...], list[tuple[Floats, Peak]]] = {}

    def can_hold(self, *names: str) -> bool:
        """Tell whether these are distinct free parameters."""
        return len(set(names)) == len(names) and set(names) <= set(self.model.free)

    def modes(self) -> list[Mode]:
        """Return the finite local maxima that were found, highest first."""
        free, modes = self._free({}), []
        for peak in self._search():
            position = np.array(list(peak.position.values()))
            at_end = (position <= free.low) | (position >= free.high)
            edges = tuple(
                name for name, is_at_end in zip(free.names, at_end, strict=True) if is_at_end
            )
            modes.append(
                Mode(peak.loglik, self._quantities(free, position), peak.converged, edges=edges)
            )
        return modes

    def profile(self, held: Values) -> float:
        """Climb from the nearest point already profiled, and from each rival peak."""
        free, point = self._free(held), np.array(list(held.values()), dtype=float)
        trace, peaks = self._traces.setdefault(tuple(held), []), self._search()
        starts = rivals(peaks)
        if trace:
            size = np.abs([point, *(other for other, _ in trace)]).max(axis=0) + 1e-300
            nearest = min(trace, key=lambda entry: np.abs((entry[0] - point) / size).sum())[1]
            starts = [nearest, *starts[len(starts) == 1 :]]
        positions = (np.array([start.position[name] for name in free.names]) for start in starts)
        best = max((self._climb(free, start, polish=False) for start in positions), key=height_of)
        if math.isfinite(best.loglik):
            trace.append((point, best))
        return best.loglik

    def probe(self) -> tuple[Probe, int]:
        """Return the likelihood near its maximum, in the coordinates that are off the edges."""
        free, position = self._free({}), np.array(list(self._search()[0].position.values()))
        room = np.minimum(position - free.low, free.high - position)
        moving = np.flatnonzero(room > 0)
        steps = np.minimum(0.02 * self._widths(free, position), room / 2)[moving]

        def near(moves: Floats) -> tuple[float, dict[str, float]]:
            moved = position.copy()
            moved[moving] += moves * steps
            return self._at(free, moved), self._quantities(free, moved)

        return near, moving.size

    def typical(self, name: str) -> float:
        """Return a value of the usual size for a parameter."""
        free = self._free({})
        return free.values(free.random_starts(99, np.random.default_rng(0)).mean(axis=0))[name]

    def _free(self, held: Values) -> FreeValues:
        return FreeValues(self.model, self._scales, {**self.series.constants, **held})

    def _quantities(self, free: FreeValues, position: Floats) -> dict[str, float]:
        values = with_derived(self.model, free.values(position))
        return {name: float(value) + 0.0 for name, value in values.items()}

    def _at(self, free: FreeValues, position: Floats) -> float:
        try:
            with np.errstate(all="ignore"):
                loglik = self._filter.loglik(free.values(position))
        except (OverflowError, ZeroDivisionError):  # a far corner of the box
            return -math.inf
        return loglik if math.isfinite(loglik) else -math.inf

    def _search(self) -> list[Peak]:
        if self._peaks is not None:
            return self._peaks
        free, rng = self._free({}), np.random.default_rng(0)  # a fit must not vary from run to run
        climbs = []
        for _ in range(_CLIMBS if free.names else 1):
            starts = free.random_starts(_DRAWS_PER_CLIMB, rng)
            climbs.append(self._climb(free, max(starts, key=lambda start: self._at(free, start))))
        self._peaks = []
        for peak in sorted(climbs, key=height_of, reverse=True):
            in_spike = self.unbounded and (peak.position["tau2"] < 0.2 or not peak.converged)
            is_new = is_distinct(peak, self._peaks)
            if (
                math.isfinite(peak.loglik)
                and not in_spike
                and is_new
                and (peak.converged or not self._peaks)
            ):
                self._peaks.append(peak)
        return self._peaks

    def _widths(self, free: FreeValues, position: Floats) -> Floats:
        """Return how far each coordinate can move before the likelihood changes much."""
        centre = np.clip(position, free.low + 1e-2, free.high - 1e-2)
        middle, moves = self._at(free, centre), 1e-2 * np.eye(position.size)
        bends = [
            2 * middle - self._at(free, centre + move) - self._at(free, centre - move)
            for move in moves
        ]
        return 1e-2 / np.sqrt(np.clip(np.nan_to_num(bends, nan=1.0), 1e-4, 1e6))

    def _climb(self, free: FreeValues, start: Floats, polish: bool = True) -> Peak:
        position, converged = np.clip(start, free.low, free.high), True
        loglik = self._at(free, position)
        for _ in range((4 if polish else 1) if position.size and math.isfinite(loglik) else 0):
            position, reached = self._ascend(free, position, loglik)
            loglik, converged = reached, reached - loglik < 1e-4
            if converged:
                break
        return Peak(loglik, dict(zip(free.names, position.tolist(), strict=True)), converged)

    def _ascend(self, free: FreeValues, start: Floats, height: float) -> tuple[Floats, float]:
        unit = self._widths(free, start)
        low, high = (free.low - start) / unit, (free.high - start) / unit

        def place(moves: Floats) -> Floats:
            inside = np.where(moves >= high, free.high, start + moves * unit)
            return np.where(moves <= low, free.low, inside)

        def cost(moves: Floats) -> tuple[float, Floats]:
            here, gradient = self._at(free, place(moves)), np.zeros(moves.size)
            if here == -math.inf:
                return 100 - height, gradient
            for i, step in enumerate(np.where(moves + _DIFFERENCE < high, 1, -1) * _DIFFERENCE):
                moved = moves.copy()
                moved[i] += step
                gradient[i] = (here - self._at(free, place(moved))) / step
            return -here, np.nan_to_num(gradient, posinf=1e3, neginf=-1e3)

        options = {"ftol": 1e-7 / max(abs(height), 1), "gtol": 1e-3, "maxiter": 150, "maxls": 8}
        found = scipy.optimize.minimize(
            cost, 0 * start, jac=True, method="L-BFGS-B", bounds=np.c_[low, high], options=options
        )
        reached = self._at(free, place(found.x))
        return (place(found.x), reached) if reached >= height else (start, height)
