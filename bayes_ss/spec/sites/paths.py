"""Paths of the spatial model: drawn freely, or given the counts."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.sites import Sites
from bayes_ss.kernels.sites.pattern import Covariance, Solver, correlations
from bayes_ss.spec.evaluation import checked_values, with_derived
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Values
from bayes_ss.spec.sites.density import SiteDensity
from bayes_ss.spec.sites.layout import layout_of
from bayes_ss.spec.sites.model import Spatial, by_stratum, with_layout, with_range
from bayes_ss.spec.sites.moments import moments


class SitePaths(NamedTuple):
    """Each site's log abundance as (site, time), and its own level and trend as (site, 2)."""

    states: Floats
    effects: Floats


class SiteProcess:
    """The model at one set of values, at some steps: by default, those of the density's rows."""

    def __init__(self, density: SiteDensity, values: Values, steps: Floats | None = None) -> None:
        self.density, self.values, counted = density, values, density.pattern
        steps = counted.steps if steps is None else steps
        time = np.searchsorted(steps, counted.steps)[counted.time]
        self.pattern = replace(counted, time=time, steps=steps)
        terms, covariance = moments(density.model, values, steps)
        self.covariance: Covariance = covariance._replace(range=float(covariance.range))
        site, time = np.indices(self.pattern.shape).reshape(2, -1)
        design, offset = density.design(terms, site, time)
        beta = np.array([values[name] for name in density.means])
        self.mean = (design @ beta + offset).reshape(self.pattern.shape)
        self.design = design.reshape(*self.pattern.shape, -1)

    @cached_property
    def solver(self) -> Solver:
        """The factored covariance of the cells."""
        counted, covariance = self.density.pattern, self.covariance
        if counted.shape != self.pattern.shape:
            covariance = moments(self.density.model, self.values, counted.steps)[1]
        return self.density.solver(counted, covariance._replace(range=self.covariance.range))

    def draw(self, rng: np.random.Generator) -> SitePaths:
        """Run the recursion."""
        covariance, stratum = self.covariance, self.pattern.stratum
        (sites, times), strata = self.pattern.shape, len(self.pattern.members)
        in_space = matrix_root(correlations(self.pattern.distances, covariance.range))
        mixed = in_space @ rng.standard_normal((times, sites, strata))
        deviations = np.sum(matrix_root(covariance.noise)[:, stratum] * mixed, axis=2)
        for time in range(1, times):
            deviations[time] += covariance.slope[time, stratum] * deviations[time - 1]
        effects = np.sqrt(covariance.variance[stratum]) * rng.standard_normal((sites, 2))
        own = np.sum(covariance.loading[:, stratum] * effects, axis=2)
        return SitePaths(self.mean + (deviations + own).T, effects)

    def observe(self, states: Floats, rng: np.random.Generator) -> Floats:
        """Draw the rows: log abundances, or counts."""
        data, rows = self.density.data, self.density.rows
        time = np.searchsorted(self.pattern.steps, data.steps[rows])
        means = states[data.site_index[rows], time] - self.covariance.tau2 / 2
        return observer(self.density.model)._draw_rows(
            self.values, means[None], np.arange(time.size), data.effort[rows], rng
        )[0]

    def residual(self, y: Floats) -> Floats:
        """Return each cell's mean log abundance, less what the model expects of it."""
        expected = self.mean[self.pattern.site, self.pattern.time] - self.covariance.tau2 / 2
        return self.density.cell_means(y)[0] - expected

    def draw_given(self, y: Floats, rng: np.random.Generator) -> SitePaths:
        """Correct a free draw by the gap between the counts and its own."""
        free = self.draw(rng)
        gap = self.density.cell_means(y - self.observe(free.states, rng))[0]
        states, effects = self.response(self.solver.solve(gap[:, None]))
        return SitePaths(free.states + states[:, 0], free.effects + effects[:, 0])

    def response(self, columns: Floats) -> SitePaths:
        """Multiply by the covariance of the paths with the cells. Columns are the second axis."""
        covariance, stratum = self.covariance, self.pattern.stratum
        with_effects = covariance.loading[:, stratum] * covariance.variance[stratum]
        effects = np.einsum("sct,tse->sce", self.pattern.on_grid(columns), with_effects)
        return SitePaths(Solver(self.pattern, covariance).multiply(columns), effects)


def walk_sites(
    model: Spatial,
    data: Sites,
    draws: Values,
    states: Floats,
    level: Floats | float,
    eta: Floats | float,
    rng: np.random.Generator,
) -> Iterator[Floats]:
    """Yield the states as (draw, site) at each step after the last survey.

    The recursion is ``X' = X + gamma (ln K - X) + u - sigma2 / 2``.
    """
    gamma, rate = (
        np.transpose(by_stratum(model, draws, name))[:, data._stratum_index]
        for name in ("gamma", "r")
    )
    rate, sigma2 = rate + eta, draws["sigma2"][:, None]
    capacity = draws["mu"][:, None] + level + rate * data.steps[-1]
    if "omega" in draws:
        capacity = capacity + np.outer(draws["omega"], data.sites["covariate"])
    # Draws are repeated, and those with one range share the root of their correlations.
    ranges, group = np.unique(with_range(draws)["range"], return_inverse=True)
    roots = [matrix_root(correlations(data.distances, each)).T for each in ranges]
    members = np.split(np.argsort(group), np.cumsum(np.bincount(group))[:-1])
    while True:
        noise = rng.standard_normal(states.shape)
        for rows, root in zip(members, roots, strict=True):
            noise[rows] = noise[rows] @ root
        states = states + gamma * (capacity - states) + np.sqrt(sigma2) * noise - sigma2 / 2
        capacity = capacity + rate
        yield states


def simulate_sites(model: Spatial, params: Values, like: Sites, rng: np.random.Generator) -> Sites:
    """Simulate counts at the sites and times of some data."""
    model = with_layout(model, layout_of(like))
    process = SiteProcess(
        SiteDensity(model, like), with_derived(model, checked_values(model, params))
    )
    y = process.observe(process.draw(rng).states, rng)
    if not observer(model).counts and np.abs(y).max() > 700:
        raise DataError("The simulated abundance is beyond what a float can hold.")
    return like._with_abundance(y if observer(model).counts else np.exp(y) * like.effort)


def matrix_root(matrices: Floats) -> Floats:
    """Return square roots of matrices that may be singular, where rounding can dip below 0."""
    spectrum, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(np.maximum(spectrum, 0))[..., None, :]
