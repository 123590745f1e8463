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
        self.coverage, self._typical, self._weights = coverage, typical, weights[:, None]
        self._unit = typical[coverage.counted].max()  # keeps exponentials in range
        self._amounts = self._weighted(typical, coverage.spanned)
        self._path = CommonPath(coverage, self._amounts, typical)
        self._common = self._path.logs
        shares = (self._amounts / np.exp(self._common)).ravel()
        self._shares = (coverage.interpolation @ shares).reshape(typical.shape) * coverage.belongs
        self._is_filled = coverage.belongs & ~coverage.counted
        # Maps from the counted cells to the sums, at each time, of the counted and the filled.
        self._cells = np.flatnonzero(coverage.counted)
        self._counting = coverage.sum_by_time(self._weights * coverage.counted)[:, self._cells]
        filling = coverage.sum_by_time(self._weights * self._is_filled) @ coverage.interpolation
        self._filling = filling[:, self._cells]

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
        return float(np.log(highest.sum()) + self._unit)

    def logs(self, states: Floats, errors: Floats, excess: Floats | None = None) -> Floats:
        """Return the log total, as (time, draw), from draws of the log abundances and `errors`.

        Any `excess`, as (series, time), is taken off each log abundance that is added up.
        """
        moves = self._path.moves(states - self._typical[..., None])
        common = np.exp(self._common[:, None] + moves)
        logs = as_cells(states)[self._cells] - self._unit
        if excess is not None:
            logs -= excess.ravel()[self._cells, None]
        amounts = np.exp(logs)
        shares = amounts / common[self._cells % self.coverage.times.size]
        filled = np.exp(errors) * common * (self._filling @ shares)
        return np.log(self._counting @ amounts + filled) + self._unit

    def errors(self, states: Floats, size: int, rng: np.random.Generator) -> Floats:
        """Draw the log error of what is filled in. `states` are a few draws, to measure it by."""
        coverage, filled = self.coverage, self._shares * self._is_filled
        if not filled.any():
            return np.zeros((coverage.times.size, size))
        weights = filled / np.where(filled.any(axis=0), filled.sum(axis=0), 1)
        errors = self._wander(states).errors(coverage, weights, self._path.moves, size, rng)
        # Those are proportional errors. A lognormal with their variance v has the log's ln(1 + v).
        variance = np.mean(errors**2, axis=1, keepdims=True)
        errors *= np.sqrt(np.log1p(variance) / np.where(variance > 0, variance, 1))
        sizes = self._shares.sum(axis=1)
        return with_unknown_scale(errors, sizes.sum() ** 2 / np.sum(sizes**2), rng)

    def _weighted(self, logs: Floats, cells: np.ndarray) -> Floats:
        """Return the weighted abundance in some cells, and 0 in the rest."""
        return self._weights * np.exp(np.where(cells, logs - self._unit, -np.inf))

    def _share_of(self, cells: np.ndarray) -> Floats:
        return np.sum(self._shares * cells, axis=0) / self._shares.sum(axis=0)

    def _wander(self, states: Floats) -> Wander:
        """Measure the variogram of the shares, on the natural scale, so that large series count.

        Among the series counted at two times, let p and q be the shares at each, and H the sum of
        p q. If a series' proportional change has the variance v, then the sum of (p - q)**2 has
        the mean v times the sum of p q (1 - p - q + H), since no series can stray from itself.
        """
        counted = 1.0 * self.coverage.counted
        is_shared = counted.T @ counted > 1
        squares, weights = np.zeros((2, *[self.coverage.times.size] * 2))
        for draw in np.moveaxis(states, -1, 0):
            amounts = self._weighted(draw - self._common, self.coverage.counted)
            sums = amounts.T @ counted
            both = sums * sums.T  # a pair of times matters as much as the total that it shows
            sums = np.where(both > 0, sums, np.inf)
            products = amounts.T @ amounts / (sums * sums.T)
            own = (amounts**2).T @ counted / sums**2
            cubes = (amounts**2).T @ amounts / (sums**2 * sums.T)
            squares += both * is_shared * (own + own.T - 2 * products)
            weights += both * is_shared * (products - cubes - cubes.T + products**2)
        return Wander.fitted(self.coverage, squares, weights)
