"""Advice as data: the options that would mend something, spelt for whoever called."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, Self


@dataclass(frozen=True)
class Remedy:
    """Options that would mend an error, or settle a caution.

    Attributes
    ----------
    when : str
        When it applies, such as "If 999 marks a missing count". It may be empty.
    options : mapping
        By their names in Python. None means that an option is to be left out. Those of `where`
        and `missing` add to any that were given.
    function : str or None
        The function that takes them, such as "read", or None for the one that was called.
    is_likely : bool
        Whether a corrected command may assume it. The others are only offered.

    Examples
    --------
    >>> try:
    ...     ss.read("example:colonies")
    ... except ss.DataError as error:
    ...     print(error.remedies[0].options)
    {'series': 'colony'}
    """

    when: str
    options: Mapping[str, Any]
    function: str | None = None
    is_likely: bool = True

    @property
    def added(self) -> dict[str, Any]:
        """The options to give."""
        return {name: value for name, value in self.options.items() if value is not None}

    @property
    def dropped(self) -> list[str]:
        """The options to leave out."""
        return [name for name, value in self.options.items() if value is None]


def offer(remedy: Remedy) -> Remedy:
    """Mark a remedy that only the user can know to be right."""
    return replace(remedy, is_likely=False)


class Caller:
    """How advice is put to a caller in Python. The command has its own."""

    def option(self, name: str) -> str:
        """Write the name of an option."""
        return f"{name}="

    def to_add(self, remedy: Remedy) -> str:
        """Write what a remedy adds, or nothing if it only leaves options out."""
        arguments = [f"{name}={value!r}" for name, value in remedy.added.items()]
        if remedy.function is None or (remedy.dropped and not arguments):
            return ", ".join(arguments)
        return f"ss.{remedy.function}({', '.join(['...', *arguments])})"

    def to_drop(self, remedy: Remedy) -> list[str]:
        """Write the options that a remedy leaves out."""
        return [self.option(name) for name in remedy.dropped]

    def can_follow(self, remedy: Remedy) -> bool:
        """Tell whether a remedy would be accepted, as far as that can be known."""
        return True

    def notice(self, cause: str, remedies: Sequence[Remedy]) -> None:
        """Hear of a warning."""

    def corrected(self, remedies: Sequence[Remedy]) -> str | None:
        """Return the whole call with some remedies, if it can be written."""
        return None

    def for_workers(self) -> "Caller":
        """Return the caller of each series of a batch, which may be in another process."""
        return self

    @property
    def foresees(self) -> bool:
        """Whether it looks past an error by itself, so that the reader need not."""
        return False

    def sentence(self, remedy: Remedy) -> str:
        """Write a remedy."""
        steps = []
        if dropped := self.to_drop(remedy):
            steps.append(f"leave out {' and '.join(dropped)}")
        if added := self.to_add(remedy):
            steps.append(f"use {added}")
        action = " and ".join(steps)
        if not action:
            return ""
        return f"{remedy.when}, {action}." if remedy.when else f"{action[0].upper()}{action[1:]}."


_PYTHON = Caller()
_caller = ContextVar("caller", default=_PYTHON)


def current_caller() -> Caller:
    """Return whoever the running work is for."""
    return _caller.get()


@contextmanager
def called_by(caller: Caller) -> Iterator[None]:
    """Spell the advice of a block for a caller."""
    token = _caller.set(caller)
    try:
        yield
    finally:
        _caller.reset(token)


def option(name: str) -> str:
    """Name an option as the caller writes it."""
    return current_caller().option(name)


class Advised(str):
    """A sentence with its advice spelt out, which keeps its `cause` and its `remedies` apart."""

    cause: str
    remedies: tuple[Remedy, ...]

    def __new__(cls, cause: str, *remedies: Remedy) -> Self:
        """Spell the remedies after their cause."""
        sentences = filter(None, map(current_caller().sentence, remedies))
        advised = super().__new__(cls, " ".join([cause, *sentences]))
        advised.cause = cause
        advised.remedies = remedies
        return advised


def caution(cause: str, *remedies: Remedy) -> Advised:
    """Word a warning, with those of its remedies that the caller can follow."""
    current_caller().notice(cause, remedies)
    return Advised(cause, *filter(current_caller().can_follow, remedies))


def cause_of(text: str) -> str:
    """Return a sentence without its advice."""
    return text.cause if isinstance(text, Advised) else text


def remedies_of(text: str) -> tuple[Remedy, ...]:
    """Return the advice of a sentence."""
    return text.remedies if isinstance(text, Advised) else ()
