"""The backward recursion on cells, with its expectations. Each cell gets a plane under V.

Without an end the slopes and the boxes of controls are frozen, and the constants are iterated. Whatever they come to,
one more step gives W <= TV, and with e = min(W - V) the bound V + e / (1 - d); or for the average, e. V is bounded.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from momentsdp.arithmetic.intervals import INTERVALS
from momentsdp.arithmetic.program import program_of
from momentsdp.arrays import Floats
from momentsdp.engine.greedy import sorted_controls, usual_size
from momentsdp.engine.method import Declined, Slices, Work
from momentsdp.engine.partition import Axis, axes_of, corners_of, cut_states, graded, spread_of
from momentsdp.engine.quadratic_rule import QuadraticRule
from momentsdp.engine.recursion import SUSPECT
from momentsdp.engine.threads import Team
from momentsdp.methods.cells.axes import MOST_OPERATIONS, TOO_LONG
from momentsdp.methods.cells.expectation import (
    Expectation,
    Planes,
    lowered,
    lowest_plane,
    mean_plane,
    middle_of,
    offsets_of,
    radius_of,
)
from momentsdp.problem.chance.outcomes import FAR_OUT, as_bins, joint
from momentsdp.problem.chance.process import Round
from momentsdp.proof.policy_ledger import PolicyLedger, StateFunction
from momentsdp.resources import Clock, memory_budget

MOST_SPANS, MOST_LISTED, MOST_OUTCOMES, AT_ONCE = 3, 32, 4096, 1 << 16
# By the number of states that are cut, the parts of each at first. Each pass does about so many times the work.
FIRST_PARTS, GROWTH, LEAST_SHARE = (64, 48, 16, 8, 5), 4.0, 0.4
MOST_STEPS, SWEEPS, SLOPE_STEPS, MOST_HALVED = 30, 30, 2, 2000
BYTES_PER_MOVE, MOST_BYTES = 64, 1 << 30


@dataclass(eq=False)
class _Moves:
    """Of some cells. A group is a cell with a seen outcome; the arrays are (controls, groups, moves of a group)."""

    cells: slice
    low: Floats
    high: Floats
    slopes: Floats | None = None
    best: "_Moves | None" = None

    def taken(self, places: Floats) -> "_Moves":
        low, high = (np.take_along_axis(one, places[None], axis=2) for one in (self.low, self.high))
        return _Moves(self.cells, low, high, self.slopes)


class _Stage:
    def __init__(self, now: Round, axes: Sequence[Axis], parts: int, clock: Clock, team: Team) -> None:
        self.now, self.axes, self.team, dynamics = now, axes, team, now.dynamics
        self.low, self.high = corners_of(axes)
        self.listed, self.spans = sorted_controls(now, MOST_LISTED)
        noises = sum(not one.variable.finite for one in dynamics.seen + dynamics.unseen)
        bins = max(
            int(
                parts ** (1 / max(noises, 1))
                if not axes or not now.step
                else parts / (5 if len(axes) == 1 == noises else 3 * max(noises, 1))
            ),
            6,
        )
        ends_at = FAR_OUT * now.process.has_limits
        self.seen, unseen = (
            joint(one, now.stage, as_bins, max(min(bins, 1000), 0 if noises else 64), MOST_OUTCOMES, ends_at)
            for one in (dynamics.seen, dynamics.unseen)
        )
        if len(self.spans) > MOST_SPANS or not (self.seen.is_whole and unseen.is_whole):
            raise Declined("there are too many continuous controls, or outcomes")
        self.cut = [at for at, one in enumerate(axes) if (one.low < one.high).any()]
        self.binned = [name for name in self.seen.low if (self.seen.low[name] < self.seen.high[name]).any()]
        known = [*(dynamics.state_names[at] for at in self.cut), *self.binned]
        self.expectation = Expectation(now, known, [one.name for one in self.spans], unseen, clock)
        self.radii, self.outcomes = radius_of(self.low, self.high)[self.cut], len(unseen)
        is_alone = self.low.shape[1] * len(self.seen) <= 8
        self.splits = len(self.spans) * (24 if is_alone else int(math.log2(parts)) + 5)
        # Odds that depend on a box of controls are out by its width, and not by the square of that.
        self.halved = 1 + 2 ** len(self.spans) + min(parts // 16, MOST_HALVED) * bool(unseen.varying)

    def first_moves(self) -> Iterator[_Moves]:
        size = usual_size(self.now.process) if any(math.isinf(one.high - one.low) for one in self.spans) else 0.0
        widths = [size / 2 if math.isinf(one.high - one.low) else one.high - one.low for one in self.spans]
        axes = [
            graded(one, 0.0, width, 8.0, 8 if math.isinf(one.high - one.low) else 3)
            for one, width in zip(self.spans, widths, strict=True)
        ]
        listed, boxes = np.array([*self.listed.values()]), corners_of(axes)
        count = listed.shape[1] if self.listed else 1
        ends = [
            np.array([*(np.repeat(one, side.shape[1]) for one in listed), *np.tile(side, count)]).reshape(
                len(listed) + len(axes), 1, count * side.shape[1]
            )
            for side in boxes
        ]
        size = max(AT_ONCE // (len(self.seen) * self.outcomes * max(ends[0].shape[2], 4 * bool(axes))), 1)
        for first in range(0, self.low.shape[1], size):
            groups = len(self.seen) * min(size, self.low.shape[1] - first)
            low, high = (np.broadcast_to(one, (len(one), groups, one.shape[2])) for one in ends)
            yield _Moves(slice(first, first + size), low, high)

    def planes(self, moves: _Moves, later: Planes | None) -> Floats:
        """As (1 + dimensions, groups, moves of a group)."""
        _, groups, each = moves.low.shape
        low, high = (np.repeat(one[:, moves.cells], len(self.seen) * each, axis=1) for one in (self.low, self.high))
        ends: dict[str, Any] = dict(zip(self.now.dynamics.state_names, zip(low, high, strict=True), strict=True))
        for name in self.seen.low:
            ends[name] = tuple(
                np.tile(np.repeat(one[name], each), groups // len(self.seen)) for one in (self.seen.low, self.seen.high)
            )
        names = [*self.listed, *(one.name for one in self.spans)]
        ends |= {name: (a.ravel(), b.ravel()) for name, a, b in zip(names, moves.low, moves.high, strict=True)}
        size, found = max(AT_ONCE // self.outcomes, 8), []
        for first in range(0, groups * each, size):
            part = {name: (a[first : first + size], b[first : first + size]) for name, (a, b) in ends.items()}
            found.append(self.expectation(part, min(size, groups * each - first), later))
        return np.hstack(found).reshape(-1, groups, each)

    def branched(self, moves: _Moves, later: Planes | None) -> tuple[_Moves, Floats]:
        """Halve the boxes of controls that hold each group's bound down."""
        planes, first = self.planes(moves, later), len(self.listed)
        low, high = moves.low.copy(), moves.high.copy()
        for turn in range(self.splits):
            row, span = first + turn % len(self.spans), self.spans[turn % len(self.spans)]
            heights = planes[0] - np.abs(planes[1:] - lowest_plane(planes)[1:, :, None]).sum(axis=0)
            places = np.argsort(np.where(low[row] < high[row], heights, np.inf), axis=1)[:, : self.halved]
            halved = _Moves(moves.cells, low, high).taken(places)
            left, right = halved.high.copy(), halved.low.copy()
            a, b = halved.low[row], halved.high[row]
            middle = np.where(
                np.isfinite(b - a), (a + b) / 2, np.where(np.isinf(b), a + 3 * np.abs(a) + 1, b - 3 * np.abs(b) - 1)
            )
            if not (a < b).any():
                continue
            left[row], right[row] = (np.where(a < b, one, a) for one in span.around(middle))
            both = self.planes(
                _Moves(moves.cells, np.concatenate([halved.low, right], 2), np.concatenate([left, halved.high], 2)),
                later,
            )
            np.put_along_axis(high, places[None], left, axis=2)
            np.put_along_axis(planes, places[None], both[..., : places.shape[1]], axis=2)
            low, high = np.concatenate([low, right], 2), np.concatenate([high, halved.high], 2)
            planes = np.concatenate([planes, both[..., places.shape[1] :]], 2)
        return _Moves(moves.cells, low, high), planes

    def by_cell(self, moves: _Moves, planes: Floats) -> Floats:
        """As (1 + cut states, cells)."""
        planes = lowest_plane(planes, moves.slopes)
        planes = planes.reshape(len(planes), -1, len(self.seen)).transpose(0, 2, 1)
        for at, name in enumerate(self.binned, 1 + len(self.cut)):
            planes[0] += planes[at] * offsets_of(self.seen, name)[:, None] - 1e-9 * np.abs(planes[at])
        ranges = {name: self.now.problem.outer(name, one, one) for name, one in self.now.data.items()}
        ranges |= {
            name: self.now.problem.outer(name, a[moves.cells], b[moves.cells])
            for name, a, b in zip(self.now.dynamics.state_names, self.low, self.high, strict=True)
        }
        return mean_plane(planes[: 1 + len(self.cut)], self.seen, ranges)

    def as_planes(self, found: Floats) -> Planes:
        slopes, is_flat = np.zeros(self.low.shape), ~np.isfinite(self.radii).all(axis=0) | ~np.isfinite(found[0])
        for row, axis in zip(self.radii, (self.axes[at] for at in self.cut), strict=True):
            is_flat |= self.now.later == self.now.step and row > _widest_graded(axis)
        slopes[self.cut] = np.where(is_flat | (self.radii == 0), 0.0, found[1:] / self.radii)
        return Planes(self.axes, found[0] - np.abs(found[1:]).sum(axis=0) * np.where(is_flat, 1.0, 1e-12), slopes.T)

    def step_back(self, later: Planes | None) -> Planes:
        return self.as_planes(
            self._side_by_side(lambda one: self.by_cell(*self.branched(one, later)), self.first_moves())
        )

    def _side_by_side(self, work: Callable[[_Moves], Floats], parts: Iterable[_Moves]) -> Floats:
        found = np.hstack(self.team.map(np.errstate(all="ignore")(work), list(parts)))
        self.expectation.count_work()
        return found

    def with_floors(self, planes: Planes, later: float) -> float:
        """On a wide cell a plane can sink stage by stage, and draw all others down. Returns the least that V is."""
        now, formulas = self.now, self.now.dynamics.formulas(is_reduced=True)
        ends = {name: (one.min(), one.max()) for name, one in self.listed.items()}
        ends |= {one.name: (one.low, one.high) for one in self.spans}
        for drawn in (self.seen, self.expectation.unseen):
            ends |= {name: (one.min(), drawn.high[name].max()) for name, one in drawn.low.items()}
        ends |= zip(now.dynamics.state_names, zip(self.low, self.high, strict=True), strict=True)
        cost = program_of((formulas.cost,)).run(INTERVALS, self.expectation.ranges(ends))[0].low
        floors = np.broadcast_to(np.fmax(lowered(cost) + now.discount * lowered(later), -np.inf), len(planes.constants))
        dips = np.where(planes.slopes.T != 0, np.abs(planes.slopes.T) * radius_of(self.low, self.high), 0).sum(axis=0)
        has_sunk = lowered(planes.constants - dips * (1 + 1e-9)) < floors
        has_sunk &= (planes.constants - dips / 2 < floors) | (planes.constants - dips < lowered(later))
        planes.constants[has_sunk], planes.slopes[has_sunk] = floors[has_sunk], 0.0
        return float(np.maximum(lowered(planes.constants - dips * (1 + 1e-9)), floors).min())

    def guessed(self, estimate: StateFunction | None) -> Planes:
        middles, found = middle_of(self.low, self.high), np.zeros((1 + len(self.cut), self.low.shape[1]))
        for row, at in enumerate(self.cut if estimate else (), 1):
            step = np.eye(len(middles))[:, at, None] * np.nan_to_num(self.radii[row - 1], posinf=0)
            found[row] = (estimate(self.now, middles + step) - estimate(self.now, middles - step)) / 2  # type: ignore[misc]
        found[0] = estimate(self.now, middles) if estimate else 0.0
        is_known = (np.abs(found) < SUSPECT / 1e10).all(axis=0)
        found[:, ~is_known], found[0, ~is_known] = 0.0, found[0].max(where=is_known, initial=0)
        return self.as_planes(found)

    def for_ever(self, estimate: StateFunction | None) -> tuple[Planes, float]:
        """Planes V, and e."""
        planes, discount, frozen = self.guessed(estimate), self.now.discount, []
        for _ in range(SLOPE_STEPS - 1 if estimate else SWEEPS):
            planes = self.step_back(planes)
        found = []
        for first in self.first_moves():
            moves, own = self.branched(first, planes)
            moves.slopes = lowest_plane(own)[1:]
            frozen.append(moves)
            found.append(self.by_cell(moves, own))
            if len(frozen) == 1 and moves.low[0:1].size * self.low.shape[1] / found[0].shape[1] * BYTES_PER_MOVE > min(
                MOST_BYTES, memory_budget()
            ):
                raise MemoryError
        slopes = np.hstack(found)[1:]
        planes, least = self.as_planes(np.hstack(found)), -np.inf
        for _ in range(MOST_STEPS):
            residual = self._residual(planes, slopes, frozen, is_whole=True)
            is_alive = np.isfinite(planes.constants) & (residual < np.inf)
            least = float(residual.min(where=is_alive, initial=np.inf)) if planes.constants.min() > -np.inf else -np.inf
            if not math.isfinite(least):
                break
            scale = abs(np.median(residual[is_alive])) + (1 - discount) * abs(np.median(planes.constants[is_alive]))
            if np.median(residual[is_alive]) - least <= 1e-5 * scale and np.ptp(residual[is_alive]) <= 1e-2 * scale:
                break
            checked = planes
            for sweep in range(SWEEPS):
                gain = np.median(residual[is_alive])
                shift = gain * discount / (1 - discount) if discount < 1 else -0.8 * gain
                planes = Planes(
                    self.axes,
                    np.where(is_alive, planes.constants + residual * (1 if discount < 1 else 0.8) + shift, np.inf),
                    planes.slopes,
                )
                if np.ptp(residual[is_alive]) <= 1e-5 * scale or sweep + 1 == SWEEPS:
                    break
                residual = np.nan_to_num(
                    self._residual(planes, slopes, frozen, is_whole=False), nan=gain, posinf=gain, neginf=gain
                )
        else:
            planes = checked
        return planes, least

    def _residual(self, planes: Planes, slopes: Floats, frozen: list[_Moves], is_whole: bool) -> Floats:
        """The least of W - V on each cell. Unless `is_whole`, only each group's best move is taken."""

        def stepped(moves: _Moves) -> Floats:
            own = self.planes(moves if is_whole or moves.best is None else moves.best, planes)
            if is_whole:
                heights = own[0] - np.abs(own[1:] - moves.slopes[..., None]).sum(axis=0)  # type: ignore[index]
                moves.best = moves.taken(heights.argmin(axis=1)[:, None])
            return self.by_cell(moves, own)

        whole, kept = self._side_by_side(stepped, frozen), np.nan_to_num(planes.slopes.T[self.cut] * self.radii)
        return lowered(whole[0] - np.abs(whole[1:] - kept).sum(axis=0) * (1 + 1e-9)) - planes.constants


