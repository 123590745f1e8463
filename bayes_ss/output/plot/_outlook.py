"""Plots of what is to come."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from bayes_ss.analysis.outlook.extinction import Risk
from bayes_ss.analysis.trend.defaults import trend_fit
from bayes_ss.data.observations import Observations
from bayes_ss.data.reading.entry import Source, read
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.inference.ensemble import ensemble_of
from bayes_ss.inference.result import Fit, engine_of
from bayes_ss.output.blocks import amount, percent, unit_column
from bayes_ss.output.outlook_summaries import of_total, source_of
from bayes_ss.output.plot._several import draw_series
from bayes_ss.output.plot._style import (
    BLUE,
    INK,
    ORANGE,
    abundance_axis,
    axes,
    legend_below,
    time_axis,
    title,
)


def forecast(
    fit: Fit | Source, table: pd.DataFrame, ax: Axes | None = None, *, log: bool = True
) -> Axes:
    """Plot the counts and a forecast.

    Parameters
    ----------
    fit : Fit, or data
        What the forecast was made from.
    table : pandas.DataFrame
        From `bayes_ss.forecast`.
    ax : matplotlib.axes.Axes, optional
    log : bool
        Whether to use a logarithmic axis. Data with a zero get one that is linear below 1.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fit = ss.fit("example:redstart", "gss", "ml")
    >>> ax = ss.plot.forecast(fit, ss.forecast(fit, until=2005, seed=1))
    """
    fit = fit if isinstance(fit, Fit) else _fit_for_drawing(read(fit))
    ax, level = axes(ax), percent(table.attrs.get("level", 0.95))
    if unit_column(table) or engine_of(fit).scheme is not None:
        paths, table = ensemble_of(fit).paths, of_total(table)
        past = np.exp(np.median(paths.whole.states[..., 0], axis=0))
        ax.plot(paths.times, past, color=INK, label=engine_of(fit).layout.whole)
    else:
        draw_series(ax, fit)
    time = table["time"]
    ax.plot(time, table["median"], color=BLUE, marker="o" * (len(table) < 3), label="median")
    band: dict[str, Any] = {"color": BLUE, "lw": 0}
    ax.fill_between(
        time, table["lower"], table["upper"], alpha=0.25, label=f"abundance, {level}", **band
    )
    limits = table["count_lower"], table["count_upper"]
    if limits[0].notna().any():
        ax.fill_between(time, *limits, alpha=0.1, label=f"one count, {level}", **band)
    abundance_axis(
        ax,
        fit.data,
        log,
        has_zero=engine_of(fit).binding.law.counts and engine_of(fit).layout.rows_count_whole,
    )
    time_axis(ax, fit.data)
    legend_below(ax)
    title(ax, fit.data, f"forecast under {source_of(fit, table.attrs.get('models'))}")
    return ax


def risk(result: Risk, ax: Axes | None = None) -> Axes:
    """Plot the chance of having reached the threshold by each time, with its band.

    Parameters
    ----------
    result : Risk
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plot.risk(ss.risk("example:redstart", threshold=2, horizon=20, seed=1))
    """
    ax, curve, data = axes(ax), result.curve, result.fit.data
    time, band = curve["time"], f"{percent(result.level)} interval"
    ax.plot(time, curve["estimate"], color=BLUE, label="median")
    ax.fill_between(time, curve["lower"], curve["upper"], color=BLUE, alpha=0.2, lw=0, label=band)
    ax.plot(time, curve["mean"], color=INK, ls="--", lw=1.2, label="averaged")
    steps = np.diff(time, prepend=data.times[-1])
    ax.bar(time, curve["first"], 0.8 * steps, color=ORANGE, label="first reached then")
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.set(
        ylabel="Chance",
        ylim=(0, min(max(1.05 * curve[["upper", "mean"]].max(axis=None), 0.05), 1.01)),
    )
    time_axis(ax, data)
    legend_below(ax)
    title(
        ax,
        data,
        f"falling to {amount(result.threshold)} under {source_of(result.fit, result.models)}",
    )
    return ax


def _fit_for_drawing(data: Observations) -> Fit:
    """Fit the default model. The forecast has been made, so several series may be added."""
    return trend_fit(data, populations="each" if isinstance(data, SeriesSet) else None)
