"""Between the times of some data and the way that their author writes them."""

import calendar
import datetime as dt
import math
import re
from typing import Any, Protocol

import numpy as np

from bayes_ss._errors import DataError
from bayes_ss.data.files.numbers import as_number, plain_number
from bayes_ss.data.times.codes import decoded
from bayes_ss.data.times.dates import DATE_ORDERS, Date, decimal_year, label_of, parse_date
from bayes_ss.data.times.periods import quarter_year, season_year, shifted, week_year

Time = float | str | dt.date
_HOUR = 1 / (24 * 366)
_FIRST_YEAR = 1000
_CODE_OF = {
    "date": "yyyymmdd",
    "month": "yyyymm",
    "quarter": "yyyyq",
    "week": "yyyyww",
    "period": "season",
}


class Timed(Protocol):
    """What is needed of `Observations`, all of which a saved fit keeps."""

    time: np.ndarray
    labels: dict[float, str]
    unit: str | None


def time_of(data: Timed, value: Any) -> float:
    """Put a time, as a user gives it, on the scale of some data.

    Parameters
    ----------
    data : Observations
    value : number, str, datetime.date or pandas.Timestamp
        A number on the data's own scale, a date, or a label such as the data's.

    Returns
    -------
    float
    """
    text, style = label_of(value).strip(), _style(data)
    if isinstance(value, str):
        for time, label in data.labels.items():
            if label.casefold() == text.casefold() != "":
                return time
    number = as_number(text if isinstance(value, str) else value, ".")
    if number is not None and (style is None or abs(number) < 10_000):
        rounded_to = data.time[np.round(data.time, _decimals(data)) == number]
        is_survey = rounded_to.size and number % 1 > 0 and number not in data.time
        found = float(rounded_to[0]) if is_survey else number
    else:
        if number is not None and style is not None:  # such as 202006, in monthly data
            text = decoded([text], _CODE_OF[style])[0] or text
        found = _written_time(data, text, style)
    if not math.isfinite(found):
        last = float(data.time[-1])
        like = f" or a label such as {label_at(data, last)}" * bool(data.labels)
        like += " or a date such as 2020-06-01" * (data.unit == "year" and not data.labels)
        raise DataError(
            f"Cannot take {label_of(value)!r} as a time of these data. Give a number such as "
            f"{last:.7g}{like}."
        )
    return found


def period_within(data: Timed, start: Time | None, end: Time | None) -> tuple[float, float]:
    """Put a period on the scale of some data. An end that is not given is that of the surveys."""
    first, last = float(data.time[0]), float(data.time[-1])
    begins = first if start is None else time_of(data, start)
    ends = last if end is None else time_of(data, end)
    # A year stands for the survey in it, where the surveys have dates.
    begins = first if begins == math.floor(first) else begins
    ends = last if ends == math.floor(last) and data.unit == "year" else ends
    if not first - 1e-9 <= begins < ends <= last + 1e-9:
        raise DataError(
            f"The period must start before it ends, and lie within the surveys, from "
            f"{label_at(data, first)} to {label_at(data, last)}."
        )
    return max(begins, first), min(ends, last)


def label_at(data: Timed, time: float) -> str:
    """Write any time, past or future, in the style of some data.

    Parameters
    ----------
    data : Observations
    time : float

    Returns
    -------
    str
        A date, month, quarter, week or season where the data have those, and else the number.
    """
    return labels_at(data, [time])[0]


def time_to_type(data: Timed, time: float) -> int | float | str:
    """Return a time as an option would give it: its label, or else the number itself."""
    return data.labels.get(time) or plain_number(round(time, _decimals(data)))


def labels_at(data: Timed, times: Any) -> list[str]:
    """Write several times, as `label_at` does."""
    style, is_annual = _style(data), _is_annual(data)
    decimals = _decimals(data)

    def write(time: float) -> str:
        if style is None or not 1 <= time < 9999:
            return f"{round(time, decimals):.10g}"
        if style == "date":
            return str(_date_at(time, is_annual))
        if style == "period":
            for known, label in reversed(data.labels.items()):
                if abs(time - known - round(time - known)) < _HOUR:
                    return shifted(label, round(time - known))
            return f"{round(time, decimals):.10g}"
        year, passed = divmod(time + _HOUR, 1)
        if style == "week":
            return f"{year:.0f}-W{int(passed * 365 / 7) + 1:02}"
        if style == "quarter":
            return f"{year:.0f} Q{int(passed * 4) + 1}"
        return f"{year:.0f}-{int(passed * 12) + 1:02}"

    return [data.labels.get(time) or write(time) for time in map(float, times)]


