"""Running chunks of series on a Dask cluster, whose workers must have this very code."""

import logging
import pickle
import queue
import time
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from typing import Any

from bayes_ss._errors import DataError, EstimationError
from bayes_ss._sources import package_digest
from bayes_ss._version import __version__

_SECONDS_WITHOUT_WORKERS = 30
_RESUME = "run the same batch again to resume."
_log = logging.getLogger("bayes_ss")


def map_on_cluster(
    scheduler: Any, work: Callable[..., Any], arguments: list[tuple[Any, ...]]
) -> Generator[Any, None, None]:
    """Yield each result as it comes. `scheduler` is a client, or an address to connect to."""
    with _client(scheduler) as client, _explaining_failures(client):
        _check_workers(client)
        futures = []
        try:
            for each in arguments:
                call = _packed(_run_if_same, _release(), _packed(work, *each))
                futures.append(client.submit(pickle.loads, call, pure=False))
            for future in _as_completed(client, futures):
                if future.status == "error":
                    _check_workers(client)  # one may have joined since
                yield _result(client, future)
        finally:
            if client.status == "running":
                client.cancel(futures)


def _packed(function: Callable[..., Any], *arguments: Any) -> bytes:
    """Return a pickle that makes a call when it is loaded.

    The scheduler then needs none of our code, and a worker that lacks it fails in an ordinary task.
    """

    class Call:
        def __reduce__(self) -> tuple[Any, ...]:
            return function, arguments

    return pickle.dumps(Call())


def _release() -> str:
    return f"bayes-ss {__version__} (code {package_digest()})"


def _run_if_same(release: str, call: bytes) -> Any:
    if release != _release():
        raise _refusal("A Dask worker", _release(), release)
    return pickle.loads(call)


def _check_workers(client: Any) -> None:
    for address, answer in client.run(pickle.loads, _packed(_release), on_error="return").items():
        if isinstance(answer, ImportError | AttributeError):
            answer = f"another release of bayes-ss, or none ({answer})"
        # Any other failure is that of a worker that is leaving.
        if isinstance(answer, str) and answer != _release():
            raise _refusal(f"The Dask worker at {address}", answer, _release())


def _refusal(worker: str, theirs: str, ours: str) -> DataError:
    return DataError(
        f"{worker} has {theirs}, but this is {ours}, so their numbers could differ. Install the "
        f"same code on every machine, restart the workers, and {_RESUME}"
    )


def _as_completed(client: Any, futures: list[Any]) -> Iterator[Any]:
    """Wait as Dask's own function does, but notice when there is nothing to wait for."""
    done: queue.SimpleQueue[Any] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(done.put)
    left = len(futures)
    while left:
        try:
            future = done.get(timeout=1)
        except queue.Empty:
            _wait_for_a_worker(client)
        else:
            left -= 1
            yield future


def _result(client: Any, future: Any) -> Any:
    """Fetch a result, which has to be made again if its worker has just left."""
    while True:
        try:
            return future.result(timeout=10)
        except TimeoutError:
            if future.status == "error":
                raise
            _wait_for_a_worker(client)


def _wait_for_a_worker(client: Any) -> None:
    if client.nthreads():
        return
    trouble = f"The Dask scheduler at {client.scheduler.address} has no workers"
    _log.warning("%s. Waiting for one.", trouble)
    deadline = time.monotonic() + _SECONDS_WITHOUT_WORKERS
    while not client.nthreads():
        are_coming = getattr(client.cluster, "plan", None)  # they may be in a job queue
        if time.monotonic() > deadline and not are_coming:
            raise EstimationError(
                f"{trouble} after {_SECONDS_WITHOUT_WORKERS} seconds. Start some with `dask worker "
                f"{client.scheduler.address}`, and {_RESUME}"
            )
        time.sleep(0.2)


@contextmanager
def _explaining_failures(client: Any) -> Iterator[None]:
    from distributed import KilledWorker

    try:
        yield
    except (DataError, EstimationError):
        raise
    except KilledWorker as error:
        raise EstimationError(
            f"Dask workers died on one series, perhaps for lack of memory. Add some, and {_RESUME}"
        ) from error
    except Exception as error:
        # A client that is closing raises errors of many types.
        if client.status == "running" and not isinstance(error, CancelledError | OSError):
            raise
        raise EstimationError(
            f"The connection to the Dask scheduler was lost. Once it is back, {_RESUME}"
        ) from error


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

    def is_connected(record: logging.LogRecord) -> bool:
        return bool(client.status == "running")

    # Dask logs a traceback for each failure to reconnect, where our own error says it once.
    (dask_log := logging.getLogger("distributed.client")).addFilter(is_connected)
    try:
        yield client
    finally:
        with suppress(OSError):  # there may be no scheduler left to take leave of
            client.close()
        dask_log.removeFilter(is_connected)
