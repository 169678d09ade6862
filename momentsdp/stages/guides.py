"""Lower bounds on the cost to go, which order and prune a search."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce

import numpy as np

from momentsdp.arrays import Flags, Floats
from momentsdp.stages.problem import Box, Problem


class Guide(ABC):
    bound: float
    """At most the cost of every plan; -inf if nothing is known."""

    @abstractmethod
    def cost_to_go(self, stage: int, states: Floats, errors: Floats | None = None) -> Floats:
        """For states, one per column, that a plan can be in at a stage from 1 to N.

        It holds for every exact state within `errors` of the given floats.
        """


def tail_sums(terms: Floats) -> Floats:
    """The sum of terms[t:] for each t, rounded down."""
    backwards = terms[::-1]
    with np.errstate(invalid="ignore"):
        sums = np.cumsum(backwards)
        # Knuth's two-sum gives the exact error of each addition, so a long horizon loses no digits.
        before = np.append(0, sums[:-1])
        taken = sums - before
        lost = np.nan_to_num((before - (sums - taken)) + (backwards - taken))
        slack = 2.0**-51 * (np.cumsum(np.abs(lost)) * len(terms) + np.abs(sums) * (np.cumsum(lost != 0) > 0))
        return np.where(np.isfinite(sums), sums + np.cumsum(lost) - slack, np.fmax(sums, -np.inf))[::-1]


class StageGuide(Guide):
    """From a lower bound on each stage's cost; it cannot tell states apart."""

    def __init__(self, lowest: Floats) -> None:
        self._tails = tail_sums(lowest)
        self.bound = float(self._tails[0])

    def cost_to_go(self, stage: int, states: Floats, errors: Floats | None = None) -> Floats:
        return np.full(states.shape[1], self._tails[stage])


class BoxGuide(Guide):
    """No plan worth finding leaves the box."""

    bound = -np.inf

    def __init__(self, problem: Problem, box: Box) -> None:
        self._problem, self._box = problem, box

    def cost_to_go(self, stage: int, states: Floats, errors: Floats | None = None) -> Floats:
        lower, upper = (ends[: len(states), stage, None] for ends in (self._box.lower, self._box.upper))
        return np.where(within_bounds(self._problem, states, lower, upper, errors), -np.inf, np.inf)


def within_bounds(
    problem: Problem, states: Floats, lower: Floats, upper: Floats, errors: Floats | None = None
) -> Flags:
    """Whether each state may lie between the bounds. Angles wrap, so they always do."""
    inside = np.ones(states.shape[1], bool)
    for column in np.flatnonzero(~problem.angle[: len(states)]):
        error = 0.0 if errors is None else errors[column]
        inside &= (states[column] + error >= lower[column]) & (states[column] - error <= upper[column])
    return inside


class BestOf(Guide):
    def __init__(self, guides: Sequence[Guide]) -> None:
        self._guides = guides
        self.bound = max(guide.bound for guide in guides)

    def cost_to_go(self, stage: int, states: Floats, errors: Floats | None = None) -> Floats:
        return reduce(np.fmax, (guide.cost_to_go(stage, states, errors) for guide in self._guides))
