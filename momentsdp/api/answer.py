"""Read the result of a solve from its ledger."""

import math

from momentsdp.api.integration import NEEDS_FEEDBACK, Integration
from momentsdp.api.naming import named_plan, with_labels
from momentsdp.api.results import MethodUsed, RelaxationUsed, Result
from momentsdp.portfolio.feedback import Feedback
from momentsdp.problem.replay import Trajectory
from momentsdp.proof.ledger import Ledger
from momentsdp.status import Status

# Plans that no complete search has compared count as tied within this relative gap.
TIE_GAP = 1e-8
# A sum of squares is the dual of a relaxation, and boxes are branching.
REPORTED_PROOFS = {"squares": "relaxation", "boxes": "branching"}


def result_of(ledger: Ledger, integration: Integration, confirmed: bool = True) -> Result:
    """Unless `confirmed`, the plan is not integrated accurately."""
    problem, status = ledger.problem, ledger.status
    plan = None if status == Status.UNBOUNDED else ledger.incumbent
    used, moments = RelaxationUsed(), None
    if ledger.strongest:
        relaxation, outcome = ledger.strongest
        used = RelaxationUsed(relaxation.kind, relaxation.order, outcome.solver, problem.in_model_sense(outcome.value))
        moments = None if outcome.x is None else relaxation.moments(outcome.x)
    plans = count = exact = None
    if ledger.options.all_plans:
        tied = _tied_plans(ledger, plan) if plan else []
        plan = tied[0] if tied else None
        plans = [with_labels(problem.stated, named_plan(problem, one)) for one in tied]
        exact = ledger.ties is not None or status == Status.INFEASIBLE
        count = ledger.ties.count if ledger.ties else len(tied)
    tube, tallies = ledger.region("cells"), list(ledger.tallies.items())
    result = Result(
        status=status,
        objective=problem.in_model_sense(plan.cost) if plan else None,
        bound=None if ledger.is_unbounded else problem.in_model_sense(ledger.bound),
        gap=ledger.gap if plan else None,
        plan=with_labels(problem.stated, named_plan(problem, plan)) if plan else None,
        relaxation=used,
        proof=REPORTED_PROOFS.get(ledger.proof, ledger.proof),
        seconds=ledger.clock.seconds(),
        message=" ".join(ledger.notes + [NEEDS_FEEDBACK] * bool(plan and plan.needs_feedback)),
        violation=plan.violation if plan else None,
        substeps=integration.substeps,
        integrator=integration.integrator,
        integration_error=None,
        methods=[MethodUsed(name, one.seconds, one.plans, one.bounds) for name, one in tallies if one.seconds],
        plans=plans,
        plan_count=count,
        plan_count_exact=exact,
        _trajectory=plan,
        _problem=problem,
        _moments=moments,
        _feedback=Feedback(problem, plan),
        _history=[*ledger.history, (ledger.clock.elapsed, ledger.cost, ledger.bound)],
        _tube=tube.box if tube else None,
    )
    return integration.reported(result, problem, ledger.incumbent if confirmed else None)


def _tied_plans(ledger: Ledger, incumbent: Trajectory) -> list[Trajectory]:
    if ledger.ties:
        return list(ledger.ties.plans)
    allowed = TIE_GAP * ledger.gap_scale.size(ledger.cost, -math.inf)
    tied = [plan for plan in ledger.minimisers if plan.cost - ledger.cost <= allowed]
    return sorted(tied, key=lambda plan: plan.cost)[: ledger.options.max_plans] or [incumbent]
