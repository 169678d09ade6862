"""Find the table in a sheet, as a spreadsheet saved it, and refuse whatever could be read two ways."""

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice, permutations
from pathlib import Path
from typing import NoReturn

from momentsdp.errors import ModelError, quote
from momentsdp.textio.decimals import MARKS, Number, as_typed, digits_of, is_number
from momentsdp.textio.headings import MOST_TO_LIST, Wanted, header_key, offer
from momentsdp.textio.stamps import is_stamp
from momentsdp.textio.text import read_text
from momentsdp.textio.units import is_units_row
from momentsdp.textio.workbook import UNCOMPUTED, is_workbook, sheet_text

DELIMITERS = ("\t", ";", ",", "|")
NO_DELIMITER = "\x1f"
ROWS_ABOVE_HEADER = 100
ROWS_OF_UNITS = 3

Row = tuple[int, list[str]]


@dataclass(frozen=True)
class Sheet:
    """A header, and the rows under it that are not empty, each with its line number."""

    place: str
    delimiter: str
    header: list[str]
    rows: list[Row]
    read: list[int]
    """The positions of the columns that were asked for."""
    witnesses: list[int]
    """Those, and any others that the model reads. No other column has a say in the decimal mark."""
    has_keys: bool = False
    """Whether the user has a place for `decimal`, `encoding` and `rows`."""
    rows_before: int = 0
    prefers_point: bool = False
    """Whether 1.125 has a decimal point where no cell shows the mark. Between commas it has."""
    header_line: int = 1
    _texts: dict[int, list[str]] = field(default_factory=dict, init=False, repr=False)
    _digits: dict[tuple[int, str | None], list[str | None]] = field(default_factory=dict, init=False, repr=False)

    @cached_property
    def unread(self) -> list[int]:
        return sorted(set(range(len(self.header))) - set(self.read))

    def reading(self, positions: list[int]) -> "Sheet":
        """The sheet once it is known which of the headings that look alike are meant."""
        witnesses = sorted({*self.witnesses} - {*self.read} | {*positions})
        return self if positions == self.read else replace(self, read=positions, witnesses=witnesses)

    def require_rows(self) -> None:
        if not self.rows:
            raise ModelError(f"{self.place}: there is no row under the header")

    def position(self, name: str) -> int:
        positions = [at for at, cell in enumerate(self.header) if cell == name.strip()]
        positions = positions or [at for at, cell in enumerate(self.header) if header_key(cell) == header_key(name)]
        if not positions:
            others = [self.header[at] for at in self.unread]
            raise ModelError(f"{self.place}: no column is headed {quote(name)}.{offer(name, others)}")
        if len(positions) > 1:
            raise ModelError(f"{self.place}: {len(positions)} columns are headed {quote(name)}")
        return positions[0]

    def column(self, name: str, decimal: str | None = None, complete: bool = False) -> list[Number]:
        """The numbers under a header. The column has no holes, but may end early unless `complete`."""
        position = self.position(name)
        cells = self.texts(position)
        count = len(cells)
        while count and not cells[count - 1] and not complete:
            count -= 1
            if not count:
                raise ModelError(f"{self.place}, row {self.rows[0][0]}: the column {quote(name)} is empty")
        return [self.number(row, position, decimal) for row in range(count)]

    def texts(self, position: int) -> list[str]:
        if position not in self._texts:
            self._texts[position] = [row[position] if position < len(row) else "" for _, row in self.rows]
        return self._texts[position]

    def digits(self, position: int, decimal: str | None = None) -> list[str | None]:
        """Each cell as a plain decimal; None if it is no number, or could be two."""
        if (position, decimal) not in self._digits:
            cells = self.texts(position)
            marks = decimal or self._shown_marks([position]) or self._witnessed_marks
            if not marks and self.prefers_point and not any("," in cell for cell in cells):
                marks = "."
            readings = {cell: _reading(cell, marks, decimal is None) for cell in set(cells)}
            self._digits[position, decimal] = [readings[cell] for cell in cells]
        return self._digits[position, decimal]

    def number(self, row: int, position: int, decimal: str | None = None) -> Number:
        digits = self.digits(position, decimal)[row]
        if digits is None or math.isinf(float(digits)):
            self._refuse(row, position, decimal)
        return as_typed(digits)

    def rows_key(self, first: int, last: int) -> str:
        return f"rows = [{self.rows_before + first + 1}, {self.rows_before + last + 1}]"

    def _shown_marks(self, positions: Sequence[int]) -> str:
        """The marks that some cell, such as 1,5 or 0.125, can only mean as decimal."""
        cells = {cell for position in positions for cell in self.texts(position) if not cell.isdigit()}
        return "".join(
            mark
            for mark, other in permutations(MARKS)
            if any(digits_of(cell, mark) and not digits_of(cell, other) for cell in cells)
        )

    @cached_property
    def _witnessed_marks(self) -> str:
        return self._shown_marks(self.witnesses)

    def _refuse(self, row: int, position: int, decimal: str | None) -> NoReturn:
        cell = self.texts(position)[row]
        point, comma = (digits_of(cell, mark) for mark in MARKS)
        if not cell:
            cause = "an empty cell inside the data; write 0 if it means zero"
        elif cell == UNCOMPUTED:
            cause = "its formula has no stored value; open the workbook in a spreadsheet program, and save it"
        elif cell.startswith("#") and cell.isupper():
            cause = f"the cell holds the error {cell}, not a finite number"
        elif point and comma and point != comma and not decimal:
            other_way = 'add decimal = "." or decimal = ","' if self.has_keys else "with a fourth decimal"
            cause = (
                f"{quote(cell)} is ambiguous: {float(point):g} or {float(comma):g}. "
                f"Write it without a thousands separator, or {other_way}"
            )
        else:
            cause = f"{quote(cell)} is not a finite number"
            if self.has_keys and not cell.isascii() and cell[-1].isdigit():
                cause += '. If its signs were misread, name the encoding, such as encoding = "mac_roman"'
            elif self.has_keys and row in (0, len(self.rows) - 1) and len(self.rows) > 1:
                rest = (1, len(self.rows) - 1) if row == 0 else (0, row - 1)
                cause += f". If this row is not data, add {self.rows_key(*rest)}"
        raise ModelError(f"{self.place}, row {self.rows[row][0]}, column {quote(self.header[position])}: {cause}")


