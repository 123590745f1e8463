"""The peaks of a joint likelihood: climbs from shares of the variance, edges and chance."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.engines.climber import SAME_HEIGHT, Peak
from bayes_ss.engines.joint.problem import Coordinates
from bayes_ss.kernels.joint.local_search import CONVERGED, KNOWN, climb
from bayes_ss.kernels.joint.matrices import ANGLE, LINEAR, ROOT
from bayes_ss.kernels.joint.objective import Problem, evaluate

# The roots of the noise and of the error to start from, in units of the changes in the data.
_SHARES = ((0.4, 0.45), (0.03, 0.8), (0.9, 0.1))
_NEAR_ZERO, _ON_EDGE, _TOLERANCE, _MOST_ROUNDS = 0.02, 3e-3, 1e-8, 6
_STARTS_A_PEAK = 3  # where there are several peaks there may be more
_WORK = 2e9  # the arithmetic that may go into the starts beyond the first few


class Search:
    """Climbs one problem in some of its coordinates."""

    def __init__(self, coordinates: Coordinates, problem: Problem, moving: Integers) -> None:
        self.coordinates, self.problem, self.moving = coordinates, problem, moving
        self.peaks: list[Peak] = []
        self.met_spike = False
        self.is_unwanted: Callable[[Floats], bool] | None = None
        wiring, size = problem.wiring, len(coordinates.names)
        self._is_error = np.isin(np.arange(size), wiring.error_at)
        self._is_root, steps = coordinates.kind == ROOT, float(wiring.steps.size)
        users = np.bincount(wiring.noise_at.diagonal(), minlength=size)
        rows = np.bincount(wiring.error_at[wiring.error_at >= 0], minlength=size)
        self._rows = np.where(self._is_error, rows + 1.0, steps * np.maximum(users, 0.5) / 2)
        self._known = np.empty((0, size + 1))

    def height(self, place: Floats, problem: Problem | None = None) -> float:
        """Return the height at a place."""
        return evaluate(problem or self.problem, place, False)[0]

    def everywhere(self, fixed: Floats, thorough: bool = True) -> list[Peak]:
        """Search, with the coordinates that do not move as in `fixed`."""
        for noise, error in _SHARES:
            self.climb(self._start(fixed, noise, error))
        if thorough and self.moving.size > 2:
            system = self.problem.system
            cost = system.observed.size * (system.observed.shape[1] + system.loading.shape[1])
            budget = int(_WORK / (cost * (20 + 4 * self.moving.size)))
            for _, start in zip(range(budget), self._further(fixed), strict=False):
                self.climb(start)
        return self.peaks

    def climb(self, start: Floats) -> None:
        """Climb, and keep the peak if it is new and no spike."""
        place = start.copy()
        height, end = climb(self.problem, place, self.moving, self._rows, self._known, _TOLERANCE)
        if end == KNOWN or not math.isfinite(height) or not self._is_new(height):
            return
        if self._is_spike(place, height):
            self.met_spike = True
            return
        if end != CONVERGED:
            height, end = climb(
                self.problem, place, self.moving, self._rows, self._known[:0], _TOLERANCE
            )
            if self._is_spike(place, height):
                return
        if self.is_unwanted and self.is_unwanted(place):
            return
        peak = self._on_edges(Peak(height, self.coordinates.canonical(place), end == CONVERGED))
        others = [each for each in self.peaks if abs(each.height - peak.height) > SAME_HEIGHT]
        best, *lower = sorted([*others, peak], key=lambda each: -each.height)
        # A climb that has not ended by now is creeping along a ridge, and is no lower peak.
        self.peaks = [best, *(each for each in lower if each.converged)]
        self._known = np.array([[*x.position, x.height] for x in self.peaks])

    def off_edges(self, place: Floats) -> Floats:
        """Move a place a little way in, since no slope leads off an edge."""
        kind = self.coordinates.kind
        inside = np.where(kind == ROOT, np.maximum(place, _NEAR_ZERO), place)
        inside = np.where(kind == ANGLE, np.clip(place, 0.1, math.pi - 0.1), inside)
        return self._moving(place, inside)

    def _is_new(self, height: float) -> bool:
        return all(not -SAME_HEIGHT < height - each.height < 1e-6 for each in self.peaks)

    def _moving(self, fixed: Floats, place: Floats) -> Floats:
        start = fixed.copy()
        start[self.moving] = place[self.moving]
        return start

    def _start(self, fixed: Floats, noise: float, error: float) -> Floats:
        coordinates = self.coordinates
        place = np.where(self._is_error, error, noise)
        place = np.where(coordinates.kind == LINEAR, 1.3 * coordinates.prior[1], place)
        usual = np.where(np.isin(np.arange(place.size), self.problem.wiring.slope_at), 0.65, 0.2)
        angles = np.arccos(np.clip((coordinates.middle - usual) / coordinates.unit, -1, 1))
        return self._moving(fixed, np.where(coordinates.kind == ANGLE, angles, place))

    def _further(self, fixed: Floats) -> Iterator[Floats]:
        """Start by chance, and then from the best peak with each variance on or off its edge."""
        rng, kind, usual = (
            np.random.default_rng(0),
            self.coordinates.kind,
            self._start(fixed, 0.4, 0.4),
        )
        has_many = bool(np.any(self.problem.wiring.slope_at >= 0))
        least, tried = (self.moving.size - 2) // 2 + 12 * has_many, 0
        while (tried := tried + 1) <= least + _STARTS_A_PEAK * min(len(self.peaks) - 1, 6):
            moves = rng.standard_normal(usual.size)
            place = (
                usual
                + np.where(kind == ANGLE, 0.7, 0.5 / len(self.problem.wiring.noise_at) ** 0.5)
                * moves
            )
            yield self._moving(fixed, np.where(self._is_root, usual * np.exp(moves), place))
        for _ in range(_MOST_ROUNDS):
            best = self.peaks[0] if self.peaks else Peak(-math.inf, usual)
            for k in self.moving[self._is_root[self.moving]]:
                start = self.off_edges(best.position)
                start[k] = _NEAR_ZERO if start[k] > 2 * _NEAR_ZERO else 0.5
                partners = self._partners(k)
                start[partners] = (
                    np.maximum(start[partners], 0.5)
                    if start[k] < 0.5
                    else np.minimum(start[partners], 0.2)
                )
                yield self._moving(fixed, start)
            if not self.peaks or self.peaks[0].height < best.height + SAME_HEIGHT:
                return

    def _partners(self, k: int) -> Integers:
        """Return the errors of the populations that have a noise, or the noises of an error."""
        wiring = self.problem.wiring
        noise_at = wiring.noise_at.diagonal()[self.problem.system.loading.argmax(axis=1)]
        found = np.r_[wiring.error_at[noise_at == k], noise_at[wiring.error_at == k]]
        return np.unique(found[found >= 0])

    def _is_spike(self, place: Floats, height: float) -> bool:
        """Tell a spike by how much a trace of further error takes from its height."""
        if np.all(abs(place[self._is_error]) > _ON_EDGE):
            return False
        system, trace = self.problem.system, 1e-6 * self.coordinates.unit[self._is_root].min() ** 2
        blurred = self.problem._replace(
            system=system._replace(error_variance=system.error_variance + trace)
        )
        return self.height(place, blurred) < height - 0.02

    def _on_edges(self, peak: Peak) -> Peak:
        """Move each coordinate that is all but on an edge to it, unless that is lower."""
        kind = self.coordinates.kind
        for k in self.moving[kind[self.moving] != LINEAR]:
            edge = math.pi * (kind[k] == ANGLE and peak.position[k] > math.pi / 2)
            if abs(peak.position[k] - edge) < 0.1:
                moved = np.where(np.arange(kind.size) == k, edge, peak.position)
                if -1e-6 < (height := self.height(moved)) - peak.height < SAME_HEIGHT:
                    peak = Peak(height, moved, peak.converged)
        return peak
