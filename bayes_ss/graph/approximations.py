"""Rough views of the data, which a PyMC model and its recorded twin share. No PyMC is imported.

The approximations only choose the coordinates that NUTS moves in. A poor one slows the sampler,
but the Jacobian keeps the posterior exact. See `nuts.coordinates`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.data.observations import Observations, time_means
from bayes_ss.data.sites import Sites
from bayes_ss.spec.priors import Tensor
from bayes_ss.spec.series import rough_log_abundance

# Half the width of a central difference in log abundance. The line need only be near the tangent.
_HALF_STEP = 0.05
# Added to a site's total, so that a site where none were counted has a finite log abundance.
_HALF_A_COUNT = 0.5


def path_through_data(data: Observations, times: Floats, x0: float | None) -> Floats:
    """Return the log abundance that the rows suggest at each time, from `x0` if that is fixed."""
    means = time_means(data, rough_log_abundance(data))
    if x0 is not None:
        means[0] = x0
    return np.interp(times, data.times, means)


class Tangent(NamedTuple):
    """A function near a point x0: ``f(x) = value + slope (x - x0)``."""

    value: Tensor
    slope: Tensor


def tangent(function: Callable[[Tensor], Tensor], log_abundance: Tensor) -> Tangent:
    """Linearise a function of log abundance by central differences, which any `xp` can take."""
    above = function(log_abundance + _HALF_STEP)
    below = function(log_abundance - _HALF_STEP)
    return Tangent(value=(above + below) / 2, slope=(above - below) / (2 * _HALF_STEP))


class WorkingCounts(NamedTuple):
    """Counts at sites as normal observations of log abundance. Each field is (site, time)."""

    rows: Floats  # the number of rows in the cell
    expected: Floats  # the cell's total at its site's mean rate: the Poisson precision
    response: Floats  # the log abundance that it stands for


def working_counts(data: Sites, times: int) -> WorkingCounts:
    """Linearise each cell's count about its site's mean rate, as one step of a Poisson GLM does.

        response = ln(rate) + (count - expected) / expected,    expected = rate * effort

    A site's mean serves because, unlike a single count, it is never 0.
    """
    rows = cell_totals(data, times)
    counted = cell_totals(data, times, data.abundance)
    effort = cell_totals(data, times, data.effort)
    rate = (counted.sum(axis=1, keepdims=True) + _HALF_A_COUNT) / effort.sum(axis=1, keepdims=True)
    expected = rate * effort
    response = np.log(rate) + counted / np.where(rows > 0, expected, 1.0) - 1
    return WorkingCounts(rows, expected, response)


def cell_totals(data: Sites, times: int, of_rows: Floats | None = None) -> Floats:
    """Add up a number of each row as (site, time), over every whole step. The default is 1."""
    sites = len(data.sites)
    cells = data.site_index * times + data.steps
    totals = np.bincount(cells, weights=of_rows, minlength=sites * times)
    return np.reshape(totals, (sites, times))


class Locations(NamedTuple):
    """The distinct locations of some sites.

    Sites at one location share their shocks, which keeps the correlation matrix regular.
    """

    first_site: Integers  # (location,)
    of_site: Integers  # (site,): its location
    distances: Floats  # (location, location)


def distinct_locations(data: Sites) -> Locations:
    """Merge the sites that are no distance apart."""
    first_site, of_site = np.unique(np.argmax(data.distances == 0, axis=1), return_inverse=True)
    return Locations(first_site, of_site, data.distances[np.ix_(first_site, first_site)])
