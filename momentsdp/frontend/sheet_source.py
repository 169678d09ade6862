"""Read the columns that a model file names, as in `{ csv = "data.csv", column = "demand" }`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from momentsdp.errors import ModelError, quote
from momentsdp.frontend.language.labels import Axis
from momentsdp.frontend.model.declarations import require_known_keys

if TYPE_CHECKING:
    from momentsdp.textio.spreadsheet import Sheet

KEYS = ("csv", "xlsx", "sheet", "column", "columns", "decimal", "encoding", "rows")


class Columns(NamedTuple):
    """`axes` has the headings, and each column of words beside a table, which may name its rows."""

    file: Path
    values: list[Any]
    axes: list[Axis]


def is_source(given: Any) -> bool:
    return isinstance(given, dict) and not given.keys().isdisjoint(("csv", "xlsx"))


def read_numbers(key: str, given: dict[str, Any], folder: Path, sources: list[Any], by_stage: bool) -> Columns:
    """`sources` are all of the model's, which may read other columns of that file."""
    from momentsdp.textio.decimals import is_number

    _require_well_formed(key, given)
    names, decimal, rows = _names_asked(given), given.get("decimal"), given.get("rows")
    try:
        sheet = _sheet(given, folder, _beside(given, sources), by_stage)
        columns = [sheet.column(name, decimal, complete=bool(rows)) for name in names]
    except ModelError as error:
        raise ModelError(f"{key}: {error}") from None
    for name, column in zip(names, columns, strict=True):
        if len(column) != len(columns[0]):
            counts = f"{quote(names[0])} has {len(columns[0])} values, but {quote(name)} has {len(column)}"
            raise ModelError(f"{key}: {sheet.place}: the column {counts}")
    beside = (sheet.texts(at)[: len(columns[0])] for at in (() if by_stage else sheet.unread))
    axes = [(0, texts) for texts in beside if not all(map(is_number, texts))] + [(1, names)] * ("columns" in given)
    values = list(zip(*columns, strict=True)) if "columns" in given else columns[0]
    return Columns(_file(given, folder).absolute(), values, axes)


def read_labels(key: str, given: dict[str, Any], folder: Path, sources: list[Any]) -> Columns:
    """The rows are those that a parameter in the same sheet gets: without totals, and oldest first."""
    _require_well_formed(key, given)
    if "columns" in given:
        raise ModelError(f"{key}: it takes one 'column', not 'columns'")
    twins = (
        one for one in sources if all(one.get(word) == given.get(word) for word in ("csv", "xlsx", "sheet", "rows"))
    )
    numbers = next(twins, None) if key == "index" else None
    try:
        sheet = _sheet(numbers or given, folder, _beside(given, sources), key == "index", are_labels=not numbers)
        texts = list(sheet.texts(sheet.position(given["column"])))
    except ModelError as error:
        raise ModelError(f"{key}: {error}") from None
    while texts and not texts[-1]:
        texts.pop()
    first: dict[str, int] = {}
    for text, (line, _) in zip(texts, sheet.rows, strict=False):
        if not text or first.setdefault(text, line) != line:
            cause = f"the label {quote(text)} is repeated from row {first[text]}" if text else "the label is missing"
            raise ModelError(f"{key}: {sheet.place}, row {line}, column {quote(given['column'])}: {cause}")
    return Columns(_file(given, folder).absolute(), texts, [])


def _file(given: dict[str, Any], folder: Path) -> Path:
    return folder / (given.get("csv") or given.get("xlsx", "")).replace("\\", "/")


def _beside(given: dict[str, Any], sources: list[Any]) -> list[str]:
    same = (one for one in sources if all(one.get(word) == given.get(word) for word in ("csv", "xlsx", "sheet")))
    return [name for one in same for name in _names_asked(one)]


def _sheet(given: dict[str, Any], folder: Path, others: list[str], by_stage: bool, are_labels: bool = False) -> "Sheet":
    from momentsdp.textio.series import data_of
    from momentsdp.textio.spreadsheet import read_sheet

    names, rows = _names_asked(given), given.get("rows")
    tab = given.get("sheet", "") if "xlsx" in given else None
    sheet = read_sheet(
        _file(given, folder),
        names,
        tab=tab,
        encoding=given.get("encoding"),
        rows=rows,
        others=others,
        has_keys=True,
        has_words=are_labels,
    )
    positions = list(map(sheet.position, names))
    sheet.require_rows()
    return data_of(sheet.reading([] if are_labels else positions), by_stage, given.get("decimal"), trusted=bool(rows))


def _names_asked(given: dict[str, Any]) -> list[str]:
    """The headings that a source asks for; none if they are not all text."""
    names = given.get("columns", [given.get("column")])
    return names if isinstance(names, list) and all(isinstance(name, str) for name in names) else []


def _require_well_formed(key: str, given: dict[str, Any]) -> None:
    def require(word: str, is_right: bool, expected: str) -> None:
        if word in given and not is_right:
            raise ModelError(f"{key}.{word}: expected {expected}, not {quote(given[word])}")

    require_known_keys(key, given, KEYS)
    for first, second in (("column", "columns"), ("csv", "xlsx"), ("csv", "sheet"), ("xlsx", "encoding")):
        if first in given and second in given:
            raise ModelError(f"{key}: {first!r} and {second!r} cannot go together; give one of them")
    for word in ("xlsx" if "xlsx" in given else "csv", *["column"] * ("columns" not in given)):
        if not isinstance(given.get(word), str):
            raise ModelError(f'{key}: {word!r} must be given as text: {{ csv = "data.csv", column = "demand" }}')
    encoding, rows = given.get("encoding"), given.get("rows")
    require("columns", bool(_names_asked(given)), 'a list of headers such as ["north", "south"]')
    require("sheet", isinstance(given.get("sheet"), str), 'a name such as "Demand"')
    require("decimal", given.get("decimal") in (".", ","), '"." or ","')
    require("encoding", isinstance(encoding, str) and bool(encoding), 'a name such as "cp1251"')
    is_range = isinstance(rows, list) and list(map(type, rows)) == [int, int] and 1 <= rows[0] <= rows[1]
    require("rows", is_range, "the first and the last row of data, counting from 1, such as [25, 48]")
