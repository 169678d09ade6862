"""Read a plan from a sheet with one row per stage, as `solve --output`, a spreadsheet or a person wrote it."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from momentsdp.errors import ModelError, quote, suggestion
from momentsdp.textio.atomic import PathLike
from momentsdp.textio.cells import label_among
from momentsdp.textio.decimals import NO_VALUE, is_number
from momentsdp.textio.headings import header_key, offer
from momentsdp.textio.series import data_of
from momentsdp.textio.spreadsheet import Sheet, read_sheet
from momentsdp.textio.stamps import instants

STAGE = "t"
Labels = Mapping[str, Sequence[str]]


def read_plan(
    path: PathLike, required: Sequence[str], optional: Sequence[str] = (), labels: Labels | None = None
) -> dict[str, list[float | None]]:
    """Each required column, and each optional one that is there, in the order t = 0, 1, ...; None for an empty cell.

    All lists have one entry per row. Other columns are not read. A column with `labels` may have those, or numbers.
    """
    names = list(dict.fromkeys([*required, *optional, STAGE]))
    sheet = read_sheet(Path(path), names if required else names[::-1], has_words=bool(labels))
    positions = _positions(sheet, names)
    for name in required:
        if name not in positions:
            others = [cell for at, cell in enumerate(sheet.header) if at not in positions.values()]
            raise ModelError(f"{path}: no column is headed {quote(name)}.{offer(name, others)}")
    sheet = _with_data(sheet, positions)
    order = _stage_order(sheet, positions.get(STAGE))
    read = (name for name in [*required, *optional] if name in positions)
    columns = {name: _numbers(sheet, positions[name], (labels or {}).get(name, ())) for name in read}
    return {name: [column[row] for row in order] for name, column in columns.items()}


def read_cells(
    path: PathLike,
    names: Sequence[str],
    labels: Labels,
    ignored: Sequence[str],
    index: tuple[str, Sequence[str]] | None,
) -> dict[str, dict[int, float]]:
    """The filled cells of a partial plan, by name and stage. A row's stage is its t, its label or its place."""
    wanted = [*names, STAGE, *([index[0]] if index else [])]
    sheet = read_sheet(Path(path), wanted, has_words=True)
    positions = _positions(sheet, wanted)
    keys = set(map(header_key, ignored))
    for at, heading in enumerate(sheet.header):
        if at in positions.values() or header_key(heading).partition("[")[0] in keys or not heading:
            continue
        cells = set(filter(None, sheet.texts(at)))
        if index and cells and cells <= set(index[1]):
            positions.setdefault(index[0], at)
        elif any(is_number(cell) or any(cell in one for one in labels.values()) for cell in cells):
            raise ModelError(f"{path}: the column {quote(heading)} is no state or control.{suggestion(heading, names)}")
    sheet = sheet.reading([at for name, at in positions.items() if name in names])
    sheet = replace(sheet, prefers_point=True) if _is_our_column(sheet) else sheet
    if STAGE in positions:
        stages = list(_rows_by_stage(sheet, positions[STAGE]))
    elif index and index[0] in positions:
        stages = [int(one) for one in _stages_by_label(sheet, positions[index[0]], index[1])]
    else:  # an empty row counts
        stages = [line - sheet.header_line - 1 for line, _ in sheet.rows]
    columns = {name: _numbers(sheet, positions[name], labels.get(name, ())) for name in names if name in positions}
    return {name: {t: v for t, v in zip(stages, row, strict=True) if v is not None} for name, row in columns.items()}


def _stages_by_label(sheet: Sheet, position: int, labels: Sequence[str]) -> list[int]:
    known, lines = {label: at for at, label in enumerate(labels)}, dict[int, int]()
    if not known.keys() >= set(sheet.texts(position)):
        known |= _stages_by_date(sheet, position, labels)
    for (line, _), cell in zip(sheet.rows, sheet.texts(position), strict=True):
        stage = known.get(cell) if cell in known else label_among(cell, labels)
        if stage is None or lines.setdefault(stage, line) != line:
            cause = (
                f"is unknown.{suggestion(cell, labels)}" if stage is None else f"is repeated from row {lines[stage]}"
            )
            raise ModelError(f"{sheet.place}, row {line}: the stage's label {quote(cell)} {cause}")
    return list(lines)


