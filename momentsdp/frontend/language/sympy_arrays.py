"""Vectors and matrices for Python users: SymPy expressions under NumPy's rules."""

import operator
import sys
from collections.abc import Callable, Iterator
from functools import partial
from inspect import signature
from typing import Any

import numpy as np
import sympy
from numpy.lib.mixins import NDArrayOperatorsMixin

from momentsdp.errors import ModelError
from momentsdp.frontend.language.folded import shortest
from momentsdp.frontend.language.labels import Labels
from momentsdp.frontend.language.symbolic import Clip, Interp, Kept, ListOf, Lookup, SumOf, quoted, symbol
from momentsdp.frontend.language.sympy_input import bare
from momentsdp.frontend.language.sympy_operators import ARITHMETIC, RELATIONS, NotAValue, live, operand


def _kept(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda value: Kept(function(value))


# NumPy's own loops for objects would ask each expression for a truth value, or for a method of the function's name.
UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: getattr(sympy, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "sign", "floor")},
    **{"arc" + name: getattr(sympy, "a" + name) for name in ("tan", "tan2", "sinh", "cosh", "tanh")},
    **{"arc" + name: _kept(getattr(sympy, "a" + name)) for name in ("sin", "cos")},
    **{name: _kept(getattr(sympy, name)) for name in ("log", "sqrt")},
    **{f"log{base}": _kept(lambda value, base=base: sympy.log(value, base)) for base in (2, 10)},
    **dict(
        zip(
            ("add", "subtract", "multiply", "divide", "floor_divide", "remainder", "power"),
            ARITHMETIC.values(),
            strict=True,
        )
    ),
    **{
        name: partial(relation, evaluate=False)
        for name, relation in zip(
            ("less", "less_equal", "greater", "greater_equal", "equal", "not_equal"), RELATIONS.values(), strict=True
        )
    },
    **dict.fromkeys(("absolute", "fabs"), sympy.Abs),
    **dict.fromkeys(("positive", "conjugate"), operator.pos),
    "negative": operator.neg,
    "square": lambda value: value**2,
    "reciprocal": lambda value: 1 / value,
    "hypot": lambda first, second: sympy.sqrt(first**2 + second**2),
    "ceil": sympy.ceiling,
    "minimum": partial(sympy.Min, evaluate=False),
    "maximum": partial(sympy.Max, evaluate=False),
}
LOGIC = {"bitwise_and": sympy.And, "bitwise_or": sympy.Or, "bitwise_xor": sympy.Xor, "invert": sympy.Not}
# These only move, add and multiply elements, so NumPy's own code does for expressions.
REARRANGING = (
    "append array_split atleast_1d atleast_2d average block broadcast_arrays broadcast_to column_stack concatenate "
    "copy cross cumprod cumsum delete diag diagonal diff dot dstack einsum expand_dims flip fliplr flipud full_like "
    "hstack inner insert kron mean moveaxis ndim ones_like outer polyval ravel repeat reshape roll shape size split "
    "squeeze stack swapaxes take tensordot tile trace transpose trapezoid tril triu vdot vstack zeros_like"
)
REDUCTIONS = {"sum": "sum", "prod": "prod", "min": "min", "max": "max", "amin": "min", "amax": "max"}


def plain(given: Any, flatten: bool = True) -> Any:
    """As an array of objects. With `flatten`, a SymPy matrix of one column counts as a vector."""
    array = np.asarray(given.tolist() if isinstance(given, sympy.MatrixBase) else shortest(given), object)
    return array[:, 0] if flatten and isinstance(given, sympy.MatrixBase) and given.cols == 1 else array


def wrapped(result: Any, labels: Labels | None = None) -> Any:
    if isinstance(result, np.ndarray) and result.dtype == object:
        return Expressions(np.frompyfunc(live, 1, 1)(result), labels=labels) if result.ndim else live(result.item())
    return live(result)


