"""A plan as a table with a row for each stage: alone, or as a report with its data, definitions and costs."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from momentsdp.arithmetic.numbers import Numbers
from momentsdp.arrays import Floats
from momentsdp.frontend.language.constants import nearest
from momentsdp.frontend.model.data import Data
from momentsdp.frontend.model.scope import Scope
from momentsdp.frontend.model.source import Source
from momentsdp.frontend.model.statement import FiniteSets, Statement
from momentsdp.frontend.model.written import leaves
from momentsdp.frontend.passes.pipeline import draft_of
from momentsdp.frontend.passes.stage_values import by_stage
from momentsdp.reports import tables
from momentsdp.textio.headings import header_key

Columns = dict[str, list[Any]]


def index_heading(stated: Statement, others: Sequence[str] = ()) -> str:
    heading, taken = stated.index.heading if stated.index else "", set(map(header_key, ("t", *stated.shown, *others)))
    return heading + " (label)" * (header_key(heading) in taken)


def plan_columns(stated: Statement, plan: Columns) -> Columns:
    stages = max(stated.horizon, *map(len, plan.values()))
    labels = {index_heading(stated, list(plan)): list(stated.index.texts[:stages])} if stated.index else {}
    return {"t": list(range(stages)), **labels, **plan}


def frame_of(stated: Statement, plan: Columns) -> Any:
    """An index that only came with a parameter is a column, and the rows go by t."""
    frame, index = tables.frame_of(plan), stated.index
    if index is None:
        return frame
    labels = tables.frame_of({"": index.texts if index.original is None else index.original})[""].reindex(frame.index)
    if labels.dtype.kind == "f" and index.original is not None and index.original.dtype.kind == "i":
        labels = labels.astype("Int64")
    frame.insert(0, heading := index_heading(stated, list(plan)), labels)
    return frame if index.is_adopted else frame.set_index(heading)


def report_of(source: Source, plan: Columns, numbers: Mapping[str, Sequence[float]], costs: Floats) -> Columns:
    """`numbers` is the plan without its labels. `costs` has the terminal cost last."""
    scope, stages = Scope(source), source.horizon + 1
    values = {name: scope.workshop.array(scope.resolved(name)) for name in (*source.parameters, *source.definitions)}
    series, report = _series(source, scope, numbers), dict(plan)
    for name, nodes in values.items():
        given = source.definitions.get(name)
        beside = [
            one.names for part in leaves(given) for one in scope.variables_in(part.tree) if len(one.names) == nodes.size
        ]
        elements = next(iter(beside), None) or source.labels.headings(f"parameters.{name}", nodes.size)
        for place, node in np.ndenumerate(nodes):
            element = elements[place[0]] if elements and len(place) == 1 else ", ".join(map(str, place))
            is_known = np.ones(stages, bool)
            for read in node.names - {"t"}:
                is_known &= np.isfinite(series[read].floats)
            filled = {
                one: Numbers(np.nan_to_num(series[one].floats), series[one].written) for one in node.names - {"t"}
            }
            column = np.where(is_known, by_stage(node, filled, stages), np.nan).tolist()
            is_single = name in source.parameters and not isinstance(source.parameters[name], Data)
            report[f"{name}[{element}]" if place else name] = column[: stages - is_single]
    report["stage_cost" + " (paid)" * ("stage_cost" in report)] = costs.tolist()
    has_end = any(len(one) == stages for one in plan.values()) or costs[-1] != 0
    return {name: column[: stages - (not has_end)] for name, column in report.items()}


def _series(source: Source, scope: Scope, plan: Mapping[str, Sequence[float]]) -> dict[str, Numbers]:
    """Every input that a definition can read, at t = 0..N; NaN where it has no value."""
    draft, stages = draft_of(source), source.horizon + 1
    stated, series = draft.statement, dict(draft.statement.series)
    for one in (*stated.states, *stated.controls):
        for name in one.names:
            row = list(plan[name]) * (stages if name in stated.designs else 1)
            written = one.domain.written if isinstance(one.domain, FiniteSets) else {}
            series[name] = Numbers(np.array([*row, math.nan][:stages], float), written)
    for helper, (name, lag) in scope.lags.items():
        before = list(map(nearest, draft.histories[name]))
        series[helper] = Numbers(np.concatenate([([before[0]] * lag + before)[-lag:], series[name].floats])[:stages])
    for helper, name in scope.starts.items():
        series[helper] = Numbers(np.full(stages, series[name].floats[0]))
    for helper, formula in scope.totals.items():
        terms = by_stage(formula.expr, series, source.horizon)
        end = math.fsum(terms) if scope.kinds[helper] == "total" else terms.max()
        series[helper] = Numbers(np.append(np.full(source.horizon, np.nan), end))
    return series
