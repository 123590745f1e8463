"""TRIM's index beside ours, so that a scheme can recognise its official figure."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_ss.analysis.trend.realised import Estimate, trend_class
from bayes_ss.analysis.trend.trends import Trend
from bayes_ss.analysis.trend.trim_model import SiteTable, trim_totals
from bayes_ss.data.files.table import brief
from bayes_ss.data.observations import with_labels
from bayes_ss.data.times.durations import year_length
from bayes_ss.engines.scheme.table import SchemeTable
from bayes_ss.inference.flags import FLAGS
from bayes_ss.inference.result import kept


@dataclass(frozen=True, eq=False)
class Trim:
    """TRIM's index of the same table, with intervals over resampled sites.

    Attributes
    ----------
    table : pandas.DataFrame
        For each `time`: the index as `estimate`, `lower` and `upper`, and the `total`. They are
        empty where nothing was counted.
    realised, change : Estimate
        As for `Trend`, over the times at which the total is above 0.
    trend_class : str
    """

    table: pd.DataFrame
    realised: Estimate
    change: Estimate
    trend_class: str


def trim_beside(trend: Trend, scheme: SchemeTable, is_base: np.ndarray) -> Trim | None:
    """Return TRIM's index for the period and the base of ours, if it exists."""
    layout, data = scheme.layout, trend.fit.data
    table = SiteTable(layout.amounts, layout.exposure, layout.group_of, layout.weights)
    totals = kept(trend.fit, "trim", lambda: trim_totals(layout.times, table))
    if totals is None or not (period := totals.period(trend.start, trend.end, trend.level)):
        return None
    yearly = with_labels(totals.relative(is_base, trend.level), data)
    return Trim(yearly, *period, trend_class(period[0], year_length(data)))


def are_apart(ours: Estimate, theirs: Estimate) -> bool:
    """Tell whether each trend is outside the other's interval."""
    pairs = (ours, theirs), (theirs, ours)
    return not any(other.lower <= one.estimate <= other.upper for one, other in pairs)


def why_apart(scheme: SchemeTable) -> str:
    """Give the likely cause of a disagreement."""
    if columns := scheme.model.terms.detection:
        return f"TRIM's trend differs, and makes no allowance for {brief(columns)}."
    return FLAGS["disagrees_with_trim"]
