"""Graphs as functions that are ready at once, and that can take a batch in one call.

Compiling a third derivative to machine code takes far longer than a whole search. So these
functions are interpreted. Most of a call's time is then overhead, so whatever can be is batched.
"""

import threading
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.pytensorf import compile as compile_with_updates
from pymc.pytensorf import find_rng_nodes
from pytensor import shared as shared_variable
from pytensor.compile.mode import Mode, get_mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import Apply, ancestors, clone_replace, rewrite_graph, vectorize_graph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.graph.traversal import toposort
from pytensor.ifelse import IfElse
from pytensor.link.vm import VMLinker
from pytensor.scan.op import Scan
from pytensor.tensor.basic import Join, Split
from pytensor.tensor.random.type import RandomGeneratorType
from pytensor.tensor.subtensor import AdvancedIncSubtensor

from bayes_ss._arrays import Floats
from bayes_ss.graph.compat import compiler_lock, quiet_compiler
from bayes_ss.graph.laplace.direct import direct_function
from bayes_ss.spec.priors import Tensor

Function = Callable[..., list[Floats]]

# In PyTensor 2.38 this rewrite can put an axis of length 1 in the wrong place.
_FAULTY = ("local_subtensor_of_expand_dims",)
# Fused and in-place operations are quick only in machine code.
_INTERPRETED = Mode(
    VMLinker(use_cloop=False, c_thunks=False, allow_gc=False),
    RewriteDatabaseQuery(
        ["fast_run"], exclude=["fusion", "inplace", "BlasOpt", "cxx_only", *_FAULTY]
    ),
)
_NUMBERS_A_CALL = 200_000  # in a batched input. It bounds the memory, and keeps arrays in the cache


def simplified(graph: Tensor) -> Tensor:
    """Fold constants and shapes, so that a derivative of the graph is small too."""
    return rewritten(graph, include=("ShapeOpt", "canonicalize", "stabilize"), exclude=_FAULTY)


def rewritten(graph: Tensor, **rewrites: Any) -> Tensor:
    """Rewrite a copy of a graph, or of a list of them, that has the same inputs."""
    with compiler_lock:
        return rewrite_graph(clone_replace(graph), **rewrites)


def substituted(graph: Tensor, stand_ins: Mapping[Tensor, Tensor]) -> Tensor:
    """Copy a graph with stand-ins for some variables, which may depend on one another."""
    copies = dict(stand_ins)
    for node in toposort([graph], blockers=stand_ins):
        inputs = [copies.get(each, each) for each in node.inputs]
        for old, new in zip(node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True):
            copies.setdefault(old, new)
    return copies.get(graph, graph)


def with_constants(graphs: Sequence[Tensor]) -> list[Tensor]:
    """Make constants of a model's data and of the lengths of its dimensions."""
    constants = {
        each: pt.constant(each.get_value())
        for each in ancestors(graphs)
        if isinstance(each, SharedVariable) and isinstance(each.type, pt.TensorType)
    }
    return graph_replace(list(graphs), constants, strict=False)


def function_of(inputs: Sequence[Tensor], outputs: Sequence[Tensor], seed: int = 0) -> Function:
    """Return the outputs as a function of arrays, which threads may share.

    A scan is the one thing that the interpreter runs too slowly, so a graph with one is compiled.
    """
    with compiler_lock, quiet_compiler():
        # Any random numbers come from generators of its own, which no other function advances.
        generators = {each: shared_variable(each.get_value()) for each in find_rng_nodes(outputs)}
        outputs = graph_replace(list(outputs), generators)
        compiled = compile_with_updates(
            list(inputs),
            list(outputs),
            random_seed=seed,
            mode=get_mode("NUMBA").excluding(*_FAULTY) if has_scan(outputs) else _INTERPRETED,
            on_unused_input="ignore",
            trust_input=True,
        )
    graph = compiled.maker.fgraph
    hidden = graph.inputs[len(inputs) :]  # shared variables
    is_plain = all(isinstance(each.type, RandomGeneratorType) for each in hidden)
    if is_plain and not any(map(_has_own_runner, graph.apply_nodes)):
        direct, rng = direct_function(graph), np.random.default_rng(seed)

        def run(*arrays: Floats) -> list[Floats]:
            streams = rng.spawn(len(hidden)) if hidden else []
            return direct(*arrays, *streams)[: len(outputs)]
    else:
        run = compiled
    lock = threading.Lock()

    def call(*arrays: Floats) -> list[Floats]:
        with lock, np.errstate(all="ignore"):  # the caller checks what comes back
            return run(*arrays)

    return call


