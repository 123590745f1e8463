"""The findings of a report, for a manager, and its methods, for a paper."""

from bayes_ss._version import __version__
from bayes_ss.analysis.trend.indices import Index
from bayes_ss.inference.flags import FLAGS
from bayes_ss.inference.result import engine_of
from bayes_ss.output import (
    finding_summaries,
    index_summary,
    outlook_summaries,
    series_summaries,
    trend_summary,
)
from bayes_ss.output.blocks import Finding, capitalised, listed, percent
from bayes_ss.output.fit_summary import METHODS
from bayes_ss.output.report.analyses import Analyses
from bayes_ss.output.trend_summary import count_law
from bayes_ss.spec.model import label

_PLAIN_WORDS = {
    **dict.fromkeys(("sigma2", "beta2"), "how much the population really fluctuates"),
    **dict.fromkeys(("tau2", "dispersion"), "the size of the counting error"),
    "c": "how fast it returns to its usual level",
}
_CHOSEN = "the chosen model"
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


def findings(found: Analyses) -> dict[str, Finding]:
    """Answer each question at a glance, without the names of models or of options."""
    trend = found.trend
    if isinstance(trend, Index):
        answers = {
            "Trend": index_summary.index_finding(trend),
            "Coverage": Finding("", index_summary.coverage_finding(trend)),
            "Series that depart": Finding("", index_summary.departures_finding(trend)),
        }
    elif engine_of(found.main).layout.population_of:
        answers = {"Trend": trend_summary.trend_finding(trend), **_of_several(found)}
    else:
        answers = {
            "Trend": trend_summary.trend_finding(trend),
            "Regulation": _regulation(found),
            "What the data cannot tell": _limits(found),
        }
    answers["Trend"] = answers["Trend"].with_points(trend_summary.tendency(trend))
    if found.outlooks:
        answers["Outlook"] = _outlook(found)
        if (risk := found.outlooks[0].risk).red_list is not None:
            answers["Red List criterion A"] = outlook_summaries.red_list_finding(risk)
    if others := trend_summary.later_cautions(trend):
        answers["Cautions"] = Finding("", points=list(others.values()))
    law = count_law(found.main)
    if law and engine_of(found.main).scheme is None:
        zeros = int((found.data.abundance == 0).sum())
        cause = f"The series has {zeros} zero{'s' * (zeros > 1)}, and a zero has no logarithm. "
        said = f"{cause if zeros else ''}The estimates below use a {law} count model."
        answers["Counts"] = Finding("", said)
    if "mostly_zeros" in trend.flags:
        answers = {"Warning": _parted(FLAGS["mostly_zeros"]), **answers}
        answers["Regulation"] = Finding("The series is too nearly empty to tell.")
        if trend.loss is None and trend.arrival is None:  # those need no model to be seen
            answers["Trend"] = answers["Regulation"]
    return {heading: each.without_advice() for heading, each in answers.items()}


def _parted(text: str) -> Finding:
    """Take the first of some sentences as their verdict."""
    verdict, stop, rest = text.partition(". ")
    return Finding(verdict + stop.strip(), rest)


def _outlook(found: Analyses) -> Finding:
    first, *others = (each.risk for each in found.outlooks)
    model = "the model of the index" if isinstance(found.trend, Index) else _CHOSEN
    finding = outlook_summaries.risk_finding(first, model)
    if found.request.threshold is None and first.threshold * found.data.effort[-1] != 1:
        size = "That threshold is about a fifth of the present abundance."
        finding = finding._replace(points=[size, *finding.points])
    return finding.with_points(*(outlook_summaries.risk_sentence(each, _CHOSEN) for each in others))


def methods(found: Analyses) -> str:
    """Write a paragraph that can go into a paper."""
    request, fit = found.request, found.trend.fit
    engine = engine_of(fit)
    error = count_law(fit) or engine.observation or "its own"
    sentences = [
        f"Log abundance was a latent state of the model {label(fit.model)}, with {error} "
        "observation error. The realised trend is the least-squares slope through that state, and "
        "its interval averages over the parameters under weak priors."
    ]
    if engine.layout.units or (engine.scheme and engine.scheme.is_total):
        sentences.append(
            "Where a series was not counted it kept its share of the total, with an error that "
            "was measured on the series that were."
        )
    if engine.drift_interval():
        sentences.append(
            "The drift is the REML estimate (Humbert et al. 2009), with counts at one time as "
            "replicates (Dennis et al. 2010); its interval is the union of the t intervals over "
            "the plausible ratios of the two variances."
        )
    if found.test:
        sentences.append(
            "That model was tested against the Ornstein-Uhlenbeck one (Dennis and Ponciano 2014) "
            f"by {METHODS[found.test.null.method]}, with {found.test.null_statistics.size} "
            "bootstrap resamples."
        )
    names = {"reml": "REML", "ml": "maximum likelihood", "bayes": "NUTS under weak priors"}
    names["clone"] = "data cloning (Lele et al. 2007)"
    if ways := [names.get(method, METHODS[method]) for method in found.fits]:
        sentences.append(f"The model {label(found.main.model)} was fitted by {listed(ways)}.")
    if found.outlooks:
        models = " and over three models" * bool(found.outlooks[0].risk.models)
        sentences.append(f"Forecasts and risks average over parameters and states{models}.")
    sentences.append(
        f"Intervals are at {percent(request.level)}. All of it was computed by bayes-ss "
        f"{__version__}, with the seed {request.seed}."
    )
    return " ".join(sentences)


def _of_several(found: Analyses) -> dict[str, Finding]:
    answers = {}
    if found.ranking is not None and (said := finding_summaries.populations_finding(found.ranking)):
        verdict, colon, reason = said.partition(": ")
        answers["One population or several"] = Finding(
            verdict + ("." if colon else ""), capitalised(reason)
        )
    if found.interactions is not None:
        answers["Interactions"] = _parted(series_summaries.interactions_finding(found.interactions))
    if found.retrospective is not None:
        answers["Looking back"] = series_summaries.retrospective_finding(found.retrospective)
    return answers


def _regulation(found: Analyses) -> Finding:
    if found.test is not None:
        return finding_summaries.density_finding(found.test, plain=True)
    if "test" in found.missing:
        reason = "The series is too short or too even to test for regulation."
        return Finding("The data cannot tell.", reason)
    if "test here" in found.missing:
        return Finding("It was not tested.", "The reason is under Left out.")
    return Finding("It was not tested.", "The test is for one population under a built-in model.")


def _limits(found: Analyses) -> Finding:
    if found.diagnosis is None and found.missing:
        return Finding("That could not be judged.", "The reason is under Left out.")
    if found.diagnosis is None:
        return Finding("That was not judged here.", "The command diagnose does it.")
    model = found.diagnosis.fit.model
    if set(found.diagnosis.verdicts.values()) == {"estimable"}:
        return Finding("The data estimate every part of the model.")
    doubts = [
        _PLAIN_WORDS.get(name, f"the {model.quantities[name].meaning}")
        for name, verdict in found.diagnosis.verdicts.items()
        if verdict != "estimable"
    ]
    figure = f"The data do not pin down {listed(doubts)}."
    return Finding(
        "Some parts of the model are not to be quoted.", figure, found.diagnosis.advice[:1]
    )
