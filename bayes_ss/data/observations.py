"""One population's counts."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ss._advice import Remedy
from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.files.columns import Texts, name_of_row, to_numbers
from bayes_ss.data.files.numbers import plain_number
from bayes_ss.data.times.labels import from_to, labels_at

_Data = TypeVar("_Data", bound="Observations")


class Observations:
    """The abundances of one population, at any times and in any order.

    Rows that share a time are replicate samples of one state. A missing abundance (NaN or None)
    is a gap.

    Parameters
    ----------
    time : array_like
        The time of each row, in any unit. Rates are reported per that unit.
    abundance : array_like
        Counts, densities or an index, not logarithms.
    effort : array_like, optional
        The effort behind each row, such as hours or area. The state is then abundance per unit of
        effort.
    se_log : array_like, optional
        The known standard error of the logarithm of each abundance. Its square is added to `tau2`.
        Rows in which it is NaN share an error that is estimated, `tau2_unknown`.
    columns : pandas.DataFrame or mapping, optional
        Other columns, with a value for each row, such as covariates.
    name : str, optional
        What to call the population in tables and plots.
    unit : str, optional
        The unit of time, such as "year".
    labels : sequence of str, optional
        How to write the time of each row, such as "1998/99".
    rows : sequence of str, optional
        What to call each row in an error message. The default is "row 1", "row 2" and so on.

    Attributes
    ----------
    time, abundance, effort : numpy.ndarray
        The rows that have an abundance, in order of time. The default effort is 1.
    se_log : numpy.ndarray or None
        The known errors of those rows.
    columns : pandas.DataFrame
        The other columns of those rows.
    missing_times : numpy.ndarray
        The times of the rows that have none.
    name, unit : str or None
        What the population is called, and the unit of time.
    labels : dict
        The label of each time that has one.
    notes : list of str
        How a file was read: the columns that were taken, and the lines that were passed over.
    warnings : list of str
        What may change the meaning of any result, such as a column of effort that is not used.
    """

    se_log: Floats | None = None
    _error_columns: Sequence[str] = ()

    def __init__(
        self,
        time: ArrayLike,
        abundance: ArrayLike,
        *,
        effort: ArrayLike | None = None,
        se_log: ArrayLike | None = None,
        columns: Any = None,
        name: str | None = None,
        unit: str | None = None,
        labels: Texts | None = None,
        rows: Texts | None = None,
    ) -> None:
        self.name, self.unit, self._rows = name, unit, rows
        self.notes: list[str] = []
        self.warnings: list[str] = []
        all_times = to_numbers(time, "time", rows)
        values = to_numbers(abundance, "abundance", rows)
        if all_times.size != values.size:
            raise DataError(
                f"There are {all_times.size} times but {values.size} abundances. Give one time "
                "for each abundance, and repeat the time for replicates."
            )
        efforts = np.ones(values.size) if effort is None else to_numbers(effort, "effort", rows)
        self._others = {str(key): np.asarray(x) for key, x in dict(_or_empty(columns)).items()}
        sized: list[Any] = [efforts, *self._others.values(), *([] if labels is None else [labels])]
        if any(np.shape(each) != values.shape for each in sized):
            raise DataError("The effort and every other column need one value for each row.")
        self.labels: dict[float, str] = {}
        if labels is not None:
            pairs = zip(all_times.tolist(), map(str, labels), strict=True)
            self.labels = {moment: text for moment, text in pairs if not math.isnan(moment)}
        check_rows(all_times, values, efforts, rows, labels)
        present = np.flatnonzero(~np.isnan(values))
        # Sorting replicates too makes every result independent of the order of the rows.
        self._order = present[np.lexsort((efforts[present], values[present], all_times[present]))]
        self.time = _read_only(all_times[self._order])
        self.abundance = _read_only(values[self._order])
        self.effort = _read_only(efforts[self._order])
        gaps = np.flatnonzero(np.isnan(values) & ~np.isnan(all_times))
        self._gaps = gaps[np.argsort(all_times[gaps], kind="stable")]
        self.missing_times = _read_only(all_times[self._gaps])
        self._has_effort, self._size = effort is not None, values.size
        if se_log is not None:
            errors = to_numbers(se_log, "known error", rows)
            if errors.shape != values.shape:
                raise DataError("The known errors need one value for each row.")
            self._take_errors(errors[self._order])

    def __len__(self) -> int:
        return self.time.size

    def __repr__(self) -> str:
        whose = f" of {self.name}" if self.name else ""
        return f"<{type(self).__name__}{whose}: {self._described()}>"

    @cached_property
    def columns(self) -> pd.DataFrame:
        """The other columns of the rows that have an abundance."""
        others = {name: cells[self._order] for name, cells in self._others.items()}
        return pd.DataFrame(others, index=range(len(self)))

    @cached_property
    def times(self) -> Floats:
        """The distinct times that have an abundance."""
        return _read_only(np.unique(self.time))

    @cached_property
    def time_index(self) -> Integers:
        """For each row, the position of its time in `times`."""
        return np.searchsorted(self.times, self.time).astype(np.int64)

    @cached_property
    def steps(self) -> Integers:
        """For each row, the whole steps since the first time. A fraction raises `DataError`."""
        elapsed = self.time - self.time[0]
        for row in np.flatnonzero(is_fractional(elapsed))[:1]:
            raise DataError(
                f"This model moves in whole steps, but {row_name(self, row)}, is "
                f"{elapsed[row]:.10g} steps after the first. Give the times in a unit that makes "
                "them whole.",
                *self._ways_to_whole_steps(),
            )
        return np.round(elapsed).astype(np.int64)

    @cached_property
    def log_abundance(self) -> Floats:
        """The natural logarithm of each abundance per unit of effort. A zero raises `DataError`."""
        zeros = np.flatnonzero(self.abundance == 0)
        if zeros.size:
            others = f" (and in {zeros.size - 1} more)" if zeros.size > 1 else ""
            is_amount = is_fractional(self.abundance).any()
            raise DataError(
                f"The abundance is zero in {row_name(self, zeros[0])}{others}, and a zero has no "
                "logarithm. Adding a constant would bias every estimate. If no count was made, "
                "leave the cell empty.",
                Remedy(
                    f"For true zeros among {'amounts' if is_amount else 'counts'}",
                    {"observation": "tweedie" if is_amount else "negbin"},
                ),
            )
        return _read_only(np.log(self.abundance / self.effort))

    def to_frame(self) -> pd.DataFrame:
        """Return every row, gaps included, with `time`, `abundance` and any other columns."""
        rows, gaps = np.r_[self._order, self._gaps], np.full(self._gaps.size, np.nan)
        frame = {name: x.to_numpy()[rows] for name, x in self._leading_columns().items()}
        frame["time"] = np.r_[self.time, self.missing_times]
        frame["abundance"] = np.r_[self.abundance, gaps]
        if self._has_effort:
            frame["effort"] = np.r_[self.effort, gaps]
        if self.se_log is not None and not self._error_columns:
            frame["se_log"] = np.r_[self.se_log, gaps]
        for name, cells in self._others.items():
            if name not in self._leading_columns():
                frame[f"{name}_column" if name in frame else name] = cells[rows]
        return pd.DataFrame(frame).sort_values("time", kind="stable", ignore_index=True)

    def _take_errors(self, errors: Floats) -> None:
        for row in np.flatnonzero(errors < 0)[:1]:
            raise DataError(f"The known error is negative in {row_name(self, row)}. Correct it.")
        self.se_log = _read_only(errors)

    def _ways_to_whole_steps(self) -> Iterator[Remedy]:
        if self.unit == "year" and np.unique(np.floor(self.times)).size == self.times.size:
            yield Remedy("To take each survey as its year", {"whole_years": True}, "read")
        elif self.unit == "year":
            yield Remedy("For the mean count of each year", {"per_year": "mean"}, "read")
        if type(self) is Observations:
            yield Remedy("For a model that takes any times", {"model": "ouss"})

    def _leading_columns(self) -> Any:
        return {}

    def _like(self, arguments: dict[str, Any], rows: Integers) -> Any:
        """Return data of the same kind, from arguments that hold some of the rows as given."""
        return Observations(**arguments)

    def _label(self, time: float) -> str:
        """Write a time as the user did."""
        return self.labels.get(time, f"{time:.10g}")

    def _row_name(self, row: int) -> str:
        return name_of_row(self._rows, row)

    @property
    def _members(self) -> dict[str, object]:
        """What a record says of any sites or series."""
        return {}

    @property
    def _member_of_row(self) -> dict[str, object]:
        """A column that names each row's site or series, if there are several."""
        return {}

    @property
    def _unused_columns(self) -> list[str]:
        """The other columns of the table, which no model has been told to read."""
        return [name for name in self._others if name not in self._error_columns]

    def _described(self) -> str:
        """Say in a phrase how much data there is."""
        text = f"{len(self)} observations"
        if self.times.size < len(self):
            text += f" at {self.times.size} times"
        text += f" {from_to(self, self.times[0], self.times[-1])}"
        if self._has_effort:
            text += ", each with its effort"
        if self.missing_times.size:
            text += f", and {self.missing_times.size} left empty"
        return text


