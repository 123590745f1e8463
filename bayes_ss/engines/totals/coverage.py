"""When each series was counted, and the linear maps that follow from that."""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy

from bayes_ss._arrays import Floats, Integers

if TYPE_CHECKING:
    from scipy.sparse import csr_array


@dataclass(frozen=True, eq=False)
class Coverage:
    """The cells of a table of series by time. A map takes them in that order, flattened."""

    times: Floats
    counted: np.ndarray  # (series, time). Each series has at least one count.
    belongs: np.ndarray  # (series, time): whether the series is part of the whole then

    @cached_property
    def previous(self) -> Integers:
        """For each cell, the time index of its series' latest count up to then, or -1."""
        indices = np.where(self.counted, np.arange(self.times.size), -1)
        return np.maximum.accumulate(indices, axis=1)

    @cached_property
    def following(self) -> Integers:
        """For each cell, that of its series' next count from then on, or one past the end."""
        indices = np.where(self.counted, np.arange(self.times.size), self.times.size)
        return np.minimum.accumulate(indices[:, ::-1], axis=1)[:, ::-1]

    @cached_property
    def spanned(self) -> np.ndarray:
        """Whether each cell lies from its series' first count to its last."""
        return self.belongs & (self.previous >= 0) & (self.following < self.times.size)

    @cached_property
    def bridging(self) -> np.ndarray:
        """Whether each series spans each step from one time to the next, as (series, step)."""
        return self.spanned[:, :-1] & self.spanned[:, 1:]

    @cached_property
    def step(self) -> float:
        """The usual time between two counts of one series."""
        series, time = np.nonzero(self.counted)
        gaps = np.diff(self.times[time])[np.diff(series) == 0]
        return float(np.median(gaps if gaps.size else np.diff(self.times)))

    @cached_property
    def interpolation(self) -> "csr_array":
        """The map that joins each series' counted cells by lines, and is flat beyond them."""
        before = np.where(self.previous >= 0, self.previous, self.following)
        after = np.where(self.following < self.times.size, self.following, self.previous)
        gap = self.times[after] - self.times[before]
        elapsed = self.times - self.times[before]
        fraction = np.divide(elapsed, gap, out=np.zeros(gap.shape), where=gap > 0).ravel()
        series = np.arange(len(self.counted))[:, None]
        cells = np.arange(self.counted.size)
        return self._map(
            weights=np.r_[1 - fraction, fraction],
            targets=np.r_[cells, cells],
            cells=np.r_[self._cell(series, before).ravel(), self._cell(series, after).ravel()],
            size=cells.size,
        )

    def interpolated(self, table: Floats) -> Floats:
        """Apply `interpolation` to one table."""
        return (self.interpolation @ table.ravel()).reshape(table.shape)

    def sum_by_time(self, weights: Floats) -> "csr_array":
        """Return the map from the cells to their weighted sum at each time."""
        series, time = np.nonzero(weights)
        return self._map(
            weights[series, time],
            targets=time,
            cells=self._cell(series, time),
            size=self.times.size,
        )

    def mean_change(self, weights: Floats) -> "csr_array":
        """Return the map from the cells to the weighted mean of their change since the time before.

        `weights` is (series, step). The mean is over the series that span the step, or over all
        where none does. The first time has the change 0.
        """
        weights = weights * self.bridging
        weights = np.where(weights.any(axis=0), weights, 1.0)
        weights = weights / weights.sum(axis=0)
        series, step = np.nonzero(weights)
        return self._map(
            weights=np.r_[weights[series, step], -weights[series, step]],
            targets=np.r_[step, step] + 1,
            cells=np.r_[self._cell(series, step + 1), self._cell(series, step)],
            size=self.times.size,
        )

    def _cell(self, series: Integers, time: Integers) -> Integers:
        """Return positions in the flattened table."""
        return series * self.times.size + time

    def _map(self, weights: Floats, targets: Integers, cells: Integers, size: int) -> "csr_array":
        """Return the matrix that adds each weight times its cell to one of `size` targets."""
        return scipy.sparse.csr_array((weights, (targets, cells)), shape=(size, self.counted.size))


def as_cells(table: Floats) -> Floats:
    """Flatten (series, time, draw) to (cell, draw)."""
    return table.reshape(-1, table.shape[-1])
