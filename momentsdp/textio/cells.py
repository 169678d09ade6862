"""The text of a cell, and the way back."""

import datetime
import unicodedata
from collections.abc import Sequence
from typing import Any

from momentsdp.textio.text import printable

# A spreadsheet takes a CSV cell that begins with one of these for a formula.
FORMULA_STARTS = ("=", "+", "-", "@")


def cell_texts(cells: Sequence[Any]) -> list[str]:
    """Each on one line. Dates are written as 2026-12-31, with as much of the time as any of them needs."""
    times = [one for one in cells if isinstance(one, datetime.datetime | datetime.time) and one == one]
    precision = "auto" if any(one.second or one.microsecond for one in times) else "minutes"
    has_clock = precision == "auto" or any(one.hour or one.minute for one in times)

    def text(cell: Any) -> str:
        if cell is None or cell != cell:
            return ""
        if isinstance(cell, datetime.datetime):
            return cell.isoformat(" ", precision) if has_clock else cell.date().isoformat()
        if isinstance(cell, datetime.time):
            return cell.isoformat(precision)
        if isinstance(cell, float):
            return f"{cell:.15g}"  # what a spreadsheet keeps of a typed number, and shows of a computed one
        return " ".join(printable(unicodedata.normalize("NFC", str(cell))).split())

    return list(map(text, cells))


def as_plain_text(text: str) -> str:
    """For a CSV file, with the apostrophe that keeps a spreadsheet from computing it."""
    return "'" * text.lstrip().startswith(FORMULA_STARTS) + text


def label_among(text: str, labels: Sequence[str]) -> int | None:
    """Which of them a cell says. Letter case counts only where it tells two apart."""
    (text,) = cell_texts([text])
    for spelling in (text, text.removeprefix("'")):
        found = [at for at, one in enumerate(labels) if one == spelling]
        found = found or [at for at, one in enumerate(labels) if one.casefold() == spelling.casefold()]
        if len(found) == 1:
            return found[0]
    return None