def _stages_by_date(sheet: Sheet, position: int, labels: Sequence[str]) -> dict[str, int]:
    """A spreadsheet saves dates in its own spelling."""
    cells = sheet.texts(position)
    theirs, ours = instants(cells), instants(labels)
    if not theirs or len(ours) != 1 or len(set(*ours)) < len(labels):
        return {}
    if len(theirs) > 1:
        cause = f"in dates such as {quote(cells[0])}, the day cannot be told from the month"
        raise ModelError(f"{sheet.place}, row {sheet.rows[0][0]}: {cause}. Write them like {quote(labels[0])}")
    stages = {instant: stage for stage, instant in enumerate(ours.pop())}
    return {cell: stages[one] for cell, one in zip(cells, theirs.pop(), strict=True) if one in stages}


def _with_data(sheet: Sheet, positions: dict[str, int]) -> Sheet:
    sheet.require_rows()
    sheet = sheet.reading(list(positions.values()))
    if _is_our_column(sheet):
        sheet = replace(sheet, prefers_point=True)
    return sheet if STAGE in sheet.header else data_of(sheet, by_stage=True, trusted=True)


def _is_our_column(sheet: Sheet) -> bool:
    """A column cut from one of our plans has no delimiter left to tell its decimal mark, but no padded 1.200 either."""
    return len(sheet.header) == 1 and not any(re.search(r"\.\d\d0$", cell) for cell in sheet.texts(0))


def _positions(sheet: Sheet, names: Sequence[str]) -> dict[str, int]:
    """A heading in another letter case counts only where it can mean just one of the names."""
    exact, loose = set(names), [name for name in names if name not in sheet.header]
    keys = Counter(map(header_key, loose))
    by_key = {key: name for name in loose if keys[key := header_key(name)] == 1}
    positions: dict[str, int] = {}
    for at, heading in enumerate(sheet.header):
        name = heading if heading in exact else by_key.get(header_key(heading))
        if name in positions:
            raise ModelError(f"{sheet.place}: more than one column is headed {quote(name)}")
        if name is not None:
            positions[name] = at
    return positions


def _numbers(sheet: Sheet, position: int, labels: Sequence[str] = ()) -> list[float | None]:
    def value(row: int, cell: str) -> float | None:
        if labels and (at := label_among(cell, labels)) is not None:
            return at
        if cell.casefold() in NO_VALUE:
            return None
        if labels and not is_number(cell):
            place = f"{sheet.place}, row {sheet.rows[row][0]}, column {quote(sheet.header[position])}"
            raise ModelError(f"{place}: the label {quote(cell)} is unknown. The labels are {quote(list(labels), 200)}")
        return float(sheet.number(row, position))

    return [value(*pair) for pair in enumerate(sheet.texts(position))]


def _stage_order(sheet: Sheet, position: int | None) -> Sequence[int]:
    count = len(sheet.rows)
    if position is None:
        return range(count)
    stages = _numbers(sheet, position)
    if sheet.header[position] != STAGE and set(stages) != set(range(count)):
        return range(count)  # a T that does not count the rows is some other quantity
    rows = _rows_by_stage(sheet, position)
    for stage in range(count):
        if stage not in rows:
            hint = "; the stages count from 0" if stage == 0 else ""
            raise ModelError(f"{sheet.place}: the row for t = {stage} is missing{hint}")
    return [rows[stage] for stage in range(count)]


def _rows_by_stage(sheet: Sheet, position: int) -> dict[int, int]:
    stages = _numbers(sheet, position)
    rows: dict[int, int] = {}
    for row, (stage, (line, _), cell) in enumerate(zip(stages, sheet.rows, sheet.texts(position), strict=True)):
        if stage is None or stage < 0 or not stage.is_integer():
            raise ModelError(f"{sheet.place}, row {line}: t must count the stages 0, 1, 2, ..., and is {quote(cell)}")
        if int(stage) in rows:
            first = sheet.rows[rows[int(stage)]][0]
            raise ModelError(f"{sheet.place}, row {line}: t = {int(stage)} is repeated from row {first}")
        rows[int(stage)] = row
    return rows
