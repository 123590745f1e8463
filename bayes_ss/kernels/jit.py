"""The one set of compiler options that every kernel uses."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.extending import register_jitable
from numpy.typing import NDArray

from bayes_ss._progress import say_once
from bayes_ss.kernels.disk_cache import cache_for
from bayes_ss.kernels.linking import ForLinking

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

_OPTIONS: dict[str, Any] = {
    "error_model": "numpy",
    "fastmath": {"contract"},
    "no_cfunc_wrapper": True,
}
_INNER = _OPTIONS | {"pipeline_class": ForLinking}
_Function = TypeVar("_Function", bound=Callable[..., object])


def announced_cache(function: Callable[..., object]) -> Any:
    """Return the disk cache of a function, made to explain the wait when it has to be filled."""
    cache = cache_for(function)
    load = cache.load_overload

    def load_or_announce(*key: Any) -> Any:
        if (loaded := load(*key)) is None:
            say_once("Compiling for this machine. What is compiled is kept for later runs.")
        return loaded

    cache.load_overload = load_or_announce
    return cache


def compiled(function: _Function) -> _Function:
    """Compile with IEEE infinities, a disk cache, and no GIL, so that threads can share it."""
    kernel = numba.njit(nogil=True, **_OPTIONS)(function)
    kernel._cache = announced_cache(function)  # where cache=True would put Numba's own
    return cast(_Function, kernel)


def inner(function: _Function) -> _Function:
    """Compile a function that only kernels call, without the slow wrapper for Python."""
    return cast(_Function, register_jitable(_nrt=True, **_INNER)(function))


def borrowing(function: _Function) -> _Function:
    """Do the same for one that neither makes nor returns an array, and so counts no references."""
    return cast(_Function, register_jitable(_nrt=False, **_INNER)(function))


def inlined(function: _Function) -> _Function:
    """Compile into each caller, for the body of a loop that has to vectorise."""
    return cast(_Function, numba.njit(inline="always")(function))


@borrowing
def as_count(number: int) -> int:
    """Hide a constant from Numba, which would compile the callee again for each one."""
    return number + 0
