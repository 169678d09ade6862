"""A model as plain data with the keys of the model file: what TOML files and export maps hold."""

from typing import Any

import numpy as np
import tomli_w

from momentsdp.arrays import Floats
from momentsdp.language.building import exact_decimal
from momentsdp.model.declarations import Declaration, Entry, Members
from momentsdp.model.source import Source
from momentsdp.model.statement import Formula
from momentsdp.textio.atomic import PathLike, replacing

FORMAT_VERSION = 1


def plain_numbers(values: Floats) -> list[Any]:
    """As nested lists, with whole numbers as ints if all of them are."""
    whole = (values == np.rint(values)).all() and (np.abs(values) < 2**53).all()
    return (values.astype(np.int64) if whole else values + 0.0).tolist()


def to_document(source: Source) -> dict[str, Any]:
    variables = source.variables.values()
    document = {
        "version": FORMAT_VERSION,
        "name": source.name,
        "horizon": source.horizon,
        "sense": "max" if source.maximize else "min",
        "stage_cost": _entry(source.stage_cost),
        "terminal_cost": _entry(source.terminal_cost),
        "constraints": [one.text for one in source.constraints],
        "terminal_constraints": [one.text for one in source.terminal_constraints],
        "parameters": {
            name: _entry(value) if isinstance(value, Formula) else plain_numbers(value)
            for name, value in source.parameters.items()
        },
        "tables": {name: plain_numbers(values) for name, values in source.tables.items()},
        "states": {one.name: _variable(one) for one in variables if one.is_state},
        "controls": {one.name: _variable(one) for one in variables if not one.is_state},
    }
    return {key: value for key, value in document.items() if value}


def save_source(source: Source, path: PathLike) -> None:
    text = tomli_w.dumps(to_document(source))
    with replacing(path) as stream:
        stream.write(text.encode(errors="replace"))


def _entry(entry: Entry) -> int | float | str:
    if not isinstance(entry, Formula):
        return entry
    expr = entry.expr
    if expr.is_Integer and abs(expr) < 2**53:
        return int(expr)
    if expr.is_Rational and exact_decimal(float(expr)) == expr:
        return float(expr)
    return entry.text


def _variable(declaration: Declaration) -> dict[str, Any]:
    def listed(members: Members) -> list[Any]:
        return [list(map(_entry, member)) if declaration.components else _entry(member[0]) for member in members]

    formulas = {"initial": declaration.initial, "min": declaration.lower, "max": declaration.upper}
    others = {
        "integer": declaration.integer,
        "angle": declaration.angle,
        "components": list(declaration.components or ()),
        "values": listed(declaration.values or ()),
        "values_by_stage": list(map(listed, declaration.values_by_stage or ())),
        "next": declaration.next and declaration.next.text,
    }
    return {
        **{key: _entry(formula) for key, formula in formulas.items() if formula},
        **{key: value for key, value in others.items() if value},
    }
