"""How far a plan with continuous controls may miss a constraint. Nothing here grows with the plan's own size."""

from functools import cached_property
from typing import Any

import numpy as np

from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.nodes import ONE, ZERO
from momentsdp.arithmetic.rounding import error_name, evaluate_with_error
from momentsdp.arrays import Floats, Ints
from momentsdp.frontend.algebra.affine import linear_terms
from momentsdp.frontend.model.statement import Constraint, Interval, Variable
from momentsdp.problem.frozen import Frozen, Jump, frozen
from momentsdp.problem.problem import Box, Problem
from momentsdp.problem.variable_bounds import NoPlan, rough_reach_of
from momentsdp.resources import Clock

# A variable's feasibility tolerance: this share of its span up to a span of 1, a far smaller share of any span, and a
# few last places.
FEASIBILITY_TOLERANCE, SPAN_TOLERANCE, LAST_PLACES = 1e-9, 1e-12, 4


class Tolerance:
    """A miss is allowed if it is tiny beside the data, and moving each variable by its tolerance explains it.

    No jump is crossed to explain it. `looseness` is the size of the allowed misses, in feasibility tolerances, and
    `reach` how many of those away they may still be felt, once they have added up over the stages.
    """

    looseness, reach = 1.0, 1e5

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self.problem, self._clock = problem, clock

    @cached_property
    def box(self) -> Box:
        try:
            return rough_reach_of(self.problem, self._clock).box
        except NoPlan:
            return self.problem.declared_box()

    @cached_property
    def continuous(self) -> list[str]:
        stated = self.problem.stated
        return [one.name for one in (*stated.states, *stated.controls) if not one.finite and not _is_integer(one)]

    @cached_property
    def formulas(self) -> tuple[Frozen, Frozen]:
        """A stage's constraints, next values and cost; and the constraints and the cost at t = N."""
        stated = self.problem.stated
        running = [*stated.constraints, *(state.next for state in stated.states), stated.stage_cost]
        terminal = [*stated.terminal_constraints, stated.terminal_cost]
        return frozen(*(one.expr for one in running)), frozen(*(one.expr for one in terminal))

    @cached_property
    def open_jumps(self) -> list[list[Jump]]:
        """Of the `formulas`, those that a continuous variable can cross."""
        return [
            [jump for jump in group.jumps if not jump.argument.names.isdisjoint(self.continuous)]
            for group in self.formulas
        ]

    @cached_property
    def feasibility(self) -> Floats:
        """The feasibility tolerance of each column; 0 for one that is finite or integer."""
        problem = self.problem
        span = np.minimum(self.box.upper.max(axis=1) - self.box.lower.min(axis=1), problem.extreme)
        size = np.minimum(span, problem.typical)
        shares = FEASIBILITY_TOLERANCE * np.minimum(size, 1) + SPAN_TOLERANCE * size
        return (shares + LAST_PLACES * np.spacing(problem.typical)) * np.isin(problem.names, self.continuous)

    def for_domain(self, variable: Variable, stage: int, column: int) -> float:
        """A finite state has the tolerance of the continuous variables that move it."""
        if variable.name in self.continuous:
            return float(self.feasibility[column])
        movers = [self.problem.column_of.get(name) for name in self.problem.stated.states[column].next.expr.names]
        return float(sum(self.feasibility[mover] for mover in movers if mover is not None))

    def for_constraint(self, constraint: Constraint, stages: Ints, columns: Floats) -> Floats:
        """`columns` are the plan's values at these stages."""
        problem, ((expr,), jumps) = self.problem, frozen(constraint.expr)
        moving = expr.names.intersection(self.continuous)
        if not moving:
            return np.zeros(len(stages))
        values = problem.values(stages, columns)
        held = {jump.name: evaluate(jump.node, values) for jump in jumps}
        exact_names = problem.exact_names.union(held)
        held |= {error_name(name): self.feasibility[problem.column_of[name]] for name in moving}
        explained = np.nan_to_num(evaluate_with_error(expr, values | held, exact_names)[1], posinf=0)
        data = self.data_size(constraint, stages)
        # With no data to go by, the plan's own size must not widen the test through the rounding of its terms.
        usual = problem.values(stages, problem.extreme) | held
        widest = 1e3 * np.nan_to_num(evaluate_with_error(expr, usual, held)[1], nan=np.inf)
        return np.minimum(explained, np.where(data > 0, FEASIBILITY_TOLERANCE * data, widest))

    def data_size(self, constraint: Constraint, stages: Ints) -> Floats:
        """The size of the terms that hold no variable."""
        (terms,) = linear_terms([constraint.expr], self.problem.names)
        size = np.abs(evaluate(terms.get(ONE, ZERO), self.problem.data(stages)))
        return np.broadcast_to(np.nan_to_num(size), stages.shape)


class StatedTolerance(Tolerance):
    """A share of the larger of 1 and each rule's own scale, as other solvers' plans need.

    The scale is the size of the rule's data, or how far its value can vary if that is less.
    """

    def __init__(self, problem: Problem, clock: Clock, share: float) -> None:
        super().__init__(problem, clock)
        self.share, self.looseness, self.reach = share, max(share / FEASIBILITY_TOLERANCE, 1.0), np.inf

    def for_domain(self, variable: Variable, stage: int, column: int) -> float:
        domain, scale = variable.domain, 0.0
        if isinstance(domain, Interval) and not domain.integer:
            ends = [abs(end) for end in (domain.lower[stage], domain.upper[stage]) if np.isfinite(end)]
            scale = min(max(ends, default=0), self.box.upper[column].max() - self.box.lower[column].min())
        return self.share * max(scale, 1)

    def for_constraint(self, constraint: Constraint, stages: Ints, columns: Floats) -> Any:
        if frozen(constraint.expr).exprs[0].names.isdisjoint(self.continuous):
            return np.zeros(len(stages))
        low, high = self.problem.boxes(self.box, stages).range_of(constraint.expr)
        return self.share * np.maximum(np.minimum(self.data_size(constraint, stages), high - low), 1)


def _is_integer(variable: Variable) -> bool:
    return isinstance(variable.domain, Interval) and variable.domain.integer
