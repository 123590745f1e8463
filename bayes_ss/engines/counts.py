"""The engine of counts of a linear state, whose draws need no grid."""

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.data.observations import time_means
from bayes_ss.engines.grid import GridEngine
from bayes_ss.engines.grid_filter import count_constants
from bayes_ss.engines.paths import Draws, Paths
from bayes_ss.kernels.counts.laplace import weigh_each
from bayes_ss.spec.evaluation import steps_at
from bayes_ss.spec.series import Series

_MOST_NORMALS = 4_000_000  # that are held at once


class CountsEngine(GridEngine):
    """Likelihoods that are reported come from the grid, and draws from `kernels.laplace`."""

    most_draws = 2000

    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Choose each path among 32 from the Gaussian approximation, by their exact weights."""
        series = self.series.at(np.union1d(self.series.times, times))
        return Paths(draws, series.times, self._weighed(series, draws, 16, rng)[1][..., None])

    def _estimated_logliks(self, draws: Draws, rng: np.random.Generator) -> Floats:
        return self._weighed(self.series, draws, 2, rng)[0]

    def _weighed(
        self, series: Series, draws: Draws, pairs: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        data, firsts = self.data, np.r_[0, np.cumsum(series.count)]
        steps = np.stack(steps_at(self.model, draws, series.times), axis=1)
        dispersion = draws.get("dispersion", 0.0) + np.zeros(len(steps))
        logs = np.log((time_means(data, data.abundance) + 0.5) / time_means(data, data.effort))
        given = series.y, firsts, series.effort, np.interp(series.times, data.times, logs)
        size, parts = max(_MOST_NORMALS // (pairs * series.times.size), 1), []
        for first in range(0, max(len(steps), 1), size):
            own, extra = steps[first : first + size], dispersion[first : first + size]
            normals = rng.standard_normal((len(own), pairs, series.times.size))
            parts.append(weigh_each(*given, own, extra, normals, rng.random((len(own), 2 * pairs))))
        logliks, paths = map(np.concatenate, zip(*parts, strict=True))
        return logliks + count_constants(series, dispersion[:, None]).sum(axis=-1), paths
