"""For a model with continuous controls, or too many finite ones to list.

Plans come from the moments, polished locally. Where a gap remains the order rises, and then the domains
are split, each part with its own relaxation.
"""

import math
from collections.abc import Generator, Iterator
from itertools import islice

import numpy as np

from momentsdp.engine.hierarchy import TopReached, hierarchy, limits_of, solve_and_post
from momentsdp.engine.method import WAIT, Slices, Wait, Work
from momentsdp.engine.tightening import stage_bounds
from momentsdp.engine.tree import BestFirst
from momentsdp.errors import ModelError, TooLargeError
from momentsdp.local.candidates import PlanFinder
from momentsdp.lowering.base import Relaxation
from momentsdp.lowering.choice import uses_marginal
from momentsdp.lowering.joint.split import Split
from momentsdp.lowering.legend import Moments
from momentsdp.lowering.marginal.relaxation import MarginalRelaxation
from momentsdp.lowering.orders import lowest_order
from momentsdp.lowering.scaling import is_well_bounded
from momentsdp.methods.moments.subdivision import Subdivider
from momentsdp.problem.problem import Box
from momentsdp.problem.value_bounds import StageValueBound
from momentsdp.problem.variable_bounds import NoPlan, reach_of, tighten_bounds
from momentsdp.proof.claims import Bound, Ray, Scope
from momentsdp.proof.ledger import Ledger
from momentsdp.proof.outcome import Outcome, solve_relaxation
from momentsdp.proof.rays import is_unbounded
from momentsdp.status import Status

# Predicted seconds: the most for the lowest order at the root, for a higher one, and for the order at every node.
LONGEST_ROOT = 600
ROOT_SECONDS = 10
NODE_SECONDS = 0.1
ROOT_SUGGESTIONS = 12
# With more continuous unknowns than this, a local solve is too dear to try many starts.
FEW_CONTROLS = 30
MOST_OPEN_NODES = 100_000

NO_BOUND = "No bound was certified while a continuous variable is unbounded; give each a min and a max."


Node = tuple[Box, Moments | None]


