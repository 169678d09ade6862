"""Treat some finite variables by their moments, where their combinations are too many to split by.

Each step only enlarges the set of plans or lowers a cost, so every bound on the result is valid.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np
import sympy

from momentsdp.algebra.degree import NotPolynomial, Unknowns, degree, winding
from momentsdp.language.building import exact_decimal
from momentsdp.language.functions import names_of, symbol
from momentsdp.model.statement import Constraint, FiniteSets, Formula, Interval, State, Variable
from momentsdp.passes.normal_form import HIDDEN_MARK
from momentsdp.stages.problem import Box, Problem, largest_set

MOST_GAPS = 8


def loosenable(problem: Problem) -> Iterator[frozenset[str]]:
    """Ever larger groups of variables that can be loosened together, the largest sets first."""
    chosen: frozenset[str] = frozenset()
    for variable in sorted(problem.variables, key=lambda one: (-largest_set(one), not isinstance(one, State))):
        if variable.finite and variable.name not in chosen:
            group = _with_dependants(problem, chosen | {variable.name})
            if _keeps_dynamics_polynomial(problem, group):
                chosen = group
                yield chosen


def combinations_left(problem: Problem, loosened: frozenset[str]) -> int:
    return math.prod(largest_set(variable) for variable in problem.variables if variable.name not in loosened)


def _symbols(problem: Problem, group: frozenset[str]) -> frozenset[sympy.Symbol]:
    return frozenset(one for variable in problem.variables if variable.name in group for one in variable.symbols)


def _with_dependants(problem: Problem, group: frozenset[str]) -> frozenset[str]:
    """A finite state that follows a loosened variable cannot be split by either."""
    names = {one.name for one in _symbols(problem, group)}
    grown = group | {state.name for state in problem.states if state.finite and names & names_of(state.next.expr)}
    return group if grown == group else _with_dependants(problem, grown)


def _unknowns(problem: Problem, group: frozenset[str]) -> Unknowns:
    return Unknowns(problem.unknowns.reals | _symbols(problem, group), problem.unknowns.angles)


def _keeps_dynamics_polynomial(problem: Problem, group: frozenset[str]) -> bool:
    try:
        for state in problem.states:
            (winding if state.angle else degree)(state.next.expr, _unknowns(problem, group))
    except NotPolynomial:
        return False
    return not any(variable.angle for variable in problem.variables if variable.name in group)


def loosen(problem: Problem, group: frozenset[str], order: int, box: Box) -> Problem | None:
    """The problem with these variables on intervals; None if a cost term then has no lower bound.

    Constraints that the order cannot express are dropped, and such cost terms take their least value.
    """
    unknowns = _unknowns(problem, group)

    def fits(expr: sympy.Expr) -> bool:
        try:
            return degree(expr, unknowns) <= 2 * order
        except NotPolynomial:
            return False

    floor = symbol("floor" + HIDDEN_MARK)
    floors = np.zeros(problem.horizon + 1)

    def loosened_cost(cost: Formula, stages: np.ndarray) -> Formula:
        terms = sympy.Add.make_args(cost.expr)
        awkward = sympy.Add(*(term for term in terms if not fits(term)))
        floors[stages] = problem.boxes(box, stages, scales={}).range_of(awkward).low
        return replace(cost, expr=sympy.Add(*filter(fits, terms), floor))

    declared = problem.declared_box(from_initial=False)
    states: list[Any] = []
    controls: list[Variable] = []
    on_states: list[Constraint] = []
    on_controls: list[Constraint] = []
    for variable in problem.variables:
        is_state = isinstance(variable, State)
        parts = [variable]
        if variable.name in group:
            stages = slice(problem.horizon + is_state)
            parts = [
                replace(
                    variable,
                    name=one.name,
                    symbols=(one,),
                    domain=Interval(declared.lower[at, stages], declared.upper[at, stages]),
                )
                for at, one in zip(problem.columns_of(variable), variable.symbols, strict=True)
            ]
            (on_states if is_state else on_controls).extend(_set_constraints(variable, order))
        (states if is_state else controls).extend(parts)
    statement = replace(
        problem.stated,
        maximize=False,
        states=tuple(states),
        controls=tuple(controls),
        stage_cost=loosened_cost(problem.stage_cost, np.arange(problem.horizon)),
        terminal_cost=loosened_cost(problem.terminal_cost, np.array([problem.horizon])),
        series={**problem.stated.series, floor.name: floors},
        constraints=(*(one for one in problem.constraints if fits(one.expr)), *on_states, *on_controls),
        terminal_constraints=(*(one for one in problem.terminal_constraints if fits(one.expr)), *on_states),
    )
    return Problem(statement) if np.isfinite(floors).all() else None


def _set_constraints(variable: Variable, order: int) -> Iterator[Constraint]:
    """The Lagrange polynomial where the order allows it; else that no value lies between two members."""
    assert isinstance(variable.domain, FiniteSets)
    for name, values in zip(variable.symbols, np.concatenate(variable.domain.sets).T, strict=True):
        members = np.unique(values)
        if len(members) > MOST_GAPS + 1:
            continue
        factors = [name - exact_decimal(member) for member in members]
        if len(members) <= 2 * order:
            yield Constraint(variable.name, variable.name, sympy.Mul(*factors), True)
        for pair in pairwise(factors) if len(members) > max(order, 2) else ():
            yield Constraint(variable.name, variable.name, sympy.Mul(*pair), False)
