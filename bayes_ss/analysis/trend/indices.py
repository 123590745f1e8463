"""One index from many sites or species."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from bayes_ss._errors import DataError, check_level
from bayes_ss.analysis.trend.defaults import default_observation
from bayes_ss.analysis.trend.realised import Estimate, Period, periods_by_unit
from bayes_ss.analysis.trend.trends import Trend, trend_from
from bayes_ss.data.durations import year_length
from bayes_ss.data.observations import Observations, is_fractional, with_labels
from bayes_ss.data.reading import Source, read_series
from bayes_ss.data.time_labels import Time, label_at, time_of
from bayes_ss.data.trim import trim_of
from bayes_ss.engines.paths import Paths, median_and_limits
from bayes_ss.inference.ensemble import ensemble_of
from bayes_ss.inference.fitting import fit
from bayes_ss.inference.result import Answer, Fit, engine_of, kept, values_of
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.registry import scheme

_STRONG = 0.05  # a year, as in TRIM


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
        `total`, or geometric mean, with `total_lower` and `total_upper`; and the number of series
        that were `counted`.
    trend_class : str
        TRIM's class: "strong increase", "moderate increase", "stable", "uncertain", "moderate
        decrease" or "strong decrease".
    base : float
        The time at which the index is 1.
    series : pandas.DataFrame
        For each site or species: its `weight` and any `group`, the `times` that it was counted, its
        mean `abundance`, its `realised` trend over all times, and the `departure` of that from the
        common path's, both with `_lower` and `_upper`. A series of zeros has no trend.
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
            raise DataError("This index has no groups. Name their column with --group.")
        engine, shown = engine_of(self.fit), self.group_table if by_group else self.table
        assert shown is not None
        paths = kept(self.fit, "unsmoothed", lambda: engine.unsmoothed(values_of(self.fit)))
        logs = paths.summaries["groups"] if by_group else paths.states
        centred = logs - logs.mean(axis=1, keepdims=True)
        errors, times = centred.std(axis=0), (paths.times - paths.times.mean())[:, None]
        # Errors that run on from year to year are widened, so that the trend keeps its uncertainty.
        excess = np.sum(times * centred, axis=1).var(axis=0) / np.sum((times * errors) ** 2, axis=0)
        means = centred.mean(axis=0)
        found = {"series": shown["group"]} if by_group else {}
        found[self.fit.data.unit or "time"] = shown["time"]
        relative = np.exp(means - means[np.searchsorted(paths.times, self.base)])
        for name, x in (("abundance", relative), ("se_log", errors * np.maximum(excess, 1) ** 0.5)):
            found[name] = np.where(shown["counted"] > 0, x.T.ravel(), np.nan)
        return pd.DataFrame(found)


def index(
    table: Source | Fit,
    series: str | bool | None = None,
    *,
    combine: str = "sum",
    weight: str | None = None,
    group: str | None = None,
    base: Time | None = None,
    start: Time | None = None,
    end: Time | None = None,
    observation: str | None = None,
    fixed: Mapping[str, float] | None = None,
    level: float = 0.95,
    **options: Any,
) -> Index:
    """Combine the counts of many sites, or many species, into one yearly index.

    Gaps are filled by the model `Scheme`, and the intervals average over its variances. Repeated
    calls give the same numbers.

    Parameters
    ----------
    table : path, pandas.DataFrame, SeriesSet or Fit
        A row for each count, or a column for each series or year, or TRIM's .tcf or .dat file.
    series : str or True, optional
        As for `read`.
    combine : {"sum", "geometric"}
        The total of sites, or the geometric mean of species.
    weight, group : str, optional
        The columns of each series' weight, and of its group, such as a habitat.
    base : float, str or date, optional
        The time at which the index is 1. The default is the first.
    start, end : float, str or date, optional
        The period of the realised trend, the change and the class.
    observation : {"negbin", "poisson", "lognormal", "tweedie"}, optional
        The default is "negbin" for whole counts without known errors, "tweedie" for other amounts
        with zeros, and otherwise "lognormal".
    fixed : mapping, optional
        Values for variances of `Scheme`. With those of the sites at 0, it is TRIM's model 3.
    level : float
    **options
        Any other arguments of `read`, such as `effort` or `se_log`.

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
    columns = scheme(combine, weight, group).columns or None
    data = read_series(table, options | {"series": series, "covariates": columns})
    model = scheme(combine, weight, group, observation or usual_observation(data))
    return index_from(fit(data, model, fixed=fixed), base, start, end, level)


def usual_observation(data: Observations) -> str:
    """Take whole numbers as counts even without a zero, since small ones are far from lognormal."""
    are_counts = data.se_log is None and not is_fractional(data.abundance).any()
    return "negbin" if are_counts else default_observation(data)