def _widest_graded(axis: Axis) -> float:
    """Past a sudden growth in the parts' radii, planes would sink without end, and constants do not."""
    radii = np.sort(radius_of(axis.low, axis.high))
    return float(
        radii[:-1][(radii[1:] > 1.6 * radii[:-1]) & (radii[:-1] >= np.nanmedian(radii)) & (radii[:-1] > 0)].min(
            initial=np.inf
        )
    )


def _one_pass(ledger: PolicyLedger, axes: list[list[Axis]], parts: int, team: Team) -> float:
    process, found, least = ledger.process, dict[int | None, Planes](), 0.0
    for now in reversed(process.rounds):
        stage = _Stage(now, axes[now.step], parts, ledger.clock, team)
        if now.later == now.step:
            planes, least = stage.for_ever(ledger.estimate)
            shift = (
                0.0 if process.is_average or least == np.inf else float(lowered(np.float64(least / (1 - now.discount))))
            )
            found[1] = Planes(
                planes.axes,
                lowered(planes.constants + shift) if least < np.inf else planes.constants + np.inf,
                planes.slopes,
            )
        else:
            found[now.step] = stage.step_back(found.get(now.later))
            least = least if process.is_endless else stage.with_floors(found[now.step], least)
    bound = float(found[0].constants[0])
    bound = least if process.is_average and bound < np.inf else bound
    if bound == np.inf and ledger.doom is None:
        ledger.doom = lambda now, states: (found[now.step].at(states) == np.inf) * 1.0
    if bound > ledger.bound:
        ledger.prove(bound, "cells", lambda now, states: found[now.step].at(states))
    return bound


