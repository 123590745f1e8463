"""Seasons, quarters, weeks and other periods, as years."""

import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayes_ss.data.times.dates import (
    Date,
    date_years,
    decimal_year,
    full_years,
    is_date,
    parse_date,
)

Years = list[float | None]

_YEAR = r"(?P<year>1[5-9]\d\d|2\d{3})"
_YEAR_PAIR = re.compile(
    r"(?i)(?P<lead>(?:winter|summer|season|fy|wy) ?)?(?P<first>\d{4}|\d\d)"
    r"(?P<link> ?[-/\u2013\u2014_] ?)(?P<last>\d{4}|\d\d?)(?P<tail> (?:winter|season))?"
)
_SEASON_NAMES = {"winter": 0, "spring": 1, "summer": 2, "autumn": 3, "fall": 3}
_MARKED = re.compile(
    r"(?i)(.*?\d)(?: ?[(\[][^()\[\]]*[)\]]| ?[*?\u2020\u2021\u00b9\u00b2\u00b3]+| ?[abceprf]"
    r"|[ ,-]+(?:prov|prelim|est|incomplete|partial|revised|to date|so far)[a-z]*\.?)"
    r"|[(\[](.*\d)[)\]]"
)


def _either_side(part: str) -> tuple[re.Pattern[str], ...]:
    return tuple(
        re.compile(rf"(?i){first}[-/_., ]*{second}")
        for first, second in ((_YEAR, part), (part, _YEAR))
    )


_QUARTER = _either_side(r"(?:q|qtr|quarter) ?(?P<part>[1-4])")
_WEEK = _either_side(r"(?:w|wk|week) ?(?P<part>0?[1-9]|[1-4]\d|5[0-3])")
_MONTH = _either_side(r"m(?P<part>0[1-9]|1[0-2])")
_NAMED_YEAR = _either_side(r"(?P<part>fy|wy|year|season)")
_NAMED_SEASON = _either_side(f"(?P<part>{'|'.join(_SEASON_NAMES)})")


def is_time(cell: Any) -> bool:
    """Tell whether a cell is a date or any kind of period."""
    if not isinstance(cell, str):
        return is_date(cell)
    if not re.search(r"\d\d", cell):
        return False
    is_part = _year_and_part(cell, (*_QUARTER, *_WEEK, *_MONTH, *_NAMED_YEAR, *_NAMED_SEASON))
    return bool(season_year(cell) is not None or is_date(cell) or is_part or _ends(cell))


def unmarked(cell: Any) -> Any:
    """Take the remark from a time such as "2019 (provisional)" or 2019*."""
    found = _MARKED.fullmatch(cell) if isinstance(cell, str) else None
    time = found and (found[1] or found[2])
    return time if time and (re.fullmatch(_YEAR, time) or is_time(time)) else cell


def to_years(cells: Sequence[Any], order: str | None) -> tuple[list[Any], str]:
    """Convert distinct cells as the kind that most are, and say how. Others are kept as text."""
    readings = {how: reader(cells) for how, reader in _READERS.items()}
    how = max(readings, key=lambda each: _how_many(readings[each]))
    years, dated = readings[how], sum(map(is_date, cells))
    # 2001-02 is a season among seasons, and 2005-09 a span only among other spans.
    if dated > _how_many(years) or (dated == _how_many(years) and not how.startswith("seasons")):
        years, how = date_years(cells, order)
    return [str(c) if y is None else float(y) for c, y in zip(cells, years, strict=True)], how


def season_year(cell: Any) -> int | None:
    """Return the first year of a season such as 1998/99, as it is written."""
    found = _YEAR_PAIR.fullmatch(cell) if isinstance(cell, str) else None
    if not found or len(found["first"]) + len(found["last"]) < 4:
        return None
    first = int(found["first"])
    return first if (first + 1) % 10 ** len(found["last"]) == int(found["last"]) else None


def quarter_year(cell: Any) -> float | None:
    """Return the start of a quarter such as 2010 Q3."""
    found = _year_and_part(cell, _QUARTER)
    return found[0] + (int(found[1]) - 1) / 4 if found else None


def week_year(cell: Any) -> float | None:
    """Return the start of a week such as 2010-W25. A week has the same place in every year."""
    found = _year_and_part(cell, _WEEK)
    return found[0] + (int(found[1]) - 1) * 7 / 365 if found else None


def shifted(label: str, years: int) -> str:
    """Write the same period some years later."""
    found = _YEAR_PAIR.fullmatch(label)
    if not found:
        return re.sub(rf"(?<!\d){_YEAR}(?!\d)", lambda year: str(int(year[0]) + years), label)
    first = int(found["first"]) + years
    last = first + 1 if season_year(label) is not None else int(found["last"]) + years
    widths = len(found["first"]), max(len(found["last"]), 2)
    ends = (
        f"{year % 10**width:0{width}}" for year, width in zip((first, last), widths, strict=True)
    )
    return (found["lead"] or "") + found["link"].join(ends) + (found["tail"] or "")


