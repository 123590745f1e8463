"""A likelihood by Laplace's method, as a surface.

The search and the curvature use the approximation, which is smooth and has a gradient. Every height
that is reported is corrected by importance sampling, and each peak is then moved to where the
corrected height is greatest.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._cores import one_blas_thread
from bayes_ss.engines.general.integral import Integral
from bayes_ss.engines.search.multistart import MultistartSurface
from bayes_ss.engines.search.optimiser import TIGHT, BoxOptimiser, moved_to
from bayes_ss.engines.search.surface import (
    RIVAL_MODE,
    SAME_LOGLIK,
    Peak,
    ProfilePoint,
    highest_first,
)
from bayes_ss.spec.priors import Tensor, Values

LARGEST_ERROR = 0.1  # of a log-likelihood, beyond which it is flagged
_TOO_NOISY = 0.5  # a correction with a larger error is not worth following
_STEP, _MOST_MOVES = 0.05, 4  # for the slope of the correction, and toward its peak
# In a spike the log-likelihood rises by 0.5 or more for each factor of e that a scale loses.
_SLOPE_OF_SPIKE = 0.25
_NEAR_WALL = 0.5


@dataclass(kw_only=True)
class LaplaceSurface(MultistartSurface):
    """Its spike, if it has one, is known only once the search has met it.

    Attributes
    ----------
    integral
        The approximation. The objective is that, plus any log prior.
    derive
        Adds all other quantities to the values of the axes and the means.
    """

    integral: Integral
    derive: Callable[[Values], dict[str, Tensor]]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._met_spike = False
        self._corrected_from: list[Peak] | None = None
        self._corrected: list[Peak] = []

    @property
    def unbounded(self) -> bool:
        """Whether the search met a spike."""
        self._peaks()
        return self._met_spike

    @property
    def error(self) -> float:
        """The Monte Carlo error of the maximum, which is 0 if the approximation is exact."""
        self.finite_modes()
        values = self._values(self._reported_peaks()[0].position, {})
        if mode := self.integral.mode(values):
            self.integral.laplace.check_sparsity(mode)
        return self.integral.correction(values).error

    def can_hold(self, *names: str) -> bool:
        """Tell whether these have axes or are means, which the elements of a simplex are not."""
        has_coordinate = {*self.axes, *self._axis_quantities, *self._means}
        return super().can_hold(*names) and set(names) <= has_coordinate

    @one_blas_thread
    def profile(self, held: Values) -> ProfilePoint:
        """Correct the highest point of the approximation."""
        held = {name: self._within_edges(name, value) for name, value in held.items()}
        best = self._profile_peak(held)
        correction = self.integral.correction(self._values(best.position, held))
        return ProfilePoint(best.loglik + correction.loglik, best.converged)

    @property
    def _means(self) -> list[str]:
        return self.integral.means

    def _derived(self, values: Values) -> dict[str, Tensor]:
        return self.derive(values)

    @one_blas_thread
    def _reported_peaks(self) -> list[Peak]:
        if self._corrected_from is not (peaks := self._peaks()):
            corrected = highest_first(map(self._with_correction, peaks))
            rivals = [x for x in corrected if x.loglik > corrected[0].loglik - RIVAL_MODE]
            moved = highest_first(
                [*map(self._moved_by_correction, rivals), *corrected[len(rivals) :]]
            )
            self._corrected = [
                peak
                for higher, peak in zip([None, *moved], moved, strict=False)
                if higher is None or higher.loglik - peak.loglik > SAME_LOGLIK
            ]
            self._corrected_from = peaks
        return self._corrected

    def _search(self) -> list[Peak]:
        """Go on from the best peaks on an edge to each corner, where a second edge meets it."""
        peaks, optimiser = super()._search(), self._optimiser({})
        for peak in peaks[:2] if self.tries_edges else []:
            is_held = np.array(
                [x in axis.edges for x, axis in zip(peak.position, optimiser.axes, strict=True)]
            )
            for index in np.flatnonzero(~is_held).tolist() if is_held.any() else []:
                moving = np.setdiff1d(np.flatnonzero(~is_held), index)
                for edge in optimiser.axes[index].edges:
                    with one_blas_thread:
                        end = optimiser.ascend(moved_to(peak.position, index, edge), moving)
                        if end.loglik > peaks[0].loglik:
                            peaks = optimiser.merged(peaks, [end])
        return peaks

    def _optimiser(self, held: Values) -> BoxOptimiser:
        optimiser = super()._optimiser(held)
        if not set(held).isdisjoint(self._means):  # the gradient does not know of their miss
            optimiser = replace(optimiser, with_gradient=None)
        return replace(optimiser, in_spike=lambda position: self._is_spike(optimiser, position))

    def _for_resample(self, y: Floats, estimate: Values) -> Self:
        """Start from the peaks that the data have, and from the middle of the axes."""
        integral = self.integral.observing(y)
        return replace(
            self,
            integral=integral,
            objective_of=lambda _: integral.evaluate,
            guesses=[*(self._values(peak.position, {}) for peak in self._peaks()[:2]), {}],
            random_starts=0,
            tries_edges=False,
        )

    def _is_spike(self, optimiser: BoxOptimiser, position: Floats) -> bool:
        """Tell whether the objective is still rising at a wall near 0."""
        for index, axis in enumerate(self.axes.values()):
            is_wall = axis.low in axis.submodels
            if is_wall and position[index] < axis.low + _NEAR_WALL:
                inward = moved_to(position, index, position[index] + 1)
                if optimiser.objective(position) - optimiser.objective(inward) > _SLOPE_OF_SPIKE:
                    self._met_spike = True
                    return True
        return False

    def _within_edges(self, name: str, value: float) -> float:
        """Put a value that is nearer to an edge than its axis goes at the end of that axis."""
        axis = dict(zip(self._axis_quantities, self.axes.values(), strict=True)).get(name)
        if axis is None:
            return value
        end = float(np.clip(axis.coordinate(value), axis.low, axis.high))
        return float(axis.value(end)) if end in axis.edges else value

    def _with_correction(self, peak: Peak) -> Peak:
        correction = self.integral.correction(self._values(peak.position, {}))
        return peak._replace(loglik=peak.loglik + correction.loglik)

    def _moved_by_correction(self, peak: Peak) -> Peak:
        """Ascend the approximation plus the tangent of its correction, while that gains."""
        optimiser = self._optimiser({})
        for _ in range(_MOST_MOVES):
            correction = self.integral.correction(self._values(peak.position, {}))
            if not 0 < correction.error < _TOO_NOISY or not self.axes:
                break
            slope = self._slope_of_correction(peak.position, correction.loglik)
            tilted = _tilted(optimiser, peak.position, slope)
            position = tilted.ascend(peak.position, tolerance=TIGHT).position
            moved = self._with_correction(Peak(optimiser.objective(position), position))
            gain = moved.loglik - peak.loglik
            if gain > 0 and not optimiser.in_spike(position):
                peak = moved._replace(converged=peak.converged)
            if not gain > SAME_LOGLIK:
                break
        return peak

    def _slope_of_correction(self, position: Floats, here: float) -> Floats:
        slope = []
        for index, axis in enumerate(self.axes.values()):
            step = _STEP if position[index] + _STEP < axis.high else -_STEP
            values = self._values(moved_to(position, index, position[index] + step), {})
            slope.append((self.integral.correction(values).loglik - here) / step)
        return np.array(slope)


def _tilted(optimiser: BoxOptimiser, centre: Floats, slope: Floats) -> BoxOptimiser:
    """Add a slope that fades within a unit of a centre, so that a flat direction cannot run off."""
    untilted = optimiser.with_gradient
    assert untilted is not None

    def with_gradient(position: Floats) -> Peak:
        point, moved = untilted(position), np.tanh(position - centre)
        gradient = point.gradient + slope * (1 - moved**2)
        return Peak(point.loglik + float(slope @ moved), position, gradient=gradient)

    return BoxOptimiser(optimiser.axes, lambda x: with_gradient(x).loglik, with_gradient)
