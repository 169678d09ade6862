"""A JSON Lines file that records are appended to, and that survives being cut off in the middle of one."""

import json
from pathlib import Path
from typing import Any, Self

from momentsdp.errors import FormatError


class Journal:
    def __init__(self, path: Path, key: str) -> None:
        """`records` holds the latest record for each value of `key`."""
        self._path = path
        self.records: dict[str, dict[str, Any]] = {}
        try:
            self._stream = path.open("a+b")
        except OSError as error:
            raise FormatError(f"cannot write {path}: {error.strerror}") from None
        self._stream.seek(0)
        line = b"\n"
        for number, line in enumerate(self._stream.readlines(), start=1):
            try:
                record = json.loads(line) if line.strip() else None
                if record is not None:
                    self.records[record[key]] = record
            except (ValueError, KeyError, TypeError):
                opening = b'{"' + key.encode()
                if line.endswith(b"\n") or line[: len(opening)] != opening[: len(line)]:
                    self._stream.close()
                    raise FormatError(f"{path}, line {number}: this is not a results file; name another") from None
                self._stream.truncate(self._stream.tell() - len(line))
                return
        if not line.endswith(b"\n"):
            self._stream.write(b"\n")

    def append(self, record: dict[str, Any]) -> None:
        try:
            self._stream.write(json.dumps(record, allow_nan=False).encode() + b"\n")
            self._stream.flush()
        except OSError as error:
            raise FormatError(f"cannot write {self._path}: {error.strerror}") from None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stream.close()
