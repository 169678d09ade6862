"""Every move of one round from some states, as a graph with one tier of edges for each level."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cache, cached_property, lru_cache
from typing import Any

import numpy as np
from scipy import sparse

from momentsdp.arithmetic.kernel import Kernel
from momentsdp.arithmetic.nodes import Node, variable
from momentsdp.arithmetic.program import program_of
from momentsdp.arithmetic.rounding import error_bounds, error_name
from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arrays import Flags, Floats, Ints, starts_of
from momentsdp.engine.method import Declined
from momentsdp.frontend.algebra.lattice import with_snaps
from momentsdp.frontend.model.statement import FiniteSets, Variable
from momentsdp.frontend.passes.laws import odds_error, odds_fault
from momentsdp.methods.sweep.chance.columns import Column, Columns, merged, renumbered
from momentsdp.methods.sweep.chance.levels import Level, levels_of
from momentsdp.problem.chance.outcomes import listed, odds_rounding
from momentsdp.problem.chance.process import Round
from momentsdp.problem.members import member_blurs, possible_member
from momentsdp.resources import Clock, memory_budget

MOST_EDGES, BYTES_PER_EDGE, AT_ONCE = 40_000_000, 64, 1 << 18
# The clock is read after so many. Error bounds make a program this many times as long.
OPERATIONS_AT_ONCE, WITH_ERRORS = 1 << 27, 4
# A limit that rounding leaves in doubt counts as kept, if the doubt is no more than this share of its terms' size.
DOUBT = 1e-9
POISON = "'undefined"


class Undefined(Exception):
    """A move that breaks no limit has a formula without a value. The argument is the place of its state."""


@dataclass(frozen=True, eq=False)
class Tier:
    """The edges of source i are `starts[i]` to `starts[i + 1]`, and there is always one. The target -1 is forbidden.

    A choice has a cost for each edge, and the place of its value in `members`. Chance has `odds`, and a mean cost for
    each source. The odds are right to a share of themselves, and an amount in all.
    """

    starts: Ints
    target: Ints
    cost: Floats
    error: Floats
    odds: Floats | None = None
    odds_errors: tuple[float, float] = (0.0, 0.0)
    choice: Ints | None = None
    members: Floats | None = None

    @cached_property
    def matrix(self) -> sparse.csr_array:
        """Of chance. It reads values with one more at their front, for the forbidden target."""
        shape = len(self.starts) - 1, int(self.target.max(initial=-1)) + 2
        return sparse.csr_array((self.odds, self.target + 1, self.starts.astype(np.int32)), shape)


@dataclass(frozen=True, eq=False)
class Graph:
    """The last tier's targets are the `arrivals`."""

    tiers: list[Tier]
    arrivals: Columns
    count: int

    @property
    def edges(self) -> int:
        return sum(len(one.target) for one in self.tiers)

    def linked(self, places: Ints) -> list[Tier]:
        """With each arrival's place among other states as its target."""
        last = self.tiers[-1]
        return [*self.tiers[:-1], replace(last, target=np.append(places, -1).astype(np.int32)[last.target])]


