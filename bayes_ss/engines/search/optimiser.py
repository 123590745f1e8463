"""The general optimiser: SciPy's SLSQP in a box, from many starts and from each edge.

These likelihoods have several peaks, and often have their highest on an edge, where a variance is
0. So a search has three stages:

1. `ascend` from each guess and from some random starts, to a loose tolerance;
2. `polish` each end that is new: ascend tightly, and move to any edge that is no lower;
3. ascend along each edge and each submodel in turn, with that coordinate held.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from bayes_ss._arrays import Floats, Integers
from bayes_ss.engines.search.axes import Axis
from bayes_ss.engines.search.delta_method import information_from, stencil
from bayes_ss.engines.search.surface import RIVAL_MODE, SAME_LOGLIK, Peak, highest_first

LOOSE, TIGHT = 1e-5, 1e-9  # the gain in log-likelihood at which an ascent stops
TIE = 1e-6  # log-likelihoods this close differ only by rounding
_SETTLED = 1e-4  # a round of polishing that gains less is the last
_MOST_POLISHES = 8
_TRIES_PER_START = 10  # each random start is the best of so many points
_ON_WALL = 1e-9  # a coordinate this close to an end of the box is put on it
_LEAST_CURVATURE = 0.1  # added to each eigenvalue, so that a flat direction gets a finite step
_FLAT_SLOPE = 0.02  # the gain over one width, under which an ascent that failed is at the top
_CLIFF = 1e4  # SLSQP is told of no drop deeper than this, since it cannot take an infinite one
_STEEPEST = 1e3  # stands for the slope beside such a drop
# The steps of differences: of values, in widths; of gradients; and of the first pass for widths.
_SLOPE_STEP, _CURVATURE_STEP, _GRADIENT_STEP, _FIRST_STEP = 3e-5, 0.02, 1e-5, 1e-2


@dataclass(frozen=True)
class BoxOptimiser:
    """Maximises a function on a box. A position has a coordinate for each axis.

    Attributes
    ----------
    objective
        The log-likelihood at a position. It is minus infinity wherever it cannot be computed.
    with_gradient
        The same with its gradient. Without it, differences are taken.
    in_spike
        Whether a position is so near an infinite edge that it is no finite peak.
    """

    axes: Sequence[Axis]
    objective: Callable[[Floats], float]
    with_gradient: Callable[[Floats], Peak] | None = None
    in_spike: Callable[[Floats], bool] = lambda position: False

    @cached_property
    def box(self) -> Floats:
        """The lowest and the highest coordinate of each axis, as two rows."""
        lows = [axis.low for axis in self.axes]
        highs = [axis.high for axis in self.axes]
        return np.array([lows, highs], float)

    def search(self, guesses: Iterable[Floats], random_starts: int, edges: bool) -> list[Peak]:
        """Return the distinct peaks that are reached, highest first."""
        rng = np.random.default_rng(0)  # a fit must not vary from run to run
        low, high = np.reshape([axis.starts for axis in self.axes], (-1, 2)).T
        tries = rng.uniform(low, high, (max(random_starts, 1), _TRIES_PER_START, len(self.axes)))
        starts = [*guesses, *(max(some, key=self.objective) for some in tries[:random_starts])]
        peaks = self.merged([], map(self.ascend, starts))
        if edges:
            for index, axis in enumerate(self.axes):
                for coordinate in (*axis.edges, *axis.submodels):
                    peaks = self._with_one_held(peaks, index, coordinate, list(tries[0, :4]))
        return peaks

    def merged(self, peaks: list[Peak], ends: Iterable[Peak]) -> list[Peak]:
        """Polish the ends of some ascents, and add those that are new peaks."""
        for end in highest_first(ends):
            if math.isfinite(end.loglik) and _is_new(end, peaks):
                peak = self.polish(end)
                # An ascent that failed could have gone higher, which matters if it came close.
                is_close = not peaks or peak.loglik > peaks[0].loglik - RIVAL_MODE
                if not self.in_spike(peak.position) and (peak.converged or is_close):
                    peaks = [*peaks, peak]
            ordered = highest_first(peaks)
            peaks = [peak for rank, peak in enumerate(ordered) if _is_new(peak, ordered[:rank])]
        return peaks

    def polish(self, peak: Peak) -> Peak:
        """Ascend again until nothing is gained, moving to any edge or submodel that is no lower."""
        for _ in range(_MOST_POLISHES):
            before = peak.loglik
            peak = self.ascend(peak.position, tolerance=TIGHT)
            for index in range(len(self.axes)):
                peak = self._to_simpler_model(peak, index)
            peak = self._off_plateau(peak)
            if peak.loglik - before < _SETTLED or self.in_spike(peak.position):
                return peak
        return peak._replace(converged=False)

    def ascend(
        self,
        start: Floats,
        moving: Integers | None = None,
        tolerance: float = LOOSE,
        constraint: Callable[[Floats], Floats] | None = None,
    ) -> Peak:
        """Go to the nearest peak in the `moving` coordinates, keeping any constraint at 0.

        SLSQP starts from a unit Hessian, and ridges defeat that. So it moves in z, where
        ``position = start + basis z`` and the basis makes the information at the start a unit.
        """
        low, high = self.box
        moving = np.arange(start.size) if moving is None else moving
        origin = np.clip(start, low, high)
        best = last = self._evaluated(origin)
        if not (moving.size and math.isfinite(best.loglik)):
            return best._replace(converged=not moving.size)
        information = np.nan_to_num(self.information(origin, moving), posinf=0, neginf=0)
        widths = _widths(information.diagonal())
        eigenvalues, eigenvectors = np.linalg.eigh(information)
        basis = np.zeros((start.size, moving.size))
        basis[moving] = eigenvectors / np.sqrt(np.abs(eigenvalues) + _LEAST_CURVATURE)

        def point_at(z: Floats) -> Peak:
            nonlocal best, last
            position = origin + basis @ z
            position = np.where(position > high - _ON_WALL, high, position)
            position = np.where(position < low + _ON_WALL, low, position)
            if not np.array_equal(position, last.position):
                last = self._evaluated(position)
                best = last if last.loglik > best.loglik else best
            return last

        def room(z: Floats) -> Floats:
            position = origin + basis @ z
            return np.r_[(position - low)[moving], (high - position)[moving]]

        walls = np.r_[basis[moving], -basis[moving]]
        constraints = [{"type": "ineq", "fun": room, "jac": lambda z: walls}]
        if constraint is not None:
            constraints.append({"type": "eq", "fun": lambda z: constraint(origin + basis @ z)})
        result = scipy.optimize.minimize(
            lambda z: -max(point_at(z).loglik, best.loglik - _CLIFF),
            np.zeros(moving.size),
            jac=lambda z: -self._gradient(point_at(z), moving, widths) @ basis[moving],
            method="SLSQP",
            constraints=constraints,
            options={"ftol": tolerance, "maxiter": 100},
        )
        if constraint is not None:
            return point_at(result.x)._replace(converged=bool(result.success))
        return best._replace(converged=bool(result.success) or self._is_top(best, moving, widths))

    def information(self, position: Floats, moving: Integers) -> Floats:
        """Return minus the Hessian in the moving coordinates, from differences inside the box."""
        if self.with_gradient is not None:
            return self._information_from_gradients(position, moving, self.with_gradient)
        # A first pass along the axes finds steps that suit the peak.
        first_steps = np.full(moving.size, _FIRST_STEP)
        axes = np.eye(moving.size)
        logliks = self._around(position, moving, first_steps, np.r_[0 * axes[:1], axes, -axes])
        forward, backward = np.split(logliks[1:], 2)
        with np.errstate(invalid="ignore"):  # beside a cliff
            curvatures = (2 * logliks[0] - forward - backward) / (first_steps * first_steps)
        steps = _CURVATURE_STEP * _widths(curvatures)
        logliks = self._around(position, moving, steps, stencil(moving.size))
        return information_from(logliks, moving.size) / np.outer(steps, steps)

    def _around(self, position: Floats, moving: Integers, steps: Floats, moves: Floats) -> Floats:
        """Evaluate at some moves, in steps, from the nearest centre that has room for them."""
        low, high = self.box
        along_axes = steps[:, None] * np.eye(position.size)[moving]
        margin = along_axes.sum(axis=0)
        centre = np.clip(position, low + margin, high - margin)
        return np.array([self.objective(centre + move @ along_axes) for move in moves])

    def _information_from_gradients(
        self, position: Floats, moving: Integers, with_gradient: Callable[[Floats], Peak]
    ) -> Floats:
        has_room = position + _GRADIENT_STEP < self.box[1]
        steps = np.where(has_room, _GRADIENT_STEP, -_GRADIENT_STEP) * np.eye(position.size)[moving]
        here = np.array(with_gradient(position).gradient)
        moved = np.array([with_gradient(position + step).gradient for step in steps])
        rows = (here - moved)[:, moving] / steps.sum(axis=1, keepdims=True)
        return (rows + rows.T) / 2

    def _evaluated(self, position: Floats) -> Peak:
        if self.with_gradient is not None:
            return self.with_gradient(position)
        return Peak(self.objective(position), position)

    def _gradient(self, point: Peak, moving: Integers, widths: Floats) -> Floats:
        """Return the gradient in the moving coordinates."""
        if point.gradient is not None:
            return point.gradient[moving]
        coordinates = point.position[moving]
        has_room = coordinates + _SLOPE_STEP * widths < self.box[1, moving]
        steps = np.where(has_room, _SLOPE_STEP, -_SLOPE_STEP) * widths
        rises = [
            self.objective(moved_to(point.position, index, coordinate)) - point.loglik
            for index, coordinate in zip(moving, coordinates + steps, strict=True)
        ]
        with np.errstate(over="ignore"):  # beside a cliff
            return np.nan_to_num(rises / steps, posinf=_STEEPEST, neginf=-_STEEPEST)

    def _is_top(self, point: Peak, moving: Integers, widths: Floats) -> bool:
        """Tell by the gradient whether it was only rounding that stopped a line search."""
        low, high = self.box[:, moving]
        gradient = self._gradient(point, moving, widths)
        coordinates = point.position[moving]
        is_blocked = np.where(gradient > 0, coordinates >= high, coordinates <= low)
        return bool(np.all(is_blocked | (abs(gradient * widths) < _FLAT_SLOPE)))

    def _with_one_held(
        self, peaks: list[Peak], index: int, coordinate: float, spare_starts: list[Floats]
    ) -> list[Peak]:
        """Ascend with one coordinate held, and add the end if it rivals the peaks so far."""
        candidates = [peak.position for peak in peaks[:2]] + spare_starts
        start = max((moved_to(near, index, coordinate) for near in candidates), key=self.objective)
        if self.in_spike(start) or (peaks and peaks[0].position[index] == coordinate):
            return peaks
        end = self.ascend(start, np.delete(np.arange(start.size), index))
        if peaks and not end.loglik > peaks[0].loglik - RIVAL_MODE:
            return peaks
        return self.merged(peaks, [end])

    def _to_simpler_model(self, peak: Peak, index: int) -> Peak:
        """Move one coordinate to the first of its submodels and edges that is no lower."""
        axis = self.axes[index]
        for coordinate in (*axis.submodels, *axis.edges):
            position = moved_to(peak.position, index, coordinate)
            # A tie goes to the simpler model, but not to an end that is only the box's.
            is_only_box = coordinate in (axis.low, axis.high) and coordinate not in axis.edges
            needed = peak.loglik + (TIE if is_only_box else -TIE)
            if (loglik := self.objective(position)) > needed:
                return Peak(loglik, position, peak.converged)
        return peak

    def _off_plateau(self, peak: Peak) -> Peak:
        """Ascend from the middle of an axis that is idle at its end, where a way up may begin."""
        for index, axis in enumerate(self.axes):
            if peak.position[index] not in (axis.low, axis.high):
                continue
            middle = moved_to(peak.position, index, axis.usual)
            if abs(self.objective(middle) - peak.loglik) < TIGHT:
                other = self.ascend(middle)
                if other.loglik > peak.loglik + SAME_LOGLIK:
                    return peak if self.in_spike(other.position) else other
        return peak


def moved_to(position: Floats, index: int, coordinate: float) -> Floats:
    """Return a position with one coordinate changed."""
    moved = position.copy()
    moved[index] = coordinate
    return moved


def _widths(curvatures: Floats) -> Floats:
    """Return how far each coordinate can move before the log-likelihood changes much.

    That is 1 / sqrt(curvature), kept between 1e-6 and 1, and 0.01 where it is unknown.
    """
    return 1 / np.sqrt(np.clip(np.nan_to_num(np.abs(curvatures), nan=1e4, posinf=1e4), 1, 1e12))


def _is_new(peak: Peak, others: Iterable[Peak]) -> bool:
    return all(abs(other.loglik - peak.loglik) > SAME_LOGLIK for other in others)
