"""What `bound` and `export` ask of the methods: a cutoff and a box for the lowering, and a certified bound after it."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from momentsdp.backends.base import Limits
from momentsdp.compiler import Tightened
from momentsdp.errors import MomentSDPError, OptionError, TooLargeError
from momentsdp.frontend.model.statement import Statement
from momentsdp.lowering.base import Relaxation
from momentsdp.lowering.choice import is_joint, lower
from momentsdp.lowering.legend import Moments
from momentsdp.lowering.orders import is_polynomial
from momentsdp.lowering.scaling import is_well_bounded
from momentsdp.methods.cells.enclosing import tube_box
from momentsdp.options import Options
from momentsdp.portfolio.open_ranges import closed_ranges
from momentsdp.problem.chance.slacks import without_idle_slack
from momentsdp.problem.problem import Box, Problem
from momentsdp.problem.value_bounds import OnlyBound, StageValueBound
from momentsdp.problem.variable_bounds import NoPlan, reach_of, tighten_bounds
from momentsdp.proof.claims import Bound, Region, Scope
from momentsdp.proof.ledger import INTERVALS, Ledger, Refuted
from momentsdp.resources import Clock, TimeUp
from momentsdp.status import Status

if TYPE_CHECKING:
    from momentsdp.lowering.sparse.relaxation import SparseRelaxation
    from momentsdp.proof.outcome import Outcome

# Predicted seconds for a relaxation that only adorns a plot, or is solved a second time.
QUICK_SECONDS = 5
FEW_STATES = 64
# A cutoff lies this share above its plan's cost, so that the SDP has an interior.
HEADROOM = 1e-7
# For a tube, this share: at the best cost it shrinks to that one plan, and leaves nothing to take moments of.
TUBE_HEADROOM = 0.01
# A joint relaxation is scaled already. Where Clarabel stalls just short of the tolerance, it often gets there so.
SECOND_TRY = {"equilibrate_enable": False}


def tightenings(statement: Statement, options: Options, clock: Clock, level: str) -> Iterator[Tightened]:
    """What `--tighten` allows. Under "auto" the ranges follow a cutoff, in case that leaves nothing to decide."""
    if level == "none":
        yield Tightened(Problem(statement), is_textbook=True)
        return
    if statement.needs_policy:
        if level == "cutoff":
            raise OptionError(
                "tighten: a cutoff says nothing of a policy, since one outcome may cost more than the mean"
            )
        problem, box = closed_ranges(statement, clock, may_cut=False)[0], None
        with suppress(NoPlan), np.errstate(all="ignore"):
            box = without_idle_slack(problem, reach_of(problem, clock).box) if level == "auto" else None
        yield Tightened(problem, box)
        return
    problem, closing = closed_ranges(statement, clock, may_cut=level != "ranges")
    note, plan = "", None
    if level == "cutoff" or (level == "auto" and _gains_from_a_cutoff(problem, options, clock)):
        found = _cut_off(problem, options, clock)
        if found.cutoff is not None:
            yield found._replace(cutoff=min(found.cutoff, math.inf if closing is None else closing))
            if level == "cutoff":
                return
        note, plan = found.note or "No plan was found to take a cutoff from." * (level == "cutoff"), found.plan
    box = None
    with suppress(NoPlan), np.errstate(all="ignore"):
        box = _by_cells(problem, reach_of(problem, clock).box, math.inf, clock) if is_joint(problem, options) else None
    yield Tightened(problem, box, closing, plan, note)


@np.errstate(all="ignore")
def _gains_from_a_cutoff(problem: Problem, options: Options, clock: Clock) -> bool:
    """A model's remainder grows quickly with the width of its box."""
    with suppress(NoPlan):
        return is_joint(problem, options) and not (
            is_well_bounded(problem, reach_of(problem, clock).box) and is_polynomial(problem)
        )
    return False


@np.errstate(all="ignore")
def _cut_off(problem: Problem, options: Options, clock: Clock) -> Tightened:
    ledger = Ledger(problem, options, clock)
    with suppress(NoPlan, Refuted):
        if (cutoff := _first_cutoff(ledger)) is not None:
            box = tighten_bounds(problem, clock, reach_of(problem, clock).box, cutoff).box
            box = _by_cells(problem, box, cutoff, clock) or box
            ledger.post(Region(box, Scope(cutoff=cutoff), INTERVALS), "bound tightening")
            return Tightened(problem, box, cutoff, ledger.incumbent)
    return Tightened(problem, note=" ".join(ledger.notes))


def _by_cells(problem: Problem, box: Box, cutoff: float, clock: Clock) -> Box | None:
    """A narrower box, where remainders gain from one."""
    # With so few plans every state is a node of its own, and the box does not matter.
    is_tiny = problem.has_finite_controls_only and problem.most_choices ** min(problem.horizon - 1, 99) <= FEW_STATES
    narrower = box if is_polynomial(problem) or is_tiny else tube_box(problem, box, cutoff, clock)
    return None if narrower is box else narrower


def _first_cutoff(ledger: Ledger) -> float | None:
    from momentsdp.portfolio.first_plan import first_plan

    problem, clock = ledger.problem, ledger.clock
    plan = first_plan(problem, clock)
    if plan is None:
        return None
    ledger.adopt(plan)
    room = HEADROOM * abs(plan.cost) * (not problem.has_finite_controls_only)
    if not is_polynomial(problem):
        above_least = plan.cost - StageValueBound(reach_of(problem, clock).lowest).bound
        room = max(room, TUBE_HEADROOM * min(abs(plan.cost), above_least))
    return max(math.nextafter(plan.cost + room, math.inf), ledger.witness(plan).highest)


