"""A linear recurrence as a PyTensor Op, which is far lighter to compile than a scan's gradient.

    x[0] = shocks[0],    x[t] = A[t] x[t - 1] + shocks[t]

Several copies, such as clones or sites, run under the same A. Time is the last axis:

    slope           (state * state, time): the entries of A, row by row. A[0] is not used
    shocks, path    (state, copy, time)

Graphs of whole entries over time are far lighter to compile than those of a matrix for each time.
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_ss._arrays import Floats
from bayes_ss._sources import kernels_digest
from bayes_ss.graph.compat import OpGradient
from bayes_ss.kernels.compile.jit import compiled
from bayes_ss.spec.priors import Tensor


def accumulate(slope: Tensor, shocks: Tensor) -> Tensor:
    """Run the recurrence of one state. The slope is (time,), the shocks (time,) or (copy, time)."""
    added_axes = (0,) if shocks.ndim == 2 else (0, 1)
    path = VectorRecurrence()(pt.expand_dims(slope, 0), pt.expand_dims(shocks, added_axes))
    return path.squeeze(added_axes)


def lagged(path: Tensor) -> Tensor:
    """Return the value before each along the last axis, with 0 before the first."""
    return pt.concatenate([pt.zeros_like(path[..., :1]), path[..., :-1]], axis=-1)


class VectorRecurrence(OpGradient, Op):
    """Outputs the path, from the slope and the shocks."""

    __props__ = ("version",)
    version = kernels_digest(__file__)

    def make_node(self, slope: Tensor, shocks: Tensor) -> Apply:
        """Take the two arrays."""
        shocks = pt.cast(shocks, "float64")
        return Apply(self, [pt.cast(slope, "float64"), shocks], [shocks.type()])

    def perform(self, node: Apply, inputs: list[Any], output_storage: list[Any]) -> None:
        """Run outside a compiled graph."""
        output_storage[0][0] = _compiled_forward(*map(_for_kernel, inputs))

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Give the path the shape of the shocks. The shapes are the last argument."""
        _, of_shocks = arguments[-1]
        return [of_shocks]

    def gradient(
        self, inputs: list[Tensor], outputs: list[Tensor], upstream: list[Tensor]
    ) -> list[Tensor]:
        """Run the transposed recurrence backward."""
        slope, _ = inputs
        return _Adjoint()(slope, outputs[0], upstream[0])


class _Adjoint(OpGradient, Op):
    """Outputs a cost's derivatives in the slope and the shocks, from those in the path.

    by_shocks[t] = by_path[t] + A[t + 1]' by_shocks[t + 1]
    by_slope[t] = by_shocks[t] x[t - 1]', summed over the copies
    """

    __props__ = ("version",)
    version = kernels_digest(__file__)

    def make_node(self, slope: Tensor, path: Tensor, by_path: Tensor) -> Apply:
        return Apply(self, [slope, path, pt.cast(by_path, "float64")], [slope.type(), path.type()])

    def perform(self, node: Apply, inputs: list[Any], output_storage: list[Any]) -> None:
        output_storage[0][0], output_storage[1][0] = _compiled_backward(*map(_for_kernel, inputs))

    def infer_shape(self, *arguments: Any) -> list[Any]:
        of_slope, of_path, _ = arguments[-1]
        return [of_slope, of_path]

    def gradient(
        self, inputs: list[Tensor], outputs: list[Tensor], upstream: list[Tensor]
    ) -> list[Tensor]:
        """Give the second derivatives, which a Hessian of a latent model needs.

        The adjoint of the backward recurrence is the forward one.
        """
        slope, path, _ = inputs
        _, by_shocks = outputs
        slope_weights, shock_weights = (
            pt.zeros_like(output) if isinstance(weights.type, DisconnectedType) else weights
            for output, weights in zip(outputs, upstream, strict=True)
        )
        # Each product below is (row, column, copy, time), over the entries of A.
        states, _, times = path.shape
        matrices = slope_weights.reshape((states, states, 1, times))
        for_by_path = VectorRecurrence()(slope, shock_weights + (matrices * lagged(path)).sum(1))
        for_slope = (by_shocks[:, None] * lagged(for_by_path)).sum(axis=2).reshape(slope.shape)
        for_path_before = (matrices * by_shocks[:, None]).sum(axis=0)
        for_path = lagged(for_path_before[..., ::-1])[..., ::-1]
        return [for_slope, for_path, for_by_path]


def _run_forward(slope: Floats, shocks: Floats) -> Floats:
    path = shocks.copy()
    states, copies, times = path.shape
    # One state is the usual case, in which the general loops would be most of the work.
    if states == 1 and times > 0:
        for copy in range(copies):
            state = path[0, copy, 0]
            for t in range(1, times):
                state = path[0, copy, t] + slope[0, t] * state
                path[0, copy, t] = state
        return path
    for copy in range(copies):
        for t in range(1, times):
            for i in range(states):
                for j in range(states):
                    path[i, copy, t] += slope[i * states + j, t] * path[j, copy, t - 1]
    return path


def _run_backward(slope: Floats, path: Floats, by_path: Floats) -> tuple[Floats, Floats]:
    by_slope = np.zeros(slope.shape)
    by_shocks = by_path.copy()
    states, copies, times = path.shape
    if states == 1 and times > 0:
        for copy in range(copies):
            by_state = by_shocks[0, copy, times - 1]
            for t in range(times - 1, 0, -1):
                by_slope[0, t] += by_state * path[0, copy, t - 1]
                by_state = by_shocks[0, copy, t - 1] + slope[0, t] * by_state
                by_shocks[0, copy, t - 1] = by_state
        return by_slope, by_shocks
    for copy in range(copies):
        for t in range(times - 1, 0, -1):
            for i in range(states):
                for j in range(states):
                    entry = i * states + j
                    by_slope[entry, t] += by_shocks[i, copy, t] * path[j, copy, t - 1]
                    by_shocks[j, copy, t - 1] += slope[entry, t] * by_shocks[i, copy, t]
    return by_slope, by_shocks


# Laplace's method runs its graphs uncompiled, many thousands of times.
_compiled_forward, _compiled_backward = compiled(_run_forward), compiled(_run_backward)


def _for_kernel(array: Floats) -> Floats:
    """Copy an array into the one layout for which the loops are compiled."""
    return np.array(array, float, order="C")


@register_funcify_default_op_cache_key(VectorRecurrence)
def _recurrence_for_numba(op: VectorRecurrence, **kwargs: Any) -> Any:
    return numba_njit(_run_forward)


@register_funcify_default_op_cache_key(_Adjoint)
def _adjoint_for_numba(op: _Adjoint, **kwargs: Any) -> Any:
    return numba_njit(_run_backward)
