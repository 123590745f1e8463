"""The two ways in which an analysis can fail."""

from collections.abc import Iterable
from numbers import Real


class DataError(ValueError):
    """The data or an argument cannot be used. The message names the cause and the way out."""


class EstimationError(RuntimeError):
    """The input is valid, but the estimate that was asked for does not exist."""


def check_choice(what: str, given: object, choices: Iterable[str]) -> None:
    """Refuse a value that is not one of the choices, and list them."""
    choices = list(choices)
    if given not in choices:
        raise DataError(f"Unknown {what} {given!r}. Choose from: {', '.join(choices)}.")


def check_level(level: float) -> None:
    """Refuse an interval level that is not a probability."""
    if not 0 < level < 1:
        raise DataError(f"The level must lie between 0 and 1, such as 0.95, not {level}.")


def check_count(what: str, given: int, least: int = 1) -> None:
    """Refuse a number of things that is not a whole number of at least `least`."""
    if not hasattr(given, "__index__") or given < least:
        raise DataError(f"{what} must be a whole number of at least {least}, not {given!r}.")


def check_positive(what: str, given: float) -> None:
    """Refuse an amount that is not a finite number above 0."""
    if not (isinstance(given, Real) and 0 < float(given) < float("inf")):
        raise DataError(f"{what} must be a number above 0, not {given}.")
