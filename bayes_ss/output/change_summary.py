"""The test for a change, in words and as JSON."""

import math

import numpy as np

from bayes_ss.analysis.diagnosis.change_point import ChangeTest
from bayes_ss.analysis.diagnosis.constancy import ConstancyTest
from bayes_ss.analysis.trend.states import states
from bayes_ss.data.times.labels import at_time, label_at
from bayes_ss.inference.result import Fit
from bayes_ss.output.blocks import (
    Block,
    Finding,
    Heading,
    Note,
    listed,
    number,
    percent,
    prints_as,
    signed,
)
from bayes_ss.output.fit_summary import data_sentence
from bayes_ss.output.records import Record
from bayes_ss.spec.model import label
from bayes_ss.spec.variation import is_coefficient, is_time_of_change, varied_by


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
    return _test_record(result) | {"time": result.time._asdict()}


def _test_record(result: ChangeTest | ConstancyTest) -> Record:
    return {
        "model": label(result.null.model),
        "statistic": result.statistic,
        "p_value": result.p_value,
        "params": result.alternative.params,
        "level": result.level,
        "resamples": result.null_statistics.size,
        "seed": result.seed,
        "flags": result.alternative.flags,
        "warnings": result.null.data.warnings,
    }


def constancy_finding(result: ConstancyTest) -> Finding:
    """Give the test, and where each parameter began and ended."""
    fit, data = result.alternative, result.alternative.data
    names = dict.fromkeys(map(varied_by, filter(is_coefficient, fit.model.parameters)))
    test = f"statistic {result.statistic:.3f}, p = {result.p_value:.3g}"
    courses = []
    for name in names:
        first, last = (
            row for _, row in states(fit, of=name, level=result.level).iloc[[0, -1]].iterrows()
        )
        ends = (
            f"{number(x['estimate'])} ({number(x['lower'])} to {number(x['upper'])}) "
            f"{at_time(data, x['time'])}"
            for x in (first, last)
        )
        courses.append(f"If it varies, {name} was {' and '.join(ends)}.")
    times = [label_at(data, round(x, 1)) for n, x in fit.params.items() if is_time_of_change(n)]
    if times:
        courses.append(
            f"The likeliest {'times' if times[1:] else 'time'} of change: {listed(times)}."
        )
    if result.p_value <= 0.05:
        return Finding(
            f"There is evidence of a change in {listed(list(names))} ({test}).", points=courses
        )
    verdict = f"There is no clear evidence of a change in {listed(list(names))} ({test})."
    return Finding(verdict, "Short series often miss a real one.", points=courses)


@prints_as
def constancy_test_blocks(result: ConstancyTest) -> list[Block]:
    """Summarise the test."""
    data, failed = result.null.data, int(np.isnan(result.null_statistics).sum())
    return [
        Heading(f"Test of constancy, against {label(result.model)}"),
        *(Note("Warning", each) for each in data.warnings),
        constancy_finding(result),
        f"{data_sentence(data)} The intervals are {percent(result.level)} ones. The p-value rests "
        f"on {result.null_statistics.size} simulated series (seed {result.seed})"
        + (f", of which {failed} had no fit and count for constancy." if failed else "."),
    ]


def constancy_test_record(result: ConstancyTest) -> Record:
    """Describe the test."""
    return _test_record(result) | {"vary": dict(result.model.terms.vary)}
