"""Read numbers from a CSV file as a spreadsheet saved it, and refuse whatever could be read two ways."""

import csv
import io
import math
import re
import unicodedata
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import NoReturn

from momentsdp.errors import InputWarning, ModelError, quote, suggestion
from momentsdp.textio.text import CODE_PAGES, decode_code_page, decode_unicode, read_bytes

DELIMITERS = ("\t", ";", ",", "|")
NO_DELIMITER = "\x1f"
ROWS_ABOVE_HEADER = 100
MOST_NAMES_TO_LIST = 5
PASTED = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "\u00a0": " ", "\u202f": " ", "\u2009": " ", "\u200b": ""}
    | dict(zip("０１２３４５６７８９．，－＋", "0123456789.,-+", strict=True))
)


def _number_pattern(decimal: str, grouping: str) -> re.Pattern[str]:
    whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?P<group>[{grouping} '])[0-9]{{3}}(?:(?P=group)[0-9]{{3}})*)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+)(?:[eE][+-]?[0-9]+)?")


NUMBERS = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}

Row = tuple[int, list[str]]


def header_key(text: str) -> str:
    words = unicodedata.normalize("NFKC", text.translate(PASTED)).casefold().replace("_", " ").split()
    return re.sub(r" ?([\[\],]) ?", r"\1", " ".join(words))


def _reading(cell: str, decimal: str) -> float | None:
    cell = cell.translate(PASTED).strip().removeprefix("'")
    match = NUMBERS[decimal].fullmatch(cell)
    if match is None:
        return None
    return float((cell.replace(match["group"], "") if match["group"] else cell).replace(",", "."))


@dataclass(frozen=True)
class Sheet:
    """A header, and the rows under it that are not empty, each with its line number."""

    path: Path
    delimiter: str
    header: list[str]
    rows: list[Row]

    def column(self, name: str, decimal: str | None = None, complete: bool = False) -> list[float]:
        """The numbers under a header. The column has no holes, but may end early unless `complete`."""
        positions = [at for at, cell in enumerate(self.header) if cell == name.strip()]
        positions = positions or [at for at, cell in enumerate(self.header) if header_key(cell) == header_key(name)]
        if not positions:
            raise ModelError(f"{self.path}: no column is headed {quote(name)}.{suggestion(name, self.header)}")
        if len(positions) > 1:
            raise ModelError(f"{self.path}: {len(positions)} columns are headed {quote(name)}")
        cells = self.cells(positions[0])
        while cells and not cells[-1][1] and not complete:
            last_gap = cells.pop()
            if not cells:
                raise ModelError(f"{self.path}, row {last_gap[0]}: the column {quote(name)} is empty")
        return [self.number(cell, line, name, decimal) for line, cell in cells]

    def cells(self, position: int) -> list[tuple[int, str]]:
        return [(line, row[position] if position < len(row) else "") for line, row in self.rows]

    def number(self, cell: str, line: int, name: str, decimal: str | None = None, can_name_mark: bool = True) -> float:
        """`can_name_mark` says whether the user has a place to state the decimal mark."""

        def refuse(cause: str) -> NoReturn:
            raise ModelError(f"{self.path}, row {line}, column {quote(name)}: {cause}")

        if not cell:
            refuse("an empty cell inside the data; write 0 if it means zero")
        readings = {mark: _reading(cell, mark) for mark in (decimal or ".,")}
        found = {value for value in readings.values() if value is not None}
        if len(found) > 1:
            marks = self._decimal_marks or ({"."} if "." in cell and self.delimiter != ";" else set())
            if len(marks) != 1:
                other_way = 'add decimal = "." or decimal = ","' if can_name_mark else "with a fourth decimal"
                refuse(
                    f"{quote(cell)} is ambiguous: {readings['.']:g} or {readings[',']:g}. "
                    f"Write it without a thousands separator, or {other_way}"
                )
            found = {value for mark, value in readings.items() if mark in marks and value is not None}
        if not found or not math.isfinite(min(found)):
            refuse(f"{quote(cell)} is not a finite number")
        return found.pop()

    @cached_property
    def _decimal_marks(self) -> set[str]:
        """The marks that some cell of the file, such as 1,5 or 0.125, can only mean as decimal."""
        marks = set()
        for cell in {cell for _, row in self.rows for cell in row}:
            possible = [mark for mark in ".," if _reading(cell, mark) is not None]
            if len(possible) == 1:
                marks.add(possible[0])
        return marks


