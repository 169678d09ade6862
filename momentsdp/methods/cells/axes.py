"""Which columns of a problem are the axes of its cells. Nothing here loads Numba."""

from functools import cached_property

import numpy as np

from momentsdp.arithmetic.nodes import ONE
from momentsdp.arrays import Flags
from momentsdp.frontend.algebra.affine import linear_terms
from momentsdp.frontend.model.statement import Interval
from momentsdp.methods.cells.periods import Period, period_of
from momentsdp.problem.problem import Box, Problem
from momentsdp.problem.variable_bounds import HUGE

# The cells that a given accuracy needs grow exponentially with the axes that must be cut.
MOST_CUT_AXES = 6
MOST_AXES = 12
MOST_MODES = 16
MOST_CHOICES = 256
# Building affine forms writes the substeps out. That cannot be paused, and takes half a minute for 50,000 operations.
MOST_OPERATIONS, TOO_LONG = 12_000, "a stage has too many operations to enclose"


class Axes:
    """`states` are the state columns, the `moving` continuous ones first; the others are modes, which are exact.

    `sliding` and `switched` are the columns of the continuous and of the finite controls.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        finite, controls = problem.finite[: problem.state_count], problem.control_columns
        self.states, self.moving = np.argsort(finite, kind="stable"), int((~finite).sum())
        self.sliding, self.switched = controls[~problem.finite[controls]], controls[problem.finite[controls]]

    @property
    def may_be_few(self) -> bool:
        """A quick test, which reads no formula."""
        problem = self.problem
        return (
            0 < self.moving <= MOST_AXES - len(self.sliding)
            and problem.state_count - self.moving <= MOST_MODES
            and problem.most_choices <= MOST_CHOICES
        )

    @property
    def are_few(self) -> bool:
        return self.may_be_few and self.bent.sum() + self.steering <= MOST_CUT_AXES

    def can_start(self, box: Box) -> bool:
        """Whether the box bounds the continuous controls. The states need no bounds."""
        columns = self.sliding[~self.problem.angle[self.sliding]]
        return bool((np.abs([box.lower[columns], box.upper[columns]]) < HUGE).all())

    @property
    def steering(self) -> int:
        """The number of continuous controls, but for the starts, which are chosen only once."""
        return sum(self.problem.names[one] not in self.problem.stated.starts.values() for one in self.sliding)

    @cached_property
    def periods(self) -> dict[int, Period]:
        """By axis. After t = 0 the cells hold these states wrapped into the period around 0."""
        states = (self.problem.states[column] for column in self.states[: self.moving])
        return {axis: period for axis, state in enumerate(states) if (period := period_of(self.problem, state))}

    @cached_property
    def tilted(self) -> Flags:
        """The moving states that may have a costate: those that never wrap."""
        return ~self.problem.angle[self.states[: self.moving]] & ~np.isin(np.arange(self.moving), [*self.periods])

    @cached_property
    def bent(self) -> Flags:
        """The moving states in which the cost to go can be other than affine. A sum that only adds up is not one."""
        problem = self.problem
        states = [problem.states[column] for column in self.states[: self.moving]]
        names = {name for one in (*problem.constraints, *problem.terminal_constraints) for name in one.expr.names}
        roots = [problem.stage_cost.expr, problem.terminal_cost.expr, *(one.next.expr for one in states)]
        for terms in linear_terms(roots, problem.names):
            names.update(name for atom in terms if atom is not ONE and atom.op != "input" for name in atom.names)
        for one in states:
            if not isinstance(one.domain, Interval) or np.isfinite([one.domain.lower[1:], one.domain.upper[1:]]).any():
                names.add(one.name)
        for _ in states:
            names.update(name for one in states if one.name in names for name in one.next.expr.names)
        return np.array([one.name in names for one in states])
