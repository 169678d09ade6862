"""Decode a text file in whatever encoding an editor or spreadsheet chose."""

import codecs
from pathlib import Path

from momentsdp.errors import ModelError

FILE_BYTES = 64 * 2**20
BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
CODE_PAGES = ("cp1252", "cp1250", "cp1253", "cp1251", "cp850", "mac_roman")


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as stream:
            data = stream.read(FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > FILE_BYTES:
        raise ModelError(f"{path}: the file size is over the limit of {FILE_BYTES // 2**20} MiB")
    if data.startswith(WORKBOOK_SIGNATURES):
        raise ModelError(f"{path}: this is a workbook or an archive, not text; save it as CSV")
    return data


def decode_unicode(data: bytes) -> str | None:
    """The text, or None if the bytes are in a code page, which no file declares."""
    encoding = next((name for mark, name in BYTE_ORDER_MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data.count(0) * 4 > len(data):
        encoding = "utf-16-be" if data[0::2].count(0) > data[1::2].count(0) else "utf-16-le"
    try:
        return _tidy(data.decode(encoding or "utf-8"))
    except UnicodeDecodeError:
        return None


def decode_code_page(data: bytes, code_page: str) -> str:
    return _tidy(data.removeprefix(codecs.BOM_UTF8).decode(code_page, errors="replace"))


def _tidy(text: str) -> str:
    return text.lstrip("\ufeff").rstrip("\x1a\x00").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def printable(text: str) -> str:
    """One line with no control characters, for comments, terminals and labels."""
    return "".join(character if character.isprintable() else " " for character in text)
