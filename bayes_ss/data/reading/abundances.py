"""The abundances of one series: text among them, codes for a missing count, and logarithms."""

import math
import re

import numpy as np
import pandas as pd

from bayes_ss._advice import caution, offer
from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.files.columns import to_numbers
from bayes_ss.data.files.numbers import is_formula, plain_number
from bayes_ss.data.reading.inexact import is_bound, without_footnote, written_ends
from bayes_ss.data.reading.options import ReadOptions, as_list, reread
from bayes_ss.data.reading.records import Records

_NINES = (99, 999, 9999, 99999, 999999, 9999999)
_CODES = np.array([*_NINES, 99.9, 99.99, 999.9, 999.99, 9999.9, 888, 8888, 88888, 998, 9998])


def abundances(records: Records, options: ReadOptions) -> Floats:
    """Return numbers, with logarithms undone. Stop at what may be a code for a missing count."""
    rows = records.others.rows
    if records.abundance.dtype == object:
        _check_text(records, options)
    values = to_numbers(records.abundance, "abundance", rows)
    if "none" not in (str(code).casefold() for code in as_list(options.missing)):
        for code in _likely_codes(records.time, values, bool(options.log))[:1]:
            raise DataError(
                f"The abundance in {rows[np.argmax(values == code)]} is {code:.10g}, which may be "
                "a code for a missing count.",
                reread("If so", missing=plain_number(code)),
                offer(reread("If it is real", missing="none")),
            )
    if not options.log:
        return values
    logs = values * (1.0 if options.log is True else math.log(options.log))
    for row in np.flatnonzero(np.abs(logs) > 700)[:1]:
        raise DataError(
            f"The value {values[row]:g} in {rows[row]} is too large for a logarithm.",
            reread("If it marks a missing count", missing=plain_number(values[row]))
            if np.unique(values[np.abs(logs) > 700]).size == 1
            else reread("If the values are no logarithms", log=None),
        )
    return np.exp(logs)


def value_warnings(records: Records, options: ReadOptions) -> list[str]:
    """Name the values of one series that are doubtful, though they may well be right."""
    return [*_sudden_zeros(records, options), *_lost_thousands(records), *_coded_effort(records)]


def _lost_thousands(records: Records) -> list[str]:
    """Name a count such as 1.29 among hundreds, which a spreadsheet makes of 1.290."""
    values = records.abundance
    is_small = (values >= 1) & (values < 10) & (values % 1 > 0)
    if not is_small.any():
        return []
    others = values[~is_small & records.is_counted]
    if not others.size or np.any((others < 100) | (others >= 1000) | (others % 1 > 0)):
        return []
    row = np.argmax(is_small)
    return [
        f"The abundance in {records.others.rows[row]} is {values[row]:g}, among whole numbers of "
        f"100 or more. It may be {1000 * values[row]:g}, with its separator taken for a decimal "
        "mark."
    ]


def _coded_effort(records: Records) -> list[str]:
    if (effort := records.effort) is None:
        return []
    return [
        f"The effort in {records.others.rows[np.argmax(effort == code)]} is {code:.10g}, which may "
        "be a code for an effort that is not known. It is taken as real."
        for code in _likely_codes(records.time, np.where(records.is_counted, effort, np.nan), False)
    ]


def _sudden_zeros(records: Records, options: ReadOptions) -> list[str]:
    """Name zeros that stand alone among large counts, where a survey may have been missed."""
    values = records.abundance
    if (
        not (values == 0).any()
        or options.missing is not None
        or options.fill_zeros
        or options.visits is not None
    ):
        return []
    rows = np.flatnonzero(records.is_counted)
    rows = rows[np.argsort(records.time[rows], kind="stable")]
    positive = np.flatnonzero(values[rows] > 0)
    counts = values[rows][positive]
    if counts.size < max(5, rows.size / 2) or _usual_step(counts) > 0.5:
        return []
    # A population that falls to zero by itself is scarce on either side of it.
    beside = np.minimum(counts[:-1], counts[1:])
    is_sudden = (np.diff(positive) > 1) & (beside >= max(20, np.median(counts) / 4))
    return [
        caution(
            f"The abundance is 0 in {records.others.rows[rows[positive[at] + 1]]}, between counts "
            f"of {counts[at]:g} and {counts[at + 1]:g}.",
            offer(reread("If 0 means that no count was made", missing=0)),
        )
        for at in np.flatnonzero(is_sudden)[:1]
    ]


