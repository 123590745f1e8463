"""The density test, the checks, a comparison and a batch, with the finding first."""

from pathlib import Path

import numpy as np
import pandas as pd

from bayes_ss.analysis.diagnosis.density_dependence import DensityTest
from bayes_ss.data.observations import Observations
from bayes_ss.inference.result import Fit
from bayes_ss.output.blocks import Block, Finding, Heading, Note, Table, number, prints_as
from bayes_ss.output.fit_summary import (
    METHODS,
    caution_notes,
    data_sentence,
    flag_notes,
    resample_sentence,
    warning_notes,
)
from bayes_ss.output.trend_summary import basis_sentences, data_cautions
from bayes_ss.spec.model import label

_CLEAR = 4.0  # the best of many structures beats the true one by 2 too often


def density_finding(result: DensityTest, plain: bool = False) -> Finding:
    """Give a density test, with its statistic unless it has to be plain."""
    test = f"p = {result.p_value:.{2 if plain else 3}g}"
    if not plain:
        test = f"statistic {result.statistic:.3f}, {test}"
    verdict = "The population is regulated."
    figure = f"It returns toward an equilibrium more than chance explains ({test})."
    if result.p_value > 0.05:
        verdict = "There is no clear evidence of regulation."
        figure = f"In a short series that is weak evidence against it ({test})."
    return Finding(verdict, figure, list(result.cautions.values()))


@prints_as
def density_test_blocks(result: DensityTest) -> list[Block]:
    """Summarise a density test."""
    return [
        Heading("Test of density dependence: egss against ouss"),
        density_finding(result).with_points(
            *basis_sentences(result.null), *data_cautions(result.null)
        ),
        data_sentence(result.null.data),
        f"By {METHODS[result.null.method]}, egss has a "
        f"log-likelihood of {result.null.loglik:.3f} and ouss {result.alternative.loglik:.3f}. "
        + resample_sentence(result.null_statistics.size, result.failed, result.seed),
        *flag_notes(result.alternative.flags),
    ]


def check_blocks(table: pd.DataFrame, fit: Fit) -> list[Block]:
    """Summarise the table that `check` returns."""
    flagged = table[table["flagged"]]
    return [
        Heading(f"Checks of {label(fit.model)}"),
        *(caution_notes(flagged["message"].to_dict()) or ["No check finds fault with the fit."]),
        *warning_notes(fit.data),
        data_sentence(fit.data),
        check_table(table),
    ]


def check_table(table: pd.DataFrame) -> Table:
    """Show each check. One without a p-value is no test, or had too few data."""
    rows = [[n, number(row.p_value), "flagged" * row.flagged] for n, row in table.iterrows()]
    return Table(["check", "p", ""], rows, range(1, 2))


def populations_finding(table: pd.DataFrame) -> str:
    """Say whether several series count one population, if the comparison can tell."""
    is_one = table["model"].map(table.attrs.get("populations", {})) == 1
    if is_one.all() or not is_one.any():
        return ""
    gap = table["delta"][is_one].min() - table["delta"][~is_one].min()
    if 0 < gap < _CLEAR:
        return "The data cannot tell whether the series count one population or several."
    if gap <= 0:
        return "The series move as one population would: no structure of several fits better."
    return (
        f"The series do not move as one population: every such model scores {gap:.1f} or more "
        "worse than the best."
    )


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
        f"{populations_finding(table)} {finding}.".strip(),
        *warning_notes(data),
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
