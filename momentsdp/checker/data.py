"""Read a model file and its sheets. Only plain ones are taken, which cannot be read in two ways."""

import csv
import re
import tomllib
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from pathlib import Path
from typing import Any

NUMBER = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
DATE = re.compile(r"[0-9]{4}-[0-9]{2}(-[0-9]{2}([T ][0-9]{2}:[0-9]{2}(:[0-9]{2})?)?)?")
ADVICE = "If momentsdp reads this model, `ms.load(path).save(copy)` writes it out plainly, with its data."


class Unreadable(Exception):
    """The model, or a file, cannot be read. That says nothing of the proof."""


@contextmanager
def reading(place: str) -> Iterator[None]:
    try:
        yield
    except (
        OSError,
        ValueError,
        LookupError,
        TypeError,
        AttributeError,
        ArithmeticError,
        RecursionError,
        csv.Error,
    ) as error:
        cause = f"{error} is missing or unknown" if isinstance(error, KeyError) else error
        raise Unreadable(f"{place}: {cause}. {ADVICE}") from None


def require_keys(table: dict[str, Any], known: str | list[str]) -> None:
    if unknown := table.keys() - set(known.split() if isinstance(known, str) else known):
        raise ValueError(f"the key {min(unknown)!r} is unknown to the checker")


def read_document(path: Path) -> dict[str, Any]:
    """With the sheets' columns written in. Decimals stay as they were typed."""
    with reading(str(path)):
        document = tomllib.loads(path.read_text("utf-8-sig"), parse_float=Decimal)
        sections = [document.get(key, {}) for key in ("parameters", "tables")]
        sheets = [
            (section, name, one) for section in sections for name, one in section.items() if isinstance(one, dict)
        ]
        declared = [one for key in ("states", "controls", "variables") for one in document.get(key, {}).values()]
        lists = [one[word] for one in declared for word in ("names", "labels") if word in one]
    for section, name, given in sheets:
        with reading(f"{path}: {name}"):
            require_keys(given, "csv column columns")
            in_use = {word for *_, one in sheets if one["csv"] == given["csv"] for word in _headings(one)}
            words = _headings(given)
            for names in (one for one in lists if {str(n).casefold() for n in one} == {w.casefold() for w in words}):
                words = sorted(words, key=lambda word: [str(one).casefold() for one in names].index(word.casefold()))
            rows = [[Decimal(row[word]) for word in words] for row in _rows(path.parent / given["csv"], in_use)]
            section[name] = rows if "columns" in given else [row[0] for row in rows]
    return document


def _headings(given: dict[str, Any]) -> list[str]:
    return given.get("columns") or [given["column"]]


def _rows(path: Path, in_use: set[str]) -> list[dict[str, str]]:
    with path.open(encoding="utf-8-sig", newline="") as stream:
        header, *lines = [[cell.strip() for cell in line] for line in csv.reader(stream) if line]
    rows = [dict(zip(header, line, strict=True)) for line in lines]
    if len(set(header)) < len(header) or not all(NUMBER.fullmatch(c) or DATE.fullmatch(c) for r in lines for c in r):
        raise ValueError(f"{path} has more than headings, numbers and dates as 2026-12-31")
    labels = [
        [Decimal(c) if NUMBER.fullmatch(c) else c for word, c in row.items() if word not in in_use] for row in rows
    ]
    if labels[-1] < labels[0]:
        raise ValueError(f"the rows of {path} may run newest first")
    return rows
