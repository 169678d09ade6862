"""The one writer of an answer. It tests each claim against the known plans, and each plan against the claims."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

from momentsdp.arrays import Floats
from momentsdp.errors import quote
from momentsdp.options import Options
from momentsdp.problem.problem import Problem
from momentsdp.problem.replay import Trajectory, clipped, replay
from momentsdp.problem.tolerance import Tolerance
from momentsdp.problem.value_bounds import BestOf, ValueBound
from momentsdp.proof.claims import Bound, Claim, Ray, Region, Scope, Subsolution, Ties, Trust, Witness
from momentsdp.proof.gaps import GapScale
from momentsdp.proof.rays import has_run_off
from momentsdp.resources import Clock
from momentsdp.status import Status

if TYPE_CHECKING:
    from momentsdp.proof.outcome import Solved

# Up to this gap a search still looks for the very best plan; a wider one is used to prune.
TIGHT_GAP = 1e-6
# As shares of the gap scale. A plan that is feasible only to a tolerance may undercut a bound by the first; a steep
# cost can make its miss worth more, but never the second. The third is what an outside solver's tolerances are worth.
USUAL_WORTH, MOST_WORTH, SOLVERS_WORTH = 1e-5, 1e-2, 1e-6
# A subsolution is tested at so many stages of a plan; on the debug solution, at all of them.
TESTED_STAGES = 4
MOST_HISTORY = 2000
INTERVALS = "intervals"
"""The author of the variables' bounds, on which every other claim may rest."""

T = TypeVar("T")
_NO_BOUND = Bound(-math.inf, Scope(), "none")


class Refuted(Exception):
    """A plan has contradicted a claim. All claims are now withdrawn, so whatever was worked out from them must go."""


class Entry(NamedTuple):
    claim: Claim
    author: str


@dataclass
class Tally:
    """A method's seconds, and how often it improved the plan and the bound."""

    seconds: float = 0.0
    plans: int = 0
    bounds: int = 0


