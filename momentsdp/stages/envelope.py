"""Bounds on every variable at every stage, implied by the domains, the constraints and the dynamics."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy

from momentsdp.algebra.coercion import sublevel_radii
from momentsdp.algebra.degree import Unknowns, degree
from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.intervals import CLEAR_MISS, ROUNDING, Boxes, Relation
from momentsdp.arrays import Floats
from momentsdp.language.functions import Where, names_of, symbol
from momentsdp.model.statement import FiniteSets
from momentsdp.resources import Clock
from momentsdp.stages.problem import Box, Problem, stages_by_set

PASSES = 6
# Stage-by-stage propagation costs about a millisecond a stage; past this only whole-horizon passes run.
LONGEST_SEQUENTIAL = 5000
GENERATOR_STAGES = 256
HUGE = 1e100


class NoPlan(Exception):
    """The bounds contradict each other: no plan exists, or none under the ceiling."""


@dataclass(frozen=True, eq=False)
class Envelope:
    """`box` holds every plan, or with a ceiling every plan that costs at most that.

    `lowest[t]` is at most the cost of stage t, with or without the ceiling.
    """

    box: Box
    lowest: Floats
    ceiling: float | None = None


def find_envelope(
    problem: Problem,
    clock: Clock,
    within: Box | None = None,
    ceiling: float | None = None,
    entry: tuple[Floats, Floats] | None = None,
) -> Envelope:
    """With `entry`, bounds on the states, a plan may begin anywhere inside them and at any stage."""
    box = (within or problem.declared_box(from_initial=entry is None)).copy()
    narrower = _Narrower(problem, box, entry, clock)
    narrower.run()
    lowest = narrower.lowest_costs()
    if ceiling is not None:
        before, after = np.cumsum(np.append(0, lowest[:-1])), np.cumsum(np.append(0, lowest[:0:-1]))[::-1]
        sizes = abs(ceiling) + np.abs(lowest[np.isfinite(lowest)]).sum()
        narrower.caps = ceiling - before - after + CLEAR_MISS * sizes
        narrower.run()
        narrower.bound_static_controls()
    box.lower[box.lower < -HUGE], box.upper[box.upper > HUGE] = -np.inf, np.inf
    return Envelope(box, lowest, ceiling)


def declared_lowest(problem: Problem, clock: Clock) -> Floats:
    """A lower bound on each stage's cost from the declared domains alone, which hold from any start."""
    return _Narrower(problem, problem.declared_box(from_initial=False), None, clock).lowest_costs()


def has_unbounded_control(problem: Problem, box: Box) -> bool:
    columns = problem.control_columns[~problem.angle[problem.control_columns]]
    return not np.isfinite(box.upper[columns] - box.lower[columns]).all()


def stage_relations(problem: Problem, terminal: bool, box: Box, stages: Any) -> list[Relation]:
    """The constraints, and that each next state (angles aside: they wrap) stays in the box."""
    relations = problem.relations(terminal)
    for column, state in enumerate(() if terminal else problem.states):
        if not state.angle:
            relations.append(Relation(state.next.expr, box.lower[column, stages + 1], box.upper[column, stages + 1]))
    return relations


