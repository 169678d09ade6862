"""Write millions of lines of numbers quickly: format each distinct number once, then gather with NumPy."""

from collections.abc import Iterator, Sequence
from typing import BinaryIO

import numpy as np
from scipy import sparse

from momentsdp.arrays import Floats, Ints, starts_of
from momentsdp.conic.program import triangle_indices, triangle_size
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


def unpadded(tokens: Ints, largest: int) -> Ints:
    """Cells of `integer_tokens` as narrow as the largest number among them allows."""
    width = len(str(largest)) + 1
    return tokens[:, None].view(np.uint8)[:, -width:].view(f"V{width}")[:, 0]


def constant_token(text: str) -> Ints:
    return np.frombuffer(text.encode(), f"V{len(text)}")


def text_of(columns: Sequence[Ints]) -> bytearray:
    """The columns side by side; one of length 1 stands at every position. Most of the time goes on removing padding."""
    count, start = max(map(len, columns)), 0
    first_line = bytearray().join(column[:1].tobytes() for column in columns)
    text = first_line * count
    for column in columns:
        if len(column) > 1:
            np.ndarray(count, column.dtype, text, start, (len(first_line),))[:] = column
        start += column.itemsize
    return text.translate(None, b"\0") if 0 in text else text


def write_row(stream: BinaryIO, values: Floats) -> None:
    numbers = FloatTokens(" ")
    for start in range(0, len(values), CHUNK):
        stream.write(text_of([numbers(values[start : start + CHUNK])]))
    stream.write(b"\n")


class EntryWriter:
    """Writes lines of integers below `count`, each ending in a value."""

    def __init__(self, stream: BinaryIO, count: int) -> None:
        self._stream, self._integers, self._floats = stream, integer_tokens(count), FloatTokens("\n")

    def __call__(self, indices: Sequence[Ints], values: Floats) -> None:
        for start in range(0, len(values), CHUNK):
            part = slice(start, start + CHUNK)
            columns = [self._integers.take(index[part]) for index in indices]
            self._stream.write(text_of([*columns, self._floats(values[part])]))


def entry_chunks(matrix: sparse.csr_array, first: int, last: int) -> Iterator[tuple[Ints, Ints, Floats]]:
    """Row (counted from `first`), column and value of the entries in rows first..last-1."""
    pointers = matrix.indptr
    cuts = np.searchsorted(pointers, np.arange(pointers[first], pointers[last], CHUNK)).clip(first, last)
    for top, bottom in zip(cuts, [*cuts[1:], last], strict=False):
        part = slice(pointers[top], pointers[bottom])
        if part.stop > part.start:
            rows = np.repeat(np.arange(top - first, bottom - first), np.diff(pointers[top : bottom + 1]))
            yield rows, matrix.indices[part], matrix.data[part]


def block_coordinates(sizes: Ints) -> tuple[Ints, Ints, Ints]:
    """Block, i and j (from 0, i <= j) for each row of blocks of these sizes."""
    heights = triangle_size(sizes)
    block = np.repeat(np.arange(len(sizes), dtype=np.int32), heights)
    position = np.arange(len(block)) - starts_of(heights)[block]
    i, j = triangle_indices(int(sizes.max(initial=0)))
    return block, i.astype(np.int32)[position], j.astype(np.int32)[position]
