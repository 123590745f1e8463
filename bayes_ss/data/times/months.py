"""The names of the months, in English and in the main European languages."""

import unicodedata
from functools import cache

_ENGLISH_NAMES = (
    "january february march april may june july august september october november december"
)
ENGLISH = {
    name[:length]: number
    for number, name in enumerate(_ENGLISH_NAMES.split(), 1)
    for length in (3, 4, 9)
}
# Croatian is left out: its names are those of other months in Polish and Czech.
_LANGUAGES = [
    "ca",
    "cs",
    "da",
    "de",
    "el",
    "es",
    "et",
    "fi",
    "fr",
    "hu",
    "is",
    "it",
    "lt",
    "lv",
    "nb",
    "nl",
    "pl",
    "pt",
    "ro",
    "ru",
    "sk",
    "sl",
    "sv",
    "tr",
    "uk",
]


def month_of(name: str) -> int:
    """Return the number of a month from its name in lower case, or 0 if it is none."""
    return ENGLISH.get(name) or _foreign().get(_plain(name), 0)


def _plain(name: str) -> str:
    letters = unicodedata.normalize("NFKD", name.casefold())
    return "".join(letter for letter in letters if letter.isalpha())


@cache
def _foreign() -> dict[str, int]:
    """Take the names from Babel, whole and shortened, without any that could be two months."""
    from babel.dates import get_month_names  # slow, and seldom needed

    months: dict[str, set[int]] = {}
    for language in _LANGUAGES:
        for width in ("wide", "abbreviated"):
            for context in ("format", "stand-alone"):
                for number, name in get_month_names(width, context, language).items():
                    word = _plain(name.split()[-1])
                    for form in (word, word[:3]) if width == "abbreviated" else (word,):
                        months.setdefault(form, set()).add(number)
    months["mrz"] = {3}  # as German spreadsheets write it
    return {name: min(numbers) for name, numbers in months.items() if len(numbers) == 1 and name}
