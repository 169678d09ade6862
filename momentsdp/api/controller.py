"""A receding horizon: solve from each measured state, and keep what does not depend on it."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from importlib import import_module
from typing import Any

import numpy as np

from momentsdp.api.answer import result_of
from momentsdp.api.conflicts import with_conflict
from momentsdp.api.history import remembered
from momentsdp.api.integration import Integration
from momentsdp.api.naming import named_controls, named_values, state_columns
from momentsdp.api.results import Result
from momentsdp.api.solve import finish
from momentsdp.arithmetic.nodes import ONE, substitute
from momentsdp.arrays import Floats
from momentsdp.engine.method import Slices, Work
from momentsdp.errors import OptionError, quote
from momentsdp.frontend.model.data import Data
from momentsdp.frontend.model.document import to_document
from momentsdp.frontend.model.stage_index import adopted_index
from momentsdp.frontend.model.statement import FiniteSets, State, Statement, is_helper
from momentsdp.frontend.model.written import is_list
from momentsdp.frontend.passes.unused import read_at_the_end
from momentsdp.frontend.python_model import Model, model_of, source_of
from momentsdp.methods.grid.method import METHOD as GRID
from momentsdp.methods.grid.method import plan_on_a_grid
from momentsdp.methods.sweep.method import METHOD as SWEEP
from momentsdp.methods.sweep.method import Sweeps
from momentsdp.methods.sweep.sweep import compile_sweep
from momentsdp.options import Options, require_number
from momentsdp.portfolio.conflicts import least_breach
from momentsdp.portfolio.feedback import Feedback
from momentsdp.portfolio.first_plan import first_plan
from momentsdp.problem.choices import can_list
from momentsdp.problem.problem import Problem
from momentsdp.problem.replay import Trajectory
from momentsdp.problem.value_bounds import BestOf, StageValueBound, ValueBound
from momentsdp.problem.variable_bounds import declared_lowest
from momentsdp.proof.claims import Scope, Subsolution
from momentsdp.proof.gaps import GapScale
from momentsdp.proof.ledger import INTERVALS, Ledger
from momentsdp.resources import Clock, TimeUp

PREPARING_SECONDS = 10
# A value bound is only worth its relaxation once the parameters have stayed the same for this many steps.
STEADY_STEPS = 3
READS_START = re.compile(r"\bstart\s*\(")


class Controller:
    """Solves a model again and again from measured states, reusing its compiled form, value bound and last plan.

    After each step, `move` has the controls to apply. It takes it that they are, unless `applied` says otherwise, and
    carries `previous` values and dwell times on. `max_switches`, totals and peaks count anew in each horizon. Its value
    bound takes up to ten seconds to make. With noises, `step` also takes the `seen` ones.

    Args:
        model: The model of one horizon.
        time_limit: In seconds, for each step.
        gap: The relative gap that counts as optimal.
        threads: For the search; all cores by default.

    Example:
        >>> import momentsdp as ms
        >>> controller = ms.Controller(ms.load("inventory-12"), time_limit=5)
        >>> [controller.step({"s": stock}).plan["p"][0] for stock in (0, 9)]
        [1, 0]
    """

    def __new__(cls, model: Model | None = None, **_: Any) -> "Controller":
        if cls is Controller and model is not None and source_of(model).needs_policy:
            cls = import_module("momentsdp.api.policy_controller").PolicyController
        return super().__new__(cls)

    def __init__(
        self, model: Model, *, time_limit: float | None = None, gap: float = 1e-6, threads: int | None = None
    ) -> None:
        self._options = Options(gap=gap, time_limit=time_limit, threads=threads)
        self._values: dict[str, Any] = {}
        self._last: Trajectory | None = None
        self._carried: dict[str, float] = {}
        self._has_begun = False
        self.move: dict[str, Any] | None = None
        self._whole = model_of(source_of(model).copy())
        source_of(self._whole).is_measured = True
        self._origin: tuple[Problem, Floats] | None = None
        self._compile(self._whole)
        # Formulas that read the start hold it as a constant, so such a model is compiled anew for each state.
        stated = self._statement
        self._reads_start = bool(
            stated.periodic
            or stated.starts.keys() - set(stated.designs)
            or READS_START.search(str(to_document(source_of(model))))
        )
        if not self._reads_start:
            self._prepare(Clock(PREPARING_SECONDS))

    def step(self, state: Any, /, *, time_limit: float | None = None, **parameters: Any) -> Result:
        """The best plan from this state. Apply `move`, which with no feasible plan breaks the limits least.

        Args:
            state: As for `Result.policy`: a dictionary by name, or values in the order of the states.
            time_limit: For this step, in place of the controller's.
            parameters: New values of parameters or tables, which hold from this step on. The horizon ends with the
                shortest forecast.
        """
        options = self._options
        if time_limit is not None:
            require_number("time_limit", time_limit, 0, np.inf)
            options = replace(options, time_limit=time_limit)
        clock = Clock(options.time_limit)
        with clock.phase("compile"):
            self._update(parameters)
            if self._value_bound is None and self._steady == STEADY_STEPS:
                self._prepare(Clock(min(clock.remaining / 2, PREPARING_SECONDS)))
            initial = self._initial(state)
            ledger = self._new_ledger(initial, options, clock)

        def finer(integration: Integration) -> Ledger:
            with clock.phase("compile"):
                self._compile(self._model, integration)
                return self._new_ledger(initial, options, clock)

        opening = replace(SWEEP, declines=lambda *_: None, work=self._open)
        ledger, integration = finish(ledger, self._integration, finer, opening)
        # Stated substeps were judged by the survey, and a step may have only milliseconds.
        result = result_of(ledger, integration, confirmed=integration.is_chosen)
        self._last = ledger.incumbent if result.plan else None
        first = (self._last or least_breach(ledger.problem, options, clock)).controls[:, 0]
        stated, self._origin = ledger.problem.stated, (ledger.problem, first)
        self.move = named_controls(ledger.problem, first[:, None], ())
        self._remember(ledger.problem, first)
        return replace(with_conflict(result, ledger, stated), _source=source_of(self._model))

    def applied(self, controls: Mapping[Any, Any]) -> None:
        """Say what was really applied after the last step, by name. A control that is left out was as in `move`."""
        if self._origin is None:
            raise OptionError("applied: there has been no step yet")
        problem, first = self._origin[0], self._origin[1].copy()
        names = [name for name in problem.names[problem.state_count :] if not is_helper(name)]
        for name, value in named_values(problem.stated, "applied", controls, names).items():
            if value.size != 1:
                raise OptionError(f"applied: expected one value of {name}, not {quote(value)}")
            first[problem.column_of[name] - problem.state_count] = value.item()
        self._remember(problem, first)

    def _new_ledger(self, initial: Floats, options: Options, clock: Clock) -> Ledger:
        ledger = Ledger(self._problem.started_at(initial), options, clock)
        ledger.gap_scale = self._gap_scale
        if self._value_bound:  # it serves many steps, so each need test it at only one stage
            ledger.tested_stages = [1 + self._steady % self._problem.horizon]
        for proof, value_bound in self._value_bounds().items():
            ledger.post(Subsolution(value_bound, Scope(), proof), proof)
        return ledger

    def _open(self, problem: Problem, ledger: Ledger) -> Slices:
        """Under a prepared value bound a narrow sweep mostly ends the step, with no replay of the last plan.

        Without one, as after a new forecast, the grid gives the first plan.
        """
        if self._value_bound and can_list(problem) and ledger.clock.remaining > 0:
            yield Work()
            with suppress(TimeUp):
                Sweeps(ledger).narrow()
        if self._value_bound is None and not GRID.declines(problem, ledger.options):
            yield Work()
            plan_on_a_grid(ledger)
        last = self._last
        if not ledger.is_closed and last is not None and len(last.controls) == len(problem.control_columns):
            ledger.hints.append(last.controls.take(np.arange(problem.horizon) + 1, axis=1, mode="clip"))
            ledger.submit(ledger.hints[-1])

    def _compile(self, model: Model, integration: Integration | None = None) -> None:
        self._model, self._integration = model, integration or Integration(source_of(model))
        self._statement = _midway(self._integration.statement, self._has_begun)
        self._problem = Problem(self._statement, from_anywhere=True)
        self._gap_scale = GapScale(self._problem, Clock())
        self._stages = StageValueBound(declared_lowest(self._problem, Clock()))
        self._value_bound: Feedback | None = None
        self._steady = 0

    def _prepare(self, clock: Clock) -> None:
        with suppress(TimeUp):
            last = self._last if self._last and self._last.controls.shape[1] == self._problem.horizon else None
            value_bound = Feedback(self._problem, last or first_plan(self._problem, clock))
            value_bound.prepare(clock)
            self._value_bound = value_bound
        self._steady = STEADY_STEPS
        if can_list(self._problem):
            later = [Problem(_midway(self._statement, True), from_anywhere=True)] if self._starts_free else []
            for problem in (self._problem, *later):
                compile_sweep(problem, BestOf([*self._value_bounds().values()]))

    @property
    def _starts_free(self) -> bool:
        """Whether a dwell time still lacks a value to switch from, which the first plan will give it."""
        return not self._has_begun and any(dwell.before is None for dwell in self._statement.dwells)

    def _value_bounds(self) -> dict[str, ValueBound]:
        return (
            {"relaxation": self._value_bound, INTERVALS: self._stages}
            if self._value_bound
            else {INTERVALS: self._stages}
        )

    def _update(self, parameters: Mapping[str, Any]) -> None:
        changed = {
            name: one for name, one in parameters.items() if not np.array_equal(one, self._values.get(name, np.nan))
        }
        self._steady += 1
        if changed:
            whole, shortened = with_forecasts(self._whole, changed)
            self._compile(shortened)
            self._whole = whole
            self._values |= {name: np.array(value) for name, value in changed.items()}

    def _initial(self, state: Any) -> Floats:
        columns, _ = state_columns(self._problem, 0, state, self._problem.initial)
        if columns.shape[1] != 1:
            raise OptionError("state: a controller takes one state at a time")
        measured = {
            name: value
            for name, value in zip(self._problem.names, columns[:, 0].tolist(), strict=False)
            if not is_helper(name) and name not in self._statement.designs
        }
        if self._reads_start:
            vectors: dict[str, list[float]] = {}
            for name, value in measured.items():
                vectors.setdefault(name.partition("[")[0], []).append(value)
            self._compile(
                self._model.with_values({name: row[0] if name in measured else row for name, row in vectors.items()})
            )
        integration = self._integration.started_at(measured)
        if integration.substeps != self._integration.substeps:
            self._compile(self._model, integration)
        self._integration = integration
        known, problem = self._carried | measured, self._problem
        return np.array(
            [known.get(one.name, start) for one, start in zip(problem.states, problem.initial, strict=True)]
        )

    def _remember(self, problem: Problem, controls: Floats) -> None:
        """What follows from applying these at the problem's start."""
        stated, columns = problem.stated, np.append(problem.initial, controls)
        waits = (name for dwell in stated.dwells for name in dwell.states if name.startswith("wait("))
        self._carried = remembered(problem, 0, columns, [*stated.memory.values(), *waits], "applied")
        if self._starts_free:
            self._has_begun, value_bound = True, self._value_bound  # a stricter first stage leaves the value bound true
            self._compile(self._model, self._integration)
            self._value_bound = value_bound


