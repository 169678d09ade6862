"""Turn an expression into a NumPy function, by walking its tree. No text is ever executed."""

import operator
from collections.abc import Callable, Mapping
from functools import lru_cache, reduce
from typing import Any

import numpy as np
import sympy

from momentsdp.errors import ModelError
from momentsdp.language.functions import Comparison, Lookup, Where

Values = Mapping[str, Any]
Evaluator = Callable[[Values], Any]

# Decimals are exact, so 0.1 + 0.2 == 0.3 must hold: a difference this small beside its terms is zero.
COMPARISON_TOLERANCE = 1e-14
INDEX_TOLERANCE = 1e-9

UNARY: dict[type, Callable[[Any], Any]] = {
    sympy.sin: np.sin,
    sympy.cos: np.cos,
    sympy.tan: lambda angle: _unless_pole(np.tan(angle)),
    sympy.cot: lambda angle: _unless_pole(1 / np.tan(angle)),  # SymPy writes tan(x + pi/2) this way
    sympy.atan: np.arctan,
    sympy.exp: np.exp,
    sympy.log: lambda value: np.log(np.where(value > 0, value, np.nan)),
    sympy.Abs: np.abs,
}
FOLDS: dict[type, Callable[[Any, Any], Any]] = {
    sympy.Add: operator.add,
    sympy.Mul: operator.mul,
    sympy.Min: np.minimum,
    sympy.Max: np.maximum,
}
COMPARISONS = {"==": operator.eq, "!=": operator.ne, ">": operator.gt, ">=": operator.ge}


def evaluate(expr: sympy.Expr, values: Values) -> Any:
    """The value for NumPy numbers or arrays given by name; NaN where it is undefined."""
    with np.errstate(all="ignore"):
        return evaluator(expr)(values)


def magnitude(expr: sympy.Expr, values: Values) -> Any:
    """The value with no cancellation between terms: the scale of its rounding error."""
    with np.errstate(all="ignore"):
        return measurer(expr)(values)


@lru_cache(maxsize=8192)
def evaluator(expr: sympy.Expr) -> Evaluator:
    """Like `evaluate`, for inner loops. The caller silences NumPy's warnings."""
    if expr.is_Symbol:
        return operator.itemgetter(expr.name)
    if expr.is_Number or expr.is_NumberSymbol:
        number = np.float64(float(expr))
        return lambda values: number
    parts = [evaluator(argument) for argument in expr.args]
    if expr.func in FOLDS:
        return _fold(FOLDS[expr.func], parts)
    if expr.func in UNARY:
        function, (inner,) = UNARY[expr.func], parts
        return lambda values: function(inner(values))
    if expr.is_Pow:
        return _power(expr.exp, *parts)
    if isinstance(expr, Comparison):
        return _comparison(expr, parts[0])
    if isinstance(expr, Where):
        return _choice(*parts)
    if isinstance(expr, Lookup):
        table, index = parts
        return lambda values: _look_up(table(values), index(values))
    raise ModelError(f"{expr} is not part of the model language")


def _unless_pole(tangent: Any) -> Any:
    """No float is exactly pi/2, so a pole shows only as a huge value."""
    return np.where(np.abs(tangent) < 1e14, tangent, np.nan)


def _fold(combine: Callable[[Any, Any], Any], parts: list[Evaluator]) -> Evaluator:
    if len(parts) == 2:
        first, second = parts
        return lambda values: combine(first(values), second(values))
    return lambda values: reduce(combine, (part(values) for part in parts))


def _power(exponent: sympy.Expr, base: Evaluator, power: Evaluator) -> Evaluator:
    if exponent.is_Integer and exponent > 0:
        count = int(exponent)
        return lambda values: base(values) ** count

    def raised(values: Values) -> Any:
        bottom, top = base(values), power(values)
        return np.where((bottom == 0) & (top < 0), np.nan, np.power(bottom, top))

    return raised


def _comparison(test: Comparison, difference: Evaluator) -> Evaluator:
    compare, measure = COMPARISONS[test.operator], measurer(test.args[0])

    def holds(values: Values) -> Any:
        gap = difference(values)
        gap = np.where(np.abs(gap) <= COMPARISON_TOLERANCE * measure(values), 0.0, gap)
        return np.where(np.isnan(gap), np.nan, compare(gap, 0.0))

    return holds


def _choice(condition: Evaluator, chosen: Evaluator, other: Evaluator) -> Evaluator:
    def choose(values: Values) -> Any:
        flag = condition(values)
        return np.where(flag > 0, chosen(values), np.where(flag == 0, other(values), np.nan))

    return choose


def _look_up(table: Any, index: Any) -> Any:
    nearest = np.rint(index)
    valid = (np.abs(index - nearest) <= INDEX_TOLERANCE) & (nearest >= 0) & (nearest < len(table))
    return np.where(valid, table[np.where(valid, nearest, 0).astype(np.intp)], np.nan)


@lru_cache(maxsize=8192)
def measurer(expr: sympy.Expr) -> Evaluator:
    if expr.func in FOLDS:
        combine = FOLDS[expr.func] if expr.is_Add or expr.is_Mul else np.maximum
        return _fold(combine, [measurer(argument) for argument in expr.args])
    if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
        return _power(expr.exp, measurer(expr.base), evaluator(expr.exp))
    if isinstance(expr, Where):
        return _choice(evaluator(expr.args[0]), measurer(expr.args[1]), measurer(expr.args[2]))
    if expr.func is sympy.Abs:
        return measurer(expr.args[0])
    if expr.func in (sympy.sin, sympy.cos):
        phase = measurer(expr.args[0])
        return lambda values: np.maximum(phase(values) / (2 * np.pi), 1.0)
    value = evaluator(expr)
    return lambda values: np.abs(value(values))
