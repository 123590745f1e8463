"""The commands that fit a model and examine it."""

from pathlib import Path
from typing import Annotated

from bayes_ss.analysis.diagnosis import identifiability
from bayes_ss.analysis.diagnosis.checks import cautions_of
from bayes_ss.analysis.trend.site_trends import site_trends as estimate_site_trends
from bayes_ss.analysis.trend.states import states as estimate_states
from bayes_ss.analysis.uncertainty import estimators
from bayes_ss.analysis.uncertainty.confidence import intervals
from bayes_ss.cli.groups import Common, ModelChoice, fitted
from bayes_ss.cli.inputs import Input, SiteColumns
from bayes_ss.cli.options import option
from bayes_ss.cli.parsing import listed_numbers
from bayes_ss.cli.pictures import picture, write_picture
from bayes_ss.data.files.spreadsheets import write_csv
from bayes_ss.inference import fitting
from bayes_ss.inference.result import engine_of, has_own_paths
from bayes_ss.output import diagnosis_summary, records
from bayes_ss.output.fit_summary import caution_notes, fit_blocks
from bayes_ss.output.saving import files

Method = Annotated[
    str | None,
    option("reml (the default), ml, map, bayes, clone, differences or reml2010.", "METHOD"),
]
Draws = Annotated[int | None, option("Draws in each chain of a sampled fit.", "N")]


def fit(
    source: Input,
    choice: ModelChoice,
    method: Method = None,
    interval: Annotated[
        str | None, option("The intervals: default, profile, wald or bootstrap.", "KIND")
    ] = None,
    save: Annotated[Path | None, option("Save the fit as NetCDF.", "FILE")] = None,
    plot: Annotated[Path | None, picture("the counts and the abundance")] = None,
    profile_plot: Annotated[Path | None, picture("the profile likelihoods")] = None,
    residual_plot: Annotated[Path | None, picture("the residuals")] = None,
    states: Annotated[Path | None, option("Write the abundance as CSV.", "FILE")] = None,
    of: Annotated[
        str | None, option("Make --plot and --states of this parameter or state.", "NAME")
    ] = None,
    site_trends: Annotated[Path | None, option("Write each site's trend as CSV.", "FILE")] = None,
    draws: Draws = None,
    form: Annotated[str | None, option("What to sample: marginal or latent.", "FORM")] = None,
    backend: Annotated[str | None, option("pymc samples the PyMC model itself.", "NAME")] = None,
    clones: Annotated[str | None, option("The most clones, or the sequence.", "K[,K...]")] = None,
    *,
    sites: SiteColumns,
    common: Common,
) -> None:
    """Fit a model, and print its estimates, intervals and flags."""
    level, seed = common.level, common.seed
    sequence = None if clones is None else listed_numbers("--clones", clones, int)
    asked = sequence[0] if sequence and len(sequence) == 1 else sequence
    settings = {"draws": draws, "form": form, "backend": backend, "clones": asked}
    result = fitted(source, choice, method, seed, None, sites, **settings)
    if save is not None:
        files.save(result, save)
    interval = None if interval == "default" else interval  # as in batch
    table = intervals(result, interval, level=level, resamples=common.resamples, seed=seed)
    if engine_of(result).layout.population_of and of is None:
        write_picture(plot, "series", result, level=level)
    else:
        write_picture(plot, "states", result, level=level, of=of)
    write_picture(profile_plot, "profile", result, level=level)
    write_picture(residual_plot, "residuals", result)
    if states is not None:
        write_csv(estimate_states(result, level=level, of=of), states)
    if site_trends is not None:
        write_csv(estimate_site_trends(result, level=level).reset_index(), site_trends)
    # The checks of such paths would compile the model again, so they are left to `check`.
    cautions = {} if has_own_paths(result) else cautions_of(result, level)
    further = {name: text for name, text in cautions.items() if name not in result.flags}
    common.show(
        records.fit_record(result, table) | {"cautions": cautions},
        [*fit_blocks(result, table), *caution_notes(further)],
    )


def diagnose(
    source: Input,
    choice: ModelChoice,
    method: Annotated[
        str | None, option("The fit to judge: reml (the default) or ml.", "METHOD")
    ] = None,
    plot: Annotated[Path | None, picture("the profiles, the ridge and the cloning")] = None,
    *,
    sites: SiteColumns,
    common: Common,
) -> None:
    """Say which parameters the data can estimate."""
    if method is None and not files.is_saved_fit(source.file):
        model = choice.chosen("joint" if source.has_series else None)
        data = source.data(sites, model)
        result = identifiability.diagnose(data, model, seed=common.seed)
    else:
        judged = fitted(source, choice, method, common.seed, None, sites)
        result = identifiability.diagnose(judged, seed=common.seed)
    write_picture(plot, "diagnosis", result)
    common.show(records.diagnosis_record(result), diagnosis_summary.diagnosis_blocks(result))


def side_by_side(
    source: Input,
    choice: ModelChoice,
    plot: Annotated[Path | None, picture("the estimates and intervals")] = None,
    *,
    sites: SiteColumns,
    common: Common,
) -> None:
    """Fit by ML, REML, MAP, cloning and NUTS, in one table."""
    saved = source.saved()
    model = choice.chosen(saved.model if saved else "joint" if source.has_series else None)
    priors = fitting.priors_for(saved, model) if saved else None
    data = source.data(sites, model)
    table = estimators.side_by_side(
        data, model, priors=priors, level=common.level, seed=common.seed
    )
    write_picture(plot, "side_by_side", table)
    common.show(records.side_by_side_record(table), diagnosis_summary.side_by_side_blocks(table))
