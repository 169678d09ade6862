"""Which expectations make up the marginal relaxation, and which slot holds each variable at each stage."""

from dataclasses import dataclass

import numpy as np
import sympy

from momentsdp.algebra.degree import degree
from momentsdp.algebra.separation import NotSeparable, separate
from momentsdp.arrays import Ints, group_by
from momentsdp.errors import OptionError, quote
from momentsdp.language.printer import to_text
from momentsdp.model.statement import FiniteSets, Formula, State, Variable
from momentsdp.relaxations.marginal.forms import CONSTANT, set_form
from momentsdp.relaxations.marginal.slots import RangeSlot, SetSlot, Slot
from momentsdp.relaxations.scaling import scale
from momentsdp.stages.problem import Box, Problem, stages_by_set


class NotMarginal(OptionError):
    """The model has a term that no single variable's distribution determines."""


@dataclass(frozen=True, eq=False)
class Expectation:
    """sign * E[a formula] at `count` stages from `first` on, as one part for each variable."""

    formula: Formula
    parts: dict[str | None, sympy.Expr]
    first: int
    count: int
    sign: float = 1.0


@dataclass(frozen=True, eq=False)
class Condition:
    """A sum of expectations that is zero, or not negative: one row for each of their stages.

    A link between stages is E[arrival(x at t + 1)] - E[arrival(next value at t)] = 0.
    """

    expectations: tuple[Expectation, ...]
    equality: bool
    arrival: sympy.Expr | None = None


@dataclass(frozen=True, eq=False)
class Structure:
    costs: tuple[Expectation, ...]
    conditions: tuple[Condition, ...]
    degrees: dict[str, int]
    """Of each continuous variable that needs a moment matrix."""


def structure_of(problem: Problem) -> Structure:
    owners = frozenset((one, variable.name) for variable in problem.variables for one in variable.symbols)
    horizon = problem.horizon

    def expectation(formula: Formula, expr: sympy.Expr, first: int, count: int, sign: float = 1.0) -> Expectation:
        try:
            return Expectation(formula, separate(expr, owners), first, count, sign)
        except NotSeparable as error:
            raise NotMarginal(
                f"{formula.key}: the marginal relaxation cannot express the term {quote(to_text(error.term))} in "
                f"{quote(formula.text)}, which {error.reason}. Use --relaxation joint."
            ) from None

    costs, conditions = [], []
    for terminal, first, count in ((False, 0, horizon), (True, horizon, 1)):
        cost, constraints = problem.cost_and_constraints(terminal)
        costs.append(expectation(cost, cost.expr, first, count))
        conditions += [Condition((expectation(one, one.expr, first, count),), one.equality) for one in constraints]
    for state in problem.states:
        for function in (sympy.cos, sympy.sin) if state.angle else (sympy.Id,):
            arrival = function(state.symbols[0])
            leaving = expectation(state.next, function(state.next.expr), 0, horizon, sign=-1.0)
            conditions.append(Condition((leaving, expectation(state.next, arrival, 1, horizon)), True, arrival))

    degrees = {variable.name: 1 for variable in problem.variables if variable.angle and not variable.finite}
    for one in (*costs, *(one for condition in conditions for one in condition.expectations)):
        for name, part in one.parts.items():
            if name is not None and (found := degree(part, problem.unknowns)) > 1:
                degrees[name] = max(found, degrees.get(name, 0))
    return Structure(tuple(costs), tuple(conditions), degrees)


def slots_of(problem: Problem, variable: Variable, form: str, box: Box, moment_degree: int | None) -> list[Slot]:
    columns = problem.columns_of(variable)
    stages = np.arange(problem.horizon + isinstance(variable, State))
    if isinstance(variable.domain, FiniteSets):
        # A block for a known value has no interior; only the literal form keeps the printed one.
        known = int(isinstance(variable, State) and form != "literal")
        slots: list[Slot] = [SetSlot(stages[:1], columns, problem.initial[None, columns], CONSTANT)] if known else []
        for which, used in stages_by_set(variable.domain):
            if len(used := used[used >= known]):
                slots.append(SetSlot(used, columns, variable.domain.sets[which], set_form(variable, which, form)))
        return slots

    scaling = scale(problem, columns, box.lower[columns, : len(stages)], box.upper[columns, : len(stages)])
    free, centre, radius = scaling.free[0], scaling.centre[0], scaling.radius[0]
    kinds: Ints = free * (1 + (2 * scaling.has_lower[0] + 4 * scaling.has_upper[0] if moment_degree else 0))
    slots = []
    for used in group_by(kinds):
        sides = bool(scaling.has_lower[0, used[0]]), bool(scaling.has_upper[0, used[0]])
        if not free[used[0]]:
            slots.append(SetSlot(used, columns, centre[used, None, None], CONSTANT))
        elif moment_degree:
            slots.append(RangeSlot(used, columns[0], centre[used], radius[used], moment_degree, variable.angle, sides))
        else:
            widths = radius[used][scaling.bounded[0, used]]
            size = problem.typical[columns[0]]
            size = np.median(widths) if len(widths) and not isinstance(variable, State) else size
            slots.append(RangeSlot(used, columns[0], 0.0, 2.0 ** np.round(np.log2(size)), 1, False, (False, False)))
    return slots
