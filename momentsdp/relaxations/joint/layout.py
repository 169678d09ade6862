"""Which moments each piece has, which of them link the stages, and how large that makes the program."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from momentsdp.algebra.degree import degree, winding
from momentsdp.arrays import Ints, group_by
from momentsdp.relaxations.base import Size
from momentsdp.relaxations.basis import Basis, basis_for, basis_size
from momentsdp.relaxations.joint.graph import Graph
from momentsdp.relaxations.scaling import scale
from momentsdp.stages.merging import label_groups
from momentsdp.stages.problem import Problem

# A node narrower than this share of its distance from 0 is scaled as if it were this wide, so that
# rounding in a next value stays small in scaled units.
THINNEST_NODE = 1e-6


def next_degrees(problem: Problem) -> list[int]:
    return [(winding if state.angle else degree)(state.next.expr, problem.unknowns) for state in problem.states]


def degrees_by_key(problem: Problem, with_dynamics: bool = True) -> list[tuple[int, str]]:
    degrees = [(degree(one.expr, problem.unknowns), one.key) for one in problem.formulas]
    dynamics = zip(next_degrees(problem), (state.next.key for state in problem.states), strict=True)
    return [*degrees, *(dynamics if with_dynamics else ())]


def lowest_order(problem: Problem, with_dynamics: bool = True) -> int:
    """The first order that holds the costs and constraints, and if asked, links every state."""
    return max(1, (max(degrees_by_key(problem, with_dynamics))[0] + 1) // 2)


@dataclass(frozen=True, eq=False)
class Family:
    """Pieces with the same free variables, given as positions among the continuous columns."""

    pieces: Ints
    free: Ints
    angles: tuple[bool, ...]
    terminal: bool


class Layout:
    def __init__(self, problem: Problem, graph: Graph, order: int) -> None:
        self.problem, self.graph, self.order = problem, graph, order
        self.continuous = np.flatnonzero(~problem.finite)
        self.moving = self.continuous[self.continuous < problem.state_count]
        pieces = graph.pieces
        self.piece_stages = graph.piece_stages
        self.piece_scaling = scale(
            problem, self.continuous, pieces.lower[self.continuous], pieces.upper[self.continuous]
        )
        self.node_lower, self.node_upper = (
            np.hstack([getattr(nodes, side) for nodes in graph.layers]) for side in ("lower", "upper")
        )
        nodes = scale(problem, self.moving, self.node_lower[self.moving], self.node_upper[self.moving])
        radius = np.maximum(nodes.radius, THINNEST_NODE * np.abs(nodes.centre))
        self.node_scaling = replace(nodes, radius=radius)
        terminal = pieces.target < 0
        self.families = []
        for members in group_by(label_groups(np.vstack([self.piece_scaling.free, terminal]))[1]):
            free = np.flatnonzero(self.piece_scaling.free[:, members[0]])
            angles = tuple(problem.angle[self.continuous[free]].tolist())
            self.families.append(Family(members, free, angles, bool(terminal[members[0]])))

    def basis_of(self, family: Family) -> Basis:
        return basis_for(family.angles, 2 * self.order)

    @cached_property
    def links(self) -> Basis:
        """The polynomials v in the states whose image under the dynamics stays within the order."""
        degrees = next_degrees(self.problem)
        weights = tuple(max(degrees[column], 1) for column in self.moving)
        return basis_for(tuple(self.problem.angle[self.moving].tolist()), 2 * self.order, weights)

    def predicted_size(self) -> Size:
        """From counts alone: at an absurd order, even listing a basis would not end."""
        problem, order = self.problem, self.order
        state_angles = int(problem.angle[self.moving].sum())
        degrees = next_degrees(problem)
        mean_degree = np.exp(np.mean([np.log(max(degrees[column], 1)) for column in self.moving] or [0]))
        links = _capped(basis_size(len(self.moving) - state_angles, state_angles, int(2 * order / mean_degree + 0.3)))
        variables = nonzeros = factor = flops = 0.0
        largest = 1
        for family in self.families:
            angles = sum(family.angles)
            width, main, local = (
                _capped(basis_size(len(family.angles) - angles, angles, top)) for top in (2 * order, order, order - 1)
            )
            count = len(family.pieces)
            constraints = len(problem.cost_and_constraints(family.terminal)[1])
            localisers = (
                len(family.free) + constraints + self.graph.pieces.overshoots[..., family.pieces].sum() / count
            ) * (width > 1)
            main_rows, local_rows = main * (main + 1) / 2, local * (local + 1) / 2
            linked = links if width > 1 else 1
            variables += count * width
            nonzeros += count * (2 * main_rows + 5 * localisers * local_rows + 0.6 * linked * width + links)
            factor += count * (main_rows**2 + localisers * local_rows**2 + width * (width + 2 * linked)) / 2
            flops += count * (main_rows**3 + localisers * local_rows**3 + width * (width + 2 * linked) ** 2) / 3
            largest = max(largest, int(main))
        per_stage = np.array([len(nodes) * (1 if nodes.are_points else links) for nodes in self.graph.layers], float)
        dense = per_stage[[not nodes.are_points for nodes in self.graph.layers]]
        return Size(variables, largest, nonzeros, factor + 4 * (dense**2).sum(), flops + 10 * (dense**3).sum())


def _capped(count: int) -> float:
    return float(min(count, 10**30))
