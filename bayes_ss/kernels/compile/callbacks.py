"""Densities as C functions, which nutpie calls from its own threads.

All that a density needs lies in one block of 8-byte words: a count of the draws so far, the bounds
of each array, and the arrays.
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
_DENSITY = types.uint64, _VECTOR, _VECTOR, _VECTOR, types.voidptr
_DRAW = types.uint64, types.uint64, _VECTOR, _VECTOR, types.voidptr


def packed(arrays: Sequence[Any]) -> Integers:
    """Lay arrays of int64 or float64 out in a block."""
    words = [np.ravel(each).view(np.int64) for each in arrays]
    bounds = np.cumsum([len(words) + 2, *map(len, words)])
    return np.concatenate([[0], bounds, *words])


@inner
def words_at(block: Any) -> Integers:
    """Return the block at an address."""
    first = carray(block, 2, np.int64)[1]
    return carray(block, carray(block, first, np.int64)[first - 1], np.int64)


@inner
def integers(words: Integers, number: int) -> Integers:
    """Return one of a block's arrays."""
    return words[words[number + 1] : words[number + 2]]


@inner
def floats(words: Integers, number: int) -> Floats:
    """Return one of a block's arrays."""
    return integers(words, number).view(np.float64)


@inner
def status(density: float, gradient: Any) -> int:
    """Return nutpie's code for success, or for a point that it has to turn back from."""
    for slope in gradient:
        if not math.isfinite(slope):
            return 3
    return 0 if math.isfinite(density) else 4


def _keep_draw(size: int, kept: int, position: Any, out: Any, block: Any) -> int:
    for i in range(size):
        out[i] = position[i]
    carray(block, 1, np.int64)[0] += 1  # threads may miss a count, which only shows progress
    return 0


@cache
def callbacks(density: Callable[..., int]) -> tuple[Any, Any]:
    """Compile ``density(size, position, gradient, value, block)``, and what keeps each draw."""
    return c_function(density, types.int64(*_DENSITY)), c_function(_keep_draw, types.int64(*_DRAW))
