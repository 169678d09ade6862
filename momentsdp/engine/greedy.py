"""The controls that are best one round ahead, on a guess at the later V."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from momentsdp.arithmetic.floats import evaluate
from momentsdp.arrays import Floats
from momentsdp.engine.recursion import SUSPECT, UNSAFE
from momentsdp.frontend.model.statement import Variable
from momentsdp.problem.chance.outcomes import RARE, Outcomes, as_points, joint
from momentsdp.problem.chance.process import Later, Process, Round, Span
from momentsdp.problem.chance.rule import by_name
from momentsdp.problem.problem import largest_set
from momentsdp.resources import Clock

MOST_LISTED, MOST_OUTCOMES, AT_ONCE = 256, 512, 1 << 17
# By the number of ranges: the points first tried along each, and those of Gauss's rule along each noise.
FIRST_POINTS, GAUSS_POINTS = (1, 33, 9, 5), (1, 21, 7, 4, 3)
FINEST, MOST_STEPS = 2.0**-16, 48
# With more ranges than that: the points first tried, the outcomes, and the steps.
SCATTERED, FEW_OUTCOMES, FEW_STEPS = 32, 24, 16
# Scores: of a move that may lead to an unsafe state, and of a unit of breach.
RISKY, BREACH = 1e170, 1e200


def sorted_controls(now: Round, most: int = MOST_LISTED) -> tuple[dict[str, Floats], list[Span]]:
    """Every combination of the smaller finite controls, by name; and the ranges of the other unsolved ones."""
    dynamics, few = now.dynamics, list[Variable]()
    finite = sorted(
        (one for one in dynamics.controls if one.finite), key=lambda one: (len(one.names) == 1, largest_set(one))
    )
    for one in finite:
        if len(one.names) > 1 or math.prod(largest_set(each) for each in (*few, one)) <= most:
            few.append(one)
    if len(finite) - len(few) > 2:  # to list a few of many would only multiply the work
        few = [one for one in few if len(one.names) > 1]
    listed = dict(
        zip((name for one in few for name in one.names), now.problem.combinations(few, now.stage), strict=True)
    )
    spans = [now.span(one) for one in dynamics.controls if one not in few and one.name not in dynamics.solved]
    angles = {one.name for one in dynamics.controls if one.angle and not one.finite}
    return listed, [Span(one.name, -np.pi, np.pi) if one.name in angles else one for one in spans]


def usual_size(process: Process) -> float:
    """For a control with an open end."""
    main = process.main
    sizes = [*main.typical, *np.abs(main.initial)]
    for noise in main.stated.noises:
        sizes += [np.abs(as_points(noise, stage, 5, False).mean).max() for stage in {0, main.horizon - 1}]
    return float(max(sizes, default=1.0))


def sample_of(now: Round, is_seen: bool, most: int = MOST_OUTCOMES, ends_at: float = RARE) -> Outcomes:
    noises = now.dynamics.seen if is_seen else now.dynamics.unseen
    count = GAUSS_POINTS[min(sum(not one.variable.finite for one in noises), len(GAUSS_POINTS) - 1)]
    return joint(noises, now.stage, as_points, count, most, ends_at * now.process.has_limits)


class Greedy:
    """A score past SUSPECT is that of a move that is not safe; of two such, the lesser breaks the limits less."""

    def __init__(self, now: Round, later: Later, clock: Clock | None = None, unseen: Outcomes | None = None) -> None:
        self.now, self.later, self.clock = now, later, clock or Clock()
        self.listed, spans = sorted_controls(now)
        self.is_wide = len(spans) >= len(FIRST_POINTS)
        if unseen is None:
            unseen = sample_of(now, is_seen=False)
            unseen = unseen if unseen.is_whole or not self.is_wide else sample_of(now, False, FEW_OUTCOMES)
        self.unseen = unseen
        declared = {one.name: now.span(one, is_declared=True) for one in now.dynamics.controls if not one.finite}
        self.spans = [declared.get(one.name, one) for one in spans]
        self.names = [*self.listed, *(one.name for one in spans)]
        size = usual_size(now.process) if any(math.isinf(one.high - one.low) for one in spans) else 0.0
        self.usual = [_closed(one, 4 * size) for one in spans]

    @property
    def first_options(self) -> Floats:
        """As (names, options)."""
        count, listed = len(self.usual), np.array([*self.listed.values()])
        if count < len(FIRST_POINTS):
            shares = np.array([*itertools.product(np.linspace(0, 1, FIRST_POINTS[count]), repeat=count)]).T
        else:
            shares = np.random.default_rng(0).uniform(-0.3, 1.3, (count, SCATTERED)).clip(0, 1)
            shares[:, :3] = 0, 0.5, 1
        points = [
            one.nearest(one.low + (one.high - one.low) * row) for one, row in zip(self.usual, shares, strict=True)
        ]
        combinations = listed.shape[1] if self.listed else 1
        rows = [*(np.repeat(one, shares.shape[1]) for one in listed), *(np.tile(one, combinations) for one in points)]
        return np.array(rows).reshape(len(rows), combinations * shares.shape[1])

    def scores(self, known: Floats, options: Floats) -> Floats:
        """From (names, points or 1, options) to (points, options)."""
        now, found = self.now, np.empty((known.shape[1], options.shape[2]))
        size = max(AT_ONCE // (options.shape[2] * len(self.unseen)), 1)
        for part in (slice(first, first + size) for first in range(0, len(found), size)):
            self.clock.check()
            values = by_name(now, known[:, part, None, None])
            values |= zip(self.names, options[:, part if options.shape[1] > 1 else slice(1), :, None], strict=True)
            move = now.move(values | self.unseen.mean, is_reduced=True)
            odds, is_possible = self.unseen.odds(self._completed(values) if self.unseen.varying else {})
            later = self.later(move.states) if now.later else 0.0
            shape = (len(found[part]), options.shape[2], len(self.unseen))
            fault = np.where(
                (miss := move.miss) > 0, BREACH * (1 + np.fmin(miss, 1e50)), RISKY * ~np.less(later, SUSPECT)
            )
            worst = np.broadcast_to(np.where(is_possible, fault, 0.0), shape).max(axis=-1)
            terms = np.broadcast_to(np.where(odds > 0, odds * (move.cost + now.discount * later), 0.0), shape)
            found[part] = np.where(worst > 0, worst, terms.sum(axis=-1))
            self.clock.count(local_steps=1, move_entries=math.prod(shape) * (now.problem.plain_operations + 25))
        return np.where(np.isnan(found), UNSAFE, found)

    def _completed(self, values: dict[str, Any]) -> dict[str, Any]:
        values = self.now.data | values
        return values | {name: evaluate(one, values) for name, one in self.now.dynamics.solved.items()}

    def best_of(self, known: Floats, options: Floats) -> tuple[Floats, Floats]:
        """The (names, points) and their scores."""
        scores, points = self.scores(known, options), np.arange(known.shape[1])
        picks = scores.argmin(axis=1)
        return options[:, points % options.shape[1], picks], scores[points, picks]

    def best(self, known: Floats) -> tuple[Floats, Floats]:
        """The best of the first options, and then a pattern search from it."""
        found, scores = self.best_of(known, self.first_options[:, None])
        count, first, random = len(self.spans), len(self.listed), np.random.default_rng(0)
        widths = np.array([one.high - one.low for one in self.usual])
        points = 5 if self.is_wide else FIRST_POINTS[count]
        steps = np.full(len(scores), 1 / max(points - 1, 1) / (2 if count == 1 else 1))
        for _ in range(FEW_STEPS if self.is_wide else MOST_STEPS * (count > 0)):
            if not len(live := np.flatnonzero(steps >= FINEST)):
                break
            # Turned directions let it slide along a constraint.
            ways = np.hstack(
                [np.eye(count), np.linalg.qr(random.normal(size=(count, count)))[0]][
                    : 1 + (count > 1 and not self.is_wide)
                ]
            )
            options = np.repeat(found[:, live, None], 2 * ways.shape[1], axis=2)
            for row, span, width, way in zip(
                options[first:], self.spans, widths, np.hstack([ways, -ways]), strict=True
            ):
                row[:] = span.nearest(row + width * steps[live, None] * way)
            if self.is_wide:  # each control moves at once, the way that it would gain alone
                tried = self.scores(known[:, live], options)
                gains = np.stack([np.broadcast_to(scores[live, None], (len(live), count)), *np.split(tried, 2, axis=1)])
                together = found[:, live].copy()
                for at, way in enumerate(gains.argmin(axis=0).T):
                    together[first + at] = np.choose(way, [together[first + at], *options[first + at, :, at::count].T])
                options = np.stack([options[:, np.arange(len(live)), tried.argmin(axis=1)], together], axis=-1)
            moved, new = self.best_of(known[:, live], options)
            is_better = new < scores[live]
            found[:, live[is_better]], scores[live[is_better]] = moved[:, is_better], new[is_better]
            steps[live[~is_better]] /= 2
            if count == 1 and math.isfinite(self.spans[0].high - self.spans[0].low):
                steps[live[is_better]] /= 2
            is_whole = all(one.count < np.inf for one in self.usual)
            steps[is_whole & (steps * max(one.count for one in self.usual) < 0.25)] = 0
        return found, scores

    def controls(self, known: Floats, found: Floats, scores: Floats | None = None) -> Floats:
        """With the solved ones, in the model's order. With `scores`, NaN where they are not safe."""
        values = self._completed(by_name(self.now, known) | dict(zip(self.names, found, strict=True)))
        rows = np.empty((len(self.now.dynamics.control_names), known.shape[1]))
        for row, name in zip(rows, self.now.dynamics.control_names, strict=True):
            at = self.now.problem.column_of[name], self.now.stage
            row[:] = np.clip(values[name], self.now.declared.lower[at], self.now.declared.upper[at])
        return rows if scores is None else np.where(scores < SUSPECT, rows, np.nan)


def _closed(span: Span, size: float) -> Span:
    low = span.low if span.low > -np.inf else min(span.high, 0) - size
    return replace(
        span, low=span.nearest(low), high=span.nearest(span.high if span.high < np.inf else max(span.low, 0) + size)
    )


def at_the_end(process: Process) -> Later:
    def value(states: Sequence[Any]) -> Any:
        move = process.rounds[-1].move(dict(zip(process.state_names, states, strict=True)))
        return np.where(move.miss == 0, move.cost, UNSAFE)

    return value
