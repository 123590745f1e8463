"""What a model offers once its states X can be integrated out.

    L(values) = p(y | values) = integral of p(y | X, values) p(X | values) dX

`values` maps each parameter and constant to a number, and `draws` maps each to an array of the
shape (draw,). States are log abundances per unit of effort, whose last axes are (time, unit).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import ClassVar, NamedTuple, Self

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, EstimationError
from bayes_ss.engines.binding import Binding
from bayes_ss.engines.costs import LOCAL_SEARCH, Costs
from bayes_ss.engines.drift_interval import DriftInterval
from bayes_ss.engines.paths import Draws, Mixture, Paths
from bayes_ss.engines.residuals import Residual
from bayes_ss.engines.search.multistart import MultistartSurface
from bayes_ss.engines.search.posterior import with_prior
from bayes_ss.engines.search.surface import Maximum, Surface
from bayes_ss.spec.model import Model, label
from bayes_ss.spec.priors import Priors, Values


class ChangeProfile(NamedTuple):
    """The highest log-likelihoods of some series, without a change and with one."""

    times: Floats
    unchanged: Floats  # (series,)
    changed: Floats  # (series, time), with a change at that time


# Maximises without and with a change, for each row of a (series, row) array in place of the data.
ChangeSearch = Callable[[Floats], ChangeProfile]


class Simulated(NamedTuple):
    """New populations, counted as the data were."""

    states: Floats  # (population, time, unit)
    rows: Floats  # (population, row)


class Weighed(NamedTuple):
    """Draws of the parameters for importance sampling."""

    draws: Draws
    log_density: Floats  # (draw,): of the posterior, in the scores that gave them


@dataclass(frozen=True)
class Contrasts:
    """What a likelihood is the density of. Two are comparable only if these are equal."""

    size: int  # the observations, less the means that are removed
    removed: int = field(compare=False)
    design: object = None  # tells apart the ways of removing that many


class Marginal(ABC):
    """The least that integrating the states out gives: a density, a posterior mode, and paths.

    The model of an index of many sites has only this much. Its density has each site's level
    integrated out under a flat prior, so it cannot simulate or predict counts. See `Likelihood`.
    """

    methods: ClassVar[tuple[str, ...]]  # of fitting, with the default first
    costs: Costs = Costs(refit_seconds=LOCAL_SEARCH)

    def __init__(self, binding: Binding) -> None:
        self.binding = binding

    @abstractmethod
    def why_not(self, method: str) -> str:
        """Say why a method, or a form of the PyMC model, does not exist for this model."""

    @abstractmethod
    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Return a log-likelihood, or raise with why there is none at these values.

        The kinds other than "ml" are of contrasts, and ignore the values of the free means.
        """

    @abstractmethod
    def posterior_mode(self, priors: Priors) -> Maximum:
        """Return the peaks of the posterior density of what the priors are on, with no Jacobian."""

    @abstractmethod
    def states(self, values: Values, times: Floats, kind: str) -> Mixture:
        """Return the "smoothed", "filtered" or "leave_one_out" law of the states.

        Draws give a mixture. One set of values adds the uncertainty of any means in closed form.
        """

    @abstractmethod
    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Draw a path given the data for each draw, at least at these times and the surveys'."""

    @abstractmethod
    def residuals(self, values: Values) -> list[Residual]:
        """Return scores that are standard normal, and independent over time, if the model holds."""

    def check(self, method: str) -> None:  # noqa: B027
        """Refuse data that this method cannot take, beyond what the binding refuses."""

    def evaluate(self, values: Values) -> float:
        """Return the full log-likelihood without any check, as a search needs it."""
        return self.loglik(values)

    def own_draws(self, rng: np.random.Generator) -> tuple[Draws, bool] | None:
        """Return plausible values and whether they are sound, if it has its own way to them."""
        return None

    def drift_interval(self) -> DriftInterval | None:
        """Return the calibrated interval of the drift `mu`, where there is one."""
        return None

    @property
    def flags(self) -> list[str]:
        """What went wrong in its numerics."""
        return []

    @property
    def has_unknowns(self) -> bool:
        """Whether any parameter is free whose uncertainty `states` cannot add in closed form."""
        model = self.binding.model
        if "reml" not in self.methods:
            return bool(model.free)
        return not all(model.quantities[name].in_mean for name in model.free)


