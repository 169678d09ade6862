"""Planes under the expected cost of moves. A move is a cell, a bin of the seen noises, and a box of controls.

On a box x = middle + radius d, a plane is an array (height, slopes in d). Under each outcome the next state is an
affine form in d, and the later V lies above one plane on all of its range. So the sum is a plane in d too, and is out
only by the square of the radii. A bin of a noise enters through its mean. Where a form is poor, intervals stand in.
"""

import itertools
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from momentsdp.arithmetic.affine_forms import MOST_SLOPES, AffineForms, radius_name, side_name
from momentsdp.arithmetic.intervals import INTERVALS, Range, around
from momentsdp.arithmetic.kernel import Kernel
from momentsdp.arithmetic.nodes import ZERO, Node, variable
from momentsdp.arithmetic.program import program_of
from momentsdp.arithmetic.rounding import last_place
from momentsdp.arrays import Floats, starts_of
from momentsdp.engine.method import Declined
from momentsdp.engine.partition import Axis
from momentsdp.methods.cells.lookup import planes_under
from momentsdp.problem.chance.outcomes import Outcomes
from momentsdp.problem.chance.process import Round
from momentsdp.resources import Clock

# Of the sizes of the terms: covers all rounding here, and the errors of the bins' odds and means.
SLACK = 1e-10
MOST_JUMPS, POOR = 3, 0.5
Ends = dict[str, tuple[Any, Any]]


def middle_of(low: Any, high: Any) -> Any:
    return np.where(np.isfinite(high - low), (low + high) / 2, np.nan_to_num(np.clip(0.0, low, high)))


def radius_of(low: Any, high: Any) -> Any:
    """With the rounding of the middle, and of ends that stand for members."""
    is_exact = (low == high) & (low == np.rint(low))
    return np.where(is_exact, 0.0, (high - low) / 2 + 4 * np.spacing(np.maximum(np.abs(low), np.abs(high))))


class Planes:
    """V is at least constant + slopes (x - middle) on each cell. An unbounded cell has no slopes."""

    def __init__(self, axes: Sequence[Axis], constants: Floats, slopes: Floats) -> None:
        self.axes, self.constants, self.slopes = axes, constants, np.ascontiguousarray(slopes)

    @cached_property
    def _ends(self) -> Floats:
        low, high = (np.concatenate([np.zeros(0), *(one[side] for one in self.axes)]) for side in (0, 1))
        return np.array([around(low).low, around(high).high, middle_of(low, high)])

    def under(self, low: Floats, high: Floats, middles: Floats) -> Floats:
        found, starts = (
            np.empty((1 + len(low), low.shape[1])),
            starts_of(np.array([len(one.low) for one in self.axes], int)),
        )
        planes_under(
            low,
            high,
            starts,
            self._ends,
            self.constants,
            self.slopes,
            middles,
            found,
            np.zeros((5, len(low)), np.int64),
        )
        return found

    def at(self, states: Floats) -> Floats:
        points = np.ascontiguousarray(states, float)
        is_inside = np.all(
            [(one.low[0] <= row) & (row <= one.high[-1]) for one, row in zip(self.axes, points, strict=True)], axis=0
        )
        return np.where(is_inside, lowered(self.under(points, points, points)[0]), -np.inf)


def lowered(values: Any) -> Any:
    return values * (1 - SLACK * np.sign(values))


def lowest_plane(planes: Floats, slopes: Floats | None = None) -> Floats:
    """One under all (1 + dimensions, ..., planes), with given slopes or else the chords of their envelope."""
    if slopes is None:
        up, down = ((planes[0] + side * planes[1:]).min(axis=-1) for side in (1, -1))
        slopes = np.nan_to_num((up - down) / 2, posinf=0, neginf=0)
    heights = planes[0] - np.abs(planes[1:] - slopes[..., None]).sum(axis=0) * (1 + SLACK)
    return np.concatenate([heights.min(axis=-1)[None], slopes])


