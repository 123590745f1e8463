"""How an option is declared."""

from typing import Any

import typer


def option(text: str, metavar: str | None = None, *names: str) -> Any:
    """Declare an option."""
    return typer.Option(*names, help=text, metavar=metavar, show_default=metavar is None)


def flag(name: str, text: str) -> Any:
    """Declare an option that takes no value."""
    return typer.Option(name, help=text)
