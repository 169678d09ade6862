"""From a model to a plan and a bound."""

import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

from momentsdp.api.answer import result_of
from momentsdp.api.check import check, onto_domains, read_decisions
from momentsdp.api.conflicts import with_conflict
from momentsdp.api.integration import Integration
from momentsdp.api.plans import fixed_cells
from momentsdp.api.results import Result
from momentsdp.engine.method import Method
from momentsdp.errors import InputWarning, OptionError
from momentsdp.frontend.inputs import files_read
from momentsdp.frontend.model.source import Source
from momentsdp.frontend.passes.fixing import Fixed, with_fixed
from momentsdp.frontend.python_model import Model, source_of
from momentsdp.lowering.choice import warn_of_unused
from momentsdp.options import Options
from momentsdp.portfolio.driver import INTERRUPTED, drive
from momentsdp.portfolio.open_ranges import closed_ranges, problem_of
from momentsdp.problem.problem import Problem
from momentsdp.problem.replay import clipped, replay
from momentsdp.problem.tolerance import StatedTolerance
from momentsdp.proof.ledger import Ledger, Refuted
from momentsdp.resources import Clock, TimeUp

# So long past the time limit, it is still worth replaying the plan in finer steps.
LATE_SECONDS = 0.5
# A debug solution is held to the tolerance of `check`.
DEBUG_TOLERANCE = 1e-6


@dataclass(frozen=True)
class Progress:
    """What a running solve is doing, with the best objective and bound so far, in the model's sense."""

    activity: str
    objective: float | None
    bound: float | None
    gap: float | None
    _ledger: Ledger = field(repr=False, compare=False)
    _integration: Integration = field(repr=False, compare=False)

    def result(self) -> Result:
        """The answer so far."""
        if self._ledger.problem.stated.needs_policy:
            from momentsdp.api.policy_result import policy_result_of

            return policy_result_of(self._ledger, self._integration)  # type: ignore[arg-type]
        return result_of(self._ledger, self._integration)


Listener = Callable[[Progress], Any]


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
    progress: Listener | None = None,
    start: Any = None,
    solver_options: Mapping[str, Any] | None = None,
    threads: int | None = None,
    sparsity: str = "auto",
    methods: Iterable[str] | None = None,
    without: Iterable[str] | None = None,
    debug_solution: Any = None,
    finite: str = "auto",
    fix: Any = None,
) -> Result:
    """The best plan, with a bound that shows how good it is.

    At the time limit or on Ctrl-C, it returns the best plan and bound so far. Each turn of a method is logged at
    the level INFO on the logger "momentsdp".

    Args:
        model: The model.
        relaxation: "auto", "marginal", "joint", "linear" or "condensed". Given this, `finite` or one of the next three,
            a relaxation is solved even where another method would do.
        order: The one order of the joint relaxation to use.
        form: Of the marginal relaxation: "literal", "reduced" or "diagonal".
        solver: For the relaxations: "auto", or a name from `momentsdp solvers`.
        gap: The relative gap that counts as optimal.
        time_limit: In seconds, for everything. Without one, the methods that could go on for ever stop after 60.
        all_plans: Count the tied plans, and list them.
        max_plans: List at most this many.
        progress: Called as the run goes on, with an object that has `activity`, `objective`, `bound` and `gap`.
        start: A plan to begin from, in any form that `check` takes. An infeasible one is a hint, with a warning.
        solver_options: Passed to the solver, by its own names.
        threads: For the search; all cores by default. The answer does not depend on it.
        sparsity: Inside a stage: "auto", "none", "cliques" or "terms".
        methods: Run only these; `momentsdp methods` lists them.
        without: Run all but these.
        debug_solution: A feasible plan, in any form that `check` takes, which no method sees. A claim that cuts it off
            is withdrawn, and the message names the method.
        finite: As for `relax`.
        fix: A partial plan, in any form that `check` takes. Its filled cells are already decided.

    Example:
        >>> import momentsdp as ms
        >>> result = ms.solve(ms.load("inventory-12"), time_limit=60)
        >>> print(result.status, result.objective)
        optimal 112.0
    """
    relaxed, search = (relaxation, order, form, solver), (gap, time_limit, all_plans, max_plans)
    options = Options(*relaxed, *search, solver_options, threads, sparsity, methods, without, finite)  # type: ignore[arg-type]
    warn_of_unused(options)
    if source_of(model).needs_policy:
        given = {"start": start, "fix": fix, "debug_solution": debug_solution, "all_plans": all_plans or None}
        for name in (name for name, one in given.items() if one is not None):
            raise OptionError(f"{name}: that is for plans, and this model needs a policy")
    clock = clock_for(source_of(model), time_limit)
    with clock.phase("compile"):
        integration = Integration(source_of(model))
        fixed = None if fix is None else fixed_cells(source_of(model), integration.statement, fix)
    if debug_solution is not None and (violations := check(model, debug_solution, DEBUG_TOLERANCE).violations):
        broken = f"{violations[0].what}, at t = {violations[0].stage}"
        raise OptionError(f"debug_solution: an infeasible plan can test no claim, and this one breaks {broken}")

    def new_ledger(integration: Integration) -> Ledger:
        ledger = ledger_for(
            integration,
            options,
            clock,
            progress,
            keeps_ties=all_plans or start is not None or debug_solution is not None,
            fixed=fixed,
        )
        if debug_solution is not None:
            _watch(ledger, debug_solution)
        if start is not None:
            _start_from(ledger, start)
        return ledger

    ledger, integration = finish(new_ledger(integration), integration, new_ledger)
    result = answer_of(ledger, integration, fixed)
    return replace(result, _inputs=files_read(source_of(model)), _source=source_of(model).copy())


