"""How far a bound may lie below a plan's cost for the plan to count as optimal.

    cost - bound  <=  gap * min(|cost|,  LENIENCE |cost - constant|,  max(LENIENCE |cost - lowest|, unit)).

The scale on the right is raised to the `unit` where it is zero, and to what floats can resolve where terms cancel.
"""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np

from momentsdp.arithmetic.exact import rounded
from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.nodes import ONE, Node, walk
from momentsdp.frontend.algebra.affine import linear_terms
from momentsdp.problem.choices import can_list
from momentsdp.problem.problem import PROBES, Box, Problem
from momentsdp.problem.variable_bounds import NoPlan, rough_reach_of
from momentsdp.resources import Clock, TimeUp

# The gap is also held against this many times the part of the cost that a plan can change.
LENIENCE = 10
# A cost below this share of the unit is zero as far as a local solver can tell.
ZERO_COST = 1e-7
# At the default gap, these shares of the cost ask for twelve digits, and for fifteen.
RESOLUTION, LAST_PLACES = 1e-6, 1e-9


class GapScale:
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
            return rough_reach_of(self.problem, self._clock).box
        return self.problem.declared_box()

    @cached_property
    def constant(self) -> float:
        return self._constant_in(self.problem.declared_box(from_initial=False))

    def _constant_in(self, box: Box) -> float:
        """The sum of the terms that hold no variable, with the linear ones as near to zero as their ranges allow."""
        problem, total = self.problem, 0.0
        nearest = np.clip(0.0, box.lower, box.upper)
        for cost, stages in self._costs:
            data = problem.data(stages)
            for atom, factor in linear_terms([cost], problem.names)[0].items():
                at = nearest[problem.column_of[atom.payload], stages] if atom.op == "input" else float(atom is ONE)
                if np.any(at):
                    total += np.broadcast_to(at * evaluate(factor, data), stages.shape).sum()
        return float(total) if math.isfinite(total) else 0.0

    @cached_property
    def lowest(self) -> float:
        """The least that a plan can cost, by intervals. It finds a constant that hides in a shifted variable.

        Where a term has no least value, the constant on the variables' reach does.
        """
        lows = ((self.problem.boxes(self._box, stages).range_of(cost).low, stages) for cost, stages in self._costs)
        total = float(sum(np.broadcast_to(low, stages.shape).sum() for low, stages in lows))
        return total if total > -math.inf else self._constant_in(self._box)

    @cached_property
    def _least_terms(self) -> tuple[float, float]:
        """How much the smallest term of the costs varies, over the variables' reach or usual sizes.

        A wide range inflates that, so it is held to the term's constant factor or to 1. An open range has no usual size
        to trust, so in the second figure the factor alone counts there.
        """
        problem, box = self.problem, self._box
        reach = np.where(box.upper - box.lower <= 2 * problem.extreme[:, None], np.inf, problem.extreme[:, None])
        usual = Box(*(np.clip(end, box.lower, box.upper) for end in (-reach, reach)))
        return self._least_terms_on(usual) or self._least_terms_on(box) or (1.0, 1.0)

    def _least_terms_on(self, part: Box) -> tuple[float, float] | None:
        """None if no term varies there."""
        problem, box, least, strict = self.problem, self._box, math.inf, math.inf
        is_open = np.isinf(box.upper - box.lower).any(axis=1) & ~problem.angle
        open_names = {name for name, flag in zip(problem.names, is_open, strict=True) if flag}
        for cost, stages in self._costs:
            terms = [
                factor * atom for atom, factor in linear_terms([cost], problem.names)[0].items() if atom is not ONE
            ]
            probed = stages[np.linspace(0, len(stages) - 1, PROBES).astype(int)]
            for term, (low, high) in zip(terms, problem.boxes(part, probed).ranges_of(terms), strict=True):
                is_fixed = np.isfinite(high) & (high - low <= 1e-14 * np.abs(high))  # such a term only rounds
                if (span := np.max(np.where(is_fixed, 0, high - low))) > 0:
                    least = min(least, span, max(factor := _factor(term), 1.0))
                    strict = min(strict, least, math.inf if open_names.isdisjoint(term.names) else factor)
        return (float(least), float(strict)) if least < math.inf else None

    @property
    def unit(self) -> float:
        return min(self._least_terms[1], 1.0)

    def rough_size(self, cost: float, bound: float) -> float:
        """At least `size`, and found without a pass over the horizon."""
        size = min(abs(cost), LENIENCE * abs(cost - self.constant))
        return self._resolvable(max(size, self.unit) if self._is_zero(cost, bound, size) else size, cost)

    def size(self, cost: float, bound: float) -> float:
        """What the gap between the two must be small against."""
        size, above = self.rough_size(cost, bound), LENIENCE * abs(cost - self.lowest)
        return size if size <= above else self._resolvable(min(size, max(above, self.unit)), cost)

    def _resolvable(self, size: float, cost: float) -> float:
        """Where large terms happen to cancel at the optimum, no bound can be as close as what is left of them."""
        if size >= RESOLUTION * abs(cost) or can_list(self.problem):
            return size
        least, strict = self._least_terms
        return max(size, min(RESOLUTION * abs(cost), strict), min(LAST_PLACES * abs(cost), least))

    def allows(self, cost: float, bound: float, gap: float) -> bool:
        return cost <= bound or all(cost - bound <= gap * size(cost, bound) for size in (self.rough_size, self.size))

    def is_coarse(self, cost: float, gap: float) -> bool:
        """Whether finite plans that are more than the gap apart can round to this one float."""
        place = math.ulp(cost)
        return can_list(self.problem) and place > gap * self.size(cost, cost) and place > gap * self.unit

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


def _factor(term: Node) -> float:
    """The size of the product of a term's constant factors."""
    sizes: dict[Node, np.float64] = {}
    with np.errstate(all="ignore"):
        for node in walk([term]):
            parts = [sizes[one] for one in node.args] if node.names else []
            if not node.names:
                sizes[node] = np.abs(np.float64(rounded(node)[0]))
            elif node.op in ("mul", "div"):
                sizes[node] = parts[0] * parts[1] if node.op == "mul" else parts[0] / parts[1]
            else:
                sizes[node] = parts[0] ** (node.payload or 1) if node.op in ("neg", "power") else np.float64(1)
    return float(sizes[term]) if 0 < sizes[term] < np.inf else 1.0
