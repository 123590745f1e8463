"""Forecasts and risks, in plain words."""

import math

import pandas as pd

from bayes_ss.analysis.outlook.extinction import Risk
from bayes_ss.analysis.outlook.red_list import BANDS
from bayes_ss.data.durations import duration
from bayes_ss.data.observations import Observations
from bayes_ss.data.time_labels import label_at
from bayes_ss.inference.ensemble import plausible
from bayes_ss.inference.result import Fit, engine_of
from bayes_ss.output.blocks import (
    Block,
    Heading,
    Table,
    amount,
    chance,
    listed,
    percent,
    prints_as,
    signed,
    unit_column,
)
from bayes_ss.output.fit_summary import caution_notes, data_sentence
from bayes_ss.output.trend_summary import data_cautions
from bayes_ss.spec.model import label

_CRITERIA = {"A1": "A1, past", "A2": "A2, past", "A3": "A3, projected", "A4": "A4, both"}
_BAND_NAMES = ("below the bands", "Vulnerable", "Endangered", "Critically End.")
_AVERAGE = "an average of models"
# The checks that come before the figures, which mean little without them.
_FIRST = ("already_below", "none_seen", "mostly_zeros", "change_withheld", "arrived")


def of_total(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of a forecast that concern the whole population, which come last."""
    if (unit := unit_column(table)) is None:
        return table
    return table[table[unit] == table[unit].iloc[-1]].drop(columns=unit)


def source_of(fit: Fit, models: dict[str, float] | None) -> str:
    """Name what an outlook rests on."""
    return _AVERAGE if models else label(fit.model)


def forecast_finding(fit: Fit, table: pd.DataFrame) -> str:
    """Give the end of a forecast in a sentence."""
    last, lead = (
        table.iloc[-1],
        "The" if table.attrs.get("models") else f"Under {label(fit.model)}, the",
    )
    return (
        f"{lead} {_abundance(fit)} {_when(fit.data, last['time'])} is forecast "
        f"at {amount(last['median'])} ({percent(table.attrs['level'])} interval "
        f"{amount(last['lower'])} to {amount(last['upper'])})."
    )


def forecast_table(table: pd.DataFrame, most: int = 40) -> Table:
    """Show a forecast, at evenly spaced times if it is long."""
    columns = list(
        table[["median", "lower", "upper", "count_lower", "count_upper"]].dropna(axis=1, how="all")
    )
    rows = [
        [_time(row), *map(amount, row[columns])]
        for _, row in _thinned(of_total(table), most).iterrows()
    ]
    header = ["time", "median", "lower", "upper", "count from", "count to"]
    return Table(header[: len(columns) + 1], rows, range(6))


def forecast_blocks(fit: Fit, table: pd.DataFrame) -> list[Block]:
    """Summarise the table that `forecast` returns."""
    first, later = _split(table.attrs["cautions"])
    return [
        Heading("Forecast"),
        " ".join([*first, forecast_finding(fit, table), *data_cautions(fit)]),
        data_sentence(fit.data),
        forecast_table(table),
        *_site_forecasts(table),
        "The first interval is for the true abundance and the second for one count. "
        * bool(table["count_lower"].notna().any())
        + _basis(fit, table.attrs["models"], table.attrs["seed"]),
        *later,
    ]


def risk_finding(result: Risk, model: str | None = None) -> str:
    """Give a risk in a sentence, after whatever makes it moot, with any words for the model."""
    return " ".join([*_split(result.cautions)[0], risk_sentence(result, model)])


def risk_sentence(result: Risk, model: str | None = None) -> str:
    """Give the chance alone."""
    data = result.fit.data
    event = (
        f"chance of {'the total ' * (result.sites is not None)}falling to "
        f"{amount(result.threshold)} at some time in the next {duration(data, result.horizon)}"
    )
    limits = f"{percent(result.level)} interval {chance(result.lower)} to {chance(result.upper)}"
    is_open = chance(result.lower) != chance(result.upper)
    if result.models:
        spread = f" That averages over all that the data leave uncertain ({limits})."
        return f"The {event} is {chance(result.mean)}.{spread * is_open}"
    median = f"Under {model or label(result.fit.model)}, the {event} is {chance(result.estimate)}"
    if not is_open and chance(result.mean) == chance(result.estimate):
        return f"{median}."
    return f"{median} ({limits}), or {chance(result.mean)} averaged over that uncertainty."


@prints_as
def risk_blocks(result: Risk) -> list[Block]:
    """Summarise a risk."""
    data, when, sentences = result.fit.data, result.time_to_reach, [risk_finding(result)]
    if not math.isnan(when.estimate) and "already_below" not in result.flags:
        sentences.append(
            f"If it does fall that low by then, it takes about {duration(data, when.estimate)} "
            f"({when.lower:.3g} to {when.upper:.3g})."
        )
    return [
        Heading("Risk"),
        " ".join(sentences + data_cautions(result.fit)),
        data_sentence(data),
        *risk_evidence(result),
        *_split(result.cautions)[1],
    ]


def risk_evidence(result: Risk) -> list[Block]:
    """Tabulate a risk, and any Red List declines."""
    rows = [
        [_time(row), *map(chance, row[["estimate", "lower", "upper", "mean"]])]
        for _, row in _thinned(result.curve, 10).iterrows()
    ]
    return [
        Table(["by time", "median", "lower", "upper", "averaged"], rows, range(5)),
        *_site_risks(result),
        _basis(result.fit, result.models, result.seed),
        *red_list_blocks(result),
    ]


def red_list_finding(result: Risk) -> str:
    """Give the past, the projected and the worst change."""
    assert result.red_list is not None
    if withheld := result.cautions.get("change_withheld"):
        return f"{withheld} {result.cautions['much_uncounted']}"
    past, future, worst = (result.red_list.loc[name] for name in ("A2", "A3", "A4"))
    data = result.fit.data
    unseen = ", with the years before the first survey extrapolated" * bool(past["extrapolated"])
    change = "rose from nothing" if "arrived" in result.flags else f"changed by {_change(past)}"
    return (
        f"Abundance {change} over the last {duration(data, past['window'])}, "
        f"{_window(data, past)}{unseen}. It is projected to change by {_change(future)} over the "
        f"next {duration(data, future['window'])}, {_window(data, future)}. The worst such period "
        f"that spans the present is {_window(data, worst)}, with {_change(worst)}."
    )


def red_list_blocks(result: Risk) -> list[Block]:
    """Set out the evidence for criterion A, if it was asked for."""
    if result.red_list is None:
        return []
    if "change_withheld" in result.flags:
        return [
            f"Evidence for Red List criterion A. {red_list_finding(result)}",
            *_unit_declines(result),
        ]
    data, rows = result.fit.data, list(result.red_list.iterrows())
    changes = [[_CRITERIA[name], _window(data, row), _change(row)] for name, row in rows]
    bands = [[_CRITERIA[name], *map(chance, row[list(BANDS)])] for name, row in rows]
    assumed = "" if data.unit else " The unit of time is taken to be the year."
    return [
        f"Evidence for Red List criterion A. {red_list_finding(result)}{assumed}",
        Table(["", "window", "change"], changes, range(2, 3)),
        Table(["", *_BAND_NAMES], bands, range(1, 5)),
        *_unit_declines(result),
        "These are the probabilities that the decline lies in each band, not a listing. A1 "
        "applies only if its causes are reversible, are understood and have ceased; if any of the "
        "three may fail, A2 does. A4 is the worst window that spans the present. An assessor must "
        "also judge whether the series stands for the mature individuals of the whole taxon, and "
        "whether the change is a fluctuation.",
    ]


def _unit_declines(result: Risk) -> list[Block]:
    if result.red_list_by_unit is None:
        return []
    past = result.red_list_by_unit.xs("A2", level="criterion")
    rows = [[name, _change(row), *map(chance, row[list(BANDS)])] for name, row in past.iterrows()]
    return [Table([f"A2, each {past.index.name}", "change", *_BAND_NAMES], rows, range(1, 6))]


def _change(row: pd.Series) -> str:
    return f"{signed(-row['decline'])} ({signed(-row['upper'])} to {signed(-row['lower'])})"


def _window(data: Observations, row: pd.Series) -> str:
    return " to ".join(label_at(data, round(row[side], 6)) for side in ("start", "end"))


def _time(row: pd.Series) -> str:
    return row.get("label", f"{row['time']:.7g}")


def _split(cautions: dict[str, str]) -> tuple[list[str], list[Block]]:
    """Return the sentences that come first, and notes of the others."""
    later = {name: text for name, text in cautions.items() if name not in _FIRST}
    return [cautions[name] for name in _FIRST if name in cautions], caution_notes(later)


def _site_forecasts(table: pd.DataFrame) -> list[Block]:
    if (unit := unit_column(table)) is None:
        return []
    last = table[table["time"] == table["time"].iloc[-1]]
    limits = last[[unit, "median", "lower", "upper"]].to_numpy()
    rows = [[site, *map(amount, rest)] for site, *rest in limits]
    return [
        f"Each {unit} at the last time:",
        Table([unit, "median", "lower", "upper"], rows, range(1, 4)),
    ]


def _site_risks(result: Risk) -> list[Block]:
    if result.sites is None:
        return []
    unit = result.sites.index.name
    rows = [[name, amount(to), *map(chance, rest)] for name, to, *rest in result.sites.itertuples()]
    return [
        f"The chance that each {unit} alone falls to its threshold:",
        Table([unit, "threshold", "chance", "lower", "upper", "averaged"], rows, range(1, 6)),
    ]


def _abundance(fit: Fit) -> str:
    engine = engine_of(fit)
    if engine.scheme is not None:
        return engine.whole
    return "total abundance" if engine.units else "abundance"


def _when(data: Observations, time: float) -> str:
    if data.labels:
        return f"at {label_at(data, time)}"
    return f"in {time:.7g}" if data.unit == "year" else f"at {data.unit or 'time'} {time:.7g}"


def _basis(fit: Fit, models: dict[str, float] | None, seed: int) -> str:
    if models:
        weights = listed([f"{name} ({weight:.0%})" for name, weight in models.items()])
        apart = (
            "The total is projected from its own history, and so is each population, so they need "
            "not add up. "
        )
        return apart * bool(engine_of(fit).units) + (
            f"It averages over {weights}, at survey steps, with the noise to come calibrated on "
            f"real series (seed {seed}). No such calculation foresees a new threat or a rescue."
        )
    source = (
        "the posterior"
        if plausible(fit).posterior is not None
        else "the likelihood under weak priors"
    )
    shares = "In the total each keeps its share, so the parts need not add up to it. "
    return (shares if engine_of(fit).units else "") + (
        f"The uncertainty of the parameters and of the present state comes from {source} (seed "
        f"{seed}). It assumes that the model holds, and goes on holding."
    )


def _thinned(table: pd.DataFrame, most: int) -> pd.DataFrame:
    return table.iloc[:: -math.ceil(len(table) / most)].iloc[::-1]
