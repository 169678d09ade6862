"""Replay anyone's plan on a model."""

import math
from dataclasses import asdict, dataclass, field
from functools import partial
from typing import Any

import numpy as np

from momentsdp.api.integration import Integration
from momentsdp.api.plans import plan_by_name
from momentsdp.arrays import Floats
from momentsdp.errors import ModelError, OptionError, quote
from momentsdp.frontend.language.printer import spoken_name
from momentsdp.frontend.model.statement import FiniteSets, Formula, Interval, State, Variable, is_helper
from momentsdp.frontend.model.summary import aligned_text
from momentsdp.frontend.python_model import Model, source_of
from momentsdp.options import require_number
from momentsdp.problem.equation.confirmation import Confirmation, path_of
from momentsdp.problem.members import wrap_angle
from momentsdp.problem.problem import Problem
from momentsdp.problem.replay import Breach, simulate_stably
from momentsdp.problem.tolerance import StatedTolerance
from momentsdp.reports.tables import number
from momentsdp.resources import Clock
from momentsdp.status import Status

# Spreadsheets keep 15 digits, so a value this near a member that is not a whole number is that member.
SAVED_DIGITS = 2e-14
# A miss that twice the substeps do not bring below this share is not the integrator's.
SHRINKING = 0.75


@dataclass(frozen=True)
class Violation:
    """`amount` is None for a formula without a value. `label` is the stage's, if the model has an index."""

    what: str
    stage: int
    amount: float | None
    label: str | None = field(default=None, repr=False)


@dataclass(frozen=True, repr=False)
class CheckResult:
    """`objective` is the plan's cost, feasible or not; None if a formula has no value on the way."""

    status: Status
    objective: float | None
    violations: list[Violation]
    substeps: int | None = None
    message: str = ""

    def to_dict(self) -> dict[str, Any]:
        """The object that `momentsdp check --json` prints."""
        violations = [{key: v for key, v in asdict(one).items() if v or key != "label"} for one in self.violations]
        return {**asdict(self), "status": str(self.status), "violations": violations}

    def __repr__(self) -> str:
        rows = [(f"t = {one.stage}", f"{one.what}, by {number(one.amount, 6)}") for one in self.violations[:20]]
        rows += [("substeps", str(self.substeps))] * bool(self.substeps) + [("note", self.message)] * bool(self.message)
        return aligned_text("CheckResult", [("status", self.status), ("objective", number(self.objective)), *rows])


def check(model: Model, plan: Any, tolerance: float = 1e-6) -> CheckResult:
    """Replay a plan: its cost, or each thing that it breaks.

    Args:
        model: The model.
        plan: A CSV file as `Result.to_csv` writes it, a dictionary of lists by name, a DataFrame, or a `Result`. Only
            the decisions are needed: the controls, the design variables and the free starts.
        tolerance: With continuous decisions, the share of the larger of 1 and a constraint's own scale by which it may
            be missed. With finite ones every test is exact.

    Example:
        >>> import momentsdp as ms
        >>> found = ms.check(ms.inventory([1, 2], levels=[0, 1, 2]), {"p": [1, 1]})
        >>> found.violations
        [Violation(what='the domain of s', stage=2, amount=1.0)]
    """
    require_number("tolerance", tolerance, 0, math.inf)
    if source_of(model).needs_policy:
        raise OptionError("check: that is for plans, and this model needs a policy; `simulate` follows one")
    integration = Integration(source_of(model))
    problem = Problem(integration.statement)
    controls, states = read_decisions(problem, plan)
    if integration.survey and states is not None:
        integration = integration.matching(path_of(integration.survey.flow, problem, states, controls))
    replay = partial(_replayed, problem, controls, states, tolerance)
    result, found = replay(integration)
    while integration.is_chosen and not found.holds and (integration.can_refine or not result.violations):
        integration = integration.refined(found.error)
        result, found = replay(integration)
    # A plan that was made with more substeps may ride on a constraint, which it then misses by less and less.
    finer = result
    while finer.violations and integration.can_refine:
        integration, missed = integration.refined(found.error), _missed(finer)
        finer, found = replay(integration)
        if found.holds and not finer.violations:
            return finer
        if not _missed(finer) < SHRINKING * missed:
            break
    return result


def _missed(result: CheckResult) -> float:
    return sum(one.amount or math.inf for one in result.violations)


