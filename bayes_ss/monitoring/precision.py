"""The generalised-least-squares variance of the trend, for one design on one layout.

With one stratum, the permanent plots form a Kronecker product, and the one-off plots are
conditioned on them. The work on the layout is shared by all the values that have one range.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled
from bayes_ss.kernels.sites import cheapest_solver
from bayes_ss.kernels.sites.kronecker import diagonalise_times
from bayes_ss.kernels.sites.pattern import Pattern, correlations
from bayes_ss.monitoring.plans import Placement, Plan
from bayes_ss.spec.priors import Values
from bayes_ss.spec.sites.model import Spatial
from bayes_ss.spec.sites.moments import moments


class _Turned(NamedTuple):
    """The permanent visits, in coordinates that are independent of one another."""

    turn: Floats
    shares: Floats
    design: Floats

    def information(self, weights: Floats) -> Floats:
        return self.design.T * weights @ self.design


class Timing:
    """All that depends on the years and not on the layout. The trend is the first mean."""

    def __init__(self, model: Spatial, values: Values, years: int, schedule: Integers) -> None:
        steps = np.arange(years, dtype=float)
        if values["gamma"] == 0:  # the variance is infinite, but that of a change is not
            self.shared = -values["sigma2"] / 2 * np.abs(steps[:, None] - steps)
            self.own, later = values["tau2"] * np.eye(years), []
        else:
            terms, covariance = moments(model, values, steps)
            self.shared = covariance.shared[0, 0]
            self.own = covariance.own[0] + values["tau2"] * np.eye(years)
            later = [] if model.stationary else [terms.memory[:, 0]]
        self.design, self.schedule = np.column_stack([steps, *later, np.ones(years)]), schedule
        picks = np.eye(years)[schedule]
        self.changes = self._turned(picks[1:] - picks[0], self.design[:, :-1])
        self.levels = None if values["gamma"] == 0 else self._turned(picks, self.design)

    def _turned(self, contrasts: Floats, design: Floats) -> _Turned:
        turn, shares, _ = diagonalise_times(
            *(contrasts @ x @ contrasts.T for x in (self.shared, self.own))
        )
        return _Turned(turn, shares, turn.T @ contrasts @ design)


def one_stratum_variances(
    timings: Sequence[Timing], plan: Plan, space: Floats, year: Integers
) -> Floats:
    """Return for each timing the variance from all counts, and from changes since the first."""
    permanent = plan.permanent_sites
    among = space[:permanent, :permanent]
    if plan.sites == permanent:
        diagonal, off = _tridiagonal(among)
    else:
        diagonal, in_space = np.linalg.eigh(among)
        later = permanent + np.argsort(year[permanent : plan.sites], kind="stable")
        one_off = _OneOff(
            year[later],
            space[later][:, later],
            space[later, :permanent] @ in_space,
            in_space.sum(axis=0),
        )

    def information(turned: _Turned) -> Floats:
        if plan.sites == permanent:
            return turned.information(permanent * _corner_of_inverse(diagonal, off, turned.shares))
        return turned.information(one_off.ones**2 @ _precisions(diagonal, turned.shares))

    variances = []
    for timing in timings:
        changes = whole = information(timing.changes)
        if timing.levels is not None:
            whole = information(timing.levels)
            if plan.sites > permanent:
                whole = whole + _added_information(timing, timing.levels, diagonal, one_off)
        variances.append([_variance(each, np.eye(len(each))[0]) for each in (whole, changes)])
    return np.array(variances)


def strata_variances(
    model: Spatial, values: Values, shares: Floats, plan: Plan, years: int, placed: Placement
) -> list[float]:
    """Return the same two variances for the strata's mean trend, by the solvers of a fit."""
    permanent, schedule = plan.permanent_sites, plan.schedule(years)
    site = np.r_[np.tile(np.arange(permanent), schedule.size), permanent : plan.sites]
    year = np.r_[schedule.repeat(permanent), placed.year[permanent : plan.sites]]
    order = np.argsort(year, kind="stable")
    # Levels so varied that they say nothing leave only the changes within each site.
    vague = 1e7 * (values["sigma2"] + values["tau2"])
    variances = []
    for sites, level in ((plan.sites, values["sigma2_level"]), (permanent, vague)):
        cells, stratum = order[site[order] < sites], placed.stratum[:sites]
        steps, time = np.unique(year[cells], return_inverse=True)
        pattern = Pattern(
            site[cells],
            time,
            np.ones_like(time),
            stratum,
            placed.distances[:sites, :sites],
            1.0 * steps,
        )
        terms, covariance = moments(model, {**values, "sigma2_level": level}, pattern.steps)
        kind = stratum[pattern.site]
        columns = [terms.trend[time, kind] * (kind == g) for g in range(shares.size)]
        columns += [] if model.stationary else [terms.memory[time, kind]]
        design = np.column_stack([*columns, *[np.ones(time.size)] * (level != vague)])
        information = design.T @ cheapest_solver(pattern)(pattern, covariance).solve(design)
        variances.append(
            _variance(information, np.r_[shares, np.zeros(len(design.T) - shares.size)])
        )
    return variances


