"""Options that write a plot."""

from pathlib import Path
from typing import Any

import typer

from bayes_ss._errors import DataError
from bayes_ss._files import replacing

_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def picture(subject: str) -> Any:
    """Declare an option that names a picture to write."""
    return typer.Option(metavar="FILE", callback=_checked, help=f"Plot {subject}.")


def draw_to_files() -> None:
    """Keep Matplotlib from looking for a screen."""
    import matplotlib  # slow to import, and seldom needed

    matplotlib.use("agg")


def write_picture(path: Path | None, plot_name: str, *subjects: object, **options: Any) -> None:
    """Draw one of the package's plots into a file, if one was asked for."""
    if path is None:
        return
    draw_to_files()
    import matplotlib.pyplot as plt

    from bayes_ss.output import plot

    figure = getattr(plot, plot_name)(*subjects, **options).figure
    with replacing(path) as draft:
        figure.savefig(draft, dpi=150, format=path.suffix[1:])
    plt.close(figure)


def _checked(path: Path | None) -> Path | None:
    if path is not None and path.suffix.lower() not in _SUFFIXES:
        raise DataError(f"The name of a picture must end in one of: {', '.join(_SUFFIXES)}.")
    return path
