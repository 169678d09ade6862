"""A statement arranged for computing: always a minimum, with its variables as numbered columns.

Points are arrays with one row per column: the states first, then each component of each control.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from momentsdp.arithmetic import nodes
from momentsdp.arithmetic.exact import rounded
from momentsdp.arithmetic.floats import FLOATS
from momentsdp.arithmetic.intervals import Range, around
from momentsdp.arithmetic.nodes import Node
from momentsdp.arithmetic.numbers import NO_LATTICE, Numbers
from momentsdp.arithmetic.program import program_of
from momentsdp.arithmetic.rounding import last_place
from momentsdp.arithmetic.tightening import Boxes, Relation
from momentsdp.arrays import Flags, Floats, Ints, group_by
from momentsdp.frontend.algebra.degree import degree, is_polynomial, unknowns_of
from momentsdp.frontend.algebra.lattice import denominators, state_denominators
from momentsdp.frontend.model.statement import (
    Circle,
    Constraint,
    Dwell,
    FiniteSets,
    Formula,
    Interval,
    State,
    Statement,
    Variable,
)
from momentsdp.frontend.passes.normal_form import as_minimum, with_explicit_targets

PROBES = 16
# The size of a linear formula's terms: what is left after they cancel says little about a variable.
_SIZES = {**FLOATS, "neg": lambda value: value, "constant": lambda node: abs(FLOATS["constant"](node))}


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds on every column at t = 0..N, as (columns, N + 1) arrays. Controls are 0 at t = N.

    A continuous column's ends are true outer bounds. A finite column's are the floats of two members.
    """

    lower: Floats
    upper: Floats

    def copy(self) -> "Box":
        return Box(self.lower.copy(), self.upper.copy())

    def holds(self, columns: Sequence[int] | Ints, stages: Any, members: Floats) -> Flags:
        """Which of a set's (members, components) lie inside, at one stage or as (stages, members)."""
        inside = [
            (values >= self.lower[column, stages, None]) & (values <= self.upper[column, stages, None])
            for column, values in zip(columns, members.T, strict=True)
        ]
        return np.logical_and.reduce(inside)


