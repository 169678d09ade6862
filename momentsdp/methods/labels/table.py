"""A value bound from the problem without its flags, on a grid of keys and of resources rounded to their better side.

With a price p for each flag, which is not negative unless the flag is required,

    cost to go  >=  V_t(keys, resources) - the prices of the flags that are still 0,

where V pays p for each flag that it raises. The best prices are the multipliers of the assignment relaxation.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arrays import Floats, Ints
from momentsdp.engine.recursion import Grid, is_stationary, spanning
from momentsdp.methods.labels.core import Core, Options
from momentsdp.problem.variable_bounds import rough_reach_of

# The step of the prices halves after so many rounds without a better bound.
PATIENCE, FIRST_STEP, LAST_STEP, MOMENTUM = 8, 1.0, 0.004, 0.6


class _Edges(NamedTuple):
    """(choices, nodes). One that is not allowed costs inf. The target `size` stands for one that is not known."""

    options: Options
    target: Ints
    cost: Floats


class Values(NamedTuple):
    """`ahead` is V by stage and node. `within_reach` has the flags that a path from there can raise, as words."""

    prices: Floats
    ahead: Floats
    within_reach: Ints


def table_of(core: Core, most_edges: float) -> "Table | None":
    """None if the keys alone are too many, or a state has no range."""
    problem, box = core.problem, rough_reach_of(core.problem, core.clock).box
    ends = [(box.lower[column].min(), box.upper[column].max()) for column in range(problem.state_count)]
    if not np.isfinite(ends).all():
        return None
    room = most_edges / problem.most_choices / (1 if is_stationary(problem) else math.sqrt(problem.horizon))
    axes = {at: spanning(problem, at, *ends[at], int(room) + 2) for at in np.flatnonzero(core.sides == 0).tolist()}
    if (room := room / math.prod(map(len, axes.values()))) < 1:
        return None
    for left, at in zip(range(int(abs(core.sides).sum()), 0, -1), np.flatnonzero(core.sides).tolist(), strict=True):
        most = max(int(room ** (1 / left)), 2)
        line = spanning(problem, at, *ends[at], most)
        axes[at] = line[np.unique(np.linspace(0, len(line) - 1, min(most, len(line))).round().astype(int))]
        room /= len(axes[at])
    return Table(core, Grid([axes[at] for at in range(len(ends))], [True] * len(ends), [False] * len(ends)))


class Table:
    def __init__(self, core: Core, grid: Grid) -> None:
        self.core, self.grid, problem = core, grid, core.problem
        points = np.array([np.broadcast_to(one, grid.shape).ravel() for one in grid.mesh]).reshape(-1, grid.size)
        stages = 1 if is_stationary(problem) else problem.horizon
        self.edges = [self._edges(stage, points) for stage in range(stages)] * (problem.horizon // stages)
        self.last = np.append(core.ending(points), -np.inf)
        self.start = int(self.nodes(core.start)[0])

    def nodes(self, states: Floats) -> Ints:
        """No plan has a resource that is better than its first node."""
        nodes, is_known = np.zeros(states.shape[1], np.intp), np.ones(states.shape[1], bool)
        for axis, stride, side, values in zip(self.grid.axes, self.grid.strides, self.core.sides, states, strict=True):
            place = (np.searchsorted(axis, values, "right" if side > 0 else "left") - (side > 0)).clip(0, len(axis) - 1)
            nodes += stride * place
            is_known &= (axis[place] == values) | (side != 0)
        return np.where(is_known, nodes, self.grid.size)

    def _edges(self, stage: int, points: Floats) -> _Edges:
        self.core.clock.check()
        options, step = self.core.options(stage), self.core.step(stage, points)
        shape = options.controls.shape[1], self.grid.size
        target, cost = np.zeros(shape, np.intp), np.full(shape, np.inf)
        target[step.choice, step.origin] = nodes = self.nodes(step.states)
        cost[step.choice, step.origin] = np.where(nodes < self.grid.size, step.cost, np.inf)  # no plan has that key
        target[:, step.lost], cost[:, step.lost] = self.grid.size, 0.0
        return _Edges(options, target, cost)

    def _ahead(self, prices: Floats) -> Floats:
        ahead = np.full((len(self.edges) + 1, self.grid.size + 1), -np.inf)
        ahead[-1] = self.last
        for stage, (options, target, cost) in reversed(list(enumerate(self.edges))):
            total = ahead[stage + 1].take(target)
            total += cost
            total += (prices @ options.raises)[:, None]
            ahead[stage, :-1] = np.fmin.reduce(total, axis=0, initial=np.inf)
            self.core.clock.count(grid_stages=0.3, grid_corners=cost.size)
        self.core.clock.check()
        return ahead

    def values(self, prices: Floats) -> Values:
        ahead, words = self._ahead(prices), len(self.edges[0].options.bits)
        within = np.zeros((len(ahead), words, self.grid.size + 1), np.uint64)
        within[:, :, -1] = ~np.uint64(0)
        for stage, (options, target, cost) in reversed(list(enumerate(self.edges))) if words else ():
            is_open = (cost < np.inf) & (ahead[stage + 1] < np.inf).take(target)
            for word, bits in enumerate(options.bits):
                found = (within[stage + 1, word].take(target) | bits[:, None]) * is_open
                within[stage, word, :-1] = np.bitwise_or.reduce(found, axis=0)
        sizes = np.abs(ahead).max(where=np.isfinite(ahead), initial=0) + np.abs(prices).sum()
        return Values(prices, ahead - 8 * EPSILON * (len(ahead) + 1) * (len(prices) + 1) * sizes, within)

    def prices(self, prices: Floats, aim: float) -> Iterator[Floats]:
        """The best so far, after each of Polyak's steps towards a bound of `aim`."""
        core, best, lowest, share, idle, direction = self.core, prices, -np.inf, FIRST_STEP, 0, 0 * prices
        while share > LAST_STEP and prices.size:
            ahead, node, uses = self._ahead(prices), self.start, np.zeros(len(prices))
            if not np.isfinite(bound := ahead[0, node] - prices[~core.taken].sum()):
                return
            best, lowest, idle = (prices, bound, 0) if bound > lowest else (best, lowest, idle + 1)
            share, idle = (share / 2, 0) if idle > PATIENCE else (share, idle)
            yield best
            for stage, (options, target, cost) in enumerate(self.edges):
                choice = np.nanargmin(cost[:, node] + prices @ options.raises + ahead[stage + 1, target[:, node]])
                node, uses = target[choice, node], uses + options.raises[:, choice]
            slope = (uses - ~core.taken) * (core.required | (prices > 0) | (uses > ~core.taken))
            direction = slope + MOMENTUM * direction
            if bound >= aim or not direction.any():
                return
            prices = prices + share * (aim - lowest) / (direction @ direction) * direction
            prices = np.where(core.required & ~core.taken, prices, np.maximum(prices, 0))
