"""The commands that answer a question about one population."""

import shlex
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import typer

from bayes_ss._advice import Remedy
from bayes_ss._errors import DataError
from bayes_ss.analysis.diagnosis import check_table, comparison, density_dependence
from bayes_ss.analysis.outlook import extinction, forecasting
from bayes_ss.analysis.outlook.basis import Basis
from bayes_ss.analysis.trend import trends
from bayes_ss.analysis.trend.defaults import trend_fit
from bayes_ss.analysis.trend.indices import index
from bayes_ss.cli.fits import Method
from bayes_ss.cli.groups import Combination, Common, ModelChoice, basis_of, with_choice
from bayes_ss.cli.inputs import Input, SiteColumns
from bayes_ss.cli.options import option
from bayes_ss.cli.parsing import listed_numbers, named_numbers, structure_option
from bayes_ss.cli.pictures import draw_to_files, picture, write_picture
from bayes_ss.data.files.trim import trim_of
from bayes_ss.inference.result import Fit
from bayes_ss.output import finding_summaries, outlook_summaries, records, trend_summary
from bayes_ss.output.report.analyses import DEFAULT_SEED, Request
from bayes_ss.output.report.page import write_report
from bayes_ss.spec.observation.naming import OBSERVATIONS
from bayes_ss.spec.simulation import repeatable

Planned = Annotated[str | None, option("The animals to remove at each step to come.", "N[,N...]")]
Threshold = Annotated[
    float | None, option("The abundance to fall to; by default a fifth of now.", "N")
]
Horizon = Annotated[float | None, option("How far past the last survey to look.", "TIME")]
Generation = Annotated[float | None, option("Adds the evidence for the Red List.", "TIME")]
Start = Annotated[str | None, option("The start of the period whose change is told.", "TIME")]
End = Annotated[str | None, option("Its end.", "TIME")]
Assessed = Annotated[
    str | None, option("The Red List's present; by default the last survey.", "YEAR")
]
Observation = Annotated[str | None, option(f"{', '.join(OBSERVATIONS)}.", "KIND")]


def trend(
    source: Input,
    negligible: Annotated[float | None, option("Test if it is within this of 0.", "RATE")] = None,
    start: Start = None,
    end: End = None,
    plot: Annotated[Path | None, picture("the change")] = None,
    method: Method = None,
    *,
    choice: ModelChoice,
    sites: SiteColumns,
    common: Common,
) -> None:
    """Say how the population has changed, and give the long-run tendency behind that."""
    choice, start = choice.with_start(start)
    basis = basis_of(source, choice, method, repeatable(common.seed), sites)
    result = trends.trend_from(basis.fit, basis.notes, start, end, common.level, negligible)
    write_picture(plot, "trend", result)
    common.show(records.trend_record(result), trend_summary.trend_blocks(result))


def check(
    source: Input,
    method: Method = None,
    *,
    choice: ModelChoice,
    sites: SiteColumns,
    common: Common,
) -> None:
    """Look for an outlier, a change of trend, cycles and seasons. The default model is egss."""
    basis = basis_of(source, choice, method, repeatable(common.seed), sites)
    fit = basis.fit
    if "seasonal" in basis.notes:  # show the check that found the season
        terms, populations = fit.model.terms._replace(season=0), choice.structure.get("populations")
        fit = trend_fit(fit.data, choice.observation, terms, populations)
    table = check_table.check(fit, level=common.level)
    common.show(records.check_record(table, fit), finding_summaries.check_blocks(table, fit))


def density_test(
    source: Input,
    likelihood: Annotated[str, option("differences, or ml as counts have.")] = "differences",
    observation: Observation = None,
    plot: Annotated[Path | None, picture("the null distribution")] = None,
    *,
    common: Common,
) -> None:
    """Test whether the population is regulated."""
    result = density_dependence.density_test(
        source.data(), common.resamples, common.seed, likelihood=likelihood, observation=observation
    )
    write_picture(plot, "density_test", result)
    common.show(records.density_test_record(result), finding_summaries.density_test_blocks(result))


