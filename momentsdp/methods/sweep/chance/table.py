"""Solve on every state that can be reached, and keep V as a table."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from momentsdp.arithmetic.floats import evaluate
from momentsdp.arithmetic.roundoff import EPSILON
from momentsdp.arrays import Flags, Floats, Ints
from momentsdp.engine.greedy import Greedy, sample_of
from momentsdp.engine.method import Declined, Slices, Work
from momentsdp.errors import ModelError, TooLargeError
from momentsdp.frontend.model.undefined import point_of, undefined_error
from momentsdp.methods.sweep.chance.bellman import Enclosure, doom_before, dooms, enclosed, fixed_point, greedy
from momentsdp.methods.sweep.chance.columns import Column, Columns
from momentsdp.methods.sweep.chance.graph import Graph, Tier, Undefined, graph_of, most_edges, stacked
from momentsdp.problem.chance.process import Process, Round
from momentsdp.problem.chance.rule import Remembered, Rule, by_name
from momentsdp.problem.merging import KeyIndex
from momentsdp.proof.policy_ledger import PolicyLedger
from momentsdp.resources import Clock

# After so many waves of new states, all that the domains hold are taken at once, if they are at most so many.
WAVES, MOST_IN_A_DOMAIN, FEW_IN_A_DOMAIN, MOST_WAVES = 12, 1_000_000, 1000, 300
# A state is found in a table to this share of the largest one.
SAME = 2.0**-32
# Off a lattice, states seldom merge, and sorting them is slow and cannot be paused.
LARGE_TREE, DRIFTING_PER_SECOND = 2000, 500_000


class Table:
    def __init__(self, states: Floats) -> None:
        self.states = states
        self._quantum = np.minimum(SAME * np.abs(states).max(axis=1, keepdims=True, initial=1e-290), 0.25)

    @cached_property
    def _index(self) -> KeyIndex:
        return KeyIndex(np.rint(self.states / self._quantum))

    def find(self, states: Floats) -> tuple[Ints, Flags]:
        if not self.states.shape[1]:
            return np.zeros(states.shape[1], int), np.zeros(states.shape[1], bool)
        return self._index.find(np.rint(states / self._quantum))


class Solved(NamedTuple):
    table: Table
    found: Enclosure
    doom: Ints


def _array(columns: Columns, count: int) -> Floats:
    return np.array([one.values for one in columns.values()]).reshape(len(columns), count)


def _columns(now: Round, points: Floats, lattices: Mapping[str, int]) -> Columns:
    return {
        name: Column(row, 0.0 if (steps := lattices.get(name)) and steps & (steps - 1) == 0 else EPSILON * np.abs(row))
        for name, row in by_name(now, points).items()
    }


def _graph(now: Round, columns: Columns, count: int, lattices: Mapping[str, int], clock: Clock) -> Graph:
    try:
        return graph_of(now, columns, count, lattices, clock)
    except Undefined as fault:
        known = _array(columns, count)[:, fault.args[0], None]
    options, seen = Greedy(now, lambda _: 0.0), sample_of(now, is_seen=True)
    values = now.data | {name: one[:, None, None] for name, one in seen.mean.items()} | by_name(now, known)
    values |= dict(zip(options.names, options.first_options[..., None], strict=True)) | options.unseen.mean
    is_allowed = sum(np.where(np.isfinite(one), one, 0) for one in now.move(values).misses) == 0
    for formula in now.dynamics.written:
        if np.any(is_faulty := ~np.isfinite(evaluate(formula.expr, values)) & is_allowed):
            shape = np.broadcast_shapes(*map(np.shape, values.values()))
            raise undefined_error(formula, point_of(values, np.broadcast_to(is_faulty, shape)))
    raise Declined("a formula has no value, or rounding leaves that in doubt")


def _to_come(counts: list[int], rounds: int) -> float:
    """The later rounds' moves, in those of the last. A tree that has kept its rate of growth is taken to go on so."""
    growths = [later / max(earlier, 1) for earlier, later in pairwise(counts)]
    is_tree = len(growths) > 1 and counts[-1] > LARGE_TREE and growths[-1] >= max(0.99 * growths[0], 1.5)
    return growths[-1] ** min(rounds, 40) if is_tree else max(growths[-1], 1) * rounds


