"""The engines of the spatial model: on its exact marginal, or sampled if it has counts."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.paths import Draws, Paths, joined
from bayes_ss.engines.residuals import REPLICATES, Residual, ranked_residuals
from bayes_ss.engines.spatial.binding import EFFECTS, GaussianSpatialBinding, SpatialBinding
from bayes_ss.engines.spatial.effects import SpatialEffects
from bayes_ss.engines.spatial.gaussian import SpatialLikelihood
from bayes_ss.engines.totals.units import (
    coverage_of,
    last_shares,
    moves_to_shares,
    with_kept_shares,
)
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.priors import Priors, Values
from bayes_ss.spec.series import every_step
from bayes_ss.spec.sites.paths import walk_sites

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_ss.graph.models.given_draws import GivenDraws
    from bayes_ss.graph.nuts.target import Run, Target


class SpatialEngine(Engine):
    """The PyMC model, the totals and the future, whatever is observed."""

    binding: SpatialBinding

    @property
    def site_effects(self) -> SpatialEffects:
        """What it says of each site's own level and trend."""
        return SpatialEffects(self.binding, None)

    def pymc_model(
        self, form: str, priors: Priors, clones: int, guided: bool = False
    ) -> "pm.Model":
        """Build a PyMC model. A guided one mixes better, but cannot draw from its prior."""
        from bayes_ss.graph.models.spatial import sites_model

        binding = self.binding
        return sites_model(
            binding.model, binding.data, binding.scales, form, priors, clones, guided
        )

    def pymc_target(self, form: str, priors: Priors) -> "Target":
        """Return the guided PyMC model."""
        from bayes_ss.graph.nuts.pymc_targets import LatentTarget, SitesTarget
        from bayes_ss.graph.nuts.target import LATENT_SITES

        def build(clones: int) -> "pm.Model":
            return self.pymc_model(form, priors, clones, guided=True)

        if form != "latent":
            return SitesTarget(build(1), self.variables())
        target = LatentTarget(build, self.variables(), ["X", *EFFECTS])
        target.stopping = LATENT_SITES  # many sites need fewer clones
        return target

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """Add the observed rows."""
        import xarray as xr

        from bayes_ss.engines.arviz_groups import sampler_groups

        observed = xr.Dataset({"y": ("observation", self.binding.y)})
        return sampler_groups(run, fixed={}) | {"observed_data": observed}

    def shocks_given(
        self, given: "GivenDraws", draws: Draws, variables: Draws, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """Work them out from the states and the sites' effects."""
        from bayes_ss.graph.models.spatial_shocks import shocks_given_states

        binding = self.binding
        return given.evaluate(shocks_given_states(given.built, binding.model, binding.data), rng)

    def totalled(self, paths: Paths, rng: np.random.Generator) -> Paths:
        """Also note how far each site's last state is from its share, for the total's future."""
        if len(self.layout.units) < 2:
            return paths
        coverage = coverage_of(paths, self.layout.unit_index, self.data.time)
        paths = with_kept_shares(paths, coverage, rng)
        moves = np.tile(moves_to_shares(paths, coverage)[-1], (len(paths), 1))
        return replace(paths, latent=paths.latent | {"moves": moves})

    def walk(self, paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Run the recursion from each site's state, level and trend."""
        binding = self.binding
        if binding.has_levels and "level" not in paths.latent:
            raise DataError("This saved fit does not hold the sites' own levels. Fit it again.")
        level, eta = paths.latent.get("level", 0.0), paths.latent.get("eta", 0.0)
        last = paths.states[:, -1]
        steps = walk_sites(binding.model, binding.data, paths.values, last, level, eta, rng)
        for gap in np.diff(np.round(elapsed), prepend=0):
            for _ in range(int(gap) - 1):
                next(steps)
            yield next(steps)

    def growth_of_total(self, paths: Paths, states: Floats, elapsed: float) -> Floats:
        """Add up the sites at their shares, each with the share-weighted mean of their trends."""
        trends, moves = self.site_effects.trends(paths).mean, paths.latent["moves"]
        excess = trends - (trends @ last_shares(paths, moves))[:, None]
        now = paths.states[:, -1] + moves
        later = states + moves - excess * elapsed
        return np.logaddexp.reduce(later, axis=1) - np.logaddexp.reduce(now, axis=1)

    def observe(self, paths: Paths, states: Floats, rng: np.random.Generator) -> Floats:
        """Count each site once. A lognormal count has the mean exp(X)."""
        tau2 = np.reshape(paths.values.get("tau2", 0), (-1, 1))
        return super().observe(paths, states - tau2 / 2, rng)

    def _sampled_paths(self, posterior: "xr.Dataset") -> Paths:
        variables = {name: joined(posterior[name]) for name in ("X", *EFFECTS) if name in posterior}
        times = posterior["X"]["time"].to_numpy()
        return self.binding.paths_of(self.draws_of(posterior), variables, times)

    def _edge_flag(self, name: str, value: float) -> str:
        if variable_name(name) == "gamma":
            return "no_autocorrelation" if value == 1 else "no_density_dependence"
        return super()._edge_flag(name, value)


class SpatialGaussianEngine(SpatialEngine):
    """Lognormal rows, which NUTS samples on their marginal."""

    forms = ("marginal", "latent")
    binding: GaussianSpatialBinding
    marginal: SpatialLikelihood

    @property
    def site_effects(self) -> SpatialEffects:
        """The same, which its likelihood also gives exactly at one set of values."""
        return SpatialEffects(self.binding, self.marginal)

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """On the marginal, draw the paths from their conditional law."""
        groups = super().groups(run, rng)
        if "X" in run.posterior:
            return groups
        times = every_step(self.data.times)  # as the latent form has them
        paths = self.marginal.paths(self.draws_of(run.posterior), times, rng)
        dims, shape = ("chain", "draw", "site"), (*run.positions.shape[:2], len(self.layout.units))
        added = {"X": ((*dims, "time"), paths.states.swapaxes(1, 2).reshape(*shape, -1))}
        effects = {name: (dims, draws.reshape(shape)) for name, draws in paths.latent.items()}
        posterior = run.posterior.assign(added).assign(effects)
        coords = {"site": self.layout.units, "time": paths.times}
        return groups | {"posterior": posterior.assign_coords(coords)}

    def posterior_paths(
        self, posterior: "xr.Dataset", times: Floats, rng: np.random.Generator
    ) -> Paths:
        """Return the sampler's own paths if they are whole, and otherwise draw them again."""
        lacks_levels = self.binding.has_levels and "level" not in posterior
        if lacks_levels or not np.isin(times, posterior["X"]["time"]).all():
            return super().posterior_paths(posterior, times, rng)
        return self._sampled_paths(posterior)

    def twin_target(self, form: str, priors: Priors) -> "Target | None":
        """Record the marginal, under the default priors, if its covariance is a product."""
        from bayes_ss.graph.nuts.traced_spatial import SeparableTarget

        separable = self.binding.separable
        if priors or separable is None or form == "latent":
            return None
        return SeparableTarget(separable, self.binding.priors)


class SpatialLatentEngine(SpatialEngine):
    """Counts at many sites. A sampled fit has the paths that NUTS draws."""

    def posterior_paths(
        self, posterior: "xr.Dataset", times: Floats, rng: np.random.Generator
    ) -> Paths:
        """Return the sampler's own paths."""
        return self._sampled_paths(posterior)

    def residuals(self, values: Values, posterior: "xr.Dataset | None") -> list[Residual]:
        """Rank each count among those that one posterior draw of the states would give."""
        if posterior is None:
            return self.marginal.residuals(values)
        binding, data, rng = self.binding, self.binding.data, np.random.default_rng(0)
        path = self._sampled_paths(posterior).last_draw()
        states = path.at(data.times)[0]
        signals = np.tile(states[data.time_index, data.site_index], (REPLICATES, 1))
        rows = np.arange(len(data))
        replicates = binding.law._draw_rows(path.values, signals, rows, data.effort, rng)
        return ranked_residuals(binding, states, binding.y, replicates, rng)

    def twin_target(self, form: str, priors: Priors) -> "Target | None":
        """Record the latent form of one stratum, under the default priors."""
        from bayes_ss.graph.nuts.traced_spatial import CountedTarget

        binding = self.binding
        if priors or self.observation not in ("poisson", "negbin") or len(binding.model.strata) > 1:
            return None
        return CountedTarget(binding.model, binding.data, binding.priors)
