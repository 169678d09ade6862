"""Read a text file of numbers in chunks, and name the line when something is wrong."""

import math
import re
import warnings
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice
from typing import NoReturn

import numpy as np

from momentsdp.arrays import Flags, Floats, Ints
from momentsdp.errors import FormatError, InputWarning, quote
from momentsdp.resources import memory_budget

CHUNK_LINES = 1 << 16
BYTES_PER_ROW = 100
MOST_ROWS = 200_000_000
FILLER = str.maketrans(",(){}", "     ")
INTEGER = re.compile(r"[+-]?[0-9]{1,30}")
NUMBER = re.compile(r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?")


def size_problem(rows: int) -> str | None:
    """Why a program with this many rows and variables cannot be held, if it cannot."""
    limit = min(MOST_ROWS, memory_budget() // BYTES_PER_ROW)
    return f"the sizes claim {rows:,} entries, too large for the limit of {limit:,}" if rows > limit else None


@dataclass(frozen=True, eq=False)
class Entries:
    """Lines of whole numbers followed by one value."""

    indices: Ints
    values: Floats
    lines: Ints
    source: str

    def require(self, valid: Flags, cause: str) -> None:
        if not valid.all():
            first = int(np.argmin(valid))
            entry = " ".join([*map(str, self.indices[:, first]), repr(float(self.values[first]))])
            raise FormatError(f"{self.source}, line {self.lines[first]}: {cause}: {quote(entry)}")

    def require_range(self, column: int, low: int, high: Ints | int, what: str) -> None:
        index = self.indices[column]
        self.require((index >= low) & (index <= high), f"{what} is out of range")

    def require_distinct(self, rows: Ints, columns: Ints, unless_equal: bool = False) -> Flags:
        """Which entries are the first at their place. With `unless_equal`, a later one may repeat the value."""
        order = np.lexsort((columns, rows))
        fresh, repeats_value = np.ones(len(rows), bool), np.zeros(len(rows), bool)
        fresh[order[1:]] = (np.diff(rows[order]) != 0) | (np.diff(columns[order]) != 0)
        if unless_equal:
            repeats_value[order[1:]] = self.values[order[1:]] == self.values[order[:-1]]
        self.require(fresh | repeats_value, "a duplicate of an earlier entry")
        return fresh


class LineReader:
    def __init__(self, lines: Iterable[str], source: str, comment_marks: str) -> None:
        self._lines = iter(lines)
        self._marks = tuple(comment_marks)
        self.source = source
        self.line = 0
        self.comments: dict[int, str] = {}

    def fail(self, cause: str, line: int | None = None) -> NoReturn:
        raise FormatError(f"{self.source}, line {line or max(self.line, 1)}: {cause}")

    def warn(self, cause: str, line: int | None = None) -> None:
        warnings.warn(f"{self.source}, line {line or max(self.line, 1)}: {cause}", InputWarning, stacklevel=1)

    def next_or_none(self) -> str | None:
        """The next line that is neither blank nor a comment."""
        for text in self._lines:
            self.line += 1
            text = text.strip()
            if text.startswith(self._marks):
                self.comments[self.line] = text[1:].strip()
            elif text:
                return text
        return None

    def next(self, what: str) -> str:
        return self.next_or_none() or self.fail(f"the file ends before {what}")

    def integer(self, token: str, what: str, low: float = 0) -> int:
        if not INTEGER.fullmatch(token) or int(token) < low:
            self.fail(f"expected {what}, found {quote(token)}")
        return int(token)

    def number(self, token: str, what: str, line: int | None = None) -> float:
        value = float(token.lower().replace("d", "e")) if NUMBER.fullmatch(token) else math.nan
        if not math.isfinite(value):
            self.fail(f"expected {what}, a finite number, found {quote(token)}", line)
        return value

    def require_size(self, rows: int) -> None:
        if cause := size_problem(rows):
            self.fail(cause)

    def entries(self, indices: int, count: int | None = None, what: str = "the entries") -> Entries:
        """`count` lines, or all that remain. Memory follows the lines read, not the count claimed."""
        tables, lines = [np.zeros((0, indices + 1))], [np.zeros(0, np.int64)]
        missing = math.inf if count is None else count
        while missing > 0:
            chunk = list(islice(self._lines, int(min(missing, CHUNK_LINES))))
            if not chunk and count is None:
                break
            if not chunk:
                self.fail(f"the file ends {missing} lines before the end of {what}")
            table, numbers = self._table(chunk, indices + 1, what)
            self.line += len(chunk)
            missing -= len(table)
            tables.append(table)
            lines.append(numbers)
        table, numbers = np.concatenate(tables), np.concatenate(lines)
        whole = ((table[:, :-1] == np.rint(table[:, :-1])) & (np.abs(table[:, :-1]) < 2**53)).all(axis=1)
        if not whole.all():
            self.fail("an index is not a whole number in range", int(numbers[np.argmin(whole)]))
        return Entries(table[:, :-1].T.astype(np.int64), table[:, -1].copy(), numbers, self.source)

    def _table(self, chunk: list[str], width: int, what: str) -> tuple[Floats, Ints]:
        numbers = self.line + 1 + np.arange(len(chunk))
        try:
            # NumPy warns of a chunk with no numbers.
            table = np.loadtxt(chunk, ndmin=2, comments=None) if any(map(str.strip, chunk)) else np.zeros(0)
            if table.shape == (len(chunk), width) and np.isfinite(table).all():
                return table, numbers
        except ValueError:
            pass  # the loop below finds the line, or reads what NumPy would not
        rows, kept = [], []
        for line, text in zip(numbers.tolist(), chunk, strict=True):
            if text.lstrip().startswith(self._marks):
                self.comments[line] = text.lstrip()[1:].strip()
            elif text.translate(FILLER).strip():
                tokens = self.entry_tokens(text, line, width, what)
                rows += [self.number(token, "an index or a value", line) for token in tokens]
                kept += [line] * (len(tokens) // width)
        return np.array(rows).reshape(-1, width), np.array(kept, np.int64)

    def entry_tokens(self, text: str, line: int, width: int, what: str) -> list[str]:
        """The numbers of the entries on a line. A format with dialects reads more."""
        tokens = text.translate(FILLER).split()
        if len(tokens) != width:
            self.fail(f"expected {width} numbers in {what}, found {quote(text)}", line)
        return tokens
