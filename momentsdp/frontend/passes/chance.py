"""Discounts, and the two forms of a model that needs a policy.

The form for the relaxation is like any other statement: noises are controls, and a random start is a chosen one that
chance chooses. Without an end it has two stages, of which the second stands for all later ones, weighted by the
discount. The form for dynamic programming has an opening stage, in which the [variables] are chosen and the start is
drawn, and then the model's own stages.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from momentsdp.arithmetic.nodes import ONE, STAGE, ZERO, Node, variable, where
from momentsdp.frontend.model.scope import start_name
from momentsdp.frontend.model.statement import BEGUN, FiniteSets, Formula, Interval, Noise, State, Statement, Variable
from momentsdp.frontend.passes.draft import Draft, names_in, stage_formulas, terminal_formulas
from momentsdp.frontend.passes.laws import require_odds
from momentsdp.frontend.passes.loosening import first_stages
from momentsdp.frontend.passes.starts import FIRST_STAGE, choose_starts, first_domain, rewritten, single_at


def discounted(statement: Statement) -> Statement:
    discount = statement.discount
    if statement.is_endless:
        weight = (
            where(FIRST_STAGE, ZERO, ONE) if discount is ONE else where(FIRST_STAGE, ONE, discount / (1 - discount))
        )
    elif discount is ONE:
        return statement
    else:
        weight = discount**STAGE
    costs = {word: getattr(statement, word) for word in ("stage_cost", "terminal_cost")}
    return replace(statement, **{word: replace(one, expr=weight * one.expr) for word, one in costs.items()})


def for_a_policy(draft: Draft) -> Statement:
    require_odds(draft.statement)
    if draft.statement.is_endless:
        draft = replace(draft, statement=_steady(draft.statement))
    stages, statement = _stages(draft), choose_starts(draft)
    controls, noises = {one.name: one for one in statement.controls}, []
    for state, noise in draft.random_starts.items():
        noises.append(_at_first(noise, statement.starts[state], statement.horizon))
        controls[statement.starts[state]] = noises[-1].variable
    statement = replace(statement, controls=tuple(controls.values()), noises=(*noises, *statement.noises))
    return replace(discounted(statement), stages=(_opening(draft, stages), stages))


def _steady(statement: Statement) -> Statement:
    """Two stages that are alike. A helper that asks whether t is 0 asks a state instead."""

    def steady(state: State) -> State:
        domain = state.domain
        if isinstance(domain, FiniteSets):
            domain = replace(domain, sets=[np.unique(np.concatenate(domain.sets), axis=0)], index=0 * domain.index)
        return replace(state, domain=domain)

    statement = first_stages(replace(statement, states=tuple(map(steady, statement.states))), 2)
    if "t" not in names_in(stage_formulas(statement)):
        return statement
    flag = FiniteSets([np.array([[0.0], [1.0]])], np.zeros(3, np.intp))
    statement = rewritten(statement, {"t": variable(BEGUN)}, {})
    begun = State(BEGUN, (BEGUN,), flag, False, ZERO, Formula("horizon", "begun", ONE))
    return replace(statement, states=(*statement.states, begun))


def _at_first(noise: Noise, name: str, horizon: int) -> Noise:
    """Drawn at t = 0, and of no account afterwards."""
    domain: Any = noise.variable.domain
    if isinstance(domain, FiniteSets):
        index = np.minimum(np.arange(horizon), 1)
        domain = FiniteSets([domain.at(0), domain.at(0)[:1]][:horizon], index, domain.written)
        odds: Any = (noise.odds[0], np.ones(1))[:horizon]
    else:
        whole = Interval(np.resize(domain.lower, horizon), np.resize(domain.upper, horizon), domain.exact)
        domain, odds = single_at(whole, noise.location[0], horizon, at_first=False), ()
    return replace(noise, variable=Variable(name, (name,), domain, False), odds=odds, is_seen=True, is_start=True)


def _stages(draft: Draft) -> Statement:
    """Its free states have no true `initial`. A start that is read later is kept in a state."""
    statement = draft.statement
    read, keepers = names_in(terminal_formulas(statement)), []
    for state in statement.states:
        if state.name in draft.free and (name := start_name(state.name)) in read:
            domain = first_domain(state.domain, statement.series, statement.horizon + 1)[0]
            keepers.append(State(name, (name,), domain, state.angle, ZERO, replace(state.next, expr=variable(name))))
    fixed = {start_name(one.name): one.initial for one in statement.states if one.name not in draft.free}
    return rewritten(replace(statement, states=(*statement.states, *keepers)), fixed, fixed)


def _opening(draft: Draft, stages: Statement) -> Statement:
    starts: dict[str, Node] = {}
    controls, noises, states = [], [], []
    for state in stages.states:
        domain, value = first_domain(state.domain, stages.series, 2)
        if state.name in draft.free:
            name = start_name(state.name)[:-1]
            starts[state.name] = starts[start_name(state.name)] = variable(name)
            if noise := draft.random_starts.get(state.name):
                noises.append(replace(_at_first(noise, name, 1), is_seen=False))
            first = first_domain(state.domain, stages.series, 1)[0]
            controls.append(noises[-1].variable if noise else Variable(name, (name,), first, state.angle))
        if isinstance(domain, Interval):
            domain = Interval(np.full(2, -np.inf), np.full(2, np.inf))
        move = replace(state.next, expr=starts.get(state.name, state.initial))
        states.append(State(state.name, state.names, domain, state.angle, value, move))
    nothing = Formula("horizon", "0", ZERO)
    opening = Statement(
        stages.name, 1, stages.maximize, {}, {}, {}, tuple(states), tuple(controls), nothing, nothing, (), ()
    )
    return replace(opening, noises=tuple(noises))
