"""What a user can tell the reader."""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

from bayes_ss._advice import Remedy, option
from bayes_ss._errors import DataError, check_choice
from bayes_ss.data.reading.inexact import RANGE_POINTS
from bayes_ss.data.times.codes import TIME_FORMATS
from bayes_ss.data.times.dates import DATE_ORDERS

Column: TypeAlias = str | int  # a name, or a position in a file with no header
_ERRORS = ("se", "cv", "se_log", "limits")
ADDED_TO = ("where", "missing", "fill_down", "detection", "fixed")  # by a remedy, not replaced
FILL_ZEROS = ("surveys", "outside", "none")
PER_YEAR = ("mean", "peak", "sum")


@dataclass(frozen=True)
class ReadOptions:
    """The keyword arguments of `read`."""

    time: Column | None = None
    value: Column | Sequence[Column] | None = None
    effort: Column | None = None
    where: Mapping[Any, Any] | None = None
    replicates: bool = False
    missing: Any = None
    log: Any = False
    date_order: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    site: str | None = None
    coords: Sequence[str] | None = None
    lonlat: bool | None = None
    stratum: str | None = None
    covariate: str | None = None
    name: str | None = None
    time_format: str | None = None
    years: Any = None
    whole_years: bool = False
    per_year: str | None = None
    year_begins: int | None = None
    ranges: str | None = None
    fill_down: str | Sequence[str] | None = None
    se: Column | None = None
    cv: Column | None = None
    se_log: Column | None = None
    limits: Sequence[Column] | None = None
    covariates: str | Sequence[str] | None = None
    series: Column | bool | None = None
    fill_zeros: str | None = None
    visits: Any = None
    footnotes: bool = False
    declines_log: bool = False  # given as log="none": the values only look like logarithms

    def __post_init__(self) -> None:
        if self.log == "none":
            object.__setattr__(self, "log", False)
            object.__setattr__(self, "declines_log", True)
        check_choice("order of dates", self.date_order or "dmy", DATE_ORDERS)
        check_choice("decimal mark", self.decimal or ".", ".,")
        if self.log not in (False, True) and not (
            isinstance(self.log, int | float) and self.log > 1
        ):
            raise DataError(f"The base of the logarithms must be above 1, not {self.log!r}.")
        if self.coords is not None and len(as_list(self.coords)) != 2:
            raise DataError(f"{option('coords')} takes two columns, such as x and y.")
        check_choice("format of times", self.time_format or "plain", TIME_FORMATS)
        check_choice("way to reduce a year", self.per_year or "mean", PER_YEAR)
        check_choice("point of a range", self.ranges or "middle", RANGE_POINTS)
        check_choice("way to fill zeros", self.fill_zeros or "outside", FILL_ZEROS)
        if self.year_begins not in (None, *range(1, 13)):
            raise DataError(f"A year begins in a month from 1 to 12, not {self.year_begins!r}.")
        if self.year_begins and not (self.whole_years or self.per_year or self.years):
            raise DataError(
                "The month in which a year begins has no use by itself.",
                reread("For one survey a year", whole_years=True),
                reread("For several", per_year="mean"),
            )
        year_limits(self.years)
        self._check_errors()
        if self.series and self.site_columns:
            raise DataError(
                "Series have no positions.",
                reread("For sites", series=None),
                reread("For series", site=None, coords=None, stratum=None, covariate=None),
            )

    def _check_errors(self) -> None:
        if self.limits is not None and len(as_list(self.limits)) != 2:
            raise DataError(f"{option('limits')} takes two columns, the lower and the upper.")
        given = [kind for kind in _ERRORS if getattr(self, kind) is not None]
        if len(given) > 1:
            once = reread("", **dict.fromkeys(given[1:]))
            raise DataError("The known errors are given more than once.", once)
        if self.errors and (self.per_year or self.site_columns):
            raise DataError(
                "Known errors belong to the single counts of one population, so they cannot be "
                "used with a year's mean, peak or sum, or with sites.",
                reread("", **dict.fromkeys(given)),
            )

    @property
    def errors(self) -> tuple[str, list[Column]] | None:
        """The kind of any known errors, and their columns."""
        given = ((kind, as_list(getattr(self, kind))) for kind in _ERRORS)
        return next((each for each in given if each[1]), None)

    @property
    def companions(self) -> list[Column]:
        """The columns that were named as describing each count."""
        errors = self.errors[1] if self.errors else []
        return [*errors, *as_list(self.covariates), *as_list(self.series_column)]

    @property
    def series_column(self) -> str | None:
        """The column that was named as telling the series apart."""
        return (
            None
            if self.series in (None, "columns") or isinstance(self.series, bool)
            else str(self.series)
        )

    @property
    def codes(self) -> list[Any]:
        """The further codes for a missing value."""
        return as_list(self.missing)

    @classmethod
    def of(cls, given: Mapping[str, Any]) -> "ReadOptions":
        """Take keyword arguments, and refuse any that the reader does not have."""
        for name in given:
            check_choice("option", name, (each.name for each in fields(cls)))
        return cls(**given)

    @property
    def site_columns(self) -> list[str]:
        """The columns that were named as describing sites."""
        given = (self.site, self.coords, self.stratum, self.covariate)
        return [name for each in given for name in as_list(each)]

    @property
    def named(self) -> list[str]:
        """The names that mark a row as the header."""
        return [str(name) for name in (*as_list(self.time), *as_list(self.value))]

    @property
    def declines_effort(self) -> bool:
        """Whether no column is to be taken as the effort."""
        return str(self.effort).casefold() == "none" and self.effort is not None


def year_limits(years: Any) -> tuple[float, float]:
    """Return the first and last year of a pair, a range, or text such as 1990-2010 or 1990-."""
    ends = as_list(years) or [None]
    if isinstance(years, str):
        ends = re.split(r"\s*(?:[-:,\u2013]|\.\.|to)\s*", years.strip())
    elif isinstance(years, range) and years.step == 1:
        ends = [years.start, years.stop - 1]
    try:
        first, last = (
            default if end in (None, "") else float(end)
            for end, default in zip(ends * (3 - len(ends)), (-math.inf, math.inf), strict=True)
        )
    except (TypeError, ValueError):
        first = last = math.nan
    if not first <= last:
        raise DataError(
            f"Cannot read {years!r} as the first and the last year. Write them in full, as in "
            "1990-2010. Either may be left out."
        )
    return first, last


def reread(when: str, **options: Any) -> Remedy:
    """Advise reading the table with other options."""
    return Remedy(when, options, "read")


def as_list(given: Any) -> list[Any]:
    """Take none, one or several."""
    if given is None:
        return []
    return [given] if isinstance(given, str) or not hasattr(given, "__iter__") else list(given)
