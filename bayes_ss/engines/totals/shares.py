"""A total in which each series keeps its share where it was not counted.

With N(i, t) the abundance of series i, R(t) a common path, and the share s = N / R:

    total(t) = sum of N over the counted + exp(error(t)) R(t) sum of s over the uncounted

An uncounted share lies on a line between the series' own counts, and is flat beyond them.
"""

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.totals.common_path import CommonPath
from bayes_ss.engines.totals.coverage import Coverage, as_cells
from bayes_ss.engines.totals.wander import Wander, with_unknown_scale


class KeptShares:
    """The rule for one table. `typical` is the model's mean log abundance in each cell."""

    def __init__(self, coverage: Coverage, typical: Floats, weights: Floats) -> None:
        self.coverage = coverage
        self._typical = typical
        self._weights = weights[:, None]
        self._log_unit = typical[coverage.counted].max()  # keeps exponentials in range
        self._amounts = self._weighted_amounts(typical, coverage.spanned)
        self._path = CommonPath(coverage, self._amounts, typical)
        shares = self._amounts / np.exp(self._path.logs)
        self._shares = coverage.interpolated(shares) * coverage.belongs
        self._is_filled = coverage.belongs & ~coverage.counted

        # Maps from the counted cells to the sums, at each time, of the counted and the filled.
        self._counted_cells = np.flatnonzero(coverage.counted)
        sum_counted = coverage.sum_by_time(self._weights * coverage.counted)
        sum_filled = coverage.sum_by_time(self._weights * self._is_filled) @ coverage.interpolation
        self._sum_counted = sum_counted[:, self._counted_cells]
        self._sum_filled = sum_filled[:, self._counted_cells]

    @property
    def counted_share(self) -> Floats:
        """The part of the total that was counted at each time."""
        return self._share_of(self.coverage.counted)

    @property
    def spanned_share(self) -> Floats:
        """The part of it that is in series between their first and last counts."""
        return self._share_of(self.coverage.spanned)

    @property
    def sum_of_highest(self) -> float:
        """The log of the sum of each series' highest counted abundance."""
        highest = np.max(self._amounts, axis=1, where=self.coverage.counted, initial=0)
        return float(np.log(highest.sum()) + self._log_unit)

    def logs(self, states: Floats, errors: Floats, excess: Floats | None = None) -> Floats:
        """Return the log total, as (time, draw), from draws of the log abundances and `errors`.

        Any `excess`, as (series, time), is taken off each log abundance that is added up.
        """
        cells = self._counted_cells
        moves = self._path.moves(states - self._typical[..., None])
        common = np.exp(self._path.logs[:, None] + moves)
        log_amounts = as_cells(states)[cells] - self._log_unit
        if excess is not None:
            log_amounts -= excess.ravel()[cells, None]
        amounts = np.exp(log_amounts)
        time_of_cell = cells % self.coverage.times.size
        shares = amounts / common[time_of_cell]
        filled = np.exp(errors) * common * (self._sum_filled @ shares)
        return np.log(self._sum_counted @ amounts + filled) + self._log_unit

    def errors(self, states: Floats, size: int, rng: np.random.Generator) -> Floats:
        """Draw the log error of what is filled in. `states` are a few draws, to measure it by."""
        filled = self._shares * self._is_filled
        if not filled.any():
            return np.zeros((self.coverage.times.size, size))
        errors = self._wander(states).errors(
            self.coverage,
            weights=filled / np.where(filled.any(axis=0), filled.sum(axis=0), 1),
            common=self._path.moves,
            size=size,
            rng=rng,
        )
        # Those are proportional errors. A lognormal with their variance v has the log's ln(1 + v).
        variance = np.mean(errors**2, axis=1, keepdims=True)
        errors *= np.sqrt(np.log1p(variance) / np.where(variance > 0, variance, 1))
        return with_unknown_scale(errors, sizes=self._shares.sum(axis=1), rng=rng)

    def _weighted_amounts(self, logs: Floats, cells: np.ndarray) -> Floats:
        """Return the weighted abundance in some cells, and 0 in the rest."""
        return self._weights * np.exp(np.where(cells, logs - self._log_unit, -np.inf))

    def _share_of(self, cells: np.ndarray) -> Floats:
        return np.sum(self._shares * cells, axis=0) / self._shares.sum(axis=0)

    def _wander(self, states: Floats) -> Wander:
        """Measure the variogram of the shares, on the natural scale, so that large series count.

        Among the series counted at two times, let p and q be the shares at each, and H the sum of
        p q. If a series' proportional change has the variance v, then the sum of (p - q)**2 has
        the mean v times the sum of p q (1 - p - q + H), since no series can stray from itself.

        Each sum is (time of p, time of q), so its transpose swaps p and q.
        """
        counted = self.coverage.counted.astype(float)
        is_comparable = counted.T @ counted > 1
        squares = np.zeros(is_comparable.shape)
        weights = np.zeros(is_comparable.shape)
        for draw in np.moveaxis(states, -1, 0):
            amounts = self._weighted_amounts(draw - self._path.logs, self.coverage.counted)
            totals = amounts.T @ counted
            importance = totals * totals.T  # a pair matters as much as the total that it shows
            totals = np.where(importance > 0, totals, np.inf)
            sum_pq = amounts.T @ amounts / (totals * totals.T)
            sum_pp = (amounts**2).T @ counted / totals**2
            sum_ppq = (amounts**2).T @ amounts / (totals**2 * totals.T)
            squares += importance * is_comparable * (sum_pp + sum_pp.T - 2 * sum_pq)
            weights += importance * is_comparable * (sum_pq - sum_ppq - sum_ppq.T + sum_pq**2)
        return Wander.fitted(self.coverage, squares, weights)
