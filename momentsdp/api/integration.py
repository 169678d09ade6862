"""The substeps of a model with a rate, for every command: chosen if it states none, and judged if it does."""

import copy
import math
import warnings
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from momentsdp.api.results import RelaxationUsed, Result
from momentsdp.errors import InputWarning, ModelError
from momentsdp.frontend.model.source import Source
from momentsdp.frontend.model.statement import Statement
from momentsdp.frontend.passes.integration import can_run_dry, is_exact, most_substeps
from momentsdp.frontend.passes.pipeline import draft_of, means_the_equation, statement_of, with_rates
from momentsdp.problem.equation.confirmation import Confirmation, Path, confirm, is_made_by, path_of
from momentsdp.problem.equation.flow import Flow
from momentsdp.problem.equation.survey import ALLOWED, Error, Survey
from momentsdp.problem.problem import Problem
from momentsdp.problem.replay import Trajectory
from momentsdp.status import Status

# The choice keeps this share of the allowed error in hand, for the moves that the survey did not meet.
MARGIN = 0.5
# Array operations for a survey; a hundred thousand take about a seventh of a second.
CHOOSING_WORK, JUDGING_WORK = 150_000, 15_000
# A step of the stiff method is worth about this many of RK4, in a solve.
STIFF_COST, VERY_MANY = 8, 64
NEEDS_FEEDBACK = "The system is unstable, so the plan needs feedback: its controls alone drift away from its states."


