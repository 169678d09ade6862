"""Choose which finite variables split the stages, and which are treated by their moments."""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from momentsdp.errors import TooLargeError
from momentsdp.lowering.joint.assignment import AssignmentRelaxation
from momentsdp.lowering.joint.graph import Graph, build_graph
from momentsdp.lowering.joint.layout import Layout, Treatment
from momentsdp.lowering.joint.loosening import combinations_left, loosen, loosenable, widened
from momentsdp.lowering.joint.relaxation import JointRelaxation
from momentsdp.lowering.joint.subdomains import TooManySubdomains
from momentsdp.lowering.orders import lowest_order
from momentsdp.problem.flags import flags_of
from momentsdp.problem.problem import Box, Problem, largest_set
from momentsdp.resources import Clock, memory_budget

# Past these counts, finite variables are treated by their moments. They do not depend on the order, so
# that every order relaxes the same split and the bounds rise with it.
MOST_BLOCK_SUBDOMAINS = 30_000
MOST_SCALAR_SUBDOMAINS = 500_000
MOST_LOOSENED_ENTRIES = 20_000
BYTES_PER_SUBDOMAIN = 2000
ROWS_FOR_NOTHING = 16


class Split:
    """A problem's graph of subdomains, kept so that several orders can share it."""

    def __init__(
        self, problem: Problem, box: Box, clock: Clock, from_anywhere: bool = False, textbook_scales: Box | None = None
    ) -> None:
        """The scales are those of `Treatment`."""
        self.problem, self.box, self.clock, self._stated, self._flags = problem, box, clock, problem, flags_of(problem)
        if self._flags and self._flags.choices.size and problem.origin is None:
            self.problem, self.box = self._flags.left_out(problem, keep_columns=True), box.copy()
            self.box.lower[self._flags.columns] = self.box.upper[self._flags.columns] = 0
        self.from_anywhere, self.textbook_scales = from_anywhere, textbook_scales
        self._loosened: dict[tuple[frozenset[str], int], tuple[Problem, Graph | None]] = {}

    def _graph(self, problem: Problem, most_subdomains: float) -> Graph | None:
        box = widened(self.problem, self.box, self.problem.finite & ~problem.finite)
        # Each subdomain enters a row for each outcome of a listed noise.
        outcomes = sum(
            largest_set(one.variable)
            for one in problem.stated.noises
            if problem.finite[problem.column_of[one.variable.names[0]]]
        )
        most_subdomains /= max(outcomes / ROWS_FOR_NOTHING, 1)
        try:
            return build_graph(
                problem, box, most_subdomains, self.clock, self.from_anywhere, bool(self.textbook_scales)
            )
        except TooManySubdomains:
            return None

    @cached_property
    def whole(self) -> Graph | None:
        """Split by every finite variable, if that gives few enough subdomains."""
        return self._graph(self.problem, MOST_SCALAR_SUBDOMAINS if self.problem.finite.all() else MOST_BLOCK_SUBDOMAINS)

    def relaxation(self, order: int | None) -> JointRelaxation:
        """Split by as many finite variables as is practical."""
        problem = self.problem
        order = order or lowest_order(problem)
        if self.whole is not None:
            return self._with(problem, self.whole, order)
        most_subdomains = self._most_in_memory
        if (found := self._first_loosened(list(loosenable(problem)), order, most_subdomains)) is not None:
            return found
        if (graph := self._graph(problem, min(most_subdomains, MOST_SCALAR_SUBDOMAINS))) is not None:
            return self._with(problem, graph, order)
        if (found := self._first_loosened(list(loosenable(problem, roughly=True)), order, most_subdomains)) is not None:
            return found
        raise self._too_large("Use smaller sets or a shorter horizon, or let them enter polynomially.")

    def listed(self, order: int | None) -> JointRelaxation:
        """Split by every finite variable."""
        if (graph := self.whole or self._graph(self.problem, self._most_in_memory)) is None:
            raise self._too_large("Use --finite moments.")
        return self._with(self.problem, graph, order or lowest_order(self.problem))

    def by_moments(self, order: int | None) -> JointRelaxation:
        """Split by none, but for an angle that is read other than through its cos and sin."""
        if not (groups := list(loosenable(self.problem, roughly=True, with_angles=True))):
            return self.listed(order)
        order = order or lowest_order(loosen(self.problem, groups[-1], 1))
        if (found := self.loosened(groups[-1], order, self._most_in_memory)) is None:
            raise self._too_large("Use a shorter horizon.")
        return found

    @property
    def _most_in_memory(self) -> float:
        return memory_budget() / (BYTES_PER_SUBDOMAIN + 100 * len(self.problem.names))

    def _too_large(self, advice: str) -> TooLargeError:
        subdomains = math.log10(combinations_left(self.problem, frozenset()) * self.problem.horizon)
        return TooLargeError(
            f"the joint relaxation is too large: its finite variables split it into up to 10^{subdomains:.0f} "
            f"subdomains, and memory holds {self._most_in_memory:.3g}. {advice}"
        )

    def _first_loosened(
        self, groups: list[frozenset[str]], order: int, most_subdomains: float
    ) -> JointRelaxation | None:
        enough = [group for group in groups if self._entries_left(group) <= MOST_LOOSENED_ENTRIES]
        found = (self.loosened(group, order, most_subdomains) for group in dict.fromkeys([*enough[:1], *groups[-1:]]))
        return next(filter(None, found), None)

    def _entries_left(self, group: frozenset[str]) -> int:
        """Of the moment matrices at order 1: loosening a variable shrinks their number, but widens each."""
        problem = self.problem
        width = 1 + sum(not owner.finite or owner.name in group for owner in problem.owners)
        return combinations_left(problem, group) * problem.horizon * width**2

    def alternatives(self, order: int, seconds: float) -> list[JointRelaxation]:
        """The relaxation of this order, after a much looser one if it would take longer than `seconds`."""
        found = []
        with suppress(TooLargeError):
            found.append(self.relaxation(order))
        groups = list(loosenable(self.problem))
        if groups and not (found and found[0].size.seconds <= seconds):
            loose = self.loosened(groups[-1], order)
            if loose and not (found and loose.size.seconds > found[0].size.seconds / 2):
                found.insert(0, loose)
        return found

    def quicker(self, relaxation: JointRelaxation, seconds: float) -> JointRelaxation:
        """This one, or else the first looser one that takes at most so long, or else the quickest.

        First every finite variable is treated by its moments; then the finite states keep only their ranges.
        """
        found, order = [relaxation], relaxation.order
        for roughly in (False, True):
            groups = list(loosenable(self.problem, roughly)) if found[-1].size.seconds > seconds else []
            found += filter(None, [self.loosened(group, order) for group in groups[-1:]])
        if found[-1].size.seconds > seconds and len(found[-1].layout.loosened):
            found.append(self._with(found[-1].layout.problem, found[-1].layout.graph, order, with_idle_states=True))
        return min(found, key=lambda one: max(one.size.seconds, seconds))

    def loosened(
        self, group: frozenset[str], order: int, most_subdomains: float = MOST_BLOCK_SUBDOMAINS
    ) -> JointRelaxation | None:
        loose, graph = self._loosened.get((group, order), (None, None))
        if loose is None or graph is None or graph.subdomain_starts[-2] > most_subdomains:
            loose = loosen(self.problem, group, order)
            self._loosened[group, order] = loose, (graph := self._graph(loose, most_subdomains))
        return self._with(loose, graph, order) if graph else None

    def _with(self, relaxed: Problem, graph: Graph, order: int, with_idle_states: bool = False) -> JointRelaxation:
        loosened = np.flatnonzero(self.problem.finite & ~relaxed.finite)
        idle = loosened[(loosened < relaxed.state_count) & with_idle_states]
        layout = Layout(relaxed, graph, order, Treatment(loosened, idle, self.textbook_scales))
        if self._flags and self.problem is not self._stated:
            return AssignmentRelaxation(self._stated, layout, self.clock, self.from_anywhere, self._flags)
        return JointRelaxation(self.problem, layout, self.clock, self.from_anywhere)