def _reading(cell: str, marks: str, is_free: bool) -> str | None:
    """`marks` decide between two readings. Unless `is_free`, they are also the only ones allowed."""
    if len(marks) == 1 and (digits := digits_of(cell, marks)):
        return digits
    found = {digits_of(cell, mark) for mark in MARKS if is_free} - {None}
    return found.pop() if len(found) == 1 else None


def read_sheet(
    file: Path,
    wanted: Sequence[str],
    *,
    tab: str | None = None,
    encoding: str | None = None,
    rows: Sequence[int] | None = None,
    others: Sequence[str] = (),
    has_keys: bool = False,
    has_words: bool = False,
) -> Sheet:
    """The table whose header row holds one of the wanted names.

    `rows` are the first and last row of data to take, from 1, and `others` the file's other columns that are read.
    `tab` names a workbook's sheet, and is empty for the first. With `has_words` the wanted columns may hold no numbers.
    """
    is_book, names = tab is not None or (is_workbook(file) and not has_keys), Wanted(wanted)
    text = sheet_text(file, tab or None) if is_book else read_text(file, encoding)
    path = f"{file}, sheet {quote(tab)}" if tab else f"{file}{', first sheet' * is_book}"
    found = _find_header(path, text, names, ("\t",) if is_book else (NO_DELIMITER, *DELIMITERS))
    if found is None:
        raise ModelError(_no_header(path, text, wanted, has_keys and not (encoding or is_book)))
    delimiter, (header_line, header) = found
    body = [row for row in _rows(path, text, delimiter, strict=True) if row[0] > header_line]
    del body[: 0 if has_words else _rows_of_units(body, names)]
    first, last = rows or (1, len(body))
    if last > len(body):
        raise ModelError(f"{path}: rows = [{first}, {last}], but there are only {len(body)} rows of data")
    for _, row in body[: first - 1]:  # a later table has a header of its own
        header = row if _is_wordy(row) and names.positions(row) else header
    everything = Wanted([*wanted, *others])
    header = everything.restored(header)
    read, witnesses = names.positions(header), everything.positions(header)
    sheet = Sheet(
        path,
        delimiter,
        header,
        body[first - 1 : last],
        read,
        witnesses,
        has_keys,
        first - 1,
        delimiter == ",",
        header_line,
    )
    _require_one_table(sheet, has_words)
    return sheet