def batch_function_of(
    batched: Sequence[Tensor], shared: Sequence[Tensor], outputs: Sequence[Tensor], seed: int = 0
) -> Function:
    """Return a function whose first inputs, and whose outputs, each have a further first axis."""
    count = len(batched)
    with_axis = {vector: pt.matrix(shape=(None, *vector.type.shape)) for vector in batched}
    vectorised = _vectorised(outputs, with_axis)
    if vectorised is None:
        of_one = function_of([*batched, *shared], outputs, seed)

        def of_some(*arrays: Floats) -> list[Floats]:
            results = [of_one(*row, *arrays[count:]) for row in zip(*arrays[:count], strict=True)]
            return [np.array(each) for each in zip(*results, strict=True)]
    else:
        of_some = function_of([*with_axis.values(), *shared], vectorised, seed)

    def call(*arrays: Floats) -> list[Floats]:
        rows, width = arrays[0].shape
        chunk = max(_NUMBERS_A_CALL // max(width, 1), 1)
        if rows <= chunk:
            return of_some(*arrays)
        parts = [
            of_some(*(array[first : first + chunk] for array in arrays[:count]), *arrays[count:])
            for first in range(0, rows, chunk)
        ]
        return [np.concatenate(each) for each in zip(*parts, strict=True)]

    return call


def _has_own_runner(node: Apply) -> bool:
    return isinstance(node.op, Scan | IfElse)


def has_scan(outputs: Sequence[Tensor]) -> bool:
    """Tell whether a graph has a loop."""
    return any(isinstance(node.op, Scan) for node in toposort(outputs))


def _vectorised(outputs: Sequence[Tensor], with_axis: dict[Tensor, Tensor]) -> list[Tensor] | None:
    """Give the outputs the first axis that some inputs have. Return None if PyTensor cannot."""
    if has_scan(outputs):
        return None
    size = next(iter(with_axis.values())).shape[0]
    replaced = dict(with_axis)
    try:
        for node in toposort(outputs):
            if any(each in replaced for each in node.inputs):
                replaced |= zip(node.outputs, _vectorised_node(node, replaced, size), strict=True)
    except NotImplementedError:
        return None
    return [_with_batch_axis(each, replaced, size) for each in outputs]


def _vectorised_node(node: Apply, replaced: dict[Tensor, Tensor], size: Tensor) -> list[Tensor]:
    """Leave it to PyTensor, but for three operations that it would loop over or refuse.

    Those address the first axes of their arrays, so they work unchanged with the batch last.
    """
    arrays = _arrays_of(node)
    others = [each for each in node.inputs if each not in arrays]
    if arrays and not any(each in replaced for each in others):
        inputs = [
            pt.moveaxis(_with_batch_axis(each, replaced, size), 0, -1) if each in arrays else each
            for each in node.inputs
        ]
        return [pt.moveaxis(each, -1, 0) for each in node.op.make_node(*inputs).outputs]
    # Stand-ins keep PyTensor from going over the nodes before this one again.
    stand_ins = {each: each.type() for each in node.inputs if each in replaced}
    alone = node.clone_with_new_inputs([stand_ins.get(each, each) for each in node.inputs])
    return vectorize_graph(alone.outputs, {new: replaced[old] for old, new in stand_ins.items()})


def _arrays_of(node: Apply) -> list[Tensor]:
    """Return the inputs of those three operations that are not axes, lengths or indices."""
    if isinstance(node.op, Join):
        return [each for each in node.inputs if each.ndim]
    if isinstance(node.op, Split):
        return node.inputs[:1]
    return node.inputs[:2] if isinstance(node.op, AdvancedIncSubtensor) else []


def _with_batch_axis(original: Tensor, replaced: dict[Tensor, Tensor], size: Tensor) -> Tensor:
    """Return its batched form, or else repeat it."""
    found: Tensor = replaced.get(original, original)
    return found if found.ndim > original.ndim else pt.broadcast_to(found, (size, *found.shape))
