"""What a user can tell the reader."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

from bayes_ss._errors import DataError, check_choice
from bayes_ss.data.times import DATE_ORDERS


@dataclass(frozen=True)
class ReadOptions:
    """The keyword arguments of `read`."""

    time: str | None = None
    value: str | Sequence[str] | None = None
    effort: str | None = None
    where: Mapping[str, Any] | None = None
    replicates: bool = False
    missing: Any = None
    log: bool | float = False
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

    def __post_init__(self) -> None:
        check_choice("order of dates", self.date_order or "dmy", DATE_ORDERS)
        check_choice("decimal mark", self.decimal or ".", ".,")
        if self.log not in (False, True) and not (
            isinstance(self.log, int | float) and self.log > 1
        ):
            raise DataError(f"The base of the logarithms must be above 1, not {self.log!r}.")
        if self.coords is not None and len(as_list(self.coords)) != 2:
            raise DataError("Give two columns of coordinates, such as --coords x,y.")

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
        return [*as_list(self.time), *as_list(self.value)]


def as_list(given: Any) -> list[Any]:
    """Take none, one or several."""
    if given is None:
        return []
    return [given] if isinstance(given, str) or not hasattr(given, "__iter__") else list(given)
