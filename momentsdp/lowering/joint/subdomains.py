"""The nodes and subdomains of one stage, and the nodes that they lead to."""

from dataclasses import dataclass, fields

import numpy as np

from momentsdp.arithmetic.intervals import Range, around
from momentsdp.arithmetic.nodes import walk
from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arithmetic.tightening import Boxes, Relation
from momentsdp.arrays import Flags, Floats, Ints, starts_of
from momentsdp.frontend.model.statement import FiniteSets
from momentsdp.lowering.joint.cuts import cut_stage
from momentsdp.lowering.scaling import is_point
from momentsdp.problem.members import members_within
from momentsdp.problem.merging import KeyIndex, covering, label_groups, state_keys
from momentsdp.problem.problem import Box, Problem
from momentsdp.problem.transitions import bounded_moves, terminal_lows
from momentsdp.problem.value_bounds import within_bounds
from momentsdp.problem.variable_bounds import NoPlan, stage_relations
from momentsdp.resources import Clock

# A moment matrix over few points is singular, so up to this many states per finite value stay points.
POINTS = 64
POINTS_PER_MODE = 16
MOST_POINTS = 2000
# Pairs of a node and a choice are checked before they count, so a stage may try this many times the limit.
TRIED_PER_KEPT = 20
# Intervals check this many pairs of a stage in any case, and more if that takes no more than so many operations.
ALWAYS_TRIED = 5000
MOST_OPERATIONS = 30_000_000
# A next value that leaves its box by less than this share of its range is not worth a constraint.
OVERSHOOT = 1e-9
# Kinks may cut a stage into this many subdomains, or fewer where their moment matrices have more entries than this.
MOST_CUT_SUBDOMAINS = 64
MOST_CUT_ENTRIES = 4000


class TooManySubdomains(Exception):
    pass


@dataclass(frozen=True, eq=False)
class Nodes:
    """Bounds as (states, nodes), equal for a finite state. A `pinned` range is only the rounding around one value."""

    lower: Floats
    upper: Floats
    pinned: Flags
    are_points: bool

    def __len__(self) -> int:
        return self.lower.shape[1]

    def same_as(self, other: "Nodes") -> bool:
        return all(np.array_equal(mine, vars(other)[name]) for name, mine in vars(self).items())

    def subset(self, kept: Flags) -> "Nodes":
        return Nodes(self.lower[:, kept], self.upper[:, kept], self.pinned[:, kept], self.are_points)

    def as_points(self) -> tuple[Floats, Floats]:
        """States, and errors that reach all of each box."""
        middle = self.lower + (self.upper - self.lower) / 2
        return middle, np.maximum(self.upper - middle, middle - self.lower) * (1 + 2 * EPSILON)


@dataclass(frozen=True, eq=False)
class Subdomains:
    """Bounds as (columns, subdomains); the last axis of every field runs over the subdomains.

    `assumed[side, cut]` is the range assumed at a cut, and `overshoots[side, state]` marks a next value that can leave
    its box.
    """

    source: Ints
    target: Ints
    lower: Floats
    upper: Floats
    pinned: Flags
    assumed: Floats
    overshoots: Flags

    def __len__(self) -> int:
        return len(self.source)

    def __getitem__(self, chosen: Ints | Flags) -> "Subdomains":
        return Subdomains(*(getattr(self, field.name)[..., chosen] for field in fields(self)))


def point_nodes(problem: Problem, box: Box, stage: int, states: Floats, errors: Floats) -> Nodes:
    count, reach = problem.state_count, (errors + EPSILON * np.abs(states)) * (errors > 0)
    ends = states - reach, states + reach
    floor, ceiling = box.lower[:count, stage, None], box.upper[:count, stage, None]
    kept = (problem.angle | problem.finite)[:count, None]
    lower, upper = (np.where(kept, end, np.clip(end, floor, ceiling)) for end in ends)
    return Nodes(lower, upper, np.ones(states.shape, bool), True)