class Ledger:
    """Costs and bounds are those of the problem as a minimum. What it says is true at every moment.

    Plans enter through `submit` and claims through `post`, in the name of the `author`, which the scheduler sets.
    `hints` are controls worth starting from, feasible or not, and `minimisers` are distinct local ones, where ties are
    wanted. `given` is a relaxation that was solved outside, for the plans in `given_scope`.
    """

    is_strict = False
    """Tests set this: a contradiction, or a method's failure, is then an error."""

    def __init__(
        self, problem: Problem, options: Options, clock: Clock, listener: Callable[["Ledger", str], None] | None = None
    ) -> None:
        self.problem, self.options, self.clock, self._listener = problem, options, clock, listener
        self.tested_stages = sorted({1 + problem.horizon * at // TESTED_STAGES for at in range(TESTED_STAGES)})
        self.gap_scale, self.tolerance = GapScale(problem, clock), Tolerance(problem, clock)
        self.author = INTERVALS
        self.hints: list[Floats] = []
        self.minimisers: list[Trajectory] = []
        self.given: Solved | None = None
        self.given_scope = Scope()
        self.tallies: dict[str, Tally] = defaultdict(Tally)
        self.barred: set[str] = set()
        self.history: list[tuple[float, float, float]] = []
        self.listener_error: Exception | None = None
        self._activity = "starting"
        self._notes: dict[str, bool] = {}
        self._first: Trajectory | None = None
        self._incumbent: Witness | None = None
        self._debug: Witness | None = None
        self._withdraw_all()

    def _withdraw_all(self) -> None:
        self._held: dict[tuple[type, Any], Entry] = {}
        self._shared: dict[Any, Any] = {}
        self._strongest: Solved | None = None
        self._answer = -math.inf, _NO_BOUND

    # What is known.

    @property
    def incumbent(self) -> Trajectory | None:
        return self._incumbent.plan if self._incumbent else None

    @property
    def first_plan(self) -> Trajectory | None:
        return self._first

    @property
    def cost(self) -> float:
        return self._incumbent.plan.cost if self._incumbent else math.inf

    @property
    def cutoff(self) -> float:
        """At least the exact cost of the incumbent: dearer plans are of no interest."""
        return math.nextafter(self.cost, math.inf)

    @property
    def pruning_level(self) -> float:
        """A search may drop what must cost more than this: its bound, with this one, then closes the gap."""
        cutoff = self.cutoff
        if self.incumbent is None or self.options.all_plans:
            return cutoff
        gap, steps = self.options.gap, self.problem.cost_denominator
        margin = (0.9 if gap > TIGHT_GAP else 1e-4) * gap * self.gap_scale.size(self.cost, -math.inf)
        return cutoff - max(margin, 0.5 / steps if steps and abs(cutoff) * steps < 2**50 else 0)

    @property
    def scope(self) -> Scope:
        """The plans that are still of interest, and for which the region and the value bound hold."""
        held = (claim.scope.cutoff for claim, _ in self._held.values() if isinstance(claim, Region | Subsolution))
        return Scope(cutoff=min([self.cutoff, *held]))

    @property
    def bound(self) -> float:
        return self._answer[0]

    @property
    def proof(self) -> str:
        return "ray" if self.is_unbounded else self._answer[1].proof

    @property
    def trust(self) -> Trust:
        return self._answer[1].trust

    @property
    def certified_bound(self) -> float:
        return self._on_every_plan(self._claim(Bound, Trust.CERTIFIED) or _NO_BOUND)

    @property
    def unlifted_bound(self) -> float:
        """Before it is rounded up to a cost that a plan can have."""
        return min(self.bound, self._answer[1].value, self._answer[1].scope.cutoff)

    @property
    def subsolutions(self) -> dict[str, ValueBound]:
        return {claim.proof: claim.value_bound for claim, _ in self._held.values() if isinstance(claim, Subsolution)}

    @property
    def value_bound(self) -> ValueBound:
        return BestOf([*self.subsolutions.values()])

    def region(self, proof: str) -> Region | None:
        return self._claim(Region, proof)

    @property
    def regions(self) -> list[Region]:
        """The narrowest last."""
        return [claim for claim, _ in self._held.values() if isinstance(claim, Region)]

    @property
    def ties(self) -> Ties | None:
        return self._claim(Ties)

    @property
    def strongest(self) -> "Solved | None":
        """Of the relaxations that were solved."""
        return self._strongest

    @property
    def is_unbounded(self) -> bool:
        return self._claim(Ray) is not None

    @property
    def gap(self) -> float | None:
        has_both = self.incumbent and math.isfinite(self.bound)
        return float(self.gap_scale.gap(self.cost, self.bound)) if has_both else None

    def gap_of(self, proof: str) -> float:
        """What that value bound alone leaves."""
        found = self.subsolutions.get(proof)
        return self.gap_scale.gap(self.cost, found.bound) if found and self.incumbent else math.inf

    def settles(self, bound: float) -> bool:
        """Whether this bound would prove the incumbent, or with no plan, that there is none."""
        if self.incumbent is None or bound == -math.inf:
            return bound == math.inf
        return self.gap_scale.allows(self.cost, self._lifted(bound), self.options.gap)

    @property
    def is_closed(self) -> bool:
        return self.is_unbounded or self.settles(self.bound)

    @property
    def status(self) -> Status:
        plan = self.incumbent
        if self.is_unbounded:
            return Status.UNBOUNDED
        if self.is_closed:
            return Status.OPTIMAL if plan else Status.INFEASIBLE
        is_unknown = plan is None or (self.bound == -math.inf and has_run_off(self.problem, plan))
        return Status.UNKNOWN if is_unknown else Status.FEASIBLE

    @property
    def notes(self) -> list[str]:
        return [text for text, is_excuse in list(self._notes.items()) if not (is_excuse and self.is_closed)]

    def shared(self, factory: Callable[["Ledger"], T]) -> T:
        """One helper of a kind for all methods. It is made anew after a withdrawal."""
        if factory not in self._shared:
            self._shared[factory] = factory(self)
        return self._shared[factory]

    # What can be added.

    def submit(self, controls: Floats, states: Floats | None = None) -> Trajectory | None:
        """Replay (controls, N), and keep the plan if it is the best. Returns it if it is feasible.

        Give its (states, N + 1) too, if they are known: on an unstable system the controls alone may not hold.
        """
        problem = self.problem
        plan = replay(problem, clipped(problem, controls), states, self.tolerance)
        self.clock.count(exact_operations=problem.horizon * (problem.operations + 10))
        if plan is None or self._lives_off_the_tolerance(witness := self.witness(plan)):
            return None
        if plan.cost < self.cost:
            self._adopt(witness)
        else:
            self._test(self._held.values(), [witness])
        return plan

    def adopt(self, plan: Trajectory) -> None:
        """Take over the incumbent of another ledger of the same problem."""
        if plan.cost < self.cost:
            self._adopt(self.witness(plan))

    def watch(self, plan: Trajectory) -> None:
        """Test every claim on this plan too, which no method gets to see."""
        self._debug = self.witness(plan, range(1, self.problem.horizon + 1))

    def post(self, claim: Claim, author: str | None = None) -> None:
        """Raises Refuted if a plan contradicts it. One whose scope has a region is only tested."""
        entry = Entry(claim, author or self.author)
        if not self.barred.isdisjoint([entry.author, INTERVALS, claim.trust.value]):
            return
        if isinstance(claim, Ties) and claim.plans and claim.plans[0].cost <= self.cost:
            self._adopt(self.witness(claim.plans[0]))  # it may be better by less than a float shows
        self._test([entry], [one for one in (self._incumbent, self._debug) if one])
        if claim.scope.region is not None or claim.trust.value in self.barred:
            return
        if isinstance(claim, Subsolution | Ties):
            self._raise(claim.bound, entry.author)
        if isinstance(claim, Bound):
            self._raise(claim, entry.author)
        else:
            key = type(claim), getattr(claim, "proof", None)
            self._held = {one: held for one, held in self._held.items() if one != key} | {key: entry}
        if self.is_unbounded and (bounded := self._held.get((Bound, Trust.CERTIFIED))) and self.bound > -math.inf:
            self._refute(bounded, f"A ray of ever better plans contradicts the bound of {quote(bounded.author)}.")

    def record(self, solved: "Solved") -> None:
        """Keep a relaxation of the whole problem for the report, if it is the strongest."""
        if self._strongest is None or solved.outcome.strength >= self._strongest.outcome.strength:
            self._strongest = solved

    def note(self, text: str, is_excuse: bool = False) -> None:
        """An excuse says why some method failed, and is dropped if another settles the run."""
        self._notes.setdefault(text, is_excuse and not self.options.names_a_relaxation)

    def retract(self, text: str) -> None:
        self._notes.pop(text, None)

    def announce(self, activity: str) -> None:
        self._activity = activity
        if self._listener:
            try:
                self._listener(self, activity)
            except Exception as error:  # the caller's own, which no method may swallow
                self.listener_error = error
                raise

    # Testing and bookkeeping.

    def _claim(self, kind: type[T], key: Any = None) -> T | None:
        entry = self._held.get((kind, key))
        return entry.claim if entry and isinstance(entry.claim, kind) else None

    def witness(self, plan: Trajectory, stages: Sequence[int] = ()) -> Witness:
        stages = stages or self.tested_stages
        if not plan.violation:
            return Witness(self.problem, plan, 0.0, 0.0, stages)
        share = min(max(plan.violation**0.25, USUAL_WORTH), MOST_WORTH)
        return Witness(self.problem, plan, share * self._size(plan), share, stages)

    def _size(self, plan: Trajectory) -> float:
        """Where the terms of a cost cancel, a small miss is worth a share of them."""
        terms = 0.0 if plan.stage_costs is None else USUAL_WORTH * float(abs(plan.stage_costs).sum())
        return max(self.gap_scale.rough_size(plan.cost, -math.inf), terms)

    def _lives_off_the_tolerance(self, witness: Witness) -> bool:
        """Whether its small miss has bought it a cost that is clearly below a certified bound."""
        cost, bound = witness.plan.cost, self.certified_bound
        is_under = bool(witness.slack) and cost < bound <= witness.highest
        return is_under and bound - cost > USUAL_WORTH * self.gap_scale.size(cost, -math.inf)

    def _test(self, entries: Iterable[Entry], witnesses: Sequence[Witness]) -> None:
        for entry, witness, objection in self._objections(list(entries), witnesses):
            who = "The debug solution" if witness is self._debug else "A plan"
            objective = f"{self.problem.sign * witness.plan.cost + 0.0:.10g}"
            text = (
                f"{who} with the objective {objective} contradicts the claim of {quote(entry.author)} that {objection}."
            )
            self._refute(entry, text)

    def _objections(self, entries: list[Entry], witnesses: Sequence[Witness]) -> Iterator[tuple[Entry, Witness, str]]:
        for entry in entries:
            for witness in witnesses:
                claim = entry.claim
                if isinstance(claim, Bound) and claim.trust is Trust.SOLVER:
                    claim = replace(claim, value=claim.value - SOLVERS_WORTH * self._size(witness.plan))
                if claim.scope.covers(witness) and (objection := claim.objection(witness)):
                    yield entry, witness, objection

    def _refute(self, entry: Entry, text: str) -> None:
        if entry.claim.trust is Trust.SOLVER:
            self.barred.add(Trust.SOLVER.value)
            self._held = {key: held for key, held in self._held.items() if held.claim.trust is not Trust.SOLVER}
            self.note(f"{text} That was its solver's word, which is no longer taken.")
            self._write_answer()
            return
        if self.is_strict:
            raise AssertionError(text)
        self.barred.add(entry.author)
        self._withdraw_all()
        self.note(f"{text} It was withdrawn, with all that may rest on it.")
        self._remember()
        raise Refuted(text)

    def _adopt(self, witness: Witness) -> None:
        self.tallies[self.author].plans += int(witness.plan.cost < self.cost)
        # A bound that the plan refutes must not be seen beside it, even for a moment.
        self._answer = -math.inf, _NO_BOUND
        self._incumbent, self._first = witness, self._first or witness.plan
        with self.clock.unbroken():  # nor may another method run until the bound is back
            self._test(self._held.values(), [witness])
            self._write_answer()
        self.announce(self._activity)

    def _raise(self, bound: Bound, author: str) -> None:
        value, known = (self._on_every_plan(one or _NO_BOUND) for one in (bound, self._claim(Bound, bound.trust)))
        if value > known or (value == known and bound.proof == "search" and self.settles(value)):
            self.tallies[author].bounds += int(value > self.bound)
            self._held = self._held | {(Bound, bound.trust): Entry(bound, author)}
            self._write_answer()

    def _write_answer(self) -> None:
        """The best bound; but a certified one is preferred wherever it is enough."""
        bounds = [self._claim(Bound, trust) or _NO_BOUND for trust in (Trust.CERTIFIED, Trust.SOLVER)]
        ours, theirs = ((self._on_every_plan(one), one) for one in bounds)
        self._answer = ours if ours[0] >= theirs[0] or self.settles(ours[0]) else theirs
        self._remember()

    def _on_every_plan(self, bound: Bound) -> float:
        """The plans outside its scope cost more than its cutoff.

        It has been tested, so it passes the incumbent's cost only by rounding or by the tolerance. Where one last place
        of that cost hides better plans, only the exact search may reach it.
        """
        value = self._lifted(min(bound.value, bound.scope.cutoff))
        if self.incumbent is None or value < self.cost:
            return value
        if bound.proof == "search" or not self.gap_scale.is_coarse(self.cost, max(self.options.gap, TIGHT_GAP)):
            return self.cost
        return math.nextafter(self.cost, -math.inf)

    def _lifted(self, bound: float) -> float:
        """Where all costs are multiples of 1/L, the next multiple."""
        steps = self.problem.cost_denominator
        if not steps or not abs(bound) * steps < 2**50:
            return bound
        return max(bound, math.ceil(Fraction(math.nextafter(bound, -math.inf)) * steps) / steps)

    def _remember(self) -> None:
        if len(self.history) >= MOST_HISTORY:
            del self.history[1::2]
        self.history.append((self.clock.elapsed, self.cost, self.bound))
