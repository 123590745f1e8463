"""A likelihood or a posterior that is maximised by climbing."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._cores import one_blas_thread
from bayes_ss._errors import EstimationError
from bayes_ss._progress import progress
from bayes_ss.engines.axes import Axis, axis_of, within
from bayes_ss.engines.base import Engine
from bayes_ss.engines.climber import SAME_HEIGHT, Climber, Peak
from bayes_ss.engines.curvature import standard_errors
from bayes_ss.engines.profile_scale import ProfileScale
from bayes_ss.engines.surface import Height, Mode, no_finite_peak
from bayes_ss.spec.evaluation import COMPLEX_STEP, Evaluation, complex_step, with_derived
from bayes_ss.spec.parameters import REAL
from bayes_ss.spec.priors import Prior, Priors, Tensor, Values, with_converted


@dataclass
class ClimbedSurface:
    """Its search is thorough but not exhaustive. See `Surface` for its contract.

    Each axis is named for a parameter, and runs over what that one's prior in `priors` is on.
    A free parameter without an axis is a mean, which `evaluate` gives in closed form.
    """

    engine: Engine
    kind: str
    evaluate: Callable[[Engine, Values], Evaluation]
    axes: Mapping[str, Axis]
    priors: Mapping[str, Prior]
    guesses: Sequence[Values] = ()
    random_starts: int = 6
    has_gradient: bool = False  # `evaluate` takes the values of `complex_step`
    spike: tuple[str, ...] = ()  # the variances that go to 0 where it is infinite
    spike_width: float = 0.2
    spikeless_method: str = "reml"
    tries_edges: bool = True
    _peaks: list[Peak] | None = field(default=None, init=False)
    _traces: dict[tuple[str, ...], list[tuple[Floats, Peak]]] = field(
        default_factory=dict, init=False
    )

    @property
    def unbounded(self) -> bool:
        """Whether it is infinite somewhere on the edge tau2 = 0."""
        return bool(self.spike)

    def finite_modes(self) -> list[Mode]:
        """Return the finite local maxima that were found, highest first."""
        if peaks := self._search():
            return [self._mode(peak) for peak in peaks]
        if self.unbounded:
            raise no_finite_peak(self.engine.model.name, self.spikeless_method)
        raise EstimationError("The density is zero at every start. Check what is fixed or assumed.")

    @one_blas_thread
    def standard_errors(self) -> dict[str, float]:
        """Apply the delta method in the coordinates that are off the edges, and in the means."""
        position, climber = self._search()[0].position, self._climber({})
        inside = np.flatnonzero((climber.box[0] < position) & (position < climber.box[1]))
        information = climber.information(position, inside) if inside.size else np.empty((0, 0))
        centre, root = self._quantities(position), self._means(self._values(position, {})).root
        moved = [self._quantities(position + step) for step in 1e-6 * np.eye(position.size)[inside]]
        means = [name for name in self.engine.model.free if name not in self.axes]
        for column in root.T:
            shifted = {name: centre[name] + 1e-6 * x for name, x in zip(means, column, strict=True)}
            moved.append(self._quantities(position, shifted))
        whole = np.eye(len(moved))
        whole[: inside.size, : inside.size] = information
        # A parameter is idle when the variance that it acts through is 0.
        acts, gradients = ~(abs(whole.diagonal()) < 1e-7), {}
        for name, value in centre.items():
            gradient = np.array([(each[name] - value) / 1e-6 for each in moved])
            is_idle = np.any(abs(gradient[~acts]) > 1e-6 * abs(value))
            gradients[name] = gradient[acts] * (not is_idle)
        return standard_errors(whole[np.ix_(acts, acts)], gradients)

    def can_hold(self, *names: str) -> bool:
        """Tell whether these are distinct free parameters, or what one of those rises with."""
        owners = {source: name for name, (source, _) in self.engine.monotone.items()}
        free = self.engine.model.free
        held = {name if name in free else owners.get(name) for name in names}
        return len(held) == len(names) and held <= set(free)

    @one_blas_thread
    def profile(self, held: Values) -> Height:
        """Climb from the nearest point already profiled, and from each rival peak."""
        peaks, trace = self._search(), self._traces.setdefault(tuple(held), [])
        point = np.array([self.scale(name).place(value) for name, value in held.items()])
        starts = [peak for peak in peaks[:3] if peak.height > peaks[0].height - 4]
        if trace:
            distances = [np.abs(other - point).sum() for other, _ in trace]
            pairs = zip(trace, distances, strict=True)
            near = [peak for (_, peak), distance in pairs if distance < min(distances) + 0.01]
            nearest = max(near, key=lambda peak: peak.height)
            starts = [nearest, *starts[len(starts) == 1 :]]
        best = max((self._held(held, each.position) for each in starts), key=lambda x: x.height)
        # There is no density if one variance is held at 0 and the other starts there.
        if best.height == -math.inf:
            best = self._held(held, self._position({}))
        if best.height > peaks[0].height - 10:
            trace.append((point, best))
        if best.height > peaks[0].height + SAME_HEIGHT:
            self._peaks = self._climber({}).merged(peaks, [best])
        return Height(best.height, best.converged)

    def scale(self, name: str) -> ProfileScale:
        """Centre a scale on the estimate."""
        if name not in self._scales:
            self._scales[name] = self._scale(name)
        return self._scales[name]

    def refit(self, ys: Floats) -> tuple[Floats, dict[str, Floats]]:
        """Search for each row of `ys`, starting from the data's own maximum and fewer others."""
        names, own = list(self.engine.model.quantities), self.finite_modes()[0].values
        rows = np.full((len(ys), 1 + len(names)), np.nan)
        for row, y in zip(rows, ys, strict=True):
            other = self._for_rows(y, own)
            for mode in map(other._mode, other._search()[:1]):
                if mode.converged:
                    row[:] = [mode.loglik, *(mode.values[name] for name in names)]
        return rows[:, 0], dict(zip(names, rows[:, 1:].T, strict=True))

    @one_blas_thread
    def climb_again(self) -> None:
        """Find the peaks anew from where they were, once the heights have become more exact."""
        climber = self._climber({})
        with progress("Searching for the maximum"):
            self._peaks = climber.merged([], (climber.climb(x.position) for x in self._search()))

    def __post_init__(self) -> None:
        self._scales: dict[str, ProfileScale] = {}
        self._targets = [getattr(self.priors.get(name), "on", None) or name for name in self.axes]

    def _for_rows(self, y: Floats, own: Values) -> "ClimbedSurface":
        other = replace(self, engine=self.engine.observing(y), guesses=[own, *self.guesses[::2]])
        other.random_starts, other.tries_edges = self.random_starts // 2, False
        return other

    def _means(self, values: Values) -> Evaluation:
        """Return an evaluation for the sake of its means, which is needless if it has none."""
        has_means = len(self.axes) < len(self.engine.model.free)
        return self._at(values) if has_means else Evaluation(math.nan)

    def _search(self) -> list[Peak]:
        if self._peaks is None:
            guesses = [self._position(values) for values in self.guesses]
            with progress("Searching for the maximum"), one_blas_thread:
                self._peaks = self._climber({}).search(
                    guesses, self.random_starts, self.tries_edges
                )
        return self._peaks

    def _position(self, values: Values) -> Floats:
        """Return the place of each value that is given, and a usual one for the others."""
        places = [
            axis.place(values[name]) if math.isfinite(values.get(name, math.nan)) else math.nan
            for name, axis in zip(self._targets, self.axes.values(), strict=True)
        ]
        return np.where(np.isnan(places), [np.mean(x.starts) for x in self.axes.values()], places)

    def _values(self, position: Tensor, held: Values, exact: bool = False) -> dict[str, Tensor]:
        """Return what a position stands for. The axes of held quantities are passed over."""
        values = {**self.engine.constants, **held}
        for (name, axis), target, place in zip(
            self.axes.items(), self._targets, position, strict=True
        ):
            if name not in held and target not in held:
                is_edge = exact and place in axis.edges
                values[target] = axis.edges[place] if is_edge else axis.value(place)
        with np.errstate(all="ignore"):
            return with_converted(self.priors, {n: x + np.float64(0) for n, x in values.items()})

    def _at(self, values: Values) -> Evaluation:
        with np.errstate(all="ignore"):  # the far corners of the box end with a density of zero
            found = self.evaluate(self.engine, values)
        return found if math.isfinite(found.loglik) else found._replace(loglik=-math.inf)

    def _climber(self, held: Values) -> Climber:
        def with_gradient(position: Floats) -> Peak:
            found = self._at(self._values(complex_step(position), held))
            gradient = found.gradient if found.gradient.size == position.size else 0 * position
            return Peak(found.loglik, position, gradient=gradient)

        spike = [list(self.axes).index(name) for name in self.spike]
        return Climber(
            list(self.axes.values()),
            lambda position: self._at(self._values(position, held)).loglik,
            with_gradient if self.has_gradient and self.axes else None,
            lambda position: bool(spike and position[spike].sum() < self.spike_width),
        )

    def _held(self, held: Values, start: Floats) -> Peak:
        """Climb with some quantities held."""
        quantities, start = self.engine.model.quantities, start.copy()
        # Holding a parameter that follows from several axes would leave a ridge too narrow to
        # climb, so those axes stay free, and the parameter becomes a constraint.
        tied = {
            name: value
            for name, value in held.items()
            if name in self.axes
            and name not in self._targets
            and name not in self.engine.monotone
            and value not in quantities[name].domain
        }
        direct = {name: value for name, value in held.items() if name not in tied}
        moving = []
        for i, (name, axis) in enumerate(self.axes.items()):
            if self._targets[i] in direct:
                start[i] = np.clip(axis.place(direct[self._targets[i]]), axis.low, axis.high)
            elif name not in direct:
                moving.append(i)

        def misses(position: Floats) -> Floats:
            values = self._values(np.clip(position, *climber.box), direct)
            units = (1.0 if quantities[name].domain == REAL else tied[name] for name in tied)
            pairs = [
                (values[n] / unit, tied[n] / unit) for n, unit in zip(tied, units, strict=True)
            ]
            return np.subtract(*np.arcsinh(np.nan_to_num(pairs)).T)

        climber = self._climber(direct)

        def climb(start: Floats, axes: list[int]) -> Peak:
            peak = climber.climb(start, np.array(axes, int), constraint=misses if tied else None)
            is_held = not tied or np.all(abs(misses(peak.position)) < 1e-4)
            return peak if is_held else Peak(-math.inf, peak.position, False)

        if not (peak := climb(start, moving)).converged:
            peak = climb(peak.position, moving)
        # At an end of the box that is no edge of the range, it may be the box that sets the height.
        for i in moving:
            axis, inward = climber.axes[i], peak.position.copy()
            end = min(axis.low, axis.high, key=lambda end: abs(end - inward[i]))
            if abs(end - inward[i]) < 0.01 and end not in axis.edges:
                inward[i] += 0.2 if end == axis.low else -0.2
                if climb(inward, [j for j in moving if j != i]).height < peak.height - 0.01:
                    return peak._replace(converged=False)
        return peak

    def _quantities(self, position: Floats, means: Values | None = None) -> dict[str, float]:
        """Return every quantity at a position, with exact limits on the edges."""
        near, exact = (self._values(position, {}, each) for each in (False, True))
        means = {**self._means(near).means, **(means or {})}
        near, exact = (with_derived(self.engine.model, means | each) for each in (near, exact))
        # Where two edges meet, a ratio such as beta2 / theta takes the value that it was nearing.
        return {name: float(near[name] if np.isnan(x) else x) + 0.0 for name, x in exact.items()}

    def _mode(self, peak: Peak) -> Mode:
        values, places = self._quantities(peak.position), zip(self.axes, peak.position, strict=True)
        edges = tuple(n for n, place in places if place in (self.axes[n].low, self.axes[n].high))
        is_quiet = self.engine.model.stationary and values.get("stationary_variance") == 0
        is_white = is_quiet and values["c"] != 1
        return Mode(peak.height, values, peak.converged, is_white, edges)

    def _scale(self, name: str) -> ProfileScale:
        domain, estimate = self.engine.model.quantities[name].domain, self.finite_modes()[0].values
        usual = self._quantities(self._position({}))[name]
        if domain == REAL:
            se = self.standard_errors()[name]
            if 0 < se < 10 * (abs(usual) + 1):
                return ProfileScale(domain, estimate[name], 2 * se, 7.0)
            # Far out on a ridge, the estimate says nothing of where the profile bends.
            return ProfileScale(
                domain, usual, 0.2, 5 + math.asinh(abs(estimate[name] - usual) / 0.2)
            )
        if math.isinf(domain.high - domain.low):
            size = abs(estimate[name]) if 0 < abs(estimate[name]) < math.inf else abs(usual)
            return ProfileScale(domain, 0.0, size, 9.0 + abs(math.log(size / abs(usual))))
        # The usual rho depends on the unit of distance, and may be as small as a float can be.
        centre = math.log(max(usual - domain.low, 1e-200) / (domain.high - usual))
        return ProfileScale(domain, centre, 1.0, 11.0 - min(centre, 0))