def _to_the_end(
    now: Round, columns: Columns, count: int, lattices: Mapping[str, int], clock: Clock
) -> dict[int, Solved]:
    process, path, edges = now.process, list[tuple[Round, Table, Graph]](), 0
    drifts = not all(one.finite or lattices.get(one.name) for one in process.main.states)
    for now in process.rounds[now.step :]:  # noqa: B020
        states = _array(columns, count)
        if path and not drifts and now.likeness == path[-1][0].likeness and np.array_equal(states, path[-1][1].states):
            path.append((now, *path[-1][1:]))
            continue
        graph = _graph(now, columns, count, lattices, clock)
        path.append((now, Table(states), graph))
        columns, count, edges = graph.arrivals, graph.count, edges + graph.edges
        counts = [*(table.states.shape[1] for _, table, _ in path[-2:]), count]
        coming = drifts * graph.edges * _to_come(counts, len(process.rounds) - now.step - 2)
        if edges + coming > 2 * most_edges() or coming > min(most_edges() / 2, clock.remaining * DRIFTING_PER_SECOND):
            raise Declined("too many states can be reached")
    found, doom, solved = Enclosure(*np.zeros((3, count))), np.zeros(count, int), {}
    for now, table, graph in reversed(path):
        clock.check()
        clock.count(local_steps=1, grid_corners=2 * graph.edges)
        found = _one_round_back(graph.tiers, found, now.discount)
        doom = doom_before(graph.tiers, doom) if np.isinf(found.values).any() else np.zeros(len(found.values), int)
        solved[now.step] = Solved(table, found, doom)
    return solved


def _one_round_back(tiers: list[Tier], later: Enclosure, discount: float) -> Enclosure:
    values, picks = greedy(tiers, later.values, discount)
    return Enclosure(values, enclosed(tiers, later.low, discount), enclosed(tiers, later.high, discount, picks))


def _closure(
    now: Round, states: Floats, lattices: Mapping[str, int], may_pad: bool, clock: Clock
) -> tuple[Floats, list[Tier]]:
    """The given states come first."""
    process, parts, done, edges = now.process, list[list[Tier]](), 0, 0
    if not all(one.finite or lattices.get(one.name) for one in process.main.states):
        raise Declined("a state lies on no lattice")
    spans = [now.span(one, is_declared=True) for one in process.main.states]
    size = math.prod(one.count for one in spans)
    while done < states.shape[1] or not parts:
        is_slow = len(parts) == WAVES and size <= MOST_IN_A_DOMAIN and size * edges / done < most_edges() / 4
        if may_pad and spans and (is_slow or (size <= FEW_IN_A_DOMAIN and not parts)):
            domain = np.array(np.meshgrid(*(one.values for one in spans))).reshape(len(spans), -1)
            states = np.hstack([states, domain[:, ~Table(states).find(domain)[1]]])
        graph = _graph(now, _columns(now, states[:, done:], lattices), states.shape[1] - done, lattices, clock)
        arrivals, done, edges = _array(graph.arrivals, graph.count), states.shape[1], edges + graph.edges
        if any(np.any(one.errors > 4 * np.spacing(np.abs(one.values))) for one in graph.arrivals.values()):
            raise Declined("rounding leaves a next state in doubt")
        places, is_known = KeyIndex(states).find(arrivals) if done else (np.zeros(0, int), np.zeros(0, bool))
        places[~is_known] = done + np.arange((~is_known).sum())
        parts.append(graph.linked(places))
        states = np.hstack([states, arrivals[:, ~is_known]])
        clock.count(sweep_states=4 * done)
        if edges > most_edges() or (len(parts) > MOST_WAVES and size > MOST_IN_A_DOMAIN):
            raise Declined("too many states can be reached")
    return states, stacked(parts)


def solutions(
    now: Round, columns: Columns, count: int, lattices: Mapping[str, int], clock: Clock
) -> Iterator[dict[int, Solved]]:
    """For each step from this round on, ever more closely. In its own table, the given states come first."""
    if not now.process.is_endless:
        yield _to_the_end(now, columns, count, lattices, clock)
        return
    try:
        states, tiers = _closure(now, _array(columns, count), lattices, True, clock)
    except ModelError:  # which may be at a state that cannot be reached
        states, tiers = _closure(now, _array(columns, count), lattices, False, clock)
    table, doom = Table(states), dooms(tiers, states.shape[1], clock)
    for found in fixed_point(tiers, doom, now.discount, clock):
        yield {1: Solved(table, found, doom)}


