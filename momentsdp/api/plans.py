"""A user's plan, whole or in part, from a sheet or from Python."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from momentsdp.api.naming import as_numbers, by_element
from momentsdp.errors import ModelError, OptionError, quote, suggestion
from momentsdp.frontend.model.source import Source
from momentsdp.frontend.model.statement import Statement
from momentsdp.frontend.passes.fixing import Fixed
from momentsdp.reports.sheets import index_heading
from momentsdp.textio.cells import cell_texts
from momentsdp.textio.plan_file import read_cells, read_plan


def _columns(stated: Statement, plan: Any, place: str) -> dict[str, Any]:
    plan = getattr(plan, "plan", plan) if not hasattr(plan, "keys") else plan
    if not (isinstance(plan, Mapping) or hasattr(plan, "columns")):
        raise ModelError(f"{place}: expected a CSV file or a dictionary of lists by name, not {quote(plan)}")
    try:
        return by_element(plan, stated.shown)
    except (OptionError, ValueError) as error:
        raise ModelError(f"{place}: {error}") from None


def _values(stated: Statement, name: str, given: Any, place: str) -> list[float | None]:
    try:
        values = np.atleast_1d(as_numbers(stated, name, given, f"{place}: {name}"))
    except (TypeError, ValueError):
        values = np.zeros((0, 0))
    if values.ndim > 1:
        raise ModelError(f"{place}: {quote(name)} must be a list of numbers, not {quote(given)}")
    return [None if math.isnan(one) else one for one in values.tolist()]


def plan_by_name(stated: Statement, plan: Any, required: list[str], optional: list[str]) -> tuple[dict[str, Any], str]:
    """Lists with None for an empty cell, and a name for the plan in messages."""
    if isinstance(plan, str | os.PathLike):
        return read_plan(plan, required, optional, stated.labels), str(plan)
    columns = _columns(stated, plan, "plan")
    for name in required:
        if name not in columns:
            raise ModelError(f"plan: there is no column {quote(name)}.{suggestion(name, columns)}")
    return {
        name: _values(stated, name, columns[name], "plan") for name in (*required, *optional) if name in columns
    }, "plan"


def fixed_cells(source: Source, stated: Statement, plan: Any) -> Fixed:
    """The other columns of a report may stand beside them. In Python a column may also be a dictionary by stage."""
    ignored = [*source.parameters, *source.definitions, "stage_cost"]
    index = (index_heading(stated), stated.index.texts) if stated.index else None
    if isinstance(plan, str | os.PathLike):
        cells, place = read_cells(plan, stated.shown, stated.labels, ignored, index), str(plan)
    else:
        cells, place = {}, "fix"
        plan = plan.set_index("t") if "t" in getattr(plan, "columns", ()) else plan
        for name, given in _columns(stated, plan, place).items():
            if name in stated.shown:
                values = _values(stated, name, [*given.values()] if isinstance(given, Mapping) else given, place)
                keys = given.keys() if hasattr(given, "keys") else range(len(values))
                cells[name] = {_stage(stated, key): v for key, v in zip(keys, values, strict=True) if v is not None}
            elif name.partition("[")[0] not in (*ignored, "t", index and index[0]):
                raise ModelError(f"fix: {quote(name)} is no state or control.{suggestion(name, stated.shown)}")
    states = {one.name for one in stated.states}
    for name, row in cells.items():
        for stage, value in row.items():
            if stage >= stated.horizon + (name in states) or not math.isfinite(value):
                cause = "is not finite" if math.isinf(value) else f"lies beyond the horizon of {stated.horizon} stages"
                raise ModelError(f"{place}: the value of {name} at t = {stage} {cause}")
    return Fixed(cells, place)


def _stage(stated: Statement, key: Any) -> int:
    index = stated.index
    if index and index.original is not None and key in index.original:
        return int(index.original.get_loc(key))
    if index and not isinstance(key, int | np.integer) and (text := cell_texts([key])[0]) in index.texts:
        return index.texts.index(text)
    if index and key != key:  # a frame's last row has no label
        return stated.horizon
    if not isinstance(key, int | np.integer) or key < 0:
        raise ModelError(f"fix: {quote(key)} is no stage, and no label of one")
    return int(key)
