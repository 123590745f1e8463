"""NUTS on the marginal of several series under the default priors, which needs no PyMC."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from bayes_ss._arrays import Floats
from bayes_ss.engines.joint.gaussian import JointLikelihood
from bayes_ss.engines.vector.given_parameters import with_means
from bayes_ss.engines.vector.means import Means
from bayes_ss.graph.nuts.sampler import KernelSampler
from bayes_ss.graph.nuts.target import MARGINAL, Run, Settings
from bayes_ss.kernels.compile.callbacks import packed
from bayes_ss.kernels.joint.matrices import ANGLE, LINEAR, ROOT
from bayes_ss.kernels.joint.objective import block_arrays, joint_density

# Chains start within this of the prior's centre, shared among the populations. Interactions that
# are drawn more widely are seldom stable.
_REACH_OF_INTERACTIONS = 0.3
_LEAST_START = 1e-3  # of a root, whose logarithm a chain needs


class JointTarget:
    """The means are integrated out, and drawn afterward. See `Target`.

    NUTS must not meet an edge, so it moves in the free `Coordinates` u stretched over all numbers:
    ``ln(u)`` for a root, ``ln(tan(u / 2))`` for an angle, and an interaction as it is.
    """

    form = "marginal"
    stopping = MARGINAL

    def __init__(self, likelihood: JointLikelihood) -> None:
        binding, coordinates = likelihood.binding, likelihood.coordinates
        means = Means.under(binding.priors_of(binding.means))
        self._likelihood = likelihood
        self._coordinates = coordinates
        self._problem = coordinates.problem(binding, means, under_priors=True)
        self._kind = coordinates.kind[coordinates.free]

    def sampler(self, clones: int) -> KernelSampler:
        """Return the sampler for a number of clones."""
        coordinates, kind = self._coordinates, self._kind
        problem = self._problem._replace(clones=float(clones))
        populations = self._likelihood.binding.design.units
        return KernelSampler(
            density=joint_density,
            block=packed(block_arrays(problem, coordinates.fixed, coordinates.free)),
            centre=np.where(kind == ROOT, -1.0, coordinates.prior_centre[coordinates.free]),
            read=self.read,
            low_rank=LINEAR in kind,  # interactions are strongly correlated
            reach=np.where(kind == LINEAR, _REACH_OF_INTERACTIONS / populations, 1.0),
        )

    def run(
        self, settings: Settings, rng: np.random.Generator, clones: int = 1, starts: Any = None
    ) -> Run:
        """Sample."""
        run = self.sampler(clones).run(settings, rng, starts=starts)
        return with_means(self._likelihood, run, self._likelihood.binding.means, rng, clones)

    def start_at(self, run: Run, chain: int, draw: int) -> Floats:
        """Return a draw as a start."""
        return run.positions[chain, draw]

    def start_near(self, values: Mapping[str, float]) -> Floats:
        """Return the sampler's position at some values, off the edges."""
        coordinates = self._coordinates
        u = coordinates.with_values(coordinates.fixed, values)[coordinates.free]
        positive = np.where(self._kind == ANGLE, np.tan(np.clip(u, 0.1, 3.0) / 2), u)
        return np.where(self._kind == LINEAR, u, np.log(np.maximum(positive, _LEAST_START)))

    def read(self, positions: Floats) -> xr.Dataset:
        """Return the parameters that are no means, from the sampler's (chain, draw, coordinate)."""
        coordinates = self._coordinates
        stretched = positions.reshape(-1, self._kind.size)
        bounded = np.where(self._kind == ANGLE, 2 * np.arctan(np.exp(stretched)), np.exp(stretched))
        u = np.tile(coordinates.fixed, (len(stretched), 1))
        u[:, coordinates.free] = np.where(self._kind == LINEAR, stretched, bounded)
        values, shape = coordinates.values(u), positions.shape[:2]
        names = self._likelihood.binding.shapes
        return xr.Dataset(
            {name: (("chain", "draw"), values[name].reshape(shape)) for name in names}
        )
