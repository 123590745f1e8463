"""One population's counts."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ss._errors import DataError
from bayes_ss.kernels.jit import Floats, Integers

MISSING_WORDS = frozenset({"", "na", "n/a", "nan", "null"})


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
    columns : pandas.DataFrame or mapping, optional
        Other columns, with a value for each row, for a model of your own to use.
    name : str, optional
        What to call the population in tables and plots.
    rows : sequence of str, optional
        What to call each row in an error message. The default is "row 1", "row 2" and so on.

    Attributes
    ----------
    time, abundance, effort : numpy.ndarray
        The rows that have an abundance, in order of time. The default effort is 1.
    columns : pandas.DataFrame
        The other columns of those rows.
    missing_times : numpy.ndarray
        The times of the rows that have none.
    name : str or None
    """

    def __init__(
        self,
        time: ArrayLike,
        abundance: ArrayLike,
        *,
        effort: ArrayLike | None = None,
        columns: Any = None,
        name: str | None = None,
        rows: Sequence[str] | None = None,
    ) -> None:
        self.name = name
        all_times = to_numbers(time, "time", rows)
        values = to_numbers(abundance, "abundance", rows)
        if all_times.size != values.size:
            raise DataError(
                f"There are {all_times.size} times but {values.size} abundances. Give one time "
                "for each abundance, and repeat the time for replicates."
            )
        for row in np.flatnonzero(np.isnan(all_times) & ~np.isnan(values))[:1]:
            raise DataError(
                f"The time is missing in {_row_name(rows, row)}, which has the abundance "
                f"{values[row]:g}. Give its time, or remove the row."
            )
        for row in np.flatnonzero(values < 0)[:1]:
            raise DataError(
                f"The abundance is negative ({values[row]:g}) in {_row_name(rows, row)}, at time "
                f"{all_times[row]:.10g}. If it is a code for a missing count, leave the cell "
                "empty; if the values are logarithms, give the abundances."
            )
        present = np.flatnonzero(~np.isnan(values))
        if present.size == 0:
            raise DataError("There are no abundances: every row is empty.")
        efforts = np.ones(values.size) if effort is None else to_numbers(effort, "effort", rows)
        table = pd.DataFrame(index=range(values.size)) if columns is None else pd.DataFrame(columns)
        if not efforts.size == len(table) == values.size:
            raise DataError("The effort and every other column need one value for each row.")
        for row in present[~(efforts[present] > 0)][:1]:
            raise DataError(
                f"The effort must be above 0 in {_row_name(rows, row)}, which has an abundance. "
                "Give its effort, or leave the abundance empty."
            )
        # Sorting replicates too makes every result independent of the order of the rows.
        self._order = present[np.lexsort((efforts[present], values[present], all_times[present]))]
        self._rows = rows
        self.time = _read_only(all_times[self._order])
        self.abundance = _read_only(values[self._order])
        self.effort = _read_only(efforts[self._order])
        self.columns = table.iloc[self._order].reset_index(drop=True)
        gaps = np.flatnonzero(np.isnan(values) & ~np.isnan(all_times))
        gaps = gaps[np.argsort(all_times[gaps], kind="stable")]
        self.missing_times = _read_only(all_times[gaps])
        self._gap_columns, self._has_effort = table.iloc[gaps], effort is not None

    def __len__(self) -> int:
        return self.time.size

    def __repr__(self) -> str:
        return f"<Observations{f' of {self.name}' if self.name else ''}: {describe(self)}>"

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
                f"{elapsed[row]:.10g} steps after the first. Use ouss, which takes any times, or "
                "change the unit of time."
            )
        return np.round(elapsed).astype(np.int64)

    @cached_property
    def log_abundance(self) -> Floats:
        """The natural logarithm of each abundance per unit of effort. A zero raises `DataError`."""
        zeros = np.flatnonzero(self.abundance == 0)
        if zeros.size:
            others = f" (and in {zeros.size - 1} more)" if zeros.size > 1 else ""
            raise DataError(
                f"The abundance is zero in {row_name(self, zeros[0])}{others}, and a zero has no "
                "logarithm. If no count was made, leave the cell empty. For true zeros, fit a "
                "model "
                "for counts: --observation poisson or negbin (in Python, observation=). Adding a "
                "constant would bias every estimate."
            )
        return _read_only(np.log(self.abundance / self.effort))

    def to_frame(self) -> pd.DataFrame:
        """Return every row, gaps included, with `time`, `abundance` and any other columns."""
        gaps = np.full(self.missing_times.size, np.nan)
        frame = pd.DataFrame(
            {"time": np.r_[self.time, self.missing_times], "abundance": np.r_[self.abundance, gaps]}
        )
        if self._has_effort:
            frame["effort"] = np.r_[self.effort, gaps]
        others = pd.concat([self.columns, self._gap_columns], ignore_index=True)
        clashes = {name: f"{name}_column" for name in frame}
        frame = pd.concat([frame, others.rename(columns=clashes)], axis=1)
        return frame.sort_values("time", kind="stable", ignore_index=True)


def row_name(data: Observations, position: int) -> str:
    """Name the user's row behind a position in the sorted observations."""
    return f"{_row_name(data._rows, data._order[position])}, at time {data.time[position]:.10g}"


def is_fractional(steps: Floats) -> np.ndarray:
    """Tell which are not whole. Times such as 1990.1 and 1991.1 do not differ by exactly 1."""
    return np.abs(steps - np.round(steps)) > 1e-9


def describe(data: Observations) -> str:
    """Say in a phrase how much data there is."""
    text = f"{len(data)} observations"
    if data.times.size < len(data):
        text += f" at {data.times.size} times"
    text += f" from {data.times[0]:.10g} to {data.times[-1]:.10g}"
    if data._has_effort:
        text += ", each with its effort"
    if data.missing_times.size:
        text += f", and {data.missing_times.size} left empty"
    return text


def to_numbers(values: Any, what: str, rows: Sequence[str] | None = None) -> Floats:
    """Convert a column to floats, with NaN for what is missing and an error for anything else."""
    if np.ma.isMaskedArray(values):
        values = values.tolist()  # with None for what is masked
    try:
        cells = np.asarray(values)
    except ValueError:
        cells = np.empty((0, 0))
    if cells.ndim != 1:
        raise DataError(f"The {what} must be one flat column, with a row for each observation.")
    if cells.dtype.kind in "mMbc":
        raise DataError(f"The {what} must be numbers, not {cells.dtype}.")
    if cells.dtype.kind in "fiu":
        numbers = cells.astype(float)
    else:
        numbers = np.array([_to_number(cell, what, rows, row) for row, cell in enumerate(cells)])
    for row in np.flatnonzero(np.isinf(numbers))[:1]:
        raise DataError(f"The {what} is infinite in {_row_name(rows, row)}. Correct that row.")
    return numbers


def _to_number(cell: Any, what: str, rows: Sequence[str] | None, row: int) -> float:
    if cell is None or cell is pd.NA or str(cell).strip().lower() in MISSING_WORDS:
        return np.nan
    try:
        if "_" not in str(cell):  # Python reads 1_0 as ten
            return float(cell)
    except (TypeError, ValueError):
        pass
    raise DataError(
        f"The {what} in {_row_name(rows, row)} is {str(cell)!r}, which is not a number. Correct "
        "it, or leave the cell empty if the value is missing."
    )


def _row_name(rows: Sequence[str] | None, row: int) -> str:
    return f"row {row + 1}" if rows is None else rows[row]


def _read_only(array: Floats) -> Floats:
    array.flags.writeable = False
    return array
