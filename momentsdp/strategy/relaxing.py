"""The step that relaxes finite controls to weights, solves that with Ipopt, and makes plans of the solution."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count, islice

import numpy as np

from momentsdp.arrays import Flags, Floats, Ints
from momentsdp.errors import TooLargeError
from momentsdp.heuristics.decisions import Decisions
from momentsdp.heuristics.descent import FAR, NEAR, ROUGH
from momentsdp.heuristics.diving import FEASIBLE, dive
from momentsdp.heuristics.mixed import MixedSearch
from momentsdp.heuristics.regulator import Regulator, guided_beam
from momentsdp.heuristics.rollout import joined
from momentsdp.heuristics.rounding import Rounder, Style
from momentsdp.heuristics.shooting import Solution
from momentsdp.heuristics.tabu import Judge, tabu_search
from momentsdp.heuristics.weights import Weights
from momentsdp.stages.replay import Trajectory
from momentsdp.strategy.candidates import local_solver
from momentsdp.strategy.pacing import FEW_CHOICES, by_turns, loading_seconds, paced
from momentsdp.strategy.run import Run
from momentsdp.strategy.step import Step, Work


@dataclass(frozen=True)
class _Tuning:
    first_moves: int = 100_000  # of a beam; about what its calls to NumPy cost anyway
    most_moves: int = 4_000_000  # of a beam, which then takes under a second
    growth: float = 1.3  # from beam to beam
    most_choices: int = 1 << 13  # a stage, for a beam
    endings: int = 100  # of a beam, whose starts are set anew
    softness: tuple[float, float] = (-2.5, 0.0)  # powers of ten, of the gap to the relaxed cost for each stage
    tabu_turns: int = 4  # on what a beam or a rounding gives
    same_minimum: float = 1e-4  # of the cost


TUNING = _Tuning()
STYLES = (Style(), Style(0.0), Style(0.9, 1.0), Style(0.5, 0.3), Style(1.0, 5.0))


def _work(run: Run) -> Work:
    problem = run.problem
    if problem.most_choices == 1 or (
        problem.horizon == 1 and problem.has_finite_controls_only and not problem.constraints
    ):
        return
    yield loading_seconds(problem)
    try:
        search = _Relaxing(run)
    except TooLargeError:
        return
    yield from paced(run, search.pieces(), lambda: False)


def _share(run: Run) -> float:
    return 1.0 if run.problem.has_finite_controls_only and run.problem.most_choices <= FEW_CHOICES else 5.0


STEP = Step("weights", _work, _share)


class _Relaxing:
    """`root` is the best relaxed solution. Where continuous controls act at every stage, `search` solves for them."""

    def __init__(self, run: Run) -> None:
        self.run, self.problem, self.solver = run, run.problem, local_solver(run)
        self.starts, self.decisions, self.random = self.solver.starts, Decisions(run.problem), np.random.default_rng(0)
        with run.clock.phase("compile"):
            self.weights = Weights(self.starts, self.decisions)
        self.rounder, self.judge = Rounder(run.problem, self.decisions, run.clock), Judge(self.starts)
        self.search: MixedSearch | None = None
        if self.starts.is_real.any(axis=1).sum() > len(self.judge.rows):
            if self.solver.descent is None:
                raise TooLargeError("the continuous controls cannot be solved for")
            self.search = MixedSearch(self.solver.descent, self.decisions)
        self.blank = self.starts.simulator.columns(self.starts.guess(0, self.random, None), self.starts.box)
        self.nothing_held = np.zeros_like(self.decisions.is_open), np.zeros(self.decisions.is_open.shape, np.intp)
        self.root: Solution | None = None
        self._root_cost = np.inf
        self.promising: list[Solution] = []
        self.start: Floats | None = None

    def pieces(self) -> Iterator[None]:
        restarts = self._restarts()
        while self.root is None:
            yield next(restarts)
        searches = [(restarts, 1.0), (self._on_root(), 1.0), (self._around_best(), 0.5)]
        yield from by_turns(self.run.clock, [*searches, *([(self._flips(self.search), 1.5)] if self.search else [])])

    def _restarts(self) -> Iterator[None]:
        """The relaxed model has local minima too. Each new one is rounded."""
        weights, starts, seen = self.weights, self.starts, list[float]()
        for turn in count():
            best = self.run.best.controls if self.run.best and turn % 4 == 3 else None
            point = weights.encoded(starts.plan(starts.guess(turn, self.random, best)))
            states = weights.shooting.state_count
            if turn % 2 == 0:  # a simulation may run away; states that stay put never do
                point[:states, 1:] = point[:states, 1:2]
            found = weights.solve(point, FAR._replace(tolerance=1e-6, iterations=150))
            cost = found.cost if found.miss <= FEASIBLE else found.merit
            if np.isfinite(cost) and all(abs(cost - one) > TUNING.same_minimum * abs(cost) for one in seen):
                seen.append(cost)
                if self.root is None or (found.miss > FEASIBLE, cost) < (self.root.miss > FEASIBLE, self._root_cost):
                    self.root, self._root_cost, self.start = found, cost, None
                if cost < self.run.cost:
                    for style in STYLES[: 3 if self.search else 1]:
                        yield from self._try(self.rounder.round(weights.targets(found), style), found)
            yield

    def _on_root(self) -> Iterator[None]:
        moves = float(TUNING.first_moves)
        while self.root:
            yield from self._complete(self.root, *self.nothing_held, moves)
            moves = min(moves * TUNING.growth, TUNING.most_moves)

    def _around_best(self) -> Iterator[None]:
        """Set free a stretch of time, or a few decisions, and hold the rest of the best plan."""
        while True:
            if best := self.run.best:
                held, picks = ~self._part(), self.decisions.picks(best.controls)
                point = self.weights.encoded(joined(best.states, best.controls))
                found = self.weights.solve(point, ROUGH, held, picks)
                if found.miss <= FEASIBLE and found.cost < best.cost - TUNING.same_minimum * abs(best.cost):
                    yield from self._complete(found, held, picks, TUNING.first_moves)
            yield

    def _part(self) -> Flags:
        (rows, horizon), random = self.decisions.is_open.shape, self.random
        is_chosen, is_during = np.ones(rows, bool), np.ones(horizon, bool)
        if rows > 1 and (horizon == 1 or self.problem.usual_choices > TUNING.most_choices or random.uniform() < 0.6):
            # Neighbours in a vector are often neighbours in the model.
            distance = np.abs(np.arange(rows) - random.integers(rows)) * random.uniform(random.choice([0, 1]), 1, rows)
            is_chosen[np.argsort(distance)[random.integers(1, min(rows, 8 if horizon > 1 else 13)) :]] = False
        else:
            is_during = np.abs(np.arange(horizon) - random.integers(horizon)) <= max(
                horizon * random.uniform(0.05, 0.3), 1
            )
        return is_chosen[:, None] & is_during

    def _complete(self, solution: Solution, held: Flags, picks: Ints, moves: float) -> Iterator[None]:
        """Decide what is not held: by a beam where a simulation can judge it, else by a dive."""
        combinations = np.where(held | ~self.decisions.is_open, 1.0, self.decisions.sizes[:, None]).prod(axis=0)
        if self.search or combinations.max() > TUNING.most_choices:
            style = STYLES[self.random.integers(len(STYLES))]
            for step in dive(self.weights, self.rounder, solution, style, held, picks):
                solution, rounded = step
                yield
            yield from self._try(rounded, solution)
            return
        controls = self._controls(solution)
        if self.start is not None and self.random.uniform() < 0.8:
            share = self.random.choice([1.0, self.random.uniform()])
            controls[self.judge.rows, 0] += share * (self.start - controls[self.judge.rows, 0])
        gap = min(self.run.cost - solution.cost, abs(solution.cost) + solution.scales.cost)
        softness = (
            max(gap, 1e-6 * solution.scales.cost) / self.problem.horizon * 10 ** self.random.uniform(*TUNING.softness)
        )
        plans = guided_beam(
            Regulator(self.weights, solution, softness),
            lambda stage: self.decisions.choices(stage, controls[:, stage], held[:, stage], picks[:, stage]),
            max(int(moves / combinations.sum()), 4),
            TUNING.endings,
            self.run.clock,
        )
        if plans is not None:
            found = self.judge(plans)
            yield from self._walk(found.controls[..., np.lexsort((found.cost, found.miss))[0]])
        yield

    def _controls(self, solution: Solution) -> Floats:
        return self.weights.plan(solution, self.blank)[self.problem.state_count :, :-1]

    def _try(self, picks: Ints, relaxed: Solution) -> Iterator[None]:
        if self.search is None:
            yield from self._walk(self.decisions.written(picks, self._controls(relaxed)))
        elif found := self.search.solve(picks, self.weights.plan(relaxed, self.blank)):
            self._offer(found)
            self.promising = sorted([*self.promising, found], key=lambda one: one.merit)[:10]
        yield

    def _walk(self, controls: Floats) -> Iterator[None]:
        """A few turns of tabu search, which go on while they gain."""
        lowest, best, idle = np.inf, controls, 0
        for cost, plan in islice(
            tabu_search(self.judge, self.decisions, controls, self.random), 10 * TUNING.tabu_turns
        ):
            lowest, best, idle = (cost, plan, 0) if cost < lowest else (lowest, best, idle + 1)
            if idle >= (1 if lowest < np.inf else TUNING.tabu_turns) or self.run.clock.remaining < 0.5:
                break
        if lowest < np.inf:
            self.start = best[self.judge.rows, 0]
        if lowest < self.run.cost:
            self.solver.improve(best) if len(self.judge.rows) else self.run.submit(best)
        yield

    def _offer(self, found: Solution) -> None:
        descent = self.solver.descent
        if descent and found.miss <= FEASIBLE and found.cost < self.run.cost:
            self.solver.offer(descent.solve(descent.plan_of(found), NEAR))

    def _flips(self, search: MixedSearch) -> Iterator[None]:
        searched: Trajectory | None = None
        while True:
            best = self.run.best
            if best and (best is not searched or not self.promising):
                current = search.solve(self.decisions.picks(best.controls), joined(best.states, best.controls))
            else:
                current = self.promising.pop(0) if self.promising else None
            searched = best
            for found in search.improve(current, self.random) if current else ():
                if self.run.best is not searched and current and self.run.cost < current.merit:
                    break
                if found:
                    self._offer(current := found)
                    searched = self.run.best
                yield
            yield
