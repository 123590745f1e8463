"""The commands that answer a question about one population."""

import shlex
from pathlib import Path
from typing import Annotated

import typer

from bayes_ss.analysis.diagnosis import comparison, density_dependence
from bayes_ss.analysis.outlook import extinction, forecasting
from bayes_ss.analysis.trend import trends
from bayes_ss.cli.fits import Method
from bayes_ss.cli.groups import Common, ModelChoice, fitted, with_choice
from bayes_ss.cli.inputs import Input, SiteColumns
from bayes_ss.cli.options import option
from bayes_ss.cli.pictures import draw_to_files, picture, write_picture
from bayes_ss.engines.choice import engine_class
from bayes_ss.output import finding_summaries, outlook_summaries, records
from bayes_ss.output.blocks import Note
from bayes_ss.output.report.analyses import Request
from bayes_ss.output.report.page import write_report
from bayes_ss.spec.simulation import repeatable

Horizon = Annotated[float | None, option("How far past the last survey to look.", "TIME")]
Generation = Annotated[float | None, option("Adds the evidence for the Red List.", "TIME")]


def trend(
    source: Input,
    negligible: Annotated[float | None, option("Test if it is within this of 0.", "RATE")] = None,
    *,
    common: Common,
) -> None:
    """Estimate the trend, with an interval that holds its level."""
    result = trends.trend(source.data(), level=common.level, negligible=negligible)
    common.show(records.trend_record(result), finding_summaries.trend_blocks(result))


def density_test(
    source: Input,
    likelihood: Annotated[str, option("differences or ml.")] = "differences",
    plot: Annotated[Path | None, picture("the null distribution")] = None,
    *,
    common: Common,
) -> None:
    """Test whether the population is regulated."""
    result = density_dependence.density_test(
        source.data(), common.resamples, common.seed, likelihood=likelihood
    )
    write_picture(plot, "density_test", result)
    common.show(records.density_test_record(result), finding_summaries.density_test_blocks(result))


def compare(
    source: Input,
    model: Annotated[list[str] | None, option("One to compare. May be repeated.", "MODEL")] = None,
    method: Annotated[str | None, option("differences, ml or bayes.", "METHOD")] = None,
    observation: Annotated[str | None, option("lognormal, poisson or negbin.", "KIND")] = None,
    criterion: Annotated[str, option("aicc, aic or bic.")] = "aicc",
    *,
    common: Common,
) -> None:
    """Rank the models and their submodels."""
    table = comparison.compare(
        data := source.data(),
        model or None,
        method=method,
        observation=observation,
        criterion=criterion,
        seed=common.seed,
    )
    common.show(
        records.comparison_record(table, data), finding_summaries.comparison_blocks(table, data)
    )


def forecast(
    source: Input,
    until: Annotated[float | None, option("The last time to forecast.", "TIME")] = None,
    steps: Annotated[int | None, option("Or the number of steps, by default 10.", "N")] = None,
    plot: Annotated[Path | None, picture("the forecast")] = None,
    method: Method = None,
    *,
    choice: ModelChoice,
    sites: SiteColumns,
    common: Common,
) -> None:
    """Forecast the abundance. The default model is egss."""
    fit = fitted(source, choice, method, seed := repeatable(common.seed), "egss", sites)
    table = forecasting.forecast(fit, until, steps=steps, level=common.level, seed=seed)
    write_picture(plot, "forecast", fit, table)
    common.show(records.forecast_record(fit, table), outlook_summaries.forecast_blocks(fit, table))


def risk(
    source: Input,
    threshold: Annotated[float, option("The abundance to fall to.", "N")],
    horizon: Horizon = None,
    generation_length: Generation = None,
    site_threshold: Annotated[float | None, option("That of each site by itself.", "N")] = None,
    plot: Annotated[Path | None, picture("the risk against time")] = None,
    method: Method = None,
    *,
    choice: ModelChoice,
    sites: SiteColumns,
    common: Common,
) -> None:
    """Give the chance of falling to a threshold. The default model is egss."""
    fit = fitted(source, choice, method, seed := repeatable(common.seed), "egss", sites)
    result = extinction.risk(
        fit,
        threshold,
        horizon,
        generation_length=generation_length,
        site_threshold=site_threshold,
        level=common.level,
        seed=seed,
    )
    write_picture(plot, "risk", result)
    common.show(records.risk_record(result), outlook_summaries.risk_blocks(result))


def report(
    context: typer.Context,
    source: Input,
    output: Annotated[Path, typer.Option("-o", "--output", help="The page to write.")] = Path(
        "report.html"
    ),
    threshold: Annotated[
        float | None, option("For the risk; by default a fifth of now.", "N")
    ] = None,
    horizon: Horizon = None,
    generation_length: Generation = None,
    *,
    choice: ModelChoice,
    sites: SiteColumns,
    common: Common,
) -> None:
    """Write one HTML page with the findings and the evidence. The default model is ouss."""
    draw_to_files()
    saved, seed = source.saved(), repeatable(common.seed)
    saved, model = with_choice(saved, source, choice) if saved else (None, choice.chosen("ouss"))
    request = Request(threshold, horizon, generation_length, common.level, common.resamples, seed)
    words = ["bayes-ss", *context.obj, *["--seed", str(seed)] * (common.seed is None)]
    findings = write_report(
        saved or source.data(sites, engine_class(model).needs_sites),
        output,
        model,
        choice.observation,
        request,
        shlex.join(words),
    )
    common.show(
        {"report": str(output), "findings": findings, "seed": seed},
        [*(Note(*each) for each in findings.items()), f"The report is in {output}."],
    )
