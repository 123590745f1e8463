"""What the likelihoods of a vector state share, whatever is observed."""

from abc import abstractmethod
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.likelihood import Likelihood, Simulated, Weighed
from bayes_ss.engines.paths import Draws, Paths
from bayes_ss.engines.prior_space import from_scores
from bayes_ss.engines.search.axes import prior_axes
from bayes_ss.engines.search.multistart import MultistartSurface, Objective, Spike
from bayes_ss.engines.vector.batches import in_chunks
from bayes_ss.engines.vector.binding import VectorBinding
from bayes_ss.spec.evaluation import Evaluation
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.priors import Values
from bayes_ss.spec.system import Design

_INSIDE = 0.02  # a chain starts at least this share of an axis from its ends
# How near a search may come to the spike. The axis of phi is far shorter than that of a variance.
_SPIKE_WIDTH, _SPIKE_WIDTH_OF_PHI = 2.0, 0.02


class WorkingRows(NamedTuple):
    """Normal rows of log abundance that stand in for the data."""

    y: Floats
    error_variance: Floats


class VectorLikelihood(Likelihood):
    """Simulation, paths and the full surface."""

    has_narrow_profiles = True
    binding: VectorBinding
    # Roughly how many numbers one draw of a path needs for each time.
    _numbers_a_time: ClassVar[int] = 8

    @abstractmethod
    def working_rows(self, draws: Values) -> WorkingRows:
        """Return normal rows that act roughly as the real ones do, under some draws."""

    @abstractmethod
    def _draw_states(self, design: Design, draws: Draws, rng: np.random.Generator) -> Floats:
        """Return a path of the whole state for each draw, as (draw, time, state)."""

    def evaluate(self, values: Values) -> float:
        """Return the full log-likelihood."""
        return float(self.logliks(dict(values))[0])

    def inside(self, values: Values) -> dict[str, float] | None:
        """Move a peak to where the logarithms and logits of a sampler have values."""
        moved = dict(values)
        for parameter, axis in self.binding.axes.items():
            name = self.binding.priors[parameter].on or parameter
            margin = _INSIDE * (axis.high - axis.low)
            coordinate = np.clip(
                axis.coordinate(values[name]), axis.low + margin, axis.high - margin
            )
            moved[name] = float(axis.value(coordinate))
        return moved if "tau2" in map(variable_name, moved) else None

    def simulate(
        self, values: Values, times: Floats, size: int, rng: np.random.Generator
    ) -> Simulated:
        """Draw new populations, and count them as the data were."""
        design = self.binding.design_through(times)
        states, rows = design.simulate(values, size, rng)
        return Simulated(states[:, design.time_positions(times)], rows)

    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Draw whole states. The entries after the log abundances are kept, at the last survey."""
        design = self.binding.design_through(times)
        last = design.time_positions(self.binding.data.times[-1:])[0]

        def draw(some: Draws) -> tuple[Floats, ...]:
            states = self._draw_states(design, some, rng)
            return states[..., : design.units], states[:, last, design.units :]

        abundances, others = in_chunks(draw, draws, design.times.size * self._numbers_a_time)
        return Paths(draws, design.times, abundances, latent={"others": others})

    def whole_states(self, draws: Draws, design: Design, rng: np.random.Generator) -> Floats:
        """Draw every entry of the state, as (draw, time, state)."""
        numbers = design.times.size * self._numbers_a_time
        return in_chunks(lambda some: (self._draw_states(design, some, rng),), draws, numbers)[0]

    def _full_surface(self) -> MultistartSurface:
        binding = self.binding
        width = _SPIKE_WIDTH_OF_PHI if binding.spike == ("phi",) else _SPIKE_WIDTH
        return MultistartSurface(
            binding=binding,
            kind="ml",
            objective_of=self._full_objective,
            axes=prior_axes(binding) | binding.axes,
            priors=binding.priors,
            spike=Spike(binding.spike, width),
        )

    @classmethod
    def _full_objective(cls, binding: VectorBinding) -> Objective:
        likelihood = cls(binding)
        return lambda values: Evaluation(likelihood.evaluate(values))

    def _with_rows(self, keep: np.ndarray) -> Self:
        return type(self)(self.binding.with_rows(keep))

    def _shapes_from(self, scores: Floats) -> Weighed:
        """Turn the first scores into the shapes, with their log prior. The means are left at 0."""
        binding = self.binding
        of_shapes = scores[:, : len(binding.shapes)]
        priors = binding.priors_of(binding.shapes)
        values, log_prior = from_scores(binding, priors, of_shapes, binding.constants)
        draws = {name: values[name] for name in (*binding.shapes, *binding.constants)}
        return Weighed(draws | {name: np.zeros(len(scores)) for name in binding.means}, log_prior)

    def _sum_by_survey(self, by_row: Floats) -> Floats:
        """Add up (draw, row) to (draw, time)."""
        data = self.binding.data
        totals = np.zeros((data.times.size, len(by_row)))
        np.add.at(totals, data.time_index[self.binding.design.rows], by_row.T)
        return totals.T
