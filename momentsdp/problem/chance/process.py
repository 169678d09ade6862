"""The rounds: the opening, each stage, and the end. Without an end, one stage leads back to itself.

In a round the state is known, the seen noises are drawn, the controls are chosen, and the other noises are drawn:

    V(x) = E_seen  min over u  E_unseen [ cost + discount V_later(next) ],

where u must keep every limit, and lead to a finite V_later, under every outcome.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arithmetic.kernel import kernel_of
from momentsdp.arithmetic.numbers import NO_LATTICE
from momentsdp.arrays import Floats
from momentsdp.frontend.algebra.lattice import denominators, state_denominators
from momentsdp.frontend.language.constants import nearest
from momentsdp.frontend.language.printer import spoken_name
from momentsdp.frontend.model.scope import start_name
from momentsdp.frontend.model.statement import FiniteSets, Variable
from momentsdp.problem.chance.dynamics import Dynamics
from momentsdp.problem.chance.slacks import without_idle_slack
from momentsdp.problem.members import nearest_members, settle_on_set
from momentsdp.problem.problem import Box, Problem
from momentsdp.problem.variable_bounds import NoPlan, rough_reach_of, stage_relations
from momentsdp.resources import Clock

Values = Mapping[str, Any]
Later = Callable[[Sequence[Any]], Any]
"""V of the next round, for each state's values in arrays that broadcast."""


@dataclass(frozen=True, eq=False)
class Span:
    """The range of a scalar, in which it may take only `members`, or only multiples of 1/`steps`."""

    name: str
    low: float
    high: float
    members: Floats | None = None
    steps: int = NO_LATTICE

    @property
    def count(self) -> float:
        if self.members is not None:
            return len(self.members)
        return (
            np.floor((self.high - self.low) * self.steps + 1.001)
            if self.steps
            else np.inf
            if self.high > self.low
            else 1
        )

    @property
    def values(self) -> Floats:
        """If they are few."""
        return self.nearest(np.linspace(self.low, self.high, int(self.count))) if self.members is None else self.members

    def nearest(self, values: Any) -> Any:
        if self.members is not None:
            return self.members[nearest_members(self.members, values, False)[0]]
        return np.clip(np.rint(values * self.steps) / self.steps if self.steps else values, self.low, self.high)

    def around(self, values: Floats) -> tuple[Floats, Floats]:
        """Where to end one part and begin the next, to cut it at these inner values."""
        if self.members is not None:
            after = np.searchsorted(self.members, values, "right").clip(1, len(self.members) - 1)
            return self.members[after - 1], self.members[after]
        if self.steps:
            before = np.floor(values * self.steps)
            return before / self.steps, (before + 1) / self.steps
        return values, values


class Move(NamedTuple):
    """`misses` has, for each limit, by how much it is broken: 0 if it holds, and infinite if it has no value."""

    states: list[Any]
    cost: Any
    misses: list[Any]

    @property
    def miss(self) -> Any:
        return reduce(np.add, self.misses, np.where(np.isfinite(self.cost), 0.0, np.inf))


