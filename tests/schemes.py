"""Schemes and indicators whose truth is known, from models other than ours."""

from typing import NamedTuple

import numpy as np

import bayes_ss as ss

YEARS = 25
KINDS = ("wander", "join late", "own trends", "boom", "giant", "turnover")
KINDS_OF_INDICATOR = ("short series", "colonists", "extinctions", "all three")


class Simulated(NamedTuple):
    """Counts as (series, year), with NaN for none, and the log of the true whole in each year."""

    counts: np.ndarray
    truth: np.ndarray


def as_series(counts):
    series, year = np.nonzero(~np.isnan(counts))
    return ss.SeriesSet(series, 2000 + year, counts[series, year], unit="year")


def slope(logs):
    return np.polyfit(np.arange(logs.size), logs, 1)[0]


def spans(rng, size, late=0.7, early=0.3, years=YEARS):
    """Mark the years from each series' start to its end. The second and third run throughout."""
    first = np.where(rng.random(size) < late, rng.integers(0, years - 4, size), 0)
    last = np.where(rng.random(size) < early, first + rng.integers(4, years, size), years)
    first[1:3], last[1:3] = 0, years
    return (np.arange(years) >= first[:, None]) & (np.arange(years) <= last[:, None])


def abundances(kind, rng, sites, level, years):
    """Return log abundances that share their years, wander, and have good and bad years."""
    time, levels = np.arange(years), rng.normal(level, 1, sites)
    common = rng.normal(-0.01, 0.08, years).cumsum()
    walks = rng.normal(0, 0.15 if kind in ("wander", "giant") else 0.06, (sites, years))
    logs = levels[:, None] + common + walks.cumsum(axis=1) + rng.normal(0, 0.15, (sites, years))
    if kind == "own trends":
        logs += np.outer(rng.normal(0, 0.05, sites), time - time.mean())
    if kind == "boom":  # a third grow logistically from almost nothing, and level off
        middle = rng.uniform(0, YEARS, (sites, 1))
        growth = -np.minimum(np.logaddexp(0, -0.4 * (time - middle)), level)
        logs += growth * (rng.random((sites, 1)) < 1 / 3)
    if kind == "giant":
        logs[0] += np.logaddexp.reduce(levels) - levels[0]
    return logs


def scheme(kind, rng, sites=40, level=3.0, ahead=0):
    """Simulate a scheme. Its truth runs on for some years after its counts."""
    means = np.exp(abundances(kind, rng, sites, level, YEARS + ahead))
    is_listed = spans(rng, sites, *{"join late": (0.9, 0.0), "turnover": (0.6, 0.6)}.get(kind, ()))
    if kind == "turnover":  # a site is listed only while it is occupied
        means[:, :YEARS] *= is_listed
    is_counted = is_listed & (rng.random(is_listed.shape) < 0.85)
    is_counted[1] = True
    if kind == "turnover":  # so its first and last rows are true
        is_counted |= np.diff(is_listed, prepend=False) | np.diff(is_listed, append=False)
    is_counted = is_listed & (is_counted | (is_counted.sum(axis=1, keepdims=True) < 3))
    counts = np.where(is_counted, rng.poisson(means[:, :YEARS]), np.nan)
    return Simulated(counts, np.log(means.sum(axis=0)))


def indicator(kind, rng, species=30):
    """Simulate species. The truth averages the log changes of those that exist."""
    logs = abundances("own trends", rng, species, 4.0, YEARS)
    late, early = (0.3 * (kind in (each, "all three")) for each in ("colonists", "extinctions"))
    exists = spans(rng, species, late, early)
    is_counted = rng.random(logs.shape) < 0.9
    if kind in ("short series", "all three"):
        is_counted &= spans(rng, species, 0.7, 0.6)
    is_counted[1] = True
    counts = rng.poisson(np.exp(logs + rng.normal(0, 0.2, logs.shape)) * exists)
    changes = np.diff(logs).mean(axis=0, where=exists[:, 1:] & exists[:, :-1])
    return Simulated(np.where(is_counted, counts, np.nan), np.r_[0, changes.cumsum()])
