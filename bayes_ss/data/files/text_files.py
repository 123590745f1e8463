"""From the bytes of a text file to rows of cells, whatever its encoding and delimiter."""

import codecs
import csv
import io
import re
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import suppress
from itertools import islice

from bayes_ss._errors import DataError
from bayes_ss.data.files.limits import check_limit
from bayes_ss.data.files.rows import LOOK_AHEAD, Row, bare_length, header_score
from bayes_ss.data.reading.options import reread

# In order of preference: commas and spaces also occur inside numbers and names.
_DELIMITERS = "\t;|, "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SOUND_PER_STRAY = 5  # other encodings make valid UTF-8 by chance, but not so often
_WORD = re.compile(r'"((?:[^"]|"")*)"|([^ \t]+)')


def decode(content: bytes, encoding: str | None) -> tuple[str, str | None]:
    """Return the text, and its encoding if that had to be guessed."""
    guess = None
    if encoding is None:
        encoding = _unicode_encoding(content)
        if encoding is None:
            encoding = guess = _legacy_encoding(content)
    try:
        text = content.decode(encoding).replace("\ufeff", "").rstrip("\0\x1a")
    except (LookupError, UnicodeError):
        raise DataError(
            f"The file is not text in the encoding {encoding!r}.",
            reread("To have it guessed", encoding=None),
            reread("For Western European text", encoding="latin-1"),
        ) from None
    if "\0" in text:
        raise DataError("The file is neither text nor a workbook. Save it as CSV or xlsx.")
    return unicodedata.normalize("NFC", text), guess


def split(text: str, wanted: Collection[str]) -> tuple[list[Row], str]:
    """Return the rows under the delimiter that makes the best table of them."""
    check_limit("rows", max(text.count("\n"), text.count("\r")))
    present = [each for each in _DELIMITERS if each in text] or [","]
    delimiter = _best({each: _first_rows(text[:1_000_000], each) for each in present}, wanted)
    check_limit("cells", text.count(delimiter) if delimiter != " " else 0)
    try:
        return list(_rows(text, delimiter)), delimiter
    except csv.Error as error:
        raise DataError(f"The file is not a readable table: {error}.") from error


def _best(splits: dict[str, list[Row]], wanted: Collection[str]) -> str:
    scores = {each: header_score(rows, wanted) for each, rows in splits.items()}
    spaces = scores.get(" ")
    # Names and dates have spaces in them, so spaces yield to what also splits the same header.
    if spaces and any(
        each != " " and score.line == spaces.line and score.length >= 0.8 * spaces.length > 0
        for each, score in scores.items()
    ):
        del scores[" "]
    best = max(scores, key=lambda each: scores[each][:2])
    if scores[best].length:
        return best
    bare = max(splits, key=lambda each: bare_length(splits[each]))
    return bare if bare_length(splits[bare]) else best


def _first_rows(text: str, delimiter: str) -> list[Row]:
    rows: list[Row] = []
    with suppress(csv.Error):  # judge by the rows before it
        rows.extend(islice(_rows(text, delimiter), LOOK_AHEAD))
    return rows


def _rows(text: str, delimiter: str) -> Iterator[Row]:
    lines = enumerate(io.StringIO(text, newline=None), 1)
    for number, line in lines:
        if delimiter == " ":
            cells = [q.replace('""', '"') or bare for q, bare in _WORD.findall(line.rstrip("\n"))]
        elif '"' not in line or line.startswith("#"):
            cells = line.split(delimiter)
        else:
            cells = _quoted_cells(number, line, lines, delimiter)
        yield Row(number, [cell.strip() for cell in cells])


def _quoted_cells(
    number: int, line: str, later: Iterator[tuple[int, str]], delimiter: str
) -> list[str]:
    """Read one record, which takes further lines while a quotation is open."""

    def record() -> Iterator[str]:
        yield line
        for _, more in later:
            yield more
        raise csv.Error(f"a quotation mark in line {number} is never closed")

    cells = next(csv.reader(record(), delimiter=delimiter, skipinitialspace=True))
    if any(re.search(rf"\n\d[^\n]*{re.escape(delimiter)}\d", cell) for cell in cells):
        raise csv.Error(f"a quotation mark in line {number} encloses the rows after it")
    return cells


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    start = content[:2000]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) / 4 > 4 * start[1 - offset :: 2].count(0):
            return encoding
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        _check_not_damaged(content, error.start)
        return None
    return "utf-8"


def _check_not_damaged(content: bytes, first_bad: int) -> None:
    """Stop at a stray byte in UTF-8, since any other encoding would garble all the names."""
    text = content.decode("utf-8", "replace")
    stray = text.count("\ufffd")
    if len(re.findall(r"[^\0-\x7f\ufffd]", text)) >= _SOUND_PER_STRAY * stray:
        line = content.count(b"\n", 0, first_bad) + 1
        raise DataError(f"The file is UTF-8 but for a stray byte in line {line}. Retype that line.")


def _legacy_encoding(content: bytes) -> str:
    # A few accents are too little for a detector, and are nearly always Western.
    if not re.search(rb"[\x80-\xff]{4}", content):
        is_mac = re.search(rb"[\x81\x8d\x8f\x90\x9d]|[a-z][\x80-\x89\x8e\x9f][a-z]", content)
        return "mac_roman" if is_mac else "cp1252"
    from charset_normalizer import from_bytes

    best = from_bytes(content).best()
    return best.encoding if best else "latin-1"
