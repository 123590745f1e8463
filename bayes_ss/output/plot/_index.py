"""Plots of an index."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from bayes_ss.analysis.trend.indices import Index
from bayes_ss.inference.result import engine_of
from bayes_ss.output.blocks import percent
from bayes_ss.output.index_summary import base_label, with_trends
from bayes_ss.output.plot._style import (
    BLUE,
    GREEN,
    GREY,
    INK,
    ORANGE,
    PINK,
    RED,
    axes,
    legend_below,
    panels,
    time_axis,
    title,
)


def index(result: Index, ax: Axes | None = None) -> Axes:
    """Plot the index with its interval, and beside it TRIM's and that of any groups.

    Parameters
    ----------
    result : Index
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plot.index(ss.index("example:scheme", "site", where={"species": "lark"}))
    """
    ax, table, data = axes(ax), result.table, result.fit.data
    ax.axhline(1, color=GREY, lw=0.8)
    groups = () if result.group_table is None else result.group_table.groupby("group")
    styles = ((x, line) for line in ("-", "--", ":") for x in (ORANGE, GREEN, PINK, RED))
    for (name, own), (colour, line) in zip(groups, styles, strict=False):
        ax.plot(own["time"], own["estimate"], line, color=colour, lw=1.3, label=f" {name}")
        ax.fill_between(own["time"], own["lower"], own["upper"], color=colour, alpha=0.1, lw=0)
    is_counted = list(table["counted"] > 0)
    ax.plot(
        table["time"],
        table["estimate"],
        "-o",
        color=BLUE,
        ms=4,
        markevery=is_counted,
        label="index",
    )
    band = f"{percent(result.level)} interval"
    ax.fill_between(
        table["time"], table["lower"], table["upper"], color=BLUE, alpha=0.2, lw=0, label=band
    )
    top = ax.get_ylim()[1]  # TRIM's limits may lie far above
    if result.trim is not None:
        trim = result.trim.table
        ax.plot(trim["time"], trim["estimate"], "s--", color=INK, lw=0.8, ms=2.5, label="TRIM")
        ax.vlines(trim["time"], trim["lower"], trim["upper"], color=INK, lw=0.6, alpha=0.4)
        top = max(top, 1.05 * np.nanmax(trim["estimate"].replace(np.inf, np.nan), initial=0))
    ax.set(ylabel=f"Index, 1 in {base_label(result)}", ylim=(0, top))
    ax.yaxis.label.set_parse_math(False)
    time_axis(ax, data)
    legend_below(ax)
    title(ax, data, f"the {engine_of(result.fit).layout.whole}, {result.trend_class}")
    return ax


def scheme(result: Index) -> Figure:
    """Plot how many series were counted at each time, and each one's trend against its size.

    Parameters
    ----------
    result : Index

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = ss.plot.scheme(ss.index("example:scheme", "site", where={"species": "lark"}))
    """
    figure, (by_time, by_size) = panels(2, 2, (4.6, 3.6))
    table, series, data = result.table, with_trends(result), result.fit.data
    by_time.bar(table["time"], table["counted"], 0.8 * np.diff(table["time"]).min(), color=BLUE)
    by_time.axhline(len(result.series), color=GREY, ls="--", lw=0.8)
    by_time.set_ylabel(f"Counted, of {len(result.series):,} series")
    by_time.yaxis.set_major_locator(MaxNLocator(integer=True))
    time_axis(by_time, data, ticks=5)
    is_clear = series["departure_lower"] * series["departure_upper"] > 0
    for own, colour, name in (
        (series[~is_clear], GREY, "others"),
        (series[is_clear], RED, "clearly departs"),
    ):
        by_size.plot(
            own["abundance"], np.expm1(own["realised"]), "o", ms=3.5, color=colour, label=name
        )
    by_size.axhline(np.expm1(result.realised.estimate), color=INK, lw=1, label="the index")
    by_size.set(
        xscale="log", xlabel="Mean abundance", ylabel=f"Trend per {data.unit or 'unit of time'}"
    )
    by_size.yaxis.set_major_formatter(PercentFormatter(1))
    by_size.legend(frameon=False, fontsize=8)
    title(figure, data, "what was counted, and each series' trend")
    return figure
