"""The contract that every model meets."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence
from functools import cached_property, wraps
from types import ModuleType
from typing import Any, ClassVar, NamedTuple, TypeAlias

import numpy as np

from bayes_ss._errors import DataError, check_choice
from bayes_ss.spec.known_errors import UNKNOWN_ERROR
from bayes_ss.spec.observation.contract import Observation
from bayes_ss.spec.observation.lognormal import SHARED_ERROR
from bayes_ss.spec.observation.naming import ObservationSource, law_of, name_of
from bayes_ss.spec.parameters import REAL, START, Parameter
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.terms import Columns, Terms, checked_terms

Vector: TypeAlias = Sequence[Tensor]
Matrix: TypeAlias = Sequence[Vector]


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
    observation : {"lognormal", "poisson", "negbin", "tweedie", "student"} or Observation
        How the abundance is observed. They add the parameter `tau2`; none; `dispersion`; `phi` and
        `power`; and `tau2`.
    shared_error : bool
        Whether the replicates of a time also share a lognormal error, of variance `omega2`.
    growth, detection : str or list of str, optional
        Columns of numbers or kinds that act on the growth rate from their row's time to the next,
        and on the log of their row's count. They add parameters such as ``growth[rain]``.
    season : int, optional
        The number of yearly harmonics in the counts.
    change_point : time or "auto", optional
        When the trend, or else the equilibrium, changed by `change`. "auto" adds `change_time`.
    """

    name: str
    title: ClassVar[str]
    _process: tuple[Parameter, ...]
    _derived: tuple[Parameter, ...] = ()
    terms: Terms = Terms()
    _effects: tuple[Parameter, ...] = ()  # those of the terms, once it has met its data
    _is_vector: ClassVar[bool] = False  # its state or its transition is beyond the scalar filter
    _process_variance: ClassVar[str] = "sigma2"
    _implied: ClassVar[Mapping[str, float]] = {}  # what makes it a submodel of its parent
    _is_linear: ClassVar[bool] = True  # one population, with a linear transition
    _whole_steps: bool = False
    _chooses_observation: bool = False  # once it meets its data, since none was given
    _has_stationary_law: ClassVar[bool] = False
    _starts_at_first_count: ClassVar[bool] = False

    _own_arguments: Mapping[str, Any] = {}  # those of a subclass's constructor

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls) and not cls.__module__.startswith("bayes_ss."):
            cls.__init__ = _keeping_arguments(cls.__init__)  # type: ignore[method-assign]

    def __init__(
        self,
        stationary: bool | None = None,
        fixed: Mapping[str, float] | None = None,
        *,
        observation: ObservationSource = "lognormal",
        shared_error: bool = False,
        growth: Columns = None,
        detection: Columns = None,
        season: int | None = None,
        change_point: float | str | None = None,
    ) -> None:
        self.terms = checked_terms(growth, detection, season, change_point)
        self.observation = name_of(observation)
        self.shared_error = bool(shared_error)
        law = observer(self)
        if self._starts_at_first_count and (not law._is_normal or shared_error):
            raise DataError(f"{self.name} is observed without error. For a latent state, use egss.")
        if shared_error and not law._is_normal:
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
            if not self._may_have(name):
                check_choice(f"parameter of {self.name}", name, self.parameters)
            self.fixed[name] = self.quantities.get(name, Parameter(name, REAL, "")).check(value)
            if math.isinf(self.fixed[name]):
                raise DataError(f"{name} must be fixed at a finite value.")
        if self._is_noiseless:
            raise DataError(
                f"With these values fixed, {self.name} has neither process noise nor observation "
                "error, and so no likelihood. Leave one of them free."
            )
        law._check_fixed(self.fixed)
        self._check_fixed()

    @property
    def parameters(self) -> tuple[str, ...]:
        """The names of the parameters, fixed ones included."""
        return tuple(parameter.name for parameter in self._parameters)

    @property
    def columns(self) -> list[str]:
        """The columns of the table that it uses, beside the counts."""
        return self.terms.columns

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that are estimated."""
        return tuple(name for name in self.parameters if name not in self.fixed)

    def __repr__(self) -> str:
        options = f"stationary={self.stationary}, fixed={dict(sorted(self.fixed.items()))}"
        if not observer(self)._is_normal:
            options += f", observation={self.observation!r}"
        given = self.terms.given | dict(self._own_arguments)
        options += "".join(f", {name}={value!r}" for name, value in given.items())
        return f"{type(self).__name__}({options}{', shared_error=True' * self.shared_error})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model) or type(self) is not type(other):
            return False
        is_observed_alike = type(observer(self)) is type(observer(other))
        return (
            is_observed_alike
            and repr(self) == repr(other)
            and are_same_arguments(self._own_arguments, other._own_arguments)
        )

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "quantities"}

    def __hash__(self) -> int:
        return hash((type(self), self.stationary, self.observation, frozenset(self.fixed.items())))

    @property
    def _options(self) -> dict[str, Any]:
        """Any arguments of its own kind, which a copy with other options has to keep."""
        return {}

    @property
    def _variant(self) -> list[str]:
        return self.terms.described

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        declared = [*self._process, *self._effects, *observer(self).parameters]
        declared += [SHARED_ERROR] * self.shared_error
        if not self.stationary and not self._starts_at_first_count:
            declared.insert(0 if is_trend(self) else len(declared), START)
        return tuple(parameter for parameter in declared if parameter.name not in self._implied)

    @cached_property
    def quantities(self) -> dict[str, Parameter]:
        """The declaration of each parameter, and then of each derived quantity, by name."""
        quantities = {quantity.name: quantity for quantity in (*self._parameters, *self._derived)}
        if not observer(self)._is_normal:  # its error has no one variance on the log scale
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

    @property
    def _is_noiseless(self) -> bool:
        return self._constants.get(self._process_variance) == 0 == self._constants.get("tau2")

    def _may_have(self, name: str) -> bool:
        """Tell whether a name may be that of a parameter which depends on the data."""
        return name == UNKNOWN_ERROR.name or self.terms.may_have(name)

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

    def _first(self, values: Values, xp: ModuleType) -> tuple[Vector, Matrix]:
        """Return the mean and covariance of the first state, as a vector."""
        if self.stationary:
            return [values["mu"]], [[values["stationary_variance"]]]
        return [values["x0"]], [[0.0]]

    def _later(
        self, values: Values, time: Tensor, gap: Tensor, xp: ModuleType
    ) -> tuple[Matrix, Vector, Matrix]:
        """Return the transition as matrices, for steps that begin at times since the first."""
        slope, shift, noise = self._transition(values, gap, xp)
        return [[slope]], [shift], [[noise]]

    def _response(self, values: Values, span: Tensor, xp: ModuleType) -> Tensor:
        """Return what a unit of growth rate, over the last `span` of a step, adds to the state."""
        return span

    def _pull(self, values: Values) -> Tensor:
        """Return the growth rate that a unit of `change` adds."""
        return 1.0


def _keeping_arguments(constructor: Callable[..., None]) -> Callable[..., None]:
    """Make a user's constructor note its own arguments, so that a copy has them too."""

    @wraps(constructor)
    def construct(model: Model, *arguments: Any, **options: Any) -> None:
        if "_own_arguments" not in vars(model):  # or else a further subclass has called this one
            model._own_arguments = _arguments_of_subclass(type(model), arguments, options)
        constructor(model, *arguments, **options)

    return construct


