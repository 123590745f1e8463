"""Run a recorded scalar formula, and its derivatives in reverse.

One compiled interpreter serves every model, so that none has to be compiled for itself.
"""

import math
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import compiled, inner

ADD, SUBTRACT, MULTIPLY, DIVIDE, POWER, EXP, EXPM1, LOG, LOG1P, SQRT, TANH, SOFTPLUS, RISING = (
    range(13)
)


class Tape(NamedTuple):
    """Slots hold the shared inputs, a repeat's own inputs, the constants, and then each result.

    The operations before `head` use only the shared inputs, and so need to run only once.
    """

    code: Integers  # (operation, its kind or its two arguments)
    slots: Floats  # with the constants filled in
    outputs: Integers
    shared: int
    own: int
    head: int


@compiled
def log_rising(count: float, k: float) -> tuple[float, float]:
    """Return ``ln Gamma(count + k) - ln Gamma(k) - count ln k`` and its derivative in k."""
    product, slope, low, left = 1.0, 0.0, k, count
    while left > 0.0 and low < 12.0:  # from there on, Stirling's series is exact enough
        product, slope = product * low / k, slope + 1.0 / low
        low, left = low + 1.0, left - 1.0
    value = math.log(product)
    if left > 0.0:
        high, ratio = low + left, math.log1p(left / low)
        value += (high - 0.5) * ratio - left + left * math.log(low / k)
        slope += ratio + 0.5 * left / (low * high)
        for x, sign in ((1.0 / high, 1.0), (1.0 / low, -1.0)):
            s = x * x
            value += sign * x * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s / 1680)))
            slope -= sign * s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s / 240)))
    return value, slope - count / k


@inner
def forward(code: Integers, work: Floats, first: int, last: int) -> None:
    """Run some operations. `work` is (slot, value or adjoint or the two partial derivatives)."""
    offset = work.shape[0] - code.shape[0]
    for i in range(first, last):
        kind, a, b = code[i, 0], work[np.uint64(code[i, 1]), 0], work[np.uint64(code[i, 2]), 0]
        by_b = 0.0
        if kind == MULTIPLY:
            value, by_a, by_b = a * b, b, a
        elif kind == ADD:
            value, by_a, by_b = a + b, 1.0, 1.0
        elif kind == SUBTRACT:
            value, by_a, by_b = a - b, 1.0, -1.0
        elif kind == DIVIDE:
            value, by_a = a / b, 1.0 / b
            by_b = -value * by_a
        elif kind == EXP:
            value = by_a = math.exp(a)
        elif kind == LOG:
            value, by_a = math.log(a), 1.0 / a
        elif kind == SQRT:
            value = math.sqrt(a)
            by_a = 0.5 / value
        elif kind == LOG1P:
            value, by_a = math.log1p(a), 1.0 / (1.0 + a)
        elif kind == EXPM1:
            value = math.expm1(a)
            by_a = value + 1.0
        elif kind == SOFTPLUS:
            small = math.exp(-abs(a))
            value = max(a, 0.0) + math.log1p(small)
            by_a = (1.0 if a > 0.0 else small) / (1.0 + small)
        elif kind == POWER:
            value = a**b
            by_a = b * (value / a if a != 0.0 else a ** (b - 1.0))
            by_b = value * math.log(abs(a))
        elif kind == TANH:
            value = math.tanh(a)
            by_a = 1.0 - value * value
        else:
            value, by_b = log_rising(a, b)
            by_a = 0.0  # a count is never differentiated
        at = np.uint64(offset + i)
        work[at, 0], work[at, 1], work[at, 2], work[at, 3] = value, 0.0, by_a, by_b


@inner
def backward(code: Integers, work: Floats, first: int, last: int) -> None:
    """Pass the adjoints of some operations on to their arguments."""
    offset = work.shape[0] - code.shape[0]
    for i in range(last - 1, first - 1, -1):
        at = np.uint64(offset + i)
        adjoint = work[at, 1]
        work[np.uint64(code[i, 1]), 1] += adjoint * work[at, 2]
        work[np.uint64(code[i, 2]), 1] += adjoint * work[at, 3]


@inner
def begin(tape: Tape, inputs: Floats) -> Floats:
    """Return a work array in which the operations on the shared inputs have been run."""
    work = np.empty((tape.slots.size + tape.code.shape[0], 4))
    for i in range(tape.slots.size):
        work[i, 0], work[i, 1] = inputs[i] if i < tape.shared else tape.slots[i], 0.0
    forward(tape.code, work, 0, tape.head)
    return work


@inner
def repeat(tape: Tape, work: Floats, inputs: Floats, first: int) -> None:
    """Run the other operations, on the inputs from `first` on."""
    for i in range(tape.own):
        work[tape.shared + i, 0], work[tape.shared + i, 1] = inputs[first + i], 0.0
    forward(tape.code, work, tape.head, tape.code.shape[0])


@compiled
def outputs_each(tape: Tape, inputs: Floats) -> Floats:
    """Return the outputs for each row of inputs."""
    found = np.empty((inputs.shape[0], tape.outputs.size))
    for row in range(inputs.shape[0]):
        work = begin(tape, inputs[row])
        repeat(tape, work, inputs[row], tape.shared)
        for i in range(tape.outputs.size):
            found[row, i] = work[tape.outputs[i], 0]
    return found
