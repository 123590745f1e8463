"""The log posterior of one population with any number of clones, and its gradient.

The tape's first output is the log prior. For the latent form, the second is the log-density of one
clone's path and rows. For the marginal, the others are the law that `compounded_loglik` takes.
"""

from typing import Any

import numpy as np
from numba import carray

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.callbacks import block_at, floats, integers, nutpie_status
from bayes_ss.kernels.compile.jit import inner
from bayes_ss.kernels.scalar.gradient import LAW_SIZE, compounded_loglik
from bayes_ss.kernels.tape.interpreter import (
    ADJOINT,
    VALUE,
    Tape,
    reverse_repeated,
    reverse_shared,
    run_repeated,
    run_shared,
)

# Every block with a tape starts with these arrays.
TAPE_ARRAYS = 4
_CODE, _SLOTS, _OUTPUTS, _SIZES = range(TAPE_ARRAYS)
# The marginal's block goes on with these.
_Y, _COUNT, _STEPS = range(TAPE_ARRAYS, TAPE_ARRAYS + 3)

# The tape's outputs.
LOG_PRIOR = 0
_LOG_DENSITY = 1  # of the latent form
_FIRST_OF_LAW = 1  # of the marginal


def tape_arrays(tape: Tape, clones: int) -> list[Any]:
    """Return the first arrays of a block."""
    sizes = np.array(
        [tape.shared_inputs, tape.repeated_inputs, tape.shared_operations, clones], np.int64
    )
    return [tape.code, tape.slots, tape.outputs, sizes]


@inner
def read_tape(block: Integers) -> tuple[Tape, int]:
    """Undo `tape_arrays`: return a block's tape and its number of clones."""
    code = integers(block, _CODE)
    shared, per_repeat, head, clones = integers(block, _SIZES)
    tape = Tape(
        code.reshape((code.size // 3, 3)),
        floats(block, _SLOTS),
        integers(block, _OUTPUTS),
        shared,
        per_repeat,
        head,
    )
    return tape, clones


@inner
def add_prior(tape: Tape, work: Floats, gradient: Floats) -> float:
    """Finish the gradient in the parameters, and return the log prior."""
    work[tape.outputs[LOG_PRIOR], ADJOINT] += 1.0
    reverse_shared(tape, work)
    for i in range(tape.shared_inputs):
        gradient[i] = work[i, ADJOINT]
    return work[tape.outputs[LOG_PRIOR], VALUE]


def latent_density(
    size: int, position_in: Any, gradient_out: Any, value_out: Any, address: Any
) -> int:
    """Be the callback of NUTS for the parameters followed by each clone's path."""
    tape, clones = read_tape(block_at(address))
    position = carray(position_in, size)
    gradient = carray(gradient_out, size)
    work = run_shared(tape, position)
    log_density = 0.0
    for clone in range(clones):
        first = tape.shared_inputs + clone * tape.repeated_inputs
        run_repeated(tape, work, position, first)
        log_density += work[tape.outputs[_LOG_DENSITY], VALUE]
        work[tape.outputs[_LOG_DENSITY], ADJOINT] += 1.0
        reverse_repeated(tape, work)
        for i in range(tape.repeated_inputs):
            gradient[first + i] = work[tape.shared_inputs + i, ADJOINT]
    value_out[0] = log_density + add_prior(tape, work, gradient)
    return nutpie_status(value_out[0], gradient)


def marginal_density(
    size: int, position_in: Any, gradient_out: Any, value_out: Any, address: Any
) -> int:
    """Be the callback of NUTS for the parameters alone."""
    block = block_at(address)
    tape, clones = read_tape(block)
    gradient = carray(gradient_out, size)
    work = run_shared(tape, carray(position_in, size))
    law = np.empty(LAW_SIZE)
    for i in range(LAW_SIZE):
        law[i] = work[tape.outputs[_FIRST_OF_LAW + i], VALUE]
    by_law = compounded_loglik(
        floats(block, _Y), integers(block, _COUNT), floats(block, _STEPS), law
    )
    loglik = by_law[LAW_SIZE]
    for i in range(LAW_SIZE):
        work[tape.outputs[_FIRST_OF_LAW + i], ADJOINT] += clones * by_law[i]
    value_out[0] = clones * loglik + add_prior(tape, work, gradient)
    return nutpie_status(value_out[0], gradient)
