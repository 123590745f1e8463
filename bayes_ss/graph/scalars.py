"""Keep the scalars around the Kalman Op unboxed when Numba compiles it.

PyTensor holds each scalar in an array of its own, and allocating those took three quarters of the
time of a gradient. Graphs without the Op are left as they are.
"""

from typing import Any

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.graph import Apply, Constant, Op
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key
from pytensor.tensor.basic import TensorFromScalar
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import Subtensor

from bayes_ss._sources import kernels_digest
from bayes_ss.graph.op import KalmanLoglik, UnboxedKalmanLoglik


class _Item(Op):
    """Takes one element of a vector."""

    __props__ = ("version",)
    version = kernels_digest(__file__)

    def make_node(self, vector: Any, position: Any) -> Apply:
        return Apply(self, [vector, position], [ps.get_scalar_type(vector.dtype)()])

    def perform(self, node: Apply, inputs: list[Any], output_storage: list[Any]) -> None:
        output_storage[0][0] = inputs[0][inputs[1]]


@register_funcify_default_op_cache_key(_Item)
def _for_numba(op: _Item, **kwargs: Any) -> Any:
    def item(vector: Any, position: Any) -> Any:
        return vector[position]

    return numba_njit(item, boundscheck=True)


class _Unbox(GraphRewriter):
    def apply(self, fgraph: Any) -> None:
        if not any(isinstance(node.op, KalmanLoglik) for node in fgraph.apply_nodes):
            return
        for node in fgraph.toposort():
            if isinstance(node.op, KalmanLoglik):
                made = UnboxedKalmanLoglik()(*node.inputs[:3], *map(_unboxed, node.inputs[3:]))
            elif isinstance(node.op, Elemwise) and node.outputs[0].ndim == 0:
                made = node.op.scalar_op(*map(_unboxed, node.inputs), return_list=True)
            else:
                continue
            boxed = map(pt.tensor_from_scalar, made)
            fgraph.replace_all(list(zip(node.outputs, boxed, strict=True)), reason="unbox")


def _unboxed(variable: Any) -> Any:
    if isinstance(variable, Constant):
        return ps.constant(variable.data.item(), dtype=variable.dtype)
    op, inputs = (variable.owner.op, variable.owner.inputs) if variable.owner else (None, [])
    if isinstance(op, TensorFromScalar):
        return inputs[0]
    if isinstance(op, Subtensor) and inputs[0].ndim == 1:
        return _Item()(*inputs)
    return pt.scalar_from_tensor(variable)


# After fusion, and before operations are made to work in place.
optdb.register("bayes_ss_unbox", _Unbox(), "numba", position=49.4)
