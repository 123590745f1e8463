"""How much can run at once."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import ContextDecorator
from functools import cache
from typing import Any, TypeVar

from bayes_ss._progress import progress

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def usable_cores() -> int:
    """Return the number of cores that this process may use, within any container's quota."""
    import loky  # here, since the short commands never ask

    return loky.cpu_count()


def on_threads(
    text: str, work: Callable[[_Item], _Result], items: Sequence[_Item]
) -> list[_Result]:
    """Map over all cores, showing progress. The work has to release the GIL."""
    pool, results = ThreadPoolExecutor(usable_cores()), []
    try:
        with progress(text, len(items)) as advance:
            for result in pool.map(work, items):
                results.append(result)
                advance(1)
    finally:
        pool.shutdown(cancel_futures=True)  # so that an interrupt takes effect at once
    return results


class _OneBlasThread(ContextDecorator):
    """On small matrices BLAS's threads only wait for one another, and change the last digits."""

    def __init__(self) -> None:
        self._lock, self._depth = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            self._depth += 1
            if self._depth == 1:
                self._limit = _controller().limit(limits=1, user_api="blas")

    def __exit__(self, *failure: object) -> None:
        with self._lock:
            self._depth -= 1
            if self._depth == 0:
                self._limit.restore_original_limits()


@cache
def _controller() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS has to be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


one_blas_thread = _OneBlasThread()
