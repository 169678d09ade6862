"""Read a sheet of an .xlsx workbook as the text that it would have with tabs between its cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from functools import lru_cache
from itertools import zip_longest
from pathlib import Path
from typing import Any

from momentsdp.errors import ModelError, quote, suggestion
from momentsdp.textio.cells import cell_texts
from momentsdp.textio.text import FILE_BYTES, read_bytes

SUFFIXES = (".xlsx", ".xlsm")
# Empty cells count, up to the last one in each row that holds anything.
MOST_CELLS = 5_000_000
UNCOMPUTED = "=no stored value"


def is_workbook(path: Path) -> bool:
    return path.suffix.lower() in SUFFIXES


def sheet_text(path: Path, sheet: str | None) -> str:
    """Each row keeps its number. Without a name it is the first sheet that is not hidden."""
    data = read_bytes(path, is_text=False)
    try:
        return _rendered(data, sheet)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None
    except Exception as error:  # the library has no class of its own for a damaged file
        raise ModelError(f"{path}: this is no .xlsx workbook, or it is damaged or has a password ({error})") from None


@lru_cache(maxsize=2)
def _rendered(data: bytes, sheet: str | None) -> str:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if sum(one.file_size for one in archive.infolist()) > FILE_BYTES:
            raise ModelError(f"unpacked, the workbook's size is over the limit of {FILE_BYTES // 2**20} MiB")
        # A program that cannot compute a formula stores 0 for it, and asks that the workbook be computed on loading.
        is_stale = b'fullCalcOnLoad="1"' in archive.read("xl/workbook.xml")
    with warnings.catch_warnings(action="ignore"):  # about styles and extensions
        rows, cells = [], 0
        for stored, typed in zip(_rows(data, sheet, True), _rows(data, sheet, False), strict=True):
            rows.append([_value(*pair, is_stale) for pair in zip(stored, typed, strict=True)])
            if (cells := cells + len(stored) + 1) > MOST_CELLS:
                raise ModelError(f"the sheet's size is over the limit of {MOST_CELLS:,} cells")
    if len(rows) * max(map(len, rows), default=0) > MOST_CELLS:
        raise ModelError(f"the sheet's size is over the limit of {MOST_CELLS:,} cells")
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(zip(*map(_texts, zip_longest(*rows)), strict=True))
    return text.getvalue()


def _rows(data: bytes, name: str | None, as_values: bool) -> Iterator[Any]:
    import openpyxl

    with closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=as_values)) as book:
        sheets: Any = [
            one for one in book.worksheets if one.title == name or (not name and one.sheet_state == "visible")
        ]
        sheets = sheets or [one for one in book.worksheets if name and one.title.strip().casefold() == name.casefold()]
        if not sheets:
            known = f"{suggestion(name or '', book.sheetnames)} Its sheets are {quote(book.sheetnames, 200)}"
            raise ModelError(f"there is no sheet {quote(name)}.{known}")
        sheets[0].reset_dimensions()  # some programs state them wrongly
        yield from sheets[0].iter_rows()


def _value(stored: Any, typed: Any, is_stale: bool) -> Any:
    is_missing = (stored.value is None and stored.data_type != "str") or (is_stale and stored.value == 0)
    if typed.data_type == "f" and is_missing:
        return UNCOMPUTED
    return int(stored.value) if isinstance(stored.value, bool) else stored.value


def _texts(column: tuple[Any, ...]) -> list[str]:
    """A number with three decimals gets a fourth, so that its point cannot pass for a thousands separator."""
    pairs = zip(column, cell_texts(column), strict=True)
    return [text + "0" * bool(isinstance(cell, float) and re.search(r"\.\d{3}$", text)) for cell, text in pairs]
