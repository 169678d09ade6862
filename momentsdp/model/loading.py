"""Build a model from a file, a bundled example, or plain data with the keys of the model file."""

import os
from pathlib import Path
from typing import Any

from momentsdp.errors import ModelError, quote, suggestion
from momentsdp.examples import example_names, example_path
from momentsdp.model.binding import bind
from momentsdp.model.declarations import CONTROL_KEYS, STATE_KEYS, require_known_keys
from momentsdp.model.document import FORMAT_VERSION
from momentsdp.model.model import Model, source_of
from momentsdp.textio.atomic import PathLike
from momentsdp.textio.spreadsheet import read_sheet
from momentsdp.textio.toml import read_toml

TOP_KEYS = (
    "horizon",
    "name",
    "sense",
    "stage_cost",
    "terminal_cost",
    "constraints",
    "terminal_constraints",
    "parameters",
    "tables",
    "states",
    "controls",
    "version",
)


def load(path: PathLike) -> Model:
    """Read a TOML model file, or the bundled example of that name."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"expected the path of a model file, not {quote(path)}")
    file = Path(path)
    if not os.path.isfile(file) and str(path) in example_names():
        file = example_path(str(path))
    elif not os.path.exists(file):
        hint = suggestion(str(path), example_names())
        raise ModelError(f"{path}: there is no such file, and no bundled example of that name.{hint}")
    document = read_toml(file)
    try:
        return from_document({"name": file.stem, **document}, file.parent)
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def from_document(document: dict[str, Any], folder: Path) -> Model:
    version = document.get("version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise ModelError(f"version: this release reads version {FORMAT_VERSION}, not {quote(version)}")
    require_known_keys("", document, TOP_KEYS)
    if "horizon" not in document:
        raise ModelError(f"horizon: the key is missing.{_misplaced(document, 'horizon')}")
    model = Model(document["horizon"], document.get("name", ""))
    for name, value in _section(document, "parameters").items():
        if name in ("stage_cost", "terminal_cost", "constraints", "terminal_constraints", "sense"):
            raise ModelError(f"parameters.{name}: this key belongs at the top, above the first [table]")
        model.parameter(name, _data(f"parameters.{name}", value, folder))
    for name, value in _section(document, "tables").items():
        model.table(name, _data(f"tables.{name}", value, folder))
    for section, keys, add in (("states", STATE_KEYS, model.state), ("controls", CONTROL_KEYS, model.control)):
        for name, keywords in _section(document, section).items():
            for key in set(TOP_KEYS).intersection(keywords if isinstance(keywords, dict) else ()):
                raise ModelError(f"{section}.{name}: the key {key!r} belongs at the top, above the first [table]")
            require_known_keys(f"{section}.{name}", keywords, keys)
            add(name, **keywords)
    sense = document.get("sense", "min")
    if sense not in ("min", "max"):
        raise ModelError(f'sense: expected "min" or "max", not {quote(sense)}')
    set_objective = model.maximize if sense == "max" else model.minimize
    set_objective(document.get("stage_cost", 0), document.get("terminal_cost", 0))
    model.require(_relations(document, "constraints"))
    model.require(_relations(document, "terminal_constraints"), terminal=True)
    bind(source_of(model))
    return model


def _misplaced(document: dict[str, Any], key: str) -> str:
    inside = any(isinstance(value, dict) and key in value for value in document.values())
    return " It belongs at the top, above the first [table]." if inside else ""


def _section(document: dict[str, Any], key: str) -> dict[str, Any]:
    section = document.get(key, {})
    if not isinstance(section, dict):
        raise ModelError(f"{key}: expected a table, [{key}], not {quote(section)}")
    return section


def _relations(document: dict[str, Any], key: str) -> list[str]:
    given = document.get(key, [])
    relations = given if isinstance(given, list) else [given]
    for position, relation in enumerate(relations):
        if not isinstance(relation, str):
            raise ModelError(f'{key}[{position}]: expected text such as "x <= 1", not {quote(relation)}')
    return relations


def _data(key: str, value: Any, folder: Path) -> Any:
    if not isinstance(value, dict):
        return value
    require_known_keys(key, value, ("csv", "column", "decimal"))
    for word in ("csv", "column"):
        if not isinstance(value.get(word), str):
            raise ModelError(f'{key}: {word!r} must be given as text: {{ csv = "data.csv", column = "demand" }}')
    if value.get("decimal") not in (None, ".", ","):
        raise ModelError(f'{key}.decimal: expected "." or ",", not {quote(value["decimal"])}')
    path = folder / value["csv"].replace("\\", "/")
    try:
        return read_sheet(path, [value["column"]]).column(value["column"], value.get("decimal"))
    except ModelError as error:
        raise ModelError(f"{key}: {error}") from None
