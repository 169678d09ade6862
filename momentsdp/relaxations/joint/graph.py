"""Split each stage by the values of its finite variables, keeping only what a plan can reach and leave.

A node is a value of the finite states, with a box for the continuous ones. While the reachable states are
few, each is a node of its own. A piece is a node with a value of the finite controls, and leads to one node.
"""

import math
from dataclasses import dataclass

import numpy as np

from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.intervals import Boxes
from momentsdp.arrays import Flags, Floats, Ints, starts_of
from momentsdp.language.functions import names_of
from momentsdp.model.statement import FiniteSets
from momentsdp.resources import Clock
from momentsdp.stages.envelope import NoPlan, stage_relations
from momentsdp.stages.guides import within_bounds
from momentsdp.stages.merging import KeyIndex, label_groups, state_keys
from momentsdp.stages.problem import Box, Problem, largest_set
from momentsdp.stages.transitions import moves, settle_on_set, terminal_costs

# A moment matrix over few points is singular, so up to this many states per finite value stay points.
POINTS = 64
POINTS_PER_MODE = 16
MOST_POINTS = 2000
# Pairs of a node and a choice are checked before they count, so a stage may try this many times the limit.
TRIED_PER_KEPT = 20


class TooManyPieces(Exception):
    pass


@dataclass(frozen=True, eq=False)
class Nodes:
    """Bounds as (states, nodes); finite states, and all states if `are_points`, have equal bounds."""

    lower: Floats
    upper: Floats
    are_points: bool

    def __len__(self) -> int:
        return self.lower.shape[1]

    def same_as(self, other: "Nodes") -> bool:
        return all(np.array_equal(mine, vars(other)[name]) for name, mine in vars(self).items())

    def subset(self, kept: Flags) -> "Nodes":
        return Nodes(self.lower[:, kept], self.upper[:, kept], self.are_points)


@dataclass(frozen=True, eq=False)
class Pieces:
    """Bounds as (columns, pieces). `overshoots[side, state]` marks a next value that can leave its box."""

    source: Ints
    target: Ints
    lower: Floats
    upper: Floats
    overshoots: Flags


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes and pieces of all stages, numbered through. The pieces at t = N have the target -1."""

    layers: list[Nodes]
    node_starts: Ints
    pieces: Pieces
    piece_starts: Ints

    @property
    def node_stages(self) -> Ints:
        return np.repeat(np.arange(len(self.layers)), np.diff(self.node_starts))

    @property
    def piece_stages(self) -> Ints:
        return np.repeat(np.arange(len(self.layers)), np.diff(self.piece_starts))


def build_graph(problem: Problem, box: Box, most_pieces: float, clock: Clock, from_anywhere: bool = False) -> Graph:
    """With `from_anywhere`, every stage has a node for every value of the finite states, with the whole box."""
    modes = math.prod(map(largest_set, problem.states)) if from_anywhere else 1
    if modes * problem.most_choices > most_pieces:
        raise TooManyPieces
    start = problem.initial[:, None]
    layers = [_all_nodes(problem, box, 0) if from_anywhere else Nodes(start, start, True)]
    stages: list[Pieces] = []
    total = 0
    repeats = _repeats_previous_stage(problem, box)
    for stage in range(problem.horizon):
        clock.check()
        if repeats[stage] and layers[-1].same_as(layers[-2]):
            pieces, following = stages[-1], layers[-1]
        else:
            choices = problem.combinations(problem.controls, stage, box)
            if len(layers[-1]) * choices.shape[1] > min(TRIED_PER_KEPT * most_pieces, most_pieces + 5e6):
                raise TooManyPieces
            whole = _all_nodes(problem, box, stage + 1) if from_anywhere else None
            pieces, following = _advance(problem, box, stage, layers[-1], choices, whole)
        total += len(pieces.source)
        if total > most_pieces:
            raise TooManyPieces
        stages.append(pieces)
        layers.append(following)
    stages.append(_terminal_pieces(problem, box, layers[-1]))
    return _without_dead_ends(layers, stages)


def _repeats_previous_stage(problem: Problem, box: Box) -> Flags:
    """Which stages have the same data, sets and bounds as the one before, as far as the graph uses them."""
    formulas = [*problem.constraints, *(state.next for state in problem.states)]
    used = frozenset().union(*(names_of(formula.expr) for formula in formulas))
    data = problem.data(np.arange(problem.horizon + 1))
    rows = [data[name] for name in used & {"t", *problem.stated.series}]
    rows += [one.domain.index for one in problem.variables if isinstance(one.domain, FiniteSets)]
    changes = np.zeros(problem.horizon + 1, bool)
    for row in (*rows, *box.lower, *box.upper):
        changes[1 : len(row)] |= row[1:] != row[:-1]
    return np.append(False, ~(changes[1:-1] | changes[2:]))


def _all_nodes(problem: Problem, box: Box, stage: int) -> Nodes:
    modes, finite = (problem.combinations(problem.states, stage, box), problem.finite[: problem.state_count, None])
    lower, upper = (
        np.where(finite, modes, ends[: problem.state_count, stage, None]) for ends in (box.lower, box.upper)
    )
    return Nodes(lower, upper, bool(finite.all()))


def _narrowed(
    problem: Problem, box: Box, stage: int, lower: Floats, upper: Floats, terminal: bool
) -> tuple[Boxes, Flags]:
    """Tighten the continuous bounds in place under the stage's relations."""
    moving = np.flatnonzero(~problem.finite[: len(lower)])
    bounds = {problem.names[column]: (lower[column], upper[column]) for column in moving}
    boxes = Boxes(problem.values(stage, lower), bounds, problem.scales)
    possible = boxes.narrow(stage_relations(problem, terminal, box, stage), passes=1 + bool(problem.constraints))
    for column in moving:
        lower[column], upper[column] = bounds[problem.names[column]]
    return boxes, np.broadcast_to(possible, lower.shape[1:]).copy()