class _Narrower:
    def __init__(self, problem: Problem, box: Box, entry: tuple[Floats, Floats] | None, clock: Clock) -> None:
        self.problem, self.box, self.entry, self.clock = problem, box, entry, clock
        self.caps = np.full(problem.horizon + 1, np.inf)
        if entry is not None:
            self.intersect(slice(problem.state_count), 0, *entry)

    def run(self) -> None:
        problem = self.problem
        self.all_stages()
        is_affine = self.entry is None and self.propagate_affine()
        has_loose_control = has_unbounded_control(problem, self.box)
        if (has_loose_control or not is_affine) and problem.states and problem.horizon <= LONGEST_SEQUENTIAL:
            for stage in range(problem.horizon):
                self.clock.check()
                self.narrow(stage, terminal=False, passes=int(has_loose_control))
        self.all_stages()

    def all_stages(self) -> None:
        """Each pass carries what is known one stage forward and one back."""
        for _ in range(PASSES):
            self.clock.check()
            before = self.box.upper - self.box.lower
            self.narrow(self.problem.horizon, terminal=True)
            self.narrow(np.arange(self.problem.horizon), terminal=False)
            self.snap_to_sets()
            if (self.box.upper - self.box.lower >= 0.99 * before).all():
                return

    def boxes(self, stages: Any, terminal: bool) -> Boxes:
        return self.problem.boxes(self.box, stages, self.problem.scales, terminal)

    def narrow(self, stages: Any, terminal: bool, passes: int = 1) -> None:
        problem, boxes = self.problem, self.boxes(stages, terminal)
        if passes:
            relations = stage_relations(problem, terminal, self.box, stages)
            if np.isfinite(self.caps[stages]).any():
                relations.append(Relation(problem.cost_and_constraints(terminal)[0].expr, -np.inf, self.caps[stages]))
            if not boxes.narrow(relations, passes).all():
                raise NoPlan
            for column, (low, high) in enumerate(boxes.bounds.values()):
                self.box.lower[column, stages], self.box.upper[column, stages] = low, high
        for column, state in enumerate(() if terminal else problem.states):
            if not (state.angle and (state.finite or self.entry is not None)):
                low, high, size = boxes.range_of(state.next.expr)
                if self.entry is not None:
                    low, high = (np.minimum(low, self.entry[0][column]), np.maximum(high, self.entry[1][column]))
                pad = CLEAR_MISS * size if state.finite else 0
                self.intersect(column, stages + 1, low - pad, high + pad)

    def intersect(self, columns: Any, stages: Any, low: Any, high: Any) -> None:
        """Crossed ends collapse to a point; `narrow` then finds whether the miss is real."""
        lower, upper = self.box.lower, self.box.upper
        low, high = np.where(np.abs(low) < HUGE, low, -np.inf), np.where(np.abs(high) < HUGE, high, np.inf)
        lower[columns, stages] = np.minimum(np.fmax(lower[columns, stages], low), upper[columns, stages])
        upper[columns, stages] = np.maximum(np.fmin(upper[columns, stages], high), lower[columns, stages])

    def snap_to_sets(self) -> None:
        for variable in self.problem.variables:
            if not isinstance(variable.domain, FiniteSets):
                continue
            for which, stages in stages_by_set(variable.domain):
                for column, values in zip(
                    self.problem.columns_of(variable), variable.domain.sets[which].T, strict=True
                ):
                    members = np.unique(values)
                    slack = 1e-6 * (np.diff(members).min() if len(members) > 1 else max(abs(members[0]), 1))
                    first = np.searchsorted(members, self.box.lower[column, stages] - slack)
                    last = np.searchsorted(members, self.box.upper[column, stages] + slack, "right") - 1
                    if (first > last).any():
                        raise NoPlan
                    self.box.lower[column, stages], self.box.upper[column, stages] = (members[first], members[last])

    def bound_static_controls(self) -> None:
        """In a one-stage problem, a cost that grows in every direction bounds the controls under its cap."""
        problem = self.problem
        columns = np.flatnonzero(np.isinf(self.box.upper[:, 0] - self.box.lower[:, 0]) & ~problem.angle)
        if problem.horizon == 1 and len(columns) and np.isfinite(self.caps[0]):
            names = [problem.names[column] for column in columns]
            if radii := sublevel_radii(problem.stage_cost.expr, names, self.boxes(0, terminal=False), self.caps[0]):
                self.intersect(columns, 0, -np.array(radii), np.array(radii))
                self.all_stages()

    def lowest_costs(self) -> Floats:
        horizon = self.problem.horizon
        lowest = np.empty(horizon + 1)
        for stages, terminal in ((np.arange(horizon), False), (horizon, True)):
            found = self.boxes(stages, terminal).range_of(self.problem.cost_and_constraints(terminal)[0].expr)
            with np.errstate(invalid="ignore"):
                # An even power is not negative, whatever the rounding.
                lowest[stages] = np.fmax(found.low - np.where(found.low == 0, 0, ROUNDING * found.size), -np.inf)
        return np.where(np.abs(lowest) < HUGE, lowest, -np.inf)

    def propagate_affine(self) -> bool:
        """For x' = A x + w, carry the exact shape of the reachable set: boxes would grow at every rotation."""
        problem = self.problem
        moving = np.flatnonzero(~(problem.finite | problem.angle)[: problem.state_count])
        names = tuple(problem.names[column] for column in moving)
        parts = _affine_parts(tuple(problem.states[column].next.expr for column in moving), names)
        if len(moving) == 0 or parts is None or any(names_of(slope) & set(problem.names) for slope in parts[0]):
            return False
        stages = np.arange(problem.horizon)
        boxes, count = self.boxes(stages, terminal=False), len(moving)
        slopes = np.array([np.broadcast_to(evaluate(slope, boxes.known), stages.shape) for slope in parts[0]])
        inputs = np.array([np.broadcast_arrays(stages, *boxes.range_of(rest))[1:] for rest in parts[1]])
        with np.errstate(all="ignore"):
            pushes, spreads = (inputs[:, 1] + inputs[:, 0]).T / 2, (inputs[:, 1] - inputs[:, 0]).T / 2
            start = self.box.lower[moving, 0], self.box.upper[moving, 0]
            centres, radii = _zonotopes(slopes.T.reshape(-1, count, count), pushes, spreads, *start)
            radii = radii + ROUNDING * np.maximum.accumulate(np.abs(centres) + radii) * (radii > 0)
            self.intersect(moving[:, None], stages + 1, (centres - radii).T, (centres + radii).T)
        return bool(problem.state_count == count)


