"""Counts at many sites."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.files.columns import to_numbers
from bayes_ss.data.files.numbers import is_missing
from bayes_ss.data.observations import Observations
from bayes_ss.data.times.dates import label_of

_EARTH_RADIUS = 6371.0088  # km


class Sites(Observations):
    """The abundances at many sites, for the spatial model. Every argument has a value for each row.

    Sites may share a position and differ in the times at which they were counted.

    Parameters
    ----------
    site : array_like
        The name of each row's site.
    x, y : array_like
        Its position.
    time, abundance : array_like
        As for `Observations`.
    stratum : array_like, optional
        The group that it belongs to.
    covariate : array_like, optional
        A number that acts on its carrying capacity.
    lonlat : bool
        Whether x and y are longitude and latitude in degrees. Distances are then great circles,
        in km.
    **options
        The other arguments of `Observations`.

    Attributes
    ----------
    sites : pandas.DataFrame
        A row for each site that has a count: `x`, `y`, and any `stratum` and `covariate`.
    site_index : numpy.ndarray
        For each row, the position of its site in `sites`.
    distances : numpy.ndarray
        Between each pair of them.
    empty_sites : list of str
        The sites that have no count.
    lonlat : bool
    """

    def __init__(
        self,
        site: ArrayLike,
        x: ArrayLike,
        y: ArrayLike,
        time: ArrayLike,
        abundance: ArrayLike,
        *,
        stratum: ArrayLike | None = None,
        covariate: ArrayLike | None = None,
        lonlat: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(time, abundance, **options)
        given = {"site": as_names(site)}
        for name, column in {"x": x, "y": y, "covariate": covariate}.items():
            if column is not None:
                given[name] = to_numbers(column, _DESCRIBED[name], self._rows)
        if stratum is not None:
            given["stratum"] = as_names(stratum)
        if {len(column) for column in given.values()} != {np.size(time)}:
            raise DataError(
                "The site, its position, stratum and covariate need a value in each row."
            )
        self._site_table, self.lonlat = pd.DataFrame(given), bool(lonlat)
        self._site_columns = list(given)  # what a file calls them, once it has been read
        table = self._site_table.iloc[self._order]
        self._check_rows(table)
        self.sites = table.groupby("site").first()
        self.site_index: Integers = self.sites.index.get_indexer(table["site"]).astype(np.int64)
        self.empty_sites = sorted(set(self._site_table["site"].dropna()) - set(self.sites.index))
        if self.lonlat:
            check_degrees(self.sites)

    @cached_property
    def distances(self) -> Floats:
        """The distance between each pair of sites."""
        return distances_between(self.sites[["x", "y"]].to_numpy(), self.lonlat)

    @cached_property
    def _strata(self) -> tuple[str, ...]:
        return tuple(sorted(set(self.sites["stratum"]))) if "stratum" in self.sites else ()

    @cached_property
    def _stratum_index(self) -> Integers:
        names = self.sites.get("stratum", np.zeros(len(self.sites)))
        return np.unique(np.asarray(names), return_inverse=True)[1]

    @property
    def _members(self) -> dict[str, object]:
        return {"sites": len(self.sites), "empty_sites": self.empty_sites}

    @property
    def _member_of_row(self) -> dict[str, object]:
        return {"site": self.sites.index[self.site_index]}

    @property
    def _unused_columns(self) -> list[str]:
        return [name for name in self._others if name not in self._site_columns]

    def _described(self) -> str:
        strata = f" in {len(self._strata)} strata" if self._strata else ""
        return f"{len(self.sites)} sites{strata}, with {super()._described()}"

    def _leading_columns(self) -> pd.DataFrame:
        return self._site_table

    def _like(self, arguments: dict[str, Any], rows: Integers) -> "Sites":
        return Sites(**self._site_table.iloc[rows], **arguments, lonlat=self.lonlat)

    def _with_abundance(self, abundance: Floats) -> "Sites":
        """Return other counts at the same sites and times."""
        table = self._site_table.iloc[self._order]
        return Sites(
            **table,
            time=self.time,
            abundance=abundance,
            effort=self.effort if self._has_effort else None,
            lonlat=self.lonlat,
            unit=self.unit,
        )

    def _check_rows(self, table: pd.DataFrame) -> None:
        for name, column in table.items():
            for row in column.index[column.isna()][:1]:
                whose = "" if name == "site" else f" of site {table['site'][row]}"
                raise DataError(
                    f"The {_DESCRIBED[name]}{whose} is missing in {self._row_name(row)}, which has "
                    "an abundance. Fill it in."
                )
        firsts = table.groupby("site").transform("first")
        for name, first in firsts.items():
            for row in first.index[first != table[name]][:1]:
                what = {"stratum": "strata", "covariate": "covariates"}.get(name, "positions")
                raise DataError(
                    f"Site {table['site'][row]} has two {what}: its {_DESCRIBED[name]} is "
                    f"{label_of(table[name][row])} in {self._row_name(row)}, and "
                    f"{label_of(first[row])} elsewhere. Correct it, or give each site its own name."
                )


_DESCRIBED = {
    "site": "site",
    "x": "x coordinate",
    "y": "y coordinate",
    "covariate": "covariate",
    "stratum": "stratum",
}


def every_site(sites: pd.DataFrame | None, time: Floats, effort: ArrayLike | None = None) -> Sites:
    """Return a count of 1 for each of some sites at each time."""
    if not isinstance(sites, pd.DataFrame) or not {"x", "y"} <= set(sites):
        raise DataError("Give sites=, a DataFrame with the columns x and y.")
    table = sites if "site" in sites else sites.assign(site=sites.index)
    columns = {
        name: table[name].to_numpy().repeat(time.size) for name in _DESCRIBED if name in table
    }
    return Sites(
        **columns,
        time=np.tile(time, len(table)),
        abundance=np.ones(time.size * len(table)),
        effort=None if effort is None else np.tile(effort, len(table)),
    )


def check_degrees(sites: pd.DataFrame) -> None:
    """Refuse a position that cannot be a longitude and a latitude."""
    for name in sites.index[(sites["x"].abs() > 360) | (sites["y"].abs() > 90)][:1]:
        raise DataError(
            f"Site {name} is at {sites['x'][name]:g}, {sites['y'][name]:g}, which is not a "
            "longitude and then a latitude in degrees. Correct it. If the positions are on a "
            "plane, name their columns x and y."
        )


def distances_between(positions: Floats, lonlat: bool) -> Floats:
    """Return straight distances, or great circles in km."""
    from scipy.spatial.distance import cdist

    if not lonlat:
        return cdist(positions, positions)
    east, north = np.radians(positions).T
    points = np.c_[np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)]
    return 2 * _EARTH_RADIUS * np.arcsin(np.minimum(cdist(points, points) / 2, 1))


def as_names(cells: Any) -> Any:
    """Return text, with None for an empty cell. NA may be a name, such as North America's."""
    empty = (cell == "" if isinstance(cell, str) else is_missing(cell) for cell in cells)
    # A space that does not break looks like any other, and would split one name into two.
    return [
        None if gap else label_of(cell).replace("\N{NO-BREAK SPACE}", " ")
        for cell, gap in zip(cells, empty, strict=True)
    ]
