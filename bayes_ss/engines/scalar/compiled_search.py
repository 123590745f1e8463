"""The search of a built-in model with counts or nonlinear growth, in compiled code.

Laplace's approximation searches widely. The grid then goes on from each of its peaks, and gives
every log-likelihood that is reported. Where the two disagree, the grid searches for itself too.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.engines.scalar.binding import GridBinding
from bayes_ss.engines.search.multistart import MultistartSurface
from bayes_ss.engines.search.optimiser import LOOSE, TIE, TIGHT, BoxOptimiser, moved_to
from bayes_ss.engines.search.surface import RIVAL_MODE, Peak
from bayes_ss.kernels.counts.local_search import ascend, information_at
from bayes_ss.kernels.counts.objective import CompiledProblem, loglik_at
from bayes_ss.kernels.tape.interpreter import Tape
from bayes_ss.spec.priors import Values
from bayes_ss.spec.process import Process
from bayes_ss.spec.tracing import Recorder

_TRUSTED = 0.25  # the most that the approximation may be out, at a peak that matters
_NEAR_END = 0.05  # a coordinate this near an end of the box is tried at the end, and in the middle
_RESTARTS = 20  # along an edge, where a ridge may need many fresh starts
_HOPS, _HOP_SD = 200, 0.2  # random restarts along an edge, for chaos
_FAR_OUT = 2  # an exponent so far beyond its usual starts is tried nearer too


@dataclass(frozen=True, kw_only=True)
class CompiledOptimiser(BoxOptimiser):
    """Maximises the exact likelihood or Laplace's, which always lends its curvature.

    With `scouts`, each ascent first goes as far as Laplace's leads.
    """

    problem: CompiledProblem
    exact: bool
    scouts: bool = False

    @property
    def is_nonlinear(self) -> bool:
        """Whether the growth is, in which case the tape takes the state as an input."""
        return bool(self.problem.tape.repeated_inputs)

    def search(self, guesses: Iterable[Floats], random_starts: int, edges: bool) -> list[Peak]:
        """Search the approximation, and check it."""
        guesses = list(guesses)
        laplace = replace(self, exact=False, objective=_objective(self.problem, exact=False))
        starts = 2 * random_starts if self.is_nonlinear else random_starts
        approximate = BoxOptimiser.search(laplace, guesses, starts, edges)
        ends = [peak._replace(loglik=self.objective(peak.position)) for peak in approximate]
        peaks = self.merged([], ends)
        if peaks and not peaks[0].converged and self._is_on_edge(peaks[0]):
            peaks = self.merged(peaks, [self._hop(peaks[0])])
        errors = [
            abs(one.loglik - other.loglik)
            for one, other in zip(approximate, ends, strict=True)
            if max(one.loglik, other.loglik) > approximate[0].loglik - RIVAL_MODE
        ]
        if peaks and max(errors) < _TRUSTED:
            return peaks
        return self.merged(peaks, super().search(guesses, random_starts, edges))

    def polish(self, peak: Peak) -> Peak:
        """Also leave a coordinate at an end of the box just when the likelihood rises toward it."""
        peak = self._polish_ridges(peak) if self.is_nonlinear else super().polish(peak)
        for index, axis in enumerate(self.axes):
            for end in {axis.low, axis.high} - set(axis.edges):
                if abs(peak.position[index] - end) < _NEAR_END:
                    peak = self._first_no_lower(peak, index, (axis.usual, end))
        return peak

    def ascend(
        self,
        start: Floats,
        moving: Integers | None = None,
        tolerance: float = LOOSE,
        constraint: Callable[[Floats], Floats] | None = None,
    ) -> Peak:
        """Run the kernel, unless there is a constraint. It moves its position in place."""
        if constraint is not None:
            return super().ascend(start, moving, tolerance, constraint)
        problem, box = self.problem, self.box
        moving = np.arange(start.size) if moving is None else moving
        position = np.clip(start, *box)
        work = _new_work(problem)
        information = information_at(problem, False, position, moving, box, work)
        if self.scouts:
            ahead, learnt = position.copy(), information.copy()
            ascend(problem, False, ahead, moving, box, work, learnt, tolerance)
            if self.objective(ahead) > self.objective(position) and not self.in_spike(ahead):
                position, information = ahead, learnt
        loglik, converged = ascend(
            problem, self.exact, position, moving, box, work, information, tolerance
        )
        return Peak(loglik, position, converged)

    def information(self, position: Floats, moving: Integers) -> Floats:
        """Return minus the Hessian in the moving coordinates."""
        work = _new_work(self.problem)
        return information_at(self.problem, self.exact, position, moving, self.box, work)

    def _first_no_lower(self, peak: Peak, index: int, coordinates: Iterable[float]) -> Peak:
        for coordinate in coordinates:
            position = moved_to(peak.position, index, coordinate)
            if (loglik := self.objective(position)) > peak.loglik - TIE:
                return Peak(loglik, position, peak.converged)
        return peak

    def _off_edges(self, peak: Peak) -> Integers:
        pairs = zip(peak.position, self.axes, strict=True)
        return np.flatnonzero([coordinate not in axis.edges for coordinate, axis in pairs])

    def _is_on_edge(self, peak: Peak) -> bool:
        return self._off_edges(peak).size < len(self.axes)

    def _hop(self, peak: Peak) -> Peak:
        """Look for a higher peak on the same edge. Chaos without noise has very many."""
        if not self.is_nonlinear:
            return peak
        rng = np.random.default_rng(0)
        moving = self._off_edges(peak)
        for _ in range(_HOPS):
            start = peak.position.copy()
            start[moving] += rng.normal(0, _HOP_SD, moving.size)
            peak = max(peak, self.ascend(start, moving), key=lambda end: end.loglik)
        return peak

    def _polish_ridges(self, peak: Peak) -> Peak:
        """Polish with the care that nonlinear growth needs."""
        if self._is_on_edge(peak):  # where an ascent is cheap
            moving = self._off_edges(peak)
            for _ in range(_RESTARTS):
                before = peak.loglik
                peak = self.ascend(peak.position, moving, TIGHT)
                if peak.converged or not peak.loglik > before + TIE:
                    break
        peak = super().polish(peak)
        # Far out along an exponent the likelihood is too flat to show the way back to a peak.
        ranges = [axis.starts if axis.submodels else (axis.low, axis.high) for axis in self.axes]
        nearer = np.clip(peak.position, *np.transpose(ranges))
        if self.exact and peak.converged and np.abs(nearer - peak.position).max() > _FAR_OUT:
            other = self.ascend(nearer, tolerance=TIGHT)
            if other.loglik > peak.loglik + 1e-4 and not self.in_spike(other.position):
                return super().polish(other)
        return peak


class CompiledSurface(MultistartSurface):
    """The full likelihood. With a prior added, it is searched as any other surface is."""

    binding: GridBinding

    def __post_init__(self) -> None:
        super().__post_init__()
        self._tapes: dict[tuple[tuple[str, float], ...], Tape] = {}  # by what is held

    def _for_resample(self, y: Floats, estimate: Values) -> Self:
        """Search a resample as thoroughly as the data, since that costs little."""
        other = replace(self, binding=self.binding.observing(y), guesses=[estimate])
        other._tapes = {(): self._tape({})}
        return other

    def _optimiser(self, held: Values) -> BoxOptimiser:
        general, model = super()._optimiser(held), self.binding.model
        # The tape has no limits at the edges of the memory.
        is_limit = model._has_stationary_law and any(
            held.get(name) in model.quantities[name].domain for name in ("c", "theta")
        )
        if self.kind != "ml" or is_limit or not self.axes or not self.binding.y.size:
            return general
        problem = self.binding.filter.compiled_problem(self._tape(held))
        return CompiledOptimiser(
            axes=general.axes,
            objective=_objective(problem, exact=True),
            in_spike=general.in_spike,
            problem=problem,
            exact=True,
            scouts=bool(held),
        )

    def _tape(self, held: Values) -> Tape:
        key = tuple(held.items())
        if key not in self._tapes:
            self._tapes[key] = self._record(held)
        return self._tapes[key]

    def _record(self, held: Values) -> Tape:
        """Record the way from a position to the outputs that `kernels.counts.objective` lists."""
        model, recorder = self.binding.model, Recorder()
        values = self._values([recorder.input() for _ in self.axes], held)
        errors = [values.get(name, 0.0) for name in ("dispersion", "tau2", "omega2")]
        growth = 0.0
        with np.errstate(all="ignore"):
            if isinstance(model, Process):
                growth = model.growth(values, np.exp(recorder.input(is_own=True)), np)
            laws = [
                model._start_and_transition(values, gap, np) for gap in self.binding.filter.gaps
            ]
        start = laws[0][0]
        steps = [term for _, transition in laws for term in transition]
        return recorder.tape([*errors, growth, *start, *steps])


def _new_work(problem: CompiledProblem) -> Floats:
    """Return the work array of Laplace's method, with the path to start from as its first row."""
    work = np.empty((8, problem.start_path.size))
    work[0] = problem.start_path
    return work


def _objective(problem: CompiledProblem, exact: bool) -> Callable[[Floats], float]:
    return lambda position: loglik_at(problem, exact, position, _new_work(problem))