def clock_for(source: Source, time_limit: float | None) -> Clock:
    """A policy is simulated after the methods have had their time."""
    if time_limit is None or not source.needs_policy:
        return Clock(time_limit)
    from momentsdp.api.policy_result import reserve_of

    return Clock(time_limit - reserve_of(time_limit))


def answer_of(ledger: Ledger, integration: Integration, fixed: Fixed | None = None) -> Result:
    if ledger.problem.stated.needs_policy:
        from momentsdp.api.policy_result import concluded

        return concluded(ledger, integration)  # type: ignore[arg-type]
    return with_conflict(result_of(ledger, integration), ledger, integration.statement, fixed)


def finish(
    ledger: Ledger, integration: Integration, new_ledger: Callable[[Integration], Ledger], opening: Method | None = None
) -> tuple[Ledger, Integration]:
    """Run the methods; and again with more substeps, for as long as the differential equation refutes the best plan."""
    drive(ledger, opening)
    while integration.is_chosen and not ledger.is_unbounded and INTERRUPTED not in ledger.notes:
        refuted, tallies = ledger.incumbent, ledger.tallies
        found = integration.confirmation(ledger.problem, refuted)
        if found.holds or ledger.clock.remaining < -LATE_SECONDS:
            break
        integration = integration.refined(found.error)
        ledger = new_ledger(integration)
        ledger.tallies = tallies
        if refuted and len(refuted.controls) == len(ledger.problem.control_columns):
            ledger.hints.append(refuted.controls)
            with suppress(TimeUp, Refuted):
                ledger.submit(refuted.controls)
        drive(ledger)
    return ledger, integration


def ledger_for(
    integration: Integration,
    options: Options,
    clock: Clock,
    progress: Listener | None,
    keeps_ties: bool = True,
    fixed: Fixed | None = None,
) -> Ledger:
    def tell(ledger: Ledger, activity: str) -> None:
        assert progress is not None
        objective, bound = map(ledger.problem.in_model_sense, (ledger.cost, ledger.bound))
        progress(Progress(activity, objective, bound, ledger.gap, ledger, integration))

    if integration.statement.needs_policy:
        from momentsdp.proof.policy_ledger import PolicyLedger

        with clock.phase("compile"):
            problem = closed_ranges(integration.statement, Clock(), may_cut=False)[0]
            return PolicyLedger(problem, options, clock, tell if progress else None)

    with clock.phase("compile"):
        statement = with_fixed(integration.statement, fixed) if fixed else integration.statement
        try:
            problem = problem_of(statement, clock, keeps_ties)
        except TimeUp:  # the run ends before its first time slice
            problem = Problem(statement)
    return Ledger(problem, options, clock, tell if progress else None)


def _start_from(ledger: Ledger, start: Any) -> None:
    problem = ledger.problem
    controls, states = read_decisions(problem, start)
    with suppress(TimeUp):
        onto_domains(problem, controls, StatedTolerance(problem, ledger.clock, math.inf))
        ledger.hints.append(controls)
        if ledger.submit(controls, states) is None:
            warnings.warn("the start is infeasible, so it is only a hint; `check` says why", InputWarning, stacklevel=3)


def _watch(ledger: Ledger, plan: Any) -> None:
    problem = ledger.problem
    controls, states = read_decisions(problem, plan)
    tolerance = StatedTolerance(problem, Clock(), DEBUG_TOLERANCE)
    is_inside = not onto_domains(problem, controls, tolerance)
    if is_inside and (replayed := replay(problem, clipped(problem, controls), states, tolerance)):
        ledger.watch(replayed)
    else:
        ledger.note("The debug solution tested nothing: it lies outside the ranges or substeps that were solved.")
