"""Writing a file whole or not at all."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayes_ss._errors import DataError
from bayes_ss._foresight import end_any_rehearsal


def check_writable(path: Path, source: object = None) -> None:
    """Refuse, before any work is done, a file that cannot be written or that is the input."""
    if path.is_dir() or not (path.parent.is_dir() and os.access(path.parent, os.W_OK)):
        raise DataError(f"Cannot write {path}: give a file name in a folder that you can write to.")
    is_file = isinstance(source, str | os.PathLike) and os.path.exists(source)
    if is_file and path.exists() and path.samefile(source):  # type: ignore[arg-type]
        raise DataError(f"{path} is the input file, which would be lost. Choose another name.")


def can_be_read_again(source: object) -> bool:
    """Tell whether a second reading gives the same, as that of a pipe does not."""
    is_path = isinstance(source, str | os.PathLike)
    return not is_path or os.path.isfile(source) or not os.path.exists(source)  # type: ignore[arg-type]


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Give a block a file to write, which takes the place of `path` if the block succeeds."""
    end_any_rehearsal()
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
