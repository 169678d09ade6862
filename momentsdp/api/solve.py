"""From a model, or from an outside solver's solution, to a plan and a bound."""

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

from momentsdp.api.export_map import map_path, read_map
from momentsdp.api.naming import named_plan
from momentsdp.api.results import RelaxationUsed, Result
from momentsdp.conic.rewrite import inequality_form
from momentsdp.errors import FormatError
from momentsdp.formats.files import format_of, read_program
from momentsdp.formats.solutions import FOREIGN, read_solution
from momentsdp.model.binding import bind
from momentsdp.model.model import Model, source_of
from momentsdp.options import Options
from momentsdp.relaxations.outcome import judge
from momentsdp.resources import Clock, TimeUp
from momentsdp.stages.problem import Problem
from momentsdp.stages.replay import Trajectory
from momentsdp.status import Status
from momentsdp.strategy.choice import choose_relaxation, warn_of_unused
from momentsdp.strategy.driver import drive, verdict
from momentsdp.strategy.feedback import Feedback
from momentsdp.strategy.run import Progress, Run, Solved
from momentsdp.textio.atomic import PathLike

# Plans that no complete search has compared count as tied within this relative gap.
TIE_GAP = 1e-8


def solve(
    model: Model,
    *,
    relaxation: str = "auto",
    order: int | None = None,
    form: str | None = None,
    solver: str = "auto",
    gap: float = 1e-6,
    time_limit: float | None = None,
    all_plans: bool = False,
    max_plans: int = 1000,
    progress: Callable[[Progress], Any] | None = None,
) -> Result:
    """The best plan, with a bound that shows how good it is.

    At the time limit or on Ctrl-C, it returns the best plan and bound so far. `progress` is called as the
    run goes on with an object that has `activity`, `objective` and `bound`.
    """
    options = Options(relaxation, order, form, solver, gap, time_limit, all_plans, max_plans)
    warn_of_unused(options)
    clock = Clock(time_limit)
    with clock.phase("compile"):
        run = Run(Problem(bind(source_of(model))), options, clock, progress)
    drive(run)
    return _result(run)


def recover(
    file: PathLike,
    solution: PathLike,
    *,
    gap: float = 1e-6,
    time_limit: float | None = None,
    all_plans: bool = False,
    max_plans: int = 1000,
    progress: Callable[[Progress], Any] | None = None,
) -> Result:
    """What `solve` gives, starting from CSDP's, SDPA's or DSDP's solution of an exported file."""
    options = Options(gap=gap, time_limit=time_limit, all_plans=all_plans, max_plans=max_plans)
    clock = Clock(time_limit)
    with clock.phase("read"):
        exported = read_program(file)
        record = read_map(file)
        if not record.describes(exported):
            raise FormatError(f"{map_path(file)} belongs to another export, or {file} was changed")
        # These solvers read only SDPA; a CBF or MAT file reached them through `convert`.
        as_solved = inequality_form(exported)
        answer = read_solution(solution, as_solved.program)
        if reason := answer.mismatch(as_solved.program):
            raise FormatError(f"{solution} is not a solution of {file}: {reason}, so {FOREIGN}")
    run = Run(Problem(bind(source_of(record.model))), options, clock, progress)
    given: Solved | None = None
    with suppress(TimeUp):
        with clock.phase("compile"):
            relaxation, _ = choose_relaxation(run.problem, record.options, clock, record.ceiling)
            as_written = format_of(file).prepare(relaxation.program)
        if record.describes(as_written.program):
            with clock.phase("certify"):
                given = (
                    relaxation,
                    judge(relaxation, as_written.then(as_solved).undo(answer.interpret(as_solved.program))),
                )
        else:
            run.note("This release or machine lowers the model differently, so it was solved afresh.")
    drive(run, given)
    return _result(run)


def _tied_plans(run: Run) -> list[Trajectory]:
    if run.best is None:
        return []
    if run.tie_count is not None:
        return run.tied
    tied = [plan for plan in run.tied if run.gap_between(plan.cost, run.cost) <= TIE_GAP]
    return sorted(tied, key=lambda plan: plan.cost)[: run.options.max_plans] or [run.best]


def _result(run: Run) -> Result:
    problem, status = run.problem, verdict(run)
    best = None if status == Status.UNBOUNDED else run.best
    used, moments = RelaxationUsed(), None
    if run.strongest:
        relaxation, outcome = run.strongest
        used = RelaxationUsed(relaxation.kind, relaxation.order, outcome.solver, problem.in_model_sense(outcome.value))
        moments = None if outcome.x is None else relaxation.moments(outcome.x)
    plans = count = exact = None
    if run.options.all_plans:
        tied = _tied_plans(run) if best else []
        best = tied[0] if tied else None
        plans = [named_plan(problem, plan) for plan in tied]
        exact = run.tie_count is not None or status == Status.INFEASIBLE
        count = run.tie_count or len(tied)
    bound, gap = min(run.bound, best.cost if best else math.inf), run.gap_to(run.bound)
    return Result(
        status=status,
        objective=problem.in_model_sense(best.cost) if best else None,
        bound=problem.in_model_sense(bound),
        gap=float(gap) if best and math.isfinite(gap) else None,
        plan=named_plan(problem, best) if best else None,
        relaxation=used,
        proof="ray" if status == Status.UNBOUNDED else run.proof,
        seconds=run.clock.seconds(),
        message=" ".join(run.notes),
        plans=plans,
        plan_count=count,
        plan_count_exact=exact,
        _problem=problem,
        _moments=moments,
        _feedback=Feedback(problem, best),
    )
