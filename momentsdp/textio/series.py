"""From the rows of a sheet to its data: without totals or the hour that spring skips, and oldest first."""

from dataclasses import replace
from itertools import groupby

from momentsdp.errors import ModelError, quote
from momentsdp.textio.decimals import NO_VALUE
from momentsdp.textio.spreadsheet import Sheet
from momentsdp.textio.stamps import DAY, HOUR, Times, clock_change, read_times
from momentsdp.textio.summaries import counted, summaries

# A typical year of weather takes each month from another year, so a longer step back is no disorder.
LONGEST_DISORDER = 300 * DAY


def data_of(sheet: Sheet, by_stage: bool, decimal: str | None = None, trusted: bool = False) -> Sheet:
    """`by_stage` says that the rows are stages, and `trusted` that the user chose them, so a mere guess yields."""
    columns = [
        readings
        for position in sheet.unread
        if (readings := read_times(position, sheet.header[position], sheet.texts(position)))
    ]
    columns.sort(key=lambda readings: (readings[0].is_count, readings[0].cycle is not None))
    dropped = set()
    for summary in summaries(sheet, columns[0][0] if columns else None, decimal):
        if not summary.doubt:
            dropped.add(summary.row)
        elif not (summary.is_guess and trusted):
            raise ModelError(_doubt(sheet, summary.row, summary.doubt, summary.is_guess))
    dropped |= _skipped_hour(sheet, [readings[0].position for readings in columns], dropped)
    rows = [row for at, row in enumerate(sheet.rows) if at not in dropped]
    if columns and _is_newest_first(sheet, columns, by_stage):
        rows.reverse()
    return sheet if rows == sheet.rows else replace(sheet, rows=rows)


def _doubt(sheet: Sheet, row: int, doubt: str, is_guess: bool) -> str:
    count = len(sheet.rows)
    cure, otherwise = "Delete it", "label it like the other rows"
    if sheet.has_keys:
        first, last = (1, count - 1) if row == 0 else (0, row - 1)
        cure += f", or choose the data, as with {sheet.rows_key(first, last)}"
        otherwise = f"say so with {sheet.rows_key(0, count - 1)}" if is_guess else "change its label"
    place = f"{sheet.place}, row {sheet.rows[row][0]}"
    return f"{place}: this looks like a total or another summary: {doubt}. {cure}. If it is data, {otherwise}"


def _skipped_hour(sheet: Sheet, time_columns: list[int], dropped: set[int]) -> set[int]:
    """The rows without values from 02:00 to 03:00, local time, on a day when the clocks go forward."""
    if not time_columns:
        return set()
    gaps = (
        {row for row, cell in enumerate(sheet.texts(position)) if cell.casefold() in NO_VALUE or cell in "-–"}
        for position in sheet.read
    )
    empty = sorted(set.intersection(*gaps) - dropped) if sheet.read else []
    is_local = not any(zone in sheet.header[at].upper() for at in time_columns for zone in ("UTC", "GMT"))

    def change(row: int) -> tuple[bool, float | None]:
        return clock_change([sheet.texts(position)[row] for position in time_columns])

    def is_skipped(row: int) -> bool:
        is_the_day, hours = change(row) if row >= 0 else (False, None)
        return is_local and is_the_day and hours is not None and 2 <= hours < 3

    skipped: set[int] = set()
    for _, group in groupby(enumerate(empty), key=lambda pair: pair[1] - pair[0]):
        run = [row for _, row in group]
        if run[-1] == len(sheet.rows) - 1:
            break  # the column ends early
        if all(map(is_skipped, run)) and not is_skipped(run[0] - 1) and not is_skipped(run[-1] + 1):
            skipped.update(run)
            continue
        is_the_day, hours = change(run[0])
        if (is_the_day and (hours or 0) < 4) or (hours is not None and 1 <= hours < 4):
            raise ModelError(
                f"{sheet.place}, row {sheet.rows[run[0]][0]}, column {quote(sheet.header[sheet.read[0]])}: an empty "
                "cell inside the data. If the clock skipped this hour in spring, delete the row; else write its value"
            )
    return skipped


def _is_newest_first(sheet: Sheet, columns: list[list[Times]], by_stage: bool) -> bool:
    """Times that run backwards are refused, unless it is plain that the rows only need turning round."""
    likeliest = [readings[0] for readings in columns]
    moving = [times for times in likeliest if any(times.steps)]
    if not moving:
        return False
    main = moving[0]
    # A date that many rows share leaves their order to the clock beside it.
    is_coarse = 2 * main.steps.count(0) >= len(main.steps)
    finer = next((times for times in moving[1:] if times.has_clock or times.is_count), None) if is_coarse else None
    falling = next((times for times in (main, finer) if times and times.trend < 0), None)
    if falling is None:
        if by_stage and main.position == 0 and not (main.cycle or main.is_count):
            _require_order(sheet, main)
        return False
    readings = columns[likeliest.index(main)]
    is_dated = not (likeliest[0].cycle or likeliest[0].is_count)
    is_plain = (
        all(times.trend < 0 for times in (*readings, *moving) if times.position != getattr(finer, "position", None))
        and max(main.steps) < HOUR * main.has_clock + 1e-9
        and (not is_coarse or (finer is not None and finer.trend < 0))
        and not any(all(counted(sheet.texts(at))) for at in sheet.unread if sheet.header[at])
    )
    if by_stage and is_dated and is_plain:
        return True
    row = _step_back(falling, 0)
    raise ModelError(
        f"{_place(sheet, falling, row)}, so the newest row seems to come first. Sort the rows from oldest to newest; "
        "if this order is meant, delete that column"
    )


def _require_order(sheet: Sheet, times: Times) -> None:
    if any(-LONGEST_DISORDER < step <= -DAY for step in times.steps):
        raise ModelError(
            f"{_place(sheet, times, _step_back(times, DAY - 1))}, so the rows are not in order of time, or another "
            "table starts here. Sort them from oldest to newest; if this order is meant, delete that column"
        )


def _step_back(times: Times, more_than: float) -> int:
    rows = [row for row, one in enumerate(times.seconds) if one is not None]
    return next(row for row, step in zip(rows[1:], times.steps, strict=True) if step < -more_than)


def _place(sheet: Sheet, times: Times, row: int) -> str:
    column, cell = sheet.header[times.position], sheet.texts(times.position)[row]
    return f"{sheet.place}, row {sheet.rows[row][0]}: the column {quote(column)} goes back to {quote(cell)}"
