"""The cells of a plan that are already decided narrow the domains."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arithmetic.nodes import STAGE, Node, lookup, where
from momentsdp.arithmetic.numbers import Numbers, Table
from momentsdp.errors import ModelError
from momentsdp.frontend.language.constants import nearest
from momentsdp.frontend.language.folded import SHORT_DIGITS
from momentsdp.frontend.model.statement import FiniteSets, Interval, State, Statement, Variable

# A number with many digits was computed and rounded, so it stands for any value within this share of it.
ROUNDED = 1e-9

Cells = Mapping[str, Mapping[int, float]]


class Fixed(NamedTuple):
    """The `cells` of a partial plan by name and stage; `place` says where they came from."""

    cells: Cells
    place: str


def by_stage_table(name: str, values: Any) -> Node:
    return lookup(Table(name, Numbers(np.asarray(values, float))), STAGE)


def with_fixed(statement: Statement, fixed: Fixed) -> Statement:
    cells = {name: dict(row) for name, row in fixed.cells.items()}
    for state in statement.states:
        if (first := cells.get(state.name, {}).pop(0, None)) is None:
            continue
        if state.name in statement.starts:
            cells[statement.starts[state.name]] = {0: first}
        elif abs(first - nearest(state.initial)) > room_around(first):
            raise _refusal(statement, fixed, state.name, 0, first, f"but it starts at {nearest(state.initial):.10g}")

    def narrowed(one: Any) -> Any:
        domain = one.domain
        for name in (name for name in one.names if cells.get(name)):
            shown = next((state for state, control in statement.starts.items() if control == name), name)
            if not isinstance(domain, FiniteSets | Interval):
                raise ModelError(f"{fixed.place}: {shown} is a continuous angle, which only a constraint can fix")
            narrow = _in_sets if isinstance(domain, FiniteSets) else _in_interval
            domain, stage = narrow(one, domain, name, cells[name])
            if stage is not None:
                raise _refusal(statement, fixed, shown, stage, cells[name][stage], "which is outside its domain")
        return one if domain is one.domain else replace(one, domain=domain)

    states, controls = (tuple(map(narrowed, group)) for group in (statement.states, statement.controls))
    return replace(statement, states=states, controls=controls)


def _refusal(statement: Statement, fixed: Fixed, name: str, stage: int, value: float, cause: str) -> ModelError:
    return ModelError(f"{fixed.place}: {name} is fixed to {value:.10g} at {statement.when(stage)}, {cause}")


def room_around(value: float) -> float:
    return 0.0 if float(f"{value:.{SHORT_DIGITS}g}") == value else ROUNDED * abs(value)


def _in_sets(one: Variable, domain: Any, name: str, cells: Mapping[int, float]) -> tuple[Any, int | None]:
    """The new domain, or the first stage that has no such member."""
    sets, index, places = list(domain.sets), domain.index.copy(), dict[tuple[int, float], int]()
    for stage, value in cells.items():
        if (key := (int(index[stage]), value)) not in places:
            members = domain.at(stage)
            apart = np.abs(members[:, one.names.index(name)] - value)
            if apart.min() > ROUNDED * abs(value) * bool(value % 1):
                return domain, stage
            places[key] = len(sets)
            sets.append(members[apart == apart.min()])
        index[stage] = places[key]
    used, index = np.unique(index, return_inverse=True)
    return FiniteSets([sets[at] for at in used], index, domain.written), None


def _in_interval(one: Variable, domain: Any, name: str, cells: Mapping[int, float]) -> tuple[Any, int | None]:
    ends, is_moved = np.array([domain.lower, domain.upper]), np.zeros((2, len(domain.lower)), bool)
    pinned = np.zeros(len(domain.lower), int)
    for stage, value in cells.items():
        (low, high), room = ends[:, stage], room_around(value)
        if not low - room <= value <= high + room or (domain.integer and value % 1):
            return domain, stage
        inside = np.clip([value - room, value + room] if isinstance(one, State) else [value, value], low, high)
        is_moved[:, stage], ends[:, stage] = inside != (low, high), inside
        if inside[0] == inside[1] and inside[0] in (low, high):  # that end itself, which its float may only round
            pinned[stage] = 1 + (inside[0] != low)
    exact: list[Node | None] = [None, None]
    for side, end in enumerate(domain.exact):
        if end is not None:
            moved = by_stage_table(name, np.where(is_moved[side], ends[side], 0))
            if (other := domain.exact[1 - side]) is not None and (pinned == 2 - side).any():
                moved = where(by_stage_table("pinned", pinned == 2 - side), other, moved)
            exact[side] = where(by_stage_table("fixed", is_moved[side]), moved, end)
    return Interval(ends[0], ends[1], (exact[0], exact[1]), domain.integer), None
