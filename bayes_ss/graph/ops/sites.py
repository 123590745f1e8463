"""The likelihood of the spatial model as a PyTensor Op, which runs in Python."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply

from bayes_ss.graph.ops.loglik import LoglikOp
from bayes_ss.spec.evaluation import complex_step
from bayes_ss.spec.priors import Tensor
from bayes_ss.spec.sites.density import SiteDensity


class SitesLoglik(LoglikOp):
    """Outputs the log-likelihood, then its gradient in the vector of the parameters `names`."""

    def __init__(self, density: SiteDensity, names: list[str], constants: dict[str, float]) -> None:
        self.density = density
        self.names = names
        self.constants = constants

    def make_node(self, y: Tensor, parameters: Tensor) -> Apply:
        """Take the log abundances and the parameters."""
        inputs = [pt.cast(y, "float64"), pt.cast(parameters, "float64")]
        return Apply(self, inputs, [pt.dscalar(), pt.dvector()])

    def perform(self, node: Apply, inputs: list[Any], output_storage: list[Any]) -> None:
        """Evaluate in NumPy, where complex steps carry the derivatives."""
        y, parameters = inputs
        values = self.constants | dict(zip(self.names, complex_step(parameters), strict=True))
        evaluation = self.density.evaluate(y, values)
        loglik_storage, gradient_storage = output_storage
        loglik_storage[0] = np.array(evaluation.loglik)
        # Where the likelihood is 0 the gradient is empty, and PyTensor needs its full length.
        gradient_storage[0] = evaluation.gradient if evaluation.gradient.size else 0 * parameters
