"""What must hold for a static model's functions to have a value, where its domains do not say so already."""

from collections.abc import Iterator

import numpy as np

from momentsdp.arithmetic.nodes import Node, needed_nodes
from momentsdp.arithmetic.tightening import Boxes
from momentsdp.frontend.language.printer import to_text
from momentsdp.frontend.model.statement import Constraint, FiniteSets, Interval, Statement


def _conditions(statement: Statement, are_finite: bool) -> Iterator[tuple[Node, str]]:
    """Each value that must be above 0, at least 0, or other than 0; on finite variables alone, or not."""
    formulas = [one.expr for one in (statement.stage_cost, *statement.constraints)]
    partial = [node for node in needed_nodes(formulas) if node.op in ("sqrt", "log", "asin", "acos", "div", "pow")]
    if statement.horizon > 1 or statement.states or statement.series or not partial:
        return
    bounds = {name: (np.float64(-np.inf), np.float64(np.inf)) for one in statement.controls for name in one.names}
    for one in statement.controls:
        if isinstance(one.domain, Interval):
            bounds[one.name] = one.domain.lower[0], one.domain.upper[0]
        elif isinstance(one.domain, FiniteSets):
            bounds |= {name: (row.min(), row.max()) for name, row in zip(one.names, one.domain.at(0).T, strict=True)}
    boxes, finite = (
        Boxes({"t": np.float64(0)}, bounds),
        {name for one in statement.controls if one.finite for name in one.names},
    )
    for node in partial:
        value, sign = node.args[node.op == "div"], {"log": ">", "div": "!="}.get(node.op, ">=")
        value = 1 - value**2 if node.op in ("asin", "acos") else value
        is_root = node.op != "pow" or (node.args[1].exact or 0) % 1
        if value.names and is_root and (value.names <= finite) == are_finite:
            low, high = boxes.range_of(value)
            if {">": low <= 0, ">=": low < -1e-9 * abs(min(high, 1)), "!=": low <= 0 <= high}[sign]:
                yield value, sign


def root_conditions(statement: Statement) -> list[Constraint]:
    """Every plan keeps these anyway. As constraints they narrow the ranges, and steer a local solver."""
    found = ((value, sign) for value, sign in _conditions(statement, are_finite=False) if sign != "!=")
    return [Constraint("a function's domain", f"{to_text(value, 60)} >= 0", value, False) for value, _ in found]


def domain_conditions(statement: Statement) -> list[str]:
    """As text, for the finite variables, at which a formula without a value would otherwise be an error."""
    found = (f"where({to_text(value)} {sign} 0, 1, 0) >= 1" for value, sign in _conditions(statement, are_finite=True))
    return [text for text in dict.fromkeys(found) if "..." not in text]
