"""Differential equations become next values. For x' = f(x), a step of length h is

    Euler:  x + h f(x)
    RK4:    x + h/6 (k1 + 2 k2 + 2 k3 + k4),  k1 = f(x), k2 = f(x + h/2 k1), k3 = f(x + h/2 k2), k4 = f(x + h k3)

which is the classical method of Runge and Kutta; "stiff" is in rosenbrock.py, and "exact" in exponential.py. The
running cost is one more state, which starts each stage at 0.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from momentsdp.arithmetic.nodes import ONE, TESTS, ZERO, Loop, Node, add, rebuilt, repeat, substitute, variable, walk
from momentsdp.frontend.algebra.affine import collected, linear_terms
from momentsdp.frontend.language import limits
from momentsdp.frontend.passes.draft import Draft
from momentsdp.frontend.passes.exponential import Exponential
from momentsdp.frontend.passes.rosenbrock import rosenbrock_changes

# Gathering like terms takes about this many exact products at most: a second or so.
MOST_GATHERED = 100_000
# Past this many, a stage that is written out step by step is a burden on every later layer.
MANY_SUBSTEPS = 16
# With more operations than this, they stay a loop.
MOST_UNROLLED = 6000
# The most that are chosen: for a linear system, whose matrix is squared, and for any other.
MOST_SQUARED, MOST_WRITTEN_OUT = 256, 128


class _Flow(NamedTuple):
    """Where the states are after some steps, and the cost on the way, in terms of where they were."""

    states: list[Node]
    cost: Node


def is_exact(draft: Draft) -> bool:
    """Whether any number of substeps gives the same, as where the rates and the running cost are held."""
    if all(draft.rates.isdisjoint(flow.names) for flow in _flows(draft)):
        return True
    return draft.integrator == "exact" and Exponential(draft).can_integrate(_flows(draft)[-1])


def can_run_dry(draft: Draft) -> bool:
    """Whether a rate takes a root of a state. Every method overshoots the end of that, stiff or not."""
    return any(one.op in ("sqrt", "pow") and not one.names.isdisjoint(draft.rates) for one in walk(_flows(draft)))


def most_substeps(draft: Draft) -> int:
    """That may be chosen for it."""
    is_linear = _as_matrix(sorted(draft.rates), _flows(draft)[:-1]) is not None
    return max(min(MOST_SQUARED if is_linear else MOST_WRITTEN_OUT, limits.OPERATIONS // _operations(draft)), 1)


def integrate(draft: Draft, count: int) -> Draft:
    statement, running_cost = draft.statement, draft.running_cost
    draft = draft.changed(substeps=count, integrator=draft.integrator if statement.step else None)
    count = 1 if draft.integrator == "exact" and is_exact(draft) else count
    if statement.step is None or not (draft.rates or running_cost):
        return draft
    rates, flows = [state.name for state in statement.states if state.name in draft.rates], _flows(draft)
    limits.require_within(
        "substeps", "the number of operations in a stage", count * _operations(draft), limits.OPERATIONS
    )
    held_cost = flows[-1] if draft.rates.isdisjoint(flows[-1].names) else ZERO
    flow = _repeated(
        rates, one_step(draft, statement.step / count, ZERO if held_cost is flows[-1] else flows[-1]), count
    )
    moved = dict(zip(rates, flow.states, strict=True))
    states = (
        replace(one, next=replace(one.next, expr=moved[one.name]), integrated=True) if one.name in moved else one
        for one in statement.states
    )
    draft, cost = draft.changed(states=tuple(states)), flow.cost + statement.step * held_cost
    return draft.with_stage_cost(replace(running_cost, expr=cost)) if running_cost else draft


def _flows(draft: Draft) -> list[Node]:
    rates = [state.next.expr for state in draft.statement.states if state.name in draft.rates]
    return [*rates, draft.running_cost.expr if draft.running_cost else ZERO]


def _operations(draft: Draft) -> int:
    """In one substep."""
    flows = _flows(draft)
    return (len(walk(flows)) + 2 * len(flows)) * {"euler": 1, "stiff": 4 + len(flows)}.get(draft.integrator, 4)


def one_step(draft: Draft, length: Node, running_cost: Node) -> _Flow:
    names = [state.name for state in draft.statement.states if state.name in draft.rates]
    flows, integrator = [*_flows(draft)[:-1], running_cost], draft.integrator
    if integrator == "exact" and names:
        return _exact_step(Exponential(draft), length, running_cost)

    def at(slopes: list[Node], share: Node) -> list[Node]:
        return substitute(flows, {name: variable(name) + share * k for name, k in zip(names, slopes, strict=False)})

    if integrator == "euler":
        changes = [length * slope for slope in flows]
    elif integrator == "stiff":
        changes = rosenbrock_changes(names, flows, length)
    else:
        second = at(flows, length / 2)
        third = at(second, length / 2)
        slopes = zip(flows, second, third, at(third, length), strict=True)
        changes = [
            length * k1 if k1 is k2 is k3 is k4 else length / 6 * add(k1, 2 * k2, 2 * k3, k4)
            for k1, k2, k3, k4 in slopes
        ]
    states = [variable(name) + change for name, change in zip(names, changes, strict=False)]
    return _Flow((integrator == "stiff" and _as_matrix(names, states)) or _gathered(states), changes[-1])


def _exact_step(equation: Exponential, length: Node, running_cost: Node) -> _Flow:
    """A running cost that is no small polynomial is integrated by Simpson's rule, along the exact states."""
    states, cost = equation.states(length), ZERO if running_cost is ZERO else equation.integral(running_cost, length)
    if cost is None:
        halfway, last = (
            substitute([running_cost], dict(zip(equation.names, points, strict=True)))[0]
            for points in (equation.states(length / 2), states)
        )
        cost = length / 6 * add(running_cost, 4 * halfway, last)
    return _Flow(_gathered(states), cost)


