"""What the engines of one population share."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.data.reading.entry import Source, read
from bayes_ss.engines.base import Engine
from bayes_ss.engines.climbed import ClimbedSurface, prior_axes
from bayes_ss.engines.passage import passage_at_steps, passage_between_steps
from bayes_ss.engines.paths import Draws, Paths
from bayes_ss.engines.prior_space import from_scores
from bayes_ss.spec.evaluation import steps_at, with_derived
from bayes_ss.spec.model import Model, is_gaussian, observer
from bayes_ss.spec.priors import Priors, Values
from bayes_ss.spec.registry import is_built_in
from bayes_ss.spec.series import Series, check_estimable, prepare, survey_schedule
from bayes_ss.spec.simulation import advance, draw_paths

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_ss.graph.nuts.pymc_targets import Target
    from bayes_ss.graph.nuts.sampler import Run
    from bayes_ss.graph.nuts.traced_scalar import Traced


class ScalarEngine(Engine):
    """A built-in model whose state is one number."""

    def __init__(self, model: Model, source: Source) -> None:
        super().__init__(model, source)
        self.model, self.data = model, read(source)
        self._series = prepare(model, self.data)
        self.y, self.constants = self._series.y, self._series.constants

    @property
    def series(self) -> Series:
        """The rows of the likelihood, by time."""
        return self._series if self.y is self._series.y else replace(self._series, y=self.y)

    @cached_property
    def schedule(self) -> Floats:
        """The surveys, the empty rows, and the surveys that a regular schedule skipped."""
        return survey_schedule(self.model, self.data)

    def prepare(self, method: str) -> None:
        """Refuse data that are too few or too uniform."""
        check_estimable(self.model, self.data, self.series)

    def simulate(
        self, values: Values, times: Floats, size: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draw new populations, and count them as the data were."""
        series, steps = self.series.at(times), steps_at(self.model, values, times)
        if np.isinf(steps.noise[0]):
            steps.noise[0] = 0.0  # without an equilibrium the contrasts ignore where it starts
        paths = draw_paths(self.model, values, steps, size, rng)
        ys = observer(self.model)._draw_rows(values, paths, series.time_index, series.effort, rng)
        return paths[..., None], ys

    def weigh(self, scores: Floats, rng: np.random.Generator) -> tuple[Draws, Floats]:
        """Add the likelihood to the prior."""
        draws, logs = from_scores(self, self.priors if scores.size else {}, scores, self.constants)
        inside = np.isfinite(logs)
        logs[inside] += self._estimated_logliks({n: x[inside] for n, x in draws.items()}, rng)
        return draws, logs

    def _estimated_logliks(self, draws: Draws, rng: np.random.Generator) -> Floats:
        """Return logs of unbiased estimates of the likelihoods, which is all that weights need."""
        return self.logliks(draws)

    def pymc_model(self, form: str, priors: Priors, clones: int) -> "pm.Model":
        """Build an ordinary PyMC model."""
        from bayes_ss.graph.models.scalar import scalar_model

        return scalar_model(self.model, self.data, self.scales, form, priors, clones)

    def target(self, form: str, priors: Priors) -> "Target":
        """Return the latent form."""
        if self._is_traceable(priors) and self.constants.get("tau2") != 0:
            from bayes_ss.graph.nuts.traced_scalar import traced_latent

            # With no smoother to fill the gaps afterwards, X has to hold them.
            series = self.series if is_gaussian(self.model) else self.series.at(self.schedule)
            return self._traced_target(traced_latent(self.model, self.data, series, self.priors))
        from bayes_ss.graph.nuts.pymc_targets import LatentTarget

        return LatentTarget(lambda k: self.pymc_model("latent", priors, k), self.variables(), ["X"])

    def _is_traceable(self, priors: Priors = None) -> bool:
        """Tell whether the model and its priors are built in, so that a tape can record them."""
        is_plain = observer(self.model)._has_kernels
        return not priors and is_plain and is_built_in(self.model)

    def _traced_target(self, traced: "Traced") -> "Target":
        from bayes_ss.graph.nuts.traced_target import TracedTarget

        return TracedTarget(self.model, traced)

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """Add the constants, without which PyMC takes them for new data, and draws X afresh."""
        import xarray as xr

        groups = {"posterior": run.posterior, "sample_stats": run.statistics}
        fixed = {f"fixed_{name}": value for name, value in self.model._constants.items()}
        return groups | ({"constant_data": xr.Dataset(fixed)} if fixed else {})

    def walk(self, paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Apply the transition, at every step if it is not linear."""
        model, states, now = self.model, paths.states[:, -1, 0], 0.0
        values = with_derived(model, paths.values)
        for time in elapsed:
            gap = np.round(time - now) if self.whole_steps else time - now
            for each in [gap] if model._is_linear else [1.0] * int(gap):
                states = advance(model, values, states, each, rng)
            now = time
            yield states[:, None]

    def passage(
        self, paths: Paths, thresholds: Floats, elapsed: Floats, rng: np.random.Generator
    ) -> Floats:
        """In continuous time, add the chance of a dip between two steps."""
        if self.whole_steps:
            return passage_at_steps(self.walk, paths, thresholds, elapsed, rng)
        return passage_between_steps(self.model, self.walk, paths, thresholds, elapsed, rng)

    def _climbed(self) -> ClimbedSurface:
        """Return the full likelihood, with an axis for each free parameter."""
        model, series, axes = self.model, self.series, prior_axes(self)
        # x0 can sit on the first count while tau2 goes to 0.
        is_unbounded = (
            {"x0", "tau2"} <= set(model.free)
            and series.count.max() == 1
            and self.constants.get(model._process_variance) != 0
        )
        spike = ("tau2",) * int(is_unbounded)
        return ClimbedSurface(self, "ml", type(self).evaluate, axes, self.priors, spike=spike)
