"""The plot of what happened."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bayes_ss._arrays import Floats
from bayes_ss.analysis.trend.realised import Period
from bayes_ss.analysis.trend.states import state_table
from bayes_ss.analysis.trend.trends import Trend
from bayes_ss.data.times.labels import from_to
from bayes_ss.engines.paths import median_and_limits
from bayes_ss.inference.ensemble import ensemble_of
from bayes_ss.inference.result import Fit, engine_of
from bayes_ss.output.blocks import percent, with_limits
from bayes_ss.output.plot._several import draw_series
from bayes_ss.output.plot._style import (
    BLUE,
    INK,
    RED,
    abundance_axis,
    axes,
    legend_below,
    time_axis,
    title,
)

_ROOM = 0.11  # of the height of the axes, for each bracket and its label


def trend(result: Trend, ax: Axes | None = None, *, log: bool = False) -> Axes:
    """Plot the true abundance, with brackets above it for its change and any fall since a peak.

    Parameters
    ----------
    result : Trend
    ax : matplotlib.axes.Axes, optional
    log : bool
        Whether to use a logarithmic axis.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plot.trend(ss.trend("example:redstart"))
    """
    ax, data, (engine, paths, _) = axes(ax), result.fit.data, ensemble_of(result.fit)
    logs = np.quantile(paths.whole.states[..., 0], median_and_limits(result.level), axis=0)
    if engine.layout.units:
        _draw_sums(ax, result.fit)
    else:
        draw_series(ax, result.fit)
    name = "true abundance" if engine.layout.whole == "population" else engine.layout.whole
    ax.plot(paths.times, np.exp(logs[0]), color=BLUE, label=name)
    band = f"{percent(result.level)} interval"
    ax.fill_between(paths.times, *np.exp(logs[1:]), color=BLUE, alpha=0.2, lw=0, label=band)
    abundance_axis(ax, data, log, has_zero=not data.abundance.all())
    time_axis(ax, data)
    _draw_changes(ax, result, paths.times, np.exp(logs[0]))
    legend_below(ax, columns=3 if engine.layout.units else 6)
    title(ax, data, "what happened")
    return ax


def _draw_changes(ax: Axes, result: Trend, times: Floats, abundance: Floats) -> None:
    """Put a bracket over each period, in room of its own, and mark the levels at its ends."""
    whole = Period(result.start, result.end, result.realised, result.change)
    shown = result.supported if "change_withheld" in result.flags else whole
    if result.loss is not None or result.start < (result.arrival or -np.inf):
        return  # a change from nothing, or to it, has no size
    periods = [(x, colour) for x, colour in ((shown, INK), (result.since_peak, RED)) if x]
    scale, (left, right) = ax.yaxis.get_transform(), ax.get_xlim()
    bottom, top = scale.transform(np.array(ax.get_ylim()))
    higher = bottom + (top - bottom) / (1 - _ROOM * len(periods))
    ax.set_ylim(top=scale.inverted().transform(np.array([higher]))[0])
    for row, (period, colour) in enumerate(periods):
        ends, height = [period.start, period.end], 1 - _ROOM * (row + 0.7)
        style: dict[str, Any] = {"color": colour, "transform": ax.get_xaxis_transform()}
        ax.plot(np.repeat(ends, 2), height - np.array([0.025, 0, 0, 0.025]), lw=1, **style)
        ax.plot(ends, np.interp(ends, times, abundance), "D", ms=8, mfc="none", color=colour)
        text = f"{with_limits(period.change)} {from_to(result.fit.data, *ends)}"
        # The label of a short period near an edge must stay inside the axes.
        middle = (period.start + period.end) / 2
        place = (middle - left) / (right - left)
        side, x = ("left", ends[0]) if place < 0.3 else ("center", middle)
        side, x = ("right", ends[1]) if place > 0.7 else (side, x)
        ax.text(x, height + 0.012, text, ha=side, va="bottom", size=9, parse_math=False, **style)


def _draw_sums(ax: Axes, fit: Fit) -> None:
    """Draw the sum of the counts at each time, hollow where some units were not counted."""
    by_time = state_table(fit, fit.data.times, {}).groupby("time")["observed"]
    sums, is_whole = by_time.sum(), by_time.count() == len(engine_of(fit).layout.units)
    for own, face, name in (
        (sums[is_whole], INK, "sum of the counts"),
        (sums[~is_whole], "white", "sum, with some not counted"),
    ):
        if len(own):
            ax.plot(own.index, own, "o", color=INK, mfc=face, ms=4, zorder=3, label=name)
