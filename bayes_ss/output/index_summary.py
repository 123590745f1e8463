"""An index, as the organiser of a scheme would want to read it."""

import math
from typing import Any

import pandas as pd

from bayes_ss.analysis.trend.indices import Index
from bayes_ss.analysis.trend.realised import Estimate, proportional
from bayes_ss.analysis.trend.trim import Trim
from bayes_ss.data.files.table import brief
from bayes_ss.data.times.labels import label_at, labels_at
from bayes_ss.inference.display import as_headline
from bayes_ss.inference.result import engine_of
from bayes_ss.output import records, trend_summary, unit_summary
from bayes_ss.output.blocks import (
    Block,
    Finding,
    Heading,
    Table,
    amount,
    listed,
    percent,
    prints_as,
    with_limits,
)
from bayes_ss.output.fit_summary import caution_notes, data_sentence

MOST_DEPARTING = 10
_MOST_EFFECTS_SHOWN = 12


@as_headline.register
def headline(result: Index) -> str:
    """Say what happened, its class, and whether any groups differ."""
    return index_finding(result).without_advice().text


def index_finding(result: Index) -> Finding:
    """Give the same as a verdict and its points."""
    said = [] if "change_withheld" in result.flags else [f"Its class is {result.trend_class}."]
    said += [trim_finding(result), _absences(result), groups_finding(result)]
    return trend_summary.trend_finding(result, said)


def trim_finding(result: Index) -> str:
    """Give TRIM's trend, which may be the scheme's official figure."""
    if result.trim is None:
        return ""
    rate = with_limits(proportional(result.trim.realised), digits=1)
    return f"TRIM's method gives a trend of {rate}."


def _absences(result: Index) -> str:
    """Say that a geometric mean cannot show the species that came from nothing or went to it."""
    scheme = engine_of(result.fit).scheme
    assert scheme is not None
    if scheme.is_total or not (events := _events(result)):
        return ""
    return f"{events} Each counts only while it was present, so the index does not show that."


def _events(result: Index) -> str:
    """Name the series that arrived or were lost within the period."""
    said = []
    for column, event in (("arrival", "arrived"), ("loss", "fell to nothing")):
        times = result.series[column]
        times = times[(times > result.start) & (times <= result.end)]
        named = [f"{name} in {label_at(result.fit.data, x)}" for name, x in times[:3].items()]
        if named:
            said.append(f"{len(times)} {event} ({'such as ' * (len(times) > 3)}{listed(named)})")
    return f"Of the series, {' and '.join(said)}." if said else ""


def with_trends(result: Index) -> pd.DataFrame:
    """Return the series that have a trend. A change from nothing, or to it, has no rate."""
    series = result.series.dropna(subset="departure")
    return series[series["arrival"].isna() & series["loss"].isna()]


def groups_finding(result: Index) -> str:
    """Give the test of the groups, with the two that lie furthest apart."""
    if result.groups is None or result.group_test is None:
        return ""
    p_value, rates = result.group_test.p_value, result.groups["realised"]
    written = "p < 0.001" if p_value < 0.001 else f"p = {p_value:.2g}"
    if p_value >= 1 - result.level:
        return f"The trends of the {len(rates)} groups do not clearly differ ({written})."
    ends = (
        f"{name} at {_rate(result.groups.loc[name])}" for name in (rates.idxmin(), rates.idxmax())
    )
    return f"The trends of the groups differ ({written}), from {' to '.join(ends)}."


def coverage_finding(result: Index) -> str:
    """Say how much was counted, and name what is unusual."""
    table, series, data = result.table, result.series, result.fit.data
    share = table["counted"].sum() / len(table) / len(series)
    sentences = [f"Each of the {len(series):,} series was counted at every time."]
    if share < 1:
        fewest, most = table["counted"].agg(["min", "max"])
        sentences = [
            f"The counts fill {share:.0%} of the table: of the "
            f"{len(series):,} series, {fewest:,}{f' to {most:,}' * int(most > fewest)} were "
            "counted at a time."
        ]
    if empty := labels_at(data, table["time"][table["counted"] == 0]):
        sentences.append(
            f"Nothing was counted in {brief(empty)}, so the index there is interpolated."
        )
    if len(once := series.index[series["times"] == 1]):
        sentences.append(f"Counted only once, and so following the others: {brief(once)}.")
    if len(zeros := series.index[series["realised"].isna()]):
        sentences.append(
            f"Never above zero, and so without a trend or a part in the index: {brief(zeros)}."
        )
    return " ".join(sentences)


def departing(result: Index) -> pd.DataFrame:
    """Return the series whose trends are furthest from the common one, for their uncertainty."""
    table = with_trends(result)
    widths = table["departure_upper"] - table["departure_lower"]
    return table.loc[(table["departure"].abs() / widths).dropna().nlargest(MOST_DEPARTING).index]


def departures_finding(result: Index) -> str:
    """Name the series that clearly go their own way."""
    series, most = with_trends(result), departing(result)
    clear = series.index[series["departure_lower"] * series["departure_upper"] > 0]
    events = "" if _absences(result) else _events(result)  # unless the headline has them
    if clear.empty:
        none = f"{events} No other" if events else "No"
        return f"{none} series clearly departs from the common trend."
    named = [f"{name} at {_rate(row)}" for name, row in most[most.index.isin(clear)][:3].iterrows()]
    lead = f"{len(clear)} clearly depart" if len(clear) > 1 else "one clearly departs"
    most_of_all = ", above all" * (len(clear) > len(named))
    whom = f"{events} Of the others" if events else "Of the series"
    return f"{whom}, {lead} from the common trend{most_of_all}: {listed(named)}."


