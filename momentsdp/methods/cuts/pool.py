"""The cuts of one round, for one value of the finite states."""

from collections import defaultdict
from typing import Any

import numpy as np

from momentsdp.arrays import Floats
from momentsdp.problem.chance.process import Process

Mode = tuple[float, ...]


class Pool:
    """A row (a, b, w) says w V(x) >= a + b x. With w = 0 it is a fence, beyond which no policy is safe."""

    def __init__(self, width: int) -> None:
        self.rows, self.born = np.zeros((0, width + 2)), list[int]()

    def add(self, constant: float, slopes: Floats, is_fence: bool, born: int = 0) -> None:
        self.rows = np.vstack([self.rows, [constant, *slopes, not is_fence]])
        self.born.append(born)

    @property
    def fences(self) -> Floats:
        return self.rows[self.rows[:, -1] == 0, :-1]

    def excess(self, points: Floats, heights: Any = 0.0) -> Floats:
        """Of each row over V, as (rows, points)."""
        return self.rows[:, :1] + self.rows[:, 1:-1] @ points - self.rows[:, -1:] * heights

    def at(self, points: Floats) -> Floats:
        return self.excess(points)[self.rows[:, -1] > 0].max(axis=0, initial=-np.inf)


class Pools:
    """`floors` has a constant under V for each step."""

    def __init__(self, process: Process, discount: float) -> None:
        self.process, self.discount, self.floors = process, discount, np.zeros(len(process.rounds))
        self.is_finite = process.main.finite[: process.main.state_count]
        self.pools: dict[tuple[int, Mode], Pool] = defaultdict(lambda: Pool(int((~self.is_finite).sum())))

    def split(self, state: Floats) -> tuple[Mode, Floats]:
        return tuple(state[self.is_finite].tolist()), state[~self.is_finite]
