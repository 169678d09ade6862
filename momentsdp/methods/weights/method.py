"""Relax finite controls to weights, solve that with Ipopt, and make plans of the solution."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import count, islice

import numpy as np

from momentsdp.arrays import Flags, Floats, Ints
from momentsdp.engine.buckets import bucket_sweep
from momentsdp.engine.method import WAIT, Declined, Fork, Method, Slices, Standing, Work
from momentsdp.errors import TooLargeError
from momentsdp.local.candidates import LocalSolver
from momentsdp.local.decisions import Decisions
from momentsdp.local.descent import FAR, NEAR, ROUGH
from momentsdp.local.rollout import joined
from momentsdp.local.shooting import Solution
from momentsdp.local.tabu import Judge, tabu_search
from momentsdp.methods.weights.beam import steered_beam
from momentsdp.methods.weights.convexification import Weights
from momentsdp.methods.weights.diving import FEASIBLE, dive
from momentsdp.methods.weights.mixed import MixedSearch
from momentsdp.methods.weights.regulator import Regulator
from momentsdp.methods.weights.rounding import Rounder, Style
from momentsdp.options import Options
from momentsdp.problem.choices import FEW_CHOICES
from momentsdp.problem.problem import Problem
from momentsdp.problem.replay import Trajectory
from momentsdp.proof.ledger import Ledger


@dataclass(frozen=True)
class _Tuning:
    first_moves: int = 150_000  # of a beam; about what its calls to NumPy cost anyway
    most_moves: int = 4_000_000  # of a beam, which then takes under a second
    growth: float = 1.3  # from beam to beam
    most_choices: int = 1 << 13  # a stage, for a beam
    endings: int = 100  # of a beam, whose starts are set anew
    softness: tuple[float, float] = (-3.0, -0.3)  # powers of ten, of the gap to the relaxed cost for each stage
    widest_gap: float = 0.1  # of the cost's size; a wider one speaks of a poor plan, not of the model
    cells: tuple[float, float] = (0.6, 1.8)  # powers of ten, for each state of a beam
    worth_walking: float = 0.03  # a plan within this share of the gap above the incumbent is improved further
    poor_plan: float = 0.5  # of its cost, above the relaxed one
    last_seconds: float = 0.5  # are kept for submitting
    tabu_turns: int = 3  # on what a beam gives
    repeats: int = 4  # restarts without a better relaxed solution that leave them behind
    same_minimum: float = 1e-3  # of the cost


TUNING = _Tuning()
RELAXED = FAR._replace(tolerance=ROUGH.tolerance, iterations=100)
GOLDEN = (5**0.5 - 1) / 2
STYLES = (Style(), Style(0.0), Style(0.9, 1.0), Style(0.5, 0.3), Style(1.0, 5.0))


def _declines(problem: Problem, options: Options) -> str | None:
    if problem.most_choices == 1:
        return "no control is finite"
    if problem.horizon == 1 and problem.has_finite_controls_only and not problem.constraints:
        return "one stage with no constraints leaves nothing to round"
    return None


def _work(problem: Problem, ledger: Ledger) -> Slices:
    yield Work()
    try:
        search = _Relaxing(ledger)
    except TooLargeError as error:
        raise Declined(error) from None
    yield from search.slices()


METHOD = Method(
    "weights",
    "Plans, by relaxing finite controls to weights and rounding them",
    _declines,
    _work,
    is_endless=True,
    parts=("rounding", "restarts", "neighbourhoods", "flips"),
)


def round_once(ledger: Ledger) -> None:
    """One relaxed solve and one beam or dive, whatever the clock says."""
    with suppress(TooLargeError):
        _Relaxing(ledger).once()


class _Relaxing:
    """`root` is the best relaxed solution. Where continuous controls act at every stage, `search` solves for them."""

    def __init__(self, ledger: Ledger) -> None:
        self.ledger, self.problem, self.solver = ledger, ledger.problem, ledger.shared(LocalSolver)
        self.starts, self.decisions, self.random = (
            self.solver.starts,
            Decisions(ledger.problem),
            np.random.default_rng(0),
        )
        with ledger.clock.phase("compile"):
            self.weights = Weights(self.starts, self.decisions)
        self.rounder, self.judge = Rounder(ledger.problem, self.decisions, ledger.clock), Judge(self.starts)
        self.search: MixedSearch | None = None
        if self.starts.is_real.any(axis=1).sum() > len(self.judge.rows):
            if self.solver.descent is None:
                raise TooLargeError("the continuous controls cannot be solved for")
            self.search = MixedSearch(self.solver.descent, self.decisions)
        self.blank = self.starts.simulator.columns(self.starts.guess(0, self.random, None), self.starts.box)
        self.nothing_held = np.zeros_like(self.decisions.is_open), np.zeros(self.decisions.is_open.shape, np.intp)
        self.root: Solution | None = None
        self._roots = 0
        self._root_cost, self.repeats = np.inf, 0
        self.promising: list[Solution] = []
        self.start: Floats | None = None

    def slices(self) -> Slices:
        restarts = self._restarts()
        while self.root is None:
            next(restarts)
            yield Work(standing=self._promise())
        parts = [
            ("rounding", (Work(standing=self._promise()) for _ in self._on_root())),
            ("restarts", (Work(standing=self._standing()) for _ in restarts)),
            ("neighbourhoods", self._around_incumbent()),
        ]
        parts += [("flips", (Work() for _ in self._flips(self.search)))] if self.search else []
        yield Fork(parts, Work(standing=self._promise()))

    def _promise(self) -> Standing:
        """It leads while the plan is far above the relaxed cost, or is its own and still somewhat above."""
        ledger = self.ledger
        share = TUNING.worth_walking if ledger.tallies["weights"].plans else TUNING.poor_plan
        return "usual" if ledger.cost - self._root_cost < share * abs(ledger.cost) else "leading"

    def _standing(self) -> Standing:
        """Of the restarts. A free duration or size bends the dynamics, which makes for several relaxed minima."""
        if self.problem.stated.designs and not self.search and self.repeats <= 3 * TUNING.repeats:
            return "leading" if self._roots == 1 and self.repeats <= TUNING.repeats else "usual"
        return "behind" if self.repeats > TUNING.repeats or self._roots > 2 else "usual"

    def _restarts(self, most: int | None = None) -> Iterator[None]:
        """The relaxed model has local minima too. Each new one is rounded."""
        weights, seen = self.weights, list[float]()
        for point in islice(self._points(), most):
            found = weights.solve(point, RELAXED)
            cost = found.cost if found.miss <= FEASIBLE else found.merit
            self.repeats += 1
            if np.isfinite(cost) and all(abs(cost - one) > TUNING.same_minimum * abs(cost) for one in seen):
                seen.append(cost)
                if self.root is None or (found.miss > FEASIBLE, cost) < (self.root.miss > FEASIBLE, self._root_cost):
                    self._roots += 1
                    self.root, self._root_cost, self.start, self.repeats = found, cost, None, 0
                for style in STYLES[: 3 if self.search else 1] if cost < self.ledger.cost else ():
                    yield from self._try(self.rounder.round(weights.targets(found), style), found)
            yield

    def _points(self) -> Iterator[Floats]:
        """Where the relaxed model is started: from guesses, from sweeps, and from what other methods have found."""
        ledger, starts, rows, hints_seen = self.ledger, self.starts, self.judge.rows, 0
        can_sweep = len(rows) and not self.search and self.problem.most_choices <= FEW_CHOICES
        for turn in count():
            controls = starts.guess(
                turn, self.random, ledger.incumbent.controls if ledger.incumbent and turn % 4 == 3 else None
            )
            is_guess = True
            if turn % 3 == 2 and hints_seen < len(ledger.hints):
                controls, hints_seen, is_guess = ledger.hints[-1], len(ledger.hints), False
            elif can_sweep and turn % 5:
                controls, is_guess = self._swept(controls, turn), False
            point, states = self.weights.encoded(starts.plan(controls)), self.weights.shooting.state_count
            if is_guess and turn % 2 == 0:  # states that stay put lead to other minima than simulated ones
                point[:states, 1:] = point[:states, 1:2]
            yield point

    def _swept(self, controls: Floats, turn: int) -> Floats:
        """A coarse bucket sweep sees every basin, for one start: the next of an even spread that is not too dear."""
        rows, (held, picks), starts = self.judge.rows, self.nothing_held, self.starts
        shares = np.outer(GOLDEN ** np.arange(1, len(rows) + 1), turn + np.array([0, 1000, 2000, 3000])) % 1
        trials = np.repeat(controls[..., None], shares.shape[1], axis=2)
        trials[rows, 0] = starts.low[rows, :1] + (starts.high - starts.low)[rows, :1] * shares
        controls = trials[..., np.argmax(starts.simulator.run(trials, within=starts.box).cost < self._root_cost)]
        found = bucket_sweep(
            self.problem,
            lambda stage: self.decisions.choices(stage, controls[:, stage], held[:, stage], picks[:, stage]),
            max(TUNING.first_moves // (self.problem.horizon * self.problem.usual_choices), 8),
            self.ledger.clock,
        )
        return found.plans[0] if found.plans else controls

    def _on_root(self) -> Iterator[None]:
        moves = float(TUNING.first_moves)
        while root := self.root:
            yield from self._complete(root, *self.nothing_held, moves)
            moves = min(moves * TUNING.growth, TUNING.most_moves) if root is self.root else TUNING.first_moves

    def once(self) -> None:
        for _ in self._restarts(1):
            pass
        for _ in self._complete(self.root, *self.nothing_held, TUNING.first_moves) if self.root else ():
            pass

    def _around_incumbent(self) -> Slices:
        """Set free a stretch of time, or a few decisions, and hold the rest of the incumbent."""
        while True:
            while (incumbent := self.ledger.incumbent) is None:
                yield WAIT
            yield Work()
            held, picks = ~self._part(), self.decisions.picks(incumbent.controls)
            point = self.weights.encoded(joined(incumbent.states, incumbent.controls))
            found = self.weights.solve(point, ROUGH, held, picks)
            if found.miss <= FEASIBLE and found.cost < incumbent.cost:
                yield from (Work() for _ in self._complete(found, held, picks, TUNING.first_moves))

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
        yield from self._beam(solution, held, picks, moves / combinations.sum())

    def _beam(self, solution: Solution, held: Flags, picks: Ints, width: float) -> Iterator[None]:
        ledger, random, stated, controls = self.ledger, self.random, self.problem.stated, self._controls(solution)
        if self.start is not None and not held.any():
            share = 1.0 if stated.periodic else random.uniform()
            controls[self.judge.rows, 0] += share * (self.start - controls[self.judge.rows, 0])
        is_cycle = bool(stated.periodic) and stated.starts.keys() <= {*stated.periodic, *stated.designs}
        size = abs(solution.cost) + solution.scales.cost
        gap = np.clip(ledger.cost - solution.cost, 1e-6 * solution.scales.cost, size)
        softness = min(gap, TUNING.widest_gap * size) / self.problem.horizon * 10 ** random.uniform(*TUNING.softness)
        plans = steered_beam(
            Regulator(self.weights, solution, softness, is_cycle and not held.any() and random.uniform() < 0.6),
            lambda stage: self.decisions.choices(stage, controls[:, stage], held[:, stage], picks[:, stage]),
            max(int(width), 4),
            10 ** random.uniform(*TUNING.cells),
            TUNING.endings,
            ledger.clock,
        )
        if plans is not None:
            self._take(plans, ledger.cost + TUNING.worth_walking * gap)
        yield

    def _controls(self, solution: Solution) -> Floats:
        return self.weights.plan(solution, self.blank)[self.problem.state_count :, :-1]

    def _try(self, picks: Ints, relaxed: Solution) -> Iterator[None]:
        if self.search is None:
            self._take(self.decisions.written(picks[..., None], self._controls(relaxed)), -np.inf)
        elif found := self.search.solve(picks, self.weights.plan(relaxed, self.blank)):
            self._offer(found)
            self.promising = sorted([*self.promising, found], key=lambda one: one.merit)[:10]
        yield

    def _take(self, plans: Floats, worth_walking: float) -> None:
        """The best of (controls, N, plans); if it is cheap enough, after a few turns of tabu search."""
        found = self.judge(plans)
        at = np.lexsort((found.cost, found.miss))[0]
        lowest, best = np.inf if found.miss[at] else found.cost[at], found.controls[..., at]
        if found.cost[at] < worth_walking and self.ledger.clock.remaining > TUNING.last_seconds:
            for cost, plan in islice(tabu_search(self.judge, self.decisions, best, self.random), TUNING.tabu_turns):
                if lowest <= cost < np.inf:
                    break
                lowest, best = (cost, plan) if cost < lowest else (lowest, best)
        if lowest < self.ledger.cost:
            self.start = best[self.judge.rows, 0]
            self.solver.improve(best) if len(self.judge.rows) else self.ledger.submit(best)

    def _offer(self, found: Solution) -> None:
        descent = self.solver.descent
        if descent and found.miss <= FEASIBLE and found.cost < self.ledger.cost:
            self.solver.offer(descent.solve(descent.plan_of(found), NEAR))

    def _flips(self, search: MixedSearch) -> Iterator[None]:
        searched: Trajectory | None = None
        while True:
            incumbent = self.ledger.incumbent
            if incumbent and (incumbent is not searched or not self.promising):
                point = joined(incumbent.states, incumbent.controls)
                current = search.solve(self.decisions.picks(incumbent.controls), point)
            else:
                current = self.promising.pop(0) if self.promising else None
            searched = incumbent
            for found in search.improve(current, self.random) if current else ():
                if self.ledger.incumbent is not searched and current and self.ledger.cost < current.merit:
                    break
                if found:
                    self._offer(current := found)
                    searched = self.ledger.incumbent
                yield
            yield
