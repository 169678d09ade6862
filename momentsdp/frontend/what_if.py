"""Change a model: new values in terms of the old ones, and a shorter horizon."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from momentsdp.arithmetic.nodes import Node, substitute
from momentsdp.arithmetic.numbers import Numbers
from momentsdp.errors import ModelError, quote
from momentsdp.frontend.language.broadcasting import shape_of
from momentsdp.frontend.model.data import Data
from momentsdp.frontend.model.python_values import as_meant
from momentsdp.frontend.model.scope import Scope
from momentsdp.frontend.model.source import Source, new_source
from momentsdp.frontend.model.statement import Formula
from momentsdp.frontend.model.undefined import finite_value, undefined_error
from momentsdp.frontend.model.written import expression
from momentsdp.frontend.passes.domains import at_stage
from momentsdp.frontend.passes.stage_values import by_stage
from momentsdp.frontend.passes.unused import read_at_the_end, used_names


def in_old_values(old: Source, name: str, value: Any, changing: Collection[str]) -> Any:
    """Numbers in place of text that reads t, data by stage, an initial state or something that is `changing`.

    Other text stays a formula, and so follows later changes.
    """
    if isinstance(value, list):
        return [in_old_values(old, name, one, changing) for one in value] if _has_text(value) else value
    if not isinstance(value, str) or name.partition("[")[0] not in old.names():
        return value
    written = expression(f"the new {name}", value)
    if not written.names.keys() - {"pi"} and written.tree.kind != "comprehension":
        return value
    scope = Scope(old)
    found = scope.evaluate(written)
    nodes, shape = substitute(list(scope.workshop.array(found).flat), _initial_states(scope)), shape_of(found)
    if not shape and not found.names and used_names(old, [written]).isdisjoint(changing):
        return value
    formulas = [Formula(written.key, value, node) for node in nodes]
    for read in sorted({one for node in nodes for one in node.names}):
        if scope.kinds[read] != "data" or name not in old.parameters:
            raise ModelError(f"{written.key}: in {quote(value)}, {quote(read)} has no value before there is a plan")
    if not any(node.names for node in nodes):
        return np.array(list(map(_number, formulas)), object).reshape(shape).tolist()
    series, stages = _series(scope), old.horizon + (name in read_at_the_end(old))
    stages = min([stages, *(len(series[one]) for node in nodes for one in node.names - {"t"})])
    columns = [by_stage(node, series, stages) for node in nodes]
    for formula, column in zip(formulas, columns, strict=True):
        if not np.isfinite(column).all():
            raise undefined_error(formula, at_stage(formula.expr.names, series, int(np.argmin(np.isfinite(column)))))
    return as_meant(np.array(columns).T.reshape(stages, *shape))


def _has_text(items: list[Any]) -> bool:
    return any(isinstance(one, str) or (isinstance(one, list) and _has_text(one)) for one in items)


def _number(constant: Formula) -> Any:
    nearest = finite_value(constant)
    return nearest if constant.expr.exact is None else constant.expr.exact


def _initial_states(scope: Scope) -> dict[str, Node]:
    initial: dict[str, Node] = {}
    for state in dict.fromkeys(scope.owners.values()):
        if "initial" in state.formulas:
            elements = scope.workshop.array(scope.named(state.name))
            values = np.broadcast_to(scope.workshop.array(scope.evaluate(state.formulas["initial"])), elements.shape)
            initial |= {one.payload: value for one, value in zip(elements.flat, values.flat, strict=True)}
    return initial


def _series(scope: Scope) -> dict[str, Numbers]:
    series = {}
    for name, data in scope.source.parameters.items():
        if isinstance(data, Data):
            numbers, elements = data.table.numbers, scope.workshop.array(scope.resolved(name)).flat
            for element, column in zip(elements, np.atleast_2d(numbers.floats.T), strict=True):
                series[element.payload] = Numbers(column, numbers.written)
    return series


def cut_to(source: Source, horizon: Any) -> Source:
    """What is too short for the new horizon stays as it is, and is reported when the model is used."""
    cut, at_the_end = source.copy(), read_at_the_end(source)
    new = new_source(horizon, source.name)
    cut.horizon = stages = new.horizon
    cut.is_endless, cut.average = new.is_endless, source.average and new.is_endless
    cut.labels, cut.index = source.labels.copy(), source.index and source.index.first(stages + 1)
    for name, data in source.parameters.items():
        if isinstance(data, Data):
            cut.parameters[name] = data.taken(0, range(min(data.shape[0], stages + (name in at_the_end))))
    for name, one in source.variables.items():
        if one.values_by_stage:
            cut.variables[name] = one = replace(one, values_by_stage=one.values_by_stage[: stages + one.is_state])
        if isinstance(odds := one.formulas.get("probabilities"), tuple) and isinstance(odds[0], tuple):
            cut.variables[name] = replace(one, formulas={**one.formulas, "probabilities": odds[:stages]})
    return cut
