"""Options that several commands share, and what is done with them."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from bayes_ss._errors import DataError
from bayes_ss.output.blocks import Block, to_text
from bayes_ss.output.records import Record, to_json
from bayes_ss.spec.model import Model
from bayes_ss.spec.registry import MODELS, as_model

File = Annotated[
    str, typer.Argument(metavar="FILE", help="A CSV file, or an example such as example:redstart.")
]
Time = Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of times.")]
Value = Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of abundances.")]
Effort = Annotated[str | None, typer.Option(metavar="COLUMN", help="The column of survey effort.")]
Observation = Annotated[
    str | None, typer.Option(help="lognormal (the default), poisson or negbin.")
]
SharedError = Annotated[
    bool, typer.Option("--shared-error", help="Let the replicates of a time share an error.")
]
Level = Annotated[float, typer.Option(help="The level of the intervals.")]
Resamples = Annotated[int, typer.Option(help="The number of bootstrap resamples.")]
Seed = Annotated[int | None, typer.Option(min=0, help="Makes random results repeatable.")]
# Every command takes the common options, so that a script can pass one set to them all.
Unused = Annotated[float | None, typer.Option(hidden=True)]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
ModelName = Annotated[str, typer.Option("--model", help=f"{', '.join(MODELS)}, or a .py file.")]
Nonstationary = Annotated[
    bool, typer.Option("--nonstationary", help="Start from x0 rather than the stationary law.")
]
Fix = Annotated[
    list[str] | None, typer.Option(metavar="NAME=VALUE", help="Fix a parameter. May be repeated.")
]

_PICTURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg", ".jpeg")


def picture_option(subject: str) -> Any:
    """Declare an option that names a picture to write."""
    return typer.Option(metavar="FILE", callback=_checked_picture, help=f"Plot {subject}.")


def parse_clones(text: str | None) -> int | list[int] | None:
    """Read a cap on the clones, or a sequence of them."""
    if text is None:
        return None
    try:
        numbers = [int(each) for each in text.split(",")]
    except ValueError:
        raise DataError(f"--clones takes whole numbers, such as 1,4,16, not {text!r}.") from None
    return numbers if len(numbers) > 1 else numbers[0]


def chosen_model(
    name: str,
    nonstationary: bool,
    fix: list[str] | None,
    observation: str | None,
    shared_error: bool,
) -> Model:
    """Return the model that the options describe."""
    return as_model(
        name, False if nonstationary else None, _parse_fixed(fix), observation, shared_error or None
    )


def _parse_fixed(pairs: list[str] | None) -> dict[str, float]:
    fixed = {}
    for pair in pairs or []:
        name, _, text = (part.strip() for part in pair.partition("="))
        if name in fixed:
            raise DataError(f"--fix gives {name} twice.")
        try:
            fixed[name] = float(text)
        except ValueError:
            raise DataError(f"--fix takes NAME=VALUE, such as tau2=0.1, not {pair!r}.") from None
    return fixed


def show(as_json: bool, record: Record, blocks: list[Block]) -> None:
    """Print a result."""
    print(to_json(record) if as_json else to_text(blocks))


def checked_output(path: Path | None) -> Path | None:
    """Refuse a file that cannot be written, before any work is done."""
    if path is not None and (path.is_dir() or not os.access(path.parent, os.W_OK)):
        raise DataError(f"Cannot write {path}: give a file name in a folder that you can write to.")
    return path


def write(path: Path | None, writer: Callable[[Path], object]) -> None:
    """Write a file, if one was asked for."""
    try:
        if path is not None:
            writer(path)
    except OSError as error:
        raise DataError(f"Cannot write {path}: {error.strerror or error}.") from error


def write_picture(path: Path | None, plot_name: str, subject: object, **options: Any) -> None:
    """Draw one of the package's plots into a file, if one was asked for."""
    if path is None:
        return
    import matplotlib  # slow to import, and seldom needed

    matplotlib.use("agg")
    import matplotlib.pyplot as plt

    from bayes_ss.output import plot

    figure = getattr(plot, plot_name)(subject, **options).figure
    write(path, lambda target: figure.savefig(target, dpi=150))
    plt.close(figure)


def _checked_picture(path: Path | None) -> Path | None:
    if path is not None and path.suffix.lower() not in _PICTURE_SUFFIXES:
        raise DataError(
            f"The name of a picture must end in one of: {', '.join(_PICTURE_SUFFIXES)}."
        )
    return checked_output(path)