class Likelihood(Marginal):
    """A density of the data alone, which can be maximised, profiled, simulated and weighed."""

    def __init__(self, binding: Binding) -> None:
        super().__init__(binding)
        self._surfaces: dict[str, Surface] = {}

    @abstractmethod
    def logliks(self, draws: Draws) -> Floats:
        """Return the full log-likelihood of each draw."""

    @abstractmethod
    def one_step_logliks(self, draws: Draws) -> Floats:
        """Return the log-density of each survey given the earlier ones, as (draw, time)."""

    @abstractmethod
    def simulate(
        self, values: Values, times: Floats, size: int, rng: np.random.Generator
    ) -> Simulated:
        """Draw new populations, with their states at times that hold the surveys'."""

    @abstractmethod
    def weigh(self, scores: Floats, rng: np.random.Generator) -> Weighed:
        """Turn rows of `dimensions` standard normal scores into parameters, under weak priors.

        Those are the priors of `prior_space`.
        """

    @abstractmethod
    def _new_surface(self, kind: str) -> Surface:
        """Return one of the likelihoods in `methods`, as a function to maximise."""

    @abstractmethod
    def _full_surface(self) -> MultistartSurface:
        """Return the full likelihood with an axis for every free parameter, to add a prior to."""

    @property
    def dimensions(self) -> int:
        """The number of scores that `weigh` takes."""
        return len(self.binding.model.free)

    @property
    def parameter_count(self) -> int:
        """The number that an information criterion charges for."""
        return len(self.binding.model.free)

    @property
    def row_scale(self) -> str | None:
        """What it is a density of: each row's "count", "amount" or "log". None if of no such."""
        return self.binding.law.scale

    @property
    def can_weigh(self) -> bool:
        """Whether plausible values should come from `weigh`, and not from NUTS on the states."""
        return True

    @property
    def has_narrow_profiles(self) -> bool:
        """Whether its profile intervals were measured to be too narrow by themselves."""
        return False

    @property
    def has_quick_profiles(self) -> bool:
        """Whether the default intervals can afford a profile of every parameter."""
        return True

    @property
    def change_search(self) -> ChangeSearch | None:
        """The search for a change at an unknown time, if the model has one."""
        return None

    @property
    def constancy_search(self) -> Callable[[Floats], Floats] | None:
        """The evidence that its parameters vary, in each of many series, if that is quick."""
        return None

    def observing(self, y: Floats) -> Self:
        """Return the same for other values in the rows."""
        return type(self)(self.binding.observing(y))

    def surface(self, kind: str) -> Surface:
        """Return a likelihood that can be maximised. It remembers its search."""
        if kind not in self.methods:
            raise DataError(self.why_not(kind))
        if kind not in self._surfaces:
            self._surfaces[kind] = self._new_surface(kind)
        return self._surfaces[kind]

    def posterior_mode(self, priors: Priors) -> Maximum:
        """Add the prior to the full likelihood, and start from the peaks of the likelihoods."""
        return self._posterior_surface(priors)

    def contrasts(self, kind: str) -> Contrasts:
        """Say what a likelihood is the density of."""
        return Contrasts(self.binding.y.size, removed=0)

    def smoothed(self, draws: Draws, ys: Floats, times: Floats) -> Floats:
        """Return the mean of the states under each draw, given that draw's own row of `ys`.

        The result is (draw, time, unit).
        """
        means = []
        for index, y in enumerate(ys):
            draw = {name: column[[index]] for name, column in draws.items()}
            means.append(self.observing(y).states(draw, times, "smoothed").moments()[0])
        return np.array(means)

    def inside(self, values: Values) -> dict[str, float] | None:
        """Return a start for chains that is near a peak of the likelihood, and off the edges."""
        return None

    def _posterior_surface(self, priors: Priors) -> MultistartSurface:
        return with_prior(self._full_surface().starting_at(self._posterior_starts()), priors)

    def _posterior_starts(self) -> list[Values]:
        """Return the peaks of ML and of any REML."""
        peaks: list[Values] = []
        for kind in ("ml", "reml"):
            if kind in self.methods:
                with suppress(EstimationError):  # a likelihood may have only its spike
                    peaks += [mode.values for mode in self.surface(kind).finite_modes()]
        return peaks


def why_not_without_normal_rows(model: Model, method: str, methods: tuple[str, ...]) -> str:
    """Say why a method, or a form of the PyMC model, needs a Gaussian model."""
    if method in ("marginal", "restricted"):
        return f"{label(model)} is not Gaussian, so its only PyMC form is the latent one."
    return (
        f"{method} does not exist for this model. It needs contrasts of the data that are free "
        f"of the means, and there are none because {model.observation} errors are not normal. "
        f"Use one of {', '.join(methods)}."
    )
