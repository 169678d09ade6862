"""Restate a model, with the same plans, in the form that the later layers rely on."""

from collections.abc import Sequence
from dataclasses import replace

import sympy

from momentsdp.language.functions import names_of, symbol
from momentsdp.model.statement import Constraint, FiniteSets, Statement, Variable

# No user's name can hold this sign, so it marks the controls that we add.
HIDDEN_MARK = "'"


def without_twins(constraints: Sequence[Constraint]) -> tuple[Constraint, ...]:
    """Drop repeats, and join g >= 0 with g <= 0: as two inequalities they would leave no interior."""
    kept: dict[sympy.Expr, Constraint] = {}
    for constraint in constraints:
        twin = next((expr for expr in (constraint.expr, -constraint.expr) if expr in kept), None)
        if twin is None:
            kept[constraint.expr] = constraint
        elif constraint.equality or twin != constraint.expr:
            kept[twin] = replace(kept[twin], equality=True)
    return tuple(kept.values())


def with_explicit_targets(statement: Statement) -> Statement:
    """Where continuous variables move a finite state, a new finite control picks the member to reach."""
    continuous = {one.name for one in (*statement.states, *statement.controls) if not one.finite}
    states, controls, constraints = (list(statement.states), list(statement.controls), list(statement.constraints))
    for position, state in enumerate(statement.states):
        if isinstance(state.domain, FiniteSets) and continuous & names_of(state.next.expr):
            target = symbol(state.name + HIDDEN_MARK)
            domain = replace(state.domain, index=state.domain.index[1:])
            controls.append(Variable(target.name, (target,), domain, state.angle))
            miss = state.next.expr - target
            relations = [(sympy.sin(miss), True), (sympy.cos(miss), False)] if state.angle else [(miss, True)]
            constraints += [Constraint(state.next.key, state.next.text, *relation) for relation in relations]
            states[position] = replace(state, next=replace(state.next, expr=target))
    return replace(statement, states=tuple(states), controls=tuple(controls), constraints=tuple(constraints))
