"""What the other columns of a series say about the meaning of its counts."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from bayes_ss._advice import Remedy, caution, offer
from bayes_ss._arrays import Floats
from bayes_ss.data.files import names
from bayes_ss.data.files.numbers import is_missing
from bayes_ss.data.files.table import brief, floats, holds_values, texts
from bayes_ss.data.reading.known_errors import UNUSED, ways_to_use
from bayes_ss.data.reading.options import ReadOptions, reread
from bayes_ss.data.reading.records import ROW, Records

_UNFINISHED = re.compile(r"(?i)\b(provisional|preliminary|incomplete|partial)\b")
# A difference in level is named only if it is both large and beyond chance.
_LEAST_RATIO, _MOST_CHANCE = 1.3, 1e-4
# Or if no group covers this share of the times, and levels explain most of how they differ.
_MOST_OF_THE_TIMES, _MOST_LEFT = 0.85, 0.25


def marked_rows(records: Records) -> list[str]:
    """Name the counts whose time has a remark, such as "2019 (provisional)"."""
    if records.marked is None:
        return []
    marks = pd.unique(records.marked[(records.marked != "") & records.is_counted])
    return [
        f"Some times have a remark: {brief(marks)}. Their counts are used like the others."
    ] * bool(marks.size)


def unused_columns(records: Records, options: ReadOptions, has_sites: bool) -> list[str]:
    """Name the columns that are not used and may change what a count means."""
    if records.added == ROW or not records.others.header:
        return []
    if not records.is_counted.all():
        records = records.subset(np.flatnonzero(records.is_counted))
    table, found, errors = records.others, [], []
    used = [table.find(name) for name in (*options.site_columns, *options.companions)]
    for at, (name, cells) in enumerate(zip(table.header, table.columns, strict=True)):
        distinct = [cell for cell in pd.unique(cells) if not is_missing(cell)]
        if at in used or not distinct or name == records.added:
            continue
        is_numeric = len(distinct) > 1 and holds_values(cells)
        if _is_error(name, cells, records.abundance) and re.search(r"\d", str(distinct[0])):
            errors.append(name)
        elif len(distinct) == 1 and not _UNFINISHED.search(str(distinct[0])):
            continue
        elif not is_numeric and (rows := _unfinished(cells)).size:
            found.append(
                f"The column {name!r} says {cells[rows[0]]!r} in {brief(table.rows[rows])}. Such "
                "counts are used like the others."
            )
        elif is_numeric and names.is_effort(name):
            found += _effort_warning(records, name, floats(cells))
        elif names.is_observer(name):
            found += _observer_warning(records, name, distinct, options)
        elif names.is_method(name) or (
            not (is_numeric or has_sites or options.replicates or options.series)
            and _shifts_level(records, cells)
        ):
            found.append(
                caution(
                    f"The column {name!r} holds {brief(distinct)}, and is not used: counts of "
                    "different kinds may be mixed.",
                    Remedy("To allow for the kinds", {"detection": name}),
                )
            )
    if errors and not options.errors:
        found.append(
            caution(
                f"{UNUSED} {' and '.join(map(repr, errors))}, which "
                f"{'is' if len(errors) == 1 else 'are'} not used: every count is taken as equally "
                "precise.",
                *([] if has_sites else ways_to_use(errors)),
            )
        )
    return found


def _observer_warning(
    records: Records, name: str, observers: list[Any], options: ReadOptions
) -> list[str]:
    """Point to a column of observers, unless each site has only one."""
    table, site = records.others, options.site or options.series_column
    if site is not None:
        who, where = (texts(table.columns[table.position(each)]) for each in (name, site))
        if pd.Series(who).groupby(where).nunique().max() == 1:
            return []
    return [
        caution(
            f"The column {name!r} names {len(observers)} observers, and is not used. One who finds "
            "more or fewer than the last can look like a change in abundance.",
            offer(Remedy("To allow for that", {"detection": name})),
        )
    ]


def uneven_replicates(records: Records, options: ReadOptions) -> list[str]:
    """Name replicates that differ steadily in level, and so are not counts of one population."""
    rows = np.flatnonzero(records.abundance > 0)
    time, table = records.time[rows], records.others
    if options.covariates or (not options.replicates and np.unique(time).size == time.size):
        return []
    logs = _logs(records, rows)
    for name, cells in zip(table.header, table.columns, strict=True):
        group, distinct = pd.factorize(texts(cells[rows]))
        if not 1 < distinct.size <= rows.size / 2:
            continue
        if ratio := _steady_ratio(time, logs, group):
            column = "columns" if name == records.added else name
            return [
                caution(
                    f"The replicates differ steadily in level by {name!r}, up to {ratio:.3g} "
                    "times, so they may be different populations, and a change in which were "
                    "counted looks like a change in abundance.",
                    offer(reread("To give each its own level", replicates=None, series=column)),
                )
            ]
        if names.key_of(name) in names.POPULATION and np.unique(time).size == time.size:
            return [
                f"The values of {name!r} are never counted at the same time, so a difference in "
                "their levels looks like a change in abundance."
            ]
    run = np.r_[0, np.cumsum(np.diff(time) < 0)]
    if 0 < run[-1] < rows.size / 4 and (ratio := _steady_ratio(time, logs, run)):
        return [
            f"The times start again in {table.rows[rows[np.argmax(run)]]}, and these replicates "
            f"differ steadily in level, up to {ratio:.3g} times. They may be different populations."
        ]
    return []


def _is_error(name: str, cells: np.ndarray, counts: Floats) -> bool:
    """Tell an error by its name, and a limit of an interval also by its side of the counts."""
    side = names.side_of(name)
    if not side:
        return names.is_error(name)
    values = floats(cells)
    beyond = (side * (values - counts))[~np.isnan(values)]
    return bool(np.all(beyond >= 0) and np.any(beyond > 0))


def _unfinished(cells: np.ndarray) -> np.ndarray:
    index, distinct = pd.factorize(texts(cells))
    return np.flatnonzero(np.array([bool(_UNFINISHED.search(x)) for x in distinct])[index])


def _effort_warning(records: Records, name: str, effort: Floats) -> list[str]:
    if not records.may_need_effort:
        return []
    is_mean = names.counts_samples(name) and np.any(records.abundance % 1 > 0)
    if is_mean:  # a sum of counts would be whole
        return []
    remedy = offer(reread("If each count is a total over it", effort=name))
    return [
        caution(
            f"The column {name!r} may be the survey effort. It varies and is not used, so a change "
            "in effort looks like a change in abundance.",
            *([remedy] if np.all(effort > 0) else []),
        )
    ]


def _logs(records: Records, rows: np.ndarray) -> Floats:
    return np.log(records.abundance[rows] / (1 if records.effort is None else records.effort[rows]))


def _shifts_level(records: Records, cells: np.ndarray) -> bool:
    """Tell whether the counts jump where a column of a few kinds changes, whatever its name."""
    rows = np.flatnonzero(records.abundance > 0)
    rows = rows[np.argsort(records.time[rows], kind="stable")]
    kind, distinct = pd.factorize(texts(cells[rows]))
    if not 1 < distinct.size <= min(5, rows.size / 3) or "" in distinct:  # blanks mark remarks
        return False
    changes = np.diff(_logs(records, rows))
    design = np.diff(np.c_[records.time[rows], np.eye(distinct.size)[kind][:, 1:]], axis=0)
    effects = np.linalg.lstsq(design, changes, rcond=None)[0]
    drift = np.linalg.lstsq(design[:, :1], changes, rcond=None)[0]
    left, before = (np.sum((changes - x) ** 2) for x in (design @ effects, design[:, :1] @ drift))
    is_real = _is_beyond_chance(before, left, distinct.size - 1, changes.size - distinct.size)
    return is_real and np.ptp(np.r_[0, effects[1:]]) > np.log(_LEAST_RATIO)


def _steady_ratio(time: Floats, logs: Floats, group: np.ndarray) -> float | None:
    """Return how far apart groups are at the same times, or None if they are not."""
    moment = np.unique(time, return_inverse=True)[1]

    def means(index: np.ndarray, values: Floats) -> Floats:
        return (np.bincount(index, values) / np.bincount(index))[index]

    level = np.zeros(logs.size)
    for _ in range(50):  # least squares for times and groups, by turns
        common = means(moment, logs - level)
        level = means(group, logs - common)
    before, left = (np.sum((logs - x) ** 2) for x in (means(moment, logs), common + level))
    is_real = _is_beyond_chance(
        before, left, group.max(), logs.size - moment.max() - group.max() - 1
    )
    ratio = float(np.exp(np.ptp(level)))
    # Where one takes over from another, the few times that they share are all that can warn.
    times_of = pd.Series(moment).groupby(group).nunique()
    takes_over = times_of.max() <= _MOST_OF_THE_TIMES * (moment.max() + 1) < times_of.sum()
    is_shared = np.bincount(moment).max() > 1
    is_steady = takes_over and is_shared and left <= _MOST_LEFT * before
    return ratio if (is_real or is_steady) and ratio > _LEAST_RATIO else None


def _is_beyond_chance(before: float, left: float, added: int, free: int) -> bool:
    """Apply the F test to the sums of squares without and with some effects."""
    if free < 3 or before <= left:
        return False
    return bool(
        fdtrc(added, free, (before - left) / added / max(left / free, 1e-12)) < _MOST_CHANCE
    )
