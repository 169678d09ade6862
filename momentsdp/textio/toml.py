"""Read TOML, forgiving what a word processor or a non-English keyboard does to it."""

import json
import re
import secrets
import tomllib
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any

from momentsdp.errors import InputWarning, ModelError, quote
from momentsdp.textio.text import CODE_PAGES, decode_code_page, decode_unicode, read_bytes

DEEPEST = 64
STRING_OR_COMMENT = (
    r'"""(?:[^\\]|\\.)*?(?:"{3,5}|\\?\Z)'
    r"|'''.*?(?:'{3,5}|\Z)"
    r'|"(?:[^"\\\n]|\\.)*+"?'
    r"|'[^'\n]*+'?|#[^\n]*+"
)
CURLY_STRING = r"[“„”](?P<double>[^“”\n]*+)[“”]|‘(?P<single>[^‘’\n]*+)’"
PIECES = re.compile(rf"{STRING_OR_COMMENT}|{CURLY_STRING}|(?P<word>[\w\u0300-\u036f]++)|(?P<other>[^\x00-\x7f])", re.S)
NUMBER_LISTS = re.compile(rf"{STRING_OR_COMMENT}|(?P<numbers>\[[-+0-9.eE, \t\n]{{1000,}}+)\]", re.S)
# A run of digits is matched only to get past it in one step.
STRUCTURE = re.compile(
    rf"[0-9, ]{{64,}}+|{STRING_OR_COMMENT}|(?P<mark>[\[\]{{}}=])|(?P<dots>(?:\.[^.,=\[\]\n#]*+){{{DEEPEST}}})", re.S
)


def read_toml(path: Path) -> dict[str, Any]:
    data = read_bytes(path)
    text = decode_unicode(data)
    if text is None:
        text = decode_code_page(data, CODE_PAGES[0])
        advice = "read as Windows-1252; if its names look wrong, save it as UTF-8"
        warnings.warn(f"{path} is not in UTF-8 and was {advice}", InputWarning, stacklevel=1)
    try:
        return parse_toml(text)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def parse_toml(text: str) -> dict[str, Any]:
    _require_shallow(text)
    if not text.isascii():
        text = PIECES.sub(_mend, text)
    try:
        return _loads(text)
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = f": {quote(text.split(chr(10))[int(found[1]) - 1])}" if found else ""
        hint = ". An expression goes in quotes" if "Invalid value" in str(error) or "newline" in str(error) else ""
        raise ModelError(f"not valid TOML: {error}{line}{hint}") from None


def _loads(text: str) -> dict[str, Any]:
    """Long lists of plain numbers go through the JSON parser, which is fifty times faster."""
    lists: list[Any] = []
    mark = secrets.token_hex(8)

    def set_aside(piece: re.Match[str]) -> str:
        if piece["numbers"]:
            with suppress(ValueError):
                lists.append(json.loads(piece["numbers"].rstrip(", \t\n") + "]"))
                return f'["{mark}", {len(lists) - 1}' + "\n" * piece[0].count("\n") + "]"
        return piece[0]

    def put_back(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: put_back(inner) for key, inner in value.items()}
        if isinstance(value, list):
            return lists[value[1]] if value[:1] == [mark] else list(map(put_back, value))
        return value

    document = tomllib.loads(NUMBER_LISTS.sub(set_aside, text))
    return put_back(document) if lists else document


def _mend(piece: re.Match[str]) -> str:
    if piece.lastgroup in ("double", "single"):
        return f'"{piece[piece.lastgroup]}"'
    if piece.lastgroup == "word" and not piece[0].isascii():
        return f'"{piece[0]}"'  # TOML 1.0 wants accented and Greek keys in quotes
    if piece.lastgroup == "other" and piece[0] in "−–":
        return "-"
    if piece.lastgroup == "other" and (piece[0].isspace() or piece[0] in "\u200b\ufeff"):
        return " "
    return piece[0]


def _require_shallow(text: str) -> None:
    """The TOML library recurses on brackets and takes quadratic memory on dotted keys."""
    depth, assignment = 0, 0
    for piece in STRUCTURE.finditer(text):
        mark = piece["mark"]
        if mark == "=" and depth == 0:
            assignment = piece.start()
        elif mark and mark != "=":
            depth = depth + 1 if mark in "[{" else max(depth - 1, 0)
        if depth > DEEPEST or piece["dots"]:
            end = piece.start() if piece["dots"] else assignment
            key = text[text.rfind("\n", 0, end) + 1 : end].strip()
            line = text.count("\n", 0, piece.start()) + 1
            raise ModelError(f"line {line}: {quote(key)} is nested deeper than the limit of {DEEPEST} levels")
