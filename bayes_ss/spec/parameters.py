"""A parameter is declared once, with its range, its meaning and its default prior."""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from bayes_ss._errors import DataError
from bayes_ss.spec.priors import Prior, Scales, Tensor, Values, level_prior, step_variance_prior


class Domain(NamedTuple):
    """The range of a quantity."""

    low: float
    high: float


REAL = Domain(-math.inf, math.inf)
POSITIVE = Domain(0.0, math.inf)
NEGATIVE = Domain(-math.inf, 0.0)
CORRELATION = Domain(-1.0, 1.0)
SHARE = Domain(0.0, 1.0)


class Anchor(NamedTuple):
    """Roughly where the data put a mean parameter, and how tightly, given the variances.

    Samplers move in these units, since they cannot follow a posterior that narrows like a funnel.
    """

    centre: Tensor
    sd: Tensor


@dataclass(frozen=True)
class Parameter:
    """One parameter, or one quantity derived from the parameters.

    Parameters
    ----------
    name : str
        What fits call it.
    domain : pair of float
        The lowest and the highest value, such as ``(0, math.inf)``.
    meaning : str
        A few words, which are printed beside its estimate.
    prior : callable
        What `growth_prior` or `crowding_prior` returns, or `shape_prior`.
    """

    name: str
    domain: Domain
    meaning: str
    prior: Callable[[Scales], Prior] | None = None
    in_mean: bool = False  # the mean of y is linear in it
    anchor: Callable[[Scales, Values], tuple[Tensor, Tensor]] | None = None  # see `Anchor`
    moves_with: str | None = None  # a parameter of which it is mostly a function
    search_limit: float = math.inf  # beyond this its likelihood cannot be computed
    is_variance: bool = False  # the covariance of y is linear in it

    def __post_init__(self) -> None:
        object.__setattr__(self, "domain", Domain(*map(float, self.domain)))

    def check(self, value: Tensor) -> float:
        """Return the value as a float, or refuse it."""
        try:
            number = float(value)
        except (TypeError, ValueError):
            number = math.nan
        low, high = self.domain
        if not low <= number <= high:
            allowed = "" if self.domain == REAL else f" from {low:g} to {high:g}"
            raise DataError(f"{self.name} must be a number{allowed}, not {value!r}.")
        return number


def element_names(variable: str, shape: tuple[int, ...]) -> list[str]:
    """Name each element of a vector or matrix as a parameter of its own, such as ``b[0]``."""
    if not shape:
        return [variable]
    indices = itertools.product(*map(range, shape))
    return [f"{variable}[{','.join(map(str, index))}]" for index in indices]


def variable_name(element: str) -> str:
    """Return the name of the variable that an element belongs to."""
    return element.partition("[")[0]


def _start_anchor(scales: Scales, values: Values) -> Anchor:
    """Put the first state at the first log count, give or take that count's error."""
    return Anchor(scales.first, (values["tau2"] + values.get("omega2", 0.0)) ** 0.5)


START = Parameter(
    "x0", REAL, "log abundance at the first time", level_prior, in_mean=True, anchor=_start_anchor
)
STEP_VARIANCE = Parameter(
    "sigma2", POSITIVE, "process noise variance per step", step_variance_prior, is_variance=True
)
