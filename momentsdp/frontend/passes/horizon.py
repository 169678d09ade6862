"""What spans the whole horizon becomes states: a total adds up, a peak keeps the largest, and a start stays."""

from dataclasses import replace

import numpy as np

from momentsdp.arithmetic.nodes import ONE, STAGE, ZERO, add, call, compare, maximum, substitute, variable, where
from momentsdp.frontend.algebra.affine import linear_terms
from momentsdp.frontend.language.printer import to_text
from momentsdp.frontend.model.scope import start_name
from momentsdp.frontend.model.statement import Constraint, Formula, Interval, State
from momentsdp.frontend.model.undefined import require_constants_defined
from momentsdp.frontend.passes.draft import Draft, names_in, terminal_formulas


def accumulate(draft: Draft) -> Draft:
    if not draft.totals:
        return draft
    read = names_in(terminal_formulas(draft.statement))
    for name in read & draft.totals.keys():
        require_constants_defined(draft.totals[name], set())
    draft = _totals_in_stage_cost(draft)
    read, stages = names_in(terminal_formulas(draft.statement)), draft.statement.horizon + 1
    anything = Interval(np.full(stages, -np.inf), np.full(stages, np.inf))
    states = []
    for name, formula in draft.totals.items():
        if name in read:
            so_far, value = variable(name), formula.expr
            following = (
                so_far + value if _is_total(name) else where(compare(STAGE, "==", 0), value, maximum(so_far, value))
            )
            states.append(State(name, (name,), anything, False, ZERO, replace(formula, expr=following)))
    return draft.with_states(states)


def _is_total(name: str) -> bool:
    return name.startswith("total(")


def _totals_in_stage_cost(draft: Draft) -> Draft:
    """A total that is a plain term of the terminal cost is paid at each stage, and needs no state."""
    cost = draft.statement.terminal_cost
    totals = [name for name in draft.totals if _is_total(name) and name in cost.expr.names]
    if not totals or draft.statement.discount is not ONE:
        return draft
    terms = linear_terms([cost.expr], totals)[0]
    tangled = frozenset().union(*(atom.names for atom in terms if atom.op != "input"))
    weights = {name: terms.get(variable(name), ZERO) for name in totals if name not in tangled}
    weights = {name: weight for name, weight in weights.items() if not weight.names}
    if not weights:
        return draft
    paid = add(*(weight * draft.totals[name].expr for name, weight in weights.items()))
    rest = replace(cost, expr=substitute([cost.expr], dict.fromkeys(weights, ZERO))[0])
    return draft.changed(terminal_cost=rest).with_stage_cost(Formula(cost.key, to_text(paid, 200), paid))


def close_cycles(draft: Draft) -> Draft:
    """A periodic state ends at its start. For an angle that is sin(miss) = 0, with cos(miss) >= 0."""
    closing, halves, starts = {}, [], dict(draft.starts)
    for state in draft.statement.states:
        if key := draft.periodic.get(state.name):
            starts[start_name(state.name)] = state.name
            miss, text = variable(state.name) - variable(start_name(state.name)), f"{state.name} == start({state.name})"
            closing[state.name] = Constraint(key, text, call("sin", miss) if state.angle else miss, True)
            halves += [Constraint(key, text, call("cos", miss), False)] * state.angle
    constraints = (*draft.statement.terminal_constraints, *closing.values(), *halves)
    return replace(draft, starts=starts).changed(terminal_constraints=constraints, periodic=closing)
