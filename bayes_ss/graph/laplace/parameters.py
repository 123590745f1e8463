"""The parameters of a user's model: their prior, and the way between theta and their values."""

from contextlib import suppress
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.graph.compat import UNCOMPILED, building_graphs, compiler_lock
from bayes_ss.graph.laplace.functions import Function, function_of
from bayes_ss.graph.laplace.split import SplitModel
from bayes_ss.spec.parameters import element_names
from bayes_ss.spec.priors import Tensor, Values


class OwnParameters:
    """`derived` names the model's scalar functions of the parameters."""

    def __init__(self, split: SplitModel, derived: list[str]) -> None:
        self._split = split
        self._variables = [*split.parameters, *(split.built[name] for name in derived)]

    def values_at(self, theta: Floats) -> dict[str, float]:
        """Return every parameter's elements and every derived quantity, by name."""
        values: dict[str, float] = {}
        for variable, array in zip(self._variables, self._values(theta), strict=True):
            values |= zip(element_names(variable.name, array.shape), array.flat, strict=True)
        return values

    def coordinates_of(self, values: Values) -> dict[str, float]:
        """Return the elements of theta at some values of the parameters."""
        names = self._split.theta.names
        if not self._split.coupled:
            return {name: values[name] for name in names}
        arrays = []
        for variable, shape in self._shapes.items():
            elements = [values[name] for name in element_names(variable.name, shape)]
            arrays.append(np.array(elements, float).reshape(shape))
        return dict(zip(names, self._theta(*arrays)[0], strict=True))

    def log_prior(self, theta: Floats, jacobian: bool) -> tuple[float, Floats]:
        """Return it with its gradient. With the `jacobian` it is a density of theta itself."""
        value, gradient = (self._prior_of_theta if jacobian else self._prior_of_values)(theta)
        return float(value), gradient

    @building_graphs()
    def prior_draws(self, count: int) -> list[dict[str, float]]:
        """Return elements of theta from the prior, without the parameters whose prior is flat."""
        start = self.values_at(self._split.theta.start)
        draws = [dict(start) for _ in range(count)]
        for seed, (variable, shape) in enumerate(self._shapes.items()):
            with compiler_lock, suppress(NotImplementedError):
                drawn = pm.draw(variable, count, random_seed=seed, mode=UNCOMPILED)
                for draw, array in zip(draws, drawn, strict=True):
                    draw |= zip(element_names(variable.name, shape), np.ravel(array), strict=True)
        return [self.coordinates_of(draw) for draw in draws]

    @cached_property
    @building_graphs()
    def _shapes(self) -> dict[Tensor, tuple[int, ...]]:
        arrays = self._values(self._split.theta.start)
        return {x: array.shape for x, array in zip(self._split.parameters, arrays, strict=False)}

    @cached_property
    @building_graphs()
    def _values(self) -> Function:
        return function_of([self._split.theta.vector], self._split.evaluated(self._variables))

    @cached_property
    @building_graphs()
    def _theta(self) -> Function:
        natural = {variable: variable.type() for variable in self._split.parameters}
        return function_of(list(natural.values()), [self._split.theta_from(natural)])

    @cached_property
    @building_graphs()
    def _prior_of_theta(self) -> Function:
        return self._prior(jacobian=True)

    @cached_property
    @building_graphs()
    def _prior_of_values(self) -> Function:
        return self._prior(jacobian=False)

    def _prior(self, jacobian: bool) -> Function:
        split, theta = self._split, self._split.theta.vector
        terms = split.log_densities(split.parameters, jacobian)
        total = sum(term.sum() for term in (*terms, *split.potentials(of_likelihood=False)))
        if split.latent.vector in ancestors([total]):
            raise DataError("The prior of a parameter depends on a latent variable, so it is one.")
        return function_of([theta], [total, pt.grad(total, theta, disconnected_inputs="ignore")])
