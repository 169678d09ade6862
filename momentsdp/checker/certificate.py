"""Read a certificate, within limits, and refuse one that has the wrong shape. formats/certificate.md specifies it."""

import gzip
import json
import math
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from .data import Unreadable

FORMAT, VERSION = "momentsdp-certificate", 1
MOST_BYTES, MOST_ITEMS, DEEPEST, MOST_DIGITS = 2**28, 25_000_000, 12, 100
# Enclosures, terms of products, and operations of the horizon; and the moves that one layer of cells may hold.
MOST_WORK, MOST_MOVES = 2_000_000_000, 2_000_000

# A list of one shape has any length, and a tuple is a list of exactly these. Each key but `str` may be left out.
SPLIT, NUMBERS = (int, float), [float]
CELLS = {"listed": [str], "layers": [[{"cuts": {str: [SPLIT]}, "widths": NUMBERS, "slopes": [NUMBERS]}]]}
DUAL = {"ray": bool, "multipliers": [(float, [int], [int])], "squares": [([int], [[int]], [NUMBERS])]}
SHAPE = {
    "format": str,
    "version": int,
    "generator": str,
    "substeps": int,
    "integrator": str,
    "plan": {str: NUMBERS},
    "states": {str: NUMBERS},
    "policy": {str: NUMBERS},
    "values": {str: float},
    "cutoff": float,
    "degree": int,
    "splits": [SPLIT],
    "leaves": [{"dual": DUAL, "cells": CELLS}],
}


class Invalid(Exception):
    """The certificate breaks a rule."""


def require(holds: Any, rule: str, place: str, cause: str) -> None:
    if not holds:
        raise Invalid(f"{place[:200]}: {cause[:200]} (rule: {rule})")


class Meter:
    """Counts the work, and tells a listener where it has got to."""

    def __init__(self, listener: Callable[[str], None] | None = None) -> None:
        self.listener, self.work, self.place = listener, 0, "the proof"

    def at(self, place: str) -> None:
        self.place = place
        if self.listener:
            self.listener(place)

    def count(self, work: int) -> None:
        self.work += work
        if self.work % 100_000 < work:
            self.at(self.place)
        require(self.work <= MOST_WORK, "work", self.place, f"it takes more than {MOST_WORK:,} operations")


def _pieces(path: Path) -> Iterator[bytes]:
    with path.open("rb") as raw:
        stream = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        while piece := stream.read(2**20):
            yield piece


def _number(kind: type, text: str) -> Any:
    require(len(text) <= MOST_DIGITS and math.isfinite(float(text)), "digits", text[:20], "it is too long or too large")
    return kind(text)


def read_certificate(path: Path) -> dict[str, Any]:
    try:
        size = items = 0
        for piece in _pieces(path):  # measured before any of it is kept
            size, items = size + len(piece), items + sum(map(piece.count, (b",", b"[", b"{")))
            require(size <= MOST_BYTES and items <= MOST_ITEMS, "size", path.name, "it passes the limit on size")
        text = b"".join(_pieces(path))
        marks = text.translate(bytes.maketrans(b"{}", b"[]"), bytes(set(range(256)) - set(b"[]{}")))
        for _ in range(DEEPEST):
            marks = marks.replace(b"[]", b"")
        require(b"[" * DEEPEST not in marks and b"[]" not in marks, "nesting", path.name, "it is nested too deeply")
        hooks: Any = {f"parse_{kind.__name__}": lambda text, kind=kind: _number(kind, text) for kind in (int, float)}
        content = json.loads(text, parse_constant=hooks["parse_float"], **hooks)
    except (ValueError, EOFError, RecursionError, zlib.error, gzip.BadGzipFile) as error:
        content = None
        require(False, "format", path.name, f"it is cut short, or is no JSON: {error}")
    except OSError as error:
        raise Unreadable(f"cannot read {path}: {error.strerror}") from None
    is_ours = isinstance(content, dict) and (content.get("format"), content.get("version")) == (FORMAT, VERSION)
    require(is_ours, "format", path.name, f"it is no {FORMAT} of version {VERSION}")
    require_shape(content, SHAPE, "certificate")
    return content


def require_shape(value: Any, shape: Any, place: str) -> None:
    if isinstance(shape, type):
        require(type(value) in (shape, int if shape is float else None), "shape", place, f"expected {shape.__name__}")
    elif isinstance(shape, dict):
        require(type(value) is dict, "shape", place, "expected an object")
        for key, item in value.items():
            require(key in shape or str in shape, "shape", place, f"the key {key!r} is unknown")
            require_shape(item, shape.get(key, shape.get(str)), f"{place}.{key}")
    elif not (shape is SPLIT and value is None):
        shapes = shape if isinstance(shape, tuple) else shape * len(value) if type(value) is list else ()
        require(type(value) is list and len(value) == len(shapes), "shape", place, "expected another kind of list")
        for at, (item, inner) in enumerate(zip(value, shapes, strict=True)):
            if type(item) is not inner:
                require_shape(item, inner, f"{place}[{at}]")


def leaves(
    splits: list[Any], whole: Any, halves: Callable[[Any, int, float], tuple[Any, ...]], place: str
) -> Iterator[Any]:
    """The parts that a tree leaves of the whole. It lists a split, then the tree below it, then that above; or null."""
    parts = [whole]
    for split in splits:
        require(parts, "cover", place, "the tree goes on after its last leaf")
        if split is None:
            yield parts.pop()
        else:
            parts += halves(parts.pop(), *split)[::-1]
    require(not parts, "cover", place, "the tree lacks a side of a split")