def read_sheet(path: Path, wanted: Sequence[str]) -> Sheet:
    """The table whose header row holds one of the wanted names."""
    data = read_bytes(path)
    unicode = decode_unicode(data)
    texts = [unicode] if unicode is not None else (decode_code_page(data, page) for page in CODE_PAGES)
    keys = set(map(header_key, wanted))
    seen: dict[str, None] = {}
    for text in texts:
        candidates = []
        for delimiter in (NO_DELIMITER, *DELIMITERS):
            top = list(islice(_rows(path, text, delimiter, strict=False), ROWS_ABOVE_HEADER))
            for position, (line, row) in enumerate(top):
                if not keys.isdisjoint(map(header_key, row)):
                    below = top[position + 1][1] if position + 1 < len(top) else []
                    has_data = any(_reading(cell, mark) is not None for cell in below for mark in ".,")
                    candidates.append((not has_data, -len(row), line, DELIMITERS.count(delimiter), delimiter, row))
            seen |= {cell: None for _, row in top[:5] for cell in row if not set(cell) & set(DELIMITERS)}
        if candidates:
            *_, header_line, _, delimiter, header = min(candidates)
            return _sheet(path, text, delimiter, header_line, header)
    if text.partition("\n")[0].count('"') % 2:  # a stray quote in a title may have hidden the header
        next(_rows(path, text, ",", strict=True), None)
    names = " or ".join(map(quote, wanted[:MOST_NAMES_TO_LIST]))
    raise ModelError(f"{path}: no column is headed {names}.{suggestion(wanted[0], seen) if wanted else ''}")


def _sheet(path: Path, text: str, delimiter: str, header_line: int, header: list[str]) -> Sheet:
    rows = [(line, row) for line, row in _rows(path, text, delimiter, strict=True) if line > header_line]
    for line, row in rows:
        if any(row[len(header) :]):
            raise ModelError(
                f"{path}, row {line}: {quote(delimiter.join(row))} has {len(row)} cells, but the header has "
                f"{len(header)}. A comma inside a number needs quotes, or semicolons between the cells"
            )
    return Sheet(path, delimiter, header, rows)


def _rows(path: Path, text: str, delimiter: str, strict: bool) -> Iterator[Row]:
    """Rows that are not empty. Only `strict` reports faults: the others are tries at a delimiter."""
    taken: list[str] = []

    def lines() -> Iterator[str]:
        for line in io.StringIO(text):
            taken.append(line)
            yield line
        taken.append("")  # so a quote that is still open makes a row of several lines

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True)
    first = 1
    try:
        for row in reader:
            if strict and (len(taken) > 1 or ('"' in taken[0] and delimiter in "".join(row))):
                _check_quotes(f"{path}, row {first}", taken, delimiter, len(row))
            cells = [cell.strip() for cell in row]
            if any(cells):
                yield first, cells
            first = reader.line_num + 1
            taken.clear()
    except csv.Error as error:
        if strict:
            hint = "; is a quote left open?" if len(taken) > 1 else ""
            raise ModelError(f"{path}, row {first}: {error}{hint}") from None


def _check_quotes(place: str, lines: list[str], delimiter: str, width: int) -> None:
    """Quotes that hold a line end or a delimiter must be in good order, or rows and cells would vanish into them."""
    tidied = [re.sub(rf'" +(?={re.escape(delimiter)}|$)', '"', line) for line in lines]
    try:
        next(csv.reader(tidied, delimiter=delimiter, skipinitialspace=True, strict=True))
    except csv.Error:
        raise ModelError(
            f"{place}: a quote is not closed at the end of its cell in {quote(lines[0])}, so what follows would "
            'vanish into that cell. Remove it, or put the whole cell in quotes and write "" for a quote inside'
        ) from None
    for line in lines[1:]:
        cells = line.split(delimiter)
        if len(cells) == width > 1 and any(_reading(cell, mark) is not None for cell in cells for mark in ".,"):
            message = f"{place}: quotes make {quote(line)} part of a cell of this row, though it looks like a row"
            warnings.warn(message, InputWarning, stacklevel=1)
            return