def _find_header(path: str, text: str, names: Wanted, delimiters: Sequence[str]) -> tuple[str, Row] | None:
    """The delimiter and the header: the widest row that has a wanted name, and numbers below it."""
    candidates, tables = [], []
    for delimiter in delimiters:
        top = list(islice(_rows(path, text, delimiter, strict=False), ROWS_ABOVE_HEADER))
        for at, (line, row) in enumerate(top):
            if positions := names.positions(row):
                units = _rows_of_units(top[at + 1 :], names)
                below = [cells for _, cells in top[at + 1 + units : at + 3 + units]]
                has_data = bool(below) and any(map(is_number, below[0]))
                candidates.append((not has_data, -len(row), line, DELIMITERS.count(delimiter), delimiter, row))
                if sum(any(map(is_number, cells[positions[0] :][:1])) for cells in below) == 2:
                    tables.append((delimiter, (line, row)))
    if not candidates:
        return None
    *_, line, _, delimiter, header = min(candidates)
    # Of two tables the first is taken, so that the second is met and cannot pass for the only one.
    earlier = (table for table in tables if table[0] == delimiter and table[1][0] < line)
    return next(earlier, (delimiter, (line, header)))


def _rows_of_units(body: Sequence[Row], names: Wanted) -> int:
    top = [row for _, row in body[: ROWS_OF_UNITS + 1]]
    data = next((row for row in top[1:] if any(is_number(cell) and cell != "1" for cell in row)), None)
    data = data or next((row for row in top[1:] if any(map(is_number, row))), None)
    count = 0
    while data and top[count] is not data and is_units_row(top[count], data) and not names.positions(top[count]):
        count += 1
    return count


def _no_header(path: str, text: str, wanted: Sequence[str], can_name_encoding: bool) -> str:
    if text.partition("\n")[0].count('"') % 2:  # a stray quote in a title may have hidden the header
        next(_rows(path, text, ",", strict=True), None)
    message = f"{path}: no column is headed {' or '.join(map(quote, wanted[:MOST_TO_LIST]))}."
    splits = [list(islice(_rows(path, text, one, strict=False), ROWS_ABOVE_HEADER)) for one in DELIMITERS]
    # Decimal commas split rows too, but not a header.
    top = max(splits, key=lambda rows: (sum(len(row) > 1 for _, row in rows), sum(_is_wordy(row) for _, row in rows)))
    if not (top and wanted):
        return message
    hint = offer(wanted[0], (cell for _, row in top for cell in row if not is_number(cell)))
    width = len(top[len(top) // 2][1])
    line, first = next((line, row) for line, row in top if len(row) >= width)
    if not hint and any(map(is_number, first)):
        return f"{message} The header row seems to be missing: row {line} is data. Add a row of column names above it"
    if can_name_encoding and not (wanted[0].isascii() or text.isascii()):
        hint += ' If its letters were misread, name its encoding, such as encoding = "cp932"'
    return message + hint


def _is_wordy(row: Sequence[str]) -> bool:
    return not any(is_number(cell) or is_stamp(cell) for cell in row)


def _require_one_table(sheet: Sheet, has_words: bool) -> None:
    """A row that is too wide, or has words where the numbers are, is a fault or the start of another table."""
    width, position = len(sheet.header), min(sheet.read)
    cells = sheet.texts(position)
    heading = header_key(sheet.header[position])
    for at, (line, row) in enumerate(sheet.rows):
        cell, is_wide = cells[at], len(row) > width and any(row[width:])
        if not is_wide and cell[-1:].isdigit() and cell != sheet.header[position]:
            continue
        is_heading = header_key(cell) == heading and not (is_number(cell) and row != sheet.header)
        is_titled = at > 0 and line > sheet.rows[at - 1][0] + 1 and bool(cell) and len(row) > 1
        if at and (is_heading or ((is_wide or is_titled) and _is_wordy(row) and not has_words)):
            while at > 1 and not cells[at - 1]:
                at -= 1  # its title
            cure = f"choose one, as with {sheet.rows_key(0, at - 1)}" if sheet.has_keys else "delete all but one"
            raise ModelError(
                f"{sheet.place}, row {sheet.rows[at][0]}: another table seems to start here, with "
                f"{quote(sheet.delimiter.join(sheet.rows[at][1]))}. Give each table its own file, or {cure}"
            )
        if is_wide:
            advice = "A comma inside a number needs quotes, or semicolons between the cells"
            raise ModelError(
                f"{sheet.place}, row {line}: {quote(sheet.delimiter.join(row))} has {len(row)} cells, but the header "
                f"has {width}. {advice if sheet.delimiter == ',' else 'Give each column a heading'}"
            )


def _rows(path: str, text: str, delimiter: str, strict: bool) -> Iterator[Row]:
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
    for line in lines[1:] if len(lines[0].split(delimiter)) >= width > 1 else ():
        cells = line.split(delimiter)
        if len(cells) == width and any(map(is_number, cells)):
            raise ModelError(
                f"{place}: quotes make {quote(line)} part of a cell of this row, though it looks like a row. "
                "Remove the quotes if it is one, or else the line break in that cell"
            )
