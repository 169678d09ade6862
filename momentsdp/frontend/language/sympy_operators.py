"""Python's operators on a model's symbols, with the meaning that they have in text.

Left to itself, SymPy folds floats in binary, takes `u == 1` for False and every symbol for true. So what we hand to
users is a `Live` view of a SymPy object. It is an instance of that object's class and has its attributes, and SymPy
turns it back into the plain object on the way in. Only the operators are ours, and their results are views again.
"""

import numbers
import operator
import sys
from collections.abc import Callable
from decimal import Context, Decimal
from functools import cache, wraps
from inspect import ismethod
from math import inf
from opcode import opmap
from types import FrameType
from typing import Any, NoReturn

import sympy
from sympy.logic.boolalg import Boolean

from momentsdp.errors import ModelError, quote
from momentsdp.frontend.language.limits import BadExpression
from momentsdp.frontend.language.symbolic import Kept, Lookup, Where, quoted
from momentsdp.frontend.language.sympy_input import bare, condition, exact_number, is_condition

# Long products of floats would grow without end. Past this many bits above and below the line they are rounded.
LONGEST_COEFFICIENT = 600
SHORTENED = Context(prec=40)


class NotAValue(ModelError, TypeError):
    """Python needs a number or a truth value now, which only a plan will have. SymPy and NumPy expect a TypeError."""


def live(given: Any) -> Any:
    """A view of a SymPy expression or condition. Anything else stays as it is."""
    if isinstance(given, Live) or not isinstance(given, sympy.Expr | Boolean) or given.is_Matrix:
        return given
    if not (given.args or given.is_Symbol or given.is_Rational):
        return given
    given = _shortened(given) if given.is_Add or given.is_Mul else given
    # 0, 1 and 1/2 have classes of their own, of which there may be only one instance.
    kind: Any = sympy.Integer if given.is_Integer else sympy.Rational if given.is_Rational else type(given)
    view = object.__new__(_view_class(kind))
    view._plain, view._truth = given, None
    return view


@cache
def _view_class(kind: Any) -> Any:
    return type(kind)(kind.__name__, (Live, kind), {})


def _shortened(expr: sympy.Expr) -> sympy.Expr:
    coefficients = (term.args[0] if term.is_Mul else term for term in sympy.Add.make_args(expr))
    rounded = {
        one: sympy.Rational(*SHORTENED.divide(one.p, one.q).as_integer_ratio())
        for one in coefficients
        if one.is_Rational and min(one.p.bit_length(), one.q.bit_length()) > LONGEST_COEFFICIENT
    }
    return expr.xreplace(rounded) if rounded else expr


def operand(given: Any) -> Any:
    """A plain expression with exact numbers, in which a condition counts as 1 or 0; None if it is no scalar."""
    try:
        if is_condition(given):
            return Where(condition(given), 1, 0)
        if isinstance(given, Live):
            return given._plain
        if isinstance(given, sympy.Expr) and not given.is_Matrix:
            return given.xreplace({one: exact_number(one) for one in given.atoms(sympy.Float)})
        if isinstance(given, numbers.Real | Decimal) and not isinstance(given, bool):
            return exact_number(given) if given == given and given not in (inf, -inf) else sympy.Float(given)
    except BadExpression as error:
        raise ModelError(f"{quote(given)}: {error}") from None
    return None


def _raised(base: sympy.Expr, exponent: sympy.Expr) -> sympy.Expr:
    is_root = exponent.is_Rational and not exponent.is_Integer
    return Kept(sympy.Pow(base, exponent, evaluate=False)) if is_root else base**exponent


ARITHMETIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "truediv")},
    "floordiv": lambda top, bottom: sympy.floor(top / bottom),
    "mod": lambda top, bottom: sympy.Mod(top, bottom, evaluate=top.is_Number and bottom.is_Number),
    "pow": _raised,
}
RELATIONS = {"lt": sympy.Lt, "le": sympy.Le, "gt": sympy.Gt, "ge": sympy.Ge, "eq": sympy.Eq, "ne": sympy.Ne}


def _is_a_library(caller: FrameType) -> bool:
    """SymPy and we compare expressions by their form, and not every function of SymPy's takes the view off first."""
    return caller.f_globals.get("__name__", "").partition(".")[0] in ("sympy", "momentsdp")


def _arithmetic(name: str, reflected: bool = False) -> Callable[..., Any]:
    def method(self: Any, other: Any) -> Any:
        if (second := operand(other)) is None:
            return NotImplemented
        return live(ARITHMETIC[name](*(second, operand(self)) if reflected else (operand(self), second)))

    return method


