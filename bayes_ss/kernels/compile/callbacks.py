"""Densities as C functions, which nutpie calls from its own threads.

A C function gets one pointer to its data. So all that a density needs lies in one block of 8-byte
words, with n arrays flattened end to end:

    [draws so far, start of array 0, ..., start of array n - 1, end of the block, the arrays ...]
"""

import math
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
from numba import carray, types

from bayes_ss._arrays import Floats, Integers
from bayes_ss.kernels.compile.jit import c_function, inner

_VECTOR = types.CPointer(types.float64)
_DENSITY = types.int64(types.uint64, _VECTOR, _VECTOR, _VECTOR, types.voidptr)
_KEEP_DRAW = types.int64(types.uint64, types.uint64, _VECTOR, _VECTOR, types.voidptr)

# What a callback returns. At either failure nutpie turns back, and goes on sampling.
_SUCCESS = 0
_BAD_GRADIENT = 3
_BAD_DENSITY = 4


def packed(arrays: Sequence[Any]) -> Integers:
    """Lay arrays of int64 or float64 out in a block."""
    flat_arrays = [np.ravel(array).view(np.int64) for array in arrays]
    header_size = len(arrays) + 2
    bounds = np.cumsum([header_size, *map(len, flat_arrays)])
    return np.concatenate([[0], bounds, *flat_arrays])


@inner
def block_at(address: Any) -> Integers:
    """Return the block at an address."""
    header_size = carray(address, 2, np.int64)[1]  # the first array starts where the header ends
    block_size = carray(address, header_size, np.int64)[header_size - 1]
    return carray(address, block_size, np.int64)


@inner
def integers(block: Integers, number: int) -> Integers:
    """Return one of a block's arrays, which holds integers."""
    return block[block[number + 1] : block[number + 2]]


@inner
def floats(block: Integers, number: int) -> Floats:
    """Return one of a block's arrays, which holds floats."""
    return integers(block, number).view(np.float64)


@inner
def nutpie_status(density: float, gradient: Floats) -> int:
    """Return nutpie's code for success, or for a point that it has to turn back from."""
    for slope in gradient:
        if not math.isfinite(slope):
            return _BAD_GRADIENT
    return _SUCCESS if math.isfinite(density) else _BAD_DENSITY


def _keep_draw(size: int, out_size: int, position: Any, out: Any, address: Any) -> int:
    """Keep a draw as it is, and count it."""
    for i in range(size):
        out[i] = position[i]
    carray(address, 1, np.int64)[0] += 1  # threads may miss a count, which only shows progress
    return _SUCCESS


@cache
def callbacks(density: Callable[..., int]) -> tuple[Any, Any]:
    """Compile a density, and what keeps each draw.

    ``density(size, position_in, gradient_out, value_out, address)`` takes the number of coordinates
    and four pointers, of which the last is to its block. It returns `nutpie_status`.
    """
    return c_function(density, _DENSITY), c_function(_keep_draw, _KEEP_DRAW)
