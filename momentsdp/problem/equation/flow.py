"""A model's stage on many points at once, with the integrator left open. Costs are those of a minimum."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arithmetic.floats import FLOATS, evaluate
from momentsdp.arithmetic.nodes import ZERO, Node, number, rebuilt, variable, walk
from momentsdp.arithmetic.program import Program, Rules
from momentsdp.arrays import Flags, Floats, Ints
from momentsdp.frontend.model.scope import start_name
from momentsdp.frontend.model.statement import HELPER_MARK
from momentsdp.frontend.passes.draft import Draft
from momentsdp.frontend.passes.integration import one_step
from momentsdp.problem.equation.integrators import Integrator, Stride, adaptive, by_halving, equal_steps

# Besides the rates, an integrator spends about this many array operations on each evaluation.
OVERHEAD = 15
# A tank that drains by a root of its level runs dry and stays so. Any step overshoots that, a short one by this little.
OVERSHOOT = 1e-10
EXPLICIT, SHARE = ("rk4", "euler"), f"share{HELPER_MARK}"
# A method of third order would need too many steps for less.
STIFF_TOLERANCE = 1e-6


def _up_to_zero(value: Any) -> Any:
    return np.where(value > -OVERSHOOT, np.maximum(value, 0), value)


_UP_TO_THE_EDGE: Rules = {
    **FLOATS,
    "sqrt": lambda value: np.sqrt(_up_to_zero(value)),
    "pow": lambda base, exponent: np.power(_up_to_zero(base), exponent),
}


class Moves(NamedTuple):
    """Where moves begin; the last axis has one entry for each. `starts` are the states that their plans began with."""

    stages: Ints
    states: Floats
    controls: Floats
    starts: Floats


class Outcome(NamedTuple):
    """`accrued` is the part of `cost` that comes from the states' changing within the stage."""

    states: Floats
    cost: Floats
    accrued: Floats
    constraints: Floats
    unsettled: Flags


