"""A process with any density dependence: ``X' = X + growth(exp(X)) + N(0, sigma2)``."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from types import ModuleType
from typing import ClassVar

from bayes_ss.spec.model import Model, Steps
from bayes_ss.spec.parameters import POSITIVE, STEP_VARIANCE, Parameter
from bayes_ss.spec.priors import Prior, Scales, Tensor, Values, exponential_prior, normal_prior

# The first release documented these names with a leading underscore, and both spellings work.
_HOOKS = ("growth_parameters", "growth", "equilibrium")
# The prior standard deviation of the growth rate, in root mean squared changes of the data.
_GROWTH_WIDTH = 2


class Process(Model, ABC):
    """The base of a model in whole steps, ``X' = X + growth(exp(X)) + N(0, sigma2)``.

    A subclass sets the attributes below, and defines `growth` and `equilibrium`. It then takes the
    arguments of `Model`, and has every method and analysis that `Ricker` has.

    Attributes
    ----------
    name, title : str
        What to call it in a label, and in a heading.
    growth_parameters : tuple of Parameter
        Those of `growth`, each with its prior. `sigma2` and `x0` are added.
    sees : tuple of str
        What else `growth` finds among its values: any columns of the table, and "time", which is
        counted from the first survey. Each is as it was at the start of the step.
    """

    growth_parameters: ClassVar[tuple[Parameter, ...]]
    sees: ClassVar[tuple[str, ...]] = ()
    _derived = (Parameter("kappa", POSITIVE, "abundance at which growth is zero"),)
    _is_linear = False
    _whole_steps = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        defined = vars(cls)
        for name in _HOOKS:
            old_name = f"_{name}"
            if name in defined and old_name not in defined:
                setattr(cls, old_name, defined[name])
            elif old_name in defined and name not in defined:
                setattr(cls, name, defined[old_name])
        cls._sees = (cls.sees,) if isinstance(cls.sees, str) else tuple(cls.sees)
        cls._process = (*getattr(cls, "growth_parameters", ()), STEP_VARIANCE)

    @abstractmethod
    def growth(self, values: Values, abundance: Tensor, xp: ModuleType) -> Tensor:
        """Return the expected change in log abundance over one step.

        Parameters
        ----------
        values : mapping
            Each parameter, as a number or as an array that broadcasts with the abundance.
        abundance : array
        xp : module
            NumPy or ``pytensor.tensor``. Take every function from it, such as ``xp.log``.
        """

    @abstractmethod
    def equilibrium(self, values: Values, xp: ModuleType) -> Tensor:
        """Return the abundance at which growth is zero, or a negative number if there is none."""

    def _convert(self, values: Values, xp: ModuleType) -> dict[str, Tensor]:
        equilibrium = self.equilibrium(values, xp)
        return {"kappa": xp.where(equilibrium >= 0, equilibrium, xp.nan)}

    def _transition(self, values: Values, gap: Tensor, xp: ModuleType) -> Steps:
        """Return the random walk to which the engines add `growth`."""
        return Steps(
            slope=xp.ones_like(gap), shift=xp.zeros_like(gap), noise=values["sigma2"] * gap
        )


# Priors are put on what happens at the data's typical abundance. That frees them from its units,
# and leaves parameters that the data tell almost independently.
_Conversion = Callable[[Values, Tensor], Tensor]


def growth_prior(convert: _Conversion) -> Callable[[Scales], Prior]:
    """Give a parameter its prior through `growth`, the growth rate at the typical abundance.

    Parameters
    ----------
    convert : callable
        ``convert(values, n)`` returns the parameter from ``values["growth"]``, the parameters that
        are declared after it, and the data's geometric mean abundance `n`. It may use arithmetic
        alone, such as ``math.e ** x``, since it gets numbers, arrays and PyTensor variables.

    Examples
    --------
    The intercept a of Ricker's model, whose growth is ``a + b n``:

    >>> prior = ss.growth_prior(lambda values, n: values["growth"] - values["b"] * n)
    >>> a = ss.Parameter("a", (-float("inf"), float("inf")), "growth when rare", prior)
    """
    return lambda scales: normal_prior(0.0, _GROWTH_WIDTH * scales.change**0.5)._replace(
        on="growth", convert=_at_typical(convert, scales)
    )


def crowding_prior(convert: _Conversion, mean: float = 1.0) -> Callable[[Scales], Prior]:
    """Give a parameter its prior through `crowding`, a strength of density dependence.

    Parameters
    ----------
    convert : callable
        As for `growth_prior`, from ``values["crowding"]``, which is 0 without density dependence.
    mean : float
        The mean of its exponential prior.

    Examples
    --------
    The slope b of Ricker's model, whose crowding is ``-b n``:

    >>> prior = ss.crowding_prior(lambda values, n: -values["crowding"] / n)
    >>> b = ss.Parameter("b", (-float("inf"), 0), "effect of one more animal", prior)
    """
    return lambda scales: exponential_prior(mean)._replace(
        on="crowding", convert=_at_typical(convert, scales)
    )


def shape_prior(scales: Scales) -> Prior:
    """Be the prior of an exponent, which is lognormal about 1. Give the function itself.

    Examples
    --------
    >>> theta = ss.Parameter("theta", (0, float("inf")), "curvature", ss.shape_prior)
    """
    return Prior("LogNormal", {"mu": 0.0, "sigma": 1.0})


def _at_typical(convert: _Conversion, scales: Scales) -> Callable[[Values], Tensor]:
    return lambda values: convert(values, math.e**scales.centre)
