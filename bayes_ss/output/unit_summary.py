"""What happened to each of several populations."""

import math

import pandas as pd

from bayes_ss.analysis.trend.realised import Estimate, proportional
from bayes_ss.analysis.trend.trends import Trend
from bayes_ss.data.observations import Observations
from bayes_ss.data.times.labels import at_time, label_at
from bayes_ss.inference.result import engine_of
from bayes_ss.output.blocks import Block, Table, listed, signed, with_limits

_MOST_NAMED = 3


def verdict_of(row: pd.Series) -> str:
    """Judge a row of `Trend.by_unit` by its trend, which rests on all its counts and not on two."""
    if row["last_counted"] <= row["start"]:
        return "not counted"
    if not math.isnan(row["loss"]):
        return "lost"
    if not math.isnan(row["arrival"]):
        return "arrived"
    if row["realised_upper"] < 0:
        return "fell"
    return "rose" if row["realised_lower"] > 0 else "unclear"


def tally(table: pd.DataFrame, data: Observations) -> list[str]:
    """Count the verdicts, and name the steepest fall and any arrival or loss."""
    verdicts = table.apply(verdict_of, axis=1)
    rose, fell = (int((verdicts == each).sum()) or "none" for each in ("rose", "fell"))
    said = f"Of the {len(table)}, {rose} clearly rose and {fell} clearly fell"
    if (verdicts == "fell").any():
        rates = table["realised"][verdicts == "fell"]
        rate = signed(math.expm1(rates.min()), 1)[1:]
        said += f", {rates.idxmin()} fastest, by {rate} per {data.unit or 'unit of time'}"
    sentences = [f"{said}."]
    for column, event in (("arrival", "arrived"), ("loss", "fell to nothing")):
        times = table[column].dropna()
        if len(times) > _MOST_NAMED:
            sentences.append(f"{len(times)} {event}, as the table shows.")
        elif len(times):
            each = [f"{name} {event} {at_time(data, time)}" for name, time in times.items()]
            sentences.append(f"{listed(each)}.")
    return sentences


def each_change(table: pd.DataFrame) -> list[str]:
    """Give the change of each."""
    changes = table.filter(regex="^change").iterrows()
    return [f"{name} changed by {with_limits(list(row))}." for name, row in changes]


def change_of(row: pd.Series, data: Observations) -> str:
    """Write a row's change. One to nothing has no size."""
    if not math.isnan(row["loss"]):
        return f"to nothing in {label_at(data, row['loss'])}"
    if row["start"] < row["arrival"]:
        return f"from nothing in {label_at(data, row['arrival'])}"
    return with_limits(list(row.filter(regex="^change")))


def unit_table(result: Trend) -> list[Block]:
    """Tabulate the populations, each over its own counts."""
    if result.by_unit is None or not engine_of(result.fit).layout.population_of:
        return []
    data, rows = result.fit.data, []
    for name, row in result.by_unit.iterrows():
        if (verdict := verdict_of(row)) == "not counted":
            rows.append([name, "", verdict, "", "", ""])
            continue
        is_recent = row["last_counted"] > result.recent.start and verdict != "lost"
        rows.append(
            [
                name,
                f"{label_at(data, row['start'])} to {label_at(data, row['end'])}",
                verdict,
                with_limits(proportional(Estimate(*row.filter(regex="^realised"))), digits=1),
                change_of(row, data),
                with_limits(list(row.filter(regex="^recent_change"))) if is_recent else "-",
            ]
        )
    header = ["population", "period", "verdict", "realised trend", "change", "recent change"]
    return [Table(header, rows, range(3, 6))]
