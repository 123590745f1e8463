"""The Kalman filter of one state as a PyTensor Op, with an analytic gradient."""

from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_ss._arrays import Floats, Integers
from bayes_ss._sources import kernels_digest
from bayes_ss.graph.ops.loglik import LoglikOp
from bayes_ss.kernels.scalar.gradient import compounded_loglik
from bayes_ss.spec.priors import Tensor


class KalmanLaw(NamedTuple):
    """The seven scalars that the filter takes, in its order. A longer gap compounds the step.

    X[0] ~ N(start_mean, start_variance)
    X[t + step] = slope X[t] + shift + N(0, noise)
    y = X[t] + N(0, omega2), which the rows of a time share, + N(0, tau2)
    """

    start_mean: Tensor
    start_variance: Tensor
    slope: Tensor
    shift: Tensor
    noise: Tensor
    tau2: Tensor
    omega2: Tensor


def kalman_loglik(y: Tensor, count: Tensor, steps: Tensor, *law: Tensor) -> Tensor:
    """Return the symbolic log-likelihood, under the fields of a `KalmanLaw`.

    `y` has the rows in order of time. `count` has the number of rows at each time, and `steps` the
    number of steps since the time before.
    """
    return KalmanLoglik()(y, count, steps, *law)[0]


class KalmanLoglik(LoglikOp):
    """Outputs the log-likelihood, then its derivative in each scalar of the law."""

    __props__ = ("version",)
    version = kernels_digest(__file__)

    def make_node(self, y: Tensor, count: Tensor, steps: Tensor, *law: Tensor) -> Apply:
        """Take the arguments of `kalman_loglik`."""
        data = [pt.cast(y, "float64"), pt.as_tensor(count), pt.cast(steps, "float64")]
        scalars = [pt.cast(scalar, "float64") for scalar in law]
        derivatives = [pt.dscalar() for _ in KalmanLaw._fields]
        return Apply(self, [*data, *scalars], [pt.dscalar(), *derivatives])

    def perform(self, node: Apply, inputs: list[Any], output_storage: list[Any]) -> None:
        """Call the kernel from Python."""
        for storage, result in zip(output_storage, _loglik(*inputs), strict=True):
            storage[0] = result


def _loglik(
    y: Floats,
    count: Integers,
    steps: Floats,
    start_mean: Floats,
    start_variance: Floats,
    slope: Floats,
    shift: Floats,
    noise: Floats,
    tau2: Floats,
    omega2: Floats,
) -> tuple[Floats, ...]:
    """Return the log-likelihood and its derivatives. PyTensor holds each scalar in an array."""
    start = [start_mean.item(), start_variance.item()]
    step = [slope.item(), shift.item(), noise.item()]
    errors = [tau2.item(), omega2.item()]
    result = compounded_loglik(y, count, steps, np.array(start + step + errors))
    derivatives, loglik = result[:-1], result[-1]
    # Numba can build a tuple only from its entries, written out.
    return (
        np.asarray(loglik),
        np.asarray(derivatives[0]),
        np.asarray(derivatives[1]),
        np.asarray(derivatives[2]),
        np.asarray(derivatives[3]),
        np.asarray(derivatives[4]),
        np.asarray(derivatives[5]),
        np.asarray(derivatives[6]),
    )


@register_funcify_default_op_cache_key(KalmanLoglik)
def _for_numba(op: KalmanLoglik, **kwargs: Any) -> Any:
    return numba_njit(_loglik)
