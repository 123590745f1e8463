"""Lists and NAME=VALUE pairs, as they are typed."""

from collections.abc import Callable
from typing import Any, TypeVar

from bayes_ss._errors import DataError

_Number = TypeVar("_Number")


def listed_numbers(option: str, text: str, kind: Callable[[str], _Number]) -> list[_Number]:
    """Read numbers with commas between them."""
    try:
        return [kind(each) for each in text.split(",")]
    except ValueError:
        what = "whole numbers" if kind is int else "numbers"
        raise DataError(f"{option} takes {what} with commas between them, not {text!r}.") from None


def named_texts(option: str, pairs: list[str] | None) -> dict[str, str]:
    """Read NAME=VALUE pairs."""
    named = {}
    for pair in pairs or []:
        name, sign, text = (part.strip() for part in pair.partition("="))
        if not sign:
            raise DataError(f"{option} takes NAME=VALUE, not {pair!r}.")
        if name in named:
            raise DataError(f"{option} gives {name} twice.")
        named[name] = text
    return named


def named_numbers(option: str, pairs: list[str] | None) -> dict[str, float]:
    """Read NAME=VALUE pairs whose values are numbers."""
    named = {}
    for name, text in named_texts(option, pairs).items():
        try:
            named[name] = float(text)
        except ValueError:
            raise DataError(f"{option} takes NAME=VALUE with a number, not {text!r}.") from None
    return named


def variations(pairs: list[str] | None) -> dict[str, str | list[str]] | None:
    """Read NAME=HOW pairs, in which several times have commas between them."""
    named = named_texts("--vary", pairs)
    return {name: how.split(",") if "," in how else how for name, how in named.items()} or None


def structure_option(name: str, text: str) -> Any:
    """Read an option of the joint model: a word, or NAME=VALUE pairs with commas between them."""
    if "=" not in text:
        return _number_or_text(text) if name == "error" else text
    named = named_texts(f"--{name}", text.split(","))
    if name == "interactions":
        return {on: [each.strip() for each in of.split("+")] for on, of in named.items()}
    return {key: _number_or_text(x) if name == "error" else x for key, x in named.items()}


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
