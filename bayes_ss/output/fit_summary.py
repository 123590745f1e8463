"""A fit, as an ecologist would want to read it."""

import math

import pandas as pd

from bayes_ss.analysis.uncertainty.bootstrapping import Bootstrap
from bayes_ss.analysis.uncertainty.confidence import intervals
from bayes_ss.data.observations import Observations
from bayes_ss.inference.flags import FLAGS, unidentified
from bayes_ss.inference.result import Cloning, Fit, engine_of, values_of
from bayes_ss.output.blocks import Block, Heading, Note, Table, listed, number, percent, prints_as
from bayes_ss.spec.model import variant

METHODS = {
    "reml": "REML",
    "ml": "maximum likelihood",
    "differences": "the likelihood of differences",
    "reml2010": "REML on the 2010 contrasts",
    "map": "the posterior mode (MAP)",
    "clone": "data cloning",
    "bayes": "NUTS (posterior medians)",
}
_INTERVALS = {
    "profile": "profile-likelihood",
    "wald": "Wald",
    "bootstrap": "bootstrap percentile",
    "posterior": "equal-tailed posterior",
    "calibrated": "calibrated trend",
    "averaged": "averaged over the variances",
    "widened": "profile-likelihood, widened over the plausible values",
    "t": "exact t",
    "slope": "the likelihood's slope at the edge",
}


_MOST_COLUMNS = 12
NARROW = (
    "In a short series this kind is often too narrow, above all for a variance. The default "
    "intervals of the default method hold their level."
)


@prints_as
def fit_blocks(fit: Fit, table: pd.DataFrame | None = None) -> list[Block]:
    """Summarise a fit, with the default intervals or those given."""
    table = intervals(fit) if table is None else table
    model = fit.model
    start = "".join(f", {each}" for each in variant(model))
    loglik = "" if math.isnan(fit.loglik) else f" Log-likelihood {fit.loglik:.3f}."
    blocks: list[Block] = [
        Heading(f"{model.title} ({model.name}{start}), by {METHODS[fit.method]}"),
        *warning_notes(fit.data),
        data_sentence(fit.data),
        *filter(None, [(loglik + _start_sentence(fit)).strip()]),
        _estimates(fit, table),
        _interval_sentences(fit, table),
    ]
    blocks += mode_blocks(fit)
    if fit.cloning is not None:
        blocks += _cloning(fit.cloning)
    if "grid_error" in fit.diagnostics:
        blocks.append(
            "A grid twice as fine changes the log-likelihood by "
            f"{fit.diagnostics['grid_error']:.1g}."
        )
    if "loglik_error" in fit.diagnostics and not math.isnan(fit.loglik):
        blocks.append(_approximation_sentence(fit.diagnostics["loglik_error"]))
    if "rhat_max" in fit.diagnostics:
        blocks.append(
            "{chains} chains of {draws} draws: largest R-hat {rhat_max:.3f}, smallest effective "
            "size {ess_min:.0f}, {divergences} divergences.".format(**fit.diagnostics)
            + f" Seed {fit.seed}."
        )
    notes = {name: FLAGS[name] for name in fit.flags}
    if reasons := unidentified(engine_of(fit)):
        notes["never_overlap"] = reasons
    return [*blocks, *caution_notes(notes)]


def _approximation_sentence(error: float) -> str:
    if error == 0:
        return "The likelihood is exact: given the data, the latent variables are normal."
    return (
        "The likelihood is Laplace's approximation, corrected by importance sampling. The error "
        f"of its logarithm is about {error:.1g}."
    )


@prints_as
def bootstrap_blocks(result: Bootstrap) -> list[Block]:
    """Summarise a bootstrap."""
    rows = [[name, *map(number, row)] for name, row in result.intervals.iterrows()]
    return [
        Heading(
            f"Parametric bootstrap of {result.fit.model.name}, by {METHODS[result.fit.method]}"
        ),
        Table(["", *result.intervals], rows, range(1, 5)),
        f"{percent(result.level)} percentile intervals. {NARROW} "
        + resample_sentence(len(result.draws), result.failed, result.seed),
    ]


def runs_narrow(table: pd.DataFrame) -> bool:
    """Tell whether intervals are mostly of a kind that was measured to fall short of its level."""
    main = table["method"][table["lower"].notna()].mode()
    is_reml = table.attrs.get("likelihood") == "reml"
    return bool(main.isin(["wald", "bootstrap", "slope", *["profile"] * (not is_reml)]).any())


def flag_notes(flags: list[str]) -> list[Block]:
    """Explain each flag."""
    return [Note(name, FLAGS[name]) for name in flags]


def caution_notes(cautions: dict[str, str]) -> list[Block]:
    """Give each flag with the sentence that was found for it."""
    return [Note(*each) for each in cautions.items()]


def warning_notes(data: Observations) -> list[Block]:
    """Give whatever in the file may change the meaning of a result."""
    return [Note("Warning", each) for each in data.warnings]


