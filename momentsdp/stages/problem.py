"""A statement arranged for computing: always a minimum, with its variables as numbered columns.

Points are arrays with one row per column: the states first, then each component of each control.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from momentsdp.algebra.degree import unknowns_of
from momentsdp.algebra.lattice import NO_LATTICE, denominator_of, state_denominators
from momentsdp.arithmetic.floats import magnitude
from momentsdp.arithmetic.intervals import Boxes, Relation
from momentsdp.arrays import Flags, Floats, Ints, group_by
from momentsdp.language.functions import names_of
from momentsdp.model.statement import Circle, Constraint, FiniteSets, Formula, Interval, Statement, Variable
from momentsdp.passes.normal_form import with_explicit_targets, without_twins
from momentsdp.stages.probing import PROBES, probe


@dataclass(frozen=True, eq=False)
class Box:
    """Bounds on every column at t = 0..N, as (columns, N + 1) arrays. Controls are 0 at t = N."""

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
    def __init__(self, statement: Statement, from_anywhere: bool = False) -> None:
        """`from_anywhere` is for states that need not follow from the initial one, nor lie on its lattice."""
        self.stated, self._from_anywhere = statement, from_anywhere
        statement = with_explicit_targets(statement)
        self.horizon = statement.horizon
        self.sign = -1.0 if statement.maximize else 1.0
        self.states, self.controls = statement.states, statement.controls
        self.variables: tuple[Variable, ...] = (*self.states, *self.controls)
        self.owners = [variable for variable in self.variables for _ in variable.symbols]
        self.names = [one.name for variable in self.variables for one in variable.symbols]
        self.state_count = len(self.states)
        self.control_columns = np.arange(self.state_count, len(self.names))
        self.finite = np.array([owner.finite for owner in self.owners])
        self.angle = np.array([owner.angle for owner in self.owners])
        self.initial = np.array([state.initial for state in self.states], float)
        self.stage_cost, self.terminal_cost = (
            replace(cost, expr=-cost.expr) if statement.maximize else cost
            for cost in (statement.stage_cost, statement.terminal_cost)
        )
        self.constraints = without_twins(statement.constraints)
        self.terminal_constraints = without_twins(statement.terminal_constraints)
        self.unknowns = unknowns_of({one.symbols[0]: one.angle for one in self.variables if not one.finite})
        self.has_finite_controls_only = bool(self.finite[self.state_count :].all())
        self._fixed_data = {**statement.constants, **statement.tables}

    def columns_of(self, variable: Variable) -> list[int]:
        return [column for column, owner in enumerate(self.owners) if owner is variable]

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

    def boxes(self, box: Box, stages: Any, scales: Mapping[str, float], terminal: bool = False) -> Boxes:
        """A box and the data at some stages, for interval arithmetic."""
        names = self.names[: self.state_count if terminal else None]
        bounds = {name: (box.lower[at, stages], box.upper[at, stages]) for at, name in enumerate(names)}
        return Boxes(self.data(stages), bounds, scales)

    def in_model_sense(self, value: float | None) -> float | None:
        """None also for a value that is not finite."""
        return float(self.sign * value + 0.0) if value is not None and math.isfinite(value) else None

    def data(self, stages: Any) -> dict[str, Any]:
        """The parameters, tables and t at one stage, or at an array of stages."""
        series = {name: values[stages] for name, values in self.stated.series.items()}
        return {**self._fixed_data, **series, "t": stages + np.float64(0)}

    def values(self, stages: Any, columns: Sequence[Any] | Floats) -> dict[str, Any]:
        """`data`, and the first columns by name."""
        values = self.data(stages)
        values.update(zip(self.names, columns, strict=False))
        return values

    def declared_box(self, from_initial: bool = True) -> Box:
        box = Box(*np.zeros((2, len(self.names), self.horizon + 1)))
        for variable in self.variables:
            domain, columns = variable.domain, self.columns_of(variable)
            stages = slice(self.horizon + (columns[0] < self.state_count))
            if isinstance(domain, FiniteSets):
                box.lower[columns, stages] = np.array([one.min(axis=0) for one in domain.sets])[domain.index].T
                box.upper[columns, stages] = np.array([one.max(axis=0) for one in domain.sets])[domain.index].T
            else:
                ends = (-np.inf, np.inf) if isinstance(domain, Circle) else (domain.lower, domain.upper)
                box.lower[columns, stages], box.upper[columns, stages] = ends
        if from_initial:
            box.lower[: self.state_count, 0] = box.upper[: self.state_count, 0] = self.initial
        return box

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

    @cached_property
    def most_choices(self) -> int:
        """The number of combinations of finite controls at a stage, at most."""
        return math.prod(largest_set(control) for control in self.controls)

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
    def typical(self) -> Floats:
        """A usual size for each column. Bounds may be far larger than any value met, so they only cap it."""
        return np.where(self.angle, 1.0, [row[(len(row) - 1) // 2] if len(row) else 1.0 for row in probe(self, 1.0)])

    @cached_property
    def extreme(self) -> Floats:
        """How large each column gets in a few steps with the controls at their bounds."""
        return np.maximum(self.typical, [row.max(initial=0) for row in probe(self, np.inf)])

    @cached_property
    def largest_declared(self) -> Floats:
        """The size of each column's largest finite bound."""
        declared = self.declared_box()
        ends = np.abs(np.hstack([declared.lower, declared.upper]))
        return np.where(np.isfinite(ends), ends, 0).max(axis=1)

    @cached_property
    def cost_size(self) -> float:
        """A usual size of the terms of the costs."""
        values = self.values(np.linspace(0, self.horizon, PROBES).astype(int), self.typical)
        sizes = np.hstack([magnitude(cost.expr, values) for cost in (self.stage_cost, self.terminal_cost)])
        return float(sizes[np.isfinite(sizes)].max(initial=0) or 1)

    @property
    def cost_unit(self) -> float:
        """The yardstick for a cost that is near zero."""
        return min(self.cost_size, 1.0)

    @cached_property
    def scales(self) -> dict[str, float]:
        """The typical sizes of the continuous columns, by name."""
        return {self.names[column]: self.typical[column] for column in np.flatnonzero(~self.finite)}

    @cached_property
    def denominators(self) -> list[int]:
        """For each state on an interval that only takes multiples of 1/L, that L; else NO_LATTICE."""
        if self._from_anywhere:
            return [NO_LATTICE] * self.state_count
        moving = {one.name: one.next.expr for one in self.states if isinstance(one.domain, Interval)}
        used = frozenset().union(*map(names_of, moving.values()))
        lists = {**self.stated.series, **self.stated.tables}
        start = {"t": 1, **{name: denominator_of(values) for name, values in lists.items() if name in used}}
        for column, (name, owner) in enumerate(zip(self.names, self.owners, strict=True)):
            start[name] = denominator_of(self.initial[[column]]) if name in moving else NO_LATTICE
            if isinstance(owner.domain, FiniteSets) and name in used:
                start[name] = denominator_of(np.concatenate(owner.domain.sets))
        found = state_denominators(moving, start, self.stated.constants)
        return [found.get(state.name, NO_LATTICE) for state in self.states]

    @cached_property
    def inexact_names(self) -> frozenset[str]:
        """The continuous columns, but for states on a lattice."""
        on_lattice = {state.name for state, step in zip(self.states, self.denominators, strict=True) if step}
        return frozenset(self.scales.keys() - on_lattice)


def largest_set(variable: Variable) -> int:
    return max(map(len, variable.domain.sets)) if isinstance(variable.domain, FiniteSets) else 1


def stages_by_set(domain: FiniteSets) -> list[tuple[int, Ints]]:
    """Each distinct set's number, with the stages that use it."""
    return [(int(domain.index[stages[0]]), stages) for stages in group_by(domain.index)]