def named_time(data: Timed, time: float) -> str:
    """Write a time for a sentence, where a bare 19 would say nothing: "day 19", or "1995"."""
    label = label_at(data, time)
    is_clear = bool(data.labels) or (data.unit in ("year", None) and _FIRST_YEAR <= time < 2500)
    return label if is_clear else f"{data.unit or 'time'} {label}"


def at_time(data: Timed, time: float) -> str:
    """Write it with its preposition: "in 1995", "on day 19" or "at time 3"."""
    name = named_time(data, time)
    if name.startswith("time"):
        return f"at {name}"
    return f"{'on' if name.startswith('day') or _style(data) == 'date' else 'in'} {name}"


def from_to(data: Timed, start: float, end: float) -> str:
    """Write a period for a sentence."""
    return f"from {named_time(data, start)} to {named_time(data, end)}"


def _decimals(data: Timed) -> int:
    """Return the fewest decimals, from two, that tell the surveys apart."""
    gaps = np.diff(data.time)
    return max(2, math.ceil(-math.log10(gaps[gaps > 0].min(initial=1))))


def _style(data: Timed) -> str | None:
    """Tell what kind the labels are, from one and the time that it was given."""
    time = float(data.time[-1])
    label = data.labels.get(time)
    if not label or data.unit not in ("year", None):
        return None
    if season_year(label) is not None and time.is_integer():
        return "period"
    for style, reader in (("quarter", quarter_year), ("week", week_year)):
        if reader(label) is not None:
            return style
    for order in _orders({time: label}):
        date = parse_date(label, order)
        return "date" if date and date.day else "month"
    year = re.search(r"(?<!\d)\d{4}(?!\d)", label)
    return "period" if year and abs(int(year[0]) - time) < 25 else None


def _orders(labels: dict[float, str]) -> list[str]:
    """Return the orders of day, month and year under which the labels give their times."""

    def agrees(time: float, label: str, order: str) -> bool:
        date = parse_date(label, order)
        return date is not None and abs(decimal_year(_near(date, time)) - time) < 25 * _HOUR

    return [o for o in DATE_ORDERS if all(agrees(t, x, o) for t, x in labels.items() if x)]


def _is_annual(data: Timed) -> bool:
    return data.time[-1] > data.time[0] and bool(np.ptp(data.time % 1) < 1e-9)


def _near(date: Date, time: float) -> Date:
    """Give a two-digit year the century that is nearest to a time."""
    centuries = round((time - date.year) / 100) if date.year < 100 else 0
    return date._replace(year=date.year + 100 * centuries)


def _written_time(data: Timed, text: str, style: str | None) -> float:
    """Return the time of a date or a period, or NaN."""
    if style == "period":
        return _period_time(data, text)
    if style is None and data.unit != "year":
        return math.nan
    if (found := quarter_year(text) or week_year(text)) is not None:
        return found
    orders = _orders(data.labels) if style == "date" else []
    orders = [each for each in orders if each != "ymd"] or orders or ["dmy", "mdy"]
    dates = {date for order in orders if (date := parse_date(text, order))}
    if len(dates) > 1:
        raise DataError(
            f"The date {text} may have its day or its month first. Write the year first, as in "
            "2020-06-01."
        )
    if not dates:
        return math.nan
    date = _near(dates.pop(), data.time[-1])
    if style in ("month", "quarter") and date.day:  # there, all months have one length
        days = calendar.monthrange(date.year, date.month)[1]
        return date.year + (date.month - 1 + (date.day - 1) / days) / 12
    return decimal_year(date, style == "date" and _is_annual(data))


def _period_time(data: Timed, text: str) -> float:
    """Find the label that gives the text when it is moved by whole years."""
    first = season_year(text)
    if first is not None and _is_annual(data) and data.time[-1] % 1 == 0:
        return float(_near(Date(first, 1, 0, 0), data.time[-1]).year)
    wanted, year = re.sub(r"\W", "", text).casefold(), re.search(r"\d{4}", text)
    for time, label in data.labels.items():
        if year and (own := re.search(r"\d{4}", label)):
            years = int(year[0]) - int(own[0])
            if re.sub(r"\W", "", shifted(label, years)).casefold() == wanted:
                return time + years
    return math.nan


def _date_at(time: float, is_annual: bool) -> dt.date:
    year, passed = divmod(time + _HOUR, 1)
    is_leap = calendar.isleap(int(year)) and not is_annual
    date = dt.date(2000 if is_leap else 2001, 1, 1) + dt.timedelta(int(passed * (365 + is_leap)))
    return date.replace(year=int(year))
