"""A model without the data that nothing in it reads, for files that leave the user's hands."""

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from momentsdp.arithmetic.numbers import Numbers, Table
from momentsdp.frontend.model.data import Data
from momentsdp.frontend.model.declarations import LAW_KEYS, OPEN_ENDS
from momentsdp.frontend.model.source import Source
from momentsdp.frontend.model.written import Written, leaves
from momentsdp.frontend.passes.draft import names_in, read_by_laws, stage_formulas, terminal_formulas
from momentsdp.frontend.passes.pipeline import draft_of


def without_unused(source: Source) -> Source:
    """Parameters, tables and definitions are left out. A parameter's unused column keeps its place, and holds zeros."""
    used, read, lean = used_names(source, _formulas(source)), _read_inputs(source), source.copy()
    ends = (one.formulas.get(end) for one in source.variables.values() for end in (*LAW_KEYS, "penalty"))
    in_ranges = used_names(source, (one for end in ends for one in leaves(end)))  # these may leave no formula behind
    lean.parameters = {
        name: _blanked(name, value, read) if isinstance(value, Data) and name not in in_ranges else value
        for name, value in source.parameters.items()
        if name in used
    }
    lean.tables = {name: table for name, table in source.tables.items() if name in used}
    lean.definitions = {name: given for name, given in source.definitions.items() if name in used}
    lean.files = {key: file for key, file in source.files.items() if _is_read(key, used)}
    return lean


def _is_read(key: str, used: set[str]) -> bool:
    section, _, name = key.partition(".")
    return section not in ("parameters", "tables") or name in used


def read_at_the_end(source: Source) -> set[str]:
    """The names that have to have a value at t = N. What a total or a peak adds up does not."""
    ends = [
        one.formulas.get(word) for one in source.variables.values() if one.is_state for word in (*OPEN_ENDS, "penalty")
    ]
    penalties = (getattr(one, "penalty", None) for one in source.terminal_constraints)
    formulas = leaves((source.terminal_cost, *source.terminal_constraints, *penalties, *ends))
    waiting, read = [one.tree for one in formulas], set[str]()
    while waiting:
        tree = waiting.pop()
        if tree.kind == "name" and tree.detail not in read:
            read.add(tree.detail)
            waiting += [one.tree for one in leaves(source.definitions.get(tree.detail))]
        waiting += () if tree.kind == "call" and tree.detail in ("total", "peak") else tree.parts
    return read


def _formulas(source: Source) -> Iterator[Written]:
    yield from filter(
        None,
        (source.stage_cost, source.terminal_cost, source.running_cost, source.step, source.substeps, source.discount),
    )
    for rule in (*source.constraints, *source.terminal_constraints):
        yield from leaves((rule, getattr(rule, "penalty", None)))
    for declaration in filter(None, (*source.variables.values(), *(one.law for one in source.variables.values()))):
        yield from (one for given in declaration.formulas.values() for one in leaves(given))
        yield from declaration.stays.values()
        for members in (declaration.values or (), *(declaration.values_by_stage or ())):
            yield from (entry for member in members for entry in member if isinstance(entry, Written))


def used_names(source: Source, formulas: Iterable[Written]) -> set[str]:
    used: set[str] = set()
    waiting = list(formulas)
    while waiting:
        for name in waiting.pop().names.keys() - used:
            used.add(name)
            given = source.definitions.get(name) or source.parameters.get(name)
            waiting += [] if isinstance(given, Data) else leaves(given)
    return used


def _read_inputs(source: Source) -> frozenset[str]:
    draft = draft_of(source)
    stated = draft.statement
    formulas = [*stage_formulas(stated), *terminal_formulas(stated), *draft.totals.values(), draft.running_cost]
    return names_in([one for one in formulas if one]).union(
        read_by_laws(stated), stated.step.names if stated.step else ()
    )


def _blanked(name: str, data: Data, read: frozenset[str]) -> Data:
    if len(data.shape) < 2:
        return data
    numbers, is_read = data.table.numbers, [f"{name}[{column}]" in read for column in range(data.shape[1])]
    texts = {at: text for at, text in data.texts.items() if is_read[at % len(is_read)]}
    return replace(data, table=Table(name, Numbers(np.where(is_read, numbers.floats, 0), numbers.written)), texts=texts)