def data_sentence(data: Observations) -> str:
    """Say what the data are."""
    notes = list(data.notes)
    if empty := getattr(data, "empty_sites", None):
        notes.append(f"These sites have no count: {', '.join(empty)}.")
    if data.unit:
        notes.append(f"Rates are per {data.unit}.")
    return " ".join([f"{data.name or 'Data'}: {data._described()}.", *notes])


def resample_sentence(resamples: int, failed: int, seed: int) -> str:
    """Say how many resamples there were, and what became of them."""
    fate = f"{failed} had no finite maximum and are left out" if failed else "all were refitted"
    return f"Of {resamples} resamples (seed {seed}), {fate}."


def _start_sentence(fit: Fit) -> str:
    if fit.n == len(fit.data) or not (
        engine_of(fit).layout.rows_count_whole or engine_of(fit).layout.population_of
    ):
        return ""
    if engine_of(fit).layout.series:
        return f" Exact first counts are the start, so the likelihood has {fit.n} observations."
    return (
        " The first time is taken as known, at an abundance of "
        f"{math.exp(values_of(fit)['x0']):.6g}, so the likelihood has {fit.n} observations."
    )


def _estimates(fit: Fit, table: pd.DataFrame) -> Table:
    rows = []
    for name, row in table.iterrows():
        if math.isnan(row["estimate"]):  # a conversion that does not exist, such as theta for c < 0
            continue
        limits = [
            number(row[side]) + ("*" if row["open"] in (side, "both") else " ")
            for side in ("lower", "upper")
        ]
        se = "fixed" if row["method"] == "fixed" else number(row["se"])
        shown = name if name in fit.params else f"({name})"
        meaning = fit.model.quantities[name].meaning
        rows.append([shown, number(row["estimate"]), se, *limits, meaning])
    return Table(["", "estimate", "se", "lower ", "upper ", ""], rows, range(1, 5))


def _interval_sentences(fit: Fit, table: pd.DataFrame) -> str:
    methods = table["method"][table["lower"].notna()]
    sentences = ["Names in brackets follow from the parameters."] if fit.derived else []
    if len(methods):
        main = methods.value_counts().index[0]
        exceptions = "".join(
            f"; {_INTERVALS[method]} for {listed(list(methods.index[methods == method]))}"
            for method in methods.unique()
            if method != main
        )
        sentences.append(
            f"{percent(table.attrs['level'])} intervals: {_INTERVALS[main]}{exceptions}."
        )
    if runs_narrow(table):
        sentences.append(NARROW)
    if table.attrs.get("likelihood", fit.method) != fit.method:
        sentences.append(f"Profiles use {METHODS[table.attrs['likelihood']]}, which has no spike.")
    if "resamples" in table.attrs:
        sentences.append(
            resample_sentence(*(table.attrs[k] for k in ("resamples", "failed", "seed")))
        )
    if (table["open"] != "").any():
        sentences.append(
            "* The data set no limit on this side, or none that the search could reach."
        )
    return " ".join(sentences)


def mode_blocks(fit: Fit) -> list[Block]:
    """List the local maxima, if there are several."""
    if len(fit.modes) < 2:
        return []
    heights = fit.modes.get("log_posterior", fit.modes["loglik"])
    columns = ["loglik", *fit.model.parameters]
    if len(columns) > _MOST_COLUMNS:  # show what differs most, in standard errors
        apart = (fit.modes[columns[1:]].std() / pd.Series(fit.se)).dropna().nlargest(5)
        columns = ["loglik", *(name for name in columns if name in apart)]
    rows = [
        [
            str(i + 1),
            f"{row['loglik']:.3f}",
            *map(number, row[columns[1:]]),
            ", ".join(row["flags"]),
        ]
        for i, row in fit.modes.iterrows()
    ]
    return [
        f"The {'posterior' if fit.method == 'map' else 'likelihood'} has {len(rows)} modes. The "
        f"second mode is {heights[0] - heights[1]:.3f} below the first, on the log scale.",
        Table(["mode", *columns, ""], rows, range(len(columns) + 1)),
    ]


def _cloning(cloning: Cloning) -> list[Block]:
    measures = ["eigenvalue", "expected", "mse", "one_minus_r2", "rhat_max"]
    steps = [
        [str(clones), *map(number, row[measures]), row["note"]]
        for clones, row in cloning.steps.iterrows()
    ]
    blocks: list[Block] = [
        f"Cloning on the {cloning.form} form. The largest eigenvalue of the posterior covariance "
        "should fall like 1 / K, and the two measures of non-normality toward 0.",
        Table(["K", "eigenvalue", "1 / K", "mse", "1 - r2", "R-hat", ""], steps, range(6)),
    ]
    if (check := cloning.cross_check) is not None:
        verdicts = check["agree"].map({True: "agree", False: "DISAGREE"}).to_dict()
        verdicts |= {n: "not estimable" for n, b in cloning.behaviour.items() if b == "levels_off"}
        rows = [
            [
                name,
                *map(number, row[["clone", "ml", "difference", "mcse"]]),
                verdicts[name],
            ]
            for name, row in check.iterrows()
        ]
        blocks.append(
            Table(["", "cloning", "exact ML", "difference", "MC error", ""], rows, range(1, 5))
        )
    return blocks
