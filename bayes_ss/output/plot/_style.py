"""What the plots share. No global Matplotlib setting is changed."""

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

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
    text = f"{data.name}: {text}" if data.name else text[0].upper() + text[1:]
    if isinstance(where, Axes):
        where.set_title(text, parse_math=False, loc="left", fontsize=11)
    else:
        where.suptitle(text, parse_math=False, x=0.01, ha="left", fontsize=11)
