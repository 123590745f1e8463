"""From a tidy CSV file or a DataFrame to Observations."""

import csv
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TypeAlias

import pandas as pd

from bayes_ss._errors import DataError
from bayes_ss.data.catalogue import example_path
from bayes_ss.data.observations import Observations, to_numbers

_TIME_NAMES = {"time", "year", "years", "t", "day", "week", "month", "date", "time.t"}
_VALUE_NAMES = {"abundance", "count", "counts", "n", "value", "density", "population", "observed.t"}
_REPLICATE_NAMES = {"replicate", "rep", "sample", "visit"}

Source: TypeAlias = Observations | pd.DataFrame | str | os.PathLike[str]


def read(
    source: Source, *, time: str | None = None, value: str | None = None, effort: str | None = None
) -> Observations:
    """Read one population from a tidy CSV file or a DataFrame.

    Parameters
    ----------
    source : path, str or pandas.DataFrame
        A table with a header and a row for each observation, or ``"example:NAME"``.
    time, value : str, optional
        The columns that hold the time and the abundance, where their names do not tell.
    effort : str, optional
        The column of survey effort. The default is one named "effort", if there is one.

    Returns
    -------
    Observations
    """
    if isinstance(source, Observations):
        return source
    if isinstance(source, pd.DataFrame):
        rows = [f"the row with index {label}" for label in source.index]
        return _from_table(source, rows, None, time, value, effort)
    if not isinstance(source, str | os.PathLike):
        raise DataError(
            f"Cannot read data from a {type(source).__name__}. Give a path, a DataFrame, or "
            "Observations(time, abundance)."
        )
    text = os.fspath(source)
    path = example_path(text[len("example:") :]) if text.startswith("example:") else Path(text)
    return _from_table(*_read_csv(path), path.stem, time, value, effort)


def example(name: str) -> Observations:
    """Load one of the series that ship with the package.

    Parameters
    ----------
    name : str
        A name from `examples`, such as ``"redstart"``.

    Returns
    -------
    Observations
    """
    return read(f"example:{name}")


def _read_csv(path: Path) -> tuple[pd.DataFrame, list[str]]:
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            reader = csv.reader(file)
            numbered = ((reader.line_num, cells) for cells in reader)
            lines = {number: cells for number, cells in numbered if "".join(cells).strip()}
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}.") from error
    except (UnicodeError, csv.Error) as error:
        raise DataError(f"{path} is not a CSV file in UTF-8. Save it as one.") from error
    if not lines:
        raise DataError(f"{path} is empty.")
    header = lines.pop(min(lines))
    for number, cells in lines.items():
        if len(cells) != len(header):
            raise DataError(
                f"Line {number} has {len(cells)} cells but the header has {len(header)}."
            )
    return pd.DataFrame(lines.values(), columns=header), [f"line {number}" for number in lines]


def _from_table(
    table: pd.DataFrame,
    rows: Sequence[str],
    name: str | None,
    time: str | None,
    value: str | None,
    effort: str | None,
) -> Observations:
    names = [str(column).strip().lower() for column in table.columns]
    time_at = _find(names, time, _TIME_NAMES)
    value_at = _find(names, value, _VALUE_NAMES)
    if len(names) == 2 and value is None and value_at is None and time_at is not None:
        value_at = 1 - time_at
    if time_at is None or value_at is None or time_at == value_at:
        what, option = ("time", "time") if time_at is None else ("abundance", "value")
        raise DataError(
            f"Cannot tell which column holds the {what}. The columns are "
            f"{', '.join(map(str, table.columns))}. Use --{option} (in Python, {option}=)."
        )
    effort_at = _find(names, effort, {"effort"})
    if effort is not None and effort_at in (None, time_at, value_at):
        raise DataError(f"There is no separate column {effort!r} to take the effort from.")
    others = table.iloc[
        :, [i for i in range(len(names)) if i not in (time_at, value_at, effort_at)]
    ]
    data = Observations(
        table.iloc[:, time_at],
        table.iloc[:, value_at],
        effort=None if effort_at in (None, value_at) else table.iloc[:, effort_at],
        columns=others.apply(_numeric_if_possible).rename(columns=lambda name: str(name).strip()),
        name=name,
        rows=rows,
    )
    differ_at_a_time = (data.columns.groupby(data.time_index).nunique() > 1).any(axis=None)
    if differ_at_a_time and not _REPLICATE_NAMES & set(names):
        raise DataError(
            "Rows at one time differ in another column, so there may be several populations. "
            "Keep one population; if the rows are replicates, add a column named 'replicate'."
        )
    return data


def _numeric_if_possible(column: pd.Series) -> pd.Series:
    try:
        return pd.Series(to_numbers(column, "value"), column.index)
    except DataError:
        return column


def _find(names: list[str], given: str | None, usual: set[str]) -> int | None:
    wanted = usual if given is None else {str(given).strip().lower()}
    matches = [position for position, name in enumerate(names) if name in wanted]
    return matches[0] if len(matches) == 1 else None
