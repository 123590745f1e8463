"""A place for the caches of Numba, PyTensor, ArviZ and Matplotlib when their own is read-only."""

import atexit
import os
import shlex
import shutil
import stat
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path


@cache
def redirect_unwritable_caches() -> None:
    """Set the variables that those libraries read on import. A cache that works is left alone."""
    home = Path(os.path.expanduser("~"))
    caches = Path(os.environ.get("XDG_CACHE_HOME") or home / ".cache")
    settings = Path(os.environ.get("XDG_CONFIG_HOME") or home / ".config")
    # With no temporary folder either, the kernels still run, uncached.
    with suppress(OSError):
        if not all(
            _is_writable(caches / name) for name in ("arviz", "matplotlib", "numba", "bayes-ss")
        ):
            os.environ["XDG_CACHE_HOME"] = str(_spare_folder())
        if not _is_writable(Path(os.environ.get("MPLCONFIGDIR") or settings / "matplotlib")):
            os.environ["MPLCONFIGDIR"] = str(_spare_folder() / "matplotlib")
        if not (_is_writable(home / ".pytensor") or _has_chosen_pytensor_folder()):
            folder = shlex.quote(str(_spare_folder() / "pytensor"))
            flags = os.environ.get("PYTENSOR_FLAGS", "")
            os.environ["PYTENSOR_FLAGS"] = f"{flags},base_compiledir={folder}".lstrip(",")


def _is_writable(folder: Path) -> bool:
    """Whether a folder can be written to, or else made."""
    nearest = next((each for each in (folder, *folder.parents) if os.path.lexists(each)), folder)
    return os.path.isdir(nearest) and os.access(nearest, os.W_OK | os.X_OK)


def _has_chosen_pytensor_folder() -> bool:
    choices = os.environ.get("PYTENSOR_FLAGS", "")
    for file in os.environ.get("PYTENSORRC", "~/.pytensorrc").split(os.pathsep):
        with suppress(OSError):
            choices += Path(os.path.expanduser(file)).read_text(errors="replace")
    return "base_compiledir" in choices


@cache
def _spare_folder() -> Path:
    """Return a folder that later runs find again, so that they need not compile again."""
    if sys.platform != "win32":
        folder = Path(tempfile.gettempdir(), f"bayes-ss-{os.getuid()}")
        with suppress(FileExistsError):
            folder.mkdir(mode=0o700)
        # What is cached gets run, so no one else may be able to put it there.
        found = folder.lstat()
        if stat.S_ISDIR(found.st_mode) and found.st_uid == os.getuid() and not found.st_mode & 0o22:
            return folder
    folder = Path(tempfile.mkdtemp(prefix="bayes-ss-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder
