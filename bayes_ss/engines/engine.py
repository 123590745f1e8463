"""The contract of an engine, with the parts that every engine shares."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, ClassVar, Protocol, Self

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations
from bayes_ss.engines.binding import Binding
from bayes_ss.engines.costs import Costs
from bayes_ss.engines.drift_interval import DriftInterval
from bayes_ss.engines.layout import Layout
from bayes_ss.engines.likelihood import Likelihood, Marginal
from bayes_ss.engines.passage import passage_at_steps
from bayes_ss.engines.paths import Draws, Mixture, Paths, Trajectory, joined, thinned, with_total
from bayes_ss.engines.residuals import Residual
from bayes_ss.engines.search.surface import Mode
from bayes_ss.engines.totals.units import coverage_of, with_kept_shares
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.model import Model
from bayes_ss.spec.observation.contract import Observation
from bayes_ss.spec.parameters import element_names, variable_name
from bayes_ss.spec.priors import Priors, Values
from bayes_ss.spec.removals import Planned

if TYPE_CHECKING:
    import pandas as pd
    import pymc as pm
    import xarray as xr

    from bayes_ss.engines.scheme.table import SchemeTable
    from bayes_ss.graph.models.given_draws import GivenDraws
    from bayes_ss.graph.nuts.target import Run, Start, Target

# Past e**30 a count is its mean to seven digits, and too large to draw.
_LARGEST_LOG_COUNT = 30

_FLAG_AT_ZERO = {
    "tau2": "no_observation_error",
    "tau2_unknown": "no_observation_error",
    "sigma2": "no_process_noise",
    "beta2": "no_process_noise",
    "dispersion": "no_overdispersion",
    "b": "no_density_dependence",
    "beta": "no_density_dependence",
    "sigma2_rate": "steady_trend",
    "rho": "no_spatial_correlation",
    "sigma2_trend": "no_site_variation",
    "sigma2_level": "no_site_variation",
}


class SiteEffects(Protocol):
    """What a model says of sites that each have a level and a trend of their own."""

    @property
    def sites(self) -> "pd.DataFrame":
        """Their positions, and whatever else describes them."""

    def trends(self, estimates: Values | Paths) -> Mixture:
        """Return the law of each site's trend, over paths, or with a likelihood at some values."""

    def as_pilot(self, values: Values) -> dict[str, float]:
        """Return the values that a design of sites would assume."""


