"""Interactions and retrospective analyses, with the finding first."""

import math

from bayes_ss.analysis.diagnosis.community import Interactions
from bayes_ss.analysis.outlook.retrospect import Retrospective
from bayes_ss.data.times.labels import label_at
from bayes_ss.inference.result import engine_of
from bayes_ss.output.blocks import (
    Block,
    Finding,
    Heading,
    Note,
    Table,
    amount,
    listed,
    number,
    percent,
    prints_as,
    signed,
)
from bayes_ss.output.fit_summary import data_sentence, flag_notes
from bayes_ss.spec.model import label


def interactions_finding(result: Interactions) -> str:
    """Name the effects that are clear, and say how fast a disturbance fades."""
    effects = [
        f"more {of} means {'faster' if result.lower.loc[on, of] > 0 else 'slower'} growth of {on}"
        for on in result.matrix
        for of in result.matrix
        if on != of and result.lower.loc[on, of] * result.upper.loc[on, of] > 0
    ]
    lead = (
        f"The data show that {listed(effects)}."
        if effects
        else "No effect of one population on another is clear."
    )
    has_others = any(on != of for on, of in engine_of(result.fit).binding.interactions)
    left, lower, upper = result.stability.loc["persistence"]
    fading = (
        f"At worst, {left:.0%} of a disturbance is left after a step ({lower:.0%} to {upper:.0%})"
        + (", so the data cannot show that it fades." if upper >= 0.995 else ".")
    )
    return f"{lead} {fading}" if has_others else fading


@prints_as
def interactions_blocks(result: Interactions) -> list[Block]:
    """Summarise interactions."""

    def cell(on: str, of: str) -> str:
        estimate, lower, upper = (
            x.loc[on, of] for x in (result.matrix, result.lower, result.upper)
        )
        return (
            f"{estimate:g}" if math.isnan(lower) else f"{estimate:.2f} ({lower:.2f} to {upper:.2f})"
        )

    names, quantities = list(result.matrix), result.fit.model.quantities
    rows = [[f"on {on}", *(cell(on, of) for of in names)] for on in names]
    measures = [
        [name, *map(number, row), quantities[name].meaning]
        for name, row in result.stability.iterrows()
    ]
    return [
        Heading(f"Interactions under {label(result.fit.model)}"),
        interactions_finding(result),
        data_sentence(result.fit.data),
        Table(["effect", *(f"of {name}" for name in names)], rows, range(1, len(names) + 1)),
        f"Each is the effect of one log abundance on another, a step later, with its "
        f"{percent(result.level)} interval. A shared cause can look like an effect.",
        Table(["", "estimate", "lower", "upper", ""], measures, range(1, 4)),
        *flag_notes(result.fit.flags),
    ]


def retrospective_finding(result: Retrospective) -> Finding:
    """Say how far earlier assessments would have been from today's."""
    earlier = result.table[1:]
    today = earlier["abundance"] / (1 + earlier["bias"])
    outside = int((~today.between(earlier["abundance_lower"], earlier["abundance_upper"])).sum())
    agreement = "not always have agreed" if outside else "have agreed"
    verdict = f"Earlier assessments would {agreement} with today's."
    held = f"outside {outside}" if outside else "inside all"
    sentences = [
        f"Those made up to {earlier['left_out'].iloc[-1]} years earlier would have put the "
        f"abundance of their last year {signed(earlier['bias'].min())} to "
        f"{signed(earlier['bias'].max())} from what is now estimated for it, and on average "
        f"{signed(result.mohns_rho)} (Mohn's rho)."
    ]
    if "band" in result.table:
        bands = [each.replace("_", " ") for each in result.table["band"].unique()]
        same = f"is {bands[0]} in each" if len(bands) == 1 else f"moves among {listed(bands)}"
        sentences.append(f"The likeliest band of the A2 decline {same}.")
    figure = f"Today's estimates lie {held} of their {len(earlier)} intervals."
    return Finding(verdict, figure, sentences)


@prints_as
def retrospective_blocks(result: Retrospective) -> list[Block]:
    """Summarise a retrospective analysis."""
    has_bands, rows = "band" in result.table, []
    for row in result.table.itertuples():
        cells = [
            label_at(result.fit.data, row.time),
            f"{amount(row.abundance)} ({amount(row.abundance_lower)} to "
            f"{amount(row.abundance_upper)})",
            signed(row.bias) if row.left_out else "",
            f"{signed(row.change)} ({signed(row.change_lower)} to {signed(row.change_upper)})",
        ]
        rows.append(
            [*cells, *([signed(-row.decline), row.band.replace("_", " ")] if has_bands else [])]
        )
    header = ["up to", "abundance then", "bias", "change until then", *["A2", "band"] * has_bands]
    return [
        Heading(f"Retrospective analysis under {label(result.fit.model)}"),
        retrospective_finding(result),
        data_sentence(result.fit.data),
        Table(header, rows, range(1, 4 + has_bands)),
        *(Note(f"Without {count} years", why) for count, why in result.failed.items()),
    ]
