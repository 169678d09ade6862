"""For a model with no plan: which of its limits cannot hold together, and which plan breaks them least."""

import logging
import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from momentsdp.arithmetic.nodes import ZERO, add, where
from momentsdp.errors import MomentSDPError, SolverError
from momentsdp.frontend.model.statement import Statement
from momentsdp.frontend.passes.fixing import Fixed, by_stage_table
from momentsdp.frontend.passes.loosening import Limit, first_stages, loosened, with_limits
from momentsdp.frontend.passes.penalties import miss_of
from momentsdp.options import Options
from momentsdp.portfolio.driver import INTERRUPTED, drive
from momentsdp.portfolio.open_ranges import problem_of
from momentsdp.problem.problem import Problem
from momentsdp.problem.replay import Trajectory
from momentsdp.proof.gaps import GapScale
from momentsdp.proof.ledger import Ledger
from momentsdp.resources import Clock, TimeUp
from momentsdp.status import Status

# The cost only breaks ties between plans that miss the limits equally.
TIE_BREAK = 1e-6
# A move is needed even when the time is up.
LEAST_SECONDS, MOST_SECONDS = 0.05, 2.0

Member = tuple[int, int]
"""A stage, and a place in the list of limits."""


class Conflict(NamedTuple):
    """Unless it `is_minimal`, the time ran out or a solve was undecided, and some members may be needless."""

    members: list[tuple[Limit, int]]
    is_minimal: bool


@contextmanager
def _unlogged() -> Iterator[None]:
    def nothing(_: logging.LogRecord) -> bool:
        return False

    logging.getLogger("momentsdp").addFilter(nothing)
    try:
        yield
    finally:
        logging.getLogger("momentsdp").removeFilter(nothing)


def _solved(statement: Statement, options: Options, seconds: float) -> Ledger:
    clock = Clock(None if math.isinf(seconds) else max(seconds, 0))
    ledger = Ledger(problem_of(statement, clock, keeps_ties=False), options, clock)
    with _unlogged():
        drive(ledger)
    if INTERRUPTED in ledger.notes:
        raise KeyboardInterrupt
    return ledger


class _Search:
    def __init__(self, statement: Statement, fixed: Fixed | None, options: Options, clock: Clock) -> None:
        loose, self.limits = loosened(statement, fixed)
        self.loose = replace(
            loose,
            stage_cost=replace(loose.stage_cost, expr=ZERO),
            terminal_cost=replace(loose.terminal_cost, expr=ZERO),
        )
        self.options, self.clock, self.is_decided = Options(threads=options.threads), clock, True

    def fails(self, members: list[Member]) -> bool:
        """Only where that is proved."""
        if not members:
            return False
        self.clock.check()
        masks = {at: np.zeros(self.loose.horizon + 1, bool) for _, at in members}
        for stage, at in members:
            masks[at][stage] = True
        horizon, status = min(max(members)[0] + 1, self.loose.horizon), Status.UNKNOWN
        limits = (self.limits[at]._replace(stages=mask) for at, mask in masks.items())
        with suppress(MomentSDPError, TimeUp):  # outside its limits a formula may have no value
            part = with_limits(first_stages(self.loose, horizon), limits)
            status = _solved(part, self.options, self.clock.remaining / 3).status
        self.is_decided &= status != Status.UNKNOWN
        return status == Status.INFEASIBLE

    def shortest_failing(self, members: list[Member], kept: list[Member]) -> int:
        """How many of these, from the first on, fail with those that are kept. All of them are known to."""
        holding, failing, step = -1, len(members), 1
        while failing - holding > 1:
            count = min(holding + step, (holding + failing) // 2)
            if self.fails(kept + members[:count]):
                failing = count
            else:
                holding, step = count, step * 2 if kept else len(members)
        return failing


def conflict_of(statement: Statement, fixed: Fixed | None, options: Options, clock: Clock) -> Conflict:
    """The statement has no plan that keeps the `fixed` cells.

    The first member is the one that ends the shortest failing run of limits, in the order of their stages. Each further
    one ends the shortest run back from there that fails with those found so far, so the conflict stays near its end.
    """
    search = _Search(statement, fixed, options, clock)
    rest = sorted((stage, at) for at, one in enumerate(search.limits) for stage in np.flatnonzero(one.stages).tolist())
    found: list[Member] = []
    try:
        rest = rest[: search.shortest_failing(rest, [])]
        found, rest = rest[-1:], rest[-2::-1]
        while rest := rest[: search.shortest_failing(rest, found)]:
            found.append(rest.pop())
    except (TimeUp, KeyboardInterrupt):
        search.is_decided = False
    return Conflict([(search.limits[at], stage) for stage, at in sorted(found + rest)], search.is_decided)


def least_breach(problem: Problem, options: Options, clock: Clock) -> Trajectory:
    """A plan that keeps the dwell times, and misses the other limits least, each measured by its own size."""
    stated = problem.stated
    loose, limits = loosened(stated)
    dwells = {one for dwell in stated.dwells for one in dwell.constraints}
    hard = [one for one in limits if one.constraints[0] in dwells]
    counters = {one.name: one for one in stated.states if any(one.name in dwell.states for dwell in stated.dwells)}
    sizes = dict(zip(problem.names, problem.typical.tolist(), strict=True))
    weight = float(f"{problem.sign * TIE_BREAK / (GapScale(problem, Clock()).unit or 1):.2g}")
    staged, final = [weight * stated.stage_cost.expr], [weight * stated.terminal_cost.expr]
    for limit in limits:
        for rule in () if limit.constraints[0] in dwells else limit.constraints:
            miss = miss_of(rule) / float(f"{max([sizes.get(name, 0) for name in rule.expr.names], default=0) or 1:.2g}")
            staged += [where(by_stage_table("holds", limit.stages), miss, ZERO)] * bool(limit.stages[:-1].any())
            final += [miss] * bool(limit.stages[-1])
    soft = replace(
        with_limits(loose, hard),
        maximize=False,
        states=tuple(counters.get(one.name, one) for one in loose.states),
        dwells=stated.dwells,
        stage_cost=replace(stated.stage_cost, expr=add(*staged)),
        terminal_cost=replace(stated.terminal_cost, expr=add(*final)),
    )
    options = Options(gap=1e-3, threads=options.threads)
    seconds = min(max(clock.remaining / 2, LEAST_SECONDS), MOST_SECONDS)
    for horizon, allowed in ((stated.horizon, seconds), (min(2, stated.horizon), MOST_SECONDS), (1, math.inf)):
        with suppress(MomentSDPError, TimeUp):
            ledger = _solved(first_stages(soft, horizon), options, allowed)
            if plan := ledger.incumbent:
                own = len(problem.control_columns) - len(plan.controls)  # those that only name a member to reach
                return replace(plan, controls=np.pad(plan.controls, ((0, max(own, 0)), (0, 0))))
    raise SolverError("no move has a value from this state: every control leads to a formula that has none")
