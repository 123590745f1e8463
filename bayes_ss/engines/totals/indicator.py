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

    `surveys` has every count, and `is_seen` marks those above zero. `weights` is (species,).
    """

    def __init__(self, surveys: Coverage, is_seen: np.ndarray, weights: Floats) -> None:
        self.coverage = Coverage(surveys.times, counted=is_seen, belongs=surveys.belongs)
        self._surveys = surveys
        self._weights = weights[:, None]
        by_step = np.broadcast_to(self._weights, self.coverage.bridging.shape)
        self._mean_change = self.coverage.mean_change(by_step)
        # Beyond a zero that begins or ends its counts, a species is taken to be absent.
        is_zero = surveys.counted & ~is_seen
        is_beside_zero = surveys.interpolated(is_zero.astype(float)) > 0
        self._is_unknown = surveys.belongs & ~surveys.spanned & ~is_beside_zero
        self._may_be_present = self.coverage.spanned | self._is_unknown
        self._total_weight = np.sum(self._weights * self._may_be_present, axis=0)  # (time,)

    @property
    def counted_share(self) -> Floats:
        """The part of the species, by weight, that was counted at each time."""
        return self._share_of(self._surveys.counted & self._may_be_present)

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
        spanned = self.coverage.spanned
        path = self._chained(states)
        # Its level is the mean, over the species, of how far each lies above that path.
        weights = self._weights * spanned / spanned.sum(axis=1, keepdims=True) / self._weights.sum()
        mean_state = weights.ravel() @ as_cells(states)
        mean_path = weights.sum(axis=0) @ path
        return path + mean_state - mean_path + errors

    def errors(self, states: Floats, size: int, rng: np.random.Generator) -> Floats:
        """Draw what the species that were not yet, or no longer, counted would have changed."""
        if not self._is_unknown.any():
            return np.zeros((self.coverage.times.size, size))
        total = np.where(self._total_weight > 0, self._total_weight, 1)
        errors = self._wander(states).errors(
            self.coverage,
            weights=self._weights * self._is_unknown / total,
            common=self._chained,
            size=size,
            rng=rng,
        )
        return with_unknown_scale(errors, sizes=self._weights, rng=rng)

    def _chained(self, logs: Floats) -> Floats:
        """Add up the mean changes since the first time, as (time, draw)."""
        return (self._mean_change @ as_cells(logs)).cumsum(axis=0)

    def _share_of(self, cells: np.ndarray) -> Floats:
        total = self._total_weight
        part = np.sum(self._weights * cells, axis=0)
        return np.divide(part, total, out=np.ones(total.shape), where=total > 0)

    def _wander(self, states: Floats) -> Wander:
        """Measure the variance of the log changes d among the n species that span two times.

        ``sum of d**2 - (sum of d)**2 / n`` has n - 1 degrees of freedom. Each sum is (time, time).
        """
        spanned = self.coverage.spanned.astype(float)
        species = spanned.T @ spanned
        squares = np.zeros(species.shape)
        for draw in np.moveaxis(states, -1, 0):
            logs = draw * spanned
            sum_of_logs = logs.T @ spanned
            sum_of_squares = (logs**2).T @ spanned
            squared_changes = sum_of_squares + sum_of_squares.T - 2 * logs.T @ logs
            squares += squared_changes - (sum_of_logs - sum_of_logs.T) ** 2 / np.maximum(species, 1)
        return Wander.fitted(self.coverage, squares / states.shape[-1], weights=species - 1)
