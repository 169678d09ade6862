"""Ever stronger sparse relaxations, and branching between them.

In turn: cliques from the terms alone; triangles, at order 1; every constraint inside a clique; a higher order, first
only where the cliques are not flat.
"""

import math
from collections.abc import Generator, Iterator
from dataclasses import dataclass, replace

import numpy as np

from momentsdp.arrays import Floats
from momentsdp.engine.hierarchy import TopReached, hierarchy, limits_of, solve_and_post
from momentsdp.engine.method import Declined, Fork, Slices, Wait, Work
from momentsdp.engine.tightening import stage_bounds, variable_bounds
from momentsdp.lowering.sparse.confinement import confined
from momentsdp.lowering.sparse.pattern import Recipe
from momentsdp.lowering.sparse.polynomials import NotSparse
from momentsdp.lowering.sparse.recipes import LONGEST_WHOLE, may_thin, refocused, with_constraints
from momentsdp.lowering.sparse.relaxation import SparseRelaxation
from momentsdp.lowering.sparse.unrolled import Unrolled, unroll
from momentsdp.methods.cliques.tree import Tree, offer_plans
from momentsdp.problem.problem import Box
from momentsdp.problem.variable_bounds import has_unbounded_control
from momentsdp.proof.claims import Ray
from momentsdp.proof.ledger import Ledger
from momentsdp.proof.outcome import Outcome
from momentsdp.proof.rays import is_unbounded
from momentsdp.work import SECONDS


@dataclass(frozen=True)
class _Tuning:
    quick: float = 5
    """Predicted seconds above which term sparsity is tried first."""
    longest: float = 600
    """Predicted seconds above which a relaxation is not tried at all."""
    node_seconds: float = 1
    """A relaxation that is this quick, and halves the gap, is used at the nodes of the tree too."""
    cut_rounds: int = 25
    least_gain: float = 0.04
    """Cuts are added while a round closes this share of the gap."""
    partial_raises: int = 3
    rough: float = 0.2
    """The order rises in the cliques that are at least this share as far from flat as the worst."""


TUNING = _Tuning()


