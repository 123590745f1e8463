"""The free parameters as a box without units, laid out from their default priors."""

import math
from typing import Any

import numpy as np

from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import Prior, Scales, Values

# By the family of a prior: the ends of its coordinate, and the range in which climbs start.
_RANGES = {
    "Normal": ((-200.0, 200.0), (0.0, 0.0)),
    "Exponential": ((0.0, 10.0), (0.7, 5.5)),
    "Uniform": ((-5.0, 5.0), (-1.2, 2.0)),
    "LogNormal": ((-4.0, 4.0), (-1.0, 1.0)),
}


class FreeValues:
    """Maps a position to the value of every parameter. Position 0 of a variance is exactly 0."""

    def __init__(self, model: Model, scales: Scales, held: Values) -> None:
        self._held, self._scales = dict(held), scales
        self._priors: dict[str, Prior] = {}
        for name in model.free:
            declared = model._quantities[name].prior
            if name not in held and declared is not None:
                self._priors[name] = declared(scales)
        self.names = list(self._priors)
        ends, starts = np.reshape(
            [_RANGES[p.family] for p in self._priors.values()], (-1, 2, 2)
        ).swapaxes(0, 1)
        self.low, self.high, self._starts = ends[:, 0].copy(), ends[:, 1], starts
        if model._is_linear and "theta" in self.names:  # at 0 there is no equilibrium
            self.low[self.names.index("theta")] = 1e-3

    def values(self, position: Floats) -> dict[str, Any]:
        """Return the parameters, and the quantities that their priors are on."""
        values = dict(self._held)
        for (name, prior), place in zip(self._priors.items(), position.tolist(), strict=True):
            values[prior.on or name] = self._value(name, prior, place)
        # Later parameters first: a growth rate follows from the density dependence after it.
        for name, prior in reversed(self._priors.items()):
            if prior.convert is not None:
                values[name] = prior.convert(values)
        return values

    def random_starts(self, count: int, rng: np.random.Generator) -> Floats:
        """Draw positions, with each mean where the data suggest."""
        return rng.uniform(self._starts[:, 0], self._starts[:, 1], (count, len(self.names)))

    def _value(self, name: str, prior: Prior, place: float) -> float:
        given = prior.arguments
        if prior.family == "Normal":
            is_trend = name == "mu" and given["mu"] != self._scales.centre
            centre = (
                self._scales.first
                if name == "x0"
                else self._scales.slope
                if is_trend
                else given["mu"]
            )
            return centre + 0.1 * given["sigma"] * place
        if prior.family == "Exponential":
            return 0.01 * math.expm1(place) / given["lam"]
        if prior.family == "LogNormal":
            return math.exp(given["mu"] + given["sigma"] * place)
        return given["lower"] + (given["upper"] - given["lower"]) * (1 + math.tanh(place)) / 2
