"""From an xlsx workbook to rows of cells."""

import io
import warnings
import zipfile
from collections.abc import Collection
from typing import Any

from bayes_ss._errors import DataError, check_choice
from bayes_ss.data.limits import check_limit
from bayes_ss.data.table import LOOK_AHEAD, Row, header_score


def sheet_rows(content: bytes, sheet: str | None, wanted: Collection[str]) -> tuple[list[Row], str]:
    """Return the rows and the name of the sheet that was asked for, or of the only table."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            check_limit("bytes once unpacked", sum(each.file_size for each in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            sheets = _sheets(content, results=False)
            name = _chosen(sheets, sheet, wanted)
            rows = _rows(sheets[name])
            if any(_is_formula(cell) for row in rows for cell in row.cells):
                rows = _with_results(rows, _rows(_sheets(content, results=True)[name]))
    except DataError:
        raise
    except Exception as error:  # a damaged archive can fail in any of its parsers
        raise DataError(
            f"The file is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from error
    return rows, name


def _sheets(content: bytes, results: bool) -> dict[str, Any]:
    import openpyxl  # slow to import

    book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)
    for each in book.worksheets:
        each.reset_dimensions()  # some programs record them wrongly
    return {each.title: each for each in book.worksheets}


def _chosen(sheets: dict[str, Any], asked: str | None, wanted: Collection[str]) -> str:
    if asked is not None:
        check_choice("sheet", asked, sheets)
        return asked
    scores = {name: header_score(_rows(each, LOOK_AHEAD), wanted) for name, each in sheets.items()}
    tables = [name for name, (_, length) in scores.items() if length > 2]
    if len(tables) > 1:
        raise DataError(
            f"Several sheets hold a table: {', '.join(tables)}. Choose one with --sheet (in "
            "Python, sheet=)."
        )
    return max(scores, key=lambda name: scores[name][::-1])


def _rows(sheet: Any, most: int | None = None) -> list[Row]:
    rows, size = [], 0
    for number, cells in enumerate(sheet.iter_rows(max_row=most, values_only=True), 1):
        size += len(cells)
        check_limit("rows", number)
        check_limit("cells", size)
        plain = ("" if cell is None else cell for cell in cells)
        rows.append(Row(number, [c.strip() if isinstance(c, str) else c for c in plain]))
    return rows


def _is_formula(cell: Any) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else "Formula" in type(cell).__name__


def _with_results(formulas: list[Row], results: list[Row]) -> list[Row]:
    """Take each formula's stored result. With none stored at all, keep formulas as text."""
    is_computed = any(
        result != "" and result != cell
        for row, stored in zip(formulas, results, strict=True)
        for cell, result in zip(row.cells, stored.cells, strict=True)
    )
    return results if is_computed else formulas
