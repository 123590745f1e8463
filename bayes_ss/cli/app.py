"""The Typer application, and how its failures end."""

import sys
from typing import Annotated, Any

import typer

from bayes_ss._advice import called_by
from bayes_ss._errors import AdvisedError, DataError
from bayes_ss._foresight import route_from
from bayes_ss._version import __version__
from bayes_ss.cli import changes, designs, fits, indices, questions, reading, several, tables
from bayes_ss.cli.advice import PROGRAM, CommandLine, Shell
from bayes_ss.cli.groups import with_groups
from bayes_ss.cli.help import Command, Group

app = typer.Typer(
    cls=Group,
    help="State-space models for population time series.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
_design = typer.Typer(cls=Group, help="Plan a survey.", no_args_is_help=True, rich_markup_mode=None)
app.add_typer(_design, name="design")
_COMMANDS: list[Any] = [
    reading.read,
    questions.report,
    questions.trend,
    indices.index,
    questions.check,
    questions.density_test,
    changes.change_test,
    fits.fit,
    fits.diagnose,
    fits.side_by_side,
    questions.compare,
    questions.forecast,
    questions.risk,
    several.retrospective,
    several.interactions,
    tables.batch,
    tables.examples,
]
for _command in _COMMANDS:
    app.command(cls=Command)(with_groups(_command))
for _command in (designs.sites, designs.replicates):
    _design.command(cls=Command)(with_groups(_command))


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
    arguments = sys.argv[1:] if arguments is None else arguments
    program = typer.main.get_command(app)
    line = CommandLine.parse(program, arguments)
    with called_by(Shell(line)):
        try:
            program(arguments, prog_name=PROGRAM, obj=arguments)
        except AdvisedError as error:
            explained = route_from(line, error) if line.can_be_repeated else error
            print(f"Error: {explained}", file=sys.stderr)
            sys.exit(2 if isinstance(error, DataError) else 1)