class Integration:
    """`substeps` is None without a step. `survey` is None where any number of them is exact.

    Given `substeps` and `integrator` replace the choice, and a `state` the model's own start.
    """

    def __init__(
        self,
        source: Source,
        substeps: int | None = None,
        integrator: str | None = None,
        state: Mapping[str, float] | None = None,
    ) -> None:
        self.source, self._state, self.is_chosen = source, state, means_the_equation(source)
        self._confirmed: tuple[Trajectory, Confirmation] | None = None
        self._use(integrator, substeps)
        if self.survey and self.is_chosen and substeps is None:
            self._choose(may_change=integrator is None)

    def _use(self, integrator: str | None, substeps: int | None = None) -> None:
        source, draft = self.source, draft_of(self.source, integrator)
        self.integrator = None if draft.statement.step is None else draft.integrator
        self.substeps = None if draft.statement.step is None else substeps or draft.statement.substeps
        self.survey: Survey | None = None
        if not is_exact(draft):
            flow = source.derived(("flow", draft.integrator), lambda: Flow(with_rates(draft)))
            surveyed = partial(Survey, flow, self._state or {}, CHOOSING_WORK if self.is_chosen else JUDGING_WORK)
            self.survey = surveyed() if self._state else source.derived(("survey", draft.integrator), surveyed)
            self._counts = [2**power for power in range(most_substeps(draft).bit_length())]

    def _choose(self, may_change: bool) -> None:
        """RK4, unless it needs very many substeps: then the exponential, or the stiff method if that needs few."""
        assert self.survey
        first, enough = dict(vars(self)), self._enough(VERY_MANY if may_change else math.inf)
        if enough is None and may_change:
            with suppress(ModelError):
                if is_exact(draft_of(self.source, "exact")) and statement_of(self.source, 1, "exact"):
                    self._use("exact")
                    return
            enough = self._enough(math.inf)
            if enough or not can_run_dry(draft_of(self.source)):
                self._use("stiff")
                if fewer := self._enough(enough / STIFF_COST if enough else math.inf):
                    enough = fewer
                else:
                    vars(self).update(first)
        if enough is None:
            raise self._refusal(self.survey.error(self._counts[-1]))
        self.substeps = enough

    @property
    def statement(self) -> Statement:
        return (
            statement_of(self.source, self.substeps, self.integrator) if self.is_chosen else statement_of(self.source)
        )

    @property
    def can_refine(self) -> bool:
        return bool(self.survey and self.substeps and self.is_chosen and self.substeps < self._counts[-1])

    def refined(self, error: Error) -> "Integration":
        """With more substeps, for a plan that has this error. Past the limit the model is refused."""
        if not (self.can_refine and self.substeps):
            raise self._refusal(error)
        # The error falls at best with the fourth power of the step; a large one says little.
        return self._with(min(self.substeps * (4 if error.share > 16 * ALLOWED else 2), self._counts[-1]))

    def started_at(self, state: Mapping[str, float]) -> "Integration":
        """For a controller. It is surveyed anew from a state that the survey did not reach, and never gets coarser."""
        if self.survey is None or self.substeps is None or self.survey.covers(state):
            return self
        moved = Integration(self.source, integrator=self.integrator, state=state)
        return moved._with(max(self.substeps, moved.substeps or 1))

    def matching(self, path: Path) -> "Integration":
        """With the substeps that gave this path's states, if `solve` could have come to them."""
        assert self.survey and self.substeps
        flow, finer = self.survey.flow, (count for count in self._counts if count >= self.substeps and self.is_chosen)
        return self._with(next((count for count in finer if is_made_by(flow, path, count)), self.substeps))

    def confirmation(self, problem: Problem, plan: Trajectory | None, stages: int | None = None) -> Confirmation:
        """Of the plan's first `stages`, or of all."""
        if self.survey is None or self.substeps is None or plan is None or stages == 0:
            return Confirmation(Error(0.0, ""), 0.0 if plan and self.substeps else None, False)
        if self._confirmed is None or self._confirmed[0] is not plan:
            path = path_of(self.survey.flow, problem, plan.states, plan.controls, stages)
            self._confirmed = plan, confirm(self.survey, path, self.substeps, plan.needs_feedback)
        return self._confirmed[1]

    def complaint(self, found: Confirmation | None = None) -> str:
        """Warn if the model's own substeps are too coarse, in the survey or on a plan; and return those words."""
        if self.survey is None or self.substeps is None or self.is_chosen:
            return ""
        error = self.survey.error(self.substeps)
        if error.share <= ALLOWED and found and not found.holds:
            error = found.error
        elif error.share <= ALLOWED:
            return ""
        text = (
            f"The integrator is too coarse{' or unstable' * (error.share > 1)}: with substeps = {self.substeps}, "
            f"{_in_words(error)}. The answer is for those steps, and not for the differential equation. Raise "
            "substeps, or leave out both substeps and integrator to have them chosen."
        )
        warnings.warn(text, InputWarning, stacklevel=4)
        return text

    def reported(self, result: Result, problem: Problem, plan: Trajectory | None) -> Result:
        """The result with its integration error; or without its claims, if the equation does not bear them out."""
        found = self.confirmation(problem, plan if result.plan else None)
        if self.is_chosen and not found.holds:
            note = (
                f"With {self.substeps} substeps {_in_words(found.error)} on the best plan, and the run ended before it "
                "could solve again with more. Give it more time, or state more substeps."
            )
            nothing: dict[str, Any] = dict.fromkeys(["objective", "bound", "gap", "plan", "violation", "_trajectory"])
            nothing |= {} if result.plans is None else {"plans": [], "plan_count": 0, "plan_count_exact": False}
            result = replace(result, status=Status.UNKNOWN, proof="none", relaxation=RelaxationUsed(), **nothing)
        else:
            note = self.complaint(found) or NEEDS_FEEDBACK * found.drifts
            result = replace(result, integration_error=found.cost_error)
        return replace(result, message=f"{result.message} {note}".strip())

    def _with(self, substeps: int) -> "Integration":
        twin = copy.copy(self)
        twin.substeps, twin._confirmed = substeps, None
        return twin

    def _enough(self, most: float) -> int | None:
        assert self.survey and self.substeps
        survey, last = self.survey, self._counts[-1]
        counts = (count for count in self._counts if self.substeps <= count <= most)
        return next((one for one in counts if survey.error(one).share <= ALLOWED * (MARGIN if one < last else 1)), None)

    def _refusal(self, error: Error) -> ModelError:
        dry = "write sqrt(max(x, 0)), without a min, for a state x that runs dry; " * math.isinf(error.share)
        return ModelError(
            f"substeps: the differential equation is too stiff or abrupt for its step. Even with {self._counts[-1]} "
            f"substeps, the most that are chosen for it, {_in_words(error)}. Shorten the step; replace a fast state by "
            f"the value that it settles at; {dry}or state substeps, to solve the model in that many steps"
        )


def _in_words(error: Error) -> str:
    if math.isinf(error.share):
        return "a move cannot be followed to its end"
    amount = "more than all" if error.share > 1 else f"{math.ceil(1000 * error.share) / 10:g}%"
    return f"{error.where} is out by {amount} of what a plan can change in it"
