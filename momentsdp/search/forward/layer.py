"""The states of one stage of a sweep, in arrays that NumPy and machine code both write into."""

from functools import cached_property

import numpy as np

from momentsdp.arithmetic.rounding import ROUNDING
from momentsdp.arrays import Floats, Ints

COST, SCORE = -2, -1


def rounded_down(values: Floats) -> Floats:
    return values * (1 - np.copysign(ROUNDING, values))


class Layer:
    """A column for each way to a state; the first `count` are in use. Both arrays are in C order.

    `rows` has the states, their errors, the cost so far, and the score: that cost plus a bound on the rest.
    `links` has the origin among the states of the stage before, and the choice, as 32-bit integers.
    """

    def __init__(self, rows: Floats, links: Ints, count: int) -> None:
        self.rows, self.links, self.count = rows, links, count
        self.dimension = len(rows) // 2 - 1

    @classmethod
    def empty(cls, dimension: int, count: int) -> "Layer":
        return cls(np.empty((2 * dimension + 2, count)), np.empty((2, count), np.int32), count)

    @property
    def states(self) -> Floats:
        return self.rows[: self.dimension, : self.count]

    @property
    def errors(self) -> Floats:
        return self.rows[self.dimension : COST, : self.count]

    @property
    def cost(self) -> Floats:
        return self.rows[COST, : self.count]

    @property
    def score(self) -> Floats:
        return self.rows[SCORE, : self.count]

    @cached_property
    def pointers(self) -> tuple[int, int, int, int]:
        """The address and the stride of the rows, and of the links."""
        return self.rows.ctypes.data, self.rows.shape[1], self.links.ctypes.data, self.links.shape[1]

    def take(self, index: Ints) -> "Layer":
        return Layer(self.rows.take(index, axis=1), self.links.take(index, axis=1), len(index))

    def put(self, at: int, other: "Layer", first: int, count: int) -> None:
        self.rows[:, at : at + count] = other.rows[:, first : first + count]
        self.links[:, at : at + count] = other.links[:, first : first + count]

    def keep(self, at: int, index: Ints) -> int:
        """Of the columns from `at` on, move these to the front. Returns their number."""
        self.put(at, self.take(at + index), 0, len(index))
        return len(index)

    def trail(self) -> tuple[Ints, Ints]:
        """The links, without holding on to much unused memory."""
        links = self.links[:, : self.count]
        if 4 * self.count < 3 * self.links.shape[1]:
            links = links.copy()
        return links[0], links[1]


def lowest_places(score: Floats, count: int) -> Ints:
    """Where the `count` lowest scores are, in order; of equal ones, the first."""
    places = np.flatnonzero(score <= np.partition(score, count - 1)[count - 1])
    return places if len(places) == count else np.sort(places[np.argsort(score[places], kind="stable")[:count]])
