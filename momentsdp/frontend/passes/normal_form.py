"""Restate a model, with the same plans, in the form that the later layers rely on."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from momentsdp.arithmetic.nodes import call, variable
from momentsdp.frontend.algebra.affine import collected, linear_terms
from momentsdp.frontend.algebra.lattice import with_snaps
from momentsdp.frontend.model.statement import HELPER_MARK, Constraint, FiniteSets, Statement, Variable
from momentsdp.frontend.passes.definedness import root_conditions
from momentsdp.frontend.passes.integration import MANY_SUBSTEPS


def without_twins(constraints: Sequence[Constraint]) -> tuple[Constraint, ...]:
    """Drop repeats, and join g >= 0 with g <= 0: as two inequalities they would leave no interior."""
    kept: dict[frozenset[object], Constraint] = {}
    for constraint, terms in zip(constraints, linear_terms([one.expr for one in constraints]), strict=True):
        same, opposite = frozenset(terms.items()), frozenset((atom, -factor) for atom, factor in terms.items())
        twin = next((key for key in (same, opposite) if key in kept), None)
        if twin is None:
            kept[same] = constraint
        elif constraint.equality or twin != same:
            kept[twin] = replace(kept[twin], equality=True)
    return tuple(kept.values())


def target_name(state: str) -> str:
    return f"next({state}){HELPER_MARK}"


def with_explicit_targets(statement: Statement) -> Statement:
    """Where continuous variables move a finite state, a new last control picks the member to reach."""
    continuous = {one.name for one in (*statement.states, *statement.controls) if not one.finite}
    states, controls, constraints = (list(statement.states), list(statement.controls), list(statement.constraints))
    for position, state in enumerate(statement.states):
        if isinstance(state.domain, FiniteSets) and continuous & state.next.expr.names:
            name = target_name(state.name)
            controls.append(Variable(name, (name,), replace(state.domain, index=state.domain.index[1:]), state.angle))
            miss = state.next.expr - variable(name)
            relations = [(call("sin", miss), True), (call("cos", miss), False)] if state.angle else [(miss, True)]
            constraints += [Constraint(state.next.key, state.next.text, *relation) for relation in relations]
            states[position] = replace(state, next=replace(state.next, expr=variable(name)))
    return replace(statement, states=tuple(states), controls=tuple(controls), constraints=tuple(constraints))


def as_minimum(statement: Statement, denominators: Mapping[str, int]) -> Statement:
    """Costs to minimise, no twins, and every formula snapped onto the lattice that the inputs' denominators give it."""
    costs = [-one.expr if statement.maximize else one.expr for one in (statement.stage_cost, statement.terminal_cost)]
    implied = root_conditions(statement)
    constraints, at_the_end = (
        without_twins([*statement.constraints, *implied]),
        without_twins(statement.terminal_constraints),
    )
    next_values = [state.next.expr for state in statement.states]
    if statement.substeps <= MANY_SUBSTEPS:  # each step was gathered, and across them that takes their number squared
        next_values = collected(next_values)
    exprs = iter(with_snaps([*costs, *next_values, *(one.expr for one in (*constraints, *at_the_end))], denominators))
    return replace(
        statement,
        maximize=False,
        stage_cost=replace(statement.stage_cost, expr=next(exprs)),
        terminal_cost=replace(statement.terminal_cost, expr=next(exprs)),
        states=tuple(replace(state, next=replace(state.next, expr=next(exprs))) for state in statement.states),
        constraints=tuple(replace(one, expr=next(exprs)) for one in constraints),
        terminal_constraints=tuple(replace(one, expr=next(exprs)) for one in at_the_end),
    )
