"""A linear recurrence as a PyTensor Op, which is far lighter to compile than a scan's gradient."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from bayes_ss._sources import kernels_digest
from bayes_ss.graph.compat import OpGradient


class Recurrence(OpGradient, Op):
    """Runs ``x[i] = slope[i] * x[i - 1] + shocks[i]`` along each row of the shocks."""

    __props__ = ("version",)
    version = kernels_digest(__file__)

    def make_node(self, slope: Any, shocks: Any) -> Apply:
        """Take a vector and a matrix."""
        shocks = pt.cast(shocks, "float64")
        return Apply(self, [pt.cast(slope, "float64"), shocks], [shocks.type()])

    def perform(self, node: Apply, inputs: list[Any], output_storage: list[Any]) -> None:
        """Run in Python."""
        output_storage[0][0] = _run(*inputs)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Give the shape of the shocks."""
        return [arguments[-1][1]]

    def gradient(self, inputs: list[Any], outputs: list[Any], upstream: list[Any]) -> list[Any]:
        """Run the same recurrence backward."""
        backward = pt.concatenate([pt.zeros(1), inputs[0][:0:-1]])
        by_shocks = self(backward, upstream[0][:, ::-1])[:, ::-1]
        return [(by_shocks * lagged(outputs[0])).sum(axis=0), by_shocks]


def _run(slope: Any, shocks: Any) -> Any:
    path = np.empty(shocks.shape)
    for row in range(shocks.shape[0]):
        before = 0.0
        for i in range(shocks.shape[1]):
            before = path[row, i] = slope[i] * before + shocks[row, i]
    return path


@register_funcify_default_op_cache_key(Recurrence)
def _for_numba(op: Recurrence, **kwargs: Any) -> Any:
    return numba_njit(_run)


def accumulate(slope: Any, shocks: Any) -> Any:
    """Run the recurrence along the last axis of a vector or a matrix."""
    return Recurrence()(slope, shocks) if shocks.ndim == 2 else Recurrence()(slope, shocks[None])[0]


def lagged(path: Any) -> Any:
    """Return the value before each along the last axis, with 0 before the first."""
    return pt.concatenate([pt.zeros_like(path[..., :1]), path[..., :-1]], axis=-1)
