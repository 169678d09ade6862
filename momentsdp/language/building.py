"""Build SymPy nodes from untrusted input. SymPy evaluates eagerly, so each step is sized first."""

import math
from collections.abc import Callable
from fractions import Fraction

import sympy

from momentsdp.arithmetic.floats import evaluate
from momentsdp.language import limits
from momentsdp.language.functions import IsNonNegative, IsNonZero, IsPositive, IsZero, Where, symbols_of

# SymPy simplifies an exact root by factorising, which does not end for an exponent such as 0.123456789.
LARGEST_EXACT_ROOT = 12

ONE_ARGUMENT: dict[str, Callable[..., sympy.Expr]] = {
    "sin": sympy.sin,
    "cos": sympy.cos,
    "tan": sympy.tan,
    "atan": sympy.atan,
    "exp": sympy.exp,
    "log": sympy.log,
    "abs": sympy.Abs,
}
FUNCTION_NAMES = (*ONE_ARGUMENT, "sqrt", "min", "max", "where")


class BadExpression(Exception):
    """A cause without a place; callers add the key and the text."""


def exact_decimal(number: float) -> sympy.Rational:
    """The shortest decimal that rounds to this float: 0.1 is 1/10."""
    if not math.isfinite(number):
        raise BadExpression(f"{'NaN' if math.isnan(number) else 'infinity'} is not a number to compute with")
    return sympy.Rational(*Fraction(repr(float(number))).as_integer_ratio())


def checked(expr: sympy.Expr) -> sympy.Expr:
    """The expression itself, unless it is a constant with no finite real value."""
    if expr.has(sympy.zoo, sympy.nan, sympy.oo, -sympy.oo):
        raise BadExpression("it is infinite or undefined (a division by zero?)")
    if expr.has(sympy.I):
        raise BadExpression("it is not a real number")
    if _bits(expr) > limits.NUMBER_BITS:
        raise BadExpression(f"a number in it has over {limits.NUMBER_BITS:,} binary digits, the limit")
    if not symbols_of(expr) and not math.isfinite(evaluate(expr, {})):
        raise BadExpression("it has no finite real value")
    return expr


def _bits(expr: sympy.Expr) -> int:
    sizes = (max(abs(number.p), number.q).bit_length() for number in expr.atoms(sympy.Rational))
    return max(sizes, default=1)


def power(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    if not symbols_of(exponent):
        size = float(evaluate(exponent, {}))
        if abs(size) > limits.EXPONENT:
            raise BadExpression(f"an exponent is over the limit of {limits.EXPONENT:,}")
        if base.is_zero and size < 0:
            raise BadExpression("division by zero")
        inexact_root = not exponent.is_Rational or exponent.q > LARGEST_EXACT_ROOT
        if _bits(base) * abs(size) > limits.NUMBER_BITS or (not exponent.is_Integer and _bits(base) > 64):
            base = base * sympy.Float(1)
        elif inexact_root:
            exponent = sympy.Float(size)
    result = base**exponent
    if result.is_Pow and result.exp.is_Number and abs(result.exp) > limits.EXPONENT:
        raise BadExpression(f"an exponent is over the limit of {limits.EXPONENT:,}")
    return checked(result)


def call(name: str, arguments: list[sympy.Expr]) -> sympy.Expr:
    """Apply one of `FUNCTION_NAMES`."""
    if name in ("min", "max"):
        if len(arguments) < 2:
            raise BadExpression(f"{name} takes two or more arguments")
        return extreme(sympy.Min if name == "min" else sympy.Max, arguments)
    wanted = 3 if name == "where" else 1
    if len(arguments) != wanted:
        raise BadExpression(f"{name} takes {wanted} argument{'s' * (wanted > 1)}, not {len(arguments)}")
    if name == "where":
        return choose(*arguments)
    (argument,) = arguments
    if name == "sqrt":
        return power(argument, sympy.S.Half)
    if name == "exp" and argument.has(sympy.log):
        argument = argument * sympy.Float(1)  # else SymPy turns it into an exact power, of any size
    if not symbols_of(argument):
        if not math.isfinite(evaluate(ONE_ARGUMENT[name](argument, evaluate=False), {})):
            raise BadExpression(f"{name} has no finite real value there")
    elif name == "abs":
        return sympy.Abs(argument, evaluate=False)
    return checked(ONE_ARGUMENT[name](argument))


def extreme(function: type, arguments: list[sympy.Expr]) -> sympy.Expr:
    """Min or Max, without SymPy's pairwise comparison of symbolic arguments."""
    if any(map(symbols_of, arguments)):
        return function(*arguments, evaluate=False)
    pick = min if function is sympy.Min else max
    return pick(arguments, key=lambda argument: evaluate(argument, {}))


def choose(condition: sympy.Expr, chosen: sympy.Expr, other: sympy.Expr) -> sympy.Expr:
    if symbols_of(condition):
        return Where(condition, chosen, other)
    return chosen if evaluate(condition, {}) else other


def comparison(left: sympy.Expr, operator: str, right: sympy.Expr) -> sympy.Expr:
    test = {"==": IsZero, "!=": IsNonZero, ">": IsPositive, "<": IsPositive}.get(operator, IsNonNegative)
    return test(checked(right - left if operator[0] == "<" else left - right))
