"""One stage for many points at once: in plain floats to find plans, and with error bounds to prove things."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, proxy

import numpy as np

from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.intervals import LARGEST
from momentsdp.arithmetic.kernel import Kernel, kernel_of
from momentsdp.arithmetic.nodes import ZERO, Node, add, minimum, needed_nodes, variable
from momentsdp.arithmetic.rounding import error_bounds, error_name, last_place, lowest, state_error_bounds
from momentsdp.arrays import Flags, Floats, Ints, common_shape
from momentsdp.frontend.algebra.lattice import denominators
from momentsdp.frontend.model.statement import HELPER_MARK, FiniteSets, State
from momentsdp.problem.jumps import Jumps
from momentsdp.problem.members import possible_member, settle_on_set
from momentsdp.problem.problem import Problem

# In plain floats, a state or an equality may miss by this share of its typical size. Replay has the last word.
SLACK = 1e-12
# Added to the error of a drifting state, so that arithmetic on that error seldom underflows, which is slow.
TINY = 1e-250
# On so few, a call of NumPy costs more than its loop.
FEW_MOVES = 1000


class Transition(NamedTuple):
    """Arrays that broadcast to the shape of `feasible`."""

    states: list[Any]
    cost: Any
    feasible: Flags


class Moves(NamedTuple):
    """The feasible ones among all pairs of a state and a choice of controls."""

    origin: Ints
    choice: Ints
    states: Floats
    cost: Floats


class BoundedMoves(NamedTuple):
    """The pairs that may be feasible. The exact next state is within `errors`, and the exact cost is at least `cost`.

    `lost` and `lost_choice` are the pairs about which nothing is known: a value is undefined, overflows or is in doubt.
    Under linear dynamics, `fresh` bounds the part of each drifting state's error that was not carried in.
    """

    origin: Ints
    choice: Ints
    states: Floats
    errors: Floats
    cost: Floats
    lost: Ints
    lost_choice: Ints
    fresh: Floats


def _fills_range(state: State, steps: int) -> bool:
    """Whether a value on this lattice is a member as soon as it lies between the first and the last."""
    assert isinstance(state.domain, FiniteSets)
    return (
        steps == 1
        and not state.angle
        and all((np.diff(one[:, 0]) == 1).all() and one[0, 0] % 1 == 0 for one in state.domain.sets)
    )


class Stage:
    """A problem's stage, or its end, as kernels. Its `margins` are not negative where a move is allowed."""

    def __init__(self, problem: Problem, terminal: bool) -> None:
        self.problem = proxy(problem)
        self.states = () if terminal else problem.states
        self.next = [state.next.expr for state in self.states]
        cost, self.constraints = problem.cost_and_constraints(terminal)
        self.cost = cost.expr
        # A cost counts for at most this, since a sum that overflowed would pass for a move that is not allowed.
        self._most_cost = float(LARGEST) / (problem.horizon + 2)
        steps = denominators(self.next, problem.lattices)
        self.on_sets = [
            column
            for column, state in enumerate(self.states)
            if state.finite and not _fills_range(state, steps[state.next.expr])
        ]
        box = problem.declared_box(from_initial=False)
        self.ends: dict[str, Floats] = {}
        self.walls: list[tuple[int, int, Node]] = []
        for column, state in enumerate(self.states):
            for side, ends in ((1, box.lower[column, 1:]), (-1, box.upper[column, 1:])):
                if column not in self.on_sets and np.isfinite(ends).any():
                    self.ends[name := f"{state.name}{HELPER_MARK}{side}"] = ends
                    self.walls.append((column, side, variable(name)))
        self.drifting = problem.drifting
        self._drifting_names = frozenset(problem.names[column] for column in self.drifting)

    def inputs(self, stage: Any, columns: Sequence[Any] | Floats) -> dict[str, Any]:
        return self.problem.values(stage, columns) | {name: ends[stage] for name, ends in self.ends.items()}

    @cached_property
    def plain(self) -> Kernel:
        typical = self.problem.typical
        margins = [
            side * (self.next[column] - end) + SLACK * float(typical[column]) * (column in self.drifting)
            for column, side, end in self.walls
        ]
        rounding = {name: last_place(variable(name)) for name in self.problem.names}
        for constraint in self.constraints:
            (error,) = error_bounds([constraint.expr], rounding) if constraint.equality else [ZERO]
            margins.append(1024 * error - abs(constraint.expr) if constraint.equality else constraint.expr)
        return kernel_of((*self.next, self.cost, *([reduce(minimum, margins)] if self.states and margins else margins)))

    @cached_property
    def _errors(self) -> dict[str, Node]:
        problem = self.problem
        carried = {state.name: variable(error_name(state.name)) for state in problem.states if not state.finite}
        return problem.input_errors() | carried

    @cached_property
    def _chained(self) -> list[tuple[Node, Node, Any]]:
        return state_error_bounds(self.next, self._errors, self._drifting_names)

    @cached_property
    def drift_matrix(self) -> list[Node] | None:
        """How the drifting states' errors pass to the next stage, row by row, if that is the same for every move."""
        names = [self.problem.names[column] for column in self.drifting]
        slopes = [self._chained[column][2].get(name, ZERO) for column in self.drifting for name in names]
        return (
            slopes if len(names) > 1 and all(slope.names.isdisjoint(self.problem.names) for slope in slopes) else None
        )

    @cached_property
    def drift_matrices(self) -> Floats | None:
        """Its value at each stage."""
        if not (slopes := self.drift_matrix):
            return None
        stages, count = np.arange(self.problem.horizon), len(self.drifting)
        entries = [np.broadcast_to(evaluate(slope, self.problem.data(stages)), stages.shape) for slope in slopes]
        return np.array(entries).T.reshape(-1, count, count)

    @cached_property
    def bounded(self) -> Kernel:
        errors = [chained[0] + TINY * (column in self.drifting) for column, chained in enumerate(self._chained)]
        # An integrator that surely leaves the domain of a root or a logarithm makes no move.
        inner = needed_nodes([state.next.expr for state in self.states if state.integrated])
        tests = [(one.expr, one.equality) for one in self.constraints]
        tests += [(node.args[0], False) for node in inner if node.op in ("sqrt", "log")]
        doubts = error_bounds([expr for expr, _ in tests], self._errors, self._drifting_names)
        margins = [side * (self.next[column] - end) + errors[column] for column, side, end in self.walls]
        margins += [
            doubt - abs(expr) if is_equality else expr + doubt
            for (expr, is_equality), doubt in zip(tests, doubts, strict=True)
        ]
        fresh = [self._chained[column][1] for column in self.drifting] if self.states and self.drift_matrix else []
        cost = minimum(lowest(self.cost, self._errors, self._drifting_names), self._most_cost)
        values = [*self.next, *errors, cost, *fresh]
        checksum = add(*values)
        least = reduce(minimum, margins, checksum - checksum)  # NaN if anything is not finite
        return kernel_of((self.jumps.doubt, *values, least, *margins))

    @cached_property
    def jumps(self) -> Jumps:
        return Jumps(self.cost, self._errors)

    def run_bounded(self, inputs: dict[str, Any], shape: tuple[int, ...]) -> list[Any]:
        """Next states, their errors, the lowest cost, any fresh errors, the least margin or 0, and the margins."""
        doubt, *found = self.bounded(inputs)
        if (flags := doubt > 0).any():
            flags, place = np.broadcast_to(flags, shape), 2 * len(self.next)
            either_side = np.minimum(self.jumps.lowest(inputs, flags), self._most_cost)
            found[place] = np.broadcast_to(found[place], shape).copy()
            found[place][flags] = np.fmax(found[place][flags], either_side)
        return found


