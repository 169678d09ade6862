"""Build a model from a file, a bundled example, or plain data with the keys of the model file."""

import os
from pathlib import Path
from typing import Any

from momentsdp.errors import ModelError, quote, suggestion
from momentsdp.examples import example_names, example_path
from momentsdp.frontend.model.ampl.document import read_nl
from momentsdp.frontend.model.declarations import KEYS, require_known_keys
from momentsdp.frontend.model.document import FORMAT_VERSION
from momentsdp.frontend.model.source import Source, new_source
from momentsdp.frontend.model.stage_index import stage_index
from momentsdp.frontend.passes.definedness import domain_conditions
from momentsdp.frontend.passes.pipeline import statement_of
from momentsdp.frontend.python_model import Model, model_of, source_of
from momentsdp.frontend.sheet_source import is_source, read_labels, read_numbers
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
    sheets = [value for value in given if isinstance(value, dict)]

    def data(section: str, name: str, value: Any) -> Any:
        if isinstance(value, dict):
            key = f"{section}.{name}"
            source.files[key], value, axes = read_numbers(key, value, folder, sheets, by_stage=section == "parameters")
            source.labels.note_sheet(key, axes)
        return value

    def drawn(key: str, law: dict[str, Any]) -> dict[str, Any]:
        """With the columns that it names."""
        law = dict(law)
        for word in (one for one in ("values", "probabilities") if is_source(law.get(one))):
            source.files[f"{key}.{word}"], law[word], _ = read_numbers(
                f"{key}.{word}", law[word], folder, [*sheets, law[word]], True
            )
        return law

    def words(key: str, value: Any) -> Any:
        if is_source(value):
            source.files[key], value, _ = read_labels(key, value, folder, sheets)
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
            listed = {word: words(f"{section}.{name}.{word}", keywords.get(word)) for word in ("names", "labels")}
            keywords = drawn(f"{section}.{name}", keywords) if section == "noises" else keywords
            if isinstance(start := keywords.get("initial"), dict):
                listed["initial"] = drawn(f"{section}.{name}.initial", start)
            source.add_variable(section, name, keywords | listed)
    if (index := document.get("index")) is not None:
        heading = index.get("column") if isinstance(index, dict) else None
        source.index = stage_index(index["values"] if heading and "values" in index else words("index", index), heading)
    sense = document.get("sense", "min")
    if sense not in ("min", "max"):
        raise ModelError(f'sense: expected "min" or "max", not {quote(sense)}')
    costs = document.get("stage_cost", 0), document.get("terminal_cost", 0), document.get("running_cost")
    source.set_objective(*costs, maximize=sense == "max")
    source.set_weights(document.get("discount"), document.get("average", False))
    source.set_integration(*map(document.get, INTEGRATION_KEYS))
    for key in ("constraints", "terminal_constraints"):
        _add_constraints(source, key, document.get(key, []))
    statement_of(source)
    return model_of(source)


def _section(document: dict[str, Any], key: str) -> dict[str, Any]:
    section = document.get(key, {})
    if not isinstance(section, dict):
        raise ModelError(f"{key}: expected a table, [{key}], not {quote(section)}")
    return section


def _add_constraints(source: Source, key: str, given: Any) -> None:
    for position, item in enumerate(given if isinstance(given, list) else [given]):
        place, keys = f"{key}[{position}]", item if isinstance(item, dict) else {"holds": item}
        require_known_keys(place, keys, ("name", "holds", "penalty"))
        if "holds" not in keys:
            raise ModelError(f"{place}: the key 'holds' is missing, as in {{ holds = \"x <= 1\", penalty = 2 }}")
        texts = keys["holds"] if isinstance(item, dict) and isinstance(keys["holds"], list) else [keys["holds"]]
        if not all(isinstance(text, str) for text in texts):
            raise ModelError(f'{place}: expected text such as "x <= 1", not {quote(keys["holds"])}')
        source.add_constraints(key, texts, keys.get("name"), keys.get("penalty"))
