"""CSV files in which text stays text when a spreadsheet opens them."""

import csv
import io
import math
import os
import re
from collections.abc import Iterable
from typing import Any

import pandas as pd

from bayes_ss._files import replacing


def csv_line(cells: Iterable[Any]) -> str:
    """Write one row, with an apostrophe before any text that begins like a formula."""
    line = io.StringIO()
    csv.writer(line).writerow(map(_safe, cells))
    return line.getvalue()


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table without its index."""
    with replacing(path) as draft, draft.open("w", encoding="utf-8", newline="") as file:
        file.writelines(map(csv_line, [table.columns, *table.astype(object).to_numpy().tolist()]))


def _safe(cell: Any) -> Any:
    if not isinstance(cell, str):
        return "" if cell is pd.NA or (isinstance(cell, float) and math.isnan(cell)) else cell
    is_formula = re.match(r"[\t\r]|\s*[-=+@]", cell) and not re.fullmatch(r"-\d+(\.\d+)?", cell)
    return f"'{cell}" if is_formula else cell
