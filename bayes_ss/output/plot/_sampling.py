"""Plots of draws."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from bayes_ss._errors import DataError, EstimationError
from bayes_ss.analysis.uncertainty import profiles
from bayes_ss.engines.costs import MANY_REFITS
from bayes_ss.inference import fitting
from bayes_ss.inference.result import Fit, draws_of, engine_of, posterior_of, statistics_of
from bayes_ss.output.plot._likelihood import SHADES, contours
from bayes_ss.output.plot._style import BLUE, GREEN, GREY, INK, ORANGE, PINK, RED, axes, title
from bayes_ss.spec.model import label


def pairs(fit: Fit) -> Figure:
    """Plot the draws of each pair of parameters and any divergences, over the likelihood.

    Parameters
    ----------
    fit : Fit
        A sampled fit. Under a Bayesian fit of a Gaussian model are the joint 50%, 80%, 95% and
        99% regions of the ML profile likelihood.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> fit = ss.fit("example:redstart", "gss", "bayes", seed=1)
    >>> figure = ss.plot.pairs(fit)
    """
    from bayes_ss.graph.compat import plot_pairs

    names = list(fit.model.free)
    if len(names) < 2:
        raise DataError("A plot of pairs needs two or more free parameters.")
    panels = plot_pairs(_scalar_draws(fit), names, INK, RED)
    exact = _exact_fit(fit)
    for (name, other), ax in panels.items():
        limits = {"xlim": ax.get_xlim(), "ylim": ax.get_ylim()}
        if exact is not None:
            xs, ys = (
                np.unique(np.clip(np.linspace(low, high, 35), *fit.model.quantities[each].domain))
                for each, (low, high) in zip((name, other), limits.values(), strict=True)
            )
            surface = profiles.profile(exact, name, other, values=xs, other_values=ys)
            contours(ax, surface, name, other).set_zorder(0)
        ax.set(**limits)
    figure = next(iter(panels.values())).figure
    handles: list[Any] = [
        Line2D([], [], color=INK, marker=".", ls="", label="draws"),
        Line2D(
            [],
            [],
            color=RED,
            marker="o",
            ls="",
            label=f"divergences: {fit.diagnostics['divergences']}",
        ),
    ]
    if exact is not None:
        handles.append(Patch(color=SHADES[1], label="likelihood regions, 50% to 99%"))
    figure.legend(handles=handles, loc="upper right", frameon=False, bbox_to_anchor=(1, 0.95))
    return _titled(figure, fit, "pairs of draws")


def trace(fit: Fit) -> Figure:
    """Plot each chain's draws in order, through ArviZ.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> fit = ss.fit("example:redstart", "gss", "bayes", seed=1)
    >>> figure = ss.plot.trace(fit)
    """
    from bayes_ss.graph.compat import plot_chains

    return _titled(plot_chains("trace", _scalar_draws(fit), list(fit.model.free)), fit, "chains")


def ranks(fit: Fit) -> Figure:
    """Plot the ranks of each chain's draws, through ArviZ. Chains that mix have uniform ranks.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> fit = ss.fit("example:redstart", "gss", "bayes", seed=1)
    >>> figure = ss.plot.ranks(fit)
    """
    from bayes_ss.graph.compat import plot_chains

    return _titled(plot_chains("rank", _scalar_draws(fit), list(fit.model.free)), fit, "ranks")


def cloning(fit: Fit, ax: Axes | None = None) -> Axes:
    """Plot each posterior variance against the number of clones, beside the 1 / K line.

    Parameters
    ----------
    fit : Fit
        A fit by data cloning.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> ax = ss.plot.cloning(ss.fit("example:redstart", "gss", "clone", seed=1))
    """
    if fit.cloning is None:
        raise DataError(f"This is a {fit.method} fit. Fit with the method 'clone'.")
    ax = axes(ax, (6, 4.2))
    draw_variances(ax, fit)
    title(ax, fit.data, f"cloning {label(fit.model)}")
    return ax


def draw_variances(ax: Axes, fit: Fit) -> None:
    """Draw the variances of a cloned fit."""
    assert fit.cloning is not None
    variances = fit.cloning.variances
    clones = variances.index.to_numpy()
    colours, markers = [BLUE, ORANGE, GREEN, RED, PINK], "os^Dv<>"
    for i, name in enumerate(variances):
        style = {"color": colours[i % len(colours)], "marker": markers[i % len(markers)]}
        ax.loglog(clones, variances[name] / variances[name].iloc[0], ms=4, label=name, **style)
    ax.loglog(clones, clones[0] / clones, color=GREY, ls="--", label="1 / K")
    ax.set_xticks(clones, labels=map(str, clones))
    ax.set_xticks([], minor=True)
    ax.set(xlabel="Clones, K", ylabel="Variance, relative to the first")
    for text in ax.legend(frameon=False, fontsize=9).get_texts():
        text.set_parse_math(False)


def _scalar_draws(fit: Fit) -> Any:
    """Return the draws with a scalar variable for each parameter."""
    import xarray as xr

    from bayes_ss.graph.compat import inference_data

    if posterior_of(fit) is None:
        raise DataError(f"A {fit.method} fit has no draws. Fit by bayes or clone.")
    statistics, draws = statistics_of(fit), draws_of(fit)
    like = statistics["diverging"]
    columns = {name: (like.dims, draws[name].reshape(like.shape)) for name in fit.model.free}
    return inference_data(
        {"posterior": xr.Dataset(columns, like.coords), "sample_stats": statistics}
    )


def _exact_fit(fit: Fit) -> Fit | None:
    """Return a fit whose profiles are on the scale of the draws, if there is one."""
    if fit.method == "bayes" and engine_of(fit).costs.affords(MANY_REFITS):
        for method in ("ml", "reml"):
            try:
                exact = fitting.fit(fit.data, fit.model, method)
            except EstimationError:
                continue
            return exact if profiles.has_profile(exact) else None
    return None


def _titled(figure: Any, fit: Fit, what: str) -> Figure:
    figure.set_layout_engine("constrained")
    title(figure, fit.data, f"{what} of {label(fit.model)}")
    return figure