def _gathered(states: list[Node]) -> list[Node]:
    return collected(states) if sum(len(node.names) for node in walk(states)) <= MOST_GATHERED else states


def _is_linear(names: Sequence[str], states: list[Node]) -> bool:
    """With constant coefficients, so that any number of steps is again one matrix."""
    if sum(len(node.names) for node in walk(states)) > MOST_GATHERED:
        return False
    return all(atom.op == "input" or atom.names.isdisjoint(names) for terms in linear_terms(states) for atom in terms)


def _as_matrix(names: Sequence[str], states: list[Node]) -> list[Node] | None:
    """As sums over the states, if they are linear in them; the coefficients may vary with what is held."""
    if sum(len(node.names) for node in walk(states)) > MOST_GATHERED:
        return None
    rows = linear_terms(states, names)
    if not all(atom is ONE or atom.op == "input" for row in rows for atom in row):
        return None
    return [add(*(coefficient * atom for atom, coefficient in row.items())) for row in rows]


def _as_loop(names: Sequence[str], step: _Flow, count: int) -> _Flow | None:
    """What is the same in every step is worked out before it. A jump in the states must stay in sight."""
    order, held = walk([*step.states, step.cost]), dict[Node, str]()
    moving = [node for node in order if not node.names.isdisjoint(names)]
    if count * len(moving) <= MOST_UNROLLED or any(node.op in (*TESTS, "sign", "floor", "lookup") for node in moving):
        return None
    done: dict[Node, Node] = {}

    def inside(node: Node) -> Node:
        return done.get(node) or (variable(held.setdefault(node, f"held' {len(held)}")) if node.names else node)

    for node in moving:
        done[node] = rebuilt(node, list(map(inside, node.args)))
    following, cost = tuple(map(inside, step.states)), inside(step.cost)
    loop = Loop(tuple(names), tuple(held.values()), following, (cost,), count)
    *states, total = repeat(loop, [*map(variable, names), *held])
    return _Flow(states, ZERO if cost is ZERO else total)


def _repeated(names: Sequence[str], step: _Flow, count: int) -> _Flow:
    """By doubling, so that a linear system's matrix is squared a few times, and not multiplied `count` times."""
    is_linear = count > 1 and _is_linear(names, step.states)
    is_switched = count > MANY_SUBSTEPS and not is_linear and _as_matrix(names, step.states) is not None
    if count > MANY_SUBSTEPS and not (is_linear or is_switched) and (looped := _as_loop(names, step, count)):
        return looped

    def joined(first: _Flow, second: _Flow) -> _Flow:
        *states, cost = substitute([*second.states, second.cost], dict(zip(names, first.states, strict=True)))
        if is_switched:
            states = _as_matrix(names, states) or states
        return _Flow(_gathered(states) if is_linear else states, first.cost + cost)

    flow = step
    for digit in f"{count:b}"[1:]:
        flow = joined(flow, flow)
        if digit == "1":
            flow = joined(flow, step)
    return flow
