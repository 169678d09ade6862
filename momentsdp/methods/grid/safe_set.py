"""The cells from which some rule surely keeps every limit, whatever is drawn. Intervals decide it."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from momentsdp.arithmetic.intervals import INTERVALS, Range, around
from momentsdp.arithmetic.program import program_of
from momentsdp.arrays import Flags, Floats
from momentsdp.engine.greedy import AT_ONCE, Greedy
from momentsdp.engine.partition import Axis, corners_of
from momentsdp.frontend.algebra.lattice import denominators
from momentsdp.problem.chance.outcomes import Outcomes, as_bins, joint
from momentsdp.problem.chance.process import Round
from momentsdp.resources import Clock

SEEN_BINS, UNSEEN_BINS, MOST_OUTCOMES = 24, 4, 600
# A point this near to a cell, as a share of its own size, is in it.
NEAR = 1e-9


class SafeSet:
    def __init__(self, axes: Sequence[Axis], flags: Flags) -> None:
        self.axes, self.flags = axes, flags.reshape([len(one.low) for one in axes])

    def holds(self, states: Sequence[Any]) -> Any:
        """A point on a face is in both cells."""
        sides = []
        for axis, values in zip(self.axes, states, strict=True):
            room = NEAR * (np.abs(values) + np.abs(axis.nodes).min() + np.diff(axis.nodes).min(initial=1))
            first = np.minimum(np.searchsorted(axis.high, values - room), len(axis.low) - 1)
            is_shared = (axis.low < axis.high).any()
            sides.append([first, np.maximum(np.searchsorted(axis.low, values + room, "right") - 1, 0)][: 1 + is_shared])
        return np.logical_or.reduce(np.broadcast_arrays(*(self.flags[one] for one in itertools.product(*sides))))

    def covers(self, first: Sequence[Any], last: Sequence[Any]) -> Any:
        """Whether all cells in these blocks are safe, by a table of running sums."""
        sums: Any = (
            np.pad(~self.flags, [(1, 0)] * self.flags.ndim).astype(np.int32) if self.axes else np.int32(~self.flags)
        )
        for axis in range(self.flags.ndim):
            sums = sums.cumsum(axis)
        terms = ([(1, high + 1), (-1, low)] for low, high in zip(first, last, strict=True))
        return (
            sum(
                math.prod(one[0] for one in corner) * sums[tuple(one[1] for one in corner)]
                for corner in itertools.product(*terms)
            )
            == 0
        )


def _ranges(outcomes: Outcomes, shape: tuple[int, ...]) -> dict[str, Range]:
    return {name: Range(low.reshape(shape), outcomes.high[name].reshape(shape)) for name, low in outcomes.low.items()}


def _is_possible(outcomes: Outcomes, inputs: dict[str, Range], shape: tuple[int, ...]) -> Any:
    found: Any = np.True_
    for formulas, members in outcomes.varying:
        highs = [one.high for one in program_of(formulas).run(INTERVALS, inputs)]
        found = found & np.choose(members.reshape(shape), highs).astype(bool) if len(highs) < 32 else found
    return found


class Images:
    """For each cell, seen outcome, first option and unseen outcome: the block of later cells that it meets."""

    def __init__(self, now: Round, axes: Sequence[Axis], later: Sequence[Axis], clock: Clock) -> None:
        dynamics, greedy = now.dynamics, Greedy(now, lambda _: 0.0)
        seen = joint(dynamics.seen, now.stage, as_bins, SEEN_BINS, MOST_OUTCOMES)
        unseen = joint(dynamics.unseen, now.stage, as_bins, UNSEEN_BINS, MOST_OUTCOMES)
        formulas, (low, high), options = dynamics.formulas(is_reduced=True), corners_of(axes), greedy.first_options
        inputs = (
            {name: around(one) for name, one in now.data.items()} | _ranges(seen, (-1, 1, 1)) | _ranges(unseen, (-1,))
        )
        inputs |= {name: Range(row[:, None], row[:, None]) for name, row in zip(greedy.names, options, strict=True)}
        size, self.parts = max(AT_ONCE // (len(seen) * options.shape[1] * len(unseen)), 1), []
        steps, program = (
            denominators(formulas.limited, formulas.lattices),
            program_of((*formulas.limited, formulas.cost)),
        )
        for part in (slice(first, first + size) for first in range(0, low.shape[1], size)):
            clock.check()
            inputs |= {
                name: Range(a[part, None, None, None], b[part, None, None, None])
                for name, a, b in zip(dynamics.state_names, low, high, strict=True)
            }
            *found, _ = program.run(INTERVALS, inputs)
            shape = (low[:, part].shape[1], len(seen), options.shape[1], len(unseen))
            is_kept, first, last = np.full(shape, seen.is_whole and unseen.is_whole), [], []
            for at, ((least, most), floor, ceiling, room) in enumerate(
                zip(found, *now.walls, formulas.tolerances, strict=True)
            ):
                room = room / 2 + 4 * np.spacing(max(np.nan_to_num(np.abs([floor, ceiling]), posinf=0)))
                is_kept &= (least >= floor - room) & (most <= ceiling + room)
                if at < len(later):
                    axis, state = later[at], dynamics.moved[at]
                    first.append(
                        np.minimum(
                            np.searchsorted(
                                axis.high,
                                least + room,
                                "right" if room > 1e-300 and not formulas.lattices.get(state.name) else "left",
                            ),
                            len(axis.low) - 1,
                        ).astype(np.int32)
                    )
                    last.append(
                        np.maximum(np.searchsorted(axis.low, most - room, "right") - 1, first[-1]).astype(np.int32)
                    )
                    if state.finite and not _fills(now, at, steps[formulas.limited[at]]):
                        is_kept &= (most - least <= NEAR) & (np.abs(axis.low[first[-1]] - least) <= NEAR)
            absent = [
                np.logical_not(
                    _is_possible(one, inputs | dict(zip(dynamics.solved, found[len(later) :], strict=False)), form)
                )
                for one, form in ((seen, (-1, 1, 1)), (unseen, (-1,)))
            ]
            self.parts.append((is_kept, first, last, absent))
            clock.count(interval_operations=len(program), interval_entries=len(program) * is_kept.size / 2)

    def safe(self, later: SafeSet | None) -> Flags:
        found = []
        for is_kept, first, last, (no_seen, no_unseen) in self.parts:
            is_good = (is_kept & (later.covers(first, last) if later else True)) | no_unseen | no_seen
            found.append(is_good.all(axis=3).any(axis=2).all(axis=1))
        return np.concatenate(found)


def _fills(now: Round, at: int, steps: int) -> bool:
    """Whether every value on this lattice is a member, between the first and the last."""
    members: Floats = now.process.rounds[now.later or 0].span(now.process.main.states[at]).members  # type: ignore[assignment]
    return bool(steps) and np.allclose(np.append(np.diff(members) * steps, 1 + members[0] * steps % 1), 1)


def safe_sets(rounds: Sequence[Round], axes: Sequence[Sequence[Axis]], clock: Clock) -> dict[int, SafeSet] | None:
    """For each step after the opening. None unless the start is surely safe."""
    found: dict[int, SafeSet] = {}
    for now in reversed(rounds):
        images = Images(now, axes[now.step], axes[now.later] if now.later else (), clock)
        if now.later == now.step:
            flags, before = images.safe(None), None
            while not np.array_equal(flags, before):  # type: ignore[arg-type]
                clock.check()
                before, flags = flags, flags & images.safe(SafeSet(axes[now.step], flags))
        else:
            flags = images.safe(found[now.later] if now.later else None)
        if not flags.any():
            return None
        found[now.step] = SafeSet(axes[now.step], flags)
    del found[0]
    return found