def _how_many(years: Years) -> int:
    return len(years) - years.count(None)


def _year_and_part(cell: Any, patterns: Sequence[re.Pattern[str]]) -> tuple[int, str] | None:
    for pattern in patterns if isinstance(cell, str) else ():
        if found := pattern.fullmatch(cell):
            return int(found["year"]), found["part"].lower()
    return None


def _seasons(cells: Sequence[Any]) -> Years:
    written = [season_year(cell) for cell in cells]
    full = full_years(year for year in written if year is not None)
    return [None if year is None else full[year] for year in written]


def _numbered_month(cell: Any) -> float | None:
    found = _year_and_part(cell, _MONTH)
    return found[0] + (int(found[1]) - 1) / 12 if found else None


def _named_year(cell: Any) -> float | None:
    found = _year_and_part(cell, _NAMED_YEAR)
    return found[0] if found else None


def _named_seasons(cells: Sequence[Any]) -> Years:
    """Space the seasons by quarters. Which comes first in a year shows in the order of the rows."""
    found = [_year_and_part(cell, _NAMED_SEASON) for cell in cells]
    if len({each[1] for each in found if each}) < 2:
        return [each[0] if each else None for each in found]

    def beginning_with(first: int) -> Years:
        return [x[0] + (_SEASON_NAMES[x[1]] - first) % 4 / 4 if x else None for x in found]

    def out_of_order(years: Years) -> int:
        steps = np.diff([year for year in years if year is not None])
        return int(min(np.sum(steps < 0), np.sum(steps > 0)))

    return min(map(beginning_with, range(4)), key=out_of_order)


def _ends(cell: Any) -> tuple[Date, Date] | None:
    """Return the first and last month of such as "Nov 2001 - Apr 2002" or 1990-1994."""
    if not isinstance(cell, str):
        return None
    if found := re.fullmatch(r"(1[5-9]|20)(\d\d) ?(?:[-/\u2013\u2014]|to) ?(\d\d)?(\d\d)", cell):
        start = int(found[1] + found[2])
        length = (int(found[4]) - start) % 100
        is_span = 0 < length <= 25 and found[3] in (None, str(start + length)[:2])
        return (Date(start, 1, 0, 0), Date(start + length, 12, 0, 0)) if is_span else None
    for link in re.finditer(r" ?[-\u2013\u2014] ?| to |/", cell):
        head, tail = cell[: link.start()], cell[link.end() :]
        readings = {_period(head, tail, order) for order in ("dmy", "mdy")} - {None}
        if len(readings) == 1:
            return readings.pop()
    return None


def _period(head: str, tail: str, order: str) -> tuple[Date, Date] | None:
    """Read both ends of a period. The first may leave out what it shares with the last."""
    last = parse_date(tail, order)
    if last is None or last.year < 100:
        return None
    first = parse_date(head, order)
    if first is not None and first.year < 100:  # Nov 15 is then a day, and not a year
        first = None
    if first is None and re.search("[A-Za-z]{3}", head):  # as in Nov-Apr 2002
        first = parse_date(f"{head} {last.year}", order)
        first = first and first._replace(year=last.year - (first.month > last.month))
    elif re.fullmatch(r"\d\d?", head) and last.day and re.search("[A-Za-z]", tail):
        first = last._replace(day=int(head))  # as in 12-15 June 2002
    return (first, last) if first and first <= last else None


def _yearly_periods(cells: Sequence[Any]) -> Years:
    """Take periods at their first years, if they are about the same part of each year."""
    found = [_ends(cell) for cell in cells]
    known = [each for each in found if each]
    months = [first.month for first, _ in known]
    is_yearly = (
        len({first.year for first, _ in known}) == len(set(known)) > 0
        and max(months) - min(months) <= 3
        and all(decimal_year(last) - decimal_year(first) < 1.25 for first, last in known)
    )
    return [each[0].year if each and is_yearly else None for each in found]


def _middles(cells: Sequence[Any]) -> Years:
    def middle(first: Date, last: Date) -> float:
        if first[1:3] == (1, 0) and last[1:3] == (12, 0):
            return (first.year + last.year) / 2
        return (decimal_year(first) + decimal_year(last)) / 2

    return [middle(*ends) if ends else None for ends in map(_ends, cells)]


# In order of preference.
_READERS: dict[str, Callable[[Sequence[Any]], Years]] = {
    "seasons, each at its first year": _seasons,
    "quarters": lambda cells: list(map(quarter_year, cells)),
    "weeks": lambda cells: list(map(week_year, cells)),
    "months": lambda cells: list(map(_numbered_month, cells)),
    "years": lambda cells: list(map(_named_year, cells)),
    "named seasons": _named_seasons,
    "periods, each at its first year": _yearly_periods,
    "periods, each at its middle": _middles,
}
