"""The ledger of a model that needs a policy. A rule takes the place of a plan, and no cutoff ever exists."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from momentsdp.arrays import Floats
from momentsdp.errors import quote
from momentsdp.problem.chance.process import Process, Round
from momentsdp.problem.chance.rule import Rule
from momentsdp.problem.chance.simulation import exact_cost, path_costs
from momentsdp.proof.claims import Bound, Claim, Scope, Trust
from momentsdp.proof.gaps import ZERO_COST
from momentsdp.proof.ledger import INTERVALS, Ledger
from momentsdp.resources import Clock
from momentsdp.status import Status

StateFunction = Callable[[Round, Floats], Floats]
"""Of (states, points) at the start of a round."""

# Rules are compared on the same so many paths.
TRIAL_RUNS = 400
# A rule that keeps its limits only to the tolerance may undercut a bound by this share.
TOLERANCE_WORTH = 1e-7
MOST_RUNS, ENOUGH, FEW_RUNS, MANY_CONTROLS = 200_000, 2e-4, 64, 4


@dataclass(frozen=True)
class Candidate:
    rule: Rule
    cost: float
    evaluation: Literal["exact", "certified", "simulated"]
    standard_error: float | None = None
    trial: Floats | None = None


class PolicyLedger(Ledger):
    """`floors` are certified lower bounds on V, and `estimate` is a guess at it.

    `doom` is 0 where a state may be safe, and else falls along the way to a broken limit.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.process = Process(self.problem)
        self.best: Candidate | None = None
        self.estimate: StateFunction | None = None
        self.doom: StateFunction | None = None
        if self.process.is_overrun:
            self.prove(math.inf, INTERVALS)

    def _withdraw_all(self) -> None:
        super()._withdraw_all()
        self.floors: dict[str, StateFunction] = {}

    @property
    def cost(self) -> float:
        return self.best.cost if self.best else math.inf

    @property
    def cutoff(self) -> float:
        return math.inf

    @property
    def _is_known(self) -> bool:
        return self.best is not None and self.best.evaluation != "simulated"

    @property
    def bound(self) -> float:
        return min(super().bound, self.cost) if self._is_known else super().bound

    def _lifted(self, bound: float) -> float:
        return bound  # a mean lies on no lattice

    def size_of(self, cost: float, bound: float) -> float:
        """What a gap is held against."""
        scale, larger = self.gap_scale, max(abs(cost), abs(bound))
        return scale.unit if larger <= ZERO_COST and larger <= ZERO_COST * scale.unit else scale.size(cost, bound)

    @property
    def gap(self) -> float | None:
        if self.best is None or not math.isfinite(self.bound):
            return None
        return max(self.cost - self.bound, 0.0) / (max(abs(self.cost), self.size_of(self.cost, self.bound)) or 1.0)

    def allows(self, cost: float, bound: float, share: float = 1.0) -> bool:
        gap = share * self.options.gap
        is_near = cost - bound <= gap * max(abs(cost), 1.0)
        return cost <= bound or (is_near and math.isfinite(cost) and cost - bound <= gap * self.size_of(cost, bound))

    def settles(self, bound: float) -> bool:
        if self.best is None or bound == -math.inf:
            return bound == math.inf
        if self.best.standard_error is not None:
            return self.best.rule.is_safe and self.allows(max(self.cost, bound) + 2 * self.best.standard_error, bound)
        return self.allows(self.cost, bound)

    @property
    def status(self) -> Status:
        if self.best is None:
            return Status.INFEASIBLE if self.bound == math.inf else Status.UNKNOWN
        return Status.OPTIMAL if self._is_known and self.is_closed else Status.FEASIBLE

    def post(self, claim: Claim, author: str | None = None) -> None:
        super().post(claim, author)
        self._test_bound()

    def prove(self, bound: float, proof: str, floor: StateFunction | None = None) -> None:
        if floor and self.author not in self.barred:
            self.floors[self.author] = floor
        if bound > -math.inf:
            self.post(Bound(float(bound), Scope(), proof))

    def offer(self, rule: Rule, cost: float | None = None, is_exact: bool = False, clock: Clock | None = None) -> None:
        """A given `cost` is the worse end of an enclosure. Otherwise the rule is replayed."""
        if cost is not None:
            found = Candidate(rule, float(cost), "exact" if is_exact else "certified")
        elif (cost := exact_cost(rule, clock or self.clock)) is not None:
            found = Candidate(rule, cost, "exact")
        else:
            found = _simulated(rule, self._trial(rule, clock))
        if found.cost < math.inf and self._is_better(found):
            self.tallies[self.author].plans += 1
            self.best = found
            self._test_bound()
            self._remember()
            self.announce(self._activity)

    @property
    def _trial_runs(self) -> int:
        process = self.process
        if len(process.rounds[1].dynamics.controls) > MANY_CONTROLS:
            return FEW_RUNS
        return TRIAL_RUNS // 2 if process.is_endless else TRIAL_RUNS * max(20 // len(process.rounds), 1)

    def _trial(self, rule: Rule, clock: Clock | None = None) -> Floats:
        return path_costs(rule, self._trial_runs, np.random.default_rng(0), clock or self.clock)

    def _is_better(self, found: Candidate) -> bool:
        """One that is known to be safe comes first. On drawn paths, a later rule wins unless it is clearly worse."""
        if (best := self.best) is None:
            return True
        is_safe = [one.rule.is_safe or one.standard_error is None for one in (found, best)]
        if is_safe[0] != is_safe[1]:
            return is_safe[0]
        if found.trial is None and best.trial is None:
            return found.cost < best.cost
        if best.trial is None:
            self.best = best = replace(best, trial=self._trial(best.rule))
        apart = (self._trial(found.rule) if found.trial is None else found.trial) - best.trial
        doubt = apart.std() / math.sqrt(len(apart))
        return bool(
            apart.mean()
            <= (-2 * doubt if best.standard_error is None else doubt * (type(found.rule) is type(best.rule)))
        )

    def _test_bound(self) -> None:
        entry, bound = self._held.get((Bound, Trust.CERTIFIED)), self._answer[0]
        if (
            entry
            and self.best
            and bound > self.cost
            and (self._is_known or (bound == math.inf and self.best.rule.is_safe))
        ):
            if bound - self.cost > TOLERANCE_WORTH * max(abs(self.cost), self.gap_scale.unit):
                cost, claimed = (f"{self.problem.sign * one + 0.0:.10g}" for one in (self.cost, bound))
                self._refute(
                    entry,
                    f"A policy with the objective {cost} contradicts the bound {claimed} of {quote(entry.author)}.",
                )
        elif bound == math.inf:
            self.best = None

    def simulate_afresh(self, seconds: float) -> None:
        """The paths that picked the best rule would flatter it."""
        if self.best is None or self.best.standard_error is None:
            return
        clock, random, costs, runs = Clock(), np.random.default_rng(1), np.zeros(0), min(self._trial_runs, TRIAL_RUNS)
        while runs >= max(len(costs) // 4, 1):
            costs = np.append(costs, path_costs(self.best.rule, runs, random, clock))
            found = _simulated(self.best.rule, costs)
            if not (found.standard_error or 0) > ENOUGH * abs(found.cost):
                break
            runs = int(min(8 * len(costs), 20_000, MOST_RUNS - len(costs), len(costs) * (seconds / clock.elapsed - 1)))
        self.best = found if found.cost < math.inf else None
        if self.best is None:
            self.note("The best policy that was found broke a limit on a simulated path, so it was dropped.")
        elif self.bound > self.cost + 6 * (found.standard_error or 0) + TOLERANCE_WORTH * abs(self.cost):
            self.note("The simulated objective is clearly past the bound: its paths may have missed a rare outcome.")


def _simulated(rule: Rule, costs: Floats) -> Candidate:
    return Candidate(rule, float(costs.mean()), "simulated", float(costs.std(ddof=1) / math.sqrt(len(costs))), costs)
