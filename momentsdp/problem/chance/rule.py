"""What a method hands in: the controls for any state of any round."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, Self

import numpy as np

from momentsdp.arrays import Floats
from momentsdp.problem.chance.process import Process, Round
from momentsdp.problem.merging import KeyIndex, label_groups

MOST_REMEMBERED = 2_000_000


class Rule(ABC):
    """It `is_safe` if it was shown to keep every limit under every outcome. Its `kind` names it in a file."""

    kind: ClassVar[str]
    process: Process
    is_safe: bool
    points_at_once = 128

    @abstractmethod
    def act(self, now: Round, known: Floats) -> Floats:
        """From (states and seen noises, points) to (controls, points), with NaN where it has no safe move."""

    def listed_states(self, now: Round) -> Floats | None:
        """All that can be reached, if they are known."""
        return None

    @abstractmethod
    def arrays(self) -> dict[str, Floats]: ...

    @classmethod
    @abstractmethod
    def from_arrays(cls, process: Process, arrays: Mapping[str, Floats]) -> Self: ...


def by_name(now: Round, known: Floats) -> dict[str, Floats]:
    return dict(zip([*now.dynamics.state_names, *now.dynamics.seen_names], known, strict=False))


class Remembered:
    """A function of a round and some points, which is asked about each point once."""

    def __init__(self, function: Callable[[Round, Floats], Floats]) -> None:
        self._function, self._size = function, 0
        self._tables: dict[int, tuple[KeyIndex, Floats, Floats]] = {}

    def __call__(self, now: Round, points: Floats) -> Floats:
        if self._size > MOST_REMEMBERED:
            self._tables, self._size = {}, 0
        index, keys, answers = self._tables.get(now.step) or (None, points[:, :0], None)
        places, is_known = (
            index.find(points) if index else (np.zeros(points.shape[1], int), np.zeros(points.shape[1], bool))
        )
        if answers is None or not is_known.all():
            first, labels = label_groups(new := points[:, ~is_known])
            found, places[~is_known] = self._function(now, new[:, first]), keys.shape[1] + labels
            keys, answers = np.hstack([keys, new[:, first]]), found if answers is None else np.hstack([answers, found])
            self._tables[now.step], self._size = (KeyIndex(keys), keys, answers), self._size + len(first)
        return answers[:, places]