class Flow:
    """`draft` is from `with_rates`. `moving` are the rows of the states with a rate. `work` counts array operations."""

    def __init__(self, draft: Draft) -> None:
        self.draft, self.statement, self.work = draft, draft.statement, 0
        stated, running = draft.statement, draft.running_cost.expr if draft.running_cost else ZERO
        assert stated.step is not None
        self.names = [state.name for state in stated.states]
        self.control_names = [name for control in stated.controls for name in control.names]
        self.moving = [row for row, name in enumerate(self.names) if name in draft.rates]
        self._held_rows = [row for row, name in enumerate(self.names) if name not in draft.rates]
        self._started = [row for row, name in enumerate(self.names) if start_name(name) in draft.starts]
        self._sign = -1.0 if stated.maximize else 1.0
        self._flows = [stated.step * expr for expr in (*(stated.states[row].next.expr for row in self.moving), running)]
        rates, held = _hoisted(self._flows, draft.rates)
        self._rates, self._held, self._held_names = Program(rates), Program(list(held.values())), list(held)
        self._strides: dict[tuple[str, Node], Program] = {}
        self._nexts = Program([stated.states[row].next.expr for row in self._held_rows])
        self._rules = Program([one.expr for one in (stated.stage_cost, *stated.constraints)])
        self._ending = Program([one.expr for one in (stated.terminal_cost, *stated.terminal_constraints)])

    def in_steps(self, moves: Moves, substeps: int) -> Outcome:
        """As the model's statement has it."""
        if self.draft.integrator in EXPLICIT:
            return self._advance(moves, equal_steps(self.draft.integrator, substeps), FLOATS)
        stride = self._stride(moves, self.draft.integrator, substeps)

        def integrate(_: Any, points: Floats) -> tuple[Floats, Flags]:
            for _step in range(substeps):
                points = stride(points, 1 / substeps)
            return points, np.zeros(points.shape[1], bool)

        return self._advance(moves, integrate, FLOATS)

    def accurately(self, moves: Moves, tolerance: float) -> Outcome:
        if self.draft.integrator in EXPLICIT:
            return self._advance(moves, adaptive(tolerance), _UP_TO_THE_EDGE)
        stride, tolerance = self._stride(moves, "stiff", 1, _UP_TO_THE_EDGE), max(tolerance, STIFF_TOLERANCE)
        return self._advance(moves, lambda _, points: by_halving(stride, points, tolerance), FLOATS)

    def _stride(self, moves: Moves, integrator: str, substeps: int, arithmetic: Rules = FLOATS) -> Stride:
        """Only the exponential needs to know its length beforehand. The cost moves as in `_advance`."""
        share = number(1) / substeps if integrator == "exact" else variable(SHARE)
        if (integrator, share) not in self._strides:
            draft, step = replace(self.draft, integrator=integrator), self.statement.step or ZERO
            running = draft.running_cost.expr if draft.running_cost else ZERO
            states, cost = one_step(draft, step * share, running)
            self._strides[integrator, share] = Program([*states, cost])
        program, inputs, names = (
            self._strides[integrator, share],
            self._values(moves),
            [self.names[at] for at in self.moving],
        )
        steady = evaluate(self._flows[-1], inputs)

        def stride(points: Floats, length: Any) -> Floats:
            self.work += len(program) + OVERHEAD
            ends = _rows(
                program, inputs | dict(zip(names, points, strict=False)) | {SHARE: length}, points.shape[1], arithmetic
            )
            ends[-1] += points[-1] - steady * length
            return ends

        return stride

    def has_rates(self, moves: Moves) -> Flags:
        return ~np.isnan(_rows(Program(self._flows), self._values(moves), len(moves.stages)).sum(axis=0))

    def _advance(self, moves: Moves, integrator: Integrator, arithmetic: Rules) -> Outcome:
        values, count = self._values(moves), moves.states.shape[1]
        inputs = values | dict(zip(self._held_names, self._held.run(FLOATS, values), strict=True))
        names = [self.names[row] for row in self.moving]
        # The running cost's first value is paid at the start, so that a constant in it cannot loosen a tolerance.
        steady = _rows(self._rates, inputs, count, arithmetic)[-1]

        def slope(points: Floats) -> Floats:
            self.work += len(self._rates) + len(points) + OVERHEAD
            inputs.update(zip(names, points, strict=False))
            slopes = _rows(self._rates, inputs, count, arithmetic)
            slopes[-1] -= steady
            return slopes

        ends, unsettled = integrator(slope, np.vstack([moves.states[self.moving], steady]))
        states, rules = np.empty_like(moves.states), _rows(self._rules, values, count)
        states[self.moving], states[self._held_rows] = ends[:-1], _rows(self._nexts, values, count)
        cost, accrued = self._sign * (rules[0] + ends[-1]), self._sign * (ends[-1] - steady)
        return Outcome(states, cost, accrued, rules[1:], unsettled)

    def rules(self, moves: Moves) -> tuple[Floats, Floats]:
        """The stage cost without the running cost, and the constraints."""
        found = _rows(self._rules, self._values(moves), moves.states.shape[1])
        return self._sign * found[0], found[1:]

    def ending(self, states: Floats, starts: Floats) -> tuple[Floats, Floats]:
        """The terminal cost and constraints."""
        moves = Moves(np.array(self.statement.horizon), states, states[:0], starts)
        found = _rows(self._ending, self._values(moves), states.shape[1])
        return self._sign * found[0], found[1:]

    def extreme_stages(self) -> list[int]:
        """Where each piece of data in the rates is largest and smallest."""
        data = self._data(np.arange(self.statement.horizon))
        variables = frozenset().union(*(one.names for one in self._flows)) - data.keys()
        pieces = (np.abs(np.nan_to_num(evaluate(one, data))) for one in _hoisted(self._flows, variables)[1].values())
        return list(dict.fromkeys(int(stage) for piece in pieces for stage in (piece.argmax(), piece.argmin())))

    def _data(self, stages: Ints) -> dict[str, Any]:
        return {**{name: one.floats[stages] for name, one in self.statement.series.items()}, "t": stages + 0.0}

    def _values(self, moves: Moves) -> dict[str, Any]:
        values = self._data(moves.stages)
        values.update(zip(self.names, moves.states, strict=True))
        values.update(zip(self.control_names, moves.controls, strict=False))
        values.update((start_name(self.names[row]), moves.starts[row]) for row in self._started)
        return values


def _rows(program: Program, inputs: Mapping[str, Any], count: int, arithmetic: Rules = FLOATS) -> Floats:
    rows = np.empty((len(program.outputs), count))
    for row, value in enumerate(program.run(arithmetic, inputs)):
        rows[row] = value
    return rows


def _hoisted(roots: Sequence[Node], names: Collection[str]) -> tuple[list[Node], dict[str, Node]]:
    """The roots with a new input for each largest part that varies but not with `names`; and those parts."""
    parts: dict[Node, str] = {}
    done: dict[Node, Node] = {}

    def restated(node: Node) -> Node:
        if node in done or not node.names:
            return done.get(node, node)
        return variable(parts.setdefault(node, f"{len(parts)}{HELPER_MARK}"))

    for node in walk(roots):
        if not node.names.isdisjoint(names):
            done[node] = rebuilt(node, [restated(one) for one in node.args])
    return [restated(root) for root in roots], {name: part for part, name in parts.items()}
