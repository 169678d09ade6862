"""Match the labels along the axes of data to the names that a model declares.

Other data are taken by position, so pandas objects that have the same labels must have them in the same order.
"""

from collections.abc import Iterator, Sequence
from typing import Any

from momentsdp.errors import ModelError, quote
from momentsdp.textio.headings import header_key

Axis = tuple[int, list[Any]]
STORED = ("parameters.", "tables.")


def _keys(labels: Sequence[Any]) -> list[str]:
    return [header_key(str(one)) for one in labels]


class Labels:
    """The labelled axes of a model's data, and its variables' `names` and `labels`, each under its key."""

    def __init__(self) -> None:
        self._axes: dict[str, list[Axis]] = {}
        self._of_sheets: set[str] = set()
        self._declared: dict[str, list[str]] = {}

    def copy(self) -> "Labels":
        twin = Labels()
        twin._axes, twin._of_sheets, twin._declared = dict(self._axes), set(self._of_sheets), dict(self._declared)
        return twin

    def order(self, labels: Sequence[Any]) -> list[int] | None:
        """Where each declared name stands among these labels, if they are those names in another order."""
        for names in (one for one in self._declared.values() if len(one) == len(labels)):
            for found, wanted in ((list(map(str, labels)), names), (_keys(labels), _keys(names))):
                if set(found) == set(wanted) and len(set(found)) == len(found):
                    return None if found == wanted else list(map(found.index, wanted))
        return None

    def element(self, vector: str, name: str) -> int | None:
        names = next((one for key, one in self._declared.items() if key.endswith(f".{vector}.names")), [])
        return names.index(name) if name in names else None

    def headings(self, key: str, count: int) -> list[str]:
        """Of the columns of these data, as the model's names spell them; none if they have no words."""
        found = next((labels for axis, labels in self._axes.get(key, ()) if axis == 1 and len(labels) == count), [])
        found = next((names for names in self._declared.values() if _keys(names) == _keys(found)), found)
        return found if all(isinstance(one, str) for one in found) else []

    def meet(self, key: str | None, given: Any) -> Any:
        """A Series or a DataFrame, or a list of them as rows, in the order of the names. Without a key it is a term."""
        is_in_rows = isinstance(given, list | tuple) and given and hasattr(given[0], "iloc")
        rows = [self._aligned(one) for one in (given if is_in_rows else [given])]
        axes = [
            (at + bool(is_in_rows), axis.tolist())
            for one in rows
            if hasattr(one, "iloc")
            for at, axis in enumerate(one.axes)
        ]
        if key in self._axes:
            del self._axes[key]
            self._of_sheets.discard(key)
        if axes:
            key = key or f"the pandas object with the labels {quote(axes[-1][1], 40)}"
            self._axes[key] = axes
            try:
                self._require_one_order(key, may_be_named=key.startswith(STORED) and not is_in_rows)
            except ModelError:
                del self._axes[key]
                raise
        return rows if is_in_rows else rows[0]

    def note_sheet(self, key: str, axes: list[Axis]) -> None:
        """A model file states its own order, which pandas objects must then keep."""
        self._axes[key] = axes
        self._of_sheets.add(key)

    def declare(self, key: str, names: Sequence[str]) -> Iterator[tuple[str, int, list[int]]]:
        """Gives the key, the axis and the new order for the stored data that have these names in another order."""
        for owner, other in self._declared.items():
            if set(other) == set(names) and other != list(names) and key.endswith(".names"):
                raise ModelError(f"{key}: {owner} has the same names in another order; write both in one order")
        self._declared[key] = list(names)
        for owner, axes in list(self._axes.items()):
            for axis, labels in axes:
                if order := self.order(labels):
                    if not owner.startswith(STORED):
                        raise _disorder(owner, labels, key, names)
                    self._axes[owner] = [(at, _taken(one, order) if at == axis else one) for at, one in axes]
                    yield owner, axis, order
                    break

    def require_matched(self) -> None:
        """Once all names are known."""
        for key, axes in self._axes.items():
            if key not in self._of_sheets:
                self._require_one_order(key, may_be_named=False)
            for _, labels in axes:
                rivals = {owner: _keys(one) for owner, one in self._declared.items() if len(one) == len(labels)}
                found = _keys(labels) if rivals else []
                for owner, wanted in () if found in rivals.values() else rivals.items():
                    if any(one in wanted and one != wanted[at] for at, one in enumerate(found)):
                        raise ModelError(
                            f"{key}: its labels {quote(labels, 60)} are partly those of {owner}, "
                            f"{quote(self._declared[owner], 60)}, in another order. Spell them alike"
                        )

    def _aligned(self, given: Any) -> Any:
        for at, axis in enumerate(given.axes) if hasattr(given, "iloc") else ():
            if order := self.order(axis.tolist()):
                given = given.take(order, axis=at)
        return given

    def _require_one_order(self, key: str, may_be_named: bool) -> None:
        """Stored data that `may_be_named` can still be put in order, by names that are declared later."""
        for _, labels in self._axes[key]:
            for owner, axes in self._axes.items():
                if not (may_be_named and owner.startswith(STORED) and all(isinstance(one, str) for one in labels)):
                    for _, first in axes:
                        if len(first) == len(labels) and first != labels and set(first) == set(labels):
                            raise _disorder(key, labels, owner, first)


def _taken(labels: list[Any], order: list[int]) -> list[Any]:
    return [labels[at] for at in order]


def _disorder(key: str, labels: Sequence[Any], owner: str, first: Sequence[Any]) -> ModelError:
    return ModelError(
        f"{key}: its labels come as {quote(labels, 60)}, but {owner} has them as {quote(list(first), 60)}. "
        "Put them in one order with reindex, or pass to_numpy() to go by position"
    )
