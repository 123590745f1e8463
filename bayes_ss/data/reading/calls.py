"""A call of `read`, as advice can correct it."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from bayes_ss._advice import Remedy
from bayes_ss._errors import DataError
from bayes_ss._foresight import route_from
from bayes_ss.data.reading.options import as_list


@dataclass(frozen=True)
class ReadCall:
    """A source, and the options that were given with it."""

    reader: Callable[[Any, Mapping[str, Any]], object]
    source: object
    options: Mapping[str, Any]
    function: str = "read"

    def __str__(self) -> str:
        arguments = [f"{name}={_written(value)}" for name, value in self.options.items()]
        return f"ss.{self.function}({', '.join([_written(self.source), *arguments])})"

    def mended(self, remedy: Remedy) -> "ReadCall | None":
        """Return it with a remedy's options."""
        if remedy.function is None:
            return None
        options = {name: x for name, x in self.options.items() if name not in remedy.dropped}
        for name, value in remedy.added.items():
            if name == "where":
                value = {**options.get(name, {}), **value}
            elif name == "missing" and name in options:
                value = [*as_list(options[name]), *as_list(value)]
            options[name] = value
        return replace(self, options=options, function=remedy.function)

    def run(self) -> None:
        """Read. The other functions are above the reader, so it offers them untried."""
        if self.function == "read":
            self.reader(self.source, self.options)

    def explained(self, error: DataError) -> DataError:
        """Add to an error those that would follow it, and the call that mends them all."""
        route = route_from(self, error)
        error.args, error.remedies = (str(route),), tuple(route.steps[0].remedies)
        return error


def _written(value: object) -> str:
    if isinstance(value, os.PathLike):
        return repr(os.fspath(value))
    return "table" if hasattr(value, "columns") else repr(value)
