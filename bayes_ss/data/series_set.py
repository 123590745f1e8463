"""Several series, with no positions."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ss._advice import Remedy
from bayes_ss._arrays import Integers
from bayes_ss._errors import DataError
from bayes_ss.data.files.names import are_places, is_place
from bayes_ss.data.files.table import brief
from bayes_ss.data.observations import Observations
from bayes_ss.data.sites import as_names


class SeriesSet(Observations):
    """Indices of one population, colonies, sites or species. Arguments have a value for each row.

    The series may start and end at different times.

    Parameters
    ----------
    series : array_like
        The name of each row's series.
    time, abundance : array_like
        As for `Observations`.
    **options
        The other arguments of `Observations`.

    Attributes
    ----------
    series : list of str
        The names of those that have a count, in the order in which they first appear.
    series_index : numpy.ndarray
        For each row, the position of its series in `series`.
    empty_series : list of str
        Those that have no count.

    Examples
    --------
    >>> ss.SeriesSet(["north", "north", "south"], [2020, 2021, 2021], [31, 28, 115]).series
    ['north', 'south']
    """

    _is_wide = False  # whether its file had a cell for every series and time
    _are_columns = False  # whether each was a column of its file

    def __init__(
        self, series: ArrayLike, time: ArrayLike, abundance: ArrayLike, **options: Any
    ) -> None:
        super().__init__(time, abundance, **options)
        if np.ndim(series) != 1 or np.size(series) != self._size:
            raise DataError("The series needs a name in each row.")
        self._series = np.array(as_names(series), dtype=object)
        self._series_column = "series"  # what a file calls it
        index, names = pd.factorize(self._series)
        for row in self._order[index[self._order] < 0][:1]:
            raise DataError(
                f"The series is missing in {self._row_name(row)}, which has an abundance. Fill it "
                "in."
            )
        counted, own = np.unique(index[self._order], return_inverse=True)
        self.series: list[str] = names[counted].tolist()
        self.series_index: Integers = own.astype(np.int64)
        self.empty_series: list[str] = np.delete(names, counted).tolist()

    def to_frame(self) -> pd.DataFrame:
        """Return every row, gaps included, a series at a time."""
        order = {name: place for place, name in enumerate(pd.unique(self._series))}
        rows = super().to_frame()
        return rows.sort_values(
            "series", key=lambda x: x.map(order), kind="stable", ignore_index=True
        )

    @property
    def _are_places(self) -> bool:
        return is_place(self._series_column) or are_places(self.series)

    @property
    def _members(self) -> dict[str, object]:
        return {"series": self.series, "empty_series": self.empty_series}

    @property
    def _member_of_row(self) -> dict[str, object]:
        return {"series": np.array(self.series, dtype=object)[self.series_index]}

    def _described(self) -> str:
        return f"{len(self.series)} series, with {super()._described()}"

    def _leading_columns(self) -> pd.DataFrame:
        return pd.DataFrame({"series": self._series})

    def _like(self, arguments: dict[str, Any], rows: Integers) -> "SeriesSet":
        other = SeriesSet(self._series[rows], **arguments)
        other._series_column = self._series_column
        return other


def ways_to_one_series(data: SeriesSet) -> list[Remedy]:
    """Offer the first series by itself: by its rows, or by its column if each series has one."""
    first = data.series[0]
    chosen = {"value": first} if data._are_columns else {"where": {data._series_column: first}}
    return [Remedy(f"For one of {brief(data.series)}", {"series": None} | chosen, "read")]
