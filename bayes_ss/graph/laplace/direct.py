"""Evaluating a PyTensor graph by calling NumPy for its commonest operations.

PyTensor's own interpreter checks and converts the arguments of each operation, which takes ten
times as long as the arithmetic on a few dozen numbers. All other operations are left to it.
"""

import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import scipy
from pytensor.graph import Apply, Constant, FunctionGraph
from pytensor.scalar import Add, Cast, Mul, Second, Switch
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import All, Sum
from pytensor.tensor.subtensor import IncSubtensor, Subtensor, indices_from_subtensor

from bayes_ss._arrays import Floats

Operation = Callable[..., Any]


class Step(NamedTuple):
    """One operation. Every value of the graph has a place in one list."""

    operation: Operation
    arguments: list[int]
    result: int


def direct_function(graph: FunctionGraph) -> Callable[..., list[Floats]]:
    """Return a graph as a function of arrays. It must have no state, loop or lazy branch."""
    variables = graph.variables | {*graph.inputs, *graph.outputs}
    places = {variable: place for place, variable in enumerate(variables)}
    blank = [each.data if isinstance(each, Constant) else None for each in places]
    steps = []
    for node in graph.toposort():
        arguments = [places[each] for each in node.inputs]
        if operation := _numpy_operation(node):
            steps.append(Step(operation, arguments, places[node.outputs[0]]))
            continue
        together = len(blank)  # the place of the list of its outputs
        blank.append(None)
        steps.append(Step(partial(_performed, node), arguments, together))
        for index, output in enumerate(node.outputs):
            steps.append(Step(operator.itemgetter(index), [together], places[output]))
    inputs = [places[each] for each in graph.inputs]
    outputs = [places[each] for each in graph.outputs]

    def call(*arrays: Floats) -> list[Floats]:
        values = blank.copy()
        for place, array in zip(inputs, arrays, strict=True):
            values[place] = array
        value_at = values.__getitem__
        for operation, arguments, result in steps:
            values[result] = operation(*map(value_at, arguments))
        return [np.array(values[place]) for place in outputs]

    return call


def _performed(node: Apply, *arguments: Any) -> list[Any]:
    """Leave an operation to PyTensor, which wants arrays where NumPy gives scalars."""
    pairs = zip(node.inputs, arguments, strict=True)
    arrays = [np.asarray(x) if hasattr(each.type, "broadcastable") else x for each, x in pairs]
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    node.op.perform(node, arrays, cells)
    return [cell[0] for cell in cells]


def _numpy_operation(node: Apply) -> Operation | None:
    op = node.op
    if len(node.outputs) > 1 or getattr(node.outputs[0], "dtype", None) not in ("float64", "bool"):
        return None  # NumPy and PyTensor choose the other types by different rules
    if isinstance(op, Elemwise):
        return _elementwise(node)
    if isinstance(op, DimShuffle) and not op.drop:
        order = [axis for axis in op.new_order if axis != "x"]
        widened = (*(None if axis == "x" else slice(None) for axis in op.new_order), ...)
        return lambda array: array.transpose(order)[widened]
    if isinstance(op, DimShuffle) and not op.augment and list(op.shuffle) == sorted(op.shuffle):
        return lambda array: array.squeeze(tuple(op.drop))
    if isinstance(op, Subtensor | IncSubtensor):
        return _at_fixed_index(node)
    if isinstance(op, Sum):
        return partial(np.add.reduce, axis=op.axis, dtype=float)
    if isinstance(op, All):
        return partial(np.logical_and.reduce, axis=op.axis)
    if isinstance(op, Alloc):
        return lambda value, *shape: np.full(shape, value)
    return None


def _at_fixed_index(node: Apply) -> Operation | None:
    """Take, set or add to a part of an array, if which part is known beforehand."""
    limits = node.inputs[1 if isinstance(node.op, Subtensor) else 2 :]
    if not all(isinstance(each, Constant) for each in limits):
        return None
    index = indices_from_subtensor([int(each.data) for each in limits], node.op.idx_list)
    if isinstance(node.op, Subtensor):
        return lambda array, *_: array[index]

    def changed(array: Floats, values: Floats, *_: int) -> Floats:
        copy = np.array(array)
        copy[index] = values if node.op.set_instead_of_inc else copy[index] + values
        return copy

    return changed


def _elementwise(node: Apply) -> Operation | None:
    scalar_op = node.op.scalar_op
    name, count, _ = getattr(scalar_op, "nfunc_spec", None) or ("", 0, 0)
    library = scipy.special if name.startswith("scipy.special.") else np
    function = getattr(library, name.rpartition(".")[2], None)
    types = [each.dtype for each in node.inputs]
    if isinstance(scalar_op, Switch):
        return np.where if node.outputs[0].dtype in types[1:] else None
    if isinstance(scalar_op, Second):
        return lambda like, value: np.broadcast_arrays(like, value)[1]
    if isinstance(scalar_op, Cast):
        return partial(np.asarray, dtype=node.outputs[0].dtype)
    if not isinstance(function, np.ufunc):
        return None
    if node.outputs[0].dtype == "float64" and "float64" not in types[:2]:
        function = partial(function, dtype=float)
    if isinstance(scalar_op, Add | Mul) and len(types) > count:
        return lambda *terms: reduce(function, terms)
    return function if len(types) == count else None
