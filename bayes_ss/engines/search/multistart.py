"""Any likelihood or posterior as a surface, maximised from many starts by `BoxOptimiser`."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._cores import one_blas_thread
from bayes_ss._errors import EstimationError
from bayes_ss._progress import progress
from bayes_ss.engines.binding import Binding
from bayes_ss.engines.search import profile_scale
from bayes_ss.engines.search.axes import Axis
from bayes_ss.engines.search.delta_method import standard_errors
from bayes_ss.engines.search.held import ascend_holding
from bayes_ss.engines.search.optimiser import BoxOptimiser
from bayes_ss.engines.search.profile_scale import ProfileScale
from bayes_ss.engines.search.surface import (
    SAME_LOGLIK,
    Mode,
    Peak,
    ProfilePoint,
    Refits,
    Surface,
    no_finite_peak,
    profile_starts,
    refits_of,
)
from bayes_ss.spec.evaluation import Evaluation, complex_step, with_derived
from bayes_ss.spec.parameters import REAL
from bayes_ss.spec.priors import Prior, Tensor, Values, with_converted

Objective = Callable[[Values], Evaluation]

_STEP = 1e-6  # of the differences of the quantities, for the delta method
_FLAT = 1e-7  # less information than this is the rounding error of its differences
_WORTH_REMEMBERING = 10  # a point of a profile that drops further is a poor start for others
_EQUALLY_NEAR = 0.01  # points of a profile whose distances differ by less


class Spike(NamedTuple):
    """Where a likelihood is infinite, because a mean can sit on a count that has no error."""

    variances: tuple[str, ...] = ()  # those that go to 0 there; none if there is no spike
    width: float = 0.2  # a position is in it if their coordinates sum to less
    method_without: str = "reml"  # what to advise if there is no finite peak


@dataclass(kw_only=True)
class MultistartSurface(Surface):
    """Its search is thorough but not exhaustive.

    Attributes
    ----------
    objective_of
        Gives the function to maximise for a binding, which may be that of a resample.
    axes
        Each is named for a parameter. A free parameter without an axis is a mean, whose best
        value the objective gives in closed form.
    priors
        An axis runs over what its parameter's prior here is on, such as `mu` in place of `a`.
    guesses, random_starts, tries_edges
        Where the search starts. See `BoxOptimiser.search`.
    has_gradient
        Whether the objective takes the values of `complex_step`.
    """

    binding: Binding
    kind: str
    objective_of: Callable[[Any], Objective]
    axes: Mapping[str, Axis]
    priors: Mapping[str, Prior]
    guesses: Sequence[Values] = ()
    random_starts: int = 6
    tries_edges: bool = True
    has_gradient: bool = False
    spike: Spike = Spike()  # noqa: RUF009

    def __post_init__(self) -> None:
        self._objective = self.objective_of(self.binding)
        # What each axis runs over.
        self._axis_quantities = [
            getattr(self.priors.get(name), "on", None) or name for name in self.axes
        ]
        self._found: list[Peak] | None = None
        self._scales: dict[str, ProfileScale] = {}
        # The points of each profile so far, by the names that it holds.
        self._profiled: dict[tuple[str, ...], list[tuple[Floats, Peak]]] = {}

    @property
    def unbounded(self) -> bool:
        """Whether it has a spike."""
        return bool(self.spike.variances)

    def starting_at(self, guesses: Sequence[Values]) -> Self:
        """Return the same with other guesses, not yet searched."""
        return replace(self, guesses=guesses)

    def finite_modes(self) -> list[Mode]:
        """Return the finite local maxima that were found, highest first."""
        if peaks := self._reported_peaks():
            return [self._mode(peak) for peak in peaks]
        if self.unbounded:
            raise no_finite_peak(self.binding.model.name, self.spike.method_without)
        raise EstimationError("The density is zero at every start. Check what is fixed or assumed.")

    @one_blas_thread
    def standard_errors(self) -> dict[str, float]:
        """Apply the delta method in the coordinates that are off the edges, and in the means."""
        position = self._reported_peaks()[0].position
        optimiser = self._optimiser({})
        low, high = optimiser.box
        inside = np.flatnonzero((low < position) & (position < high))
        information = optimiser.information(position, inside) if inside.size else np.empty((0, 0))

        centre = self._quantities(position)
        moved = [self._quantities(position + _STEP * x) for x in np.eye(position.size)[inside]]
        for column in self._best_means(self._values(position, {})).root.T:
            pairs = zip(self._means, column, strict=True)
            moved.append(self._quantities(position, {n: centre[n] + _STEP * x for n, x in pairs}))
        gradients = {
            name: np.array([(there[name] - value) / _STEP for there in moved])
            for name, value in centre.items()
        }
        return standard_errors(information, gradients, flat_below=_FLAT)

    def can_hold(self, *names: str) -> bool:
        """Tell whether these are distinct free parameters, or what one of those rises with."""
        parameter_of = {source: name for name, (source, _) in self.binding.monotone.items()}
        free = self.binding.model.free
        held = {name if name in free else parameter_of.get(name) for name in names}
        return len(held) == len(names) and held <= set(free)

    @one_blas_thread
    def profile(self, held: Values) -> ProfilePoint:
        """Ascend from the nearest point already profiled, and from each rival peak."""
        best = self._profile_peak(held)
        return ProfilePoint(best.loglik, best.converged)

    def _profile_peak(self, held: Values) -> Peak:
        peaks = self._peaks()
        profiled = self._profiled.setdefault(tuple(held), [])
        coordinates = self._profile_coordinates(held)
        starts = profile_starts(peaks, _nearest(profiled, coordinates))
        best = max((self._holding(held, start) for start in starts), key=lambda end: end.loglik)
        # There is no density if one variance is held at 0 and the other starts there.
        if best.loglik == -math.inf:
            best = self._holding(held, self._position({}))
        if best.loglik > peaks[0].loglik - _WORTH_REMEMBERING:
            profiled.append((coordinates, best))
        if best.loglik > peaks[0].loglik + SAME_LOGLIK:
            self._found = self._optimiser({}).merged(peaks, [best])
        return best

    def scale(self, name: str) -> ProfileScale:
        """Centre a scale on the estimate."""
        if name not in self._scales:
            self._scales[name] = self._new_scale(name)
        return self._scales[name]

    def refit(self, ys: Floats) -> Refits:
        """Search for each row of `ys`, less widely than for the data."""
        estimate = self.finite_modes()[0].values
        modes = []
        for y in ys:
            surface = self._for_resample(y, estimate)
            peaks = surface._reported_peaks()
            modes.append(surface._mode(peaks[0]) if peaks else None)
        return refits_of(modes, list(self.binding.model.quantities))

    @one_blas_thread
    def search_again(self) -> None:
        """Find the peaks anew from where they were, once the objective has become more exact."""
        optimiser = self._optimiser({})
        with progress("Searching for the maximum"):
            ends = [optimiser.ascend(peak.position) for peak in self._peaks()]
            self._found = optimiser.merged([], ends)

    # What a subclass may replace

    @property
    def _means(self) -> list[str]:
        """The free parameters whose best values the objective gives."""
        return [name for name in self.binding.model.free if name not in self.axes]

    def _derived(self, values: Values) -> dict[str, Tensor]:
        return with_derived(self.binding.model, values)

    def _reported_peaks(self) -> list[Peak]:
        return self._peaks()

    def _search(self) -> list[Peak]:
        guesses = [self._position(values) for values in self.guesses]
        with progress("Searching for the maximum"), one_blas_thread:
            return self._optimiser({}).search(guesses, self.random_starts, self.tries_edges)

    def _optimiser(self, held: Values) -> BoxOptimiser:
        """Return the optimiser of the objective with some quantities held."""

        def objective(position: Floats) -> float:
            return self._evaluate(self._values(position, held)).loglik

        def with_gradient(position: Floats) -> Peak:
            point = self._evaluate(self._values(complex_step(position), held))
            gradient = point.gradient if point.gradient.size == position.size else 0 * position
            return Peak(point.loglik, position, gradient=gradient)

        of_spike = [list(self.axes).index(name) for name in self.spike.variances]
        return BoxOptimiser(
            axes=list(self.axes.values()),
            objective=objective,
            with_gradient=with_gradient if self.has_gradient and self.axes else None,
            in_spike=lambda position: bool(
                of_spike and position[of_spike].sum() < self.spike.width
            ),
        )

    def _for_resample(self, y: Floats, estimate: Values) -> Self:
        return replace(
            self,
            binding=self.binding.observing(y),
            guesses=[estimate, *self.guesses[::2]],
            random_starts=self.random_starts // 2,
            tries_edges=False,
        )

    # Between positions and values

    def _position(self, values: Values) -> Floats:
        """Return the coordinate of each value that is given, and a usual one for the others."""
        position = []
        for name, axis in zip(self._axis_quantities, self.axes.values(), strict=True):
            value = values.get(name, math.nan)
            position.append(axis.coordinate(value) if math.isfinite(value) else axis.usual)
        return np.array(position, float)

    def _values(self, position: Tensor, held: Values, exact: bool = False) -> dict[str, Tensor]:
        """Return what a position stands for. The axes of held quantities are passed over.

        An end of an axis only nears its edge, so that the objective exists there, unless `exact`.
        """
        values = {**self.binding.constants, **held}
        for (name, axis), quantity, coordinate in zip(
            self.axes.items(), self._axis_quantities, position, strict=True
        ):
            if name not in held and quantity not in held:
                is_edge = exact and coordinate in axis.edges
                values[quantity] = axis.edges[coordinate] if is_edge else axis.value(coordinate)
        with np.errstate(all="ignore"):  # as NumPy's floats, which may be divided by 0
            return with_converted(self.priors, {n: x + np.float64(0) for n, x in values.items()})

    def _quantities(self, position: Floats, means: Values | None = None) -> dict[str, float]:
        """Return every quantity at a position, with exact limits on the edges."""
        near = self._values(position, {})
        means = {**self._best_means(near).means, **(means or {})}
        near = self._derived(means | near)
        exact = self._derived(means | self._values(position, {}, exact=True))
        # Where two edges meet, a ratio such as beta2 / theta takes the value that it was nearing.
        # Adding 0 turns -0.0 into 0.0.
        return {name: float(near[name] if np.isnan(x) else x) + 0.0 for name, x in exact.items()}

    def _mode(self, peak: Peak) -> Mode:
        values = self._quantities(peak.position)
        edges = tuple(
            name
            for (name, axis), coordinate in zip(self.axes.items(), peak.position, strict=True)
            if coordinate in (axis.low, axis.high)
        )
        is_quiet = self.binding.model.stationary and values.get("stationary_variance") == 0
        is_white_noise = is_quiet and values["c"] != 1
        return Mode(peak.loglik, values, peak.converged, is_white_noise, edges)

    def _peaks(self) -> list[Peak]:
        if self._found is None:
            self._found = self._search()
        return self._found

    def _evaluate(self, values: Values) -> Evaluation:
        with np.errstate(all="ignore"):  # the far corners of the box end with a density of zero
            point = self._objective(values)
        return point if math.isfinite(point.loglik) else point._replace(loglik=-math.inf)

    def _best_means(self, values: Values) -> Evaluation:
        """Return an evaluation for the sake of its means, which is needless if it has none."""
        return self._evaluate(values) if self._means else Evaluation(math.nan)

    def _holding(self, held: Values, start: Floats) -> Peak:
        """Ascend with some quantities held.

        Holding a parameter that follows from several axes would leave a ridge too narrow to
        ascend. So those axes stay free, and the parameter becomes a constraint.
        """
        quantities = self.binding.model.quantities
        constrained = {
            name: value
            for name, value in held.items()
            if name in self.axes
            and name not in self._axis_quantities
            and name not in self.binding.monotone
            and value not in quantities[name].domain  # which holds its two edges
        }
        direct = {name: value for name, value in held.items() if name not in constrained}
        start = start.copy()
        moving = []
        for index, (name, axis) in enumerate(self.axes.items()):
            quantity = self._axis_quantities[index]
            if quantity in direct:
                start[index] = np.clip(axis.coordinate(direct[quantity]), axis.low, axis.high)
            elif name not in direct:
                moving.append(index)
        optimiser = self._optimiser(direct)

        def misses(position: Floats) -> Floats:
            values = self._values(np.clip(position, *optimiser.box), direct)
            pairs = []
            for name, wanted in constrained.items():
                unit = 1.0 if quantities[name].domain == REAL else wanted
                pairs.append((values[name] / unit, wanted / unit))
            reached, wanted = np.arcsinh(np.nan_to_num(pairs)).T
            return reached - wanted

        return ascend_holding(optimiser, start, moving, misses if constrained else None)

    def _new_scale(self, name: str) -> ProfileScale:
        domain = self.binding.model.quantities[name].domain
        estimate = self.finite_modes()[0].values[name]
        usual = self._quantities(self._position({}))[name]
        if domain == REAL:
            standard_error = self.standard_errors()[name]
            if 0 < standard_error < 10 * (abs(usual) + 1):
                return profile_scale.about_estimate(estimate, standard_error)
            # Far out on a ridge, the estimate says nothing of where the profile bends.
            unit = 0.2
            reach = 5 + math.asinh(abs(estimate - usual) / unit)
            return ProfileScale(domain, centre=usual, unit=unit, reach=reach)
        if math.isinf(domain.high - domain.low):
            edge = domain.low if math.isfinite(domain.low) else domain.high
            size, usual_size = abs(estimate - edge), abs(usual - edge)
            size = size if 0 < size < math.inf else usual_size
            return profile_scale.about_size(domain, size, usual_size)
        # The usual rho depends on the unit of distance, and may be as small as a float can be.
        odds = max(usual - domain.low, 1e-200) / (domain.high - usual)
        return profile_scale.about_share(domain, math.log(odds))


def _nearest(profiled: list[tuple[Floats, Peak]], coordinates: Floats) -> Floats | None:
    """Return the position of the highest of the nearest points of a profile, if it has any."""
    if not profiled:
        return None
    distances = [np.abs(other - coordinates).sum() for other, _ in profiled]
    near = [
        peak
        for (_, peak), distance in zip(profiled, distances, strict=True)
        if distance < min(distances) + _EQUALLY_NEAR
    ]
    return max(near, key=lambda peak: peak.loglik).position