def mean_plane(planes: Floats, outcomes: Outcomes, ranges: dict[str, Range]) -> Floats:
    """Over the outcomes, along the second axis of (1 + dimensions, outcomes, moves)."""
    low = high = outcomes.fixed[:, None]
    is_sure: Any = np.True_
    for formulas, members in outcomes.varying:
        found = program_of(formulas).run(INTERVALS, ranges)
        least, most = (
            np.array([np.broadcast_to(one[side], planes.shape[-1]) for one in found]).clip(0, 1)[members]
            for side in (0, 1)
        )
        low, high, is_sure = low * least * (1 - 2e-9), high * most * (1 + 2e-9), is_sure & (least > 0)
    heights, sizes = planes[0], np.abs(planes).sum(axis=0)
    is_dead = ((heights == np.inf) & is_sure).any(axis=0)
    is_lost = ((heights == -np.inf) & (high > 0)).any(axis=0)
    planes = np.where(np.isfinite(heights), planes, 0.0)
    if not outcomes.varying:
        mean = np.einsum("k,dkm->dm", outcomes.fixed, planes)
    else:  # the odds add up to 1, so their doubt counts only on what the outcomes differ by
        odds = (low + high) / 2
        usual = (odds * planes[0]).sum(axis=0) / np.maximum((odds * np.isfinite(heights)).sum(axis=0), 1e-300)
        planes[0] = np.where(np.isfinite(heights), planes[0] - usual, 0.0)
        mean = (odds * planes).sum(axis=1)
        mean[0] += usual - ((high - low) / 2 * np.abs(planes).sum(axis=0)).sum(axis=0)
    mean[0] -= SLACK * (high * np.where(np.isfinite(sizes), sizes, 0.0)).sum(axis=0)
    mean[0] = np.where(is_dead, np.inf, np.where(is_lost | np.isnan(mean[0]), -np.inf, mean[0]))
    return mean


def offsets_of(outcomes: Outcomes, name: str) -> Floats:
    """Where each bin's mean lies in it, from -1 to 1."""
    low, high = outcomes.low[name], outcomes.high[name]
    return np.nan_to_num((outcomes.mean[name] - middle_of(low, high)) / radius_of(low, high), posinf=0, neginf=0).clip(
        -1, 1
    )


class _Forms:
    """The cost and the limited values, and the margins of the jumps: each a centre, a rest, and some slopes."""

    def __init__(self, roots: tuple[Node, ...], boxed: tuple[str, ...], errors: tuple[tuple[str, Node], ...]) -> None:
        made = AffineForms(roots, boxed, dict(errors), most_jumps=MOST_JUMPS)
        forms = [*(made.forms[one] for one in roots), *(one.margin for one in made.jumps)]
        self.jumps, self.dimensions = (
            len(made.jumps),
            [[at for at, name in enumerate(boxed) if one.slopes.get(name, ZERO) is not ZERO] for one in forms],
        )
        sides = {side_name(at) for at in range(self.jumps)}
        self.is_steady = [sides.isdisjoint(one.size.names) for one in forms]
        outputs = [
            [one.centre, one.rest, one.reach, *(one.slopes[boxed[at]] for at in own)]
            for one, own in zip(forms, self.dimensions, strict=True)
        ]
        self.kernel = Kernel([node for own in outputs for node in own])

    def __call__(self, inputs: dict[str, Any]) -> list[tuple[Any, Any, Any, dict[int, Any]]]:
        found = iter(self.kernel(inputs))
        return [(next(found), next(found), next(found), {at: next(found) for at in own}) for own in self.dimensions]


_forms_of = lru_cache(maxsize=32)(_Forms)


