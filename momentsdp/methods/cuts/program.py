"""One round as a linear program, once the finite states, the seen noises and the finite controls are known.

Its columns are the continuous states, seen noises and controls; and for each outcome of the other noises, the hinges,
the next states and a height for the later V. Rows of the later pools are added when they are found to be broken.
"""

from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arithmetic.intervals import Range
from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arithmetic.tightening import Boxes
from momentsdp.arrays import Flags, Floats
from momentsdp.backends.highs import SETTINGS
from momentsdp.engine.method import Declined
from momentsdp.lowering.linear.forms import NotLinear
from momentsdp.lowering.linear.template import Enclosed, Template
from momentsdp.methods.cuts.pool import Pool, Pools
from momentsdp.problem.chance.dynamics import Dynamics
from momentsdp.problem.chance.outcomes import FAR_OUT, Outcomes, as_bins, joint, odds_rounding
from momentsdp.problem.chance.process import Round

MOST_COLUMNS, MOST_OUTCOMES = 800, 400
# By the number of continuous noises, the bins of each. By Jensen's inequality their means give a bound.
BINS = (1, 32, 6, 4, 2)
# A row is broken by this share of its terms. Costs are nudged by the second to break ties, and to leave duals room.
BROKEN, NUDGE = 1e-11, 1e-8


@lru_cache(maxsize=16)
def template_of(dynamics: Dynamics) -> Template:
    """Raises NotLinear unless it is linear in the continuous noises too, and the rest depends on nothing continuous."""
    problem = dynamics.problem
    moving = {name for name, is_finite in zip(problem.names, problem.finite, strict=True) if not is_finite}
    decided = [one.next.expr.names for one in dynamics.moved if one.finite]
    if any(
        not moving.isdisjoint(names) for names in (*decided, *(one.reads for one in dynamics.seen + dynamics.unseen))
    ):
        raise NotLinear
    Template(problem, dynamics.is_terminal)
    hidden = [problem.column_of[one.variable.name] for one in dynamics.unseen if not one.variable.finite]
    return Template(problem, dynamics.is_terminal, hidden)


def outcomes_of(now: Round, is_seen: bool) -> Outcomes:
    noises = now.dynamics.seen if is_seen else now.dynamics.unseen
    count = BINS[min(sum(not one.variable.finite for one in noises), len(BINS) - 1)]

    def law_of(noise: Any, stage: int, _: int, ends_at: float) -> Any:
        return as_bins(noise, stage, 10**9 if noise.variable.finite else count, ends_at)

    found = joint(noises, now.stage, law_of, count, MOST_OUTCOMES, FAR_OUT * now.process.has_limits)
    if not found.is_whole:
        raise Declined("the noises have too many outcomes")
    return found


def around_mean(mean: Any) -> Range:
    blur = 1e-11 * (np.abs(mean) + 1e-3 * np.abs(mean).max())
    return Range(mean - blur, mean + blur)


class Solution(NamedTuple):
    value: float
    point: Floats
    duals: Floats


def _highs(matrix: Floats, is_equality: Flags, lower: Floats, upper: Floats) -> Any:
    import highspy

    highs = highspy.Highs()
    for name, value in SETTINGS.items():
        highs.setOptionValue(name, value)
    highs.addCols(len(lower), matrix[0, 1:], lower, upper, 0, np.zeros(0, np.int32), np.zeros(0, np.int32), np.zeros(0))
    _add_rows(highs, matrix[1:], is_equality)
    return highs


def _add_rows(highs: Any, rows: Floats, is_equality: Any) -> None:
    places, columns = np.nonzero(rows[:, 1:])
    starts, ends = np.searchsorted(places, np.arange(len(rows))), np.where(is_equality, -rows[:, 0], np.inf)
    highs.addRows(
        len(rows),
        -rows[:, 0],
        ends,
        len(places),
        starts.astype(np.int32),
        columns.astype(np.int32),
        rows[places, 1 + columns],
    )


