"""One analysis of every series in a table."""

import hashlib
import os
import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from bayes_ss._advice import Remedy, current_caller
from bayes_ss._cores import usable_cores
from bayes_ss._errors import DataError, check_count, check_level
from bayes_ss._files import check_writable
from bayes_ss._progress import progress
from bayes_ss._spellings import also_called
from bayes_ss._version import __version__
from bayes_ss.analysis.uncertainty.bootstrapping import RESAMPLES
from bayes_ss.analysis.uncertainty.confidence import check_interval
from bayes_ss.batches.jobs import YEARLY, Job, Row, Task
from bayes_ss.batches.journal import Journal
from bayes_ss.batches.workers import on_cluster, on_local_cores
from bayes_ss.data.files.names import is_naming
from bayes_ss.data.reading.entry import TableSource, read_records
from bayes_ss.data.reading.options import ReadOptions, as_list
from bayes_ss.data.reading.populations import groups
from bayes_ss.data.reading.records import ROW, SERIES, Records
from bayes_ss.data.tidy import with_stored_options
from bayes_ss.data.times.labels import Time
from bayes_ss.engines.choice import recipe_for
from bayes_ss.inference.fitting import SETTINGS, checked_method
from bayes_ss.spec.joint.structure import Structure
from bayes_ss.spec.registry import ModelSource, as_model
from bayes_ss.spec.simulation import Seed, repeatable
from bayes_ss.spec.terms import Terms

_MODEL_OPTIONS = ("stationary", "fixed", "observation", "shared_error")
_INDEX_OPTIONS = ("combine", "weight", "group", "base")
_QUICK_CHUNK, _FEWEST_TO_SHARE = 40, 400


@also_called(data="table")
def batch(
    table: TableSource,
    model: ModelSource | None = None,
    method: str | None = None,
    *,
    by: str | Sequence[str] | None = None,
    trend: bool = False,
    density_test: bool = False,
    index: bool = False,
    start: Time | None = None,
    end: Time | None = None,
    interval: str | None = None,
    output: str | os.PathLike[str] | None = None,
    restart: bool = False,
    cores: int | None = None,
    client: Any = None,
    level: float = 0.95,
    resamples: int = RESAMPLES,
    seed: Seed = None,
    **options: Any,
) -> pd.DataFrame:
    """Fit a model to every series of a table, or find each one's trend or test of regulation.

    Parameters
    ----------
    table : path or pandas.DataFrame
        The counts of all the series.
    model, method : optional
        As for `fit`.
    by : str or sequence of str, optional
        The columns that name a series. A table with a column for each site, or for each year, needs
        none.
    trend, density_test : bool
        Whether to add these analyses.
    index : bool
        Whether each is a scheme of many `series`, of which to make an index. Its trend and
        `trend_class` are added, and ``attrs["indices"]`` has the columns of the yearly indices.
    start, end : float, str or date, optional
        The period of the trend or the index. A series that is shorter gives its own part of it,
        and the columns `start` and `end` say which.
    interval : {"default", "profile", "wald", "bootstrap", "posterior"}, optional
        Adds an interval for each parameter.
    output : path, optional
        A CSV file to write as the results come. If the run is stopped, the same call resumes it.
    restart : bool
        Whether to discard such an unfinished run.
    cores : int, optional
        The default is all of them.
    client : distributed.Client or str, optional
        A Dask client, or its scheduler's address, to use in their place.
    level, resamples, seed : optional
        As for `intervals`. Each series gets its own seed, from this one and its name.
    **options
        Any other arguments of `read` and `fit`, and `combine`, `weight`, `group`, `detection`
        and `base` of `index`. The trend of several series takes the populations of a `Joint`.

    Returns
    -------
    pandas.DataFrame
        A row for each series, in the order of the table: its name, `status` ("ok" or "failed"),
        the `message` of a failure, `flags`, `n`, `loglik`, and each parameter and its standard
        error, such as `mu` and `mu_se`. ``attrs`` has the `seed` and the reader's `notes`.

    Examples
    --------
    >>> table = ss.batch("example:colonies", by="colony", trend=True, cores=1)
    >>> table["status"].tolist()
    ['ok', 'ok', 'ok', 'ok', 'ok']
    """
    check_level(level)
    check_count("resamples", resamples)
    check_count("cores", 1 if cores is None else cores)
    if model is None and not (trend or density_test or index):
        raise DataError(
            "Say what to do with each series: give a model, the trend, the test or the index."
        )
    if (start is not None or end is not None) and not (trend or index):
        raise DataError("A period is that of a trend or an index.", Remedy("", {"trend": True}))
    indexing = {name: x for name in _INDEX_OPTIONS if (x := options.pop(name, None)) is not None}
    if index and model is None and options.get("detection"):  # or else it is the model's
        indexing["detection"] = options.pop("detection")
    if indexing and not index:
        raise DataError(f"Only an index takes {', '.join(indexing)}.", Remedy("", {"index": True}))
    choices = [options.pop(name, None) for name in _MODEL_OPTIONS]
    fitting = {name: x for name in SETTINGS if (x := options.pop(name, None)) is not None}
    terms = {name: x for name in Terms._fields if (x := options.pop(name, None)) is not None}
    terms |= {name: options.pop(name) for name in Structure._fields if name in options}
    chosen = None if model is None else as_model(model, *choices, **terms)
    if chosen is not None:
        method = checked_method(chosen, method, fitting)
        check_interval(method, None if interval == "default" else interval)
    elif (
        fitting
        or terms
        or method
        or interval
        or any(
            x is not None
            for name, x in zip(_MODEL_OPTIONS, choices, strict=True)
            if name != "observation"
        )
    ):
        raise DataError("The settings of a fit need a model. The trend and the test take none.")
    path = None if output is None else Path(output)
    if path is not None:
        check_writable(path, table)
    used = [*(chosen.columns if chosen else ()), indexing.get("weight"), indexing.get("group")]
    used += as_list(indexing.get("detection"))
    options["covariates"] = [*as_list(options.get("covariates")), *filter(None, used)] or None
    reading = ReadOptions.of(with_stored_options(table, options, by))
    records = read_records(table, reading, as_list(by))
    if not (by or records.others.header):  # the table is one series
        by, others = SERIES, records.others
        named = [np.full(len(others.rows), others.name or SERIES, dtype=object)]
        records = replace(records, others=replace(others, header=[SERIES], columns=named))
    recipe = recipe_for(chosen or as_model("egss"))
    is_several = recipe.takes_several_series or bool(reading.series) or index
    keys, shown = _keys(records, as_list(by), reading, is_several)
    tasks = [Task(number, *group) for number, group in enumerate(groups(records, keys))]

    job = Job(reading, chosen, method, fitting, interval, trend, density_test, level, resamples, 0)
    job = replace(job, observation=choices[2] if chosen is None else chosen.observation)
    job = replace(job, index=indexing if index else None, start=start, end=end)
    job = replace(job, caller=current_caller().for_workers())
    drawn = repeatable(seed)
    identity = _identity(job, records, keys, model, None if seed is None else drawn)
    journal = Journal(path, identity, drawn, restart)
    job, names = replace(job, seed=journal.seed), _names(tasks, shown)
    names = names.rename(columns={name: f"{name}_column" for name in job.columns})

    def tabulate(rows: dict[int, Row]) -> pd.DataFrame:
        order = sorted(rows)
        found = pd.DataFrame([rows[number] for number in order]).drop(
            columns=YEARLY, errors="ignore"
        )
        found = found.reindex(columns=[*dict.fromkeys([*job.columns, *found])]).astype(
            {"n": "Int64"}
        )
        return pd.concat([names.iloc[order].reset_index(drop=True), found], axis=1)

    left, size = (
        [t for t in tasks if t.number not in journal.rows],
        _QUICK_CHUNK if job.is_quick else 1,
    )
    chunks, packed = [left[i : i + size] for i in range(0, len(left), size)], cloudpickle.dumps(job)
    cores = cores or (1 if job.is_quick and len(left) < _FEWEST_TO_SHARE else usable_cores())
    results = (
        on_cluster(packed, chunks, client) if client else on_local_cores(packed, chunks, cores)
    )
    with closing(results), progress("Fitting each series", len(tasks)) as advance:
        advance(len(journal.rows))
        for rows in results:
            journal.add(rows, tabulate)
            advance(len(rows))
    journal.finish(result := tabulate(journal.rows))
    result.attrs = {
        "seed": job.seed,
        "unit": records.unit,
        "notes": records.others.notes,
        "resumed": len(tasks) - len(left),
    }
    if index:
        result.attrs["indices"] = _yearly(journal.rows, names).to_dict("list")
    return result


