"""The recursion on a grid, with its expectations. The rule is greedy on V, and keeps to the cells that are safe."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, Self

import numpy as np

from momentsdp.arrays import Floats
from momentsdp.engine.greedy import Greedy, at_the_end, sample_of
from momentsdp.engine.method import Declined, Slices, Work
from momentsdp.engine.partition import Axis, axes_of, cut_states, spread_of
from momentsdp.engine.quadratic_rule import QuadraticRule, regressed
from momentsdp.engine.recursion import SUSPECT, UNSAFE, Grid
from momentsdp.methods.grid.safe_set import SafeSet, safe_sets
from momentsdp.problem.chance.process import Later, Process, Round
from momentsdp.problem.chance.rule import Remembered, Rule, by_name
from momentsdp.proof.policy_ledger import PolicyLedger
from momentsdp.resources import Clock

# By the number of states that are cut, the parts of each at first. The nodes then grow by a factor, up to a limit.
FIRST_PARTS, GROWTH, MOST_NODES, MOST_VALUES = (1, 40, 20, 9, 6), 4, 60_000, 20_000_000
MOST_SEEN, MOST_POLICIES, SWEEPS = 64, 40, 40
# V at the start has settled when a finer grid moves it by less than this share.
SETTLED = 2e-4
REGRESSIONS, MOST_FITTED = 3, 20


class GridRule(Rule):
    kind = "grid"

    def __init__(self, process: Process, axes: Sequence[Sequence[Axis]], safe: Mapping[int, SafeSet] | None) -> None:
        self.process, self.axes, self.safe = process, axes, safe or {}
        self.is_safe, self.values, self.clock = safe is not None, dict[int, Floats](), Clock()
        self.grids = [
            Grid(
                [one.nodes for one in own],
                [
                    (one.low == one.high).all() and state.finite
                    for one, state in zip(own, process.main.states, strict=True)
                ],
                [False] * len(own),
            )
            for own in axes
        ]
        self._searched = Remembered(lambda now, known: np.vstack(self.greedy(now).best(known)))
        self.greedy = lru_cache(maxsize=256)(lambda now: Greedy(now, self.later(now), self.clock))

    def arrays(self) -> dict[str, Floats]:
        axes = [one for own in self.axes for one in own]
        found = {
            "parts": np.array([len(one.low) for one in axes], int),
            "ends": np.hstack([np.zeros((2, 0)), *map(np.array, axes)]),
        }
        flags = np.concatenate([np.zeros(0), *(self.safe[step].flags.ravel() for step in sorted(self.safe))]).astype(
            int
        )
        return found | {"values": np.concatenate([self.values[step] for step in sorted(self.values)]), "safe": flags}

    @classmethod
    def from_arrays(cls, process: Process, arrays: Mapping[str, Floats]) -> Self:
        count, steps, parts = len(process.state_names), range(1, len(process.rounds)), arrays["parts"]
        flat = [Axis(*one) for one in np.split(arrays["ends"].reshape(2, parts.sum()), np.cumsum(parts)[:-1], axis=1)]
        axes = [flat[step * count : (step + 1) * count] for step in range(len(process.rounds))]
        flags = np.split(
            arrays["safe"] > 0, np.cumsum([math.prod(len(one.low) for one in own) for own in axes[1:]])[:-1]
        )
        rule = cls(
            process,
            axes,
            {step: SafeSet(axes[step], flags[step - 1]) for step in steps} if len(arrays["safe"]) else None,
        )
        sizes = [one.size for one in rule.grids[1:]]
        rule.values = dict(
            zip(steps, np.split(arrays["values"].reshape(sum(sizes)), np.cumsum(sizes)[:-1]), strict=True)
        )
        return rule

    def later(self, now: Round) -> Later:
        if now.later is None or self.process.rounds[now.later].later is None:
            return at_the_end(self.process)
        step, safe = now.later, self.safe.get(now.later)

        def value(states: Sequence[Any]) -> Any:
            found = self.grids[step].at(self.values[step], states)
            return found if safe is None or safe.flags.all() else np.where(safe.holds(states), found, UNSAFE)

        return value

    def act(self, now: Round, known: Floats) -> Floats:
        """A search is slow. So the controls are searched for at nodes, and elsewhere taken from those around."""
        greedy, count = self.greedy(now), len(self.process.state_names)
        if not greedy.spans:
            return greedy.controls(known, *greedy.best(known))
        if not (now.step and count and all(one.variable.finite for one in now.dynamics.seen)):
            found = self._searched(now, known)
            return greedy.controls(known, found[:-1], found[-1])
        grid, options, mixed = self.grids[now.step], [], 0.0
        for index, weight in grid.corners(list(known[:count])):
            node = [axis[at] for axis, at in zip(grid.axes, np.unravel_index(index, grid.shape), strict=True)]
            options.append(self._searched(now, np.vstack([*node, known[count:]]))[:-1])
            mixed = mixed + weight * options[-1]
        spanned = [span.nearest(row) for span, row in zip(greedy.spans, mixed[len(greedy.listed) :], strict=True)]  # type: ignore[index]
        options.append(np.vstack([options[0][: len(greedy.listed)], *spanned]))
        found, scores = greedy.best_of(known, np.stack(options[::-1], axis=-1))
        if (is_left := (scores >= SUSPECT) | grid.is_outside(list(known[:count]))).any():
            found[:, is_left], scores[is_left] = greedy.best(known[:, is_left])
        return greedy.controls(known, found, scores)

    def step_back(self, now: Round, held: Floats | None = None) -> tuple[Floats, Floats]:
        """V at the nodes, and the controls that give it: the best, or those `held`."""
        grid, seen = self.grids[now.step], sample_of(now, is_seen=True, most=MOST_SEEN)
        states = np.array([one.ravel() for one in np.broadcast_arrays(*grid.mesh)]).reshape(-1, grid.size)
        known = np.vstack(
            [np.repeat(states, len(seen), axis=1), *(np.tile(one, grid.size) for one in seen.mean.values())]
        )
        greedy = self.greedy(now)
        found, scores = greedy.best(known) if held is None else greedy.best_of(known, held[..., None])
        odds, is_possible = seen.odds(now.data | by_name(now, states[..., None]))
        scores = scores.reshape(grid.size, len(seen))
        values = np.where(odds > 0, odds * scores, 0).sum(axis=1)
        return np.where(((scores >= SUSPECT) & is_possible).any(axis=1), UNSAFE, values), found

    def solve(self, coarser: "GridRule | None") -> float:
        """Returns V at the start; for the average, the average."""
        process, gain = self.process, None
        for now in reversed(process.rounds[1:]):
            if process.is_endless:
                gain = self._settle(now, coarser)
            else:
                self.values[now.step] = self.step_back(now)[0]
        start = float(self.step_back(process.rounds[0])[0][0])
        return start if gain is None or not process.is_average or start >= SUSPECT else gain

    def _settle(self, now: Round, coarser: "GridRule | None") -> float:
        """By modified policy iteration."""
        grid, discount = self.grids[1], now.discount
        values = np.broadcast_to(
            coarser.grids[1].at(coarser.values[1], grid.mesh) if coarser else 0.0, grid.shape
        ).ravel()
        self.values[1] = np.where(values < SUSPECT, values, values.max(where=values < SUSPECT, initial=0))
        held, is_moving = None, False
        for turn in range(MOST_POLICIES * SWEEPS):
            is_free = turn % SWEEPS == 0 or not is_moving
            following, held = self.step_back(now, None if is_free else held)
            before, is_alive = self.values[1], (following < SUSPECT) & (self.values[1] < SUSPECT)
            if not is_alive.any():
                self.values[1] = following
                return UNSAFE
            residual = (following - before)[is_alive]
            gain, is_dying = float(np.median(residual)), (following >= SUSPECT) & (before < SUSPECT)
            scale = (
                abs(gain)
                + (1 - discount) * np.abs(following[is_alive])
                + np.abs(following[is_alive] - following[is_alive].min()) / 100
            )
            is_moving = bool((np.abs(residual - gain) > 1e-4 * scale).any()) and not is_dying.any()
            moved = (
                following + gain * discount / (1 - discount)
                if discount < 1
                else 0.2 * before + 0.8 * (following - gain)
            )
            self.values[1] = np.where(is_alive, moved, np.maximum(following, before) if is_free else before)
            if is_free and not is_moving and not is_dying.any():
                break
        return gain

    def estimate(self, now: Round, states: Floats) -> Floats:
        return np.broadcast_to(self.grids[now.step].at(self.values[now.step], list(states)), states.shape[1])


def _by_regression(ledger: PolicyLedger) -> Slices:
    for _ in range(REGRESSIONS * (len(ledger.process.state_names) <= MOST_FITTED)):
        yield Work(1.0, standing="behind")
        before = ledger.best
        with ledger.clock.phase("search"):
            ledger.offer(regressed(before.rule if before else QuadraticRule(ledger.process), ledger.clock))
        if ledger.best is before:
            return


def work(ledger: PolicyLedger) -> Slices:
    process, clock = ledger.process, ledger.clock
    try:
        is_cut = cut_states(process)
    except Declined:
        yield from _by_regression(ledger)
        return
    has_limits, axes_cut = process.has_limits, sum(is_cut)
    parts, rule, before, seconds = float(FIRST_PARTS[axes_cut]), None, math.inf, 0.0
    while seconds < clock.work_in(clock.seconds_left) / 2 or rule is None:
        yield Work(seconds)
        began = clock.work
        with clock.phase("search"):
            spread = spread_of(rule if rule and before < SUSPECT else QuadraticRule(process), clock)
            axes = [axes_of(now, spread, is_cut, int(parts)) for now in process.rounds]
            sizes = [math.prod(len(one.nodes) for one in own) for own in axes]
            if max(sizes) > MOST_NODES or sum(sizes) > MOST_VALUES:
                if rule is None:
                    yield from _by_regression(ledger)
                return
            finer = GridRule(process, axes, safe_sets(process.rounds, axes, clock) if has_limits else {})
            finer.clock = clock
            value, rule = finer.solve(rule), finer
            if value < SUSPECT:
                ledger.estimate = rule.estimate
                ledger.offer(rule)
        rule.clock = Clock()
        rule.greedy.cache_clear()
        if not axes_cut or (abs(value - before) <= SETTLED * abs(value) and value < SUSPECT and rule.is_safe):
            return
        parts, before, seconds = parts * GROWTH ** (1 / axes_cut), value, GROWTH * (clock.work - began)
