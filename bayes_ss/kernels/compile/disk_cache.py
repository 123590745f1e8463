"""Where compiled kernels are kept: in a folder for each state of their source.

Numba looks only at a function's own file to see whether its cache is stale, though what it stores
includes all that the function calls in other files.
"""

import os
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import numba

from bayes_ss._caches import redirect_unwritable_caches
from bayes_ss._sources import kernels_digest

_ROOM = 200 * 2**20  # bytes, twice what all the kernels take. Numba fails if the disk fills
_KEPT_UNUSED = 14 * 24 * 3600  # seconds. Another installation may still be using its own folder


@contextmanager
def caching() -> Iterator[bool]:
    """Send what a block decorates with `cache=True` to the folder. Yield whether there is one."""
    folder = _folder()
    usual_folder = numba.config.CACHE_DIR
    if folder is not None:
        numba.config.CACHE_DIR = str(folder)
    try:
        yield folder is not None
    finally:
        numba.config.CACHE_DIR = usual_folder


@cache
def _folder() -> Path | None:
    """Return the folder for this source, or None if it cannot be written or the disk is full."""
    redirect_unwritable_caches()
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    folder = Path(numba.config.CACHE_DIR or home, "bayes-ss", kernels_digest())
    try:
        folder.mkdir(parents=True, exist_ok=True)
        os.utime(folder)  # marks it as in use
        _remove_unused(folder.parent)
        has_room = any(folder.iterdir()) or shutil.disk_usage(folder).free > _ROOM
    except OSError:
        return None
    return folder if has_room and os.access(folder, os.W_OK) else None


def _remove_unused(parent: Path) -> None:
    """Delete the folders of sources that have not been run for a long time."""
    for folder in parent.iterdir():
        with suppress(OSError):  # another process may be removing it too
            if time.time() - folder.stat().st_mtime > _KEPT_UNUSED:
                shutil.rmtree(folder)