def _relation(name: str) -> Callable[..., Any]:
    def method(self: Any, other: Any) -> Any:
        caller, is_equality = sys._getframe(1), name in ("eq", "ne")
        if _is_a_library(caller) or (is_equality and self._plain == bare(other) and self.free_symbols):
            return getattr(operator, name)(self._plain, bare(other))
        if (second := quoted(other) if isinstance(other, str) else operand(other)) is None:
            return NotImplemented
        relation = live(RELATIONS[name](operand(self), second, evaluate=False))
        # A list that looks for a variable, as in `x in [y, x]`, asks by == too, though the user did not write that.
        is_written = caller.f_code.co_code[caller.f_lasti] == opmap["COMPARE_OP"]
        if (
            is_equality
            and not is_written
            and all(isinstance(one, sympy.Symbol | Lookup | str) for one in (self, other))
        ):
            relation._truth = name == "ne"
        return relation

    return method


def _logic(join: Callable[..., Any]) -> Callable[..., Any]:
    def method(*tests: Any) -> Any:
        are_tests = all(isinstance(one, Boolean | bool) for one in tests)
        return live(join(*map(bare, tests))) if are_tests else NotImplemented

    return method


class Live:
    _plain: Any
    _truth: bool | None
    _op_priority = 10.0005  # above SymPy's scalars and below its matrices
    _iterable = False
    __sympy__ = None  # so that sympify asks for _sympy_

    __add__, __radd__ = _arithmetic("add"), _arithmetic("add", reflected=True)
    __sub__, __rsub__ = _arithmetic("sub"), _arithmetic("sub", reflected=True)
    __mul__, __rmul__ = _arithmetic("mul"), _arithmetic("mul", reflected=True)
    __truediv__, __rtruediv__ = _arithmetic("truediv"), _arithmetic("truediv", reflected=True)
    __floordiv__, __rfloordiv__ = _arithmetic("floordiv"), _arithmetic("floordiv", reflected=True)
    __mod__, __rmod__ = _arithmetic("mod"), _arithmetic("mod", reflected=True)
    __pow__, __rpow__ = _arithmetic("pow"), _arithmetic("pow", reflected=True)
    __lt__, __le__, __gt__, __ge__, __eq__, __ne__ = map(_relation, RELATIONS)
    __and__ = __rand__ = _logic(sympy.And)
    __or__ = __ror__ = _logic(sympy.Or)
    __xor__ = __rxor__ = _logic(sympy.Xor)
    __invert__ = _logic(sympy.Not)

    def __getattribute__(self, name: str) -> Any:
        if name in _OWN:
            return object.__getattribute__(self, name)
        found = getattr(self._plain, name)
        if name.startswith("_") or not ismethod(found):
            return found

        @wraps(found)
        def method(*arguments: Any, **options: Any) -> Any:
            result = found(*map(bare, arguments), **options)
            return live(result) if getattr(result, "free_symbols", None) else result

        return method

    def _sympy_(self) -> Any:
        return self._plain

    def __reduce_ex__(self, protocol: Any) -> tuple[Any, ...]:
        return live, (self._plain,)

    def __hash__(self) -> int:
        return hash(self._plain)

    def __repr__(self) -> str:
        return str(self._plain)

    __str__ = __repr__

    def __pos__(self) -> Any:
        return live(operand(self))

    def __neg__(self) -> Any:
        return live(-operand(self))

    def __abs__(self) -> Any:
        return live(sympy.Abs(operand(self)))

    def __bool__(self) -> bool:
        if self._truth is not None:
            return self._truth
        if _is_a_library(sys._getframe(1)) or not self._plain.free_symbols:
            return bool(self._plain.doit() if self._plain.is_Relational else self._plain)
        raise NotAValue(
            f"{quote(self)} is neither true nor false until there is a plan. Write ms.where(c, a, b) for "
            "`a if c else b`, ms.max and ms.min for max and min, & | ~ for and, or and not, a chain as two relations, "
            "and `is` to tell variables apart"
        )

    def __float__(self) -> float:
        if self._plain.free_symbols:
            raise NotAValue(f"{quote(self)} is no number until there is a plan. Write ms.exp for math.exp, and so on")
        return float(self._plain)

    def __index__(self) -> int:
        if not self._plain.free_symbols:
            return operator.index(self._plain)
        raise NotAValue(
            f"{quote(self)} cannot index a list or count a loop. Make the list a model.table(...), which it can index, "
            "or a model.parameter(...), which has a value for each stage and needs no index"
        )

    def __getitem__(self, key: Any) -> NoReturn:
        raise NotAValue(
            f"{quote(self)} is one value, that of the present stage, and takes no index. Write ms.previous(x) for an "
            "earlier value, model.dynamics for the next one, and ms.total(x) for the sum over the stages"
        )

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        from momentsdp.frontend.language.sympy_arrays import scalar_ufunc

        return scalar_ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        from momentsdp.frontend.language.sympy_arrays import array_function

        return array_function(function, arguments, options)


_OWN = frozenset(vars(Live).keys() - {"__getitem__", "__doc__", "__module__", "__dict__"} | {"_plain", "_truth"})
