"""What the methods' shares depend on: tests of the model, of the ledger and of a method's next time slice."""

from functools import cached_property
from weakref import proxy

from momentsdp.engine.method import Work
from momentsdp.frontend.algebra import degree
from momentsdp.frontend.passes.integration import MOST_UNROLLED
from momentsdp.lowering.choice import uses_marginal
from momentsdp.lowering.orders import is_polynomial, lowest_order
from momentsdp.problem.choices import FEW_CHOICES, can_list
from momentsdp.problem.flags import flags_of
from momentsdp.proof.ledger import Ledger

FEW_DECISIONS = 100
# Continuous states that a bucket sweep covers well.
FEW_STATES = 4
# With fewer columns, the sparse relaxation is one method among others.
WIDE = 14
LONG = 2000


class Situation:
    """What depends on the model alone is worked out once. `work` is the slice that is being placed."""

    work: Work

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.problem = proxy(ledger), ledger.problem

    def before(self, seconds: float) -> bool:
        return bool(self.ledger.clock.work < seconds)

    @property
    def is_leading(self) -> bool:
        return self.work.standing == "leading"

    @property
    def is_behind(self) -> bool:
        return self.work.standing == "behind"

    @property
    def has_plan(self) -> bool:
        return self.ledger.incumbent is not None

    @property
    def has_time(self) -> bool:
        """Whether a first plan can wait for a second or two."""
        limit = self.ledger.options.time_limit
        return limit is None or limit >= 5

    def gap_is_below(self, share: float) -> bool:
        ledger = self.ledger
        return self.has_plan and bool(ledger.cost - ledger.bound < share * abs(ledger.cost))

    def value_bound_is_within(self, share: float) -> bool:
        ledger, found = self.ledger, self.ledger.subsolutions.values()
        return len(found) > 1 and bool(ledger.cost - max(one.bound for one in found) < share * abs(ledger.cost))

    def bound_is_from(self, *proofs: str) -> bool:
        return self.ledger.proof in proofs

    @property
    def cells_are_outdone(self) -> bool:
        return "cells" in self.ledger.subsolutions and not self.bound_is_from("cells", "search", "intervals")

    @property
    def relaxation_leads(self) -> bool:
        """Until its first bound is known, and while no other method has closed a tenth of the gap that it leaves."""
        ledger = self.ledger
        if ledger.strongest is None or self.bound_is_from("relaxation", "branching"):
            return True
        own = ledger.strongest.outcome.certified  # a search that it prunes is always a hair ahead of it
        return own is not None and ledger.bound - own <= 0.1 * (ledger.cost - own)

    @property
    def hierarchy_goes_first(self) -> bool:
        """For a while, since relaxations usually close a search with polynomial stages of low degree."""
        return self.before(3) and self.has_plan and self.can_list and self.has_few_choices and self._has_low_degree

    @cached_property
    def _has_low_degree(self) -> bool:
        return is_polynomial(self.problem) and lowest_order(self.problem) <= 2

    @cached_property
    def can_list(self) -> bool:
        return can_list(self.problem)

    @cached_property
    def has_marginal(self) -> bool:
        return self.can_list and uses_marginal(self.problem, self.ledger.options)

    @property
    def is_finite(self) -> bool:
        return self.problem.has_finite_controls_only

    @property
    def is_continuous(self) -> bool:
        return self.problem.most_choices == 1

    @property
    def has_few_choices(self) -> bool:
        return self.problem.usual_choices <= FEW_CHOICES

    @cached_property
    def has_few_states(self) -> bool:
        return bool((~self.problem.finite[: self.problem.state_count]).sum() <= FEW_STATES)

    @property
    def is_long(self) -> bool:
        return self.problem.horizon >= LONG

    @property
    def is_integrated(self) -> bool:
        return self.problem.stated.step is not None

    @property
    def has_long_stages(self) -> bool:
        """With so many substeps, only what runs them as machine code is quick."""
        return self.can_list and self.is_integrated and self.problem.operations > MOST_UNROLLED

    @property
    def has_flags(self) -> bool:
        return flags_of(self.problem) is not None

    @property
    def is_wide(self) -> bool:
        return len(self.problem.names) >= WIDE

    @cached_property
    def only_starts_are_continuous(self) -> bool:
        """As where finite controls come with a free start, size or duration."""
        starts = self.problem.stated.starts.values()
        return not self.is_finite and all(one.finite or one.name in starts for one in self.problem.controls)

    @cached_property
    def counts_switches(self) -> bool:
        return any(dwell.max_switches is not None for dwell in self.problem.stated.dwells)

    @cached_property
    def is_easy(self) -> bool:
        """Whether the sweeps, HiGHS or a relaxation are likely to settle it before CasADi could help."""
        problem = self.problem
        if self.is_finite:
            return problem.most_choices <= FEW_CHOICES
        unknowns = degree.Unknowns(frozenset(problem.names))
        return problem.decisions <= FEW_DECISIONS and all(
            degree.is_polynomial(one.expr, unknowns) and degree.degree(one.expr, unknowns) <= 2
            for one in (*problem.formulas, *(state.next for state in problem.states))
        )
