"""Write columns as a CSV file or a workbook, in which text stays text."""

import csv
import io
from collections.abc import Mapping, Sequence
from itertools import zip_longest
from pathlib import Path
from typing import Any

from momentsdp.errors import FormatError
from momentsdp.textio.atomic import PathLike, replacing, require_writable
from momentsdp.textio.cells import as_plain_text
from momentsdp.textio.outputs import require_named_as
from momentsdp.textio.text import printable

Columns = Mapping[str, Sequence[Any]]
SHEET_ROWS, SHEET_COLUMNS = 2**20, 2**14


def require_table_name(path: PathLike) -> None:
    require_writable(path)
    if Path(path).suffix.lower() != ".xlsx":
        require_named_as(path, "CSV")


def write_table(path: PathLike, columns: Columns) -> None:
    """A column may end early. None and NaN are empty cells."""
    rows: list[list[Any]] = [
        list(columns),
        *([None if one != one else one for one in row] for row in zip_longest(*columns.values())),
    ]
    if Path(path).suffix.lower() == ".xlsx":
        if len(rows) > SHEET_ROWS or len(columns) > SHEET_COLUMNS:
            raise FormatError(f"cannot write {path}: the table is too large for a workbook; end the name in .csv")
        content = _workbook(rows)
    else:
        text = io.StringIO()
        plain = ([as_plain_text(one) if isinstance(one, str) else one for one in row] for row in rows)
        csv.writer(text, lineterminator="\n").writerows(plain)
        content = text.getvalue().encode(errors="replace")
    with replacing(path) as stream:
        stream.write(content)


def _workbook(rows: list[list[Any]]) -> bytes:
    import openpyxl
    from openpyxl.cell import WriteOnlyCell
    from openpyxl.utils import get_column_letter

    book, stream = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet("Sheet1")
    sheet.freeze_panes = "A2"
    for at, column in enumerate(zip(*rows[:100], strict=True), start=1):
        widest = max(len(one) for one in column if isinstance(one, str))
        sheet.column_dimensions[get_column_letter(at)].width = min(max(widest + 2, 10), 60)

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, printable(value))
        text.data_type = "s"
        return text

    for row in rows:
        sheet.append(list(map(cell, row)))
    book.save(stream)
    return stream.getvalue()
