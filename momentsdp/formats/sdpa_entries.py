"""The lines `matrix block i j value` of an SDPA file, which are nearly all of it.

A long horizon repeats one block with other variables in it. The text of such a run is one pattern, in which only the
numbers of the matrices and the blocks are filled in.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import BinaryIO

import numpy as np

from momentsdp.arrays import Floats, Ints
from momentsdp.conic.program import ConicProgram
from momentsdp.formats import lines

# A pattern costs Python's time for each of its entries, which only so many repeats pay back.
LEAST_REPEATS = 256
RUN_ENTRIES = 1 << 16


class SdpaEntries:
    """Of a program in `inequality_form`. No index in the file is above `largest`."""

    def __init__(self, stream: BinaryIO, program: ConicProgram, largest: int) -> None:
        self._stream, self._program = stream, program
        self._from_one, self._floats = lines.integer_tokens(largest + 1)[1:], lines.FloatTokens("\n")
        self._in_block = lines.integer_tokens(int(program.blocks.max(initial=0)) + 1)[1:]

    def write_blocks(self) -> None:
        program, runs = self._program, list(self._runs())
        starts = program.block_starts
        for first, last in runs:
            self._write_constants(starts[first], starts[last], self._block_places(first, last))
        for first, last in runs:
            if self._is_repeated(first, last):
                self._write_repeated(first, last)
            else:
                self._write_coefficients(starts[first], starts[last], self._block_places(first, last))

    def write_inequalities(self, in_one_block: bool) -> None:
        count = self._program.inequalities
        along, still = np.arange(count), np.zeros(count, int)
        block, diagonal = (still, along) if in_one_block else (along, still)
        places = [self._from_one.take(index) for index in (len(self._program.blocks) + block, diagonal, diagonal)]
        self._write_constants(0, count, places)
        self._write_coefficients(0, count, places)

    def _runs(self) -> Iterator[tuple[int, int]]:
        """Consecutive blocks with about `RUN_ENTRIES`."""
        entries, count = self._program.matrix.indptr[self._program.block_starts], len(self._program.blocks)
        cuts = np.searchsorted(entries, np.arange(entries[0], entries[-1], RUN_ENTRIES)).tolist()
        return pairwise(sorted({0, *cuts, count}))

    def _block_places(self, first: int, last: int) -> list[Ints]:
        """The text of block, i and j for each row."""
        sizes = self._program.blocks[first:last]
        is_uniform = (sizes == sizes[0]).all()
        block, i, j = lines.block_coordinates(sizes[:1] if is_uniform else sizes)
        within = [self._in_block.take(i), self._in_block.take(j)]
        if is_uniform:
            return [self._from_one[first:last].repeat(len(block)), *(np.tile(one, len(sizes)) for one in within)]
        return [self._from_one.take(first + block), *within]

    def _write_constants(self, top: int, bottom: int, places: list[Ints]) -> None:
        offset = self._program.offset[top:bottom]
        filled = np.flatnonzero(offset != 0)
        for start in range(0, len(filled), lines.CHUNK):
            rows = filled[start : start + lines.CHUNK]
            self._write(lines.constant_token("0 "), places, rows, -offset[rows])

    def _write_coefficients(self, top: int, bottom: int, places: list[Ints]) -> None:
        for rows, columns, values in lines.entry_chunks(self._program.matrix, top, bottom):
            self._write(self._from_one.take(columns), places, rows, values)

    def _write(self, numbers: Ints, places: list[Ints], rows: Ints, values: Floats) -> None:
        lines.write_tokens(self._stream, [numbers, *(place.take(rows) for place in places), self._floats(values)])

    def _is_repeated(self, first: int, last: int) -> bool:
        program, count = self._program, last - first
        if count < LEAST_REPEATS or (program.blocks[first:last] != program.blocks[first]).any():
            return False
        pointers = program.matrix.indptr[program.block_starts[first] : program.block_starts[last] + 1]
        values = program.matrix.data[pointers[0] : pointers[-1]]
        return len(values) > 0 and _repeats(np.diff(pointers), count) and _repeats(values, count)

    def _write_repeated(self, first: int, last: int) -> None:
        program, matrix = self._program, self._program.matrix
        pointers = matrix.indptr[program.block_starts[first] : program.block_starts[first + 1] + 1]
        variables = matrix.indices[pointers[0] : matrix.indptr[program.block_starts[last]]].reshape(last - first, -1)
        _, i, j = (index.repeat(np.diff(pointers)) for index in lines.block_coordinates(program.blocks[[first]]))
        blocks, columns = lines.unpadded(self._from_one[first:last], last), []
        pattern = zip(i.tolist(), j.tolist(), matrix.data[pointers[0] : pointers[-1]].tolist(), strict=True)
        for variable, (row, column, value) in zip(variables.T, pattern, strict=True):
            numbers = lines.unpadded(self._from_one.take(variable), variable.max() + 1)
            columns += [numbers, blocks, lines.constant_token(f"{row + 1} {column + 1} {value + 0.0!r}\n")]
        lines.write_tokens(self._stream, columns)


def _repeats(values: Floats | Ints, count: int) -> bool:
    period = len(values) // count
    return np.array_equal(values[period:], values[:-period])