def prior_axes(engine: Engine) -> dict[str, Axis]:
    """Lay out an axis for each free parameter from its default prior."""
    model, axes = engine.model, {}
    anything = dict.fromkeys([*model.parameters, "sigma2", "tau2"], 0.5)
    for name, prior in engine.priors.items():
        parameter = model.quantities[name]
        centre = parameter.anchor(engine.scales, anything)[0] if parameter.anchor else None
        axes[name] = axis_of(prior, centre, parameter.search_limit)
    return axes


def with_prior(likelihood: ClimbedSurface, priors: Priors) -> ClimbedSurface:
    """Add the log prior to a full likelihood that has an axis for each free parameter."""
    engine, own = likelihood.engine, {}
    if priors is not None:
        from bayes_ss.graph.models.priors import prior_densities

        own = prior_densities(engine.model, priors)
    axes, converts = dict(likelihood.axes), dict(likelihood.priors)
    for name, density in own.items():
        if density.support != engine.model.quantities[name].domain:
            axes[name] = within(density.support, density.typical)
            converts.pop(name, None)
    defaults = {name: prior for name, prior in engine.priors.items() if name not in own}

    def evaluate(engine: Engine, values: Values) -> Evaluation:
        terms = [prior.log_density(values[prior.on or name]) for name, prior in defaults.items()]
        total = sum([*terms, *(density.at(values[name]) for name, density in own.items())])
        found = likelihood.evaluate(engine, values)
        gradient = found.gradient + np.imag(total) / COMPLEX_STEP
        return found._replace(loglik=found.loglik + np.ravel(total)[0].real, gradient=gradient)

    typical = {name: density.typical for name, density in own.items()}
    guesses = [*likelihood.guesses, *({**each, **typical} for each in likelihood.guesses if own)]
    # A prior of the user's may put a real peak close to the spike.
    shaped = (
        {n for n, x in priors.items() if not isinstance(x, str)}
        if isinstance(priors, Mapping)
        else set()
    )
    width = 1e-6 if shaped & set(likelihood.spike) else likelihood.spike_width
    options = {"axes": axes, "priors": converts, "guesses": guesses, "spike_width": width}
    return replace(likelihood, kind="map", evaluate=evaluate, **options)  # type: ignore[arg-type]
