"""States that only remember which values a control has taken, so that none is taken twice.

They come from all_different, or from a user's own flags. A search keeps them as bits. A relaxation drops them, and
asks only that the weights of a value add up to at most 1 over the stages.
"""

from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from momentsdp.arithmetic.nodes import ZERO
from momentsdp.arithmetic.tightening import Boxes
from momentsdp.arrays import Flags, Floats
from momentsdp.frontend.model.statement import FiniteSets, State, Statement
from momentsdp.problem.problem import Problem

MOST_CHOICES = 100_000


@dataclass(frozen=True, eq=False)
class SetOfFlags:
    """A move is allowed by them exactly if each flag that it `raises` is still 0. Nothing else at a stage reads them.

    `raises` is (flags, choices), for the `choices` of the controls in `chosen`. The `required` ones end as 1.
    """

    columns: list[int]
    chosen: list[int]
    choices: Floats
    raises: Flags
    required: Flags

    def left_out(self, problem: Problem, keep_columns: bool) -> Problem:
        """The problem without them, or with each held at 0. It has every plan of this one."""
        stated, names = problem.stated, {problem.names[column] for column in self.columns}
        zero = FiniteSets([np.zeros((1, 1))], np.zeros(problem.horizon + 1, np.intp))
        states = (
            replace(one, domain=zero, initial=ZERO, next=replace(one.next, expr=ZERO)) if one.name in names else one
            for one in stated.states
            if keep_columns or one.name not in names
        )
        running, last = (
            tuple(one for one in rules if names.isdisjoint(one.expr.names))
            for rules in (stated.constraints, stated.terminal_constraints)
        )
        core = replace(stated, states=tuple(states), constraints=running, terminal_constraints=last)
        return Problem(core, from_anywhere=problem.origin is not None)


_FOUND: WeakKeyDictionary[Problem, SetOfFlags | None] = WeakKeyDictionary()


def flags_of(problem: Problem) -> SetOfFlags | None:
    if problem not in _FOUND:
        with np.errstate(all="ignore"):
            _FOUND[problem] = None if problem.stated.needs_policy else _found(problem)
    return _FOUND[problem]


def _candidates(stated: Statement) -> list[State]:
    finite = {name for one in stated.controls if one.finite for name in one.names}
    found = [
        one
        for one in stated.states
        if isinstance(one.domain, FiniteSets)
        and all(members.tolist() == [[0], [1]] for members in one.domain.sets)
        and not (one.angle or one.domain.written)
        and one.next.expr.names - finite == {one.name}
    ]
    others = [stated.stage_cost, stated.terminal_cost, *(one.next for one in set(stated.states) - set(found))]
    read = frozenset().union(*(one.expr.names for one in others))
    return [one for one in found if one.name not in read]


def _found(problem: Problem) -> SetOfFlags | None:
    flags = {one.name: problem.column_of[one.name] for one in _candidates(problem.stated)}
    nexts = [problem.states[column].next.expr for column in flags.values()]
    rules = [one for one in problem.constraints if not one.expr.names.isdisjoint(flags)]
    read = frozenset().union(*(one.names for one in nexts), *(one.expr.names for one in rules)).difference(flags)
    owners = [one for one in problem.controls if isinstance(one.domain, FiniteSets) and not read.isdisjoint(one.names)]
    if len(flags) < 2 or not owners or read.difference(*(one.names for one in owners)):
        return None
    choices, chosen = np.zeros((0, 1)), [column for one in owners for column in problem.columns_of(one)]
    for one in owners:
        members = np.unique(np.concatenate(one.domain.sets), axis=0)  # type: ignore[union-attr]
        if choices.shape[1] * len(members) > MOST_CHOICES:
            return None
        choices = np.vstack([np.repeat(choices, len(members), axis=1), np.tile(members.T, choices.shape[1])])
    known, count = {problem.names[column]: row for column, row in zip(chosen, choices, strict=True)}, choices.shape[1]

    def judged(low: Flags, high: Flags) -> tuple[Floats, Floats, Flags, Flags]:
        """For flags in these ranges: their next ranges, and whether a choice is surely allowed, or surely not."""
        bounds = {name: (a + 0.0, b + 0.0) for name, a, b in zip(flags, low, high, strict=True)}
        found = Boxes(problem.known(known), bounds).ranges_of([*nexts, *(one.expr for one in rules)])
        lows, highs = (np.array([np.broadcast_to(one[side], count) for one in found]) for side in (0, 1))
        is_equality, at = np.array([one.equality for one in rules], bool)[:, None], len(nexts)
        holds = ((lows[at:] >= 0) & ~(is_equality & (highs[at:] > 0))).all(axis=0) & (highs[:at] <= 1).all(axis=0)
        fails = ((highs[at:] < 0) | (is_equality & (lows[at:] > 0))).any(axis=0) | (lows[:at] > 1).any(axis=0)
        return lows[:at], highs[:at], holds, fails

    none = np.zeros((len(flags), count), bool)
    low, high, _, is_void = judged(none, none)
    raises, is_void = low > 0, is_void & (low > 1).any(axis=0)
    is_plain = ((low == high) & (low == raises)).all(axis=0)
    low, high, _, _ = judged(~raises, ~raises)
    is_plain &= ((low == 1) & (high == 1)).all(axis=0) & judged(none, ~raises)[2]
    for turn in range(1, int(raises.sum(axis=0).max()) + 1):
        raised = raises & (raises.cumsum(axis=0) == turn)
        is_plain &= judged(raised, ~none)[3] | ~raised.any(axis=0)
    if not ((is_plain | is_void).all() and raises.any()):
        return None
    # A choice that takes one value twice is never allowed. It is left out of the list.
    kept = ~is_void
    return SetOfFlags([*flags.values()], chosen, choices[:, kept], raises[:, kept], _required(problem, [*flags]))


def _required(problem: Problem, flags: list[str]) -> Flags:
    """Those without which a terminal constraint surely fails."""
    boxes = problem.boxes(problem.declared_box(from_initial=False), problem.horizon, terminal=True)
    boxes.bounds |= {name: (0 * row, row) for name, row in zip(flags, 1 - np.eye(len(flags)), strict=True)}
    return ~np.broadcast_to(boxes.narrow(problem.relations(terminal=True), passes=0), len(flags))