class Brancher:
    """If it `is_asked` for, the relaxations of the whole problem are solved even when the gap is closed."""

    def __init__(self, ledger: Ledger, finder: PlanFinder, is_asked: bool) -> None:
        self.ledger, self.problem, self.options, self.clock = ledger, ledger.problem, ledger.options, ledger.clock
        with ledger.clock.phase("compile"):
            self.box = reach_of(ledger.problem, ledger.clock).box
        self.finder, self.is_asked = finder, is_asked
        self.random = np.random.default_rng(0)
        self.node_order: int | None = None
        self.use_marginal = uses_marginal(self.problem, self.options)

    def slices(self) -> Slices:
        ledger, is_asked = self.ledger, self.is_asked
        stage_bounds(ledger)
        if ledger.given:
            self._mine(*ledger.given, ROOT_SUGGESTIONS)
        yield Work(is_owed=is_asked)
        for relaxation in self._roots():
            yield Work(0.0 if self.options.names_a_relaxation else relaxation.size.seconds, is_asked)
            self._mine(relaxation, solve_and_post(ledger, relaxation), ROOT_SUGGESTIONS)
            # Only the joint moments can show several minimisers as wholes.
            if ledger.is_closed and not (ledger.incumbent and self.options.all_plans and relaxation.kind == "marginal"):
                return
        yield Work()
        if ledger.incumbent is None:
            self.finder.search_randomly(self.random)
        box = yield from self._bounded_box()
        if self.node_order is not None or self.use_marginal:
            yield from self._branch(box)

    def _bounded_box(self) -> Generator[Work | Wait, None, Box]:
        """Wait until there is something to branch on: a bound from another method, or a plan that bounds the box."""
        ledger = self.ledger
        while True:
            box = stage_bounds(ledger)
            if ledger.bound > -math.inf or is_well_bounded(self.problem, box):
                return box
            incumbent, first = ledger.incumbent, ledger.first_plan
            if (
                incumbent
                and first
                and is_unbounded(self.problem, first, incumbent.controls - first.controls, self.clock)
            ):
                ledger.post(Ray())
            ledger.note(NO_BOUND)
            cost = ledger.cost
            while ledger.cost == cost and ledger.bound == -math.inf and not ledger.is_unbounded:
                yield WAIT
            ledger.retract(NO_BOUND)
            yield Work(NODE_SECONDS)

    def _marginal(self, box: Box) -> Relaxation:
        with self.clock.phase("compile"):
            return MarginalRelaxation(self.problem, self.options.form or "diagonal", self.clock, box)

    def _roots(self) -> Iterator[Relaxation]:
        if self.use_marginal:
            yield self._marginal(stage_bounds(self.ledger))
        if self.options.relaxation != "marginal":
            yield from hierarchy(lowest_order(self.problem), self.options.order, self._root_of_order)

    def _root_of_order(self, order: int) -> Iterator[Relaxation]:
        ledger, options, bound = self.ledger, self.options, self.ledger.bound
        is_first = order == (options.order or lowest_order(self.problem))
        is_optional = (not is_first or self.use_marginal) and not options.order
        try:
            relaxation = self._joint(stage_bounds(ledger), order, ROOT_SECONDS)
        except (TooLargeError, ModelError) as error:
            if not is_optional:
                ledger.note(f"The joint relaxation gives no bound: {error}", is_excuse=True)
            raise TopReached from None
        # Where finite variables are mixed, branching on them is usually cheaper than a dear order.
        allowed = ROOT_SECONDS / 10 if not is_first and self.problem.finite.any() else ROOT_SECONDS
        if is_optional and relaxation.size.seconds > allowed:
            raise TopReached
        if relaxation.size.seconds > LONGEST_ROOT and not options.names_a_relaxation:
            ledger.note(
                f"The joint relaxation gives no bound: it would take about {relaxation.size.seconds:.2g} s. "
                "--relaxation joint solves it all the same.",
                is_excuse=True,
            )
            raise TopReached
        yield relaxation
        paid = ledger.bound > -math.inf and not ledger.bound - bound <= 0.2 * (ledger.cost - bound)
        is_quick = relaxation.size.seconds <= NODE_SECONDS
        if is_first or (paid and is_quick):
            self.node_order = order
        if not (is_first or paid or is_quick):
            raise TopReached

    def _joint(self, box: Box, order: int, seconds: float) -> Relaxation:
        """The tightest split that is predicted to take at most this long, or else the quickest. Raises if too large."""
        with self.clock.phase("compile"):
            split = Split(self.problem, box, self.clock)
            found = [] if self.options.order else split.alternatives(order, seconds)
            relaxation = found[0] if found else split.relaxation(order)
            relaxation.require_room(solving=True)
            return relaxation

    def _mine(self, relaxation: Relaxation, outcome: Outcome, most: int) -> None:
        """Turn a solution's moments into plans."""
        if outcome.x is None:
            return
        if self.problem.horizon * (~self.problem.finite[self.problem.state_count :]).sum() > FEW_CONTROLS:
            most = min(most, 2)
        with self.clock.phase("search"), np.errstate(all="ignore"):
            for _, controls in islice(relaxation.suggestions(outcome.x, self.random), most):
                self.finder.improve(controls)
                if self.ledger.is_closed and not self.options.all_plans:
                    return

    def _evaluate(self, box: Box) -> tuple[float, Node]:
        """A bound on the plans in a box that could beat the best so far, the box narrowed, and its moments."""
        ledger = self.ledger
        try:
            with self.clock.phase("compile"):
                bounds = tighten_bounds(self.problem, self.clock, box, ledger.cutoff if ledger.incumbent else None)
            box, bound = bounds.box, StageValueBound(bounds.lowest).bound
            relaxation = None
            if not ledger.settles(bound) and self.node_order is not None:
                relaxation = self._joint(box, self.node_order, 10 * NODE_SECONDS)
            elif not ledger.settles(bound) and self.use_marginal:
                relaxation = self._marginal(box)
            if relaxation is None:
                return bound, (box, None)
            outcome = solve_relaxation(relaxation, self.options.solver, self.clock, limits_of(ledger))
        except NoPlan:
            return math.inf, (box, None)
        except (TooLargeError, ModelError):
            return bound, (box, None)
        if outcome.status == Status.INFEASIBLE:
            return math.inf, (box, None)
        bound = max(bound, -math.inf if outcome.certified is None else outcome.certified)
        if bound < ledger.cost:
            self._mine(relaxation, outcome, 2 if self.options.all_plans else 1)
        return bound, (box, None if outcome.x is None else relaxation.moments(outcome.x))

    def _branch(self, root: Box) -> Slices:
        ledger, subdivider = self.ledger, Subdivider(self.problem, root)

        def children(node: Node, bound: float) -> Iterator[tuple[float, Node | None]]:
            if not (parts := subdivider.split(*node)):
                yield bound, None
            for part in parts:
                found = self._evaluate(part)
                ledger.post(Bound(found[0], Scope(part, ledger.scope.cutoff), "branching"))
                yield found

        tree, strongest, moments = BestFirst(ledger, children), ledger.strongest, None
        if strongest and strongest.outcome.x is not None:
            moments = strongest.relaxation.moments(strongest.outcome.x)
        tree.add(ledger.certified_bound, (root, moments))
        while tree.is_open:
            yield Work(NODE_SECONDS / 10)
            if self.clock.seconds_left <= 0 or len(tree) > MOST_OPEN_NODES:
                ledger.note(f"Branching stopped with {len(tree):,} parts open; --time-limit sets how long it goes on.")
                return
            ledger.announce(f"branching, {len(tree):,} parts open")
            tree.expand()
            ledger.post(Bound(tree.bound, ledger.scope, "branching"))
