"""FILE.map.json: the model that FILE comes from, and how to read a solution of it."""

import hashlib
import json
import math
import os
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from momentsdp import examples
from momentsdp.api.map_reading import record_of, section_of
from momentsdp.arrays import Floats
from momentsdp.compiler import Compilation
from momentsdp.conic.program import ConicProgram
from momentsdp.conic.rewrite import Rewrite
from momentsdp.errors import FormatError, MomentSDPError, quote
from momentsdp.formats.files import format_of, reading
from momentsdp.frontend.language import limits
from momentsdp.frontend.loading import from_document
from momentsdp.frontend.model.document import to_document
from momentsdp.frontend.model.source import Source
from momentsdp.frontend.passes.pipeline import means_the_equation
from momentsdp.frontend.passes.unused import without_unused
from momentsdp.frontend.python_model import Model
from momentsdp.lowering.stored import Record
from momentsdp.options import Options
from momentsdp.textio.atomic import PathLike
from momentsdp.version import __version__

MAP_FORMAT = "momentsdp-map"
MAP_VERSION = 2
# A bound rests on these sections.
SUMMED = ("file", "relaxation", "substeps", "model", "reading")


@dataclass(frozen=True)
class ExportMap:
    """`staleness` says which of the model's files have changed since the export. Version 1 has no `record`."""

    model: Model
    options: Options
    cutoff: float | None
    record: Record | None
    fingerprint: list[float]
    substeps: int | None
    integrator: str | None
    staleness: str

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


def _checksum(sections: Iterable[str]) -> str:
    digest = hashlib.sha256()
    for text in sections:
        digest.update(text.encode())
    return digest.hexdigest()


def map_text(path: PathLike, source: Source, compiled: Compilation, sparsity: str, written: Rewrite) -> str:
    relaxation, known = compiled.relaxation, compiled.tightened
    file_format, stated = format_of(path), relaxation.problem.stated
    source, substeps = without_unused(source), None if stated.step is None else stated.substeps
    # The model is written as the relaxation has it, so that any reader of the map gets the same one.
    chosen: dict[str, Any] = {"substeps": substeps} if means_the_equation(source) else {}
    chosen |= {"integrator": stated.integrator} if chosen and stated.integrator != "rk4" else {}
    sections = {
        "format": MAP_FORMAT,
        "version": MAP_VERSION,
        "generator": f"momentsdp {__version__}",
        "file": {
            "format": file_format.name,
            "sense": "max" if source.maximize else "min",
            "sign": file_format.signs[source.maximize],
            "meaning": "bound = sign * the file's own optimum",
            "fingerprint": fingerprint(written.program),
        },
        "relaxation": {
            "kind": relaxation.kind,
            "order": relaxation.order,
            "form": relaxation.form,
            "tighten": known.level,
            "ceiling": known.cutoff,
            "sparsity": sparsity,
        },
        "substeps": substeps,
        "substeps_chosen": bool(chosen),
        "sources": _sources(source, Path(path).parent),
        "model": to_document(source, as_written=True) | chosen,
        "reading": section_of(Record.of(relaxation, written)),
    }
    texts = {key: json.dumps(value) for key, value in sections.items()}
    texts["checksum"] = json.dumps(_checksum(texts[key] for key in SUMMED))
    return "{\n" + ",\n".join(f' "{key}": {text}' for key, text in texts.items()) + "\n}\n"


def _digest(file: Path) -> str | None:
    try:
        return hashlib.sha256(file.read_bytes()).hexdigest() if file.is_file() else None
    except OSError:
        return None


def _sources(source: Source, folder: Path) -> dict[str, str]:
    """A digest of each file that the model was read from, by its path from the map's folder."""
    sources = {}
    for file in source.files.values():
        if file.parent != examples.FOLDER.absolute() and (digest := _digest(file)):
            with suppress(ValueError):  # on another drive
                sources[Path(os.path.relpath(file.parent.resolve() / file.name, folder.resolve())).as_posix()] = digest
    return sources


def _staleness(sources: dict[str, str], path: Path) -> str:
    """A map may be moved, so a file that is not there has not changed."""
    changed = [name for name, digest in sources.items() if _digest(path.parent / name) not in (digest, None)]
    if not changed:
        return ""
    return (
        f"{' and '.join(map(quote, changed))} {'have' if changed[1:] else 'has'} changed since the export. This answer "
        f"is for the old model and data, which {path.name} holds; export again to use the new ones."
    )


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
    if content.get("version") not in (1, MAP_VERSION):
        found = quote(content.get("version"))
        raise FormatError(
            f"{path}: the map has version {found}, and this release reads up to {MAP_VERSION}; upgrade momentsdp"
        )
    try:
        return _parse(content, path)
    except MomentSDPError as error:
        raise FormatError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, OverflowError) as error:
        raise FormatError(f"{path}: the map is damaged ({type(error).__name__}: {error})") from None


def _parse(content: dict[str, Any], path: Path) -> ExportMap:
    relaxation, has_reading = content["relaxation"], content["version"] > 1
    if has_reading and content["checksum"] != _checksum(json.dumps(content[key]) for key in SUMMED):
        raise FormatError("it was changed after the export, so it cannot be trusted; export again")
    cutoff = None if relaxation["ceiling"] is None else float(relaxation["ceiling"])
    if cutoff is not None and not math.isfinite(cutoff):
        raise ValueError("the ceiling is not finite")
    document, substeps, integrator = {**content["model"]}, None, None
    if content.get("substeps_chosen"):
        substeps, integrator = document.pop("substeps"), document.pop("integrator", "rk4")
        if type(substeps) is not int or not 1 <= substeps <= limits.SUBSTEPS:
            raise ValueError(f"the substeps are {quote(substeps)}")
    elif "step" in document:  # a map without the key was lowered with one
        document.setdefault("substeps", 1)
    return ExportMap(
        from_document(document, path.parent),
        Options(
            relaxation["kind"], relaxation["order"], relaxation["form"], sparsity=relaxation.get("sparsity", "none")
        ),
        cutoff,
        record_of(content["reading"]) if has_reading else None,
        [float(number) for number in content["file"]["fingerprint"]],
        substeps,
        integrator,
        _staleness(content.get("sources", {}), path),
    )
