"""How far a bound may lie below a plan's cost for the plan to count as optimal."""

import math
from functools import cached_property

import numpy as np

from momentsdp.algebra.affine import linear_terms
from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.nodes import ONE, ZERO
from momentsdp.search.choices import can_list
from momentsdp.stages.problem import PROBES, Box, Problem

# The gap is also held against this many times the part of the cost that a plan can change.
LENIENCE = 10
# A cost below this share of the unit is zero as far as a local solver can tell.
ZERO_COST = 1e-7


class Yardstick:
    """A gap is relative to the cost; to less, where a constant makes up most of it; and near zero, to a `unit`."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._costs = [
            (problem.stage_cost.expr, np.arange(problem.horizon)),
            (problem.terminal_cost.expr, np.array([problem.horizon])),
        ]

    @cached_property
    def constant(self) -> float:
        """The sum of the terms that hold no variable."""
        total = 0.0
        for cost, stages in self._costs:
            part = linear_terms([cost], self.problem.names)[0].get(ONE, ZERO)
            total += np.broadcast_to(evaluate(part, self.problem.data(stages)), stages.shape).sum()
        return total if math.isfinite(total) else 0.0

    @cached_property
    def width(self) -> float:
        """At least the difference between any two plans' costs."""
        box, total = self.problem.declared_box(), 0.0
        for cost, stages in self._costs:
            low, high = self.problem.boxes(box, stages).range_of(cost)
            total += np.broadcast_to(high - low, stages.shape).sum()
        return float(total)

    @cached_property
    def unit(self) -> float:
        """How much the smallest term of the costs varies over the variables' usual sizes; at most 1."""
        problem, declared, least = self.problem, self.problem.declared_box(), 1.0
        reach = problem.extreme[:, None]
        usual = Box(*(np.clip(end, declared.lower, declared.upper) for end in (-reach, reach)))
        for cost, stages in self._costs:
            terms = [
                factor * atom for atom, factor in linear_terms([cost], problem.names)[0].items() if atom is not ONE
            ]
            probed = stages[np.linspace(0, len(stages) - 1, PROBES).astype(int)]
            spans = [np.max(high - low) for low, high in problem.boxes(usual, probed).ranges_of(terms)]
            least = min([least, *(span for span in spans if span > 1e-100)])
        return float(least)

    def size(self, cost: float, bound: float) -> float:
        """What the gap between the two must be small against."""
        size = min(abs(cost), LENIENCE * abs(cost - self.constant), LENIENCE * self.width)
        return max(size, self.unit) if self._is_zero(cost, bound, size) else size

    def gap(self, cost: float, bound: float) -> float:
        """As reported: relative to the cost itself."""
        size = max(abs(cost), self.unit) if self._is_zero(cost, bound, abs(cost)) else abs(cost)
        return 0.0 if bound >= cost else (cost - bound) / (size or self.unit)

    def _is_zero(self, cost: float, bound: float, size: float) -> bool:
        """A relative gap means nothing there. A search needs no floor, and neither does a bound that clears zero."""
        clears_zero = bound > 0 if size == abs(cost) else bound > self.constant and size < LENIENCE * self.width
        return size <= ZERO_COST and not can_list(self.problem) and not clears_zero and size <= ZERO_COST * self.unit
