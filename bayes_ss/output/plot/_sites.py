"""Plots of many sites."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bayes_ss.analysis.trend import site_trends as analysis
from bayes_ss.inference.result import Fit
from bayes_ss.output.blocks import unit_column
from bayes_ss.output.plot._style import (
    BLUE,
    GREY,
    INK,
    abundance_axis,
    axes,
    legend_below,
    time_axis,
    title,
)


def site_trends(fit: Fit, ax: Axes | None = None) -> Axes:
    """Map each site's own trend.

    Parameters
    ----------
    fit : Fit
        A fit of the spatial model.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> fit = ss.fit(ss.read("example:spatial_small", site="site", coords=("x", "y")), "spatial")
    >>> ax = ss.plot.site_trends(fit)
    """
    table, lonlat = analysis.site_trends(fit), getattr(fit.data, "lonlat", False)
    ax, reach = axes(ax, (6.8, 4.6)), table["estimate"].abs().max() or 1.0
    colours: dict[str, Any] = {"cmap": "RdBu", "vmin": -reach, "vmax": reach, "edgecolors": GREY}
    points = ax.scatter(table["x"], table["y"], 60, table["estimate"], **colours)
    ax.figure.colorbar(points, ax=ax, label=f"Trend per {fit.data.unit or 'step'}")
    ax.set_aspect(1 / max(np.cos(np.radians(table["y"].mean())), 0.1) if lonlat else 1, "datalim")
    ax.set(xlabel="Longitude" if lonlat else "x", ylabel="Latitude" if lonlat else "y")
    title(ax, fit.data, "each site's trend")
    return ax


def draw_sites(fit: Fit, table: pd.DataFrame, ax: Axes, kind: str) -> Axes:
    """Draw each site's abundance from a table of states, and their geometric mean."""
    unit = unit_column(table)
    logs = np.log(table.pivot(index="time", columns=unit, values="estimate"))
    lines = ax.plot(logs.index, np.exp(logs), color=BLUE, lw=0.7, alpha=0.35)
    lines[0].set_label(f"each {unit}, {kind.replace('_', '-')}")
    ax.plot(logs.index, np.exp(logs.mean(axis=1)), color=INK, lw=2, label="their geometric mean")
    abundance_axis(ax, fit.data, log=True, has_zero=False)
    time_axis(ax, fit.data)
    legend_below(ax)
    title(ax, fit.data, f"abundance at {logs.shape[1]} {unit}s, by {fit.method}")
    return ax
