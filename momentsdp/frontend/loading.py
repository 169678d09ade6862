"""Build a model from a file, a bundled example, or plain data with the keys of the model file."""

import os
from pathlib import Path
from typing import Any

from momentsdp.errors import ModelError, quote, suggestion
from momentsdp.examples import example_names, example_path
from momentsdp.frontend.csv_source import names_asked, read_source
from momentsdp.frontend.model.ampl.document import read_nl
from momentsdp.frontend.model.declarations import KEYS, require_known_keys
from momentsdp.frontend.model.document import FORMAT_VERSION
from momentsdp.frontend.model.model import Model, model_of, source_of
from momentsdp.frontend.model.source import new_source
from momentsdp.frontend.passes.definedness import domain_conditions
from momentsdp.frontend.passes.pipeline import statement_of
from momentsdp.frontend.top_keys import INTEGRATION_KEYS, NEVER_PARAMETERS, TOP_KEYS, require_at_top
from momentsdp.textio.atomic import PathLike
from momentsdp.textio.toml import read_toml


def load(path: PathLike) -> Model:
    """Read a TOML model file, an AMPL .nl file, or the bundled example of that name."""
    if not isinstance(path, str | os.PathLike):
        raise ModelError(f"expected the path of a model file, not {quote(path)}")
    file, encoding = Path(path), None
    if not os.path.isfile(file) and str(path) in example_names():
        file, encoding = example_path(str(path)), "utf-8"
    elif not os.path.exists(file):
        hint = suggestion(str(path), example_names())
        raise ModelError(f"{path}: there is no such file, and no bundled example of that name.{hint}")
    is_nl = file.suffix.lower() == ".nl"
    document = read_nl(file, NEVER_PARAMETERS) if is_nl else read_toml(file, encoding)
    try:
        model = from_document({"name": file.stem, **document}, file.parent, file)
        if is_nl:  # as for the solvers that such a file is meant for, a point where a function has no value is left out
            source_of(model).add_constraints("constraints", domain_conditions(statement_of(source_of(model))))
        return model
    except ModelError as error:
        raise ModelError(f"{path}: {error}") from None


def from_document(document: dict[str, Any], folder: Path, file: Path | None = None) -> Model:
    version = document.get("version", FORMAT_VERSION)
    if version != FORMAT_VERSION:
        raise ModelError(f"version: this release reads version {FORMAT_VERSION}, not {quote(version)}")
    require_known_keys("", document, TOP_KEYS)
    require_at_top(document, is_typed=file is not None)
    if "horizon" not in document:
        raise ModelError("horizon: the key is missing")
    source = new_source(document["horizon"], document.get("name", ""))
    if file:
        source.files["model"] = file.absolute()
    given = [*_section(document, "parameters").values(), *_section(document, "tables").values()]
    csv_sources = [value for value in given if isinstance(value, dict)]

    def data(section: str, name: str, value: Any) -> Any:
        if isinstance(value, dict):
            key = f"{section}.{name}"
            source.labels.note_columns(key, names_asked(value))
            source.files[key], value = read_source(key, value, folder, csv_sources, by_stage=section == "parameters")
        return value

    for name, value in _section(document, "parameters").items():
        source.set_parameter(source.new_name("parameters", name), data("parameters", name, value))
    for name, value in _section(document, "tables").items():
        source.set_table(source.new_name("tables", name), data("tables", name, value))
    for name, value in _section(document, "definitions").items():
        source.set_definition(source.new_name("definitions", name), value)
    for section, keys in KEYS.items():
        for name, keywords in _section(document, section).items():
            require_known_keys(f"{section}.{name}", keywords, keys)
            source.add_variable(section, name, keywords)
    sense = document.get("sense", "min")
    if sense not in ("min", "max"):
        raise ModelError(f'sense: expected "min" or "max", not {quote(sense)}')
    costs = document.get("stage_cost", 0), document.get("terminal_cost", 0), document.get("running_cost")
    source.set_objective(*costs, maximize=sense == "max")
    source.set_integration(*map(document.get, INTEGRATION_KEYS))
    for key in ("constraints", "terminal_constraints"):
        source.add_constraints(key, _relations(document, key))
    statement_of(source)
    return model_of(source)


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
