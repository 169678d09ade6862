"""Vectors and matrices for Python users: SymPy expressions under NumPy's rules."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import sympy
from numpy.lib.mixins import NDArrayOperatorsMixin

from momentsdp.errors import ModelError
from momentsdp.language.symbolic import Clip, ListOf, Lookup, symbol

# NumPy's own loops for objects would ask each expression for a truth value, or for a method of the function's name.
UFUNCS: dict[str, Callable[..., Any]] = {
    **{name: getattr(sympy, name) for name in ("sin", "cos", "tan", "tanh", "exp", "log", "sqrt", "sign", "floor")},
    **{"arc" + name: getattr(sympy, "a" + name) for name in ("sin", "cos", "tan")},
    "ceil": sympy.ceiling,
    "minimum": lambda first, second: sympy.Min(first, second, evaluate=False),
    "maximum": lambda first, second: sympy.Max(first, second, evaluate=False),
    "less": sympy.Lt,
    "less_equal": sympy.Le,
    "equal": lambda first, second: sympy.Eq(first, second),
    "not_equal": lambda first, second: sympy.Ne(first, second),
    "greater_equal": sympy.Ge,
    "greater": sympy.Gt,
}
CHOICES: dict[Any, Callable[..., Any]] = {
    np.clip: Clip,
    np.where: lambda test, chosen, other: sympy.Piecewise((chosen, test), (other, True), evaluate=False),
}


def plain(given: Any, flatten: bool = True) -> Any:
    """As an array of objects. With `flatten`, a SymPy matrix of one column counts as a vector."""
    array = np.asarray(given.tolist() if isinstance(given, sympy.MatrixBase) else given, object)
    return array[:, 0] if flatten and isinstance(given, sympy.MatrixBase) and given.cols == 1 else array


def wrapped(result: Any) -> Any:
    if isinstance(result, np.ndarray) and result.dtype == object:
        return Expressions(result) if result.ndim else result.item()
    return result


def by_element(function: Callable[..., Any], *arguments: Any) -> Any:
    arrays = [plain(one) for one in arguments]
    _require_matching(arrays)
    return wrapped(np.frompyfunc(function, len(arrays), 1)(*arrays))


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
    return ListOf(*map(as_list, array)) if array.ndim else sympy.sympify(array.item(), strict=True)


class Expressions(NDArrayOperatorsMixin):
    """An array of SymPy expressions. Relations, == among them, go by element; an index may be an expression."""

    _op_priority = 100.0  # SymPy's operators give way to ours

    def __init__(self, elements: Any, name: str = "") -> None:
        self._elements, self.name = elements, name

    @classmethod
    def declared(cls, name: str, shape: tuple[int, ...]) -> "Expressions":
        """Its elements are made when they are asked for, since a table can be long."""
        return cls(np.broadcast_to(np.array(None), shape), name)

    @property
    def shape(self) -> tuple[int, ...]:
        return self._elements.shape

    @property
    def ndim(self) -> int:
        return self._elements.ndim

    @property
    def T(self) -> "Expressions":
        return Expressions(np.asarray(self).T)

    @property
    def size(self) -> int:
        return self._elements.size

    def reshape(self, *shape: Any) -> "Expressions":
        return Expressions(np.asarray(self).reshape(*shape))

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
            result[at] = function(*array[at])
        return wrapped(result)

    def __len__(self) -> int:
        return len(self._elements)

    def __iter__(self) -> Iterator[Any]:
        return (self[position] for position in range(len(self)))

    def __hash__(self) -> int:  # type: ignore[override]
        return id(self)

    def __bool__(self) -> bool:
        raise ModelError("a vector of expressions is neither true nor false; write a chain as two relations")

    def __str__(self) -> str:
        return self.name or str(self.tolist())

    __repr__ = __str__

    def __getitem__(self, key: Any) -> Any:
        keys = key if isinstance(key, tuple) else (key,)
        if not any(map(_is_symbolic, keys)) and not (self.name and all(map(_is_in_the_language, keys))):
            return wrapped(np.asarray(self)[key])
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
        return by_element(lambda *indices: Lookup(whole, *indices), *(grid[arranging] for grid in grids))

    def __array__(self, dtype: Any = None, copy: Any = None) -> Any:
        if self.name and self._elements.size and self._elements.flat[0] is None:
            self._elements = np.asarray(self[:])
        return self._elements.copy() if copy else self._elements

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        options.pop("out", None)  # x += y makes a new array, as it makes a new expression
        if ufunc is np.multiply and any(isinstance(one, sympy.MatrixBase) and one.cols > 1 for one in inputs):
            ufunc = np.matmul  # as * means for SymPy's matrices
        arrays = [plain(one, flatten=ufunc is not np.matmul or position > 0) for position, one in enumerate(inputs)]
        if ufunc is np.matmul:
            left, right = arrays
            if not (left.ndim and right.ndim and left.shape[-1] == len(right)):
                raise ModelError(f"@ cannot multiply the shapes {left.shape} and {right.shape}")
            return Expressions(left[..., None] * right if right.ndim > 1 else left * right).sum(left.ndim - 1)
        if method == "__call__":
            _require_matching(arrays)
        function = np.frompyfunc(UFUNCS[ufunc.__name__], ufunc.nin, 1) if ufunc.__name__ in UFUNCS else ufunc
        return wrapped(getattr(function, method)(*arrays, **options))

    def __array_function__(self, function: Any, types: Any, arguments: Any, options: Any) -> Any:
        def unwrapped(given: Any) -> Any:
            if isinstance(given, list | tuple):
                return type(given)(map(unwrapped, given))
            return np.asarray(given) if isinstance(given, Expressions) else given

        if function in (np.sum, np.prod, np.min, np.max):
            return getattr(self, function.__name__)(*arguments[1:], **options)
        if function in CHOICES and len(arguments) == 3:
            return by_element(CHOICES[function], *arguments)
        return wrapped(function(*unwrapped(arguments), **options))


def _is_in_the_language(key: Any) -> bool:
    """Masks, new axes and ... are NumPy's alone."""
    return isinstance(key, slice) or all(
        np.issubdtype(type(one), np.integer) or isinstance(one, sympy.Integer) for one in plain(key).flat
    )


def _is_symbolic(key: Any) -> bool:
    return any(isinstance(one, sympy.Basic) and not one.is_Integer for one in plain(key).flat)
