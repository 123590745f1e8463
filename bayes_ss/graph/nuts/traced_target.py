"""NUTS on a recorded posterior, which needs no compiling for any data or number of clones."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy
import xarray as xr

from bayes_ss._arrays import Floats, Integers
from bayes_ss.graph.nuts.sampler import LATENT, MARGINAL, KernelSampler, Run, Settings
from bayes_ss.graph.nuts.traced_scalar import Traced
from bayes_ss.kernels.compile.callbacks import packed
from bayes_ss.kernels.tape.interpreter import outputs_each
from bayes_ss.kernels.tape.posterior import tape_arrays
from bayes_ss.spec.model import Model


class TracedTarget:
    """A position holds the parameters, and then any path of each clone. See `Target`."""

    form, stopping, low_rank = "marginal", MARGINAL, False

    def __init__(self, model: Model, traced: Traced) -> None:
        self.traced, self.path_size = traced, traced.tape.own
        self._positive = [name for name, x in model.quantities.items() if x.domain.low == 0]
        if traced.times is not None:
            self.form, self.stopping = "latent", LATENT

    def block(self, clones: int) -> Integers:
        """Return all that the density takes."""
        return packed([*tape_arrays(self.traced.tape, clones), *self.traced.arrays])

    def sampler(self, clones: int) -> KernelSampler:
        """Return the sampler for a number of clones."""
        centre = np.r_[self.traced.centre, np.zeros(clones * self.path_size)]
        block = self.block(clones)
        return KernelSampler(self.traced.density, block, centre, self.read, self.low_rank)

    def run(
        self, settings: Settings, rng: np.random.Generator, clones: int = 1, starts: Any = None
    ) -> Run:
        """Sample. New clones start as copies of the old."""
        shared, own = self.traced.centre.size, self.path_size
        if starts is not None:
            starts = [np.r_[x[:shared], np.resize(x[shared:], clones * own)] for x in starts]
        return self.sampler(clones).run(settings, rng, starts=starts)

    def start_at(self, run: Run, chain: int, draw: int) -> Floats:
        """Return a draw as a start."""
        return run.positions[chain, draw]

    def start_near(self, values: Mapping[str, float]) -> Floats:
        """Solve for the coordinates of some values. Any path starts at the counts."""
        traced, path = self.traced, np.zeros(self.path_size)
        names = traced.names[: traced.centre.size]
        wanted, positive = np.array([values[n] for n in names]), np.isin(names, self._positive)

        def miss(place: Floats) -> Floats:
            found = outputs_each(traced.reader, np.r_[place, path][None])[0, : len(names)]
            with np.errstate(all="ignore"):
                return np.where(positive, np.log(found / wanted), found - wanted)

        return np.r_[scipy.optimize.least_squares(miss, traced.centre, x_scale="jac").x, path]

    def read(self, positions: Floats) -> xr.Dataset:
        """Return the parameters and the first clone's states."""
        traced, shape = self.traced, positions.shape[:2]
        first = positions[..., : traced.reader.shared + traced.reader.own]
        found = outputs_each(traced.reader, np.ascontiguousarray(first.reshape(-1, first.shape[2])))
        found, dims = found.reshape(*shape, -1), ("chain", "draw")
        draws: dict[str, Any] = {n: (dims, found[..., i]) for i, n in enumerate(traced.names)}
        if traced.times is None:
            return xr.Dataset(draws)
        draws["X"] = (*dims, "time"), found[..., len(traced.names) :]
        return xr.Dataset(draws, {"time": traced.times})