def compare(
    source: Input,
    model: Annotated[list[str] | None, option("One to compare. May be repeated.", "MODEL")] = None,
    method: Annotated[str | None, option("differences, ml or bayes.", "METHOD")] = None,
    observation: Observation = None,
    criterion: Annotated[str, option("aicc, aic or bic.")] = "aicc",
    populations: Annotated[
        str | None, option("With --series, a grouping to add: SERIES=POPULATION,...", "WHICH")
    ] = None,
    *,
    common: Common,
) -> None:
    """Rank the models and their submodels."""
    grouping = populations and comparison.structures(structure_option("populations", populations))
    table = comparison.compare(
        data := source.data(model=grouping[0] if grouping else None),
        [*(model or []), *(grouping or [])] or None,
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
    until: Annotated[str | None, option("The last time to forecast.", "TIME")] = None,
    steps: Annotated[int | None, option("Or the number of steps, by default 10.", "N")] = None,
    planned: Planned = None,
    plot: Annotated[Path | None, picture("the forecast")] = None,
    method: Method = None,
    *,
    choice: ModelChoice,
    sites: SiteColumns,
    common: Common,
) -> None:
    """Forecast the abundance. Without a model, it averages over several."""
    basis = basis_of(source, choice, method, seed := repeatable(common.seed), sites)
    basis = _planning(basis, planned)
    fit, table = basis.fit, forecasting.forecast_from(basis, until, steps, common.level, seed)
    write_picture(plot, "forecast", fit, table)
    common.show(records.forecast_record(fit, table), outlook_summaries.forecast_blocks(fit, table))


def risk(
    source: Input,
    threshold: Threshold = None,
    horizon: Horizon = None,
    generation_length: Generation = None,
    assessment_year: Assessed = None,
    site_threshold: Annotated[float | None, option("That of each site by itself.", "N")] = None,
    planned: Planned = None,
    plot: Annotated[Path | None, picture("the risk against time")] = None,
    method: Method = None,
    *,
    choice: ModelChoice,
    sites: SiteColumns,
    common: Common,
) -> None:
    """Give the chance of falling to a threshold. Without a model, it averages over several."""
    basis = basis_of(source, choice, method, seed := repeatable(common.seed), sites)
    result = extinction.risk_from(
        _planning(basis, planned),
        threshold,
        horizon,
        generation_length,
        site_threshold,
        common.level,
        seed,
        assessment_year,
    )
    write_picture(plot, "risk", result)
    common.show(records.risk_record(result), outlook_summaries.risk_blocks(result))


def _planning(basis: Basis, planned: str | None) -> Basis:
    if planned is None:
        return basis
    return basis._replace(planned=listed_numbers("--planned", planned, float))


def report(
    context: typer.Context,
    source: Input,
    output: Annotated[Path, typer.Option("-o", "--output", help="The page to write.")] = Path(
        "report.html"
    ),
    threshold: Threshold = None,
    horizon: Horizon = None,
    generation_length: Generation = None,
    assessment_year: Assessed = None,
    start: Start = None,
    end: End = None,
    *,
    choice: ModelChoice,
    combination: Combination,
    sites: SiteColumns,
    common: Common,
) -> None:
    """Write one HTML page with the findings and the evidence. The default model is ouss."""
    draw_to_files()
    choice, start = choice.with_start(start)
    saved, seed = source.saved(), DEFAULT_SEED if common.seed is None else common.seed
    if not saved and (combination.given or choice.model == "index" or trim_of(source.file)):
        saved, choice = _index_fit(source, choice, combination), ModelChoice()
    elif combination.given:
        raise DataError(
            f"{source.file} is a saved fit, whose index is made.",
            Remedy("", dict.fromkeys(combination.given)),
        )
    populations = None
    is_grouping_alone = replace(choice, observation=None, populations=None).is_default
    if (
        source.has_series and not saved and is_grouping_alone
    ):  # the rest is then chosen for the data
        populations = choice.structure.get("populations")
        choice = replace(choice, populations=None)
    saved, model = (
        with_choice(saved, source, choice)
        if saved
        else (None, choice.chosen("joint" if source.has_series else "ouss"))
    )
    is_named = bool(saved) or not replace(choice, observation=None).is_default
    request = Request(
        threshold,
        horizon,
        generation_length,
        common.level,
        common.resamples,
        seed,
        start,
        end,
        assessment_year,
    )
    findings = write_report(
        saved or source.data(sites, model),
        output,
        model if is_named else None,
        choice.observation,
        request,
        shlex.join(["bayes-ss", *context.obj]),
        populations,
    )
    common.show(
        {"report": str(output), "findings": {x: y.text for x, y in findings.items()}, "seed": seed},
        [
            *(
                each._replace(verdict=f"{name}: {each.verdict}".strip())
                for name, each in findings.items()
            ),
            f"The report is in {output}.",
        ],
    )


def _index_fit(source: Input, choice: ModelChoice, combination: Combination) -> Fit:
    """Fit the index, and refuse the options that it would ignore."""
    given = {name for name, value in vars(choice).items() if value and value != "index"}
    for name in sorted(given - {"observation", "fix", "detection"})[:1]:
        raise DataError(
            f"This is the report of an index, which cannot take --{name.replace('_', '-')}.",
            Remedy("", {name: None}),
        )
    options: dict[str, Any] = {
        "observation": choice.observation,
        "detection": choice.detection,
        "fixed": named_numbers("--fix", choice.fix),
    }
    return index(source.file, **source.reading(), **combination.given, **options).fit
