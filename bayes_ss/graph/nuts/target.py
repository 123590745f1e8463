"""The sampler's target: a posterior that is ready for NUTS.

An engine gives a target for its model, data and priors. A Bayesian fit runs it with one clone of
the data. Data cloning runs it with K = 1, 4, 16, ... clones, each run starting where the last
ended. Either way the density of the parameters is

    p_K(theta)  proportional to  prior(theta) L(theta)^K

A target has one of two forms.

- "marginal": the states are integrated out, so K only multiplies ln L.
- "latent": the states are sampled too, and each clone has its own path X_k:

      p_K(theta, X_1, ..., X_K)  proportional to  prior(theta) prod_k p(X_k, y | theta)

NUTS moves a **position**: one flat vector of unconstrained real numbers. It holds a coordinate for
each parameter that is sampled and, in the latent form, the coordinates of every clone's path. These
are not the parameters and states themselves. Each target chooses a change of variables that makes
its posterior easy to cross (see `coordinates`), and turns positions back into named draws.

This module imports no sampler and no PyMC, so that any code may name these types.
"""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol

import numpy as np

from bayes_ss._arrays import Floats

if TYPE_CHECKING:
    import xarray as xr

# The position of a PyMC model, split by the names of its transformed variables.
Point = dict[str, Floats]
# Where a chain begins. Only the target that made a start can read it, for any number of clones.
Start = Floats | Point


class Settings(NamedTuple):
    """The size of one run of NUTS. The names are nutpie's."""

    draws: int  # kept from each chain
    tune: int  # made before those, to adapt the step size and the mass matrix
    chains: int
    target_accept: float  # a higher rate means smaller steps, and fewer divergences
    maxdepth: int = 10  # a trajectory has at most 2**maxdepth steps


class Run(NamedTuple):
    """The output of one run of NUTS."""

    posterior: "xr.Dataset"  # the parameters and any of the first clone's states, by name
    statistics: "xr.Dataset"  # of the sampler, such as `diverging` and `logp`, as (chain, draw)
    positions: Floats  # (chain, draw, coordinate)

    def of_chains(self, chains: Sequence[int]) -> "Run":
        """Return some of the chains."""
        chosen = list(chains)
        return Run(
            posterior=self.posterior.isel(chain=chosen),
            statistics=self.statistics.isel(chain=chosen),
            positions=self.positions[chosen],
        )


class Stopping(NamedTuple):
    """How far data cloning goes with a target. It goes less far where a run costs more."""

    cap: int  # the most clones, unless the user gives a number
    decisive: int  # from this many clones on, an edge or a ridge is taken to be real
    tolerance: float  # the change in an estimate, in standard errors, that counts as settled
    maxdepth: int  # below the usual: on a ridge, trajectories lengthen as the clones rise


# More clones add no work to a gradient, so the bias of order 1 / K can be made negligible.
MARGINAL = Stopping(cap=16384, decisive=1024, tolerance=0.01, maxdepth=8)
# The same holds for the marginal of many sites, but each gradient factors large matrices.
SITES = Stopping(cap=1024, decisive=256, tolerance=0.05, maxdepth=6)
# Each clone adds a path to the position, so the work of a gradient grows with K.
LATENT = Stopping(cap=256, decisive=64, tolerance=0.1, maxdepth=7)
# Each clone adds a path for every site. Many sites also bring more data, so fewer clones serve.
LATENT_SITES = Stopping(cap=16, decisive=16, tolerance=0.2, maxdepth=7)


class Target(Protocol):
    """The posterior of a model, for any number of clones of its data."""

    form: str  # "marginal" or "latent"
    stopping: Stopping

    @abstractmethod
    def run(
        self,
        settings: Settings,
        rng: np.random.Generator,
        clones: int = 1,
        starts: Sequence[Any] | None = None,
    ) -> Run:
        """Sample. `starts` has a `Start` for each chain; without it, chains start at random."""

    def start_at(self, run: Run, chain: int, draw: int) -> Start:
        """Return a draw of the latest run as a start. Usually that is just its position."""
        return run.positions[chain, draw]

    @abstractmethod
    def start_near(self, values: Mapping[str, float]) -> Start:
        """Return a start at some values of the parameters, and of whatever their priors are on.

        Any path starts near the data.
        """
