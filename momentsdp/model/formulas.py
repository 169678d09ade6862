"""From whatever the user gives (text, a number, a SymPy expression) to a `Formula`."""

import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from decimal import Decimal
from typing import Any

import numpy as np
import sympy
from sympy.logic.boolalg import BooleanAtom

from momentsdp.arithmetic.floats import UNARY, evaluate
from momentsdp.arrays import Floats
from momentsdp.errors import ModelError, quote
from momentsdp.language import building, limits
from momentsdp.language.building import BadExpression
from momentsdp.language.functions import Comparison, IsNonNegative, IsZero, Lookup, Where, symbol, symbols_of
from momentsdp.language.parser import canonical_name, parse_expression, parse_relations
from momentsdp.language.printer import to_text
from momentsdp.model.statement import Constraint, Formula

PLAIN_BOOL = (
    "this is a plain {}, not a relation. In Python, x == 1 compares the two objects at once; "
    "write sympy.Eq(x, 1), or sympy.Ne(x, 1) for !="
)


@contextmanager
def blamed_on(key: str, given: Any) -> Iterator[None]:
    shown = f" in {quote(given)}" if isinstance(given, str) else ""
    try:
        yield
    except BadExpression as error:
        cause, _, hint = str(error).partition(". ")
        raise ModelError(f"{key}: {cause}{shown}{'. ' + hint if hint else ''}") from None
    except (RecursionError, OverflowError):
        raise ModelError(f"{key}: the expression is too large or too deeply nested{shown}") from None


def formula(key: str, given: Any) -> Formula:
    with blamed_on(key, given):
        if isinstance(given, str):
            return Formula(key, given, parse_expression(given))
        expr = _from_python(given)
        return Formula(key, to_text(expr), expr)


def constraints(key: str, given: Any) -> list[Constraint]:
    """One constraint, or several for a chain such as `0 <= x <= 1`."""
    with blamed_on(key, given):
        if isinstance(given, str):
            tests = parse_relations(given)
        elif isinstance(given, bool | np.bool_):
            raise BadExpression(PLAIN_BOOL.format(f"bool ({given})"))
        elif isinstance(given, sympy.And):
            tests = [_condition(part) for part in given.args]
        elif isinstance(given, sympy.Rel | BooleanAtom):
            tests = [_condition(given)]
        else:
            raise BadExpression(f"expected a relation with <=, >= or ==, not {quote(given)}")
        if not all(isinstance(test, IsZero | IsNonNegative) for test in tests):
            raise BadExpression("a constraint takes <=, >= or ==, not <, > or !=")
    as_written = isinstance(given, str) and len(tests) == 1
    return [
        Constraint(
            key,
            given if as_written else f"{to_text(test.args[0])} {test.operator} 0",
            test.args[0],
            isinstance(test, IsZero),
        )
        for test in tests
    ]


def where(condition: Any, chosen: Any, other: Any) -> sympy.Expr:
    """`chosen` where the condition holds, else `other`; the condition is on finite variables and data."""
    with blamed_on("where", None):
        if isinstance(condition, bool | np.bool_):
            raise BadExpression(PLAIN_BOOL.format(f"bool ({condition})"))
        return building.choose(_condition(condition), _from_python(chosen), _from_python(other))


def is_list(given: Any) -> bool:
    """Lists, tuples, ranges, arrays and their kin; not text, tables or scalars."""
    return hasattr(given, "__len__") and not isinstance(given, str | bytes | dict) and _has_length(given)


def _has_length(given: Any) -> bool:
    return getattr(given, "ndim", 1) > 0


def number_list(key: str, given: Any) -> Floats:
    """A list of numbers or constant expressions, as floats."""
    if not is_list(given) or isinstance(given, set | frozenset):
        raise ModelError(f"{key}: expected a list of numbers, not {quote(given)}")
    limits.require_within(key, "the length", len(given), limits.HORIZON + 1)
    items = given.tolist() if hasattr(given, "tolist") else list(given)
    if set(map(type, items)) <= {int, float}:
        with blamed_on(key, None):
            values = np.array(items, dtype=float)
        if np.isfinite(values).all():
            return values
    return np.array([_constant(f"{key}[{position}]", item) for position, item in enumerate(items)], float)


def _constant(key: str, given: Any) -> float:
    if type(given) is float and np.isfinite(given):
        return given
    entry = formula(key, given)
    if symbols_of(entry.expr):
        raise ModelError(f"{key}: expected a number or a constant expression, not {quote(entry.text)}")
    return float(evaluate(entry.expr, {}))


def _from_python(given: Any) -> sympy.Expr:
    if isinstance(given, sympy.Expr):
        _require_small(given)
        return building.checked(_translate(given))
    if isinstance(given, bool | np.bool_):
        raise BadExpression(f"expected a number or an expression, not {str(given).lower()}")
    if isinstance(given, numbers.Rational):
        return building.checked(sympy.Rational(int(given.numerator), int(given.denominator)))
    if isinstance(given, numbers.Real | Decimal):
        return building.exact_decimal(float(given))
    raise BadExpression(f"expected a number or an expression, not {quote(given)}")


def _require_small(expr: sympy.Basic) -> None:
    level, nodes = [expr], 0
    for _ in range(3 * limits.NESTING):
        nodes += len(level)
        if nodes > limits.EXPRESSION_NODES:
            raise BadExpression(f"it has more than the limit of {limits.EXPRESSION_NODES:,} nodes")
        level = [argument for node in level for argument in node.args]
    if level:
        raise BadExpression(f"it is nested deeper than the limit of {limits.NESTING} levels")


def _translate(expr: sympy.Expr) -> sympy.Expr:
    if expr.is_Symbol:
        return symbol(canonical_name(expr.name))
    if expr.is_Float:
        return building.exact_decimal(float(expr))
    if not expr.args:
        return expr
    if isinstance(expr, sympy.Piecewise):
        *pieces, (result, always) = expr.args
        if always is not sympy.true:
            raise BadExpression("a Piecewise must end with a piece whose condition is True")
        result = _translate(result)
        for value, condition in reversed(pieces):
            result = building.choose(_condition(condition), _translate(value), result)
        return result
    if isinstance(expr, sympy.Indexed) and len(expr.indices) == 1:
        return Lookup(symbol(expr.base.name), _translate(expr.indices[0]))
    known = (sympy.Add, sympy.Mul, sympy.Pow, sympy.Min, sympy.Max, Where, Lookup, Comparison, *UNARY)
    if not issubclass(expr.func, known):
        raise BadExpression(f"{quote(expr)} is not part of the model language")
    arguments = [_translate(argument) for argument in expr.args]
    if expr.is_Pow:
        return building.power(*arguments)
    if expr.func in (sympy.Min, sympy.Max):
        return building.extreme(expr.func, arguments)
    return expr.func(*arguments)


def _condition(given: Any) -> sympy.Expr:
    if isinstance(given, BooleanAtom):
        return IsNonNegative(0 if given else -1)
    if isinstance(given, sympy.Rel):
        return building.comparison(_from_python(given.lhs), given.rel_op, _from_python(given.rhs))
    if isinstance(given, sympy.And):
        return sympy.Mul(*map(_condition, given.args))
    if isinstance(given, sympy.Or):
        return building.extreme(sympy.Max, [_condition(part) for part in given.args])
    if isinstance(given, sympy.Not | sympy.ITE | sympy.Xor | sympy.Implies) and given.to_nnf() != given:
        return _condition(given.to_nnf())
    raise BadExpression(f"expected a condition such as x > 0, not {quote(given)}")
