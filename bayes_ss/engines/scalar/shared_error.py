"""Replicates that share an error: one more dimension around the exhaustive search.

The mean of m replicates has the error variance ``tau2 (1 / m + omega2 / tau2)``. So at a given
ratio of the two, the model is the ordinary one with other weights, and the search runs inside a
scan over that ratio.
"""

import math

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss.engines.scalar.exhaustive import RESAMPLING, ExhaustiveSurface
from bayes_ss.kernels.scalar import grid_search as kernel
from bayes_ss.kernels.scalar.concentrated import ESTIMATES
from bayes_ss.kernels.scalar.lanes import new_work
from bayes_ss.spec.priors import Values

_TAU2 = kernel.FIRST_ESTIMATE + ESTIMATES.index("tau2")
_WIDTH = kernel.WIDTH + 1  # omega2 is the last column
# The scan is in u, where the ratio is _UNIT * expm1(u). It is finer where peaks usually lie.
_UNIT = 0.03
_SCAN = np.r_[np.arange(0, 9, 0.5), np.arange(9, 26, 2.0)]
# With omega2 held, tau2 is omega2 over the ratio, which so can only near 0.
_SCAN_WITH_OMEGA2_HELD = np.r_[1e-6, 1e-4, 1e-2, _SCAN[1:]]
_LEVEL = 1e-7  # neighbours this close are one flat stretch, and so one peak
_NO_PEAK = -1e100  # finite, as SciPy needs


class SharedErrorSurface(ExhaustiveSurface):
    """Its tables of peaks end with omega2."""

    def can_hold(self, *names: str) -> bool:
        """Tell whether quantities are free to vary apart from each other and from fixed ones."""
        is_held_twice = [*names, *self._binding.constants].count("omega2") > 1
        return super().can_hold(*names) and not is_held_twice and "total_variance" not in names

    def _search(self, held: Values, effort: kernel.Effort) -> Floats:
        return self._scan(self._reduced.means, self._reduced.within, held, effort, new_work())

    def _search_each(self, means: Floats, within: Floats, effort: kernel.Effort) -> Floats:
        work = new_work()
        table = np.full((len(means), _WIDTH), np.nan)
        for row, resample, squares in zip(table, means, within, strict=True):
            peaks = self._scan(resample, squares, {}, RESAMPLING, work)
            if len(peaks):
                row[:] = peaks[0]
        return table

    def _estimates(self, table: Floats) -> dict[str, Floats]:
        return super()._estimates(table[:, :-1]) | {"omega2": table[:, -1]}

    def _scan(
        self, means: Floats, within: float, held: Values, effort: kernel.Effort, work: Floats
    ) -> Floats:
        known = {**self._binding.constants, **held}
        tau2, omega2 = known.get("tau2"), known.get("omega2")
        schedule = self._reduced.schedule

        def peaks_at(ratio: float, effort: kernel.Effort) -> Floats:
            implied = {"tau2": omega2 / ratio} if omega2 and tau2 is None else {}
            problem = self._reduced.problem({**held, **implied})
            weighted = schedule._replace(weight=schedule.weight + ratio)
            table = kernel.search(weighted, problem, means, within, effort, work)
            return np.c_[table, ratio * table[:, _TAU2]]

        def loglik_at(u: float) -> float:
            table = peaks_at(_UNIT * math.expm1(u), RESAMPLING)
            return table[0, kernel.LOGLIK] if len(table) else _NO_PEAK

        if tau2 == 0:
            return np.empty((0, _WIDTH))  # replicates differ
        if omega2 == 0:
            return peaks_at(0.0, effort)
        if tau2 and omega2:
            return peaks_at(omega2 / tau2, effort)

        scan = _SCAN_WITH_OMEGA2_HELD if omega2 else _SCAN
        logliks = np.array([loglik_at(u) for u in scan])
        before, after = np.r_[-math.inf, logliks[:-1]], np.r_[logliks[1:], -math.inf]
        tables = [np.empty((0, _WIDTH))]
        for index in np.flatnonzero((logliks > before + _LEVEL) & (logliks >= after - _LEVEL)):
            bounds = scan[max(index - 1, 0)], scan[min(index + 1, scan.size - 1)]
            best = scipy.optimize.minimize_scalar(
                lambda u: -loglik_at(u), bounds=bounds, options={"xatol": 1e-6}
            )
            u = best.x if -best.fun > logliks[index] + 1e-8 else scan[index]
            tables.append(peaks_at(_UNIT * math.expm1(u), effort)[:1])
        table = np.concatenate(tables)
        return table[np.argsort(-table[:, kernel.LOGLIK])]
