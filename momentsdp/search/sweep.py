"""The forward search: all states of a stage at once, merged where equal and pruned on cost so far + V.

It keeps at most `width` states a stage and remembers the best score that it dropped. So the same sweep is a beam
search when the width binds, and a complete one when it does not.

Every state carries a bound on its rounding error, every cost is rounded down, and doubt keeps a move. So its bounds
hold for the exact model, but its cheapest path need not be a plan: `exact_sweep.py` settles what stays in doubt.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from momentsdp.arithmetic import exact
from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.program import Rules
from momentsdp.arithmetic.rounding import ROUNDING
from momentsdp.arrays import Floats, Ints
from momentsdp.model.statement import FiniteSets
from momentsdp.resources import Clock, memory_budget
from momentsdp.search.choices import Choices
from momentsdp.search.threads import in_order
from momentsdp.stages.exact_stage import ExactStage
from momentsdp.stages.guides import Guide
from momentsdp.stages.merging import distances, sort_into_groups, state_keys
from momentsdp.stages.problem import Problem
from momentsdp.stages.transitions import bounded_moves, stage_of, terminal_lows

CHUNK_MOVES = 1 << 15
SECONDS_PER_MOVE = 1.5e-7
SECONDS_PER_STAGE = 3e-4
MOST_MEMORY = 3 * 2**30
MOST_EDGES = 20_000_000
# Errors past this share of a state's size blur the search too much for it to prove anything.
BLURRED = 1e-7
GENERATOR_STAGES = 256
# Of the last stage, only so many of the cheapest ends are kept, unless all edges are wanted.
ENDS = 16
# Where sorting a stage merged next to nothing, so many stages after it are not sorted.
RARE_MERGES, UNSORTED_STAGES = 0.01, 5


class Edges(NamedTuple):
    """Moves into one stage: from a state of the stage before, by a choice, to a state, at no less than a cost."""

    origin: Ints
    choice: Ints
    node: Ints
    cost: Floats


class Candidates(NamedTuple):
    origin: Ints
    choice: Ints
    states: Floats
    errors: Floats
    cost: Floats
    score: Floats

    def take(self, index: Ints) -> "Candidates":
        return Candidates(*(field.take(index, axis=-1) for field in self))


@dataclass(frozen=True, eq=False)
class Sweep:
    """`trail[t]` has the origin and choice of the cheapest move to each state; `totals` end each of the last states.

    A plan under the cutoff that this sweep did not follow costs at least `floor` if the width cut it off, and at least
    `lost` if its arithmetic failed. `edges`, if asked for, are all the moves that it followed.
    """

    trail: list[tuple[Ints, Ints]]
    totals: Floats
    floor: float
    lost: float
    is_blurred: bool
    edges: list[Edges] | None = None
    ends: Floats | None = None

    @property
    def bound(self) -> float:
        """On the plans under the cutoff."""
        return min(self.floor, self.lost, float(self.totals.min(initial=np.inf)))


def width_for(problem: Problem, seconds: float, choices: int) -> int:
    """The width at which a sweep takes about this long."""
    return max(1, int(seconds / (SECONDS_PER_MOVE * problem.horizon * choices)))


def whole_moves(problem: Problem) -> tuple[float, float]:
    """At most how many states a stage, and how many moves in all, a sweep has if nothing is cut off."""
    states, most, total = 1.0, 1.0, 0.0
    for stage in range(min(problem.horizon, 64)):
        most, moves = max(most, states), states * (problem.usual_choices if stage else problem.most_choices)
        states, total = min(moves, problem.most_states), total + moves
    if problem.horizon > 64:
        most = problem.most_states
        total += (problem.horizon - 64) * most * problem.usual_choices
    return max(most, ENDS), total


def widest(problem: Problem) -> int:
    """The width at which the trail of all stages and one stage's working arrays fill the memory allowed."""
    per_state = 8 * problem.horizon + 100 * (2 * problem.state_count + 5)
    return max(1, min(MOST_MEMORY, memory_budget() // 2) // per_state)


def rounded_down(values: Floats) -> Floats:
    return values * (1 - np.copysign(ROUNDING, values))


def sweep(
    problem: Problem,
    guide: Guide,
    choices: Choices,
    width: int,
    cutoff: float,
    clock: Clock,
    keep_edges: bool = False,
    on_bound: Callable[[int, float], None] | None = None,
    threads: int | None = 1,
) -> Sweep:
    """Follow the plans that may cost at most `cutoff`. `on_bound` hears, stage by stage, a bound on them."""
    nothing = np.zeros(1, int)
    start = problem.initial[:, None], problem.initial_error[:, None]
    now = Candidates(nothing, nothing, *start, np.zeros(1), np.array([guide.bound]))
    frontier, drift = _Frontier(problem, width, keep_edges), _LinearDrift(problem)
    trail: list[tuple[Ints, Ints]] = []
    lost, is_blurred = np.inf, False
    for stage in range(problem.horizon):
        options = choices(stage)
        step = max(1, CHUNK_MOVES // options.shape[1])
        expand = partial(
            _expand, problem, guide, stage, now, options, drift, drift.carried(stage), cutoff, keep_edges, step
        )
        for candidates, given_up, fresh in in_order(expand, range(0, len(now.cost), step), threads):
            clock.check()
            lost, drift.fresh = min(lost, given_up), np.maximum(drift.fresh, fresh)
            frontier.add(candidates)
        now = frontier.close(now.cost)
        if len(now.cost) == 0:
            return Sweep([], np.zeros(0), frontier.floor, lost, is_blurred)
        drift.absorb(frontier.merged)
        size = np.abs(now.states[:, ::64]).max(axis=1) + problem.typical[: problem.state_count]
        is_blurred = is_blurred or bool((now.errors.max(axis=1) > BLURRED * size).any())
        trail.append((now.origin.astype(np.int32), now.choice.astype(np.int32)))
        if on_bound:
            on_bound(stage + 1, min(frontier.floor, lost, float(now.score.min())))
    ends = terminal_lows(problem, now.states, now.errors)
    with np.errstate(all="ignore"):
        totals = np.fmax(rounded_down(now.cost + ends), now.score)
    return Sweep(trail, totals, frontier.floor, lost, is_blurred, frontier.edges, ends)


def _expand(
    problem: Problem,
    guide: Guide,
    stage: int,
    now: Candidates,
    options: Floats,
    drift: "_LinearDrift",
    carried: Floats | None,
    cutoff: float,
    keep_ends: bool,
    count: int,
    first: int,
) -> tuple[Candidates, float, Floats | float]:
    """The promising moves from `count` states on from `first`; a bound on those that were lost; the fresh errors."""
    part, lost = slice(first, first + count), np.inf
    found = bounded_moves(problem, stage, now.states[:, part], now.errors[:, part], options)
    if len(found.lost):
        _raise_if_undefined(problem, stage, now.states[:, first + found.lost[0]], options[:, found.lost_choice[0]])
        lost = float(now.score[first + found.lost].min())
    if carried is not None:
        found.errors[drift.columns] = np.fmin(found.errors[drift.columns], (carried + found.fresh)[:, None])
    with np.errstate(all="ignore"):
        so_far = rounded_down(now.cost[part][found.origin] + found.cost)
        arrival = found.states, found.errors
        ahead = (
            terminal_lows(problem, *arrival) if stage + 1 == problem.horizon else guide.cost_to_go(stage + 1, *arrival)
        )
        score = np.fmax(rounded_down(so_far + ahead), -np.inf)
    candidates = Candidates(first + found.origin, found.choice, found.states, found.errors, so_far, score)
    promising = score <= min(cutoff, np.finfo(float).max)
    kept = candidates if promising.all() else candidates.take(np.flatnonzero(promising))
    if stage + 1 == problem.horizon and not keep_ends and len(kept.score) > ENDS:
        kept = kept.take(np.sort(np.argpartition(kept.score, ENDS)[:ENDS]))
    return kept, lost, 0.0 if carried is None else found.fresh


def _raise_if_undefined(problem: Problem, stage: int, state: Floats, choice: Floats) -> None:
    """Only a state on sets and lattices is known well enough to blame the model."""
    if stage_of(problem).drifting:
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


class _LinearDrift:
    """Under x' = A x + w, errors turn with the state: bounds by coordinate would grow at every rotation."""

    def __init__(self, problem: Problem) -> None:
        layout = stage_of(problem)
        self.columns, self.matrices = layout.drifting, None
        if slopes := layout.drift_matrix:
            stages, count = np.arange(problem.horizon), len(self.columns)
            entries = [np.broadcast_to(evaluate(slope, problem.data(stages)), stages.shape) for slope in slopes]
            self.matrices = np.array(entries).T.reshape(-1, count, count)
        self.generators = np.diag(problem.initial_error[self.columns])
        self.fresh = np.zeros(len(self.columns))

    def carried(self, stage: int) -> Floats | None:
        if self.matrices is None:
            return None
        if stage % GENERATOR_STAGES == 0:
            self.generators = np.diag(np.abs(self.generators).sum(axis=1))
        with np.errstate(all="ignore"):
            self.generators, self.fresh = self.matrices[stage] @ self.generators, 0 * self.fresh
        return np.abs(self.generators).sum(axis=1) * (1 + 1e-9)

    def absorb(self, merged: Floats) -> None:
        if self.matrices is not None:
            self.generators = np.hstack([self.generators, np.diag(self.fresh + merged[self.columns])])


class _Frontier:
    """Gathers a stage's candidates, and thins them whenever they pile up. `merged` is how far that moved a state."""

    def __init__(self, problem: Problem, width: int, keep_edges: bool) -> None:
        self.problem, self.width = problem, width
        self.drifting = stage_of(problem).drifting
        self.floor = np.inf
        self.merged = np.zeros(problem.state_count)
        self.edges: list[Edges] | None = [] if keep_edges else None
        self._parts: list[Candidates] = []
        self._fresh = self._edge_count = self._unsorted = 0

    def add(self, candidates: Candidates) -> None:
        if not self._parts:
            self.merged = 0 * self.merged
        self._parts.append(candidates)
        self._fresh += len(candidates.cost)
        if self.edges is not None and self._edge_count + self._fresh > min(MOST_EDGES, MOST_MEMORY // 400):
            self.edges = None
        if self.edges is None and self._fresh > 2 * max(self.width, 2 * CHUNK_MOVES):
            self._parts = [self._thin()[1]]

    def close(self, costs_before: Floats) -> Candidates:
        everything, best, node = self._thin()
        self._unsorted -= 1
        if self.edges is not None:
            kept = everything.take(np.flatnonzero(node >= 0))
            before = costs_before[kept.origin]
            cost = kept.cost - before - ROUNDING * (np.abs(kept.cost) + np.abs(before))
            self.edges.append(Edges(kept.origin.astype(np.int32), kept.choice.astype(np.int32), node[node >= 0], cost))
            self._edge_count += len(cost)
        return best

    def _thin(self) -> tuple[Candidates, Candidates, Ints]:
        """All candidates; the cheapest for each state kept; and each candidate's place among those, or -1."""
        parts, self._parts, self._fresh = self._parts, [], 0
        everything = (
            parts[0] if len(parts) == 1 else Candidates(*(np.concatenate(one, -1) for one in zip(*parts, strict=True)))
        )
        if len(everything.cost) == 0:
            return everything, everything, everything.origin
        best, group = everything, None
        if self._unsorted <= 0:
            order, begins = sort_into_groups(state_keys(self.problem, everything.states, everything.errors))
            if not begins.all():
                best, group = self._merge(everything, order, begins)
            if len(order) > CHUNK_MOVES / 8 and len(best.cost) > (1 - RARE_MERGES) * len(order) and self.drifting:
                self._unsorted = UNSORTED_STAGES + 1
        places = np.arange(len(best.cost), dtype=np.int32)
        if len(places) > self.width:
            # Where the guide knows nothing, the cost so far is all there is to rank by.
            ranked = np.argpartition(best.cost if np.isneginf(best.score).all() else best.score, self.width)
            self.floor = min(self.floor, float(best.score[ranked[self.width :]].min()))
            places[:] = -1
            places[ranked[: self.width]] = np.arange(self.width)
            best = best.take(ranked[: self.width])
        return everything, best, places if group is None or self.edges is None else places[group]

    def _merge(self, everything: Candidates, order: Ints, begins: np.ndarray) -> tuple[Candidates, Ints]:
        """The cheapest of a group stands for all of it, with an error that covers them and their least score."""
        starts, group, cost = np.flatnonzero(begins), np.cumsum(begins) - 1, everything.cost[order]
        cheapest = cost == np.minimum.reduceat(cost, starts)[group]
        chosen = np.minimum.reduceat(np.where(cheapest, order, len(order)), starts)
        best = everything.take(chosen)
        if everything.errors.any():
            apart = (
                distances(self.problem, everything.states[:, order], best.states[:, group]) if self.drifting else 0.0
            )
            best.errors[:] = np.maximum.reduceat(apart + everything.errors[:, order], starts, axis=1) * (1 + ROUNDING)
            self.merged = self.merged + (np.max(apart, axis=1) if self.drifting else 0)
        best.score[:] = np.minimum.reduceat(everything.score[order], starts)
        labels = np.empty(len(order), np.intp)
        labels[order] = group
        return best, labels
