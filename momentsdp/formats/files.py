"""Choose a format by the file's name, and read or write it."""

import gzip
import io
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

from momentsdp.conic.program import ConicProgram
from momentsdp.conic.rewrite import Rewrite, constant_free_form, full_rank_form, inequality_form
from momentsdp.errors import FormatError, quote
from momentsdp.formats import cbf, sdpa, sedumi
from momentsdp.textio.atomic import PathLike, replacing

GZIP_SIGNATURE = b"\x1f\x8b"


@dataclass(frozen=True)
class Format:
    """`signs` turn the file's own optimum into the stated one, for a minimum and for a maximum."""

    name: str
    is_text: bool
    signs: tuple[int, int]
    prepare: Callable[[ConicProgram], Rewrite]
    write: Callable[[BinaryIO, ConicProgram, Sequence[str]], None]
    read: Callable[[Any, str], ConicProgram]


FORMATS = {
    ".dat-s": Format("sdpa", True, (1, -1), inequality_form, sdpa.write, sdpa.read),
    ".cbf": Format("cbf", True, (1, 1), full_rank_form, cbf.write, cbf.read),
    ".mat": Format("sedumi", False, (-1, 1), constant_free_form, sedumi.write, sedumi.read),
}


def format_of(path: PathLike) -> Format:
    name = Path(path).name.lower()
    for suffix, found in FORMATS.items():
        if name.endswith(suffix) or (found.is_text and name.endswith(suffix + ".gz")):
            return found
    raise FormatError(f"cannot tell the format of {quote(path)}: use .dat-s, .cbf, .mat, .dat-s.gz or .cbf.gz")


def write_to(stream: BinaryIO, path: PathLike, program: ConicProgram, comments: Sequence[str]) -> ConicProgram:
    """Write in the format that `path` names, and return the program as the file has it."""
    chosen = format_of(path)
    prepared = chosen.prepare(program).program
    compressed = str(path).lower().endswith(".gz")
    packer: Any = gzip.GzipFile("", "wb", 3, stream, mtime=0) if compressed else nullcontext(stream)
    with packer as target:
        chosen.write(target, prepared, comments)
    return prepared


def write_program(path: PathLike, program: ConicProgram, comments: Sequence[str] = ()) -> ConicProgram:
    with replacing(path) as stream:
        return write_to(stream, path, program, comments)


@contextmanager
def reading(path: PathLike, as_text: bool = True) -> Iterator[Any]:
    """A stream of the file's content, unpacked if it is gzipped, whatever its name."""
    try:
        with open(path, "rb") as raw:
            stream: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == GZIP_SIGNATURE else raw
            with io.TextIOWrapper(stream, "utf-8-sig", errors="replace") if as_text else stream as content:
                yield content
    except (OSError, EOFError, zlib.error) as error:
        raise FormatError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None


def read_program(path: PathLike) -> ConicProgram:
    chosen = format_of(path)
    with reading(path, chosen.is_text) as stream:
        return chosen.read(stream, str(path))


def convert(source: PathLike, target: PathLike) -> None:
    """Rewrite an SDPA, CBF or SeDuMi file in the format that the target's name asks for."""
    format_of(target)
    write_program(target, read_program(source), ["Converted by momentsdp."])
