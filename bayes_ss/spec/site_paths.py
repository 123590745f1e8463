"""Paths of the spatial model: drawn freely, or given the counts."""

from typing import NamedTuple

import numpy as np

from bayes_ss._errors import DataError
from bayes_ss.data.sites import Sites
from bayes_ss.kernels.jit import Floats
from bayes_ss.kernels.sites.pattern import Covariance, Solver, correlations
from bayes_ss.spec.evaluation import checked_values, with_derived
from bayes_ss.spec.parameters import Values
from bayes_ss.spec.site_density import SiteDensity
from bayes_ss.spec.site_layout import layout_of
from bayes_ss.spec.site_moments import moments
from bayes_ss.spec.spatial import Spatial


class Paths(NamedTuple):
    """Each site's log abundance at each time, and its own trend."""

    states: Floats
    eta: Floats


class SiteProcess:
    """The model at one set of values, at the times of its data."""

    def __init__(self, density: SiteDensity, values: Values) -> None:
        self.density, self.values, self.pattern = density, values, density.pattern
        course, covariance = moments(density.model, values, self.pattern.steps)
        self.covariance: Covariance = covariance._replace(range=float(covariance.range))
        site, time = np.indices(self.pattern.shape).reshape(2, -1)
        self.design, offset = density.design(course, site, time)
        beta = np.array([values[name] for name in density.means])
        self.mean = (self.design @ beta + offset).reshape(self.pattern.shape)

    def draw(self, rng: np.random.Generator) -> Paths:
        """Run the recursion."""
        covariance, stratum = self.covariance, self.pattern.stratum
        (sites, times), strata = self.pattern.shape, len(self.pattern.members)
        in_space = _root(correlations(self.pattern.distances, covariance.range))
        mixed = in_space @ rng.standard_normal((times, sites, strata))
        deviations = np.sum(_root(covariance.noise)[:, stratum] * mixed, axis=2)
        for time in range(1, times):
            deviations[time] += covariance.slope[time, stratum] * deviations[time - 1]
        effects = np.sqrt(covariance.variance[stratum]) * rng.standard_normal((sites, 2))
        own = np.sum(covariance.loading[:, stratum] * effects, axis=2)
        return Paths(self.mean + (deviations + own).T, effects[:, 1])

    def observe(self, states: Floats, rng: np.random.Generator) -> Floats:
        """Draw the rows: log abundances, or counts."""
        data, model = self.density.data, self.density.model
        rows = states[data.site_index, data.time_index] - self.covariance.tau2 / 2
        return model._observer.draw(
            self.values, rows[None], np.arange(len(data)), data.effort, rng
        )[0]

    def draw_given(self, y: Floats, rng: np.random.Generator) -> Paths:
        """Correct a free draw by the gap between the counts and its own."""
        free, solver = self.draw(rng), self.solver()
        gap = self.density.cell_means(y - self.observe(free.states, rng))[0]
        states, eta = self.response(solver, solver.solve(gap[:, None]))
        return Paths(free.states + states[:, 0], free.eta + eta[:, 0])

    def solver(self) -> Solver:
        """Factor the covariance of the cells."""
        return self.density.solver(self.pattern, self.covariance)

    def response(self, solver: Solver, columns: Floats) -> Paths:
        """Multiply by the covariance of the paths with the cells. Columns are the second axis."""
        stratum = self.pattern.stratum
        with_eta = self.covariance.loading[:, stratum, 1] * self.covariance.variance[stratum, 1]
        eta = np.einsum("sct,ts->sc", self.pattern.on_grid(columns), with_eta)
        return Paths(solver.multiply(columns), eta)


def simulate_sites(model: Spatial, params: Values, like: Sites, rng: np.random.Generator) -> Sites:
    """Simulate counts at the sites and times of some data."""
    model = model._on(layout_of(like))
    process = SiteProcess(
        SiteDensity(model, like), with_derived(model, checked_values(model, params))
    )
    y = process.observe(process.draw(rng).states, rng)
    if not model._observer.counts and np.abs(y).max() > 700:
        raise DataError("The simulated abundance is beyond what a float can hold.")
    return like._with_abundance(y if model._observer.counts else np.exp(y) * like.effort)


def _root(matrices: Floats) -> Floats:
    """Return square roots of matrices that may be singular, where rounding can dip below 0."""
    spectrum, vectors = np.linalg.eigh(matrices)
    return vectors * np.sqrt(np.maximum(spectrum, 0))[..., None, :]
