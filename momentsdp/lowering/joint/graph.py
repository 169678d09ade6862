"""Split each stage by the values of its finite variables, keeping only what a plan can reach and leave.

A node is a value of the finite states, with a box for the continuous ones. While the reachable states are few, each is
a node of its own: a tiny box that covers its rounding. A subdomain is a node with a value of the finite controls, on
one side of each kink, and leads to one node. Every step of every plan in the box lies in some subdomain.
"""

import math
from dataclasses import dataclass, fields
from itertools import pairwise

import numpy as np

from momentsdp.arrays import Flags, Ints, starts_of
from momentsdp.frontend.model.statement import FiniteSets
from momentsdp.lowering.joint.cuts import CutStage
from momentsdp.lowering.joint.subdomains import (
    TRIED_PER_KEPT,
    Nodes,
    StageBuilder,
    Subdomains,
    TooManySubdomains,
    point_nodes,
)
from momentsdp.problem.problem import Box, Problem, largest_set
from momentsdp.problem.variable_bounds import NoPlan
from momentsdp.resources import Clock


@dataclass(frozen=True, eq=False)
class Graph:
    """Nodes and subdomains of all stages, numbered through. The subdomains at t = N have the target -1."""

    layers: list[Nodes]
    node_starts: Ints
    subdomains: Subdomains
    subdomain_starts: Ints
    formulas: dict[bool, CutStage]
    """Of a stage, and under True of the end."""

    @property
    def node_stages(self) -> Ints:
        return np.repeat(np.arange(len(self.layers)), np.diff(self.node_starts))

    @property
    def subdomain_stages(self) -> Ints:
        return np.repeat(np.arange(len(self.layers)), np.diff(self.subdomain_starts))


def build_graph(
    problem: Problem,
    box: Box,
    most_subdomains: float,
    clock: Clock,
    from_anywhere: bool = False,
    is_textbook: bool = False,
) -> Graph:
    """With `from_anywhere`, every stage has a node for every value of the finite states, with the whole box."""
    modes = math.prod(map(largest_set, problem.states)) if from_anywhere else 1
    if modes * problem.most_choices > most_subdomains:
        raise TooManySubdomains
    builder, count = StageBuilder(problem, box, clock, most_subdomains, is_textbook), problem.state_count
    error = (problem.initial_error * ~problem.finite[:count])[:, None]
    start = point_nodes(problem, box, 0, problem.initial[:, None], error)
    layers = [_all_nodes(problem, box, 0) if from_anywhere else start]
    if problem.stated.is_endless:
        return _looped(builder, layers[0])
    stages: list[Subdomains] = []
    total = 0
    repeats = _repeats_previous_stage(problem, box, builder.formulas[False])
    for stage in range(problem.horizon):
        clock.check()
        if repeats[stage] and layers[-1].same_as(layers[-2]):
            subdomains, following = stages[-1], layers[-1]
        else:
            choices = problem.combinations(problem.controls, stage, box)
            if len(layers[-1]) * choices.shape[1] > min(TRIED_PER_KEPT * most_subdomains, most_subdomains + 5e6):
                raise TooManySubdomains
            whole = _all_nodes(problem, box, stage + 1) if from_anywhere else None
            subdomains, following = builder.advance(stage, layers[-1], choices, whole)
        total += len(subdomains)
        if total > most_subdomains:
            raise TooManySubdomains
        stages.append(subdomains)
        layers.append(following)
    stages.append(builder.finish(layers[-1]))
    return _without_dead_ends(layers, stages, builder.formulas)


def _looped(builder: StageBuilder, start: Nodes) -> Graph:
    """A first stage, and one that leads back to its own nodes. It keeps those that can be reached and then left."""
    problem, box = builder.problem, builder.box
    if math.prod(map(largest_set, problem.states)) * problem.most_choices > TRIED_PER_KEPT * builder.most_subdomains:
        raise TooManySubdomains
    nodes = _all_nodes(problem, box, 1)
    first, later = (
        builder.advance(stage, origin, problem.combinations(problem.controls, stage, box), nodes)[0]
        for stage, origin in enumerate((start, nodes))
    )
    if len(first) + len(later) > builder.most_subdomains:
        raise TooManySubdomains
    alive, reached = np.ones(len(nodes), bool), np.zeros(len(nodes), bool)
    while (alive != (left := np.bincount(later.source[alive[later.target]], minlength=len(nodes)) > 0)).any():
        alive = left
    first, later = first[alive[first.target]], later[alive[later.target]]
    if not len(first):
        raise NoPlan
    new = first.target
    while len(new := new[~reached[new]]):
        reached[new] = True
        new = later.target[reached[later.source]]
    later, numbers = later[reached[later.source]], len(start) + np.cumsum(reached) - 1
    first.target[:], later.source[:], later.target[:] = (
        numbers[one] for one in (first.target, later.source, later.target)
    )
    starts = (starts_of(np.array(sizes)) for sizes in ([len(start), reached.sum()], [len(first), len(later)]))
    return Graph([start, nodes.subset(reached)], next(starts), _joined([first, later]), next(starts), builder.formulas)


def _joined(stages: list[Subdomains]) -> Subdomains:
    return Subdomains(
        *(np.concatenate([getattr(one, field.name) for one in stages], axis=-1) for field in fields(Subdomains))
    )


def _repeats_previous_stage(problem: Problem, box: Box, formulas: CutStage) -> Flags:
    """Which stages have the same data, sets and bounds as the one before, as far as the graph uses them."""
    cuts = (node for cut in formulas.cuts for node in (cut.argument, cut.reached))
    used = frozenset().union(*(node.names for node in (*formulas.constraints, *formulas.following, *cuts)))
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
    return Nodes(lower, upper, np.broadcast_to(finite, lower.shape), bool(finite.all()))


def _without_dead_ends(layers: list[Nodes], stages: list[Subdomains], formulas: dict[bool, CutStage]) -> Graph:
    """A subdomain that leads nowhere would be forced to zero, and leave the program without an interior."""
    subdomain_starts, node_starts = (starts_of(np.array(list(map(len, parts)))) for parts in (stages, layers))
    joined = _joined(stages)
    stage_of = np.repeat(np.arange(len(stages)), np.diff(subdomain_starts))
    sources, targets = joined.source + node_starts[stage_of], joined.target + node_starts[stage_of + 1]
    alive = np.append(np.bincount(sources, minlength=node_starts[-1]) > 0, True)  # the last stands for the end
    if not alive.all():
        alive[:-1] = False
        for first, last in reversed(list(pairwise(subdomain_starts))):
            alive[sources[first:last][alive[targets[first:last]]]] = True
        if not alive[: node_starts[1]].any():
            raise NoPlan
        layers = [
            nodes.subset(alive[first:last]) for nodes, (first, last) in zip(layers, pairwise(node_starts), strict=True)
        ]
    numbers, kept = np.append(np.cumsum(alive[:-1]) - 1, -1), alive[targets]
    joined.source[:], joined.target[:] = numbers[sources], numbers[targets]
    node_starts, subdomain_starts = starts_of(alive)[node_starts], starts_of(kept)[subdomain_starts]
    return Graph(layers, node_starts, joined[kept], subdomain_starts, formulas)
