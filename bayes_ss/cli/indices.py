"""The command that makes an index."""

from pathlib import Path
from typing import Annotated, Any

from bayes_ss._advice import Remedy
from bayes_ss._errors import DataError
from bayes_ss.analysis.outlook import extinction, forecasting
from bayes_ss.analysis.trend import indices
from bayes_ss.cli.groups import Combination, Common
from bayes_ss.cli.inputs import Input
from bayes_ss.cli.options import option
from bayes_ss.cli.parsing import named_numbers
from bayes_ss.cli.pictures import picture, write_picture
from bayes_ss.cli.questions import Assessed, End, Generation, Horizon, Observation, Start, Threshold
from bayes_ss.data.files.spreadsheets import write_csv
from bayes_ss.output import index_summary, outlook_summaries, records
from bayes_ss.output.saving import files
from bayes_ss.spec.simulation import repeatable


def index(
    source: Input,
    combination: Combination,
    base: Annotated[
        str | None, option("When the index is 1, or a period such as 2000-2004.", "TIME")
    ] = None,
    start: Start = None,
    end: End = None,
    observation: Observation = None,
    detection: Annotated[list[str] | None, option("A covariate of the counts.", "COLUMN")] = None,
    fix: Annotated[
        list[str] | None, option("Fix a parameter. May be repeated.", "NAME=VALUE")
    ] = None,
    output: Annotated[
        Path | None, option("Write the index and its errors as CSV.", "FILE", "-o", "--output")
    ] = None,
    group_output: Annotated[Path | None, option("The same for each group.", "FILE")] = None,
    site_trends: Annotated[Path | None, option("Write each series' trend as CSV.", "FILE")] = None,
    save: Annotated[Path | None, option("Save the fit as NetCDF.", "FILE")] = None,
    plot: Annotated[Path | None, picture("the index")] = None,
    threshold: Threshold = None,
    horizon: Horizon = None,
    generation_length: Generation = None,
    assessment_year: Assessed = None,
    *,
    common: Common,
) -> None:
    """Combine many sites, or many species, into one yearly index."""
    options: dict[str, Any] = {"base": base, "start": start, "end": end, "level": common.level}
    own: dict[str, Any] = vars(combination) | {
        "observation": observation,
        "detection": detection,
        "fixed": named_numbers("--fix", fix),
    }
    if saved := source.saved():
        if any(own.values()):
            raise DataError(
                f"{source.file} is a saved fit, which has its model.",
                Remedy("", dict.fromkeys(own)),
            )
        result = indices.index(saved, **options)
    else:
        own = {name: value for name, value in own.items() if value}
        result = indices.index(source.file, **source.reading(), **own, **options)
    if save is not None:
        files.save(result.fit, save)
    for path, by_group in ((output, False), (group_output, True)):
        if path is not None:
            write_csv(result.to_frame(by_group), path)
    if site_trends is not None:
        write_csv(result.series.reset_index(), site_trends)
    write_picture(plot, "index", result)
    record, blocks = index_summary.index_record(result), index_summary.index_blocks(result)
    if (threshold, horizon, generation_length, assessment_year) != (None,) * 4:
        options = {"level": common.level, "seed": repeatable(common.seed)}
        risk = extinction.risk(
            result,
            threshold,
            horizon,
            generation_length=generation_length,
            assessment_year=assessment_year,
            **options,
        )
        ahead = forecasting.forecast(result, result.fit.data.times[-1] + risk.horizon, **options)
        record |= {"risk": records.risk_record(risk), "forecast": ahead.to_dict(orient="records")}
        forecast = outlook_summaries.forecast_finding(result.fit, ahead)
        blocks.append(outlook_summaries.risk_finding(risk).with_points(forecast))
        blocks += outlook_summaries.risk_evidence(risk)
    common.show(record, blocks)
