"""TRIM's model: Poisson counts, with an effect for each site and each time.

The effects are found by proportional fitting, for many resamples of the sites at once. TRIM can
also allow for serial correlation, which moves its index by about a hundredth.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayes_ss._arrays import Floats
from bayes_ss.analysis.trend.realised import Estimate, proportional
from bayes_ss.engines.paths import median_and_limits

_RESAMPLES, _SEED = 400, 3
_MOST_ROUNDS = 5000
# The largest proportional change of an effect in the last round. A resample needs fewer digits.
_SETTLED, _SETTLED_IN_RESAMPLES = 1e-9, 1e-5


class SiteTable(NamedTuple):
    """What TRIM is given. The arrays are (site, time), but for the weights."""

    counts: Floats  # NaN where there is none
    exposure: Floats  # the effort behind each
    group_of: np.ndarray
    weights: Floats


class TrimTotals(NamedTuple):
    """The log totals, as (1 + resample, time). The first row is of the table itself."""

    times: Floats
    logs: Floats

    def relative(self, base: np.ndarray, level: float) -> pd.DataFrame:
        """Tabulate them against their mean at some times."""
        with np.errstate(invalid="ignore", divide="ignore"):  # a total may be 0, or unknown
            totals = np.exp(self.logs)
            estimate, lower, upper = _with_limits(totals / totals[:, base].mean(1)[:, None], level)
        columns = {"estimate": estimate, "lower": lower, "upper": upper, "total": totals[0]}
        return pd.DataFrame({"time": self.times, **columns})

    def period(self, start: float, end: float, level: float) -> tuple[Estimate, Estimate] | None:
        """Return the trend and the change, if the total is above 0 at two times of a period."""
        is_used = (self.times > start - 1e-9) & (self.times < end + 1e-9)
        is_used &= np.isfinite(self.logs[0])
        if is_used.sum() < 2:
            return None
        times, logs = self.times[is_used], self.logs[:, is_used]
        is_known = np.isfinite(logs)
        logs = np.where(is_known, logs, np.nan)
        with np.errstate(invalid="ignore", divide="ignore"):  # a resample may lack the times
            centred = (times - (is_known @ times / is_known.sum(axis=1))[:, None]) * is_known
            slopes = np.nansum(centred * logs, axis=1) / np.sum(centred**2, axis=1)
        realised, change = _with_limits(np.c_[slopes, logs[:, -1] - logs[:, 0]], level).T.tolist()
        return Estimate(*realised), proportional(Estimate(*change))


def trim_totals(times: Floats, table: SiteTable) -> TrimTotals | None:
    """Fit the table and its resamples. None if its sites do not link the times to one another.

    Each group has its own effects of time, as with a covariate in TRIM, if each can.
    """
    table = SiteTable(*(each[np.nansum(table.counts, axis=1) > 0] for each in table))
    sites = len(table.weights)
    rng = np.random.default_rng(_SEED)
    copies = rng.multinomial(sites, np.full(sites, 1 / sites), _RESAMPLES).astype(float)
    for group_of in (table.group_of, 0 * table.group_of):
        model = _Model(table._replace(group_of=group_of))
        if model.is_identified:
            effects = model.effects(np.ones((1, sites)), None, _SETTLED)
            resampled = model.effects(copies, effects, _SETTLED_IN_RESAMPLES)
            totals = model.totals(np.ones((1, sites)), effects), model.totals(copies, resampled)
            return TrimTotals(times, np.vstack(totals))
    return None


class _Model:
    """A column is one group at one time. `copies` is how often each site occurs in each table."""

    def __init__(self, table: SiteTable) -> None:
        self._times, groups = table.counts.shape[1], np.arange(table.group_of.max() + 1)
        belongs = np.hstack([table.group_of == group for group in groups])
        is_counted = belongs & np.tile(~np.isnan(table.counts), groups.size)
        self._counts = np.where(is_counted, np.tile(table.counts, groups.size), 0)
        self._exposure = np.where(is_counted, np.tile(table.exposure, groups.size), 0)
        weights = belongs * table.weights[:, None]
        self._observed = weights * _ratio(self._counts, self._exposure)
        self._to_impute = weights * ~is_counted

    @property
    def is_identified(self) -> bool:
        """Whether shared sites link all the times with a count, in every group."""
        is_used = self._counts.any(axis=0).reshape(-1, self._times)
        if not np.all(is_used == is_used[0]):
            return False
        links = self._exposure.T @ self._counts
        parts = scipy.sparse.csgraph.connected_components(links > 0, connection="strong")[1]
        by_group = zip(parts.reshape(is_used.shape), is_used, strict=True)
        return all(np.unique(own[used]).size == 1 for own, used in by_group)

    def effects(self, copies: Floats, start: Floats | None, settled: float) -> Floats:
        """Return the effect of each column, as (table, column). Without a count it is NaN."""
        sums, site_sums = copies @ self._counts, copies * self._counts.sum(axis=1)
        effects = (sums > 0) * (1.0 if start is None else np.nan_to_num(start))
        moving = np.arange(len(copies))
        for _ in range(_MOST_ROUNDS):
            before = effects[moving]
            levels = _ratio(site_sums[moving], before @ self._exposure.T)
            effects[moving] = _ratio(sums[moving], levels @ self._exposure)
            moving = moving[np.any(abs(effects[moving] - before) > settled * before, axis=1)]
            if not moving.size:
                break
        return np.where(copies @ self._exposure > 0, effects, np.nan)

    def totals(self, copies: Floats, effects: Floats) -> Floats:
        """Return the log of the weighted sum of the counts, gaps imputed, as (table, time)."""
        site_sums = copies * self._counts.sum(axis=1)
        levels = _ratio(site_sums, np.nan_to_num(effects) @ self._exposure.T)
        sizes = levels @ self._to_impute
        by_column = copies @ self._observed + np.where(sizes > 0, sizes * effects, 0)
        by_group = by_column.reshape(len(copies), -1, self._times)
        with np.errstate(divide="ignore"):
            return np.log(by_group.sum(axis=1))


def _ratio(above: Floats, below: Floats) -> Floats:
    return np.divide(above, below, np.zeros(above.shape), where=below > 0)


def _with_limits(rows: Floats, level: float) -> Floats:
    """Return the first row, and the limits of the others where they have a value."""
    resamples = pd.DataFrame(rows[1:]).replace(np.inf, np.nan)
    return np.vstack([rows[0], resamples.quantile(median_and_limits(level)[1:])])
