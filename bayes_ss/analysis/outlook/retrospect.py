"""How an assessment would have read in earlier years."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError, EstimationError, check_count, check_level
from bayes_ss._progress import progress
from bayes_ss._spellings import also_called
from bayes_ss.analysis.outlook.red_list import BANDS, Windows, red_list
from bayes_ss.analysis.trend.defaults import answering_fit
from bayes_ss.analysis.trend.realised import period_of
from bayes_ss.data.observations import up_to, with_labels
from bayes_ss.data.reading.entry import Source
from bayes_ss.data.times.durations import year_length
from bayes_ss.data.times.labels import Time, period_within
from bayes_ss.engines.paths import median_and_limits
from bayes_ss.inference.display import Readable
from bayes_ss.inference.ensemble import ensemble_of
from bayes_ss.inference.fitting import refit
from bayes_ss.inference.result import Answer, Fit, engine_of


@dataclass(frozen=True, repr=False, eq=False)
class Retrospective(Readable):
    """The assessment with the last years left out, one more at a time.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each number of years `left_out`, from 0: the last `time`; the `abundance` then and
        the `change` up to then, each with `_lower` and `_upper`; and the `bias`, by what share that
        abundance exceeds today's estimate for the same time. A generation length adds the A2
        `decline` and its likeliest `band`.
    paths : pandas.DataFrame
        For each number `left_out` and each `time`, the `estimate`, `lower` and `upper` of
        abundance.
    mohns_rho : float
        The mean of the biases (Mohn 1999).
    failed : dict
        Why any number of years has no row.
    level : float
    fit : Fit
        The fit to all of the data.
    """

    table: pd.DataFrame
    paths: pd.DataFrame
    mohns_rho: float
    failed: dict[int, str]
    level: float
    fit: Fit


@also_called(fit="data")
def retrospective(
    data: Source | Fit | Answer,
    leave_out: int = 5,
    *,
    start: Time | None = None,
    end: Time | None = None,
    generation_length: float | None = None,
    observation: str | None = None,
    populations: Any = None,
    level: float = 0.95,
) -> Retrospective:
    """Repeat an assessment without its last year, without its last two, and so on.

    Parameters
    ----------
    data : Observations, pandas.DataFrame, path or Fit
        As for `trend`. With sites or populations, it concerns their total.
    leave_out : int
        The most years to leave out. Times without a unit are taken as years.
    start, end : float, str or date, optional
        When each change starts, and the end of the counts that the latest assessment uses.
    generation_length : float, optional
        Adds the decline of Red List criterion A2.
    observation, populations : optional
        As in `trend`.
    level : float

    Returns
    -------
    Retrospective

    Examples
    --------
    >>> ss.retrospective("example:grasshopper_montana", 2).table["left_out"].tolist()
    [0, 1, 2]
    """
    check_count("The number of years to leave out", leave_out)
    check_level(level)
    whole = answering_fit(data, observation, populations=populations)[0]
    first, last = period_within(whole.data, start, end)
    if last < whole.data.times[-1]:
        whole = _earlier(whole, last, first)
    fits, failed, year = {0: whole}, {}, year_length(whole.data)
    with progress("Leaving out the last years", leave_out) as advance:
        for count in range(1, leave_out + 1):
            try:
                until, before = whole.data.times[-1] - count * year, fits[max(fits)].data.times[-1]
                if before <= until + 1e-9:  # or the same assessment would count twice
                    raise DataError("Nothing was counted in that year.")
                fits[count] = _earlier(whole, until, first)
            except (DataError, EstimationError) as error:
                failed[count] = str(error)
            advance(1)
    if len(fits) == 1:
        raise DataError(f"Without its last year, the series cannot be assessed. {failed[1]}")
    paths = {count: _abundance(each, level) for count, each in fits.items()}
    rows = []
    for count, each in fits.items():
        time, *abundance = paths[count].iloc[-1]
        row = {"left_out": count, "time": time, **_columns("abundance", abundance)}
        row["bias"] = abundance[0] / np.interp(time, paths[0]["time"], paths[0]["estimate"]) - 1
        rows.append(row | _change(each, first, generation_length, level))
    table = with_labels(pd.DataFrame(rows), whole.data)
    stacked = pd.concat(paths, names=["left_out"]).reset_index(level=0).reset_index(drop=True)
    return Retrospective(table, stacked, float(table["bias"][1:].mean()), failed, level, whole)


def _earlier(whole: Fit, time: float, start: float) -> Fit:
    if not np.any((whole.data.times > start) & (whole.data.times <= time + 1e-9)):
        raise DataError("Too few points are left.")
    earlier = refit(whole, data=up_to(whole.data, time), seed=1)
    if engine_of(earlier).layout.units != engine_of(whole).layout.units:
        raise DataError("Some had not been counted by then, so the totals would not compare.")
    return earlier


def _abundance(fit: Fit, level: float) -> pd.DataFrame:
    paths = ensemble_of(fit).paths
    limits = np.quantile(paths.whole.states[..., 0], median_and_limits(level), axis=0)
    columns = dict(zip(("estimate", "lower", "upper"), np.exp(limits), strict=True))
    return pd.DataFrame({"time": paths.times, **columns})


def _change(
    fit: Fit, start: float, generation_length: float | None, level: float
) -> dict[str, object]:
    engine, paths, _ = ensemble_of(fit)
    whole = period_of(paths, engine.layout.schedule, start, paths.times[-1], level)
    found = _columns("change", whole.change)
    if generation_length is not None:
        windows = Windows.of(engine, generation_length)
        outlook = ensemble_of(fit, windows.times)
        row = red_list(outlook, windows, level, np.random.default_rng(0)).loc["A2"]
        found |= _columns("decline", row[["decline", "lower", "upper"]])
        found["band"] = row[list(BANDS)].astype(float).idxmax()
    return found


def _columns(name: str, interval: Iterable[float]) -> dict[str, object]:
    return dict(zip((name, f"{name}_lower", f"{name}_upper"), interval, strict=True))
