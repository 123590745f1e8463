"""A geometric mean that averages the changes of the species that are present.

A species is present from its first count above zero to its last. One that arrives or is lost has
changed by no finite factor, so it joins or leaves at the level of the others.
"""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.totals.coverage import Coverage, as_cells
from bayes_ss.engines.totals.wander import Wander, with_unknown_scale


class MeanChange:
    """The rule for one table, which answers as `KeptShares` does.

    `surveys` has every count, and `is_seen` marks those above zero.
    """

    def __init__(self, surveys: Coverage, is_seen: np.ndarray, weights: Floats) -> None:
        self.coverage = present = Coverage(surveys.times, is_seen, surveys.belongs)
        self._surveys, self._weights = surveys, weights[:, None]
        self._growth = present.mean_change(self._weights + np.zeros(present.bridging.shape))
        # Beyond a zero that begins or ends its counts, a species is taken to be absent.
        is_zero = 1.0 * (surveys.counted & ~is_seen).ravel()
        is_near_zero = (surveys.interpolation @ is_zero).reshape(is_seen.shape) > 0
        self._is_unknown = surveys.belongs & ~surveys.spanned & ~is_near_zero
        self._is_part = present.spanned | self._is_unknown

    @property
    def counted_share(self) -> Floats:
        """The part of the species, by weight, that was counted at each time."""
        return self._share_of(self._surveys.counted & self._is_part)

    @property
    def spanned_share(self) -> Floats:
        """The part that is between its first and last counts."""
        return self._share_of(self.coverage.spanned)

    @property
    def sum_of_highest(self) -> float:
        """A mean of changes cannot be ruled by one species' size, so it needs no such bound."""
        return math.inf

    def logs(self, states: Floats, errors: Floats) -> Floats:
        """Return the log of the mean, as (time, draw), from draws of the logs and `errors`."""
        cells, spanned = as_cells(states), self.coverage.spanned
        path = self._chained(states)
        # Its level is the mean, over the species, of how far each lies above that path.
        weights = self._weights * spanned / spanned.sum(axis=1, keepdims=True) / self._weights.sum()
        return path + weights.ravel() @ cells - weights.sum(axis=0) @ path + errors

    def errors(self, states: Floats, size: int, rng: np.random.Generator) -> Floats:
        """Draw what the species that were not yet, or no longer, counted would have changed."""
        coverage = self.coverage
        if not self._is_unknown.any():
            return np.zeros((coverage.times.size, size))
        whole = np.sum(self._weights * self._is_part, axis=0)
        weights = self._weights * self._is_unknown / np.where(whole > 0, whole, 1)
        errors = self._wander(states).errors(coverage, weights, self._chained, size, rng)
        return with_unknown_scale(errors, self._weights.sum() ** 2 / np.sum(self._weights**2), rng)

    def _chained(self, logs: Floats) -> Floats:
        return (self._growth @ as_cells(logs)).cumsum(axis=0)

    def _share_of(self, cells: np.ndarray) -> Floats:
        whole = np.sum(self._weights * self._is_part, axis=0)
        part = np.sum(self._weights * cells, axis=0)
        return np.divide(part, whole, np.ones(whole.shape), where=whole > 0)

    def _wander(self, states: Floats) -> Wander:
        """Measure the variance of the log changes among the species that span two times."""
        spanned = 1.0 * self.coverage.spanned
        count, squares = spanned.T @ spanned, 0.0
        for draw in np.moveaxis(states, -1, 0):
            logs = draw * spanned
            own, sums = (logs**2).T @ spanned, logs.T @ spanned
            changes = own + own.T - 2 * logs.T @ logs
            squares += changes - (sums - sums.T) ** 2 / np.maximum(count, 1)
        return Wander.fitted(self.coverage, np.asarray(squares) / states.shape[-1], count - 1)
