"""NUTS on a recorded twin of a PyMC model.

PyMC compiles each model for itself in every process, and a latent one again for each number of
clones. For a short series that takes far longer than sampling. So the commonest built-in models,
under their default priors, are not sampled through PyMC at all. docs/speed.md lists them.

Instead its own formulas are run once on symbols in place of numbers, which records each operation
on a **tape** (`spec.tracing`). One kernel, compiled once and cached, then runs any tape forward
for the density and backward for its gradient. The recorded posterior is a twin of the PyMC model:
it takes the same declaration of the model, and tests/graph/ holds the two densities equal.

A tape has two kinds of input. All clones share the coordinates of the parameters. The inputs that
are marked `is_own` are those of one path, and the kernel repeats that part of the tape for each
clone. So one recording serves any number of clones, and a position is

    [ parameters | path of clone 1 | ... | path of clone K ]

In the marginal form a path has no coordinates.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from bayes_ss._arrays import Floats, Integers
from bayes_ss.graph.nuts.coordinates import solve_for_coordinates
from bayes_ss.graph.nuts.kernel_model import Density
from bayes_ss.graph.nuts.sampler import KernelSampler
from bayes_ss.graph.nuts.target import LATENT, MARGINAL, Run, Settings, Target
from bayes_ss.kernels.compile.callbacks import packed
from bayes_ss.kernels.tape.interpreter import Tape, outputs_each
from bayes_ss.kernels.tape.posterior import tape_arrays
from bayes_ss.spec.model import Model


class Traced(NamedTuple):
    """A recorded posterior, and how to read its draws."""

    density: Density  # the kernel that runs the tape, and adds whatever is not on it
    tape: Tape  # gives the log prior with its Jacobian, and then what that kernel needs
    arrays: list[Any]  # the data that the kernel takes besides
    centre: Floats  # (parameter,): the coordinates near which chains start
    names: list[str]  # the free parameters, and then whatever else their priors are on
    reader: Tape  # gives the values of `names`, and then any states of the first clone
    times: Floats | None = None  # of those states


class TracedTarget(Target):
    """The target of a recorded posterior. It has the latent form if its reader gives states."""

    form = "marginal"
    stopping = MARGINAL
    low_rank = False  # whether NUTS learns the correlations among the coordinates

    def __init__(self, model: Model, traced: Traced) -> None:
        self.traced = traced
        self.path_size = (
            traced.tape.repeated_inputs
        )  # the coordinates that each clone adds to a position
        self._positive = [
            name for name, quantity in model.quantities.items() if quantity.domain.low == 0
        ]
        if traced.times is not None:
            self.form = "latent"
            self.stopping = LATENT

    def run(
        self,
        settings: Settings,
        rng: np.random.Generator,
        clones: int = 1,
        starts: Sequence[Floats] | None = None,
    ) -> Run:
        """Sample."""
        if starts is not None:
            starts = [self._with_clones(start, clones) for start in starts]
        return self.sampler(clones).run(settings, rng, starts=starts)

    def start_near(self, values: Mapping[str, float]) -> Floats:
        """Solve for the coordinates of some values. A path of zeros runs near the counts."""
        traced = self.traced
        path = np.zeros(self.path_size)
        names = traced.names[: traced.centre.size]

        def values_at(coordinates: Floats) -> Floats:
            position = np.concatenate([coordinates, path])
            return outputs_each(traced.reader, position[None])[0, : len(names)]

        coordinates = solve_for_coordinates(
            values_at,
            wanted=np.array([values[name] for name in names]),
            is_positive=np.isin(names, self._positive),
            guess=traced.centre,
        )
        return np.concatenate([coordinates, path])

    def sampler(self, clones: int) -> KernelSampler:
        """Return the sampler for a number of clones. Nothing is compiled for it."""
        return KernelSampler(
            density=self.traced.density,
            block=self._block(clones),
            centre=np.concatenate([self.traced.centre, np.zeros(clones * self.path_size)]),
            read=self.read,
            low_rank=self.low_rank,
        )

    def read(self, positions: Floats) -> xr.Dataset:
        """Turn (chain, draw, coordinate) into the parameters and the first clone's states."""
        traced = self.traced
        chains, draws, _ = positions.shape
        input_size = (
            traced.reader.shared_inputs + traced.reader.repeated_inputs
        )  # the parameters, and one path
        inputs = np.ascontiguousarray(positions[..., :input_size].reshape(-1, input_size))
        outputs = outputs_each(traced.reader, inputs).reshape(chains, draws, -1)
        variables: dict[str, Any] = {
            name: (("chain", "draw"), outputs[..., i]) for i, name in enumerate(traced.names)
        }
        if traced.times is None:
            return xr.Dataset(variables)
        variables["X"] = ("chain", "draw", "time"), outputs[..., len(traced.names) :]
        return xr.Dataset(variables, coords={"time": traced.times})

    def _block(self, clones: int) -> Integers:
        """Return the tape and the data in the one array that the kernel takes."""
        return packed([*tape_arrays(self.traced.tape, clones), *self.traced.arrays])

    def _with_clones(self, position: Floats, clones: int) -> Floats:
        """Fit a position to a number of clones. The new paths are copies of the old."""
        parameters, paths = np.split(position, [self.traced.centre.size])
        return np.concatenate([parameters, np.resize(paths, clones * self.path_size)])
