"""The test for a change, in words and as JSON."""

from bayes_ss.analysis.diagnosis.change_point import ChangeTest
from bayes_ss.data.time_labels import label_at
from bayes_ss.output.blocks import Block, Heading, Note, number, percent, prints_as
from bayes_ss.output.fit_summary import data_sentence
from bayes_ss.output.records import Record
from bayes_ss.spec.model import label


def change_finding(result: ChangeTest) -> str:
    """Give the test, and the best change, in two sentences."""
    fit, is_clear = result.alternative, result.p_value <= 0.05
    size, what = fit.params["change"], fit.model.quantities["change"].meaning
    digits = 2 if fit.data.labels or fit.data.times[-1] - fit.data.times[0] < 10 else 1
    best, lower, upper = (label_at(fit.data, round(time, digits)) for time in result.time)
    lead = f"There was a {what}" if is_clear else f"There is no clear evidence of a {what}"
    return (
        f"{lead} (statistic {result.statistic:.3f}, p = {result.p_value:.3g}). "
        f"{'It was' if is_clear else 'The best candidate is'} {'a fall' if size < 0 else 'a rise'} "
        f"of {number(abs(size))} at {best} ({percent(result.level)} interval {lower} to {upper})."
    )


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
