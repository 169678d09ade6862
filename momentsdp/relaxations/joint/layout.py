"""Which moments each piece has, which of them link the stages, and how large that makes the program."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentsdp.arrays import Ints, group_by
from momentsdp.relaxations.base import Size
from momentsdp.relaxations.basis import Basis, basis_for, basis_size
from momentsdp.relaxations.joint.graph import Graph
from momentsdp.relaxations.orders import lowest_order as lowest_order
from momentsdp.relaxations.orders import next_degrees
from momentsdp.relaxations.scaling import scale
from momentsdp.stages.merging import label_groups
from momentsdp.stages.problem import Problem


@dataclass(frozen=True, eq=False)
class Family:
    """Pieces with the same free variables, given as positions among the continuous columns."""

    pieces: Ints
    free: Ints
    angles: tuple[bool, ...]
    terminal: bool


class Layout:
    def __init__(self, problem: Problem, graph: Graph, order: int, loosened: Ints, exact_links: bool = False) -> None:
        """`loosened` are the columns that are finite in the user's model.

        With `exact_links`, only the v whose image under the dynamics stays within the order are linked.
        """
        self.loosened = loosened
        self.problem, self.graph, self.order, self.exact_links = problem, graph, order, exact_links
        self.continuous = np.flatnonzero(~problem.finite)
        self.moving = self.continuous[self.continuous < problem.state_count]
        pieces = graph.pieces
        self.piece_stages = graph.piece_stages
        lower, upper, pinned = (ends[self.continuous] for ends in (pieces.lower, pieces.upper, pieces.pinned))
        self.piece_scaling = scale(problem, self.continuous, lower, upper, pinned)
        self.node_lower, self.node_upper, pinned = (
            np.hstack([getattr(nodes, field) for nodes in graph.layers]) for field in ("lower", "upper", "pinned")
        )
        lower, upper, pinned = (ends[self.moving] for ends in (self.node_lower, self.node_upper, pinned))
        self.node_scaling = scale(problem, self.moving, lower, upper, pinned)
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
        """The polynomials v in the states whose means link the stages."""
        return basis_for(tuple(self.problem.angle[self.moving].tolist()), 2 * self.order, self._link_weights)

    @cached_property
    def _link_weights(self) -> tuple[int, ...]:
        degrees = next_degrees(self.problem)
        return tuple(max(degrees[column] or 1, 1) if self.exact_links else 1 for column in self.moving)

    def predicted_size(self) -> Size:
        """From counts alone: at an absurd order, even listing a basis would not end."""
        problem, order, pieces = self.problem, self.order, self.graph.pieces
        state_angles = int(problem.angle[self.moving].sum())
        mean_degree = np.exp(np.mean(np.log(self._link_weights or [1])))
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
            sides = pieces.overshoots[..., family.pieces].sum() + np.isfinite(pieces.assumed[..., family.pieces]).sum()
            localisers = (len(family.free) + constraints + sides / count) * (width > 1)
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
