"""A diagnosis, and the methods side by side, in plain words."""

import pandas as pd

from bayes_ss.analysis.diagnosis.identifiability import Diagnosis
from bayes_ss.output.blocks import Block, Heading, Note, Table, listed, number, percent, prints_as
from bayes_ss.output.fit_summary import (
    METHODS,
    data_sentence,
    flag_notes,
    mode_blocks,
    warning_notes,
)
from bayes_ss.spec.model import label

_FINDINGS = {
    "estimable": "The data estimate {}.",
    "weak": "The data say little about {}.",
    "boundary": "The best fit puts {} on an edge.",
    "not_estimable": "The data cannot estimate {} at all.",
}


def finding(result: Diagnosis, words: dict[str, str] | None = None) -> str:
    """Give the verdicts in a few sentences, with any words for the parameters."""
    sentences = [
        text.format(listed([(words or {}).get(name, name) for name in names]))
        for verdict, text in _FINDINGS.items()
        if (names := [name for name, each in result.verdicts.items() if each == verdict])
    ]
    return " ".join(sentences)


@prints_as
def diagnosis_blocks(result: Diagnosis) -> list[Block]:
    """Summarise a diagnosis."""
    fit = result.fit
    rows = [
        [name, *map(number, row[["estimate", "lower", "upper"]]), row["verdict"]]
        for name, row in result.params.iterrows()
    ]
    blocks: list[Block] = [
        Heading(f"What the data can estimate in {label(fit.model)}"),
        finding(result),
        *warning_notes(fit.data),
        data_sentence(fit.data),
        f"Estimates and 95% intervals are by {METHODS[fit.method]}.",
        Table(["", "estimate", "lower", "upper", "verdict"], rows, range(1, 4)),
        *(
            Note(name, f"{'; '.join(why)}.")
            for name, why in result.params["reasons"].items()
            if why
        ),
    ]
    if len(result.ridge):
        up, down = (list(result.ridge.index[sign * result.ridge > 0]) for sign in (1, -1))
        move = f"raising {listed(up)}" + (
            f" while lowering {listed(down)}" if down else " together"
        )
        blocks.append(f"The likelihood has a ridge: {move} changes the fit little.")
    if len(result.combinations):
        named = [
            f"{name} = {number(row.estimate)} (se {number(row.se)})"
            for name, row in result.combinations.iterrows()
        ]
        blocks.append(f"Estimable all the same: {listed(named)}.")
    blocks += mode_blocks(fit)
    if clone := result.clone:
        blocks.append(f"Cloning went to {clone.diagnostics['clones']} clones (seed {clone.seed}).")
        if "not_estimable" not in clone.flags:  # along a ridge, chains are expected to part
            warnings = {"not_converged", "disagrees_with_ml"}
            blocks += flag_notes([name for name in clone.flags if name in warnings])
    if result.advice:
        blocks.append(Note("What would help", " ".join(result.advice)))
    return blocks


def side_by_side_blocks(table: pd.DataFrame) -> list[Block]:
    """Summarise the table that `side_by_side` returns."""
    rows = [
        [name, method, *map(number, numbers)]
        for name, method, *numbers, _ in table.itertuples(index=False)
    ]
    flags = table.drop_duplicates("method").set_index("method")["flags"]
    return [
        Heading(f"Every method, with {percent(table.attrs['level'])} intervals"),
        Table(list(table)[:-1], rows, range(2, 6)),
        *(Note(f"Flags of {method}", ", ".join(names)) for method, names in flags.items() if names),
        *(
            Note(f"No {method} estimate", why)
            for method, why in table.attrs.get("left_out", {}).items()
        ),
    ]
