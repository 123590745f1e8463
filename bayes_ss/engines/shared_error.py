"""Replicates that share an error: one more dimension around the global search.

At a given share of the error that is common to a time, the model is the ordinary one with other
weights. So the search runs inside a scan over that share.
"""

import math

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss.engines.exhaustive import RESAMPLING, ExhaustiveSurface
from bayes_ss.kernels.scalar import grid_search as kernel
from bayes_ss.kernels.scalar.concentrated import ESTIMATES, new_work
from bayes_ss.spec.priors import Values

_TAU2 = kernel.FIRST_ESTIMATE + ESTIMATES.index("tau2")
# The ratio of the shared to the own variance is 0.03 * expm1(place), which starts at exactly 0.
_PLACES = np.r_[np.arange(0, 9, 0.5), np.arange(9, 26, 2.0)]


class SharedErrorSurface(ExhaustiveSurface):
    """Its rows of results end with omega2."""

    def can_hold(self, *names: str) -> bool:
        """Tell whether quantities are free to vary apart from each other and from fixed ones."""
        shared = [*names, *self.series.constants].count("omega2")
        return super().can_hold(*names) and shared < 2 and "total_variance" not in names

    def _search(self, held: Values, effort: kernel.Effort) -> Floats:
        return self._scan(self._means[0], self._within[0], held, effort, new_work())

    def _search_each(self, means: Floats, within: Floats, effort: kernel.Effort) -> Floats:
        work, rows = new_work(), np.full((len(means), kernel.WIDTH + 1), np.nan)
        for row, sample, squares in zip(rows, means, within, strict=True):
            found = self._scan(sample, squares, {}, RESAMPLING, work)
            row[:] = found[0] if len(found) else row
        return rows

    def _named(self, rows: Floats) -> dict[str, Floats]:
        return super()._named(rows[:, :-1]) | {"omega2": rows[:, -1]}

    def _scan(
        self, means: Floats, within: float, held: Values, effort: kernel.Effort, work: Floats
    ) -> Floats:
        given = {**self.series.constants, **held}
        own, shared = given.get("tau2"), given.get("omega2")

        def at(ratio: float, effort: kernel.Effort) -> Floats:
            """Search with omega2 = ratio * tau2."""
            tau2 = shared / ratio if shared and own is None else own
            problem = self._problem({**held} | ({} if tau2 is None else {"tau2": tau2}))
            schedule = self._schedule._replace(weight=self._schedule.weight + ratio)
            rows = kernel.search(schedule, problem, means, within, effort, work)
            return np.c_[rows, ratio * rows[:, _TAU2]]

        if own == 0:
            return np.empty((0, kernel.WIDTH + 1))  # replicates differ
        if shared == 0 or (own and shared):
            return at(shared / own if shared else 0.0, effort)

        def height(place: float) -> float:
            rows = at(0.03 * math.expm1(place), RESAMPLING)
            return rows[0, kernel.LOGLIK] if len(rows) else -1e100

        places = np.r_[1e-6, 1e-4, 1e-2, _PLACES[1:]] if shared else _PLACES
        heights = np.r_[-math.inf, [height(place) for place in places], -math.inf]
        rises = heights[1:-1] > heights[:-2] + 1e-7  # so that a flat stretch is one peak
        found = []
        for i in np.flatnonzero(rises & (heights[1:-1] >= heights[2:] - 1e-7)):
            bounds = places[max(i - 1, 0)], places[min(i + 1, places.size - 1)]
            best = scipy.optimize.minimize_scalar(
                lambda place: -height(place), bounds=bounds, options={"xatol": 1e-6}
            )
            place = best.x if -best.fun > heights[i + 1] + 1e-8 else places[i]
            found.append(at(0.03 * math.expm1(place), effort)[:1])
        rows = np.concatenate([np.empty((0, kernel.WIDTH + 1)), *found])
        return rows[np.argsort(-rows[:, kernel.LOGLIK])]
