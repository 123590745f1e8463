"""The posterior density of a PyMC model whose free variables are scalars."""

from collections.abc import Iterable, Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_function

from bayes_ss.kernels.jit import Floats


class Density:
    """The log-density of the parameters as they are named, at unconstrained positions.

    The graph is a few dozen scalar operations around one compiled kernel, so interpreting it is
    quicker than compiling it.
    """

    def __init__(self, pymc_model: pm.Model, names: Iterable[str]) -> None:
        self._names = list(names)
        self._free = pymc_model.free_RVs
        coordinates = [pymc_model.rvs_to_values[variable] for variable in self._free]
        transforms = [pymc_model.rvs_to_transforms[variable] for variable in self._free]
        self.bounded = np.array([transform is not None for transform in transforms])
        options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}

        logp = pymc_model.logp(jacobian=False)
        self._logp = compile_function(coordinates, [logp, *pt.grad(logp, coordinates)], **options)
        named = pymc_model.replace_rvs_by_values([pymc_model[name] for name in self._names])
        self._values = compile_function(coordinates, named, **options)
        natural = [pt.dscalar() for _ in self._free]
        forward = [
            value if transform is None else transform.forward(value, *variable.owner.inputs)
            for value, variable, transform in zip(natural, self._free, transforms, strict=True)
        ]
        self._forward = compile_function(natural, forward, **options)
        start = pymc_model.initial_point(random_seed=0)
        self.centre = np.array([float(start[coordinate.name]) for coordinate in coordinates])

    def __call__(self, position: Floats) -> tuple[float, Floats]:
        """Return the log-density and its gradient, or minus infinity where either is undefined."""
        with np.errstate(all="ignore"):
            results = np.array(self._logp(*position), dtype=float)
        return (results[0] if np.isfinite(results).all() else -np.inf), results[1:]

    def values(self, position: Floats) -> dict[str, float]:
        """Return the named variables at a position."""
        with np.errstate(all="ignore"):
            return dict(zip(self._names, map(float, self._values(*position)), strict=True))

    def position(self, values: Mapping[str, float]) -> Floats:
        """Return the position of some values, with the prior's centre for any it rules out."""
        with np.errstate(all="ignore"):
            position = np.array(self._forward(*(values[variable.name] for variable in self._free)))
        return np.where(np.isfinite(position), position, self.centre)

    def widths(self, position: Floats) -> Floats:
        """Return how far each coordinate can move before the density changes much."""
        widths = np.ones(position.size)
        gradient = self(position)[1]
        for i in np.flatnonzero(~self.bounded):  # log and logit scales have no units
            moved = position.copy()
            moved[i] += 1e-4
            curvature = (gradient[i] - self(moved)[1][i]) / 1e-4
            widths[i] = curvature**-0.5 if curvature > 0 else 1.0
        return widths
