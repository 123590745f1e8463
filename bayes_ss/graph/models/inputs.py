"""The data of a PyMC model, as containers, so that one compiled model serves any series."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss.data.observations import Observations
from bayes_ss.spec.model import Model, is_gaussian
from bayes_ss.spec.priors import Scales
from bayes_ss.spec.series import gaps_between, prepare, reference_step, survey_schedule


def input_values(
    model: Model, data: Observations, scales: Scales, clones: float = 1
) -> dict[str, Any]:
    """Return every number that a model takes from its data or holds fixed."""
    series = prepare(model, data)
    if not is_gaussian(model):  # with no smoother to fill the gaps afterwards, X has to hold them
        series = series.at(survey_schedule(model, data))
    gaps = gaps_between(model, series.times)
    step = reference_step(model, gaps)
    return {
        "times": series.times,
        "observed": series.y,
        "effort": series.effort,
        "count": series.count,
        "time_index": series.time_index,
        "gap": gaps,
        "step": step,
        "steps": gaps / step,
        "is_first": (np.arange(gaps.size) == 0).astype(float),
        **common_inputs(scales, series.constants, clones),
    }


def common_inputs(scales: Scales, constants: dict[str, float], clones: float) -> dict[str, Any]:
    """Return the numbers that the priors and the fixed parameters of any model need."""
    return {
        "clones": float(clones),
        **{f"data_{name}": float(size) for name, size in scales._asdict().items()},
        **{f"fixed_{name}": value for name, value in constants.items()},
    }


def packed(values: dict[str, Any]) -> dict[str, Any]:
    """Add the vector that holds the scalars."""
    return values | {"scalars": np.array([values[name] for name in _scalar_names(values)], float)}


def _scalar_names(values: dict[str, Any]) -> list[str]:
    return sorted(name for name, value in values.items() if np.ndim(value) == 0)


class Inputs(dict[str, Any]):
    """Makes each `pm.Data` when it is first used, so that a model holds no idle ones.

    Those that can be swapped share one vector of scalars: nutpie compiles the whole model over
    again for each container.
    """

    def __init__(self, values: dict[str, Any], swappable: bool = True) -> None:
        super().__init__()
        self.numbers, self._swappable = packed(values), swappable

    def __missing__(self, name: str) -> Any:
        value = np.asarray(self.numbers[name])
        if self._swappable and value.ndim == 0:
            self[name] = self["scalars"][_scalar_names(self.numbers).index(name)]
            return self[name]
        # Constants compile faster, but a constant 0 can send PyTensor 2's rewriter into a loop.
        is_data = self._swappable or (name.startswith("fixed_") and value == 0)
        self[name] = pm.Data(name, value) if is_data else pt.constant(value, dtype=value.dtype)
        return self[name]

    def fixed(self) -> dict[str, Any]:
        """Return the parameters that are not estimated."""
        names = [name for name in self.numbers if name.startswith("fixed_")]
        return {name.removeprefix("fixed_"): self[name] for name in names}

    def scales(self) -> Scales:
        """Return the sizes that priors take from the data."""
        return Scales(*(self[f"data_{name}"] for name in Scales._fields))
