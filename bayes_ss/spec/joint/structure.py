"""The choices that say how several series are related."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError, check_choice
from bayes_ss.data.times.dates import label_of

CHOICES = {
    "populations": ("each", "one"),
    "drift": ("unequal", "equal", "pooled", "none"),
    "noise": ("equal", "unequal", "correlated", "unconstrained"),
    "error": ("equal", "unequal", "none"),
    "interactions": ("none", "self", "full"),
    "start": ("first", "before", "stationary"),
}


class Structure(NamedTuple):
    """The options of `Joint`, as words, or as the lists and dicts of JSON."""

    populations: Any = "each"
    drift: str = "unequal"
    noise: Any = "equal"
    error: Any = "equal"
    interactions: Any = "none"
    start: str | None = None

    @property
    def given(self) -> dict[str, Any]:
        """Those that are not the default, as keyword arguments."""
        return {n: x for n, x in self._asdict().items() if x != self._field_defaults[n]}

    @property
    def described(self) -> list[str]:
        """A short phrase for each of those."""
        return [f"{name}={_written(name, x)}" for name, x in self.given.items()]


def checked_structure(**given: Any) -> Structure:
    """Take the options as a user gives them."""
    for name, value in given.items():
        if isinstance(value, str) or name == "drift" or (name == "start" and value is not None):
            check_choice(f"choice of {name}", value, CHOICES[name])
        elif name != "start":
            given[name] = _READERS[name](value)
    structure = Structure(**given)
    has_interactions = structure.interactions != "none"
    if structure.start == "stationary" and not has_interactions:
        raise DataError(
            "Random walks have no stationary law. Start at first or before, or add interactions."
        )
    if has_interactions and structure.drift in ("equal", "pooled"):
        raise DataError(
            "With interactions each population has its own equilibrium, and no drift to share. "
            "Use the drift unequal, or none for series that are centred on theirs."
        )
    usual = "stationary" if has_interactions else "first"
    return structure._replace(start=None) if structure.start == usual else structure


def _by_name(option: str, value: Any) -> dict[str, Any] | list[Any]:
    if isinstance(value, Mapping | pd.Series):
        return {label_of(name): each for name, each in value.items()}
    if np.ndim(np.asarray(value, dtype=object)) != 1:
        raise DataError(
            f"{option} must be one of {', '.join(CHOICES[option])}, or a mapping or a list."
        )
    return list(value)


def _each(given: dict[str, Any] | list[Any], convert: Any) -> Any:
    if isinstance(given, dict):
        return {name: convert(each) for name, each in given.items()}
    return list(map(convert, given))


def _error(value: Any) -> str | float:
    if isinstance(value, str):
        return value
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise DataError(f"A known error variance must be a number of at least 0, not {value!r}.")
    return float(value)


def _pattern(value: Any) -> Any:
    """Return who acts on each population, by name, or a square of which entries are free."""
    if isinstance(value, pd.DataFrame):
        value = {name: list(value.columns[row.astype(bool)]) for name, row in value.iterrows()}
    if isinstance(value, Mapping):
        listed = {name: [x] if isinstance(x, str) else x for name, x in value.items()}
        return {label_of(name): list(map(label_of, each)) for name, each in listed.items()}
    square = np.asarray(value, dtype=object)
    if square.ndim != 2 or len(set(square.shape)) > 1 or not set(square.flat) <= {0, 1}:
        raise DataError(
            "interactions must be none, self or full; a square of True and False; or a mapping "
            "from each population to those that act on it."
        )
    return square.astype(bool).tolist()


_READERS: dict[str, Any] = {
    "populations": lambda x: _each(_by_name("populations", x), label_of),
    "noise": lambda x: _each(_by_name("noise", x), label_of),
    "error": lambda x: _error(x) if isinstance(x, Real) else _each(_by_name("error", x), _error),
    "interactions": _pattern,
}


def _written(name: str, value: Any) -> str:
    if not isinstance(value, dict | list):
        return label_of(value)
    if name == "interactions":
        rows = value.items() if isinstance(value, dict) else enumerate(value)
        return "/".join(
            f"{on}<{'+'.join(row)}" if isinstance(on, str) else "".join(str(int(x)) for x in row)
            for on, row in rows
        )
    if isinstance(value, list) or name == "error":
        return "/".join(map(label_of, value.values() if isinstance(value, dict) else value))
    members = pd.Series(list(value)).groupby(list(value.values()), sort=False).agg("+".join)
    return "/".join(members if sum(map(len, members)) < 50 else members.index)
