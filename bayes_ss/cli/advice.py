"""Advice for the command line: options as they are typed, and the whole corrected command."""

import re
import shlex
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from bayes_ss._advice import Caller, Remedy
from bayes_ss._files import can_be_read_again
from bayes_ss._foresight import rehearse
from bayes_ss.data.reading.options import ADDED_TO, as_list
from bayes_ss.data.times.dates import label_of

PROGRAM = "bayes-ss"
_WITH_COMMAS = ("limits", "coords")
_RENAMED = {"fixed": "fix"}


class Given(NamedTuple):
    """An option with its value as they were typed, or an argument, which has no name."""

    name: str | None
    words: tuple[str, ...]


def words_of(name: str, value: Any) -> Iterator[Given]:
    """Write an option of Python as the command takes it."""
    name = _RENAMED.get(name, name)
    flag = "-o" if name == "output" else f"--{name.replace('_', '-')}"
    if name == "log" and not isinstance(value, bool):
        yield from words_of("log", False) if value == "none" else words_of("log_base", value)
    elif isinstance(value, bool):
        yield Given(name, (flag if value else f"--no-{flag[2:]}",))
    elif isinstance(value, dict):
        yield from (Given(name, (flag, f"{key}={label_of(x)}")) for key, x in value.items())
    else:
        texts = list(map(label_of, as_list(value)))
        for text in [",".join(texts)] if name in _WITH_COMMAS else texts:
            yield Given(name, (f"{flag}={text}",) if text.startswith("-") else (flag, text))


def typed(words: list[str]) -> str:
    """Join words for a shell, in double quotes where it can, since Windows knows no others."""

    def quoted(word: str) -> str:
        if re.fullmatch(r"[\w@%+=:,./-]+", word):
            return word
        return shlex.quote(word) if re.search(r'[$`!\\"]|^$', word) else f'"{word}"'

    return " ".join(map(quoted, words))


@dataclass(frozen=True)
class CommandLine:
    """One run of the command, as it was typed or as advice has changed it."""

    program: Any  # the Click group that Typer makes
    path: tuple[str, ...]  # such as ("design", "sites")
    given: tuple[Given, ...]

    @classmethod
    def parse(cls, program: Any, arguments: list[str]) -> "CommandLine":
        """Tell the options apart, and keep each as it was typed."""
        command, depth = program, 0
        while depth < len(arguments) and arguments[depth] in getattr(command, "commands", ()):
            command = command.commands[arguments[depth]]
            depth += 1
        by_flag = {
            flag: each for each in command.params for flag in (*each.opts, *each.secondary_opts)
        }
        given, rest = [], iter(arguments[depth:])
        for word in rest:
            known = by_flag.get(word.partition("=")[0]) if word.startswith("-") else None
            has_value_apart = known is not None and not known.is_flag and "=" not in word
            words = (word, next(rest, "")) if has_value_apart else (word,)
            given.append(Given(known and known.name, words))
        return cls(program, tuple(arguments[:depth]), tuple(given))

    def __str__(self) -> str:
        return typed([PROGRAM, *self.arguments])

    @property
    def arguments(self) -> list[str]:
        """The words after the name of the program."""
        return [*self.path, *(word for each in self.given for word in each.words)]

    @property
    def can_be_repeated(self) -> bool:
        """Whether its input can be read again, as that of a pipe cannot."""
        return all(can_be_read_again(each.words[0]) for each in self.given if each.name is None)

    def has(self, name: str) -> bool:
        """Tell whether an option was given."""
        return any(each.name in _spellings(name) for each in self.given)

    def path_for(self, remedy: Remedy) -> tuple[str, ...]:
        """Return the command that takes a remedy, which is this one where it can be."""
        is_own = bool(remedy.added) and _names_in(remedy) <= self._options(self.path)
        return (
            self.path if is_own or remedy.function in (None, "read") else (remedy.function or "",)
        )

    def mended(self, remedy: Remedy) -> "CommandLine | None":
        """Return it with a remedy's options, or None if it has no such options."""
        path = self.path_for(remedy)
        taken = self._options(path)
        if not _names_in(remedy) <= taken:
            return None
        changed = [name for name in remedy.options if name not in ADDED_TO] + remedy.dropped
        gone = {each for name in changed for each in _spellings(name)}
        if path != self.path:  # what one command writes is not what another does
            gone |= (self._options(self.path) - taken) | {"output"}
        kept = [each for each in self.given if each.name not in gone]
        added = [x for name, value in remedy.added.items() for x in words_of(name, value)]
        return replace(self, path=path, given=tuple(dict.fromkeys([*kept, *added])))

    def run(self) -> None:
        """Run it within this process."""
        self.program.main(self.arguments, PROGRAM, standalone_mode=False, obj=self.arguments)

    def _options(self, path: tuple[str, ...]) -> set[str]:
        command = self.program
        for name in path:
            command = command.commands[name]
        return {each.name for each in command.params}


class Typist(Caller):
    """Spells options as they are typed. A batch's workers need no more."""

    def option(self, name: str) -> str:
        """Write the name of an option."""
        return next(words_of(name, True)).words[0]

    def to_add(self, remedy: Remedy) -> str:
        """Write what a remedy adds."""
        given = (each for name, x in remedy.added.items() for each in words_of(name, x))
        options = typed([word for each in given for word in each.words])
        if not self._is_other_command(remedy):
            return options
        return f"{PROGRAM} {remedy.function}" + (f" with {options}" if options else "")

    def can_follow(self, remedy: Remedy) -> bool:
        """Allow the options for reading, which every command takes."""
        return remedy.function == "read"

    @property
    def foresees(self) -> bool:
        """The command rehearses the whole of itself."""
        return True

    def _is_other_command(self, remedy: Remedy) -> bool:
        return remedy.function not in (None, "read")


@dataclass
class Shell(Typist):
    """The user of one command line, who is told only what that command would accept."""

    line: CommandLine
    _accepted: dict[str, bool] = field(default_factory=dict)

    def to_drop(self, remedy: Remedy) -> list[str]:
        """Write those of the options to leave out that were given."""
        return [self.option(name) for name in remedy.dropped if self.line.has(name)]

    def can_follow(self, remedy: Remedy) -> bool:
        """Rehearse the command with a remedy."""
        mended = self.line.mended(remedy)
        if mended is None or mended == self.line:
            return False
        if not self.line.can_be_repeated:
            return True
        if str(mended) not in self._accepted:
            self._accepted[str(mended)] = rehearse(mended).error is None
        return self._accepted[str(mended)]

    def corrected(self, remedies: Sequence[Remedy]) -> str | None:
        """Return the whole command with some remedies, each of which it accepts."""
        line = self.line
        for remedy in remedies:
            line = line.mended(remedy) or line
        is_accepted = len(remedies) == 1 or not line.can_be_repeated or not rehearse(line).error
        return str(line) if is_accepted else None

    def for_workers(self) -> Caller:
        """Return one that rehearses nothing."""
        return Typist()

    def _is_other_command(self, remedy: Remedy) -> bool:
        return self.line.path_for(remedy) != self.line.path


def _names_in(remedy: Remedy) -> set[str]:
    return {str(x.name) for name, value in remedy.added.items() for x in words_of(name, value)}


def _spellings(name: str) -> set[str]:
    return {"log", "log_base"} if name == "log" else {_RENAMED.get(name, name)}
