"""The one numerical search: climbs in a box, from many starts, from its edges and submodels."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import scipy

from bayes_ss._arrays import Floats, Integers
from bayes_ss.engines.axes import Axis
from bayes_ss.engines.surface import RIVAL_MODE

SAME_HEIGHT = 2e-3  # peaks are told apart by height, since climbs end far apart on a flat ridge
_SETTLED = 1e-4
_TRIES_PER_START = 10


class Peak(NamedTuple):
    """Where a climb ended."""

    height: float
    position: Floats
    converged: bool = True
    gradient: Floats | None = None


@dataclass(frozen=True)
class Climber:
    """A function on a box. Its `height` is minus infinity wherever it cannot be computed."""

    axes: Sequence[Axis]
    height: Callable[[Floats], float]
    with_gradient: Callable[[Floats], Peak] | None = None  # without it, differences are taken
    in_spike: Callable[[Floats], bool] = lambda position: False

    @cached_property
    def box(self) -> Floats:
        """The lowest and the highest place of each axis, as two rows."""
        return np.array([[x.low for x in self.axes], [x.high for x in self.axes]], float)

    def search(self, guesses: Iterable[Floats], random_starts: int, edges: bool) -> list[Peak]:
        """Return the distinct peaks that are reached, highest first."""
        rng = np.random.default_rng(0)  # a fit must not vary from run to run
        low, high = np.reshape([axis.starts for axis in self.axes], (-1, 2)).T
        tries = rng.uniform(low, high, (max(random_starts, 1), _TRIES_PER_START, len(self.axes)))
        starts = [*guesses, *(max(each, key=self.height) for each in tries[:random_starts])]
        peaks = self.merged([], map(self.climb, starts))
        for i, axis in enumerate(self.axes if edges else ()):
            for place in (*axis.edges, *axis.submodels):
                near = [peak.position for peak in peaks[:2]] + list(tries[0, :4])
                start = max((_moved(each, i, place) for each in near), key=self.height)
                if self.in_spike(start) or (peaks and peaks[0].position[i] == place):
                    continue
                found = self.climb(start, np.delete(np.arange(start.size), i))
                if not peaks or found.height > peaks[0].height - RIVAL_MODE:
                    peaks = self.merged(peaks, [found])
        return peaks

    def merged(self, peaks: list[Peak], found: Iterable[Peak]) -> list[Peak]:
        """Polish the ends of some climbs, and add those that are new."""
        for rough in sorted(found, key=lambda peak: -peak.height):
            if math.isfinite(rough.height) and _is_new(rough, peaks):
                peak = self.polish(rough)
                # A climb that failed could have gone higher, which matters if it came close.
                is_close = not peaks or peak.height > peaks[0].height - RIVAL_MODE
                if not self.in_spike(peak.position) and (peak.converged or is_close):
                    peaks = [*peaks, peak]
            ordered = sorted(peaks, key=lambda peak: -peak.height)
            peaks = [peak for i, peak in enumerate(ordered) if _is_new(peak, ordered[:i])]
        return peaks

    def polish(self, peak: Peak) -> Peak:
        """Climb again until nothing is gained, moving to any edge or submodel that is no lower."""
        for _ in range(8):
            before = peak.height
            peak = self.climb(peak.position, tolerance=1e-9)
            for i, axis in enumerate(self.axes):
                for place in (*axis.submodels, *axis.edges):
                    moved = _moved(peak.position, i, place)
                    is_box_end = place in (axis.low, axis.high) and place not in axis.edges
                    # A tie, to within the rounding of a likelihood, goes to the simpler model.
                    if (height := self.height(moved)) > peak.height + (
                        1 if is_box_end else -1
                    ) * 1e-6:
                        peak = Peak(height, moved, peak.converged)
                        break
            peak = self._off_plateau(peak)
            if peak.height - before < _SETTLED or self.in_spike(peak.position):
                return peak
        return peak._replace(converged=False)

    def _off_plateau(self, peak: Peak) -> Peak:
        """Climb from the middle of an axis that is idle at its end, where a way up may begin."""
        for i, axis in enumerate(self.axes):
            if peak.position[i] in (axis.low, axis.high):
                moved = _moved(peak.position, i, sum(axis.starts) / 2)
                is_idle = abs(self.height(moved) - peak.height) < 1e-9
                if is_idle and (other := self.climb(moved)).height > peak.height + SAME_HEIGHT:
                    return peak if self.in_spike(other.position) else other
        return peak

    def climb(
        self,
        start: Floats,
        moving: Integers | None = None,
        tolerance: float = 1e-5,
        constraint: Callable[[Floats], Floats] | None = None,
    ) -> Peak:
        """Run SLSQP in coordinates in which the hill is round, keeping any constraint at 0."""
        (low, high), moving = self.box, np.arange(start.size) if moving is None else moving
        origin = np.clip(start, low, high)
        best = last = (self.with_gradient or self._point)(origin)
        if not (moving.size and math.isfinite(best.height)):
            return best._replace(converged=not moving.size)
        information = np.nan_to_num(self.information(origin, moving), posinf=0, neginf=0)
        spectrum, vectors = np.linalg.eigh(information)
        unit, widths = np.zeros((start.size, moving.size)), _widths(information.diagonal())
        unit[moving] = vectors / np.sqrt(np.abs(spectrum) + 0.1)

        def at(moves: Floats) -> Peak:
            nonlocal best, last
            places = origin + unit @ moves
            places = np.where(
                places < low + 1e-9, low, np.where(places > high - 1e-9, high, places)
            )
            if not np.array_equal(places, last.position):
                last = (self.with_gradient or self._point)(places)
                best = last if last.height > best.height else best
            return last

        def downhill(moves: Floats) -> Floats:
            return -self.slopes(at(moves), moving, widths) @ unit[moving]

        def room(moves: Floats) -> Floats:
            places = origin + unit @ moves
            return np.r_[(places - low)[moving], (high - places)[moving]]

        walls = np.r_[unit[moving], -unit[moving]]
        constraints = [{"type": "ineq", "fun": room, "jac": lambda moves: walls}]
        if constraint is not None:
            constraints.append({"type": "eq", "fun": lambda x: constraint(origin + unit @ x)})
        found = scipy.optimize.minimize(
            lambda moves: -max(at(moves).height, best.height - 1e4),
            np.zeros(moving.size),
            jac=downhill,
            method="SLSQP",
            constraints=constraints,
            options={"ftol": tolerance, "maxiter": 100},
        )
        end = best if constraint is None else at(found.x)
        if found.success or constraint is not None:
            return end._replace(converged=bool(found.success))
        # Rounding can stop the line search at the top, where the slope shows that all is well.
        slopes, places = self.slopes(end, moving, widths), end.position[moving]
        slopes[np.where(slopes > 0, places >= high[moving], places <= low[moving])] = 0
        return end._replace(converged=bool(np.all(abs(slopes * widths) < 0.02)))

    def slopes(self, point: Peak, moving: Integers, widths: Floats) -> Floats:
        """Return the gradient in the moving coordinates."""
        if point.gradient is not None:
            return point.gradient[moving]
        places = point.position[moving]
        steps = np.where(places + 3e-5 * widths < self.box[1, moving], 3e-5, -3e-5) * widths
        moved = (_moved(point.position, *each) for each in zip(moving, places + steps, strict=True))
        rises = [self.height(each) - point.height for each in moved]
        with np.errstate(over="ignore"):  # beside a cliff
            return np.nan_to_num(rises / steps, posinf=1e3, neginf=-1e3)

    def information(self, position: Floats, moving: Integers) -> Floats:
        """Return minus the Hessian in the moving coordinates, from differences inside the box."""
        (low, high), units = self.box, np.eye(position.size)[moving]
        if (with_gradient := self.with_gradient) is not None:
            steps = np.where(position + 1e-5 < high, 1e-5, -1e-5) * units
            here, *moved = (np.array(with_gradient(position + x).gradient) for x in (0, *steps))
            rows = (here - moved)[:, moving] / steps.sum(axis=1, keepdims=True)
            return (rows + rows.T) / 2

        def bends(steps: Floats, pairs: Iterable[tuple[int, int]] = ()) -> Floats:
            moves = steps[:, None] * units
            centre = np.clip(position, low + moves.sum(axis=0), high - moves.sum(axis=0))
            twice = 2 * self.height(centre)

            def drop(move: Floats) -> float:
                return twice - self.height(centre + move) - self.height(centre - move)

            matrix = np.diag([drop(move) for move in moves])
            for i, j in pairs:
                both = drop(moves[i] + moves[j]) - matrix[i, i] - matrix[j, j]
                matrix[i, j] = matrix[j, i] = both / 2
            return matrix / np.outer(steps, steps)

        with np.errstate(invalid="ignore"):  # beside a cliff
            widths = _widths(bends(np.full(moving.size, 1e-2)).diagonal())
            return bends(0.02 * widths, combinations(range(moving.size), 2))

    def _point(self, position: Floats) -> Peak:
        return Peak(self.height(position), position)


def _widths(curvatures: Floats) -> Floats:
    """Return how far each coordinate can move before the height changes much."""
    return 1 / np.sqrt(np.clip(np.nan_to_num(np.abs(curvatures), nan=1e4, posinf=1e4), 1, 1e12))


def _moved(position: Floats, axis: int, place: float) -> Floats:
    moved = position.copy()
    moved[axis] = place
    return moved


def _is_new(peak: Peak, others: Iterable[Peak]) -> bool:
    return all(abs(other.height - peak.height) > SAME_HEIGHT for other in others)
