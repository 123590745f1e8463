"""A parameter is declared once, with its range, its meaning and its default prior."""

import itertools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from bayes_ss._errors import DataError

# Floats, NumPy arrays or PyTensor variables, by parameter name.
Values = Mapping[str, Any]


class Domain(NamedTuple):
    """The range of a quantity."""

    low: float
    high: float


REAL = Domain(-math.inf, math.inf)
POSITIVE = Domain(0.0, math.inf)
NEGATIVE = Domain(-math.inf, 0.0)
CORRELATION = Domain(-1.0, 1.0)


class Scales(NamedTuple):
    """The sizes that default priors take from the data, so that units do not matter."""

    centre: Any  # mean log abundance
    spread: Any  # its standard deviation
    change: Any  # its mean squared change from one time to the next
    gap: Any  # mean time between surveys
    span: Any  # time from the first survey to the last
    first: Any  # mean log abundance at the first time
    slope: Any  # of the least-squares line


class Prior(NamedTuple):
    """A PyMC distribution by name, so that declaring a model does not import PyMC."""

    family: str
    arguments: Values
    # Some priors are put on another quantity, from which the parameter then follows.
    on: str | None = None
    convert: Callable[[Values], Any] | None = None


@dataclass(frozen=True)
class Parameter:
    """One parameter, or one quantity derived from the parameters."""

    name: str
    domain: Domain
    meaning: str
    prior: Callable[[Scales], Prior] | None = None
    in_mean: bool = False  # the mean of y is linear in it
    # Roughly where the data put it, and how tightly, given the variances. NUTS moves in these
    # units, since it cannot follow a posterior that narrows like a funnel.
    anchor: Callable[[Scales, Values], tuple[Any, Any]] | None = None

    def check(self, value: Any) -> float:
        """Return the value as a float, or refuse it."""
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        if not self.domain.low <= number <= self.domain.high:
            allowed = f" from {self.domain.low:g} to {self.domain.high:g}"
            raise DataError(
                f"{self.name} must be a number{'' if self.domain == REAL else allowed}, "
                f"not {value!r}."
            )
        return number


def element_names(variable: str, shape: tuple[int, ...]) -> list[str]:
    """Name each element of a vector or matrix as a parameter of its own, such as ``b[0]``."""
    indices = itertools.product(*map(range, shape))
    return [f"{variable}[{','.join(map(str, index))}]" if index else variable for index in indices]


def variable_name(element: str) -> str:
    """Return the name of the variable that an element belongs to."""
    return element.partition("[")[0]


def level_prior(scales: Scales) -> Prior:
    """Return a wide prior for a log abundance."""
    return Prior("Normal", {"mu": scales.centre, "sigma": 5 * scales.spread})


def exponential_prior(mean: Any) -> Prior:
    """Return a prior that is flat near zero, so that it neither forces nor forbids that edge."""
    return Prior("Exponential", {"lam": 1 / mean})


START = Parameter(
    "x0",
    REAL,
    "log abundance at the first time",
    level_prior,
    in_mean=True,
    anchor=lambda scales, values: (
        scales.first,
        (values["tau2"] + values.get("omega2", 0.0)) ** 0.5,
    ),
)
STEP_VARIANCE = Parameter(
    "sigma2",
    POSITIVE,
    "process noise variance per step",
    lambda scales: exponential_prior(scales.change),
)
