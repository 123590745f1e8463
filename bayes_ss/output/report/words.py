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
from bayes_ss.output.blocks import listed, percent
from bayes_ss.output.fit_summary import METHODS
from bayes_ss.output.report.analyses import Analyses
from bayes_ss.output.trend_summary import COUNT_LAWS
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


def findings(found: Analyses) -> dict[str, str]:
    """Answer each question in a few sentences, without the names of models."""
    trend = found.trend
    answers = {
        "Trend": f"{trend.headline} {trend_summary.tendency(trend)}".strip(),
        "Regulation": _regulation(found),
        "What the data cannot tell": _limits(found),
    }
    if engine_of(found.main).relates_series:
        answers = {"Trend": answers["Trend"], **_of_several(found)}
    if isinstance(trend, Index):
        answers = {
            "Trend": answers["Trend"],
            "Coverage": index_summary.coverage_finding(trend),
            "Series that depart": index_summary.departures_finding(trend),
        }
    if found.outlooks:
        risks = [each.risk for each in found.outlooks]
        model = "the model of the index" if isinstance(trend, Index) else _CHOSEN
        sentences = [outlook_summaries.risk_finding(risks[0], model)]
        if found.request.threshold is None:
            is_one = risks[0].threshold * found.data.effort[-1] == 1
            size = "one animal" if is_one else "a fifth of the present abundance"
            sentences.append(f"That threshold is {size}.")
        sentences += [outlook_summaries.risk_sentence(each, _CHOSEN) for each in risks[1:]]
        answers["Outlook"] = " ".join(sentences)
        if risks[0].red_list is not None:
            answers["Red List criterion A"] = outlook_summaries.red_list_finding(risks[0])
    if others := trend_summary.later_cautions(trend):
        answers["Cautions"] = " ".join(others.values())
    if engine_of(found.main).scheme is None and (
        law := COUNT_LAWS.get(engine_of(found.main).observation or "")
    ):
        zeros = int((found.data.abundance == 0).sum())
        cause = f"The series has {zeros} zero{'s' * (zeros > 1)}, and a zero has no logarithm. "
        answers["Counts"] = f"{cause * bool(zeros)}The estimates below use a {law} count model."
    if "mostly_zeros" in trend.flags:
        answers = {"Warning": FLAGS["mostly_zeros"], **answers}
        answers["Trend"] = answers["Regulation"] = "The series is too nearly empty to tell."
    return answers


def methods(found: Analyses) -> str:
    """Write a paragraph that can go into a paper."""
    request, fit = found.request, found.trend.fit
    engine = engine_of(fit)
    error = COUNT_LAWS.get(engine.observation or "", engine.observation or "its own")
    sentences = [
        f"Log abundance was a latent state of the model {label(fit.model)}, with {error} "
        "observation error. The realised trend is the least-squares slope through that state, and "
        "its interval averages over the parameters under weak priors."
    ]
    if engine.units or (engine.scheme and engine.scheme.is_total):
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


def _of_several(found: Analyses) -> dict[str, str]:
    answers = {}
    if found.ranking is not None:
        answers["One population or several"] = finding_summaries.populations_finding(found.ranking)
    if found.interactions is not None:
        answers["Interactions"] = series_summaries.interactions_finding(found.interactions)
    if found.retrospective is not None:
        answers["Looking back"] = series_summaries.retrospective_finding(found.retrospective)
    return {heading: text for heading, text in answers.items() if text}


def _regulation(found: Analyses) -> str:
    if found.test is not None:
        return finding_summaries.density_finding(found.test, plain=True)
    if "test" in found.missing:
        return "The data cannot tell: the series is too short or too even to test for regulation."
    if "test here" in found.missing:
        return "It was not tested; the reason is under Left out."
    return "It was not tested, since the test is for one population under a built-in model."


def _limits(found: Analyses) -> str:
    if found.diagnosis is None and found.missing:
        return "That could not be judged; the reason is under Left out."
    if found.diagnosis is None:
        return "That was not judged here. The command diagnose does it."
    model = found.diagnosis.fit.model
    if set(found.diagnosis.verdicts.values()) == {"estimable"}:
        return "The data estimate every part of the model."
    doubts = [
        _PLAIN_WORDS.get(name, f"the {model.quantities[name].meaning}")
        for name, verdict in found.diagnosis.verdicts.items()
        if verdict != "estimable"
    ]
    finding = f"The data do not pin down {listed(doubts)}."
    return " ".join([finding, *found.diagnosis.advice[:1]])
