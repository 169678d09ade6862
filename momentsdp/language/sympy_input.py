"""From a user's SymPy expression to text in the model language. SymPy evaluates eagerly, so steps are sized first."""

import numbers
from decimal import Decimal
from fractions import Fraction
from math import isfinite, isnan
from typing import Any

import numpy as np
import sympy
from sympy.logic.boolalg import Boolean, BooleanAtom

from momentsdp.errors import quote
from momentsdp.language import limits
from momentsdp.language.limits import BadExpression
from momentsdp.language.parser import canonical_name
from momentsdp.language.symbolic import (
    Comparison,
    IsNonNegative,
    IsNonZero,
    IsPositive,
    IsZero,
    Lookup,
    Where,
    Word,
    symbol,
    symbols_of,
)
from momentsdp.language.sympy_printer import ModelPrinter, sympy_text

# SymPy simplifies an exact root by factorising, which does not end for an exponent such as 0.123456789.
LARGEST_EXACT_ROOT = 12

FUNCTIONS = (
    "sin",
    "cos",
    "tan",
    "cot",
    "atan",
    "asin",
    "acos",
    "tanh",
    "exp",
    "log",
    "Abs",
    "sign",
    "floor",
    "ceiling",
)
KNOWN = (sympy.Add, sympy.Mul, Where, Lookup, Comparison, Word, *(getattr(sympy, name) for name in FUNCTIONS))
PLAIN_BOOL = (
    "this is a plain bool ({}), not a relation. In Python, x == 1 compares the two objects at once; "
    "write sympy.Eq(x, 1), or sympy.Ne(x, 1) for !="
)


def expression_text(given: Any) -> str:
    if isinstance(given, Boolean) and not isinstance(given, sympy.Expr):
        return ModelPrinter().condition(condition(given))
    return sympy_text(expression(given))


def relation_texts(given: Any) -> list[str]:
    """One for a relation, and several for an `And` of them."""
    if isinstance(given, sympy.Symbol):
        return [given.name]
    if not isinstance(given, sympy.And | sympy.Rel | BooleanAtom | bool | np.bool_):
        raise BadExpression(f"expected a relation with <=, >= or ==, not {quote(given)}")
    tests = [condition(part) for part in (given.args if isinstance(given, sympy.And) else [given])]
    if not all(isinstance(test, IsZero | IsNonNegative) for test in tests):
        raise BadExpression("a constraint takes <=, >= or ==, not <, > or !=")
    return [against_zero(test) for test in tests]


def against_zero(test: Comparison) -> str:
    return f"{sympy_text(test.args[0])} {test.operator} 0"


def expression(given: Any) -> sympy.Expr:
    """With exact numbers, and only the functions of the language."""
    if isinstance(given, sympy.Expr):
        _require_small(given)
        return _checked(_translate(given))
    if isinstance(given, bool | np.bool_):
        raise BadExpression(f"expected a number or an expression, not {str(given).lower()}")
    if isinstance(given, numbers.Rational):
        return _checked(sympy.Rational(int(given.numerator), int(given.denominator)))
    if isinstance(given, numbers.Real | Decimal):
        return _exact_decimal(float(given))
    raise BadExpression(f"expected a number or an expression, not {quote(given)}")


def condition(given: Any) -> sympy.Expr:
    """1 where it holds, else 0."""
    if isinstance(given, bool | np.bool_):
        raise BadExpression(PLAIN_BOOL.format(given))
    if isinstance(given, BooleanAtom):
        return IsNonNegative(0 if given else -1)
    if isinstance(given, sympy.Rel):
        return comparison(expression(given.lhs), given.rel_op, expression(given.rhs))
    if isinstance(given, sympy.And):
        return sympy.Mul(*map(condition, given.args))
    if isinstance(given, sympy.Or):
        return sympy.Max(*map(condition, given.args), evaluate=False)
    if isinstance(given, sympy.Symbol | Lookup | Word):
        return IsNonZero(expression(given))
    if isinstance(given, sympy.Not) and isinstance(given.args[0], sympy.Symbol):
        return IsZero(expression(given.args[0]))
    if isinstance(given, sympy.Not | sympy.ITE | sympy.Xor | sympy.Implies) and given.to_nnf() != given:
        return condition(given.to_nnf())
    raise BadExpression(f"expected a condition such as x > 0, not {quote(given)}")


def comparison(left: sympy.Expr, operator: str, right: sympy.Expr) -> Comparison:
    test = {"==": IsZero, "!=": IsNonZero, ">": IsPositive, "<": IsPositive}.get(operator, IsNonNegative)
    return test(_checked(right - left if operator[0] == "<" else left - right))


def choose(test: sympy.Expr, chosen: sympy.Expr, other: sympy.Expr) -> sympy.Expr:
    if isinstance(test, IsNonNegative) and test.args[0].is_Number:
        return chosen if test.args[0] >= 0 else other
    return Where(test, chosen, other)


def power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if exponent.is_number:
        size = float(exponent)
        if abs(size) > limits.EXPONENT:
            raise BadExpression(f"an exponent is over the limit of {limits.EXPONENT:,}")
        if _bits(base) * abs(size) > limits.NUMBER_BITS or (not exponent.is_Integer and _bits(base) > 64):
            return _held(base, exponent)
        if not exponent.is_Rational or exponent.q > LARGEST_EXACT_ROOT:
            is_decimal = exponent.is_Rational and _exact_decimal(size) == exponent
            return _checked(base ** sympy.Float(size)) if is_decimal and symbols_of(base) else _held(base, exponent)
    return _checked(base**exponent)


def _held(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    return sympy.Pow(base, exponent, evaluate=False)


def _exact_decimal(number: float) -> sympy.Rational:
    if not isfinite(number):
        raise BadExpression(f"{'NaN' if isnan(number) else 'infinity'} is not a number to compute with")
    return sympy.Rational(*Fraction(repr(number)).as_integer_ratio())


def _checked(expr: sympy.Expr) -> sympy.Expr:
    if expr.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo):
        raise BadExpression("it is infinite or undefined (a division by zero?)")
    if expr.has(sympy.I):
        raise BadExpression("it is not a real number")
    if _bits(expr) > limits.NUMBER_BITS:
        raise BadExpression(f"a number in it has over {limits.NUMBER_BITS:,} binary digits, the limit")
    return expr


def _bits(expr: sympy.Expr) -> int:
    return max((max(abs(number.p), number.q).bit_length() for number in expr.atoms(sympy.Rational)), default=1)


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
        return _exact_decimal(float(expr))
    if not expr.args:
        return expr
    if isinstance(expr, sympy.Piecewise):
        *pieces, (result, always) = expr.args
        if always is not sympy.true:
            raise BadExpression("a Piecewise must end with a piece whose condition is True")
        result = _translate(result)
        for value, test in reversed(pieces):
            result = choose(condition(test), _translate(value), result)
        return result
    if isinstance(expr, sympy.Indexed):
        return Lookup(symbol(expr.base.name), *map(_translate, expr.indices))
    if not issubclass(expr.func, (*KNOWN, sympy.Pow, sympy.Min, sympy.Max, sympy.Mod)):
        raise BadExpression(f"{quote(expr)} is not part of the model language")
    arguments = [_translate(argument) for argument in expr.args]
    if expr.is_Pow:
        is_as_it_was = expr.exp.is_Integer and expr.base.is_Add and arguments[0] == expr.base
        return expr if is_as_it_was else power(*arguments)  # SymPy is slow to raise a sum to a power
    return expr.func(*arguments) if issubclass(expr.func, KNOWN) else expr.func(*arguments, evaluate=False)