class Expectation:
    """The `known` names are the dimensions of its planes. Over the boxes of the `chosen` ones it takes the least."""

    def __init__(self, now: Round, known: Sequence[str], chosen: Sequence[str], unseen: Outcomes, clock: Clock) -> None:
        self.now, self.unseen, self.clock, self.kept = now, unseen, clock, len(known)
        self._uncounted: list[int] = []
        self.binned = [name for name in unseen.low if (unseen.low[name] < unseen.high[name]).any()]
        self.boxed, self.steered = (*known, *chosen, *self.binned), len(known) + len(chosen)
        if len(self.boxed) > MOST_SLOPES:
            raise Declined("too many variables would have to be cut")
        formulas = now.dynamics.formulas(is_reduced=True)
        self.roots = (formulas.cost, *formulas.limited)
        errors = now.problem.input_errors()
        errors |= {
            name: last_place(variable(name))
            for name, finite in zip(now.problem.names, now.problem.finite, strict=True)
            if not finite
        }
        self.forms = _forms_of(self.roots, self.boxed, tuple(one for one in errors.items() if one[0] not in self.boxed))
        self.drawn: Ends = {name: (low[:, None], unseen.high[name][:, None]) for name, low in unseen.low.items()}

    def __call__(self, ends: Ends, count: int, later: Planes | None) -> Floats:
        """As (1 + known, moves), for moves whose variables have these ends."""
        self.clock.check()
        inputs, shape = dict(self.now.data), (len(self.unseen), count)
        for name, (low, high) in (ends := ends | self.drawn).items():
            inputs[name] = middle_of(low, high) if name in self.boxed else low
            inputs |= {radius_name(name): radius_of(low, high)} if name in self.boxed else {}
        sides, is_poor = [], np.zeros(shape, bool)
        for picked in itertools.product((np.float64(0), np.float64(1)), repeat=self.forms.jumps):
            forms = self.forms(inputs | {side_name(at): one for at, one in enumerate(picked)})
            sides.append(self._by_forms(forms, shape, later))
            for centre, rest, reach, _ in forms[: len(self.roots)]:
                is_poor |= ~(rest <= POOR * reach + 1e-9 * (1 + np.abs(centre))) | ~(reach < np.inf)
        planes = sides[0] if len(sides) == 1 else lowest_plane(np.stack(sides, axis=-1))
        for at, name in enumerate(self.binned, 1 + self.steered):
            planes[0] += planes[at] * offsets_of(self.unseen, name)[:, None] - SLACK * np.abs(planes[at])
        planes = planes[: 1 + self.steered]
        is_poor |= ~(planes[0] > -np.inf)
        if (is_better := is_poor.copy()).any():
            heights = self._by_intervals(self.ranges(ends, is_poor), int(is_poor.sum()), later)
            is_better[is_poor] = better = ~(planes[0, is_poor] - np.abs(planes[1:, is_poor]).sum(axis=0) / 2 >= heights)
            planes[:, is_better], planes[0, is_better] = 0.0, heights[better]
        ranges = self.ranges(ends) if self.unseen.varying else {}
        ranges |= {
            name: program_of((one,)).run(INTERVALS, ranges)[0]
            for name, one in self.now.dynamics.solved.items()
            if ranges
        }
        mean = mean_plane(planes, self.unseen, ranges)
        if self.steered > self.kept and not self.unseen.varying:
            self._along_limits(mean, forms, shape, ~is_better.any(axis=0))
        mean[0] -= np.abs(mean[1 + self.kept :]).sum(axis=0) * (1 + SLACK)
        self._uncounted.append(is_poor.size * len(sides) * (1 + len(self.boxed)) + 5 * int(is_poor.sum()))
        return mean[: 1 + self.kept]

    def count_work(self) -> None:
        """Of the calls so far, which may have come from several threads."""
        self.clock.count(local_steps=3 * len(self._uncounted), cell_boxes=sum(self._uncounted) / 2.5)
        self._uncounted.clear()
        self.clock.check()

    def ranges(self, ends: Ends, chosen: Any = None) -> dict[str, Range]:
        found = {name: self.now.problem.outer(name, one, one) for name, one in self.now.data.items()}
        for name, pair in ends.items():
            low, high = pair if chosen is None else (np.broadcast_to(one, chosen.shape)[chosen] for one in pair)
            found[name] = self.now.problem.outer(name, low, high)
        return found

    def _later(
        self, later: Planes | None, ends: list[tuple[Any, Any, Any]], shape: tuple[int, ...]
    ) -> tuple[Floats, Any]:
        """From each limited value's ends and middle: the plane under the later V, and whether a limit fails."""
        is_dead: Any = np.False_
        for (low, high, _), floor, ceiling in zip(ends, *self.now.walls, strict=True):
            is_dead = (
                is_dead | (high < floor if floor > -np.inf else False) | (low > ceiling if ceiling < np.inf else False)
            )
        if later is None:
            return np.zeros((1, *shape)), is_dead
        boxes = np.empty((3, len(later.axes), *shape))
        for at, (low, high, middle) in enumerate(ends[: len(later.axes)]):
            boxes[0, at], boxes[1, at], boxes[2, at] = np.fmax(low, -np.inf), np.fmin(high, np.inf), middle
        return later.under(*boxes.reshape(3, len(later.axes), int(np.prod(shape)))).reshape(-1, *shape), is_dead

    def _by_forms(self, forms: list[Any], shape: tuple[int, int], later: Planes | None) -> Floats:
        (cost, rest, _, slopes), *limited = forms[: len(self.roots)]
        ends = [
            (centre - (room := reach + 4 * np.spacing(np.abs(centre)) * (reach > 0)), centre + room, centre)
            for centre, _, reach, _ in limited
        ]
        found, is_dead = self._later(later, ends, shape)
        planes, discount = np.zeros((1 + len(self.boxed), *shape)), self.now.discount
        planes[0] = lowered(cost - rest) + discount * lowered(found[0])
        for at, slope in slopes.items():
            planes[1 + at] = slope
        for tilt, (centre, rest, reach, slopes) in zip(discount * found[1:], limited, strict=False):
            planes[0] -= np.abs(tilt) * (rest + SLACK * reach + 1e-14 * np.abs(centre))
            for at, slope in slopes.items():
                planes[1 + at] += tilt * slope
        for centre, _, reach, _ in forms[len(self.roots) :]:
            is_dead = is_dead | (centre + reach < 0)
        is_known = np.isfinite(planes.sum(axis=0))
        if not is_known.all() or np.any(is_dead):
            heights = np.where(is_dead | (found[0] == np.inf), np.inf, np.where(is_known, planes[0], -np.inf))
            planes[:, ~np.isfinite(heights)] = 0.0
            planes[0] = heights
        return planes

    def _by_intervals(self, ranges: dict[str, Range], count: int, later: Planes | None) -> Floats:
        cost, *limited = program_of(self.roots).run(INTERVALS, ranges)
        ends = [(low, high, middle_of(low, high)) for low, high in limited]
        found, is_dead = self._later(later, ends, (count,))
        tilts = (
            np.where(tilt != 0, np.abs(tilt) * radius_of(low, high), 0.0)
            for tilt, (low, high, _) in zip(found[1:], ends, strict=False)
        )
        heights = lowered(cost.low) + self.now.discount * (lowered(found[0]) - (1 + SLACK) * sum(tilts))
        return np.where(is_dead | (found[0] == np.inf), np.inf, np.fmax(heights, -np.inf))

    def _along_limits(self, mean: Floats, forms: list[Any], shape: tuple[int, int], is_smooth: Any) -> None:
        """Take off a multiple of each margin that may bind, so that no control gains by crossing it."""
        chosen, moves = slice(1 + self.kept, None), np.arange(shape[1])
        limits = zip(forms[1:], self.forms.is_steady[1:], self.now.walls.T, strict=False)
        for (centre, rest, _, slopes), is_steady, walls in limits:
            for side, wall in zip((1, -1), walls, strict=True):
                if not (is_steady and np.isfinite(wall) and any(self.kept <= at < self.steered for at in slopes)):
                    continue
                spread = sum(np.abs(one) for at, one in slopes.items() if at >= self.steered)
                room = rest + SLACK * (np.abs(centre) + abs(wall) + spread)
                heights = np.broadcast_to(np.fmin(side * (centre - wall) + room - spread, np.inf), shape)
                worst, margin = heights.argmin(axis=0), np.zeros(mean.shape)
                margin[0] = heights[worst, moves]
                for at in (one for one in slopes if one < self.steered):
                    margin[1 + at] = side * np.broadcast_to(slopes[at], shape)[worst, moves]
                price = (mean[chosen] * margin[chosen]).sum(axis=0) / (margin[chosen] ** 2).sum(axis=0)
                reach = np.abs(margin[1:]).sum(axis=0)
                binds = (
                    (price > 0)
                    & (margin[0] < reach)
                    & np.isfinite(price * (reach + margin[0]))
                    & (margin[0] - heights.min(axis=0) == 0)
                )
                binds &= is_smooth & (np.broadcast_to(room, shape)[worst, moves] < 0.5 * reach)
                mean[:, binds] -= price[binds] * margin[:, binds]
                mean[0, binds] -= SLACK * (price * reach)[binds]
