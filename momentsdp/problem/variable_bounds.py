"""Bounds on every variable at every stage, implied by the domains, the constraints and the dynamics.

Bound tightening shrinks each stage's box to what can meet its constraints and x_(t+1) = f(x_t, u_t), forwards and
backwards along the horizon. A cutoff adds one more constraint on each stage's cost l_t:

    l_t(x_t, u_t)  <=  cutoff - sum over the other stages s of  min l_s.
"""

import itertools
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary, proxy

import numpy as np

from momentsdp.arithmetic.intervals import SMALLEST
from momentsdp.arithmetic.nodes import ONE, ZERO, variable, walk
from momentsdp.arithmetic.program import program_of
from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arithmetic.tightening import Boxes, Relation
from momentsdp.arrays import Floats
from momentsdp.frontend.algebra.affine import linear_terms
from momentsdp.frontend.algebra.coercion import sublevel_radii
from momentsdp.frontend.model.statement import FiniteSets
from momentsdp.problem.problem import Box, Problem, stages_by_set
from momentsdp.problem.value_bounds import tail_sums
from momentsdp.resources import Clock

PASSES = 6
# Stage-by-stage propagation costs about a millisecond a stage; past this only whole-horizon passes run.
LONGEST_SEQUENTIAL = 5000
MOST_QUICK_OPERATIONS = 50_000
FEWEST_PRODUCTS, SLICES, MOST_SHAVING_OPERATIONS = 6, 33, 40_000
GENERATOR_STAGES = 256
MOST_AFFINE_STATES = 64
# A range that still grows is widened by this share, so many times; then it is given up.
WIDENING, MOST_WIDENINGS = 0.05, 60
# A bound past this is dropped, so that those who use it do not overflow.
HUGE = 1e100


class NoPlan(Exception):
    """The bounds contradict each other: no plan exists, or none under the cutoff."""


@dataclass(frozen=True, eq=False)
class VariableBounds:
    """`box` holds every plan, or with a cutoff every plan that costs at most that.

    `lowest[t]` is at most the cost of stage t, with or without the cutoff.
    """

    box: Box
    lowest: Floats
    cutoff: float | None = None


def tighten_bounds(
    problem: Problem,
    clock: Clock,
    within: Box | None = None,
    cutoff: float | None = None,
    entry: tuple[Floats, Floats] | None = None,
) -> VariableBounds:
    """With `entry`, bounds on the states, a plan may begin anywhere inside them and at any stage."""
    box = (within or problem.declared_box(from_initial=entry is None)).copy()
    return _Tightener(problem, box, entry, cutoff).finished(clock)


_REACHES: WeakKeyDictionary[Problem, "_Tightener"] = WeakKeyDictionary()


def reach_of(problem: Problem, clock: Clock) -> VariableBounds:
    """The bounds on all plans, found once for each problem. Its box must not be changed.

    A caller goes on from where an earlier one was paused.
    """
    if problem not in _REACHES:
        _REACHES[problem] = _Tightener(proxy(problem), problem.declared_box())
    return _REACHES[problem].finished(clock)


_ROUGH_REACHES: WeakKeyDictionary[Problem, VariableBounds] = WeakKeyDictionary()


def rough_reach_of(problem: Problem, clock: Clock) -> VariableBounds:
    """For scales and first plans: `reach_of`, unless going stage by stage would take long."""
    if problem.horizon * problem.operations <= MOST_QUICK_OPERATIONS:
        return reach_of(problem, clock)
    if problem not in _ROUGH_REACHES:
        tightener = _Tightener(problem, problem.declared_box())
        tightener.follow(tightener.all_stages(passes=2), clock)
        _ROUGH_REACHES[problem] = VariableBounds(tightener.box, tightener.lowest_costs())
    return _ROUGH_REACHES[problem]


def declared_lowest(problem: Problem, clock: Clock) -> Floats:
    """A lower bound on each stage's cost from the declared domains alone, which hold from any start."""
    return _Tightener(problem, problem.declared_box(from_initial=False)).lowest_costs()


def has_unbounded_control(problem: Problem, box: Box) -> bool:
    columns = problem.control_columns[~problem.angle[problem.control_columns]]
    return not np.isfinite(box.upper[columns] - box.lower[columns]).all()


