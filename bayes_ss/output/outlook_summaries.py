"""Forecasts and risks, in plain words."""

import math
from collections.abc import Callable

import pandas as pd

from bayes_ss.analysis.outlook.animals import is_in_animals
from bayes_ss.analysis.outlook.extinction import Risk
from bayes_ss.analysis.outlook.red_list import BANDS
from bayes_ss.data.observations import Observations
from bayes_ss.data.times.durations import duration
from bayes_ss.data.times.labels import at_time, label_at, named_time
from bayes_ss.inference.ensemble import plausible
from bayes_ss.inference.result import Fit, engine_of
from bayes_ss.output.blocks import (
    Block,
    Finding,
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
from bayes_ss.output.trend_summary import basis_sentences, data_cautions
from bayes_ss.spec.model import label

_CRITERIA = {"A1": "A1, past", "A2": "A2, past", "A3": "A3, projected", "A4": "A4, both"}
_BAND_NAMES = ("below the bands", "Vulnerable", "Endangered", "Critically End.")
_AVERAGE = "an average of models"
# The checks that come before the figures, which mean little without them.
_FIRST = ("already_below", "none_seen", "mostly_zeros", "change_withheld", "arrived")
_BEYOND_BELIEF = 10_000  # times the present abundance: a limit past that is only said to be so
# As measured by the study small_counts.
_TRUST = (
    "That is in whole animals, with the luck of single births and deaths.",
    "Take it as rough. On real counts such chances were right on average but said little about "
    "any one population, and those over 60% came true only about half the time.",
)


def of_total(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of a forecast that concern the whole population, which come last."""
    if (unit := unit_column(table)) is None:
        return table
    return table[table[unit] == table[unit].iloc[-1]].drop(columns=unit)


def source_of(fit: Fit, models: dict[str, float] | None) -> str:
    """Name what an outlook rests on."""
    return _AVERAGE if models else label(fit.model)


def amount_writer(fit: Fit, table: pd.DataFrame) -> Callable[[float], str]:
    """Return how to write a forecast: in whole animals where it can be, and nothing absurd."""
    start, is_whole = table["median"].iloc[0], is_in_animals(engine_of(fit))
    size = 10.0 ** round(math.log10(start)) if 0 < start < math.inf else 1.0
    least, most = size / _BEYOND_BELIEF, max(size, 1.0 if is_whole else 0.0) * _BEYOND_BELIEF

    def write(value: float) -> str:
        if value > most:
            return amount(most) if most >= 1e12 else f"over {amount(most)}"
        if is_whole and not math.isnan(value):
            return "under 1" if 0 < value < 1 else amount(round(value))
        return "nearly 0" if 0 < value < least else amount(value)

    return write


def forecast_finding(fit: Fit, table: pd.DataFrame) -> str:
    """Give the end of a forecast in a sentence."""
    last, write = table.iloc[-1], amount_writer(fit, of_total(table))
    lead = "The" if table.attrs.get("models") else f"Under {label(fit.model)}, the"
    return (
        f"{lead} {_abundance(fit)} {at_time(fit.data, last['time'])} is forecast "
        f"at {write(last['median'])} ({percent(table.attrs['level'])} interval "
        f"{write(last['lower'])} to {write(last['upper'])})."
    )


def forecast_table(fit: Fit, table: pd.DataFrame, most: int = 40) -> Table:
    """Show a forecast, at evenly spaced times if it is long."""
    columns = list(
        table[["median", "lower", "upper", "count_lower", "count_upper"]].dropna(axis=1, how="all")
    )
    write = amount_writer(fit, total := of_total(table))
    rows = [
        [label_at(fit.data, row["time"]), *map(write, row[columns])]
        for _, row in _thinned(total, most).iterrows()
    ]
    header = ["time", "median", "lower", "upper", "count from", "count to"]
    return Table(header[: len(columns) + 1], rows, range(6))


def forecast_blocks(fit: Fit, table: pd.DataFrame) -> list[Block]:
    """Summarise the table that `forecast` returns."""
    first, later = _split(table.attrs["cautions"])
    return [
        Heading("Forecast"),
        _led_by(first, forecast_finding(fit, table)).with_points(
            *table.attrs.get("assumptions", ()), *data_cautions(fit)
        ),
        " ".join([data_sentence(fit.data), *basis_sentences(fit)]),
        forecast_table(fit, table),
        *_site_forecasts(fit, table),
        "The first interval is for the true abundance and the second for one count. "
        * bool(table["count_lower"].notna().any())
        + _basis(fit, table.attrs["models"], table.attrs["seed"]),
        *later,
    ]


def risk_finding(result: Risk, model: str | None = None) -> Finding:
    """Give a risk, after whatever makes it moot, with any words for the model."""
    is_one_figure = result.models or model  # a reader who is told no model's name needs no median
    sentence = _averaged_sentence(result) if is_one_figure else risk_sentence(result)
    finding = _led_by(_split(result.cautions)[0], sentence)
    if model and not result.models:
        finding = finding.with_points(f"That is under {model}.")
    if is_one_figure and chance(result.lower) != chance(result.upper):
        finding = finding.with_points(
            f"That averages over all that the data leave uncertain ({_limits(result)})."
        )
    finding = finding.with_points(*result.assumptions)
    return finding.with_points(*_TRUST) if result.in_whole_animals else finding


def risk_sentence(result: Risk, model: str | None = None) -> str:
    """Give the chance alone."""
    if result.models:
        return _averaged_sentence(result)
    under = model or label(result.fit.model)
    median = f"Under {under}, the {_event(result)} is {chance(result.estimate)}"
    is_open = chance(result.lower) != chance(result.upper)
    if not is_open and chance(result.mean) == chance(result.estimate):
        return f"{median}."
    return f"{median} ({_limits(result)}), or {chance(result.mean)} averaged over that uncertainty."


def _averaged_sentence(result: Risk) -> str:
    return f"The {_event(result)} is {chance(result.mean)}."


def _event(result: Risk) -> str:
    data, low = result.fit.data, amount(result.threshold)
    if result.in_whole_animals and not data._has_effort:
        whole = math.floor(result.threshold)
        low = f"{amount(whole)} or fewer" if whole else "none"
    return (
        f"chance of {'the total ' * (result.sites is not None)}falling to {low} at some time in "
        f"the next {duration(data, result.horizon)}"
    )


@prints_as
def risk_blocks(result: Risk) -> list[Block]:
    """Summarise a risk."""
    data, when, finding = result.fit.data, result.time_to_reach, risk_finding(result)
    if not math.isnan(when.estimate) and "already_below" not in result.flags:
        finding = finding.with_points(
            f"If it does fall that low by then, it takes about {duration(data, when.estimate)} "
            f"({when.lower:.3g} to {when.upper:.3g})."
        )
    return [
        Heading("Risk"),
        finding.with_points(*data_cautions(result.fit)),
        " ".join([data_sentence(data), *basis_sentences(result.fit)]),
        *risk_evidence(result),
        *_split(result.cautions)[1],
    ]


def risk_evidence(result: Risk) -> list[Block]:
    """Tabulate a risk, and any Red List declines."""
    rows = [
        [
            label_at(result.fit.data, row["time"]),
            *map(chance, row[["estimate", "lower", "upper", "mean"]]),
        ]
        for _, row in _thinned(result.curve, 10).iterrows()
    ]
    return [
        Table(["by time", "median", "lower", "upper", "averaged"], rows, range(5)),
        *_site_risks(result),
        _basis(result.fit, result.models, result.seed),
        *red_list_blocks(result),
    ]


def red_list_finding(result: Risk) -> Finding:
    """Give the past, the projected and the worst change."""
    assert result.red_list is not None
    if withheld := result.cautions.get("change_withheld"):
        return Finding(withheld, result.cautions["much_uncounted"])
    past, future, worst = (result.red_list.loc[name] for name in ("A2", "A3", "A4"))
    data = result.fit.data
    change = "rose from nothing" if "arrived" in result.flags else f"changed by {_change(past)}"
    points = []
    if past["start"] < data.times[0] - 1e-9:
        points.append("The years before the first survey are extrapolated.")
    if past["end"] > data.times[-1] + 1e-9:
        last = named_time(data, data.times[-1])
        points.append(f"The years since the last survey, {last}, are extrapolated at the drift.")
    points += [
        f"It is projected to change by {_change(future)} over the next "
        f"{duration(data, future['window'])}, {_window(data, future)}.",
        f"The worst such period that spans the present is {_window(data, worst)}, with "
        f"{_change(worst)}.",
    ]
    period = f"over the last {duration(data, past['window'])}, {_window(data, past)}"
    return Finding(f"Abundance {change} {period}.", points=points)


def red_list_blocks(result: Risk) -> list[Block]:
    """Set out the evidence for criterion A, if it was asked for."""
    if result.red_list is None:
        return []
    if "change_withheld" in result.flags:
        return [
            f"Evidence for Red List criterion A. {red_list_finding(result).text}",
            *_unit_declines(result),
        ]
    data, rows = result.fit.data, list(result.red_list.iterrows())
    changes = [[_CRITERIA[name], _window(data, row), _change(row)] for name, row in rows]
    bands = [[_CRITERIA[name], *map(chance, row[list(BANDS)])] for name, row in rows]
    assumed = "" if data.unit else " The unit of time is taken to be the year."
    return [
        f"Evidence for Red List criterion A. {red_list_finding(result).text}{assumed}",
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


def _limits(result: Risk) -> str:
    return f"{percent(result.level)} interval {chance(result.lower)} to {chance(result.upper)}"


def _led_by(first: list[str], sentence: str) -> Finding:
    """Make a sentence the verdict, unless there is something that makes it moot."""
    return Finding(first[0], sentence, first[1:]) if first else Finding(sentence)


def _split(cautions: dict[str, str]) -> tuple[list[str], list[Block]]:
    """Return the sentences that come first, and notes of the others."""
    later = {name: text for name, text in cautions.items() if name not in _FIRST}
    return [cautions[name] for name in _FIRST if name in cautions], caution_notes(later)


def _site_forecasts(fit: Fit, table: pd.DataFrame) -> list[Block]:
    if (unit := unit_column(table)) is None:
        return []
    last = table[table["time"] == table["time"].iloc[-1]]
    limits = last[[unit, "median", "lower", "upper"]].to_numpy()
    rows = [
        [site, *map(amount_writer(fit, table[table[unit] == site]), rest)] for site, *rest in limits
    ]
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
        return engine.layout.whole
    return "total abundance" if engine.layout.units else "abundance"


def _basis(fit: Fit, models: dict[str, float] | None, seed: int) -> str:
    if models:
        weights = listed([f"{name} ({weight:.0%})" for name, weight in models.items()])
        apart = (
            "The total is projected from its own history, and so is each population, so they need "
            "not add up. "
        )
        return apart * bool(engine_of(fit).layout.units) + (
            f"It averages over {weights}, at survey steps, with the noise to come calibrated on "
            f"real series (seed {seed}). No such calculation foresees a new threat or a rescue."
        )
    source = (
        "the posterior"
        if plausible(fit).posterior is not None
        else "the likelihood under weak priors"
    )
    shares = "In the total each keeps its share, so the parts need not add up to it. "
    return (shares if engine_of(fit).layout.units else "") + (
        f"The uncertainty of the parameters and of the present state comes from {source} (seed "
        f"{seed}). It assumes that the model holds, and goes on holding."
    )


def _thinned(table: pd.DataFrame, most: int) -> pd.DataFrame:
    return table.iloc[:: -math.ceil(len(table) / most)].iloc[::-1]
