"""The rule that solves each round's linear program. One optimal basis serves every state that it suits."""

from collections.abc import Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Self

import numpy as np

from momentsdp.arrays import Floats, group_by
from momentsdp.engine.greedy import sorted_controls
from momentsdp.methods.cuts.pool import Pools
from momentsdp.methods.cuts.program import Program, outcomes_of
from momentsdp.problem.chance.process import Process, Round
from momentsdp.problem.chance.rule import Remembered, Rule
from momentsdp.problem.merging import label_groups

MOST_PROGRAMS, FEW_POINTS, SLACK = 3000, 6, 1e-11


class Programs:
    """The linear programs of every round, made when they are first needed."""

    def __init__(self, pools: Pools, breaks_ties: bool = False) -> None:
        self.pools, self._breaks_ties = pools, breaks_ties
        self.outcomes = lru_cache(maxsize=MOST_PROGRAMS)(outcomes_of)
        self.of = lru_cache(maxsize=MOST_PROGRAMS)(self._made)

    def _made(self, now: Round, finite: tuple[float, ...]) -> list[Program]:
        """One for each combination of the finite controls, given the finite states and seen noises."""
        known, problem = [*now.dynamics.state_names, *now.dynamics.seen_names], now.problem
        values = dict(
            zip((one for one in known if problem.finite[problem.column_of[one]]), np.array(finite), strict=True)
        )
        listed = sorted_controls(now, most=10**9)[0]
        choices = [dict(zip(listed, row, strict=True)) for row in zip(*listed.values(), strict=True)] or [{}]
        return [Program(self.pools, now, values | one, self.outcomes(now, False), self._breaks_ties) for one in choices]


def finite_rows(now: Round) -> Floats:
    """Which of the states and the seen noises are finite."""
    return now.problem.finite[
        [now.problem.column_of[one] for one in (*now.dynamics.state_names, *now.dynamics.seen_names)]
    ]


class CutRule(Rule):
    kind = "cuts"

    def __init__(self, pools: Pools, is_safe: bool = False) -> None:
        self.process, self.pools, self.is_safe = pools.process, pools, is_safe
        self._programs, self._act = Programs(pools, breaks_ties=True), Remembered(self._best)

    def arrays(self) -> dict[str, Floats]:
        pools = self.pools
        rows = [[step, *mode, *row] for (step, mode), pool in pools.pools.items() for row in pool.rows]
        return {
            "discount": np.array([pools.discount]),
            "floors": pools.floors.copy(),
            "rows": np.array(rows).reshape(-1, len(pools.is_finite) + 3),
        }

    @classmethod
    def from_arrays(cls, process: Process, arrays: Mapping[str, Floats]) -> Self:
        pools = Pools(process, float(arrays["discount"][0]))
        pools.floors[:], first = arrays["floors"], 1 + pools.is_finite.sum()
        rows = arrays["rows"].reshape(-1, len(pools.is_finite) + 3)
        for own in (rows[one] for one in group_by(label_groups(rows[:, :first].T)[1])):
            pools.pools[int(own[0, 0]), tuple(own[0, 1:first].tolist())].rows = own[:, first:]
        return cls(pools)

    def act(self, now: Round, known: Floats) -> Floats:
        return self._act(now, known)

    def _best(self, now: Round, known: Floats) -> Floats:
        is_finite, names = finite_rows(now), now.dynamics.control_names
        controls, least = np.full((len(names), known.shape[1]), np.nan), np.full(known.shape[1], np.inf)
        for group in group_by(label_groups(known[is_finite])[1]):
            for program in self._programs.of(now, tuple(known[is_finite, group[0]].tolist())):
                points = _solutions(program, known[~is_finite][:, group])
                costs = program.matrix[0, 0] + program.matrix[0, 1:] @ points
                values = program.values | dict(zip(program.names, points, strict=False))
                is_better = costs < least[group]
                least[group[is_better]] = costs[is_better]
                for row, name in zip(controls, names, strict=True):
                    row[group[is_better]] = np.broadcast_to(values[name], len(group))[is_better]
        return controls + 0.0


def _solutions(program: Program, given: Floats) -> Floats:
    """As (columns, points), with NaN where there is none."""
    found, left = np.full((len(program.cost), given.shape[1]), np.nan), np.arange(given.shape[1])
    while len(left):
        first, left = left[0], left[1:]
        if (solution := program.solve(given[:, first].copy(), given[:, first].copy())) is None:
            continue
        found[:, first] = solution.point
        if len(left) > FEW_POINTS and (slopes := _slopes(program)) is not None:
            points = solution.point[:, None] + slopes @ (given[:, left] - given[:, first, None])
            suited = _allowed(program, points)
            found[:, left[suited]], left = points[:, suited], np.delete(left, suited)
    free = np.delete(np.arange(len(found)), program.given)
    found[free] = np.clip(found[free], program.lower[free, None], program.upper[free, None])
    return found


def _slopes(program: Program) -> Floats | None:
    """Of every column in the given ones, while the last basis stays feasible."""
    basic = np.asarray(program.highs.getBasicVariables()[1]) if len(program.is_equality) else np.zeros(0, int)
    columns, rows = basic[basic >= 0], np.delete(program.matrix[1:, 1:], -1 - basic[basic < 0], axis=0)
    slopes = np.eye(len(program.cost))[:, program.given]
    if not slopes[columns].any():
        with suppress(np.linalg.LinAlgError):
            slopes[columns] = -np.linalg.solve(rows[:, columns], rows[:, program.given])
            return slopes
    return None


def _allowed(program: Program, points: Floats) -> Floats:
    """The places of those that are feasible; the cheapest test comes first."""
    free, room = np.delete(np.arange(len(points)), program.given), SLACK * (1 + np.abs(points))
    is_inside = (points + room >= program.lower[:, None]) & (points - room <= program.upper[:, None])
    places = np.flatnonzero(is_inside[free].all(axis=0))
    own = program.matrix[1 : 1 + len(program.odds) * len(program.template.is_equality) + 1]
    margins = own[:, :1] + own[:, 1:] @ points[:, places]
    margins = np.where(program.is_equality[: len(own), None], -np.abs(margins), margins)
    places = places[(margins >= -np.abs(own[:, 1:]) @ room[:, places]).all(axis=0)]
    is_kept = np.ones(len(places), bool)
    for _, excess in program.breaches(points[:, places]):
        is_kept &= (excess <= 0).all(axis=0)
    return places[is_kept]
