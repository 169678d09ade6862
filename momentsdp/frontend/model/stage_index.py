"""A label for each stage, such as its date."""

from dataclasses import dataclass, field, replace
from typing import Any

from momentsdp.errors import ModelError, quote
from momentsdp.frontend.model.written import is_list, items_of
from momentsdp.textio.cells import cell_texts


@dataclass(frozen=True, eq=False)
class StageIndex:
    """`original` is a pandas index. One that `is_adopted` came with a parameter, and gives way to the next."""

    heading: str
    texts: tuple[str, ...]
    original: Any = field(default=None, repr=False)
    is_adopted: bool = False

    def at(self, stage: int) -> str | None:
        return self.texts[stage] if stage < len(self.texts) else None

    def first(self, count: int) -> "StageIndex":
        return replace(
            self, texts=self.texts[:count], original=None if self.original is None else self.original[:count]
        )


def distinct_texts(key: str, given: Any, what: str) -> tuple[str, ...]:
    if not is_list(given) or len(given) == 0 or isinstance(given, set | frozenset):
        raise ModelError(f"{key}: expected a list of {what}s, not {quote(given)}")
    items, seen = items_of(given), dict[str, int]()
    for at, text in enumerate(cell_texts(items)):
        if not text or isinstance(items[at], list | dict | bool):
            raise ModelError(f"{key}[{at}]: expected a {what}, not {quote(items[at])}")
        if seen.setdefault(text, at) != at:
            raise ModelError(f"{key}[{at}]: the {what} {quote(text)} is repeated from {key}[{seen[text]}]")
    return tuple(seen)


def stage_index(given: Any, heading: Any = None) -> StageIndex:
    original = None
    if hasattr(given, "iloc") or hasattr(given, "get_loc"):
        import pandas

        original = pandas.Index(given)
    heading = heading or getattr(given, "name", None) or "index"
    return StageIndex(" ".join(str(heading).split()), distinct_texts("index", given, "label"), original)


def adopted_index(value: Any, horizon: int) -> StageIndex | None:
    """That of a pandas object with a row for each stage, unless it only counts the rows or cannot tell them apart."""
    if not (hasattr(value, "iloc") and len(value) - horizon in (0, 1)) or value.index.tolist() == [*range(len(value))]:
        return None
    try:
        return replace(stage_index(value.index), is_adopted=True)
    except ModelError:
        return None
