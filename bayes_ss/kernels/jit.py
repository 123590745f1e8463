"""The one set of compiler options that every kernel uses."""

from collections.abc import Callable
from typing import TypeVar, cast

import numba
import numpy as np
from numpy.typing import NDArray

from bayes_ss.kernels.disk_cache import cache_for

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_Function = TypeVar("_Function", bound=Callable[..., object])


def compiled(function: _Function) -> _Function:
    """Compile with IEEE infinities, a disk cache, and no GIL, so that threads can share it."""
    kernel = numba.njit(nogil=True, error_model="numpy", fastmath={"contract"})(function)
    kernel._cache = cache_for(function)  # where cache=True would put Numba's own
    return cast(_Function, kernel)


def inlined(function: _Function) -> _Function:
    """Compile into each caller, for the body of a loop that has to vectorise."""
    return cast(_Function, numba.njit(inline="always")(function))


@compiled
def as_count(number: int) -> int:
    """Hide a constant from Numba, which would compile the callee again for each one."""
    return number + 0
