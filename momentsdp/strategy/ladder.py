"""Solve a model whose controls are all finite, by ever wider sweeps under ever stronger relaxations.

Each step is predicted to cost a few times the ones before it, so no step wastes much, whichever of search
and relaxation turns out to be the one that pays.
"""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from momentsdp.backends.base import Limits
from momentsdp.relaxations.base import Relaxation
from momentsdp.relaxations.joint.layout import lowest_order
from momentsdp.relaxations.joint.split import Split
from momentsdp.relaxations.outcome import Outcome
from momentsdp.search.paths import count_plans, list_controls
from momentsdp.search.sweep import SECONDS_PER_STAGE, finite_choices, sweep, tie_tolerance, widest, width_for
from momentsdp.stages.envelope import NoPlan, declared_lowest, find_envelope
from momentsdp.stages.guides import BestOf, BoxGuide, Guide, StageGuide
from momentsdp.stages.replay import replay, replay_from_guess
from momentsdp.strategy.choice import uses_marginal
from momentsdp.strategy.run import Run, Solved

FIRST_SECONDS = 0.05
SECOND_SECONDS = 0.5
GROWTH = 5
BEAM_WIDTH = 200
EXTRA_ORDERS = 3
LONGEST_RELAXATION = 600
# The marginal relaxation may hold the plan itself; the joint one is a guide, which needs fewer digits.
LIMITS = {"marginal": Limits(prefer_vertex=True), "joint": Limits(tolerance=1e-7)}
MOST_LISTED_ENTRIES = 100_000_000


