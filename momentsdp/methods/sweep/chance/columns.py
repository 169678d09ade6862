"""Points as columns of floats with error bounds, and merging those that agree."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arrays import Floats, Ints

# Off the lattices, values within this share of the largest are merged. The error then covers them all.
NEAR = 2.0**-44


class Column(NamedTuple):
    """The exact values are within `errors`, which may be one number for all."""

    values: Floats
    errors: Any = 0.0

    def at(self, places: Any) -> "Column":
        return Column(self.values[places], self.errors[places] if np.ndim(self.errors) else self.errors)


Columns = dict[str, Column]


def renumbered(keys: Ints, size: int) -> tuple[Ints, Ints]:
    """The distinct keys below `size` in order, and each key's place among them."""
    if size > 8 * len(keys) + 10_000:
        return np.unique(keys, return_inverse=True)  # type: ignore[return-value]
    is_used = np.zeros(size, bool)
    is_used[keys] = True
    return np.flatnonzero(is_used), (np.cumsum(is_used, dtype=np.int32) - 1)[keys]


def _codes(values: Floats, steps: int) -> tuple[Ints, int]:
    largest = np.abs(values).max(initial=0, where=np.isfinite(values))
    whole = np.rint(values * steps if steps else values / (NEAR * largest or 1.0))
    if np.isfinite(width := np.ptp(whole)) and width < 2**20:
        return (whole - whole.min()).astype(np.int64), int(width) + 1
    distinct, codes = np.unique(whole, return_inverse=True)
    return codes, len(distinct)


def merged(columns: Columns, count: int, lattices: Mapping[str, int]) -> tuple[Columns, Ints, Ints]:
    """The distinct points; one of the given ones for each; and the place of each given one among them."""
    keys, size = np.zeros(count, np.int64), 1
    for name, column in columns.items() if count else ():
        codes, width = _codes(column.values, lattices.get(name, 0))
        if size * width > 2**62:
            distinct, keys = renumbered(keys, size)
            size = len(distinct)
        keys, size = keys * np.int64(width) + codes, size * width
    distinct, labels = renumbered(keys, size)
    first = np.empty(len(distinct), np.intp)
    first[labels] = np.arange(count)
    found = {}
    for name, (values, errors) in columns.items():
        kept = values[first]
        if np.any(errors) or not lattices.get(name):
            reach, errors = np.abs(values - kept[labels]) + errors, np.zeros(len(first))
            np.maximum.at(errors, labels, reach * (1 + 4 * EPSILON))
        found[name] = Column(kept, errors if np.any(errors) else 0.0)
    return found, first, labels
