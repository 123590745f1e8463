"""The base of the Ops that give a log-likelihood."""

from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Op

from bayes_ss.graph.compat import OpGradient
from bayes_ss.spec.priors import Tensor


class LoglikOp(OpGradient, Op):
    """Outputs a log-likelihood, and then its derivatives in the last of the inputs, in order.

    A kernel finds those derivatives in the same pass, so the gradient only has to scale them.
    There is no derivative in the inputs before, which are data, and there is no second derivative.
    """

    def scaled(self, derivative: Tensor, of_input: Tensor, upstream: Tensor) -> Tensor:
        """Multiply the derivative in an input by that of the cost in the log-likelihood."""
        return upstream * derivative

    def gradient(
        self, inputs: list[Tensor], outputs: list[Tensor], upstream: list[Tensor]
    ) -> list[Tensor]:
        """Apply the chain rule."""
        gradients = [grad_not_implemented(self, i, variable) for i, variable in enumerate(inputs)]
        is_first_order = all(isinstance(other.type, DisconnectedType) for other in upstream[1:])
        if is_first_order:
            derivatives = outputs[1:]
            for i, derivative in enumerate(derivatives, start=len(inputs) - len(derivatives)):
                gradients[i] = self.scaled(derivative, inputs[i], upstream[0])
        return gradients
