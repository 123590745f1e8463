"""One self-contained HTML page from one series."""

import base64
import contextlib
import io
import os
import re
import shlex
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from bayes_ss._errors import DataError, check_count, check_level, check_positive
from bayes_ss._files import check_writable, replacing
from bayes_ss._progress import progress
from bayes_ss._spellings import also_called
from bayes_ss.analysis.trend.defaults import answering_fit, estimated_observation
from bayes_ss.analysis.trend.indices import index
from bayes_ss.analysis.uncertainty.bootstrapping import RESAMPLES
from bayes_ss.data.reading.entry import Source, read
from bayes_ss.data.reading.known_errors import with_likely_errors
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.times.labels import Time
from bayes_ss.engines.choice import bind, recipe_for
from bayes_ss.inference.result import Answer, Fit
from bayes_ss.output.blocks import Finding, to_html
from bayes_ss.output.report.analyses import DEFAULT_SEED, Analyses, Request, analyse
from bayes_ss.output.report.words import REFERENCES, findings, methods
from bayes_ss.spec.joint.layout import MOST_SERIES
from bayes_ss.spec.model import Model
from bayes_ss.spec.registry import as_model
from bayes_ss.spec.simulation import Seed, repeatable


@also_called(fit="data")
def report(
    data: Source | Fit | Answer,
    path: str | os.PathLike[str],
    *,
    model: str | Model | None = None,
    observation: str | None = None,
    populations: Any = None,
    start: Time | None = None,
    end: Time | None = None,
    threshold: float | None = None,
    horizon: float | None = None,
    generation_length: float | None = None,
    assessment_year: Time | None = None,
    level: float = 0.95,
    resamples: int = RESAMPLES,
    seed: Seed = None,
) -> dict[str, str]:
    """Write a page with the findings, the evidence behind them, and the methods.

    Parameters
    ----------
    data : Observations, pandas.DataFrame, path, Fit or Index
        More series than `joint` takes get the report of an index.
    path : path
        The HTML file to write.
    model : str or Model, optional
        The model to fit by every method and diagnose. The default is the fit's, or "ouss". One that
        is named also gets an outlook of its own, after the average over models. Several series,
        sites, and a model of your own are fitted by one method, on which every finding then rests.
    observation : {"lognormal", "poisson", "negbin"}, optional
        The default is lognormal, or for data with zeros a count model.
    populations, start, end : optional
        As for `trend`.
    threshold, horizon, generation_length, assessment_year : optional
        As for `risk`. The defaults are a fifth of the present abundance and a round
        length near half the series'.
    level, resamples, seed : optional
        The default seed is 1, so that the same data give the same page.

    Returns
    -------
    dict
        The sentences of the findings, by their headings.

    Examples
    --------
    >>> findings = ss.report("example:redstart", "report.html")
    >>> list(findings)
    ['Trend', 'Regulation', 'What the data cannot tell', 'Outlook']
    """
    data = data.fit if isinstance(data, Answer) else data
    check_writable(Path(path), data)
    seed = DEFAULT_SEED if seed is None else repeatable(seed)
    request = Request(
        threshold, horizon, generation_length, level, resamples, seed, start, end, assessment_year
    )
    given = {
        "model": model,
        "observation": observation,
        "populations": populations,
        **vars(request),
    }
    del given["names_model"]
    call = _call(data, path, given)
    found = write_report(data, path, model, observation, request, call, populations)
    return {heading: finding.text for heading, finding in found.items()}


def write_report(
    source: Source | Fit,
    path: str | os.PathLike[str],
    model: str | Model | None,
    observation: str | None,
    request: Request,
    command: str,
    populations: Any = None,
) -> dict[str, Finding]:
    """Do the work of `report`, given the command that reproduces it."""
    check_level(request.level)
    check_count("resamples", request.resamples)
    for name in ("threshold", "horizon", "generation_length"):
        if getattr(request, name) is not None:
            check_positive(f"The {name.replace('_', ' ')}", getattr(request, name))
    given = source if isinstance(source, Fit) else None
    request = replace(request, names_model=bool(model or given) and request.names_model)
    if populations is not None and not (isinstance(source, SeriesSet) and model is None):
        raise DataError("populations is for several series, with no model named. Leave it out.")
    if isinstance(source, SeriesSet) and model is None:
        source = with_likely_errors(source)
        if len(source.series) > MOST_SERIES and populations is None:
            source = given = index(source, observation=observation).fit
        else:
            source = given = answering_fit(source, observation, populations=populations)[0]
    chosen = as_model(model or (given.model if given else "ouss"), observation=observation)
    is_plain = recipe_for(chosen).takes_one_series
    data = (
        source.data
        if isinstance(source, Fit)
        else read(source, covariates=chosen.columns or None)
        if is_plain
        else bind(chosen, source).data
    )
    if is_plain and given is None:
        with contextlib.suppress(DataError):  # such a model then leaves the column as a warning
            data = bind(chosen, with_likely_errors(data)).data
    if is_plain and observation is None and chosen.observation != "lognormal":
        observation = chosen.observation
    if is_plain and observation is None:
        chosen = as_model(chosen, observation=estimated_observation(data))
    given = given if given and given.model == chosen else None
    request = replace(request, names_model=bool(model or given) and request.names_model)
    found = analyse(data, chosen, observation, given, request)
    page, answers = _rendered(found, command)
    with replacing(path) as draft:
        draft.write_text(page, encoding="utf-8")
    return answers


def _rendered(found: Analyses, command: str) -> tuple[str, dict[str, Finding]]:
    import jinja2
    from markupsafe import Markup

    from bayes_ss.output.report import sections  # it imports Matplotlib

    with progress("Drawing the figures"):
        parts = {
            heading: [
                _figure(*part)
                if isinstance(part, sections.Picture)
                else {"html": Markup(to_html([part]))}
                for part in each
            ]
            for heading, each in sections.sections(found).items()
        }
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True
    )
    answers, paragraph = findings(found), methods(found)
    page = environment.get_template("page.html").render(
        name=found.data.name or "Population report",
        subtitle=found.data._described(),
        findings=answers,
        sections=parts,
        methods=paragraph,
        references=[each for each in REFERENCES if _is_cited(each, paragraph)],
        command=command,
    )
    return page, answers


def _is_cited(reference: str, text: str) -> bool:
    author, year = reference.split()[0], reference.partition("(")[2][:4]
    return bool(re.search(rf"\({author}[^()]* {year}\)", text))


def _figure(draw: Any, caption: str) -> dict[str, Any]:
    import matplotlib.pyplot as plt

    with plt.ioff():
        figure, picture = draw().figure, io.BytesIO()
    figure.savefig(picture, format="png", dpi=130, metadata={"Software": None})
    plt.close(figure)
    encoded = base64.b64encode(picture.getvalue()).decode()
    return {"png": encoded, "caption": caption}


def _call(data: Any, path: str | os.PathLike[str], options: Mapping[str, Any]) -> str:
    """Write the command where one can say it all, and otherwise the Python call."""
    given = {name: value for name, value in options.items() if value is not None}
    if isinstance(data, str | os.PathLike) and not isinstance(given.get("model"), Model):
        flags = [f"--{name.replace('_', '-')}={value}" for name, value in given.items()]
        return shlex.join(["bayes-ss", "report", os.fspath(data), "-o", os.fspath(path), *flags])
    arguments = (f"{n}={'ss.' * isinstance(x, Model)}{x!r}" for n, x in given.items())
    subject = "fit" if isinstance(data, Fit) else "data"
    return f"ss.report({subject}, {os.fspath(path)!r}, {', '.join(arguments)})"
