"""NUTS on the marginal of several series under the default priors, which needs no PyMC."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from bayes_ss._arrays import Floats
from bayes_ss.engines.vector.draws import with_means
from bayes_ss.engines.vector.means import Means
from bayes_ss.graph.nuts.sampler import MARGINAL, KernelSampler, Run, Settings
from bayes_ss.kernels.compile.callbacks import packed
from bayes_ss.kernels.joint.matrices import ANGLE, LINEAR, ROOT
from bayes_ss.kernels.joint.objective import block_arrays, joint_density

if TYPE_CHECKING:
    from bayes_ss.engines.joint.gaussian import JointGaussianEngine


class JointTarget:
    """The means are integrated out, and drawn afterward. See `Target`."""

    form, stopping = "marginal", MARGINAL

    def __init__(self, engine: "JointGaussianEngine") -> None:
        self._engine, self._coordinates = engine, engine.coordinates
        means = Means.under({name: engine.priors[name] for name in engine.means})
        self._problem = self._coordinates.problem(means, under_priors=True)
        self._fixed = self._coordinates.moved(
            np.zeros(len(self._coordinates.names)), engine.constants
        )
        self._kind = self._coordinates.kind[self._coordinates.free]

    def sampler(self, clones: int) -> KernelSampler:
        """Return the sampler for a number of clones."""
        problem, free = self._problem._replace(clones=float(clones)), self._coordinates.free
        block = packed(block_arrays(problem, self._fixed, free))
        centre = np.where(self._kind == ROOT, -1.0, self._coordinates.prior[1, free])
        # Interactions that are drawn widely are seldom stable.
        reach = np.where(self._kind == LINEAR, 0.3 / self._engine.design.units, 1.0)
        return KernelSampler(joint_density, block, centre, self.read, LINEAR in self._kind, reach)

    def run(
        self, settings: Settings, rng: np.random.Generator, clones: int = 1, starts: Any = None
    ) -> Run:
        """Sample."""
        run = self.sampler(clones).run(settings, rng, starts=starts)
        return with_means(self._engine, run, self._engine.means, rng, clones)

    def start_at(self, run: Run, chain: int, draw: int) -> Floats:
        """Return a draw as a start."""
        return run.positions[chain, draw]

    def start_near(self, values: Mapping[str, float]) -> Floats:
        """Return the coordinates of some values, off the edges."""
        place = self._coordinates.moved(self._fixed, values)[self._coordinates.free]
        inside = np.where(self._kind == ANGLE, np.tan(np.clip(place, 0.1, 3.0) / 2), place)
        return np.where(self._kind == LINEAR, place, np.log(np.maximum(inside, 1e-3)))

    def read(self, positions: Floats) -> xr.Dataset:
        """Return the parameters that are no means."""
        flat = positions.reshape(-1, self._kind.size)
        own = np.where(self._kind == ANGLE, 2 * np.arctan(np.exp(flat)), np.exp(flat))
        places = np.tile(self._fixed, (len(flat), 1))
        places[:, self._coordinates.free] = np.where(self._kind == LINEAR, flat, own)
        values, shape = self._coordinates.values(places), positions.shape[:2]
        return xr.Dataset(
            {name: (("chain", "draw"), values[name].reshape(shape)) for name in self._engine.shapes}
        )
