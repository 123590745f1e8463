"""Running chunks of series on local cores or on a Dask cluster. Results come in any order."""

import os
import signal
import threading
import time
from collections import deque
from collections.abc import Generator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from typing import Any

from bayes_ss._errors import EstimationError
from bayes_ss._interrupts import interruptible, sheltering_children
from bayes_ss.batches.cluster import map_on_cluster
from bayes_ss.batches.jobs import Row, Task, run_chunk

_Results = Generator[dict[int, Row], None, None]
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
                with sheltering_children():
                    running.add(pool.submit(run_chunk, packed_job, waiting.popleft()))
            if waiting:
                with interruptible():  # or Ctrl-C could be recorded as a series' failure
                    rows = run_chunk(packed_job, waiting.popleft())
                yield rows
            done, running = wait(running, 0 if waiting else None, FIRST_COMPLETED)
            yield from (future.result() for future in done)
    except BrokenExecutor as error:
        raise EstimationError(_LOST) from error
    finally:
        if running:
            pool.shutdown(kill_workers=True)


def on_cluster(packed_job: bytes, chunks: list[list[Task]], scheduler: Any) -> _Results:
    """Let Dask place the chunks. It runs again any that a lost worker held."""
    return map_on_cluster(scheduler, run_chunk, [(packed_job, chunk) for chunk in chunks])


def _end_with_parent(parent: int) -> None:
    """Leave no worker behind when a run is killed, and leave Ctrl-C to the parent."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.5)
        os._exit(1)

    if os.getppid() == parent:  # a launcher may stand between them
        threading.Thread(target=watch, daemon=True).start()
