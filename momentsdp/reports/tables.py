"""Results as rows of text, for terminals, notebooks and CSV files. They start from the JSON objects."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from momentsdp.errors import OptionError

Rows = list[tuple[str, str]]
Series = Mapping[str, Sequence[Any]]

SHOWN_STAGES = 200
SHOWN_IN_A_LINE = 24
PROOFS = {
    "search": "the search",
    "relaxation": "the relaxation's certified dual",
    "branching": "branching on certified bounds",
    "intervals": "interval arithmetic",
    "cells": "dynamic programming on cells",
    "cuts": "cuts from certified duals",
    "milp": "HiGHS's tree, within its tolerances",
    "ray": "a checked ray",
}


def number(value: float | str | None, digits: int = 10) -> str:
    if value is None or isinstance(value, str):
        return value or "none"
    if isinstance(value, int):
        return str(value) if abs(value) < 10**30 else f"about 10^{math.log10(abs(value)):.0f}"
    return f"{value:.{digits}g}"


def relaxation(kind: str, order: int | None, form: str | None = None) -> str:
    return kind + (f", order {order}" if order else "") + (f", {form} form" if form else "")


def _ending(result: Mapping[str, Any]) -> Rows:
    note = [("note", result["message"])] if result["message"] else []
    return [("seconds", f"{result['seconds']['total']:.2f}"), *note]


def solve_summary(result: Mapping[str, Any]) -> Rows:
    rows = [
        ("status", result["status"]),
        ("objective", number(result["objective"])),
        ("bound", number(result["bound"])),
    ]
    if result.get("evaluation"):
        error = result["standard_error"]
        rows.insert(
            2,
            (
                "evaluation",
                result["evaluation"] + (f", standard error {number(error, 2)}" if error is not None else ""),
            ),
        )
    if result["gap"] is not None:
        rows.append(("gap", number(result["gap"], 2)))
    if result["proof"] in PROOFS:
        rows.append(("proved by", PROOFS[result["proof"]]))
    rows += [
        (key.replace("_", " "), number(result[key], 2))
        for key in ("violation", "substeps", "integration_error")
        if result.get(key)
    ]
    if result.get("integrator") in ("exact", "stiff"):
        rows.append(("integrator", result["integrator"]))
    used = result["relaxation"]
    if used["kind"]:
        rows.append(
            ("relaxation", f"{relaxation(used['kind'], used['order'])}: {number(used['value'])} by {used['solver']}")
        )
    if "plans" in result:
        count = ("" if result["plan_count_exact"] else "at least ") + number(result["plan_count"])
        rows.append(
            (
                "plans",
                count + (f", {len(result['plans'])} listed" if len(result["plans"]) < result["plan_count"] else ""),
            )
        )
    return rows + _ending(result)


def tightening(result: Mapping[str, Any]) -> str:
    return (result["tighten"] or "") + ("" if result["cutoff"] is None else f" {number(result['cutoff'])}")


def bound_summary(result: Mapping[str, Any]) -> Rows:
    rows = [("status", result["status"]), ("value", number(result["value"]))]
    if result["kind"]:
        rows.append(("certified", number(result["certified"])))
        rows.append(("relaxation", relaxation(result["kind"], result["order"], result["form"])))
    if result["tighten"]:
        rows.append(("tighten", tightening(result)))
    rows.append(("solver", result["solver"]))
    rows += [(key, number(result[key])) for key in ("iterations", "substeps") if result[key]]
    if result["dimacs"]:
        rows.append(("dimacs", " ".join(number(one, 2) for one in result["dimacs"])))
    return rows + _ending(result)


def order_rows(results: Sequence[Mapping[str, Any]]) -> list[list[str]]:
    def row(one: Mapping[str, Any]) -> list[str]:
        figures = (number(one[key]) for key in ("value", "certified", "largest_block"))
        return [str(one["order"]), one["status"], *figures, tightening(one), f"{one['seconds']['total']:.2f}"]

    return [["order", "status", "value", "certified", "largest block", "tighten", "seconds"], *map(row, results)]


def size_summary(sizes: Mapping[str, Any]) -> Rows:
    blocks = ", ".join(f"{group['count']:,} of size {group['size']}" for group in sizes["blocks"])
    counts = [(key, f"{sizes[key]:,}") for key in ("variables", "equalities", "inequalities", "nonzeros")]
    return [*counts, ("blocks", blocks or "none: this is a linear program")]


def stage_rows(series: Series, digits: int = 6, index: Sequence[str] | None = None) -> list[list[str]]:
    """A header, then a row per stage; the middle of a long horizon is left out."""
    length = max(map(len, series.values()))
    series = {"": index, **series} if index else series
    stages: list[int | None] = list(range(length))
    if length > SHOWN_STAGES:
        stages[SHOWN_STAGES // 4 : -SHOWN_STAGES // 4] = [None]
    rows = [
        ["..."] * (1 + len(series))
        if stage is None
        else [str(stage), *(number(values[stage], digits) if stage < len(values) else "" for values in series.values())]
        for stage in stages
    ]
    return [["t", *series], *rows]


def plan_lines(plan: Series) -> Rows:
    def line(values: Sequence[float]) -> str:
        return " ".join(number(value, 6) for value in values[:SHOWN_IN_A_LINE]) + " ..." * (
            len(values) > SHOWN_IN_A_LINE
        )

    return [(name, line(values)) for name, values in plan.items()]


def frame_of(series: Series) -> Any:
    try:
        import pandas
    except ImportError:
        raise OptionError("to_frame needs pandas: pip install pandas") from None
    return pandas.DataFrame({name: pandas.Series(values) for name, values in series.items()}).rename_axis("t")