class Round:
    """`step` is its place in the process, and `later` that of the round that follows."""

    def __init__(self, process: "Process", dynamics: Dynamics, step: int) -> None:
        self.process, self.dynamics, self.problem, self.step = process, dynamics, dynamics.problem, step
        self.stage, self.discount = max(step - 1, 0), process.discount if step else 1.0
        self.later = None if dynamics.is_terminal else 1 if process.is_endless else step + 1
        self.data = self.problem.data(self.stage)

    @cached_property
    def declared(self) -> Box:
        return self.process.declared[bool(self.step)]

    @cached_property
    def walls(self) -> Floats:
        """The (low, high) of each of `Formulas.limited`."""
        dynamics, count, ends = self.dynamics, len(self.dynamics.moved), self.process.declared[True]
        solved = [self.problem.column_of[name] for name in dynamics.solved]
        at = min(self.stage + bool(self.step), ends.lower.shape[1] - 1)
        walls = np.hstack(
            [
                [ends.lower[:count, at], ends.upper[:count, at]],
                [self.declared.lower[solved, self.stage], self.declared.upper[solved, self.stage]],
                [[0.0] * len(dynamics.constraints), [0.0 if one.equality else np.inf for one in dynamics.constraints]],
            ]
        )
        walls[:, np.flatnonzero(self.problem.angle[:count])] = [[-np.inf], [np.inf]]
        return walls

    def limit_in_words(self, at: int) -> str:
        names = [*(one.name for one in self.dynamics.moved), *self.dynamics.solved]
        if at < len(names):
            return f"the domain of {spoken_name(names[at])}"
        return self.dynamics.constraints[at - len(names)].in_words

    @cached_property
    def likeness(self) -> bytes:
        """Equal for rounds that allow the same moves at the same costs."""
        sets = [one.domain.index for one in self.problem.variables if isinstance(one.domain, FiniteSets)]
        later = [one[self.stage + 1] for one in sets if len(one) > self.problem.horizon and self.later]
        numbers = [id(self.dynamics), *(self.data[name] for name in self.dynamics.data_names), *later]
        numbers += [one[self.stage] for one in sets if len(one) == self.problem.horizon and self.later]
        spans = (self.span(one) for one in self.dynamics.controls if not one.finite)
        numbers += [end for one in spans for end in (one.low, one.high)]
        return np.concatenate([numbers, self.walls.ravel()]).tobytes()

    def span(self, owner: Variable, is_declared: bool = False) -> Span:
        """Of a scalar state or control. Unless as declared, an open end is where a best policy need not get past."""
        name, steps = owner.name, self.dynamics.lattices.get(owner.name, NO_LATTICE)
        if isinstance(owner.domain, FiniteSets):
            members = owner.domain.at(self.stage)[:, 0]
            return Span(name, members[0], members[-1], members)
        at = self.problem.column_of[name], self.stage
        low, high = self.declared.lower[at], self.declared.upper[at]
        if not is_declared and math.isinf(high - low) and self.step:
            low, high = self.process.allowed.lower[at], self.process.allowed.upper[at]
        if not is_declared and math.isinf(high - low):
            reach = self.process.reach(name, self.step)
            low, high = low if low > -np.inf else min(reach[0], high), high if high < np.inf else max(reach[1], low)
        if steps:
            low, high = np.ceil(low * steps - 1e-6) / steps, np.floor(high * steps + 1e-6) / steps
        return Span(name, low, max(low, high), None, steps)

    def move(self, values: Values, is_reduced: bool = False) -> Move:
        """In plain floats. A next state that is within the tolerance of its domain is put into it."""
        formulas, moved = self.dynamics.formulas(values, is_reduced), self.dynamics.moved
        cost, *found = kernel_of((formulas.cost, *formulas.limited))({**self.data, **values})
        misses = []
        for at, (value, low, high, room) in enumerate(zip(found, *self.walls, formulas.tolerances, strict=True)):
            state, miss = moved[at] if at < len(moved) else None, np.zeros(())
            if state and state.finite:
                following = self.process.main.states[at]
                found[at], is_member = settle_on_set(following, self.stage + bool(self.step), value)
                miss = np.where(is_member, 0.0, np.abs(value - found[at]))
            elif low > -np.inf or high < np.inf:
                found[at] = np.clip(value, low, high)
                miss = np.where((apart := np.abs(value - found[at])) <= room, 0.0, apart)
            if state and getattr(state.domain, "integer", False):
                miss = miss + np.where((apart := np.abs(value - np.rint(value))) <= 1e-9, 0.0, apart)
            misses.append(np.where(np.isfinite(value), miss, np.inf))
        return Move(found[: len(moved)], cost, misses)


