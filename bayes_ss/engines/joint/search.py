"""The peaks of a joint likelihood, by BFGS in `Coordinates` from three kinds of start.

Most rival peaks differ in which variances are 0: a series can be explained by process noise or by
observation error, and each series can choose. So the search starts

1. from three divisions of the variance, the same for every series;
2. from random positions: more with more coordinates, with interactions, and for each peak found;
3. from the best peak with each variance in turn switched on or off, until that gains nothing.

Two coordinates or fewer need only 1. A large problem gets only as many of the others, in that
order, as a fixed amount of arithmetic allows.
"""

import math
from collections.abc import Callable, Iterator
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.engines.joint.coordinates import Coordinates
from bayes_ss.engines.search.optimiser import TIE, moved_to
from bayes_ss.engines.search.surface import SAME_LOGLIK, Peak, highest_first
from bayes_ss.kernels.joint.local_search import climb
from bayes_ss.kernels.joint.matrices import ANGLE, LINEAR, ROOT
from bayes_ss.kernels.joint.objective import Problem, evaluate
from bayes_ss.kernels.optimise.bfgs import CONVERGED, KNOWN


class _Division(NamedTuple):
    """The roots of the noise and of the error, in units of the changes in the data."""

    noise: float
    error: float


_DIVISIONS = (
    _Division(noise=0.4, error=0.45),
    _Division(noise=0.03, error=0.8),
    _Division(noise=0.9, error=0.1),
)
_EVEN = _Division(noise=0.4, error=0.4)  # the centre of the random starts
# The values at which a population's own slope, and a correlation, start.
_USUAL_SLOPE, _USUAL_CORRELATION = 0.65, 0.2
_RANDOM_ANGLE_SD, _RANDOM_INTERACTION_SD = 0.7, 0.5

_STARTS_FOR_INTERACTIONS = 12
_STARTS_A_PEAK, _MOST_PEAKS_COUNTED = 3, 6  # where there are several peaks there may be more
_MOST_ROUNDS = 6  # of switching variances
_BUDGET = 2e9  # the arithmetic that may go into the starts of kinds 2 and 3

# The root of a variance that is switched off, of one that is switched on, and the most for the
# partners of the latter. The gradient is 0 on an edge, so "off" is just beside it.
_OFF, _ON, _MAKING_ROOM = 0.02, 0.5, 0.2
_NEAR_EDGE = 0.1  # an angle starts this far inside, and an end this near is tried on the edge
_TOLERANCE = 1e-8  # the gain at which BFGS stops
_MAY_BE_SPIKE = 3e-3  # the root of an error, under which a peak is tested for a spike
_TRACE_OF_ERROR = 1e-6  # that the test adds to every row, times the smallest unit of variance
_SPIKE_DROP = 0.02  # which that takes from the log-likelihood of a spike, and not of a finite peak


