"""Dwell times and limits on switching become two counters. With `switch` for "u differs from the stage before":

    wait'     = stay(u) - 1 if switch, else max(wait - 1, 0)       and a switch needs wait = 0
    switches' = switches + switch                                  and switches' <= max_switches

`wait` counts down, so that all runs that are long enough share one value.
"""

import math
from typing import Any

import numpy as np

from momentsdp.arithmetic.nodes import ONE, STAGE, ZERO, Node, call, compare, maximum, number, variable, where
from momentsdp.errors import ModelError
from momentsdp.frontend.language.constants import nearest
from momentsdp.frontend.model.scope import previous_name
from momentsdp.frontend.model.statement import HELPER_MARK, Constraint, Dwell, FiniteSets, Formula, State
from momentsdp.frontend.passes.domains import as_member, distinct_angles, member_node
from momentsdp.frontend.passes.draft import Draft, Switching
from momentsdp.frontend.passes.memory import memory_state, with_memory


def count_dwells(draft: Draft) -> Draft:
    if not draft.switchings:
        return draft
    memory: dict[tuple[str, int], State] = {}
    counters: list[State] = []
    dwells: list[Dwell] = []
    for switching in draft.switchings:
        counting = _Counting(switching, draft)
        if dwell := counting.dwell():
            memory |= counting.memory
            counters += counting.counters
            dwells.append(dwell)
    constraints = (*draft.statement.constraints, *(one for dwell in dwells for one in dwell.constraints))
    return with_memory(draft, memory).with_states(counters).changed(constraints=constraints, dwells=tuple(dwells))


class _Counting:
    def __init__(self, switching: Switching, draft: Draft) -> None:
        self.control, self.limits, self.horizon = switching.control, switching.limits, draft.statement.horizon
        control, domain = self.control, self.control.domain
        if not isinstance(domain, FiniteSets):
            key = next(iter(self.limits.values()))[1].key
            raise ModelError(f"{key}: it needs a finite control; give {control.name} values, or an integer min and max")
        self.values = np.unique(np.concatenate([one[:, 0] for one in domain.sets])).tolist()
        self.has_history = control.names[0] in draft.histories
        first = [[member_node(domain, value)] for value in domain.at(0)[0]]
        histories = [draft.histories[name] for name in control.names] if self.has_history else first
        self.history = [tuple(self._as_member(value) for value in row) for row in zip(*histories, strict=True)]
        for word in self.limits.keys() & {"min_up", "min_down"}:
            if len(control.names) > 1 or not {*self.values, *(nearest(row[0]) for row in self.history)} <= {0, 1}:
                raise ModelError(
                    f"{self.limits[word][1].key}: it is for a control whose values, and 'before', are 0 and 1. "
                    "Use min_dwell"
                )
        self.memory = {
            (name, 1): memory_state(control, name, 1, [value], self.horizon)
            for name, value in zip(control.names, self.history[-1], strict=True)
            if (name, 1) not in draft.statement.memory
        }
        self.counters: list[State] = []
        self.constraints: list[Constraint] = []

    def _as_member(self, value: Node) -> Node:
        return (as_member(self.control, value, {}) or value) if self.control.angle else value

    def dwell(self) -> Dwell | None:
        """None if no limit can bind."""
        rows = [tuple(map(nearest, row)) for row in self.history]
        held = next((count for count, row in enumerate(reversed(rows)) if row != rows[-1]), math.inf)
        most = self.limits["max_switches"][0] if "max_switches" in self.limits else None
        if most is not None and most >= self.horizon - (not self.has_history):
            most = None
        stays = {value: self._stay(value)[0] for value in self.values}
        if max(stays.values()) > 1:
            self._add_wait(int(max(self._stay(rows[-1][0])[0] - held, 0)))
        if most is not None:
            self._add_switches(most)
        if not self.counters:
            return None
        states = tuple(one.name for one in (*self.memory.values(), *self.counters))
        before = rows[-1] if self.has_history else None
        return Dwell(self.control.name, stays, most, before, held, states, tuple(self.constraints))

    def _stay(self, value: float) -> tuple[int, Any]:
        """The least length of a run of this value, and the key that sets it."""
        words = ("min_up" if value == 1 else "min_down", "min_dwell", value)
        return max(
            [(1, ""), *((self.limits[word][0], word) for word in words if word in self.limits)], key=lambda one: one[0]
        )

    def _switch(self) -> Node:
        switch = ZERO
        for name in reversed(self.control.names):
            differs = self._differs(variable(name), variable(previous_name(name, 1)))
            switch = differs if switch is ZERO else where(differs, ONE, switch)
        return switch if self.has_history else where(compare(STAGE, ">", 0), switch, ZERO)

    def _differs(self, now: Node, before: Node) -> Node:
        """Two sets may write one angle in two ways. Then the test is half the least gap, which floats decide."""
        domain = self.control.domain
        if self.control.angle and isinstance(domain, FiniteSets):
            last = self.history[-1][0]
            angles = np.unique([*self.values, nearest(last)])
            distinct = np.sort(distinct_angles(angles, {**domain.written, nearest(last): last}) % math.tau)
            if len(distinct) < len(angles):
                gap = np.diff(distinct, append=distinct[0] + math.tau).min()
                return compare(abs(call("sin", (now - before) / 2)), ">", math.sin(gap / 4) / 2)
        return compare(now, "!=", before)

    def _add_wait(self, initial: int) -> None:
        by_value = self.limits.keys() - {"min_dwell", "max_switches"}
        values = sorted({0.0, 1.0, *self.values}, reverse=True) if by_value else [0.0]
        stays = {value: (min(stay, self.horizon), word) for value in values for stay, word in [self._stay(value)]}
        name, switch = self.control.names[0], self._switch()
        wait, renewed = variable(f"wait({self.control.name}){HELPER_MARK}"), number(stays[0][0] - 1)
        for value, (stay, _) in stays.items():
            renewed = renewed if stay == stays[0][0] else where(compare(variable(name), "==", value), stay - 1, renewed)
        initial = min(initial, self.horizon)
        words = {word: value for value, (_, word) in stays.items() if word != ""}
        highest = max(initial, *(stay - 1 for stay, _ in stays.values()))
        self._add_counter(next(iter(words)), wait, highest, initial, where(switch, renewed, maximum(wait - 1, 0)))
        for word, value in words.items():
            is_left = compare(variable(name), "==", 1 - value)
            is_left = is_left if len(values) == 2 else compare(variable(previous_name(name, 1)), "==", value)
            self._add_constraint(word, where(where(is_left, switch, ZERO) if len(words) > 1 else switch, -wait, ZERO))

    def _add_switches(self, most: int) -> None:
        switches = variable(f"switches({self.control.name}){HELPER_MARK}")
        following = switches + self._switch()
        self._add_counter("max_switches", switches, most, 0, following)
        self._add_constraint("max_switches", most - following)

    def _formula(self, word: Any, expr: Node) -> Formula:
        count, given = self.limits[word]
        return Formula(
            given.key, f"{word if isinstance(word, str) else 'min_dwell'} = {count} for {self.control.name}", expr
        )

    def _add_counter(self, word: Any, counter: Node, highest: int, initial: int, following: Node) -> None:
        domain = FiniteSets([np.arange(highest + 1.0)[:, None]], np.zeros(self.horizon + 1, np.intp))
        name = counter.payload
        self.counters.append(State(name, (name,), domain, False, number(initial), self._formula(word, following)))

    def _add_constraint(self, word: Any, room: Node) -> None:
        self.constraints.append(Constraint(**vars(self._formula(word, room)), equality=False))