def _replayed(
    problem: Problem, controls: Floats, states: Floats | None, tolerance: float, integration: Integration
) -> tuple[CheckResult, Confirmation]:
    """The confirmation goes as far as the first thing that the plan breaks."""
    statement, controls = integration.statement, controls.copy()
    problem = problem if statement is problem.stated else Problem(statement)
    has_continuous = not all(
        one.finite or (isinstance(one.domain, Interval) and one.domain.integer) for one in problem.stated.controls
    )
    allowed = StatedTolerance(problem, Clock(), tolerance) if has_continuous else None
    breaches = onto_domains(problem, controls, allowed)
    found = simulate_stably(problem, controls, states, allowed)
    breaches = sorted([*breaches, *found.breaches], key=lambda one: one.stage)
    # A helper leaves its domain only because something that the user wrote is broken.
    breaches = [one for one in breaches if not (isinstance(one.rule, State) and is_helper(one.rule.name))] or breaches
    violations = list(dict.fromkeys(_violation(problem, one) for one in breaches))
    status = Status.INFEASIBLE if violations else Status.FEASIBLE
    ends = (one.stage + (not isinstance(one.rule, State)) for one in breaches)
    confirmation = integration.confirmation(problem, found.plan, min([*ends, problem.horizon]))
    objective, message = problem.in_model_sense(found.plan.cost), integration.complaint(confirmation)
    return CheckResult(status, objective, violations, integration.substeps, message), confirmation


def _violation(problem: Problem, breach: Breach) -> Violation:
    rule, amount = breach.rule, breach.amount if math.isfinite(breach.amount) else None
    label = problem.stated.index.at(breach.stage) if problem.stated.index else None
    if isinstance(rule, Formula):
        return Violation(rule.in_words + " has no value" * math.isnan(breach.amount), breach.stage, amount, label)
    started = {control: state for state, control in problem.stated.starts.items()}
    return Violation(f"the domain of {spoken_name(started.get(rule.name, rule.name))}", breach.stage, amount, label)


def read_decisions(problem: Problem, plan: Any) -> tuple[Floats, Floats | None]:
    """A user's plan as (controls, N); and its (states, N + 1), with NaN for those that it does not give whole."""
    stated, horizon = problem.stated, problem.horizon
    started = {control: state for state, control in stated.starts.items()}
    names = [name for one in stated.controls for name in one.names]
    required = [started.get(name, name) for name in names]
    columns, place = plan_by_name(stated, plan, required, [name for name in stated.shown if name not in required])
    controls = problem.declared_box().lower[problem.state_count :, :-1].copy()
    for row, name, shown in zip(controls, names, required, strict=False):
        values, needed = columns[shown], 1 if name in started else horizon
        for stage in range(needed):
            if stage >= len(values) or values[stage] is None or not math.isfinite(values[stage]):
                raise ModelError(
                    f"{place}: {quote(shown)} has no value in the row t = {stage}; the horizon is {horizon}"
                )
        if any(value is not None for value in values[horizon + 1 :]):
            raise ModelError(f"{place}: {quote(shown)} has {len(values)} rows, but the horizon is {horizon}")
        row[:needed] = values[:needed]
    for control in stated.controls:  # a start's placeholder, exactly
        if control.name in started and isinstance(control.domain, Interval | FiniteSets):
            domain, row = control.domain, controls[problem.column_of[control.name] - problem.state_count]
            row[1:] = domain.lower[1:] if isinstance(domain, Interval) else domain.at(-1)[0, 0]
    states = np.full((problem.state_count, horizon + 1), np.nan)
    for row, state in zip(states, stated.states, strict=True):
        if len(values := columns.get(state.name, [])) == horizon + 1 and None not in values:
            row[:] = values
    return np.nan_to_num(controls, posinf=0, neginf=0), states if np.isfinite(states).any() else None


def onto_domains(problem: Problem, controls: Floats, tolerance: StatedTolerance | None) -> list[Breach]:
    """Move values that are members but for their rounding onto those members; return those outside their domains."""
    breaches = []
    for control in problem.stated.controls:
        columns = np.array(problem.columns_of(control))
        rows = columns - problem.state_count
        for stage in range(problem.horizon):
            nearest, distance = _nearest(control, stage, controls[rows, stage])
            allowed = tolerance.for_domain(control, stage, columns[0]) if tolerance else 0
            if distance > max(allowed, SAVED_DIGITS * np.abs(nearest).max() * bool((nearest % 1).any())):
                breaches.append(Breach(control, stage, distance))
            elif not isinstance(control.domain, Interval) or control.domain.integer:
                controls[rows, stage] = nearest
    return breaches


def _nearest(control: Variable, stage: int, values: Floats) -> tuple[Floats, float]:
    domain = control.domain
    if isinstance(domain, FiniteSets):
        apart = domain.at(stage) - values
        if control.angle:
            apart = np.where(np.abs(apart) < 1, apart, wrap_angle(apart))
        distances = np.abs(apart).max(axis=1)
        return domain.at(stage)[distances.argmin()], float(distances.min())
    if isinstance(domain, Interval):
        nearest = np.clip(np.rint(values) if domain.integer else values, domain.lower[stage], domain.upper[stage])
        return nearest, float(abs(nearest - values)[0])
    return values, 0.0
