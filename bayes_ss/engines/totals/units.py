"""The rule for a total, applied to the paths of a few populations or sites."""

from dataclasses import replace

import numpy as np
import scipy

from bayes_ss._arrays import Floats, Integers
from bayes_ss.engines.paths import Paths, evenly
from bayes_ss.engines.totals.coverage import Coverage
from bayes_ss.engines.totals.shares import KeptShares
from bayes_ss.engines.totals.wander import DRAWS_TO_MEASURE


def coverage_of(paths: Paths, unit_index: Integers, time: Floats) -> Coverage:
    """Mark the cells of some paths that rows of data count."""
    counted = np.zeros(paths.states.shape[:0:-1], bool)
    place = np.interp(time, paths.times, np.arange(paths.times.size)).round().astype(int)
    counted[unit_index, place] = True
    return Coverage(paths.times, counted, np.ones(counted.shape, bool))


def with_kept_shares(paths: Paths, coverage: Coverage, rng: np.random.Generator) -> Paths:
    """Add the total, and summaries of how much of it was counted."""
    states = np.ascontiguousarray(paths.states.T)
    rule = KeptShares(coverage, states.mean(axis=-1), np.ones(len(states)))
    errors = rule.errors(states[..., evenly(len(paths), DRAWS_TO_MEASURE)], len(paths), rng)
    shares = {
        "counted_share": rule.counted_share,
        "spanned_share": rule.spanned_share,
        "sum_of_highest": np.array(rule.sum_of_highest),
    }
    return replace(paths, total=rule.logs(states, errors).T, summaries=paths.summaries | shares)


def moves_to_shares(paths: Paths, coverage: Coverage) -> Floats:
    """Return what would centre each unit, outside its counts, on its share at the nearest.

    The result is in log abundance, as (time, unit).
    """
    assert paths.total is not None
    shares = paths.states.mean(axis=0).T - paths.total.mean(axis=0)
    held = (coverage.interpolation @ shares.ravel()).reshape(shares.shape)
    return np.where(coverage.spanned, 0, held - shares).T


def last_shares(paths: Paths, moves: Floats | float = 0.0) -> Floats:
    """Return each unit's typical share of the total at the last time, after any moves."""
    return scipy.special.softmax(np.mean(paths.states[:, -1] + moves, axis=0))
