"""Array type names, and the few array operations that several layers need."""

from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[Any]
Ints = NDArray[Any]
Flags = NDArray[Any]


def starts_of(sizes: Ints) -> Ints:
    """Where each of several consecutive runs begins, with their total length last."""
    return np.concatenate([[0], np.cumsum(sizes, dtype=np.int64)])


def group_by(labels: Ints) -> list[Ints]:
    """The positions that share a label, ascending, for each distinct label in ascending order."""
    if len(labels) == 0:
        return []
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)


def independent_columns(matrix: Floats, tolerance: float) -> Ints:
    """A largest set of independent columns, preferring long ones."""
    from scipy.linalg import qr

    if not matrix.any():
        return np.zeros(0, int)
    triangle, pivots = qr(matrix, mode="r", pivoting=True)
    diagonal = np.abs(np.diag(triangle))
    return pivots[: len(diagonal)][diagonal > tolerance * diagonal[0]]


@lru_cache(maxsize=1024)
def common_shape(*shapes: tuple[int, ...]) -> tuple[int, ...]:
    """Remembered, since NumPy takes longer over it than over a stage of a narrow beam."""
    return np.broadcast_shapes(*shapes)