def by_element(function: Callable[..., Any], *arguments: Any) -> Any:
    labels, arguments = _aligned(arguments)
    arrays = [plain(one) for one in arguments]
    _require_matching(arrays)
    return wrapped(_loop(function, len(arrays))(*arrays), labels)


def _loop(function: Callable[..., Any], count: int) -> Any:
    return np.frompyfunc(lambda *elements: function(*map(bare, elements)), count, 1)


def _exactly(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda *elements: function(*map(_exact, elements))


def _exact(element: Any) -> sympy.Expr:
    """The entries of a mask count as 1 or 0."""
    if isinstance(element, str):
        return quoted(element)
    if (value := operand(int(element) if isinstance(element, bool | np.bool_) else element)) is None:
        raise NotAValue(f"expected a number or an expression, not {element!r}")
    return value


def _aligned(arguments: Any) -> tuple[Labels | None, Any]:
    """The labels of the model whose arrays these are; and the arguments, with pandas objects in that order."""
    labels = next((one.labels for one in arguments if isinstance(one, Expressions) and one.labels), None)
    return labels, tuple(labels.meet(None, one) for one in arguments) if labels else arguments


def _require_matching(arrays: list[Any]) -> None:
    try:
        np.broadcast_shapes(*(one.shape for one in arrays))
    except ValueError:
        raise ModelError(f"the shapes {' and '.join(str(one.shape) for one in arrays)} do not match") from None


def as_list(given: Any) -> sympy.Expr:
    """A whole array as one argument of a function: its name if it has one."""
    if isinstance(given, Expressions) and given.name:
        return symbol(given.name)
    array = plain(given)
    return ListOf(*map(as_list, array)) if array.ndim else _exact(array.item())


class Expressions(NDArrayOperatorsMixin):
    """An array of SymPy expressions. Relations, == among them, go by element; an index may be an expression."""

    _op_priority = 100.0  # SymPy's operators give way to ours
    __pandas_priority__ = 5000  # and so do those of pandas

    def __init__(self, elements: Any, name: str = "", labels: Labels | None = None) -> None:
        self._elements, self.name, self.labels = elements, name, labels

    @classmethod
    def declared(cls, name: str, shape: tuple[int, ...], labels: Labels) -> "Expressions":
        """Its elements are made when they are asked for, since a table can be long."""
        return cls(np.broadcast_to(np.array(None), shape), name, labels)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._elements.shape

    @property
    def ndim(self) -> int:
        return self._elements.ndim

    @property
    def T(self) -> "Expressions":
        return Expressions(np.asarray(self).T, labels=self.labels)

    @property
    def size(self) -> int:
        return self._elements.size

    def reshape(self, *shape: Any) -> "Expressions":
        return Expressions(np.asarray(self).reshape(*shape), labels=self.labels)

    def tolist(self) -> list[Any]:
        return np.asarray(self).tolist()

    def sum(self, axis: int | None = None) -> Any:
        return self._reduced(sympy.Add, axis)

    def prod(self, axis: int | None = None) -> Any:
        return self._reduced(sympy.Mul, axis)

    def min(self, axis: int | None = None) -> Any:
        return self._reduced(lambda *items: sympy.Min(*items, evaluate=False), axis)

    def max(self, axis: int | None = None) -> Any:
        return self._reduced(lambda *items: sympy.Max(*items, evaluate=False), axis)

    def dot(self, other: Any) -> Any:
        return self @ other

    def _reduced(self, function: Callable[..., Any], axis: int | None) -> Any:
        array = np.asarray(self).ravel() if axis is None else np.moveaxis(np.asarray(self), axis, -1)
        result = np.empty(array.shape[:-1], object)
        for at in np.ndindex(result.shape):
            result[at] = function(*map(_exact, array[at]))
        return wrapped(result, self.labels)

    def __len__(self) -> int:
        return len(self._elements)

    def __iter__(self) -> Iterator[Any]:
        return (self[position] for position in range(len(self)))

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)

    def __bool__(self) -> bool:
        raise NotAValue(
            "a vector of expressions is neither true nor false; write ms.where(c, a, b) for `a if c else b`, "
            "and a chain as two relations"
        )

    def __str__(self) -> str:
        return self.name or str(self.tolist())

    __repr__ = __str__

    def __getitem__(self, key: Any) -> Any:
        keys = key if isinstance(key, tuple) else (key,)
        if isinstance(key, str) and self.labels and (at := self.labels.element(self.name, key)) is not None:
            return self[at]
        if not any(map(_is_symbolic, keys)) and not (self.name and all(map(_is_in_the_language, keys))):
            return wrapped(np.asarray(self)[key], self.labels)
        if len(keys) > self.ndim:
            raise ModelError(f"{self} has the shape {self.shape}, and cannot take {len(keys)} indices")
        keys = (*keys, *[slice(None)] * (self.ndim - len(keys)))
        # Each axis gets its own list of indices, and NumPy arranges the positions in those lists.
        lines = [
            plain(range(length)[one] if isinstance(one, slice) else one)
            for one, length in zip(keys, self.shape, strict=True)
        ]
        arranging = tuple(
            slice(None) if isinstance(one, slice) else np.arange(line.size).reshape(line.shape)
            for one, line in zip(keys, lines, strict=True)
        )
        grids = np.meshgrid(*(line.ravel() for line in lines), indexing="ij", copy=False)
        whole = as_list(self)
        found = _loop(_exactly(partial(Lookup, whole)), self.ndim)(
            *(np.asarray(grid[arranging], object) for grid in grids)
        )
        return wrapped(found, self.labels)

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if self.name and self._elements.size and self._elements.flat[0] is None:
            self._elements = np.asarray(self[:])
        caller = sys._getframe(1)
        factor: Any = caller.f_locals.get("self") if caller.f_code.co_name == "dot" else None
        if hasattr(factor, "iloc") and self.labels:
            self.labels.meet(None, factor)  # the @ of pandas gives way to nobody, so it gets us in its own order
            if order := self.labels.order(factor.axes[-1].tolist()):
                return self._elements[np.argsort(order)]
        return self._elements.copy() if copy else self._elements

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # x += y makes a new array, as it makes a new expression
        return _ufunc(ufunc, method, inputs, options)

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        return array_function(function, arguments, options)


