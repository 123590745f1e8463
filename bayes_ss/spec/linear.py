"""Any linear-Gaussian process, declared by its matrices."""

import math
from functools import partial
from types import ModuleType
from typing import ClassVar

from bayes_ss._errors import DataError
from bayes_ss.spec.model import Matrix, Model, Vector, observer
from bayes_ss.spec.parameters import POSITIVE, REAL, Parameter
from bayes_ss.spec.priors import Prior, Scales, Tensor, Values, exponential_prior, level_prior
from bayes_ss.spec.terms import bounded_parameter, effect_parameter


class LinearModel(Model):
    """The base of a model whose state is a vector: ``x' = slope x + shift + N(0, noise)``.

    The first entry of the state is the log abundance. A subclass sets the attributes below, and
    defines `start` and `transition`. It then takes the arguments of `Model`, and has every method
    and analysis that `egss` has.

    Attributes
    ----------
    name, title : str
        What to call it in a label, and in a heading.
    process_parameters : tuple of Parameter
        Each made by `level`, `effect`, `variance` or `between`. `tau2` is added.
    whole_steps : bool
        Whether it moves in whole steps, so that `gap` is always 1.
    other_states : tuple of str
        Names for the entries of the state after the first, by which `states` gives their paths.
        The default is "state[1]" and so on.
    """

    process_parameters: ClassVar[tuple[Parameter, ...]] = ()
    whole_steps: ClassVar[bool] = False
    other_states: ClassVar[tuple[str, ...]] = ()
    _is_vector = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        cls._process = tuple(cls.process_parameters)
        cls._whole_steps = cls.whole_steps
        cls._other_states = tuple(cls.other_states)
        cls.name = getattr(cls, "name", cls.__name__)
        cls.title = getattr(cls, "title", "Your linear model")

    def start(self, values: Values, xp: ModuleType) -> tuple[Vector, Matrix]:
        """Return the mean and the covariance of the state at the first survey, as lists."""
        raise DataError(f"{self.name} must define start(values, xp).")

    def transition(
        self, values: Values, time: Tensor, gap: Tensor, xp: ModuleType
    ) -> tuple[Matrix, Vector, Matrix]:
        """Return the slope, the shift and the noise of a step, as lists.

        Parameters
        ----------
        values : mapping
            Each parameter, as a number or as an array that broadcasts with the times.
        time, gap : array
            When each step begins, counted from the first survey, and how long it is.
        xp : module
            NumPy or ``pytensor.tensor``. Take every function from it, such as ``xp.exp``.
        """
        raise DataError(f"{self.name} must define transition(values, time, gap, xp).")

    @staticmethod
    def level(name: str, meaning: str) -> Parameter:
        """Declare a log abundance, such as a start, in which the means are linear."""
        return Parameter(name, REAL, meaning, level_prior, in_mean=True)

    @staticmethod
    def effect(name: str, meaning: str, per: float = 0) -> Parameter:
        """Declare a change in log abundance per that power of time. The means are linear in it."""
        return effect_parameter(name, meaning, per=per)

    @staticmethod
    def variance(name: str, meaning: str, per: float = 0) -> Parameter:
        """Declare a variance per that power of time. The covariances are linear in it."""
        return Parameter(name, POSITIVE, meaning, partial(_variance_prior, per), is_variance=True)

    @staticmethod
    def between(name: str, meaning: str, low: float, high: float) -> Parameter:
        """Declare any other parameter, by its range."""
        if not -math.inf < low < high < math.inf:
            raise DataError(f"The range of {name} must be finite and rise, not {low} to {high}.")
        return bounded_parameter(name, meaning, low, high)

    @property
    def _parameters(self) -> tuple[Parameter, ...]:
        return (*self._process, *self._effects, *observer(self).parameters)

    @property
    def _is_noiseless(self) -> bool:
        variances = [parameter.name for parameter in self._parameters if parameter.is_variance]
        return "tau2" in variances and all(self.fixed.get(name) == 0 for name in variances)

    def _first(self, values: Values, xp: ModuleType) -> tuple[Vector, Matrix]:
        return self.start(values, xp)

    def _later(
        self, values: Values, time: Tensor, gap: Tensor, xp: ModuleType
    ) -> tuple[Matrix, Vector, Matrix]:
        return self.transition(values, time, gap, xp)


def _variance_prior(per: float, scales: Scales) -> Prior:
    return exponential_prior(scales.change / scales.gap**per)