class Problem:
    """`denominators` has, for each state on an interval that only takes multiples of 1/L, that L; else NO_LATTICE.

    `drifting` are the columns of the states on neither a set nor a lattice, in which rounding errors build up.
    """

    def __init__(self, statement: Statement, from_anywhere: bool = False, has_targets: bool = True) -> None:
        """`from_anywhere` is for states that need not follow from the initial one, nor lie on its lattice.

        Unless it `has_targets`, continuous variables may move a finite state with no control to name the member.
        """
        self.stated = statement
        self.origin: Problem | None = None
        statement = with_explicit_targets(statement) if has_targets else statement
        self.lattices = _lattices(statement, from_anywhere)
        self.sign = -1.0 if statement.maximize else 1.0
        statement = as_minimum(statement, self.lattices)
        self.horizon = statement.horizon
        self.states, self.controls = statement.states, statement.controls
        self.variables: tuple[Variable, ...] = (*self.states, *self.controls)
        self.owners = [variable for variable in self.variables for _ in variable.names]
        self.names = [name for variable in self.variables for name in variable.names]
        self.column_of = {name: column for column, name in enumerate(self.names)}
        self.state_count = len(self.states)
        self.control_columns = np.arange(self.state_count, len(self.names))
        self.finite = np.array([owner.finite for owner in self.owners], bool)
        self.angle = np.array([owner.angle for owner in self.owners], bool)
        self.initial, self.initial_error = np.array([rounded(one.initial) for one in self.states]).reshape(-1, 2).T
        self.stage_cost, self.terminal_cost = statement.stage_cost, statement.terminal_cost
        self.constraints, self.terminal_constraints = statement.constraints, statement.terminal_constraints
        self.unknowns = unknowns_of({one.name: one.angle for one in self.variables if not one.finite})
        self.has_finite_controls_only = bool(self.finite[self.state_count :].all())
        self.denominators = [
            NO_LATTICE if one.finite else self.lattices.get(one.name, NO_LATTICE) for one in self.states
        ]
        self.drifting = [
            column for column, state in enumerate(self.states) if not state.finite and not self.denominators[column]
        ]

    def started_at(self, initial: Floats) -> "Problem":
        """The same problem from another state; it must have been made `from_anywhere`. All compiled work is shared."""
        _ = self.typical, self.extreme, self.exact_names, self.disguised_names, self.cost_denominator
        _ = self.most_states, self.operations
        moved = copy.copy(self)
        written = [one.domain.written if isinstance(one.domain, FiniteSets) else {} for one in self.states]
        starts = [Numbers(initial, meanings).node(column) for column, meanings in enumerate(written)]

        def restarted(states: Sequence[State]) -> tuple[State, ...]:
            return tuple(replace(one, initial=start) for one, start in zip(states, starts, strict=True))

        moved.origin, moved.states = self.origin or self, restarted(self.states)
        moved.variables = (*moved.states, *self.controls)
        moved.owners = [*moved.states, *self.owners[self.state_count :]]
        moved.initial, moved.initial_error = np.array([rounded(start) for start in starts]).reshape(-1, 2).T
        moved.stated = replace(
            self.stated, states=restarted(self.stated.states), dwells=tuple(map(moved._held, self.stated.dwells))
        )
        return moved

    def _held(self, dwell: Dwell) -> Dwell:
        """The fact about a control's history, as the counters now have it. Without a value to switch from, it stays."""
        names = next(one.names for one in self.controls if one.name == dwell.control)
        before = tuple(float(self.initial[self.column_of[self.stated.memory[name, 1]]]) for name in names)
        wait = sum(self.initial[self.column_of[name]] for name in dwell.states if name.startswith("wait("))
        is_free = dwell.before is None and any("t" in one.expr.names for one in dwell.constraints)
        return (
            dwell
            if is_free
            else replace(dwell, before=before, held=dwell.stays.get(before[0], 1) - wait if wait else math.inf)
        )

    def columns_of(self, variable: Variable) -> list[int]:
        return [self.column_of[name] for name in variable.names]

    def cost_and_constraints(self, terminal: bool) -> tuple[Formula, tuple[Constraint, ...]]:
        return (self.terminal_cost, self.terminal_constraints) if terminal else (self.stage_cost, self.constraints)

    @property
    def formulas(self) -> list[Formula]:
        """The costs and constraints, without the dynamics."""
        return [self.stage_cost, self.terminal_cost, *self.constraints, *self.terminal_constraints]

    def relations(self, terminal: bool) -> list[Relation]:
        """The constraints, for interval arithmetic."""
        constraints = self.cost_and_constraints(terminal)[1]
        return [Relation(one.expr, 0.0, 0.0 if one.equality else np.inf) for one in constraints]

    def boxes(self, box: Box, stages: Any, terminal: bool = False) -> Boxes:
        """A box and the data at some stages, for interval arithmetic."""
        bounds = {}
        for column, name in enumerate(self.names[: self.state_count if terminal else None]):
            low, high = box.lower[column, stages], box.upper[column, stages]
            is_rounded = self.finite[column] and name not in self.exact_names
            bounds[name] = self.outer(name, low, high) if is_rounded else (low, high)
        return Boxes(self.known(self.data(stages)), bounds)

    def outer(self, name: str, low: Any, high: Any) -> Range:
        """True bounds on a series or a finite variable whose floats lie between these."""
        is_disguised = name in self.disguised_names
        return Range(around(low, is_disguised).low, around(high, is_disguised).high)

    def known(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The floats of data and finite variables, as `Boxes` takes them."""
        disguised = self.disguised_names.intersection(values)
        return {**values, **{name: self.outer(name, values[name], values[name]) for name in disguised}}

    def input_errors(self) -> dict[str, Node]:
        """For each input that is not exact, the error of its nearest float."""
        names = (name for name in [*self.stated.series, *self.names] if name not in self.exact_names)
        return {name: last_place(nodes.variable(name), name in self.disguised_names) for name in names}

    def in_model_sense(self, value: float | None) -> float | None:
        """None also for a value that is not finite."""
        return float(self.sign * value + 0.0) if value is not None and math.isfinite(value) else None

    def data(self, stages: Any) -> dict[str, Any]:
        """The series and t at one stage, or at an array of stages."""
        series = {name: values.floats[stages] for name, values in self.stated.series.items()}
        return {**series, "t": stages + np.float64(0)}

    def values(self, stages: Any, columns: Sequence[Any] | Floats) -> dict[str, Any]:
        """`data`, and the first columns by name."""
        values = self.data(stages)
        values.update(zip(self.names, columns, strict=False))
        return values

    def declared_box(self, from_initial: bool = True) -> Box:
        box = Box(*np.zeros((2, len(self.names), self.horizon + 1)))
        sharing: dict[tuple[int, bool], list[int]] = {}  # the elements of a vector often have one domain
        for column, owner in enumerate(self.owners):
            sharing.setdefault((id(owner.domain), column < self.state_count), []).append(column)
        for (_, is_state), columns in sharing.items():
            domain, stages = self.owners[columns[0]].domain, slice(self.horizon + is_state)
            if isinstance(domain, FiniteSets):
                for ends, end_of in ((box.lower, np.min), (box.upper, np.max)):
                    found = np.array([end_of(one, axis=0) for one in domain.sets])[domain.index].T
                    ends[columns, stages] = np.tile(found, (len(columns) // len(found), 1))
            elif isinstance(domain, Circle):
                box.lower[columns, stages], box.upper[columns, stages] = -np.inf, np.inf
            else:
                box.lower[columns, stages] = self._around_end(domain.lower, domain.exact[0]).low
                box.upper[columns, stages] = self._around_end(domain.upper, domain.exact[1]).high
        if from_initial:
            error = self.initial_error * ~self.finite[: self.state_count]
            box.lower[: self.state_count, 0] = self.initial - error
            box.upper[: self.state_count, 0] = self.initial + error
        return box

    def _around_end(self, floats: Floats, formula: Node | None) -> Range:
        """A whole float is exact if it is a number as given, or the formula has no other value near it."""
        if formula is None:
            return around(floats, Numbers(floats).is_disguised)
        if not formula.names:
            value, error = rounded(formula)
            return around(floats, error > 0 and Numbers(floats[:1], {value: formula}).is_disguised)
        if formula.op == "input":
            return around(floats, formula.payload in self.disguised_names)
        steps = denominators([formula], self.lattices)[formula]
        return around(floats, not (steps and (np.abs(floats) < 2.0**52 / steps).all()))

    def combinations(self, variables: Sequence[Variable], stage: int, box: Box | None = None) -> Floats:
        """Every combination of the finite ones among these variables, as their columns; the rest are 0."""
        points = np.zeros((0, 1))
        for variable in variables:
            members = np.zeros((1, 1))
            if isinstance(variable.domain, FiniteSets):
                members = variable.domain.at(stage)
                members = members if box is None else members[box.holds(self.columns_of(variable), stage, members)]
            points = np.vstack([np.repeat(points, len(members), axis=1), np.tile(members.T, points.shape[1])])
        return points

    @property
    def decisions(self) -> int:
        starts = len(self.stated.starts)
        return self.horizon * (len(self.controls) - starts) + starts

    @cached_property
    def operations(self) -> int:
        """The length of the stage program, with the terminal formulas."""
        return len(program_of(tuple(one.expr for one in (*self.formulas, *(state.next for state in self.states)))))

    @cached_property
    def plain_operations(self) -> float:
        """What that is worth on many points in plain floats, where a loop never leaves the registers."""
        has_loop = program_of(tuple(state.next.expr for state in self.states)).loops
        return self.operations / 10 if has_loop else self.operations

    @cached_property
    def most_choices(self) -> int:
        """The number of combinations of finite controls at a stage, at most."""
        return math.prod(largest_set(control) for control in self.controls)

    @cached_property
    def usual_choices(self) -> int:
        """The same, but for the starts, which are chosen only once."""
        return math.prod(largest_set(one) for one in self.controls if one.name not in self.stated.starts.values())

    @cached_property
    def most_states(self) -> float:
        """The number of distinct states at a stage, at most; infinite unless all lie on sets or lattices."""
        count = 1.0
        for state, denominator in zip(self.states, self.denominators, strict=True):
            if isinstance(state.domain, Interval) and denominator:
                count *= np.ceil((state.domain.upper - state.domain.lower).max() * denominator) + 1
            else:
                count *= largest_set(state) if state.finite else math.inf
        return count

    @cached_property
    def exact_names(self) -> frozenset[str]:
        """The inputs whose floats are exact: finite variables and series of whole numbers, halves and the like."""
        series = (name for name, values in self.stated.series.items() if values.are_floats)
        sets = (
            one for one in self.variables if isinstance(one.domain, FiniteSets) and members_of(one.domain).are_floats
        )
        return frozenset(["t", *series, *(name for one in sets for name in one.names)])

    @cached_property
    def disguised_names(self) -> frozenset[str]:
        """The series and finite variables with a float that hides its rounding, as in `Numbers.is_disguised`."""
        series = (name for name, values in self.stated.series.items() if values.is_disguised)
        sets = (
            one for one in self.variables if isinstance(one.domain, FiniteSets) and members_of(one.domain).is_disguised
        )
        return frozenset([*series, *(name for one in sets for name in one.names)])

    @cached_property
    def cost_denominator(self) -> int:
        """The L for which every plan costs a multiple of 1/L, or NO_LATTICE."""
        costs = [self.stage_cost.expr, self.terminal_cost.expr]
        found = denominators(costs, self.lattices)
        return math.lcm(*(found[cost] for cost in costs))

    @cached_property
    def typical(self) -> Floats:
        """A usual size for each column. It only scales; no test is decided by it."""
        return np.where(self.angle, 1.0, [row[(len(row) - 1) // 2] if len(row) else 1.0 for row in self._probe(1.0)])

    @cached_property
    def extreme(self) -> Floats:
        """How large each column gets in a few steps with the controls at their bounds."""
        return np.maximum(self.typical, [row.max(initial=0) for row in self._probe(np.inf)])

    @cached_property
    def largest_declared(self) -> Floats:
        """The size of each column's largest finite bound."""
        declared = self.declared_box()
        ends = np.abs(np.hstack([declared.lower, declared.upper]))
        return np.where(np.isfinite(ends), ends, 0).max(axis=1)

    @cached_property
    def _probed_box(self) -> tuple[Ints, Floats, Floats]:
        stages = np.linspace(0, self.horizon - 1, PROBES).astype(int)
        boxes = self.boxes(self.declared_box(), stages)
        boxes.narrow(self.relations(terminal=False), passes=1)
        lower, upper = np.array(list(boxes.bounds.values())).reshape(-1, 2, PROBES).transpose(1, 0, 2)
        return stages, lower, upper

    def _probe(self, reach: float) -> list[Floats]:
        """Each column's non-zero sizes in a few steps, ascending, with continuous controls up to `reach`."""
        stages, lower, upper = self._probed_box
        points = np.maximum(np.abs(np.clip(reach, lower, upper)), np.abs(np.clip(-reach, lower, upper)))
        points = np.where(np.isfinite(points), points, np.abs(np.clip(1.0, lower, upper)))
        random = np.random.default_rng(0)
        for variable in self.variables:
            if isinstance(variable.domain, FiniteSets):
                sets = [variable.domain.at(stage) for stage in stages]
                points[self.columns_of(variable)] = np.array([one[random.integers(len(one))] for one in sets]).T
        moving = np.flatnonzero(~self.finite[: self.state_count])
        points[moving] = self.initial[moving, None]
        for state, control in self.stated.starts.items():
            points[self.column_of[control]] = points[self.column_of[state]] = points[self.column_of[control], 0]
        step, seen = program_of(tuple(self.states[column].next.expr for column in moving)), [np.abs(points)]
        is_linear = all(
            not self.states[column].integrated
            and is_polynomial(expr, self.unknowns)
            and degree(expr, self.unknowns) <= 1
            for column, expr in zip(moving, step.outputs, strict=True)
        )
        for _ in range(min(self.horizon, len(moving), 4)):
            with np.errstate(all="ignore"):
                values = self.values(stages, points.copy())
                found = (
                    step.run(_SIZES, {name: np.abs(one) for name, one in values.items()})
                    if is_linear
                    else step.run(FLOATS, values)
                )
                for column, value in zip(moving, found, strict=True):
                    points[column] = value
            seen.append(np.abs(points))
        return [np.sort(row[np.isfinite(row) & (row > 0)]) for row in np.hstack(seen)]


def members_of(domain: FiniteSets) -> Numbers:
    return Numbers(np.concatenate(domain.sets).ravel(), domain.written)


def _lattices(statement: Statement, from_anywhere: bool) -> dict[str, int]:
    """A denominator for each input that has one."""
    known = {"t": 1, **{name: values.denominator for name, values in statement.series.items()}}
    for variable in (*statement.states, *statement.controls):
        if isinstance(variable.domain, FiniteSets):
            known |= dict.fromkeys(variable.names, members_of(variable.domain).denominator)
        elif isinstance(variable.domain, Interval) and variable.domain.integer:
            known[variable.name] = 1
    if from_anywhere:
        return known
    moving = [one for one in statement.states if isinstance(one.domain, Interval) and one.name not in known]
    known |= {one.name: NO_LATTICE if one.initial.exact is None else one.initial.exact.denominator for one in moving}
    return state_denominators({one.name: one.next.expr for one in moving}, known)


def largest_set(variable: Variable) -> int:
    return max(map(len, variable.domain.sets)) if isinstance(variable.domain, FiniteSets) else 1


def stages_by_set(domain: FiniteSets) -> list[tuple[int, Ints]]:
    """Each distinct set's number, with the stages that use it."""
    if len(domain.sets) == 1:
        return [(0, np.arange(len(domain.index)))]
    return [(int(domain.index[stages[0]]), stages) for stages in group_by(domain.index)]
