"""The keys at the top of a model file. TOML gives any that stands further down to the [table] above it."""

import re
from collections.abc import Iterator
from typing import Any, NoReturn

from momentsdp.errors import ModelError
from momentsdp.frontend.model.declarations import KEYS
from momentsdp.frontend.sheet_source import is_source

# A user may well call a parameter "step" or "name", but hardly one of these.
NEVER_PARAMETERS = ("stage_cost", "terminal_cost", "constraints", "terminal_constraints", "sense")
INTEGRATION_KEYS = ("step", "integrator", "substeps")
# Models have had parameters of these names since before they were keys.
NEWER_KEYS = ("index", "discount", "average")
SECTIONS = ("parameters", "tables", "definitions", *KEYS)
TOP_KEYS = ("horizon", "name", *NEVER_PARAMETERS, "running_cost", *INTEGRATION_KEYS, *SECTIONS, "version", *NEWER_KEYS)
NO_FORMULAS = ("index", "name", "sense", "integrator")


def require_at_top(document: dict[str, Any], is_typed: bool) -> None:
    """Only in a file that `is_typed` is an unused name suspect: maps and jobs hold models that were accepted."""
    for section in SECTIONS:
        entries = document.get(section)
        for name, value in entries.items() if isinstance(entries, dict) else ():
            if name in TOP_KEYS and name != "index" and _is_misplaced(document, section, name, is_typed):
                is_name = section not in KEYS and name not in (*NEVER_PARAMETERS, *SECTIONS) and name != "horizon"
                _refuse(section, name, ". If it is a name of yours, no formula uses it: remove it" * is_name)
            for key in value if isinstance(value, dict) else ():
                if key in TOP_KEYS:
                    _refuse(f"{section}.{name}", key)


def _refuse(table: str, key: str, otherwise: str = "") -> NoReturn:
    raise ModelError(f"{table}.{key}: the key {key!r} belongs at the top, above the first [table]{otherwise}")


def _is_misplaced(document: dict[str, Any], section: str, name: str, is_typed: bool) -> bool:
    value = document[section][name]
    if section in KEYS:
        return not isinstance(value, dict) or (name in SECTIONS and bool(value) and not value.keys() & KEYS[section])
    if name in NEWER_KEYS and "noises" not in document and document.get("horizon") != "infinite":
        return False
    if name in SECTIONS:
        return isinstance(value, dict) and not is_source(value)
    if (name in NEVER_PARAMETERS and section != "tables") or (name == "horizon" and name not in document):
        return True
    if not is_typed or value == document.get(name) or (name in INTEGRATION_KEYS and _is_idle(document, value)):
        return False
    others = {**document, **dict.fromkeys(NO_FORMULAS), section: {**document[section], name: None}}
    return not any(re.search(rf"\b{name}\b", text) for text in _formulas(others))


def _is_idle(document: dict[str, Any], value: Any) -> bool:
    """Whether this is a number in a model that has nothing to integrate, where it can be no setting."""
    states = document.get("states")
    has_rate = isinstance(states, dict) and any(isinstance(one, dict) and "rate" in one for one in states.values())
    return not (isinstance(value, str) or has_rate or "running_cost" in document)


def _formulas(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, list) or (isinstance(value, dict) and not value.keys() & {"column", "columns"}):
        for inner in value.values() if isinstance(value, dict) else value:
            yield from _formulas(inner)
