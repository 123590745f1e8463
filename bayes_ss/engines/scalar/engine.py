"""The engines of a built-in model whose state is one number."""

import math
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.engine import Engine, variance_combinations
from bayes_ss.engines.passage import passage_at_steps, passage_between_steps
from bayes_ss.engines.paths import Draws, Paths, joined
from bayes_ss.engines.scalar.binding import ScalarBinding
from bayes_ss.engines.search.surface import Mode
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.priors import Priors
from bayes_ss.spec.series import Series
from bayes_ss.spec.simulation import advance

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_ss.graph.models.given_draws import GivenDraws
    from bayes_ss.graph.nuts.target import Run, Target


class ScalarEngine(Engine):
    """The latent form and the future, which do not depend on the filter."""

    binding: ScalarBinding

    def pymc_model(self, form: str, priors: Priors, clones: int) -> "pm.Model":
        """Build an ordinary PyMC model."""
        from bayes_ss.graph.models.scalar import scalar_model

        return scalar_model(self.model, self.data, self.binding.scales, form, priors, clones)

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """Return the sampler's draws, which on the latent form have the states."""
        from bayes_ss.engines.arviz_groups import sampler_groups

        return sampler_groups(run, self.model._constants)

    def walk(self, paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Apply the transition, at every step if it is not linear."""
        model = self.model
        values = with_derived(model, paths.values)
        states = paths.states[:, -1, 0]
        for gap in np.diff(elapsed, prepend=0.0):
            gap = np.round(gap) if model._whole_steps else gap
            for length in [gap] if model._is_linear else np.ones(int(gap)):
                states = advance(model, values, states, length, rng)
            yield states[:, None]

    def passage(
        self, paths: Paths, thresholds: Floats, elapsed: Floats, rng: np.random.Generator
    ) -> Floats:
        """In continuous time, add the chance of a dip between two steps."""
        if self.layout.whole_steps:
            return passage_at_steps(self.walk, paths, thresholds, elapsed, rng)
        return passage_between_steps(self.model, self.walk, paths, thresholds, elapsed, rng)

    def shocks_given(
        self, given: "GivenDraws", draws: Draws, variables: Draws, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """Draw each time's standardised shared error, given its state and its rows."""
        series = self.binding.series
        misses = np.bincount(series.time_index, series.y) - series.count * variables["X"]
        omega2, tau2 = draws["omega2"][:, None], draws["tau2"][:, None]
        total = series.count * omega2 + tau2
        return {"shared_error": rng.normal(np.sqrt(omega2) * misses / total, np.sqrt(tau2 / total))}

    def pymc_target(self, form: str, priors: Priors) -> "Target":
        """Return the latent form."""
        from bayes_ss.graph.nuts.pymc_targets import LatentTarget

        return LatentTarget(
            lambda clones: self.pymc_model("latent", priors, clones), self.variables(), ["X"]
        )

    def _latent_twin(self, series: Series, priors: Priors) -> "Target | None":
        """Record the latent form if it can be, with a state at each time of a series."""
        binding = self.binding
        if not binding.is_traceable(priors) or binding.constants.get("tau2") == 0:
            return None
        from bayes_ss.graph.nuts.traced_scalar import traced_latent
        from bayes_ss.graph.nuts.traced_target import TracedTarget

        return TracedTarget(
            self.model, traced_latent(self.model, self.data, series, binding.priors)
        )


class GridEngine(ScalarEngine):
    """Counts or nonlinear growth, which NUTS samples on the latent form."""

    def twin_target(self, form: str, priors: Priors) -> "Target | None":
        """Return the latent form. With no smoother to fill the gaps afterwards, X holds them."""
        return self._latent_twin(self.binding.series.at(self.layout.schedule), priors)

    def posterior_paths(
        self, posterior: "xr.Dataset", times: Floats, rng: np.random.Generator
    ) -> Paths:
        """Return the sampler's own paths, if they pass through these times."""
        sampled_times = posterior["X"]["time"].to_numpy()
        if not np.isin(times, sampled_times).all():
            return super().posterior_paths(posterior, times, rng)
        return Paths(self.draws_of(posterior), sampled_times, joined(posterior["X"])[..., None])


class KalmanEngine(ScalarEngine):
    """The five plain Gaussian models, which NUTS samples on their marginal."""

    forms = ("marginal", "latent")

    @property
    def combinations(self) -> dict[str, Callable[[Draws], Floats]]:
        """The total of the two variances."""
        return variance_combinations(self.binding)

    def edge_flags(self, mode: Mode) -> list[str]:
        """Name the edges from the values, since several parameters may reach one together."""
        model, values, free = self.model, mode.values, set(self.model.free)
        memory_is_free = bool(free & {"c", "theta"})
        forgetful = mode.white_noise or (memory_is_free and values["theta"] == math.inf)
        quiet = (
            values[model._process_variance] == 0 and not values.get("stationary_variance", 0) > 0
        )
        raised = {
            "no_observation_error": "tau2" in free and values["tau2"] == 0,
            "on_boundary": "omega2" in free and values["omega2"] == 0,
            "no_process_noise": model._process_variance in free and quiet and not forgetful,
            "no_density_dependence": memory_is_free and values["theta"] == 0 and not forgetful,
            "no_autocorrelation": forgetful,
            "perfect_alternation": memory_is_free and values["c"] == -1,
        }
        return [name for name, is_raised in raised.items() if is_raised]

    def pymc_target(self, form: str, priors: Priors) -> "Target":
        """Return the marginal, unless the latent form is asked for."""
        from bayes_ss.graph.nuts.pymc_targets import MarginalTarget

        if form == "latent":
            return super().pymc_target(form, priors)
        return MarginalTarget(self.model, self.data, self.binding.scales, priors)

    def twin_target(self, form: str, priors: Priors) -> "Target | None":
        """Record either form, under the default priors."""
        binding = self.binding
        if form == "latent":
            return self._latent_twin(binding.series, priors)
        if not binding.is_traceable(priors):
            return None
        from bayes_ss.graph.nuts.traced_scalar import traced_marginal
        from bayes_ss.graph.nuts.traced_target import TracedTarget

        traced = traced_marginal(self.model, binding.series, binding.scales, binding.priors)
        return TracedTarget(self.model, traced)

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """On the marginal, add the states, predicted rows and pointwise log-likelihoods."""
        from bayes_ss.engines.arviz_groups import marginal_groups, with_scalars
        from bayes_ss.engines.scalar.given_parameters import given_parameters

        groups = super().groups(run, rng)
        if "X" in run.posterior:
            return groups
        series, draws = self.binding.series, self.draws_of(run.posterior)
        if "a" in self.model.free:  # its default prior is on mu
            run = with_scalars(run, {"mu": draws["mu"]})
        groups |= marginal_groups(
            run,
            given_parameters(self.likelihood, series, draws, rng),
            times=series.times,
            y=series.y,
            time_of_row=series.times[series.time_index],
            populations=[],
        )
        if self.model.shared_error:  # predictions must wait for those errors to be drawn
            del groups["posterior_predictive"]
        return groups
