"""The log posterior of one population with any number of clones, and its gradient.

The tape's first output is the log prior. For the latent form, the second is the log-density of one
clone's path and rows. For the marginal, the others are the law that `compounded_loglik` takes.
"""

from typing import Any

import numpy as np
from numba import carray

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.callbacks import floats, integers, status, words_at
from bayes_ss.kernels.compile.jit import inner
from bayes_ss.kernels.scalar.gradient import compounded_loglik
from bayes_ss.kernels.tape.interpreter import Tape, backward, begin, repeat


def tape_arrays(tape: Tape, clones: int) -> list[Any]:
    """Return the first four arrays of a block."""
    return [*tape[:3], np.array([*tape[3:], clones], np.int64)]


@inner
def unpacked(words: Integers) -> tuple[Tape, int]:
    """Return a block's tape and its number of clones."""
    code, sizes = integers(words, 0), integers(words, 3)
    arrays = code.reshape((code.size // 3, 3)), floats(words, 1), integers(words, 2)
    return Tape(arrays[0], arrays[1], arrays[2], sizes[0], sizes[1], sizes[2]), sizes[3]


@inner
def add_prior(tape: Tape, work: Floats, gradient: Floats) -> float:
    """Finish the gradient in the parameters, and return the log prior."""
    work[tape.outputs[0], 1] += 1.0
    backward(tape.code, work, 0, tape.head)
    for i in range(tape.shared):
        gradient[i] = work[i, 1]
    return work[tape.outputs[0], 0]


def latent_density(size: int, position: Any, slopes: Any, value: Any, block: Any) -> int:
    """Be the callback for the parameters followed by each clone's path."""
    (tape, clones), total = unpacked(words_at(block)), 0.0
    at, gradient = carray(position, size), carray(slopes, size)
    work = begin(tape, at)
    for clone in range(clones):
        first = tape.shared + clone * tape.own
        repeat(tape, work, at, first)
        total += work[tape.outputs[1], 0]
        work[tape.outputs[1], 1] += 1.0
        backward(tape.code, work, tape.head, tape.code.shape[0])
        for i in range(tape.own):
            gradient[first + i] = work[tape.shared + i, 1]
    value[0] = total + add_prior(tape, work, gradient)
    return status(value[0], gradient)


def marginal_density(size: int, position: Any, slopes: Any, value: Any, block: Any) -> int:
    """Be the callback for the parameters alone. The block ends with the rows, counts and steps."""
    words = words_at(block)
    (tape, clones), gradient = unpacked(words), carray(slopes, size)
    work, law = begin(tape, carray(position, size)), np.empty(7)
    for i in range(7):
        law[i] = work[tape.outputs[1 + i], 0]
    found = compounded_loglik(floats(words, 4), integers(words, 5), floats(words, 6), law)
    for i in range(7):
        work[tape.outputs[1 + i], 1] += clones * found[i]
    value[0] = clones * found[7] + add_prior(tape, work, gradient)
    return status(value[0], gradient)
