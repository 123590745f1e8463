"""The decorators that compile kernels, with the one set of options that they all use.

| Decorator  | For                                                                 |
|------------|---------------------------------------------------------------------|
| `compiled` | what Python calls, and large pieces that several kernels share      |
| `inner`    | the other pieces                                                    |
| `inlined`  | pieces for which a call would cost too much, to run or to compile   |
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

from bayes_ss._progress import say_once
from bayes_ss.kernels.compile.disk_cache import caching

# Division by zero gives an infinity, as in NumPy, and a product and a sum may be fused.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "fastmath": {"contract"}}
_Function = TypeVar("_Function", bound=Callable[..., object])


def compiled(function: _Function) -> _Function:
    """Compile with a disk cache, and without the GIL, so that threads can share it."""
    with caching() as can_cache:
        return cast(_Function, numba.njit(nogil=True, cache=can_cache, **_OPTIONS)(function))


def c_function(function: Callable[..., int], signature: Any) -> Any:
    """Compile a function for another language to call."""
    with caching() as can_cache:
        return numba.cfunc(signature, cache=can_cache, error_model="numpy")(function)


def inner(function: _Function) -> _Function:
    """Compile a function into the kernels that call it. From Python it runs as it is written."""
    return cast(_Function, register_jitable(**_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """Paste a function into each kernel that calls it.

    This suits the body of a loop that has to vectorise. It also suits a layer over a large kernel,
    since Numba optimises all that a function calls over again for each layer.
    """
    return cast(_Function, numba.njit(inline="always", **_OPTIONS)(function))


@inner
def as_count(number: int) -> int:
    """Hide a constant from Numba, which would compile the callee again for each one."""
    return number + 0


@inner
def as_flag(flag: bool) -> bool:
    """Hide a constant True or False, as `as_count` hides a number."""
    return bool(flag)


class _Announcer(event.Listener):
    """Explains the wait when a kernel is not on disk."""

    def on_start(self, started: Any) -> None:
        # The functions that PyTensor generates belong to no module.
        module = started.data["dispatcher"].py_func.__module__ or ""
        if module.startswith("bayes_ss.kernels."):
            say_once("Compiling for this machine. What is compiled is kept for later runs.")

    def on_end(self, ended: Any) -> None:
        pass


event.register("numba:compile", _Announcer())