class Process:
    """`lowered` is the problem that the relaxation has. Its reach closes the ranges that are declared open."""

    def __init__(self, lowered: Problem) -> None:
        stated = self.stated = lowered.stated
        assert stated.stages
        self.lowered, self.is_endless, self.discount = lowered, stated.is_endless, nearest(stated.discount)
        self.is_average = self.is_endless and self.discount == 1
        self.opening, self.main = (Problem(one, from_anywhere=True, has_targets=False) for one in stated.stages)
        self.declared = [one.declared_box(from_initial=False) for one in (self.opening, self.main)]
        moving = {one.name: one.next.expr for one in self.main.stated.states if one.name not in self.main.lattices}
        starts = {one.name: one.next.expr for one in self.opening.stated.states if one.name in moving}
        steps = denominators([*starts.values()], self.opening.lattices)
        lattices = state_denominators(moving, self.main.lattices | {name: steps[one] for name, one in starts.items()})
        stage, end = (Dynamics(self.main, is_terminal, lattices) for is_terminal in (False, True))
        stages = [stage] if self.is_endless else [*[stage] * self.main.horizon, end]
        opening = Dynamics(self.opening, False, {one.name: NO_LATTICE for one in self.opening.states if not one.finite})
        self.rounds = [Round(self, one, step) for step, one in enumerate([opening, *stages])]
        self.state_names = stage.state_names

    @cached_property
    def _reach(self) -> Box:
        with suppress(NoPlan), np.errstate(all="ignore"):
            return without_idle_slack(self.lowered, rough_reach_of(self.lowered, Clock()).box)
        return self.lowered.declared_box()

    @cached_property
    def allowed(self) -> Box:
        """The declared box, with what one stage's limits leave of the controls. It holds from any state."""
        main, box, stages = self.main, self.declared[True].copy(), np.arange(self.main.horizon)
        boxes = main.boxes(box, stages)
        boxes.narrow(stage_relations(main, False, box, stages))
        for column in main.control_columns:
            box.lower[column, :-1], box.upper[column, :-1] = boxes.bounds[main.names[column]]
        return box

    def reach(self, name: str, step: int) -> tuple[float, float]:
        column_of, starts, places = self.lowered.column_of, {**self.stated.starts}, list[tuple[Any, int]]()
        starts |= {start_name(state): control for state, control in starts.items()}
        for stage in (0, 1) if self.is_endless and step else (max(step - 1, 0),):
            places.append((column_of.get(starts.get(name, name) if stage == 0 else name), stage))
        if any(column is None for column, _ in places):
            return -np.inf, np.inf
        return min(self._reach.lower[at] for at in places), max(self._reach.upper[at] for at in places)

    def at(self, stage: int) -> Round:
        return self.rounds[1 if self.is_endless else stage + 1]

    @property
    def start(self) -> Floats:
        """The opening's one state, which nothing reads."""
        return self.opening.initial[:, None]

    @cached_property
    def has_limits(self) -> bool:
        """False if intervals show that no move can break one."""
        main, stages, declared = self.main, np.arange(self.main.horizon), self.declared[True]
        steps = denominators([one.next.expr for one in main.states], main.lattices)
        for state in main.states:
            sets = state.domain.sets if isinstance(state.domain, FiniteSets) else None
            has_gaps = sets and any((np.diff(one[:, 0]) != 1).any() or one[0, 0] % 1 for one in sets)
            if has_gaps or ((sets or getattr(state.domain, "integer", False)) and steps[state.next.expr] != 1):
                return True
        for terminal, at in ((False, stages), (True, main.horizon)):
            relations = stage_relations(main, terminal, declared, at)
            found = main.boxes(declared, at, terminal).ranges_of([one.expr for one in relations])
            if any(
                np.any((low < one.low) | (high > one.high)) for one, (low, high) in zip(relations, found, strict=True)
            ):
                return True
        return False

    @property
    @np.errstate(all="ignore")
    def is_overrun(self) -> bool:
        """Whether a normal noise, far enough out, breaks a limit whatever the rest is."""
        main, stages, declared = self.main, np.arange(self.main.horizon), self.declared[True]
        for noise in (one for one in main.stated.noises if one.is_normal and not one.variable.finite):
            for ends in ((1e100, np.inf), (-np.inf, -1e100)):
                boxes = main.boxes(declared, stages)
                boxes.bounds[noise.variable.name] = tuple(map(np.float64, ends))  # type: ignore[assignment]
                if not np.all(boxes.narrow(stage_relations(main, False, declared, stages), passes=0)):
                    return True
        return False

    @cached_property
    def has_finite_noises(self) -> bool:
        return all(one.variable.finite for one in (*self.opening.stated.noises, *self.main.stated.noises))
