"""What NUTS is run on: the exact marginal, or a latent model with a path for each clone."""

from collections.abc import Callable, Mapping
from typing import Any, Protocol

import numpy as np
import pymc as pm
from scipy.optimize import least_squares

from bayes_ss._arrays import Floats
from bayes_ss.data.observations import Observations
from bayes_ss.graph.compat import compiler_lock, interpreted
from bayes_ss.graph.models.inputs import Inputs, input_values, packed
from bayes_ss.graph.models.priors import check_priors
from bayes_ss.graph.models.scalar import sampling_model
from bayes_ss.graph.nuts.sampler import LATENT, MARGINAL, SITES, Run, Sampler, Settings, Stopping
from bayes_ss.spec.model import Model
from bayes_ss.spec.priors import Priors, Scales

_MOST_KEPT = 32
_compiled: dict[Any, tuple[Sampler, Any]] = {}


Start = Floats | dict[str, Floats]


class Target(Protocol):
    """The posterior of a model with any number of clones of its data."""

    form: str
    stopping: Stopping

    def run(
        self, settings: Settings, rng: np.random.Generator, clones: int = 1, starts: Any = None
    ) -> Run:
        """Sample, with a start for each chain if they are given."""

    def start_at(self, run: Run, chain: int, draw: int) -> Start:
        """Return a draw of the latest run as a start."""

    def start_near(self, values: Mapping[str, float]) -> Start:
        """Return a start at some values of the parameters."""


class MarginalTarget:
    """K clones are K times the log-likelihood, so one compiled model serves all K and all data."""

    form = "marginal"
    stopping = MARGINAL

    def __init__(self, model: Model, data: Observations, scales: Scales, priors: Priors) -> None:
        self.inputs = input_values(model, data, scales)
        self._model, self._priors = model, check_priors(model, priors)
        own_priors = frozenset((name, id(prior)) for name, prior in self._priors.items())
        key = (type(model), model.stationary, model.parameters, model.free, own_priors)
        with compiler_lock:  # the threads of a Dask worker share one compiled model
            if key not in _compiled:
                if len(_compiled) == _MOST_KEPT:
                    del _compiled[next(iter(_compiled))]
                # Holding the priors keeps their ids from being reused.
                _compiled[key] = Sampler(self._build(), model.free), self._priors
            self._sampler = _compiled[key][0]

    def run(
        self, settings: Settings, rng: np.random.Generator, clones: int = 1, starts: Any = None
    ) -> Run:
        """Sample."""
        data = packed(self.inputs | {"clones": float(clones)})
        return self._sampler.run(settings, rng, data, starts)

    def start_at(self, run: Run, chain: int, draw: int) -> Floats:
        """Return a draw as a start."""
        return run.positions[chain, draw]

    def start_near(self, values: Mapping[str, float]) -> Floats:
        """Solve for the coordinates of some values."""
        built, free = self._build(), self._model.free
        natural = interpreted(built, built.replace_rvs_by_values([built[name] for name in free]))
        wanted = np.array([values[name] for name in free])
        positive = np.array([self._model.quantities[name].domain.low == 0 for name in free])

        def miss(position: Floats) -> Floats:
            found = np.array(natural({"position": position}))
            with np.errstate(all="ignore"):
                return np.where(positive, np.log(found / wanted), found - wanted)

        return least_squares(miss, np.zeros(len(free)), x_scale="jac").x

    def _build(self) -> pm.Model:
        return sampling_model(self._model, Inputs(self.inputs), self._priors)


class SitesTarget(MarginalTarget):
    """The marginal of the spatial model, which is compiled for its own sites."""

    stopping = SITES

    def __init__(self, built: pm.Model, parameters: list[str]) -> None:
        names = dict.fromkeys([*parameters, *(variable.name for variable in built.free_RVs)])
        self.inputs, self._sampler = {}, Sampler(built, names, in_python=True)


class LatentTarget:
    """Each clone has its own X(t), so each number of clones is compiled apart.

    The draws hold the parameters, what their priors are on, and the first clone of those of the
    `latent` variables that the model has. None stands for X and all that has a clone dimension.
    """

    form = "latent"

    def __init__(
        self, build: Callable[[int], pm.Model], parameters: list[str], latent: list[str] | None
    ) -> None:
        self._build, self._parameters, self._latent, self._clones = build, parameters, latent, 0
        self.stopping = LATENT

    def run(
        self, settings: Settings, rng: np.random.Generator, clones: int = 1, starts: Any = None
    ) -> Run:
        """Sample."""
        if clones != self._clones:
            self._compile(clones)
        if starts is not None:
            starts = [self._position(start) for start in starts]
        run = self._sampler.run(settings, rng, starts=starts)
        return run._replace(posterior=run.posterior.rename(self._paths))

    def start_at(self, run: Run, chain: int, draw: int) -> dict[str, Floats]:
        """Split a draw of the latest run among its variables."""
        sizes = np.cumsum([value.size for value in self._centre.values()])
        pieces = np.split(run.positions[chain, draw], sizes[:-1])
        return {
            name: piece.reshape(value.shape)
            for (name, value), piece in zip(self._centre.items(), pieces, strict=True)
        }

    def start_near(self, values: Mapping[str, float]) -> dict[str, Floats]:
        """Return the coordinates of the parameters. The paths start at the counts."""
        built = self._build(1)
        for variable in built.free_RVs:
            if variable.ndim == 0:
                built.set_initval(variable, values[variable.name])
        return built.initial_point(random_seed=0)

    def _compile(self, clones: int) -> None:
        built = self._build(clones)
        dims_of, unobserved = built.named_vars_to_dims, [each.name for each in built.unobserved_RVs]
        cloned = ["X", *(name for name in unobserved if "clone" in dims_of.get(name, ()))]
        self._paths = {
            f"first_{name}": name for name in self._latent or cloned if name in unobserved
        }
        for kept, name in self._paths.items():
            dims, path = list(dims_of.get(name, ())), built[name]
            if "clone" in dims:
                path = path.take(0, axis=dims.index("clone"))
                dims.remove("clone")
            pm.Deterministic(kept, path, model=built, dims=dims or None)
        scalars = [variable.name for variable in built.free_RVs if variable.ndim == 0]
        self._sampler = Sampler(built, dict.fromkeys([*self._parameters, *scalars, *self._paths]))
        with compiler_lock:
            self._clones, self._centre = clones, built.initial_point(random_seed=0)

    def _position(self, start: Mapping[str, Floats]) -> Floats:
        """Fill the new clones with copies of the old."""
        pieces = []
        for name, centre in self._centre.items():
            piece = np.array(start[name], ndmin=centre.ndim)
            for axis, length in enumerate(centre.shape):
                piece = piece.take(np.arange(length), axis, mode="wrap")
            pieces.append(piece.ravel())
        return np.concatenate(pieces)
