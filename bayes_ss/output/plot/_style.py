"""What the plots share. No global Matplotlib setting is changed."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from bayes_ss.data.observations import Observations

# From the Okabe-Ito palette, which readers with any colour vision can tell apart.
BLUE, ORANGE, GREEN, RED, PINK = "#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7"
INK, GREY = "#222222", "#888888"


def axes(ax: Axes | None, size: tuple[float, float] = (7.5, 4.2)) -> Axes:
    """Return the user's axes, or new ones."""
    return panels(1, 1, size)[1][0] if ax is None else ax


def panels(
    count: int, columns: int, size: tuple[float, float] = (3.3, 2.7)
) -> tuple[Figure, list[Axes]]:
    """Make a figure with `count` panels of a size."""
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    made = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for ax in made:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, made


def title(where: Axes | Figure, data: Observations, text: str) -> None:
    """Put the population's name before a title, exactly as it was typed."""
    gap = " " if len(f"{data.name}{text}") < 68 else "\n"
    text = f"{data.name}:{gap}{text}" if data.name else text[0].upper() + text[1:]
    if isinstance(where, Axes):
        where.set_title(text, parse_math=False, loc="left", fontsize=11)
    else:
        where.suptitle(text, parse_math=False, x=0.01, ha="left", fontsize=11)


def legend_below(ax: Axes, columns: int = 6) -> None:
    """Put the legend under the axes."""
    place: dict[str, Any] = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.14)}
    for text in ax.legend(frameon=False, ncols=columns, fontsize=9, **place).get_texts():
        text.set_parse_math(False)


def draw_counts(ax: Axes, data: Observations) -> None:
    """Draw the counts, per unit of effort."""
    counts = data.abundance / data.effort
    ax.plot(data.time, counts, "o", color=INK, ms=4, label="counts", zorder=3, clip_on=False)


def abundance_axis(ax: Axes, data: Observations, log: bool, has_zero: bool = False) -> None:
    """Label the vertical axis. A logarithmic one that shows zero is linear below one count."""
    ax.set_ylabel("Abundance" + " per unit of effort" * data._has_effort)
    if not log:
        ax.set_ylim(bottom=0)
        return
    if has_zero:
        ax.set_yscale("symlog", linthresh=1 / np.median(data.effort), linscale=0.4)
        ax.autoscale_view()
        ax.set_ylim(bottom=0)
    else:
        ax.set_yscale("log")
        decades = np.ptp(np.log10(ax.get_ylim()))
        locator = LogLocator(subs=(1,) if decades > 3 else (1, 2, 5))
        ax.yaxis.set_major_locator(locator if decades > 1 else MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(FuncFormatter(_tick))
    ax.yaxis.set_minor_formatter(NullFormatter())


def _tick(value: float, _: int) -> str:
    return f"{value:,.0f}" if 10_000 <= value < 1e9 else f"{value:g}"


def time_axis(ax: Axes, data: Observations, ticks: int = 8) -> None:
    """Label the horizontal axis, with the user's own labels where they fall on whole times."""
    whole = bool(np.all(data.times % 1 == 0))
    ax.xaxis.set_major_locator(MaxNLocator(ticks, integer=whole, steps=[1, 2, 5, 10]))
    ax.ticklabel_format(axis="x", useOffset=False)
    if whole and data.labels:
        ax.xaxis.set_major_formatter(FuncFormatter(lambda time, _: data._label(time)))
    ax.set_xlabel((data.unit or "time").title())
