"""The cells of xlsx, xls and ods workbooks, behind one interface."""

import datetime as dt
import io
import re
import zipfile
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import Any, Protocol
from xml.etree import ElementTree

from bayes_ss.data.files.limits import check_limit
from bayes_ss.data.files.numbers import is_formula
from bayes_ss.data.files.rows import Row

# The first and the last cell, each as a row and a column from 0.
Merge = tuple[tuple[int, int], tuple[int, int]]

_EPOCHS = dt.datetime(1899, 12, 30), dt.datetime(1904, 1, 1)
_TABLE, _OFFICE = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{part}:1.0}}" for part in ("table", "office")
)


class Book(Protocol):
    """A workbook."""

    names: list[str]
    hidden: list[str]
    epoch: dt.datetime  # what its day numbers count from

    def rows(self, name: str, most: int | None = None) -> list[Row]:
        """Return the rows of a sheet from its first. A formula with no result is its text."""

    def merges(self, name: str) -> list[Merge]:
        """Return the merged cells of a sheet."""

    def hidden_rows(self, name: str) -> set[int]:
        """Return the numbers, from 1, of the rows that are hidden or filtered out."""


class XlsxBook:
    """Read by openpyxl, which can tell an empty cell from a formula that was never worked out."""

    def __init__(self, content: bytes) -> None:
        self._content, self._formulas = content, self._load(content, results=False)
        sheets = self._formulas.worksheets
        self.names = [each.title for each in sheets]
        self.hidden = [each.title for each in sheets if each.sheet_state != "visible"]
        self.epoch = self._formulas.epoch

    def rows(self, name: str, most: int | None = None) -> list[Row]:
        """Return the rows of a sheet."""
        rows = _rows(self._formulas[name].iter_rows(max_row=most, values_only=True))
        places = [
            (r, c) for r, row in enumerate(rows) for c, x in enumerate(row.cells) if is_formula(x)
        ]
        if most is not None or not places:
            return rows
        stored = list(self._load(self._content, results=True)[name].iter_rows())
        # Some programs store 0 for every formula, and ask for them to be worked out on opening.
        is_deferred = self._has("workbook.xml", rb'fullCalcOnLoad="(1|true)"')
        if is_deferred and not any(stored[r][c].value for r, c in places):
            places = [(r, c) for r, c in places if stored[r][c].value is None]
        for r, c in places:
            cell = stored[r][c]
            if cell.value is not None or cell.data_type == "str":  # the result may be empty text
                rows[r].cells[c] = _plain(cell.value)
        return rows

    def merges(self, name: str) -> list[Merge]:
        """Return the merged cells of a sheet, which openpyxl does not give while it streams."""
        if not self._has("worksheets/", rb"mergeCell"):
            return []
        return _calamine(self._content).get_sheet_by_name(name).merged_cell_ranges or []

    def hidden_rows(self, name: str) -> set[int]:
        """Return the hidden rows, which openpyxl gives only once it has loaded all."""
        if not self._has("worksheets/", rb'row [^>]*hidden="(1|true)"'):
            return set()
        import openpyxl

        rows = openpyxl.load_workbook(io.BytesIO(self._content))[name].row_dimensions
        return {number for number, row in rows.items() if row.hidden}

    def _has(self, part: str, pattern: bytes) -> bool:
        with zipfile.ZipFile(io.BytesIO(self._content)) as archive:
            parts = (each for each in archive.namelist() if part in each)
            return any(re.search(pattern, archive.read(each)) for each in parts)

    @staticmethod
    def _load(content: bytes, results: bool) -> Any:
        import openpyxl  # slow to import

        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=results)
        for each in book.worksheets:
            each.reset_dimensions()  # some programs record them wrongly
        return book


class XlsBook:
    """Read by calamine."""

    def __init__(self, content: bytes) -> None:
        from python_calamine import SheetTypeEnum, SheetVisibleEnum

        self._book = _calamine(content)
        sheets = [x for x in self._book.sheets_metadata if x.typ == SheetTypeEnum.WorkSheet]
        self.names = [each.name for each in sheets]
        self.hidden = [each.name for each in sheets if each.visible != SheetVisibleEnum.Visible]
        # calamine applies the DATEMODE record to cells that are formatted as dates, and hides it.
        mode = re.search(rb"\x22\x00\x02\x00([\x00\x01])\x00", content)
        self.epoch = _EPOCHS[mode[1][0] if mode else 0]

    def rows(self, name: str, most: int | None = None) -> list[Row]:
        """Return the rows of a sheet."""
        return _rows(islice(self._book.get_sheet_by_name(name).to_python(False), most))

    def merges(self, name: str) -> list[Merge]:
        """Return the merged cells of a sheet."""
        return self._book.get_sheet_by_name(name).merged_cell_ranges or []

    def hidden_rows(self, name: str) -> set[int]:
        """Return none, since calamine does not tell."""
        return set()