class Ladder:
    def __init__(self, run: Run) -> None:
        self.run, self.problem, self.options = run, run.problem, run.options
        self.choices = finite_choices(self.problem)
        self.widest = widest(self.problem, self.options.all_plans)
        self._swept = 0  # the widest sweep under the present guides
        self.guides: dict[str, Guide] = {"stages": StageGuide(declared_lowest(self.problem, run.clock))}
        run.raise_bound(self.guides["stages"].bound, "intervals")

    @property
    def is_done(self) -> bool:
        run = self.run
        return run.is_closed and (run.best is None or not self.options.all_plans or run.tie_count is not None)

    def climb(self, given: Solved | None) -> None:
        run, rungs = self.run, self._rungs()
        is_long = self.problem.horizon * SECONDS_PER_STAGE > SECOND_SECONDS
        if given:
            self._use(*given)
        elif not (is_long and uses_marginal(self.problem, self.options)):
            self._sweep(self._width(FIRST_SECONDS))
        if not given and (self.options.names_a_relaxation or is_long) and (rung := next(rungs, None)):
            self._use(rung, run.solve(rung, LIMITS[rung.kind]))
        effort, patience, rung = SECOND_SECONDS, 1, None
        while not self.is_done:
            if self._swept < self.problem.most_states <= self._width(GROWTH * effort):
                self._sweep(int(self.problem.most_states))  # sure to be complete, and no dearer than the next step
                continue
            rung = rung or next(rungs, None)
            at_widest = self._width(effort) >= self.widest
            allowance = min(effort / patience + LONGEST_RELAXATION * at_widest, run.clock.remaining)
            if rung and rung.size.seconds <= allowance:
                gap, bound = run.cost - run.bound, run.bound
                self._use(rung, run.solve(rung, LIMITS[rung.kind]))
                paid = rung.kind == "marginal" or not math.isfinite(gap) or run.bound - bound > 0.25 * gap
                patience, rung = 1 if paid else GROWTH, None
            elif at_widest and self._swept >= self.widest:
                run.note(f"The search reached its memory limit of {self.widest:,} states a stage.")
                return
            elif self._swept >= self._width(effort):
                effort *= GROWTH
                continue
            if not self.is_done:
                self._sweep(self._width(effort))

    def _width(self, seconds: float) -> int:
        return min(self.widest, width_for(self.problem, seconds, self.problem.most_choices))

    def _rungs(self) -> Iterator[Relaxation]:
        """Relaxations, the cheaper first; each is only sized here, and built if it is solved."""
        problem, options = self.problem, self.options
        if has_marginal := uses_marginal(problem, options):
            yield self.run.marginal()
        if options.relaxation == "marginal":
            return
        asked = options.names_a_relaxation and not has_marginal
        first = options.order or lowest_order(problem)
        split, ceiling = None, math.inf
        for order in [first] if options.order else range(first, first + EXTRA_ORDERS + 1):
            if split is None or self.run.cost < ceiling - 0.3 * (self.run.cost - self.guides["stages"].bound):
                split, ceiling = self._split(), self.run.cost
            if split is not None:
                yield from self._joints(split, order, asked and order == first)

    def _split(self) -> Split | None:
        run = self.run
        run.announce("bounding the states")
        try:
            with run.clock.phase("compile"):
                envelope = find_envelope(self.problem, run.clock, ceiling=run.ceiling)
                split = Split(self.problem, envelope.box, run.clock)
                self.guides["box"] = BoxGuide(self.problem, envelope.box)
                self.guides["stages"] = StageGuide(envelope.lowest)
                run.raise_bound(self.guides["stages"].bound, "intervals")
                _ = split.whole
                return split
        except NoPlan:
            if run.best is None:
                run.raise_bound(math.inf, "intervals")
            return None

    def _joints(self, split: Split, order: int, asked: bool) -> Sequence[Relaxation]:
        with self.run.clock.phase("compile"), suppress(NoPlan):
            if asked:
                return [split.relaxation(order)]
            # With only finite states, splitting by them all is this very search, as a slower linear program.
            found = split.alternatives(order, 0 if self.problem.finite.all() else 4 * SECOND_SECONDS)
            return [relaxation for relaxation in found if len(relaxation.layout.continuous)]
        return []

    def _use(self, relaxation: Relaxation, outcome: Outcome) -> None:
        run = self.run
        if outcome.x is not None and relaxation.kind == "marginal":
            with run.clock.phase("search"):
                states, controls = next(relaxation.suggestions(outcome.x, np.random.default_rng(0)))
                run.offer(replay_from_guess(self.problem, states, controls))
        if outcome.guide is None or outcome.certified is None:
            return
        # Evaluating a guide is much of a sweep's work, so a stronger one replaces the weaker.
        if "relaxation" not in self.guides or outcome.certified > self.guides["relaxation"].bound:
            self.guides["relaxation"], self._swept = outcome.guide, 0
            if not self.is_done:
                self._sweep(min(BEAM_WIDTH, self._width(SECOND_SECONDS)))

    def _sweep(self, width: int) -> None:
        if width <= self._swept:
            return
        run, problem, ties = self.run, self.problem, self.options.all_plans
        margin = float(tie_tolerance(problem, abs(run.cost))) if run.best else 0.0
        cutoff = run.cost + (1e3 * margin if ties else -margin)

        def on_bound(stage: int, bound: float) -> None:
            if stage < problem.horizon:
                run.raise_bound(min(bound, cutoff) - float(tie_tolerance(problem, abs(bound))), "search")
            run.announce(f"searching stage {stage} of {problem.horizon}, up to {width:,} states")

        with run.clock.phase("search"):
            found = sweep(
                problem, BestOf([*self.guides.values()]), self.choices, width, cutoff, ties, run.clock, on_bound
            )
            self._swept = width
            complete = found.floor > found.cost + tie_tolerance(problem, abs(found.cost)) or found.floor == math.inf
            room = max(1, MOST_LISTED_ENTRIES // (problem.horizon * len(problem.names)))
            most = min(self.options.max_plans, room) if ties else 1
            plans = replay(problem, list_controls(found, self.choices, most)) if len(found.ends) else []
        if len(found.ends) and not plans:
            # Only states merged within rounding can part ways like this; their plan proves nothing.
            run.note("A plan from the search failed its replay: the model is too sensitive to rounding.")
            return
        run.offer(min(plans, key=lambda plan: plan.cost, default=None))
        if ties and plans:
            run.tied, run.tie_count = plans, count_plans(found) if complete else None
        if found.floor >= min(found.cost, cutoff):
            run.bound, run.proof = run.cost, "search"
        else:
            run.raise_bound(found.floor - float(tie_tolerance(problem, abs(found.floor))), "search")
