"""From a workbook to the table in one of its sheets."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable

import pandas as pd

from bayes_ss._errors import DataError, check_choice
from bayes_ss.data.files.limits import check_limit
from bayes_ss.data.files.numbers import is_number
from bayes_ss.data.files.rows import LOOK_AHEAD, Row, bare_length, from_rows, header_score
from bayes_ss.data.files.sheets import Book, Merge, OdsBook, XlsBook, XlsxBook
from bayes_ss.data.files.table import Table, brief
from bayes_ss.data.reading.options import ReadOptions, reread

_ARCHIVE, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_STRICT = b"http://purl.oclc.org/ooxml/"
_TRANSITIONAL = rb"http://schemas.openxmlformats.org/\1/2006/"


def is_workbook(content: bytes) -> bool:
    """Tell whether a file begins as an xlsx, ods or xls workbook does."""
    return content.startswith((_ARCHIVE, _OLD_EXCEL))


def sheet_table(content: bytes, options: ReadOptions) -> Table:
    """Return the table in the sheet that was asked for, or in the only one that shows a table."""
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles and extensions
            book = _opened(content)
            name = _chosen(book, options)
            rows = book.rows(name)
            merges = book.merges(name)
            hidden_rows = book.hidden_rows(name)
    except DataError:
        raise
    except Exception as error:  # a damaged file can fail in any of its parsers
        kind = "xlsx or ods workbook" if content.startswith(_ARCHIVE) else "xls workbook"
        raise DataError(
            f"The file is not a readable {kind} ({error}). Save it as xlsx or CSV, with no "
            "password."
        ) from error
    is_spread = _spread(rows, merges)
    table = from_rows(rows, options, None)
    table.epoch = pd.Timestamp(book.epoch)
    table.notes.append(f"The sheet is {name!r}.")
    table.notes += ["A merged cell holds for each of its rows."] * is_spread
    if hidden := [each for each in book.hidden if each != name]:
        table.notes.append(f"Hidden, and not read: {', '.join(map(repr, hidden))}.")
    if unseen := [row for row in table.rows if int(row.split()[-1]) in hidden_rows]:
        table.notes.append(f"Hidden rows are read like the others: {brief(unseen)}.")
    return table


def _opened(content: bytes) -> Book:
    if content.startswith(_OLD_EXCEL):
        return XlsBook(content)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_limit("bytes once unpacked", sum(each.file_size for each in archive.infolist()))
        is_open_document = "content.xml" in archive.namelist()
        is_strict = "_rels/.rels" in archive.namelist() and _STRICT in archive.read("_rels/.rels")
    if is_open_document:
        return OdsBook(content)
    return XlsxBook(_as_transitional(content) if is_strict else content)


def _as_transitional(content: bytes) -> bytes:
    """Give a Strict Open XML workbook the usual namespaces, the only ones that openpyxl knows."""
    usual = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as strict, zipfile.ZipFile(usual, "w") as archive:
        for name in strict.namelist():
            part = re.sub(_STRICT + rb"(\w+)/", _TRANSITIONAL, strict.read(name))
            archive.writestr(name, part)
    return usual.getvalue()


def _chosen(book: Book, options: ReadOptions) -> str:
    if options.sheet is not None:
        check_choice("sheet", options.sheet, book.names)
        return options.sheet
    starts = {name: book.rows(name, LOOK_AHEAD) for name in book.names}
    scores = {name: header_score(rows, options.named) for name, rows in starts.items()}
    lengths = {name: scores[name].length or bare_length(rows) for name, rows in starts.items()}
    shown = [name for name in book.names if name not in book.hidden] or book.names
    tables = [name for name in shown if lengths[name] > 2]
    tables = [name for name in tables if scores[name].length] or tables
    if len(tables) > 1:
        raise DataError(
            f"Several sheets hold a table: {', '.join(tables)}.",
            reread("To choose one", sheet=tables[0]),
        )
    for name in () if tables else (name for name in book.hidden if lengths[name] > 2):
        raise DataError("Only a hidden sheet holds a table.", reread("To read it", sheet=name))
    return max(tables or shown, key=lambda name: (lengths[name], scores[name].is_known))


def _spread(rows: list[Row], merges: Iterable[Merge]) -> bool:
    """Repeat each merged cell down its rows, and tell whether any was.

    Not across its columns, which would make a title look like a header.
    """
    is_spread = False
    for (top, left), (bottom, right) in merges:
        if top >= len(rows) or left >= len(rows[top].cells) or rows[top].cells[left] == "":
            continue
        cell = rows[top].cells[left]
        for at in range(top, min(bottom + 1, len(rows))):
            row = rows[at]
            if at > top and any(each != "" for each in row.cells):
                row.cells.extend([""] * (left + 1 - len(row.cells)))
                row.cells[left], is_spread = cell, True
            if is_number(cell):
                rows[at] = row._replace(merged=(*row.merged, *range(left + (at == top), right + 1)))
    return is_spread
