"""Finding the table among titles, comments and notes."""

import re
from collections import Counter
from collections.abc import Collection
from itertools import pairwise, zip_longest
from typing import Any, NamedTuple

import numpy as np

from bayes_ss._advice import caution, offer
from bayes_ss._errors import DataError
from bayes_ss.data.files import names
from bayes_ss.data.files.limits import check_limit
from bayes_ss.data.files.numbers import is_missing, is_number
from bayes_ss.data.files.table import Table, as_cells, brief, is_value
from bayes_ss.data.reading.inexact import is_inexact
from bayes_ss.data.reading.options import ReadOptions, reread
from bayes_ss.data.times.dates import is_date, label_of

LOOK_AHEAD = 300  # rows, in which the header has to be
_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|mean|average)\W*$")
_CREDIT = re.compile(r"(?i)(sources?|notes?)\s*:")
_SUMMARY = re.compile(
    r"(?i)\b(totals?|sum|mean|average|median|min|max|minimum|maximum|s\.?d|std|deviation|change|"
    r"trend|all years)\b"
)


class Row(NamedTuple):
    """The cells of one line of a file, or of one row of a sheet."""

    number: int
    cells: list[Any]
    merged: tuple[int, ...] = ()  # the cells that a merged number spreads over


class Score(NamedTuple):
    """How good a table some rows make."""

    is_known: bool  # whether the header has a name that is known
    length: int  # the rows that fit under it
    line: int = 0  # of the header


def from_rows(rows: list[Row], options: ReadOptions, delimiter: str | None) -> Table:
    """Find the header and the rows under it, and note every line that is passed over."""
    word = "row" if delimiter is None else "line"
    rows = _filled(rows)
    if not rows:
        raise DataError("The file is empty.")
    header, above, body = _header(rows, options.named)
    usual = next((row for row in body if not _is_comment(row) and _has_value(row)), body[0])
    for row in (row for row in above if _is_like(row, usual) and not _is_comment(row)):
        raise DataError(
            f"{word.title()} {row.number} looks like a row of counts, but is above the header. "
            "Move it under the header, or put # before it."
        )
    asides = [row for row in body if _is_aside(row, usual)]
    body = [row for row in body if not _is_aside(row, usual)]
    passed = [*above, *asides]
    if body and not _has_value(body[0]) and _is_note(body[0], usual):  # a row of units
        passed.append(body.pop(0))
    below = []
    while body and _is_note(body[-1], usual):
        below.append(body.pop())
    totals = [row for row in reversed(below) if _is_total_series(row, usual)]
    passed += [row for row in below if not _is_total_series(row, usual)]
    if _are_wanted(totals, body, options):
        body, totals = body + totals, []
    if not body:
        raise DataError("The table has a header but no rows.")
    has_header = bool(header)
    header = header or [str(i + 1) for i in range(_usual_length(body))]
    if delimiter in (" ", "\t") and _has_row_names(header, body):
        header.insert(0, "")
    _check_widths(header, body, delimiter, word)
    check_limit("cells", len(body) * max(len(header), *(len(row.cells) for row in body)))
    stacked = zip_longest(header, *(row.cells for row in body), fillvalue="")
    filled = [column for column in stacked if column.count("") < len(column)]
    notes = ["There is no header, so the columns are named by position."] * (not has_header)
    if passed:
        numbers = sorted(row.number for row in passed)
        notes.append(f"Passed over as titles or notes: {word} {brief(numbers)}.")
    return Table(
        [column[0] for column in filled],
        [as_cells(column[1:]) for column in filled],
        np.array([f"{word} {row.number}" for row in body], dtype=object),
        delimiter=delimiter,
        notes=notes + _total_notes(totals, header, word),
        warnings=_commented_counts(asides, usual, word),
        has_header=has_header,
        merged={
            header[at]: f"{word} {row.number}"
            for row in reversed(body)
            for at in row.merged
            if at < len(header)
        },
    )


def header_score(rows: list[Row], wanted: Collection[str]) -> Score:
    """Judge the header that some rows have, if any."""
    rows = _filled(rows)
    at = _header_position(rows, wanted)
    if at is None:
        return Score(False, 0)
    filled = [row for row in rows[at + 1 :] if len(row.cells) > 1 and _has_value(row)]
    length = sum(not _is_note(row, filled[0]) for row in filled)
    return Score(_is_known(_names(rows[at]), wanted), length, rows[at].number)


