"""Making sure that Ctrl-C ends in a KeyboardInterrupt, in the main process only."""

import _thread
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def interruptible() -> Iterator[None]:
    """Raise KeyboardInterrupt from a block that got Ctrl-C, whatever the block made of it.

    Numba turns one that arrives during a kernel into a SystemError, and Python drops one that
    arrives in a finaliser or in one of LLVM's callbacks.
    """
    handler, hook = signal.getsignal(signal.SIGINT), sys.unraisablehook
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return
    was_interrupted = False
    repeats: list[threading.Timer] = []

    def note(number: int, frame: Any) -> None:
        nonlocal was_interrupted
        try:
            handler(number, frame)
        except KeyboardInterrupt:
            was_interrupted = True
            raise

    def repeat_if_dropped(dropped: Any) -> None:
        if dropped.exc_type is not KeyboardInterrupt:
            return hook(dropped)
        repeats.append(threading.Timer(0.05, _thread.interrupt_main))
        repeats[-1].start()

    signal.signal(signal.SIGINT, note)
    sys.unraisablehook = repeat_if_dropped
    try:
        yield
    except Exception:
        if not was_interrupted:
            raise
    finally:
        for repeat in repeats:
            repeat.cancel()
        sys.unraisablehook = hook
        signal.signal(signal.SIGINT, handler)
    if was_interrupted:
        raise KeyboardInterrupt


@contextmanager
def sheltering_children() -> Iterator[None]:
    """Keep Ctrl-C, which a terminal sends to them all, from processes that a block starts."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    resource_tracker.ensure_running()  # starting it later would lift the mask
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