@np.errstate(all="ignore")
def certify(relaxation: Relaxation, known: Tightened, options: Options, clock: Clock) -> tuple["Outcome", float]:
    """The outcome of a relaxation that was lowered with what is `known`, and a bound on every plan, or -inf."""
    from momentsdp.proof.outcome import Outcome

    problem, scope = relaxation.problem, Scope(cutoff=math.inf if known.cutoff is None else known.cutoff)
    ledger, outcome = Ledger(problem, replace(options, gap=0.0), clock), Outcome(Status.FAILED, options.solver)
    try:
        if known.plan:
            ledger.adopt(known.plan)
        ledger.author = "relaxation"
        outcome, scope = _solve(ledger, relaxation, scope)
        # Derived bounds can lift the certificate above the relaxation's own optimum; claim no more than that.
        value = outcome.value if outcome.status == Status.OPTIMAL and outcome.value is not None else math.inf
        claimed = math.inf if outcome.status == Status.INFEASIBLE else min(outcome.strength, value)
        ledger.post(Bound(claimed, scope, "relaxation", evidence=outcome))
    except Refuted:
        outcome = Outcome(Status.FAILED, outcome.solver, message=" ".join(ledger.notes))
    if outcome.status in (Status.INACCURATE, Status.FAILED):
        with suppress(NoPlan, TimeUp, Refuted):
            ledger.post(Bound(StageValueBound(reach_of(problem, clock).lowest).bound, Scope(), INTERVALS), INTERVALS)
    return outcome, ledger.unlifted_bound


def _solve(ledger: Ledger, relaxation: Relaxation, scope: Scope) -> tuple["Outcome", Scope]:
    from momentsdp.lowering.marginal.relaxation import MarginalRelaxation
    from momentsdp.lowering.sparse.relaxation import SparseRelaxation
    from momentsdp.proof.outcome import solve_relaxation

    problem, clock, solver = ledger.problem, ledger.clock, ledger.options.solver
    limits = Limits(options=ledger.options.solver_options or {})
    outcome = solve_relaxation(relaxation, solver, clock, limits)
    if (
        isinstance(relaxation, MarginalRelaxation)
        and outcome.status == Status.INACCURATE
        and outcome.estimate is not None
    ):
        # Any cutoff will do: the plans under it get a certificate, and the others cost more than the value.
        with suppress(NoPlan, TimeUp), clock.phase("certify"):
            above = outcome.estimate + (abs(outcome.estimate) or 1.0)
            box = tighten_bounds(problem, clock, reach_of(problem, clock).box, above).box
            if (again := outcome.judged_by(relaxation.confined_to(box))).status != Status.INFEASIBLE:
                outcome, scope = again, Scope(cutoff=above)
    if isinstance(relaxation, SparseRelaxation):
        outcome = _recentred(ledger, relaxation, outcome, limits)
    is_near = outcome.status == Status.INACCURATE and outcome.solver == "clarabel" and outcome.certified is not None
    is_quick = relaxation.kind == "joint" and relaxation.size.seconds < QUICK_SECONDS
    if is_near and is_quick and solver == "auto" and not limits.options:
        with suppress(TimeUp):
            second = solve_relaxation(relaxation, "clarabel", clock, replace(limits, options=SECOND_TRY))
            outcome = second if second.status == Status.OPTIMAL or second.strength > outcome.strength else outcome
    return outcome, scope


def _recentred(ledger: Ledger, relaxation: "SparseRelaxation", outcome: "Outcome", limits: Limits) -> "Outcome":
    """An inaccurate outcome, improved by centring on its own minimiser and by the box under that plan."""
    from momentsdp.lowering.sparse.confinement import confined
    from momentsdp.lowering.sparse.recipes import refocused
    from momentsdp.proof.outcome import solve_relaxation

    problem, clock = ledger.problem, ledger.clock
    if outcome.x is None or outcome.status != Status.INACCURATE:
        return outcome
    with suppress(NoPlan, TimeUp, TooLargeError):
        focus = relaxation.guesses(outcome.x, 2, np.random.default_rng(0))[0]
        box, cutoff = reach_of(problem, clock).box, math.inf
        if plan := ledger.submit(focus[problem.state_count :, :-1]):
            cutoff = plan.cost + 1e-3 * (abs(plan.cost) + 1)
            box = confined(problem, tighten_bounds(problem, clock, box, cutoff).box, cutoff, clock)
        for centred in refocused(relaxation, box, focus, clock):
            second = solve_relaxation(centred, ledger.options.solver, clock, limits)
            if second.certified is not None and second.certified > outcome.strength:
                value_bound = OnlyBound(min(second.certified, cutoff))
                outcome = replace(second, x=outcome.x, value_bound=value_bound)  # x must stay the first program's
            if second.certified is not None:
                break
    return outcome


def quick_moments(problem: Problem) -> Moments | None:
    """Something to draw behind a plan that needed no relaxation, if one can be had in a moment."""
    from momentsdp.proof.outcome import solve_relaxation

    clock, options = Clock(QUICK_SECONDS), Options(form="diagonal")
    with suppress(TimeUp, MomentSDPError):
        box = _cut_off(problem, options, clock).box if _gains_from_a_cutoff(problem, options, clock) else None
        relaxation = lower(problem, options, clock, box)
        if relaxation.size.seconds < QUICK_SECONDS and (x := solve_relaxation(relaxation, "auto", clock).x) is not None:
            return relaxation.moments(x)
    return None
