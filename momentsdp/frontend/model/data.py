"""Tables and per-stage parameters: lists, or lists of rows, of numbers and constant expressions."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentsdp.arithmetic.nodes import Node, number
from momentsdp.arithmetic.numbers import Numbers, Table
from momentsdp.errors import ModelError, quote
from momentsdp.frontend.language import limits
from momentsdp.frontend.language.constants import meanings, nearest
from momentsdp.frontend.language.elaboration import Elaborator
from momentsdp.frontend.language.syntax import Syntax
from momentsdp.frontend.model.statement import Formula
from momentsdp.frontend.model.undefined import finite_value
from momentsdp.frontend.model.written import Written, blamed_on, expression, is_list, items_of


@dataclass(frozen=True, eq=False)
class Data:
    """`texts` has, by position in the flattened array, each entry that its float does not show as it was written."""

    table: Table
    texts: Mapping[int, Written]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.table.numbers.floats.shape

    def taken(self, axis: int, places: Sequence[int]) -> "Data":
        numbers, old = self.table.numbers, np.arange(math.prod(self.shape)).reshape(self.shape).take(places, axis)
        texts = (
            {at: self.texts[one] for at, one in enumerate(old.ravel().tolist()) if one in self.texts}
            if self.texts
            else {}
        )
        return Data(Table(self.table.name, Numbers(numbers.floats.take(places, axis), numbers.written)), texts)


def constant_of(written: Written) -> Node:
    """An expression that uses no names, and has a finite value."""
    if written.names.keys() - {"pi"}:
        raise ModelError(f"{written.key}: expected a number or a constant expression, not {quote(written.text)}")
    elaborator = Elaborator()
    with blamed_on(written.key, written.text):
        node = elaborator.workshop.nodes(elaborator.value(written.tree, {}))
    if not isinstance(node, Node):
        raise ModelError(f"{written.key}: expected one number, not {quote(written.text)}")
    finite_value(Formula(written.key, written.text, node))
    return node


def unpacked(key: str, given: Any) -> Any:
    """Text such as "[[1, 2], [3, 4]]", which a command line gives, as lists; anything else as it is."""

    def items(tree: Syntax) -> Any:
        return [items(part) for part in tree.parts] if tree.kind == "list" else tree.text

    return items(expression(key, given).tree) if isinstance(given, str) and given.lstrip()[:1] == "[" else given


def read_data(key: str, name: str, given: Any, most_axes: int) -> Data:
    if not is_list(given) or isinstance(given, set | frozenset):
        raise ModelError(f"{key}: expected a list of numbers, not {quote(given)}")
    limits.require_within(key, "the length", len(given), limits.HORIZON + 1)
    items, shape = _flattened(key, given, most_axes)
    floats = _plain_floats(items)
    if floats is not None:
        return Data(Table(name, Numbers(floats.reshape(shape))), {})
    texts, constants = {}, {}
    for position, item in enumerate(items):
        if not ((type(item) is int and abs(item) <= 2**53) or (type(item) is float and math.isfinite(item))):
            texts[position] = expression(_place(key, position, shape), item)
            constants[position] = constant_of(texts[position])
    floats = np.array([nearest(constants[at]) if at in constants else item for at, item in enumerate(items)], float)
    clashing = np.flatnonzero(np.isin(floats, floats[list(constants)])).tolist()
    with blamed_on(key, None):
        written = meanings(constants.get(at) or number(items[at]) for at in clashing)
    texts = {at: one for at, one in texts.items() if one.literal is None or floats[at] in written}
    return Data(Table(name, Numbers(floats.reshape(shape), written)), texts)


def _plain_floats(items: list[Any]) -> Any:
    """None unless each item is a finite number that its float says exactly."""
    if set(map(type, items)) <= {int, float}:
        with suppress(OverflowError):
            floats = np.array(items, float)
            large = np.flatnonzero(np.abs(floats) >= 2**53).tolist()
            if np.isfinite(floats).all() and all(type(items[at]) is float for at in large):
                return floats
    return None


def _place(key: str, position: int, shape: tuple[int, ...]) -> str:
    return key + "".join(f"[{index}]" for index in np.unravel_index(position, shape))


def _flattened(key: str, given: Any, most_axes: int) -> tuple[list[Any], tuple[int, ...]]:
    items = items_of(given)
    shape: tuple[int, ...] = (len(items),)
    while items and is_list(items[0]):
        if len(shape) == most_axes:
            raise ModelError(f"{_place(key, 0, shape)}: expected a number; lists go at most {most_axes} deep here")
        width = len(items[0])
        limits.require_within(key, "the number of entries", len(items) * width, limits.DATA_SIZE)
        for position, row in enumerate(items):
            if not is_list(row) or len(row) != width or width == 0:
                found = f"has {len(row)}" if is_list(row) else f"is {quote(row)}"
                raise ModelError(
                    f"{_place(key, position, shape)}: expected a row of {width or 'some'} values, but it {found}"
                )
        items, shape = [item for row in items for item in items_of(row)], (*shape, width)
    return items, shape
