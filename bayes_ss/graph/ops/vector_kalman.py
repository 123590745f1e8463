"""The Kalman filter of a vector state as a PyTensor Op, with an analytic gradient."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_ss._arrays import Floats, Integers
from bayes_ss._sources import kernels_digest
from bayes_ss.graph.ops.loglik import LoglikOp
from bayes_ss.graph.ops.recurrence import VectorRecurrence as VectorRecurrence
from bayes_ss.kernels.vector.likelihood import with_gradient
from bayes_ss.kernels.vector.system import System
from bayes_ss.spec.priors import Tensor

_COEFFICIENT_PRECISION = 1.0  # the coefficients that are integrated out are standard normal


def vector_loglik(system: System, clones: Tensor) -> Tensor:
    """Return the symbolic log-likelihood of some clones of the rows.

    The last column of the system has the data. Each other column has a standard normal
    coefficient, which is integrated out.
    """
    loglik, *_ = VectorLoglik()(pt.atleast_1d(clones), *system)
    return loglik[0]


class VectorLoglik(LoglikOp):
    """Outputs the log-likelihood as (1,), then its derivatives in a `System`'s last five fields."""

    __props__ = ("version",)
    version = kernels_digest(__file__)

    def make_node(
        self, clones: Tensor, first_row: Tensor, loading: Tensor, *matrices: Tensor
    ) -> Apply:
        """Take the number of clones as (1,), and the fields of a `System`."""
        data = [pt.cast(clones, "float64"), pt.as_tensor(first_row), pt.cast(loading, "float64")]
        varying = [pt.cast(matrix, "float64") for matrix in matrices]
        derivatives = [
            pt.tensor(dtype="float64", shape=(None,) * matrix.ndim) for matrix in varying
        ]
        return Apply(self, [*data, *varying], [pt.dvector(), *derivatives])

    def perform(self, node: Apply, inputs: list[Any], output_storage: list[Any]) -> None:
        """Call the kernel from Python."""
        for storage, result in zip(output_storage, _loglik(*inputs), strict=True):
            storage[0] = result

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Give each derivative the shape of its input. The shapes are the last argument."""
        _clones, _first_row, _loading, *of_matrices = arguments[-1]
        return [(1,), *of_matrices]

    def scaled(self, derivative: Tensor, of_input: Tensor, upstream: Tensor) -> Tensor:
        """Also give the derivative any lengths that PyTensor knows its input to have."""
        return upstream[0] * pt.specify_shape(derivative, of_input.type.shape)


def _loglik(
    clones: Floats,
    first_row: Integers,
    loading: Floats,
    transition: Floats,
    intercept: Floats,
    process_covariance: Floats,
    observed: Floats,
    error_variance: Floats,
) -> tuple[Floats, ...]:
    # Copies are contiguous and writable, so the kernel that NumPy's calls compiled serves here too.
    system = System(
        first_row.copy(),
        loading.copy(),
        transition.copy(),
        intercept.copy(),
        process_covariance.copy(),
        observed.copy(),
        error_variance.copy(),
    )
    coefficients = observed.shape[1] - 1
    loglik, by_transition, by_intercept, by_covariance, by_observed, by_error = with_gradient(
        system, coefficients, _COEFFICIENT_PRECISION, clones[0]
    )
    return np.full(1, loglik), by_transition, by_intercept, by_covariance, by_observed, by_error


@register_funcify_default_op_cache_key(VectorLoglik)
def _for_numba(op: VectorLoglik, **kwargs: Any) -> Any:
    return numba_njit(_loglik)