def check_rows(
    times: Floats, values: Floats, efforts: Floats, rows: Texts | None, labels: Texts | None
) -> None:
    """Refuse a count that has no time or no effort, or is negative."""
    present = ~np.isnan(values)
    for row in np.flatnonzero(np.isnan(times) & present)[:1]:
        raise DataError(
            f"The time is missing in {name_of_row(rows, row)}, which has the abundance "
            f"{values[row]:g}. Give its time, or remove the row."
        )
    for row in np.flatnonzero(values < 0)[:1]:
        time = f"{times[row]:.10g}" if labels is None else np.asarray(labels)[row]
        raise DataError(
            f"The abundance is negative ({values[row]:g}) in {name_of_row(rows, row)}, at time "
            f"{time}.",
            *_ways_past_negatives(values),
        )
    if not present.any():
        raise DataError("There are no abundances: every row is empty.")
    for row in np.flatnonzero(present & ~(efforts > 0))[:1]:
        raise DataError(
            f"The effort must be above 0 in {name_of_row(rows, row)}, which has an abundance. "
            "Give its effort, or leave the abundance empty."
        )


def _ways_past_negatives(values: Floats) -> Iterator[Remedy]:
    """Take a few whole negative values for codes. Many others are measurements, and are kept."""
    negatives = np.unique(values[values < 0])
    are_codes = negatives.size == 1 or (negatives.size <= 3 and not is_fractional(negatives).any())
    if are_codes:
        codes = list(map(plain_number, negatives))
        given = codes if len(codes) > 1 else codes[0]
        yield Remedy("If it is a code for a missing count", {"missing": given}, "read")
    if is_fractional(values[~np.isnan(values)]).any():
        yield Remedy("If the values are natural logarithms", {"log": True}, "read", not are_codes)


