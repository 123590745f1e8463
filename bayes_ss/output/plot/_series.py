"""Plots against time."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from scipy.special import betaincinv, ndtri

from bayes_ss._errors import DataError
from bayes_ss.analysis.diagnosis import residuals as residual_analysis
from bayes_ss.analysis.trend import states as state_analysis
from bayes_ss.analysis.uncertainty.bootstrapping import Bootstrap
from bayes_ss.engines.layout import and_total
from bayes_ss.inference.result import Fit, engine_of
from bayes_ss.output.blocks import percent, unit_column
from bayes_ss.output.plot._several import draw_series
from bayes_ss.output.plot._sites import draw_sites
from bayes_ss.output.plot._style import (
    BLUE,
    GREY,
    abundance_axis,
    axes,
    legend_below,
    panels,
    time_axis,
    title,
)
from bayes_ss.spec.model import label


def states(
    fit: Fit | Bootstrap,
    ax: Axes | None = None,
    *,
    kind: str = "smoothed",
    level: float = 0.95,
    log: bool = False,
    variances: str = "averaged",
    of: str | None = None,
) -> Axes:
    """Plot the counts and the estimated abundance, with its interval.

    Parameters
    ----------
    fit : Fit or Bootstrap
        A bootstrap brings its own level, and has smoothed states only. Sites or populations get a
        line each.
    ax : matplotlib.axes.Axes, optional
    kind, level, variances, of : optional
        As for `bayes_ss.states`.
    log : bool
        Whether to use a logarithmic axis.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fit = ss.fit("example:redstart", "gss", "ml")
    >>> ax = ss.plot.states(fit)
    """
    if isinstance(fit, Bootstrap):
        if kind != "smoothed" or of is not None:
            raise DataError("A bootstrap has smoothed states only, and only of the abundance.")
        table, level, fit = fit.states, fit.level, fit.fit
    else:
        table = state_analysis.states(fit, kind, level=level, variances=variances, of=of)
    ax = axes(ax)
    if of is not None:
        return _draw_trajectory(fit, table, ax, of, level, log)
    if unit_column(table):
        return draw_sites(fit, table, ax, kind)
    band = f"{percent(level)} interval"
    draw_series(ax, fit)
    ax.plot(
        table["time"], table["estimate"], color=BLUE, label=f"{kind.replace('_', '-')} estimate"
    )
    ax.fill_between(
        table["time"], table["lower"], table["upper"], color=BLUE, alpha=0.2, lw=0, label=band
    )
    abundance_axis(ax, fit.data, log, has_zero=not fit.data.abundance.all())
    time_axis(ax, fit.data)
    legend_below(ax)
    title(ax, fit.data, f"abundance under {label(fit.model)}, by {fit.method}")
    return ax


def residuals(fit: Fit) -> Figure:
    """Plot the one-step residuals against time, their autocorrelation, and their quantiles.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    matplotlib.figure.Figure
        The grey bands hold 95% of the points of a model that is right. With sites, the panels are
        of their total, and grey points show each site.

    Examples
    --------
    >>> fit = ss.fit("example:redstart", "gss", "ml")
    >>> figure = ss.plot.residuals(fit)
    """
    table = everything = residual_analysis.residuals(fit)
    if unit := unit_column(table):
        table = table[table[unit] == and_total(engine_of(fit).layout.series)[-1]]
    values, n = table["residual"].to_numpy(), len(table)
    figure, (in_time, by_lag, by_rank) = panels(3, 3, (3.5, 3.2))
    reach = ndtri(0.975)
    shade: dict[str, Any] = {"color": GREY, "alpha": 0.15, "lw": 0}

    in_time.axhspan(-reach, reach, **shade)
    others = everything.drop(table.index)
    in_time.plot(others["time"], others["residual"], ".", color=GREY, markersize=2)
    in_time.plot(table["time"], values, "o", color=BLUE, markersize=4)
    time_axis(in_time, fit.data, ticks=4)
    in_time.set_ylabel("Standardised residual")

    centred, lags = values - values.mean(), np.arange(1, min(max(n // 2, 2), 16))
    with np.errstate(invalid="ignore"):  # a single residual has no autocorrelation
        correlations = [centred[lag:] @ centred[:-lag] / (centred @ centred) for lag in lags]
    by_lag.axhspan(-reach / n**0.5, reach / n**0.5, **shade)
    by_lag.bar(lags, correlations, width=0.4, color=BLUE)
    by_lag.set(xlabel="Lag, in surveys", ylabel="Autocorrelation", ylim=(-1, 1))
    by_lag.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    for ax in (in_time, by_lag):
        ax.axhline(0, color=GREY, lw=0.8)

    ranks = np.arange(1, n + 1)
    low, expected, high = (ndtri(betaincinv(ranks, n + 1 - ranks, p)) for p in (0.025, 0.5, 0.975))
    by_rank.fill_between(expected, low, high, **shade)
    by_rank.plot(expected, expected, color=GREY, lw=0.8)
    by_rank.plot(expected, np.sort(values), "o", color=BLUE, markersize=4)
    by_rank.set(xlabel="Normal quantile", ylabel="Sorted residual")
    title(
        figure, fit.data, f"residuals of {label(fit.model)}{', for the total' * (len(others) > 0)}"
    )
    return figure


def _draw_trajectory(
    fit: Fit, table: pd.DataFrame, ax: Axes, name: str, level: float, log: bool
) -> Axes:
    for part, rows in table.groupby("of", sort=False):
        colour = BLUE if part == name else None
        (line,) = ax.plot(rows["time"], rows["estimate"], color=colour, label=part)
        ax.fill_between(
            rows["time"], rows["lower"], rows["upper"], color=line.get_color(), alpha=0.2, lw=0
        )
    if len(ax.lines) > 1:
        legend_below(ax)
    ax.set_ylabel(name, parse_math=False)
    ax.set_yscale("log" if log else "linear")
    title(ax, fit.data, f"the path of {name}, with its {percent(level)} interval")
    time_axis(ax, fit.data)
    return ax
