"""What NUTS is run on: the exact marginal, or a latent model with a path for each clone."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from scipy.optimize import least_squares

from bayes_ss.data.observations import Observations
from bayes_ss.graph.compat import interpreted
from bayes_ss.graph.inputs import Inputs, input_values
from bayes_ss.graph.models import sampling_model, to_pymc
from bayes_ss.graph.priors import Priors, check_priors
from bayes_ss.graph.sampler import Run, Sampler, Settings
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import variable_name

_MOST_KEPT = 32
_compiled: dict[Any, tuple[Sampler, Any]] = {}


class MarginalTarget:
    """K clones are K times the log-likelihood, so one compiled model serves all K and all data."""

    def __init__(
        self,
        model: Model,
        data: Observations,
        priors: Priors,
        scales_from: Observations | None = None,
    ) -> None:
        self.inputs = input_values(model, data, scales_from=scales_from)
        self._model, self._priors = model, check_priors(model, priors)
        own_priors = frozenset((name, id(prior)) for name, prior in self._priors.items())
        key = (type(model), model.stationary, model.parameters, model.free, own_priors)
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
        return self._sampler.run(settings, rng, self.inputs | {"clones": float(clones)}, starts)

    def start_at(self, run: Run, chain: int, draw: int) -> Floats:
        """Return a draw as a start."""
        return run.positions[chain, draw]

    def start_near(self, values: Mapping[str, float]) -> Floats:
        """Solve for the coordinates of some values."""
        built, free = self._build(), self._model.free
        natural = interpreted(built, built.replace_rvs_by_values([built[name] for name in free]))
        wanted = np.array([values[name] for name in free])
        positive = np.array([self._model._quantities[name].domain.low == 0 for name in free])

        def miss(position: Floats) -> Floats:
            found = np.array(natural({"position": position}))
            with np.errstate(all="ignore"):
                return np.where(positive, np.log(found / wanted), found - wanted)

        return least_squares(miss, np.zeros(len(free)), x_scale="jac").x

    def _build(self) -> pm.Model:
        return sampling_model(self._model, Inputs(self.inputs), self._priors)


class LatentTarget:
    """Each clone has its own X(t), so each number of clones is compiled apart."""

    def __init__(self, model: Model, data: Observations, priors: Priors) -> None:
        self._model, self._data, self._priors = model, data, priors
        sampled = list(model.free if model._is_built_in else model._quantities)
        self._names = list(dict.fromkeys(map(variable_name, sampled)))
        self._clones = 0

    def run(
        self, settings: Settings, rng: np.random.Generator, clones: int = 1, starts: Any = None
    ) -> Run:
        """Sample. Only the first clone's path is kept."""
        if clones != self._clones:
            built = self.built = to_pymc(
                self._model, self._data, priors=self._priors, clones=clones
            )
            dims = built.named_vars_to_dims.get("X", ())
            path = built["X"].take(0, axis=dims.index("clone")) if "clone" in dims else built["X"]
            if self._model._is_built_in:  # and what priors are on, so that PyMC can reuse the draws
                self._names = list(
                    dict.fromkeys([*self._names, *(v.name for v in built.free_RVs if v.ndim == 0)])
                )
            pm.Deterministic("first_path", path, model=built)
            self._clones, self._sampler = clones, Sampler(built, [*self._names, "first_path"])
            self._centre = built.initial_point(random_seed=0)
        if starts is not None:
            starts = [self._position(start) for start in starts]
        run = self._sampler.run(settings, rng, starts=starts)
        return run._replace(posterior=run.posterior.rename(first_path="X"))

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
        built = to_pymc(self._model, self._data, priors=self._priors)
        for variable in built.free_RVs:
            if variable.ndim == 0:
                built.set_initval(variable, values[variable.name])
        return built.initial_point(random_seed=0)

    def _position(self, start: Mapping[str, Floats]) -> Floats:
        """Fill the new clones with copies of the old."""
        pieces = []
        for name, centre in self._centre.items():
            piece = np.array(start[name], ndmin=centre.ndim)
            for axis, length in enumerate(centre.shape):
                piece = piece.take(np.arange(length), axis, mode="wrap")
            pieces.append(piece.ravel())
        return np.concatenate(pieces)
