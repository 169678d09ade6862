"""The language's functions for Python. Each takes numbers, SymPy expressions, and arrays or matrices of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy

from momentsdp.frontend.language import symbolic
from momentsdp.frontend.language.sympy_arrays import UFUNCS, Expressions, as_list, by_element, clipped, plain, reduced
from momentsdp.frontend.language.sympy_input import choose, condition, expression
from momentsdp.frontend.model.written import blamed_on


def _applied(word: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with blamed_on(word, None):
        return by_element(lambda *elements: function(*map(expression, elements)), *arguments)


def where(condition: Any, chosen: Any, other: Any) -> Any:
    """`chosen` where the condition holds, else `other`: `where(order > 0, fee, 0)`. Only that one need have a value."""
    with blamed_on("where", None):
        return by_element(_chosen, condition, chosen, other)


def _chosen(test: Any, chosen: Any, other: Any) -> sympy.Expr:
    return choose(condition(test), expression(chosen), expression(other))


def previous(variable: Any, stages: Any = 1) -> Any:
    """A control's or state's value that many `stages` earlier: `previous(order, 2)`. The variable needs `before`."""
    return _applied("previous", lambda one, lag: symbolic.Previous(one, *[lag] * (lag != 1)), variable, stages)


def total(value: Any) -> Any:
    """The sum of `value` over t = 0..N-1, for the terminal cost and constraints: `total(fuel) <= ration`."""
    return _applied("total", symbolic.Total, value)


def peak(value: Any) -> Any:
    """The maximum of `value` over t = 0..N-1, for the terminal cost and constraints: `tariff * peak(power)`."""
    return _applied("peak", symbolic.Peak, value)


def start(state: Any) -> Any:
    """The value of `state` at t = 0, for the terminal cost and constraints: `energy >= start(energy)`."""
    return _applied("start", symbolic.Start, state)


def clip(value: Any, low: Any, high: Any) -> Any:
    """`value`, raised to `low` and then lowered to `high`: `clip(speed, -8, 8)`. None leaves an end open."""
    return clipped(value, low, high)


def interp(value: Any, xs: Any, ys: Any) -> Any:
    """Straight lines through the points of `xs` and `ys`, constant beyond the ends: `interp(load, [0, 1], [2, 5])`."""
    with blamed_on("interp", None):
        tables = [as_list(one if isinstance(one, Expressions) else by_element(expression, one)) for one in (xs, ys)]
    return _applied("interp", lambda one: symbolic.Interp(one, *tables), value)


def interp2(x: Any, y: Any, xs: Any, ys: Any, table: Any) -> Any:
    """Bilinear through `table[i][j]` at `xs[i]`, `ys[j]`, and constant beyond the edges."""
    with blamed_on("interp2", None):
        tables = [
            as_list(one if isinstance(one, Expressions) else by_element(expression, one)) for one in (xs, ys, table)
        ]
    return _applied("interp2", lambda *point: symbolic.Interp2(*point, *tables), x, y)


def _of_one(word: str) -> Callable[[Any], Any]:
    function = sympy.Abs if word == "abs" else UFUNCS.get(word) or UFUNCS["arc" + word[1:]]

    def apply(value: Any) -> Any:
        return _applied(word, function, value)

    apply.__name__, apply.__doc__ = word, f"{word} of `value`, by element."
    return apply


def _of_many(word: str) -> Callable[..., Any]:
    def apply(*values: Any) -> Any:
        if len(values) == 1 and not hasattr(values[0], "__next__"):
            return reduced(word, values[0])
        items = [plain(one) for one in (values if len(values) > 1 else values[0])]
        return getattr(Expressions(np.stack(np.broadcast_arrays(*items))), word)(0)

    apply.__name__, apply.__doc__ = word, f"{word} of one array's elements, or by element of several `values`."
    return apply


# Words that Python, NumPy and SymPy have too.
COMMON_WORDS = {
    **{word: _of_one(word) for word in ("sin", "cos", "tan", "asin", "acos", "atan", "tanh", "exp", "log", "sqrt")},
    **{word: _of_one(word) for word in ("abs", "sign", "floor", "ceil")},
    **{word: _of_many(word) for word in ("sum", "prod", "min", "max")},
}
