"""The words and figures of a report, with the findings first."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from bayes_ss._version import __version__
from bayes_ss.analysis.uncertainty.confidence import intervals
from bayes_ss.inference.flags import FLAGS
from bayes_ss.inference.result import engine_of
from bayes_ss.output import diagnosis_summary, finding_summaries, outlook_summaries, plot
from bayes_ss.output.blocks import Block, Heading, Note, listed, percent
from bayes_ss.output.fit_summary import data_sentence, fit_blocks
from bayes_ss.output.report.analyses import Analyses
from bayes_ss.spec.model import label, observer


class Picture(NamedTuple):
    """A plot that is drawn when the page is."""

    draw: Callable[[], Any]
    caption: str


Part = Block | Picture
_COUNT_LAWS = {"poisson": "Poisson", "negbin": "negative binomial"}

REFERENCES = (
    "Dennis B, Ponciano JM (2014). Density-dependent state-space model for population-abundance "
    "data with unequal time intervals. Ecology 95.",
    "Dennis B, Ponciano JM, Taper ML (2010). Replicated sampling increases efficiency in "
    "monitoring biological populations. Ecology 91: 610-620.",
    "Humbert J-Y, Mills LS, Horne JS, Dennis B (2009). A better way to estimate population trends. "
    "Oikos 118: 1940-1946.",
    "Lele SR, Dennis B, Lutscher F (2007). Data cloning: easy maximum likelihood estimation for "
    "complex ecological models using Bayesian Markov chain Monte Carlo methods. Ecology Letters "
    "10: 551-563.",
)


def findings(found: Analyses) -> dict[str, str]:
    """Answer each question in a few sentences."""
    answers = {
        "Trend": finding_summaries.trend_finding(found.rate, found.request.level, found.data),
        "Regulation": _regulation(found),
        "What the data cannot tell": _limits(found),
    }
    if found.outlooks:
        risks = [result for _, _, result in found.outlooks]
        answers["Outlook"] = " ".join(map(outlook_summaries.risk_finding, risks))
        if len(risks) > 1:
            answers["Outlook"] += " The first lets the trend go on."
            answers["Outlook"] += " The second assumes regulation." * (
                "lambda" not in found.main.derived
            )
        if found.request.threshold is None:
            answers["Outlook"] += " That threshold is a fifth of the present abundance."
        if risks[0].red_list is not None:
            answers["Red List criterion A"] = outlook_summaries.red_list_finding(risks[0])
    if engine_of(found.unregulated).has_counts:
        zeros = int(np.sum(found.data.abundance == 0))
        cause = f"The series has {zeros} zero{'s' * (zeros > 1)}, and a zero has no logarithm. "
        name = _COUNT_LAWS[found.main.model.observation]
        answers["Counts"] = f"{cause * bool(zeros)}Every fit uses a {name} count model."
    if "mostly_zeros" in found.unregulated.flags:
        answers = {"Warning": FLAGS["mostly_zeros"], **answers}
        answers["Trend"] = answers["Regulation"] = "The series is too nearly empty to tell."
    return answers


def sections(found: Analyses) -> dict[str, list[Part]]:
    """Return the evidence, leaving out any section that has none."""
    parts = {
        "The counts": _counts(found),
        "Trend": _trend(found),
        "Regulation": _evidence_of_regulation(found),
        "Estimates": _estimates(found),
        "Diagnosis": _diagnosis(found),
        "Residuals": _residuals(found),
        "Forecast": _forecasts(found),
        "Risk": _risks(found),
        "Left out": (Note(f"No {what}", why) for what, why in found.missing.items()),
    }
    return {heading: each for heading, made in parts.items() if (each := list(made))}


def methods(found: Analyses) -> str:
    """Write a paragraph that can go into a paper."""
    request, model = found.request, found.main.model
    if observer(model).counts:
        start = (
            f"Counts were modelled as {_COUNT_LAWS[model.observation]} draws around a latent log "
            "abundance, and likelihoods were computed by a grid filter. "
            "The trend is the maximum-likelihood drift "
            "of the exponential-growth state-space model (Humbert et al. 2009), with a profile "
            "interval. It was compared by AICc with the Ornstein-Uhlenbeck model (Dennis and "
            "Ponciano 2014)."
        )
    else:
        start = (
            "Log abundance was modelled with both process noise and observation error, and counts "
            "at one time as replicates (Dennis et al. 2010). The trend is the REML drift of the "
            "exponential-growth state-space model (Humbert et al. 2009); its interval is the union "
            "of the t intervals over the plausible ratios of the two variances. That model was "
            "tested against the Ornstein-Uhlenbeck one (Dennis and Ponciano 2014) on the "
            f"likelihood of differences, with {request.resamples} bootstrap resamples."
        )
    names = {"reml": "REML", "ml": "maximum likelihood", "bayes": "NUTS under weak priors"}
    ways = [names.get(method, "data cloning (Lele et al. 2007)") for method in found.fits]
    fitted = f" The model {label(model)} was fitted by {listed(ways)}." if ways else ""
    return (
        f"{start}{fitted} Forecasts and first-passage risks average over the parameters and the "
        f"present state. Intervals are at {percent(request.level)}. All of it was computed by "
        f"bayes-ss {__version__}, with the seed {request.seed}."
    )


def _regulation(found: Analyses) -> str:
    if found.test is not None:
        return finding_summaries.density_finding(found.test)
    if found.ranking is None or not engine_of(found.unregulated).has_counts:
        return "The data cannot tell: the series is too short to fit a regulated model."
    best, gap = found.ranking["model"][0], found.ranking["delta"][1]
    if best.startswith("ouss") and 4 < gap < math.inf:
        return (
            f"The counts suggest regulation: AICc favours it over a trend by {gap:.1f}. That is a "
            "comparison, not a calibrated test."
        )
    favoured = "regulation" if best.startswith("ouss") else "a trend without it"
    return f"There is no clear evidence of regulation: AICc favours {favoured} by {gap:.1f}."


def _limits(found: Analyses) -> str:
    if found.diagnosis is None:
        return "The model could not be diagnosed; the reason is under Left out."
    model = found.diagnosis.fit.model
    words = {name: f"the {model.quantities[name].meaning} ({name})" for name in model.free}
    if set(found.diagnosis.verdicts.values()) == {"estimable"}:
        return f"The data estimate every parameter of {label(model)}."
    finding = diagnosis_summary.finding(found.diagnosis, words)
    return " ".join([finding, *found.diagnosis.advice[:1]])


def _counts(found: Analyses) -> Iterator[Part]:
    yield data_sentence(found.data)
    yield Picture(
        partial(plot.states, found.fits.get("bayes", found.main), level=found.request.level),
        "The counts, and the true abundance that they imply.",
    )


def _trend(found: Analyses) -> Iterator[Part]:
    if found.trend is not None:
        yield from _body(found, finding_summaries.trend_blocks(found.trend))
    else:
        table = intervals(found.unregulated, level=found.request.level)
        yield from _body(found, fit_blocks(found.unregulated, table), titled=True)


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


def _estimates(found: Analyses) -> Iterator[Part]:
    if found.estimates is not None:
        table = intervals(found.main, level=found.request.level)
        yield from _body(found, fit_blocks(found.main, table), titled=True)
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


def _forecasts(found: Analyses) -> Iterator[Part]:
    for fit, table, _ in found.outlooks:
        yield Picture(
            partial(plot.forecast, fit, table), outlook_summaries.forecast_finding(fit, table)
        )
        yield outlook_summaries.forecast_table(table, 8)


def _risks(found: Analyses) -> Iterator[Part]:
    for _, _, result in found.outlooks:
        yield Picture(partial(plot.risk, result), "The chance of having reached the threshold.")
        yield from _body(found, outlook_summaries.risk_blocks(result))


def _body(found: Analyses, blocks: list[Block], titled: bool = False) -> Iterator[Block]:
    """Leave out a summary's heading, and its account of the data, which the page gives once."""
    for block in blocks:
        if isinstance(block, str):
            block = block.replace(data_sentence(found.data), "").strip()
        if block and (titled or not isinstance(block, Heading)):
            yield block
