"""Write millions of lines of numbers quickly: format each distinct number once, then gather with NumPy."""

from collections.abc import Iterator, Sequence
from typing import BinaryIO

import numpy as np
from scipy import sparse

from momentsdp.arrays import Floats, Ints
from momentsdp.conic.program import ConicProgram, triangle_indices
from momentsdp.textio.text import printable

# Small enough for a chunk's text to stay in the processor's cache.
CHUNK = 1 << 15
# SDPA reads at most 254 bytes of a comment line; CBF allows 509.
COMMENT_BYTES = 200


def write_comments(stream: BinaryIO, mark: str, comments: Sequence[str]) -> None:
    for comment in comments:
        text = printable(comment).encode("ascii", "backslashreplace")[:COMMENT_BYTES]
        stream.write(mark.encode() + b" " + text + b"\n")


def integer_tokens(count: int) -> Ints:
    """The text of 0..count-1, each with a space after it, in cells padded with zero bytes."""
    digits = len(str(max(count - 1, 0)))
    width = next((size for size in (2, 4, 8) if size > digits), digits + 1)
    cells = np.zeros((count, width), np.uint8)
    numbers = np.arange(count, dtype=np.uint32)
    for place in range(digits):
        first = 10**place if place else 0
        cells[first:, width - 2 - place] = numbers[first:] // 10**place % 10 + ord("0")
    cells[:, -1] = ord(" ")
    return cells.view(f"V{width}").ravel()


class FloatTokens:
    """The shortest text that reads back exactly. Stages repeat their values, so the last table is tried first."""

    def __init__(self, end: str) -> None:
        self._end = end
        self._distinct, self._texts = np.array([np.inf]), np.zeros(1, "V1")

    def __call__(self, values: Floats) -> Ints:
        positions = np.searchsorted(self._distinct, values)
        if (self._distinct[positions] != values).any():
            self._distinct = np.append(np.unique(values), np.inf)
            texts = np.array([f"{value + 0.0!r}{self._end}" for value in self._distinct.tolist()], dtype="S")
            self._texts, positions = texts.view(f"V{texts.itemsize}"), np.searchsorted(self._distinct, values)
        return self._texts.take(positions)


def write_tokens(stream: BinaryIO, columns: Sequence[Ints]) -> None:
    """One line per position; a column of length 1 stands on every line."""
    lines = np.empty(len(columns[-1]), [("", column.dtype) for column in columns])
    for name, column in zip(lines.dtype.names or (), columns, strict=True):
        lines[name] = column
    stream.write(lines.tobytes().translate(None, b"\0"))


def write_row(stream: BinaryIO, values: Floats) -> None:
    numbers = FloatTokens(" ")
    for start in range(0, len(values), CHUNK):
        write_tokens(stream, [numbers(values[start : start + CHUNK])])
    stream.write(b"\n")


class EntryWriter:
    """Writes lines of integers below `count`, each ending in a value."""

    def __init__(self, stream: BinaryIO, count: int) -> None:
        self._stream, self._integers, self._floats = stream, integer_tokens(count), FloatTokens("\n")

    def __call__(self, indices: Sequence[Ints], values: Floats) -> None:
        for start in range(0, len(values), CHUNK):
            part = slice(start, start + CHUNK)
            columns = [self._integers.take(index[part]) for index in indices]
            write_tokens(self._stream, [*columns, self._floats(values[part])])


def entry_chunks(matrix: sparse.csr_array, first: int, last: int) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Row (counted from `first`), column and value of the entries in rows first..last-1."""
    pointers = matrix.indptr
    cuts = np.searchsorted(pointers, np.arange(pointers[first], pointers[last], CHUNK)).clip(first, last)
    for top, bottom in zip(cuts, [*cuts[1:], last], strict=False):
        part = slice(pointers[top], pointers[bottom])
        if part.stop > part.start:
            rows = np.repeat(np.arange(top - first, bottom - first), np.diff(pointers[top : bottom + 1]))
            yield rows, matrix.indices[part], matrix.data[part]


def block_coordinates(program: ConicProgram) -> tuple[Ints, Ints, Ints]:
    """Block, i and j (from 0, i <= j) for each row of the blocks."""
    block = np.repeat(np.arange(len(program.blocks), dtype=np.int32), np.diff(program.block_starts))
    position = np.arange(program.linear_rows, program.block_starts[-1]) - program.block_starts[block]
    i, j = triangle_indices(int(program.blocks.max(initial=0)))
    return block, i.astype(np.int32)[position], j.astype(np.int32)[position]
