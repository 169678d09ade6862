"""Numbers and arrays from Python, as a model file would have them."""

from typing import Any

import numpy as np

from momentsdp.frontend.language import limits
from momentsdp.frontend.language.folded import all_unfolded, shortest, unfolded
from momentsdp.frontend.model.written import is_list, items_of


def as_meant(given: Any, axes: int = limits.AXES) -> Any:
    """With each float that Python has rounded put right. Text and expressions stay as they are."""
    if isinstance(given, float | np.floating):
        return unfolded(float(shortest(given)))
    if isinstance(given, dict):
        return {key: as_meant(one, axes) for key, one in given.items()}
    if not (axes and is_list(given)) or isinstance(given, range) or hasattr(given, "declared"):
        return given
    if len(given) > limits.DATA_SIZE or getattr(given, "is_Matrix", False):
        return given
    if isinstance(given, set | frozenset):
        return {as_meant(item, axes - 1) for item in given}
    if hasattr(given, "columns"):  # each has a type of its own
        return np.array([items_of(as_meant(given.iloc[:, at], 1)) for at in range(given.shape[1])], object).T
    if type(given) is np.ndarray and given.dtype.kind in "fiu":
        return all_unfolded(shortest(given)) if given.dtype.kind == "f" else given
    items = items_of(shortest(given))
    if len(items) > 100 and _are_floats(items):
        return all_unfolded(np.array(items))
    changed = [as_meant(item, axes - 1) for item in items]
    return np.array(changed, object) if hasattr(given, "shape") else changed


def _are_floats(items: list[Any]) -> bool:
    """Or rows of them, all of one length."""
    if set(map(type, items)) <= {list, tuple} and len(set(map(len, items))) == 1:
        items = [item for row in items for item in row]
    return bool(items) and all(isinstance(item, float) for item in items)
