"""The zeros that a table leaves out."""

from dataclasses import replace

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError
from bayes_ss.data.files.limits import check_limit
from bayes_ss.data.files.table import texts
from bayes_ss.data.reading.options import reread
from bayes_ss.data.reading.records import Records


def with_zeros_outside(records: Records, column: str | None) -> Records:
    """Add a zero for each series, at each time of the table before its first row or after its last.

    The other cells of a new row are those of the series' nearest count. In a table with a column
    for each series or year every cell is a row, so there the counts mark the ends.
    """
    if column is None:
        raise DataError(
            "One series has no times outside its own rows to fill with zeros.",
            reread("", fill_zeros=None),
        )
    table = records.others
    series = pd.factorize(texts(table.columns[table.position(column)]))[0]
    counts = pd.DataFrame({"series": series, "time": records.time})[records.is_counted]
    times, of_time = np.unique(counts["time"], return_index=True)
    rows = counts if records.added else pd.DataFrame({"series": series, "time": records.time})
    ends = rows.groupby("series")["time"].agg(["min", "max"]).loc[np.unique(counts["series"])]
    nearest = counts.groupby("series")["time"].agg(["idxmin", "idxmax"]).to_numpy()
    is_after = times > ends[["max"]].to_numpy()
    site, time = np.nonzero((times < ends[["min"]].to_numpy()) | is_after)
    check_limit("rows", series.size + site.size)

    # Any empty cell that a zero takes the place of is dropped.
    filled = pd.MultiIndex.from_arrays([ends.index[site], times[time]])
    kept = np.flatnonzero(~pd.MultiIndex.from_arrays([series, records.time]).isin(filled))
    result = records.subset(np.r_[kept, nearest[site, 1 * is_after[site, time]]])
    dated = records.subset(np.r_[kept, counts.index[of_time[time]]])
    note = (
        f"Zeros are added before each series' first row and after its last: {site.size:,} in all."
    )
    return replace(
        result,
        time=dated.time,
        labels=dated.labels,
        abundance=np.r_[records.abundance[kept], np.zeros(site.size)],
        others=replace(result.others, notes=[*table.notes, note]),
    )