def work(ledger: PolicyLedger) -> Slices:
    process, clock, is_cut = ledger.process, ledger.clock, cut_states(ledger.process)
    if process.rounds[1].problem.operations > MOST_OPERATIONS:
        raise Declined(TOO_LONG)
    yield Work()
    clock.count(libraries=3)
    # Boxes of controls grow only as a logarithm, and bins as the parts do.
    stage = process.rounds[1].dynamics
    power = max(sum(is_cut) + any(not one.variable.finite for one in stage.seen + stage.unseen), 1) * 1.1
    parts, seconds, fruitless, bound = float(FIRST_PARTS[sum(is_cut)]), 0.0, 0, -math.inf
    while fruitless < 2 and parts < 1e6:
        if (share := min(0.85 * clock.work_in(clock.seconds_left) / (seconds or 1e-9), 1)) < LEAST_SHARE:
            return
        parts, began, before = parts * share ** (1 / power), clock.work, bound
        with clock.phase("search"):
            spread = spread_of(ledger.best.rule if ledger.best else QuadraticRule(process), clock)
            spent, axes = clock.work - began, [axes_of(now, spread, is_cut, int(parts)) for now in process.rounds]
            if sum(math.prod(len(one.low) for one in own) for own in axes) * 8 * (1 + len(is_cut)) > min(
                MOST_BYTES, memory_budget()
            ):
                return
            try:
                with Team(ledger.options.threads) as team:
                    bound = _one_pass(ledger, axes, int(parts), team)
            except MemoryError:
                return
        is_simulated = ledger.best and ledger.best.standard_error is not None  # then no bound can close the gap
        fruitless = 0 if abs(bound - before) > (3e-4 if is_simulated else 1e-7) * abs(bound) else fruitless + 1
        parts, seconds = parts * GROWTH ** (1 / power), GROWTH * (clock.work - began - spent) + spent
        yield Work(min(seconds, 0.85 * clock.work_in(clock.seconds_left)))
