"""What was understood of a file, and what was left."""

import pandas as pd

from bayes_ss.data.observations import Observations
from bayes_ss.data.times.dates import label_of
from bayes_ss.data.times.labels import label_at, labels_at
from bayes_ss.output.blocks import Block, Heading, Note, Table, listed
from bayes_ss.output.records import Record

_MOST_ROWS = 30


def reading_record(data: Observations) -> Record:
    """Describe the data, with every row that has an abundance."""
    record = {
        "name": data.name,
        "unit": data.unit,
        "n": len(data),
        "first": label_at(data, data.times[0]),
        "last": label_at(data, data.times[-1]),
        "missing_times": data.missing_times.tolist(),
        "unused_columns": data._unused_columns,
        "notes": data.notes,
        "warnings": data.warnings,
        "observations": _rows(data).to_dict(orient="records"),
    }
    return record | data._members


def reading_blocks(data: Observations) -> list[Block]:
    """Summarise the data, with their first and last rows."""
    left = []
    if gaps := list(dict.fromkeys(labels_at(data, data.missing_times))):
        more = f" and {len(gaps) - _MOST_ROWS} more" * (len(gaps) > _MOST_ROWS)
        left.append(f"Left empty at {', '.join(gaps[:_MOST_ROWS])}{more}.")
    if unused := data._unused_columns:
        left.append(f"Not used: {listed(list(map(repr, unused)))}.")
    understood = [*data.notes, *[f"Rates will be per {data.unit}."] * bool(data.unit)]
    return [
        Heading(f"{data.name or 'The table'}: {data._described()}"),
        *(Note("Warning", each) for each in data.warnings),
        *(" ".join(sentences) for sentences in (understood, left) if sentences),
        _table(_rows(data)),
    ]


def _rows(data: Observations) -> pd.DataFrame:
    columns: dict[str, object] = {"row": [data._row_name(row) for row in data._order]}
    columns |= data._member_of_row
    if data.labels:
        columns["label"] = labels_at(data, data.time)
    columns |= {"time": data.time, "abundance": data.abundance}
    return pd.DataFrame(columns | ({"effort": data.effort} if data._has_effort else {}))


def _table(rows: pd.DataFrame) -> Table:
    half, is_long = _MOST_ROWS // 3, len(rows) > _MOST_ROWS
    shown = pd.concat([rows[:half], rows[-half:]]) if is_long else rows
    cells = [list(map(label_of, row)) for row in shown.round({"time": 4}).to_numpy(dtype=object)]
    cells[half:half] = [["..."] * rows.shape[1]] * is_long
    return Table(list(rows), cells, range(list(rows).index("time"), rows.shape[1]))
