"""What a law of observation has to give, and what follows from that."""

from abc import ABC, abstractmethod
from types import ModuleType
from typing import ClassVar, NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.spec import arrays
from bayes_ss.spec.parameters import POSITIVE, Parameter
from bayes_ss.spec.priors import Tensor, Values, exponential_prior
from bayes_ss.spec.terms import bounded_parameter

_STEP = 1e-3  # in the log mean. Central differences then err by about a millionth
_LEAST_CURVATURE = 1e-8  # where a density is flat or convex. The weights correct for it
_MOST_LOG_COUNT = 36  # beyond this a float cannot hold every whole number
MOST_LOG_ABUNDANCE = 700  # a float overflows a little beyond exp(709)


class Expansion(NamedTuple):
    """A log-density to second order in the log mean, for each row."""

    value: Floats  # without any part that `constant` gives
    slope: Floats
    curvature: Floats  # minus the second derivative


class Observation(ABC):
    """The base of a law of observation: how a row is drawn about effort times abundance.

    A subclass sets the attributes below, and defines `log_density` and `draw`. It is then given as
    ``observation=``, to any linear model of one population and to `Joint`.

    Attributes
    ----------
    name : str
        What to call it in a label. The default is the name of the class.
    scale : {"count", "amount"}
        Whether its rows are whole numbers. Likelihoods on one scale can be compared.
    parameters : tuple of Parameter
        Each made by `between` or `positive`.
    """

    name: ClassVar[str]
    title: ClassVar[str]  # in a sentence
    scale: ClassVar[str] = "count"  # or "log", for the two built-in laws of log abundances
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    # Whether the kernels for one state and for sites have it built in. Others use Laplace's method.
    _has_kernels: ClassVar[bool] = False
    # Whether it is normal on the log scale, so that the Kalman filter is exact.
    _is_normal: ClassVar[bool] = False
    # Whether it has a size of error, to which the known error of a row can be added.
    _takes_known_errors: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)
        cls.title = vars(cls).get("title", cls.name)

    @abstractmethod
    def log_density(self, values: Values, y: Tensor, log_mean: Tensor, xp: ModuleType) -> Tensor:
        """Return the log-density of each row.

        Parameters
        ----------
        values : mapping
            Each parameter, as a number or as an array that broadcasts with the rows.
        y, log_mean : array
            The rows, and the log of each one's effort times its abundance.
        xp : module
            NumPy with `gammaln`, or ``pytensor.tensor``. Take every function from it.
        """

    @abstractmethod
    def draw(self, values: Values, log_mean: Floats, rng: np.random.Generator) -> Floats:
        """Return a random row for each `log_mean`, with which the values broadcast."""

    def expansion(self, values: Values, y: Floats, log_mean: Floats) -> Expansion:
        """Return the log-density, its slope, and minus its second derivative in the log mean.

        The default takes differences. Exact derivatives spare two of its three evaluations.
        """
        # A draw far in a tail may overflow. It then has no weight.
        with np.errstate(over="ignore", invalid="ignore"):
            below = self.log_density(values, y, log_mean - _STEP, arrays)
            # A copy, as for the others, in case a user's density works in place.
            centre = self.log_density(values, y, log_mean + 0, arrays)
            above = self.log_density(values, y, log_mean + _STEP, arrays)
            return Expansion(
                value=centre,
                slope=(above - below) / (2 * _STEP),
                curvature=np.maximum((2 * centre - below - above) / _STEP**2, _LEAST_CURVATURE),
            )

    def constant(self, values: Values, y: Floats) -> Floats:
        """Return any part of the log-density that `expansion` leaves out, for each row."""
        shapes = [np.shape(value) for value in self._own(values).values()]
        return np.zeros(np.broadcast_shapes(np.shape(y), *shapes))

    def squared_cv(self, values: Values, mean: Tensor) -> Tensor:
        """Return roughly a row's variance over its squared mean. It only guides the samplers."""
        return 1 / mean

    @staticmethod
    def between(name: str, meaning: str, low: float, high: float) -> Parameter:
        """Declare a parameter with a uniform prior, such as a probability."""
        return bounded_parameter(name, meaning, low, high)

    @staticmethod
    def positive(name: str, meaning: str, usual: float = 1.0) -> Parameter:
        """Declare a parameter above 0, with an exponential prior of a usual size."""
        return Parameter(name, POSITIVE, meaning, lambda scales: exponential_prior(usual))

    # What the engines call

    @property
    def counts(self) -> bool:
        """Whether its rows are the counts or amounts themselves, and not their logarithms."""
        return self.scale != "log"

    def _own(self, values: Values) -> dict[str, Tensor]:
        """Return the values of this law's parameters alone."""
        return {parameter.name: values[parameter.name] for parameter in self.parameters}

    def _draw_rows(
        self,
        values: Values,
        paths: Floats,
        index: Integers,
        effort: Floats,
        rng: np.random.Generator,
    ) -> Floats:
        """Draw rows as (path, row), at the indexed times of paths of shape (path, time)."""
        if self.scale == "count" and not paths.max() < _MOST_LOG_COUNT:
            raise DataError(
                f"The simulated log abundance reaches {paths.max():.0f}, too high for an exact "
                "count. Use a shorter time or a smaller trend or variance."
            )
        by_path = {name: _per_path(value) for name, value in self._own(values).items()}
        log_mean = paths[:, index] + (np.log(effort) if self.counts else 0.0)
        return np.asarray(self.draw(by_path, log_mean, rng), dtype=float)

    def _distribution(
        self, values: Values, state: Tensor, effort: Tensor, xp: ModuleType
    ) -> tuple[str, Values] | None:
        """Return PyMC's own distribution of a row, by name and arguments, if it has one."""
        return None

    def _log_variance(self, values: Values, count: Tensor, total: Tensor) -> Tensor:
        """Return roughly the error variance of a time's log abundance, from its rows' sum."""
        return self.squared_cv(values, total / count) / count

    def _with_added_error(self, values: Values, squared_cv: Tensor, amounts: Floats) -> Values:
        """Return the values under which rows of some amounts have a further squared CV."""
        return values

    def _check_fixed(self, fixed: Values) -> None:
        """Refuse fixed values at which it is undefined."""
        return None


class Expanded(Observation):
    """A law whose density is written once, as its exact `expansion` and its `constant`."""

    def log_density(self, values: Values, y: Tensor, log_mean: Tensor, xp: ModuleType) -> Tensor:
        """Add the two, in NumPy. For PyMC such a law has a distribution of its own."""
        return self.expansion(values, y, log_mean).value + self.constant(values, y)


def _per_path(value: Tensor) -> Floats:
    """Give a number, or one for each path, a last axis of rows. One that has it is left alone."""
    return np.asarray(value if np.ndim(value) == 2 else np.reshape(value, (-1, 1)))