def with_forecasts(model: Model, changed: Mapping[str, Any]) -> tuple[Model, Model]:
    """The model with these values; and the same, ending with its shortest forecast."""
    source, whole = source_of(model), model.with_values(changed)
    for name in changed.keys() - source.parameters.keys() - source.tables.keys():
        raise OptionError(f"{quote(name)} is a state; give it in the first argument")
    new, at_the_end = source_of(whole), read_at_the_end(source)
    forecasts = {name: one.shape[0] for name, one in new.parameters.items() if isinstance(one, Data)}
    if changed.keys() & forecasts.keys():  # the old dates are past
        dated = (adopted_index(one, len(one)) for name, one in changed.items() if name in forecasts and is_list(one))
        new.index = next(filter(None, dated), None)
    horizon = min([new.horizon, *(count - (name in at_the_end) for name, count in forecasts.items())])
    return whole, whole if horizon == new.horizon or horizon < 1 else whole.with_horizon(horizon)


def _midway(statement: Statement, has_begun: bool) -> Statement:
    """The model at any moment: a remembered value can be any member from the start, and t = 0 can be a switch."""
    counters = {name for dwell in statement.dwells for name in dwell.states if has_begun}
    rules = {one: _later(one) for dwell in statement.dwells for one in dwell.constraints if has_begun}

    def restated(state: State) -> State:
        domain = state.domain
        if state.name in statement.memory.values() and isinstance(domain, FiniteSets):
            domain = replace(domain, sets=[np.unique(np.concatenate(domain.sets), axis=0)], index=0 * domain.index)
        return replace(state, domain=domain, next=_later(state.next) if state.name in counters else state.next)

    constraints = tuple(rules.get(one, one) for one in statement.constraints)
    dwells = tuple(
        replace(one, constraints=tuple(rules.get(rule, rule) for rule in one.constraints)) for one in statement.dwells
    )
    return replace(statement, states=tuple(map(restated, statement.states)), constraints=constraints, dwells=dwells)


def _later(formula: Any) -> Any:
    return replace(formula, expr=substitute([formula.expr], {"t": ONE})[0])
