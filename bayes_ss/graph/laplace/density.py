"""The joint density of the data and the latent variables, with its derivatives.

    f(u, theta) = ln p(u | theta) + sum_r weight[r] ln p(y[r] | u, theta)

A weight of 0 leaves a row out. Every derivative is PyTensor's own. The Hessian f_uu is never formed
here: it is only multiplied by some directions, from which a sparse one can be read.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import local_check_parameter_to_ninf_switch, local_remove_check_parameter
from pytensor.graph.rewriting.basic import in2out

from bayes_ss._arrays import Floats
from bayes_ss.graph.compat import UNCOMPILED, building_graphs, compiler_lock
from bayes_ss.graph.laplace.directional import along
from bayes_ss.graph.laplace.functions import (
    Function,
    batch_function_of,
    function_of,
    rewritten,
    simplified,
)
from bayes_ss.graph.laplace.split import SplitModel
from bayes_ss.spec.priors import Tensor


class Given(NamedTuple):
    """All that f depends on, but for u."""

    theta: Floats
    rows: Floats
    weights: Floats  # one for each term of the observed variables' log-density


class Expansion(NamedTuple):
    """f about one u."""

    value: float
    gradient: Floats  # (latent,)
    products: Floats  # (direction, latent): the Hessian times each direction


class Gradients(NamedTuple):
    """The derivatives of a number in u and in theta."""

    by_latent: Floats
    by_theta: Floats


class JointDensity:
    """Each function is made when it is first needed."""

    def __init__(self, split: SplitModel) -> None:
        self.split = split
        latent, theta, rows = split.latent, split.theta, split.rows
        of_rows = [term.ravel() for term in split.log_densities(split.built.observed_RVs)]
        by_row = pt.concatenate([np.empty(0), *of_rows])
        at_start = {x.vector: x.start for x in (latent, theta, rows)}
        with compiler_lock:
            terms = by_row.shape[0].eval(at_start, mode=UNCOMPILED, on_unused_input="ignore")
        weights = pt.vector(shape=(int(terms),))
        others = [*split.log_densities(split.states), *split.potentials(of_likelihood=True)]
        total = pt.sum(weights * by_row) + sum(term.sum() for term in others)

        self.start = Given(theta.start, rows.start, np.ones(int(terms)))
        self._latent, self._theta = latent.vector, theta.vector
        self._given = [theta.vector, rows.vector, weights]
        # PyMC checks arguments, such as that a deviation is positive. Only the value needs that.
        self._value = _rewritten(total, local_check_parameter_to_ninf_switch)
        self._unchecked = _rewritten(total, local_remove_check_parameter)
        self._gradient = simplified(_grad(self._unchecked, self._latent))
        self._direction = self._latent.type()
        self._slope = along(self._unchecked, self._latent, self._direction)
        self._product = simplified(_grad(self._slope, self._latent))

    @property
    def size(self) -> int:
        """The length of u."""
        return self.split.latent.start.size

    def values(self, latents: Floats, given: Given) -> Floats:
        """Return f for each row of some values of u."""
        return self._values(latents, *given)[0]

    def expansion(self, latent: Floats, given: Given, directions: Floats) -> Expansion:
        """Return f, its gradient, and its Hessian times each direction."""
        value, gradient, products = self._expansion(directions, latent, *given)
        return Expansion(float(value[0]), gradient[0], products)

    def of_curvature(self, latent: Floats, given: Given, left: Floats, right: Floats) -> Gradients:
        """Differentiate ``sum_k left[k]' f_uu right[k]``."""
        by_latent, by_theta = self._of_curvature(left, right, latent, *given)
        return Gradients(by_latent.sum(axis=0), by_theta.sum(axis=0))

    def by_theta(self, latent: Floats, given: Given, direction: Floats) -> Floats:
        """Differentiate ``f + direction' f_u`` in theta."""
        return self._by_theta(direction, latent, *given)[0]

    def variables(self, latents: Floats, theta: Floats) -> dict[str, Floats]:
        """Return every variable of the model that is not observed, for each row of `latents`."""
        names = [each.name for each in self.split.built.unobserved_RVs]
        return dict(zip(names, self._variables(latents, theta, self.start.rows), strict=True))

    @building_graphs()
    def row_sampler(self, rng: np.random.Generator) -> Callable[[Floats, Floats], Floats]:
        """Return a function that draws (draw, row), given (draw, latent) and theta."""
        observed = self.split.built.observed_RVs
        rows = pt.concatenate([x.ravel() for x in self.split.evaluated(observed, random=observed)])
        function = batch_function_of([self._latent], [self._theta], [rows], seed=_seed(rng))
        return lambda latents, theta: function(latents, theta)[0].astype(float)

    @building_graphs()
    def draw_latents(self, theta: Floats, size: int, rng: np.random.Generator) -> Floats | None:
        """Draw u from the process, as (draw, latent). Return None if PyMC cannot.

        It cannot if the process is written as a potential.
        """
        split = self.split
        if split.potentials(of_likelihood=True):
            return None
        transforms = split.built.rvs_to_transforms
        unconstrained = [
            transforms[x].forward(x, *x.owner.inputs) if transforms[x] else x for x in split.states
        ]
        pieces = split.evaluated(unconstrained, random=split.states)
        latent = pt.concatenate([np.empty(0), *(piece.ravel() for piece in pieces)])
        function = function_of([self._theta, split.rows.vector], [latent], seed=_seed(rng))
        try:
            return np.array([function(theta, self.start.rows)[0] for _ in range(size)])
        except NotImplementedError:  # such as a flat distribution
            return None

    @cached_property
    @building_graphs()
    def _values(self) -> Function:
        return batch_function_of([self._latent], self._given, [self._value])

    @cached_property
    @building_graphs()
    def _expansion(self) -> Function:
        outputs = [self._value, self._gradient, self._product]
        return batch_function_of([self._direction], [self._latent, *self._given], outputs)

    @cached_property
    @building_graphs()
    def _of_curvature(self) -> Function:
        left = self._latent.type()
        gradients = _grad(along(self._slope, self._latent, left), [self._latent, self._theta])
        shared = [self._latent, *self._given]
        return batch_function_of([left, self._direction], shared, simplified(gradients))

    @cached_property
    @building_graphs()
    def _by_theta(self) -> Function:
        cost = self._unchecked + self._slope
        inputs = [self._direction, self._latent, *self._given]
        return function_of(inputs, [_grad(cost, self._theta)])

    @cached_property
    @building_graphs()
    def _variables(self) -> Function:
        outputs = simplified(self.split.evaluated(self.split.built.unobserved_RVs))
        return batch_function_of([self._latent], self._given[:2], outputs)


def _grad(cost: Tensor, by: Tensor) -> Tensor:
    return pt.grad(cost, by, disconnected_inputs="ignore")


def _rewritten(graph: Tensor, rewrite: Tensor) -> Tensor:
    return simplified(rewritten(graph, include=(), custom_rewrite=in2out(rewrite)))


def _seed(rng: np.random.Generator) -> int:
    return int(rng.integers(2**32))