def stage_relations(problem: Problem, terminal: bool, box: Box, stages: Any) -> list[Relation]:
    """The constraints, and that each next state (angles aside: they wrap) stays in the box."""
    relations = problem.relations(terminal)
    for column, state in enumerate(() if terminal else problem.states):
        if not state.angle:
            low, high = box.lower[column, stages + 1], box.upper[column, stages + 1]
            ends = problem.outer(state.name, low, high) if state.finite else (low, high)
            relations.append(Relation(state.next.expr, *ends))
    return relations


class _Tightener:
    """Its work is in generators, which yield wherever the clock may be looked at."""

    def __init__(
        self, problem: Problem, box: Box, entry: tuple[Floats, Floats] | None = None, cutoff: float | None = None
    ) -> None:
        self.problem, self.box, self.entry, self.cutoff = problem, box, entry, cutoff
        self.caps = np.full(problem.horizon + 1, np.inf)
        self._steps: Iterator[None] | None = None
        self._found: VariableBounds | None = None
        self._is_empty, self._operations, self._entries = False, 0.0, 0.0
        if entry is not None:
            self.intersect(slice(problem.state_count), 0, *entry)

    def follow(self, steps: Iterator[None], clock: Clock) -> None:
        for _ in steps:
            clock.count(interval_operations=self._operations, interval_entries=self._entries)
            self._operations = self._entries = 0.0
            clock.check()

    def finished(self, clock: Clock) -> VariableBounds:
        while self._found is None and not self._is_empty:
            self._steps = self._steps or self._all_steps()
            self.follow(self._steps, clock)
            self._steps = None  # it may have been ended by an interrupt
        if self._found is None:
            raise NoPlan
        return self._found

    def _all_steps(self) -> Iterator[None]:
        box, cutoff = self.box, self.cutoff
        try:
            yield from self.run()
            lowest = self.lowest_costs()
            if cutoff is not None:
                before, after = np.append(0, tail_sums(lowest[-2::-1])[::-1]), np.append(tail_sums(lowest[1:]), 0)
                self.caps = cutoff - before - after + 2 * EPSILON * (abs(cutoff) + np.abs(before) + np.abs(after))
                yield from self.run()
                yield from self.bound_static_controls()
                yield from self.shave()
        except NoPlan:
            self._is_empty = True
            return
        yield
        moving = ~self.problem.finite[:, None]
        box.lower[moving & (box.lower < -HUGE)], box.upper[moving & (box.upper > HUGE)] = -np.inf, np.inf
        self._found = VariableBounds(box, lowest, cutoff)

    def run(self) -> Iterator[None]:
        problem = self.problem
        if problem.stated.is_endless:
            yield from self.settle()
            return
        yield from self.all_stages()
        is_affine = self.entry is None and self.propagate_affine()
        has_loose_control = has_unbounded_control(problem, self.box)
        if (has_loose_control or not is_affine) and problem.states and problem.horizon <= LONGEST_SEQUENTIAL:
            # A step from bounds that have not changed since this one would find nothing.
            before = self.box.copy()
            self.narrow(np.arange(problem.horizon), terminal=False, passes=0)
            for stage in range(problem.horizon):
                yield
                if has_loose_control or not (self.is_as(before, stage) or self.has_blown_up(stage)):
                    self.narrow(stage, terminal=False, passes=int(has_loose_control))
            self.snap_to_sets()
        yield from self.all_stages()
        yield from self.carry_back()

    def settle(self) -> Iterator[None]:
        """Without an end, stage 1 stands for all later ones. Its box must hold all that it leads to."""
        count, declared = self.problem.state_count, self.box.copy()
        self.narrow(0, terminal=False)
        walls = np.array([declared.lower[:count, 1], declared.upper[:count, 1]])
        is_free = np.isfinite(walls).all(axis=0) | self.problem.angle[:count]
        ends = np.where(is_free, walls, [self.box.lower[:count, 1], self.box.upper[:count, 1]])
        for attempt in itertools.count():
            yield
            self.box.lower[:, 1:], self.box.upper[:, 1:] = declared.lower[:, 1:], declared.upper[:, 1:]
            self.box.lower[:count, 1], self.box.upper[:count, 1] = ends
            self.narrow(1, terminal=False, passes=2)
            reached = np.array([self.box.lower[:count, 2], self.box.upper[:count, 2]])
            if not (has_grown := np.array([reached[0] < ends[0], reached[1] > ends[1]])).any():
                break
            beyond = (
                reached + np.array([[-1], [1]]) * (reached[1] - reached[0]) * WIDENING
                if attempt < MOST_WIDENINGS
                else walls
            )
            ends = np.where(has_grown, np.where(np.isnan(beyond), walls, np.clip(beyond, *walls)), ends)
        self.box.lower[:count, 2], self.box.upper[:count, 2] = self.box.lower[:count, 1], self.box.upper[:count, 1]
        self.snap_to_sets()

    def is_as(self, before: Box, stage: int) -> bool:
        now = self.box
        return all(
            a[:, stage].tobytes() == b[:, stage].tobytes()
            for a, b in ((now.lower, before.lower), (now.upper, before.upper))
        )

    def has_blown_up(self, stage: int) -> bool:
        """Whether every state that is integrated has lost its bounds, so that a step from here could find nothing."""
        integrated = [column for column, state in enumerate(self.problem.states) if state.integrated]
        return (
            bool(integrated)
            and np.isinf([self.box.lower[integrated, stage], self.box.upper[integrated, stage]]).all().item()
        )

    def carry_back(self) -> Iterator[None]:
        """A state that only the end bounds, as a cost bounds a design, is bounded from there back to the start."""
        problem = self.problem
        is_open = np.isinf(self.box.upper - self.box.lower)[: problem.state_count]
        if problem.horizon <= LONGEST_SEQUENTIAL and (is_open.any(axis=1) & ~is_open[:, -1]).any():
            for stage in [*reversed(range(problem.horizon)), *range(problem.horizon)]:
                yield
                self.narrow(stage, terminal=False)
            yield from self.all_stages()

    def all_stages(self, passes: int = PASSES) -> Iterator[None]:
        """Each pass carries what is known one stage forward and one back."""
        for _ in range(passes):
            yield
            before = self.box.upper - self.box.lower
            self.narrow(self.problem.horizon, terminal=True)
            self.narrow(np.arange(self.problem.horizon) if self.problem.horizon > 1 else 0, terminal=False)
            self.snap_to_sets()
            if (self.box.upper - self.box.lower >= 0.99 * before).all():
                return

    def boxes(self, stages: Any, terminal: bool) -> Boxes:
        return self.problem.boxes(self.box, stages, terminal)

    def narrow(self, stages: Any, terminal: bool, passes: int = 1) -> None:
        problem, boxes = self.problem, self.boxes(stages, terminal)
        operations = (1 + 3 * passes) * problem.operations / (4 if terminal else 1)
        self._operations, self._entries = self._operations + operations, self._entries + operations * np.size(stages)
        if passes:
            relations = stage_relations(problem, terminal, self.box, stages)
            if np.isfinite(self.caps[stages]).any():
                relations.append(Relation(problem.cost_and_constraints(terminal)[0].expr, -np.inf, self.caps[stages]))
            if not boxes.narrow(relations, passes).all():
                raise NoPlan
            self.intersect(slice(len(boxes.bounds)), stages, *_ends(list(boxes.bounds.values()), stages))
        if terminal or not problem.states:
            return
        low, high = _ends(boxes.ranges_of([state.next.expr for state in problem.states]), stages)
        wraps = (problem.angle & (problem.finite | (self.entry is not None)))[: problem.state_count]
        low[wraps], high[wraps] = -np.inf, np.inf
        if self.entry is not None:
            low, high = np.minimum(low.T, self.entry[0]).T, np.maximum(high.T, self.entry[1]).T
        self.intersect(slice(problem.state_count), stages + 1, low, high)

    def intersect(self, columns: Any, stages: Any, low: Any, high: Any) -> None:
        """Crossed ends collapse to a point; `narrow` then finds whether the miss is real."""
        lower, upper = self.box.lower, self.box.upper
        low, high = np.where(np.abs(low) < HUGE, low, -np.inf), np.where(np.abs(high) < HUGE, high, np.inf)
        lower[columns, stages] = np.minimum(np.fmax(lower[columns, stages], low), upper[columns, stages])
        upper[columns, stages] = np.maximum(np.fmin(upper[columns, stages], high), lower[columns, stages])

    def snap_to_sets(self) -> None:
        for owner in self.problem.variables:
            if not isinstance(owner.domain, FiniteSets):
                continue
            for which, stages in stages_by_set(owner.domain):
                for column, values in zip(self.problem.columns_of(owner), owner.domain.sets[which].T, strict=True):
                    # Rounding keeps order, so a member's float is inside any floats that hold the member.
                    members = np.unique(values)
                    first = np.searchsorted(members, self.box.lower[column, stages])
                    last = np.searchsorted(members, self.box.upper[column, stages], "right") - 1
                    if (first > last).any():
                        raise NoPlan
                    self.box.lower[column, stages], self.box.upper[column, stages] = members[first], members[last]

    def bound_static_controls(self) -> Iterator[None]:
        """In a one-stage problem, a cost that grows in every direction bounds the controls under its cap."""
        problem = self.problem
        columns = np.flatnonzero(np.isinf(self.box.upper[:, 0] - self.box.lower[:, 0]) & ~problem.angle)
        if problem.horizon == 1 and len(columns) and np.isfinite(self.caps[0]):
            names, cost = [problem.names[column] for column in columns], problem.stage_cost.expr
            ranges = self.boxes(0, terminal=False).inputs(program_of((cost,)))
            others = {name: found for name, found in ranges.items() if name not in set(names)}
            if radii := sublevel_radii(cost, names, others, self.caps[0]):
                self.intersect(columns, 0, -np.array(radii), np.array(radii))
                yield from self.all_stages()

    def shave(self) -> Iterator[None]:
        """In a one-stage problem with open ranges, cut the control that nearly every product holds into slices.

        A free duration is such a one. Within a slice, ranges pass along the discretised horizon, a step for each pass.
        """
        problem, box = self.problem, self.box
        if problem.horizon > 1 or not has_unbounded_control(problem, box) or (hub := _hub_of(problem)) is None:
            return
        relations = [*stage_relations(problem, False, box, 0), Relation(problem.stage_cost.expr, -np.inf, self.caps[0])]
        low, high = box.lower[hub, 0], box.upper[hub, 0]
        first, last = np.clip(np.where(np.isfinite([low, high]), [low, high], 0), low, high)
        cuts = np.unique([low, *np.clip([*np.linspace(first, last, SLICES), 0], low, high), high])
        boxes = self.boxes(np.zeros(len(cuts) - 1, int), terminal=False)
        boxes.bounds[problem.names[hub]], is_alive = (cuts[:-1], cuts[1:]), np.ones(len(cuts) - 1, bool)
        for _ in range(min(len(problem.names), MOST_SHAVING_OPERATIONS // problem.operations) // 4):
            yield
            is_alive &= boxes.narrow(relations, passes=4)
            self._operations += 12 * problem.operations
            if not is_alive.any():
                raise NoPlan
        lower, upper = (one[:, is_alive] for one in _ends(list(boxes.bounds.values()), is_alive))
        self.intersect(slice(len(lower)), 0, lower.min(axis=1), upper.max(axis=1))
        self.snap_to_sets()

    def lowest_costs(self) -> Floats:
        horizon = self.problem.horizon
        lowest = np.empty(horizon + 1)
        for stages, terminal in ((np.arange(horizon), False), (horizon, True)):
            lowest[stages] = (
                self.boxes(stages, terminal).range_of(self.problem.cost_and_constraints(terminal)[0].expr).low
            )
        return np.where(np.abs(lowest) < HUGE, lowest, -np.inf)

    def propagate_affine(self) -> bool:
        """For x' = A x + w, carry the exact shape of the reachable set: boxes would grow at every rotation."""
        problem = self.problem
        moving = np.flatnonzero(~(problem.finite | problem.angle)[: problem.state_count])
        names = [problem.names[column] for column in moving]
        rows = linear_terms([problem.states[column].next.expr for column in moving], names)
        atoms, count = [variable(name) for name in names], len(moving)
        if not 0 < count <= MOST_AFFINE_STATES or any(row.keys() - {ONE, *atoms} for row in rows):
            return False
        slopes = [row.get(atom, ZERO) for row in rows for atom in atoms]
        if any(not slope.names.isdisjoint(problem.names) for slope in slopes):
            return False
        stages = np.arange(problem.horizon)
        ranges = self.boxes(stages, terminal=False).ranges_of([*slopes, *(row.get(ONE, ZERO) for row in rows)])
        with np.errstate(all="ignore"):
            middles, halves = _middle_and_half(*(ends.T for ends in _ends(ranges, stages)))
            matrices, blurs = (part[:, : count**2].reshape(-1, count, count) for part in (middles, halves))
            start = _middle_and_half(self.box.lower[moving, 0], self.box.upper[moving, 0])
            centres, radii = _zonotopes(matrices, blurs, middles[:, count**2 :], halves[:, count**2 :], *start)
            radii = radii + EPSILON * (np.abs(centres) + radii) * (radii > 0)
            self.intersect(moving[:, None], stages + 1, (centres - radii).T, (centres + radii).T)
        return bool(problem.state_count == count and np.isfinite(radii).all())


def _hub_of(problem: Problem) -> int | None:
    products = [one for one in walk([one.expr for one in problem.formulas]) if one.op == "mul"]
    products = [one for one in products if all(part.names for part in one.args)]
    counts = Counter(part.payload for one in products for part in one.args if part.op == "input")
    name, count = max(counts.items(), key=lambda one: one[1], default=("", 0))
    column = problem.column_of.get(name)
    is_hub = column is not None and not problem.finite[column] and count >= max(FEWEST_PRODUCTS, 0.9 * len(products))
    return column if is_hub else None


def _ends(ranges: list[Any], stages: Any) -> tuple[Floats, Floats]:
    lower, upper = np.empty((2, len(ranges), *np.shape(stages)))
    for row, (low, high) in enumerate(ranges):
        lower[row], upper[row] = low, high
    return lower, upper


def _middle_and_half(low: Floats, high: Floats) -> tuple[Floats, Floats]:
    middle = (low + high) / 2
    return middle, np.maximum(high - middle, middle - low) * (1 + EPSILON)


def _zonotopes(
    matrices: Floats, blurs: Floats, pushes: Floats, spreads: Floats, centre: Floats, radius: Floats
) -> tuple[Floats, Floats]:
    """Centres and half-widths at t = 1..N. A matrix's blur and all rounding go into each stage's new generator.

    That includes `SMALLEST` for underflow, wherever a product is not exactly 0.
    """
    unit = (len(centre) + 2) * EPSILON
    blurs, spreads = blurs + unit * np.abs(matrices), spreads + unit * (np.abs(pushes) + spreads)
    if len(centre) == 1:  # plain floats are ten times quicker, and a segment has no shape to lose
        middle, half, path = float(centre[0]), float(radius[0]), []
        for slope, blur, push, spread in zip(
            *(part.ravel().tolist() for part in (matrices, blurs, pushes, spreads)), strict=True
        ):
            size = abs(middle) + half
            middle, half = slope * middle + push, abs(slope) * half + spread + blur * size + SMALLEST * (size > 0)
            path.append((middle, half))
        return np.array(path)[:, :1], np.array(path)[:, 1:]
    centres, radii = np.empty_like(pushes), np.empty_like(pushes)
    for stage, matrix in enumerate(matrices):
        if stage % GENERATOR_STAGES == 0:
            generators = np.diag(radius)
        sizes = np.abs(centre) + radius
        spread = spreads[stage] + blurs[stage] @ sizes + SMALLEST * ((blurs[stage] != 0) @ (sizes > 0))
        generators = np.hstack([matrix @ generators, np.diag(spread)])
        centre = centres[stage] = matrix @ centre + pushes[stage]
        radius = radii[stage] = np.abs(generators).sum(axis=1) * (1 + generators.shape[1] * EPSILON)
    return centres, radii
