"""For a model with no plan: which of its limits cannot hold together, and which plan breaks them least."""

import logging
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from itertools import groupby
from typing import NamedTuple

import numpy as np

from momentsdp.arithmetic.kernel import Kernel
from momentsdp.arithmetic.nodes import ZERO, add, where
from momentsdp.engine.buckets import Buckets
from momentsdp.errors import MomentSDPError, SolverError
from momentsdp.frontend.algebra.lattice import with_snaps
from momentsdp.frontend.model.statement import Statement
from momentsdp.frontend.passes.fixing import Fixed, by_stage_table
from momentsdp.frontend.passes.loosening import Limit, first_stages, loosened, with_limits
from momentsdp.frontend.passes.penalties import miss_of
from momentsdp.options import Options
from momentsdp.portfolio.driver import INTERRUPTED, drive
from momentsdp.portfolio.open_ranges import problem_of
from momentsdp.problem.choices import FEW_CHOICES, can_list, finite_choices
from momentsdp.problem.problem import Problem
from momentsdp.problem.replay import Trajectory
from momentsdp.problem.transitions import moves
from momentsdp.proof.gaps import GapScale
from momentsdp.proof.ledger import Ledger
from momentsdp.resources import Clock, TimeUp
from momentsdp.status import Status

# The cost only breaks ties between plans that miss the limits equally.
TIE_BREAK = 1e-6
# A move is needed even when the time is up.
LEAST_SECONDS, MOST_SECONDS = 0.05, 2.0

WIDTH = 300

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


class _Trials:
    """Two ways to tell whether some of a statement's limits cannot hold together."""

    def __init__(self, statement: Statement, fixed: Fixed | None, options: Options, clock: Clock) -> None:
        loose, self.limits = loosened(statement, fixed)
        free = {word: replace(getattr(loose, word), expr=ZERO) for word in ("stage_cost", "terminal_cost")}
        self.loose, self.options, self.clock = replace(loose, **free), Options(threads=options.threads), clock
        self.problem, self.is_decided = Problem(self.loose), True

    def surely_fails(self, members: list[Member]) -> bool:
        masks = {at: np.zeros(self.loose.horizon + 1, bool) for _, at in members}
        for stage, at in members:
            masks[at][stage] = True
        horizon, status = min(max(members)[0] + 1, self.loose.horizon), Status.UNKNOWN
        limits = (self.limits[at]._replace(stages=mask) for at, mask in masks.items())
        with suppress(MomentSDPError, TimeUp):  # outside its limits a formula may have no value
            part = with_limits(first_stages(self.loose, horizon), limits)
            status = _solved(part, self.options, self.clock.remaining / 8).status
        self.clock.check()
        self.is_decided &= status != Status.UNKNOWN
        return status == Status.INFEASIBLE

    def seems_to_fail(self, members: list[Member]) -> bool:
        """For few finite controls: whether a narrow sweep in floats finds no plan."""
        problem, choices, buckets = self.problem, finite_choices(self.problem), Buckets(self.problem, WIDTH)
        due = {stage: [at for _, at in group] for stage, group in groupby(sorted(members), lambda one: one[0])}
        states, last = problem.initial[:, None], max(due)
        for stage in range(last + 1):
            self.clock.check()
            found = moves(problem, stage, states, choices(stage)) if stage < problem.horizon else None
            points = np.vstack([states[:, found.origin], choices(stage)[:, found.choice]]) if found else states
            holds = np.ones(points.shape[1], bool)
            for at in due.get(stage, ()):
                for margin in self._margins[at](problem.values(stage, points)):
                    holds &= margin >= 0
            if not holds.any():
                return True
            if found and stage < last:
                states = found.states[:, holds]
                states = states[:, buckets.thin(states, np.zeros(states.shape[1]))]
        return False

    @cached_property
    def _margins(self) -> list[Kernel]:
        margins = ([-abs(one.expr) if one.equality else one.expr for one in limit.constraints] for limit in self.limits)
        return [Kernel(with_snaps(one, self.problem.lattices)) for one in margins]


def _narrowed(groups: list[list[Member]], fails: Callable[[list[Member]], bool]) -> Iterator[list[Member]]:
    """The members of ever fewer of these groups that fail together, until each group is needed.

    The first to be kept ends the shortest failing run of them, in the order of their stages. Each further one ends the
    shortest run back from there that fails with those kept so far, so that the conflict stays near its end.
    """
    kept: list[list[Member]] = []
    while groups:
        holding, step = -1 if kept else 0, 1
        while len(groups) - holding > 1:
            count = (holding + len(groups)) // 2
            if kept:  # the second tends to be near the first, and each later one near the last that was found
                count = min(holding + step, count) if len(kept) == 1 else max(len(groups) - step, count)
            if fails(members := sorted(one for group in kept + groups[:count] for one in group)):
                groups = groups[:count]
                yield members
            else:
                holding = count
            step *= 2
        kept, groups = kept + groups[-1:], groups[:-1] if kept else groups[-2::-1]


def conflict_of(statement: Statement, fixed: Fixed | None, options: Options, clock: Clock) -> Conflict:
    """The statement has no plan that keeps the `fixed` cells. That the conflict has none is proved by a solve.

    Whole stages go first: a state with only one of its limits can stray to where nothing is easy to prove.
    """
    trials = _Trials(statement, fixed, options, clock)
    found = sorted((t, at) for at, one in enumerate(trials.limits) for t in np.flatnonzero(one.stages).tolist())
    is_listed = can_list(trials.problem) and trials.problem.most_choices <= FEW_CHOICES
    try:
        for key in (lambda one: one[0], lambda one: one):
            groups, guess, trials.is_decided = [list(group) for _, group in groupby(found, key)], None, True
            if is_listed:
                with np.errstate(all="ignore"):
                    *_, guess = [found, *_narrowed(groups, trials.seems_to_fail)]
            if guess and (guess is found or trials.surely_fails(guess)):
                found = guess
                continue
            trials.is_decided = True
            for fewer in _narrowed(groups, trials.surely_fails):
                found = fewer
    except (TimeUp, KeyboardInterrupt):
        trials.is_decided = False
    return Conflict([(trials.limits[at], stage) for stage, at in found], trials.is_decided)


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
