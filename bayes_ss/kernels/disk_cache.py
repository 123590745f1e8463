"""Numba's disk cache, keyed on the source of every kernel.

Numba looks only at a function's own file, though what it stores includes all that the function
calls in other files.
"""

import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from numba.core.caching import CompileResultCacheImpl, FunctionCache, NullCache

from bayes_ss._caches import redirect_unwritable_caches
from bayes_ss._sources import kernels_digest


class _NamedByDigest(CompileResultCacheImpl):
    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        name = fullname.replace("<", "").replace(">", "")  # which Windows forbids
        return f"{name}-{kernels_digest()}.{sys.implementation.cache_tag}{abiflags}"


class _KernelCache(FunctionCache):
    _impl_class = _NamedByDigest

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk costs the next run some time, and this one nothing
            # Numba keeps a folder for each folder of source, so these files are all ours.
            for file in Path(self.cache_path).glob("*.nb[ic]"):
                if kernels_digest() not in file.name:
                    file.unlink(missing_ok=True)
            super().save_overload(signature, compiled)


def cache_for(function: Callable[..., object]) -> Any:
    """Return the cache of a function, which keeps nothing if no folder can be written to."""
    redirect_unwritable_caches()
    try:
        return _KernelCache(function)
    except RuntimeError:
        return NullCache()