class TableRule(Rule):
    """Greedy on V. A state that leads outside the tables is solved for when it is met."""

    kind, is_safe = "table", True

    def __init__(self, process: Process, tables: Mapping[int, tuple[Table, Floats]]) -> None:
        self.process, self.tables, self._act = process, tables, Remembered(self._greedy)

    def arrays(self) -> dict[str, Floats]:
        distinct = list(dict.fromkeys(table for table, _ in self.tables.values()))
        steps = sorted(self.tables)
        return {
            "sizes": np.array([one.states.shape[1] for one in distinct]),
            "states": np.hstack([one.states for one in distinct]),
            "tables": np.array([distinct.index(self.tables[step][0]) for step in steps]),
            "values": np.concatenate([self.tables[step][1] for step in steps]),
        }

    @classmethod
    def from_arrays(cls, process: Process, arrays: Mapping[str, Floats]) -> Self:
        sizes, which = arrays["sizes"], arrays["tables"]
        states = arrays["states"].reshape(len(process.state_names), sizes.sum())
        tables = [Table(one) for one in np.split(states, np.cumsum(sizes)[:-1], axis=1)]
        values = np.split(arrays["values"].reshape(sizes[which].sum()), np.cumsum(sizes[which])[:-1])
        return cls(
            process,
            {now.step: (tables[at], one) for now, at, one in zip(process.rounds[1:], which, values, strict=True)},
        )

    def listed_states(self, now: Round) -> Floats:
        return self.tables[now.step][0].states

    def act(self, now: Round, known: Floats) -> Floats:
        return self._act(now, known)

    def _greedy(self, now: Round, known: Floats) -> Floats:
        assert now.later
        lattices, clock = _lattices(now, known), Clock()
        try:
            graph = _graph(now, _columns(now, known, lattices), known.shape[1], lattices, clock)
            table, values = self.tables[now.later]
            places, is_known = table.find(_array(graph.arrivals, graph.count))
            if not is_known.all():
                *_, solved = solutions(self.process.rounds[now.later], graph.arrivals, graph.count, lattices, clock)
                values, places = solved[now.later].found.values, np.arange(graph.count)
        except Declined as reason:
            raise TooLargeError(f"this state is not in the policy's table, and from it {reason}") from None
        totals, picks = greedy(graph.tiers, values[places], now.discount)
        rows, at = list[Floats](), np.flatnonzero(totals < np.inf)
        for tier, pick in zip(graph.tiers, picks, strict=True):
            if pick is not None and tier.members is not None and tier.choice is not None:
                rows, at = [*rows, *tier.members[tier.choice[pick[at]]].T], tier.target[pick[at]]
        controls = np.full((len(rows), len(totals)), np.nan)
        controls[:, totals < np.inf] = rows
        return controls


def _lattices(now: Round, known: Floats) -> dict[str, int]:
    own = now.dynamics.formulas(by_name(now, known)).lattices
    return {**own} if now.step else {**own, **now.process.rounds[1].dynamics.lattices}


def work(ledger: PolicyLedger) -> Slices:
    process, clock = ledger.process, ledger.clock
    opening, first = process.rounds[:2]
    controls = [(one, now) for now in (opening, first) for one in now.dynamics.controls]
    if not process.has_finite_noises or not all(
        one.finite or now.dynamics.lattices.get(one.name) for one, now in controls
    ):
        raise Declined("a control or a noise is continuous")
    yield Work()
    with clock.phase("search"):
        lattices = _lattices(opening, process.start)
        graph = _graph(opening, _columns(opening, process.start, lattices), 1, lattices, clock)
        for solved in solutions(first, graph.arrivals, graph.count, first.dynamics.lattices, clock):
            value, low, high = (one[0] for one in _one_round_back(graph.tiers, solved[1].found, 1.0))
            rule = TableRule(process, {step: (one.table, one.found.values) for step, one in solved.items()})
            ledger.doom = lambda now, states, solved=solved: _looked_up(
                solved[now.step].table, solved[now.step].doom, states, 0
            )  # type: ignore[misc]
            ledger.prove(low, "search", lambda now, states, solved=solved: _floor(solved, now, states))  # type: ignore[misc]
            is_exact = not process.is_endless and high - value <= 1e-9 * abs(value)
            ledger.offer(rule, value if is_exact else high, is_exact)
            if ledger.allows(high, low, share=1e-3):
                return


def _looked_up(table: Table, values: Floats, states: Floats, otherwise: float) -> Floats:
    places, is_known = table.find(states)
    return np.where(is_known, np.append(values, 0)[places], otherwise)


def _floor(solved: Mapping[int, Solved], now: Round, states: Floats) -> Floats:
    found = _looked_up(solved[now.step].table, solved[now.step].found.low, states, -np.inf)
    if (is_new := found == -np.inf).any():
        with suppress(Declined):
            lattices = _lattices(now, states)
            *_, again = solutions(now, _columns(now, states[:, is_new], lattices), is_new.sum(), lattices, Clock())
            found[is_new] = again[now.step].found.low[: is_new.sum()]
    return found
