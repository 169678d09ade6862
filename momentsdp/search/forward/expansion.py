"""Try every choice from a stage's states, a chunk at a time, and write the promising moves into a layer."""

import math
import sys
import time
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from momentsdp.arithmetic import exact
from momentsdp.arithmetic.kernel import Deferred
from momentsdp.arithmetic.program import Rules
from momentsdp.arrays import Floats
from momentsdp.model.statement import FiniteSets
from momentsdp.resources import Clock
from momentsdp.search.forward.expansion_loop import Chunk, ExpansionLoop, LoopPlan, plan_of
from momentsdp.search.forward.layer import COST, SCORE, Layer, lowest_places, rounded_down
from momentsdp.search.forward.tuning import TUNING
from momentsdp.stages.exact_stage import ExactStage
from momentsdp.stages.guides import Guide
from momentsdp.stages.problem import Problem
from momentsdp.stages.transitions import bounded_moves, terminal_lows


class Expanded(NamedTuple):
    """The number of moves written, and their least score. `lost` bounds the plans whose arithmetic failed.

    `errors` is at least each state's error in any of them. `fresh` is as in `BoundedMoves`, the largest of each row.
    """

    kept: int
    least: float
    lost: float
    errors: Sequence[float]
    fresh: Sequence[float]


@lru_cache(maxsize=64)
def _deferred_loop(plan: LoopPlan) -> Deferred[ExpansionLoop]:
    """Equal formulas are one object, so a model that is loaded again, or given other data, finds its code here."""
    return Deferred(plan.operations)


class _Route:
    """How the stages before the last, or the last, are expanded."""

    def __init__(self, problem: Problem, guide: Guide | None) -> None:
        self.formulas = () if guide is None else guide.formulas or ()
        self.plan = plan_of(problem, self.formulas, is_last=guide is None)
        self.code = _deferred_loop(self.plan) if self.plan else None
        self.tables = [(one.table.ctypes.data, one.table.strides[0]) for one in self.formulas]

    def loop(self, now: bool = False) -> ExpansionLoop | None:
        plan = self.plan
        return None if plan is None or self.code is None else self.code.get(lambda: ExpansionLoop(plan), now)

    def charge(self, seconds: float) -> None:
        if self.plan and self.code and self.plan.operations <= TUNING.most_fused_operations:
            self.code.spent += seconds


class Expansion:
    """With `only_ends`, just the cheapest moves of the last stage are wanted. Threads may call `expand` at once."""

    def __init__(self, problem: Problem, guide: Guide, cutoff: float, only_ends: bool, clock: Clock) -> None:
        self._problem, self._guide, self._clock, self._only_ends = problem, guide, clock, only_ends
        self._cutoff = min(cutoff, sys.float_info.max)
        self._routes = _Route(problem, guide), _Route(problem, None)

    def compile(self) -> None:
        """Without waiting for the search to prove long."""
        for route in self._routes:
            route.loop(now=True)

    def expand(self, chunk: Chunk, into: Layer, at: int) -> Expanded:
        """There must be room for every move of the chunk, from the column `at` on."""
        self._clock.check()
        is_last = chunk.stage + 1 == self._problem.horizon
        route, size = self._routes[is_last], into.dimension
        loop = route.loop()
        if loop and (done := loop.run(self._problem, chunk, route.tables, self._cutoff, into, at)):
            kept, summary = done
            found = Expanded(kept, -summary[0], math.inf, summary[1 : 1 + size], summary[1 + size :])
        else:
            began = time.perf_counter()
            found = self._move(chunk, into, at)
            route.charge(time.perf_counter() - began)
            loop = None
        if loop is None or not loop.is_scored:
            found = self._score(chunk.stage + 1, found, into, at)
        if is_last and self._only_ends and found.kept > TUNING.ends:
            into.keep(at, lowest_places(into.rows[SCORE, at : at + found.kept], TUNING.ends))
            # No dearer end can be among the cheapest of all, so it does not matter which chunks come to see this.
            self._cutoff = min(self._cutoff, float(into.rows[SCORE, at : at + TUNING.ends].max()))
            return found._replace(kept=TUNING.ends)
        return found

    def _move(self, chunk: Chunk, into: Layer, at: int) -> Expanded:
        """The moves that may be allowed, without scores."""
        problem, (stage, now, first, count, options, carried) = self._problem, chunk
        part, lost, size = slice(first, first + count), math.inf, into.dimension
        found = bounded_moves(problem, stage, now.states[:, part], now.errors[:, part], options)
        if len(found.lost):
            _raise_if_undefined(problem, stage, now.states[:, first + found.lost[0]], options[:, found.lost_choice[0]])
            lost = float(now.score[first + found.lost].min())
        rows, links = (one[:, at : at + len(found.cost)] for one in (into.rows, into.links))
        with np.errstate(all="ignore"):
            for column, bound, fresh in zip(problem.drifting, carried, found.fresh, strict=False):
                np.fmin(found.errors[column], bound + fresh, out=found.errors[column])
            rows[COST] = rounded_down(now.cost[part][found.origin] + found.cost)
        rows[:size], rows[size:COST] = found.states, found.errors
        links[0], links[1] = first + found.origin, found.choice
        errors, fresh = (one.max(axis=1, initial=0).tolist() for one in (found.errors, found.fresh))
        return Expanded(len(found.cost), -math.inf, lost, errors, fresh)

    def _score(self, stage: int, found: Expanded, into: Layer, at: int) -> Expanded:
        """Score the moves, and drop those past the cutoff."""
        rows, size, began = into.rows[:, at : at + found.kept], into.dimension, time.perf_counter()
        arrival, is_end = (rows[:size], rows[size:COST]), stage == self._problem.horizon
        with np.errstate(all="ignore"):
            ahead = terminal_lows(self._problem, *arrival) if is_end else self._guide.cost_to_go(stage, *arrival)
            score = np.fmax(rounded_down(rows[COST] + ahead), -np.inf, out=rows[SCORE])
        promising = score <= self._cutoff
        kept = found.kept if promising.all() else into.keep(at, np.flatnonzero(promising))
        if is_end or self._routes[0].formulas:
            self._routes[is_end].charge(time.perf_counter() - began)
        return found._replace(kept=kept, least=float(score[:kept].min(initial=np.inf)))


def _raise_if_undefined(problem: Problem, stage: int, state: Floats, choice: Floats) -> None:
    """Only a state on sets and lattices is known well enough to blame the model."""
    if problem.drifting:
        return

    def fault(rules: Rules) -> Exception | None:
        step = ExactStage(problem.stated, rules)
        states = [
            step.meaning(one.domain.written, value)
            if isinstance(one.domain, FiniteSets)
            else exact.fmpq(round(value * steps), steps)
            for one, steps, value in zip(problem.states, problem.denominators, state.tolist(), strict=True)
        ]
        controls = step.controls(choice.tolist())
        return step.fault(stage, states, controls, step.move(stage, states, controls))

    if np.abs(state).max(initial=0) * max(problem.denominators, default=0) < 2**50 and (error := exact.settled(fault)):
        raise error
