"""Derivatives along a direction, which can be differentiated again.

The usual way is the gradient times the direction. But in PyTensor 2 the gradient of a scan's
gradient is wrong. So there, a graph with a scan is differentiated forward.
"""

import pytensor.tensor as pt
from pytensor.gradient import Rop
from pytensor.graph import Apply
from pytensor.graph.traversal import toposort
from pytensor.scan.op import Scan

from bayes_ss._errors import DataError
from bayes_ss.graph.compat import PYTENSOR_3
from bayes_ss.graph.laplace.functions import has_scan, simplified, substituted
from bayes_ss.spec.priors import Tensor


def along(number: Tensor, vector: Tensor, direction: Tensor) -> Tensor:
    """Differentiate a number as a vector moves in a direction."""
    if PYTENSOR_3 or not has_scan([number]):
        gradient = pt.grad(number, vector, disconnected_inputs="ignore")
        return pt.sum(simplified(gradient) * direction)
    tangents = {vector: direction}
    for node in toposort([number]):
        if any(each in tangents for each in node.inputs):
            forward = _through_scan if isinstance(node.op, Scan) else _through_node
            tangents |= forward(node, tangents)
    return simplified(tangents.get(number, pt.zeros(())))


def _through_scan(node: Apply, tangents: dict[Tensor, Tensor]) -> dict[Tensor, Tensor]:
    moves = [tangents[x] if x in tangents else x.zeros_like() for x in node.inputs]
    try:
        return dict(zip(node.outputs, node.op.R_op(node.inputs, moves), strict=True))
    except NotImplementedError as error:
        raise DataError(
            "A step of this model's scan has an operation that PyMC 5 cannot differentiate twice. "
            "Use PyMC 6, or make the states themselves the variables, as models/ouss.py does."
        ) from error


def _through_node(node: Apply, tangents: dict[Tensor, Tensor]) -> dict[Tensor, Tensor]:
    """Differentiate one operation by itself, on stand-ins for the inputs that move."""
    stand_ins = {each: each.type() for each in node.inputs if each in tangents}
    alone = node.clone_with_new_inputs([stand_ins.get(each, each) for each in node.inputs])
    originals = {new: old for old, new in stand_ins.items()}
    moves = {new: pt.specify_shape(tangents[x], x.type.shape) for x, new in stand_ins.items()}
    found = {}
    for output, copy in zip(node.outputs, alone.outputs, strict=True):
        if getattr(output, "dtype", "").startswith("float"):
            # One input at a time, since `Rop` drops a term where two have the same derivative.
            terms = [Rop(copy, x, move, disconnected_outputs="ignore") for x, move in moves.items()]
            found[output] = substituted(pt.add(*terms), originals)
    return found