def _arguments_of_subclass(
    kind: type[Model], arguments: tuple[Any, ...], options: dict[str, Any]
) -> dict[str, Any]:
    """Return by name the arguments, defaults included, that the built-in base does not take."""
    base = next(each for each in kind.__mro__ if each.__init__.__module__.startswith("bayes_ss."))  # type: ignore[misc]
    inherited = {*inspect.signature(base.__init__).parameters}  # type: ignore[misc]
    inherited |= {*inspect.signature(Model.__init__).parameters}
    signature = inspect.signature(kind.__init__)
    bound = signature.bind_partial(None, *arguments, **options)
    bound.apply_defaults()
    given: dict[str, Any] = {}
    for name, value in bound.arguments.items():
        if signature.parameters[name].kind is inspect.Parameter.VAR_KEYWORD:
            given |= value
        elif signature.parameters[name].kind is not inspect.Parameter.VAR_POSITIONAL:
            given[name] = value
    return {name: value for name, value in given.items() if name not in inherited}


def are_same_arguments(first: Mapping[str, Any], second: Mapping[str, Any]) -> bool:
    """Compare arguments that may be arrays, whose repr leaves out their middle."""
    return first.keys() == second.keys() and all(
        np.array_equal(np.array(first[name], object), np.array(second[name], object))
        for name in first
    )


def observer(model: Model) -> Observation:
    """Return how a model's state is observed."""
    return law_of(model.observation)


def is_trend(model: Model) -> bool:
    """Tell whether a model is linear and has no equilibrium."""
    return model._is_linear and not model._has_stationary_law


def is_gaussian(model: Model) -> bool:
    """Tell whether the Kalman filter gives a model's likelihood."""
    return model._is_linear and observer(model)._is_normal


def variant(model: Model) -> list[str]:
    """Say in words how a model starts and is observed, where that is not the default."""
    words, law = [], observer(model)
    if model._has_stationary_law and not model.stationary:
        words.append("non-stationary")
    if not law._is_normal:
        words.append(f"{law.name} {'counts' if law.scale == 'count' else 'errors'}")
    return words + model._variant


def label(model: Model) -> str:
    """Name a model with whatever sets it apart from the default, such as ``egss(mu=0)``."""
    notes = [f"{name}={value:g}" for name, value in model.fixed.items()] + model._variant
    notes += [
        f"{x}={y}" for x, y in model._own_arguments.items() if isinstance(y, str | int | float)
    ]
    if model._has_stationary_law and not model.stationary:
        notes.insert(0, "nonstationary")
    if not observer(model)._is_normal or model.shared_error:
        notes.insert(0, "shared error" if model.shared_error else model.observation)
    return f"{model.name}({', '.join(notes)})" if notes else model.name
