"""Chosen starts and [variables] become controls that matter only at t = 0, so that every initial state is fixed.

The formulas of a stage read where(t == 0, the control, the state). A state that holds start(x) does the same.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from momentsdp.arithmetic.nodes import STAGE, ZERO, Node, compare, number, substitute, variable, where
from momentsdp.arithmetic.numbers import Numbers
from momentsdp.frontend.language.constants import nearest
from momentsdp.frontend.model.scope import start_name
from momentsdp.frontend.model.statement import Circle, FiniteSets, Formula, Interval, State, Statement, Variable
from momentsdp.frontend.passes.domains import Domain, at_stage, member_node
from momentsdp.frontend.passes.draft import Draft, names_in, stage_formulas, terminal_formulas

FIRST_STAGE = compare(STAGE, "==", 0)


def choose_starts(draft: Draft) -> Statement:
    statement, free = draft.statement, set(draft.free)
    if not (free or draft.starts):
        return statement
    horizon, read = statement.horizon, names_in([*stage_formulas(statement), *terminal_formulas(statement)])
    fixed: dict[str, Node] = {}
    chosen: dict[str, Node] = {}
    states, keepers, controls, starts = [], [], [], {}
    for state in statement.states:
        keeper = start_name(state.name)
        if state.name not in free:
            fixed[keeper] = state.initial
            states.append(state)
            continue
        control = starts[state.name] = keeper[:-1]
        first, value = first_domain(state.domain, statement.series, horizon + 1)
        controls.append(Variable(control, (control,), single_at(first, value, horizon, at_first=False), state.angle))
        states.append(replace(state, domain=single_at(state.domain, value, horizon + 1, at_first=True), initial=value))
        if keeper in read:
            domain, stay = (
                single_at(first, value, horizon + 1, at_first=True),
                replace(state.next, expr=variable(keeper)),
            )
            keepers.append(State(keeper, (keeper,), domain, state.angle, value, replace(stay, text=keeper.rstrip("'"))))
        chosen |= {name: where(FIRST_STAGE, variable(control), variable(name)) for name in (state.name, keeper)}
    statement = replace(statement, states=(*states, *keepers), controls=(*statement.controls, *controls), starts=starts)
    return rewritten(statement, {**fixed, **chosen}, fixed)


def rewritten(statement: Statement, at_a_stage: Mapping[str, Node], at_the_end: Mapping[str, Node]) -> Statement:
    def changes(formulas: Sequence[Formula], replacements: Mapping[str, Node]) -> dict[Formula, Formula]:
        exprs = substitute([one.expr for one in formulas], replacements)
        return {one: replace(one, expr=expr) for one, expr in zip(formulas, exprs, strict=True)}

    staged: dict = changes(stage_formulas(statement), at_a_stage)
    final: dict = changes(terminal_formulas(statement), at_the_end)
    noises = (
        replace(
            one, odds=tuple(tuple(substitute(row, at_a_stage)) if isinstance(row, tuple) else row for row in one.odds)
        )
        for one in statement.noises
    )
    return replace(
        statement,
        noises=tuple(noises),
        states=tuple(replace(state, next=staged[state.next]) for state in statement.states),
        stage_cost=staged[statement.stage_cost],
        constraints=tuple(staged[one] for one in statement.constraints),
        terminal_cost=final[statement.terminal_cost],
        terminal_constraints=tuple(final[one] for one in statement.terminal_constraints),
        periodic={name: final[one] for name, one in statement.periodic.items()},
    )


def first_domain(domain: Domain, series: Mapping[str, Numbers], stages: int) -> tuple[Domain, Node]:
    """The domain of t = 0 at every stage, and a placeholder: its member nearest to 0, as nearly as a float says it."""
    if isinstance(domain, FiniteSets):
        members = domain.at(0)
        first = FiniteSets([members], np.zeros(stages, np.intp), domain.written)
        return first, member_node(domain, members[np.argmin(np.abs(members[:, 0])), 0])
    if isinstance(domain, Circle):
        return domain, ZERO
    low, high = (end and substitute([end], at_stage(end.names, series, 0))[0] for end in domain.exact)
    lower, upper = np.full(stages, domain.lower[0]), np.full(stages, domain.upper[0])
    return Interval(lower, upper, (low, high), domain.integer), number(float(np.clip(0, lower[0], upper[0])))


def single_at(domain: Domain, value: Node, stages: int, at_first: bool) -> Domain:
    """With `value` as the only member at t = 0, or at every other stage. A circle has no such form."""
    single = (np.arange(stages) == 0) == at_first
    if isinstance(domain, FiniteSets):
        sets = [*domain.sets, np.full((1, 1), nearest(value))]
        used, index = np.unique(np.where(single, len(domain.sets), domain.index[:stages]), return_inverse=True)
        return FiniteSets([sets[at] for at in used], index, domain.written)
    if isinstance(domain, Circle):
        return domain
    lower, upper = (np.where(single, nearest(value), ends[:stages]) for ends in (domain.lower, domain.upper))
    low, high = (end and where(FIRST_STAGE, *((value, end) if at_first else (end, value))) for end in domain.exact)
    return Interval(lower, upper, (low, high), domain.integer)
