"""The contract that every model meets.

X is the log abundance. A model declares its parameters, and how X starts and moves. Its members
with a leading underscore are private to the package: engines/ and graph/ read them, and nothing
above those does.

What a new model defines, beside `name`, `title` and an entry in `registry.MODELS`:

- One linear state, as in growth.py: `_process` and `_transition`. Any `_derived` quantities need
  `_convert`.
- The same with an equilibrium, as in gompertz.py: also `_has_stationary_law` and `_pull`, and in
  continuous time `_response`. Its parameters and derived quantities have to include `mu`, `a`,
  `c`, `sigma2` and `stationary_variance`.
- A linear vector state: subclass `LinearModel`, which supplies `_first` and `_later`.
- Nonlinear growth: subclass `Process`.
- Anything else, as in joint/, sites/ and scheme/: `_parameters`, and an engine to go with it.

A formula takes its functions from `xp`, which is NumPy or ``pytensor.tensor``. Its values may be
numbers, arrays, complex steps or the symbols of tracing.py, so it must not branch on them.
"""

import math
from collections.abc import Callable, Mapping
from functools import cached_property
from types import ModuleType
from typing import Any, ClassVar

from bayes_ss._errors import DataError, check_choice
from bayes_ss.spec.arguments import (
    are_same_arguments,
    is_in_package,
    keeping_arguments,
    written_as_keywords,
)
from bayes_ss.spec.known_errors import UNKNOWN_ERROR
from bayes_ss.spec.observation.contract import Observation
from bayes_ss.spec.observation.lognormal import SHARED_ERROR
from bayes_ss.spec.observation.naming import ObservationSource, law_of, name_of
from bayes_ss.spec.parameters import REAL, START, Parameter
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.terms import Columns, Terms, checked_terms
from bayes_ss.spec.transitions import Matrix, ScalarTransition, Steps, Vector
from bayes_ss.spec.variation import Vary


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
    vary : mapping, optional
        How parameters change through time, by name: "trend", "walk", a column, or one or more
        times of change, any of which may be "auto". It adds such as ``vary[sigma2:trend]``.
    removed : str, optional
        A column of the animals that were taken after each count. A release is negative.
    """

    name: str
    title: ClassVar[str]
    terms: Terms = Terms()

    # What a subclass declares

    # The parameters of the process. Those of the start, the terms and the observation are added.
    _process: tuple[Parameter, ...]
    # The quantities that `_convert` computes from the parameters.
    _derived: tuple[Parameter, ...] = ()
    # The linear part of a step, as a method. Only a model with a scalar state has one.
    _transition: ScalarTransition
    # The name of the parameter that is the variance of the process noise.
    _process_variance: ClassVar[str] = "sigma2"
    # The values that make it a submodel of its parent class. They are not among its parameters.
    _implied: ClassVar[Mapping[str, float]] = {}
    # Whether its transition is linear and Gaussian.
    _is_linear: ClassVar[bool] = True
    # Whether its state or its transition is beyond the scalar filter.
    _is_vector: ClassVar[bool] = False
    # Whether every gap has to be a whole number.
    _whole_steps: bool = False
    # Whether it returns to an equilibrium, and so may start from its stationary law.
    _has_stationary_law: ClassVar[bool] = False
    # Whether it is observed without error, so that the first count is the first state.
    _starts_at_first_count: ClassVar[bool] = False

    # What its growth reads among the values besides its parameters: "time", and any columns.
    _sees: ClassVar[tuple[str, ...]] = ()
    # The names of the entries of its state after the log abundance, if it gives them.
    _other_states: ClassVar[tuple[str, ...]] = ()

    # What is set on an instance

    # The parameters that depend on the data. `covariates.with_parameters` sets them on a copy.
    _effects: tuple[Parameter, ...] = ()
    # Whether no observation was given, so that one is to be chosen for the data.
    _chooses_observation: bool = False
    # The arguments that a user's subclass adds to the constructor. See arguments.py.
    _subclass_arguments: Mapping[str, Any] = {}

    def __init_subclass__(cls) -> None:
        if "__init__" in vars(cls) and not is_in_package(cls):
            cls.__init__ = keeping_arguments(cls.__init__, Model.__init__)  # type: ignore[method-assign]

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
        vary: Vary = None,
        removed: str | None = None,
    ) -> None:
        self.terms = checked_terms(growth, detection, season, change_point, vary, removed)
        self.observation = name_of(observation)
        self.shared_error = bool(shared_error)
        law = observer(self)
        if self._starts_at_first_count and (not law._is_normal or shared_error):
            raise DataError(f"{self.name} is observed without error. For a latent state, use egss.")
        if shared_error and not law._is_normal:
            raise DataError("Only lognormal observation has a shared error.")

        fixed = dict(fixed or {})
        self.stationary = _starts_stationary(self, stationary, fixes_start="x0" in fixed)
        self.fixed: dict[str, float] = {}
        for name, value in fixed.items():
            self.fixed[name] = _checked_fixed_value(self, name, value)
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
        return list(dict.fromkeys([*self.terms.columns, *(x for x in self._sees if x != "time")]))

    @property
    def free(self) -> tuple[str, ...]:
        """The names of the parameters that are estimated."""
        return tuple(name for name in self.parameters if name not in self.fixed)

    @cached_property
    def quantities(self) -> dict[str, Parameter]:
        """The declaration of each parameter, and then of each derived quantity, by name."""
        quantities = {quantity.name: quantity for quantity in (*self._parameters, *self._derived)}
        if not observer(self)._is_normal:  # its error has no one variance on the log scale
            quantities.pop("total_variance", None)
        return quantities

    def __repr__(self) -> str:
        options: dict[str, Any] = {"stationary": self.stationary}
        options["fixed"] = dict(sorted(self.fixed.items()))
        if not observer(self)._is_normal:
            options["observation"] = self.observation
        options |= self.terms.given
        options |= self._subclass_arguments
        if self.shared_error:
            options["shared_error"] = True
        return f"{type(self).__name__}({written_as_keywords(options)})"

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Model) or type(self) is not type(other):
            return False
        is_observed_alike = type(observer(self)) is type(observer(other))
        return (
            is_observed_alike
            and repr(self) == repr(other)
            and are_same_arguments(self._subclass_arguments, other._subclass_arguments)
        )

    def __hash__(self) -> int:
        return hash((type(self), self.stationary, self.observation, frozenset(self.fixed.items())))

    def __getstate__(self) -> dict[str, object]:
        # A copy may be given other parameters, and the priors in the cache need not pickle.
        return {name: value for name, value in vars(self).items() if name != "quantities"}

    # Its parameters and options

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        """The declaration of each parameter, in the order in which they are reported."""
        declared = [*self._process, *self._effects, *observer(self).parameters]
        if self.shared_error:
            declared.append(SHARED_ERROR)
        if not self.stationary and not self._starts_at_first_count:
            declared = [START, *declared] if is_trend(self) else [*declared, START]
        return tuple(parameter for parameter in declared if parameter.name not in self._implied)

    @property
    def _constants(self) -> dict[str, float]:
        """The values of all that is not estimated, in a new dict."""
        return {**self._implied, **self.fixed}

    @property
    def _options(self) -> dict[str, Any]:
        """The arguments that a built-in subclass adds, which a copy with other options keeps."""
        return {}

    @property
    def _variant(self) -> list[str]:
        """A short phrase for each of its terms and `_options`, for labels."""
        return self.terms.described

    @property
    def _monotone(self) -> dict[str, tuple[str, Callable[[Tensor], Tensor]]]:
        """For each quantity that rises with another, the name of the other and the function.

        Its interval is that function of the other's interval.
        """
        return {}

    @property
    def _known_start(self) -> bool:
        """Whether the first state is known, so that the first counts leave the likelihood."""
        return self._starts_at_first_count or "x0" in self.fixed

    @property
    def _is_noiseless(self) -> bool:
        """Whether the process noise and the observation error are both held at 0."""
        constants = self._constants
        return constants.get(self._process_variance) == 0 and constants.get("tau2") == 0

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
        """Return the derived quantities, by name."""
        return {}

    # Its law as a scalar state, which follows from `_transition`

    def _start_and_transition(
        self, values: Values, gap: Tensor, xp: ModuleType
    ) -> tuple[Steps, Steps]:
        """Return the starting law, and the transition over `gap`."""
        values = {**self._convert(values, xp), **values}
        if self.stationary:
            start = Steps(slope=0.0, shift=values["mu"], noise=values["stationary_variance"])
        else:
            start = Steps(slope=0.0, shift=values["x0"], noise=0.0)
        return start, self._transition(values, gap, xp)

    def _steps(self, values: Values, gap: Tensor, is_first: Tensor, xp: ModuleType) -> Steps:
        """Return the starting law where `is_first`, and the transition elsewhere."""
        start, later = self._start_and_transition(values, gap, xp)
        return Steps(
            slope=xp.where(is_first, start.slope, later.slope),
            shift=xp.where(is_first, start.shift, later.shift),
            noise=xp.where(is_first, start.noise, later.noise),
        )

    # Its law as a vector state, which `system.Design` reads. The values include the derived ones.

    def _first(self, values: Values, xp: ModuleType) -> tuple[Vector, Matrix]:
        """Return the mean and the covariance of the first state."""
        if self.stationary:
            return [values["mu"]], [[values["stationary_variance"]]]
        return [values["x0"]], [[0.0]]

    def _later(
        self, values: Values, time: Tensor, gap: Tensor, xp: ModuleType
    ) -> tuple[Matrix, Vector, Matrix]:
        """Return the slope, shift and noise of steps that begin at `time` after the first."""
        slope, shift, noise = self._transition(values, gap, xp)
        return [[slope]], [shift], [[noise]]

    def _response(self, values: Values, span: Tensor, xp: ModuleType) -> Tensor:
        """Return what a unit of growth rate, over the last `span` of a step, adds to the state."""
        return span

    def _pull(self, values: Values) -> Tensor:
        """Return the growth rate that a unit of `change` adds: 1, or the rate of return."""
        return 1.0


def _starts_stationary(model: Model, stationary: bool | None, fixes_start: bool) -> bool:
    """Check the option `stationary`, or supply its default."""
    if stationary is None:
        return model._has_stationary_law and not fixes_start
    if stationary and not model._has_stationary_law:
        raise DataError(f"{model.name} has no stationary law. For one, use gss or ouss.")
    if stationary and fixes_start:
        raise DataError("A stationary model has no x0. To fix it, use stationary=False.")
    return bool(stationary)


def _checked_fixed_value(model: Model, name: str, value: float) -> float:
    """Check one fixed value. A parameter that depends on the data is checked again with them."""
    if not model._may_have(name):
        check_choice(f"parameter of {model.name}", name, model.parameters)
    number = model.quantities.get(name, Parameter(name, REAL, "")).check(value)
    if math.isinf(number):
        raise DataError(f"{name} must be fixed at a finite value.")
    return number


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
    law = observer(model)
    phrases = []
    if model._has_stationary_law and not model.stationary:
        phrases.append("non-stationary")
    if not law._is_normal:
        phrases.append(f"{law.name} {'counts' if law.scale == 'count' else 'errors'}")
    return phrases + model._variant


def label(model: Model) -> str:
    """Name a model with whatever sets it apart from the default, such as ``egss(mu=0)``."""
    notes = []
    if model.shared_error:
        notes.append("shared error")
    elif not observer(model)._is_normal:
        notes.append(model.observation)
    if model._has_stationary_law and not model.stationary:
        notes.append("nonstationary")
    notes += [f"{name}={value:g}" for name, value in model.fixed.items()]
    notes += model._variant
    for name, value in model._subclass_arguments.items():
        if isinstance(value, str | int | float):
            notes.append(f"{name}={value}")
    return f"{model.name}({', '.join(notes)})" if notes else model.name