def _check_text(records: Records, options: ReadOptions) -> None:
    """Stop at text, and name the option that reads all of its kind."""
    is_text = np.array([isinstance(cell, str) for cell in records.abundance], dtype=bool)
    found = [cell for cell in pd.unique(records.abundance[is_text]) if not _is_infinite(cell)]
    if not found:
        return
    row = records.others.rows[np.argmax(records.abundance == found[0])]
    start = f"The abundance in {row} is {found[0]!r}, which is not a number."
    if is_formula(found[0]) or "decimal mark" in found[0]:
        to_numbers(records.abundance, "abundance", records.others.rows)
    marked = [cell for cell in found if without_footnote(cell) != cell]
    rough = [cell for cell in found if written_ends(cell) and cell not in marked]
    # Other text with digits in it may be a good count, which must not be thrown away.
    no_count = [cell for cell in found if is_bound(cell) or not re.search(r"\d", cell)]
    if found[0] in marked and not options.footnotes:
        raise DataError(start, reread("To read the numbers of counts with marks", footnotes=True))
    if found[0] in rough and not options.ranges:
        raise DataError(
            start,
            reread("To read a range at its middle, and an approximation as it is", ranges="middle"),
            offer(reread("For the low end", ranges="low")),
        )
    if found[0] not in no_count:
        raise DataError(f"{start} Correct it.")
    why = " No one number stands for a bound." if any(map(is_bound, no_count)) else ""
    codes = no_count if len(no_count) > 1 else no_count[0]
    raise DataError(f"{start}{why} Correct it.", reread("If there is no count", missing=codes))


def _is_infinite(cell: str) -> bool:
    return cell.lower().lstrip("+-") in ("inf", "infinity")


def _likely_codes(time: Floats, values: Floats, are_logs: bool) -> list[float]:
    """Return the values such as 999 that do not belong among the others."""
    is_code = np.equal.outer(np.abs(values) if are_logs else values, _CODES).any(axis=1)
    if not is_code.any():
        return []
    is_plain = ~is_code & ~np.isnan(values)
    if are_logs:
        largest = np.abs(values[is_plain]).max(initial=0)
        return [code for code in np.unique(values[is_code]) if abs(code) > 10 * largest > 0]
    return [
        code
        for code in np.unique(values[is_code])[::-1]
        if _stands_out(code, time[values == code], time[is_plain], values[is_plain])
    ]


def _stands_out(code: float, at: Floats, time: Floats, counts: Floats) -> bool:
    is_usual = code in _NINES[1:]  # 99 and 888 are often real, and need more evidence
    if code > (10 if at.size == 1 or not is_usual else 2) * counts.max(initial=0) > 0:
        return True
    order = np.argsort(time[counts > 0], kind="stable")
    time, counts = time[counts > 0][order], counts[counts > 0][order]
    if counts.size < 4:
        return False
    ties = np.unique(counts, return_counts=True)[1].max()
    if is_usual and at.size >= max(3, 2 * ties):
        return True
    if not is_usual and code < counts.max() and at.size == 1:
        return False
    after = np.searchsorted(time, at)
    beside = np.log(counts[np.clip([after - 1, after], 0, counts.size - 1)] / code)
    # A value between its neighbours is not out of line, however far it is from each.
    distance = np.where(beside[0] * beside[1] > 0, np.abs(beside).min(axis=0), 0)
    least = math.log(2 if is_usual else 3 if at.size == 1 else 2.5)
    return bool(np.median(distance) > max(least, (4 if is_usual else 5) * _usual_step(counts)))


def _usual_step(counts: Floats) -> float:
    """Return the mean size of a change in the logarithm."""
    return float(np.abs(np.diff(np.log(counts))).mean())
