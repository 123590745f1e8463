"""An index, as the organiser of a scheme would want to read it."""

import pandas as pd

from bayes_ss.analysis.trend.indices import Index
from bayes_ss.analysis.trend.realised import Estimate, proportional
from bayes_ss.data.table import brief
from bayes_ss.data.time_labels import label_at, labels_at
from bayes_ss.inference.display import as_headline
from bayes_ss.inference.result import engine_of
from bayes_ss.output import records, trend_summary
from bayes_ss.output.blocks import Block, Heading, Table, amount, listed, percent, prints_as
from bayes_ss.output.fit_summary import caution_notes, data_sentence
from bayes_ss.output.trend_summary import with_limits

MOST_DEPARTING = 10
_ENDS = slice(None, 3), slice(-3, None)


@as_headline.register
def headline(result: Index) -> str:
    """Say what happened, its class, and whether any groups differ."""
    said = f"Its class is {result.trend_class}."
    return trend_summary.headline_with(
        result, " ".join(filter(None, [said, _absences(result), groups_finding(result)]))
    )


def _absences(result: Index) -> str:
    """Warn of series that come from nothing or go to it, which can rule a geometric mean."""
    if getattr(result.fit.model, "combine", "") != "geometric":
        return ""
    rows = result.fit.data.to_frame().dropna(subset="abundance").sort_values("time")
    counts = rows.groupby("series")["abundance"]
    at_ends = [counts.apply(lambda x, end=end: x.iloc[end].max()) == 0 for end in _ENDS]
    names = counts.max().index[(at_ends[0] | at_ends[1]) & (counts.max() > 0)]
    if names.empty:
        return ""
    return (
        f"Beware: {len(names)} of the series begin or end with a run of zeros ({brief(names)}). "
        "The counts cannot say how many times more than none a population is, so the size of this "
        "change rests on the model. Repeat it without them."
    )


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
            f"The counts fill {share:.0%} of the table, and the model the rest: of the "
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
    table = result.series.dropna(subset="departure")
    widths = table["departure_upper"] - table["departure_lower"]
    return table.loc[(table["departure"].abs() / widths).dropna().nlargest(MOST_DEPARTING).index]


def departures_finding(result: Index) -> str:
    """Name the series that clearly go their own way."""
    series, most = result.series, departing(result)
    clear = series.index[series["departure_lower"] * series["departure_upper"] > 0]
    if clear.empty:
        return "No series clearly departs from the common trend."
    named = [f"{name} at {_rate(row)}" for name, row in most[most.index.isin(clear)][:3].iterrows()]
    lead = f"{len(clear)} clearly depart" if len(clear) > 1 else "one clearly departs"
    most_of_all = ", above all" * (len(clear) > len(named))
    return f"Of the series, {lead} from the common trend{most_of_all}: {listed(named)}."


@prints_as
def index_blocks(result: Index) -> list[Block]:
    """Summarise an index."""
    return [
        Heading("Index"),
        headline(result),
        f"{coverage_finding(result)} {departures_finding(result)}",
        data_sentence(result.fit.data),
        *yearly_blocks(result),
        *group_blocks(result),
        *departure_blocks(result),
        *caution_notes(trend_summary.later_cautions(result)),
    ]


def yearly_blocks(result: Index) -> list[Block]:
    """Tabulate the index."""
    data, rows = result.fit.data, []
    for row in result.table.itertuples():
        ratios = [f"{x:.3f}" for x in (row.estimate, row.lower, row.upper)]
        total = f"{amount(row.total)} ({amount(row.total_lower)} to {amount(row.total_upper)})"
        rows.append([label_at(data, row.time), *ratios, total, f"{row.counted:,}"])
    whole = engine_of(result.fit).whole.split(" of ")[0]
    return [
        Table(["time", "index", "lower", "upper", whole, "counted"], rows, range(6)),
        f"The index is 1 in {label_at(data, result.base)}. The {percent(result.level)} intervals "
        "are for these very series: they allow for counting error and for the gaps, and not for "
        "how the series were chosen.",
    ]


def group_blocks(result: Index) -> list[Block]:
    """Tabulate any groups."""
    if result.groups is None:
        return []
    rows = [
        [
            name,
            str(row["series"]),
            with_limits(Estimate(*row.filter(regex="^change"))),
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
        "series": result.series.to_dict(orient="index"),
        "groups": None if result.groups is None else result.groups.to_dict(orient="index"),
        "group_index": None
        if result.group_table is None
        else result.group_table.to_dict(orient="records"),
        "group_test": result.group_test and result.group_test._asdict(),
        "params": result.fit.params,
    }


def _rate(row: pd.Series, name: str = "realised") -> str:
    return with_limits(proportional(Estimate(*row.filter(regex=f"^{name}"))), digits=1)
