"""Forecasts and risks, in plain words."""

import math

import pandas as pd

from bayes_ss.analysis.outlook.extinction import Risk
from bayes_ss.analysis.outlook.red_list import BANDS
from bayes_ss.data.observations import Observations
from bayes_ss.inference.ensemble import plausible
from bayes_ss.inference.result import Fit, engine_of
from bayes_ss.output.blocks import Block, Heading, Table, amount, chance, percent, prints_as
from bayes_ss.output.fit_summary import data_sentence, flag_notes
from bayes_ss.spec.model import label

_CRITERIA = {"A1": "A1, causes ceased", "A2": "A2, causes not ceased", "A3": "A3, projected"}


def of_total(table: pd.DataFrame) -> pd.DataFrame:
    """Return the rows of a forecast that concern the whole population, which come last."""
    if "site" not in table:
        return table
    return table[table["site"] == table["site"].iloc[-1]].drop(columns="site")


def forecast_finding(fit: Fit, table: pd.DataFrame) -> str:
    """Give the end of a forecast in a sentence."""
    last = table.iloc[-1]
    return (
        f"Under {label(fit.model)}, the {_abundance(fit)} {_when(fit.data, last['time'])} is forecast "
        f"at {amount(last['median'])} ({percent(table.attrs['level'])} interval "
        f"{amount(last['lower'])} to {amount(last['upper'])})."
    )


def forecast_table(table: pd.DataFrame, most: int = 40) -> Table:
    """Show a forecast, at evenly spaced times if it is long."""
    rows = [
        [f"{time:.7g}", *map(amount, rest)]
        for time, *rest in _thinned(of_total(table), most).to_numpy()
    ]
    return Table(["time", "median", "lower", "upper", "count from", "count to"], rows, range(6))


def forecast_blocks(fit: Fit, table: pd.DataFrame) -> list[Block]:
    """Summarise the table that `forecast` returns."""
    return [
        Heading("Forecast"),
        forecast_finding(fit, table),
        data_sentence(fit.data),
        forecast_table(table),
        *_site_forecasts(table),
        "The first interval is for the true abundance and the second for one count. "
        + _basis(fit, table.attrs["seed"]),
        *flag_notes(table.attrs["flags"]),
    ]


def risk_finding(result: Risk) -> str:
    """Give a risk in a sentence."""
    return (
        f"Under {label(result.fit.model)}, the chance of {'the total ' * (result.sites is not None)}falling "
        f"to {amount(result.threshold)} at "
        f"some time in the next {duration(result.fit.data, result.horizon)} is "
        f"{chance(result.estimate)} ({percent(result.level)} interval {chance(result.lower)} to "
        f"{chance(result.upper)}), or {chance(result.mean)} averaged over that uncertainty."
    )


@prints_as
def risk_blocks(result: Risk) -> list[Block]:
    """Summarise a risk."""
    data, when = result.fit.data, result.time_to_reach
    curve = _thinned(result.curve, 10)[["time", "estimate", "lower", "upper", "mean"]]
    rows = [[f"{time:.7g}", *map(chance, rest)] for time, *rest in curve.to_numpy()]
    timing = (
        f" If it does fall that low by then, it takes about {duration(data, when.estimate)} "
        f"({when.lower:.3g} to {when.upper:.3g})."
    )
    return [
        Heading("Risk"),
        risk_finding(result) + timing * (not math.isnan(when.estimate)),
        data_sentence(data),
        Table(["by time", "chance", "lower", "upper", "averaged"], rows, range(5)),
        *_site_risks(result),
        _basis(result.fit, result.seed),
        *red_list_blocks(result),
        *flag_notes(result.flags),
    ]


def red_list_finding(result: Risk) -> str:
    """Give the past and the projected change."""
    assert result.red_list is not None
    past, future = (result.red_list.loc[name] for name in ("A2", "A3"))
    spans = [duration(result.fit.data, row["window"]) for row in (past, future)]
    changes = [
        f"{-100 * row['decline']:+.0f}% ({-100 * row['upper']:+.0f}% to "
        f"{-100 * row['lower']:+.0f}%)"
        for row in (past, future)
    ]
    return (
        f"Abundance changed by {changes[0]} over the last {spans[0]}"
        f"{', extrapolated from a shorter series' * bool(past['extrapolated'])}, and is projected "
        f"to change by {changes[1]} over the next {spans[1]}."
    )


def red_list_blocks(result: Risk) -> list[Block]:
    """Set out the evidence for criterion A, if it was asked for."""
    if result.red_list is None:
        return []
    rows = [
        [_CRITERIA[name], *map(chance, row[list(BANDS)])]
        for name, row in result.red_list.iterrows()
    ]
    assumed = "" if result.fit.data.unit else " The unit of time is taken to be the year."
    return [
        f"Evidence for Red List criterion A. {red_list_finding(result)}{assumed}",
        Table(
            ["", "below the bands", "Vulnerable", "Endangered", "Critically End."],
            rows,
            range(1, 5),
        ),
        "These are the probabilities that the decline lies in each band, not a listing. An "
        "assessor must also judge whether the series stands for the mature individuals of the "
        "whole taxon, whether the change is a fluctuation, and whether its causes have ceased.",
    ]


def duration(data: Observations, length: float) -> str:
    """Write a length of time with its unit."""
    return f"{length:.4g} {data.unit or 'time unit'}{'s' * int(length != 1)}"


def _site_forecasts(table: pd.DataFrame) -> list[Block]:
    if "site" not in table:
        return []
    last = table[table["time"] == table["time"].iloc[-1]]
    limits = last[["site", "median", "lower", "upper"]].to_numpy()
    rows = [[site, *map(amount, rest)] for site, *rest in limits]
    return [
        "Each site at the last time:",
        Table(["site", "median", "lower", "upper"], rows, range(1, 4)),
    ]


def _site_risks(result: Risk) -> list[Block]:
    if result.sites is None:
        return []
    rows = [[site, *map(chance, rest)] for site, _, *rest in result.sites.itertuples()]
    return [
        f"The chance that each site by itself falls to {amount(result.sites['threshold'].iloc[0])}:",
        Table(["site", "chance", "lower", "upper", "averaged"], rows, range(1, 5)),
    ]


def _abundance(fit: Fit) -> str:
    return "total abundance" if engine_of(fit).units else "abundance"


def _when(data: Observations, time: float) -> str:
    return f"in {time:.7g}" if data.unit == "year" else f"at {data.unit or 'time'} {time:.7g}"


def _basis(fit: Fit, seed: int) -> str:
    source = (
        "the posterior"
        if plausible(fit).posterior is not None
        else "the likelihood under weak priors"
    )
    return (
        f"The uncertainty of the parameters and of the present state comes from {source} (seed "
        f"{seed}). It assumes that the model holds, and goes on holding."
    )


def _thinned(table: pd.DataFrame, most: int) -> pd.DataFrame:
    return table.iloc[:: -math.ceil(len(table) / most)].iloc[::-1]
