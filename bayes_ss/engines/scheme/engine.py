"""The engine of an index."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.paths import Paths, evenly, joined
from bayes_ss.engines.scheme.binding import SchemeBinding
from bayes_ss.engines.scheme.marginal import SchemeMarginal, with_drift
from bayes_ss.engines.scheme.table import SchemeTable
from bayes_ss.engines.scheme.wholes import Wholes
from bayes_ss.engines.totals.wander import DRAWS_TO_MEASURE
from bayes_ss.spec.priors import Priors

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_ss.graph.nuts.target import Run, Target


class SchemeEngine(Engine):
    """Its one unit is the total of the series, or their geometric mean."""

    binding: SchemeBinding
    marginal: SchemeMarginal

    @cached_property
    def scheme(self) -> SchemeTable:
        """What an index tells of its table."""
        return SchemeTable(self.marginal)

    def pymc_model(self, form: str, priors: Priors, clones: int) -> "pm.Model":
        """Build the latent form."""
        from bayes_ss.graph.models.scheme import scheme_model

        if form != "latent" or clones > 1:
            raise DataError(self.why_not("cloning" if clones > 1 else f"{form} form"))
        binding, laplace = self.binding, self.binding.laplace
        return scheme_model(
            binding.model, binding.cells, binding.scales, laplace.drift, laplace.rough, priors
        )

    def pymc_target(self, form: str, priors: Priors) -> "Target":
        """Return the latent form."""
        from bayes_ss.graph.nuts.pymc_targets import LatentTarget

        built = self.pymc_model(form, priors, clones=1)
        kept = ["X", "sites", *(each.name for each in built.free_RVs if each.ndim)]
        return LatentTarget(
            lambda clones: self.pymc_model(form, priors, clones), self.variables(), kept
        )

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """Return the draws, with the whole that the sites' states give as `X`."""
        posterior = run.posterior
        logs = self._whole_of_sites(posterior, rng).states.reshape(posterior["X"].shape)
        posterior = posterior.assign(X=posterior["X"].copy(data=logs))
        return {"posterior": posterior, "sample_stats": run.statistics}

    def posterior_paths(
        self, posterior: "xr.Dataset", times: Floats, rng: np.random.Generator
    ) -> Paths:
        """Return the sampler's own paths. A fit that was saved without the sites has only `X`."""
        states = joined(posterior["X"])[..., None]
        paths = Paths(self.draws_of(posterior), self.layout.schedule, states)
        if "sites" in posterior:
            paths = replace(paths, summaries=self._whole_of_sites(posterior, rng).summaries)
        return with_drift(self.model, paths, rng)

    def walk(self, paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Run the total on as a random walk, with the drift and the noise of its own path."""
        state = paths.states[:, -1, 0]
        mu, sigma2 = paths.latent["mu"], paths.latent["sigma2"]
        for gap in np.diff(elapsed, prepend=0):
            state = state + mu * gap + np.sqrt(sigma2 * gap) * rng.standard_normal(len(paths))
            yield state[:, None]

    def observe(self, paths: Paths, states: Floats, rng: np.random.Generator) -> Floats:
        """Nobody counts the total."""
        return np.full(states.shape, np.nan)

    def _whole_of_sites(self, posterior: "xr.Dataset", rng: np.random.Generator) -> Paths:
        """Combine the sampler's draws of the sites."""
        states = np.moveaxis(joined(posterior["sites"]), 0, -1).copy()  # (site, time, draw)
        size, cells = states.shape[-1], self.binding.cells
        few = states[..., evenly(size, DRAWS_TO_MEASURE)]
        wholes = Wholes(cells, self.scheme.is_total, states.mean(axis=-1), few, size, rng)
        whole, groups = wholes.logs(states, slice(None), np.zeros(states.shape[:2]))
        return Paths({}, cells.times, whole[..., None], summaries=wholes.shares(groups))