class OdsBook(XlsBook):
    """Read by calamine, with the merges, failed formulas and epoch that it leaves out."""

    def __init__(self, content: bytes) -> None:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            document = ElementTree.fromstring(archive.read("content.xml"))
        # This checks the limits before calamine unfolds the repeated cells.
        self._special = {
            sheet.get(f"{_TABLE}name"): list(_special_cells(sheet))
            for sheet in document.iter(f"{_TABLE}table")
        }
        self._hidden_rows = {
            sheet.get(f"{_TABLE}name"): set(_hidden_rows(sheet))
            for sheet in document.iter(f"{_TABLE}table")
        }
        super().__init__(content)
        stated = (each.get(f"{_TABLE}date-value") for each in document.iter(f"{_TABLE}null-date"))
        self.epoch = next((dt.datetime.fromisoformat(each) for each in stated if each), _EPOCHS[0])

    def rows(self, name: str, most: int | None = None) -> list[Row]:
        """Return the rows of a sheet."""
        rows = super().rows(name, most)
        for r, c, cell in self._special[name] if most is None else ():
            formula, shown = cell.get(f"{_TABLE}formula"), "".join(cell.itertext())
            if formula and (
                shown.startswith(("#", "Err:")) or not cell.get(f"{_OFFICE}value-type")
            ):
                if not shown and len(cell):  # the result is empty text
                    continue
                rows += [Row(number + 1, []) for number in range(len(rows), r + 1)]
                rows[r].cells.extend([""] * (c + 1 - len(rows[r].cells)))
                rows[r].cells[c] = shown or formula.removeprefix("of:")
        return rows

    def merges(self, name: str) -> list[Merge]:
        """Return the merged cells of a sheet."""
        return [
            ((r, c), (r + _times(x, "rows-spanned") - 1, c + _times(x, "columns-spanned") - 1))
            for r, c, x in self._special[name]
        ]

    def hidden_rows(self, name: str) -> set[int]:
        """Return the rows that are hidden or filtered out."""
        return self._hidden_rows[name]


def _calamine(content: bytes) -> Any:
    from python_calamine import CalamineWorkbook

    return CalamineWorkbook.from_filelike(io.BytesIO(content))


def _special_cells(sheet: ElementTree.Element) -> Iterator[tuple[int, int, ElementTree.Element]]:
    """Yield the row, column and element of each cell that is merged or has a formula."""
    top = width = 0
    for row in sheet.iter(f"{_TABLE}table-row"):
        left, bottom = 0, top + _times(row, "rows-repeated")
        for cell in row:
            right = left + _times(cell, "columns-repeated")
            has_formula = f"{_TABLE}formula" in cell.attrib
            if has_formula or len(cell) or f"{_OFFICE}value-type" in cell.attrib:
                width = max(width, right)
                check_limit("rows", bottom)
                check_limit("cells", bottom * width)
            if has_formula or _times(cell, "rows-spanned") * _times(cell, "columns-spanned") > 1:
                yield top, left, cell
            left = right
        top = bottom


def _hidden_rows(sheet: ElementTree.Element) -> Iterator[int]:
    first = 1
    for row in sheet.iter(f"{_TABLE}table-row"):
        after = first + _times(row, "rows-repeated")
        if row.get(f"{_TABLE}visibility", "visible") != "visible" and "".join(row.itertext()):
            yield from range(first, after)
        first = after


def _times(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _rows(lines: Iterable[Any]) -> list[Row]:
    rows, width = [], 0
    for number, cells in enumerate(lines, 1):
        plain = list(map(_plain, cells))
        if plain.count("") < len(plain):
            width = max(width, len(plain))
        check_limit("rows", number)
        check_limit("cells", number * width)
        rows.append(Row(number, plain if plain.count("") < len(plain) else []))
    return rows


def _plain(cell: Any) -> Any:
    if "Formula" in type(cell).__name__:  # one over an array or a table
        return getattr(cell, "text", None) or "=TABLE()"
    return "" if cell is None else cell.strip() if isinstance(cell, str) else cell
