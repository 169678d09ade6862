"""The bucket sweep: dynamic programming that keeps the cheapest true state in each cell of a grid.

A beam on cost alone crowds into one region and dies at a constraint; buckets keep every region alive. At every
stage the grid is laid anew over the states that are there, as fine as the width allows.
"""

from typing import NamedTuple

import numpy as np

from momentsdp.arrays import Floats, Ints
from momentsdp.engine.beam import Beam, Layer, traced
from momentsdp.problem.choices import Choices
from momentsdp.problem.members import wrap_angle
from momentsdp.problem.merging import MIXER
from momentsdp.problem.problem import Problem
from momentsdp.problem.transitions import stage_of
from momentsdp.problem.value_bounds import ValueBound
from momentsdp.resources import Clock

PLANS = 3
SAMPLE = 512
NUDGE = 1e-10
# The grid is sized by the bulk of the states, so that a few that run away do not coarsen it.
BULK = (0.03, 0.97)


class Bucketed(NamedTuple):
    """(controls, N) arrays, the best first. If no path meets the terminal constraints, these come nearest."""

    plans: list[Floats]
    is_feasible: bool
    was_thinned: bool


def bucket_sweep(
    problem: Problem,
    choices: Choices,
    width: int,
    clock: Clock,
    value_bound: ValueBound | None = None,
    cutoff: float = np.inf,
    threads: int | None = 1,
) -> Bucketed:
    """Keeps about `width` states a stage, and none that the value bound puts above the cutoff."""
    grid = Buckets(problem, width)

    def rank(stage: int, layer: Layer) -> Layer:
        if value_bound is None or stage == problem.horizon:
            return layer
        with np.errstate(all="ignore"):
            total = layer.cost + value_bound.cost_to_go(stage, layer.states)
        layer = layer if np.isneginf(total).any() else layer._replace(score=total)
        is_promising = total <= min(cutoff, np.finfo(float).max)
        return layer if is_promising.all() else layer.only(np.flatnonzero(is_promising))

    def thin(stage: int, layer: Layer) -> Ints:
        clock.count(valued_moves=len(layer.cost) * bool(value_bound and value_bound.formulas is None))
        return grid.thin(layer.states, layer.score) if stage < problem.horizon else np.arange(len(layer.cost))

    beam = Beam(problem, rank, thin, clock)
    if not beam.run(choices, threads=threads):
        return Bucketed([], False, grid.was_used)
    totals, misses = _endings(problem, beam.layer.states, beam.layer.cost)
    is_feasible = bool((misses == 0).any())
    ranking = np.where(misses == 0, totals, np.inf) if is_feasible else misses
    ends = [int(end) for end in np.argsort(ranking, kind="stable")[:PLANS] if ranking[end] < np.inf]
    return Bucketed([traced(beam.trail, choices, end) for end in ends], is_feasible, grid.was_used)


def _endings(problem: Problem, states: Floats, cost: Floats) -> tuple[Floats, Floats]:
    """Each path's whole cost, and by how much it misses the terminal constraints, each in its own usual miss."""
    layout = stage_of(problem, terminal=True)
    with np.errstate(all="ignore"):
        ending, *margins = layout.plain(layout.inputs(problem.horizon, states))
        totals = cost + ending
        misses = np.where(np.isfinite(totals), 0.0, np.inf)
        for margin in margins:
            short = np.nan_to_num(np.maximum(-margin, 0), nan=np.inf)
            misses = misses + short / (np.median(short[short > 0]) if np.any(short > 0) else 1.0)
    return totals, np.nan_to_num(misses, nan=np.inf, posinf=np.inf)


class Buckets:
    """`cells` is the number along each continuous axis; it follows the number of states that it kept."""

    def __init__(self, problem: Problem, width: int) -> None:
        self.problem, self.width = problem, width
        self.continuous = np.flatnonzero(~problem.finite[: problem.state_count])
        self.cells = float(width) ** (1 / max(len(self.continuous), 1))
        self.was_used = False

    def thin(self, states: Floats, score: Floats) -> Ints:
        if len(score) <= self.width:
            return _cheapest_by_key(states, score)
        self.was_used = True
        columns, keys = self.continuous, states.copy()
        for column in columns[self.problem.angle[columns]]:
            keys[column] = wrap_angle(keys[column])
        sample = np.sort(keys[columns, :: 1 + len(score) // SAMPLE], axis=1)
        low, high = (sample[:, int(share * (sample.shape[1] - 1)), None] for share in BULK)
        span = np.where(high > low, high - low, sample[:, -1:] - sample[:, :1])
        with np.errstate(over="ignore"):
            scaled = np.divide(keys[columns] - low, span, out=np.zeros((len(columns), len(score))), where=span > 0)
        np.clip(scaled, -1e100, 1e100, out=scaled)  # states that have blown up share a bucket
        dimensions = max(int((span > 0).sum()), 1)
        # Among equal costs the outermost state wins: in a race against time, it is the one that is ahead.
        outwards = np.abs(scaled - 0.5).sum(axis=0)
        score = score - NUDGE * (np.abs(score) + 1e-100) * outwards / (1 + outwards)
        for _ in range(4):
            keys[columns] = np.floor(scaled * self.cells)
            kept = _cheapest_by_key(keys, score)
            self.cells = float(np.clip(self.cells * (self.width / len(kept)) ** (1 / dimensions), 0.5, 1e9))
            if self.width / 2 < len(kept) <= 1.3 * self.width or not (span > 0).any():
                break
        return kept if len(kept) <= 1.3 * self.width else kept[np.argpartition(score[kept], self.width)[: self.width]]


def _cheapest_by_key(keys: Floats, score: Floats) -> Ints:
    """Through a hash table, which is several times quicker than sorting. Keys that collide go round again."""
    prints = np.zeros(len(score), np.uint64)
    for row in keys:
        prints = (prints ^ (row + 0.0).view(np.uint64)) * MIXER
        prints ^= prints >> np.uint64(32)
    waiting, kept = np.arange(len(score)), []
    while len(waiting):
        size = 1 << (2 * len(waiting)).bit_length()
        prints = prints * MIXER
        slots = (prints >> np.uint64(65 - size.bit_length())).astype(np.intp)
        least, winner = np.full(size, np.inf), np.empty(size, np.intp)
        np.minimum.at(least, slots, score)
        places = np.flatnonzero(score == least[slots])[::-1]
        winner[slots[places]] = places
        winners = winner[slots]
        kept.append(waiting[winners == np.arange(len(waiting))])
        others = prints != prints[winners]
        waiting, prints, score = waiting[others], prints[others], score[others]
    return np.concatenate(kept)
