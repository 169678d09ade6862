"""The rule that is greedy on a quadratic V. With V = 0 it is the rule of last resort."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any, Self

import numpy as np

from momentsdp.arrays import Floats
from momentsdp.engine.greedy import Greedy, at_the_end, sorted_controls
from momentsdp.engine.partition import spread_of
from momentsdp.engine.recursion import SUSPECT
from momentsdp.frontend.algebra.degree import Unknowns, degree, is_polynomial
from momentsdp.problem.chance.outcomes import as_bins, drawn, joint
from momentsdp.problem.chance.process import Later, Process, Round
from momentsdp.problem.chance.rule import Rule, by_name
from momentsdp.resources import Clock

SWEEPS, ROUNDS_WITHOUT_END = 200, 12


def fitted(states: Floats, values: Floats) -> Floats:
    """The matrix Q for which (1, x)' Q (1, x) is nearest to these values."""
    rows, pairs = (
        np.vstack([np.ones(states.shape[1]), states]),
        [*combinations_with_replacement(range(len(states) + 1), 2)],
    )
    terms = np.array([rows[i] * rows[j] for i, j in pairs]).T
    sizes, matrix = np.abs(terms).max(axis=0, initial=1e-300), np.zeros((len(rows), len(rows)))
    matrix[tuple(np.transpose(pairs))] = np.linalg.lstsq(terms / sizes, values, rcond=1e-10)[0] / sizes
    return matrix


class QuadraticRule(Rule):
    kind = "quadratic"

    def __init__(self, process: Process, matrices: Floats | None = None) -> None:
        size = len(process.state_names) + 1
        self.process, self.is_safe = process, not process.has_limits
        self.matrices = np.broadcast_to(0.0 if matrices is None else matrices, (len(process.rounds), size, size))
        self._greedy: dict[int, Greedy] = {}

    def arrays(self) -> dict[str, Floats]:
        return {"matrices": self.matrices}

    @classmethod
    def from_arrays(cls, process: Process, arrays: Mapping[str, Floats]) -> Self:
        return cls(process, arrays["matrices"])

    def later(self, now: Round) -> Later:
        if now.later is None or self.process.rounds[now.later].later is None:
            return at_the_end(self.process)

        def value(states: Sequence[Any]) -> Any:
            rows = np.array(np.broadcast_arrays(1.0, *states))
            return (rows * np.tensordot(self.matrices[now.later], rows, 1)).sum(axis=0)

        return value

    def act(self, now: Round, known: Floats) -> Floats:
        is_quadratic = self._is_quadratic(now)
        if now.step not in self._greedy:  # of a quadratic, only the mean of a noise moves the least point
            means = joint(now.dynamics.unseen, now.stage, as_bins, 1, 512) if is_quadratic else None
            self._greedy[now.step] = Greedy(now, self.later(now), unseen=means)
        greedy = self._greedy[now.step]
        found = _least_of_quadratic(greedy, known) if is_quadratic else None
        return greedy.controls(known, *(greedy.best(known) if found is None else (found,)))

    def _is_quadratic(self, now: Round) -> bool:
        dynamics, unknowns = now.dynamics, Unknowns(frozenset(now.problem.names))
        formulas = [
            (dynamics.cost, 2),
            (now.problem.stated.terminal_cost, 2),
            *((one.next, 1) for one in dynamics.moved),
        ]
        return (
            self.is_safe
            and now.step > 0
            and not any(one.finite for one in dynamics.moved)
            and not (sorted_controls(now)[0] or any(one.angle for one in dynamics.controls))
            and not any(one.reads for one in dynamics.unseen)
            and all(is_polynomial(one.expr, unknowns) and degree(one.expr, unknowns) <= top for one, top in formulas)
        )


def regressed(rule: Rule, clock: Clock) -> QuadraticRule:
    """Backward recursion with a quadratic in place of a grid, fitted around where this rule goes."""
    process, random = rule.process, np.random.default_rng(0)
    count, spread = len(process.state_names), spread_of(rule, clock)
    found, size = (
        QuadraticRule(process, np.zeros((len(process.rounds), count + 1, count + 1))),
        2 * (count + 1) * (count + 2),
    )
    found.matrices = found.matrices.copy()
    for now in process.rounds[1:] * ROUNDS_WITHOUT_END if process.is_endless else process.rounds[-2:0:-1]:
        spans = [now.span(one, is_declared=True) for one in process.main.states]
        places = zip(spans, spread.centre[now.step], spread.width[now.step], strict=True)
        states = np.array([one.nearest(random.normal(centre, 2 * width, size)) for one, centre, width in places])
        seen = drawn(
            now.dynamics.seen, now.stage, now.data | by_name(now, states), random.random((len(now.dynamics.seen), size))
        )
        scores = Greedy(now, found.later(now), clock).best(np.vstack([states, *seen.values()]))[1]
        if (is_known := scores < SUSPECT).any():
            found.matrices[now.step] = fitted(states[:, is_known], scores[is_known])
    return found


def _least_of_quadratic(greedy: Greedy, known: Floats) -> Floats | None:
    """From its values on a stencil, by coordinate descent in the controls' box. None unless it is convex."""
    count = len(greedy.spans)
    middle = np.array([one.nearest((one.low + one.high) / 2) for one in greedy.usual])
    radius = np.array([one.high - centre or 1.0 for one, centre in zip(greedy.usual, middle, strict=True)])
    unit, (first, second) = np.eye(count), np.triu_indices(count, 1)
    stencil = np.hstack([np.zeros((count, 1)), unit, -unit, unit[:, first] + unit[:, second]])
    scores = greedy.scores(known, (middle[:, None] + radius[:, None] * stencil)[:, None]).T
    up, down, both = np.split(scores[1:] - scores[0], [count, 2 * count])
    slopes, bends = (up - down) / 2, np.zeros((count, count, known.shape[1]))
    bends[first, second] = bends[second, first] = both - up[first] - up[second]
    bends[range(count), range(count)] = up + down
    if not (up + down > 0).all():
        return None
    point = np.zeros(slopes.shape)
    for _ in range(SWEEPS):
        before = point.copy()
        for at, span in enumerate(greedy.spans):
            free = point[at] - (slopes[at] + (bends[at] * point).sum(axis=0)) / bends[at, at]
            point[at] = np.clip(free, (span.low - middle[at]) / radius[at], (span.high - middle[at]) / radius[at])
        if np.abs(point - before).max() < 1e-9:
            break
    return np.array(
        [one.nearest(row) for one, row in zip(greedy.spans, middle[:, None] + radius[:, None] * point, strict=True)]
    )