@prints_as
def index_blocks(result: Index) -> list[Block]:
    """Summarise an index."""
    return [
        Heading("Index"),
        index_finding(result),
        *trend_summary.basis_sentences(result.fit),
        f"{coverage_finding(result)} {departures_finding(result)}",
        data_sentence(result.fit.data),
        *yearly_blocks(result),
        *detection_blocks(result),
        *group_blocks(result),
        *departure_blocks(result),
        *caution_notes(trend_summary.later_cautions(result)),
    ]


def yearly_blocks(result: Index) -> list[Block]:
    """Tabulate the index, with TRIM's beside it."""
    data, rows = result.fit.data, []
    for row in result.table.itertuples():
        total = f"{amount(row.total)} ({amount(row.total_lower)} to {amount(row.total_upper)})"
        counted = f"{row.counted:,} ({row.counted_share:.0%})"
        rows.append([label_at(data, row.time), _ratios(row), total, counted])
    header = [
        "time",
        "index",
        engine_of(result.fit).layout.whole.split(" of ")[0],
        "counted (share)",
    ]
    base = f"The index is 1 in {base_label(result)}."
    if result.base < result.base_end:
        base = f"The index has the mean 1 in {base_label(result)}."
    note = (
        f"{base} Its {percent(result.level)} intervals are for these very series: they allow for "
        "counting error and for the gaps, and not for how the series were chosen."
    )
    if result.trim is not None:
        header.insert(2, "TRIM's index")
        for cells, row in zip(rows, result.trim.table.itertuples(), strict=True):
            cells.insert(2, _ratios(row))
        note += " Those of TRIM's index are over resampled series."
    return [Table(header, rows, range(len(header))), note]


def base_label(result: Index) -> str:
    """Write the base time, or period."""
    ends = dict.fromkeys((result.base, result.base_end))
    return " to ".join(label_at(result.fit.data, time) for time in ends)


def detection_blocks(result: Index) -> list[Block]:
    """Tabulate what the covariates of detection multiply a count by, or its extremes."""
    if result.detection is None:
        return []
    rows, bases = [], []
    for column, own in result.detection.groupby("column", sort=False):
        first = f"{column} {own['value'].iloc[0]}"
        if (own["lower"] == own["upper"]).iloc[0]:
            bases.append(first)
        elif own["form"].iloc[0] == "curve":
            bases.append(f"the {column} at which most was counted")
        else:
            bases.append(f"an average {column}")
        if len(own) > _MOST_EFFECTS_SHOWN:
            own = own.sort_values("estimate").iloc[[0, 1, -2, -1]]
            column = f"{column}, the extremes"
        rows += [[column, row.value, _ratios(row)] for row in own.itertuples()]
    return [
        Table(["detection", "value", "multiplies a count by"], rows, range(2, 3)),
        f"Abundance is as it would be counted with {listed(bases)}.",
    ]


def group_blocks(result: Index) -> list[Block]:
    """Tabulate any groups."""
    if result.groups is None:
        return []
    rows = [
        [
            name,
            str(row["series"]),
            unit_summary.change_of(row, result.fit.data),
            _rate(row),
            row["trend_class"],
        ]
        for name, row in result.groups.iterrows()
    ]
    return [Table(["group", "series", "change", "realised trend", "class"], rows, range(1, 4))]


def departure_blocks(result: Index) -> list[Block]:
    """Tabulate the series that depart most."""
    rows = [
        [name, f"{row['times']:.0f}", amount(row["abundance"]), _rate(row), _rate(row, "departure")]
        for name, row in departing(result).iterrows()
    ]
    header = ["departs most", "counts", "mean", "realised trend", "over the common one"]
    return [Table(header, rows, range(1, 5))] * bool(rows)


def index_record(result: Index) -> records.Record:
    """Describe an index."""
    return records.trend_record(result) | {
        "index": result.table.to_dict(orient="records"),
        "trend_class": result.trend_class,
        "base": result.base,
        "base_end": result.base_end,
        "trim": result.trim and _trim_record(result.trim),
        "detection": None if result.detection is None else result.detection.to_dict("records"),
        "series": result.series.to_dict(orient="index"),
        "groups": None if result.groups is None else result.groups.to_dict(orient="index"),
        "group_index": None
        if result.group_table is None
        else result.group_table.to_dict(orient="records"),
        "group_test": result.group_test and result.group_test._asdict(),
        "params": result.fit.params,
    }


def _trim_record(trim: Trim) -> records.Record:
    return {
        "index": trim.table.to_dict(orient="records"),
        "realised": trim.realised._asdict(),
        "change": trim.change._asdict(),
        "trend_class": trim.trend_class,
    }


def _ratios(row: Any) -> str:
    if math.isnan(row.estimate):
        return "-"
    if 0 < row.estimate < 0.02:
        return f"{row.estimate:.2g} ({row.lower:.2g} to {row.upper:.2g})"
    return f"{row.estimate:.3f} ({row.lower:.2f} to {row.upper:.2f})"


def _rate(row: pd.Series, name: str = "realised") -> str:
    return with_limits(proportional(Estimate(*row.filter(regex=f"^{name}"))), digits=1)
