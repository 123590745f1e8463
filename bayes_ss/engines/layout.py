"""What a bound model's answers are about: its units, its series and its times."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.data.observations import Observations, is_fractional

# Annual surveys on varying dates are a year apart if their median gap is within this of one.
_NEARLY_A_YEAR = 0.1


@dataclass(frozen=True, kw_only=True, eq=False)
class Layout:
    """A unit is a population or a site, which has a state. A series is what was counted apart.

    Attributes
    ----------
    schedule : (time,)
        The times at which states are reported by default.
    step
        The time from one row of a forecast to the next.
    whole_steps
        Whether the state exists only at whole steps from the first time.
    units
        Their names. A model that has only one unit names none.
    unit_name
        What to call one.
    unit_index, series_index : (row,)
        The unit and the series of each row of the data.
    series
        The names of the series that residuals are given for.
    population_of
        The population that each series counts, where the model is told that or assumes it.
    whole
        What an answer about all of it concerns.
    rows_count_whole
        Whether every row is a count of that whole, on the scale of its state.
    """

    schedule: Floats
    step: float
    whole_steps: bool
    unit_index: Integers
    series_index: Integers
    units: list[str] = field(default_factory=list)
    unit_name: str = "site"
    series: list[str] = field(default_factory=list)
    population_of: Mapping[str, str] = field(default_factory=dict)
    whole: str = "population"
    rows_count_whole: bool = False

    @property
    def units_and_total(self) -> list[str]:
        """The names of the units, and then one for their total that no unit has."""
        return and_total(self.units)

    @property
    def series_name(self) -> str:
        """What to call one series."""
        return "series" if self.population_of else self.unit_name


def one_population(data: Observations, schedule: Floats, whole_steps: bool) -> Layout:
    """Return the layout of data that are all counts of one population."""
    zeros = np.zeros(len(data), np.int64)
    return Layout(
        schedule=schedule,
        step=usual_step(data, whole_steps),
        whole_steps=whole_steps,
        unit_index=zeros,
        series_index=zeros,
        rows_count_whole=True,
    )


def many_sites(data: Observations, names: list[str], index: Integers, whole_steps: bool) -> Layout:
    """Return the layout of sites that are each counted as one series."""
    return Layout(
        schedule=data.times,
        step=usual_step(data, whole_steps),
        whole_steps=whole_steps,
        unit_index=index,
        series_index=index,
        units=names,
        series=names,
        whole="total of the sites",
    )


def usual_step(data: Observations, whole_steps: bool) -> float:
    """Return the longest time that divides every gap, or else the median gap."""
    if whole_steps:
        return 1.0
    gaps = np.diff(data.times)
    if gaps.size and not is_fractional(gaps).any() and gaps.min() >= 0.5:
        return float(np.gcd.reduce(np.round(gaps).astype(int)))
    median = float(np.median(gaps)) if gaps.size else 1.0
    is_annual = data.unit == "year" and abs(median - 1) < _NEARLY_A_YEAR
    return 1.0 if is_annual else median


def and_total(names: list[str]) -> list[str]:
    """Add a name for the total that is none of the others."""
    total = "total"
    while total in names:
        total += " of all"
    return [*names, total]
