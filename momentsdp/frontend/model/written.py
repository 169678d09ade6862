"""From whatever the user gives (text, a number, SymPy, lists or arrays of them) to text and its syntax tree."""

import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from momentsdp.errors import ModelError, quote
from momentsdp.frontend.language import limits
from momentsdp.frontend.language.constants import exact_value
from momentsdp.frontend.language.limits import BadExpression
from momentsdp.frontend.language.parser import parse
from momentsdp.frontend.language.printer import decimal_text
from momentsdp.frontend.language.syntax import CONDITIONS, LOOPS, Syntax, names_in

# SymPy expressions have limits of their own, and their text is longer and deeper than they are.
SYMPY_ALLOWANCE = 10


@dataclass(frozen=True, eq=False)
class Written:
    """An expression or a relation, under its key in the model file."""

    key: str
    text: str
    tree: Syntax

    @cached_property
    def names(self) -> Counter[str]:
        return names_in(self.tree)

    @property
    def literal(self) -> int | Fraction | None:
        """Its value, if it is just a number."""
        tree = self.tree.parts[0] if self.tree.kind == "neg" else self.tree
        return None if tree.kind != "number" else tree.detail if tree is self.tree else -tree.detail


@dataclass(frozen=True, eq=False)
class Rule(Written):
    """A constraint that has a name, or a penalty that makes it soft."""

    name: str | None = None
    penalty: Written | None = None


Given = Written | tuple["Given | None", ...]
"""An expression, or a list of them. None stands for an element that is left open."""


def leaves(given: Given | None) -> Iterator[Written]:
    if isinstance(given, Written):
        yield given
    for item in given if isinstance(given, tuple) else ():
        yield from leaves(item)


@contextmanager
def blamed_on(key: str, given: Any) -> Iterator[None]:
    shown = f" in {quote(given)}" if isinstance(given, str) else ""
    try:
        yield
    except BadExpression as error:
        cause, _, hint = str(error).rpartition(". ")
        if not (cause and hint[:1].isupper()):
            cause, hint = str(error), ""
        raise ModelError(f"{key}: {cause}{shown}{'. ' + hint if hint else ''}") from None
    except (RecursionError, OverflowError):
        raise ModelError(f"{key}: the expression is too large or too deeply nested{shown}") from None


def is_list(given: Any) -> bool:
    """Lists, tuples, ranges, arrays and their kin; not text, tables or scalars."""
    return hasattr(given, "__len__") and not isinstance(given, str | bytes | dict) and getattr(given, "ndim", 1) > 0


def items_of(given: Any) -> list[Any]:
    """The items, or the rows, of a list, a NumPy array, a SymPy matrix, or a pandas Series or DataFrame."""
    if getattr(given, "is_Matrix", False) and given.shape[1] == 1:
        return list(given)
    if hasattr(given, "tolist"):
        return given.tolist()
    return given.to_numpy(dtype=object).tolist() if hasattr(given, "columns") else list(given)


def _is_sympy(given: Any) -> bool:
    return "sympy" in sys.modules and isinstance(given, sys.modules["sympy"].Basic)


def _number(given: Any) -> tuple[str, Syntax]:
    value = exact_value(given)
    text = str(value) if value.denominator == 1 else decimal_text(value) or str(value)
    return text, Syntax("number", (), int(value) if value.denominator == 1 else value, text, 0, len(text))


def expression(key: str, given: Any, condition: bool = False) -> Written:
    """One expression. Only with `condition` may it be a comparison."""
    with blamed_on(key, given):
        if isinstance(given, str):
            text, tree = given, parse(given)
        elif _is_sympy(given):
            from momentsdp.frontend.language.sympy_input import expression_text

            text = expression_text(given)
            tree = parse(text, SYMPY_ALLOWANCE)
        else:
            text, tree = _number(given)
        if tree.kind in CONDITIONS and not condition:
            raise BadExpression("a comparison belongs in a constraint or in where(...)")
    return Written(key, text, tree)


def scalar(key: str, given: Any) -> Written:
    """As `expression`, but it may come as a matrix of one element, as x.T * P * x does in SymPy."""
    is_single = is_list(given) and getattr(given, "shape", None) in ((1,), (1, 1))
    if is_list(given) and hasattr(given, "shape") and not is_single:
        raise ModelError(f"{key}: expected one value, but it has the shape {tuple(given.shape)}")
    return expression(key, np.asarray(items_of(given), object).item() if is_single else given)


def expressions(key: str, given: Any, condition: bool = False, axes: int = limits.AXES) -> Given:
    """An expression, or nested lists of them. An array that a model declared stands as its name."""
    if hasattr(given, "declared") and given.name:
        return expression(key, given.name)
    if not is_list(given) or axes == 0 or isinstance(given, set | frozenset):
        return expression(key, given, condition)
    limits.require_within(key, "the length", len(given), limits.VARIABLES)
    if len(given) == 0:
        raise ModelError(f"{key}: the list is empty")
    return tuple(expressions(f"{key}[{at}]", item, condition, axes - 1) for at, item in enumerate(items_of(given)))


def relations(key: str, given: Any) -> list[Written]:
    """One, or several for a SymPy `And`."""
    with blamed_on(key, given):
        if isinstance(given, str):
            found = [Written(key, given, parse(given))]
        else:
            from momentsdp.frontend.language.sympy_input import relation_texts

            found = [Written(key, text, parse(text, SYMPY_ALLOWANCE)) for text in relation_texts(given)]
        for one in found:
            require_relation(one.tree)
    return found


def require_relation(tree: Syntax) -> None:
    """A name passes, since a definition may be a relation."""
    if tree.kind in ("and", "list", *LOOPS):
        for part in tree.parts[:1] if tree.kind in LOOPS else tree.parts:
            require_relation(part)
    elif tree.kind == "or":
        raise BadExpression("a constraint cannot be an 'or'. Write where(a or b, 1, 0) == 1")
    elif tree.kind not in ("chain", "name"):
        raise BadExpression("a constraint needs <=, >= or ==")
    elif tree.kind == "chain" and not set(tree.detail) <= {"<=", ">=", "==", "!="}:
        raise BadExpression("a constraint takes <=, >=, == or !=, not < or >")