def _yearly(rows: dict[int, Row], names: pd.DataFrame) -> pd.DataFrame:
    """Stack the yearly indices, each under its name."""
    tables = [
        pd.DataFrame(names.iloc[number].to_dict() | row[YEARLY])
        for number, row in sorted(rows.items())
        if YEARLY in row
    ]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame(columns=[*names])


def _keys(
    records: Records, by: list[str], reading: ReadOptions, is_several: bool
) -> tuple[list[str], list[str]]:
    """Return the columns to split by, and those to show."""
    header = records.others.header
    by = [header[records.others.position(name)] for name in by]
    if records.added == ROW:
        return (by, by) if by else ([ROW], header)
    if records.added and not (reading.replicates or is_several):
        by = [*dict.fromkeys([*by, records.added])]
    if not by:
        raise DataError(
            f"Cannot tell which column tells the series apart: {', '.join(header)}.",
            Remedy("To name it", {"by": max(header, key=is_naming)}),
        )
    return by, by


def _names(tasks: list[Task], shown: list[str]) -> pd.DataFrame:
    """Tabulate what each series is called, with whole numbers as numbers."""
    table, names = tasks[0].records.others, {}
    for name in shown:
        at = table.header.index(name)
        cells = [task.records.others.columns[at][0] for task in tasks]
        is_whole = all(isinstance(c, str) and re.fullmatch(r"0|[1-9]\d{0,17}", c) for c in cells)
        names[name] = list(map(int, cells)) if is_whole else cells
    return pd.DataFrame(names)


def _identity(job: Job, records: Records, keys: list[str], model: Any, seed: int | None) -> str:
    digest = hashlib.sha256(repr((__version__, job, keys, seed)).encode())
    if isinstance(model, str | os.PathLike) and os.path.isfile(model):
        digest.update(Path(model).read_bytes())
    for column in (records.time, records.abundance, records.effort, *records.others.columns):
        digest.update(repr(None if column is None else column.tolist()).encode())
    return digest.hexdigest()
