"""The search of a built-in model with counts or nonlinear growth, in compiled code.

Laplace's approximation searches widely. The grid then climbs on from each of its peaks, and gives
every height that is reported. Where the two disagree, the grid searches for itself too.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.engines.climbed import ClimbedSurface
from bayes_ss.engines.climber import Climber, Peak
from bayes_ss.engines.surface import RIVAL_MODE
from bayes_ss.kernels.counts.local_search import ascend, information_at
from bayes_ss.kernels.counts.objective import Likelihood, loglik_at
from bayes_ss.kernels.tape.interpreter import Tape
from bayes_ss.spec.priors import Values
from bayes_ss.spec.process import Process
from bayes_ss.spec.tracing import Recorder

if TYPE_CHECKING:
    from bayes_ss.engines.grid import GridEngine

_RESTARTS, _HOPS = 20, 200
_TRUSTED = 0.25  # the most that the approximation may be out, at a peak that matters


@dataclass(frozen=True, kw_only=True)
class CompiledClimber(Climber):
    """Climbs the exact likelihood or the rough one. The rough one always lends its curvature."""

    problem: Likelihood
    exact: bool
    scouts: bool = False  # each climb first goes as far as the rough one leads

    def search(self, guesses: Iterable[Floats], random_starts: int, edges: bool) -> list[Peak]:
        """Search the approximation, and check it."""
        guesses = list(guesses)
        rough = replace(self, exact=False, height=_height(self.problem, False))
        found = Climber.search(rough, guesses, random_starts * (1 + self.problem.tape.own), edges)
        ends = [peak._replace(height=self.height(peak.position)) for peak in found]
        peaks = self.merged([], ends)
        if peaks and not peaks[0].converged and self._inside(peaks[0]).size < len(self.axes):
            peaks = self.merged(peaks, [self._hop(peaks[0])])
        errors = [
            abs(one.height - other.height)
            for one, other in zip(found, ends, strict=True)
            if max(one.height, other.height) > found[0].height - RIVAL_MODE
        ]
        if peaks and max(errors) < _TRUSTED:
            return peaks
        return self.merged(peaks, super().search(guesses, random_starts, edges))

    def polish(self, peak: Peak) -> Peak:
        """Also leave a coordinate at an end of the box just when the likelihood rises toward it."""
        peak = self._polish_ridges(peak) if self.problem.tape.own else super().polish(peak)
        for i, axis in enumerate(self.axes):
            for end in {axis.low, axis.high} - set(axis.edges):
                if abs(peak.position[i] - end) < 0.05:
                    for place in (np.mean(axis.starts), end):
                        moved = np.where(np.arange(len(self.axes)) == i, place, peak.position)
                        if (height := self.height(moved)) > peak.height - 1e-6:
                            peak = Peak(height, moved, peak.converged)
                            break
        return peak

    def _inside(self, peak: Peak) -> Integers:
        places = zip(peak.position, self.axes, strict=True)
        return np.flatnonzero([place not in axis.edges for place, axis in places])

    def _hop(self, peak: Peak) -> Peak:
        """Look for a higher peak on the same edge. Chaos without noise has very many."""
        rng, inside = np.random.default_rng(0), self._inside(peak)
        for _ in range(_HOPS if self.problem.tape.own else 0):
            start = peak.position.copy()
            start[inside] += rng.normal(0, 0.2, inside.size)
            peak = max(peak, self.climb(start, inside), key=lambda each: each.height)
        return peak

    def _polish_ridges(self, peak: Peak) -> Peak:
        """Polish with the care that nonlinear growth needs."""
        # Along an edge a climb is cheap, and without noise a ridge may need many fresh starts.
        inside = self._inside(peak)
        for _ in range(_RESTARTS if inside.size < len(self.axes) else 0):
            before, peak = peak, self.climb(peak.position, inside, 1e-9)
            if peak.converged or not peak.height > before.height + 1e-6:
                break
        peak = super().polish(peak)
        # Far out along an exponent the likelihood is too flat to show the way back to a peak.
        low, high = np.transpose([a.starts if a.submodels else (a.low, a.high) for a in self.axes])
        nearer = np.clip(peak.position, low, high)
        if self.exact and peak.converged and np.abs(nearer - peak.position).max() > 2:
            other = self.climb(nearer, tolerance=1e-9)
            if other.height > peak.height + 1e-4 and not self.in_spike(other.position):
                return super().polish(other)
        return peak

    def climb(
        self,
        start: Floats,
        moving: Integers | None = None,
        tolerance: float = 1e-5,
        constraint: Callable[[Floats], Floats] | None = None,
    ) -> Peak:
        """Run the kernel, unless there is a constraint."""
        if constraint is not None:
            return super().climb(start, moving, tolerance, constraint)
        moving, box = np.arange(start.size) if moving is None else moving, self.box
        position, path = np.clip(start, *box), _new_path(self.problem)
        given = position, moving, box, path
        matrix = information_at(self.problem, False, *given)
        if self.scouts:
            ahead, learnt = position.copy(), matrix.copy()
            ascend(self.problem, False, ahead, *given[1:], learnt, tolerance)
            if self.height(ahead) > self.height(position) and not self.in_spike(ahead):
                position[:], matrix = ahead, learnt
        height, converged = ascend(self.problem, self.exact, *given, matrix, tolerance)
        return Peak(height, position, converged)

    def information(self, position: Floats, moving: Integers) -> Floats:
        """Return minus the Hessian in the moving coordinates."""
        path = _new_path(self.problem)
        return information_at(self.problem, self.exact, position, moving, self.box, path)


class IntegratedSurface(ClimbedSurface):
    """The full likelihood. With a prior added, it is climbed as any other surface is."""

    engine: "GridEngine"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._tapes: dict[tuple[tuple[str, float], ...], Tape] = {}

    def _for_rows(self, y: Floats, own: Values) -> ClimbedSurface:
        """Search a resample as thoroughly as the data, since that costs little."""
        other = replace(self, engine=self.engine.observing(y), guesses=[own])
        other._tapes = {(): self._tape({})}
        return other

    def _climber(self, held: Values) -> Climber:
        plain, model = super()._climber(held), self.engine.model
        is_limit = model._has_stationary_law and any(
            held.get(name) in model.quantities[name].domain for name in ("c", "theta")
        )
        if self.kind != "ml" or is_limit or not self.axes or not self.engine.y.size:
            return plain
        problem = self.engine.filter.likelihood(self._tape(held))
        height = _height(problem, True)
        return CompiledClimber(
            plain.axes, height, None, plain.in_spike, problem=problem, exact=True, scouts=bool(held)
        )

    def _tape(self, held: Values) -> Tape:
        """Record the way from a position to all that the kernel takes."""
        key, model = tuple(held.items()), self.engine.model
        if key not in self._tapes:
            recorder = Recorder()
            values = self._values([recorder.input() for _ in self.axes], held)
            outputs = [values.get(name, 0.0) for name in ("dispersion", "tau2", "omega2")]
            with np.errstate(all="ignore"):
                if isinstance(model, Process):
                    outputs.append(model.growth(values, np.exp(recorder.input(is_own=True)), np))
                else:
                    outputs.append(0.0)
                laws = [model._start_and_transition(values, x, np) for x in self.engine.filter.gaps]
            steps = [*laws[0][0], *(term for _, later in laws for term in later)]
            self._tapes[key] = recorder.tape(outputs + steps)
        return self._tapes[key]


def _new_path(problem: Likelihood) -> Floats:
    path = np.empty((8, problem.rough.size))
    path[0] = problem.rough
    return path


def _height(problem: Likelihood, exact: bool) -> Callable[[Floats], float]:
    return lambda position: loglik_at(problem, exact, position, _new_path(problem))
