"""A model as plain data with the keys of the model file: what TOML files and export maps hold."""

from contextlib import suppress
from typing import Any

import numpy as np
import tomli_w

from momentsdp.arithmetic.nodes import number
from momentsdp.arrays import Floats
from momentsdp.errors import ModelError
from momentsdp.frontend.language.constants import is_decimal, nearest, whole_value
from momentsdp.frontend.model.data import Data, constant_of
from momentsdp.frontend.model.declarations import FLAG_KEYS, KEYS, OPEN_ENDS, Declaration, Entry, Members
from momentsdp.frontend.model.source import ENDLESS, Source
from momentsdp.frontend.model.written import Given, Rule, Written
from momentsdp.textio.atomic import PathLike, replacing
from momentsdp.textio.outputs import require_apart, require_named_as

FORMAT_VERSION = 1


def plain_numbers(values: Floats) -> list[Any]:
    """As nested lists, with whole numbers as ints if all of them are."""
    whole = (values == np.rint(values)).all() and (np.abs(values) < 2**53).all()
    return (values.astype(np.int64) if whole else values + 0.0).tolist()


def to_document(source: Source, as_written: bool = False) -> dict[str, Any]:
    """Unless `as_written`, in the form that batch journals hash: "2*2" is 4, and a chain is split into its links."""
    writer = _Writer(source, as_written)
    document = {
        "version": FORMAT_VERSION,
        "name": source.name,
        "horizon": ENDLESS if source.is_endless else source.horizon,
        "discount": source.discount and writer.entry(source.discount),
        "average": source.average,
        "index": source.index and as_written and {"column": source.index.heading, "values": list(source.index.texts)},
        "sense": "max" if source.maximize else "min",
        "step": source.step and writer.entry(source.step),
        "integrator": source.integrator,
        "substeps": source.substeps and writer.entry(source.substeps),
        "stage_cost": writer.entry(source.stage_cost),
        "running_cost": source.running_cost and writer.entry(source.running_cost),
        "terminal_cost": writer.entry(source.terminal_cost),
        "constraints": writer.relations(source.constraints),
        "terminal_constraints": writer.relations(source.terminal_constraints),
        "parameters": {
            name: writer.data(value) if isinstance(value, Data) else writer.entry(value)
            for name, value in source.parameters.items()
        },
        "tables": {name: writer.data(values) for name, values in source.tables.items()},
        "definitions": {name: _texts(given) for name, given in source.definitions.items()},
        **{
            section: {one.name: writer.variable(one) for one in source.variables.values() if one.section == section}
            for section in KEYS
        },
    }
    return {
        key: value
        for key, value in document.items()
        if value or (key in ("step", "substeps", "discount") and value == 0)
    }


def save_source(source: Source, path: PathLike) -> None:
    require_apart([path], [file for key, file in source.files.items() if key != "model"])
    require_named_as(path, "TOML")
    text = tomli_w.dumps(to_document(source, as_written=True))
    with replacing(path) as stream:
        stream.write(text.encode(errors="replace"))


def _texts(given: Given | None) -> Any:
    return given.text if isinstance(given, Written) else list(map(_texts, given)) if given else ""


class _Writer:
    def __init__(self, source: Source, as_written: bool) -> None:
        self.source, self.as_written = source, as_written

    def entry(self, entry: Entry) -> int | float | str:
        if not isinstance(entry, Written):
            return entry
        constant = None if entry.literal is None else number(entry.literal)
        if constant is None and not self.as_written:
            with suppress(ModelError):
                constant = constant_of(entry)
        if constant is None or not is_decimal(constant):
            return entry.text
        whole = whole_value(constant)
        return whole if whole is not None and abs(whole) < 2**53 else nearest(constant)

    def entries(self, word: str, given: Given | None) -> Any:
        if given is None:
            return str(OPEN_ENDS[word])  # as text, since JSON has no infinity
        return [self.entries(word, item) for item in given] if isinstance(given, tuple) else self.entry(given)

    def data(self, data: Data) -> list[Any]:
        numbers = data.table.numbers
        floats = numbers.floats.ravel()
        texts = {at: one.text for at, one in data.texts.items() if self.as_written or floats[at] in numbers.written}
        if not texts:
            return plain_numbers(numbers.floats)
        plain = floats.copy()
        plain[list(texts)] = 0
        entries = [texts.get(at, value) for at, value in enumerate(plain_numbers(plain))]
        return np.array(entries, object).reshape(data.shape).tolist()

    def relations(self, relations: list[Written]) -> list[Any]:
        texts: list[Any] = []
        for one in relations:
            if isinstance(one, Rule):
                if one.name and texts and isinstance(last := texts[-1], dict) and last.get("name") == one.name:
                    last["holds"] = [*([last["holds"]] if isinstance(last["holds"], str) else last["holds"]), one.text]
                    continue
                keys = {"name": one.name, "holds": one.text, "penalty": one.penalty and self.entry(one.penalty)}
                texts.append({word: value for word, value in keys.items() if value is not None})
                continue
            links = None
            if not self.as_written and one.tree.kind == "chain" and len(one.tree.detail) > 1 and self._is_scalar():
                from momentsdp.frontend.language.sympy_chains import split_chain

                links = split_chain(one.tree)
            texts += links or [one.text]
        return texts

    def _is_scalar(self) -> bool:
        return not (self.source.definitions or any("size" in one.formulas for one in self.source.variables.values()))

    def variable(self, declaration: Declaration) -> dict[str, Any]:
        def listed(members: Members) -> list[Any]:
            return [list(map(self.entry, one)) if declaration.components else self.entry(one[0]) for one in members]

        moves = {word: given for word, given in declaration.formulas.items() if word in ("next", "rate")}
        others = {
            **{flag: flag in declaration.flags for flag in FLAG_KEYS},
            "components": list(declaration.components or ()),
            "distribution": declaration.distribution,
            "initial": declaration.law and self.variable(declaration.law),
            "names": list(declaration.names),
            "labels": list(declaration.labels),
            "min_dwell": {label: self.entry(one) for label, one in declaration.stays.items()},
            "values": [] if declaration.labels else listed(declaration.values or ()),
            "values_by_stage": list(map(listed, declaration.values_by_stage or ())),
            **{word: _texts(given) for word, given in moves.items()},
        }
        implied = (*moves, *["size"] * bool(declaration.names))
        formulas = {word: given for word, given in declaration.formulas.items() if word not in implied}
        return {
            **{word: self.entries(word, given) for word, given in formulas.items()},
            **{word: value for word, value in others.items() if value},
        }
