"""One index from many sites or species."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayes_ss._advice import option
from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_level
from bayes_ss._spellings import also_called
from bayes_ss.analysis.trend.base_period import Base, base_times
from bayes_ss.analysis.trend.realised import Estimate, Period, periods_by_unit, trend_class
from bayes_ss.analysis.trend.trends import Trend, trend_from
from bayes_ss.analysis.trend.trim import Trim, are_apart, trim_beside, why_apart
from bayes_ss.data.files.trim import trim_of
from bayes_ss.data.observations import Observations, with_labels
from bayes_ss.data.presence import presence_in, presence_of
from bayes_ss.data.reading.entry import Source, read_series
from bayes_ss.data.times.durations import year_length
from bayes_ss.data.times.labels import Time
from bayes_ss.engines.paths import Paths, median_and_limits
from bayes_ss.engines.scheme.table import SchemeTable
from bayes_ss.inference.ensemble import ensemble_of
from bayes_ss.inference.fitting import fit
from bayes_ss.inference.result import Answer, Fit, engine_of, kept, values_of
from bayes_ss.spec.registry import scheme
from bayes_ss.spec.terms import Columns


class GroupTest(NamedTuple):
    """Wald's test of whether the groups' own paths have the same realised trend."""

    statistic: float
    df: int
    p_value: float


@dataclass(frozen=True, repr=False, eq=False)
class Index(Trend, Answer):
    """A yearly index, with all that a `Trend` has. Give it to `trend`, `forecast` or `risk`.

    Attributes
    ----------
    table : pandas.DataFrame
        For each `time`: the index as `estimate`, `lower` and `upper`, which is 1 at the base; the
        `total`, or geometric mean, with `total_lower` and `total_upper`; the number of series
        that were `counted`; and the `counted_share` of the whole that was in those.
    trend_class : str
        TRIM's class: "strong increase", "moderate increase", "stable", "uncertain", "moderate
        decrease" or "strong decrease".
    base, base_end : float
        The time at which the index is 1, or the period over which its mean is.
    trim : Trim or None
        TRIM's index of the same table. A geometric mean has none, nor does a table whose series
        do not link all its times.
    detection : pandas.DataFrame or None
        For each `column` of detection, its `form`, and what a `value` of it multiplies a count by,
        as `estimate`, `lower` and `upper`.
    series : pandas.DataFrame
        For each site or species: its `weight` and any `group`, the `times` that it was counted, its
        mean `abundance` then, its `realised` trend over all times, and the `departure` of that from
        the common path's, both with `_lower` and `_upper`. A series of zeros has no trend.
        Nor does the trend mean much for one that has the time of an `arrival` or a `loss`.
    groups : pandas.DataFrame or None
        For each group, the columns of `Trend.by_unit`, its number of `series` and `trend_class`.
    group_table : pandas.DataFrame or None
        The columns of `table`, for each `group`.
    group_test : GroupTest or None
        Its `statistic`, `df` and `p_value`.
    """

    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    trend_class: str = "uncertain"
    base: float = 0.0
    series: pd.DataFrame = field(default_factory=pd.DataFrame)
    groups: pd.DataFrame | None = None
    group_table: pd.DataFrame | None = None
    group_test: GroupTest | None = None
    base_end: float = 0.0
    trim: Trim | None = None
    detection: pd.DataFrame | None = None

    def to_frame(self, by_group: bool = False) -> pd.DataFrame:
        """Return the index and its errors, as a table that `trend`, `joint` or `index` can read.

        Each time is estimated from its own counts here. `table` lets neighbouring times inform one
        another, and a second analysis of that would smooth twice and be too sure.

        Parameters
        ----------
        by_group : bool
            Whether to give each group as a series, in place of the whole.

        Returns
        -------
        pandas.DataFrame
            Any `series`; then `year` or `time`, `abundance` and `se_log`. The abundance is empty
            where nothing was counted.
        """
        if by_group and self.group_table is None:
            raise DataError(f"This index has no groups. Name their column with {option('group')}.")
        scheme, shown = engine_of(self.fit).scheme, self.group_table if by_group else self.table
        assert scheme is not None
        assert shown is not None
        paths = kept(self.fit, "unsmoothed", lambda: scheme.unsmoothed(values_of(self.fit)))
        logs = paths.summaries["groups"] if by_group else paths.states
        centred = logs - logs.mean(axis=1, keepdims=True)
        errors, times = centred.std(axis=0), (paths.times - paths.times.mean())[:, None]
        # Errors that run on from year to year are widened, so that the trend keeps its uncertainty.
        excess = np.sum(times * centred, axis=1).var(axis=0) / np.sum((times * errors) ** 2, axis=0)
        means = centred.mean(axis=0)
        found = {"series": shown["group"]} if by_group else {}
        found[self.fit.data.unit or "time"] = shown["time"]
        is_base = (paths.times >= self.base) & (paths.times <= self.base_end)
        relative = np.exp(means) / np.exp(means[is_base]).mean(axis=0)
        for name, x in (("abundance", relative), ("se_log", errors * np.maximum(excess, 1) ** 0.5)):
            found[name] = np.where(shown["counted"] > 0, x.T.ravel(), np.nan)
        return pd.DataFrame(found)


@also_called(data="table", fit="table")
def index(
    table: Source | Fit,
    series: str | bool | None = None,
    *,
    combine: str = "sum",
    weight: str | None = None,
    group: str | None = None,
    detection: Columns = None,
    base: Base = None,
    start: Time | None = None,
    end: Time | None = None,
    observation: str | None = None,
    fixed: Mapping[str, float] | None = None,
    level: float = 0.95,
    **options: Any,
) -> Index:
    """Combine the counts of many sites, or many species, into one yearly index.

    The model `Scheme` takes the error out of the counts. Where a series was not counted it keeps
    its share of a total, and a geometric mean averages the changes of the species that are present.
    Repeated calls give the same numbers.

    Parameters
    ----------
    table : path, pandas.DataFrame, SeriesSet or Fit
        A row for each count, or a column for each series or year, or TRIM's .tcf or .dat file.
    series : str or True, optional
        As for `read`.
    combine : {"sum", "geometric"}
        The total of sites, or the geometric mean of species.
    weight, group : str, optional
        The columns of each series' weight, and of its group, such as a habitat. As in TRIM,
        both may change with time.
    detection : str or list of str, optional
        Columns that act on the counts and not on abundance, such as the method, the observer or
        the week of the season. Words have an effect for each kind, and numbers a smooth curve.
    base : float, str, date or pair, optional
        The time at which the index is 1, or the first and last of those whose mean is. The default
        is the first time, or that of an arrival.
    start, end : float, str or date, optional
        The period of the realised trend, the change and the class.
    observation : {"negbin", "poisson", "lognormal", "tweedie"}, optional
        The default is "negbin" for whole counts, "tweedie" for other amounts with zeros, and
        "lognormal" for the rest and for estimates that have known errors and no zero. Counts
        through a season, with its week or day in `detection`, are "poisson".
    fixed : mapping, optional
        Values for variances of `Scheme`.
    level : float
    **options
        Any other arguments of `read`, such as `effort`, `se_log` or `fill_zeros`.

    Returns
    -------
    Index

    Examples
    --------
    >>> linnets = ss.index("example:scheme", "site", where={"species": "linnet"})
    >>> linnets.trend_class
    'moderate decrease'
    """
    check_level(level)
    if isinstance(table, Fit):
        return index_from(table, base, start, end, level)
    if trim := trim_of(table, even_alone=True):
        series, group = series or "site", group or trim.group
        weight = weight or ("weight" if trim.is_weighted else None)
    if isinstance(table, Observations) and (series or any(options.values())):
        raise DataError("These data have already been read, so they take no reading options.")
    model = scheme(combine, weight, group, observation=observation, detection=detection)
    data = read_series(table, options | {"series": series, "covariates": model.columns or None})
    return index_from(fit(data, model, fixed=fixed), base, start, end, level)


def index_from(
    fitted: Fit, base: Base, start: Time | None, end: Time | None, level: float
) -> Index:
    """Do the work of `index`, given a fit."""
    engine, data = engine_of(fitted), fitted.data
    if (scheme := engine.scheme) is None or fitted.method == "bayes":
        raise DataError("This needs a fit of the model index by map, or else a table of counts.")
    times, counted = engine.layout.schedule, scheme.layout.is_counted
    is_base = base_times(data, times, base)
    trend, paths = trend_from(fitted, {}, start, end, level, None), ensemble_of(fitted).paths
    found = {each.name: getattr(trend, each.name) for each in fields(trend)}
    table = _yearly(paths.states[..., 0], times, is_base, counted.sum(axis=0), level)
    table["counted_share"] = paths.summaries["counted_share"]
    if len(scheme.layout.groups) > 1:
        found |= _by_group(trend, paths, scheme, is_base)
    trim = trim_beside(trend, scheme, is_base) if scheme.is_total else None
    is_withheld = "change_withheld" in trend.flags
    if trim and not is_withheld and are_apart(trend.realised, trim.realised):
        found["flags"] = [*trend.flags, "disagrees_with_trim"]
        found["cautions"] = trend.cautions | {"disagrees_with_trim": why_apart(scheme)}
    return Index(
        **found,
        table=with_labels(table, data),
        trend_class="uncertain" if is_withheld else trend_class(trend.realised, year_length(data)),
        base=float(times[is_base][0]),
        base_end=float(times[is_base][-1]),
        series=_by_series(scheme, paths.summaries["sites"], level),
        trim=trim,
        detection=scheme.detection(values_of(fitted), level),
    )


def _yearly(
    logs: Floats, times: Floats, is_base: np.ndarray, counted: Floats, level: float
) -> pd.DataFrame:
    base = np.logaddexp.reduce(logs[:, is_base], axis=1, keepdims=True) - np.log(is_base.sum())
    relative, total = (
        np.exp(np.quantile(each, median_and_limits(level), axis=0)) for each in (logs - base, logs)
    )
    names = "estimate", "lower", "upper", "total", "total_lower", "total_upper"
    columns = dict(zip(names, (*relative, *total), strict=True))
    return pd.DataFrame({"time": times, **columns, "counted": counted})


def _by_series(scheme: SchemeTable, summaries: Floats, level: float) -> pd.DataFrame:
    layout = scheme.layout
    table, reach = scheme.members, scipy.special.ndtri((1 + level) / 2)
    is_seen = table.pop("is_seen")
    table.loc[is_seen, "abundance"] = summaries[:, 0]
    for name, mean, square in zip(
        ("realised", "departure"), summaries.T[1:3], summaries.T[3:], strict=True
    ):
        sd = np.sqrt(np.maximum(square - mean**2, 0))  # a difference of equals may round below 0
        for part, side in (("", 0), ("_lower", -1), ("_upper", 1)):
            table.loc[is_seen, name + part] = mean + side * reach * sd
    seen = presence_in(layout.times, layout.amounts)
    table = table.assign(arrival=[x.arrival for x in seen], loss=[x.loss for x in seen])
    return table.fillna({"abundance": 0.0})


def _by_group(
    trend: Trend, paths: Paths, scheme: SchemeTable, is_base: np.ndarray
) -> dict[str, Any]:
    layout, times, data = scheme.layout, paths.times, trend.fit.data
    own = Paths({}, times, paths.summaries["groups"])
    cells = [layout.is_counted & (layout.group_of == i) for i in range(len(layout.groups))]
    seen = [presence_of(times[np.nonzero(x)[1]], layout.amounts[x]) for x in cells]
    periods = {"": Period(trend.start, trend.end, trend.realised, trend.change)}
    table = periods_by_unit(own, times, periods | {"recent_": trend.recent}, trend.level, seen)
    table = table.set_axis(pd.Index(layout.groups, name="group"))
    table["series"] = [each.any(axis=1).sum() for each in cells]
    slopes = table.filter(regex="^realised").to_numpy()
    table["trend_class"] = [trend_class(Estimate(*row), year_length(data)) for row in slopes]
    yearly = {
        name: _yearly(own.states[..., i], times, is_base, cells[i].sum(axis=0), trend.level)
        for i, name in enumerate(layout.groups)
    }
    stacked = pd.concat(yearly, names=["group"]).reset_index(level=0).reset_index(drop=True)
    inside = np.r_[trend.start, times[(times > trend.start) & (times < trend.end)], trend.end]
    common = Paths({}, times, paths.summaries["common"]).at(inside)
    apart = np.diff((inside - inside.mean()) @ common, axis=1)
    mean = apart.mean(axis=0)
    statistic = float(mean @ np.linalg.solve(np.atleast_2d(np.cov(apart.T)), mean))
    test = GroupTest(statistic, mean.size, float(scipy.special.chdtrc(mean.size, statistic)))
    return {"groups": table, "group_table": with_labels(stacked, data), "group_test": test}
