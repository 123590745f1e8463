"""A process with any density dependence: ``X' = X + growth(exp(X)) + N(0, sigma2)``."""

import math
from collections.abc import Callable
from types import ModuleType
from typing import Any, ClassVar

from bayes_ss.spec.model import Model, Steps
from bayes_ss.spec.parameters import (
    POSITIVE,
    STEP_VARIANCE,
    Parameter,
    Prior,
    Scales,
    Values,
    exponential_prior,
)


class Process(Model):
    """Declare `name`, `title`, `_growth_parameters`, `_growth` and `_equilibrium`."""

    _growth_parameters: ClassVar[tuple[Parameter, ...]]
    _derived = (Parameter("kappa", POSITIVE, "abundance at which growth is zero"),)
    _is_linear = False
    _whole_steps = True

    def __init_subclass__(cls) -> None:
        cls._process = (*cls._growth_parameters, STEP_VARIANCE)

    def _equilibrium(self, values: Values, xp: ModuleType) -> Any:
        """Return the abundance at which growth is zero."""
        raise NotImplementedError

    def _convert(self, values: Values, xp: ModuleType) -> dict[str, Any]:
        equilibrium = self._equilibrium(values, xp)
        return {"kappa": xp.where(equilibrium >= 0, equilibrium, xp.nan)}

    def _transition(self, values: Values, gap: Any, xp: ModuleType) -> Steps:
        return Steps(xp.ones_like(gap), xp.zeros_like(gap), values["sigma2"] * gap)


# Priors are put on what happens at the data's typical abundance. That frees them from its units,
# and leaves parameters that the data tell almost independently.
_Conversion = Callable[[Values, Any], Any]


def growth_prior(convert: _Conversion) -> Callable[[Scales], Prior]:
    """Put a prior on `growth`, the growth rate at the typical abundance."""
    return lambda scales: Prior(
        "Normal",
        {"mu": 0.0, "sigma": 2 * scales.change**0.5},
        "growth",
        _at_typical(convert, scales),
    )


def crowding_prior(convert: _Conversion, mean: float = 1.0) -> Callable[[Scales], Prior]:
    """Put a prior on `crowding`, a strength of density dependence at the typical abundance."""
    return lambda scales: exponential_prior(mean)._replace(
        on="crowding", convert=_at_typical(convert, scales)
    )


def shape_prior(scales: Scales) -> Prior:
    """Return a prior for an exponent, centred on 1."""
    return Prior("LogNormal", {"mu": 0.0, "sigma": 1.0})


def _at_typical(convert: _Conversion, scales: Scales) -> Callable[[Values], Any]:
    return lambda values: convert(values, math.e**scales.centre)