def asks_for_total(options: ReadOptions) -> bool:
    """Tell whether the rows that are chosen are those of a total."""
    return any(_TOTAL.match(label_of(each).strip()) for each in (options.where or {}).values())


def bare_length(rows: list[Row]) -> int:
    """Count the rows that would make a table without a header."""
    return sum(map(_has_two_values, _filled(rows)))


def _filled(rows: list[Row]) -> list[Row]:
    return [row for row in rows if row.cells.count("") < len(row.cells)]


def _header(rows: list[Row], wanted: Collection[str]) -> tuple[list[str], list[Row], list[Row]]:
    """Return the names of the columns, if there are any, and the rows above and below them."""
    at = _header_position(rows[:LOOK_AHEAD], wanted)
    first = next((i for i, row in enumerate(rows[:LOOK_AHEAD]) if _has_two_values(row)), None)
    if at is not None:
        header = _names(rows[at])
        # Positions say that there is no header, though a comment or a row may look like one.
        is_by_position = bool(wanted) and all(x.isdigit() and x not in header for x in wanted)
        is_remark = _is_comment(rows[at]) and not _is_known(header, wanted)
        is_short = first is not None and len(header) != len(rows[first].cells)
        if first is None or not ((is_by_position and first <= at) or (is_remark and is_short)):
            return header, rows[:at], rows[at + 1 :]
    if first is None:
        raise DataError(
            "Cannot find a header with rows of numbers under it. The table needs two or more "
            "columns and a first row that names them, such as year,count."
        )
    while (
        first
        and len(rows[first - 1].cells) == len(rows[first].cells)
        and _has_value(rows[first - 1])
    ):
        first -= 1
    return [], rows[:first], rows[first:]


def _usual_length(rows: list[Row]) -> int:
    return Counter(len(row.cells) for row in rows).most_common(1)[0][0]


def _header_position(rows: list[Row], wanted: Collection[str]) -> int | None:
    """Prefer a row with a known name, then one right above the numbers, then the widest."""
    is_data = [_has_value(row) and not _is_comment(row) for row in rows]
    ranks = {}
    for at, row in enumerate(rows):
        header = _names(row)
        width = len(header) - header.count("")
        if width < min(2, len(header)) or len(header) < 2:
            continue
        is_wide = _is_wide(header) and not (at and _width(rows[at - 1]) >= width)
        is_numbered = is_data[at] and names.key_of(header[0]) in names.UNITS and width > 2
        # A name such as 10-11 may be an age, where another name is known.
        is_named = not any(map(is_value, header)) or (
            not any(is_number(name) or is_date(name) for name in header)
            and bool(names.TIME & set(map(names.key_of, header)))
        )
        if is_wide or is_numbered or is_named:
            below = [is_data[i] for i in range(at + 1, len(rows)) if not _is_comment(rows[i])][:2]
            if any(below):
                known = is_wide or _is_known(header, wanted)
                ranks[at] = below[0] or known, not _is_comment(row), known, below[0], width
    return max(ranks, key=lambda at: ranks[at], default=None)


def _names(row: Row) -> list[str]:
    header = [label_of(cell) for cell in row.cells]
    if _is_comment(row) and header[0] != "#" and not header[0].startswith("# of "):
        header[0] = header[0].lstrip("#%/ ")
    return header


def _is_known(header: list[str], wanted: Collection[str]) -> bool:
    keys = set(map(names.key_of, header))
    return bool(keys & (names.TIME | set(map(names.key_of, wanted)))) or _is_wide(header)


def _is_wide(header: list[str]) -> bool:
    """Tell whether a row is names and three or more years in order, or dates."""
    times = [time for name in header if (time := names.time_in_name(name))]
    has_slip = len(times) > 5 and not is_value(header[0])  # which is reported later
    if len(times) < 3 or len(times) + has_slip < sum(map(is_value, header)):
        return False
    rises = [b > a for a, b in pairwise(times) if a.isdigit() and b.isdigit()]
    turns = min(sum(rises), len(rises) - sum(rises))
    return turns <= has_slip and len(set(times)) + has_slip >= len(times)


def _width(row: Row) -> int:
    return 0 if _is_comment(row) else len(row.cells) - row.cells.count("")


def _has_value(row: Row) -> bool:
    return any(map(is_value, row.cells))


def _has_two_values(row: Row) -> bool:
    return not _is_comment(row) and sum(map(is_value, row.cells)) > 1


