"""What NUTS is run on: the exact marginal, or a latent model with a path for each clone."""

import threading
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
from scipy.optimize import least_squares

from bayes_ss.data.observations import Observations
from bayes_ss.graph.compat import interpreted
from bayes_ss.graph.inputs import Inputs, input_values, packed
from bayes_ss.graph.models import sampling_model, to_pymc
from bayes_ss.graph.priors import Priors, check_priors
from bayes_ss.graph.sampler import Run, Sampler, Settings
from bayes_ss.graph.sites import sites_model
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.model import Model
from bayes_ss.spec.site_layout import as_spatial

_MOST_KEPT = 32
_compiled: dict[Any, tuple[Sampler, Any]] = {}
_compiling = threading.Lock()  # the threads of a Dask worker share one compiled model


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
        with _compiling:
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
        positive = np.array([self._model._quantities[name].domain.low == 0 for name in free])

        def miss(position: Floats) -> Floats:
            found = np.array(natural({"position": position}))
            with np.errstate(all="ignore"):
                return np.where(positive, np.log(found / wanted), found - wanted)

        return least_squares(miss, np.zeros(len(free)), x_scale="jac").x

    def _build(self) -> pm.Model:
        return sampling_model(self._model, Inputs(self.inputs), self._priors)


class SitesTarget(MarginalTarget):
    """The marginal of the spatial model, which is compiled for its own sites."""

    def __init__(self, model: Model, data: Observations, priors: Priors) -> None:
        self.inputs, priors = {}, check_priors(model, priors)
        built = sites_model(*as_spatial(model, data), "marginal", priors, 1, for_sampler=True)
        names = [*model.free, *(variable.name for variable in built.free_RVs)]
        self._sampler = Sampler(built, dict.fromkeys(names), in_python=True)


class LatentTarget:
    """Each clone has its own X(t), so each number of clones is compiled apart."""

    def __init__(self, model: Model, data: Observations, priors: Priors) -> None:
        self._model, self._data, self._priors = model, data, priors
        self._names = model._variables(model.free if model._is_built_in else model._quantities)
        self._clones = 0

    def run(
        self, settings: Settings, rng: np.random.Generator, clones: int = 1, starts: Any = None
    ) -> Run:
        """Sample. Only the first clone's path is kept."""
        if clones != self._clones:
            built = self.built = self._build(clones)
            has_eta = self._model._is_spatial and "eta" in built.named_vars
            self._paths = {f"first_{name}": name for name in ("X", "eta")[: 1 + has_eta]}
            for kept, name in self._paths.items():
                dims, path = built.named_vars_to_dims.get(name, ()), built[name]
                path = path.take(0, axis=dims.index("clone")) if "clone" in dims else path
                pm.Deterministic(kept, path, model=built)
            if self._model._is_built_in:  # and what priors are on, so that PyMC can reuse the draws
                self._names = list(
                    dict.fromkeys([*self._names, *(v.name for v in built.free_RVs if v.ndim == 0)])
                )
            self._clones, self._sampler = clones, Sampler(built, [*self._names, *self._paths])
            self._centre = built.initial_point(random_seed=0)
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
        built = to_pymc(self._model, self._data, priors=self._priors)
        for variable in built.free_RVs:
            if variable.ndim == 0:
                built.set_initval(variable, values[variable.name])
        return built.initial_point(random_seed=0)

    def _build(self, clones: int) -> pm.Model:
        model, data = self._model, self._data
        if not model._is_spatial:
            return to_pymc(model, data, priors=self._priors, clones=clones)
        priors = check_priors(model, self._priors)
        return sites_model(*as_spatial(model, data), "latent", priors, clones, for_sampler=True)

    def _position(self, start: Mapping[str, Floats]) -> Floats:
        """Fill the new clones with copies of the old."""
        pieces = []
        for name, centre in self._centre.items():
            piece = np.array(start[name], ndmin=centre.ndim)
            for axis, length in enumerate(centre.shape):
                piece = piece.take(np.arange(length), axis, mode="wrap")
            pieces.append(piece.ravel())
        return np.concatenate(pieces)
