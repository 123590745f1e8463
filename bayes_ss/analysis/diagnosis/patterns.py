"""Tests for patterns in one-step residuals, which the model says are independent normals."""

from functools import lru_cache

import numpy as np
import scipy

from bayes_ss._arrays import Floats

_SHORTEST_PART, _SIMULATIONS, _MOST_SIMULATED = 3, 4000, 200


def autocorrelation(residuals: Floats) -> float:
    """Return the p-value of the Ljung-Box test, over a lag for every four residuals, up to 10."""
    size, centred = residuals.size, residuals - residuals.mean()
    lags = np.arange(1, min(size // 4, 10) + 1)
    correlations = np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred)
    statistic = size * (size + 2) * np.sum(correlations**2 / (size - lags))
    return float(scipy.special.chdtrc(lags.size, statistic))


def shift(residuals: Floats) -> tuple[float, int]:
    """Return the p-value of the largest shift in the mean, and the first position after it."""
    shares = _explained(residuals[None])[0]
    simulated = _largest_by_chance(min(residuals.size, _MOST_SIMULATED))
    exceeding = np.sum(simulated >= shares.max() * residuals.size)
    return (1 + int(exceeding)) / (1 + _SIMULATIONS), int(shares.argmax()) + _SHORTEST_PART


def season(residuals: Floats, years: Floats) -> float:
    """Return the p-value of the F test of two annual harmonics. It is NaN if they do not vary."""
    design = harmonics(years, 2)
    design -= design.mean(axis=0)
    basis, sizes, _ = np.linalg.svd(design, full_matrices=False)
    # Surveys within a few weeks of one date each year tell nothing of the season.
    basis, centred = basis[:, sizes > 0.35 * np.sqrt(years.size)], residuals - residuals.mean()
    rank, df = basis.shape[1], residuals.size - 1 - basis.shape[1]
    if not rank or df < 4:
        return np.nan
    share = min(np.sum((centred @ basis) ** 2) / (centred @ centred), 1.0)
    return float(scipy.special.betainc(df / 2, rank / 2, 1 - share))


def harmonics(years: Floats, count: int) -> Floats:
    """Return the sines and cosines of the time of year, as (row, 2 * count)."""
    angles = 2 * np.pi * np.outer(years % 1, np.arange(1, count + 1))
    return np.c_[np.sin(angles), np.cos(angles)]


def _explained(series: Floats) -> Floats:
    """Return the share of each row's variance that a split at each position explains."""
    size, centred = series.shape[1], series - series.mean(axis=1, keepdims=True)
    before = np.arange(_SHORTEST_PART, size - _SHORTEST_PART + 1)
    sums = np.cumsum(centred, axis=1)[:, before - 1]
    return sums**2 * size / (before * (size - before)) / np.sum(centred**2, axis=1, keepdims=True)


@lru_cache(maxsize=_MOST_SIMULATED)
def _largest_by_chance(size: int) -> Floats:
    normals = np.random.default_rng(0).standard_normal((_SIMULATIONS, size))
    return size * _explained(normals).max(axis=1)
