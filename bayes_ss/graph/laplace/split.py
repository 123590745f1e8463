"""A PyMC model as graphs of three flat vectors.

    latent   u: the variables to integrate out, on PyMC's unconstrained scales
    theta    the parameters
    rows     y: every observed value

A parameter whose elements each have a fixed range is in theta as it is, so that a search can reach
its edges. Any other, such as a simplex, is **coupled**, and is there on PyMC's unconstrained scale.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import replace_rvs_by_values
from pytensor.graph import ancestors
from pytensor.graph.replace import graph_replace

from bayes_ss._arrays import Floats
from bayes_ss.graph.compat import UNCOMPILED, compiler_lock
from bayes_ss.graph.laplace.functions import with_constants
from bayes_ss.spec.parameters import element_names, variable_name
from bayes_ss.spec.priors import Tensor

_ELEMENTWISE_TRANSFORMS = ("log", "logodds", "interval")


class Flattened(NamedTuple):
    """Several variables as one vector."""

    vector: Tensor
    start: Floats  # at the model's initial point, or for the rows, as observed
    pieces: dict[Tensor, Tensor]  # the part of the vector that stands for each value variable
    names: list[str]  # of the elements
    shapes: dict[str, tuple[int, ...]]  # of the value variables


class SplitModel:
    """The terms of a model's log-density, and its variables, as graphs of the three vectors.

    Parameters
    ----------
    built : pymc.Model
    latent : collection of str
        The latent variables.
    means : collection of str
        Parameters to integrate out too, under a flat prior. They come last in u.
    """

    def __init__(self, built: pm.Model, latent: Collection[str], means: Collection[str] = ()):
        self.built = built
        self.states = [each for each in built.free_RVs if each.name in latent]
        self.means = [each for each in built.free_RVs if each.name in means]
        self.parameters = [x for x in built.free_RVs if x not in (*self.states, *self.means)]
        self.coupled = [each for each in self.parameters if _is_coupled(built, each)]

        # Each random variable has a value variable, in terms of which PyMC writes the density.
        self._transforms = {x: built.rvs_to_transforms[x] for x in (*self.states, *self.coupled)}
        self._values = {each: each.type(name=each.name) for each in built.basic_RVs}
        self._values |= {each: built.rvs_to_values[each] for each in self._transforms}
        self._transforms = dict.fromkeys(built.basic_RVs) | self._transforms

        starts = self._starting_values()
        self.latent = self._flattened([*self.states, *self.means], starts)
        self.theta = self._flattened(self.parameters, starts)
        self.rows = self._flattened(built.observed_RVs, starts)

    @property
    def mean_names(self) -> list[str]:
        """The names of the last elements of u, which are the means."""
        means = [each.name for each in self.means]
        return [name for name in self.latent.names if variable_name(name) in means]

    def point_of(self, latent: Floats) -> dict[str, Floats]:
        """Split u among its variables, by the names that PyMC gives their values."""
        names = np.array([variable_name(name) for name in self.latent.names])
        return {name: latent[names == name].reshape(x) for name, x in self.latent.shapes.items()}

    def unused_parameters(self) -> list[str]:
        """Name the parameters on which neither the latent nor the observed variables depend."""
        built = self.built
        inputs = [x for each in (*self.states, *built.observed_RVs) for x in each.owner.inputs]
        used = set(ancestors([*inputs, *self._potentials(True)], blockers=built.free_RVs))
        return [each.name for each in self.parameters if each not in used]

    def log_densities(self, variables: Sequence[Tensor], jacobian: bool = True) -> list[Tensor]:
        """Return the log-density of each random variable given the others, element by element."""
        if not variables:
            return []
        terms = transformed_conditional_logp(
            variables,
            rvs_to_values=self._values,
            rvs_to_transforms=self._transforms,
            jacobian=jacobian,
        )
        return self._of_vectors(terms)

    def potentials(self, of_likelihood: bool) -> list[Tensor]:
        """Return those that depend on a latent variable, or else the others, which are priors."""
        return self.evaluated(self._potentials(of_likelihood))

    def evaluated(self, graphs: Sequence[Tensor], random: Collection[Tensor] = ()) -> list[Tensor]:
        """Put the vectors in place of the random variables, but for some that stay `random`."""
        if not graphs:
            return []
        values = {x: value for x, value in self._values.items() if x not in random}
        return self._of_vectors(
            replace_rvs_by_values(graphs, rvs_to_values=values, rvs_to_transforms=self._transforms)
        )

    def theta_from(self, natural: Mapping[Tensor, Tensor]) -> Tensor:
        """Return theta as a graph of stand-ins for the parameters on their own scales."""
        pieces = [
            self._transforms[x].forward(x, *x.owner.inputs) if x in self.coupled else x
            for x in self.parameters
        ]
        theta = pt.concatenate([piece.ravel() for piece in pieces])
        return replace_rvs_by_values([theta], rvs_to_values=dict(natural))[0]

    def _potentials(self, of_likelihood: bool) -> list[Tensor]:
        free = self.built.free_RVs
        return [
            each
            for each in self.built.potentials
            if set(self.states).isdisjoint(ancestors([each], blockers=free)) != of_likelihood
        ]

    def _starting_values(self) -> dict[Tensor, Floats]:
        """Return an array for each random variable, on the scale of its value variable."""
        built = self.built
        with compiler_lock:
            point = built.initial_point(random_seed=0)
            natural = built.compile_fn(
                built.replace_rvs_by_values(built.free_RVs),
                inputs=built.value_vars,
                mode=UNCOMPILED,
                on_unused_input="ignore",
            )(point)
            starts = {x: built.rvs_to_values[x].eval(mode=UNCOMPILED) for x in built.observed_RVs}
        starts |= zip(built.free_RVs, natural, strict=True)
        return starts | {x: point[self._values[x].name] for x in (*self.states, *self.coupled)}

    def _flattened(self, variables: list[Tensor], starts: Mapping[Tensor, Floats]) -> Flattened:
        start = np.concatenate([np.empty(0), *(np.ravel(starts[each]) for each in variables)])
        vector = pt.vector(shape=start.shape)
        pieces = {}
        names: list[str] = []
        for variable in variables:
            value, shape = self._values[variable], np.shape(starts[variable])
            first = len(names)
            names += element_names(value.name, shape)
            piece = vector[first : len(names)].reshape(shape) if shape else vector[first]
            pieces[value] = piece.astype(value.dtype)
        shapes = {self._values[each].name: np.shape(starts[each]) for each in variables}
        return Flattened(vector, start, pieces, names, shapes)

    def _of_vectors(self, graphs: Sequence[Tensor]) -> list[Tensor]:
        """Replace the value variables, and make constants of the data and of the dimensions."""
        if not graphs:
            return []
        pieces = self.latent.pieces | self.theta.pieces | self.rows.pieces
        return with_constants(graph_replace(list(graphs), pieces, strict=False))


def _is_coupled(built: pm.Model, variable: Tensor) -> bool:
    """Tell whether the range of an element depends on the other elements, or on a variable."""
    transform = built.rvs_to_transforms[variable]
    if transform is None:
        return False
    if transform.name not in _ELEMENTWISE_TRANSFORMS:
        return True
    natural = transform.backward(built.rvs_to_values[variable], *variable.owner.inputs)
    return not set(built.free_RVs).isdisjoint(ancestors([natural]))
