"""Plots of several series, and of a retrospective analysis."""

import itertools

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from bayes_ss._errors import DataError
from bayes_ss.analysis.outlook.retrospect import Retrospective
from bayes_ss.analysis.trend.states import states
from bayes_ss.data.times.labels import label_at
from bayes_ss.inference.result import Fit, engine_of, values_of
from bayes_ss.output.blocks import percent
from bayes_ss.output.plot._style import (
    BLUE,
    GREEN,
    INK,
    ORANGE,
    PINK,
    RED,
    abundance_axis,
    axes,
    draw_counts,
    legend_below,
    panels,
    time_axis,
    title,
)

_ROOM = 30.0  # how many times above or below the counts an axis may reach


def series(fit: Fit, *, kind: str = "smoothed", level: float = 0.95) -> Figure:
    """Plot every series about the abundance of its population, with a panel for each population.

    Parameters
    ----------
    fit : Fit
        A fit of the joint model. Each series is brought to the scale of its population.
    kind, level : optional
        As for `bayes_ss.states`.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = ss.plot.series(ss.fit("example:colonies", "joint"))
    """
    engine = engine_of(fit)
    if not engine.layout.population_of:
        raise DataError(f"This needs the model joint, not {fit.model.name}.")
    table, count = states(fit, kind, level=level), len(engine.layout.units) or 1
    columns = 1 if count == 1 else 2 if count in (2, 4) else 3
    figure, made = panels(count, columns, (7.5, 4.6) if count == 1 else (9.6 / columns, 2.6))
    for unit, ax in enumerate(made):
        own = (
            table[table["population"] == engine.layout.units[unit]]
            if engine.layout.units
            else table
        )
        ax.plot(own["time"], own["estimate"], color=BLUE)
        ax.fill_between(own["time"], own["lower"], own["upper"], color=BLUE, alpha=0.2, lw=0)
        if draw_series(ax, fit, unit) > 1:
            legend = ax.legend(frameon=False, fontsize=8, ncols=1 + 2 * (count == 1))
            for text in legend.get_texts():
                text.set_parse_math(False)
        seen = fit.data.abundance[engine.layout.unit_index == unit]
        abundance_axis(ax, fit.data, log=True, has_zero=not seen.all())
        # Far outside its counts a band may span many powers of ten, and would flatten the rest.
        shown = pd.concat([own["estimate"], own["observed"]])
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, shown.min() / _ROOM), min(top, shown.max() * _ROOM))
        time_axis(ax, fit.data, ticks=8 // columns + 1)
        if engine.layout.units:
            ax.set_title(engine.layout.units[unit], parse_math=False, loc="left", fontsize=10)
            ax.set(xlabel="", ylabel=ax.get_ylabel() * (unit % columns == 0))
    title(figure, fit.data, f"counts and true abundance, with its {percent(level)} interval")
    return figure


def draw_series(ax: Axes, fit: Fit, unit: int = 0) -> int:
    """Draw the counts of one population on its own scale, and return the number of series."""
    engine, data = engine_of(fit), fit.data
    if not engine.layout.series:
        if engine.layout.rows_count_whole:
            draw_counts(ax, data)
        return 1
    counts = data.abundance / data.effort / engine.binding.scale_of_rows(values_of(fit))
    members = np.unique(engine.layout.series_index[engine.layout.unit_index == unit])
    styles = itertools.cycle(itertools.product("os^Dv*", (INK, ORANGE, GREEN, RED, PINK)))
    for member, (marker, colour) in zip(members, styles, strict=False):
        own, name = engine.layout.series_index == member, engine.layout.series[member]
        # Matplotlib leaves a label that begins with an underscore out of the legend.
        ax.plot(data.time[own], counts[own], marker, color=colour, ms=3.5, label=f" {name}")
    return members.size


def retrospective(result: Retrospective, ax: Axes | None = None) -> Axes:
    """Plot the abundance as each earlier assessment would have estimated it.

    Parameters
    ----------
    result : Retrospective
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plot.retrospective(ss.retrospective("example:redstart", 2))
    """
    ax, data, most = axes(ax), result.fit.data, result.paths["left_out"].max()
    for count, own in result.paths.groupby("left_out"):
        colour = colormaps["autumn"](0.75 * count / most) if count else BLUE
        name = f"to {label_at(data, own['time'].iloc[-1])}"
        ax.plot(
            own["time"],
            own["estimate"],
            "-o",
            color=colour,
            markevery=[-1],
            ms=5,
            lw=1.2 if count else 2,
            label=name,
        )
        if not count:
            ax.fill_between(own["time"], own["lower"], own["upper"], color=BLUE, alpha=0.15, lw=0)
    abundance_axis(ax, data, log=True)
    time_axis(ax, data)
    legend_below(ax)
    title(ax, data, "how earlier assessments would have read")
    return ax
