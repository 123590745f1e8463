"""The Typer application, and how its failures end."""

import sys
from typing import Annotated

import typer

from bayes_ss._errors import DataError, EstimationError
from bayes_ss._version import __version__
from bayes_ss.cli import commands

app = typer.Typer(
    help="State-space models for population time series.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for _command in commands.ALL:
    app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"bayes-ss {__version__}")
        raise typer.Exit


@app.callback()
def _common(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    pass


def run(arguments: list[str] | None = None) -> None:
    """Run the command. The exit status is 1 if no estimate exists and 2 for bad input."""
    try:
        app(arguments, prog_name="bayes-ss")
    except (DataError, EstimationError) as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2 if isinstance(error, DataError) else 1)
