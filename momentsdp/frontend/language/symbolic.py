"""Nodes as SymPy expressions, with the functions of the model language that SymPy lacks.

Conditions are numbers (0 or 1), not SymPy Booleans, so that no automatic rewriting of `Piecewise`
can make an expression grow.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import sympy

from momentsdp.arithmetic.exact import rounded
from momentsdp.arithmetic.nodes import ONE, ZERO, Node, unrolled, walk
from momentsdp.frontend.language.limits import AXES
from momentsdp.frontend.language.parser import in_quotes


def symbol(name: str) -> sympy.Symbol:
    return sympy.Symbol(name, real=True)


def quoted(label: str) -> sympy.Symbol:
    """A name or a label, which the model turns into its position."""
    return symbol(in_quotes(label))


@lru_cache(maxsize=8192)
def symbols_of(expr: sympy.Expr) -> frozenset[sympy.Symbol]:
    if expr.is_Symbol:
        return frozenset([expr])
    return frozenset().union(*map(symbols_of, expr.args))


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
    """Lookup(table, index, ...): an entry of the table or vector that the first symbol names, or of a `ListOf`."""

    nargs = tuple(range(2, 2 + AXES))  # without it SymPy orders a sum's terms differently, and journals hash the text
    is_real = True
    _diff_wrt = True  # a user may differentiate by an element of a vector

    def _sympystr(self, printer: Any) -> str:
        return f"{printer._print(self.args[0])}[{printer.stringify(self.args[1:], ', ')}]"


class Word(sympy.Function):
    """A function of the language that is written as its class's name in lower case."""

    is_real = True

    def _sympystr(self, printer: Any) -> str:
        return f"{type(self).__name__.lower()}({printer.stringify(self.args, ', ')})"


class Previous(Word):
    pass


class Total(Word):
    pass


class Peak(Word):
    pass


class Start(Word):
    pass


class Clip(Word):
    pass


class Interp(Word):
    pass


class Interp2(Word):
    pass


class SumOf(Word):
    """sum of a scalar, which the language judges as it does in text."""

    def _sympystr(self, printer: Any) -> str:
        return f"sum({printer._print(self.args[0])})"


class Loop(sympy.Function):
    """Loop(word, element, name, start, stop): the sum or prod of a generator over a range."""

    is_real = True

    def _sympystr(self, printer: Any) -> str:
        return "{}({} for {} in range({}, {}))".format(*map(printer._print, self.args))


class Kept(sympy.Function):
    """Its argument, hidden from rules such as sqrt(u)**2 = u, which would widen a domain."""

    nargs = 1
    is_real = True
    _imp_ = staticmethod(lambda value: value)  # for lambdify

    @classmethod
    def eval(cls, value: sympy.Expr) -> sympy.Expr | None:
        return None if value.free_symbols else value

    def fdiff(self, argindex: int = 1) -> sympy.Expr:
        return sympy.S.One

    def _sympystr(self, printer: Any) -> str:
        (value,) = self.args
        is_call = value.is_Function or (value.is_Pow and value.exp is sympy.S.Half)
        return printer._print(value) if is_call else f"({printer._print(value)})"

    def _latex(self, printer: Any, exp: str | None = None) -> str:
        inner = printer._print(self.args[0])
        return inner if exp is None else rf"\left({inner}\right)^{{{exp}}}"


class ListOf(Word):
    def _sympystr(self, printer: Any) -> str:
        return f"[{printer.stringify(self.args, ', ')}]"


def _extreme(kind: type, first: sympy.Expr, second: sympy.Expr) -> sympy.Expr:
    try:
        return kind(first, second, evaluate=False)
    except ValueError:  # SymPy refuses a constant that it cannot evaluate, such as one with a condition in it
        return Where(IsPositive(first - second), *((first, second) if kind is sympy.Max else (second, first)))


_OPERATIONS: dict[str, Callable[..., sympy.Expr]] = {
    **{name: getattr(sympy, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan", "atan", "asin", "acos")},
    **{name: getattr(sympy, name) for name in ("tanh", "sign", "floor")},
    "pi": lambda: sympy.pi,
    "add": sympy.Add,
    "neg": lambda value: -value,
    "mul": sympy.Mul,
    "div": lambda top, bottom: top / bottom,
    # SymPy would compare the arguments, or simplify an exact root by factorising: either can take for ever.
    "pow": lambda base, exponent: sympy.Pow(base, exponent, evaluate=False),
    "abs": lambda value: sympy.Abs(value, evaluate=value.is_Number),
    "min": partial(_extreme, sympy.Min),
    "max": partial(_extreme, sympy.Max),
    "is_zero": IsZero,
    "is_positive": IsPositive,
    "is_nonnegative": IsNonNegative,
    "where": Where,
    "snap": lambda value: value,
    "within": lambda value, *_: value,
}


def to_sympy(root: Node, parameters: bool = True) -> sympy.Expr:
    """Inputs become real symbols. So do single-valued parameters, or without `parameters` their values."""
    made: dict[Node, sympy.Expr] = {}
    (root,) = unrolled([root])
    for node in walk([root], into_constants=True):
        arguments = [made[one] for one in node.args]
        if node.op == "input" or (node.op == "named" and parameters):
            made[node] = symbol(node.payload)
        elif node.op == "number" or (node.exact is not None and not parameters):
            made[node] = sympy.Rational(*(node.exact or 0).as_integer_ratio())
        elif node.op == "expm":
            made[node] = sympy.Float(rounded(node)[0])
        elif node.op == "named":
            made[node] = arguments[0]
        elif node.op == "power":
            made[node] = sympy.Pow(arguments[0], node.payload, evaluate=not arguments[0].is_Number)
        elif node.op == "lookup":
            made[node] = Lookup(symbol(node.payload.name), *arguments)
        elif node.op == "where" and node.args[0].op == "is_zero" and node.args[1:] == (ZERO, ONE):
            made[node] = IsNonZero(made[node.args[0].args[0]])
        elif node.op == "within" and node.payload.startswith("(") and node.names and parameters:
            made[node] = sympy.Mod(*arguments[3:], evaluate=False)
        else:
            made[node] = _OPERATIONS[node.op](*arguments)
    return made[root]
