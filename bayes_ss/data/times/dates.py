"""Dates, as years.

dateutil and pandas are not used to read them. Both swap a day and a month that do not fit the order
asked for, fill in a missing day and guess a century, and each of those must be an error or a note.
"""

import calendar
import datetime as dt
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_ss._advice import Remedy
from bayes_ss._errors import DataError
from bayes_ss.data.times.months import ENGLISH, month_of

DATE_ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}

_CLOCK = re.compile(r"[t ](\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)?(?:z|[-+]\d\d:?\d\d)?$")
_PART = r"(\d{1,4}|[^\W\d_]{3,12})(?:st|nd|rd|th|er)?"
_DATE = re.compile(rf"{_PART}[-/., ]+{_PART}(?:[-/., ]+{_PART})?\.?")
_COMPACT = re.compile(r"((?:1[6-9]|20)\d\d)(0[1-9]|1[0-2])([0-3]\d)")


class Date(NamedTuple):
    """A day, or a whole month."""

    year: int  # under 100 until its century is known
    month: int
    day: int  # 0 for a whole month
    hours: float


def is_date(cell: Any) -> bool:
    """Tell whether a cell is a date in any order."""
    return any(parse_date(cell, order) for order in DATE_ORDERS)


def label_of(cell: Any) -> str:
    """Return a cell as its author would write it."""
    if isinstance(cell, dt.date | np.datetime64):
        return str(pd.Timestamp(cell)).removesuffix(" 00:00:00")
    return f"{cell:.15g}" if isinstance(cell, float) else str(cell)


def date_years(cells: Sequence[Any], order: str | None) -> tuple[list[float | None], str]:
    """Convert distinct cells, with None for one that is no date, and say how."""
    readings = {each: [parse_date(cell, each) for cell in cells] for each in DATE_ORDERS}
    order = order or _evident_order(cells, readings)
    how = "dates" if readings["dmy"] == readings["mdy"] else f"dates, {DATE_ORDERS[order]}"
    dates = readings[order]
    known = [date for date in dates if date]
    full = full_years(date.year for date in known)
    is_annual = len({date[1:] for date in known}) == 1
    return [
        date and decimal_year(date._replace(year=full[date.year]), is_annual) for date in dates
    ], how


def decimal_year(date: Date, is_annual: bool = False) -> float:
    """Convert a date. Anniversaries ignore leap days, which would spoil their whole steps."""
    if date.day == 0:
        return date.year + (date.month - 1) / 12
    is_leap = calendar.isleap(date.year) and not is_annual
    days = dt.date(2000 if is_leap else 2001, date.month, 1).timetuple().tm_yday + date.day - 2
    return date.year + (days + date.hours / 24) / (365 + is_leap)


def full_years(years: Iterable[int]) -> dict[int, int]:
    """Give two-digit years the centuries that keep them together and in the past."""
    full = {year: year for year in years}
    if short := sorted(year for year in full if year < 100):
        last = short[int(np.argmax(np.diff(short, append=short[0] + 100)))]
        today = dt.date.today().year
        latest = today - (today - last) % 100
        full |= {year: latest - (last - year) % 100 for year in short}
    return full


def _evident_order(cells: Sequence[Any], readings: dict[str, list[Date | None]]) -> str:
    by_day, by_month = (sum(map(bool, readings[order])) for order in ("dmy", "mdy"))
    if by_day != by_month:
        return "dmy" if by_day > by_month else "mdy"
    for cell, one, other in zip(cells, readings["dmy"], readings["mdy"], strict=True):
        if one != other and cell.count(".") < 2:  # nobody writes the month first with points
            raise DataError(
                f"The date {cell} may have its day or its month first, and no other date tells.",
                Remedy("If the day is first", {"date_order": "dmy"}, "read"),
                Remedy("If the month is", {"date_order": "mdy"}, "read"),
            )
    return "dmy"


def parse_date(cell: Any, order: str) -> Date | None:
    """Return the date in a cell, or None."""
    if isinstance(cell, dt.date | np.datetime64 | pd.Period):
        stamp = cell.start_time if isinstance(cell, pd.Period) else pd.Timestamp(cell)
        if pd.isna(stamp):
            return None
        hours = stamp.hour + stamp.minute / 60 + stamp.second / 3600
        return Date(stamp.year, stamp.month, stamp.day, hours)
    text, hours = label_of(cell).lower(), 0.0
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        text, hours = text[: clock.start()], hour + int(clock[2]) / 60 + float(clock[3] or 0) / 3600
    text = re.sub(r" del? ", " ", unicodedata.normalize("NFC", text))  # 14 de marzo de 2005
    found = _COMPACT.fullmatch(text) or _DATE.fullmatch(text)
    if not found or re.fullmatch(r"\d+[., ]\d+", text):
        return None
    parts = [part for part in found.groups() if part]
    order = _own_order(parts, order)
    named = dict(zip(order, parts, strict=True))
    year, day = named["y"], named.get("d", "0")
    if not (year.isdigit() and day.isdigit() and len(year) in (2, 4)):
        return None
    if named["m"].isdigit():
        month = int(named["m"])
    elif len(parts) == 3 or (year.startswith(("19", "20")) and len(year) == 4):
        month = month_of(named["m"])
    else:  # "Set 12" is a name, though Set is a month in Italian
        month = ENGLISH.get(named["m"], 0)
    if not 1 <= month <= 12:
        return None
    if len(parts) == 2:
        has_year = len(year) == 4 or named["m"].isalpha()
        return Date(int(year), month, 0, 0.0) if has_year else None
    is_real = 1 <= int(day) <= calendar.monthrange(int(year) or 2000, month)[1]
    return Date(int(year), month, int(day), hours) if is_real else None


def _own_order(parts: list[str], order: str) -> str:
    """Let a full year or a month's name decide the order, where there is one."""
    starts_with_year = len(parts[0]) == 4 and parts[0].isdigit()
    if len(parts) == 2:
        return "ym" if starts_with_year else "my"
    if starts_with_year or parts[0].isalpha():
        return "ymd" if starts_with_year else "mdy"
    return "dmy" if parts[1].isalpha() and order != "ymd" else order
