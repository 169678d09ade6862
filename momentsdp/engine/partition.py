"""Cut each state's range into parts, which are finest where a rule's paths go."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from momentsdp.arrays import Floats
from momentsdp.engine.method import Declined
from momentsdp.problem.chance.process import Process, Round, Span
from momentsdp.problem.chance.rule import Rule
from momentsdp.problem.chance.simulation import visits
from momentsdp.resources import Clock

MOST_AXES, MOST_MODES, FEW_MEMBERS = 4, 512, 16
RUNS, STAGES_WITHOUT_END = 200, 40
# The parts reach at least this many spreads from the paths' centre. Beyond lie a few more, however wide.
REACH, BEYOND = 8.0, np.array([1.3, 1.8, 3.0])


class Axis(NamedTuple):
    """The ends of its parts, which hold every value that the state can take."""

    low: Floats
    high: Floats

    @property
    def nodes(self) -> Floats:
        ends = np.unique([self.low, self.high])
        return ends[np.isfinite(ends)]


class Spread(NamedTuple):
    """As (steps, states). `reach` is in widths."""

    centre: Floats
    width: Floats
    reach: Floats


def cut_states(process: Process) -> list[bool]:
    """Which states have too many values to list. Declines a model with too many states."""
    counts = [
        max(now.span(one).count for now in process.rounds[1 :: max(len(process.rounds) // 8, 1)])
        for one in process.main.states
    ]
    is_cut = [count > FEW_MEMBERS or not one.finite for one, count in zip(process.main.states, counts, strict=True)]
    modes = math.prod(count for count, flag in zip(counts, is_cut, strict=True) if not flag)
    if sum(is_cut) > MOST_AXES or modes > MOST_MODES or process.main.angle[: len(counts)].any():
        raise Declined("there are too many states, or one is an angle")
    return is_cut


def spread_of(rule: Rule, clock: Clock) -> Spread:
    process, names = rule.process, rule.process.state_names
    count = STAGES_WITHOUT_END if process.is_endless else len(process.rounds)
    paths = np.array(
        [[one.values[name] for name in names] for one in visits(rule, RUNS, count, np.random.default_rng(0), clock)]
    )
    paths = paths.reshape(count, len(names), RUNS)
    pooled = np.hstack(list(paths[1:]))
    whole = pooled.std(axis=1)
    whole = np.where(whole > 1e-6 * process.main.typical[: len(names)], whole, process.main.typical[: len(names)])
    if process.is_endless:
        paths = np.array([pooled] * 2)
    centre, width = paths.mean(axis=2), np.maximum(paths.std(axis=2), 0.7 * whole)
    return Spread(centre, width, np.maximum(2.5 * np.abs(paths - centre[..., None]).max(axis=2) / width, REACH))


def graded(span: Span, centre: float, width: float, reach: float, count: int) -> Axis:
    """About so many parts, which grow with their distance from the centre."""
    if span.count <= count:
        return Axis(span.values, span.values)
    centre = min(max(centre, span.low), span.high)
    if span.high - span.low < 6 * REACH * width:  # the paths of one rule must not hide the rest of a short range
        width = max(width, (span.high - span.low) / REACH)
    first, last = (np.arcsinh(np.clip((end - centre) / width, -reach, reach)) for end in (span.low, span.high))
    inner = np.sinh(np.linspace(first, last, count + 1))
    edges = centre + width * np.concatenate([-reach * BEYOND[::-1], inner, reach * BEYOND])
    room = 1e-9 * width
    before, after = (
        np.unique(one) for one in span.around(edges[(edges > span.low + room) & (edges < span.high - room)])
    )
    return Axis(np.append(span.low, after), np.append(before, span.high))


def axes_of(now: Round, spread: Spread, is_cut: Sequence[bool], count: int) -> list[Axis]:
    if now.step == 0:
        return [Axis(one, one) for one in now.process.start]
    places = zip(now.problem.states, is_cut, *(one[now.step] for one in spread), strict=True)
    return [
        graded(now.span(one), centre, width, reach, count if flag else 10**9)
        for one, flag, centre, width, reach in places
    ]


def corners_of(axes: Sequence[Axis]) -> tuple[Floats, Floats]:
    """The ends of every cell, as (states, cells)."""
    size = math.prod(len(one.low) for one in axes)
    low, high = (
        np.array(np.meshgrid(*(one[side] for one in axes), indexing="ij")).reshape(len(axes), size) for side in (0, 1)
    )
    return low, high
