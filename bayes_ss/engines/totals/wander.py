"""How far a series strays from the others as time passes, and the error that this puts in a whole.

The variogram is measured on the series that were counted at both of two times. It is not taken
from the model, whose variances are those of a typical series: that is usually a small and erratic
one, which hardly matters to a total.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss._cores import on_threads
from bayes_ss.engines.totals.coverage import Coverage, as_cells

DRAWS_TO_MEASURE = 8  # of the states. More would not help, since all rest on the same counts.
_MEMORY = 3.0  # in steps: the time over which the fading part of a deviation falls to 1 / e
# Copies of the table that are simulated. 1,000 give a standard deviation to 2%, and 100 to 7%.
_MOST_CELLS, _FEWEST_COPIES, _MOST_COPIES = 4e7, 100, 1000
_CELLS_AT_ONCE = 4e6


class Wander(NamedTuple):
    """The variance of the change in a series' deviation over h steps, as the sum of four parts.

    ``2 transient + 2 fading (1 - exp(-h / memory)) + walk h + trend h**2``
    """

    transient: float
    fading: float
    walk: float
    trend: float

    @classmethod
    def fitted(cls, coverage: Coverage, squares: Floats, weights: Floats) -> "Wander":
        """Fit it to weighted sums of squared changes, and their weights, both as (time, time)."""
        apart = (coverage.times - coverage.times[:, None]) / coverage.step
        is_used = (apart > 0) & (weights > 0)
        if not is_used.any():
            return cls(0.0, 0.0, 0.0, 0.0)
        bins = np.round(apart[is_used]).astype(int)
        weight, square, lag = (
            np.bincount(bins, each[is_used])[np.unique(bins)]
            for each in (weights, squares, weights * apart)
        )
        lag, variance = lag / weight, square / weight
        shapes = np.c_[2 + 0 * lag, -2 * np.expm1(-lag / _MEMORY), lag, lag**2]
        precision = np.sqrt(weight / np.maximum(lag, 1))  # a long lag has few independent pairs
        return cls(*scipy.optimize.nnls(shapes * precision[:, None], variance * precision)[0])

    def draw(self, coverage: Coverage, copies: int, rng: np.random.Generator) -> Floats:
        """Draw a deviation for each series, as (series, time, copy)."""
        steps = (coverage.times - coverage.times[0]) / coverage.step
        gaps, shape = np.diff(steps, prepend=0), (*coverage.counted.shape, copies)
        slopes = np.sqrt(self.trend) * rng.standard_normal((shape[0], 1, copies))
        deviations = slopes * steps[:, None]
        if self.transient:
            deviations += np.sqrt(self.transient) * rng.standard_normal(shape)
        if self.walk:
            shocks = np.sqrt(self.walk * gaps)[:, None] * rng.standard_normal(shape)
            deviations += shocks.cumsum(axis=1)
        if self.fading:
            kept, state = np.r_[0, np.exp(-gaps[1:] / _MEMORY)], np.zeros((shape[0], copies))
            for time, share in enumerate(kept):
                sd = np.sqrt(self.fading * (1 - share**2))
                state = share * state + sd * rng.standard_normal(state.shape)
                deviations[:, time] += state
        return deviations

    def errors(
        self,
        coverage: Coverage,
        weights: Floats,
        common: Callable[[Floats], Floats],
        size: int,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw the error of a weighted sum of interpolated deviations, as (time, draw).

        `weights` is (series, time). The deviations are measured from a common path, which
        carries those of the series that it rests on. `common` gives that part, as (time, copy).
        """
        summing = coverage.sum_by_time(weights)
        missed = summing - summing @ coverage.interpolation

        cells = coverage.counted.size
        copies = min(size, int(np.clip(_MOST_CELLS / cells, _FEWEST_COPIES, _MOST_COPIES)))
        at_once = max(int(_CELLS_AT_ONCE / cells), 1)
        batches = np.diff([*range(0, copies, at_once), copies])
        streams = rng.spawn(batches.size)

        def simulated(batch: int) -> Floats:
            deviations = self.draw(coverage, batches[batch], streams[batch])
            return missed @ as_cells(deviations - common(deviations))

        errors = np.hstack(on_threads("Simulating the gaps", simulated, range(batches.size)))
        if copies == size:
            return errors
        root = np.linalg.qr(errors.T).R.T / np.sqrt(copies)  # of their covariance
        return root @ rng.standard_normal((root.shape[1], size))


def with_unknown_scale(errors: Floats, series: float, rng: np.random.Generator) -> Floats:
    """Turn normal errors into Student's, for a variogram that rests on so many series.

    Two degrees of freedom are added, since each series shows several changes.
    """
    degrees = series + 2
    return errors * np.sqrt(degrees / rng.chisquare(degrees, errors.shape[-1]))
