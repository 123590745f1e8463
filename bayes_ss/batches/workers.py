"""Running chunks of series on local cores or on a Dask cluster. Results come in any order."""

import os
import threading
import time
from collections import deque
from collections.abc import Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from typing import Any

from bayes_ss._errors import DataError, EstimationError
from bayes_ss.batches.jobs import Row, Task, run_chunk

_Results = Iterator[dict[int, Row]]
_LOST = "A worker process died, perhaps for lack of memory. Run the same batch again to resume."


def on_local_cores(packed_job: bytes, chunks: list[list[Task]], cores: int) -> _Results:
    """Work in this process too, which needs no time to start."""
    waiting = deque(chunks)
    running: set[Future[dict[int, Row]]] = set()
    helpers = min(cores, len(chunks)) - 1
    if helpers > 0:
        import loky  # unlike multiprocessing, it does not run the user's script again

        pool = loky.get_reusable_executor(
            helpers, timeout=60, initializer=_end_with_parent, initargs=(os.getpid(),)
        )
    try:
        while waiting or running:
            while len(waiting) > 1 and len(running) < 2 * helpers:
                running.add(pool.submit(run_chunk, packed_job, waiting.popleft()))
            if waiting:
                yield run_chunk(packed_job, waiting.popleft())
            done, running = wait(running, 0 if waiting else None, FIRST_COMPLETED)
            yield from (future.result() for future in done)
    except BrokenExecutor as error:
        raise EstimationError(_LOST) from error
    finally:
        if running:
            pool.shutdown(kill_workers=True)


def on_cluster(packed_job: bytes, chunks: list[list[Task]], scheduler: Any) -> _Results:
    """Let Dask place the chunks. It runs again any that a lost worker held."""
    with _client(scheduler) as client:
        from distributed import KilledWorker, as_completed

        futures = [client.submit(run_chunk, packed_job, _Opaque(c), pure=False) for c in chunks]
        try:
            for future in as_completed(futures, loop=client.loop):
                yield future.result()
        except KilledWorker as error:
            raise EstimationError(_LOST) from error
        finally:
            client.cancel(futures)


class _Opaque:
    """Keeps Dask from searching a chunk for tasks of its own."""

    def __init__(self, tasks: list[Task]) -> None:
        self._tasks = tasks

    def __iter__(self) -> Iterator[Task]:
        return iter(self._tasks)


@contextmanager
def _client(scheduler: Any) -> Iterator[Any]:
    if not isinstance(scheduler, str):
        yield scheduler
        return
    try:
        from distributed import Client
    except ImportError:
        raise DataError('A cluster needs the dask extra: pip install ".[dask]".') from None
    try:
        client = Client(scheduler, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise DataError(f"Cannot reach a Dask scheduler at {scheduler}: {error}") from error
    with client:
        yield client


def _end_with_parent(parent: int) -> None:
    """Leave no worker behind when a run is killed."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:  # a launcher may stand between them
        threading.Thread(target=watch, daemon=True).start()
