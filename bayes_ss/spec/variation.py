"""How a parameter may change through time, as a user asks for it. See varying.py for the rest."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from bayes_ss._errors import DataError

TREND, WALK, UNKNOWN_TIME = "trend", "walk", "auto"
_MOST_UNKNOWN_TIMES = 3  # each is one more dimension of the search's grid

# A trend, a walk or a column; or times of change, each a number, a date or "auto".
How = str | tuple[float | str, ...]
Vary = Mapping[str, Any] | None


class Variation(NamedTuple):
    """One parameter, and how it changes."""

    name: str
    how: How

    @property
    def column(self) -> str | None:
        """The covariate that it follows, if it does."""
        return self.how if isinstance(self.how, str) and self.how not in (TREND, WALK) else None


def checked_variations(vary: Vary) -> tuple[Variation, ...]:
    """Take the option as a user gives it."""
    if vary is not None and not isinstance(vary, Mapping):
        raise DataError(f"vary must say how each varies, as {{'sigma2': 'trend'}}, not {vary!r}.")
    return tuple(Variation(str(name), _checked_how(name, x)) for name, x in (vary or {}).items())


def coefficient_name(parameter: str, part: str) -> str:
    """Name a parameter of a variation, such as ``vary[sigma2:trend]``."""
    return f"vary[{parameter}:{part.replace('/', '-')}]"  # NetCDF forbids a slash


def is_coefficient(name: str) -> bool:
    """Tell whether a parameter is one of those."""
    return name.startswith("vary[")


def varied_by(coefficient: str) -> str:
    """Return the name of the parameter whose variation it describes."""
    return coefficient.removeprefix("vary[").partition(":")[0]


def is_time_of_change(name: str) -> bool:
    """Tell whether a parameter is an unknown time, in which a likelihood has many peaks."""
    return name == "change_time" or bool(re.fullmatch(r"vary\[.*:time\d]", name))


def _checked_how(name: str, how: Any) -> How:
    if isinstance(how, str) and how.strip().lower() in (TREND, WALK):
        return how.strip().lower()
    if isinstance(how, str) and not _is_time(how):
        return how
    is_several = isinstance(how, Iterable) and not isinstance(how, str)
    times = tuple(_checked_time(name, each) for each in (how if is_several else [how]))
    known = [time for time in times if time != UNKNOWN_TIME]
    if not times or len(set(known)) < len(known):
        raise DataError(f"Give each time at which {name} changes once, not {how!r}.")
    if len(times) - len(known) > _MOST_UNKNOWN_TIMES:
        raise DataError(f"At most {_MOST_UNKNOWN_TIMES} times of change in {name} can be found.")
    return times


def _is_time(text: str) -> bool:
    """Tell "auto", a number or a date that begins with its year from the name of a column."""
    return bool(re.fullmatch(r"\s*(auto|-?\d+(\.\d+)?|\d{4}[-/][\d\-/: T]+)\s*", text))


def _checked_time(name: str, time: Any) -> float | str:
    try:
        number = float(time)
    except (TypeError, ValueError):
        if _is_time(str(time)):
            return str(time).strip()
        number = math.nan
    if isinstance(time, bool) or not math.isfinite(number):
        raise DataError(
            f"{name} may vary by 'trend', 'walk', a column, or times of change, not by {time!r}."
        )
    return number
