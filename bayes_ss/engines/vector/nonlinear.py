"""One population whose steps are not linear in its state, by the general likelihood.

That is nonlinear growth with terms or known errors, any model with removals, and a walk in
anything but a mean. See `spec.nonlinear`.
"""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.reading.entry import Source
from bayes_ss.engines.general.built_in import BuiltInLikelihood
from bayes_ss.engines.likelihood import Simulated
from bayes_ss.engines.passage import passage_at_steps
from bayes_ss.engines.paths import Draws, Paths, joined
from bayes_ss.engines.vector.binding import VectorBinding
from bayes_ss.engines.vector.engine import VectorEngine
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.model import Model, label
from bayes_ss.spec.nonlinear import Position, advanced, simulate_nonlinear
from bayes_ss.spec.priors import Priors, Values
from bayes_ss.spec.removals import Planned, check_plausible, checked_plan

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_ss.graph.nuts.target import Point, Target


class NonlinearBinding(VectorBinding):
    """Its design gives the linear part of each step. Its states must have a density."""

    def __init__(self, model: Model, source: Source) -> None:
        super().__init__(model, source)
        system = self.design.batch(self.probes, 0.0)
        ranks = np.linalg.matrix_rank(system.process_covariance[0], hermitian=True)
        size = system.process_covariance.shape[-1]
        self.is_start_random = bool(ranks[0])
        if ranks[0] not in (0, size) or ranks[1:].min() < size:
            raise DataError(
                f"{label(self.model)} is not linear, and so needs process noise in all of its "
                "state. Use a model that has it, such as egss, or write a model file."
            )
        if not self.law.counts and not system.error_variance.all():
            raise DataError(
                f"{label(self.model)} is not linear, and so needs some error in every count. Leave "
                "tau2 free, or fix it at a small value."
            )

    @property
    def walk_keys(self) -> list[str]:
        """The variables of the PyMC model that hold the walks."""
        return [each.walk_key for each in self.design.walks]

    def check_estimable(self) -> None:
        """Also refuse a removal that the counts could not have borne."""
        super().check_estimable()
        if (column := self.model.terms.removed) is not None:
            check_plausible(self.data, column, self.design.times[:-1], self.design.removals)

    def paths_of(self, draws: Draws, variables: Mapping[str, Floats]) -> Paths:
        """Read paths from the variables of the PyMC model, whose first axis is of the draws."""
        latent = {x: variables[x] for x in (*self.walk_keys, "other_states") if x in variables}
        return Paths(draws, self.design.times, variables["X"][..., None], latent)

    def _schedule(self) -> Floats:
        times = super()._schedule()
        return times[times <= self.data.times[-1]]


class NonlinearLikelihood(BuiltInLikelihood):
    """One series is small enough for ML to be its default, and for its draws to be weighed."""

    methods = ("ml", "map", "clone", "bayes")
    can_weigh = True
    binding: NonlinearBinding

    def why_not(self, method: str) -> str:
        """Explain what needs a linear model."""
        return (
            f"{label(self.binding.model)} is not linear and Gaussian, so it has no {method} "
            f"form or likelihood. Use one of {', '.join(self.methods)}."
        )

    def simulate(
        self, values: Values, times: Floats, size: int, rng: np.random.Generator
    ) -> Simulated:
        """Draw new populations, and count them as the data were."""
        design = self.binding.design_through(times)
        states, rows = simulate_nonlinear(design, values, size, rng)
        return Simulated(states[:, design.time_positions(times)], rows)

    def inside(self, values: Values) -> dict[str, float]:
        """Move what is on an edge to where the pilot has it."""
        _, pilot, axes = self._prepared("ml")
        at_pilot = self._named(list(axes), pilot.values_at(pilot.position))
        quantities = self.binding.model.quantities
        is_on_edge = any(values[name] in quantities[name].domain for name in axes)
        return {name: float(x) for name, x in (at_pilot if is_on_edge else values).items()}

    @cached_property
    def _theta_names(self) -> list[str]:
        return list(self.binding.model.free)

    @property
    def _time_of_row(self) -> Floats:
        return self.binding.time_of_row

    def _pymc_model(self) -> "pm.Model":
        import pymc as pm
        import pytensor.tensor as pt

        from bayes_ss.graph.models.nonlinear import add_nonlinear
        from bayes_ss.graph.models.vector import new_model

        binding = self.binding
        with new_model(binding.design) as built:
            values = {name: pt.constant(np.float64(x)) for name, x in binding.constants.items()}
            values |= {name: pm.Flat(name) for name in self._theta_names}
            add_nonlinear(
                binding.design, binding.y, values, 1, binding.is_start_random, for_nuts=False
            )
        return built

    def _paths_of(self, draws: Draws, variables: Mapping[str, Floats]) -> Paths:
        return self.binding.paths_of(draws, variables)


