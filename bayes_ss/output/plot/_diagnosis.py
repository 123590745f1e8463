"""A diagnosis in one picture, and the methods side by side."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from bayes_ss.analysis.diagnosis.identifiability import Diagnosis
from bayes_ss.analysis.uncertainty import profiles
from bayes_ss.engines.costs import MANY_REFITS
from bayes_ss.inference.result import draws_by_clones, engine_of
from bayes_ss.output.blocks import percent
from bayes_ss.output.plot._likelihood import contours, draw_curve, mark_modes, name_axes
from bayes_ss.output.plot._sampling import draw_variances
from bayes_ss.output.plot._style import BLUE, GREEN, GREY, ORANGE, RED, panels, title
from bayes_ss.spec.model import label

_VERDICT_COLOURS = {"estimable": GREEN, "weak": "#A66F00", "boundary": BLUE, "not_estimable": RED}


def diagnosis(result: Diagnosis) -> Figure:
    """Plot each parameter under its verdict, then the ridge, then the variances under cloning.

    A built-in model shows profile likelihoods. Your own shows the posterior at the fewest and at
    the most clones.

    Parameters
    ----------
    result : Diagnosis

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = ss.plot.diagnosis(ss.diagnose("example:redstart", "gss", seed=1))
    """
    fit, clone, ridge = result.fit, result.clone, result.ridge
    exact = profiles.has_profile(fit)
    draws = draws_by_clones(clone)
    ends = {clones: draws[clones] for clones in (min(draws), max(draws))} if draws else {}
    points = (
        None if engine_of(fit).costs.affords(MANY_REFITS) else 21
    )  # each of its points is a climb
    has_ridge = len(ridge) > 1
    figure, each_ax = panels(len(result.params) + has_ridge + bool(draws), 3, (3.8, 3.0))
    for (name, verdict), ax in zip(result.verdicts.items(), each_ax, strict=False):
        if exact:
            draw_curve(ax, name, profiles.profile(fit, name, points=points), 0.95)
        else:
            _histograms(ax, name, ends)
        text = f"{name}: {verdict.replace('_', ' ')}"
        ax.set_title(text, color=_VERDICT_COLOURS[verdict], fontsize=10, parse_math=False)
    if has_ridge:
        ax = each_ax[len(result.params)]
        variances = [name for name in ridge.index if name in ("sigma2", "beta2", "tau2")]
        name, other = variances if len(variances) == 2 else ridge.abs().nlargest(2).index
        if exact:
            contours(ax, profiles.profile(fit, name, other, points=points and 11), name, other)
            mark_modes(ax, fit, name, other)
        else:
            for values, colour in zip(ends.values(), (GREY, BLUE), strict=False):
                ax.plot(values[name], values[other], ".", ms=1.5, alpha=0.4, color=colour)
        name_axes(ax, name, other)
        ax.set_title("The ridge" + ": 50% to 99% regions" * exact, fontsize=10)
    if clone is not None:
        draw_variances(each_ax[-1], clone)
        each_ax[-1].set_title("Cloning: level lines are not estimable", fontsize=10)
    title(figure, fit.data, f"what the data can estimate in {label(fit.model)}")
    return figure


def side_by_side(table: pd.DataFrame) -> Figure:
    """Plot each method's estimate and interval, for each parameter.

    Parameters
    ----------
    table : pandas.DataFrame
        From `bayes_ss.side_by_side`.

    Returns
    -------
    matplotlib.figure.Figure
        An arrow marks an interval that runs off its panel.

    Examples
    --------
    >>> figure = ss.plot.side_by_side(ss.side_by_side("example:redstart", "gss", seed=1))
    """
    groups = dict(list(table.groupby("parameter", sort=False)))
    figure, each_ax = panels(len(groups), 2 if len(groups) == 4 else 3, (3.8, 2.3))
    for (name, rows), ax in zip(groups.items(), each_ax, strict=True):
        left, right = _window(rows)
        for height, row in enumerate(rows.itertuples()):
            colour = ORANGE if row.method in ("map", "bayes") else BLUE
            ax.plot(np.clip([row.lower, row.upper], left, right), [height] * 2, color=colour)
            ax.plot(np.clip(row.estimate, left, right), height, "o", color=colour, clip_on=False)
            for beyond, end, arrow in (
                (row.lower < left, left, "<"),
                (row.upper > right, right, ">"),
            ):
                if beyond:
                    ax.plot(end, height, arrow, color=colour, clip_on=False)
        ax.set_yticks(range(len(rows)), labels=rows["method"])
        ax.set(xlim=(left, right), ylim=(len(rows) - 0.5, -0.5))
        ax.set_xlabel(name, parse_math=False)
        ax.xaxis.set_major_locator(MaxNLocator(5))
    text = f"Estimates and {percent(table.attrs['level'])} intervals, by method"
    figure.suptitle(text, x=0.01, ha="left", fontsize=11)
    return figure


def _histograms(ax: Axes, name: str, ends: dict[int, dict[str, np.ndarray]]) -> None:
    for (clones, values), colour in zip(ends.items(), (GREY, BLUE), strict=False):
        heights, edges = np.histogram(values[name], 30)
        ax.stairs(
            heights / heights.max(),
            edges,
            fill=True,
            alpha=0.5,
            color=colour,
            label=f"K = {clones}",
        )
    ax.set_yticks([])
    ax.set_xlabel(name, parse_math=False)
    if ends:
        ax.legend(frameon=False, fontsize=9)


def _window(rows: pd.DataFrame) -> tuple[float, float]:
    """Span the estimates and the typical interval, so that one huge interval hides nothing."""
    estimates, lower, upper = (
        rows[name][np.isfinite(rows[name])] for name in ("estimate", "lower", "upper")
    )
    middle = pd.concat([estimates, pd.Series([lower.median(), upper.median()])])
    width = middle.max() - middle.min() or 1.0
    shown = pd.concat([middle, lower, upper])
    shown = shown[shown.between(middle.min() - width, middle.max() + width)]
    return shown.min() - 0.06 * width, shown.max() + 0.06 * width
