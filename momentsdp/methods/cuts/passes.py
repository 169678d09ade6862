"""Follow drawn paths forward, and add a cut at each of their states on the way back (Pereira and Pinto, 1991).

Each cut comes from repaired duals, so it is true whatever HiGHS did. With finite controls a cut is the best plane under
all their combinations, which bounds only the convex envelope of V.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arrays import Floats, group_by
from momentsdp.engine.method import Declined, Slices, Work
from momentsdp.lowering.linear.forms import NotLinear
from momentsdp.lowering.linear.template import Enclosed
from momentsdp.methods.cuts.pool import Mode, Pools
from momentsdp.methods.cuts.program import Program, template_of
from momentsdp.methods.cuts.rule import CutRule, Programs, finite_rows
from momentsdp.problem.chance.outcomes import odds_rounding
from momentsdp.problem.chance.process import Round
from momentsdp.problem.merging import label_groups
from momentsdp.problem.problem import largest_set
from momentsdp.proof.policy_ledger import PolicyLedger

MOST_MODES, MOST_CHOICES, MOST_PROGRAMS, MOST_VERTICES = 256, 32, 60_000, 4096
# For the average there is no bound, and the policy is that of this discount.
STAND_IN_DISCOUNT, LONGEST_PATH = 0.98, 60
# A cut must raise V by this share. Passes stop after so many batches that have raised the bound by less than the last.
GAIN, IDLE_BATCHES, SETTLED = 1e-10, 3, 1e-7
# An open range is tested for safety this many usual sizes out.
FAR = 1e3


class _Trainer:
    def __init__(self, ledger: PolicyLedger) -> None:
        self.process, self.clock = ledger.process, ledger.clock
        self.pools = Pools(self.process, STAND_IN_DISCOUNT if self.process.is_average else self.process.discount)
        self.programs, self.random = Programs(self.pools), np.random.default_rng(0)
        self.is_certified, self.fences = True, 0

    def modes(self, now: Round) -> list[Mode]:
        if now.step == 0:
            return [self.pools.split(self.process.start[:, 0])[0]]
        return list(
            map(
                tuple, now.problem.combinations([one for one in now.problem.states if one.finite], now.stage).T.tolist()
            )
        )

    def branches(self, now: Round, mode: Mode) -> list[tuple[float, list[Program], Floats]]:
        """For each outcome of the seen noises: its odds, its programs, and the continuous ones' values."""
        seen, is_finite = self.programs.outcomes(now, True), finite_rows(now)[len(self.pools.is_finite) :]
        names = itertools.compress(self.process.state_names, self.pools.is_finite)
        odds, is_possible = (
            np.broadcast_to(one, len(seen))
            for one in seen.odds(now.data | dict(zip(names, np.array(mode), strict=True)))
        )
        points = np.array([*seen.mean.values()]).reshape(-1, len(seen)).T
        self.clock.check()
        self.clock.count(local_steps=1.2 * len(seen))
        return [
            (odds[at], self.programs.of(now, (*mode, *points[at, is_finite].tolist())), points[at, ~is_finite])
            for at in np.flatnonzero(is_possible)
        ]

    def _lowest(self, programs: list[Program], seen: Floats, tilt: Floats) -> float:
        """The constant of the highest plane with these slopes that is under every program, at every state."""
        least = math.inf
        for program in programs:
            if found := program.cut(None, seen, tilt):
                least = min(least, found[0])
            elif (found := program.fence(None, seen)) is None or found[0] <= 0:
                raise Declined("a round's cost has no lower bound")
            self.is_certified &= found[2]
        return least

    def find_floors(self) -> None:
        """With V = 0 after it, each round's least mean cost over all states."""
        flat, least = np.zeros(int((~self.pools.is_finite).sum())), np.zeros(len(self.process.rounds))
        for now in self.process.rounds[1:]:
            means = []
            for mode in self.modes(now):
                terms = np.array(
                    [
                        odds * self._lowest(programs, seen, flat)
                        for odds, programs, seen in self.branches(now, mode)
                        if odds > 0
                    ]
                )
                means.append(terms.sum() - (odds_rounding(len(terms)) + 1e-12) * np.abs(terms).sum())
            least[now.step] = min((one for one in means if math.isfinite(one)), default=0.0)
        floors, discount = self.pools.floors, self.pools.discount
        for now in reversed(self.process.rounds[1:]):
            floor = (
                least[1] / (1 - discount)
                if self.process.is_endless
                else least[now.step] + discount * floors[now.later or 0]
            )
            floors[now.step] = floor - 1e-9 * (abs(floor) + abs(least[now.step]))
        self.programs.of.cache_clear()

    def improve(self, now: Round, mode: Mode, state: Floats) -> bool:
        """Add a cut or a fence at this state. Says whether the state seems safe."""
        pool, planes, weights = self.pools.pools[now.step, mode], [], []
        for odds, programs, seen in self.branches(now, mode):
            cuts = [found for one in programs if (found := one.cut(state, seen))]
            if not cuts:
                if len(programs) > 1 or (fence := programs[0].fence(state, seen)) is None:
                    raise Declined("no cut can tell which states are safe")
                self.is_certified, self.fences = self.is_certified and fence[2], self.fences + 1
                pool.add(fence[0], fence[1], is_fence=True, born=self.fences)
                return False
            constant, slopes, is_certified = min(cuts, key=lambda one: one[0] + one[1] @ state)
            self.is_certified &= is_certified or odds == 0
            planes.append([self._lowest(programs, seen, slopes) if len(programs) > 1 else constant, *slopes])
            weights.append(odds)
        mean, doubt = np.dot(weights, planes), (odds_rounding(len(weights)) + 1e-12) * np.dot(weights, np.abs(planes))
        ends = (one[: len(state)] for one in programs[0].box)
        constant, slopes = Enclosed(mean[None], doubt[None], np.zeros(0, bool), *ends).minorant(np.zeros(0), len(state))
        if constant == -np.inf:
            self.is_certified, constant, slopes = False, mean[0], mean[1:]
        if (value := constant + slopes @ state) - GAIN * abs(value) > pool.at(state[:, None])[0]:
            pool.add(constant, slopes, is_fence=False)
        return True

    def _pick(self, odds: Floats) -> int:
        """At times all are alike, so that a rare outcome is not left for long."""
        weights = odds if self.random.random() < 0.8 else odds > 1e-9
        return int(np.searchsorted(np.cumsum(weights), self.random.random() * weights.sum()))

    def one_pass(self) -> None:
        process, visited = self.process, {}
        now, (mode, state) = process.rounds[0], self.pools.split(process.start[:, 0])
        for _ in range(
            int(min(3 / (1 - self.pools.discount), LONGEST_PATH)) + 2 if process.is_endless else len(process.rounds)
        ):
            visited[now.step, mode, state.round(12).tobytes()] = now, mode, state
            if now.later is None:
                break
            branches = self.branches(now, mode)
            _, programs, seen = branches[self._pick(np.array([one[0] for one in branches]))]
            given = np.append(state, seen)
            if not (solved := [(found, one) for one in programs if (found := one.solve(given, given))]):
                break
            found, program = min(solved, key=lambda one: one[0].value)
            outcome = self._pick(program.odds)
            now, mode, state = process.rounds[now.later], program.modes[outcome], found.point[program.nexts[outcome]]
        for visit in reversed(visited.values()):
            self.improve(*visit)

    @property
    def bound(self) -> float:
        return float(self.floor(self.process.rounds[0], self.process.start)[0])

    def _by_mode(self, now: Round, states: Floats) -> Iterator[tuple[Floats, Floats, Floats, list[int]]]:
        for group in group_by(label_groups(states[self.pools.is_finite])[1]):
            pool, points = (
                self.pools.pools[now.step, self.pools.split(states[:, group[0]])[0]],
                states[~self.pools.is_finite][:, group],
            )
            sizes = np.abs(pool.rows[:, :1]) + np.abs(pool.rows[:, 1:-1]) @ np.abs(points)
            yield group, pool.excess(points) - (len(points) + 2) * EPSILON * sizes, pool.rows[:, -1:] == 0, pool.born

    def floor(self, now: Round, states: Floats) -> Floats:
        found = np.empty(states.shape[1])
        for group, excess, is_fence, _ in self._by_mode(now, states):
            values = np.where(is_fence, np.where(excess > 0, np.inf, -np.inf), excess)
            found[group] = values.max(axis=0, initial=self.pools.floors[now.step] if now.step else -np.inf)
        return found

    def doom(self, now: Round, states: Floats) -> Floats:
        """A fence rests only on older ones."""
        found = np.empty(states.shape[1])
        for group, excess, is_fence, born in self._by_mode(now, states):
            found[group] = np.where(is_fence & (excess > 0), np.array(born)[:, None], np.inf).min(
                axis=0, initial=np.inf
            )
        return np.nan_to_num(found, posinf=0)

    def make_safe(self) -> bool:
        """Where every vertex inside the fences has a move, so has every state, since the programs are convex."""
        rounds, main = self.process.rounds, self.process.main
        for _ in range(50):
            before = self.fences
            for now in reversed(rounds[1:]):
                spans = [now.span(one, is_declared=True) for one in main.states if not one.finite]
                reach = FAR * np.maximum(main.typical, main.largest_declared)[: main.state_count][~self.pools.is_finite]
                low, high = (
                    np.maximum([one.low for one in spans], -reach),
                    np.minimum([one.high for one in spans], reach),
                )
                for mode in self.modes(now):
                    pool, tried = self.pools.pools[now.step, mode], set[tuple[float, ...]]()
                    while (corners := _vertices(low, high, pool.fences)) is not None and (new := corners - tried):
                        tried |= new
                        if len(tried) > MOST_VERTICES:
                            return False
                        for corner in new:
                            if (pool.fences @ np.append(1, corner) <= 1e-9).all():
                                self.improve(now, mode, np.array(corner))
                    if corners is None:
                        return False
            if self.fences == before or not self.process.is_endless:
                return True
        return False


