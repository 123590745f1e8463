"""The plot of what happened."""

import numpy as np
from matplotlib.axes import Axes

from bayes_ss.analysis.trend.realised import Period
from bayes_ss.analysis.trend.states import state_table
from bayes_ss.analysis.trend.trends import Trend
from bayes_ss.data.time_labels import label_at
from bayes_ss.engines.paths import median_and_limits
from bayes_ss.inference.ensemble import ensemble_of
from bayes_ss.inference.result import Fit, engine_of
from bayes_ss.output.blocks import percent, signed
from bayes_ss.output.plot._several import draw_series
from bayes_ss.output.plot._style import (
    BLUE,
    INK,
    ORANGE,
    RED,
    abundance_axis,
    axes,
    legend_below,
    time_axis,
    title,
)


def trend(result: Trend, ax: Axes | None = None, *, log: bool = False) -> Axes:
    """Plot the true abundance, with an arrow for its change and one for any fall since a peak.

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
    if engine.units:
        _draw_sums(ax, result.fit)
    else:
        draw_series(ax, result.fit)
    name = "true abundance" if engine.whole == "population" else engine.whole
    ax.plot(paths.times, np.exp(logs[0]), color=BLUE, label=name)
    band = f"{percent(result.level)} interval"
    ax.fill_between(paths.times, *np.exp(logs[1:]), color=BLUE, alpha=0.2, lw=0, label=band)
    whole = Period(result.start, result.end, result.realised, result.change)
    shown = result.supported if "change_withheld" in result.flags else whole
    has_no_size = result.loss is not None or result.start < (result.arrival or -np.inf)
    for period, colour in () if has_no_size else ((shown, ORANGE), (result.since_peak, RED)):
        if period is not None:
            start, end = ((t, np.exp(np.interp(t, paths.times, logs[0]))) for t in period[:2])
            arrow = {"arrowstyle": "-|>", "color": colour, "lw": 2, "shrinkA": 0, "shrinkB": 0}
            ax.annotate("", end, start, arrowprops=arrow)
            ax.annotate(
                f"{signed(period.change.estimate)} from {'time ' * (not data.unit)}"
                f"{label_at(data, period.start)}",
                (
                    (start[0] + end[0]) / 2,
                    np.sqrt(start[1] * end[1]) if log else (start[1] + end[1]) / 2,
                ),
                xytext=(0, 22),
                textcoords="offset points",
                ha="center",
                va="center",
                fontweight="bold",
                bbox={"boxstyle": "round", "fc": "white", "ec": colour, "alpha": 0.85},
                parse_math=False,
            )
    abundance_axis(ax, data, log, has_zero=not data.abundance.all())
    time_axis(ax, data)
    legend_below(ax)
    title(ax, data, "what happened")
    return ax


def _draw_sums(ax: Axes, fit: Fit) -> None:
    """Draw the sum of the counts at each time, hollow where some units were not counted."""
    by_time = state_table(fit, fit.data.times, {}).groupby("time")["observed"]
    sums, is_whole = by_time.sum(), by_time.count() == len(engine_of(fit).units)
    for own, face, name in (
        (sums[is_whole], INK, "sum of the counts"),
        (sums[~is_whole], "white", "sum, with some not counted"),
    ):
        if len(own):
            ax.plot(own.index, own, "o", color=INK, mfc=face, ms=4, zorder=3, label=name)
