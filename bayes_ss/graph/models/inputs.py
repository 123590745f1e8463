"""The data of a PyMC model, as containers, so that one compiled model serves any series."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss.data.observations import Observations
from bayes_ss.spec.model import Model, is_gaussian
from bayes_ss.spec.priors import Scales, Tensor
from bayes_ss.spec.series import gaps_between, prepare, reference_step, survey_schedule


def input_values(
    model: Model, data: Observations, scales: Scales, clones: float = 1
) -> dict[str, Any]:
    """Return every number that a model of one population takes from its data or holds fixed."""
    series = prepare(model, data)
    if not is_gaussian(model):  # with no smoother to fill the gaps afterwards, X has to hold them
        series = series.at(survey_schedule(model, data))
    gaps = gaps_between(model, series.times)
    step = reference_step(model, gaps)
    return {
        # For each row:
        "observed": series.y,
        "effort": series.effort,
        "time_index": series.time_index,
        # For each time:
        "times": series.times,
        "count": series.count,  # of rows
        "gap": gaps,  # since the time before
        "steps": gaps / step,
        "is_first": (np.arange(gaps.size) == 0).astype(float),
        # Scalars:
        "step": step,
        **_scalar_values(scales, series.constants, clones),
    }


def constant_inputs(scales: Scales, constants: dict[str, float]) -> "Inputs":
    """Return what the priors and fixed parameters need, for a model that serves one data set."""
    return Inputs(_scalar_values(scales, constants, clones=1), swappable=False)


def with_scalars(values: dict[str, Any]) -> dict[str, Any]:
    """Add the vector `scalars`, which holds every scalar in order of name."""
    return values | {"scalars": np.array([values[name] for name in _scalar_names(values)], float)}


class Inputs(dict[str, Tensor]):
    """The PyTensor variable of each number, made on first use so that a model holds no idle ones.

    If they are `swappable` they are `pm.Data`, which a compiled model can be given anew, and
    otherwise constants. Swappable scalars share one vector, because nutpie compiles the whole model
    over again for each container. `numbers` has the plain values.
    """

    def __init__(self, values: dict[str, Any], swappable: bool = True) -> None:
        super().__init__()
        self.numbers = with_scalars(values)
        self._swappable = swappable

    def __missing__(self, name: str) -> Tensor:
        value = np.asarray(self.numbers[name])
        if self._swappable and value.ndim == 0:
            variable = self["scalars"][_scalar_names(self.numbers).index(name)]
        elif self._swappable or (name.startswith("fixed_") and value == 0):
            # Constants compile faster, but a constant 0 can send PyTensor 2's rewriter into a loop.
            variable = pm.Data(name, value)
        else:
            variable = pt.constant(value, dtype=value.dtype)
        self[name] = variable
        return variable

    def fixed(self) -> dict[str, Tensor]:
        """Return the parameters that are not estimated."""
        names = [name for name in self.numbers if name.startswith("fixed_")]
        return {name.removeprefix("fixed_"): self[name] for name in names}

    def scales(self) -> Scales:
        """Return the sizes that priors take from the data."""
        return Scales(*(self[f"data_{name}"] for name in Scales._fields))


def _scalar_values(scales: Scales, constants: dict[str, float], clones: float) -> dict[str, float]:
    return {
        "clones": float(clones),
        **{f"data_{name}": float(size) for name, size in scales._asdict().items()},
        **{f"fixed_{name}": value for name, value in constants.items()},
    }


def _scalar_names(values: dict[str, Any]) -> list[str]:
    return sorted(name for name, value in values.items() if np.ndim(value) == 0)
