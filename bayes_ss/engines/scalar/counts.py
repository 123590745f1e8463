"""Counts of a linear state, whose draws need no grid."""

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.data.observations import time_means
from bayes_ss.engines.costs import LOCAL_SEARCH, Costs
from bayes_ss.engines.paths import Draws, Paths
from bayes_ss.engines.scalar.grid import GridLikelihood
from bayes_ss.engines.scalar.grid_filter import count_constants
from bayes_ss.kernels.counts.laplace import weigh_each
from bayes_ss.spec.evaluation import steps_at
from bayes_ss.spec.series import Series

_MOST_NORMALS = 4_000_000  # that are held at once
# Pairs of opposite paths from the Gaussian approximation. A weight has only to be unbiased, but a
# path that is chosen among few would keep some of the approximation's error.
_PAIRS_OF_A_WEIGHT, _PAIRS_OF_A_PATH = 2, 16


class CountsLikelihood(GridLikelihood):
    """Likelihoods that are reported come from the grid, and draws from `kernels.counts.laplace`."""

    costs = Costs(refit_seconds=LOCAL_SEARCH, most_draws=2000)

    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Choose each path among some from the Gaussian approximation, by their exact weights."""
        series = self._series_through(times)
        _, states = self._importance_sample(series, draws, _PAIRS_OF_A_PATH, rng)
        return Paths(draws, series.times, states[..., None])

    def _estimated_logliks(self, draws: Draws, rng: np.random.Generator) -> Floats:
        return self._importance_sample(self.binding.series, draws, _PAIRS_OF_A_WEIGHT, rng)[0]

    def _importance_sample(
        self, series: Series, draws: Draws, pairs: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Return an estimate of each draw's log-likelihood, and a path for it as (draw, time)."""
        data, times = self.binding.data, series.times.size
        first_row = np.r_[0, np.cumsum(series.count)]
        steps = np.stack(steps_at(self.binding.model, draws, series.times), axis=1)
        dispersion = draws.get("dispersion", 0.0) + np.zeros(len(steps))
        logs = np.log((time_means(data, data.abundance) + 0.5) / time_means(data, data.effort))
        rows = series.y, first_row, series.effort, np.interp(series.times, data.times, logs)

        at_once = max(_MOST_NORMALS // (pairs * times), 1)
        parts = []
        for first in range(0, max(len(steps), 1), at_once):
            chunk = slice(first, first + at_once)
            size = len(steps[chunk])
            normals = rng.standard_normal((size, pairs, times))
            uniforms = rng.random((size, 2 * pairs))
            parts.append(weigh_each(*rows, steps[chunk], dispersion[chunk], normals, uniforms))
        logliks, states = map(np.concatenate, zip(*parts, strict=True))
        return logliks + count_constants(series, dispersion[:, None]).sum(axis=-1), states
