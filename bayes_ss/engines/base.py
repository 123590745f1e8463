"""The contract of an engine, with the parts that every engine shares."""

import copy
import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations
from bayes_ss.data.reading.entry import Source
from bayes_ss.engines.description import Description
from bayes_ss.engines.drift_interval import DriftInterval
from bayes_ss.engines.passage import passage_at_steps
from bayes_ss.engines.paths import Draws, Mixture, Paths, with_total
from bayes_ss.engines.surface import Mode, Surface
from bayes_ss.engines.totals.units import coverage_of, with_kept_shares
from bayes_ss.spec.evaluation import Evaluation, with_derived
from bayes_ss.spec.model import Model, label, observer
from bayes_ss.spec.parameters import element_names, variable_name
from bayes_ss.spec.priors import Priors, Values

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_ss.graph.nuts.pymc_targets import Target
    from bayes_ss.graph.nuts.sampler import Run

_ZERO_FLAGS = {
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


class Residual(NamedTuple):
    """How far one survey of one unit fell from its prediction. The unit -1 is the total."""

    unit: int
    time: float
    log_observed: float
    log_predicted: float
    sd: float
    residual: float


class ChangeProfile(NamedTuple):
    """The highest log-likelihoods of some series."""

    times: Floats
    unchanged: Floats  # (series,)
    changed: Floats  # (series, time), with a change at that time


@dataclass(frozen=True)
class Contrasts:
    """What a likelihood is the density of. Two are comparable only if these are equal."""

    size: int  # the observations, less the means that are removed
    removed: int = field(compare=False)
    design: object = None  # tells apart the ways of removing that many


class Engine(Description):
    """A model bound to its data. Nothing above this folder asks what family a model is of.

    `values` maps each parameter and constant to a number, and `draws` to an array of shape
    (draw,). States are log abundances per unit of effort, whose last axes are (time, unit).
    An engine without a likelihood has none of the methods that need one.
    """

    def __init__(self, model: Model, source: Source) -> None:
        self.diagnostics: dict[str, float] = {}  # of its numerics, which a fit keeps
        self._surfaces: dict[str, Surface] = {}

    def prepare(self, method: str) -> None:
        """Refuse data from which a method cannot estimate the free parameters."""
        raise NotImplementedError

    def observing(self, y: Floats) -> Self:
        """Return the same with other values in its rows."""
        other = copy.copy(self)
        other.y, other._surfaces, other.diagnostics = y, {}, dict(self.diagnostics)
        return other

    def before(self, time: float) -> Self:
        """Return the same for the earlier surveys alone, with the priors of all of them."""
        other = type(self)(self.model, self._rows(self.data.time < time))
        other.scales = self.scales
        return other

    def _rows(self, keep: np.ndarray) -> Observations:
        data = self.data
        return Observations(data.time[keep], data.abundance[keep], effort=data.effort[keep])

    # The likelihood

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Return a log-likelihood. Contrasts ignore the values of the free means."""
        raise DataError(self.why_not(kind))

    def evaluate(self, values: Values) -> Evaluation:
        """Return the full log-likelihood without any check, as a search needs it."""
        return Evaluation(self.loglik(values))

    def logliks(self, draws: Draws) -> Floats:
        """Return the full log-likelihood of each draw."""
        raise NotImplementedError

    def one_step_logliks(self, draws: Draws) -> Floats:
        """Return the log-density of each survey given the earlier ones, as (draw, time)."""
        raise NotImplementedError

    def surface(self, kind: str) -> Surface:
        """Return a likelihood that can be maximised. It remembers its search."""
        if kind not in self.methods:
            raise DataError(self.why_not(kind))
        if kind not in self._surfaces:
            self._surfaces[kind] = self._surface(kind)
        return self._surfaces[kind]

    def _surface(self, kind: str) -> Surface:
        raise NotImplementedError

    def posterior_surface(self, priors: Priors) -> Surface:
        """Return the posterior density of what the priors are on, without a Jacobian."""
        raise NotImplementedError

    def contrasts(self, kind: str) -> Contrasts:
        """Say what a likelihood is the density of."""
        return Contrasts(self.y.size, 0)

    def edge_flags(self, mode: Mode) -> list[str]:
        """Name the edges that a maximum lies on."""
        return list(dict.fromkeys(self._edge_flag(name, mode.values[name]) for name in mode.edges))

    def _edge_flag(self, name: str, value: float) -> str:
        return _ZERO_FLAGS.get(variable_name(name) if value == 0 else "", "on_boundary")

    def drift_interval(self) -> DriftInterval | None:
        """Return the calibrated interval of the drift `mu`, where there is one."""
        return None

    def change_profile(self, ys: Floats) -> ChangeProfile:
        """Maximise without and with a change, for each row of `ys` in place of the data."""
        raise DataError(
            f"The test for a change needs a linear model of one series, not {label(self.model)}."
        )

    def simulate(
        self, values: Values, times: Floats, size: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draw new populations: their states at times that hold the surveys', and their rows."""
        raise NotImplementedError

    def weigh(self, scores: Floats, rng: np.random.Generator) -> tuple[Draws, Floats]:
        """Turn rows of `dimensions` normal scores into parameters and log posterior densities.

        The priors are the weak ones of `prior_space`.
        """
        raise NotImplementedError

    def own_draws(self, rng: np.random.Generator) -> tuple[Draws, bool] | None:
        """Return plausible values and whether they are sound, if it has a way besides `weigh`."""
        return None

    @property
    def dimensions(self) -> int:
        """The number of scores that `weigh` takes."""
        return len(self.model.free)

    # Sampling

    def pymc_model(self, form: str, priors: Priors, clones: int) -> "pm.Model":
        """Build an ordinary PyMC model."""
        raise NotImplementedError

    def target(self, form: str, priors: Priors) -> "Target":
        """Return what NUTS runs on."""
        raise NotImplementedError

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """Return the groups of draws that ArviZ reads, with the states as `X`."""
        raise NotImplementedError

    def inside(self, values: Values) -> dict[str, float] | None:
        """Return a start for chains near a peak of the likelihood, and off the edges."""
        return None

    def variables(self) -> list[str]:
        """Return the names of the PyMC variables that hold the free parameters."""
        return list(self.model.free)

    def draws_of(self, posterior: "xr.Dataset") -> Draws:
        """Return the draws of every parameter, derived quantity and constant, chains joined."""
        sampled: Draws = {}
        for name in map(str, posterior.data_vars):
            if posterior[name].ndim == 2 or name in self.variables():
                draws = joined(posterior[name])
                names = element_names(name, draws.shape[1:])
                sampled |= dict(zip(names, draws.reshape(len(draws), -1).T, strict=True))
        values = with_derived(self.model, self.constants | sampled)
        return dict(zip(values, np.broadcast_arrays(*values.values()), strict=True))

    # The states, past and future

    def states(self, values: Values, times: Floats, kind: str) -> Mixture:
        """Return their "smoothed", "filtered" or "leave_one_out" law.

        Draws give a mixture. One set of values adds the uncertainty of any means in closed form.
        """
        raise NotImplementedError

    def smoothed(self, draws: Draws, ys: Floats, times: Floats) -> Floats:
        """Return the mean of the states under each draw, given that draw's own row of `ys`."""
        each = ({name: x[[i]] for name, x in draws.items()} for i in range(len(ys)))
        pairs = zip(map(self.observing, ys), each, strict=True)
        return np.array([one.states(x, times, "smoothed").moments()[0] for one, x in pairs])

    def unsmoothed(self, values: Values) -> Paths:
        """Return the paths of an index in which each time has an effect of its own."""
        raise NotImplementedError

    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Draw a path given the data for each draw, at least at these times and the surveys'."""
        raise NotImplementedError

    def posterior_paths(
        self, posterior: "xr.Dataset", times: Floats, rng: np.random.Generator
    ) -> Paths:
        """Return the same for the draws of a sampled fit."""
        draws = self.draws_of(posterior)
        return self.paths(thinned(draws, self.most_draws), times, rng)

    def walk(self, paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Run each path on. Yield its states as (draw, unit) at each time since the last survey."""
        raise NotImplementedError

    def totalled(self, paths: Paths, rng: np.random.Generator) -> Paths:
        """Add the total of several units, in which an uncounted one keeps its share."""
        if len(self.units) < 2:
            return paths
        return with_kept_shares(paths, coverage_of(paths, self.unit_index, self.data.time), rng)

    def walk_with_total(
        self, paths: Paths, elapsed: Floats, rng: np.random.Generator
    ) -> Iterator[Floats]:
        """Do as `walk` does, with the total of several units as one more."""
        now = paths.last_with_total()[:, -1]
        for time, states in zip(elapsed, self.walk(paths, elapsed, rng), strict=True):
            if states.shape[1] > 1:
                states = np.c_[states, now + self.growth_of_total(paths, states, time)]
            yield states

    def growth_of_total(self, paths: Paths, states: Floats, elapsed: float) -> Floats:
        """Return the log change of the total from the last survey to some later states.

        A model whose units have trends of their own must take those out, or the fastest would
        soon rule the sum.
        """
        return with_total(states)[:, -1] - with_total(paths.states[:, -1])[:, -1]

    def observe(self, paths: Paths, states: Floats, rng: np.random.Generator) -> Floats:
        """Count each (draw, unit) of some states once, per unit of effort at the latest effort."""
        latest = np.zeros(states.shape[1])
        latest[self.unit_index] = self.data.effort
        # Past e**30 a count is its mean to seven digits, and too large to draw.
        excess = np.maximum(states + np.log(latest) - 30, 0)
        units = np.arange(latest.size)
        drawn = observer(self.model)._draw_rows(paths.values, states - excess, units, latest, rng)
        return (drawn / latest if self.has_counts else np.exp(drawn)) * np.exp(excess)

    def passage(
        self, paths: Paths, thresholds: Floats, elapsed: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return the chance of having reached log thresholds, as (draw, time, unit and total)."""
        return passage_at_steps(self.walk_with_total, paths, thresholds, elapsed, rng)

    def residuals(self, values: Values, posterior: "xr.Dataset | None") -> list[Residual]:
        """Return scores that are standard normal, and independent over time, if the model holds."""
        raise NotImplementedError

    def site_trends(self, estimates: Values | Paths) -> Mixture:
        """Return the law of each site's own trend, at one set of values or over paths."""
        raise DataError(f"This needs the spatial model, not {self.model.name}.")

    def as_pilot(self, values: Values) -> dict[str, float]:
        """Return the values that a design of sites would assume."""
        raise DataError(f"This needs the spatial model, not {self.model.name}.")


def joined(variable: "xr.DataArray") -> Floats:
    """Return a variable's draws with the chains one after another."""
    return variable.to_numpy().reshape(-1, *variable.shape[2:])


def thinned(draws: Draws, most: int) -> Draws:
    """Return no more than a number of evenly spaced draws."""
    return {name: x[:: math.ceil(len(x) / most)] for name, x in draws.items()}
