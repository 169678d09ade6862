"""FILE.map.json: all that `recover` needs to rebuild the relaxation that FILE holds."""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from momentsdp.api.loading import from_document
from momentsdp.arrays import Floats
from momentsdp.conic.program import ConicProgram
from momentsdp.errors import FormatError, MomentSDPError, quote
from momentsdp.formats.files import format_of, reading
from momentsdp.model.document import to_document
from momentsdp.model.model import Model
from momentsdp.model.source import Source
from momentsdp.options import Options
from momentsdp.relaxations.base import Relaxation
from momentsdp.textio.atomic import PathLike
from momentsdp.version import __version__

MAP_FORMAT = "momentsdp-map"
MAP_VERSION = 1


@dataclass(frozen=True)
class ExportMap:
    model: Model
    options: Options
    ceiling: float | None
    exact_links: bool
    fingerprint: list[float]

    def describes(self, program: ConicProgram) -> bool:
        found = fingerprint(program)
        return len(found) == len(self.fingerprint) and bool(np.allclose(found, self.fingerprint, rtol=1e-9, atol=0))


def map_path(path: PathLike) -> Path:
    return Path(f"{path}.map.json")


def fingerprint(program: ConicProgram) -> list[float]:
    """Sizes and weighted sums: unlike a hash, they survive another machine's rounding and line ends."""
    weights = np.tile(np.arange(1.0, 8), 1024)

    def checksum(values: Floats) -> float:
        pieces = (values[start : start + len(weights)] for start in range(0, len(values), len(weights)))
        return float(f"{sum((np.abs(piece) + piece / 2) @ weights[: len(piece)] for piece in pieces):.12g}")

    row_sums = program.matrix @ (1.0 + np.arange(program.variables) % 5)
    return [program.variables, len(program.offset), *map(checksum, (program.cost, program.offset, row_sums))]


def map_text(
    path: PathLike, source: Source, relaxation: Relaxation, ceiling: float | None, sparsity: str, written: ConicProgram
) -> str:
    file_format = format_of(path)
    sections = {
        "format": MAP_FORMAT,
        "version": MAP_VERSION,
        "generator": f"momentsdp {__version__}",
        "file": {
            "format": file_format.name,
            "sense": "max" if source.maximize else "min",
            "sign": file_format.signs[source.maximize],
            "meaning": "bound = sign * the file's own optimum",
            "fingerprint": fingerprint(written),
        },
        "relaxation": {
            "kind": relaxation.kind,
            "order": relaxation.order,
            "form": relaxation.form,
            "ceiling": ceiling,
            "sparsity": sparsity,
            "links": "all",
        },
        "model": to_document(source, as_written=True),
    }
    return "{\n" + ",\n".join(f' "{key}": {json.dumps(value)}' for key, value in sections.items()) + "\n}\n"


def read_map(exported: PathLike) -> ExportMap:
    path = map_path(exported)
    if not path.exists():
        raise FormatError(f"there is no {path}; `export` writes it, and it must stay beside {exported}")
    try:
        with reading(path) as stream:
            content = json.load(stream)
    except (ValueError, RecursionError) as error:
        raise FormatError(f"{path}: not valid JSON: {error}") from None
    if not isinstance(content, dict) or content.get("format") != MAP_FORMAT:
        raise FormatError(f"{path}: this is not an export map of momentsdp")
    if content.get("version") != MAP_VERSION:
        found = quote(content.get("version"))
        raise FormatError(
            f"{path}: the map has version {found}, and this release reads {MAP_VERSION}; upgrade momentsdp"
        )
    try:
        return _parse(content, path.parent)
    except MomentSDPError as error:
        raise FormatError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise FormatError(f"{path}: the map is damaged ({type(error).__name__}: {error})") from None


def _parse(content: dict[str, Any], folder: Path) -> ExportMap:
    relaxation = content["relaxation"]
    ceiling = None if relaxation["ceiling"] is None else float(relaxation["ceiling"])
    if ceiling is not None and not math.isfinite(ceiling):
        raise ValueError("the ceiling is not finite")
    return ExportMap(
        from_document(content["model"], folder),
        Options(
            relaxation["kind"], relaxation["order"], relaxation["form"], sparsity=relaxation.get("sparsity", "none")
        ),
        ceiling,
        relaxation.get("links") != "all",
        [float(number) for number in content["file"]["fingerprint"]],
    )
