"""Say why a formula has no value at a point."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import sympy

from momentsdp.arithmetic.floats import evaluate
from momentsdp.errors import ModelError, quote
from momentsdp.language.functions import Lookup, Where, symbols_of
from momentsdp.language.printer import to_text
from momentsdp.model.statement import Formula


def undefined_error(formula: Formula, point: Mapping[str, Any]) -> ModelError:
    """`point` holds one number for each name, and the tables."""
    term = _innermost_undefined(formula.expr, point)
    if isinstance(term, Lookup):
        size, index = len(point[term.args[0].name]), evaluate(term.args[1], point)
        cause = f"the table index {index:g} is out of range (whole numbers from 0 to {size - 1})"
    elif term.is_Pow and evaluate(term.base, point) == 0:
        cause = "division by zero"
    else:
        cause = "no finite real value"
    names = sorted(one.name for one in symbols_of(term) if np.ndim(point[one.name]) == 0)
    shown = [
        f"{name} = {float(point[name]):g}" for name in dict.fromkeys([*names, "t"]) if np.ndim(point.get(name, [])) == 0
    ]
    at = f" at {', '.join(shown)}" if shown else ""
    whole = "" if term == formula.expr else f" of {quote(formula.text)}"
    return ModelError(f"{formula.key}: {cause} in {quote(to_text(term))}{whole}{at}")


def _innermost_undefined(expr: sympy.Expr, point: Mapping[str, Any]) -> sympy.Expr:
    parts = expr.args
    if isinstance(expr, Where):
        parts = (parts[0], parts[1] if evaluate(parts[0], point) > 0 else parts[2])
    for part in parts:
        if not np.isfinite(evaluate(part, point)).all():
            return _innermost_undefined(part, point)
    return expr


def point_of(values: Mapping[str, Any], tables: Mapping[str, Any], faulty: Any) -> dict[str, Any]:
    """The first point at which the flags are set, from values that broadcast to their shape."""
    shape = np.shape(faulty)
    first = np.unravel_index(np.argmax(faulty), shape)
    return {name: value if name in tables else np.broadcast_to(value, shape)[first] for name, value in values.items()}