class _OneOff(NamedTuple):
    year: Integers  # in order
    among: Floats  # their correlations
    across: Floats  # and those with the permanent plots' eigenvectors
    ones: Floats  # a constant, in those eigenvectors


def _added_information(timing: Timing, turned: _Turned, spectrum: Floats, plots: _OneOff) -> Floats:
    """Return what the one-off plots add, given the permanent ones."""
    year, across = plots.year, plots.across
    precisions = _precisions(spectrum, turned.shares)
    in_time = timing.shared[:, timing.schedule] @ turned.turn
    design = (
        timing.design[year] - (across * plots.ones @ precisions * in_time[year]) @ turned.design
    )
    rest = np.zeros((year.size, year.size))  # its lower triangle, a year's rows at a time
    for each, first, count in zip(
        *np.unique(year, return_index=True, return_counts=True), strict=True
    ):
        rows, end = slice(first, first + count), first + count
        weighted = (in_time * in_time[each] @ precisions.T)[year[:end]]
        weighted *= across[:end]
        rest[rows, :end] = plots.among[rows, :end] * timing.shared[each, year[:end]]
        rest[rows, :end] -= across[rows] @ weighted.T
    rest[np.diag_indices(year.size)] += timing.own[year, year]
    root = scipy.linalg.cholesky(rest.T, overwrite_a=True, check_finite=False)
    whitened = scipy.linalg.solve_triangular(root, design, trans="T", check_finite=False)
    return whitened.T @ whitened


def _precisions(spectrum: Floats, shares: Floats) -> Floats:
    return 1 / (spectrum[:, None] * shares + 1 - shares)


def _tridiagonal(space: Floats) -> tuple[Floats, Floats]:
    """Reduce R by a rotation whose first axis is the constant. That is all a trend needs of it."""
    bordered = np.ones((len(space) + 1,) * 2, order="F")
    bordered[1:, 1:] = space.T
    reduce = scipy.linalg.lapack.dsytrd
    _, diagonal, off, _, _ = reduce(
        bordered, lower=True, lwork=32 * len(bordered), overwrite_a=True
    )
    return diagonal[1:], off[1:]


@compiled
def _corner_of_inverse(diagonal: Floats, off: Floats, shares: Floats) -> Floats:
    """Return the first entry of the inverse of ``a T + (1 - a) I``, as a continued fraction."""
    corners = np.zeros(shares.size)
    for i in range(diagonal.size - 1, -1, -1):
        link = off[i] ** 2 if i < off.size else 0.0
        for k, share in enumerate(shares):
            corners[k] = 1 / (share * diagonal[i] + 1 - share - share * share * link * corners[k])
    return corners


def _variance(information: Floats, weights: Floats) -> float:
    """Return infinity where the visits are too few to tell the means apart."""
    size = np.sqrt(information.diagonal())
    spectrum, turn = np.linalg.eigh(information / size / size[:, None])
    return float((weights / size @ turn) ** 2 @ (1 / spectrum)) if spectrum[0] > 1e-11 else np.inf


def variances_on(
    placed: Placement, plans: Sequence[Plan], timings: Sequence[Sequence[Timing]], reach: float
) -> Floats:
    """Return the variances of every plan, each under its timings, at one range."""
    space = correlations(placed.distances, reach)
    pairs = zip(timings, plans, strict=True)
    return np.array([one_stratum_variances(each, plan, space, placed.year) for each, plan in pairs])