_STAGES: WeakKeyDictionary[Problem, dict[bool, Stage]] = WeakKeyDictionary()


def stage_of(problem: Problem, terminal: bool = False) -> Stage:
    problem = problem.origin or problem
    known = _STAGES.setdefault(problem, {})
    if terminal not in known:
        known[terminal] = Stage(problem, terminal)
    return known[terminal]


def transition(problem: Problem, stage: Any, columns: Sequence[Any] | Floats, terminal: bool = False) -> Transition:
    """In plain floats; a point where a formula is undefined is infeasible.

    `stage` is one stage, or an array with a stage for each point. At t = N there are no next states.
    """
    layout = stage_of(problem, terminal)
    count = len(layout.states)
    feasible = np.ones(common_shape(*map(np.shape, (stage, *columns))), bool)
    with np.errstate(all="ignore"):
        found = layout.plain(layout.inputs(stage, columns))
        states, cost = found[:count], found[count]
        for margin in found[count + 1 :]:
            feasible &= margin >= 0
        feasible &= np.isfinite(sum(states, cost))
        for column in layout.on_sets:
            states[column], matched = settle_on_set(problem.states[column], stage + 1, states[column])
            feasible &= matched
    return Transition(states, cost, feasible)


def pair_grid(states: Floats, choices: Floats) -> tuple[Any, Any, tuple[int, int]]:
    """Indices that spread states and choices over a grid, with the longer list along the last, quickest, axis."""
    along, across = (slice(None), None, slice(None)), (slice(None), slice(None), None)
    if states.shape[1] >= choices.shape[1]:
        return along, across, (choices.shape[1], states.shape[1])
    return across, along, (states.shape[1], choices.shape[1])


