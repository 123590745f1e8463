"""Writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes_ss._errors import DataError


def check_writable(path: Path, source: object = None) -> None:
    """Refuse, before any work is done, a file that cannot be written or that is the input."""
    if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise DataError(f"Cannot write {path}: give a file name in a folder that you can write to.")
    is_file = isinstance(source, str | os.PathLike) and os.path.exists(source)
    if is_file and path.exists() and path.samefile(source):  # type: ignore[arg-type]
        raise DataError(f"{path} is the input file, which would be lost. Choose another name.")


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a block a file to write, which takes the place of `path` if the block succeeds."""
    is_device = os.path.exists(path) and not os.path.isfile(path)
    target = Path(path) if is_device else Path(path).resolve()
    draft = target.with_name(f".{secrets.token_hex(6)}{target.suffix}")
    try:
        yield target if is_device else draft
        if not is_device:
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            draft.replace(target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise DataError(f"Cannot write {path}: {reason}.") from error
    finally:
        if os.path.lexists(draft):
            draft.unlink()