class JointSearch:
    """Maximises one problem in its `moving` coordinates, and keeps the peaks that it finds.

    Attributes
    ----------
    peaks
        The distinct finite peaks so far, highest first.
    met_spike
        Whether an ascent has run into an infinite likelihood.
    is_unwanted
        If it is set, peaks at positions for which it is true are passed over.
    """

    def __init__(self, coordinates: Coordinates, problem: Problem, moving: Integers) -> None:
        self.coordinates = coordinates
        self.problem = problem
        self.moving = moving
        self.peaks: list[Peak] = []
        self.met_spike = False
        self.is_unwanted: Callable[[Floats], bool] | None = None

        wiring, size = problem.wiring, len(coordinates.names)
        self._is_root = coordinates.kind == ROOT
        self._is_error = np.isin(np.arange(size), wiring.error_at)
        # How many rows inform each coordinate, from which BFGS guesses its first curvature.
        populations = np.bincount(wiring.noise_at.diagonal(), minlength=size)
        rows = np.bincount(wiring.error_at[wiring.error_at >= 0], minlength=size)
        steps = wiring.steps.size * np.maximum(populations, 0.5) / 2
        self._informing_rows = np.where(self._is_error, rows + 1.0, steps)

    def loglik(self, position: Floats, problem: Problem | None = None) -> float:
        """Return the objective at a position."""
        return evaluate(problem or self.problem, position, False)[0]

    def run(self, thorough: bool = True) -> list[Peak]:
        """Ascend from every start, or only from those of kind 1. Return `peaks`."""
        for division in _DIVISIONS:
            self.ascend(self._start(division))
        if thorough and self.moving.size > 2:
            further = chain(self._random_starts(), self._switching_starts())
            for start in islice(further, self._affordable_starts()):
                self.ascend(start)
        return self.peaks

    def ascend(self, start: Floats) -> None:
        """Go to the nearest peak, and keep it if it is new, finite and wanted."""
        position = start.copy()
        loglik, outcome = self._bfgs(position, stopping_near=self.peaks)
        if outcome == KNOWN or not math.isfinite(loglik) or not self._is_new(loglik):
            return
        if self._is_spike(position, loglik):
            self.met_spike = True
            return
        if outcome != CONVERGED:  # once more, with a fresh guess of the curvature
            loglik, outcome = self._bfgs(position, stopping_near=[])
            if self._is_spike(position, loglik):
                self.met_spike = True
                return
        if not (self.is_unwanted and self.is_unwanted(position)):
            peak = Peak(loglik, self.coordinates.canonical(position), outcome == CONVERGED)
            self._keep(self._onto_edges(peak))

    def off_edges(self, position: Floats) -> Floats:
        """Move a position a little way in, since no slope leads off an edge."""
        inside = np.where(self._is_root, np.maximum(position, _OFF), position)
        angles = np.clip(position, _NEAR_EDGE, math.pi - _NEAR_EDGE)
        inside = np.where(self.coordinates.kind == ANGLE, angles, inside)
        return self._with_moving(position, inside)

    # The starts

    def _start(self, division: _Division) -> Floats:
        coordinates = self.coordinates
        position = np.where(self._is_error, division.error, division.noise)
        # The prior of a population's own slope is centred lower than most series put it.
        position = np.where(coordinates.kind == LINEAR, 1.3 * coordinates.prior_centre, position)
        is_slope = np.isin(np.arange(position.size), self.problem.wiring.slope_at)
        usual = np.where(is_slope, _USUAL_SLOPE, _USUAL_CORRELATION)
        angles = np.arccos(np.clip((coordinates.middle - usual) / coordinates.unit, -1, 1))
        position = np.where(coordinates.kind == ANGLE, angles, position)
        return self._with_moving(coordinates.fixed, position)

    def _random_starts(self) -> Iterator[Floats]:
        """Yield them for as long as the peaks found so far call for more."""
        wiring, centre = self.problem.wiring, self._start(_EVEN)
        rng = np.random.default_rng(0)  # a fit must not vary from run to run
        # Many wide interactions together would be unstable.
        interaction_sd = _RANDOM_INTERACTION_SD / len(wiring.noise_at) ** 0.5
        sd = np.where(self.coordinates.kind == ANGLE, _RANDOM_ANGLE_SD, interaction_sd)
        least = (self.moving.size - 2) // 2
        if np.any(wiring.slope_at >= 0):
            least += _STARTS_FOR_INTERACTIONS
        tried = 0
        while tried < least + _STARTS_A_PEAK * np.clip(len(self.peaks) - 1, 0, _MOST_PEAKS_COUNTED):
            tried += 1
            normals = rng.standard_normal(centre.size)
            position = np.where(self._is_root, centre * np.exp(normals), centre + sd * normals)
            yield self._with_moving(self.coordinates.fixed, position)

    def _switching_starts(self) -> Iterator[Floats]:
        """Yield the best peak with each variance switched, in rounds while it keeps rising."""
        for _ in range(_MOST_ROUNDS):
            best = self.peaks[0] if self.peaks else Peak(-math.inf, self._start(_EVEN))
            for index in self.moving[self._is_root[self.moving]]:
                yield self._switched(best.position, index)
            if not self.peaks or self.peaks[0].loglik < best.loglik + SAME_LOGLIK:
                return

    def _switched(self, position: Floats, index: int) -> Floats:
        """Switch one variance off or on, and let its partners take up or give up the difference."""
        start, partners = self.off_edges(position), self._partners(index)
        if start[index] > 2 * _OFF:
            start[index] = _OFF
            start[partners] = np.maximum(start[partners], _ON)
        else:
            start[index] = _ON
            start[partners] = np.minimum(start[partners], _MAKING_ROOM)
        return self._with_moving(self.coordinates.fixed, start)

    def _partners(self, index: int) -> Integers:
        """Return the errors of the populations that have a noise, or the noises of an error."""
        wiring = self.problem.wiring
        noise_of_row = wiring.noise_at.diagonal()[self.problem.system.loading.argmax(axis=1)]
        error_of_row = wiring.error_at
        partners = np.r_[error_of_row[noise_of_row == index], noise_of_row[error_of_row == index]]
        return np.unique(partners[partners >= 0])

    def _affordable_starts(self) -> int:
        system = self.problem.system
        rows, columns = system.observed.shape
        one_pass = rows * columns * (columns + system.loading.shape[1])
        passes_an_ascent = 20 + 4 * self.moving.size
        return int(_BUDGET / (one_pass * passes_an_ascent))

    def _with_moving(self, base: Floats, source: Floats) -> Floats:
        """Return one position with the moving coordinates of another."""
        position = base.copy()
        position[self.moving] = source[self.moving]
        return position

    # The ends

    def _bfgs(self, position: Floats, stopping_near: list[Peak]) -> tuple[float, int]:
        """Move a position in place. Return its log-likelihood, and how the ascent ended."""
        rows = [[*peak.position, peak.loglik] for peak in stopping_near]
        known = np.reshape(rows, (len(rows), position.size + 1))
        return climb(self.problem, position, self.moving, self._informing_rows, known, _TOLERANCE)

    def _is_new(self, loglik: float) -> bool:
        """Tell whether an end is at no known peak, or is a better end at one."""
        return all(not -SAME_LOGLIK < loglik - peak.loglik < TIE for peak in self.peaks)

    def _is_spike(self, position: Floats, loglik: float) -> bool:
        """Tell a spike by how much a trace of further error takes from it."""
        if np.all(abs(position[self._is_error]) > _MAY_BE_SPIKE):
            return False
        system = self.problem.system
        trace = _TRACE_OF_ERROR * self.coordinates.unit[self._is_root].min() ** 2
        blurred = system._replace(error_variance=system.error_variance + trace)
        return self.loglik(position, self.problem._replace(system=blurred)) < loglik - _SPIKE_DROP

    def _onto_edges(self, peak: Peak) -> Peak:
        """Move each coordinate that is all but on an edge to it, if that is the same peak."""
        kind = self.coordinates.kind
        for index in self.moving[kind[self.moving] != LINEAR]:
            is_upper = kind[index] == ANGLE and peak.position[index] > math.pi / 2
            edge = math.pi if is_upper else 0.0
            if abs(peak.position[index] - edge) < _NEAR_EDGE:
                position = moved_to(peak.position, index, edge)
                loglik = self.loglik(position)
                if -TIE < loglik - peak.loglik < SAME_LOGLIK:
                    peak = Peak(loglik, position, peak.converged)
        return peak

    def _keep(self, peak: Peak) -> None:
        others = [other for other in self.peaks if abs(other.loglik - peak.loglik) > SAME_LOGLIK]
        best, *lower = highest_first([*others, peak])
        # An ascent that has not ended by now is creeping along a ridge, and is no lower peak.
        self.peaks = [best, *(other for other in lower if other.converged)]
