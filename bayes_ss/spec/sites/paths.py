"""Paths of the spatial model: drawn freely, or given the counts."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.sites import Sites
from bayes_ss.kernels.sites.pattern import CellCovariance, Covariance, Solver, correlations
from bayes_ss.spec.evaluation import checked_values, with_derived
from bayes_ss.spec.model import observer
from bayes_ss.spec.observation.contract import MOST_LOG_ABUNDANCE
from bayes_ss.spec.priors import Values
from bayes_ss.spec.sites.density import SiteDensity
from bayes_ss.spec.sites.layout import layout_of
from bayes_ss.spec.sites.model import Spatial, by_stratum, with_layout, with_range
from bayes_ss.spec.sites.moments import moments


class SitePaths(NamedTuple):
    """One draw of every site."""

    states: Floats  # (site, time): the log abundance
    effects: Floats  # (site, 2): its own level and trend


class SiteProcess:
    """The model at one set of values, at some steps: by default, those of the density's rows.

    `mean` is that of the states, as (site, time), and `design` is (site, time, mean parameter).
    """

    def __init__(self, density: SiteDensity, values: Values, steps: Floats | None = None) -> None:
        self.density = density
        self.values = values
        counted = density.pattern
        if steps is None:
            steps = counted.steps
        time_of_cell = np.searchsorted(steps, counted.steps)[counted.time]
        self.pattern = replace(counted, time=time_of_cell, steps=steps)
        terms, covariance = moments(density.model, values, steps)
        self.covariance: Covariance = covariance._replace(range=float(covariance.range))
        site, time = np.indices(self.pattern.shape).reshape(2, -1)
        columns, offset = density.design(terms, site, time)
        beta = np.array([values[name] for name in density.means])
        self.mean = (columns @ beta + offset).reshape(self.pattern.shape)
        self.design = columns.reshape(*self.pattern.shape, -1)

    @cached_property
    def solver(self) -> Solver:
        """The factored covariance of the cells."""
        counted = self.density.pattern
        covariance = self.covariance
        if counted.shape != self.pattern.shape:  # leave out the steps that have no count
            _, covariance = moments(self.density.model, self.values, counted.steps)
        return self.density.solver(counted, covariance._replace(range=self.covariance.range))

    def draw(self, rng: np.random.Generator) -> SitePaths:
        """Draw freely: the mean, plus autoregressive deviations, plus each site's own effects."""
        covariance = self.covariance
        stratum = self.pattern.stratum
        sites, times = self.pattern.shape
        strata = len(self.pattern.members)
        # Noise is correlated in space and then across strata, and each site takes its stratum's.
        spatial_root = matrix_root(correlations(self.pattern.distances, covariance.range))
        fields = spatial_root @ rng.standard_normal((times, sites, strata))
        deviations = np.sum(matrix_root(covariance.noise)[:, stratum] * fields, axis=2)
        for time in range(1, times):
            deviations[time] += covariance.slope[time, stratum] * deviations[time - 1]
        effects = np.sqrt(covariance.variance[stratum]) * rng.standard_normal((sites, 2))
        from_effects = np.sum(covariance.loading[:, stratum] * effects, axis=2)
        return SitePaths(self.mean + (deviations + from_effects).T, effects)

    def observe(self, states: Floats, rng: np.random.Generator) -> Floats:
        """Draw the rows: log abundances, or counts."""
        data = self.density.data
        rows = self.density.rows
        time = np.searchsorted(self.pattern.steps, data.steps[rows])
        # Less tau2 / 2, so that a lognormal count has the abundance as its mean.
        log_means = states[data.site_index[rows], time] - self.covariance.tau2 / 2
        return observer(self.density.model)._draw_rows(
            self.values,
            paths=log_means[None],
            index=np.arange(time.size),
            effort=data.effort[rows],
            rng=rng,
        )[0]

    def residual(self, y: Floats) -> Floats:
        """Return each cell's mean log abundance, less what the model expects of it."""
        expected = self.mean[self.pattern.site, self.pattern.time] - self.covariance.tau2 / 2
        return self.density.cell_means(y).means - expected

    def draw_given(self, y: Floats, rng: np.random.Generator) -> SitePaths:
        """Draw given the rows, by correcting a free draw x that has the rows y(x).

        ``x + Cov(x, y) inv(Var y) (y - y(x))``
        """
        free = self.draw(rng)
        discrepancy = self.density.cell_means(y - self.observe(free.states, rng)).means
        correction = self.response(self.solver.solve(discrepancy[:, None]))
        return SitePaths(
            states=free.states + correction.states[:, 0],
            effects=free.effects + correction.effects[:, 0],
        )

    def response(self, columns: Floats) -> SitePaths:
        """Multiply by the covariance of the paths with the cells. Columns are the second axis."""
        covariance = self.covariance
        stratum = self.pattern.stratum
        state_with_effect = covariance.loading[:, stratum] * covariance.variance[stratum]
        effects = np.einsum("sct,tse->sce", self.pattern.on_grid(columns), state_with_effect)
        return SitePaths(CellCovariance(self.pattern, covariance).multiply(columns), effects)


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

    The recursion is ``X' = X + gamma (ln K - X) + u - sigma2 / 2``. `level` and `eta` are the
    sites' own levels and trends.
    """

    def by_site(name: str) -> Floats:
        return np.transpose(by_stratum(model, draws, name))[:, data._stratum_index]

    gamma = by_site("gamma")
    rate = by_site("r") + eta
    sigma2 = draws["sigma2"][:, None]
    log_capacity = draws["mu"][:, None] + level + rate * data.steps[-1]
    if "omega" in draws:
        log_capacity = log_capacity + np.outer(draws["omega"], data.sites["covariate"])
    # Draws are repeated, and those with one range share the root of their correlations.
    ranges, range_of_draw = np.unique(with_range(draws)["range"], return_inverse=True)
    roots = [matrix_root(correlations(data.distances, distance)).T for distance in ranges]
    draws_by_range = np.split(np.argsort(range_of_draw), np.cumsum(np.bincount(range_of_draw))[:-1])
    while True:
        noise = rng.standard_normal(states.shape)
        for rows, root in zip(draws_by_range, roots, strict=True):
            noise[rows] = noise[rows] @ root
        states = states + gamma * (log_capacity - states) + np.sqrt(sigma2) * noise - sigma2 / 2
        log_capacity = log_capacity + rate
        yield states


def simulate_sites(model: Spatial, params: Values, like: Sites, rng: np.random.Generator) -> Sites:
    """Simulate counts at the sites and times of some data."""
    model = with_layout(model, layout_of(like))
    density = SiteDensity(model, like)
    process = SiteProcess(density, with_derived(model, checked_values(model, params)))
    y = process.observe(process.draw(rng).states, rng)
    if observer(model).counts:
        return like._with_abundance(y)
    if np.abs(y).max() > MOST_LOG_ABUNDANCE:
        raise DataError("The simulated abundance is beyond what a float can hold.")
    return like._with_abundance(np.exp(y) * like.effort)


def matrix_root(matrices: Floats) -> Floats:
    """Return square roots of matrices that may be singular, where rounding can dip below 0."""
    eigenvalues, eigenvectors = np.linalg.eigh(matrices)
    return eigenvectors * np.sqrt(np.maximum(eigenvalues, 0))[..., None, :]
