"""The forward search on labels: a cost so far, a set of flags as bits, keys and resources."""

import math
from typing import Any, NamedTuple

import numpy as np

from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arrays import Floats, Ints
from momentsdp.engine.beam import Trail
from momentsdp.methods.labels.core import Core, packed
from momentsdp.methods.labels.table import Table, Values
from momentsdp.problem.merging import fingerprints, sort_into_groups
from momentsdp.problem.value_bounds import ValueBound

PAIRS_AT_ONCE, PILE = 1 << 19, 1 << 20
# So many labels of a group are compared with the others. The rest are kept.
MOST_COMPARED = 256


class Labels(NamedTuple):
    """Along the last axis. `refund` is the sum of the prices of the flags that are still 0."""

    origin: Ints
    choice: Ints
    states: Floats
    bits: Ints
    cost: Floats
    refund: Floats
    score: Floats

    def only(self, kept: Ints) -> "Labels":
        return Labels(*(one.take(kept, axis=-1) for one in self))


class Found(NamedTuple):
    """`totals` end each of the last labels. A plan under the cutoff that was not followed costs at least `floor`."""

    trail: Trail
    totals: Floats
    floor: float


def _down(values: Floats) -> Floats:
    return values * (1 - np.copysign(2 * EPSILON, values))


class Search:
    """Without a table, `plain` bounds the cost to go of every state alike."""

    def __init__(self, core: Core, table: Table | None, values: Values | None, plain: ValueBound) -> None:
        self.core, self.table, self.values, self.plain = core, table, values, plain
        self.prices = values.prices if values else np.zeros(len(core.columns))
        self.required = packed(core.required[:, None])

    def run(self, width: int, cutoff: float) -> Found:
        core, self.floor, trail = self.core, math.inf, []
        zero, refund = np.zeros(1, np.intp), np.array([self.prices[~core.taken].sum()])
        now = Labels(zero, zero, core.start, packed(core.taken[:, None]), np.zeros(1), refund, np.array([-np.inf]))
        for stage in range(core.problem.horizon):
            size, pile = max(PAIRS_AT_ONCE // (core.options(stage).controls.shape[1] or 1), 1), list[Labels]()
            for first in range(0, len(now.cost), size):
                core.clock.check()
                part = Labels(*(one[..., first : first + size] for one in now))
                pile.append(self._moves(stage, part, first, cutoff))
                if sum(len(one.cost) for one in pile) > max(PILE, 3 * width):
                    pile = [self._thinned(pile, width)]
            if not len((now := self._thinned(pile, width)).cost):
                return Found([], np.zeros(0), self.floor)
            trail.append((now.origin.astype(np.int32), now.choice.astype(np.int32)))
        return Found(trail, _down(now.cost + core.ending(now.states, now.bits)), self.floor)

    def _moves(self, stage: int, labels: Labels, first: int, cutoff: float) -> Labels:
        """The stage program runs once for all labels that differ only in their flags."""
        core, options = self.core, self.core.options(stage)
        order, begins = sort_into_groups(np.vstack([labels.states, 0 * labels.cost]))
        group = np.empty(len(order), np.intp)
        group[order] = np.cumsum(begins) - 1
        step, paid = core.step(stage, labels.states[:, order[begins]]), self.prices @ options.raises
        self.floor = min(self.floor, labels.score[np.isin(group, step.lost)].min(initial=np.inf))
        if self.table and self.values:
            nodes = self.table.nodes(step.states)
            ahead, within = self.values.ahead[stage + 1].take(nodes), self.values.within_reach[stage + 1][:, nodes]
        else:
            ahead = self.plain.cost_to_go(stage + 1, step.states)
            within = np.broadcast_to(packed(~core.taken[:, None]), (len(labels.bits), len(ahead)))
        numbers = np.full((int(begins.sum()), len(paid)), -1)
        numbers[step.origin, step.choice] = np.arange(len(ahead))
        rest = np.append(_down(_down(step.cost + ahead) + paid[step.choice]), np.inf)
        scores = rest[numbers][group] + _down(labels.cost - labels.refund)[:, None]
        is_open = scores < min(cutoff + 4 * EPSILON * abs(cutoff) + 1e-300, np.inf)
        for own, raised in zip(labels.bits, options.bits, strict=True):
            is_open &= own[:, None] & raised == 0
        origin, choice = np.nonzero(is_open)
        move, bits = numbers[group[origin], choice], labels.bits[:, origin] | options.bits[:, choice]
        core.clock.count(label_pairs=scores.size, labels=len(move))
        if len(bits):  # enough flags must still be within reach, and each of those that are required
            reach = within[:, move]
            has_enough = np.bitwise_count(reach & ~bits).sum(axis=0) >= core.fewest * (core.problem.horizon - stage - 1)
            kept = has_enough & ~(self.required & ~(reach | bits)).any(axis=0)
            origin, choice, move, bits = origin[kept], choice[kept], move[kept], bits[:, kept]
        cost, refund = _down(labels.cost[origin] + step.cost[move]), labels.refund[origin] - paid[choice]
        return Labels(first + origin, choice, step.states[:, move], bits, cost, refund, _down(scores[origin, choice]))

    def _thinned(self, pile: list[Labels], width: int) -> Labels:
        labels = Labels(*(np.concatenate(part, axis=-1) for part in zip(*pile, strict=True)))
        if len(labels.cost) > 4 * width:
            labels = self._best(labels, 4 * width)
        labels = labels.only(self._undominated(labels))
        return self._best(labels, width) if len(labels.cost) > width else labels

    def _best(self, labels: Labels, count: int) -> Labels:
        ranked = (labels.cost if labels.score.max() == -np.inf else labels.score).argpartition(count)
        self.floor = min(self.floor, float(labels.score[ranked[count:]].min()))
        return labels.only(ranked[:count])

    def _undominated(self, labels: Labels) -> Ints:
        """In each round, the cheapest label left in a group drops those with no better resources."""
        sides, halves = self.core.sides, np.vstack([labels.bits >> np.uint64(32), labels.bits & np.uint64(2**32 - 1)])
        keys, needs = np.vstack([halves, labels.states[sides == 0]]), (sides[:, None] * labels.states)[sides != 0]
        order = np.lexsort((*needs[:1], labels.cost, fingerprints(keys)))
        keys, needs, kept = keys[:, order], needs[:, order], list[Any]()
        group = np.cumsum(np.append(0, (keys[:, 1:] != keys[:, :-1]).any(axis=0)))[: len(order)]
        while len(order) and len(kept) < MOST_COMPARED:
            leads = np.append(True, group[1:] != group[:-1])
            kept.append(order[leads])
            left = (needs < needs[:, leads][:, np.cumsum(leads) - 1]).any(axis=0)
            order, group, needs = order[left], group[left], needs[:, left]
            self.core.clock.count(label_pairs=2 * len(leads))
        return np.concatenate([*kept, order])