def _unsupported(name: str) -> NotAValue:
    return NotAValue(
        f"numpy.{name} does not take a model's expressions; the manual lists the functions that do. "
        "Write ms.where(c, a, b) for a choice, & | ~ for logic, and (v != 0).sum() for a count"
    )


def _ufunc(ufunc: Any, method: str, inputs: Any, options: Any) -> Any:
    (labels, inputs), name = _aligned(inputs), ufunc.__name__
    is_with_matrix = any(isinstance(one, sympy.MatrixBase) for one in inputs)
    if name == "matmul" or (name == "multiply" and is_with_matrix):  # as * means for SymPy's matrices
        left, right = plain(inputs[0], flatten=False), plain(inputs[1])
        if not (left.ndim and right.ndim and left.shape[-1] == len(right)):
            raise ModelError(f"the matrix product cannot multiply the shapes {left.shape} and {right.shape}")
        products = _loop(_exactly(operator.mul), 2)(left[..., None] if right.ndim > 1 else left, right)
        return Expressions(products, labels=labels).sum(left.ndim - 1)
    if name not in UFUNCS and name not in LOGIC:
        raise _unsupported(name)
    arrays = [plain(one) for one in inputs]
    if method == "__call__":
        _require_matching(arrays)
    function = _loop(LOGIC[name] if name in LOGIC else _exactly(UFUNCS[name]), ufunc.nin)
    return wrapped(getattr(function, method)(*arrays, **options), labels)


def scalar_ufunc(ufunc: Any, method: str, inputs: Any, options: Any) -> Any:
    """A scalar expression and one of NumPy's arrays make another of those."""
    if any(isinstance(one, Expressions) for one in inputs):
        return NotImplemented
    (target,) = options.pop("out", [None])
    result = _ufunc(ufunc, method, inputs, options)
    if target is None:
        return np.asarray(result) if isinstance(result, Expressions) else result
    target[...] = plain(result)
    return target


