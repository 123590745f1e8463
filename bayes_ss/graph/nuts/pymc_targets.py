"""The targets that compile a PyMC model.

They serve whatever a tape cannot record: a user's priors, process or model file, and the built-in
models that have no recorded twin (see `traced_target`). A position is then PyMC's own: the free
variables in order, each transformed to the real line and flattened.

Compiling is most of the wait, so the targets differ in how much one compiled model can serve.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

from bayes_ss._arrays import Floats
from bayes_ss.data.observations import Observations
from bayes_ss.graph.compat import UNCOMPILED, compiler_lock, interpreted
from bayes_ss.graph.models.inputs import Inputs, input_values, with_scalars
from bayes_ss.graph.models.priors import check_priors
from bayes_ss.graph.models.scalar import sampling_model
from bayes_ss.graph.nuts.coordinates import solve_for_coordinates
from bayes_ss.graph.nuts.sampler import Sampler
from bayes_ss.graph.nuts.target import (
    LATENT,
    MARGINAL,
    SITES,
    Point,
    Run,
    Settings,
    Target,
)
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.priors import Priors, Scales


class _Compiled(NamedTuple):
    """A compiled marginal. Its key has the ids of its priors, which holding them keeps unique."""

    sampler: Sampler
    priors: Mapping[str, Any]


_MOST_COMPILED = 32  # bounds the memory of a process that tries many models or priors
_compiled: dict[tuple[Any, ...], _Compiled] = {}  # the oldest first


class MarginalTarget(Target):
    """The marginal of one population. One compiled model serves any data and number of clones.

    A position has a coordinate for each free parameter. See `models.scalar_coordinates`.
    """

    form = "marginal"
    stopping = MARGINAL

    def __init__(self, model: Model, data: Observations, scales: Scales, priors: Priors) -> None:
        self._inputs = input_values(model, data, scales)
        self._model = model
        self._priors = check_priors(model, priors)
        self._sampler = self._cached_sampler()

    def run(
        self,
        settings: Settings,
        rng: np.random.Generator,
        clones: int = 1,
        starts: Sequence[Floats] | None = None,
    ) -> Run:
        """Swap in this series and the number of clones, and sample."""
        data = with_scalars(self._inputs | {"clones": float(clones)})
        return self._sampler.run(settings, rng, data=data, starts=starts)

    def start_near(self, values: Mapping[str, float]) -> Floats:
        """Solve for the coordinates of some values."""
        built = self._build()
        names = self._model.free
        evaluate = interpreted(built, built.replace_rvs_by_values([built[name] for name in names]))
        return solve_for_coordinates(
            lambda position: np.array(evaluate({"position": position})),
            wanted=np.array([values[name] for name in names]),
            is_positive=np.array([self._model.quantities[name].domain.low == 0 for name in names]),
            guess=np.zeros(len(names)),
        )

    def _build(self) -> pm.Model:
        return sampling_model(self._model, Inputs(self._inputs), self._priors)

    def _cached_sampler(self) -> Sampler:
        """Compile the model, unless one of the same structure and priors has been compiled."""
        model = self._model
        prior_ids = frozenset((name, id(prior)) for name, prior in self._priors.items())
        key = (type(model), model.stationary, model.parameters, model.free, prior_ids)
        with compiler_lock:  # the threads of a Dask worker share one compiled model
            if key not in _compiled:
                if len(_compiled) == _MOST_COMPILED:
                    oldest = next(iter(_compiled))
                    del _compiled[oldest]
                _compiled[key] = _Compiled(Sampler(self._build(), keep=model.free), self._priors)
            return _compiled[key].sampler


class SitesTarget(Target):
    """The marginal of the spatial model. It is compiled for its sites, and serves any clones."""

    form = "marginal"
    stopping = SITES

    def __init__(self, built: pm.Model, parameters: list[str]) -> None:
        self._built = built
        keep = dict.fromkeys([*parameters, *(variable.name for variable in built.free_RVs)])
        self._sampler = Sampler(built, keep, in_python=True)

    def run(
        self,
        settings: Settings,
        rng: np.random.Generator,
        clones: int = 1,
        starts: Sequence[Floats] | None = None,
    ) -> Run:
        """Swap in the number of clones, and sample."""
        return self._sampler.run(settings, rng, data={"clones": float(clones)}, starts=starts)

    def start_near(self, values: Mapping[str, float]) -> Floats:
        """Return the coordinates of some values."""
        return np.array(list(_point_at(self._built, values).values()), float)


class LatentTarget(Target):
    """Any PyMC model with latent states. Each number of clones is compiled apart.

    A start is a `Point`, since the length of a position changes with the number of clones. The
    draws hold the parameters, what their priors are on, and the first clone of some variables.

    Parameters
    ----------
    build : callable
        Gives the PyMC model for a number of clones.
    parameters : list of str
        The names of the parameters in that model.
    latent : list of str or None
        The variables whose first clone is kept, if the model has them. None stands for X and all
        that has a clone dimension.
    """

    form = "latent"
    stopping = LATENT

    def __init__(
        self, build: Callable[[int], pm.Model], parameters: list[str], latent: list[str] | None
    ) -> None:
        self._build = build
        self._parameters = parameters
        self._latent = latent
        self._clones = 0  # of the compiled model. There is none yet

    def run(
        self,
        settings: Settings,
        rng: np.random.Generator,
        clones: int = 1,
        starts: Sequence[Point] | None = None,
    ) -> Run:
        """Compile if the number of clones has changed, and sample."""
        if clones != self._clones:
            self._compile(clones)
        positions = None if starts is None else [self._position(start) for start in starts]
        run = self._sampler.run(settings, rng, starts=positions)
        return run._replace(posterior=run.posterior.rename(self._first_clones))

    def start_at(self, run: Run, chain: int, draw: int) -> Point:
        """Split a draw of the latest run among its variables."""
        ends = np.cumsum([np.prod(shape, dtype=int) for shape in self._shapes.values()])
        pieces = np.split(run.positions[chain, draw], ends[:-1])
        return {
            name: piece.reshape(shape)
            for (name, shape), piece in zip(self._shapes.items(), pieces, strict=True)
        }

    def start_near(self, values: Mapping[str, float]) -> Point:
        """Return the coordinates of the parameters. The paths start at the counts."""
        return _point_at(self._build(1), values)

    def _compile(self, clones: int) -> None:
        built = self._build(clones)
        self._first_clones = _add_first_clones(built, self._latent)
        scalars = [variable.name for variable in built.free_RVs if variable.ndim == 0]
        keep = dict.fromkeys([*self._parameters, *scalars, *self._first_clones])
        self._sampler = Sampler(built, keep)
        with compiler_lock:
            point = built.initial_point(random_seed=0)
        self._shapes = {name: value.shape for name, value in point.items()}
        self._clones = clones

    def _position(self, start: Point) -> Floats:
        """Flatten a start, which may have fewer clones. The new ones are copies of the old."""
        pieces = []
        for name, shape in self._shapes.items():
            piece = np.array(start[name], ndmin=len(shape))
            for axis, length in enumerate(shape):
                piece = piece.take(np.arange(length), axis, mode="wrap")
            pieces.append(piece.ravel())
        return np.concatenate(pieces)


def _add_first_clones(built: pm.Model, latent: list[str] | None) -> dict[str, str]:
    """Add the first clone of some variables, so that the other clones need not be stored.

    Return the name of each added variable, with that of the variable that it was taken from.
    """
    dims_of = built.named_vars_to_dims
    unobserved = [variable.name for variable in built.unobserved_RVs]
    if latent is None:
        latent = ["X", *(name for name in unobserved if "clone" in dims_of.get(name, ()))]
    sources = {f"first_{name}": name for name in latent if name in unobserved}
    for added, name in sources.items():
        variable = built[name]
        dims = list(dims_of.get(name, ()))
        if "clone" in dims:
            variable = variable.take(0, axis=dims.index("clone"))
            dims.remove("clone")
        pm.Deterministic(added, variable, model=built, dims=dims or None)
    return sources


def _point_at(built: pm.Model, values: Mapping[str, float]) -> Point:
    """Set a model's parameters to start at some values, and return its starting point."""
    for variable in built.free_RVs:
        elements = [x for name, x in values.items() if variable_name(name) == variable.name]
        if variable.ndim == 0:
            built.set_initval(variable, values[variable.name])
        elif elements:
            with compiler_lock:
                shape = variable.shape.eval(mode=UNCOMPILED)
            built.set_initval(variable, np.reshape(elements, shape))
    with compiler_lock:
        return built.initial_point(random_seed=0)
