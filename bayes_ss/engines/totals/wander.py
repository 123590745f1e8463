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
_FEWEST_COPIES = 100
_MOST_COPIES = 1000
_MOST_CELLS = 4e7  # in all the copies, which bounds the time that a large table takes
_CELLS_AT_ONCE = 4e6  # on one thread, which bounds its memory
_EXTRA_DEGREES = 2  # of freedom beyond the number of series, since each shows several changes


class Wander(NamedTuple):
    """The variance of the change in a series' deviation over h steps, as the sum of four parts.

    ``2 transient + 2 fading (1 - exp(-h / memory)) + walk h + trend h**2``
    """

    transient: float  # the variance of white noise
    fading: float  # that of a stationary autoregression
    walk: float  # that of one step of a random walk
    trend: float  # that of a series' slope per step

    @classmethod
    def fitted(cls, coverage: Coverage, squares: Floats, weights: Floats) -> "Wander":
        """Fit it to weighted sums of squared changes, and their weights, both as (time, time).

        Pairs of times are binned by their lag, and the fit is by non-negative least squares.
        """
        lags = (coverage.times - coverage.times[:, None]) / coverage.step
        is_used = (lags > 0) & (weights > 0)
        if not is_used.any():
            return cls(transient=0.0, fading=0.0, walk=0.0, trend=0.0)
        _, bin_of_pair = np.unique(np.round(lags[is_used]), return_inverse=True)

        def binned(by_pair: Floats) -> Floats:
            return np.asarray(np.bincount(bin_of_pair, by_pair[is_used]), float)

        weight = binned(weights)
        lag = binned(weights * lags) / weight
        variance = binned(squares) / weight
        parts = np.c_[np.full(lag.size, 2.0), -2 * np.expm1(-lag / _MEMORY), lag, lag**2]
        inverse_sd = np.sqrt(weight / np.maximum(lag, 1))  # a long lag has few independent pairs
        coefficients, _ = scipy.optimize.nnls(parts * inverse_sd[:, None], variance * inverse_sd)
        return cls(*coefficients)

    def draw(self, coverage: Coverage, copies: int, rng: np.random.Generator) -> Floats:
        """Draw a deviation for each series, as (series, time, copy)."""
        series, times = coverage.counted.shape
        steps = (coverage.times - coverage.times[0]) / coverage.step
        gaps = np.diff(steps, prepend=0)
        slopes = np.sqrt(self.trend) * rng.standard_normal((series, 1, copies))
        deviations = slopes * steps[:, None]
        if self.transient:
            deviations += np.sqrt(self.transient) * rng.standard_normal(deviations.shape)
        if self.walk:
            shocks = np.sqrt(self.walk * gaps)[:, None] * rng.standard_normal(deviations.shape)
            deviations += shocks.cumsum(axis=1)
        if self.fading:
            decay = np.r_[0, np.exp(-gaps[1:] / _MEMORY)]  # the 0 makes the start stationary
            state = np.zeros((series, copies))
            for time in range(times):
                sd = np.sqrt(self.fading * (1 - decay[time] ** 2))
                state = decay[time] * state + sd * rng.standard_normal(state.shape)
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
        weighted_sum = coverage.sum_by_time(weights)
        interpolation_error = weighted_sum - weighted_sum @ coverage.interpolation

        cells = coverage.counted.size
        copies = min(size, int(np.clip(_MOST_CELLS / cells, _FEWEST_COPIES, _MOST_COPIES)))
        at_once = max(int(_CELLS_AT_ONCE / cells), 1)
        batch_sizes = [min(at_once, copies - first) for first in range(0, copies, at_once)]
        streams = rng.spawn(len(batch_sizes))  # so that the number of threads changes nothing

        def simulate(batch: int) -> Floats:
            deviations = self.draw(coverage, batch_sizes[batch], streams[batch])
            return interpolation_error @ as_cells(deviations - common(deviations))

        errors = np.hstack(on_threads("Simulating the gaps", simulate, range(len(batch_sizes))))
        if copies == size:
            return errors
        # The errors are normal, so more of them can be drawn from their covariance.
        covariance_root = np.linalg.qr(errors.T).R.T / np.sqrt(copies)
        return covariance_root @ rng.standard_normal((covariance_root.shape[1], size))


def with_unknown_scale(errors: Floats, sizes: Floats, rng: np.random.Generator) -> Floats:
    """Turn normal errors into Student's, for a variogram that rests on series of these sizes."""
    effective_series = sizes.sum() ** 2 / np.sum(sizes**2)
    degrees = effective_series + _EXTRA_DEGREES
    return errors * np.sqrt(degrees / rng.chisquare(degrees, errors.shape[-1]))
