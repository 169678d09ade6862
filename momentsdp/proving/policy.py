"""A policy and its values in the checker's own states, by policy iteration on the checker's own graph."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from flint import arb, ctx
from scipy import sparse
from scipy.sparse.linalg import spsolve

from momentsdp.checker.certificate import Invalid, Meter
from momentsdp.checker.chance import START, Bellman, Edge, Fork, Graph, cost_and_bound
from momentsdp.checker.model import Model
from momentsdp.checker.ranges import INFINITY, down
from momentsdp.checker.verdict import BOUND_BITS
from momentsdp.resources import Clock, TimeUp

# The average is the limit of a discount, and this one is near enough for relative values.
NEARLY_ONE, MOST_POLICIES = 1 - 1e-8, 100


class _Greedy:
    def __init__(self, graph: Graph, values: dict[str, Any]) -> None:
        self.graph, self.bellman, self._best = graph, Bellman(graph, values, down), dict[Fork, list[Edge]]()

    def taken(self, fork: Fork, discount: Any) -> list[Edge]:
        if fork.is_choice and fork not in self._best:
            self._best[fork] = sorted(fork.edges, key=lambda one: self.bellman.along(one, discount))[:1]
        return self._best[fork] if fork.is_choice else fork.edges

    def choices(self, fork: Fork, discount: Any) -> Iterator[float]:
        for edge in self.taken(fork, discount):
            yield from [float(edge.weight)] * fork.is_choice
            if isinstance(edge.target, Fork) and edge.target.is_seen:
                yield from self.choices(edge.target, discount)

    def value(self, name: str) -> Any:
        return self.bellman.of(self.graph.forks[name], self.graph.discount(name))

    def evaluated(self, alive: list[str]) -> dict[str, Any]:
        """The policy's own values, from one sparse system in which each fork that it meets is an unknown."""
        discount, forks = self.graph.model.discount, [self.graph.forks[name] for name in alive]
        places: dict[Any, int] = {name: at for at, name in enumerate(alive)}
        entries, costs = [], []
        for row, fork in enumerate(forks):
            costs.append(0.0)
            for edge in self.taken(fork, discount):
                if edge.target not in places:
                    places[edge.target] = len(forks)
                    forks.append(edge.target)  # type: ignore[arg-type]
                odds = 1.0 if fork.is_choice else float(edge.weight)
                costs[-1] += odds * float(edge.cost)
                entries.append(
                    (
                        row,
                        places[edge.target],
                        odds * (1 if isinstance(edge.target, Fork) else min(float(discount), NEARLY_ONE)),
                    )
                )
        rows, columns, shares = zip(*entries, strict=True)
        system = sparse.eye_array(len(forks), format="csc") - sparse.csc_array(
            (shares, (rows, columns)), (len(forks),) * 2
        )
        found = np.atleast_1d(spsolve(system, np.array(costs)))[: len(alive)]
        return dict(zip(alive, map(arb, (found - found.min()).tolist()), strict=True))


def _greedy(graph: Graph, clock: Clock) -> _Greedy:
    values: dict[str, Any] = {}
    if not graph.model.is_endless:
        greedy = _Greedy(graph, values)
        for name in reversed(graph.forks):
            values[name] = greedy.value(name)
        return greedy
    values = dict.fromkeys(list(graph.forks)[1:], arb(0))
    for _ in range(MOST_POLICIES + len(values)):
        clock.check()
        greedy = _Greedy(graph, values)
        alive = [name for name in values if values[name] != INFINITY != greedy.value(name)]
        if len(alive) < sum(one != INFINITY for one in values.values()):
            values = dict.fromkeys(values, INFINITY) | {name: values[name] for name in alive}
            continue
        residuals = [float(greedy.value(name) - values[name]) for name in alive] or [0.0]
        better = greedy.evaluated(alive) if np.ptp(residuals) > 1e-10 * np.abs(residuals).max() else {}
        if all(
            math.isclose(float(one), float(values[name]), rel_tol=1e-6, abs_tol=1e-6) for name, one in better.items()
        ):
            return _Greedy(graph, values | better)
        values = values | better
    return greedy


def prove_policy(
    document: dict[str, Any], content: dict[str, Any], clock: Clock, progress: Callable[[str], None] | None
) -> tuple[Any, Any, dict[str, Any]]:
    """The policy's cost, the bound, and the keys that prove them. Nothing, where the moves are too many."""

    def listen(place: str) -> None:
        clock.check()
        if progress:
            progress(place)

    try:
        with ctx.workprec(BOUND_BITS):
            graph = Graph(Model(document, content), Meter(listen))
            greedy, graph.meter = _greedy(graph, clock), Meter(progress)
            values = {name: float(one) for name, one in greedy.bellman.later.items() if one != INFINITY}
            proof: dict[str, Any] = {"values": values if graph.model.is_endless else {}}
            if greedy.value(START) != INFINITY:
                rows = {
                    name: list(greedy.choices(graph.forks[name], graph.discount(name))) for name in [START, *values]
                }
                proof["policy"] = {name: row for name, row in rows.items() if row}
            return *cost_and_bound(graph, proof), proof
    except (TimeUp, Invalid):
        return None, -INFINITY, {}
