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
    _, times, units = paths.states.shape
    nearest_time = np.interp(time, paths.times, np.arange(times)).round().astype(int)
    counted = np.zeros((units, times), bool)
    counted[unit_index, nearest_time] = True
    return Coverage(paths.times, counted, belongs=np.ones(counted.shape, bool))


def with_kept_shares(paths: Paths, coverage: Coverage, rng: np.random.Generator) -> Paths:
    """Add the total, and summaries of how much of it was counted."""
    states = np.ascontiguousarray(paths.states.T)  # (unit, time, draw)
    rule = KeptShares(coverage, typical=states.mean(axis=-1), weights=np.ones(len(states)))
    few_states = states[..., evenly(len(paths), DRAWS_TO_MEASURE)]
    errors = rule.errors(few_states, size=len(paths), rng=rng)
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
    log_shares = paths.states.mean(axis=0).T - paths.total.mean(axis=0)
    return np.where(coverage.spanned, 0, coverage.interpolated(log_shares) - log_shares).T


def last_shares(paths: Paths, moves: Floats | float = 0.0) -> Floats:
    """Return each unit's typical share of the total at the last time, after any moves."""
    return scipy.special.softmax(np.mean(paths.states[:, -1] + moves, axis=0))
