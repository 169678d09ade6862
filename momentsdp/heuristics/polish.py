"""Hold a plan's finite decisions and improve its continuous controls locally."""

from collections.abc import Callable
from typing import Any

import numpy as np

from momentsdp.arithmetic.floats import FLOATS
from momentsdp.arithmetic.program import program_of
from momentsdp.arrays import Floats
from momentsdp.heuristics.local import Evaluation, LocalProblem
from momentsdp.model.statement import Interval
from momentsdp.relaxations.scaling import scale
from momentsdp.resources import Clock
from momentsdp.stages.members import settle_on_set
from momentsdp.stages.problem import Box, Problem
from momentsdp.stages.replay import clipped

# SLSQP's work grows with the cube of the number of variables, and a dense Jacobian with its square.
MOST_TO_MINIMISE = 600
MOST_TO_RESTORE = 3000


class Polisher:
    """The controls of the stages from `first` to before `last`, starting from a given state.

    Before the horizon, `closing` prices the state that the last of these stages leads to.
    """

    def __init__(
        self,
        problem: Problem,
        box: Box,
        controls: Floats,
        clock: Clock,
        state: Floats | None = None,
        first: int = 0,
        closing: Callable[[Floats], Floats] | None = None,
    ) -> None:
        self.problem, self.clock, self.closing = problem, clock, closing
        self.state = problem.initial if state is None else state
        self.stages = range(first, first + controls.shape[1])
        columns = problem.control_columns
        lower, upper = (ends[columns, first : self.stages.stop] for ends in (box.lower, box.upper))
        self.lower, self.upper = lower, upper
        self.controls = np.where(
            problem.finite[columns, None], controls, np.clip(np.nan_to_num(controls), lower, upper)
        )
        scaling = scale(problem, columns, lower, upper)
        self.free = scaling.free & ~problem.finite[columns, None]
        self.radius = scaling.radius[self.free]
        # Measured from the start, so that a start that is already best is returned to the last digit.
        self.origin = self.controls[self.free]
        self.local = LocalProblem(
            self._simulate, *((ends[self.free] - self.origin) / self.radius for ends in (lower, upper))
        )

    def restored(self) -> Floats:
        """The nearest controls that meet the constraints, if Newton's method finds them."""
        count = len(self.origin)
        with np.errstate(all="ignore"):
            return self._plan(self.local.restore(np.zeros(count))) if 0 < count <= MOST_TO_RESTORE else self.controls

    def minimised(self) -> Floats:
        count = len(self.origin)
        if not 0 < count <= MOST_TO_MINIMISE:
            return self.restored()
        with np.errstate(all="ignore"):
            return self._plan(self.local.restore(self.local.minimise(np.zeros(count))))

    def _plan(self, point: Floats) -> Floats:
        controls = self.controls.copy()
        values = self.origin + self.radius * point
        for ends in (self.lower[self.free], self.upper[self.free]):
            values = np.where(np.abs(values - ends) <= 1e-13 * self.radius, ends, values)
        controls[self.free] = np.clip(values, self.lower[self.free], self.upper[self.free])
        return clipped(self.problem, controls) if self.closing is None else controls

    def _simulate(self, points: Floats) -> Evaluation:
        self.clock.check()
        problem, count = self.problem, points.shape[1]
        controls = np.repeat(self.controls[..., None], count, axis=2)
        controls[self.free] = self.origin[:, None] + self.radius[:, None] * points
        rows: dict[bool, list[Any]] = {False: [], True: []}

        def charge(stage: int, columns: list[Any], terminal: bool) -> tuple[Any, list[Any]]:
            cost, constraints = problem.cost_and_constraints(terminal)
            movable = [one for one in constraints if problem.unknowns.occur_in(one.expr)]
            formulas = [cost, *movable, *(state.next for state in problem.states if not terminal)]
            found = program_of(tuple(one.expr for one in formulas)).run(FLOATS, problem.values(stage, columns))
            for constraint, value in zip(movable, found[1:], strict=False):
                rows[constraint.equality].append(value)
            return found[0], found[1 + len(movable) :]

        states, total = list(self.state), np.zeros(count)
        for position, stage in enumerate(self.stages):
            cost, states = charge(stage, [*states, *controls[:, position]], terminal=False)
            total += cost
            for column, state in enumerate(problem.states):
                if state.finite:
                    states[column] = settle_on_set(state, stage + 1, states[column])[0]
                elif isinstance(state.domain, Interval):
                    for sign, end in ((1, state.domain.lower[stage + 1]), (-1, state.domain.upper[stage + 1])):
                        rows[False] += [sign * (states[column] - end)] if np.isfinite(end) else []
        if self.closing is None or self.stages.stop == problem.horizon:
            total += charge(problem.horizon, states, terminal=True)[0]
        else:
            total += self.closing(_stacked(states, count))
        return Evaluation(np.nan_to_num(total, nan=1e300), _stacked(rows[False], count), _stacked(rows[True], count))


def _stacked(rows: list[Any], count: int) -> Floats:
    stacked = np.empty((len(rows), count))
    for target, row in zip(stacked, rows, strict=True):
        target[:] = row
    return stacked
