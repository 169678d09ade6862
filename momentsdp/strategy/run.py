"""The state of one solve: the best plan and the best bound so far, valid at every moment."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from momentsdp.backends.base import Limits
from momentsdp.errors import ModelError, TooLargeError
from momentsdp.options import Options
from momentsdp.relaxations.base import Relaxation
from momentsdp.relaxations.marginal.relaxation import MarginalRelaxation
from momentsdp.relaxations.outcome import Outcome, solve_relaxation
from momentsdp.resources import Clock
from momentsdp.stages.problem import Box, Problem
from momentsdp.stages.replay import Trajectory
from momentsdp.status import Status

# A relative gap means nothing at zero. A local solver's cost below this share of the cost unit is measured
# against the unit; a finite plan's cost is exact, so its gap stays relative much further down.
CONTINUOUS_ZERO = 1e-7
FINITE_ZERO = 1e-6


@dataclass(frozen=True)
class Progress:
    """What a running solve is doing, with the best objective and bound so far, in the model's sense."""

    activity: str
    objective: float | None
    bound: float | None


Solved = tuple[Relaxation, Outcome]


class Run:
    def __init__(
        self, problem: Problem, options: Options, clock: Clock, progress: Callable[[Progress], None] | None = None
    ) -> None:
        self.problem, self.options, self.clock, self._progress = problem, options, clock, progress
        self.best: Trajectory | None = None
        self.bound = -math.inf
        self.proof = "none"
        self.strongest: Solved | None = None
        self.tied: list[Trajectory] = []
        self.tie_count: int | None = None
        self.unbounded = False
        self.may_be_unbounded = False
        self.notes: list[str] = []

    @property
    def cost(self) -> float:
        return self.best.cost if self.best else math.inf

    @property
    def ceiling(self) -> float | None:
        return self.best.cost if self.best else None

    def gap_to(self, bound: float) -> float:
        if self.best is None:
            return 0.0 if bound == math.inf else math.inf
        return self.gap_between(self.cost, bound)

    def gap_between(self, cost: float, bound: float) -> float:
        size, unit = abs(cost), self.problem.cost_unit
        if self.problem.has_finite_controls_only:
            size = max(size, FINITE_ZERO * unit)
        elif size <= CONTINUOUS_ZERO * unit:
            size = unit
        return max(cost - bound, 0) / size

    def settles(self, bound: float) -> bool:
        return self.gap_to(bound) <= self.options.gap

    @property
    def is_closed(self) -> bool:
        return self.settles(self.bound)

    def offer(self, plan: Trajectory | None) -> None:
        if plan is not None and plan.cost < self.cost:
            self.best = plan

    def raise_bound(self, bound: float, proof: str) -> None:
        if bound > self.bound:
            self.bound, self.proof = bound, proof

    def note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)

    def announce(self, activity: str) -> None:
        if self._progress:
            self._progress(Progress(activity, *map(self.problem.in_model_sense, (self.cost, self.bound))))

    def marginal(self, within: Box | None = None) -> MarginalRelaxation:
        with self.clock.phase("compile"):
            return MarginalRelaxation(self.problem, self.options.form or "diagonal", self.clock, within)

    def solve(self, relaxation: Relaxation, limits: Limits | None = None) -> Outcome:
        """Solve a relaxation of the whole problem and take its bound."""
        self.clock.check()
        self.announce(f"solving {relaxation.title}")
        try:
            outcome = solve_relaxation(relaxation, self.options.solver, self.clock, limits)
        except TooLargeError as error:
            if self.options.order is not None:
                raise
            outcome = Outcome(Status.FAILED, "none", message=str(error))
        except ModelError:
            # A relaxation also meets points that no plan reaches. If a plan does, the search reports it.
            if self.options.names_a_relaxation or not self.problem.has_finite_controls_only:
                raise
            return Outcome(Status.FAILED, "none")
        self.record(relaxation, outcome)
        return outcome

    def record(self, relaxation: Relaxation, outcome: Outcome) -> None:
        def strength(solved: Outcome) -> float:
            return solved.guide.bound if solved.guide else -math.inf

        if self.strongest is None or strength(outcome) >= strength(self.strongest[1]):
            self.strongest = relaxation, outcome
        if outcome.status == Status.INFEASIBLE and self.best is None:
            self.raise_bound(math.inf, "ray")
        elif outcome.certified is not None:
            self.raise_bound(outcome.certified, "relaxation")
        if outcome.status == Status.FAILED or (outcome.status == Status.INACCURATE and relaxation.form == "literal"):
            self.note(outcome.message)