def index_from(
    fitted: Fit, base: Time | None, start: Time | None, end: Time | None, level: float
) -> Index:
    """Do the work of `index`, given a fit."""
    engine, data = engine_of(fitted), fitted.data
    if (members := engine.members) is None or fitted.method == "bayes":
        raise DataError("This needs a fit of the model index by map, or else a table of counts.")
    times = engine.schedule
    when = times[0] if base is None else time_of(data, base)
    if abs(times - when).min() > 1e-9:
        raise DataError(
            f"The base must be one of the times, from {label_at(data, times[0])} to "
            f"{label_at(data, times[-1])}."
        )
    trend, paths = trend_from(fitted, {}, start, end, level, None), ensemble_of(fitted).paths
    at, counted = int(abs(times - when).argmin()), engine.counted
    found = {each.name: getattr(trend, each.name) for each in fields(trend)}
    table = _yearly(paths.states[..., 0], times, at, counted.sum(axis=0), level)
    if "group" in members:
        found |= _by_group(trend, paths, members["group"], counted, at)
    return Index(
        **found,
        table=with_labels(table, data),
        trend_class=trend_class(trend.realised, year_length(data)),
        base=float(times[at]),
        series=_by_series(members, paths.summaries["sites"], level),
    )


def trend_class(realised: Estimate, year: float) -> str:
    """Classify an interval of the trend as TRIM does."""
    _, lower, upper = np.expm1(np.multiply(realised, year))
    if lower > 0 or upper < 0:
        size = "strong" if lower > _STRONG or upper < -_STRONG else "moderate"
        return f"{size} {'increase' if lower > 0 else 'decrease'}"
    return "stable" if lower > -_STRONG and upper < _STRONG else "uncertain"


def _yearly(logs: Floats, times: Floats, base: int, counted: Floats, level: float) -> pd.DataFrame:
    relative, total = (
        np.exp(np.quantile(each, median_and_limits(level), axis=0))
        for each in (logs - logs[:, [base]], logs)
    )
    names = "estimate", "lower", "upper", "total", "total_lower", "total_upper"
    columns = dict(zip(names, (*relative, *total), strict=True))
    return pd.DataFrame({"time": times, **columns, "counted": counted})


def _by_series(members: pd.DataFrame, summaries: Floats, level: float) -> pd.DataFrame:
    table, reach = members.copy(), scipy.special.ndtri((1 + level) / 2)
    is_seen = table.pop("is_seen")
    table.loc[is_seen, "abundance"] = summaries[:, 0]
    for name, mean, square in zip(
        ("realised", "departure"), summaries.T[1:3], summaries.T[3:], strict=True
    ):
        sd = np.sqrt(np.maximum(square - mean**2, 0))  # a difference of equals may round below 0
        for part, side in (("", 0), ("_lower", -1), ("_upper", 1)):
            table.loc[is_seen, name + part] = mean + side * reach * sd
    return table.fillna({"abundance": 0.0})


def _by_group(
    trend: Trend, paths: Paths, group_of: pd.Series, counted: np.ndarray, base: int
) -> dict[str, Any]:
    names, times, data = sorted(set(group_of)), paths.times, trend.fit.data
    own = Paths({}, times, paths.summaries["groups"])
    whole = Period(trend.start, trend.end, trend.realised, trend.change)
    table = periods_by_unit(own, times, {"": whole, "recent_": trend.recent}, trend.level)
    table = table.set_axis(pd.Index(names, name="group")).assign(series=group_of.value_counts())
    slopes = table.filter(regex="^realised").to_numpy()
    table["trend_class"] = [trend_class(Estimate(*row), year_length(data)) for row in slopes]
    yearly = {
        name: _yearly(
            own.states[..., i], times, base, counted[group_of == name].sum(axis=0), trend.level
        )
        for i, name in enumerate(names)
    }
    stacked = pd.concat(yearly, names=["group"]).reset_index(level=0).reset_index(drop=True)
    inside = np.r_[trend.start, times[(times > trend.start) & (times < trend.end)], trend.end]
    common = Paths({}, times, paths.summaries["common"]).at(inside)
    apart = np.diff((inside - inside.mean()) @ common, axis=1)
    mean = apart.mean(axis=0)
    statistic = float(mean @ np.linalg.solve(np.atleast_2d(np.cov(apart.T)), mean))
    test = GroupTest(statistic, mean.size, float(scipy.special.chdtrc(mean.size, statistic)))
    return {"groups": table, "group_table": with_labels(stacked, data), "group_test": test}
