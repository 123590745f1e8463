"""The engines of several series."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.engines.backcast import drift_of_total
from bayes_ss.engines.engine import Engine, count_once, variance_combinations
from bayes_ss.engines.joint.binding import JointBinding
from bayes_ss.engines.joint.gaussian import JointLikelihood
from bayes_ss.engines.paths import Draws, Paths, joined
from bayes_ss.engines.residuals import REPLICATES, Residual, ranked_residuals
from bayes_ss.engines.search.surface import Mode
from bayes_ss.engines.totals.units import (
    coverage_of,
    last_shares,
    moves_to_shares,
    with_kept_shares,
)
from bayes_ss.engines.vector.shocks import shocks_of
from bayes_ss.spec.joint import matrices
from bayes_ss.spec.joint.checks import exact_rows
from bayes_ss.spec.joint.design import JointDesign
from bayes_ss.spec.known_errors import by_draw
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.priors import Priors, Values

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_ss.graph.models.given_draws import GivenDraws
    from bayes_ss.graph.nuts.pymc_targets import LatentTarget
    from bayes_ss.graph.nuts.target import Run, Target

_UNREGULATED = 0.999  # a persistence above this is 1 to within the search


class JointEngine(Engine):
    """The PyMC model, the totals and the future, whatever is observed."""

    binding: JointBinding

    def edge_flags(self, mode: Mode) -> list[str]:
        """Name the edges, which may concern only some of the series."""
        flags = [self._edge_flag(name, 0) for name in mode.edges if variable_name(name) != "b"]
        if self.binding.may_run_backward(mode.values):
            flags.append("explosive")
        elif mode.values.get("persistence", 0) > _UNREGULATED:
            flags.append("no_density_dependence")
        return list(dict.fromkeys(flags))

    def pymc_model(
        self, form: str, priors: Priors, clones: int, guided: bool = False
    ) -> "pm.Model":
        """Build a PyMC model. A guided one mixes better, but cannot draw from its prior."""
        from bayes_ss.graph.models.joint import joint_model

        if form not in self.forms:
            raise DataError(self.why_not(form))
        binding = self.binding
        return joint_model(binding.design, binding.y, binding.scales, form, priors, clones, guided)

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """Return the sampler's draws, which on the latent form have the states."""
        from bayes_ss.engines.arviz_groups import sampler_groups

        return sampler_groups(run, self.binding.constants)

    def shocks_given(
        self, given: "GivenDraws", draws: Draws, variables: Draws, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """Work them out from the states, whose later entries are any pooled drifts."""
        units = self.binding.design.units
        states = variables["X"].reshape(*variables["X"].shape[:2], units)
        if not self.binding.structure.is_pooled:
            return {"shocks": shocks_of(self.binding, draws, states, rng)[:, None]}
        drifts = variables["eta"] if "eta" in variables else variables["other_states"][:, 0]
        states = np.concatenate(np.broadcast_arrays(states, drifts[:, None]), axis=-1)
        shocks = shocks_of(self.binding, draws, states, rng)
        return {"shocks": shocks[:, None, :, :units], "drift_shocks": shocks[:, :1, units:]}

    def totalled(self, paths: Paths, rng: np.random.Generator) -> Paths:
        """Also hold each population at its share outside its counts, and draw the total's drift.

        Species that act on one another have no shares to keep.
        """
        structure = self.binding.structure
        if structure.size == 1 or any(on != of for on, of in structure.slopes):
            return paths
        coverage = coverage_of(paths, self.layout.unit_index, self.data.time)
        paths = with_kept_shares(paths, coverage, rng)
        paths = replace(paths, states=paths.states + moves_to_shares(paths, coverage))
        has_one_drift = len(set(structure.drifts)) == 1 and not structure.is_pooled
        if structure.slopes or has_one_drift:
            return paths
        # What the terms added in the past is no part of a drift, since `walk` adds them again.
        values = {name: column[:, None] for name, column in paths.values.items()}
        of_terms = self.binding.design.pushes(values, np.zeros(structure.size)).sum(axis=-2)
        drift = drift_of_total(paths, rng).mu - of_terms @ last_shares(paths) / np.ptp(paths.times)
        return replace(paths, latent=paths.latent | {"drift_of_total": drift})

    def walk(self, paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Apply ``x = slope x + push + sqrt(gap) root z``, and any pooled drifts of their own."""
        ahead, wanted = self.binding.design_ahead(elapsed)
        assert isinstance(ahead, JointDesign)
        latent, state = paths.latent, paths.states[:, -1]
        values = {name: column[:, None] for name, column in paths.values.items()}
        steady = ahead.steady_growth(values, latent.get("slope", np.eye(1))[:, None], np)
        for step, gap in enumerate(ahead.steps[1]):
            push = ahead.pushes(values, steady, slice(step, step + 1))[..., 0, :]
            if "slope" in latent:
                state = np.einsum("dij,dj->di", latent["slope"], state)
            shocks = np.einsum("dij,dj->di", latent["root"], rng.standard_normal(state.shape))
            state = state + push + np.sqrt(gap) * shocks
            if self.binding.structure.is_pooled:
                state = state + gap * latent["others"]
            if step in wanted:
                yield state

    def growth_of_total(self, paths: Paths, states: Floats, elapsed: float) -> Floats:
        """Average the random walks at the last shares, with the total's drift for their own."""
        structure = self.binding.structure
        if structure.slopes:
            return super().growth_of_total(paths, states, elapsed)
        changes = states - paths.states[:, -1]
        if "drift_of_total" in paths.latent:
            drifts = matrices.vector_of(structure.drifts, paths.values)
            if structure.is_pooled:
                drifts = drifts + paths.latent["others"]
            changes += (paths.latent["drift_of_total"][:, None] - drifts) * elapsed
        return changes @ last_shares(paths)

    def observe(self, paths: Paths, states: Floats, rng: np.random.Generator) -> Floats:
        """Count each population by its first series, at the latest effort."""
        binding, counts = self.binding, []
        for unit in range(binding.structure.size):
            series = int(np.argmax(binding.structure.population_of == unit))
            effort = self.data.effort[self.layout.series_index == series][-1:]
            values = binding.design.as_series(paths.values, series)
            counts.append(count_once(binding.law, values, states[:, [unit]], effort, rng))
        return np.hstack(counts)

    def _edge_flag(self, name: str, value: float) -> str:
        design, kind = self.binding.design, variable_name(name)
        if kind in ("rho", "partial"):
            return "singular_noise"
        if kind == "sigma2_trend":
            return "equal_drifts"
        if kind == "tau2" and design.known_variance[[x == name for x in design.error_names]].all():
            return "known_errors_suffice"
        if kind in ("sigma2", "tau2") and name != kind:  # that of only some of them
            return "variance_at_zero"
        return super()._edge_flag(name, value)

    def _latent_target(self, priors: Priors) -> "LatentTarget":
        from bayes_ss.graph.nuts.pymc_targets import LatentTarget

        return LatentTarget(
            lambda clones: self.pymc_model("latent", priors, clones, guided=True),
            self.variables(),
            ["X", "eta"],
        )


class JointGaussianEngine(JointEngine):
    """Lognormal rows, which NUTS samples on their marginal."""

    forms = ("marginal", "latent")
    marginal: JointLikelihood

    @property
    def combinations(self) -> dict[str, Callable[[Draws], Floats]]:
        """The total of the two variances, if all series share them."""
        return variance_combinations(self.binding)

    def pymc_target(self, form: str, priors: Priors) -> "Target":
        """Return the marginal, unless the latent form is asked for and differs from it."""
        from bayes_ss.engines.vector.targets import CollapsedTarget

        if self._has_latent(form):
            return self._latent_target(priors)
        return CollapsedTarget(self.marginal, priors)

    def twin_target(self, form: str, priors: Priors) -> "Target | None":
        """Return the marginal under the default priors."""
        if self._has_latent(form) or priors or not self.binding.shapes:
            return None
        from bayes_ss.engines.joint.target import JointTarget

        return JointTarget(self.marginal)

    def _has_latent(self, form: str) -> bool:
        return form == "latent" and not exact_rows(self.binding.design).any()

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """On the marginal, add the states, predicted rows and pointwise log-likelihoods."""
        from bayes_ss.engines.vector.given_parameters import groups_given_parameters

        groups = super().groups(run, rng)
        if "X" in run.posterior:
            return groups
        draws = self.draws_of(run.posterior)
        return groups | groups_given_parameters(self.marginal, run, draws, rng)


class JointLatentEngine(JointEngine):
    """Rows that are not lognormal. A sampled fit has the paths that NUTS draws."""

    def pymc_target(self, form: str, priors: Priors) -> "Target":
        """Return the guided latent form."""
        from bayes_ss.graph.nuts.target import LATENT_SITES

        target = self._latent_target(priors)
        target.stopping = LATENT_SITES  # many series need fewer clones
        return target

    def posterior_paths(
        self, posterior: "xr.Dataset", times: Floats, rng: np.random.Generator
    ) -> Paths:
        """Return the sampler's own paths."""
        variables = {name: joined(posterior[name]) for name in ("X", "eta") if name in posterior}
        return self.binding.paths_of(self.draws_of(posterior), variables)

    def residuals(self, values: Values, posterior: "xr.Dataset | None") -> list[Residual]:
        """Rank each count among those that one posterior draw of the states would give."""
        if posterior is None:
            return self.marginal.residuals(values)
        binding, design, rng = self.binding, self.binding.design, np.random.default_rng(0)
        path = self.posterior_paths(posterior, design.times, rng).last_draw()
        draw = {name: column[0] for name, column in path.values.items()}
        signal = path.states[0, design.time_index, design.unit_index] + design.offset(draw)
        signals = np.tile(signal, (REPLICATES, 1))
        replicates = design.draw_rows(by_draw(draw), signals, rng)
        by_series = path.at(self.data.times)[0][:, binding.structure.population_of]
        return ranked_residuals(binding, by_series, binding.y, replicates, rng)
