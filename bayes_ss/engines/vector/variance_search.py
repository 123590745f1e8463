"""A Gaussian likelihood of a vector state, searched on nested grids.

The matrices are linear in the variances, so a kernel searches those from one batch of systems. Any
other parameter, such as `c` or the time of a change, is on an outer grid, and SciPy refines its
peaks.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss._errors import EstimationError
from bayes_ss.engines.search.delta_method import information_from, standard_errors, stencil
from bayes_ss.engines.search.multistart import MultistartSurface, Spike
from bayes_ss.engines.search.optimiser import TIE
from bayes_ss.engines.search.surface import SAME_LOGLIK, Mode, Peak, highest_first
from bayes_ss.engines.vector.binding import HEADROOM, UNITS_OF_A_RANGE, VectorBinding
from bayes_ss.engines.vector.regression import Regression
from bayes_ss.kernels.vector.variance_search import search
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.priors import Tensor, Values, with_converted
from bayes_ss.spec.variation import is_time_of_change

# The nodes along each axis, by how many axes there are.
_INNER_NODES = (1, 13, 10, 7, 5, 3)
_OUTER_NODES = (1, 13, 9, 5, 4, 3)
_MOST_CHANGE_TIMES = (1, 60, 25, 10, 5)  # the same, by how many times are unknown
_MOST_REFINED = 4  # peaks of the outer grid
_IN_SPIKE = 0.02  # a peak whose error has a smaller coordinate is on the flank of the spike
_NO_PEAK = -1e100  # finite, as SciPy needs
# For the delta method: the step in a coordinate, that in a mean's standard errors, and the drop
# over a step that is only rounding.
_STEP, _STEP_OF_MEAN, _FLAT = 2e-3, 1e-4, 1e-11


@dataclass(kw_only=True)
class VarianceSurface(MultistartSurface):
    """Its search and its curvature take whole batches. Its profiles are the general ones."""

    binding: VectorBinding
    regression: Regression

    def __post_init__(self) -> None:
        super().__post_init__()
        quantities = self.binding.model.quantities
        self._inner = [i for i, name in enumerate(self.axes) if quantities[name].is_variance]
        self._outer = [i for i in range(len(self.axes)) if i not in self._inner]
        self._modes_of: list[Peak] | None = None  # the peaks that `_modes` were made from
        self._modes: list[Mode] = []

    def finite_modes(self) -> list[Mode]:
        """Return the finite local maxima, highest first."""
        if self._modes_of is not self._peaks():
            modes = super().finite_modes()
            variances = self._peaks()[0].position[self._inner]
            has_exact_rows = not self.binding.design.error(modes[0].values).all()
            if has_exact_rows and variances.size and variances.max() < 1e-6:
                raise EstimationError(
                    "The model passes exactly through the counts, so it has no variation to "
                    "estimate. Check that the right column was read, or use fewer terms."
                )
            self._modes_of, self._modes = self._peaks(), modes
        return self._modes

    def standard_errors(self) -> dict[str, float]:
        """Give the means their least-squares errors, with what any other parameter adds."""
        binding, position = self.binding, self._peaks()[0].position
        inside, steps = self._steps_inside(position)
        size = len(inside)
        draws = self._draws(position + stencil(size) @ steps)
        solved = self.regression.solve(binding, draws)

        # The quantities at the maximum, after each step, and after each way that the means can err.
        # A step in a variance leaves the means as they are, as is usual in a mixed model.
        followed = [1 + k if index in self._outer else 0 for k, index in enumerate(inside)]
        errors_of_means = _STEP_OF_MEAN * solved.covariance_root[0].T
        coefficients = np.r_[
            solved.estimates[[0, *followed]], solved.estimates[0] + errors_of_means
        ]
        points = np.r_[0 : size + 1, np.zeros(len(errors_of_means), int)]
        shapes = {name: x[points] if np.ndim(x) else x for name, x in draws.items()}
        means = self.regression.means.named(shapes, coefficients)
        values = with_derived(binding.model, shapes | means)

        lengths = np.r_[np.ones(size), np.full(len(errors_of_means), _STEP_OF_MEAN)]
        gradients = {}
        for name in binding.model.quantities:
            column = values[name] + np.zeros(points.size)
            with np.errstate(invalid="ignore"):  # an infinite quantity
                gradients[name] = (column[1:] - column[0]) / lengths
        return standard_errors(information_from(solved.loglik, size), gradients, flat_below=_FLAT)

    def _steps_inside(self, position: Floats) -> tuple[list[int], Floats]:
        """Return the axes that are off their edges, and a step along each as (step, axis)."""
        inside, lengths = [], []
        for index, (name, axis) in enumerate(self.axes.items()):
            # Half of it, since on an edge itself there may be no likelihood.
            room = min(position[index] - axis.low, axis.high - position[index]) / 2
            # The likelihood has a corner wherever a change passes a survey, so that step is a gap.
            gap = UNITS_OF_A_RANGE / self.binding.data.times.size
            if room > 0:
                inside.append(index)
                lengths.append(min(room, gap if is_time_of_change(name) else _STEP))
        return inside, np.eye(position.size)[inside] * np.reshape(lengths, (-1, 1))

    def _for_resample(self, y: Floats, estimate: Values) -> Self:
        """Search afresh, on a coarser grid."""
        return replace(self, binding=self.binding.observing(y), tries_edges=False)

    def _search(self) -> list[Peak]:
        ends = self._search_outer() if self._outer else self._search_variances(np.empty(0))
        if self.kind == "reml":  # its mirror images are no estimates, unless there is no other
            ends = [end for end in ends if not self._runs_backward(end)] or ends
        peaks: list[Peak] = []
        for end in highest_first(ends):
            if all(peak.loglik - end.loglik > SAME_LOGLIK for peak in peaks):
                peaks.append(end)
        return peaks

    def _draws(self, positions: Floats) -> dict[str, Tensor]:
        """Return the shapes and the constants for each row of some positions."""
        each = zip(self._axis_quantities, self.axes.values(), positions.T, strict=True)
        values = {name: axis.value(coordinates) for name, axis, coordinates in each}
        return with_converted(self.priors, self.binding.constants | values)

    def _runs_backward(self, peak: Peak) -> bool:
        values = self._draws(peak.position[None]) | dict.fromkeys(self.binding.means, 0.0)
        return self.binding.may_run_backward(values)

    def _search_variances(self, outer: Floats) -> list[Peak]:
        """Return the peaks at some coordinates of the other parameters."""
        binding, means, size = self.binding, self.regression.means, len(self._inner)
        # The kernel takes a system with each variance at its unit, and then one with all at 0.
        positions = np.zeros((size + 1, len(self.axes)))
        positions[:, self._outer] = outer
        positions[range(size), self._inner] = math.log(2)
        batch = means.system(binding.design, self._draws(positions), binding.y)
        constant = np.ravel(self.regression.constant(batch))[0]

        high = list(self.axes.values())[self._inner[0]].high if size else 0.0
        is_coarse = self._outer and not self.tries_edges
        count = _INNER_NODES[min(size + 2 if is_coarse else size, len(_INNER_NODES) - 1)]
        nodes = np.linspace(0, high - HEADROOM, count)
        nodes[0] = 1.0 if self.unbounded and size == 1 else 0.0

        of_spike = [list(self.axes).index(name) for name in self.spike.variances]
        peaks = []
        # With an outer grid it is called too often for that.
        tries_edges = self.tries_edges and not self._outer
        ends = search(batch, means.integrated, nodes, high, tries_edges=tries_edges)
        for loglik, converged, *coordinates in ends:
            position = positions[-1].copy()
            position[self._inner] = coordinates
            is_spike = of_spike and position[of_spike[0]] < _IN_SPIKE
            if math.isfinite(loglik + constant) and not is_spike:
                peaks.append(Peak(float(loglik + constant), position, bool(converged)))
        return peaks

    def _best_at(self, outer: Floats) -> Peak:
        peaks = self._search_variances(outer)
        return max(peaks, key=lambda peak: peak.loglik, default=Peak(_NO_PEAK, outer))

    def _search_outer(self) -> list[Peak]:
        """Search a grid of the parameters that are no variances, and refine its highest peaks."""
        lines = self._outer_lines()
        grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        logliks = np.array([self._best_at(node).loglik for node in grid.reshape(-1, len(lines))])
        logliks = logliks.reshape(grid.shape[:-1])
        is_peak = logliks >= scipy.ndimage.maximum_filter(logliks, 3, mode="nearest") - 1e-9
        cells = sorted(np.argwhere(is_peak & (logliks > _NO_PEAK)), key=lambda x: -logliks[*x])

        peaks: list[Peak] = []
        previous = math.inf
        for cell in cells:
            is_same_plateau = previous - logliks[*cell] < TIE
            if not is_same_plateau and len(peaks) < _MOST_REFINED:
                previous = logliks[*cell]
                peaks.append(self._refined(grid[*cell], previous, lines))
        return peaks

    def _outer_lines(self) -> list[Floats]:
        """Return the nodes along each outer axis."""
        lines, size = [], len(self._outer)
        for index in self._outer:
            name, axis = list(self.axes.items())[index]
            count = _OUTER_NODES[min(size, len(_OUTER_NODES) - 1)]
            if is_time_of_change(name):  # a node at each survey, and between them if it is alone
                gaps = self.binding.data.times.size - 5
                unknown = min(sum(map(is_time_of_change, self.axes)), len(_MOST_CHANGE_TIMES) - 1)
                count = min((2 * gaps if size == 1 else gaps) + 1, _MOST_CHANGE_TIMES[unknown])
            lines.append(np.linspace(axis.low, axis.high, count))
        return lines

    def _refined(self, node: Floats, loglik: float, lines: list[Floats]) -> Peak:
        """Go from a node of the outer grid to its peak, without derivatives."""
        spacing = np.array([line[1] - line[0] for line in lines])
        axes = [list(self.axes.values())[index] for index in self._outer]
        low, high = np.array([(axis.low, axis.high) for axis in axes]).T
        if len(lines) == 1:
            result = scipy.optimize.minimize_scalar(
                lambda x: -self._best_at(np.array([x])).loglik,
                bounds=(max(node[0] - spacing[0], low[0]), min(node[0] + spacing[0], high[0])),
                options={"xatol": 1e-5 if self.tries_edges else 1e-2},
            )
        else:
            inward = np.where(node + spacing < high, spacing, -spacing) / 2
            simplex = np.vstack([node, node + np.diag(inward)])
            result = scipy.optimize.minimize(
                lambda x: -self._best_at(x).loglik,
                node,
                method="Nelder-Mead",
                bounds=list(zip(low, high, strict=True)),
                options={"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-6},
            )
        peak = self._best_at(np.atleast_1d(result.x) if -result.fun > loglik + 1e-9 else node)
        return peak._replace(converged=peak.converged and bool(result.success))


def variance_surface(binding: VectorBinding, kind: str, regression: Regression) -> VarianceSurface:
    """Return one likelihood of a Gaussian model, with its means in closed form."""
    return VarianceSurface(
        binding=binding,
        kind=kind,
        regression=regression,
        objective_of=lambda binding: partial(regression.evaluate, binding),
        axes=binding.axes,
        priors=binding.priors_of(binding.shapes),
        spike=Spike(binding.spike if kind == "ml" else ()),
    )
