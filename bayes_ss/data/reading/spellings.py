"""One name that is spelt in two ways, such as Mill Wood and Mill wood."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_ss.data.files import names
from bayes_ss.data.files.numbers import is_missing
from bayes_ss.data.files.table import Table, brief, texts
from bayes_ss.data.reading.roles import Roles


def with_one_spelling(table: Table, roles: Roles, named: Collection[object]) -> Table:
    """Give each name its commonest spelling, in the columns of names and in any that are `named`.

    Two spellings that are both counted on one occasion are left apart, with a warning.
    """
    asked = {table.find(name) for name in named}
    naming = [
        at
        for at, header in enumerate(table.header)
        if at not in roles.used and (at in asked or names.is_naming(header))
    ]
    for at in naming:
        if table.columns[at].dtype == object:
            table = _respelt(table, roles, at, [other for other in naming if other != at])
    return table


def _respelt(table: Table, roles: Roles, at: int, others: list[int]) -> Table:
    written = pd.Series(texts(table.columns[at]))
    spellings = written.value_counts(sort=False).sort_values(ascending=False, kind="stable").index
    keys = spellings.map(names.spelling_key)
    if keys.is_unique:
        return table
    cells, joined, apart = table.columns[at].copy(), [], []
    occasions = _occasions(table, roles, others)
    for key in keys[keys.duplicated() & (keys != "")].unique():
        alike = list(spellings[keys == key])
        has_name = written.isin(alike).to_numpy()
        own = occasions[has_name[occasions.index]]
        if written[own.index].groupby(own.to_numpy()).nunique().max() > 1:
            apart.append(" and ".join(map(repr, alike)))
        else:
            cells[has_name] = alike[0]
            joined += [f"{other!r} as {alike[0]!r}" for other in alike[1:]]
    columns, name = [*table.columns[:at], cells, *table.columns[at + 1 :]], table.header[at]
    table = replace(table, columns=columns, notes=[*table.notes], warnings=[*table.warnings])
    if joined:
        table.notes.append(
            f"Names in {name!r} that are spelt in two ways are joined: {brief(joined)}."
        )
    if apart:
        table.warnings.append(
            f"Some names in {name!r} differ only in their spelling, and are kept apart since both "
            f"were counted at one time: {brief(apart)}."
        )
    return table


def _occasions(table: Table, roles: Roles, naming: list[int]) -> pd.Series:
    """Give each count a number for its time and its other names. The index is its row."""
    frame = pd.DataFrame({at: texts(table.columns[at]) for at in (*roles.time, *naming)})
    for at in naming:
        frame[at] = frame[at].map(names.spelling_key)
    frame = frame.reindex(range(len(table.rows)))
    counts = pd.concat(
        frame.assign(column=at)[~np.array([is_missing(cell) for cell in table.columns[at]])]
        for at in roles.value
    )
    return counts.groupby(list(counts)).ngroup()
