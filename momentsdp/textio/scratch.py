"""Temporary files and folders, listed so that they can be removed even when the process must end without unwinding."""

import shutil
import tempfile
import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from pathlib import Path
from secrets import token_hex

_in_use: set[Path] = set()
unbroken = threading.RLock()
"""Held while a lasting file is half written: take it before ending the process from another thread."""


@contextmanager
def _removed_afterwards(path: Path, folder: bool) -> Iterator[Path]:
    try:
        _in_use.add(path)
        if folder:
            path.mkdir(mode=0o700)
        yield path
    finally:
        _remove(path)
        _in_use.discard(path)


def scratch_file(parent: Path) -> AbstractContextManager[Path]:
    """A name that nothing has yet."""
    return _removed_afterwards(parent / f".momentsdp-{token_hex(8)}.tmp", folder=False)


def scratch_folder() -> AbstractContextManager[Path]:
    return _removed_afterwards(Path(tempfile.gettempdir(), f"momentsdp-{token_hex(8)}"), folder=True)


def remove_all_scratch() -> None:
    for path in list(_in_use):
        _remove(path)


def _remove(path: Path) -> None:
    with suppress(OSError, ValueError):
        shutil.rmtree(path, ignore_errors=True) if path.is_dir() else path.unlink()
