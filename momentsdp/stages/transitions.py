"""One stage of the user's own expressions, for many points at once."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import sympy

from momentsdp.arithmetic.floats import evaluator, measurer
from momentsdp.arrays import Flags, Floats, Ints, group_by
from momentsdp.language.functions import names_of
from momentsdp.model.domains import nearest_members
from momentsdp.model.statement import FiniteSets, Formula, Interval, State
from momentsdp.model.undefined import point_of, undefined_error
from momentsdp.stages.problem import Problem

# How far a constraint may be missed, as a share of the size of its terms: for the rounding of one formula,
# for rounding that builds up in a state along the horizon, and for a local solver's continuous controls.
EXACT_TOLERANCE = 1e-14
DRIFT_TOLERANCE = 1e-12
CONTINUOUS_TOLERANCE = 1e-9


class Transition(NamedTuple):
    """Arrays that broadcast to the shape of `feasible`."""

    states: list[Any]
    cost: Any
    feasible: Flags


def transition(problem: Problem, stage: Any, columns: Sequence[Any] | Floats, terminal: bool = False) -> Transition:
    """`stage` is one stage, or an array with a stage for each point. At t = N there are no next states.

    A formula that is undefined at a point that is otherwise feasible is an error in the model.
    """
    values = problem.values(stage, columns)
    cost_formula, constraints = problem.cost_and_constraints(terminal)
    feasible = np.ones(np.broadcast_shapes(np.shape(stage), *map(np.shape, columns)), bool)
    computed: list[tuple[Formula, Any]] = []
    states = []
    with np.errstate(all="ignore"):
        for constraint in constraints:
            value = evaluator(constraint.expr)(values)
            feasible &= _within(problem, np.abs(value) if constraint.equality else -value, constraint.expr, values)
            computed.append((constraint, value))
        for column, state in enumerate(() if terminal else problem.states):
            value = evaluator(state.next.expr)(values)
            computed.append((state.next, value))
            value, inside = _settle(problem, column, stage + 1, value, values)
            feasible &= inside
            states.append(value)
        cost = evaluator(cost_formula.expr)(values)
    for formula, value in (*computed, (cost_formula, cost)):
        if np.isfinite(value).all():
            continue
        faulty = feasible & ~np.isfinite(value)
        if faulty.any() and not _overflows(problem, columns, faulty):
            raise undefined_error(formula, point_of(values, problem.stated.tables, faulty))
        feasible &= ~faulty
    return Transition(states, cost, feasible)


def _overflows(problem: Problem, columns: Sequence[Any] | Floats, faulty: Flags) -> bool:
    """Whether each faulty point has diverged past what floating point can hold, which is no slip of the pen."""
    huge = [np.abs(value) > 1e30 for value, finite in zip(columns, problem.finite, strict=False) if not finite]
    return bool(huge) and bool(np.logical_or.reduce(np.broadcast_arrays(*huge, ~faulty)).all())


def _within(problem: Problem, excess: Any, expr: sympy.Expr, values: dict[str, Any]) -> Flags:
    """False only where the excess is positive beyond the tolerance; an undefined one passes for now."""
    outside = excess > 0
    if not outside.any():
        return ~outside
    measure, names = measurer(expr), names_of(expr)
    size = measure(values)
    tolerance = DRIFT_TOLERANCE if problem.has_finite_controls_only else CONTINUOUS_TOLERANCE
    if problem.inexact_names.isdisjoint(names):
        return ~(excess > EXACT_TOLERANCE * size)
    # A variable near zero may be what is left of larger terms, so it is uncertain on its typical scale.
    blurred = {name: np.abs(values[name]) + tolerance * problem.scales[name] for name in names & problem.inexact_names}
    return ~(excess > tolerance * size + (measure(values | blurred) - size))


def _settle(problem: Problem, column: int, stage: Any, value: Any, values: dict[str, Any]) -> tuple[Any, Any]:
    """Remove the rounding from a next state, and say where it lies in its domain."""
    state = problem.states[column]
    if isinstance(state.domain, FiniteSets):
        member, matched = settle_on_set(state, stage, value)
        return member, matched | np.isnan(value)
    if not isinstance(state.domain, Interval):
        return value, True
    if denominator := problem.denominators[column]:
        value = np.rint(value * denominator) / denominator
    lower, upper = state.domain.lower[stage], state.domain.upper[stage]
    excess = np.maximum(lower - value, value - upper)
    return np.minimum(np.maximum(value, lower), upper), _within(problem, excess, state.next.expr, values)


def settle_on_set(state: State, stage: Any, value: Any) -> tuple[Floats, Flags]:
    """The nearest member of a finite state's set, and whether the value is that member."""
    domain = state.domain
    assert isinstance(domain, FiniteSets)
    if np.ndim(stage) == 0 or len(domain.sets) == 1:
        members = domain.at(int(np.min(stage)))[:, 0]
        index, matched = nearest_members(members, value, state.angle)
        return members[index], matched
    stages, value = np.broadcast_arrays(stage, value)
    member, matched = np.empty(value.size), np.empty(value.size, bool)
    for chosen in group_by(domain.index[stages.ravel()]):
        member[chosen], matched[chosen] = settle_on_set(state, stages.flat[chosen[0]], value.ravel()[chosen])
    return member.reshape(value.shape), matched.reshape(value.shape)


class Moves(NamedTuple):
    """The feasible ones among all pairs of a state and a choice of controls."""

    origin: Ints
    choice: Ints
    states: Floats
    cost: Floats


def moves(problem: Problem, stage: int, states: Floats, choices: Floats) -> Moves:
    shape = states.shape[1], choices.shape[1]
    # NumPy is fastest along the last axis, so the longer list goes there.
    states_last = shape[0] >= shape[1]
    grid = (states[:, None, :], choices[:, :, None]) if states_last else (states[:, :, None], choices[:, None, :])
    step = transition(problem, stage, [*grid[0], *grid[1]])
    feasible = np.broadcast_to(step.feasible, shape[::-1] if states_last else shape)
    pairs = np.nonzero(feasible)
    origin, choice = pairs[::-1] if states_last else pairs
    gathered = np.empty((len(step.states) + 1, len(origin)))
    for row, value in zip(gathered, (*step.states, step.cost), strict=True):
        row[:] = np.broadcast_to(value, feasible.shape)[feasible]
    return Moves(origin, choice, gathered[:-1], gathered[-1])


def terminal_costs(problem: Problem, states: Floats) -> Floats:
    """Infinite where a terminal constraint fails."""
    step = transition(problem, problem.horizon, states, terminal=True)
    return np.broadcast_to(np.where(step.feasible, step.cost, np.inf), states.shape[1:])
