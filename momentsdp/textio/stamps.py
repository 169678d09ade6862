"""Read the dates and times that label a sheet's rows, as far as is needed to tell which way they run."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, date, datetime
from functools import cached_property, lru_cache
from itertools import pairwise

from momentsdp.textio.decimals import is_number

HOUR, DAY = 3600, 86400
YEAR = 365 * DAY
SAMPLE = 24
LONGEST_STAMP = 80
CLOCK = re.compile(r"(?<![\d:])(\d\d?)[:h](\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]\.?m\b)?", re.I)
DOTTED_CLOCK = re.compile(r"(?<=\d{4} )(\d\d?)\.(\d\d)(?:\.(\d\d))?()$")
DOTTED_MONTH = re.compile(r"\d\d\.(19|20)\d\d")
QUANTITY = re.compile(r"[%€$£°]|\d[.,]\d+ ?(k?W|[mMtT])$")
OFFSET = re.compile(r"(?:Z|UTC|GMT|(?<=\d)[+-]\d\d:?\d\d)$")
# In the languages of western Europe, without accents. Three letters of one are enough.
MONTHS = (
    "january januar janner janvier enero gennaio janeiro januari",
    "february februar fevrier febrero febbraio fevereiro februari",
    "march marz mrz mars marzo marco maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro",
)
WEEKDAYS = (
    "monday montag lundi lunes",
    "tuesday dienstag mardi martes",
    "wednesday mittwoch mercredi miercoles",
    "thursday donnerstag jeudi jueves",
    "friday freitag vendredi viernes",
    "saturday samstag samedi sabado",
    "sunday sonntag dimanche domingo",
)
# Bare numbers are times only under such a heading.
YEAR_HEADING = re.compile(r"year|jahr|annee|ano|anno|jaar")
PERIOD_HEADING = re.compile(r"hour|day|week|month|stunde|tag|woche|monat|heure|jour|semaine|mois|hora|dia|semana|mes")
NUMBERED_PERIOD = re.compile(rf"(?i)(?:{PERIOD_HEADING.pattern}|q|w|kw|cw) ?([0-9]{{1,4}})")
TIME_HEADING = re.compile(r"date|time|stamp|datum|fecha|epoch|unix|\bts\b|zeit|month|monat|period")

# The orders of year, month and day; "md" and "dm" have no year, and "m" and "w" are a month or weekday by name.
ORDERS = ("ymd", "dmy", "mdy", "ym", "my", "md", "dm", "m", "w", "")
CYCLES = {"md": YEAR, "dm": YEAR, "m": YEAR, "w": 7 * DAY, "": DAY}
FILLERS = ("t", "m", "de", "st", "nd", "rd", "th", "年", "月", "日")
LEAP_YEAR = 2000


def plain_words(text: str) -> list[str]:
    """In lower case and without accents."""
    return re.findall(r"[^\W\d_]+", re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text.casefold())))


@dataclass(frozen=True)
class Times:
    """One way to read a column, in seconds; None where a cell is no time. Times without a year come round again."""

    position: int
    seconds: list[float | None]
    cycle: int | None = None
    has_clock: bool = False
    is_count: bool = False

    @cached_property
    def steps(self) -> list[float]:
        """From each time to the next; on a cycle, 23:00 to 00:00 is forward, and so is 06:00 to 22:00."""
        steps = [after - before for before, after in pairwise(one for one in self.seconds if one is not None)]
        if not self.cycle:
            return steps
        cycle = self.cycle
        return [step + cycle * (step < -0.45 * cycle) - cycle * (step > 0.75 * cycle) for step in steps]

    @cached_property
    def trend(self) -> int:
        """Negative if the great majority of steps go back."""
        return 2 * sum(step > 0 for step in self.steps) - sum(step < 0 for step in self.steps)


def read_times(position: int, heading: str, cells: Sequence[str]) -> list[Times]:
    """Each way to read most of the cells as times; first the one with the smallest steps, which is the likeliest."""
    words = " ".join(plain_words(heading))
    sample = [cell for cell in cells[:: len(cells) // SAMPLE + 1] if cell]
    if 2 * sum(bool(NUMBERED_PERIOD.fullmatch(cell)) for cell in sample) > len(sample):
        found = map(NUMBERED_PERIOD.fullmatch, cells)
        return [Times(position, [one and float(one[1]) for one in found], is_count=True)]
    if 2 * sum(map(str.isdecimal, sample)) > len(sample):
        if PERIOD_HEADING.fullmatch(words):
            return [Times(position, [_whole(cell) for cell in cells], is_count=True)]
        cells = [_spelled_out(cell, words) for cell in cells] if _may_be_time(words) else []
        sample = cells[:: len(cells) // SAMPLE + 1]
    elif 2 * sum(is_number(cell) and not DOTTED_MONTH.fullmatch(cell) for cell in sample) > len(sample):
        return []
    parts = list(map(_parts, sample))
    # 3/4 and 1-2 are dates only if the heading says so.
    may_lack_year = TIME_HEADING.search(words) or any(
        plain_words(day) or clock or day[-1:] == "." for day, clock in parts
    )
    orders = [order for order in ORDERS if may_lack_year or order not in ("md", "dm")]
    counts = {order: sum(_seconds(*one, order) is not None for one in parts) for order in orders}
    if 2 * max(counts.values()) <= len(sample):
        return []
    has_clock = any(clock is not None for _, clock in parts)
    parts = list(map(_parts, cells))
    readings = [
        Times(position, [_seconds(day, clock, order) for day, clock in parts], CYCLES.get(order), has_clock)
        for order, count in counts.items()
        if count == max(counts.values())
    ]
    fewest = min(one.seconds.count(None) for one in readings)
    readings = [one for one in readings if one.seconds.count(None) == fewest]
    return sorted(readings, key=lambda one: (sum(map(abs, one.steps)), -one.trend))


def instants(cells: Sequence[str]) -> set[tuple[float | None, ...]]:
    """Each way to read all the cells as whole dates in one order, with no time zone."""
    parts = [("", None) if OFFSET.search(cell) else _parts(cell) for cell in cells]
    readings = (tuple(_seconds(*one, order) for one in parts) for order in ORDERS[:3])
    return {reading for reading in readings if None not in reading}


def is_stamp(cell: str) -> bool:
    return any(_seconds(*_parts(cell), order) is not None for order in ORDERS)


def clock_change(cells: Sequence[str]) -> tuple[bool, float | None]:
    """Whether the row's date is one on which clocks go forward, and its local time of day in hours, if it has one."""
    local = [_parts(cell) for cell in cells if not OFFSET.search(cell)]
    days = (_day(text, order) for text, _ in local for order in ORDERS[:3])
    hours = next((clock / HOUR for _, clock in local if clock is not None), None)
    return any(_springs_forward(date.fromordinal(day)) for day in days if day), hours


