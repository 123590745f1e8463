"""Digests of the package's own code, which tell one state of it from another."""

import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).parent


@cache
def package_digest() -> str:
    """Identify all of the code, whatever machine it is on."""
    return _digest(_PACKAGE.rglob("*.py"))


@cache
def kernels_digest(*callers: str) -> str:
    """Identify every kernel, with the files of any callers that are compiled along with them."""
    return _digest([*(_PACKAGE / "kernels").rglob("*.py"), *map(Path, callers)])


def _digest(files: Iterable[Path]) -> str:
    # Git may change the line endings, and an editor may leave a hidden file beside a module.
    texts = (file.read_bytes().replace(b"\r\n", b"\n") for file in files if file.name[0] != ".")
    each = sorted(hashlib.sha256(text).digest() for text in texts)
    return hashlib.sha256(b"".join(each)).hexdigest()[:12]
