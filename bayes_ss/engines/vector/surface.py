"""A Gaussian likelihood, searched on a grid: the variances in Numba, inside any other parameter."""

import itertools
import math
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss._errors import EstimationError
from bayes_ss.engines.climbed import ClimbedSurface
from bayes_ss.engines.climber import SAME_HEIGHT, Peak
from bayes_ss.engines.curvature import standard_errors
from bayes_ss.engines.surface import Mode
from bayes_ss.kernels.vector.variance_search import search
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.priors import Tensor

if TYPE_CHECKING:
    from bayes_ss.engines.vector.gaussian import GaussianEngine

# The nodes along each axis, by how many axes there are.
_INNER_NODES, _OUTER_NODES = (1, 13, 10, 7, 5, 3), (1, 13, 9, 5, 4, 3)
_MOST_TIMES, _MOST_POLISHED, _STEP = 60, 4, 2e-3


class VarianceSurface(ClimbedSurface):
    """It differs from its base in its search and its curvature, which take whole batches."""

    engine: "GaussianEngine"

    def __post_init__(self) -> None:
        super().__post_init__()
        quantities, names = self.engine.model.quantities, list(self.axes)
        self._inner = [i for i, name in enumerate(names) if quantities[name].is_variance]
        self._outer = [i for i in range(len(names)) if i not in self._inner]
        self._modes: tuple[list[Peak] | None, list[Mode]] = None, []

    def finite_modes(self) -> list[Mode]:
        """Return the finite local maxima, highest first."""
        if self._modes[0] is not self._search():
            modes = super().finite_modes()
            errors = self.engine.design.error(modes[0].values)
            variances = [list(self.axes)[i] for i in self._inner]
            if (
                not errors.all()
                and variances
                and max(self._search()[0].position[self._inner]) < 1e-6
            ):
                raise EstimationError(
                    "The model passes exactly through the counts, so it has no variation to "
                    "estimate. Check that the right column was read, or use fewer terms."
                )
            self._modes = self._search(), modes
        return self._modes[1]

    def standard_errors(self) -> dict[str, float]:
        """Give the means their least-squares errors, with what any other parameter adds."""
        position, axes = self._search()[0].position, list(self.axes.values())
        inside = [i for i, axis in enumerate(axes) if axis.low < position[i] < axis.high]
        # Half of it, since on an edge itself there may be no likelihood.
        room = [min(position[i] - axes[i].low, axes[i].high - position[i]) / 2 for i in inside]
        # The likelihood has a corner wherever a change passes a survey, so that step is long.
        longest = [
            8 / self.engine.data.times.size if n == "change_time" else _STEP for n in self.axes
        ]
        steps = np.eye(position.size)[inside] * np.minimum(room, np.take(longest, inside))[:, None]
        size, pairs = len(inside), list(itertools.combinations(range(len(inside)), 2))
        moves = np.array([0 * position, *steps, *(steps[i] + steps[j] for i, j in pairs)])
        draws = self._draws(np.concatenate([position + moves, position - moves[1:]]))
        regression = self.engine.regression(self.kind)
        logliks, solved = regression.solve(self.engine, draws)
        drops = 2 * logliks[0] - logliks[1 : len(moves)] - logliks[len(moves) :]
        count = len(solved[0]) - 1
        information = np.eye(size + count)
        information[range(size), range(size)] = drops[:size]
        for (i, j), drop in zip(pairs, drops[size:], strict=True):
            information[i, j] = information[j, i] = (drop - drops[i] - drops[j]) / 2
        # One row for the maximum, one for each step, and one for each way that the means can err.
        rows = np.r_[0 : size + 1, np.zeros(count, int)]
        best = solved[
            [0, *(k + 1 if i in self._outer else 0 for k, i in enumerate(inside))], :-1, -1
        ]
        best = np.concatenate([best, best[0] + 1e-4 * solved[0, :-1, :-1].T])
        near = {name: x[rows] if np.ndim(x) else x for name, x in draws.items()}
        values = with_derived(self.engine.model, near | regression.means.named(near, best))
        # A parameter is idle when the variance that it acts through is 0.
        acts = np.r_[~(abs(drops[:size]) < 1e-11), np.ones(count, bool)]
        gradients, lengths = {}, np.r_[np.ones(size), np.full(count, 1e-4)]
        for name in self.engine.model.quantities:
            column = values[name] + np.zeros(rows.size)
            with np.errstate(invalid="ignore"):
                gradient = (column[1:] - column[0]) / lengths
            is_idle = np.any(abs(gradient[~acts]) > 1e-9 * abs(column[0]))
            gradients[name] = gradient[acts] * (not is_idle)
        return standard_errors(information[np.ix_(acts, acts)], gradients)

    def refit(self, ys: Floats) -> tuple[Floats, dict[str, Floats]]:
        """Search afresh for each row of `ys`, on a coarser grid."""
        names = list(self.engine.model.quantities)
        rows = np.full((len(ys), 1 + len(names)), np.nan)
        for row, y in zip(rows, ys, strict=True):
            other = replace(self, engine=self.engine.observing(y), tries_edges=False)
            for mode in (other._mode(peak) for peak in other._search()[:1] if peak.converged):
                row[:] = [mode.loglik, *(mode.values[name] for name in names)]
        return rows[:, 0], dict(zip(names, rows[:, 1:].T, strict=True))

    def _draws(self, positions: Floats) -> dict[str, Tensor]:
        pairs = zip(self.axes.items(), positions.T, strict=True)
        return {**self.engine.constants, **{name: axis.value(x) for (name, axis), x in pairs}}

    def _search(self) -> list[Peak]:
        if self._peaks is None:
            found = self._scan() if self._outer else self._over_variances(np.empty(0))
            if self.kind == "reml":  # its mirror images are no estimates, unless there is no other
                found = [peak for peak in found if not self._runs_backward(peak)] or found
            self._peaks = []
            for peak in sorted(found, key=lambda peak: -peak.height):
                if all(other.height - peak.height > SAME_HEIGHT for other in self._peaks):
                    self._peaks.append(peak)
        return self._peaks

    def _runs_backward(self, peak: Peak) -> bool:
        values = self._draws(peak.position[None]) | dict.fromkeys(self.engine.means, 0.0)
        return self.engine.may_run_backward(values)

    def _over_variances(self, outer: Floats) -> list[Peak]:
        """Return the peaks at some places of the other parameters."""
        engine, size, axes = self.engine, len(self._inner), list(self.axes.values())
        positions = np.zeros((size + 1, len(axes)))
        positions[:, self._outer], positions[range(size), self._inner] = outer, math.log(2)
        regression, high = engine.regression(self.kind), axes[self._inner[0]].high if size else 0.0
        batch = regression.means.system(engine.design, self._draws(positions), engine.y)
        is_coarse = self._outer and not self.tries_edges
        nodes = np.linspace(0, high - 8, _INNER_NODES[min(size + 2 * bool(is_coarse), 5)])
        nodes[0] = 1.0 * bool(self.spike and size == 1)
        constant, peaks = np.ravel(regression.constant(batch))[0], []
        spike = [list(self.axes).index(name) for name in self.spike]
        for height, converged, *places in search(batch, regression.means.integrated, nodes, high):
            position = positions[-1].copy()
            position[self._inner] = places
            if math.isfinite(height + constant) and not (spike and position[spike[0]] < 0.02):
                peaks.append(Peak(float(height + constant), position, bool(converged)))
        return peaks

    def _scan(self) -> list[Peak]:
        """Search a grid of the parameters that are no variances, and polish its highest peaks."""
        names = [list(self.axes)[i] for i in self._outer]
        axes = [self.axes[name] for name in names]
        lines = [np.linspace(x.low, x.high, _OUTER_NODES[min(len(axes), 5)]) for x in axes]
        if "change_time" in names:
            at, times = names.index("change_time"), self.engine.data.times
            count = min((2 if len(axes) == 1 else 1) * (times.size - 5) + 1, _MOST_TIMES)
            lines[at] = np.linspace(axes[at].low, axes[at].high, count)

        def top(outer: Floats) -> Peak:
            peaks = self._over_variances(outer)
            return max(peaks, key=lambda peak: peak.height, default=Peak(-1e100, outer))

        grid = np.stack(np.meshgrid(*lines, indexing="ij"), axis=-1)
        heights = np.reshape([top(x).height for x in grid.reshape(-1, len(axes))], grid.shape[:-1])
        is_peak = heights >= scipy.ndimage.maximum_filter(heights, 3, mode="nearest") - 1e-9
        cells = sorted(np.argwhere(is_peak & (heights > -1e100)), key=lambda x: -heights[*x])
        found: list[Peak] = []
        last = math.inf
        for cell in cells:
            if last - heights[*cell] < 1e-6 or len(found) == _MOST_POLISHED:
                continue  # a flat stretch is one peak
            last, start = heights[*cell], grid[*cell]
            widths = np.array([line[1] - line[0] for line in lines])
            low, high = np.array([(axis.low, axis.high) for axis in axes]).T
            if len(axes) == 1:
                bounds = max(start[0] - widths[0], low[0]), min(start[0] + widths[0], high[0])
                result = scipy.optimize.minimize_scalar(
                    lambda x: -top(np.array([x])).height,
                    bounds=bounds,
                    options={"xatol": 1e-5 if self.tries_edges else 1e-2},
                )
            else:
                inward = np.where(start + widths < high, widths, -widths) / 2
                simplex = np.vstack([start, start + np.diag(inward)])
                result = scipy.optimize.minimize(
                    lambda x: -top(x).height,
                    start,
                    method="Nelder-Mead",
                    bounds=list(zip(low, high, strict=True)),
                    options={"initial_simplex": simplex, "xatol": 1e-3, "fatol": 1e-6},
                )
            peak = top(np.atleast_1d(result.x) if -result.fun > last + 1e-9 else start)
            found.append(peak._replace(converged=peak.converged and bool(result.success)))
        return found
