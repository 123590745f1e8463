"""The choices that say how several series are related."""

import math
from collections.abc import Callable, Mapping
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


# A label lists the members of groups while their names total fewer characters than this.
_LONGEST_LISTING = 50


class Structure(NamedTuple):
    """The options of `Joint`. Once checked, each is one of `CHOICES` or a value that JSON holds."""

    populations: Any = "each"
    drift: str = "unequal"
    noise: Any = "equal"
    error: Any = "equal"
    interactions: Any = "none"
    start: str | None = None  # None is the usual start for its interactions

    @property
    def has_interactions(self) -> bool:
        """Whether any were asked for."""
        return bool(self.interactions != "none")

    @property
    def given(self) -> dict[str, Any]:
        """The options that are not the default, as keyword arguments."""
        defaults = self._field_defaults
        return {name: value for name, value in self._asdict().items() if value != defaults[name]}

    @property
    def described(self) -> list[str]:
        """A short phrase for each of those."""
        return [f"{name}={_written(name, value)}" for name, value in self.given.items()]


def checked_structure(choices: Structure) -> Structure:
    """Check the options as a user gives them, and put each in its standard form."""
    structure = Structure(
        **{option: _checked(option, value) for option, value in choices._asdict().items()}
    )
    if structure.start == "stationary" and not structure.has_interactions:
        raise DataError(
            "Random walks have no stationary law. Start at first or before, or add interactions."
        )
    if structure.has_interactions and structure.drift in ("equal", "pooled"):
        raise DataError(
            "With interactions each population has its own equilibrium, and no drift to share. "
            "Use the drift unequal, or none for series that are centred on theirs."
        )
    usual_start = "stationary" if structure.has_interactions else "first"
    return structure._replace(start=None) if structure.start == usual_start else structure


def _checked(option: str, value: Any) -> Any:
    """Return one option in its standard form."""
    if option == "start" and value is None:
        return None
    if isinstance(value, str) or option in ("drift", "start"):
        check_choice(f"choice of {option}", value, CHOICES[option])
        return value
    if option == "interactions":
        return _checked_interactions(value)
    if option != "error":
        return _checked_entries(option, value, convert=label_of)
    if isinstance(value, Real):
        return _checked_error(value)
    return _checked_entries(option, value, convert=_checked_error)


def _checked_entries(
    option: str, entries: Any, convert: Callable[[Any], Any]
) -> dict[str, Any] | list[Any]:
    """Convert the entry of each series or population, in a mapping by name or in a list."""
    if isinstance(entries, Mapping | pd.Series):
        return {label_of(name): convert(entry) for name, entry in entries.items()}
    if np.ndim(np.asarray(entries, dtype=object)) != 1:
        raise DataError(
            f"{option} must be one of {', '.join(CHOICES[option])}, or a mapping or a list."
        )
    return [convert(entry) for entry in entries]


def _checked_error(value: Any) -> str | float:
    """Return the name of a group that shares a variance, or a known variance."""
    if isinstance(value, str):
        return value
    if not (isinstance(value, Real) and 0 <= float(value) < math.inf):
        raise DataError(f"A known error variance must be a number of at least 0, not {value!r}.")
    return float(value)


def _checked_interactions(value: Any) -> dict[str, list[str]] | list[list[bool]]:
    """Return who acts on each population, by name, or a square of which entries are free."""
    if isinstance(value, pd.DataFrame):
        value = {name: list(value.columns[row.astype(bool)]) for name, row in value.iterrows()}
    if isinstance(value, Mapping):
        sources_of = {}
        for target, sources in value.items():
            names = [sources] if isinstance(sources, str) else sources
            sources_of[label_of(target)] = [label_of(name) for name in names]
        return sources_of
    square = np.asarray(value, dtype=object)
    is_square = square.ndim == 2 and square.shape[0] == square.shape[1]
    if not (is_square and set(square.flat) <= {0, 1}):
        raise DataError(
            "interactions must be none, self or full; a square of True and False; or a mapping "
            "from each population to those that act on it."
        )
    return square.astype(bool).tolist()


def _written(option: str, value: Any) -> str:
    """Write an option for a label, with a slash between its entries."""
    if not isinstance(value, dict | list):
        return label_of(value)
    if option == "interactions":
        return _written_interactions(value)
    if isinstance(value, list):
        return "/".join(map(label_of, value))
    if option == "error":
        return "/".join(map(label_of, value.values()))
    return _written_groups(value)


def _written_interactions(value: dict[str, list[str]] | list[list[bool]]) -> str:
    """Write ``hare<hare+lynx/lynx<hare``, or the rows of a square as ``11/10``."""
    if isinstance(value, dict):
        return "/".join(f"{target}<{'+'.join(sources)}" for target, sources in value.items())
    return "/".join("".join(str(int(is_free)) for is_free in row) for row in value)


def _written_groups(group_of: dict[str, str]) -> str:
    """Write the members of each group, as ``a+b/c``, or if they are many the groups' names."""
    members = pd.Series(list(group_of)).groupby(list(group_of.values()), sort=False).agg("+".join)
    is_short = sum(map(len, members)) < _LONGEST_LISTING
    return "/".join(members if is_short else members.index)
