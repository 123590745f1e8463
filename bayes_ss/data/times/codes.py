"""Times that look like numbers and are not, such as 200103 for March 2001."""

import datetime as dt
import re
from collections.abc import Callable, Collection, Sequence
from typing import Any, NamedTuple

import numpy as np

from bayes_ss._advice import Remedy
from bayes_ss._errors import DataError
from bayes_ss.data.times.dates import full_years, label_of
from bayes_ss.data.times.periods import season_year

_YEAR, _MONTH, _DAY = r"(1[6-9]\d\d|20\d\d)", r"(0[1-9]|1[0-2])", r"(0[1-9]|[12]\d|3[01])"


class _Code(NamedTuple):
    meaning: str
    pattern: str  # the year, and then the other parts
    write: Callable[..., str | None]
    width: int = 0  # a spreadsheet drops the zeros in front


def _season(first: int, last: str) -> str | None:
    label = f"{first}/{last}"
    return None if season_year(label) is None else label


def _day_of_year(year: int, day: str) -> str | None:
    date = dt.date(year, 1, 1) + dt.timedelta(int(day) - 1)
    return str(date) if date.year == year else None


_CODES = {
    "yy": _Code("two-digit years", r"['\u2019]?(\d\d?|\d{4})", str),
    "season": _Code("seasons", r"(\d\d(?=\d\d$)|\d{4})(\d\d|\d{4})", _season, 4),
    "yyyymmdd": _Code("dates", _YEAR + _MONTH + _DAY, "{}-{}-{}".format),
    "yyyyddd": _Code("years and days", _YEAR + r"(\d{3})", _day_of_year),
    "yyyyq": _Code("years and quarters", _YEAR + r"\.?0?([1-4])", "{} Q{}".format),
    "yyyymm": _Code("years and months", _YEAR + r"\.?" + _MONTH, "{}-{}".format),
    "yyyyww": _Code("years and weeks", _YEAR + r"\.?(0[1-9]|[1-4]\d|5[0-3])", "{}-W{}".format),
    "yymmdd": _Code("dates", r"(\d\d)" + _MONTH + _DAY, "{}-{}-{}".format, 6),
    "yymm": _Code("years and months", r"(\d\d)" + _MONTH, "{}-{}".format, 4),
}
TIME_FORMATS = ("plain", *_CODES)
_NAMED_BY = {
    "yyyymm": {"month", "ym", "yearmonth", "yrmo", "yyyymm"},
    "yyyyww": {"week", "yearweek", "yyyyww"},
    "yyyyq": {"quarter", "qtr", "yearquarter", "yyyyq"},
}


def decoded(cells: Sequence[Any], code: str) -> list[str | None]:
    """Write each cell as an ordinary year, date or period, or None if it is not in the code."""
    _, pattern, write, width = _CODES[code]
    texts = [label_of(cell) for cell in cells]
    if code == "yyyymm":
        # Beside 2001.01, 2001.1 is October. Beside 2001.10 it is January.
        is_padded = any(re.search(r"\.0\d$", text) for text in texts)
        texts = [re.sub(r"\.(\d)$", r".\g<1>0" if is_padded else r".0\1", text) for text in texts]
    found = [re.fullmatch(pattern, text.zfill(width)) for text in texts]
    full = full_years(int(each[1]) for each in found if each)
    return [write(full[int(each[1])], *each.groups()[1:]) if each else None for each in found]


def meaning_of(code: str) -> str:
    """Say what a code stands for."""
    return _CODES[code].meaning


def evident_code(
    cells: Sequence[Any], name: str, words: Collection[str], unit: str | None
) -> str | None:
    """Return the code of some distinct times, or None for plain numbers. Stop if in doubt."""
    texts = [label_of(cell) for cell in cells]
    if len(texts) < 3:
        return None
    if all(re.fullmatch(r"['\u2019]?\d\d?", text) for text in texts):
        return _two_digit_years(texts, name, unit) if unit in (None, "year") else None
    sample = texts[:: len(texts) // 500 + 1]
    shares = {code: np.mean([x is not None for x in decoded(sample, code)]) for code in _CODES}
    likely = [code for code in list(_CODES)[1:] if shares[code] >= 0.8 and _is_telling(texts, code)]
    named = [code for code in likely if _NAMED_BY.get(code, set()) & set(words)]
    if not likely or named or likely[0] in ("season", "yyyymmdd", "yyyyddd"):
        return next(iter(named or likely), None)
    is_whole = not any("." in text for text in texts)
    is_one_part = len({text[4:] for text in texts}) == 1  # any code then gives the same steps
    if is_whole and shares["yyyymm"] == 1 and (likely[0] == "yyyymm" or is_one_part):
        return "yyyymm"
    raise _doubt(name, texts, likely)


def _is_telling(texts: list[str], code: str) -> bool:
    """Tell whether times that fit a code are unlikely to fit it by chance."""
    parts = {text.partition(".")[2] for text in texts}
    if parts != {""}:
        # Tenths and hundredths of a year fill the whole year, and these fill only its start.
        has_many_years = len({text[:4] for text in texts}) > 1
        if code == "yyyyq":
            return has_many_years and len(parts) > 1 and parts <= set("1234")
        is_monthly = any(part[:1] == "0" or part in ("10", "11", "12") for part in parts)
        is_weekly = len(parts) > 26 and all(len(part) <= 2 for part in parts)
        return has_many_years and len(parts) > 2 and (is_monthly if code == "yyyymm" else is_weekly)
    if code in ("yymm", "yymmdd"):
        are_years = 2 * sum(bool(re.fullmatch(_YEAR, text)) for text in texts) > len(texts)
        years = {text.zfill(len(code))[:2] for text in texts}
        is_run_together = all(decoded(texts, code)) and not all(decoded(texts, "yyyymm"))
        return is_run_together and len(texts) > 5 and len(years) > 1 and not are_years
    return code != "yyyyq" or all(decoded(texts, code))


def _two_digit_years(texts: list[str], name: str, unit: str | None) -> str | None:
    """Tell years that pass the end of a century from the years of a study."""
    if not all(map(str.isdigit, texts)):
        return "yy"
    written = np.array(texts, dtype=int)
    years = np.unique(written)
    steps, around = np.diff(years), years[0] + 100 - years[-1]
    if steps.max(initial=0) <= max(around, 10):
        return None
    turns = np.diff(written)
    is_in_order = np.sum(turns < 0) == 1 or np.sum(turns > 0) == 1
    is_padded = any(re.fullmatch(r"0\d", text) for text in texts)
    if unit == "year" and (is_in_order or is_padded or around <= np.median(steps)):
        return "yy"
    if unit == "year" or around <= 2 * np.median(steps):
        raise _doubt(name, texts, ["yy"])
    return None


def _doubt(name: str, texts: list[str], codes: list[str]) -> DataError:
    return DataError(
        f"The times in {name!r}, from {texts[0]} to {texts[-1]}, may be coded.",
        *(Remedy(f"For {meaning_of(code)}", {"time_format": code}, "read") for code in codes),
        Remedy("For numbers", {"time_format": "plain"}, "read"),
    )
