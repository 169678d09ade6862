"""States, controls and [variables] as the user declared them, before any parameter has a value."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from momentsdp.errors import ModelError, quote, suggestion
from momentsdp.frontend.language import limits
from momentsdp.frontend.language.parser import NAME, RESERVED_NAMES, canonical_name
from momentsdp.frontend.model.stage_index import distinct_texts
from momentsdp.frontend.model.written import Given, Written, expression, expressions, is_list, items_of
from momentsdp.textio.cells import label_among

DWELL_KEYS = ("min_up", "min_down", "min_dwell", "max_switches")
DOMAIN_KEYS = ("values", "values_by_stage", "integer", "min", "max", "angle", "size", "names", "labels")
LAWS = {
    "poisson": ("mean",),
    "binomial": ("trials", "probability"),
    "uniform": ("min", "max"),
    "normal": ("mean", "sd"),
}
OPTIONAL_IN_LAWS = {"poisson": "max", "uniform": "points", "normal": "points"}
LAW_KEYS = ("mean", "sd", "trials", "probability", "points", "min", "max")
LISTED_LAW_KEYS = ("values", "values_by_stage", "labels", "probabilities", "components")
KEYS = {
    "states": ("initial", "next", "rate", *DOMAIN_KEYS, "before", "free_start", "periodic", "penalty"),
    "controls": ("components", *DOMAIN_KEYS, "before", *DWELL_KEYS, "all_different"),
    "variables": tuple(key for key in DOMAIN_KEYS if key != "values_by_stage"),
    "noises": (*LISTED_LAW_KEYS, "size", "names", "seen", "before", "distribution", *LAW_KEYS),
}
FLAG_KEYS = ("integer", "angle", "free_start", "periodic", "all_different", "seen")
FORMULA_KEYS = (
    "size",
    "initial",
    "min",
    "max",
    "before",
    *DWELL_KEYS,
    "next",
    "rate",
    "penalty",
    *LAW_KEYS[:5],
    "probabilities",
)
EXCLUSIVE = (
    ("next", "rate"),
    ("initial", "free_start"),
    ("size", "names"),
    *((word, "components") for word in ("size", "names", "labels")),
    ("labels", "angle"),
)
OPEN_ENDS = {"min": -math.inf, "max": math.inf}

# Plain numbers stay as they are, so that a large set is quick to read.
Entry = int | float | Written
Members = tuple[tuple[Entry, ...], ...]


@dataclass(frozen=True, eq=False)
class Declaration:
    """`flags` are those of `FLAG_KEYS` that are true, and `formulas` those of `FORMULA_KEYS` that were given.

    `stays` has a dwell time for some of the `labels`. A state whose start is random has that `law`.
    """

    section: str
    name: str
    components: tuple[str, ...] | None
    values: Members | None
    values_by_stage: tuple[Members, ...] | None
    flags: frozenset[str]
    formulas: Mapping[str, Given]
    names: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    stays: Mapping[str, Written] = field(default_factory=dict)
    distribution: str | None = None
    law: "Declaration | None" = None

    @property
    def key(self) -> str:
        return f"{self.section}.{self.name}"

    @property
    def is_state(self) -> bool:
        return self.section == "states"

    @property
    def symbol_names(self) -> tuple[str, ...]:
        return self.components or (self.name,)

    def element(self, at: int) -> str:
        return f"{self.name}[{self.names[at] if self.names else at}]"


def label_position(key: str, given: str, labels: Sequence[str], what: str = "label") -> int:
    if (at := label_among(given, labels)) is None:
        known = f"{suggestion(given, labels)} The {what}s are {quote(list(labels), 200)}"
        raise ModelError(f"{key}: the {what} {quote(given)} is unknown.{known}")
    return at


def in_positions(key: str, given: Any, names: Sequence[str], labels: Sequence[str]) -> Any:
    """A table by name as a list, and each label as its value. Text that is no label is an expression."""
    if isinstance(given, dict) and names:
        by_position = {label_position(key, str(name), names, "name"): one for name, one in given.items()}
        open_end = OPEN_ENDS.get(key.rpartition(".")[2])
        for at in range(len(names) * (open_end is None)):
            if at not in by_position:
                raise ModelError(f"{key}: there is no value for {quote(names[at])}")
        given = [by_position.get(at, open_end) for at in range(len(names))]
    if labels and is_list(given) and not hasattr(given, "declared"):
        return [in_positions(key, one, names, labels) for one in items_of(given)]
    value = label_among(given, labels) if labels and isinstance(given, str) else None
    return given if value is None else value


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
            homes = [section for section, keys in KEYS.items() if key in keys and known in KEYS.values()]
            hint = f" It is for {' and '.join(homes)}." if homes else suggestion(str(key), known)
            hint = hint or f" The keys here are {', '.join(known)}."
            raise ModelError(f"{place + ': ' if place else ''}unknown key {quote(key)}.{hint}")


def declare(section: str, name: str, keywords: dict[str, Any]) -> Declaration:
    return _declared(section, checked_name(section, name), keywords)


def is_law(initial: Any, names: Any = None) -> bool:
    is_by_name = isinstance(initial, dict) and is_list(names) and initial.keys() <= set(map(str, names))
    return hasattr(initial, "dist") or (
        isinstance(initial, dict) and not is_by_name and not initial.keys().isdisjoint(KEYS["noises"])
    )


def law_of_start(state: str, initial: Any, labels: Sequence[str]) -> Declaration:
    key, given = f"states.{state}.initial", initial if isinstance(initial, dict) else {"distribution": initial}
    require_known_keys(key, given, ("values", "probabilities", "distribution", *LAW_KEYS, "size", "seen"))
    listed = {"values": in_positions(key, given["values"], (), labels)} if "values" in given else {}
    return replace(
        _declared("noises", "initial", given | listed | {"size": None}, f"states.{state}"), section=f"states.{state}"
    )


def _from_scipy(key: str, law: Any) -> dict[str, Any]:
    """A frozen distribution of `scipy.stats`."""
    name, (low, high), mean = law.dist.name, map(float, law.support()), float(law.mean())
    numbers = {
        "norm": (mean, float(law.std())),
        "uniform": (low, high),
        "poisson": (mean,),
        "binom": (high, mean / (high or 1)),
    }
    if name not in numbers or (name in ("poisson", "binom") and low):
        raise ModelError(f"{key}.distribution: SciPy's {name} is not among {', '.join(LAWS)}; list its values instead")
    kind = {"norm": "normal", "binom": "binomial"}.get(name, name)
    return {"distribution": kind, **dict(zip(LAWS[kind], numbers[name], strict=True))}


def _require_one_law(key: str, given: dict[str, Any]) -> None:
    kind = given.get("distribution")
    if kind is not None and not (isinstance(kind, str) and kind in LAWS):
        raise ModelError(
            f"{key}.distribution: expected one of {', '.join(LAWS)}, not {quote(kind)}.{suggestion(str(kind), LAWS)}"
        )
    if kind is None and given.keys().isdisjoint(LISTED_LAW_KEYS[:3]):
        raise ModelError(f"{key}: a noise needs 'values', 'values_by_stage' or a 'distribution'")
    allowed = (*LAWS[kind], OPTIONAL_IN_LAWS.get(kind)) if kind else LISTED_LAW_KEYS
    for word in (*LAW_KEYS, *LISTED_LAW_KEYS):
        if word in given and word not in allowed:
            raise ModelError(
                f"{key}: {word!r} does not go with {f'the distribution {kind!r}' if kind else 'listed values'}"
            )
        if word not in given and word in LAWS.get(kind or "", ()):
            raise ModelError(f"{key}: the distribution {kind!r} needs {word!r}")


def _declared(section: str, name: str, keywords: dict[str, Any], owner: str = "") -> Declaration:
    key = f"{owner or section}.{name}"
    require_known_keys(key, keywords, KEYS[section])
    given = {word: value for word, value in keywords.items() if value is not None}
    for flag in FLAG_KEYS:
        if not isinstance(given.get(flag, False), bool | np.bool_):
            raise ModelError(f"{key}.{flag}: expected true or false, not {quote(given[flag])}")
        if not given.get(flag):
            given.pop(flag, None)
    for side, absent in OPEN_ENDS.items():
        if isinstance(given.get(side), float) and given[side] == absent:
            del given[side]
    if section == "noises":
        given |= _from_scipy(key, given["distribution"]) if hasattr(given.get("distribution"), "dist") else {}
        _require_one_law(key, given)
    _require_compatible(key, given)
    start = given.pop("initial") if is_law(given.get("initial"), given.get("names")) else None
    names, labels, stays = _named(key, given)
    if section == "states" and start is None and not given.keys() & {"initial", "free_start", "periodic"}:
        raise ModelError(f"{key}: a state needs 'initial', or else 'free_start' or 'periodic'")

    components = _components(key, given.get("components"))
    by_stage = given.get("values_by_stage")
    if by_stage is not None and not is_list(by_stage):
        raise ModelError(f"{key}.values_by_stage: expected a list of lists, not {quote(by_stage)}")
    return Declaration(
        section=section,
        name=name,
        components=components,
        values=_members(f"{key}.values", given["values"], components) if "values" in given else None,
        values_by_stage=None
        if by_stage is None
        else tuple(
            _members(f"{key}.values_by_stage[{t}]", one, components) for t, one in enumerate(items_of(by_stage))
        ),
        flags=frozenset(given.keys() & FLAG_KEYS),
        formulas={word: _formula(key, word, given[word]) for word in FORMULA_KEYS if word in given},
        names=names,
        labels=labels,
        stays=stays,
        distribution=given.get("distribution"),
        law=None if start is None else law_of_start(name, start, labels),
    )


def _named(key: str, given: dict[str, Any]) -> tuple[tuple[str, ...], tuple[str, ...], dict[str, Written]]:
    """The names, the labels, and the dwell times by label. What they stand for takes their place in `given`."""
    names, labels = (
        distinct_texts(f"{key}.{word}s", given[f"{word}s"], word) if f"{word}s" in given else ()
        for word in ("name", "label")
    )
    stays = {}
    if isinstance(dwell := given.get("min_dwell"), dict) and not (names and dwell.keys() <= set(names)):
        if not labels:
            raise ModelError(f"{key}.min_dwell: a table of dwell times needs 'labels' in place of 'values'")
        for label, stay in given.pop("min_dwell").items():
            at = label_position(f"{key}.min_dwell", str(label), labels)
            stays[labels[at]] = expression(f"{key}.min_dwell.{labels[at]}", stay)
    for word in given.keys() & FORMULA_KEYS:
        given[word] = in_positions(f"{key}.{word}", given[word], names, labels * (word in ("initial", "before")))
    given |= {"size": len(names)} if names else {}
    given |= {"values": range(len(labels))} if labels else {}
    return names, labels, stays


def _formula(place: str, word: str, given: Any) -> Given:
    key = f"{place}.{word}"
    if word in OPEN_ENDS and is_list(given) and not hasattr(given, "declared") and len(given) <= limits.VARIABLES:
        items, absent = items_of(given), OPEN_ENDS[word]
        is_open = [isinstance(item, float | str) and item in (absent, str(absent)) for item in items]
        return tuple(None if is_open[at] else expression(f"{key}[{at}]", item) for at, item in enumerate(items))
    return expressions(key, given, axes={"size": 0, "before": 2, "probabilities": 2}.get(word, 1))


def _require_compatible(key: str, given: dict[str, Any]) -> None:
    listed = [word for word in ("values", "values_by_stage", "labels") if word in given][:2]
    ranged = [word for word in ("integer", "min", "max") if word in given]
    for clash in (listed, listed[:1] + ranged[:1], ["angle", *ranged[:1]], ["angle", "components"]):
        if len(clash) == 2 and all(word in given for word in clash):
            raise ModelError(f"{key}: {clash[0]!r} and {clash[1]!r} cannot go together; give one domain")
    for first, second in EXCLUSIVE:
        if first in given and second in given:
            raise ModelError(f"{key}: {first!r} and {second!r} cannot go together; give one of them")
    if "penalty" in given and not given.keys() & OPEN_ENDS:
        raise ModelError(f"{key}.penalty: it softens 'min' and 'max', and there is neither")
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
    for position, member in enumerate(items_of(given)):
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
    return expression(key, given)