class StageBuilder:
    def __init__(self, problem: Problem, box: Box, clock: Clock, most_subdomains: float, is_textbook: bool) -> None:
        """For a textbook's hierarchy, every continuous variable keeps the whole box."""
        self.is_textbook = is_textbook
        self.problem, self.box, self.clock, self.most_subdomains = problem, box, clock, most_subdomains
        self.formulas = {terminal: cut_stage(problem, terminal) for terminal in (False, True)}
        self.cut_count = max(len(one.cuts) for one in self.formulas.values())
        self.continuous = np.flatnonzero(~problem.finite)
        operations = len(walk([*self.formulas[False].constraints, *self.formulas[False].following]))
        self.most_tried = max(MOST_OPERATIONS // (1 + operations), ALWAYS_TRIED)
        self.most_cut = np.clip(MOST_CUT_ENTRIES // (1 + len(self.continuous)) ** 2, 4, MOST_CUT_SUBDOMAINS)

    def subdomains(self, stage: int, nodes: Nodes, source: Ints, choices: Floats) -> Subdomains:
        """Of these nodes, each with its choice; they are not yet cut, and lead nowhere."""
        problem, count = self.problem, self.problem.state_count
        finite = problem.finite[count:, None]
        lower, upper = (
            np.vstack([ends[:, source], np.where(finite, choices, limits[count:, stage, None])])
            for ends, limits in ((nodes.lower, self.box.lower), (nodes.upper, self.box.upper))
        )
        pinned = np.vstack([nodes.pinned[:, source], np.broadcast_to(finite, choices.shape)])
        assumed = np.array([-np.inf, np.inf])[:, None, None] + np.zeros((self.cut_count, len(source)))
        return Subdomains(source, 0 * source, lower, upper, pinned, assumed, np.zeros((2, count, len(source)), bool))

    def boxes(self, stage: int, subdomains: Subdomains) -> Boxes:
        problem = self.problem
        bounds = {
            problem.names[column]: (subdomains.lower[column], subdomains.upper[column]) for column in self.continuous
        }
        assumed = self.formulas[stage == problem.horizon].inputs(subdomains.assumed)
        return Boxes(problem.known(problem.values(stage, subdomains.lower)), {**bounds, **assumed})

    def narrowed(
        self, stage: int, subdomains: Subdomains, relations: list[Relation], passes: int, is_cut: bool = False
    ) -> Subdomains:
        """Those that may hold a solution, with their continuous bounds tightened."""
        self.clock.check()
        operations = (1 + 3 * passes) * self.problem.operations
        self.clock.count(interval_operations=operations, interval_entries=operations * len(subdomains))
        boxes = self.boxes(stage, subdomains)
        possible = np.broadcast_to(boxes.narrow(relations, passes), len(subdomains))
        for column in self.continuous if is_cut or not self.is_textbook else ():
            subdomains.lower[column], subdomains.upper[column] = boxes.bounds[self.problem.names[column]]
        if not possible.any():
            raise NoPlan
        return subdomains if possible.all() else subdomains[possible]

    def cut_and_narrowed(self, stage: int, subdomains: Subdomains) -> Subdomains:
        problem, terminal = self.problem, stage == self.problem.horizon
        formulas, passes = self.formulas[terminal], 1 + bool(problem.constraints)
        exprs = [
            *formulas.constraints,
            *(one for one, state in zip(formulas.following, problem.states, strict=False) if not state.angle),
        ]
        relations = stage_relations(problem, terminal, self.box, stage)
        relations = [relation._replace(expr=expr) for relation, expr in zip(relations, exprs, strict=True)]
        subdomains, was_cut = self.narrowed(stage, subdomains, relations, passes), False
        for at, cut in enumerate(formulas.cuts):
            if len(subdomains) >= self.most_cut:
                break
            span, reached = self.boxes(stage, subdomains).ranges_of([cut.argument, cut.reached])
            with np.errstate(all="ignore"):
                ends, needed = cut.regions(Range(*(np.broadcast_to(end, len(subdomains)) for end in span)), reached)
            needed &= (needed.sum(axis=0) > 1) & ~subdomains.pinned.all(axis=0)
            if not needed.any():
                continue
            ends = np.concatenate([subdomains.assumed[:, at, None], ends], axis=1)
            parent, region = np.nonzero(np.vstack([~needed.any(axis=0), needed]).T)
            subdomains, was_cut = subdomains[parent], True
            subdomains.assumed[:, at] = ends[:, region, parent]
            subdomains = self.narrowed(stage, subdomains, formulas.assumptions(subdomains.assumed), 1, is_cut=True)
        if was_cut:
            subdomains = self.narrowed(stage, subdomains, relations + formulas.assumptions(subdomains.assumed), passes)
        subdomains.pinned[:] |= is_point(subdomains.lower, subdomains.upper)
        return subdomains

    def advance(self, stage: int, nodes: Nodes, choices: Floats, whole: Nodes | None) -> tuple[Subdomains, Nodes]:
        problem = self.problem
        found = (
            self.from_points(stage, nodes, choices) if nodes.are_points and problem.has_finite_controls_only else None
        )
        subdomains, arrivals = found or self.from_boxes(stage, nodes, choices)
        finite = problem.finite[: problem.state_count]
        if whole is not None:
            subdomains.target[:] = KeyIndex(whole.lower[finite]).find(arrivals.lower[finite])[0]
            return subdomains, whole
        first, subdomains.target[:] = label_groups(arrivals.lower[finite])
        if self.is_textbook and not finite.all():
            keys, ends = arrivals.lower[:, first], (self.box.lower, self.box.upper)
            lower, upper = (np.where(finite[:, None], keys, end[: len(finite), stage + 1, None]) for end in ends)
            return subdomains, Nodes(lower, upper, np.broadcast_to(finite[:, None], keys.shape), False)
        if arrivals.are_points and not finite.all():
            states, errors = arrivals.as_points()
            points, labels = label_groups(state_keys(problem, states, errors))
            if len(points) <= min(max(POINTS, POINTS_PER_MODE * len(first)), MOST_POINTS):
                subdomains.target[:] = labels
                errors = covering(problem, states, errors, labels, points)
                return subdomains, point_nodes(problem, self.box, stage + 1, states[:, points], errors)
        return subdomains, _hulls(arrivals, first, subdomains.target, finite)

    def from_points(self, stage: int, nodes: Nodes, choices: Floats) -> tuple[Subdomains, Nodes] | None:
        """The subdomains, and where each arrives; None if floats lose track of a move."""
        problem, count = self.problem, self.problem.state_count
        step, tried = bounded_moves(problem, stage, *nodes.as_points(), choices), len(nodes) * choices.shape[1]
        self.clock.count(cell_edges=tried, move_entries=tried * problem.operations)
        if len(step.lost):
            return None
        floor, ceiling = self.box.lower[:count, stage + 1, None], self.box.upper[:count, stage + 1, None]
        kept = within_bounds(problem, step.states, floor, ceiling, step.errors)
        if not kept.any():
            raise NoPlan
        subdomains = self.subdomains(stage, nodes, step.origin[kept], choices[:, step.choice[kept]])
        return subdomains, point_nodes(problem, self.box, stage + 1, step.states[:, kept], step.errors[:, kept])

    def from_boxes(self, stage: int, nodes: Nodes, choices: Floats) -> tuple[Subdomains, Nodes]:
        problem, count = self.problem, self.problem.state_count
        if len(nodes) * choices.shape[1] > self.most_tried:
            raise TooManySubdomains
        source, choice = np.divmod(np.arange(len(nodes) * choices.shape[1]), choices.shape[1])
        subdomains = self.cut_and_narrowed(stage, self.subdomains(stage, nodes, source, choices[:, choice]))
        low, high = ends = np.empty((2, count, len(subdomains)))
        for column, span in enumerate(self.boxes(stage, subdomains).ranges_of(self.formulas[False].following)):
            low[column], high[column] = span
        floor, ceiling = self.box.lower[:count, stage + 1, None], self.box.upper[:count, stage + 1, None]
        real = ~(problem.finite | problem.angle)[:count, None]
        with np.errstate(invalid="ignore"):
            slack = np.nan_to_num(OVERSHOOT * (high - low), posinf=0)
        subdomains.overshoots[:] = np.array([low + slack < floor, high - slack > ceiling]) & real
        ends = np.where(real, np.clip(ends, floor, ceiling), ends)
        for column in np.flatnonzero(problem.finite[:count]).tolist():
            parent, members = self.members(stage + 1, column, *ends[:, column])
            subdomains, ends = subdomains[parent], ends[..., parent]
            ends[:, column] = members
        pinned = is_point(*ends)
        for column, state in enumerate(problem.states):
            used = [problem.column_of[name] for name in state.next.expr.names if name in problem.column_of]
            pinned[column] |= subdomains.pinned[used].all(axis=0)
        return subdomains, Nodes(ends[0], ends[1], pinned, False)

    def members(self, stage: int, column: int, low: Floats, high: Floats) -> tuple[Ints, Floats]:
        """Each member that a finite state may be in these ranges, with the number of its range."""
        state = self.problem.states[column]
        assert isinstance(state.domain, FiniteSets)
        first, last = members_within(state, stage, around(low).low, around(high).high)
        counts = np.maximum(last - first + 1, 0)
        if counts.sum() > TRIED_PER_KEPT * self.most_subdomains:
            raise TooManySubdomains
        parent = np.repeat(np.arange(len(counts)), counts)
        members = state.domain.at(stage)[first[parent] + np.arange(len(parent)) - starts_of(counts)[parent], 0]
        kept = (members >= self.box.lower[column, stage]) & (members <= self.box.upper[column, stage])
        if not kept.any():
            raise NoPlan
        return parent[kept], members[kept]

    def finish(self, nodes: Nodes) -> Subdomains:
        problem, source = self.problem, np.arange(len(nodes))
        if nodes.are_points:
            source = source[terminal_lows(problem, *nodes.as_points()) < np.inf]
        subdomains = self.subdomains(
            problem.horizon, nodes, source, np.zeros((len(problem.control_columns), len(source)))
        )
        return subdomains if nodes.are_points else self.cut_and_narrowed(problem.horizon, subdomains)


def _hulls(arrivals: Nodes, first: Ints, labels: Ints, finite: Flags) -> Nodes:
    """One node for each label, around all that arrive there. It stays pinned where they all may be one value."""
    lower, upper, pinned = arrivals.lower[:, first], arrivals.upper[:, first], arrivals.pinned[:, first]
    for column in np.flatnonzero(~finite):
        common = lower[column].copy(), upper[column].copy()
        np.maximum.at(common[0], labels, arrivals.lower[column])
        np.minimum.at(common[1], labels, arrivals.upper[column])
        np.minimum.at(lower[column], labels, arrivals.lower[column])
        np.maximum.at(upper[column], labels, arrivals.upper[column])
        np.logical_and.at(pinned[column], labels, arrivals.pinned[column])
        pinned[column] &= common[0] <= common[1]
    return Nodes(lower, upper, pinned, bool(finite.all()))