class NonlinearEngine(VectorEngine):
    """NUTS samples its latent form."""

    binding: NonlinearBinding
    marginal: NonlinearLikelihood  # type: ignore[assignment]

    def pymc_model(self, form: str, priors: Priors, clones: int) -> "pm.Model":
        """Build the latent form. Its process is a potential, so it has no prior predictions."""
        from bayes_ss.graph.models.nonlinear import add_nonlinear
        from bayes_ss.graph.models.priors import check_priors
        from bayes_ss.graph.models.vector import add_design_parameters, new_model

        if form != "latent":
            raise DataError(self.why_not(form))
        binding, design = self.binding, self.binding.design
        with new_model(design, clones) as built:
            values = add_design_parameters(design, binding.scales, check_priors(self.model, priors))
            add_nonlinear(design, binding.y, values, clones, binding.is_start_random, for_nuts=True)
        return built

    def pymc_target(self, form: str, priors: Priors) -> "Target":
        """Return the latent form, keeping every latent variable."""
        from bayes_ss.graph.nuts.pymc_targets import LatentTarget

        walks = self.binding.walk_keys
        kept = ["X", "other_states", "free_states", *walks, *(f"free_{key}" for key in walks)]
        return LatentTarget(
            lambda clones: self.pymc_model(form, priors, clones), self.variables(), kept
        )

    def start_near(self, target: "Target", values: Values) -> "Point":
        """Start the states where the data put them too."""
        states = self.marginal.latent_start(values)["free_states"]
        return dict(target.start_near(values)) | {"free_states": states}

    def posterior_paths(
        self, posterior: "xr.Dataset", times: Floats, rng: np.random.Generator
    ) -> Paths:
        """Return the sampler's own paths."""
        variables = {str(name): joined(draws) for name, draws in posterior.items()}
        return self.binding.paths_of(self.draws_of(posterior), variables)

    def planning(self, planned: Planned) -> Self | None:
        """Return the same, with those removals to come."""
        if self.model.terms.removed is None:
            return None
        binding = copy.copy(self.binding)
        binding.design = replace(binding.design, planned=checked_plan(planned))
        return type(self)(binding, self.marginal)

    def walk(self, paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Take every step of the schedule, since animals may be removed at each."""
        values = with_derived(self.model, paths.values)
        steps = np.arange(self.layout.step, elapsed[-1], self.layout.step)
        ahead = self.binding.design_ahead(steps)[0].through(self.data.times[-1] + elapsed)
        wanted = set(ahead.time_positions(self.data.times[-1] + elapsed) - 1)
        others, walks = self._hidden_paths(paths, rng)
        position = Position(
            state=[paths.states[:, -1, 0], *others[:, -1].T],
            walks={key: walk[:, -1] for key, walk in walks.items()},
        )
        for step in range(ahead.times.size - 1):
            position = advanced(ahead, values, position, step, rng)
            if step in wanted:
                yield position.state[0][:, None]

    def passage(
        self, paths: Paths, thresholds: Floats, elapsed: Floats, rng: np.random.Generator
    ) -> Floats:
        """Look at the steps alone."""
        last_walks = {key: walk[:, -1:] for key, walk in paths.latent.items()}
        return passage_at_steps(
            self.walk, replace(paths, latent=last_walks), thresholds, elapsed, rng
        )

    def _hidden_paths(self, paths: Paths, rng: np.random.Generator) -> tuple[Floats, Draws]:
        others = paths.latent.get("other_states", np.empty((len(paths), paths.times.size, 0)))
        return others, {key: paths.latent[key] for key in self.binding.walk_keys}
