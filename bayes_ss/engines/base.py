"""The contract of an engine, with the parts that every engine shares."""

import copy
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import numpy as np

from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations, is_fractional
from bayes_ss.data.reading import Source
from bayes_ss.engines.passage import passage_at_steps
from bayes_ss.engines.paths import Draws, Mixture, Paths
from bayes_ss.engines.surface import Mode, Surface
from bayes_ss.kernels.jit import Floats, Integers
from bayes_ss.spec.evaluation import Evaluation, with_derived
from bayes_ss.spec.model import Model, label, observer
from bayes_ss.spec.parameters import element_names, variable_name
from bayes_ss.spec.priors import Prior, Priors, Scales, Values
from bayes_ss.spec.series import scales_of

if TYPE_CHECKING:
    import pandas as pd
    import pymc as pm
    import xarray as xr

    from bayes_ss.engines.drift_interval import DriftInterval
    from bayes_ss.graph.sampler import Run
    from bayes_ss.graph.targets import Target

_ZERO_FLAGS = {
    "tau2": "no_observation_error",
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


class Engine:
    """A model bound to its data. Nothing above this folder asks what family a model is of.

    `values` maps each parameter and constant to a number, and `draws` to an array of shape
    (draw,). States are log abundances per unit of effort, whose last axes are (time, unit).
    An engine without a likelihood has none of the methods that need one.
    """

    methods: ClassVar[tuple[str, ...]]  # those that exist, the default first
    forms: ClassVar[tuple[str, ...]] = ("latent",)  # what NUTS can run on, likewise
    needs_sites: ClassVar[bool] = False
    needs_series: ClassVar[bool] = False
    unit_name: ClassVar[str] = "site"
    is_quick: ClassVar[bool] = False  # a whole search takes well under a millisecond
    knows_parameters: ClassVar[bool] = True  # their names do not depend on the data
    widens_profiles: ClassVar[bool] = False  # they were measured to be too narrow by themselves
    is_simulated: ClassVar[bool] = False  # its likelihood is, so that a search takes a second
    most_weighed: ClassVar[float] = math.inf  # dimensions, beyond which NUTS does better
    most_draws: int = 1000  # that a summary can afford to condition on

    model: Model
    data: Observations
    y: Floats  # the rows of the likelihood: log abundances, or counts
    constants: dict[str, float]  # the values of what is not estimated

    def __init__(self, model: Model, source: Source) -> None:
        self.diagnostics: dict[str, float] = {}  # of its numerics, which a fit keeps
        self._surfaces: dict[str, Surface] = {}

    # What it is

    @property
    def has_likelihood(self) -> bool:
        """Whether the states can be integrated out."""
        return "ml" in self.methods

    @property
    def observation(self) -> str | None:
        """The name of its observation model, if that is known."""
        return self.model.observation

    @property
    def has_counts(self) -> bool:
        """Whether its rows are counts, and not log abundances."""
        return observer(self.model).counts

    @property
    def can_refit(self) -> bool:
        """Whether it has all that a new fit needs."""
        return True

    @property
    def has_unknowns(self) -> bool:
        """Whether any parameter is free whose uncertainty `states` cannot add in closed form."""
        in_closed_form = "reml" in self.methods
        return any(
            not (in_closed_form and self.model.quantities[n].in_mean) for n in self.model.free
        )

    @property
    def flags(self) -> list[str]:
        """What went wrong in its numerics."""
        return []

    @property
    def units(self) -> list[str]:
        """The names of the sites. One population has none."""
        return []

    @property
    def units_and_total(self) -> list[str]:
        """The names of the sites, and then one for their total that no site has."""
        return and_total(self.units)

    @property
    def whole(self) -> str:
        """What an answer about all of it concerns."""
        count = f"{len(self.units)} " * self.needs_series
        return f"total of the {count}{self.unit_name}s" if self.units else "population"

    @property
    def unit_index(self) -> Integers:
        """The unit of each row of the data."""
        return np.zeros(len(self.data), np.int64)

    @property
    def series_names(self) -> list[str]:
        """The names of what was counted apart. Several series may count one unit."""
        return self.units

    @property
    def is_single(self) -> bool:
        """Whether its data are one series, which any model of one population could describe."""
        return not (self.series_names or self.needs_series)

    @property
    def relates_series(self) -> bool:
        """Whether it says how several named series belong to its units."""
        return self.needs_series and bool(self.series_names)

    @property
    def series_index(self) -> Integers:
        """The series of each row of the data."""
        return self.unit_index

    @property
    def members(self) -> "pd.DataFrame | None":
        """An index's series: the `weight`, any `group`, its `times`, and whether it `is_seen`."""
        return None

    @property
    def counted(self) -> np.ndarray:
        """Whether each of those was counted at each time of the schedule."""
        raise NotImplementedError

    def unsmoothed(self, values: Values) -> Paths:
        """Return the paths of an index in which each time has an effect of its own."""
        raise NotImplementedError

    @property
    def interactions(self) -> dict[tuple[str, str], str]:
        """The parameter by which each unit is acted on by another, or by itself."""
        return {}

    @property
    def unidentified(self) -> dict[str, str]:
        """The parameters that the pattern of the counts cannot identify, each with the reason."""
        return {}

    def scale_of_rows(self, values: Values) -> Floats:
        """Return how many times its unit's abundance each row's series counts."""
        return np.ones(len(self.data))

    @property
    def whole_steps(self) -> bool:
        """Whether the state exists only at whole steps from the first time."""
        return self.model._whole_steps

    @property
    def step(self) -> float:
        """The time from one row of a forecast to the next."""
        gaps = np.diff(self.data.times)
        if self.whole_steps:
            return 1.0
        if is_fractional(gaps).any() or gaps.min() < 0.5:
            usual = float(np.median(gaps))  # annual surveys on varying dates are a year apart
            return 1.0 if self.data.unit == "year" and abs(usual - 1) < 0.1 else usual
        return float(np.gcd.reduce(np.round(gaps).astype(int)))

    @property
    def schedule(self) -> Floats:
        """The times at which states are reported by default."""
        return self.data.times

    @cached_property
    def scales(self) -> Scales:
        """The sizes on which default priors rest."""
        return scales_of(self.data)

    @cached_property
    def priors(self) -> dict[str, Prior]:
        """The default prior of each free parameter."""
        declared = {name: self.model.quantities[name].prior for name in self.model.free}
        return {name: prior(self.scales) for name, prior in declared.items() if prior}

    @property
    def monotone(self) -> Mapping[str, tuple[str, Callable[[Floats], Floats]]]:
        """Each quantity that rises with another, with that one and the function."""
        return self.model._monotone

    @property
    def combinations(self) -> dict[str, Callable[[Draws], Floats]] | None:
        """Functions that may be estimable where parameters are not. None if they are unknown."""
        return {}

    def why_not(self, method: str) -> str:
        """Say why a method, or the form "marginal", does not exist for this model."""
        return (
            f"{label(self.model)} has no exact likelihood, since its states cannot be integrated "
            "out. Fit its latent form by bayes, or by clone for maximum likelihood."
        )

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

    def drift_interval(self) -> "DriftInterval | None":
        """Return the calibrated interval of the drift `mu`, where there is one."""
        return None

    def change_profile(self, ys: Floats) -> ChangeProfile:
        """Maximise without and with a change, for each row of `ys` in place of the data."""
        raise DataError(
            f"The test for a change needs lognormal observation, and {label(self.model)} has "
            "another. Fit it with --change-point auto, and read the interval of the change."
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

    def observe(self, paths: Paths, states: Floats, rng: np.random.Generator) -> Floats:
        """Count each (draw, unit) of some states once, per unit of effort at the latest effort."""
        latest = np.zeros(states.shape[1])
        latest[self.unit_index] = self.data.effort
        # Past e**30 a count is its mean to seven digits, and too large to draw.
        excess = np.maximum(states + np.log(latest) - 30, 0)
        units = np.arange(latest.size)
        drawn = observer(self.model).draw(paths.values, states - excess, units, latest, rng)
        return (drawn / latest if self.has_counts else np.exp(drawn)) * np.exp(excess)

    def passage(
        self, paths: Paths, thresholds: Floats, elapsed: Floats, rng: np.random.Generator
    ) -> Floats:
        """Return the chance of having reached log thresholds, as (draw, time, unit and total)."""
        return passage_at_steps(self.walk, paths, thresholds, elapsed, rng)

    def residuals(self, values: Values, posterior: "xr.Dataset | None") -> list[Residual]:
        """Return scores that are standard normal, and independent over time, if the model holds."""
        raise NotImplementedError

    def site_trends(self, estimates: Values | Paths) -> Mixture:
        """Return the law of each site's own trend, at one set of values or over paths."""
        raise DataError(f"This needs the spatial model, not {self.model.name}.")

    def as_pilot(self, values: Values) -> dict[str, float]:
        """Return the values that a design of sites would assume."""
        raise DataError(f"This needs the spatial model, not {self.model.name}.")


def and_total(names: list[str]) -> list[str]:
    """Add a name for the total that is none of the others."""
    total = "total"
    while total in names:
        total += " of all"
    return [*names, total]


def joined(variable: "xr.DataArray") -> Floats:
    """Return a variable's draws with the chains one after another."""
    return variable.to_numpy().reshape(-1, *variable.shape[2:])


def thinned(draws: Draws, most: int) -> Draws:
    """Return no more than a number of evenly spaced draws."""
    return {name: x[:: math.ceil(len(x) / most)] for name, x in draws.items()}