def reduced(word: str, given: Any, axis: int | None = None) -> Any:
    """sum, prod, min or max of an array's elements."""
    array = plain(given)
    if array.ndim or not _exact(array.item()).free_symbols:
        return getattr(Expressions(array, labels=_aligned([given])[0]), word)(axis)
    if word != "sum":
        raise ModelError(f"{word} takes a vector, and {given} is one value. Over the stages there are total and peak")
    return live(SumOf(_exact(given)))


def _where(test: Any, chosen: Any, other: Any) -> Any:
    def piece(test: Any, chosen: Any, other: Any) -> sympy.Expr:
        holds = test if isinstance(test, sympy.logic.boolalg.Boolean) else sympy.Ne(_exact(test), 0)
        return sympy.Piecewise((_exact(chosen), holds), (_exact(other), True), evaluate=False)

    return by_element(piece, test, chosen, other)


def clipped(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    def one(value: Any, low: Any, high: Any) -> sympy.Expr:
        has_low, has_high = (end is not None and end != absent for end, absent in ((low, -np.inf), (high, np.inf)))
        if has_low and has_high:
            return Clip(*map(_exact, (value, low, high)))
        if has_low or has_high:
            return UFUNCS["maximum" if has_low else "minimum"](_exact(value), _exact(low if has_low else high))
        return value

    return by_element(one, a, min if a_min is None else a_min, max if a_max is None else a_max)


def _interp(x: Any, xp: Any, fp: Any) -> Any:
    tables = as_list(xp), as_list(fp)
    return by_element(lambda point: Interp(_exact(point), *tables), x)


def _norm(x: Any, ord: Any = None, axis: int | None = None) -> Any:
    array = Expressions(np.atleast_1d(plain(x)))
    is_of_vectors = array.ndim == 1 or isinstance(axis, int)
    if ord is None or ord == (2 if is_of_vectors else "fro"):
        return by_element(sympy.sqrt, (array**2).sum(axis))
    if not is_of_vectors or ord not in (1, np.inf):
        raise _unsupported(f"linalg.norm with ord={ord}")
    return abs(array).sum(axis) if ord == 1 else abs(array).max(axis)


REWRITTEN: dict[str, Callable[..., Any]] = {
    **{name: partial(reduced, word) for name, word in REDUCTIONS.items()},
    "where": _where,
    "clip": clipped,
    "interp": _interp,
    "norm": _norm,
}


def array_function(function: Any, arguments: Any, options: Any) -> Any:
    def unwrapped(given: Any) -> Any:
        if isinstance(given, list | tuple):
            return type(given)(map(unwrapped, given))
        return plain(given) if isinstance(given, Expressions | sympy.Basic) else shortest(given)

    name, (labels, arguments) = function.__name__, _aligned(arguments)
    if name in REWRITTEN:
        try:
            signature(REWRITTEN[name]).bind(*arguments, **options)
        except TypeError:
            raise _unsupported(f"{name} with these arguments") from None
        return REWRITTEN[name](*arguments, **options)
    if name not in REARRANGING.split():
        raise _unsupported(name)
    result = function(*unwrapped(arguments), **{word: unwrapped(one) for word, one in options.items()})
    return (
        type(result)(wrapped(one, labels) for one in result)
        if isinstance(result, list | tuple)
        else wrapped(result, labels)
    )


def _is_in_the_language(key: Any) -> bool:
    """Masks, new axes and ... are NumPy's alone."""
    return isinstance(key, slice) or all(
        np.issubdtype(type(one), np.integer) or isinstance(one, sympy.Integer) for one in plain(key).flat
    )


def _is_symbolic(key: Any) -> bool:
    return any(isinstance(one, str) or (isinstance(one, sympy.Basic) and not one.is_Integer) for one in plain(key).flat)
