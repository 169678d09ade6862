"""One move in exact arithmetic, with everything that it breaks."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arithmetic import exact
from momentsdp.arithmetic.exact import Exact, arb, sign
from momentsdp.arithmetic.nodes import Node
from momentsdp.arithmetic.numbers import Numbers
from momentsdp.arithmetic.program import Rules, program_of
from momentsdp.arithmetic.shadowing import with_shadowing
from momentsdp.errors import ModelError
from momentsdp.frontend.model.statement import Constraint, FiniteSets, Formula, Interval, Statement, Variable
from momentsdp.frontend.model.undefined import undefined_error
from momentsdp.problem.members import nearest_members


class Miss(NamedTuple):
    """A constraint, or a variable's domain, that fails by `amount`. `nearest` is the domain's nearest value."""

    rule: Constraint | Variable
    amount: float
    nearest: Exact = None


class ExactMove(NamedTuple):
    """`undefined` is the first formula without a value."""

    states: list[Exact]
    cost: Exact
    misses: list[Miss]
    undefined: Formula | None


def _amount(difference: Exact) -> float:
    return max(abs(exact.to_float(difference)), math.ulp(0))


class ExactStage:
    """Lives inside `exact.settled`, at one precision."""

    def __init__(self, statement: Statement, rules: Rules) -> None:
        self.statement, self.rules = statement, with_shadowing(rules)
        self.names = [name for one in (*statement.states, *statement.controls) for name in one.names]
        self._formulas = {
            False: [*statement.constraints, *(state.next for state in statement.states), statement.stage_cost],
            True: [*statement.terminal_constraints, statement.terminal_cost],
        }
        self._programs = {
            key: program_of(tuple(one.expr for one in formulas)) for key, formulas in self._formulas.items()
        }
        self._meanings: dict[tuple[int, float], Exact] = {}
        self._stage, self._data = -1, dict[str, Exact]()
        self._members: dict[tuple[int, int], dict[float, Exact]] = {}

    def initial(self) -> list[Exact]:
        return [exact.constant(state.initial) for state in self.statement.states]

    def meaning(self, written: Any, value: float) -> Exact:
        """The exact number behind a float; `written` is as in `Numbers`."""
        key = id(written), value
        if key not in self._meanings:
            self._meanings[key] = exact.constant(written[value]) if value in written else exact.decimal(value)
        return self._meanings[key]

    def controls(self, floats: Sequence[float]) -> list[Exact]:
        """For as many floats as the statement has control columns, or more."""
        values = iter(floats)
        return [
            self.meaning(one.domain.written, next(values))
            if isinstance(one.domain, FiniteSets)
            else exact.decimal(next(values))
            for one in self.statement.controls
            for _ in one.names
        ]

    def data(self, stage: int) -> dict[str, Exact]:
        if stage != self._stage:
            self._stage, self._data = stage, {"t": exact.fmpq(stage)}
            for name, series in self.statement.series.items():
                self._data[name] = self._entry(series, stage)
        return self._data

    def _entry(self, series: Numbers, stage: int) -> Exact:
        value = float(series.floats[stage])
        return None if math.isnan(value) else self.meaning(series.written, value)

    def move(self, stage: int, states: Sequence[Exact], controls: Sequence[Exact] = ()) -> ExactMove:
        """At t = N there are no controls and no next states."""
        terminal = stage == self.statement.horizon
        inputs = {**self.data(stage), **dict(zip(self.names, [*states, *controls], strict=False))}
        values, formulas = self._programs[terminal].run(self.rules, inputs), self._formulas[terminal]
        constraints = self.statement.terminal_constraints if terminal else self.statement.constraints
        misses = [
            Miss(one, _amount(value))
            for one, value in zip(constraints, values, strict=False)
            if value is not None and (sign(value) != 0 if one.equality else sign(value) < 0)
        ]
        following = values[len(constraints) : -1]
        for column, (state, value) in enumerate(zip(self.statement.states, following, strict=False)):
            if value is not None:
                nearest, distance = self.nearest(state, stage + 1, value)
                if distance:
                    misses.append(Miss(state, distance, nearest))
                else:
                    following[column] = nearest
        undefined = next((one for one, value in zip(formulas, values, strict=True) if value is None), None)
        return ExactMove(following, values[-1], misses, undefined)

    def nearest(self, variable: Variable, stage: int, value: Exact) -> tuple[Exact, float]:
        """The nearest point of a scalar's domain, and the distance to it: 0 only if the value is inside."""
        domain = variable.domain
        if isinstance(domain, FiniteSets):
            member = self._member(variable, domain, stage, value)
            apart = value - member
            if variable.angle and sign(apart):
                turn = 2 * arb.pi()
                apart -= turn * exact.floor(apart / turn + exact.fmpq(1, 2))
            return member, _amount(apart) if sign(apart) else 0.0
        if not isinstance(domain, Interval):
            return value, 0.0
        rough = float(value) if type(value) is arb else exact.to_float(value)
        blur = 2 * float(value.rad()) + 4 * math.ulp(rough) if type(value) is arb else 0.0
        for side, ends, formula in ((1, domain.lower, domain.exact[0]), (-1, domain.upper, domain.exact[1])):
            end = float(ends[stage])
            is_clear = side * rough - blur > side * end  # rounding keeps order
            if (
                math.isfinite(end)
                and not is_clear
                and side * sign(value - (wall := self._end(formula, end, stage))) < 0
            ):
                return wall, _amount(value - wall)
        if domain.integer and sign(value - (whole := exact.floor(value + exact.fmpq(1, 2)))):
            return whole, _amount(value - whole)
        return value, 0.0

    def _end(self, formula: Node | None, end: float, stage: int) -> Exact:
        return exact.decimal(end) if formula is None else program_of((formula,)).run(self.rules, self.data(stage))[0]

    def _member(self, variable: Variable, domain: FiniteSets, stage: int, value: Exact) -> Exact:
        known = self._members.setdefault((id(domain), int(domain.index[stage])), {})
        rough = exact.to_float(value)
        if rough not in known:
            members = domain.at(stage)[:, 0]
            index = nearest_members(members, np.float64(np.nan_to_num(rough)), variable.angle)[0]
            known[rough] = self.meaning(domain.written, float(members[index]))
        return known[rough]

    def fault(
        self, stage: int, states: Sequence[Exact], controls: Sequence[Exact], move: ExactMove
    ) -> ModelError | None:
        """A formula without a value is an error in the model, unless the move is not allowed anyway."""
        states_left = zip(self.statement.states, move.states, strict=False)
        if move.undefined is None or move.misses or any(one.integrated and value is None for one, value in states_left):
            return None
        point = {**self.data(stage), **dict(zip(self.names, [*states, *controls], strict=False))}
        return undefined_error(move.undefined, {name: exact.to_float(value) for name, value in point.items()})
