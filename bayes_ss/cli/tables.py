"""The commands for many series."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

import pandas as pd
import typer

from bayes_ss.batches import running
from bayes_ss.cli.fits import Draws, Method
from bayes_ss.cli.groups import Combination, Common, ModelChoice
from bayes_ss.cli.inputs import Input, SiteColumns
from bayes_ss.cli.options import flag, option
from bayes_ss.cli.questions import End, Start
from bayes_ss.data import catalogue
from bayes_ss.data.files.spreadsheets import write_csv
from bayes_ss.output import finding_summaries, records
from bayes_ss.output.blocks import Note


def batch(
    source: Input,
    output: Annotated[Path, typer.Option("-o", "--output", help="The CSV file to write.")],
    by: Annotated[
        list[str] | None, option("What names a series. May be repeated.", "COLUMN")
    ] = None,
    method: Method = None,
    trend: Annotated[bool, flag("--trend", "Add each series' trend.")] = False,
    density_test: Annotated[bool, flag("--density-test", "Add its test of regulation.")] = False,
    index: Annotated[bool, flag("--index", "Make an index of each, from its --series.")] = False,
    indices: Annotated[Path | None, option("Write those yearly indices as CSV.", "FILE")] = None,
    base: Annotated[
        str | None, option("When they are 1; by default the first time.", "TIME")
    ] = None,
    interval: Annotated[
        str | None, option("Add intervals: default, profile, wald or bootstrap.", "KIND")
    ] = None,
    draws: Draws = None,
    cores: Annotated[int | None, option("How many to use; by default all.", "N")] = None,
    scheduler: Annotated[str | None, option("Run on this Dask cluster.", "ADDRESS")] = None,
    restart: Annotated[bool, flag("--restart", "Discard an unfinished run.")] = False,
    start: Start = None,
    end: End = None,
    *,
    choice: ModelChoice,
    combination: Combination,
    sites: SiteColumns,
    common: Common,
) -> None:
    """Analyse every series of a table. A stopped run resumes when it is repeated."""
    choice, start = choice.with_start(start)
    is_index = index or indices is not None
    of_model = replace(choice, detection=None) if is_index else choice
    is_modelless = replace(of_model, observation=None).is_default
    table = running.batch(
        source.file,
        None if is_modelless else choice.chosen(),
        method,
        by=by or None,
        trend=trend,
        density_test=density_test,
        index=is_index,
        base=base,
        start=start,
        end=end,
        interval=interval,
        output=output,
        restart=restart,
        cores=cores,
        client=scheduler,
        level=common.level,
        resamples=common.resamples,
        seed=common.seed,
        draws=draws,
        observation=choice.observation if is_modelless else None,
        detection=choice.detection if is_modelless else None,
        **combination.given,
        **source.reading(sites),
    )
    if indices is not None:
        write_csv(pd.DataFrame(table.attrs["indices"]), indices)
    common.show(records.batch_record(table, output), finding_summaries.batch_blocks(table, output))


def examples(common: Common) -> None:
    """List the example series, with their credits."""
    tables = {"examples": catalogue.examples(), "collections": catalogue.examples(True)}
    rows = [each for table in tables.values() for each in table.iterrows()]
    common.show(
        {name: table.reset_index().to_dict(orient="records") for name, table in tables.items()},
        [Note(name, f"{row.description}. {row.credit}.") for name, row in rows],
    )
