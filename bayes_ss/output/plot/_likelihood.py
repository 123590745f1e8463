"""Plots of likelihoods and of their ratios."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.contour import QuadContourSet
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_ss._errors import DataError, check_level
from bayes_ss.analysis.diagnosis.density_dependence import DensityTest
from bayes_ss.analysis.uncertainty import profiles
from bayes_ss.inference.result import Fit
from bayes_ss.output.blocks import percent
from bayes_ss.output.plot._style import BLUE, GREY, INK, ORANGE, RED, axes, panels, title
from bayes_ss.spec.model import label

SHADES = ["#5b9ec9", "#8fbfdc", "#bfdaeb", "#e3eff7"]
_REGIONS = (0.5, 0.8, 0.95, 0.99)


def profile(
    fit: Fit,
    name: str | None = None,
    other: str | None = None,
    ax: Axes | None = None,
    *,
    level: float = 0.95,
) -> Axes | Figure:
    """Plot profile likelihoods: of every free parameter, of one quantity, or of a pair.

    Parameters
    ----------
    fit : Fit
    name, other : str, optional
        As for `bayes_ss.profile`.
    ax : matplotlib.axes.Axes, optional
        Where to draw one quantity or a pair.
    level : float
        The level of the dashed line across a curve.

    Returns
    -------
    matplotlib.axes.Axes, or a matplotlib.figure.Figure if no quantity is named

    Examples
    --------
    >>> fit = ss.fit("example:redstart", "gss", "ml")
    >>> ax = ss.plot.profile(fit, "c")
    """
    check_level(level)
    if name is None:
        if ax is not None or other is not None or not fit.model.free:
            raise DataError("Name the quantity to plot.")
        tables = {each: profiles.profile(fit, each) for each in fit.model.free}
        figure, each_ax = panels(len(tables), 2 if len(tables) == 4 else 3, (3.7, 2.7))
        for (each, table), panel in zip(tables.items(), each_ax, strict=True):
            draw_curve(panel, each, table, level)
        title(figure, fit.data, f"{_subject(fit, table)}; dashed at {percent(level)}")
        return figure
    table = profiles.profile(fit, name, other)
    ax = axes(ax, (6.5, 4.6))
    if other is None:
        draw_curve(ax, name, table, level)
    else:
        filled = contours(ax, table, name, other)
        name_axes(ax, name, other)
        bar = ax.figure.colorbar(filled, ax=ax, label="Confidence region")
        bar.set_ticks(list(filled.levels)[1:], labels=[percent(region) for region in _REGIONS])
        if table.attrs["likelihood"] == fit.method:
            mark_modes(ax, fit, name, other)
    title(ax, fit.data, _subject(fit, table))
    return ax


def density_test(result: DensityTest, ax: Axes | None = None) -> Axes:
    """Plot the test's statistic against its distribution without density dependence.

    Parameters
    ----------
    result : DensityTest
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plot.density_test(ss.density_test("example:redstart", seed=1))
    """
    ax = axes(ax)
    simulated = result.null_statistics[~np.isnan(result.null_statistics)]
    # A strong trend gives a long lower tail that says nothing about the test.
    lowest = min(np.quantile(simulated, 0.01), result.statistic)
    hidden = int(np.sum(simulated < lowest))
    text = "simulated without regulation" + (f" ({hidden} more lie to the left)" if hidden else "")
    span = lowest, max(simulated.max(), result.statistic)
    ax.hist(simulated, bins=50, range=span, color=BLUE, alpha=0.6, label=text)
    observed = f"observed: {result.statistic:.2f}, p = {result.p_value:.3g}"
    ax.axvline(result.statistic, color=RED, label=observed)
    ax.set(xlabel="Twice the log-likelihood ratio (higher favours regulation)", ylabel="Resamples")
    ax.legend(frameon=False, ncols=2, loc="upper center", bbox_to_anchor=(0.5, -0.14))
    title(ax, result.null.data, "test of density dependence")
    return ax


def name_axes(ax: Axes, name: str, other: str) -> None:
    """Label both axes with names that may hold a user's text."""
    ax.set_xlabel(name, parse_math=False)
    ax.set_ylabel(other, parse_math=False)


def contours(ax: Axes, table: pd.DataFrame, name: str, other: str) -> QuadContourSet:
    """Shade the joint confidence regions of a profile surface."""
    surface = table.pivot_table(index=other, columns=name, values="drop").clip(0, 1e3)
    levels = [-1e-9, *(profiles.cutoff(region, 2) for region in _REGIONS)]
    return ax.contourf(surface.columns, surface.index, surface.to_numpy(), levels, colors=SHADES)


def _subject(fit: Fit, table: pd.DataFrame) -> str:
    return f"profile of {label(fit.model)}, by {table.attrs['likelihood']}"


def draw_curve(ax: Axes, name: str, table: pd.DataFrame, level: float) -> None:
    """Draw one profile."""
    cutoff = profiles.cutoff(level)
    ax.plot(table["value"], -table["drop"], color=BLUE)
    ax.axhline(-cutoff, color=GREY, linestyle="--", lw=1)
    ax.set(ylabel="Relative log-likelihood", ylim=(-max(4, 1.5 * cutoff), 0.2))
    ax.set_xlabel(name, parse_math=False)
    ax.xaxis.set_major_locator(MaxNLocator(4))


def mark_modes(ax: Axes, fit: Fit, name: str, other: str) -> None:
    """Mark the local maxima that are in view, and inside the widest region."""
    (left, right), (bottom, top) = ax.get_xlim(), ax.get_ylim()
    modes = profiles.Profiler(fit).modes
    floor = modes[0].loglik - profiles.cutoff(_REGIONS[-1], 2)
    for rank, mode in enumerate(modes):
        x, y = mode.values[name], mode.values[other]
        if mode.loglik > floor and left <= x <= right and bottom <= y <= top:
            ax.plot(x, y, "o", color=ORANGE, markeredgecolor=INK, clip_on=False, zorder=5)
            ax.annotate(f"mode {rank + 1}", (x, y), xytext=(6, 6), textcoords="offset points")
