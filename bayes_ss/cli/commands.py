"""The commands for one population."""

from pathlib import Path
from typing import Annotated

import typer

from bayes_ss._errors import DataError, check_level
from bayes_ss.analysis import comparison, density_dependence, diagnosis, estimators, trends
from bayes_ss.analysis.bootstrapping import RESAMPLES
from bayes_ss.analysis.confidence import intervals
from bayes_ss.analysis.states import states as estimate_states
from bayes_ss.cli import options as opt
from bayes_ss.data import catalogue
from bayes_ss.data.reading import read
from bayes_ss.inference import fitting
from bayes_ss.output import diagnosis_summary, finding_summaries, records
from bayes_ss.output.blocks import Note
from bayes_ss.output.fit_summary import fit_blocks


def fit(
    file: opt.File,
    model: opt.ModelName,
    method: Annotated[
        str | None,
        typer.Option(help="reml (the default), ml, map, bayes, clone, differences or reml2010."),
    ] = None,
    nonstationary: opt.Nonstationary = False,
    fix: opt.Fix = None,
    observation: opt.Observation = None,
    shared_error: opt.SharedError = False,
    interval: Annotated[
        str | None, typer.Option(help="profile (the default for ml and reml), wald or bootstrap.")
    ] = None,
    plot: Annotated[Path | None, opt.picture_option("the counts and the abundance")] = None,
    profile_plot: Annotated[Path | None, opt.picture_option("the profile likelihoods")] = None,
    residual_plot: Annotated[Path | None, opt.picture_option("the residuals")] = None,
    states: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", callback=opt.checked_output, help="Write the abundance as CSV."
        ),
    ] = None,
    draws: Annotated[int | None, typer.Option(help="Draws in each chain of a sampled fit.")] = None,
    form: Annotated[str | None, typer.Option(help="What to sample: marginal or latent.")] = None,
    clones: Annotated[
        str | None, typer.Option(metavar="K[,K...]", help="The most clones, or the whole sequence.")
    ] = None,
    time: opt.Time = None,
    value: opt.Value = None,
    effort: opt.Effort = None,
    level: opt.Level = 0.95,
    resamples: opt.Resamples = RESAMPLES,
    seed: opt.Seed = None,
    as_json: opt.Json = False,
) -> None:
    """Fit a model, and print its estimates, intervals and flags."""
    check_level(level)
    data = read(file, time=time, value=value, effort=effort)
    if states is not None and states.exists() and Path(file).exists() and states.samefile(file):
        raise DataError("--states names the input file, which would be lost. Choose another name.")
    chosen, sequence = (
        opt.chosen_model(model, nonstationary, fix, observation, shared_error),
        opt.parse_clones(clones),
    )
    result = fitting.fit(data, chosen, method, draws=draws, form=form, clones=sequence, seed=seed)
    table = intervals(result, interval, level=level, resamples=resamples, seed=seed)
    opt.write_picture(plot, "states", result, level=level)
    opt.write_picture(profile_plot, "profile", result, level=level)
    opt.write_picture(residual_plot, "residuals", result)
    opt.write(states, lambda path: estimate_states(result, level=level).to_csv(path, index=False))
    opt.show(as_json, records.fit_record(result, table), fit_blocks(result, table))


def diagnose(
    file: opt.File,
    model: opt.ModelName,
    method: Annotated[
        str | None, typer.Option(help="The fit to judge: reml (the default) or ml.")
    ] = None,
    nonstationary: opt.Nonstationary = False,
    fix: opt.Fix = None,
    observation: opt.Observation = None,
    shared_error: opt.SharedError = False,
    plot: Annotated[
        Path | None, opt.picture_option("the profiles, the ridge and the cloning")
    ] = None,
    time: opt.Time = None,
    value: opt.Value = None,
    effort: opt.Effort = None,
    seed: opt.Seed = None,
    level: opt.Unused = None,
    resamples: opt.Unused = None,
    as_json: opt.Json = False,
) -> None:
    """Say which parameters the data can estimate."""
    data, chosen = (
        read(file, time=time, value=value, effort=effort),
        opt.chosen_model(model, nonstationary, fix, observation, shared_error),
    )
    if method is None:
        result = diagnosis.diagnose(data, chosen, seed=seed)
    else:
        result = diagnosis.diagnose(fitting.fit(data, chosen, method, seed=seed), seed=seed)
    opt.write_picture(plot, "diagnosis", result)
    opt.show(as_json, records.diagnosis_record(result), diagnosis_summary.diagnosis_blocks(result))


