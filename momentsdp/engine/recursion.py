"""Backward recursion on a grid, with V interpolated between its nodes:

    V_t(x) = min over u of  cost_t(x, u) + V_(t+1)(f_t(x, u)).

It bounds nothing. It steers a plan or a policy, in a time that is linear in the horizon.
"""

import math
import operator
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arrays import Floats
from momentsdp.engine.grid import onto_equalities
from momentsdp.frontend.model.statement import FiniteSets
from momentsdp.problem.choices import Choices
from momentsdp.problem.members import wrap_angle
from momentsdp.problem.problem import Problem, members_of
from momentsdp.problem.transitions import transition
from momentsdp.resources import Clock

# V where no move is safe. It is finite, so that a weight of 0 removes it; any other weight leaves more than the second.
UNSAFE, SUSPECT = 1e250, 1e150
# A point this near to a node, as a share of a cell, is on it.
ON_A_NODE = 1e-9
MOVES_AT_ONCE = 1 << 16


class Grid:
    """The nodes along each state. A finite state's are its members; an angle's run from -pi to pi."""

    def __init__(self, axes: Sequence[Floats], is_listed: Sequence[bool], is_angle: Sequence[bool]) -> None:
        self.axes, self.is_listed, self.is_angle = list(axes), list(is_listed), list(is_angle)
        self.shape = tuple(map(len, axes))
        self.size = math.prod(self.shape)
        self.strides = [math.prod(self.shape[at + 1 :]) for at in range(len(axes))]

    @property
    def mesh(self) -> list[Floats]:
        """Arrays that broadcast to its shape. What depends on few states is then worked out for those alone."""
        return list(np.meshgrid(*self.axes, indexing="ij", sparse=True))

    def corners(self, states: Sequence[Any]) -> list[tuple[Any, Any]]:
        """The number and the weight of each node around these points, or around the nearest ones inside."""
        first: Any = 0
        found: list[tuple[Any, Any]] = []
        for axis, is_listed, is_angle, stride, values in zip(
            self.axes, self.is_listed, self.is_angle, self.strides, states, strict=True
        ):
            if is_listed or len(axis) == 1:
                first = first + stride * axis[:-1].searchsorted(values)
                continue
            place = np.fmax(np.interp(wrap_angle(values) if is_angle else values, axis, np.arange(len(axis))), 0)
            below = np.minimum((place + ON_A_NODE).astype(np.intp), len(axis) - 2)
            share = place - below
            share = np.where(share < ON_A_NODE, 0.0, np.where(share > 1 - ON_A_NODE, 1.0, share))
            first, sides = first + stride * below, [(0, 1 - share), (stride, share)]
            found = [(offset + step, weight * part) for offset, weight in found for step, part in sides] or sides
        return [(first + offset if offset else first, weight) for offset, weight in found or [(0, 1.0)]]

    def at(self, values: Floats, states: Sequence[Any]) -> Any:
        return reduce(operator.add, [values.take(index) * weight for index, weight in self.corners(states)])

    def is_outside(self, states: Sequence[Any]) -> Any:
        outside: Any = False
        for axis, is_listed, is_angle, values in zip(self.axes, self.is_listed, self.is_angle, states, strict=True):
            if not (is_listed or is_angle):
                room = ON_A_NODE * (axis[-1] - axis[0]) + 4 * np.spacing(np.abs(axis).max())
                outside = outside | (values < axis[0] - room) | (values > axis[-1] + room)
        return outside


def spanning(problem: Problem, column: int, low: float, high: float, most: int) -> Floats:
    """At most about so many nodes; on a lattice, points of it. A finite state has all its members."""
    state, steps = problem.states[column], problem.denominators[column]
    if isinstance(state.domain, FiniteSets):
        return np.unique(members_of(state.domain).floats)
    if state.angle:
        return np.linspace(-np.pi, np.pi, most)
    if not steps or max(-low, high) * steps > 2**50:
        return np.unique(np.linspace(low, high, most))
    first, last = math.ceil(low * steps - 1e-3), math.floor(high * steps + 1e-3)
    return np.unique(np.append(np.arange(first, last, max(-((first - last) // (most - 1)), 1)), last)) / steps


def is_stationary(problem: Problem) -> bool:
    """Whether every stage allows the same moves at the same costs, but for the sets of the finite states."""
    formulas = [problem.stage_cost, *problem.constraints, *(one.next for one in problem.states)]
    box, count = problem.declared_box(from_initial=False), problem.state_count
    ends = [end for side in (box.lower, box.upper) for end in (side[:count, 1:], side[count:, :-1])]
    sets = [one.domain.index[-problem.horizon :] for one in problem.variables if isinstance(one.domain, FiniteSets)]
    is_steady = all((one == one[..., :1]).all() for one in (*ends, *sets))
    return is_steady and all(one.expr.names.issubset(problem.names) for one in formulas)


class _Moves(NamedTuple):
    """As (choices, *grid): the cost, or UNSAFE; and the corners around the next state."""

    cost: Floats
    corners: list[tuple[Any, Any]]


def _moves(problem: Problem, grid: Grid, stages: range, options: Floats) -> Iterator[_Moves]:
    """Of stages that have these options, all in one call of the stage program."""
    depth = len(grid.shape)
    at = np.array(stages).reshape(-1, *[1] * (depth + 1))
    columns = onto_equalities(problem, at, [*grid.mesh, *options.reshape(len(options), -1, *[1] * depth)])
    step = transition(problem, at, columns)
    shape = (len(stages), options.shape[1], *grid.shape)
    cost = np.broadcast_to(np.where(step.feasible & ~grid.is_outside(step.states), step.cost, UNSAFE), shape)
    corners = grid.corners(step.states)

    def of(array: Any, place: int) -> Any:
        return array[place % len(array)] if np.ndim(array) == len(shape) else array

    for place in range(len(stages)):
        yield _Moves(cost[place], [(of(index, place), of(weight, place)) for index, weight in corners])


def _backwards(problem: Problem, grid: Grid, choices: Choices) -> Iterator[_Moves]:
    stage = problem.horizon - 1
    if is_stationary(problem):
        yield from [*_moves(problem, grid, range(stage, stage + 1), choices(stage))] * problem.horizon
        return
    while stage >= 0:
        options, last = choices(stage), stage - 1
        most = MOVES_AT_ONCE // (grid.size * options.shape[1])
        while (
            last >= 0 and stage - last < most and (choices(last) is options or np.array_equal(choices(last), options))
        ):
            last -= 1
        yield from _moves(problem, grid, range(stage, last, -1), options)
        stage = last


def values_on(problem: Problem, grid: Grid, choices: Choices, clock: Clock) -> Floats:
    """V as (N + 1, nodes). A move that leaves the grid is taken for unsafe."""
    values = np.empty((problem.horizon + 1, grid.size))
    end = transition(problem, problem.horizon, grid.mesh, terminal=True)
    values[-1] = np.broadcast_to(np.where(end.feasible, end.cost, UNSAFE), grid.shape).ravel()
    repeats = problem.horizon if is_stationary(problem) else 1
    for stage, (cost, corners) in zip(
        reversed(range(problem.horizon)), _backwards(problem, grid, choices), strict=True
    ):
        clock.check()
        total = cost.copy()
        for index, weight in corners:
            total += values[stage + 1].take(index) * weight
        least = total.min(axis=0).ravel()
        values[stage] = np.where(least < SUSPECT, least, UNSAFE)
        clock.count(grid_stages=1, grid_corners=cost.size * len(corners))
        clock.count(move_entries=cost.size * problem.plain_operations / (4 * repeats))
    return values
