"""The trend, the density test, a comparison and a batch, with the finding first."""

from pathlib import Path

import numpy as np
import pandas as pd

from bayes_ss.analysis.diagnosis.density_dependence import DensityTest
from bayes_ss.analysis.trend.trends import Estimate, Trend
from bayes_ss.data.observations import Observations
from bayes_ss.output.blocks import Block, Heading, Note, Table, number, percent, prints_as
from bayes_ss.output.fit_summary import METHODS, data_sentence, flag_notes, resample_sentence

_TREND_METHODS = {
    "egss": "allows for both noises; use this one",
    "egoe": "too narrow unless there is no process noise",
    "egpn": "too wide if there is observation error",
    "humbert": "egss with a normal interval; often too narrow",
}


def trend_finding(rate: Estimate, level: float, data: Observations) -> str:
    """Give a trend in two sentences."""
    with np.errstate(over="ignore"):
        change = Estimate(*100 * np.expm1(rate))
    verdict = "The data cannot tell whether the population is rising or falling."
    if rate.upper < 0 or rate.lower > 0:
        verdict = f"The population is {'declining' if rate.upper < 0 else 'increasing'}."
    return (
        f"{verdict} Abundance changes by {change.estimate:+.3g}% per {data.unit or 'unit of time'} "
        f"({percent(level)} interval {change.lower:+.3g}% to {change.upper:+.3g}%)."
    )


@prints_as
def trend_blocks(result: Trend) -> list[Block]:
    """Summarise a trend."""
    rate = Estimate(result.estimate, result.lower, result.upper)
    rows = [
        [name, *map(number, row), _TREND_METHODS[name]]
        for name, row in result.comparison.iterrows()
    ]
    blocks: list[Block] = [
        Heading("Trend"),
        trend_finding(rate, result.level, result.fit.data),
        data_sentence(result.fit.data),
        Table(["", "mu", "lower", "upper", ""], rows, range(1, 4)),
    ]
    if test := result.equivalence:
        finding = (
            "The trend is negligible"
            if test.negligible
            else "A trend that matters is not ruled out"
        )
        blocks.append(
            f"{finding}: the {percent(2 * result.level - 1)} interval, {number(test.lower)} "
            f"to {number(test.upper)}, {'lies' if test.negligible else 'does not lie'} within "
            f"{test.margin:g} of zero (p = {test.p_value:.3g})."
        )
    # The interval already allows for the edges and for other peaks, so those need no warning.
    return blocks + flag_notes(
        [name for name in result.fit.flags if name in ("not_converged", "unbounded_likelihood")]
    )


def density_finding(result: DensityTest) -> str:
    """Give a density test in a sentence."""
    finding = (
        "The population is regulated: it returns toward an equilibrium more than chance explains"
        if result.p_value <= 0.05
        else "There is no clear evidence of regulation, which in a short series is weak evidence "
        "against it"
    )
    return f"{finding} (statistic {result.statistic:.3f}, p = {result.p_value:.3g})."


@prints_as
def density_test_blocks(result: DensityTest) -> list[Block]:
    """Summarise a density test."""
    return [
        Heading("Test of density dependence: egss against ouss"),
        density_finding(result),
        f"{data_sentence(result.null.data)} By {METHODS[result.null.method]}, egss has a "
        f"log-likelihood of {result.null.loglik:.3f} and ouss {result.alternative.loglik:.3f}. "
        + resample_sentence(result.null_statistics.size, result.failed, result.seed),
        *flag_notes(result.alternative.flags),
    ]


def comparison_blocks(table: pd.DataFrame, data: Observations) -> list[Block]:
    """Summarise the table that `compare` returns."""
    if table.attrs["method"] == "bayes":
        heading = "Models ranked by how well they predict each survey from the ones before"
        close = table["delta"] <= 2 * table["delta_se"]
    else:
        criterion = {"aicc": "AICc"}.get(table.attrs["criterion"], table.attrs["criterion"].upper())
        heading = f"Models ranked by {criterion}, on {METHODS[table.attrs['method']]}"
        close = table["delta"] < 2
    rivals = list(table["model"][close][1:])
    finding = f"The best is {table['model'][0]}"
    if rivals:
        finding += f", but the data hardly separate it from {', '.join(rivals)}"
    rows = [
        [name, *(f"{x:.3f}" if isinstance(x, float) else str(x) for x in numbers), ", ".join(flags)]
        for name, *numbers, flags in table.itertuples(index=False)
    ]
    left_out: dict[str, list[str]] = {}
    for name, why in table.attrs["left_out"].items():
        left_out.setdefault(why, []).append(name)
    return [
        Heading(heading),
        f"{finding}.",
        data_sentence(data),
        Table(list(table), rows, range(1, table.shape[1] - 1)),
        *(Note(f"Left out, {', '.join(names)}", why) for why, names in left_out.items()),
    ]


def batch_blocks(table: pd.DataFrame, output: Path) -> list[Block]:
    """Summarise the table that `batch` returns."""
    failed, notes = int(np.sum(table["status"] == "failed")), list(table.attrs["notes"])
    notes += [f"Rates are per {table.attrs['unit']}."] * bool(table.attrs["unit"])
    resumed = f" An earlier run had done {table.attrs['resumed']} of them."
    return [
        f"Of {len(table)} series, {len(table) - failed} are ok and {failed} failed"
        f"{', each with its reason' * bool(failed)}. The rows are in {output} (seed "
        f"{table.attrs['seed']}).{resumed * bool(table.attrs['resumed'])}",
        " ".join(notes),
    ]
