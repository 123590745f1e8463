"""The vector Kalman filter, and the recurrence of a vector, as PyTensor Ops with gradients."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_ss._sources import kernels_digest
from bayes_ss.graph.compat import OpGradient
from bayes_ss.kernels.vector.filtering import System
from bayes_ss.kernels.vector.likelihood import with_gradient


class VectorLoglik(OpGradient, Op):
    """Outputs the log-likelihood, then its derivatives in the last five fields of a `System`.

    Each column but the last has a standard normal coefficient, which is integrated out.
    """

    __props__ = ("version",)
    version = kernels_digest(__file__)

    def make_node(self, clones: Any, firsts: Any, *matrices: Any) -> Apply:
        """Take the number of clones, and the fields of a `System`."""
        floats = [pt.cast(each, "float64") for each in matrices]
        outputs = [pt.tensor(dtype="float64", shape=(None,) * each.ndim) for each in floats[1:]]
        inputs = [pt.cast(clones, "float64"), pt.as_tensor(firsts), *floats]
        return Apply(self, inputs, [pt.dvector(), *outputs])

    def perform(self, node: Apply, inputs: list[Any], output_storage: list[Any]) -> None:
        """Call the kernel from Python."""
        for storage, result in zip(output_storage, _loglik(*inputs), strict=True):
            storage[0] = result

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Give each derivative the shape of its input."""
        return [(1,), *arguments[-1][3:]]

    def gradient(self, inputs: list[Any], outputs: list[Any], upstream: list[Any]) -> list[Any]:
        """Scale the derivatives that the forward pass already computed."""
        missing = [grad_not_implemented(self, i, each) for i, each in enumerate(inputs)]
        if not all(isinstance(other.type, DisconnectedType) for other in upstream[1:]):
            return missing
        pairs = zip(inputs[3:], outputs[1:], strict=True)
        return missing[:3] + [upstream[0][0] * pt.specify_shape(x, i.type.shape) for i, x in pairs]


def _loglik(
    clones: Any,
    firsts: Any,
    loading: Any,
    slope: Any,
    shift: Any,
    noise: Any,
    target: Any,
    error: Any,
) -> tuple[Any, ...]:
    # Copies are contiguous and writable, so the kernel that NumPy's calls compiled serves here too.
    system = System(
        firsts.copy(),
        loading.copy(),
        slope.copy(),
        shift.copy(),
        noise.copy(),
        target.copy(),
        error.copy(),
    )
    out = with_gradient(system, target.shape[1] - 1, 1.0, clones[0])
    return np.full(1, out[0]), out[1], out[2], out[3], out[4], out[5]


@register_funcify_default_op_cache_key(VectorLoglik)
def _loglik_for_numba(op: VectorLoglik, **kwargs: Any) -> Any:
    return numba_njit(_loglik)


def vector_loglik(system: System, clones: Any) -> Any:
    """Return the symbolic log-likelihood of some clones of the rows."""
    return VectorLoglik()(pt.atleast_1d(clones), *system)[0][0]


class VectorRecurrence(OpGradient, Op):
    """Runs ``x[t] = slope[t] @ x[t - 1] + shocks[t]`` for each copy.

    The slope is (state * state, time) and the shocks (state, copy, time), since graphs of whole
    entries are far lighter to compile than those of a matrix for each time.
    """

    __props__ = ("version",)
    version = kernels_digest(__file__)

    def make_node(self, slope: Any, shocks: Any) -> Apply:
        """Take the two arrays."""
        shocks = pt.cast(shocks, "float64")
        return Apply(self, [pt.cast(slope, "float64"), shocks], [shocks.type()])

    def perform(self, node: Apply, inputs: list[Any], output_storage: list[Any]) -> None:
        """Run in Python."""
        output_storage[0][0] = _recur(*inputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Give the shape of the shocks."""
        return [arguments[-1][1]]

    def gradient(self, inputs: list[Any], outputs: list[Any], upstream: list[Any]) -> list[Any]:
        """Run the transposed recurrence backward."""
        return _Adjoint()(inputs[0], outputs[0], upstream[0])


class _Adjoint(Op):
    """Outputs the derivatives in the slope and in the shocks."""

    __props__ = ("version",)
    version = kernels_digest(__file__)

    def make_node(self, slope: Any, path: Any, upstream: Any) -> Apply:
        return Apply(self, [slope, path, upstream], [slope.type(), path.type()])

    def perform(self, node: Apply, inputs: list[Any], output_storage: list[Any]) -> None:
        output_storage[0][0], output_storage[1][0] = _recur_back(*inputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        return list(arguments[-1][:2])


def _recur(slope: Any, shocks: Any) -> Any:
    path = shocks.copy()
    size, copies, times = path.shape
    for copy in range(copies):
        for t in range(1, times):
            for k in range(size * size):
                path[k // size, copy, t] += slope[k, t] * path[k % size, copy, t - 1]
    return path


def _recur_back(slope: Any, path: Any, upstream: Any) -> tuple[Any, Any]:
    by_slope, by_shocks = np.zeros(slope.shape), upstream.copy()
    size, copies, times = path.shape
    for copy in range(copies):
        for t in range(times - 1, 0, -1):
            for k in range(size * size):
                by_slope[k, t] += by_shocks[k // size, copy, t] * path[k % size, copy, t - 1]
                by_shocks[k % size, copy, t - 1] += slope[k, t] * by_shocks[k // size, copy, t]
    return by_slope, by_shocks


@register_funcify_default_op_cache_key(VectorRecurrence)
def _recurrence_for_numba(op: VectorRecurrence, **kwargs: Any) -> Any:
    return numba_njit(_recur)


@register_funcify_default_op_cache_key(_Adjoint)
def _adjoint_for_numba(op: _Adjoint, **kwargs: Any) -> Any:
    return numba_njit(_recur_back)
