"""The two ways in which an analysis can fail."""

from collections.abc import Iterable
from numbers import Real

from bayes_ss._advice import Advised, Remedy

# The most of each thing, by the name that check_count is given. docs/limits.md states them.
COUNT_LIMITS = {
    "resamples": 1_000_000,
    "draws": 1_000_000,
    "tune": 1_000_000,
    "chains": 1_000,
    "clones": 1_000_000,
    "Each number of clones": 1_000_000,
    "points": 1_000,
    "steps": 10_000,
    "layouts": 10_000,
    "years": 1_000,
    "The number of replicates": 1_000,
    "The number of years to leave out": 1_000,
    "cores": 1_024,
}
DEFAULT_COUNT_LIMIT = 1_000_000


class AdvisedError(Exception):
    """A failure, with any options that would mend it.

    Attributes
    ----------
    cause : str
        What is wrong, without the advice.
    remedies : tuple of Remedy
        The ways out, the likeliest first.
    """

    def __init__(self, cause: object = "", *remedies: Remedy) -> None:
        super().__init__(str(Advised(str(cause), *remedies)))
        self.cause = str(cause)
        self.remedies = remedies


class DataError(AdvisedError, ValueError):
    """The data or an argument cannot be used. The message names the cause and the way out.

    Its `cause` is what is wrong, and its `remedies` are the ways out, each a `Remedy`.
    """


class EstimationError(AdvisedError, RuntimeError):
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
    """Refuse a number of things that is not a whole number from `least` to its limit."""
    if not hasattr(given, "__index__") or given < least:
        raise DataError(f"{what} must be a whole number of at least {least}, not {given!r}.")
    if given > (most := COUNT_LIMITS.get(what, DEFAULT_COUNT_LIMIT)):
        raise DataError(f"{what} can be at most {most:,}, not {given:,}.")


def check_positive(what: str, given: float) -> None:
    """Refuse an amount that is not a finite number above 0."""
    if not (isinstance(given, Real) and 0 < float(given) < float("inf")):
        raise DataError(f"{what} must be a number above 0, not {given}.")
