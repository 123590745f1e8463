"""Plots of survey designs."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator

from bayes_ss.monitoring.replicate_design import ReplicateDesign
from bayes_ss.monitoring.site_design import SiteDesign
from bayes_ss.output.blocks import percent
from bayes_ss.output.plot._style import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    PINK,
    RED,
    axes,
    legend_below,
    panels,
)


def design(result: SiteDesign | ReplicateDesign, ax: Axes | None = None) -> Axes:
    """Plot the error of each candidate design, and ring the best.

    Parameters
    ----------
    result : SiteDesign or ReplicateDesign
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> params = {"gamma": 0.2, "rho": 0.4, "sigma2": 1, "tau2": 0.1}
    >>> design = ss.design_sites(params, budget=100, years=10, side=10, layouts=2, seed=1)
    >>> ax = ss.plot.design(design)
    """
    ax, table = axes(ax), result.designs
    if isinstance(result, SiteDesign):
        x, y = "visits", "se"
        lines = {f"{percent(s)} one-off": rows for s, rows in table.groupby("one_off_share")}
        ax.set(
            xscale="log",
            xlabel="Visits to a site, on average",
            ylabel="Standard error of the trend",
        )
    else:
        x, y = "replicates", f"rmse_{result.target}"
        lines = {"kept apart": table[~table["pooled"]], "pooled": table[table["pooled"]]}
        ax.set(xlabel="Counts a year", ylabel=f"Root mean squared error of {result.target}")
    for i, (name, rows) in enumerate(lines.items()):
        colour = [BLUE, ORANGE, GREEN, RED, PINK][i % 5]
        ax.plot(rows[x], rows[y], color=colour, marker="os^Dv"[i % 5], ms=4, label=name)
    ax.plot(result.best[x], result.best[y], "o", ms=13, mfc="none", color=INK)
    ticks = table[x].unique()
    ax.set_xticks(ticks, labels=[f"{each:g}" for each in ticks])
    ax.xaxis.set_minor_locator(NullLocator())
    legend_below(ax)
    ax.set_title("Designs for one budget; the best is ringed", loc="left", fontsize=11)
    return ax


def design_map(table: pd.DataFrame) -> Figure:
    """Draw heat maps of the best design over temporal and spatial correlation.

    Parameters
    ----------
    table : pandas.DataFrame
        From `bayes_ss.design_map`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> params = {"gamma": 0.2, "rho": 0.4, "sigma2": 1, "tau2": 0.1}
    >>> design = ss.design_sites(params, budget=100, years=10, side=10, layouts=2, seed=1)
    >>> figure = ss.plot.design_map(ss.design_map(design, gamma=[0.2, 0.8], rho=[0.1, 0.6]))
    """
    best = best_designs(table)
    maps = {
        "Standard error of the best design": (best["se"], "{:.2g}"),
        "Its visits to a site": (best["visits"], "{:g}"),
        "Its share of one-off plots": (best["one_off_share"], "{:.0%}"),
    }
    if (table["one_off_share"] == 0).any():
        permanent = best_designs(table[table["one_off_share"] == 0])
        maps["Gain over permanent plots alone"] = 1 - best["se"] / permanent["se"], "{:.1%}"
    figure, each_ax = panels(len(maps), 2, (4.3, 3.4))
    for ax, (heading, (values, form)) in zip(each_ax, maps.items(), strict=True):
        heat_map(ax, values, form, heading)
    return figure


def best_designs(table: pd.DataFrame) -> pd.DataFrame:
    """Return the best row for each gamma and rho."""
    return table.loc[table.groupby(["gamma", "rho"])["se"].idxmin()].set_index(["gamma", "rho"])


def heat_map(ax: Axes, values: pd.Series, form: str, heading: str) -> None:
    """Shade and print a value for each gamma and rho."""
    grid = values.unstack("gamma").iloc[:, ::-1]
    cells = grid.to_numpy(float)
    ax.imshow(cells, "Blues", origin="lower", aspect="auto", vmin=0)
    for (row, column), value in np.ndenumerate(cells):
        colour = "white" if value > 0.6 * cells.max() else INK
        ax.text(column, row, form.format(value), ha="center", va="center", color=colour, fontsize=9)
    ax.set_xticks(range(cells.shape[1]), labels=[f"{1 - gamma:.3g}" for gamma in grid.columns])
    ax.set_yticks(range(len(cells)), labels=[f"{rho:g}" for rho in grid.index])
    ax.set(xlabel="Temporal correlation, 1 - gamma", ylabel="Spatial correlation, rho")
    ax.set_title(heading, loc="left", fontsize=11)
