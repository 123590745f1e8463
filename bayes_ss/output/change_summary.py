"""The test for a change, in words and as JSON."""

import math

import numpy as np

from bayes_ss.analysis.diagnosis.change_point import ChangeTest
from bayes_ss.data.times.labels import at_time, label_at
from bayes_ss.inference.result import Fit
from bayes_ss.output.blocks import Block, Finding, Heading, Note, percent, prints_as, signed
from bayes_ss.output.fit_summary import data_sentence
from bayes_ss.output.records import Record
from bayes_ss.spec.model import label


def change_finding(result: ChangeTest) -> Finding:
    """Give the test, and the best change."""
    fit, data = result.alternative, result.alternative.data
    what = fit.model.quantities["change"].meaning
    test = f"statistic {result.statistic:.3f}, p = {result.p_value:.3g}"
    # Among yearly counts a time of change is good to a year at best.
    digits = 0 if np.median(np.diff(data.times)) >= 1 and data.times[0] % 1 == 0 else 2
    best, lower, upper = (round(time, digits) for time in result.time)
    limits = f"{percent(result.level)} interval {label_at(data, lower)} to {label_at(data, upper)}"
    change = f"{_size(fit)}, {at_time(data, best)} ({limits})."
    if result.p_value <= 0.05:
        return Finding(f"There was a {what} ({test}).", f"It went {change}")
    verdict = f"There is no clear evidence of a {what} ({test})."
    return Finding(verdict, points=[f"At the best candidate it went {change}"])


def _size(fit: Fit) -> str:
    change, per = fit.params["change"], f"per {fit.data.unit or 'unit of time'}"
    if "equilibrium" in fit.model.quantities["change"].meaning:
        return f"{'down' if change < 0 else 'up'} by {signed(math.expm1(change)).lstrip('+-')}"
    if "mu" not in fit.params:  # its rate has no one value before
        return f"{'down' if change < 0 else 'up'} by {abs(change):.1%} {per}"
    before, after = (signed(math.expm1(fit.params["mu"] + x), 1) for x in (0, change))
    return f"from {before} to {after} {per}"


@prints_as
def change_test_blocks(result: ChangeTest) -> list[Block]:
    """Summarise the test."""
    data = result.null.data
    return [
        Heading(f"Test for a change at an unknown time, under {label(result.null.model)}"),
        *(Note("Warning", each) for each in data.warnings),
        change_finding(result),
        f"{data_sentence(data)} The p-value and the interval each rest on "
        f"{result.null_statistics.size} simulated series (seed {result.seed}).",
    ]


def change_test_record(result: ChangeTest) -> Record:
    """Describe the test."""
    return {
        "model": label(result.null.model),
        "statistic": result.statistic,
        "p_value": result.p_value,
        "time": result.time._asdict(),
        "params": result.alternative.params,
        "level": result.level,
        "resamples": result.null_statistics.size,
        "seed": result.seed,
        "flags": result.alternative.flags,
        "warnings": result.null.data.warnings,
    }
