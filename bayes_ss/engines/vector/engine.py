"""The engines of one population whose state is a vector."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_choice
from bayes_ss.engines.engine import Engine, variance_combinations
from bayes_ss.engines.passage import passage_at_steps, passage_between_steps
from bayes_ss.engines.paths import Draws, Paths, Trajectory
from bayes_ss.engines.search.surface import Mode
from bayes_ss.engines.vector.binding import VectorBinding
from bayes_ss.engines.vector.gaussian import GaussianLikelihood
from bayes_ss.engines.vector.likelihood import VectorLikelihood
from bayes_ss.engines.vector.shocks import shocks_of
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.known_errors import by_draw
from bayes_ss.spec.nonlinear import dot
from bayes_ss.spec.priors import Priors, Values
from bayes_ss.spec.registry import is_built_in
from bayes_ss.spec.system import lower_root

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_ss.graph.models.given_draws import GivenDraws
    from bayes_ss.graph.nuts.target import Run, Target

_FLAG_OF_MEMORY = {1: "no_density_dependence", 0: "no_autocorrelation", -1: "perfect_alternation"}


class VectorEngine(Engine):
    """Rows of any law, which NUTS samples on the latent form."""

    binding: VectorBinding
    marginal: VectorLikelihood

    def edge_flags(self, mode: Mode) -> list[str]:
        """Name the edges. Without process noise the memory is idle, and its edge means nothing."""
        model = self.model
        flags = ["no_autocorrelation"] if mode.white_noise else []
        for name in mode.edges:
            is_memory = model._has_stationary_law and name in ("theta", "c")
            if mode.white_noise and (is_memory or name == model._process_variance):
                continue
            if is_memory:
                flags.append(_FLAG_OF_MEMORY[round(mode.values["c"])])
            elif (
                name == "tau2"
                and mode.values[name] == 0
                and self.binding.design.known_variance.any()
            ):
                flags.append("known_errors_suffice")
            else:
                flags.append(self._edge_flag(name, mode.values[name]))
        if self.binding.may_run_backward(mode.values):
            flags.append("explosive")
        return list(dict.fromkeys(flags))

    def pymc_model(self, form: str, priors: Priors, clones: int) -> "pm.Model":
        """Build an ordinary PyMC model."""
        from bayes_ss.graph.models.vector import vector_model

        if form not in self.forms:
            raise DataError(self.why_not(form))
        binding = self.binding
        return vector_model(binding.design, binding.y, binding.scales, form, priors, clones)

    def pymc_target(self, form: str, priors: Priors) -> "Target":
        """Return the latent form, in coordinates that follow the data."""
        from bayes_ss.engines.vector.targets import latent_target

        return latent_target(self.marginal, priors)

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """Return the sampler's draws, which on the latent form have the states."""
        from bayes_ss.engines.arviz_groups import sampler_groups

        return sampler_groups(run, self.binding.constants)

    def shocks_given(
        self, given: "GivenDraws", draws: Draws, variables: Draws, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """Work them out from the whole state."""
        states = variables["X"][..., None]
        if "other_states" in variables:
            states = np.concatenate([states, variables["other_states"]], axis=-1)
        shocks = shocks_of(self.binding, draws, states, rng)
        return {"shocks": shocks.transpose(0, 2, 1)[:, :, None]}

    def walk(self, paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Apply the transition. The state is a list of its entries, each of the shape (draw,)."""
        values = with_derived(self.model, paths.values)
        ahead, wanted = self.binding.design_ahead(elapsed)
        state = [paths.states[:, -1, 0], *paths.latent["others"].T]
        for step in range(ahead.times.size - 1):
            with np.errstate(all="ignore"):  # of the derived quantities
                slope, shift, noise = ahead.transition(values, np, slice(step, step + 1))
            root = lower_root(noise, np)
            normals = rng.standard_normal((len(state), len(paths)))
            state = [
                shift[i] + dot(slope[i], state) + dot(root[i], list(normals))
                for i in range(len(state))
            ]
            if step in wanted:
                yield state[0][:, None]

    def observe(self, paths: Paths, states: Floats, rng: np.random.Generator) -> Floats:
        """Count as at the last survey, with no season or detection, and the median known error."""
        design = self.binding.design
        walks = {
            x.walk_key: paths.latent[x.walk_key][:, -1]
            for x in design.walks
            if x.walk_key in paths.latent
        }
        values = design.at_rows(paths.values | walks, np, design.rows[-1:])
        if self.data.se_log is not None:
            values = design.row_errors.for_one_count(self.binding.law, values)
        return super().observe(replace(paths, values=dict(values)), states, rng)

    def passage(
        self, paths: Paths, thresholds: Floats, elapsed: Floats, rng: np.random.Generator
    ) -> Floats:
        """In continuous time, add the chance of a dip between two steps."""
        # The noise of a user's vector state need not be a Brownian motion.
        is_diffusion = is_built_in(self.model) or not self.model._is_vector
        if self.layout.whole_steps or not is_diffusion:
            return passage_at_steps(self.walk, paths, thresholds, elapsed, rng)

        # The dips depend on the variance to come, which is nearest to that of the last step.
        def at_last_step(values: Values) -> Values:
            with np.errstate(all="ignore"):  # of the derived quantities
                return self.binding.design.at_steps(values, np, slice(-1, None))

        return passage_between_steps(
            self.model, self.walk, paths, thresholds, elapsed, rng, at_last_step
        )

    @property
    def assumptions(self) -> list[str]:
        """What becomes of each parameter that varies, and of the removals."""
        design = self.binding.design
        sentences = [each.future for each in design.covariates.varying]
        if self.model.terms.removed is not None:
            plan = (
                "none"
                if design.planned is None
                else ", then ".join(f"{x:g}" for x in design.planned)
            )
            sentences.append(
                f"From the last survey on it removes {plan} at each step, unless the table gives "
                "a removal for that time."
            )
        return sentences

    def trajectory(self, name: str, paths: Paths, rng: np.random.Generator) -> Trajectory | None:
        """Return another entry of the state, or a parameter in each step or at each survey."""
        design = self.binding.design
        others, walks = self._hidden_paths(paths, rng)
        names = [f"state[{number}]" for number in range(1, others.shape[-1] + 1)]
        names[: len(self.model._other_states)] = self.model._other_states
        varying = {each.name: each for each in design.covariates.varying}
        if not (names or varying):
            return None
        check_choice(f"state or varying parameter of {self.model.name}", name, [*names, *varying])
        if name in names:
            return Trajectory(design.times, {name: others[..., names.index(name)]})

        values = by_draw(paths.values)
        if varying[name].acts_on_rows:
            times, rows = self.data.times, np.searchsorted(self.data.time, self.data.times)
            values |= {key: walk[:, design.time_positions(times)] for key, walk in walks.items()}
            return Trajectory(times, {name: design.at_rows(values, np, rows)[name]})
        if not design.covariates.has_knots:  # so the step from the last survey is known too
            design = design.through(design.times[-1:] + self.layout.step)
        values |= {key: walk[:, : design.times.size - 1] for key, walk in walks.items()}
        with np.errstate(all="ignore"):  # of the derived quantities
            by_step = design.at_steps(values, np, slice(None))[name]
        return Trajectory(design.times[:-1], {name: by_step})

    def _hidden_paths(self, paths: Paths, rng: np.random.Generator) -> tuple[Floats, Draws]:
        """Draw the model's other states as (draw, time, entry), and each walk as (draw, time)."""
        design = self.binding.design
        states = self.marginal.whole_states(paths.values, design, rng)
        own = states.shape[-1] - len(design.walks)
        walks = {x.walk_key: states[..., entry] for entry, x in enumerate(design.walks, start=own)}
        return states[..., 1:own], walks


class VectorGaussianEngine(VectorEngine):
    """Lognormal rows, which NUTS samples on their marginal."""

    forms = ("marginal", "latent")
    marginal: GaussianLikelihood

    @property
    def combinations(self) -> dict[str, Callable[[Draws], Floats]]:
        """The total of the two variances."""
        return variance_combinations(self.binding)

    def pymc_target(self, form: str, priors: Priors) -> "Target":
        """Return the marginal, unless the latent form is asked for and differs from it."""
        from bayes_ss.engines.vector.targets import CollapsedTarget

        any_values = self.binding.constants | dict.fromkeys(self.model.free, 1.0)
        if form == "latent" and self.binding.design.error(any_values).all():
            return super().pymc_target(form, priors)
        return CollapsedTarget(self.marginal, priors)

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """On the marginal, add the states, predicted rows and pointwise log-likelihoods."""
        from bayes_ss.engines.vector.given_parameters import groups_given_parameters

        groups = super().groups(run, rng)
        if "X" in run.posterior:
            return groups
        draws = self.draws_of(run.posterior)
        return groups | groups_given_parameters(self.marginal, run, draws, rng)
