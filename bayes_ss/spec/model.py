"""The contract that every model meets."""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from types import ModuleType
from typing import ClassVar, NamedTuple

from bayes_ss._errors import DataError, check_choice
from bayes_ss.spec.observation import OBSERVATIONS, SHARED_ERROR, Observation
from bayes_ss.spec.parameters import START, Parameter
from bayes_ss.spec.priors import Tensor, Values


class Steps(NamedTuple):
    """A linear transition: ``X' = slope X + shift + N(0, noise)``."""

    slope: Tensor
    shift: Tensor
    noise: Tensor


class Model:
    """A population model: a process, its start, its observation, and what is fixed.

    Parameters
    ----------
    stationary : bool, optional
        Whether the first state is drawn from the stationary law, rather than being the
        parameter `x0`. The default is true for a model that has such a law, unless `x0` is fixed.
    fixed : mapping, optional
        Values for parameters that are not to be estimated. With `x0` fixed, the counts at the
        first time are taken to be that value and leave the likelihood.
    observation : {"lognormal", "poisson", "negbin"}
        How the abundance is observed. They add the parameter `tau2`, none, and `dispersion`.
    shared_error : bool
        Whether the replicates of a time also share a lognormal error, of variance `omega2`.
    """

    name: str
    title: ClassVar[str]
    _process: tuple[Parameter, ...]
    _derived: tuple[Parameter, ...] = ()
    _process_variance: ClassVar[str] = "sigma2"
    _implied: ClassVar[Mapping[str, float]] = {}  # what makes it a submodel of its parent
    _is_linear: ClassVar[bool] = True  # one state, with a linear transition
    _whole_steps: ClassVar[bool] = False
    _has_stationary_law: ClassVar[bool] = False
    _starts_at_first_count: ClassVar[bool] = False

    def __init__(
        self,
        stationary: bool | None = None,
        fixed: Mapping[str, float] | None = None,
        *,
        observation: str = "lognormal",
        shared_error: bool = False,
    ) -> None:
        check_choice("observation", observation, OBSERVATIONS)
        self.observation, self.shared_error = observation, bool(shared_error)
        if self._starts_at_first_count and (observation != "lognormal" or shared_error):
            raise DataError(f"{self.name} is observed without error. For a latent state, use egss.")
        if shared_error and observation != "lognormal":
            raise DataError("Only lognormal observation has a shared error.")
        fixed = dict(fixed or {})
        if stationary and not self._has_stationary_law:
            raise DataError(f"{self.name} has no stationary law. For one, use gss or ouss.")
        if stationary and "x0" in fixed:
            raise DataError("A stationary model has no x0. To fix it, use stationary=False.")
        if stationary is None:
            stationary = self._has_stationary_law and "x0" not in fixed
        self.stationary = bool(stationary)
        self.fixed: dict[str, float] = {}
        for name, value in fixed.items():
            check_choice(f"parameter of {self.name}", name, self.parameters)
            self.fixed[name] = self.quantities[name].check(value)
            if math.isinf(self.fixed[name]):
                raise DataError(f"{name} must be fixed at a finite value.")
        if self._constants.get(self._process_variance) == 0 == self._constants.get("tau2"):
            raise DataError(
                f"With these values fixed, {self.name} has neither process noise nor observation "
                "error, and so no likelihood. Leave one of them free."
            )
        if self.fixed.get("dispersion") == 0:
            raise DataError("A dispersion of 0 is the observation 'poisson'. Use that.")
        self._check_fixed()

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, fixed ones included."""
        return tuple(parameter.name for parameter in self._parameters)

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that are estimated."""
        return tuple(name for name in self.parameters if name not in self.fixed)

    def __repr__(self) -> str:
        options = f"stationary={self.stationary}, fixed={dict(sorted(self.fixed.items()))}"
        if self.observation != "lognormal":
            options += f", observation={self.observation!r}"
        return f"{type(self).__name__}({options}{', shared_error=True' * self.shared_error})"

    def __eq__(self, other: object) -> bool:
        return type(self) is type(other) and repr(self) == repr(other)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "quantities"}

    def __hash__(self) -> int:
        return hash((type(self), self.stationary, self.parameters, frozenset(self.fixed.items())))

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        declared = [*self._process, *observer(self).parameters, *[SHARED_ERROR] * self.shared_error]
        if not self.stationary and not self._starts_at_first_count:
            declared.insert(0 if is_trend(self) else len(declared), START)
        return tuple(parameter for parameter in declared if parameter.name not in self._implied)

    @cached_property
    def quantities(self) -> dict[str, Parameter]:
        """The declaration of each parameter, and then of each derived quantity, by name."""
        quantities = {quantity.name: quantity for quantity in (*self._parameters, *self._derived)}
        if observer(self).counts:  # their error has no one variance on the log scale
            quantities.pop("total_variance", None)
        return quantities

    @property
    def _monotone(self) -> dict[str, tuple[str, Callable[[Tensor], Tensor]]]:
        """Quantities that rise with another, and so take its interval through a function."""
        return {}

    @property
    def _constants(self) -> dict[str, float]:
        return {**self._implied, **self.fixed}

    @property
    def _known_start(self) -> bool:
        return self._starts_at_first_count or "x0" in self.fixed

    def _is_anchored(self, name: str) -> bool:
        """Tell whether a mean stays near its anchor. An equilibrium not yet reached need not."""
        is_near = name == "x0" or self.stationary or not self._has_stationary_law
        return is_near and self.quantities[name].anchor is not None

    def _check_fixed(self) -> None:
        """Refuse fixed values at which the model is undefined."""

    def _convert(self, values: Values, xp: ModuleType) -> dict[str, Tensor]:
        """Return the derived quantities, computed with the array module `xp`."""
        return {}

    def _transition(self, values: Values, gap: Tensor, xp: ModuleType) -> Steps:
        """Return the law of X(t + gap) given X(t), from the parameters and derived quantities.

        The result has the shape that `gap` and the values broadcast to.
        """
        raise NotImplementedError

    def _start_and_transition(
        self, values: Values, gap: Tensor, xp: ModuleType
    ) -> tuple[Steps, Steps]:
        values = {**self._convert(values, xp), **values}
        start = (
            Steps(0.0, values["mu"], values["stationary_variance"])
            if self.stationary
            else Steps(0.0, values["x0"], 0.0)
        )
        return start, self._transition(values, gap, xp)

    def _steps(self, values: Values, gap: Tensor, is_first: Tensor, xp: ModuleType) -> Steps:
        """Return the starting law where `is_first`, and the transition elsewhere."""
        start, later = self._start_and_transition(values, gap, xp)
        return Steps(*(xp.where(is_first, *pair) for pair in zip(start, later, strict=True)))


def observer(model: Model) -> Observation:
    """Return how a model's state is observed."""
    return OBSERVATIONS[model.observation]


def is_trend(model: Model) -> bool:
    """Tell whether a model is linear and has no equilibrium."""
    return model._is_linear and not model._has_stationary_law


def is_gaussian(model: Model) -> bool:
    """Tell whether the scalar Kalman filter gives a model's likelihood."""
    return model._is_linear and not observer(model).counts


def variant(model: Model) -> list[str]:
    """Say in words how a model starts and is observed, where that is not the default."""
    start = ["non-stationary"] * (model._has_stationary_law and not model.stationary)
    return start + [f"{model.observation} counts"] * observer(model).counts


def label(model: Model) -> str:
    """Name a model with whatever sets it apart from the default, such as ``egss(mu=0)``."""
    notes = [f"{name}={value:g}" for name, value in model.fixed.items()]
    if model._has_stationary_law and not model.stationary:
        notes.insert(0, "nonstationary")
    if model.observation != "lognormal" or model.shared_error:
        notes.insert(0, "shared error" if model.shared_error else model.observation)
    return f"{model.name}({', '.join(notes)})" if notes else model.name
