"""Decode a text file in whatever encoding an editor or spreadsheet chose."""

from collections.abc import Sequence
from pathlib import Path

from momentsdp.errors import ModelError, quote

FILE_BYTES = 64 * 2**20
WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be")
# These agree on the dashes, quotes and spaces that numbers hold, so a wrong guess among them can spoil only words.
WINDOWS = ("cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1257")
WESTERN = WINDOWS[:1]
PADDING = "\x1a\x00"  # what DOS programs and loggers leave after the last line


def read_bytes(path: Path, is_text: bool = True) -> bytes:
    try:
        with path.open("rb") as stream:
            data = stream.read(FILE_BYTES + 1)
    except (OSError, ValueError) as error:
        raise ModelError(f"cannot read {path}: {getattr(error, 'strerror', None) or error}") from None
    if len(data) > FILE_BYTES:
        raise ModelError(f"{path}: the file size is over the limit of {FILE_BYTES // 2**20} MiB")
    if is_text and data.startswith(WORKBOOK_SIGNATURES):
        raise ModelError(f"{path}: this is a workbook or an archive, not text; save it as CSV, or name it as .xlsx")
    return data


def read_text(path: Path, encoding: str | None = None, code_pages: Sequence[str] = WINDOWS) -> str:
    """The text, with plain line ends. Without an `encoding`, chardet chooses among Unicode and the `code_pages`."""
    data = read_bytes(path)
    try:
        text = data.decode(encoding) if encoding else data.decode(_guess(path, data, code_pages), errors="replace")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise ModelError(f"{path}, row {line}: this is not text in the encoding {quote(encoding)}") from None
    except (LookupError, ValueError):
        raise ModelError(f'there is no encoding {quote(encoding)}; write one such as "utf-8" or "cp1251"') from None
    return text.lstrip("\ufeff").rstrip(PADDING).replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _guess(path: Path, data: bytes, code_pages: Sequence[str]) -> str:
    import chardet

    size = max(len(data.rstrip(PADDING.encode())), 1)
    candidates = (*UNICODE, *code_pages)
    encoding = chardet.detect(data, max_bytes=size, include_encodings=candidates, compat_names=False)["encoding"]
    if encoding is None:
        raise ModelError(f"{path}: this does not look like text; save it as UTF-8")
    return encoding


def printable(text: str) -> str:
    """One line with no control characters, for comments, terminals and labels."""
    return "".join(character if character.isprintable() else " " for character in text)