@cache
def most_edges() -> int:
    return min(MOST_EDGES, memory_budget() // BYTES_PER_EDGE)


def members_of(now: Round, picked: Variable | None) -> Floats:
    if picked is None or isinstance(picked.domain, FiniteSets):
        return picked.domain.at(now.stage) if picked else np.zeros((1, 0))  # type: ignore[union-attr]
    span = now.span(picked)
    if span.count > most_edges():
        raise Declined(f"{picked.name} has no short list of values")
    return span.low + np.arange(span.count)[:, None]


@lru_cache(maxsize=256)
def _kernel(roots: tuple[Node, ...], errors: tuple[tuple[str, Node], ...]) -> Kernel:
    return Kernel([*roots, *error_bounds(roots, dict(errors))])


def _evaluated(
    now: Round, roots: Sequence[Node], columns: Columns, picked: Mapping[str, Floats]
) -> tuple[list[Any], list[Any]]:
    """Their values and errors, as arrays that broadcast to (points, members)."""
    inputs, errors = {**now.data, **picked}, now.problem.input_errors()
    errors = {
        name: one
        for name, one in errors.items()
        if name not in columns and (name in now.data or now.problem.finite[now.problem.column_of[name]])
    }
    for name, column in columns.items():
        inputs[name] = column.values[:, None]
        if np.ndim(column.errors):
            inputs[error_name(name)], errors[name] = column.errors[:, None], variable(error_name(name))
    found = _kernel(tuple(roots), tuple(errors.items()))(inputs)
    return found[: len(roots)], found[len(roots) :]


def _breaks(now: Round, at: int, value: Any, error: Any) -> Flags:
    """Whether a limit surely fails."""
    moved = now.dynamics.moved
    if at < len(moved) and moved[at].finite:
        return possible_member(now.process.main.states[at], now.stage + bool(now.step), value, error)[1]
    low, high = now.walls[:, at + len(now.dynamics.solved) * (at >= len(moved))]
    fails = (value + error < low) | (value - error > high)
    if at < len(moved) and getattr(moved[at].domain, "integer", False):
        fails = fails | (np.abs(value - np.rint(value)) > error)
    return fails


def _odds(now: Round, level: Level, columns: Columns, lattices: Mapping[str, int]) -> tuple[Floats, Flags, float]:
    """As (points or 1, members): the probabilities and which are possible; and the error of a row in all."""
    odds = listed(level.noise, now.stage).odds if level.noise else np.ones(1)
    if level.noise is None or not isinstance(odds, tuple):
        return np.asarray(odds)[None], np.ones((1, 1), bool), 0.0
    found = _evaluated(now, with_snaps(odds, lattices), columns, {})
    table, errors = (np.hstack(np.broadcast_arrays(*one, found[0][0], np.zeros((1, 1)))[:-2]) for one in found)
    table, errors = np.broadcast_arrays(table, errors)
    at, fault = odds_fault(table.T, errors.T)
    if fault:
        point = now.data | {name: one.values[at] for name, one in columns.items()}
        raise odds_error(level.noise, fault, {name: point[name] for name in level.noise.reads})
    is_possible = table > (0 if level.noise.is_named else errors)
    return table * is_possible / table.sum(axis=1, keepdims=True), is_possible, 5 * float(errors.sum(axis=1).max())


def _edges(
    now: Round, level: Level, columns: Columns, count: int, lattices: Mapping[str, int], clock: Clock
) -> tuple[Tier, Columns]:
    """From the distinct points that the level reads, to the columns that it makes, which are not yet merged."""
    members, is_chance = members_of(now, level.picked), level.noise is not None or level.picked is None
    if count * len(members) * (2 + len(level.made)) > 2 * most_edges():
        raise Declined("a round has too many moves to list")
    picked = dict(zip(level.picked.names if level.picked else (), members.T[:, None], strict=True))
    roots, parts, total_error = [level.cost, *level.limits.values(), *level.made.values()], [], 0.0
    operations = WITH_ERRORS * len(program_of(tuple(roots)))
    at_once = min(AT_ONCE, max(OPERATIONS_AT_ONCE // (operations + 1), 1000))
    size, checked = max(at_once // len(members), 1), 1 + len(level.limits)
    for first in range(0, max(count, 1), size):
        clock.check()
        own = {name: one.at(slice(first, first + size)) for name, one in columns.items()}
        values, errors = _evaluated(now, roots, own, picked)
        shape = min(size, count - first), len(members)
        is_kept, is_undefined = np.ones(shape, bool), ~np.isfinite(sum(values[:checked]) + sum(errors[:checked]))
        for at, value, error in zip(level.limits, values[1:], errors[1:], strict=False):
            is_kept &= ~(fails := _breaks(now, at, value, error))
            if np.any((error > DOUBT * (1 + np.abs(value))) & ~fails & _breaks(now, at, value, 0 * error)):
                raise Declined("rounding leaves a limit in doubt")
        cost, error = (np.broadcast_to(np.where(is_undefined, 0.0, one[0]), shape) for one in (values, errors))
        odds = np.ones((1, 1))
        if is_chance and shape[0]:
            odds, is_possible, odds_off = _odds(now, level, own, lattices)
            is_kept = is_kept & is_possible & (is_kept | ~is_possible).all(axis=1, keepdims=True)
            sizes, total_error = np.abs(cost) * is_kept, max(total_error, odds_off)
            error = (odds * (error + odds_rounding(shape[1]) * sizes)).sum(axis=1) + odds_off * sizes.max(axis=1)
            cost = (odds * cost).sum(axis=1)
        elif is_chance:
            cost, error = np.zeros((2, 0))
        else:
            cost, error = cost[is_kept], error[is_kept]
        made = [*values[checked:], is_undefined + 0.0, *errors[checked:], np.arange(shape[1], dtype=np.int32), odds]
        parts.append([is_kept.sum(axis=1), cost, error, *(np.broadcast_to(one, shape)[is_kept] for one in made)])
        clock.count(local_steps=1, move_entries=is_kept.size * max(4 * len(made), operations))
    sizes, cost, error, *rest, choice, odds = map(np.concatenate, zip(*parts, strict=True))
    values, errors = rest[: len(level.made) + 1], [*rest[len(level.made) + 1 :], 0.0]
    new = {name: Column(*one) for name, *one in zip([*level.made, POISON], values, errors, strict=True)}
    tier = Tier(starts_of(sizes), np.arange(len(choice)), cost, error)
    if is_chance:
        return replace(tier, odds=odds, odds_errors=(odds_rounding(len(members)), total_error)), new
    return replace(tier, choice=choice, members=members), new


def _tier(
    now: Round, level: Level, columns: Columns, count: int, lattices: Mapping[str, int], clock: Clock
) -> tuple[Tier, Columns, int]:
    roots = (level.cost, *level.limits.values(), *level.made.values())
    read = frozenset().union(*(one.names for one in roots), level.noise.reads if level.noise else ())
    distinct, first, group = merged({name: one for name, one in columns.items() if name in read}, count, lattices)
    tier, new = _edges(now, level, distinct, len(first), lattices, clock)
    if not new[POISON].values.any():
        del new[POISON]
    new, made, labels = merged(new, len(tier.target), lattices)
    starts, odds, width = tier.starts, tier.odds, len(made) + 1
    if odds is not None:  # outcomes that lead to the same point are one edge
        sums = sparse.csr_array((odds, labels, starts), (len(first), width))
        sums.sum_duplicates()
        starts, labels, odds = sums.indptr, sums.indices, sums.data
    sizes = np.maximum(np.diff(starts), 1)[group]
    if (total := int(sizes.sum())) > most_edges():
        raise Declined("a round has too many moves to list")
    ends = starts_of(sizes)
    edges = np.repeat(np.where(np.diff(starts) > 0, starts[:-1], len(labels))[group] - ends[:-1], sizes) + np.arange(
        total
    )
    passed = {name: one for name, one in columns.items() if name in level.kept or name == POISON}
    passed, kept, carried = merged(passed, count, lattices)
    keys = np.append(labels + 1, 0)[edges]
    keys = np.where(keys > 0, np.repeat(carried.astype(np.int64) * width, sizes) + keys, 0)
    pairs, target = renumbered(np.append(keys, 0), max(len(kept), 1) * width)
    old, fresh = np.divmod(pairs[1:] - 1, width)
    following = {name: one.at(old) for name, one in passed.items()}
    following |= {name: one.at(fresh) for name, one in new.items()}
    if POISON in passed and POISON in new:
        following[POISON] = Column(np.maximum(following[POISON].values, passed[POISON].values[old]))
    clock.count(local_steps=3, sweep_moves=total / 2)
    tier = replace(tier, starts=ends, target=(target[:-1] - 1).astype(np.int32))
    if odds is not None:
        tier = replace(tier, cost=tier.cost[group], error=tier.error[group], odds=np.append(odds, 1.0)[edges])
    else:
        cost, error, choice = (np.append(one, 0)[edges] for one in (tier.cost, tier.error, tier.choice))  # type: ignore[arg-type]
        tier = replace(tier, cost=cost, error=error, choice=choice)
    return tier, following, len(old)


def graph_of(now: Round, columns: Columns, count: int, lattices: Mapping[str, int], clock: Clock) -> Graph:
    """The columns are the states, with or without the seen noises."""
    is_told = any(name in columns for name in now.dynamics.seen_names)
    levels, nexts, lattices = levels_of(now.dynamics, tuple(lattices.items()), is_told)
    tiers = []
    for level in levels:
        tier, columns, count = _tier(now, level, columns, count, lattices | {POISON: 1}, clock)  # type: ignore[operator]
        tiers.append(tier)
    if POISON in columns and columns[POISON].values.any():
        place = int(columns[POISON].values.argmax())
        for tier in reversed(tiers):
            place = int(np.searchsorted(tier.starts, np.argmax(tier.target == place), "right")) - 1
        raise Undefined(place)
    arrivals = {}
    for state, value, error in zip(now.process.main.states, *_evaluated(now, nexts, columns, {}), strict=False):
        value, error = (np.broadcast_to(one, (count, 1))[:, 0] for one in (value, error))
        if state.finite:
            value, _, is_alone = possible_member(state, now.stage + bool(now.step), value, error)
            error = member_blurs(state, value)
            if not is_alone.all():
                raise Declined("rounding leaves a next state in doubt")
        elif (steps := lattices.get(state.name)) and (error * steps < 0.25).all():
            value = np.rint(value * steps) / steps
            error = EPSILON * np.abs(value) * (steps & (steps - 1) != 0)
        arrivals[state.name] = Column(value, error if error.any() else 0.0)
    arrivals, first, labels = merged(arrivals, count, lattices)
    return Graph(Graph(tiers, {}, count).linked(labels), arrivals, len(first))


def stacked(parts: Sequence[list[Tier]]) -> list[Tier]:
    """The graphs from several groups of states as one. Their last targets must be places in one list."""
    found = []
    for at, tiers in enumerate(zip(*parts, strict=True)):
        is_last = at + 1 == len(parts[0])
        offsets = starts_of(np.array([0 if is_last else len(one[at + 1].starts) - 1 for one in parts]))
        changes: dict[str, Any] = {
            key: np.concatenate([getattr(one, key) for one in tiers])
            for key in ("cost", "error", "odds", "choice")
            if getattr(tiers[0], key) is not None
        }
        targets = (
            np.where(one.target < 0, -1, one.target + np.int32(offset))
            for one, offset in zip(tiers, offsets, strict=False)
        )
        changes |= {"target": np.concatenate([*targets]), "odds_errors": max(one.odds_errors for one in tiers)}
        found.append(
            replace(tiers[0], starts=starts_of(np.concatenate([np.diff(one.starts) for one in tiers])), **changes)
        )
    return found