def row_name(data: Observations, position: int) -> str:
    """Name the user's row behind a position in the sorted observations."""
    return f"{data._row_name(data._order[position])}, at time {data._label(data.time[position])}"


def time_means(data: Observations, values: Floats) -> Floats:
    """Average a value of each row over the rows of each time."""
    return np.bincount(data.time_index, values) / np.bincount(data.time_index)


def in_given_order(data: Observations) -> dict[str, Any]:
    """Return the arguments of `Observations` that make the same data again."""
    time, abundance, effort, errors = np.full((4, data._size), np.nan)
    time[data._order], time[data._gaps] = data.time, data.missing_times
    abundance[data._order], effort[data._order] = data.abundance, data.effort
    errors[data._order] = np.nan if data.se_log is None else data.se_log
    return {
        "time": time,
        "abundance": abundance,
        "effort": effort if data._has_effort else None,
        "se_log": None if data.se_log is None else errors,
        "columns": data._others,
        "labels": [data.labels.get(each, "") for each in time] if data.labels else None,
        "rows": None if data._rows is None else list(data._rows),
        "name": data.name,
        "unit": data.unit,
    }


def with_abundances(data: _Data, abundance: Floats) -> _Data:
    """Return the same data with another abundance in each row that has one."""
    arguments = in_given_order(data)
    arguments["abundance"][data._order] = abundance
    other = data._like(arguments, np.arange(data._size))
    other._error_columns = data._error_columns
    return other


def up_to(data: _Data, time: float, start: float = -math.inf) -> _Data:
    """Return the data without the rows after a time, or before any start."""
    given = in_given_order(data)
    rows = np.flatnonzero((given["time"] <= time + 1e-9) & (given["time"] >= start - 1e-9))
    for name in ("time", "abundance", "effort", "se_log", "labels", "rows"):
        given[name] = None if given[name] is None else np.asarray(given[name])[rows]
    given["columns"] = {name: cells[rows] for name, cells in given["columns"].items()}
    return data._like(given, rows)


def with_labels(table: pd.DataFrame, data: Observations) -> pd.DataFrame:
    """Set the user's own dates or seasons beside a table's times."""
    if data.labels:
        table.insert(table.columns.get_loc("time") + 1, "label", labels_at(data, table["time"]))
    return table


def is_fractional(steps: Floats) -> np.ndarray:
    """Tell which are not whole. Times such as 1990.1 and 1991.1 do not differ by exactly 1."""
    return np.abs(steps - np.round(steps)) > 1e-9


def _read_only(array: Floats) -> Floats:
    array.flags.writeable = False
    return array


def _or_empty(columns: Any) -> Any:
    return {} if columns is None else columns
