"""The joint relaxation of one split and order, and the way back from its solutions."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from momentsdp.arrays import Floats
from momentsdp.conic.program import ConicProgram
from momentsdp.frontend.language.constants import nearest
from momentsdp.frontend.model.statement import FiniteSets
from momentsdp.lowering.base import Fidelity, Relaxation, Square, ValuePiece
from momentsdp.lowering.joint.atoms import Atoms, chains, extract
from momentsdp.lowering.joint.certificate import NodeValueBound, from_ranges, repair, repair_for_a_policy
from momentsdp.lowering.joint.layout import Layout
from momentsdp.lowering.joint.lowering import Lowered, lower
from momentsdp.lowering.joint.meaning import fidelity_of, measures_of, subdomain_squares, value_pieces
from momentsdp.lowering.legend import Legend, around_means
from momentsdp.lowering.orders import exact_degrees, lowest_order
from momentsdp.problem.merging import KeyIndex
from momentsdp.problem.problem import Problem
from momentsdp.problem.value_bounds import BestOf, ValueBound
from momentsdp.problem.variable_bounds import NoPlan
from momentsdp.resources import Clock

SUBDOMAINS_READ_PER_STAGE = 16


class JointRelaxation(Relaxation):
    kind = "joint"
    order: int

    def __init__(self, problem: Problem, layout: Layout, clock: Clock, from_anywhere: bool = False) -> None:
        """`layout.problem` is `problem`, or a loosened one with the same columns."""
        self.problem, self.layout, self.order = problem, layout, layout.order
        self._clock, self._from_anywhere = clock, from_anywhere
        self.size, self.is_listed = layout.predicted_size(), not len(layout.loosened)
        self.is_exact, self.is_thin = not len(layout.continuous), bool(layout.node_scaling.free.any())
        highest, key = max(exact_degrees(layout.problem), default=(0, ""))
        is_forced = highest > 2 and self.order == lowest_order(layout.problem)
        first = f"Lower the degree of {key}, which is {highest} and sets the order" if is_forced else "Lower --order"
        self.advice = f"{first}; or use fewer stages or continuous variables, or --relaxation marginal."

    @cached_property
    def _start(self) -> int:
        split = self.layout.problem.finite[: self.problem.state_count]
        node, found = KeyIndex(self.layout.graph.layers[0].lower[split]).find(self.layout.problem.initial[split, None])
        if not found[0]:
            raise NoPlan
        return int(node[0])

    @cached_property
    def _lowered(self) -> Lowered:
        self.require_room(solving=False)
        return lower(self.layout, self._start, self.problem.stated.maximize, self._clock)

    @property
    def program(self) -> ConicProgram:  # type: ignore[override]
        return self._lowered.program

    @property
    def leaves_choices(self) -> bool:  # type: ignore[override]
        layout, problem = self.layout, self.problem
        if problem.stated.needs_policy:
            return True
        starts, declared = layout.graph.subdomain_starts, problem.declared_box()
        is_steered = layout.subdomain_scaling.free[layout.continuous >= problem.state_count].any(axis=0)
        has_choice = (np.diff(starts) > np.diff(layout.graph.node_starts)) | np.logical_or.reduceat(
            is_steered, starts[:-1]
        )
        had_choice = (declared.lower < declared.upper)[problem.state_count :].any(axis=0)
        return bool(2 * has_choice[had_choice].sum() >= had_choice.sum())

    @property
    def is_unbounded(self) -> bool:  # type: ignore[override]
        return bool(np.isinf(self._lowered.cost_errors).any())

    @property
    def largest_remainder(self) -> float:
        return self._lowered.largest_remainder

    @property
    def _is_a_shortest_path(self) -> bool:
        """Then the ranges alone are exact dynamic programming."""
        return len(self.layout.continuous) == 0 and not self.problem.stated.needs_policy

    @np.errstate(all="ignore")
    def _repaired(self, dual: Floats, ray: bool) -> Floats:
        if self.problem.stated.needs_policy:
            return repair_for_a_policy(self.layout, self._lowered, dual, ray, self._start)
        return repair(self.layout, self._lowered, dual, ray)

    def certify(self, dual: Floats, ray: bool = False) -> ValueBound:
        layout, outside = self.layout, -np.inf if self._from_anywhere else np.inf
        plain = None if ray else NodeValueBound(layout, from_ranges(layout, self._lowered), self._start, outside)
        if plain and self._is_a_shortest_path:
            return plain
        value_bound = NodeValueBound(layout, self._repaired(dual, ray), self._start, outside)
        if plain is None or value_bound.bound >= plain.bound:
            return value_bound
        return plain if value_bound.bound == -np.inf else BestOf([value_bound, plain])

    @cached_property
    def legend(self) -> Legend:  # type: ignore[override]
        return Legend([measures_of(self.layout, self._lowered, one) for one in self.layout.families], is_split=True)

    def fidelity(self) -> Fidelity:
        return fidelity_of(self.layout, self._lowered)

    def _values(self, dual: Floats) -> Floats:
        return from_ranges(self.layout, self._lowered) if self._is_a_shortest_path else self._repaired(dual, ray=False)

    def as_costs_to_go(self, values: Floats) -> Floats:
        """Each node's V in the units of its own stage, and not of the whole objective."""
        stated, stages = self.problem.stated, self.layout.graph.node_stages
        discount = nearest(stated.discount)
        if not stated.is_endless:
            return values / discount ** stages[:, None]
        return values * np.where(stages > 0, (1 - discount) / discount or 1, 1)[:, None]

    def multipliers_of_links(self, dual: Floats) -> Floats:
        rows = self._lowered.link_rows
        return np.where(rows >= 0, dual[rows], 0.0)

    def guess_at_values(self, dual: Floats) -> ValueBound:
        """The solver's own V, which bounds nothing."""
        return NodeValueBound(self.layout, self.multipliers_of_links(dual), self._start)

    def value_function(self, dual: Floats, stage: int) -> list[ValuePiece]:
        """Without an end, that of every stage but the first is the same. For the average it is a relative value."""
        values, stated = self._values(dual), self.problem.stated
        if not np.isfinite(values[self._start, 0]):
            return []
        if stated.is_endless:
            own, discount = self.multipliers_of_links(dual)[:, 0], nearest(stated.discount)
            later = self.layout.graph.node_stages > 0
            stretch = 1 / (1 - discount) if discount < 1 else 0
            values[later, 0] = own[later] + (values[later, 0] - own[later]) * stretch
        return value_pieces(
            self.layout,
            self.as_costs_to_go(values) if stated.is_endless else values,
            min(stage, len(self.layout.graph.layers) - 1),
        )

    def squares(self, dual: Floats, stage: int, piece: int) -> Iterator[Square]:
        return subdomain_squares(self.layout, self._lowered, dual, self._values(dual), stage, piece)

    def suggestions(self, x: Floats, random: np.random.Generator) -> Iterator[tuple[Floats, Floats]]:
        layout, first = self.layout, self._lowered.first
        family_of = np.zeros(len(first), int)
        for number, family in enumerate(layout.families):
            family_of[family.subdomains] = number
        stages = []
        for stage in range(self.problem.horizon):
            self._clock.check()
            subdomains = np.arange(*layout.graph.subdomain_starts[stage : stage + 2])
            subdomains = subdomains[np.argsort(-x[first[subdomains]])[:SUBDOMAINS_READ_PER_STAGE]]
            subdomains = subdomains[x[first[subdomains]] >= min(1e-3, x[first[subdomains[0]]])]
            found = [self._atoms_of(x, int(subdomain), int(family_of[subdomain]), random) for subdomain in subdomains]
            points, weights = np.hstack([one[0] for one in found]), np.concatenate([one[1] for one in found])
            self._round_to_sets(points, stage)
            order = np.argsort(-weights, kind="stable")
            stages.append(Atoms(points[:, order], np.maximum(weights[order], 1e-12)))
        return chains(self.problem, stages, random)

    def _atoms_of(
        self, x: Floats, subdomain: int, family_number: int, random: np.random.Generator
    ) -> tuple[Floats, Floats]:
        layout, family = self.layout, self.layout.families[family_number]
        basis, scaling, graph = layout.basis_of(family), layout.subdomain_scaling, layout.graph.subdomains
        moments = x[self._lowered.first[subdomain] + np.arange(len(basis))]
        scaled, weights = np.zeros((len(family.free), 1)), np.ones(1)
        if len(basis) > 1 and moments[0] > 1e-9:
            scaled, weights = extract(basis, moments / moments[0], random)
        points = np.repeat(graph.lower[:, subdomain, None], len(weights), axis=1)
        points[layout.continuous] = scaling.centre[:, subdomain, None]
        points[layout.continuous[family.free]] += scaling.radius[family.free, subdomain, None] * scaled
        inside = np.clip(points, graph.lower[:, subdomain, None], graph.upper[:, subdomain, None])
        return np.where(self.problem.angle[:, None], points, inside), moments[0] * weights

    def _round_to_sets(self, points: Floats, stage: int) -> None:
        for variable in self.problem.variables:
            columns = self.problem.columns_of(variable)
            if isinstance(variable.domain, FiniteSets) and not self.layout.problem.finite[columns[0]]:
                members = variable.domain.at(stage)
                points[columns] = members[around_means(members, points[columns]).argmax(axis=1)].T
