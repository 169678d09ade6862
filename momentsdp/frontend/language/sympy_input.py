"""From a user's SymPy expression to text in the model language. SymPy evaluates eagerly, so steps are sized first."""

import numbers
from collections.abc import Callable
from decimal import Decimal
from typing import Any

import numpy as np
import sympy
from sympy.logic.boolalg import Boolean, BooleanAtom

from momentsdp.errors import quote
from momentsdp.frontend.language import limits
from momentsdp.frontend.language.constants import exact_value
from momentsdp.frontend.language.folded import is_residue, meant, shortest
from momentsdp.frontend.language.limits import BadExpression
from momentsdp.frontend.language.parser import canonical_name
from momentsdp.frontend.language.symbolic import (
    Comparison,
    IsNonNegative,
    IsNonZero,
    IsPositive,
    IsZero,
    Kept,
    Lookup,
    Loop,
    Where,
    Word,
    quoted,
    symbol,
)
from momentsdp.frontend.language.sympy_printer import ModelPrinter, sympy_text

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
KNOWN = (sympy.Add, sympy.Mul, Where, Lookup, Comparison, Word, Kept, Loop, *(getattr(sympy, one) for one in FUNCTIONS))


def _angle(y: sympy.Expr, x: sympy.Expr) -> sympy.Expr:
    upright = sympy.sign(y) * sympy.pi / 2
    if x == 0:
        return upright
    slope, half_turn = sympy.atan(y / x), Where(IsNonNegative(y), sympy.pi, -sympy.pi)
    return Where(IsPositive(x), slope, Where(IsZero(x), upright, slope + half_turn))


# SymPy's functions that the language spells with others.
SPELLED_OUT: dict[Any, Callable[..., sympy.Expr]] = {
    sympy.sinh: lambda x: (sympy.exp(x) - sympy.exp(-x)) / 2,
    sympy.cosh: lambda x: (sympy.exp(x) + sympy.exp(-x)) / 2,
    sympy.asinh: lambda x: sympy.log(x + sympy.sqrt(x**2 + 1)),
    sympy.acosh: lambda x: Kept(sympy.log(x + sympy.sqrt(x**2 - 1))),
    sympy.atanh: lambda x: Kept(sympy.log((1 + x) / (1 - x))) / 2,
    sympy.atan2: _angle,
    sympy.Heaviside: lambda x, at_zero=sympy.S.Half: Where(IsPositive(x), 1, Where(IsZero(x), at_zero, 0)),
}
PLAIN_BOOL = (
    "this is a plain bool ({}), not a relation. On what SymPy's own functions return, == compares the two objects at "
    "once; write sympy.Eq(a, b), or sympy.Ne(a, b) for !="
)


def bare(given: Any) -> Any:
    """The SymPy object behind a view that a user holds."""
    return given._sympy_() if isinstance(given, sympy.Basic) and hasattr(given, "_sympy_") else given


def is_condition(given: Any) -> bool:
    """A symbol is a Boolean to SymPy too."""
    return isinstance(given, Boolean) and not isinstance(given, sympy.Expr)


def exact_number(given: Any) -> sympy.Rational:
    if isinstance(given, sympy.Float) and is_residue(given := float(given)):
        raise BadExpression(
            f"SymPy has left {given:.3g} of floats that cancel. Use momentsdp's functions or NumPy's in place of "
            "SymPy's, or sympy.Rational for those numbers"
        )
    value = exact_value(given)
    if not isinstance(given, numbers.Rational | Decimal):
        value = meant(float(shortest(given)))
    return sympy.Rational(value.numerator, value.denominator)


def expression_text(given: Any) -> str:
    if is_condition(given):
        return ModelPrinter().condition(condition(given))
    return sympy_text(expression(given))


def relation_texts(given: Any) -> list[str]:
    """One for a relation, and several for an `And` of them."""
    if isinstance(given := bare(given), sympy.Symbol):
        return [_translate(given).name]
    if not isinstance(given, sympy.And | sympy.Rel | BooleanAtom | bool | np.bool_):
        raise BadExpression(f"expected a relation with <=, >= or ==, not {quote(given)}")
    tests = [condition(part) for part in (given.args if isinstance(given, sympy.And) else [given])]
    if not all(isinstance(test, IsZero | IsNonZero | IsNonNegative) for test in tests):
        raise BadExpression("a constraint takes <=, >=, == or !=, not < or >")
    return [against_zero(test) for test in tests]


def against_zero(test: Comparison) -> str:
    return f"{sympy_text(test.args[0])} {test.operator} 0"


def expression(given: Any) -> sympy.Expr:
    """With exact numbers, and only the functions of the language."""
    if is_condition(given := bare(given)):
        return Where(condition(given), 1, 0)
    if isinstance(given, sympy.Expr):
        _require_small(given)
        return _checked(_translate(given))
    return quoted(given) if isinstance(given, str) else exact_number(given)


def condition(given: Any) -> sympy.Expr:
    """1 where it holds, else 0."""
    if isinstance(given := bare(given), bool | np.bool_):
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
            return Kept(_held(base, exponent))
    return _checked(base**exponent)


def _held(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    return sympy.Pow(base, exponent, evaluate=False)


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
    if expr.is_Dummy:
        raise BadExpression(f"the Dummy {quote(expr.name)} is none of the model's variables, whatever its name")
    if expr.is_Symbol:
        return symbol(canonical_name(expr.name) if expr.name[:1] not in "'\"“" else expr.name)
    if expr.is_Float:
        return exact_number(expr)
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
    if isinstance(expr, sympy.Idx):
        return _translate(expr.label)
    if isinstance(expr, sympy.Sum | sympy.Product):
        return _loops(expr)
    if isinstance(expr, Kept) and expr.args[0].is_Pow:
        return Kept(_held(*map(_translate, expr.args[0].args)))
    if expr.func in SPELLED_OUT:
        return SPELLED_OUT[expr.func](*map(_translate, expr.args))
    if not issubclass(expr.func, (*KNOWN, sympy.Pow, sympy.Min, sympy.Max, sympy.Mod)):
        raise BadExpression(f"{quote(expr)} is not part of the model language")
    arguments = [_translate(argument) for argument in expr.args]
    if expr.is_Pow:
        is_as_it_was = expr.exp.is_Integer and expr.base.is_Add and arguments[0] == expr.base
        return expr if is_as_it_was else power(*arguments)  # SymPy is slow to raise a sum to a power
    return expr.func(*arguments) if issubclass(expr.func, KNOWN) else expr.func(*arguments, evaluate=False)


def _loops(expr: sympy.Sum | sympy.Product) -> sympy.Expr:
    """The outermost loop's counter gets a name that nothing inside has."""
    *inner, (counter, first, last) = expr.limits
    if (last - first + 1).is_negative:
        raise BadExpression(f"{quote(expr)} counts downwards")
    element = expr.func(expr.function, *inner) if inner else expr.function
    taken = {one.name for one in expr.atoms(sympy.Symbol)}
    name = symbol(next(name for at in range(len(taken) + 1) if (name := f"i{at}") not in taken))
    word = symbol("sum" if isinstance(expr, sympy.Sum) else "prod")
    return Loop(word, _translate(element.xreplace({counter: name})), name, _translate(first), _translate(last + 1))