def _is_like(row: Row, usual: Row) -> bool:
    """Tell whether a row has a time and numbers just where a row of counts has them."""
    pairs = list(zip_longest(row.cells, usual.cells, fillvalue=""))
    is_same = all(is_value(cell) == is_value(other) for cell, other in pairs)
    has_time = any(names.time_in_name(a) and names.time_in_name(b) for a, b in pairs)
    return is_same and has_time and _has_two_values(row)


def _is_comment(row: Row) -> bool:
    first = row.cells[0]
    return isinstance(first, str) and first.startswith(("#", "%", "//")) and not is_missing(first)


def _is_aside(row: Row, usual: Row) -> bool:
    """Tell a comment among the rows from a row whose name starts with #."""
    return _is_comment(row) and (
        is_value(usual.cells[0]) or len(row.cells) != len(usual.cells) or not _has_value(row)
    )


def _is_note(row: Row, usual: Row) -> bool:
    """Tell a note or a total from a row of data, even one with a typing error."""
    at, first = _first_cell(row)
    if is_value(first) or is_missing(first) or re.match(r"\d\S*$", first):
        return False
    if _TOTAL.match(first) or _CREDIT.match(first):
        return True
    displaces_number = at >= len(usual.cells) or is_value(usual.cells[at])
    if not any(map(_is_count, row.cells)):
        return displaces_number or _width(row) == 1 or len(row.cells) != len(usual.cells)
    if not displaces_number or re.match(r"\d{4}(?![-/\u2013]\d)", first):
        return False
    pairs = zip(row.cells[at + 1 :], usual.cells[at + 1 :], strict=False)
    counts = [cell for cell, other in pairs if _is_count(cell) and (is_value(other) or other == "")]
    counts = [cell for cell in counts if is_number(cell) or not is_date(cell)]
    is_credit = first.count(" ") > 1 and not re.search(r"\d", first)
    is_credit &= all(map(names.time_in_name, counts))  # such as: Counted by A. Smith, 2019
    is_prose = " " in first or _width(row) > _width(usual)
    return bool(_SUMMARY.search(first)) or (is_prose and (not counts or is_credit))


def _is_count(cell: Any) -> bool:
    return is_value(cell) or is_inexact(cell)


def _first_cell(row: Row) -> tuple[int, str]:
    return next((i, label_of(cell)) for i, cell in enumerate(row.cells) if cell != "")


def _is_total_series(row: Row, usual: Row) -> bool:
    """Tell whether a total is named where a series is, so that it has times of its own."""
    at, first = _first_cell(row)
    is_named = at < len(usual.cells) and not is_value(usual.cells[at])
    return is_named and bool(_TOTAL.match(first)) and _has_two_values(row)


def _are_wanted(totals: list[Row], body: list[Row], options: ReadOptions) -> bool:
    """Tell whether the last totals were asked for, or are the end of a series that began above."""
    if not totals:
        return False
    named = {_first_cell(row)[1].casefold() for row in totals}
    asked = {label_of(each).strip().casefold() for each in (options.where or {}).values()}
    return not body or bool(named & (asked | {_first_cell(row)[1].casefold() for row in body}))


def _total_notes(totals: list[Row], header: list[str], word: str) -> list[str]:
    if not totals:
        return []
    at, name = _first_cell(totals[0])
    column = "".join(header[at : at + 1]) or f"column {at + 1}"
    return [
        caution(
            f"Passed over as totals: {word} {brief([row.number for row in totals])}.",
            offer(reread("To read them", where={column: name})),
        )
    ]


def _commented_counts(asides: list[Row], usual: Row, word: str) -> list[str]:
    """Name the comments that would be rows of counts without their sign."""
    found = [row.number for row in asides if _is_like(Row(0, _names(row)), usual)]
    warning = f"Counts that are marked as comments are not used: {word} {brief(found)}."
    return [warning] * bool(found)


def _has_row_names(header: list[str], body: list[Row]) -> bool:
    """Tell whether R wrote the table, with its row numbers under no name."""
    return all(
        len(row.cells) == len(header) + 1 and row.cells[0] == str(i)
        for i, row in enumerate(body, 1)
    )


def _check_widths(header: list[str], body: list[Row], delimiter: str | None, word: str) -> None:
    for row in body if delimiter else ():
        if len(row.cells) == len(header):
            continue
        is_shifted = delimiter == " " and 1 < len(row.cells) < len(header)
        if is_shifted or any(map(is_value, row.cells[len(header) :])):
            raise DataError(
                f"{word.title()} {row.number} has {len(row.cells)} cells but the table has "
                f"{len(header)}. Quote any cell that holds {delimiter!r}, and write NA for a gap."
            )
