"""A beam search on the true dynamics: from the states of one stage, try every choice, and keep some of the results.

    score = cost so far + an estimate of the cost to go

How a state is ranked and how a stage is thinned are inputs. States are never moved, so each path is a real plan.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from momentsdp.arrays import Floats, Ints
from momentsdp.engine.threads import Team
from momentsdp.problem.choices import Choices
from momentsdp.problem.problem import Problem
from momentsdp.problem.transitions import moves
from momentsdp.resources import Clock, memory_budget

# Moves at once, which stay in the cache.
CHUNK_MOVES = 1 << 15
# A first guess at the counted work of a move, and the bytes that a search may fill.
SECONDS_PER_MOVE = 1.5e-7
MOST_MEMORY = 3 * 2**30

Trail = list[tuple[Ints, Ints]]
"""For each stage, the origin and the choice of the move to each state."""


class Layer(NamedTuple):
    """Moves into one stage, along the last axis."""

    origin: Ints
    choice: Ints
    states: Floats
    cost: Floats
    score: Floats

    def only(self, kept: Ints) -> "Layer":
        return Layer(*(one.take(kept, axis=-1) for one in self))


class Beam:
    """`rank(stage, layer)` scores the moves into a stage and may drop some; `thin(stage, layer)` says which stay."""

    def __init__(
        self, problem: Problem, rank: Callable[[int, Layer], Layer], thin: Callable[[int, Layer], Ints], clock: Clock
    ) -> None:
        self.problem, self._rank, self._thin, self._clock = problem, rank, thin, clock
        self.trail: Trail = []
        self.layer = Layer(np.zeros(1, int), np.zeros(1, int), problem.initial[:, None], np.zeros(1), np.zeros(1))

    def run(self, choices: Choices, first: int = 0, threads: int | None = 1) -> bool:
        """Through the stages from `first` on. Says whether any path reaches the end."""
        with Team(threads) as team:
            return all(self._expand(stage, choices(stage), team) for stage in range(first, self.problem.horizon))

    def enter(self, stage: int, parts: Sequence[Layer]) -> bool:
        """Make these ranked moves the states of a stage. Says whether there are any."""
        layer = parts[0] if len(parts) == 1 else Layer(*(np.concatenate(one, -1) for one in zip(*parts, strict=True)))
        if len(layer.cost):
            self.layer = layer.only(self._thin(stage, layer))
            self.trail.append((self.layer.origin.astype(np.int32), self.layer.choice.astype(np.int32)))
        return bool(len(layer.cost))

    def _expand(self, stage: int, options: Floats, team: Team) -> bool:
        layer, size = self.layer, max(1, CHUNK_MOVES // options.shape[1])

        def chunk(first: int) -> Layer:
            self._clock.check()
            found = moves(self.problem, stage, layer.states[:, first : first + size], options)
            so_far = layer.cost[first + found.origin] + found.cost
            return self._rank(stage + 1, Layer(first + found.origin, found.choice, found.states, so_far, so_far))

        tried = len(layer.cost) * options.shape[1]
        self._clock.count(beam_stages=1, beam_moves=tried, move_entries=tried * self.problem.plain_operations)
        return self.enter(stage + 1, team.map(chunk, range(0, len(layer.cost), size)))


def traced(trail: Trail, choices: Choices, ends: Ints | int) -> Floats:
    """The (controls, stages) that lead to one of the last states; for an array of them, along a third axis."""
    picks = []
    for origin, choice in reversed(trail):
        picks.append(choice[ends])
        ends = origin[ends]
    return np.stack([choices(stage)[:, pick] for stage, pick in enumerate(reversed(picks))], axis=1)


def width_for(problem: Problem, seconds: float, choices: int) -> int:
    """The width at which a search is about this much work."""
    return max(1, int(seconds / (SECONDS_PER_MOVE * problem.horizon * choices)))


def widest(problem: Problem) -> int:
    """The width at which the trail of all stages and one stage's working arrays fill the memory allowed."""
    per_state = 8 * problem.horizon + 100 * (2 * problem.state_count + 5)
    return max(1, min(MOST_MEMORY, memory_budget() // 2) // per_state)
