"""Run a recorded scalar formula, and its derivatives in reverse.

One compiled interpreter serves every model, so that none has to be compiled for itself.

A formula has two parts. The shared part depends only on the shared inputs, such as parameters, and
runs once. The repeated part also has inputs of its own, and runs for each clone, site or state. A
gradient takes these calls:

    work = run_shared(tape, inputs)
    for each repeat:
        run_repeated(tape, work, inputs, first)
        add to work[output, ADJOINT], for each output that is used
        reverse_repeated(tape, work)
    reverse_shared(tape, work)

The adjoint of an input's slot is then the derivative in that input.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled, inlined, inner
from bayes_ss.kernels.densities import log_rising

# The operations. Those of one argument ignore the second.
ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER = range(5)
EXP, EXPM1, LOG, LOG1P, SQRT, TANH, SOFTPLUS, RISING = range(5, 13)
# The columns of the code: an operation, and the slots of its arguments a and b.
_OPERATION, _A, _B = range(3)
# The columns of the work array, which has a row for each slot. The last two are the partial
# derivatives of a result in its arguments.
VALUE, ADJOINT, _BY_A, _BY_B = range(4)


class Tape(NamedTuple):
    """Slots hold the shared inputs, a repeat's own inputs, the constants, and then each result."""

    code: Integers  # (operation, 3)
    slots: Floats  # those before the results, with the constants filled in
    outputs: Integers  # the slot of each
    shared_inputs: int
    repeated_inputs: int  # of each repeat
    shared_operations: int  # which come first


@inner
def _forward(code: Integers, work: Floats, first: int, last: int) -> None:
    """Run some operations, keep their partial derivatives, and clear their adjoints."""
    first_result = work.shape[0] - code.shape[0]
    for i in range(first, last):
        operation = code[i, _OPERATION]
        # An unsigned index spares Numba's test for a negative one.
        a = work[np.uint64(code[i, _A]), VALUE]
        b = work[np.uint64(code[i, _B]), VALUE]
        by_b = 0.0
        if operation == MULTIPLY:
            value, by_a, by_b = a * b, b, a
        elif operation == ADD:
            value, by_a, by_b = a + b, 1.0, 1.0
        elif operation == SUBTRACT:
            value, by_a, by_b = a - b, 1.0, -1.0
        elif operation == DIVIDE:
            value, by_a = a / b, 1.0 / b
            by_b = -value * by_a
        elif operation == EXP:
            value = by_a = math.exp(a)
        elif operation == LOG:
            value, by_a = math.log(a), 1.0 / a
        elif operation == SQRT:
            value = math.sqrt(a)
            by_a = 0.5 / value
        elif operation == LOG1P:
            value, by_a = math.log1p(a), 1.0 / (1.0 + a)
        elif operation == EXPM1:
            value = math.expm1(a)
            by_a = value + 1.0
        elif operation == SOFTPLUS:
            small = math.exp(-abs(a))
            value = max(a, 0.0) + math.log1p(small)
            by_a = (1.0 if a > 0.0 else small) / (1.0 + small)
        elif operation == POWER:
            value = a**b
            by_a = b * (value / a if a != 0.0 else a ** (b - 1.0))
            by_b = value * math.log(abs(a))
        elif operation == TANH:
            value = math.tanh(a)
            by_a = 1.0 - value * value
        else:  # RISING
            value, by_b = log_rising(a, b)
            by_a = 0.0  # a count is never differentiated
        slot = np.uint64(first_result + i)
        work[slot, VALUE] = value
        work[slot, ADJOINT] = 0.0
        work[slot, _BY_A] = by_a
        work[slot, _BY_B] = by_b


@inner
def _reverse(code: Integers, work: Floats, first: int, last: int) -> None:
    """Pass the adjoints of some operations on to their arguments, by the chain rule."""
    first_result = work.shape[0] - code.shape[0]
    for i in range(last - 1, first - 1, -1):
        slot = np.uint64(first_result + i)
        adjoint = work[slot, ADJOINT]
        work[np.uint64(code[i, _A]), ADJOINT] += adjoint * work[slot, _BY_A]
        work[np.uint64(code[i, _B]), ADJOINT] += adjoint * work[slot, _BY_B]


@inner
def run_shared(tape: Tape, inputs: Floats) -> Floats:
    """Return a new work array, in which the shared part has been run."""
    work = np.empty((tape.slots.size + tape.code.shape[0], 4))
    for i in range(tape.slots.size):
        work[i, VALUE] = inputs[i] if i < tape.shared_inputs else tape.slots[i]
        work[i, ADJOINT] = 0.0
    _forward(tape.code, work, 0, tape.shared_operations)
    return work


@inner
def run_repeated(tape: Tape, work: Floats, inputs: Floats, first: int) -> None:
    """Run the repeated part, on the inputs from `first` on."""
    for i in range(tape.repeated_inputs):
        work[tape.shared_inputs + i, VALUE] = inputs[first + i]
        work[tape.shared_inputs + i, ADJOINT] = 0.0
    _forward(tape.code, work, tape.shared_operations, tape.code.shape[0])


@inner
def reverse_repeated(tape: Tape, work: Floats) -> None:
    """Differentiate the last repeat. What it owes to the shared part adds up over the repeats."""
    _reverse(tape.code, work, tape.shared_operations, tape.code.shape[0])


@inlined
def reverse_shared(tape: Tape, work: Floats) -> None:
    """Differentiate the shared part, once, after every repeat."""
    _reverse(tape.code, work, 0, tape.shared_operations)


@compiled
def outputs_each(tape: Tape, inputs: Floats) -> Floats:
    """Return the outputs for each row of inputs: the shared ones, and then one repeat's."""
    outputs = np.empty((inputs.shape[0], tape.outputs.size))
    for row in range(inputs.shape[0]):
        work = run_shared(tape, inputs[row])
        run_repeated(tape, work, inputs[row], tape.shared_inputs)
        for i in range(tape.outputs.size):
            outputs[row, i] = work[tape.outputs[i], VALUE]
    return outputs
