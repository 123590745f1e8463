"""The surveys that a budget can buy, and where their sites fall."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.sites import distances_between

VISITS = (2, 3, 5, 6, 10, 15, 30)
ONE_OFF_SHARES = (0.0, 0.5, 0.8, 0.9, 0.96)
_MOST_SITES = 10_000


class Plan(NamedTuple):
    """One candidate design."""

    visits: float  # to a site, on average
    one_off_share: float
    sites: int
    permanent_sites: int
    permanent_visits: int
    cost: float

    def schedule(self, years: int) -> Integers:
        """Return the years in which the permanent plots are counted."""
        return np.floor(np.linspace(0, years - 1, self.permanent_visits) + 0.5).astype(np.int64)


class Placement(NamedTuple):
    """Sites in the order in which a design takes them, with the year of each if it is one-off."""

    distances: Floats
    stratum: Integers
    year: Integers


@dataclass(frozen=True)
class Region:
    """A square, with each stratum a band across it, or a list of possible sites."""

    shares: Floats  # of the strata
    side: float | None = None
    positions: Floats | None = None
    stratum: Integers | None = None
    lonlat: bool = False

    @property
    def capacity(self) -> int:
        """The most sites that a design can have."""
        return _MOST_SITES if self.positions is None else min(len(self.positions), _MOST_SITES)

    def order(self, count: int) -> Integers:
        """Return the stratum of each site, such that any first few are in proportion."""
        turns = (np.arange(count)[:, None] + 0.5) / self.shares
        return np.argsort(turns.ravel(), kind="stable")[:count] % self.shares.size

    def place(self, count: int, years: int, rng: np.random.Generator) -> Placement:
        """Draw one layout."""
        stratum, uniform = self.order(count), rng.random((count, 3))
        if self.positions is None:
            start = np.cumsum(self.shares) - self.shares
            across = start[stratum] + uniform[:, 0] * self.shares[stratum]
            positions = np.c_[across, uniform[:, 1]] * (self.side or 0)
        else:
            positions = np.empty((count, 2))
            for g in range(self.shares.size):
                own = rng.permutation(self.positions[self.stratum == g])
                positions[stratum == g] = own[: np.sum(stratum == g)]
        year = (uniform[:, 2] * years).astype(np.int64)
        return Placement(distances_between(positions, self.lonlat), stratum, year)


def affordable_plans(
    region: Region,
    budget: float,
    years: int,
    costs: tuple[float, float],
    visits: Sequence[float] | None,
    shares: Sequence[float],
) -> tuple[list[Plan], dict[str, str]]:
    """Return the candidates, and the reason for each that is left out."""
    asked = visits is not None
    if visits is None:
        visits = sorted({*(each for each in VISITS if each < years), years})
        spread_over_all = math.floor((budget / region.capacity - costs[1]) / costs[0])
        visits = sorted({*visits, *[spread_over_all] * (2 <= spread_over_all <= years)})
    plans, left_out = [], dict[str, str]()
    for mean in visits:
        if not 1 < mean <= years:
            raise DataError(f"A site's visits must be over 1 and at most {years}, not {mean:g}.")
        reasons = {}
        for share in shares:
            if not 0 <= share < 1:
                raise DataError(
                    f"The share of one-off plots must be from 0 to under 1, not {share}."
                )
            plan = _plan(region, budget, years, costs, mean, share)
            if isinstance(plan, Plan):
                plans.append(plan)
            else:
                reasons[describe(mean, share)] = plan
        left_out |= reasons
        if len(reasons) == len(shares) and (asked or (not plans and mean == visits[-1])):
            name, reason = next(iter((reasons if asked else left_out).items()))
            raise DataError(f"The design of {name} cannot be had: {reason}.")
    return plans, left_out


class Unschedulable(str):
    """The reason that a design's visits do not fit into its years."""


def describe(visits: float, share: float) -> str:
    """Name a design."""
    return f"{visits:g} visits a site" + (f" with {share:.0%} one-off plots" if share else "")


def _plan(
    region: Region, budget: float, years: int, costs: tuple[float, float], mean: float, share: float
) -> Plan | str:
    each = round((mean - share) / (1 - share))
    if not 2 <= each <= years:
        return Unschedulable(f"its permanent plots would have {each} visits in {years} years")
    affordable = math.floor(budget / (mean * costs[0] + costs[1]) + 1e-9)
    if region.positions is None and affordable > _MOST_SITES:
        return f"it has over {_MOST_SITES:,} sites"
    for sites in range(min(affordable, region.capacity), 0, -1):
        permanent = sites - round(share * sites)
        cost = (sites + permanent * (each - 1)) * costs[0] + sites * costs[1]
        if np.unique(region.order(permanent)).size < region.shares.size:
            break
        if cost <= budget * (1 + 1e-12):
            return Plan(mean, share, sites, permanent, each, cost)
    where = " in each stratum" * (region.shares.size > 1)
    return f"a budget of {budget:g} does not buy a permanent plot{where}"