class Climb:
    def __init__(self, ledger: Ledger, is_asked: bool) -> None:
        """If it `is_asked` for, the first relaxation is solved even when the gap is closed."""
        self.is_asked = is_asked
        self.ledger, self.problem, self.options, self.clock = ledger, ledger.problem, ledger.options, ledger.clock
        self.random = np.random.default_rng(0)
        self.limits = limits_of(ledger, min(max(self.options.gap / 1000, 1e-9), 1e-7))
        self.tree: Tree | None = None
        self._was_unbounded = False
        self.roughness = np.zeros(0)
        """For each variable, how far from flat its cliques last were."""

    def slices(self) -> Slices:
        ledger = self.ledger
        try:
            if ledger.given:
                offer_plans(ledger, *ledger.given, self.random)
                yield Work(is_owed=self.is_asked)
            while not (yield from self._hierarchy()):
                pass
            yield from self._branch(math.inf)
        except NotSparse as reason:
            raise Declined(reason) from None

    def _hierarchy(self) -> Generator[Work | Wait | Fork, None, bool]:
        """Says whether it came to the end. It is left if a plan's cost has given every variable a range meanwhile."""
        yield from self._first_order()
        for relaxation in hierarchy(self.order, self.options.order and self.order, self._relaxations_of_order):
            if relaxation.size.seconds > TUNING.longest:
                continue
            if self._was_unbounded and self.tree is None:
                yield Work(relaxation.size.seconds)
                if not self._is_unbounded:
                    return False
            yield from self._branch(relaxation.size.seconds / 2 if self.problem.horizon == 1 else 0)
            yield from self._climb_to(relaxation)
        return True

    def _unrolled(self) -> Unrolled:
        stage_bounds(self.ledger)
        with self.clock.phase("compile"):
            return unroll(self.problem, self._box(), self.clock, self._focus() if self._is_open else None)

    def _box(self) -> Box:
        ledger = self.ledger
        return confined(
            self.problem, variable_bounds(ledger).box, ledger.cutoff if ledger.incumbent else None, self.clock
        )

    @property
    def _is_open(self) -> bool:
        """Whether a variable has no range but what the incumbent's cost gives it, which is seldom a good scale."""
        return has_unbounded_control(self.problem, self.problem.declared_box()) and not self.problem.constraints

    @property
    def _is_unbounded(self) -> bool:
        return has_unbounded_control(self.problem, variable_bounds(self.ledger).box)

    def _focus(self) -> Floats | None:
        incumbent = self.ledger.incumbent
        return np.vstack([incumbent.states, np.pad(incumbent.controls, ((0, 0), (0, 1)))]) if incumbent else None

    def _relaxation(self, unrolled: Unrolled, recipe: Recipe) -> SparseRelaxation:
        with self.clock.phase("compile"):
            relaxation = SparseRelaxation(self.problem, unrolled, recipe, self.clock)
            relaxation.size  # noqa: B018  (its time belongs to this phase)
            return relaxation

    def _first_order(self) -> Slices:
        unrolled = self._unrolled()
        self._was_unbounded = self._is_unbounded
        first = self._relaxation(unrolled, Recipe(self.options.order, terms=self.options.sparsity == "terms"))
        self.recipe, self.order, relaxations = first.recipe, first.order, [first]
        if self.options.sparsity == "auto" and may_thin(first) and first.size.seconds > TUNING.quick:
            yield Work(SECONDS["nonzeros"] * first.size.nonzeros, self.is_asked)
            self.clock.count(nonzeros=first.size.nonzeros)
            thinner = self._relaxation(unrolled, replace(first.recipe, terms=True))
            relaxations = [thinner, first] if thinner.size.seconds < first.size.seconds / 3 else relaxations
        for relaxation in relaxations:
            if relaxation is not relaxations[0] and relaxation.size.seconds > TUNING.longest:
                return
            yield from self._climb_to(relaxation)

    def _climb_to(self, relaxation: SparseRelaxation) -> Slices:
        ledger, gap = self.ledger, self.ledger.cost - self.ledger.bound
        outcome = yield from self._solve(relaxation)
        self.is_asked = False
        if ledger.bound == -math.inf:
            self._explain_missing_bound()
        if outcome.x is not None and relaxation.order == 1 and self.problem.horizon == 1:
            relaxation, outcome = yield from self._cut(relaxation, outcome)
        if self.tree is None and outcome.x is not None and ledger.bound > -math.inf:
            self.tree = Tree(ledger, self._box(), relaxation, outcome, self.random)
        elif self.tree and relaxation.size.seconds <= TUNING.node_seconds and ledger.cost - ledger.bound < gap / 2:
            self.tree.recipe = replace(relaxation.recipe, raised=())

    def _cut(
        self, relaxation: SparseRelaxation, outcome: Outcome
    ) -> Generator[Work, None, tuple[SparseRelaxation, Outcome]]:
        for _ in range(TUNING.cut_rounds):
            if (
                outcome.x is None
                or outcome.certified is None
                or (tighter := relaxation.tightened(outcome.x, self.random)) is None
            ):
                break
            before, relaxation = outcome.certified, tighter
            outcome = yield from self._solve(relaxation)
            gap = min(self.ledger.cost - before, abs(before))
            if outcome.certified is None or outcome.certified - before < TUNING.least_gain * gap:
                break
        return relaxation, outcome

    def _relaxations_of_order(self, order: int) -> Iterator[SparseRelaxation]:
        options, first = self.options, self.order
        unrolled, recipe = self._unrolled(), replace(self.recipe, order=order)
        has_constraints = unrolled.constraints.widths.max(initial=0) > 1
        ways = [self._relaxation(unrolled, recipe)] if order > first and not has_constraints else []
        if order == 1 and ((unrolled.constraints.polynomials.degrees == 1) & (unrolled.constraints.widths > 1)).any():
            # Only a linear constraint gains from a clique at this order: it can be multiplied by the variables.
            ways = [self._relaxation(unrolled, replace(recipe, widest=LONGEST_WHOLE))]
        elif has_constraints and order > 1:
            ways = list(with_constraints(self.problem, unrolled, recipe, self.clock))
            ways.sort(key=lambda one: one.size.seconds)
        if ways:
            if ways[0].size.seconds > TUNING.quick and order > 1:
                yield from self._cheaper_than(ways[0], unrolled, order > first)
            yield ways[0]
            if ways[0].size.seconds > TUNING.longest and order > 1:
                raise TopReached
            recipe = ways[0].recipe
        if len(self.problem.states) > 1 and (order > 1 or options.order):
            yield self._relaxation(unrolled, replace(recipe, links="products"))
        if ways[1:] and ways[1].size.seconds < 10 * ways[0].size.seconds:
            yield ways[1]

    def _cheaper_than(
        self, relaxation: SparseRelaxation, unrolled: Unrolled, may_lower: bool
    ) -> Iterator[SparseRelaxation]:
        allowed, recipe = relaxation.size.seconds / 2, relaxation.recipe
        if may_lower:
            if (
                recipe.widest
                and (plain := self._relaxation(unrolled, replace(self.recipe, order=relaxation.order))).size.seconds
                < allowed / 2
            ):
                yield plain
            cliques, raised = relaxation.pattern.cliques, np.zeros(len(relaxation.pattern.cliques), bool)
            for _ in range(TUNING.partial_raises):
                known = np.pad(self.roughness, (0, len(relaxation.pattern.variables)))
                roughness = np.bincount(cliques.owners, known[cliques.members], len(cliques)) / cliques.sizes * ~raised
                if roughness.max(initial=0) < 1e-6:
                    break
                raised |= roughness >= TUNING.rough * roughness.max()
                chosen = tuple(np.unique(cliques.members[raised[cliques.owners]]).tolist())
                partial = self._relaxation(unrolled, replace(recipe, order=relaxation.order - 1, raised=chosen))
                if partial.size.seconds > allowed:
                    break
                yield partial
        if self.options.sparsity == "auto" and relaxation.size.seconds > 10 * TUNING.quick and may_thin(relaxation):
            thinner = self._relaxation(unrolled, replace(recipe, terms=True))
            if thinner.size.seconds < allowed / 2:
                yield thinner

    def _solve(self, relaxation: SparseRelaxation) -> Generator[Work, None, Outcome]:
        ledger = self.ledger
        yield Work(relaxation.size.seconds * (not self.is_asked), self.is_asked)
        outcome = solve_and_post(ledger, relaxation, self.limits)
        if outcome.x is None or (value := outcome.estimate) is None:
            return outcome
        offer_plans(ledger, relaxation, outcome, self.random)
        pattern = relaxation.pattern
        self.roughness = np.zeros(len(pattern.variables))
        np.maximum.at(
            self.roughness, pattern.cliques.members, relaxation.read(outcome.x).excess[pattern.cliques.owners]
        )
        yield Work()  # lets the local solvers polish those plans
        # Where the certificate, and not the relaxation, leaves most of the gap, better scaling is the cure.
        if (
            value - ledger.bound > 0.3 * (min(ledger.cost, value + abs(value) + 1) - ledger.bound)
            or ledger.bound == -math.inf
        ):
            focus = self._focus()
            focus = relaxation.guesses(outcome.x, 2, self.random)[0] if focus is None else focus
            for centred in refocused(relaxation, self._box(), focus, self.clock):
                if solve_and_post(ledger, centred, self.limits).certified is not None:
                    break
                yield Work(centred.size.seconds)
        return outcome

    def _branch(self, seconds: float) -> Slices:
        tree = self.tree
        while tree and tree.is_open and self.ledger.clock.seconds_left > 0 and seconds > tree.node_seconds:
            yield Work(tree.node_seconds)
            seconds -= tree.node_seconds
            tree.advance()

    def _explain_missing_bound(self) -> None:
        ledger, incumbent, first = self.ledger, self.ledger.incumbent, self.ledger.first_plan
        if incumbent and first and is_unbounded(self.problem, first, incumbent.controls - first.controls, self.clock):
            ledger.post(Ray())
        elif self._is_unbounded:
            advice = "No bound can be certified while a continuous variable is unbounded; give each a min and a max."
            ledger.note(advice, is_excuse=True)
