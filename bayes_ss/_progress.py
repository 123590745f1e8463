"""Progress on standard error, and only on a terminal."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_display: ContextVar[Any] = ContextVar("display", default=None)
_is_silent = ContextVar("is_silent", default=False)
_said: set[str] = set()


@contextmanager
def progress(text: str, total: int | None = None) -> Iterator[Callable[[int], None]]:
    """Show a line while a block runs. The block gets a function that advances it."""
    if not _is_shown():
        yield lambda amount: None
        return
    with _shared_display() as display:
        task = display.add_task(text, total=total)
        try:
            yield lambda amount: display.advance(task, amount)
        finally:
            display.remove_task(task)


def say_once(text: str) -> None:
    """Print a notice that stays, unless this process already has."""
    if _is_shown() and text not in _said:
        _said.add(text)
        print(text, file=sys.stderr, flush=True)


def _is_shown() -> bool:
    return not _is_silent.get() and bool(sys.stderr and sys.stderr.isatty())


@contextmanager
def silence() -> Iterator[None]:
    """Show no progress from inside a block."""
    token = _is_silent.set(True)
    try:
        yield
    finally:
        _is_silent.reset(token)


@contextmanager
def _shared_display() -> Iterator[Any]:
    """Open one display for the outermost block, which nested blocks add their lines to."""
    if _display.get() is not None:
        yield _display.get()
        return
    from rich.console import Console
    from rich.progress import (
        BarColumn,
        Progress,
        TextColumn,
        TimeElapsedColumn,
        TimeRemainingColumn,
    )
    from rich.text import Text

    class TimeLeft(TimeRemainingColumn):
        def render(self, task: Any) -> Text:
            return Text() if task.time_remaining is None else super().render(task) + " left"

    text = TextColumn("{task.description}", markup=False)
    columns = text, BarColumn(), TimeElapsedColumn(), TimeLeft()
    console = Console(stderr=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as display:
        token = _display.set(display)
        try:
            yield display
        finally:
            _display.reset(token)