def _vertices(low: Floats, high: Floats, fences: Floats) -> set[tuple[float, ...]] | None:
    size = len(low)
    if not len(fences) or not size:
        return set(itertools.product(*zip(low, high, strict=True))) if 2**size <= MOST_VERTICES else None
    rows = np.vstack([fences, np.column_stack([low, -np.eye(size)]), np.column_stack([-high, np.eye(size)])])
    if math.comb(len(rows), size) > 50 * MOST_VERTICES:
        return None
    systems = rows[[*itertools.combinations(range(len(rows)), size)]]
    systems = systems[np.abs(np.linalg.det(systems[..., 1:])) > 1e-12]
    points = np.linalg.solve(systems[..., 1:], -systems[..., :1])[..., 0]
    is_inside = (rows[:, :1] + rows[:, 1:] @ points.T <= 1e-12 * (1 + np.abs(rows[:, :1]))).all(axis=0)
    return set(map(tuple, points[is_inside].clip(low, high).tolist()))


def work(ledger: PolicyLedger) -> Slices:
    process, stage = ledger.process, ledger.process.rounds[1].dynamics
    modes, choices = math.prod(map(largest_set, process.main.states)), math.prod(map(largest_set, stage.controls))
    seen = math.prod(largest_set(one.variable) for one in stage.seen)
    if modes > MOST_MODES or choices > MOST_CHOICES or modes * choices * seen * len(process.rounds) > MOST_PROGRAMS:
        raise Declined("the finite variables have too many values")
    if all(one.finite for one in stage.controls) or (
        choices > 1 and not all(one.variable.finite for one in stage.seen)
    ):
        raise Declined("it needs a continuous control; and beside a finite one, seen noises that are finite")
    yield Work()
    try:
        for dynamics in {one.dynamics for one in process.rounds}:
            template_of(dynamics)
        with ledger.clock.phase("search"):
            yield from _batches(ledger, _Trainer(ledger), is_convex=choices == 1)
    except NotLinear:
        raise Declined("the model is not linear and convex between its kinks") from None


