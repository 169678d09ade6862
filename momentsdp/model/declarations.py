"""States and controls as the user declared them, before any parameter has a value."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentsdp.errors import ModelError, quote, suggestion
from momentsdp.language import limits
from momentsdp.language.parser import NAME, RESERVED_NAMES, canonical_name
from momentsdp.model.formulas import formula, is_list
from momentsdp.model.statement import Formula

DOMAIN_KEYS = ("values", "values_by_stage", "integer", "min", "max", "angle")
STATE_KEYS = ("initial", "next", *DOMAIN_KEYS)
CONTROL_KEYS = ("components", *DOMAIN_KEYS)

# Plain numbers stay as they are, so that a large set costs no SymPy objects.
Entry = int | float | Formula
Members = tuple[tuple[Entry, ...], ...]


@dataclass(frozen=True)
class Declaration:
    key: str
    name: str
    is_state: bool
    components: tuple[str, ...] | None
    values: Members | None
    values_by_stage: tuple[Members, ...] | None
    integer: bool
    angle: bool
    lower: Formula | None
    upper: Formula | None
    initial: Formula | None
    next: Formula | None

    @property
    def symbol_names(self) -> tuple[str, ...]:
        return self.components or (self.name,)

    def set_formulas(self) -> Iterator[Formula]:
        for members in self.values_by_stage or [self.values or ()]:
            yield from (entry for member in members for entry in member if isinstance(entry, Formula))


def checked_name(key: str, name: Any) -> str:
    if not isinstance(name, str) or not NAME.fullmatch(canonical_name(name)):
        raise ModelError(f"{key}: {quote(name)} is not a name; use letters, digits and _, a letter first")
    if name in RESERVED_NAMES:
        meaning = {"t": "the stage number", "pi": "the number pi"}.get(name, "a function")
        raise ModelError(f"{key}: {quote(name)} is {meaning}; choose another name")
    return canonical_name(name)


def require_known_keys(place: str, given: Any, known: tuple[str, ...]) -> None:
    if not isinstance(given, dict):
        raise ModelError(f"{place}: expected a table with keys from {', '.join(known)}, not {quote(given)}")
    for key in given:
        if key not in known:
            hint = suggestion(str(key), known) or f" The keys here are {', '.join(known)}."
            raise ModelError(f"{place + ': ' if place else ''}unknown key {quote(key)}.{hint}")


def declare(section: str, name: str, keywords: dict[str, Any]) -> Declaration:
    is_state = section == "states"
    name = checked_name(section, name)
    key = f"{section}.{name}"
    require_known_keys(key, keywords, STATE_KEYS if is_state else CONTROL_KEYS)
    given = {word: value for word, value in keywords.items() if value is not None}
    for flag in ("integer", "angle"):
        if not isinstance(given.get(flag, False), bool | np.bool_):
            raise ModelError(f"{key}.{flag}: expected true or false, not {quote(given[flag])}")
        if not given.get(flag):
            given.pop(flag, None)
    for side, absent in (("min", -np.inf), ("max", np.inf)):
        if isinstance(given.get(side), float) and given[side] == absent:
            del given[side]
    _require_one_domain(key, given)
    if is_state and "initial" not in given:
        raise ModelError(f"{key}: a state needs 'initial'")

    components = _components(key, given.get("components"))
    by_stage = given.get("values_by_stage")
    if by_stage is not None and not is_list(by_stage):
        raise ModelError(f"{key}.values_by_stage: expected a list of lists, not {quote(by_stage)}")

    def optional(word: str) -> Formula | None:
        return formula(f"{key}.{word}", given[word]) if word in given else None

    return Declaration(
        key=key,
        name=name,
        is_state=is_state,
        components=components,
        values=_members(f"{key}.values", given["values"], components) if "values" in given else None,
        values_by_stage=None
        if by_stage is None
        else tuple(_members(f"{key}.values_by_stage[{t}]", one, components) for t, one in enumerate(by_stage)),
        integer="integer" in given,
        angle="angle" in given,
        lower=optional("min"),
        upper=optional("max"),
        initial=optional("initial"),
        next=optional("next"),
    )


def _require_one_domain(key: str, given: dict[str, Any]) -> None:
    listed = [word for word in ("values", "values_by_stage") if word in given]
    ranged = [word for word in ("integer", "min", "max") if word in given]
    for clash in (listed, listed[:1] + ranged[:1], ["angle", *ranged[:1]], ["angle", "components"]):
        if len(clash) == 2 and all(word in given for word in clash):
            raise ModelError(f"{key}: {clash[0]!r} and {clash[1]!r} cannot go together; give one domain")
    if "integer" in given and not ("min" in given and "max" in given):
        raise ModelError(f"{key}: an integer range needs both 'min' and 'max'")
    if "components" in given and not listed:
        raise ModelError(f"{key}: 'components' needs 'values', a list of vectors")


def _components(key: str, given: Any) -> tuple[str, ...] | None:
    if given is None:
        return None
    if not is_list(given) or len(given) == 0:
        raise ModelError(f"{key}.components: expected a list of names, not {quote(given)}")
    return tuple(checked_name(f"{key}.components", name) for name in given)


def _members(key: str, given: Any, components: tuple[str, ...] | None) -> Members:
    if not is_list(given):
        raise ModelError(f"{key}: expected a list, not {quote(given)}")
    if len(given) == 0:
        raise ModelError(f"{key}: the set is empty")
    limits.require_within(key, "the size of the set", len(given), limits.SET_SIZE)
    members = []
    for position, member in enumerate(given.tolist() if isinstance(given, np.ndarray) else given):
        place = f"{key}[{position}]"
        if components is None and is_list(member):
            raise ModelError(f"{place}: {quote(member)} is a vector; a control of vectors needs 'components'")
        if components is not None and not (is_list(member) and len(member) == len(components)):
            raise ModelError(f"{place}: expected {len(components)} components, not {quote(member)}")
        members.append(tuple(_entry(place, entry) for entry in (member if components else [member])))
    return tuple(members)


def _entry(key: str, given: Any) -> Entry:
    if type(given) in (int, float) and abs(given) < 2**53:
        return given
    return formula(key, given)
