"""The SymPy functions of the model language that SymPy lacks.

Conditions are numbers (0 or 1), not SymPy Booleans, so that no automatic rewriting of `Piecewise`
can make an expression grow.
"""

from functools import lru_cache

import sympy

STAGE = sympy.Symbol("t", real=True)


def symbol(name: str) -> sympy.Symbol:
    return sympy.Symbol(name, real=True)


@lru_cache(maxsize=8192)
def symbols_of(expr: sympy.Expr) -> frozenset[sympy.Symbol]:
    if expr.is_Symbol:
        return frozenset([expr])
    return frozenset().union(*map(symbols_of, expr.args))


@lru_cache(maxsize=8192)
def names_of(expr: sympy.Expr) -> frozenset[str]:
    return frozenset(one.name for one in symbols_of(expr))


class Comparison(sympy.Function):
    """1 where a comparison of the argument with zero holds, else 0. `and` is Mul; `or` is Max."""

    nargs = 1
    is_real = True
    operator: str


class IsZero(Comparison):
    operator = "=="


class IsNonZero(Comparison):
    operator = "!="


class IsPositive(Comparison):
    operator = ">"


class IsNonNegative(Comparison):
    operator = ">="


class Where(sympy.Function):
    """Where(condition, a, b): `a` where the condition is 1 and `b` where it is 0."""

    nargs = 3
    is_real = True


class Lookup(sympy.Function):
    """Lookup(table, index): an entry of the table that the first symbol names."""

    nargs = 2
    is_real = True
