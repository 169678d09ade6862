"""Finite states under chance, or without an end. Every move that can be reached is listed, one variable at a time.

With T the Bellman operator, the bound is backward recursion. Without an end, for the certificate's values v and
r = Tv - v, it is v + min r / (1 - d), or for the average min r. The policy's cost is bounded above in the same way.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

from flint import arb, fmpq

from .certificate import MOST_MOVES, Meter, require
from .data import reading
from .laws import Law
from .model import Model, Variable
from .nodes import ONE, ZERO, Node, const, has_value, make, substitute, walk
from .ranges import INFINITY, NIL, down, up

START = "start"


class Edge(NamedTuple):
    """`weight` is a probability, or the value chosen. The target is a fork, a state's name, or None at the end."""

    weight: Any
    cost: Any
    target: "Fork | str | None"


class Fork:
    """A draw, or a choice. One without edges is forbidden."""

    def __init__(self, is_choice: bool, is_seen: bool, edges: list[Edge]) -> None:
        self.is_choice, self.is_seen, self.edges = is_choice, is_seen, edges


def _split(cost: Node) -> tuple[Any, Node]:
    """The part of a sum that is known, and the rest."""
    known, rest, stack = ZERO, [], [(ONE, cost)]
    while stack:
        factor, node = stack.pop()
        if node.op == "const":
            known += factor * node
        elif node.op in ("add", "neg"):
            stack += [(-factor if node.op == "neg" else factor, one) for one in node.args]
        elif node.op == "mul" and any(one.op == "const" for one in node.args):
            first, second = sorted(node.args, key=lambda one: one.op != "const")
            stack.append((factor * first, second))
        else:
            rest.append(factor * node)
    return known, make("add", *rest[::-1], ZERO)


def _shape(roots: list[Node]) -> Any:
    """Equal only for formulas that are equal. A ball is equal only to itself."""
    places = {node: at for at, node in enumerate(walk(roots))}
    told = (
        (
            one.op,
            str(one.value) if one.exact is not None else one.value if one.args else one,
            *map(places.get, one.args),
        )
        for one in places
    )
    return (*told, *map(places.get, roots))


class Graph:
    """`forks` has the first fork of each state, by its name: t, and its values. Later states come later."""

    def __init__(self, model: Model, meter: Meter) -> None:
        self.model, self.meter, self.moves = model, meter, 0
        self.forks: dict[str, Fork] = {}
        self._found: dict[str, tuple[int, list[Node]]] = {}
        self._waiting: list[str] = []
        self._known: dict[Any, Fork] = {}
        self._counts = not model.is_endless or model.t in walk(model.stages[False].roots)
        free = [
            one
            for one in model.states
            if one.initial is None and all(one.node not in law.inputs for law in model.starts)
        ]
        with reading("a model under chance"):
            self.forks[START] = self._first(
                -1, [*free, *model.starts], [ZERO, *(one.initial or one.node for one in model.states)], model.data(0)
            )
            for name in self._waiting:
                t, values = self._found[name]
                meter.at(f"the state {name}")
                is_end = t == model.horizon and not model.is_endless
                seen, unseen = ([one for one in model.laws if one.is_seen == flag] for flag in (True, False))
                given = model.data(t) | {one.node: value for one, value in zip(model.states, values, strict=True)}
                self.forks[name] = self._first(
                    t, [] if is_end else [*seen, *model.controls, *unseen], model.stages[is_end].roots, given
                )

    def _first(self, t: int, order: list[Any], roots: list[Node], given: dict[Node, Node]) -> Fork:
        """The roots are the cost, the margins and the next states; then what each variable's list depends on."""
        lists = [
            one.numbers_at(max(t, 0)) if isinstance(one, Law) else [one.low or ZERO, one.high or ZERO] for one in order
        ]
        edge = self._edge(t, order, [roots, *lists], given, fmpq(1))
        return Fork(False, True, [edge] if edge else [])

    def _edge(
        self, t: int, order: list[Any], groups: list[list[Node]], given: dict[Node, Node], weight: Any
    ) -> Edge | None:
        self.moves += 1
        self.meter.count(100)
        require(self.moves <= MOST_MOVES, "work", self.meter.place, f"there are more than {MOST_MOVES:,} moves")
        found = iter(substitute([one for group in groups for one in group], given))
        (cost, *rest), *lists = [[next(found) for _ in group] for group in groups]
        is_end = t == self.model.horizon and not self.model.is_endless
        for at, (_, is_equality) in enumerate(self.model.constraints[is_end] if t >= 0 else ()):
            if rest[at].op == "const":
                if not has_value(rest[at]) or rest[at].value < 0 or (is_equality and rest[at].value > 0):
                    return None
                if not (rest[at].exact == 0 or (rest[at].value >= 0 and not is_equality)):
                    raise ValueError("a constraint is in doubt")
                rest[at] = ZERO
        paid, cost = _split(cost)
        if not has_value(paid):
            return None
        if order:
            key = t, len(order), _shape([cost, *rest, *(one for group in lists for one in group)])
            if key not in self._known:
                self._known[key] = self._fork(t, order, [[cost, *rest], *lists])
            return Edge(weight, paid.value, self._known[key])
        if cost.op != "const" or any(one.op != "const" for one in rest):
            raise ValueError("a formula is in doubt")
        target = None if is_end else self._state(t + 1, rest[len(rest) - len(self.model.states) :])
        return Edge(weight, paid.value, target) if is_end or target else None

    def _fork(self, t: int, order: list[Any], groups: list[list[Node]]) -> Fork:
        (first, *later), (roots, own, *lists) = order, groups
        if isinstance(first, Law):
            edges = [
                self._edge(t, later, [roots, *lists], dict(zip(first.inputs, member, strict=True)), odds)
                for member, odds in first.outcomes(max(t, 0), own)
            ]
            return Fork(False, first.is_seen and t >= 0, [] if None in edges else edges)  # type: ignore[arg-type]
        edges = [
            self._edge(t, later, [roots, *lists], {first.node: one}, one.value)
            for one in _values(first, max(t, 0), own)
        ]
        return Fork(True, True, list(filter(None, edges)))

    def _state(self, t: int, values: list[Node]) -> str | None:
        t = min(t, int(self._counts)) if self.model.is_endless else t
        for one, value in zip(self.model.states, values, strict=True):
            members = [member.exact for member in one.members(t)]
            if not has_value(value):
                return None
            if value.exact is None or one.angle or None in members:
                raise ValueError(f"{one.name} is not rational")
            if (members and value.exact not in members) or (one.integer and value.exact.q != 1):
                return None
        name = " ".join(map(str, [t, *(one.value for one in values)]))
        if name not in self._found:
            self._found[name] = t, values
            self._waiting.append(name)
        return name

    def discount(self, name: str) -> Any:
        return fmpq(1) if name == START else self.model.discount


