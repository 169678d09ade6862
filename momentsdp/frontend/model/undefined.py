"""Say why a formula has no value at a point."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from momentsdp.arithmetic import exact
from momentsdp.arithmetic.floats import FLOATS
from momentsdp.arithmetic.nodes import Node, as_node, unrolled
from momentsdp.arithmetic.program import Program, Rules
from momentsdp.errors import ModelError, quote
from momentsdp.frontend.language.constants import sign_of
from momentsdp.frontend.language.printer import spoken_name, to_text
from momentsdp.frontend.model.statement import Formula

# For each node, its value as a float, or None where it has none.
Traced = dict[Node, float | None]


def finite_value(formula: Formula) -> float:
    """The nearest float to a constant, which must have one."""
    if not math.isfinite(value := exact.rounded(formula.expr)[0]):
        raise undefined_error(formula, {})
    return value


def require_constants_defined(formula: Formula, checked: set[Node]) -> None:
    """Refuse a constant without a value, or a constant zero as a divisor, unless a `where` guards it."""
    stack = [formula.expr]
    while stack:
        node = stack.pop()
        if node not in checked:
            checked.add(node)
            if node.op == "div" and node.names and not node.args[1].names and sign_of(node.args[1]) == 0:
                raise undefined_error(formula, {}, 1 / node.args[1])
            if node.names:
                stack += node.args[:1] if node.op == "where" else node.args
            elif not math.isfinite(exact.rounded(node)[0]):
                raise undefined_error(formula, {}, node)


def undefined_error(formula: Formula, point: Mapping[str, float | Node], part: Node | None = None) -> ModelError:
    """`point` has a number for each input: a constant node, or a float that stands for its shortest decimal.

    With `part`, only that part of the formula is searched, and only its inputs are needed.
    """
    (part,) = unrolled([part or formula.expr])
    program = Program([part], into_constants=True)
    floats = {name: _float(point[name]) for name in (*program.inputs, "t") if name in point}
    values = _in_exact_arithmetic(program, point, floats)
    if values is None or values[part] is not None:
        values = _in_floats(program, floats)
    term = _innermost_undefined(part, values)
    if term.op == "lookup" and (index := values[term.args[0]]) is not None:
        last = len(term.payload.numbers) - 1
        cause = f"the table index {index:.15g} is out of range (whole numbers from 0 to {last})"
    elif term.op in ("div", "pow") and values[term.args[term.op == "div"]] == 0:
        cause = "division by zero"
    else:
        cause = "no finite real value"
    parts = Program([term], into_constants=True).nodes
    named = {one.payload: exact.rounded(one)[0] for one in parts if one.op == "named"}
    shown = dict(sorted({**named, **{name: floats[name] for name in term.names - {"t"}}}.items()))
    shown |= {"t": floats["t"]} if "t" in floats else {}
    at = ", ".join(f"{spoken_name(name)} = {value:g}" for name, value in list(shown.items())[-12:])
    text = quote(formula.text if term is formula.expr and not term.names and not named else to_text(term))
    whole = "" if term is formula.expr or text == quote(formula.text) else f" of {quote(formula.text)}"
    return ModelError(f"{formula.key}: {cause} in {text}{whole}{' at ' * bool(at)}{at}")


def _float(value: float | Node) -> float:
    return exact.rounded(value)[0] if isinstance(value, Node) else float(value)


def _in_exact_arithmetic(program: Program, point: Mapping[str, Any], floats: Mapping[str, float]) -> Traced | None:
    def trace(rules: Rules) -> Traced:
        inputs = {name: exact.constant(as_node(_plain(point[name]))) for name in program.inputs}
        values = program.trace(rules, inputs)
        return {node: None if one is None else _nearest(one) for node, one in zip(program.nodes, values, strict=True)}

    if all(math.isfinite(floats[name]) for name in program.inputs):
        with suppress(exact.Undecided):
            return exact.settled(trace)
    return None


def _plain(value: Any) -> float | Node:
    return value if isinstance(value, Node) else float(value)


def _nearest(value: exact.Exact) -> float:
    return 0.0 if exact.sign(value) == 0 else exact.to_float(value)


def _in_floats(program: Program, floats: Mapping[str, float]) -> Traced:
    with np.errstate(all="ignore"):
        values = program.trace(FLOATS, {name: np.float64(value) for name, value in floats.items()})
    return {node: float(one) if np.isfinite(one) else None for node, one in zip(program.nodes, values, strict=True)}


def _innermost_undefined(term: Node, values: Traced) -> Node:
    while True:
        parts = term.args
        if term.op == "where":
            parts = (parts[0], parts[1] if values[parts[0]] else parts[2])
        inner = next((part for part in parts if values.get(part, 0) is None), None)
        if inner is None:
            return term
        term = inner


def point_of(values: Mapping[str, Any], faulty: Any) -> dict[str, float]:
    """The first point at which the flags are set, from values that broadcast to their shape."""
    shape = np.shape(faulty)
    first = np.unravel_index(np.argmax(faulty), shape)
    return {name: float(np.broadcast_to(value, shape)[first]) for name, value in values.items()}