@lru_cache(maxsize=64)
def _affine_parts(
    next_values: tuple[sympy.Expr, ...], names: tuple[str, ...]
) -> tuple[list[sympy.Expr], list[sympy.Expr]] | None:
    """The entries of A, row by row, and of w; None unless each next value is affine in these states."""
    states = [symbol(name) for name in names]
    if any(degree(expr, Unknowns(frozenset(states))) > 1 for expr in next_values):
        return None
    slopes = [_slope(expr, state) for expr in next_values for state in states]
    return slopes, [expr.xreplace(dict.fromkeys(states, sympy.S.Zero)) for expr in next_values]


def _slope(expr: sympy.Expr, state: sympy.Symbol) -> sympy.Expr:
    """The derivative of an affine expression; SymPy's own would not see through `Where`."""
    if state.name not in names_of(expr):
        return sympy.S.Zero
    if expr.is_Symbol:
        return sympy.S.One
    if isinstance(expr, Where):
        return Where(expr.args[0], *(_slope(branch, state) for branch in expr.args[1:]))
    return expr.func(
        *(_slope(part, state) if expr.is_Add or state.name in names_of(part) else part for part in expr.args)
    )


def _zonotopes(matrices: Floats, pushes: Floats, spreads: Floats, low: Floats, high: Floats) -> tuple[Floats, Floats]:
    """Centres and half-widths at t = 1..N."""
    centres, radii = np.empty_like(pushes), np.empty_like(pushes)
    centre, radius = (low + high) / 2, (high - low) / 2
    if len(centre) == 1:  # plain floats are ten times quicker, and a segment has no shape to lose
        middle, half, path = float(centre[0]), float(radius[0]), []
        for slope, push, spread in zip(*(part.ravel().tolist() for part in (matrices, pushes, spreads)), strict=True):
            middle, half = slope * middle + push, abs(slope) * half + spread
            path.append((middle, half))
        return np.array(path)[:, :1], np.array(path)[:, 1:]
    for stage, matrix in enumerate(matrices):
        if stage % GENERATOR_STAGES == 0:
            generators = np.diag(radius)
        generators = np.hstack([matrix @ generators, np.diag(spreads[stage])])
        centre = centres[stage] = matrix @ centre + pushes[stage]
        radius = radii[stage] = np.abs(generators).sum(axis=1)
    return centres, radii