def _batches(ledger: PolicyLedger, trainer: _Trainer, is_convex: bool) -> Slices:
    trainer.find_floors()
    is_safe, passes, idle, before = is_convex and trainer.make_safe(), 4.0, 0, -math.inf
    clock, process = ledger.clock, ledger.process
    while idle < IDLE_BATCHES and clock.seconds_left > 0:
        began, seconds = clock.work, clock.elapsed
        for _ in range(int(passes)):
            trainer.one_pass()
            if trainer.is_certified and (trainer.bound == math.inf or not process.is_average):
                ledger.doom = trainer.doom
                ledger.prove(trainer.bound, "cuts", trainer.floor)
            if trainer.bound == math.inf or (ledger.best and clock.seconds_left < 0.2 * (clock.elapsed - seconds)):
                break
        if (bound := trainer.bound) == math.inf:
            return
        idle, before = (idle + 1) * (bound - before <= SETTLED * abs(bound)), bound
        rule = CutRule.from_arrays(process, CutRule(trainer.pools).arrays())
        rule.is_safe = is_safe
        ledger.offer(rule)
        clock.count(local_steps=100 * len(process.rounds))
        passes *= 2
        yield Work(
            2 * (clock.work - began),
            standing=("leading" if is_convex else "usual") if trainer.is_certified else "behind",
        )
