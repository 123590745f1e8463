"""Evaluating a PyMC model at each draw of a posterior.

PyMC has functions for this, which compile. These interpret, and they take any variable that was
drawn as given, so that nothing before the states has to be run.
"""

from collections.abc import Mapping

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph import ancestors

from bayes_ss._arrays import Floats
from bayes_ss._cores import one_blas_thread
from bayes_ss.graph.compat import UNCOMPILED, compiler_lock
from bayes_ss.graph.laplace.functions import function_of, substituted, with_constants
from bayes_ss.spec.priors import Tensor


class GivenDraws:
    """A model with draws of some of its variables. The first axis of every array is of the draws.

    The draws may lack a clone axis of length 1 that the model has.
    """

    def __init__(self, built: pm.Model, draws: Mapping[str, Floats]) -> None:
        self.built = built
        self._inputs: dict[Tensor, Tensor] = {}
        self._draws: dict[Tensor, Floats] = {}
        self._size = max(map(len, draws.values()))
        self.add(draws)

    def add(self, draws: Mapping[str, Floats]) -> None:
        """Take more variables as given."""
        for variable in self.built.unobserved_RVs:
            if (array := draws.get(variable.name)) is None:
                continue
            if array.ndim == variable.ndim:
                dims = self.built.named_vars_to_dims[variable.name]
                array = np.expand_dims(array, 1 + dims.index("clone"))
            self._inputs[variable] = variable.type()
            self._draws[self._inputs[variable]] = array.astype(variable.dtype, copy=False)

    def observed(self) -> dict[str, Floats]:
        """Return the data of each observed variable."""
        with compiler_lock:
            return {
                each.name: self.built.rvs_to_values[each].eval(mode=UNCOMPILED)
                for each in self.built.observed_RVs
            }

    def log_priors(self, parameters: list[str]) -> dict[str, Floats]:
        """Return the log prior density of each free variable on which some parameters depend."""
        behind = set(ancestors([self.built[name] for name in parameters]))
        variables = [each for each in self.built.free_RVs if each in behind]
        return self._run(
            {x.name: pm.logp(self._given_others(x), self._inputs[x]) for x in variables}
        )

    def log_likelihoods(self) -> dict[str, Floats]:
        """Return the log-density of each observed value, given the states."""
        built = self.built
        return self._run(
            {
                each.name: pm.logp(self._given_others(each), built.rvs_to_values[each])
                for each in built.observed_RVs
            }
        )

    def predictions(self, rng: np.random.Generator) -> dict[str, Floats]:
        """Draw each observed variable again, given the states. Nothing, if PyMC cannot."""
        try:
            return self.evaluate({each.name: each for each in self.built.observed_RVs}, rng)
        except NotImplementedError:  # a distribution that has only a density
            return {}

    def evaluate(self, graphs: Mapping[str, Tensor], rng: np.random.Generator) -> dict[str, Floats]:
        """Evaluate graphs of the model's variables. Whatever is random in them is drawn."""
        given = {name: self._given_others(graph) for name, graph in graphs.items()}
        return self._run(given, seed=int(rng.integers(2**32)))

    def _given_others(self, graph: Tensor) -> Tensor:
        others = {x: stand_in for x, stand_in in self._inputs.items() if x is not graph}
        return substituted(graph, others)

    @one_blas_thread
    def _run(self, graphs: Mapping[str, Tensor], seed: int = 0) -> dict[str, Floats]:
        if not graphs:
            return {}
        outputs = with_constants([pt.as_tensor(each) for each in graphs.values()])
        used = set(ancestors(outputs))
        inputs = [each for each in self._draws if each in used]
        function = function_of(inputs, outputs, seed)
        by_draw = [
            function(*(self._draws[each][index, ...] for each in inputs))
            for index in range(self._size)
        ]
        return dict(zip(graphs, map(np.array, zip(*by_draw, strict=True)), strict=True))