class Engine(ABC):
    """A model bound to its data: its paths, its future, and what NUTS runs on.

    Attributes
    ----------
    binding
        The model with its data.
    marginal
        The same with its states integrated out. See `likelihood`.
    """

    forms: ClassVar[tuple[str, ...]] = ("latent",)  # what NUTS can run on, with the default first

    def __init__(self, binding: Binding, marginal: Marginal) -> None:
        self.binding = binding
        self.marginal = marginal

    # What it is

    @property
    def model(self) -> Model:
        """The model, with any parameters that the data add."""
        return self.binding.model

    @property
    def data(self) -> Observations:
        """The data."""
        return self.binding.data

    @property
    def layout(self) -> Layout:
        """Its units, series and times."""
        return self.binding.layout

    @property
    def likelihood(self) -> Likelihood:
        """Its likelihood. Asking for one that does not exist is an error that says why."""
        if not isinstance(self.marginal, Likelihood):
            raise DataError(self.why_not("likelihood of the data alone"))
        return self.marginal

    @property
    def methods(self) -> tuple[str, ...]:
        """The methods of fitting that exist, with the default first."""
        return self.marginal.methods

    @property
    def samples_states(self) -> bool:
        """Whether its likelihood is so dear that a sampled fit answers from NUTS's own paths."""
        return self.methods[0] == "bayes"

    @property
    def costs(self) -> Costs:
        """What work on it costs."""
        return self.marginal.costs

    @property
    def observation(self) -> str | None:
        """The name of its law of observation, if that is known."""
        return self.model.observation

    @property
    def can_refit(self) -> bool:
        """Whether it has all that a new fit needs."""
        return True

    @property
    def combinations(self) -> dict[str, Callable[[Draws], Floats]] | None:
        """Functions that may be estimable where parameters are not. None if they are unknown."""
        return {}

    @property
    def scheme(self) -> "SchemeTable | None":
        """What an index tells of its table."""
        return None

    @property
    def site_effects(self) -> SiteEffects | None:
        """What it says of each site's own level and trend."""
        return None

    def why_not(self, method: str) -> str:
        """Say why a method, or a form of the PyMC model, does not exist for this model."""
        return self.marginal.why_not(method)

    def prepare(self, method: str) -> None:
        """Refuse data from which a method cannot estimate the free parameters."""
        self.binding.check_estimable()
        self.marginal.check(method)

    def drift_interval(self) -> DriftInterval | None:
        """Return the calibrated interval of the drift `mu`, where there is one."""
        return self.marginal.drift_interval()

    def before(self, time: float) -> Self:
        """Return the same for the earlier surveys alone, with the priors of all of them."""
        binding = self.binding.before(time)
        return type(self)(binding, type(self.marginal)(binding))

    def edge_flags(self, mode: Mode) -> list[str]:
        """Name the edges that a maximum lies on."""
        return list(dict.fromkeys(self._edge_flag(name, mode.values[name]) for name in mode.edges))

    def _edge_flag(self, name: str, value: float) -> str:
        if value != 0:
            return "on_boundary"
        return _FLAG_AT_ZERO.get(variable_name(name), "on_boundary")

    # Sampling

    @abstractmethod
    def pymc_model(self, form: str, priors: Priors, clones: int) -> "pm.Model":
        """Build an ordinary PyMC model."""

    @abstractmethod
    def pymc_target(self, form: str, priors: Priors) -> "Target":
        """Return a target that compiles a PyMC model."""

    def twin_target(self, form: str, priors: Priors) -> "Target | None":
        """Return a target of the same density that needs no compiling, if there is one."""
        return None

    def target(self, form: str, priors: Priors, backend: str = "auto") -> "Target":
        """Return what NUTS runs on."""
        twin = None if backend == "pymc" else self.twin_target(form, priors)
        return twin or self.pymc_target(form, priors)

    @abstractmethod
    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """Return the groups of draws that ArviZ reads, with the states as `X`."""

    def shocks_given(
        self, given: "GivenDraws", draws: Draws, variables: Draws, rng: np.random.Generator
    ) -> dict[str, Floats]:
        """Draw the free variables of the latent form that a posterior's `variables` lack."""
        return {}

    def start_near(self, target: "Target", values: Values) -> "Start":
        """Return a start for chains at some values that are off the edges."""
        return target.start_near(values)

    def variables(self) -> list[str]:
        """Return the names of the PyMC variables that hold the free parameters."""
        return list(self.model.free)

    def draws_of(self, posterior: "xr.Dataset") -> Draws:
        """Return the draws of every parameter, derived quantity and constant, chains joined."""
        sampled: Draws = {}
        for name in map(str, posterior.data_vars):
            is_scalar = posterior[name].ndim == 2
            if is_scalar or name in self.variables():
                draws = joined(posterior[name])
                elements = element_names(name, draws.shape[1:])
                sampled |= dict(zip(elements, draws.reshape(len(draws), -1).T, strict=True))
        values = with_derived(self.model, self.binding.constants | sampled)
        return dict(zip(values, np.broadcast_arrays(*values.values()), strict=True))

    # The past. An engine that `samples_states` answers these from the sampler's own paths.

    def posterior_paths(
        self, posterior: "xr.Dataset", times: Floats, rng: np.random.Generator
    ) -> Paths:
        """Return paths for the draws of a sampled fit, at least at these times and the surveys'."""
        draws = thinned(self.draws_of(posterior), self.costs.most_draws)
        return self.marginal.paths(draws, times, rng)

    def residuals(self, values: Values, posterior: "xr.Dataset | None") -> list[Residual]:
        """Return scores that are standard normal, and independent over time, if the model holds."""
        return self.marginal.residuals(values)

    def trajectory(self, name: str, paths: Paths, rng: np.random.Generator) -> Trajectory | None:
        """Return another state, or a parameter that varies. None if only the abundance changes."""
        return None

    def totalled(self, paths: Paths, rng: np.random.Generator) -> Paths:
        """Add the total of several units, in which an uncounted one keeps its share."""
        if len(self.layout.units) < 2:
            return paths
        coverage = coverage_of(paths, self.layout.unit_index, self.data.time)
        return with_kept_shares(paths, coverage, rng)

    # The future

    @abstractmethod
    def walk(self, paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Run each path on. Yield its states as (draw, unit) at each time since the last survey."""

    @property
    def assumptions(self) -> list[str]:
        """A sentence for each thing that `walk` assumes, beyond that the model goes on holding."""
        return []

    def planning(self, planned: Planned) -> Self | None:
        """Return the same with some removals to come, or None if it knows of no removals."""
        return None

    def walk_with_total(
        self, paths: Paths, elapsed: Floats, rng: np.random.Generator
    ) -> Iterator[Floats]:
        """Do as `walk` does, with the total of several units as one more."""
        last_total = paths.last_with_total()[:, -1]
        for time, states in zip(elapsed, self.walk(paths, elapsed, rng), strict=True):
            if states.shape[1] > 1:
                states = np.c_[states, last_total + self.growth_of_total(paths, states, time)]
            yield states

    def growth_of_total(self, paths: Paths, states: Floats, elapsed: float) -> Floats:
        """Return the log change of the total from the last survey to some later states.

        A model whose units have trends of their own must take those out, or the fastest would
        soon rule the sum.
        """
        return with_total(states)[:, -1] - with_total(paths.states[:, -1])[:, -1]

    def observe(self, paths: Paths, states: Floats, rng: np.random.Generator) -> Floats:
        """Count each (draw, unit) of some states once, per unit of effort at the latest effort."""
        latest_effort = np.zeros(states.shape[1])
        latest_effort[self.layout.unit_index] = self.data.effort
        return count_once(self.binding.law, paths.values, states, latest_effort, rng)

    def passage(
        self, paths: Paths, thresholds: Floats, elapsed: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return the chance of having reached log thresholds, as (draw, time, unit and total)."""
        return passage_at_steps(self.walk_with_total, paths, thresholds, elapsed, rng)


def count_once(
    law: Observation, values: Values, states: Floats, effort: Floats, rng: np.random.Generator
) -> Floats:
    """Draw a count per unit of effort for each (draw, unit) of some states."""
    excess = np.maximum(states + np.log(effort) - _LARGEST_LOG_COUNT, 0)
    rows = law._draw_rows(values, states - excess, np.arange(effort.size), effort, rng)
    counts = rows / effort if law.counts else np.exp(rows)
    return counts * np.exp(excess)


def variance_combinations(binding: Binding) -> dict[str, Callable[[Draws], Floats]]:
    """Return the total of a Gaussian model's two variances, which data tell better than either."""
    model = binding.model
    if not {model._process_variance, "tau2"} <= set(model.free):
        return {}
    if "total_variance" in model.quantities:
        return {"total_variance": lambda draws: draws["total_variance"]}
    if "sigma2" not in model.free:
        return {}
    # The variance of the change in the log count over one unit of time.
    return {"sigma2 + 2 tau2": lambda draws: draws["sigma2"] + 2 * draws["tau2"]}
