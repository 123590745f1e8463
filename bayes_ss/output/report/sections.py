"""The evidence of a report: its tables and figures."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any, NamedTuple

from bayes_ss._advice import remedies_of
from bayes_ss.analysis.diagnosis.check_table import check
from bayes_ss.analysis.trend.indices import Index
from bayes_ss.analysis.uncertainty.confidence import intervals
from bayes_ss.inference.result import engine_of
from bayes_ss.output import (
    diagnosis_summary,
    finding_summaries,
    index_summary,
    outlook_summaries,
    plot,
    series_summaries,
    trend_summary,
)
from bayes_ss.output.blocks import Block, Heading, Note
from bayes_ss.output.fit_summary import data_sentence, fit_blocks, warning_notes
from bayes_ss.output.report.analyses import Analyses
from bayes_ss.spec.model import label


class Picture(NamedTuple):
    """A plot that is drawn when the page is."""

    draw: Callable[[], Any]
    caption: str


Part = Block | Picture


def sections(found: Analyses) -> dict[str, list[Part]]:
    """Return the evidence, leaving out any section that has none."""
    if isinstance(found.trend, Index):
        return _made(_of_a_scheme(found, found.trend))
    is_several = engine_of(found.main).layout.population_of
    parts = {
        "The counts": _counts(found),
        "Trend": _trend(found),
        "One population or several" if is_several else "Regulation": _evidence_of_regulation(found),
        "Interactions": _interactions(found),
        "Looking back": _retrospective(found),
        "Estimates": _estimates(found),
        "Diagnosis": _diagnosis(found),
        "Residuals": _residuals(found),
        "Forecast": _forecasts(found),
        "Risk": _risks(found),
        "Options to try": _advice(found),
        "Left out": (Note(f"No {what}", why) for what, why in found.missing.items()),
    }
    return _made(parts)


def _made(parts: Mapping[str, Iterable[Part]]) -> dict[str, list[Part]]:
    return {heading: each for heading, made in parts.items() if (each := list(made))}


def _of_a_scheme(found: Analyses, index: Index) -> dict[str, Iterable[Part]]:
    return {
        "The index": [
            Picture(partial(plot.index, index), "The index, with TRIM's and any groups beside it."),
            data_sentence(found.data),
            *index_summary.yearly_blocks(index),
            *index_summary.detection_blocks(index),
            *index_summary.group_blocks(index),
        ],
        "Trend": _trend(found),
        "Coverage and series": [
            Picture(partial(plot.scheme, index), "The series counted each time, and their trends."),
            *index_summary.departure_blocks(index),
        ],
        "Estimates": _estimates(found),
        "Forecast": _forecasts(found),
        "Risk": _risks(found),
        "Options to try": _advice(found),
        "Left out": (Note(f"No {what}", why) for what, why in found.missing.items()),
    }


def _advice(found: Analyses) -> Iterator[Part]:
    """Give the analyst the options that the findings leave out."""
    trend = found.trend
    sentences = [*trend.cautions.values(), *trend_summary.data_cautions(trend.fit)]
    yield from (sentence for sentence in sentences if remedies_of(sentence))


def _counts(found: Analyses) -> Iterator[Part]:
    yield Picture(
        partial(plot.trend, found.trend),
        "The true abundance that the counts imply, and how it has changed.",
    )
    yield data_sentence(found.data)
    if engine_of(found.main).layout.population_of:
        yield Picture(partial(plot.series, found.main), "Each series, about its population.")
    elif engine_of(found.main).layout.units:
        yield Picture(partial(plot.states, found.main), "The true abundance at each site.")


def _trend(found: Analyses) -> Iterator[Part]:
    yield from trend_summary.basis_sentences(found.trend.fit)
    yield from trend_summary.trend_evidence(found.trend)


def _evidence_of_regulation(found: Analyses) -> Iterator[Part]:
    if found.test is not None:
        yield from _body(found, finding_summaries.density_test_blocks(found.test))
        yield Picture(
            partial(plot.density_test, found.test),
            "How the statistic varies among series that are simulated without regulation.",
        )
    if found.ranking is not None:
        blocks = finding_summaries.comparison_blocks(found.ranking, found.data)
        yield from _body(found, blocks, titled=True)


def _interactions(found: Analyses) -> Iterator[Part]:
    if found.interactions is not None:
        yield from _body(found, series_summaries.interactions_blocks(found.interactions))


def _retrospective(found: Analyses) -> Iterator[Part]:
    if found.retrospective is not None:
        yield Picture(
            partial(plot.retrospective, found.retrospective),
            "The abundance as it would have been estimated with the last years left out.",
        )
        yield from _body(found, series_summaries.retrospective_blocks(found.retrospective))


def _estimates(found: Analyses) -> Iterator[Part]:
    if found.fits:
        table = intervals(found.main, level=found.request.level)
        yield from _body(found, fit_blocks(found.main, table), titled=True)
    if found.estimates is not None:
        yield Picture(
            partial(plot.side_by_side, found.estimates),
            "Frequentist fits in blue and the Bayesian one in orange. An arrow marks an interval "
            "that runs off its panel.",
        )
        yield from diagnosis_summary.side_by_side_blocks(found.estimates)


def _diagnosis(found: Analyses) -> Iterator[Part]:
    if found.diagnosis is not None:
        yield from _body(found, diagnosis_summary.diagnosis_blocks(found.diagnosis))
        yield Picture(
            partial(plot.diagnosis, found.diagnosis),
            "Profile likelihoods. Values above the dashed line are inside the 95% interval.",
        )


def _residuals(found: Analyses) -> Iterator[Part]:
    yield Picture(
        partial(plot.residuals, found.main),
        "If the model holds, about 95% of the points and bars lie within the grey bands.",
    )
    yield f"The checks of {label(found.trend.fit.model)}, on which the trend rests:"
    yield finding_summaries.check_table(check(found.trend.fit, level=found.request.level))


def _forecasts(found: Analyses) -> Iterator[Part]:
    for table, risk in found.outlooks:
        caption = outlook_summaries.forecast_finding(risk.fit, table)
        yield Picture(partial(plot.forecast, risk.fit, table), caption)
        yield outlook_summaries.forecast_table(risk.fit, table, 8)


def _risks(found: Analyses) -> Iterator[Part]:
    for _, risk in found.outlooks:
        yield Picture(partial(plot.risk, risk), outlook_summaries.risk_sentence(risk))
        yield from outlook_summaries.risk_evidence(risk)


def _body(found: Analyses, blocks: list[Block], titled: bool = False) -> Iterator[Block]:
    """Leave out a summary's heading, and its account of the data, which the page gives once."""
    given = [data_sentence(found.data), *warning_notes(found.data)]
    return (x for x in blocks if x not in given and (titled or not isinstance(x, Heading)))
