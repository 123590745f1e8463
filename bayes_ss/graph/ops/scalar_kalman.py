"""The Kalman kernel as a PyTensor Op with an analytic gradient.

PyTensor keys its cache on an Op's class and `__props__`, and not on its source. So each of our Ops
has a `version` among them, which is a digest of its own file and of the kernels.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented, grad_undefined
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_ss._sources import kernels_digest
from bayes_ss.graph.compat import OpGradient
from bayes_ss.kernels.scalar.gradient import compounded_loglik


class KalmanLoglik(OpGradient, Op):
    """Outputs the log-likelihood, then its derivative in each of the seven scalars of the law."""

    __props__ = ("version",)
    version = kernels_digest(__file__)

    def make_node(self, y: Any, count: Any, steps: Any, *law: Any) -> Apply:
        """Take the arguments of `compounded_loglik`, with the law as separate scalars."""
        y, steps, *scalars = (pt.cast(each, "float64") for each in (y, steps, *law))
        inputs = [y, pt.as_tensor(count), steps, *scalars]
        return Apply(self, inputs, [pt.dscalar() for _ in range(8)])

    def perform(self, node: Apply, inputs: list[Any], output_storage: list[Any]) -> None:
        """Call the kernel from Python."""
        for storage, result in zip(output_storage, _run(*inputs), strict=True):
            storage[0] = result

    def gradient(self, inputs: list[Any], outputs: list[Any], upstream: list[Any]) -> list[Any]:
        """Scale the derivatives that the forward pass already computed."""
        missing = [grad_not_implemented(self, i, each) for i, each in enumerate(inputs)]
        if not all(isinstance(other.type, DisconnectedType) for other in upstream[1:]):
            return missing
        of_data = [missing[0], grad_undefined(self, 1, inputs[1]), missing[2]]
        return of_data + [upstream[0] * derivative for derivative in outputs[1:]]


def _run(
    y: Any,
    count: Any,
    steps: Any,
    start_mean: Any,
    start_variance: Any,
    slope: Any,
    shift: Any,
    noise: Any,
    tau2: Any,
    omega2: Any,
) -> tuple[Any, ...]:
    """Return the log-likelihood and its derivatives. PyTensor holds each scalar in an array."""
    start = [start_mean.item(), start_variance.item()]
    step = [slope.item(), shift.item(), noise.item()]
    errors = [tau2.item(), omega2.item()]
    out = compounded_loglik(y, count, steps, np.array(start + step + errors))
    loglik, of_law = out[7], out[:7]
    return (
        np.asarray(loglik),
        np.asarray(of_law[0]),
        np.asarray(of_law[1]),
        np.asarray(of_law[2]),
        np.asarray(of_law[3]),
        np.asarray(of_law[4]),
        np.asarray(of_law[5]),
        np.asarray(of_law[6]),
    )


@register_funcify_default_op_cache_key(KalmanLoglik)
def _for_numba(op: KalmanLoglik, **kwargs: Any) -> Any:
    return numba_njit(_run)


def kalman_loglik(y: Any, count: Any, steps: Any, *law: Any) -> Any:
    """Return the symbolic log-likelihood."""
    return KalmanLoglik()(y, count, steps, *law)[0]