def _springs_forward(day: date) -> bool:
    """In Europe, North America, New Zealand or Australia."""
    weeks = {3: (*range(25, 32), *range(8, 15)), 9: range(24, 31), 10: range(1, 8)}
    return day.isoweekday() == 7 and day.day in weeks.get(day.month, ())


def _whole(cell: str) -> float | None:
    return float(cell) if cell.isdecimal() else None


def _may_be_time(heading: str) -> bool:
    return bool(YEAR_HEADING.fullmatch(heading) or TIME_HEADING.search(heading))


def _spelled_out(cell: str, heading: str) -> str:
    """2031, 203102, 20310211, 203102111900 or Unix time, as ISO writes it."""
    if re.fullmatch(r"1\d{9}(\d{3})?", cell):
        return datetime.fromtimestamp(int(cell[:10]), UTC).isoformat()
    found = re.fullmatch(r"((?:19|20)\d\d)(\d\d)?(\d\d)?(\d\d)?(\d\d)?(\d\d)?", cell)
    if not found or not (found[2] or YEAR_HEADING.fullmatch(heading)):
        return ""
    return "{}-{}-{} ".format(*found.groups("01")) + "{3}:{4}:{5}".format(*found.groups("00")) * bool(found[4])


def _parts(cell: str) -> tuple[str, float | None]:
    """The text of the date, and the time of day. Of a span, its start."""
    clock = CLOCK.search(cell) or DOTTED_CLOCK.search(cell)
    if clock is None:
        return cell.partition(" - ")[0], None
    hours, minutes, seconds, half = clock.groups()
    hour = int(hours) % 12 + 12 * (half[0] in "pP") if half else int(hours)
    rest = cell[: clock.start()] or "".join(re.findall(r" \d+[-./]\d+[-./]\d+$", cell))
    return rest, hour * HOUR + int(minutes) * 60 + float(seconds or 0)


def _seconds(text: str, clock: float | None, order: str) -> float | None:
    if not order:
        return None if text else clock
    day = _day(text, order)
    return None if day is None else day * DAY + (clock or 0)


@lru_cache(maxsize=4096)
def _day(text: str, order: str) -> int | None:
    """The day's number, if the text is a date with its parts in this order."""
    if len(text) > LONGEST_STAMP or QUANTITY.search(text):
        return None
    numbers = re.findall(r"[0-9]+", text)
    words = [word for word in plain_words(text) if word not in FILLERS]
    if order == "w":
        return None if numbers or len(words) != 1 else next(_named(words[0], WEEKDAYS), None)
    if words in (["q"], ["w"], ["kw"], ["cw"]):
        return _period(numbers, 91 if words == ["q"] else 7) if order == "ym" else None
    if words and numbers and (len(words[0]) == 2 or any(_named(words[0], WEEKDAYS))) and len(words + numbers) > 3:
        words = words[1:]
    months = [next(_named(word, MONTHS), 0) for word in words]
    if len(numbers) + len(months) != len(order) or len(months) > 1 or (order == "m" and not months):
        return None
    given = dict(zip(order.replace("m", "") if months else order, numbers, strict=True))
    year = given.get("y", str(LEAP_YEAR))
    if len(year) == 4 or (len(year) == 2 and (months or len(order) == 3)):
        with suppress(ValueError, OverflowError):
            full_year = int(year) if len(year) == 4 else 1970 + (int(year) - 70) % 100
            day = date(full_year, months[0] if months else int(given["m"]), int(given.get("d", 1)))
            return day.toordinal() if 1900 <= full_year < 2200 else None
    return None


def _period(numbers: list[str], days: int) -> int | None:
    """A quarter or a week of a year, as in `Q3 2031` or `2031-W07`."""
    if len(numbers) != 2:
        return None
    count, year = sorted(map(int, numbers))
    return date(year, 1, 1).toordinal() + (count - 1) * days if 1900 <= year < 2200 else None


def _named(word: str, names: Sequence[str]) -> Iterator[int]:
    for number, spellings in enumerate(names, start=1):
        if len(word) >= 3 and f" {word}" in f" {spellings}":
            yield number