class Program:
    """`given` are the columns that each solve fixes. `box` holds a best policy, and the cuts are true on it."""

    def __init__(
        self, pools: Pools, now: Round, values: dict[str, Any], unseen: Outcomes, breaks_ties: bool = False
    ) -> None:
        self.pools, self.now, self.template = pools, now, (template := template_of(now.dynamics))
        problem, self.values = now.problem, now.data | values
        odds, is_possible = (np.broadcast_to(one, len(unseen)) for one in unseen.odds(self.values))
        self.odds, count = odds[is_possible], int(is_possible.sum())
        self.drawn = {name: one[is_possible] for name, one in unseen.mean.items()}
        self.names = [problem.names[at] for at in (*template.states, *template.controls)]
        self.state_count, shared = len(template.states), template.first_hinge
        self.given = np.flatnonzero(
            [at < self.state_count or name in now.dynamics.seen_names for at, name in enumerate(self.names)]
        ).astype(np.int32)
        own = template.width - shared + bool(now.later)
        if shared + count * own > MOST_COLUMNS:
            raise Declined("a round's linear program would be too large")
        blurred = {
            name: around_mean(one) for name, one in self.drawn.items() if not problem.finite[problem.column_of[name]]
        }
        self._known = problem.known(self.values | self.drawn) | blurred
        entries = template.entries(Boxes(self._known, {}), count)
        columns = template.columns[:, None] + own * np.arange(count) * (template.columns >= shared)[:, None]
        rows = (template.rows[:, None] + len(template.is_equality) * np.arange(count)) * (template.rows > 0)[:, None]
        weights = np.where(rows == 0, self.odds, 1.0)
        self.matrix, self.radius = np.zeros((2, 1 + count * len(template.is_equality), shared + count * own))
        doubt = odds_rounding(len(unseen)) + 1e-12 * bool(unseen.varying or blurred)
        np.add.at(self.matrix, (rows, columns), weights * entries[0])
        np.add.at(self.radius, (rows, columns), weights * (entries[1] + doubt * np.abs(entries[0]) * (rows == 0)))
        self.is_equality = np.tile(template.is_equality, count)
        self.heights = shared - 2 + own * np.arange(1, count + 1) if now.later else np.zeros(0, int)
        self.nexts = self.heights[:, None] - np.arange(self.state_count, 0, -1)
        self.matrix[0, 1 + self.heights] = (pools.discount if now.step else 1.0) * self.odds[: len(self.heights)]
        self.radius[0, 1 + self.heights] = doubt * self.odds[: len(self.heights)]
        self.modes, is_void = self._next_modes(count)
        self.targets: list[Pool] = [pools.pools[now.later, mode] for mode in self.modes] if now.later else []
        self._has: set[tuple[int, int]] = set()
        if is_void:
            self._extend(-np.eye(1, self.matrix.shape[1]))
        self.lower, self.upper = self._ends(is_declared=True)
        self.cost = self.matrix[0, 1:].copy()
        if breaks_ties:
            self.cost += self._nudge(self.lower, self.upper) * np.random.default_rng(0).uniform(1, 2, len(self.cost))
        self.highs = _highs(np.vstack([[0, *self.cost], self.matrix[1:]]), self.is_equality, self.lower, self.upper)

    def _nudge(self, lower: Floats, upper: Floats) -> Floats:
        is_free = ~np.isin(np.arange(len(lower)), self.heights)
        return (
            NUDGE
            * (np.abs(self.matrix[0, 1:]).max() or 1)
            * np.where(lower > -np.inf, 1, -1.0 * (upper < np.inf))
            * is_free
        )

    def _next_modes(self, count: int) -> tuple[list[tuple[float, ...]], bool]:
        moved = [at for at, one in enumerate(self.now.dynamics.moved) if one.finite]
        if not moved:
            return [()] * count, False
        move = self.now.move(self.values | self.drawn | dict.fromkeys(self.names, np.float64(0)))
        modes = np.array([np.broadcast_to(move.states[at], count) for at in moved]).T
        return list(map(tuple, modes.tolist())), any(np.any(move.misses[at] != 0) for at in moved)

    def _ends(self, is_declared: bool) -> tuple[Floats, Floats]:
        now, problem, template = self.now, self.now.problem, self.template
        spans = [now.span(problem.owners[problem.column_of[name]], is_declared) for name in self.names]
        ends = np.zeros((2, self.matrix.shape[1] - 1))
        ends[1] = np.inf
        ends[:, : len(spans)] = [one.low for one in spans], [one.high for one in spans]
        if now.step == 0:
            ends[:, : self.state_count] = self.pools.split(now.process.start[:, 0])[1]
        if not is_declared and template.hinges:
            bounds = dict(zip(self.names, zip(*ends[:, : len(spans)], strict=True), strict=True))
            places = (
                len(spans)
                + np.arange(len(template.hinges))[:, None]
                + (template.width - template.first_hinge + bool(now.later)) * np.arange(len(self.odds))
            )
            ends[1, places] = template.hinge_ends(Boxes(self._known, bounds), len(self.odds))
        if now.later:
            later = now.process.rounds[now.later]
            spans = [later.span(later.problem.states[at], is_declared) for at in template.states]
            ends[0, self.nexts], ends[1, self.nexts] = [one.low for one in spans], [one.high for one in spans]
            ends[0, self.heights] = self.pools.floors[now.later]
        return ends[0], ends[1]

    @cached_property
    def box(self) -> tuple[Floats, Floats]:
        return self._ends(is_declared=False)

    def _extend(self, rows: Floats) -> None:
        self.matrix, self.radius = np.vstack([self.matrix, rows]), np.vstack([self.radius, 0 * rows])
        self.is_equality = np.append(self.is_equality, np.zeros(len(rows), bool))

    def breaches(self, points: Floats) -> list[tuple[int, Floats]]:
        """For (columns, points): each outcome whose pool has rows, and by how much each row is broken."""
        found = []
        for at, pool in enumerate(self.targets):
            if len(pool.rows):
                nexts, heights = points[self.nexts[at]], points[self.heights[at]]
                excess = pool.excess(nexts, heights) - BROKEN * (
                    np.abs(pool.rows[:, :1]) + np.abs(heights) * pool.rows[:, -1:] + 1
                )
                found.append((at, excess if self.odds[at] > 0 else excess * (pool.rows[:, -1:] == 0)))
        return found

    def _separate(self, point: Floats) -> bool:
        rows = []
        for at, excess in self.breaches(point[:, None]):
            for place in np.argsort(-excess[:, 0])[:2].tolist():
                if excess[place, 0] > 0 and (at, place) not in self._has:
                    self._has.add((at, place))
                    rows.append(row := np.zeros(self.matrix.shape[1]))
                    constant, *slopes, weight = self.targets[at].rows[place]
                    row[0], row[1 + self.nexts[at]], row[1 + self.heights[at]] = -constant, np.negative(slopes), weight
        if rows:
            self._extend(np.array(rows))
            _add_rows(self.highs, np.array(rows), False)
        return bool(rows)

    def solve(self, low: Floats, high: Floats, cost: Floats | None = None) -> Solution | None:
        """With the `given` columns between these ends. None if HiGHS finds no optimum."""
        highs, everything = self.highs, np.arange(len(self.cost), dtype=np.int32)
        highs.changeColsBounds(len(self.given), self.given, low, high)
        if cost is not None:
            highs.changeColsCost(len(cost), everything, cost)
        found = None
        while found is None or self._separate(found.point):
            highs.run()
            if (status := highs.getModelStatus().name) not in ("kOptimal", "kModelEmpty"):
                found = None
                break
            answer = highs.getSolution()
            point, duals = np.array(answer.col_value), np.array(answer.row_dual)
            if status == "kModelEmpty":
                duals = np.zeros(len(self.is_equality))
                if (self.matrix[1:, 0] < -BROKEN).any() or (self.matrix[1:, 0] * self.is_equality > BROKEN).any():
                    break
            found = Solution(self.matrix[0, 0] + (self.matrix[0, 1:] if cost is None else cost) @ point, point, duals)
        if cost is not None:
            highs.changeColsCost(len(cost), everything, self.cost)
        return found

    def minorant(
        self, duals: Floats, seen: Floats, tilt: Floats | None = None, cost: float = 1.0
    ) -> tuple[float, Floats]:
        """A plane in the states under the least cost, whatever the duals are. With a `tilt`, it has those slopes."""
        rows, (lower, upper) = np.append(0, 1 + np.flatnonzero(duals)), (one.copy() for one in self.box)
        if len(seen):
            lower[self.given[self.state_count :]], upper[self.given[self.state_count :]] = around_mean(seen)
        matrix, radius = self.matrix[rows], self.radius[rows]
        if tilt is not None:
            matrix[0, 1 : 1 + len(tilt)] -= tilt
            radius[0] += EPSILON * np.abs(matrix[0])
        program = Enclosed(matrix, radius, self.is_equality[rows[1:] - 1], lower, upper)
        constant, slopes = program.minorant(duals[rows[1:] - 1], self.state_count * (tilt is None), cost)
        return constant, slopes if tilt is None else tilt

    def cut(self, state: Floats | None, seen: Floats, tilt: Floats | None = None) -> tuple[float, Floats, bool] | None:
        """At a state, or with a `tilt` over all of them. The flag says whether it is certified."""
        low, high = (np.append(one[: self.state_count] if state is None else state, seen) for one in self.box)
        cost = None if tilt is None else self.cost - np.pad(tilt, (0, len(self.cost) - len(tilt)))
        if (found := self.solve(low, high, cost)) is None:
            return None
        constant, slopes = self.minorant(found.duals, seen, tilt)
        if constant == -np.inf:  # a column without an end needs a reduced cost of the right sign, and not of 0
            nudged = (self.cost if cost is None else cost) - self._nudge(*self.box) * np.isinf(
                self.box[1] - self.box[0]
            ) / 10
            if second := self.solve(low, high, nudged):
                constant, slopes = self.minorant(second.duals, seen, tilt)
        if constant > -np.inf:
            return constant, slopes, True
        slopes = (
            (np.append(1, -found.duals) @ self.matrix[: 1 + len(found.duals)])[1 : 1 + self.state_count]
            if tilt is None
            else tilt
        )
        return found.value - (slopes @ state if tilt is None else 0), slopes, False

    def fence(self, state: Floats | None, seen: Floats) -> tuple[float, Floats, bool] | None:
        """From the duals of the least breach. None unless that is positive."""
        rows, (lower, upper) = len(self.is_equality), (self.lower.copy(), self.upper.copy())
        lower[self.given], upper[self.given] = (
            np.append(one[: self.state_count] if state is None else state, seen) for one in self.box
        )
        slacks = np.hstack([np.eye(rows), -np.eye(rows)[:, self.is_equality]])
        elastic = np.block([[0 * self.matrix[:1], np.ones((1, slacks.shape[1]))], [self.matrix[1:], slacks]])
        highs = _highs(
            elastic,
            self.is_equality,
            np.pad(lower, (0, slacks.shape[1])),
            np.pad(upper, (0, slacks.shape[1]), constant_values=np.inf),
        )
        highs.run()
        breach = highs.getInfo().objective_function_value
        if highs.getModelStatus().name != "kOptimal" or breach <= 0:
            return None
        duals = np.array(highs.getSolution().row_dual)
        constant, slopes = self.minorant(duals, seen, np.zeros(self.state_count) if state is None else None, cost=0.0)
        if constant > -np.inf or state is None:
            return constant, slopes, constant > -np.inf
        slopes = (-duals @ self.matrix[1:])[1 : 1 + self.state_count]
        return breach - slopes @ state, slopes, False
