"""Write a file whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from momentsdp.errors import FormatError

PathLike = str | os.PathLike[str]


@contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """A stream that takes the place of `path` only once the block has ended without an error."""
    target = Path(os.path.realpath(path))
    draft = target.parent / f".momentsdp-{secrets.token_hex(6)}.tmp"
    try:
        if target.exists() and not target.is_file():  # a pipe or device must not be replaced
            with target.open("wb") as stream:
                yield stream
            return
        with draft.open("xb") as stream:
            yield stream
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise FormatError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        with suppress(OSError):
            draft.unlink()


def require_writable(path: PathLike) -> None:
    """Fail before a long run, not after it."""
    target = Path(path)
    if target.is_dir():
        raise FormatError(f"cannot write {path}: it is a folder")
    if not target.parent.is_dir():
        raise FormatError(f"cannot write {path}: there is no folder {target.parent}")