def _advance(
    problem: Problem, box: Box, stage: int, nodes: Nodes, choices: Floats, whole: Nodes | None
) -> tuple[Pieces, Nodes]:
    count = problem.state_count
    floor, ceiling = box.lower[:count, stage + 1, None], box.upper[:count, stage + 1, None]
    exact = nodes.are_points and problem.has_finite_controls_only
    if exact:
        step = moves(problem, stage, nodes.lower, choices)
        source, next_low, next_high = step.origin, step.states, step.states
        lower = upper = np.vstack([nodes.lower[:, source], choices[:, step.choice]])
        possible = within_bounds(problem, step.states, floor, ceiling)
        overshoots = np.zeros((2, *next_low.shape), bool)
    else:
        source, choice = np.divmod(np.arange(len(nodes) * choices.shape[1]), choices.shape[1])
        finite = problem.finite[count:, None]
        lower, upper = (
            np.vstack([ends[:, source], np.where(finite, choices[:, choice], limits[count:, stage, None])])
            for ends, limits in ((nodes.lower, box.lower), (nodes.upper, box.upper))
        )
        boxes, possible = _narrowed(problem, box, stage, lower, upper, terminal=False)
        next_low, next_high = np.empty((2, count, len(source)))
        for column, state in enumerate(problem.states):
            if state.finite:
                next_low[column], matched = settle_on_set(state, stage + 1, evaluate(state.next.expr, boxes.known))
                next_high[column] = next_low[column]
                possible &= matched & (next_low[column] >= floor[column]) & (next_low[column] <= ceiling[column])
            else:
                next_low[column], next_high[column], _ = boxes.range_of(state.next.expr)
        real = ~(problem.finite | problem.angle)[:count, None]
        overshoots = np.array([next_low < floor, next_high > ceiling]) & real
        next_low, next_high = (np.where(real, np.clip(ends, floor, ceiling), ends) for ends in (next_low, next_high))
    if not possible.any():
        raise NoPlan
    target, following = _arrivals(problem, next_low[:, possible], next_high[:, possible], exact, whole)
    return Pieces(
        source[possible], target, lower[:, possible], upper[:, possible], overshoots[..., possible]
    ), following


def _arrivals(problem: Problem, low: Floats, high: Floats, exact: bool, whole: Nodes | None) -> tuple[Ints, Nodes]:
    finite = problem.finite[: problem.state_count]
    if whole is not None:
        return KeyIndex(whole.lower[finite]).find(low[finite])[0], whole
    first, labels = label_groups(low[finite])
    if exact and not finite.all():
        points, point_labels = label_groups(state_keys(problem, low))
        if len(points) <= min(max(POINTS, POINTS_PER_MODE * len(first)), MOST_POINTS):
            return point_labels, Nodes(low[:, points], low[:, points], True)
    lower, upper = low[:, first], high[:, first]
    for column in np.flatnonzero(~finite):
        np.minimum.at(lower[column], labels, low[column])
        np.maximum.at(upper[column], labels, high[column])
    return labels, Nodes(lower, upper, bool(finite.all()))


def _terminal_pieces(problem: Problem, box: Box, nodes: Nodes) -> Pieces:
    lower, upper = nodes.lower.copy(), nodes.upper.copy()
    if nodes.are_points:
        possible = np.isfinite(terminal_costs(problem, lower))
    else:
        possible = _narrowed(problem, box, problem.horizon, lower, upper, terminal=True)[1]
    source = np.flatnonzero(possible)
    no_controls = np.zeros((len(problem.names) - problem.state_count, len(source)))
    lower, upper = (np.vstack([ends[:, source], no_controls]) for ends in (lower, upper))
    return Pieces(source, 0 * source, lower, upper, np.zeros((2, problem.state_count, len(source)), bool))


def _without_dead_ends(layers: list[Nodes], stages: list[Pieces]) -> Graph:
    """A piece that leads nowhere would be forced to zero, and leave the program without an interior."""
    kept, alive = [], [np.ones(1, bool)]
    for nodes, pieces in zip(layers[::-1], stages[::-1], strict=True):
        kept.append(alive[-1][pieces.target])
        alive.append(np.bincount(pieces.source[kept[-1]], minlength=len(nodes)) > 0)
    if not alive[-1].any():
        raise NoPlan
    kept, alive = kept[::-1], alive[:0:-1]
    node_starts = starts_of(np.array([flags.sum() for flags in alive]))
    numbers = [start + np.cumsum(flags) - 1 for start, flags in zip(node_starts, alive, strict=False)] + [
        np.array([-1])
    ]
    joined = Pieces(
        np.concatenate([numbers[t][pieces.source[kept[t]]] for t, pieces in enumerate(stages)]),
        np.concatenate([numbers[t + 1][pieces.target[kept[t]]] for t, pieces in enumerate(stages)]),
        *(
            np.concatenate(
                [getattr(pieces, field)[..., flags] for pieces, flags in zip(stages, kept, strict=True)], axis=-1
            )
            for field in ("lower", "upper", "overshoots")
        ),
    )
    layers = [nodes.subset(flags) for nodes, flags in zip(layers, alive, strict=True)]
    return Graph(layers, node_starts, joined, starts_of(np.array([flags.sum() for flags in kept])))