def side_by_side(
    file: opt.File,
    model: opt.ModelName,
    nonstationary: opt.Nonstationary = False,
    fix: opt.Fix = None,
    observation: opt.Observation = None,
    shared_error: opt.SharedError = False,
    plot: Annotated[Path | None, opt.picture_option("the estimates and intervals")] = None,
    time: opt.Time = None,
    value: opt.Value = None,
    effort: opt.Effort = None,
    level: opt.Level = 0.95,
    seed: opt.Seed = None,
    resamples: opt.Unused = None,
    as_json: opt.Json = False,
) -> None:
    """Fit by ML, REML, MAP, cloning and NUTS, in one table."""
    data, chosen = (
        read(file, time=time, value=value, effort=effort),
        opt.chosen_model(model, nonstationary, fix, observation, shared_error),
    )
    table = estimators.side_by_side(data, chosen, level=level, seed=seed)
    opt.write_picture(plot, "side_by_side", table)
    opt.show(
        as_json, records.side_by_side_record(table), diagnosis_summary.side_by_side_blocks(table)
    )


def trend(
    file: opt.File,
    negligible: Annotated[
        float | None,
        typer.Option(metavar="RATE", help="Test whether the trend is within this of 0."),
    ] = None,
    time: opt.Time = None,
    value: opt.Value = None,
    effort: opt.Effort = None,
    level: opt.Level = 0.95,
    resamples: opt.Unused = None,
    seed: opt.Unused = None,
    as_json: opt.Json = False,
) -> None:
    """Estimate the trend, with an interval that holds its level."""
    result = trends.trend(
        read(file, time=time, value=value, effort=effort), level=level, negligible=negligible
    )
    opt.show(as_json, records.trend_record(result), finding_summaries.trend_blocks(result))


def density_test(
    file: opt.File,
    likelihood: Annotated[str, typer.Option(help="differences or ml.")] = "differences",
    plot: Annotated[Path | None, opt.picture_option("the null distribution")] = None,
    time: opt.Time = None,
    value: opt.Value = None,
    effort: opt.Effort = None,
    resamples: opt.Resamples = RESAMPLES,
    seed: opt.Seed = None,
    level: opt.Unused = None,
    as_json: opt.Json = False,
) -> None:
    """Test whether the population is regulated."""
    data = read(file, time=time, value=value, effort=effort)
    result = density_dependence.density_test(data, resamples, seed, likelihood=likelihood)
    opt.write_picture(plot, "density_test", result)
    blocks = finding_summaries.density_test_blocks(result)
    opt.show(as_json, records.density_test_record(result), blocks)


def compare(
    file: opt.File,
    model: Annotated[
        list[str] | None, typer.Option(help="A model to compare. May be repeated; all by default.")
    ] = None,
    method: Annotated[str | None, typer.Option(help="differences, ml or bayes.")] = None,
    observation: opt.Observation = None,
    criterion: Annotated[str, typer.Option(help="aicc, aic or bic.")] = "aicc",
    time: opt.Time = None,
    value: opt.Value = None,
    effort: opt.Effort = None,
    seed: opt.Seed = None,
    level: opt.Unused = None,
    resamples: opt.Unused = None,
    as_json: opt.Json = False,
) -> None:
    """Rank the models and their submodels."""
    data = read(file, time=time, value=value, effort=effort)
    table = comparison.compare(
        data, model or None, method=method, observation=observation, criterion=criterion, seed=seed
    )
    opt.show(as_json, records.comparison_record(table), finding_summaries.comparison_blocks(table))


def examples(as_json: opt.Json = False) -> None:
    """List the example series, with their credits."""
    table = catalogue.examples()
    opt.show(
        as_json,
        {"examples": table.reset_index().to_dict(orient="records")},
        [Note(name, f"{row.description}. {row.credit}.") for name, row in table.iterrows()],
    )


ALL = (fit, diagnose, side_by_side, trend, density_test, compare, examples)
