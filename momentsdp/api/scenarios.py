"""The rows of a batch, in and out: values to set, and text that only labels a scenario."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from momentsdp.errors import ModelError, quote, suggestion
from momentsdp.frontend.model.source import Source
from momentsdp.frontend.model.written import expression
from momentsdp.textio.cells import label_among
from momentsdp.textio.decimals import NO_VALUE, is_number
from momentsdp.textio.headings import header_key
from momentsdp.textio.spreadsheet import read_sheet


def _is_formula(source: Source, text: str) -> bool:
    with suppress(ModelError):
        names = expression("", text).names.keys()
        return bool(names) and names <= {*source.names(), "t", "pi"}
    return False


def is_label(source: Source, heading: str, value: Any) -> bool:
    return isinstance(value, Label) or (
        isinstance(value, str)
        and heading.partition("[")[0].strip() not in source.names()
        and not (is_number(value) or (_is_formula(source, value) and suggestion(heading, source.settable_names())))
    )


class Label(str):
    """A cell of a column that is known to hold labels, whatever it looks like."""


def read_scenarios(path: Path, source: Source) -> list[dict[str, Any]]:
    names = source.settable_names()
    sheet = read_sheet(path, names, has_words=True)
    headings: dict[str, str] = {}
    columns: dict[str, list[Any]] = {}
    for heading in filter(None, sheet.header):
        matches = [heading] if heading in names else [name for name in names if header_key(name) == header_key(heading)]
        position = sheet.position(heading)
        cells = sheet.texts(position)
        if not matches and any(cell.casefold() not in NO_VALUE and is_label(source, heading, cell) for cell in cells):
            columns[heading] = list(map(Label, cells))
            continue
        if len(matches) != 1:
            cause = f"is not a parameter or state, and holds no text that could be labels.{suggestion(heading, names)}"
            raise ModelError(f"{path}: the column {quote(heading)} {cause}")
        if (name := matches[0]) in headings:
            raise ModelError(
                f"{path}: the columns {quote(headings[name])} and {quote(heading)} both set {quote(name)}; keep one"
            )
        headings[name], labels = heading, getattr(source.variables.get(name.partition("[")[0]), "labels", ())
        words = {
            cell
            for cell in set(cells)
            if label_among(cell, labels) is not None or (not is_number(cell) and _is_formula(source, cell))
        }
        columns[name] = [cell if cell in words else sheet.number(row, position) for row, cell in enumerate(cells)]
    if not sheet.rows:
        raise ModelError(f"{path}: there are no rows of values under the header")
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def job_columns(records: Sequence[dict[str, Any]]) -> dict[str, list[Any]]:
    """A label or a value whose name is taken by a figure gets its section before it."""
    figures = {key: [one.get(key) for one in records] for key in ("status", "objective", "bound", "gap")}
    figures["seconds"] = [one.get("seconds", {}).get("total") for one in records]
    figures["message"] = [one.get("message") for one in records]
    columns = {key: [one[key] for one in records] for key in ("model", "row")}
    for section in ("labels", "values"):
        for name in dict.fromkeys(name for one in records for name in one.get(section, ())):
            cells = (one.get(section, {}).get(name) for one in records)
            heading = f"{section}.{name}" if name in columns or name in figures else name
            columns[heading] = [str(cell) if isinstance(cell, list | dict) else cell for cell in cells]
    return columns | figures