def _values(one: Variable, t: int, ends: list[Node]) -> list[Node]:
    if one.sets:
        return one.members(t)
    if (
        not (one.integer and one.low and one.high)
        or any(end.exact is None for end in ends)
        or ends[1].exact - ends[0].exact > MOST_MOVES
    ):
        raise ValueError(f"{one.name} has no short list of values")
    return list(map(const, range(int(ends[0].exact.ceil()), int(ends[1].exact.floor()) + 1)))


class Bellman:
    """One application of T to `later`, which may still be filled in. Every result is rounded to one side."""

    def __init__(self, graph: Graph, later: dict[str, Any], rounded: Any) -> None:
        self.graph, self.later, self.rounded, self._known = graph, later, rounded, dict[Fork, Any]()

    def along(self, edge: Edge, discount: Any, choices: Iterator[float] | None = None) -> Any:
        if isinstance(edge.target, Fork):
            rest = self.of(edge.target, discount, choices if edge.target.is_seen else None)
        else:
            rest = NIL if edge.target is None else self.later[edge.target]
            rest = rest if rest == INFINITY else discount * rest
        return rest if rest == INFINITY else self.rounded(edge.cost + rest)

    def of(self, fork: Fork, discount: Any, choices: Iterator[float] | None = None) -> Any:
        """With `choices`, of the policy that makes them in turn."""
        if choices is None and fork in self._known:
            return self._known[fork]
        edges = fork.edges
        if fork.is_choice and choices is not None:
            chosen = next(choices, None)
            edges = [one for one in edges if float(one.weight) == chosen][:1]
        values = [self.along(one, discount, choices) for one in edges]
        if fork.is_choice or INFINITY in values or not values:
            found = min(values, default=INFINITY) if fork.is_choice else INFINITY
        else:
            found = self.rounded(sum((one.weight * value for one, value in zip(edges, values, strict=True)), NIL))
        if choices is None:
            self._known[fork] = found
        return found


def _with_doom(graph: Graph, values: dict[str, Any], step: Any) -> dict[str, Any]:
    """T of the values, where those of the states that cannot stay safe have been made infinite."""
    while True:
        graph.meter.count(10 * graph.moves)
        following = step(values)
        if not (doomed := [name for name in values if following[name] == INFINITY != values[name]]):
            return following
        values |= dict.fromkeys(doomed, INFINITY)


def _cost(graph: Graph, hints: dict[str, float], policy: dict[str, list[float]] | None) -> Any:
    """At most every policy's; or at least this one's."""
    rounded, worst, model = (down, min, graph.model) if policy is None else (up, max, graph.model)

    def at(bellman: Bellman, name: str) -> Any:
        return bellman.of(
            graph.forks[name], graph.discount(name), None if policy is None else iter(policy.get(name, ()))
        )

    if not model.is_endless:
        bellman = Bellman(graph, {}, rounded)
        for name in reversed(graph.forks):
            bellman.later[name] = at(bellman, name)
        return bellman.later[START]

    def step(values: dict[str, Any]) -> dict[str, Any]:
        bellman = Bellman(graph, values, rounded)
        return {name: at(bellman, name) for name in graph.forks}

    values = {name: arb(hints.get(name, 0)) for name in graph.forks if name != START}
    if (following := _with_doom(graph, values, step))[START] == INFINITY:
        return INFINITY
    residual = worst(rounded(following[name] - value) for name, value in values.items() if value != INFINITY)
    return residual if model.discount == 1 else rounded(following[START] + residual / (1 - model.discount))


def cost_and_bound(graph: Graph, certificate: dict[str, Any]) -> tuple[Any, Any]:
    hints, cost = certificate.get("values", {}), None
    if "policy" in certificate:
        cost = _cost(graph, hints, certificate["policy"])
        require(cost != INFINITY, "constraint", "policy", "it may come to a state in which it has no allowed choice")
    return cost, _cost(graph, hints, None)