def _chosen(flags: Flags, states: Floats, choices: Floats) -> tuple[Ints, Ints]:
    if flags.size > FEW_MOVES and flags.all():
        first, second = np.repeat(np.arange(len(flags)), flags.shape[1]), np.tile(np.arange(flags.shape[1]), len(flags))
    else:
        first, second = flags.nonzero() if flags.any() else np.zeros((2, 0), np.intp)
    return (second, first) if states.shape[1] >= choices.shape[1] else (first, second)


def _gathered(values: Sequence[Any], flags: Flags, count: int) -> Floats:
    gathered, places = np.empty((len(values), count)), None if count == flags.size else flags.ravel().nonzero()[0]
    for row, value in zip(gathered, values, strict=True):
        if places is None:
            row.reshape(flags.shape)[:] = value
        elif np.shape(value) == flags.shape:
            value.take(places, out=row, mode="clip")
        elif np.ndim(value) == 0:
            row[:] = value
        else:
            spread = np.empty(flags.shape)
            spread[...] = value
            spread.take(places, out=row, mode="clip")
    return gathered


def moves(problem: Problem, stage: int, states: Floats, choices: Floats) -> Moves:
    for_states, for_choices, shape = pair_grid(states, choices)
    step = transition(problem, stage, [*states[for_states], *choices[for_choices]])
    feasible = step.feasible if step.feasible.shape == shape else np.broadcast_to(step.feasible, shape)
    origin, choice = _chosen(feasible, states, choices)
    gathered = _gathered([*step.states, step.cost], feasible, len(origin))
    return Moves(origin, choice, gathered[:-1], gathered[-1])


def bounded_moves(problem: Problem, stage: int, states: Floats, errors: Floats, choices: Floats) -> BoundedMoves:
    """For exact states within `errors` of `states`. Doubt keeps a move."""
    layout, count = stage_of(problem), problem.state_count
    for_states, for_choices, shape = pair_grid(states, choices)
    inputs = layout.inputs(stage, [*states[for_states], *choices[for_choices]])
    inputs.update(zip(map(error_name, problem.names), errors[for_states], strict=False))
    first_margin = 2 * count + 1 + (len(layout.drifting) if layout.drift_matrix else 0)
    with np.errstate(all="ignore"):
        found = layout.run_bounded(inputs, shape)
        least = np.broadcast_to(found[first_margin], shape)
        refused, known = least < 0, least == least
        for margin in () if known.all() else found[first_margin + 1 :]:
            refused |= margin < 0
        for column in layout.on_sets:
            found[column], is_off, is_alone = possible_member(
                problem.states[column], stage + 1, found[column], found[count + column]
            )
            refused |= is_off
            known = known & is_alone
        for column in np.flatnonzero(problem.finite[:count]).tolist():
            known = known if column in layout.on_sets else known & (found[count + column] < 0.5)
            found[count + column] = 0.0
    kept = known & ~refused
    origin, choice = _chosen(kept, states, choices)
    gathered = _gathered(found[:first_margin], kept, len(origin))
    fresh = gathered[2 * count + 1 :]
    lost = _chosen(~(known | refused), states, choices)
    return BoundedMoves(
        origin, choice, gathered[:count], gathered[count : 2 * count], gathered[2 * count], *lost, fresh
    )


def terminal_costs(problem: Problem, states: Floats) -> Floats:
    """In plain floats; infinite where a terminal constraint fails."""
    step = transition(problem, problem.horizon, states, terminal=True)
    return np.broadcast_to(np.where(step.feasible, step.cost, np.inf), states.shape[1:])


def terminal_lows(problem: Problem, states: Floats, errors: Floats) -> Floats:
    """At most the exact terminal costs: inf where a constraint surely fails, and -inf if nothing is known."""
    inputs = problem.values(problem.horizon, states)
    inputs.update(zip(map(error_name, problem.names), errors, strict=False))
    with np.errstate(all="ignore"):
        low, _, *margins = stage_of(problem, terminal=True).run_bounded(inputs, states.shape[1:])
        low = np.where(np.isfinite(low), low, -np.inf)
        for margin in margins:
            low = np.where(margin < 0, np.inf, low)
    return np.broadcast_to(low, states.shape[1:])
