"""How far a bound may lie below a plan's cost for the plan to count as optimal."""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from momentsdp.algebra.affine import linear_terms
from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.nodes import ONE, ZERO
from momentsdp.resources import Clock, TimeUp
from momentsdp.search.choices import can_list
from momentsdp.stages.envelope import NoPlan, reach_of
from momentsdp.stages.problem import PROBES, Box, Problem

# The gap is also held against this many times the part of the cost that a plan can change.
LENIENCE = 10
# A cost below this share of the unit is zero as far as a local solver can tell.
ZERO_COST = 1e-7


class Yardstick:
    """A gap is relative to the cost; to less, where a constant makes up most of it; and near zero, to a `unit`."""

    def __init__(self, problem: Problem, clock: Clock) -> None:
        self.problem, self._clock = problem, clock
        self._costs = [
            (problem.stage_cost.expr, np.arange(problem.horizon)),
            (problem.terminal_cost.expr, np.array([problem.horizon])),
        ]

    @cached_property
    def _box(self) -> Box:
        with suppress(NoPlan, TimeUp):
            return reach_of(self.problem, self._clock).box
        return self.problem.declared_box()

    @cached_property
    def constant(self) -> float:
        """The sum of the terms that hold no variable."""
        total = 0.0
        for cost, stages in self._costs:
            part = linear_terms([cost], self.problem.names)[0].get(ONE, ZERO)
            total += np.broadcast_to(evaluate(part, self.problem.data(stages)), stages.shape).sum()
        return total if math.isfinite(total) else 0.0

    @cached_property
    def lowest(self) -> float:
        """The least that a plan can cost, by intervals. It finds a constant that hides in a shifted variable."""
        lows = ((self.problem.boxes(self._box, stages).range_of(cost).low, stages) for cost, stages in self._costs)
        return float(sum(np.broadcast_to(low, stages.shape).sum() for low, stages in lows))

    @cached_property
    def unit(self) -> float:
        """How much the smallest term of the costs varies, over the variables' reach or usual sizes; at most 1."""
        problem, box, least = self.problem, self._box, 1.0
        reach = np.where(box.upper - box.lower <= 2 * problem.extreme[:, None], np.inf, problem.extreme[:, None])
        usual = Box(*(np.clip(end, box.lower, box.upper) for end in (-reach, reach)))
        for cost, stages in self._costs:
            terms = [
                factor * atom for atom, factor in linear_terms([cost], problem.names)[0].items() if atom is not ONE
            ]
            probed = stages[np.linspace(0, len(stages) - 1, PROBES).astype(int)]
            for low, high in problem.boxes(usual, probed).ranges_of(terms):
                span = np.max((high - low) * (high - low > 1e-14 * np.abs(high)))  # a fixed term has only its rounding
                least = min(least, span) if span > 1e-100 else least
        return float(least)

    def rough_size(self, cost: float, bound: float) -> float:
        """At least `size`, and found without a pass over the horizon."""
        size = min(abs(cost), LENIENCE * abs(cost - self.constant))
        return max(size, self.unit) if self._is_zero(cost, bound, size) else size

    def size(self, cost: float, bound: float) -> float:
        """What the gap between the two must be small against."""
        size, above = self.rough_size(cost, bound), LENIENCE * (cost - self.lowest)
        return size if size <= above else min(size, max(above, self.unit))

    def allows(self, cost: float, bound: float, gap: float) -> bool:
        return cost <= bound or all(cost - bound <= gap * size(cost, bound) for size in (self.rough_size, self.size))

    def gap(self, cost: float, bound: float) -> float:
        """As reported: relative to the cost itself."""
        if bound >= cost:
            return 0.0
        return (cost - bound) / (
            max(abs(cost), self.unit) if self._is_zero(cost, bound, abs(cost)) else abs(cost) or self.unit
        )

    def _is_zero(self, cost: float, bound: float, size: float) -> bool:
        """A relative gap means nothing there. A search needs no floor, and neither does a bound that clears zero."""
        clears_zero = bound > (0 if size == abs(cost) else self.constant)
        return size <= ZERO_COST and not can_list(self.problem) and not clears_zero and size <= ZERO_COST * self.unit
