"""Which moments each subdomain has, which of them link the stages, and how large that makes the program."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from momentsdp.arithmetic.nodes import TESTS, Node, variable, walk
from momentsdp.arrays import Flags, Floats, Ints, group_by
from momentsdp.frontend.passes.draft import read_by_laws
from momentsdp.lowering.base import Size
from momentsdp.lowering.basis import Basis, basis_for
from momentsdp.lowering.joint.graph import Graph
from momentsdp.lowering.orders import basis_size, exact_next_degrees
from momentsdp.lowering.scaling import Scaling, scale
from momentsdp.problem.merging import label_groups
from momentsdp.problem.problem import Box, Problem


@dataclass(frozen=True, eq=False)
class Family:
    """Subdomains with the same free variables, given as positions among the continuous columns."""

    subdomains: Ints
    free: Ints
    angles: tuple[bool, ...]
    terminal: bool


def _in_use(problem: Problem) -> Flags:
    """Which columns reach a cost or a constraint from each stage, as (columns, N + 1). Tests do not count."""

    def columns(*exprs: Node) -> Flags:
        used = set(exprs)
        for node in reversed(walk(exprs)):
            used.update(node.args if node in used and node.op not in TESTS else ())
        return np.array([variable(name) in used for name in problem.names])

    stage, end = (
        columns(cost.expr, *(one.expr for one in rest), *map(variable, read_by_laws(problem.stated)))
        for cost, rest in map(problem.cost_and_constraints, (False, True))
    )
    feeds = np.array([columns(state.next.expr) for state in problem.states], bool).reshape(-1, len(stage))
    # A state's own bounds are constraints on what leads to it.
    declared = problem.declared_box(from_initial=False)
    walled = np.isfinite([declared.lower, declared.upper])[:, : problem.state_count].any(axis=(0, 2))
    walled &= np.array([state.next.expr.op != "input" for state in problem.states], bool)
    used = np.ones((len(stage), problem.horizon + 1), bool)
    if problem.stated.is_endless:
        return used
    used[:, -1] = end
    for t in range(problem.horizon - 1, -1, -1):
        used[:, t] = stage | ((used[: problem.state_count, t + 1] | walled) @ feeds)
    return used


@dataclass(frozen=True, eq=False)
class Treatment:
    """`loosened` are the columns that are finite in the user's model. `idle` ones get no moments, only their ranges.

    A textbook's hierarchy states the declared bounds as they are, and links only the v whose image under polynomial
    dynamics stays within the order. Its `textbook_scales` stand in for the open ends, as a scale and for the
    certificate alone.
    """

    loosened: Ints
    idle: Ints
    textbook_scales: Box | None = None


class Layout:
    def __init__(self, problem: Problem, graph: Graph, order: int, treatment: Treatment) -> None:
        self.problem, self.graph, self.order = problem, graph, order
        self.loosened, self.idle, self._scales = treatment.loosened, treatment.idle, treatment.textbook_scales
        self.is_textbook = self._scales is not None
        self.continuous = np.flatnonzero(~problem.finite)
        self.moving = self.continuous[self.continuous < problem.state_count]
        subdomains = graph.subdomains
        self.subdomain_stages = graph.subdomain_stages
        self.subdomain_scaling = self._scaled(
            self.continuous, self.subdomain_stages, subdomains.lower, subdomains.upper, subdomains.pinned
        )
        self.node_lower, self.node_upper, pinned = (
            np.hstack([getattr(nodes, field) for nodes in graph.layers]) for field in ("lower", "upper", "pinned")
        )
        self.node_scaling = self._scaled(self.moving, graph.node_stages, self.node_lower, self.node_upper, pinned)
        terminal = subdomains.target < 0
        self.families = []
        for members in group_by(label_groups(np.vstack([self.subdomain_scaling.free, terminal]))[1]):
            free = np.flatnonzero(self.subdomain_scaling.free[:, members[0]])
            angles = tuple(problem.angle[self.continuous[free]].tolist())
            self.families.append(Family(members, free, angles, bool(terminal[members[0]])))

    def _scaled(self, columns: Ints, stages: Ints, lower: Floats, upper: Floats, pinned: Flags) -> Scaling:
        if self._scales is not None:
            lower = np.where(np.isinf(lower), self._scales.lower[: len(lower), stages], lower)
            upper = np.where(np.isinf(upper), self._scales.upper[: len(upper), stages], upper)
        ranges, idle = (lower[columns], upper[columns], pinned[columns]), np.isin(columns, self.idle)[:, None]
        scaling = scale(self.problem, columns, *ranges, idle)
        if scaling.bounded.all():
            return scaling
        # No certificate survives the moments of an unbounded variable that nothing holds back.
        return scale(
            self.problem, columns, *ranges, idle | ~(scaling.bounded | _in_use(self.problem)[columns][:, stages])
        )

    def basis_of(self, family: Family) -> Basis:
        return basis_for(family.angles, 2 * self.order)

    @cached_property
    def links(self) -> Basis:
        """The polynomials v in the states whose means link the stages."""
        return basis_for(tuple(self.problem.angle[self.moving].tolist()), 2 * self.order, self._link_weights)

    @cached_property
    def _link_weights(self) -> tuple[int, ...]:
        degrees = exact_next_degrees(self.problem) if self.is_textbook else [1] * self.problem.state_count
        weights = [degrees[column] or 1 for column in self.moving]
        # A weight above the degree leaves out a state that has moments at no node.
        return tuple(np.where(self.node_scaling.free.any(axis=1), weights, 2 * self.order + 1).tolist())

    def predicted_size(self) -> Size:
        """From counts alone: at an absurd order, even listing a basis would not end."""
        problem, order, subdomains = self.problem, self.order, self.graph.subdomains
        linked = self.node_scaling.free.any(axis=1)
        state_angles = int(problem.angle[self.moving[linked]].sum())
        mean_degree = np.exp(np.log(np.array(self._link_weights)[linked]).sum() / max(linked.sum(), 1))
        links = _capped(basis_size(int(linked.sum()) - state_angles, state_angles, int(2 * order / mean_degree + 0.3)))
        variables = nonzeros = factor = flops = 0.0
        largest = 1
        for family in self.families:
            angles = sum(family.angles)
            width, main, local = (
                _capped(basis_size(len(family.angles) - angles, angles, top)) for top in (2 * order, order, order - 1)
            )
            count = len(family.subdomains)
            constraints = len(problem.cost_and_constraints(family.terminal)[1])
            sides = (
                subdomains.overshoots[..., family.subdomains].sum()
                + np.isfinite(subdomains.assumed[..., family.subdomains]).sum()
            )
            localisers = (len(family.free) + constraints + sides / count) * (width > 1)
            main_rows, local_rows = main * (main + 1) / 2, local * (local + 1) / 2
            rows = links if width > 1 else 1
            variables += count * width
            nonzeros += count * (2 * main_rows + 5 * localisers * local_rows + 0.6 * rows * width + links)
            factor += count * (main_rows**2 + localisers * local_rows**2 + width * (width + 2 * rows)) / 2
            flops += count * (main_rows**3 + localisers * local_rows**3 + width * (width + 2 * rows) ** 2) / 3
            largest = max(largest, int(main))
        per_stage = np.array([len(nodes) * (1 if nodes.are_points else links) for nodes in self.graph.layers], float)
        dense = per_stage[[not nodes.are_points for nodes in self.graph.layers]]
        return Size(variables, largest, nonzeros, factor + 4 * (dense**2).sum(), flops + 10 * (dense**3).sum())


def _capped(count: int) -> float:
    return float(min(count, 10**30))
