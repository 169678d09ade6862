"""A model file as one stage: states, controls, a cost to minimise, constraints, and the next states.

Memory, dwell times, totals and starts become further states, and a differential equation becomes its steps.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from decimal import Decimal
from functools import reduce
from typing import Any, NamedTuple

from flint import arb

from . import laws
from .data import reading, require_keys
from .formulas import Scope, Value, depth, each, flat, total, whole
from .integrators import step
from .nodes import ONE, ZERO, Node, at_least, const, equal, has_value, larger, make, merged, substitute, walk
from .syntax import Tree, canonical, parse, rational

TOP_KEYS = """version name horizon sense stage_cost terminal_cost running_cost constraints terminal_constraints step
    integrator substeps parameters tables definitions states controls variables index noises discount average"""
DOMAIN_KEYS = "values values_by_stage integer min max angle size names labels "
KEYS = {
    "states": DOMAIN_KEYS + "initial next rate before free_start periodic penalty",
    "controls": DOMAIN_KEYS + "components before min_up min_down min_dwell max_switches all_different",
    "variables": DOMAIN_KEYS,
    "noises": laws.KEYS + " before",
}
MOST_SUBSTEPS, MOST_ELEMENTS, LONGEST_HORIZON = 1000, 100_000, 5_000_000


@dataclass(eq=False)
class Variable:
    """`sets` has one list of members, or one for each stage. A state with no `initial` has a free start."""

    name: str
    sets: list[list[Node]] = field(default_factory=list)
    integer: bool = False
    angle: bool = False
    low: Node | None = None
    high: Node | None = None
    initial: Node | None = None
    history: list[Node] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.node = self.next = Node("input", (), self.name)

    def members(self, t: int) -> list[Node]:
        return self.sets[t if len(self.sets) > 1 else 0] if self.sets else []

    def may_be(self, member: Node, value: Any) -> bool:
        """Whether a rational, or a number in a ball, may be this member."""
        apart = member.value - value
        return ((arb(apart) / 2).sin() if self.angle else arb(apart)).contains(0)


class Constraint(NamedTuple):
    key: str
    is_equality: bool


class Stage(NamedTuple):
    """Each margin must be at least 0, or be 0. The end has no states that follow."""

    cost: Node
    margins: list[Node]
    following: list[Node]

    def at(self, given: dict[Node, Node]) -> "Stage":
        return self.of(substitute(self.roots, given))

    def of(self, roots: Sequence[Node]) -> "Stage":
        return Stage(roots[0], list(roots[1 : 1 + len(self.margins)]), list(roots[1 + len(self.margins) :]))

    @property
    def roots(self) -> list[Node]:
        return [self.cost, *self.margins, *self.following]


class Model(Scope):
    """`chosen` has substeps and an integrator for a model that leaves them open. Under True is the end, t = N."""

    def __init__(self, document: dict[str, Any], chosen: dict[str, Any]) -> None:
        self.t = Node("input", (), "t")
        self.states: list[Variable] = []
        self.controls: list[Variable] = []
        self.constraints: dict[bool, list[Constraint]] = {False: [], True: []}
        self._margins: dict[bool, list[Node]] = {False: [], True: []}
        self._names: dict[str, Value] = {"t": self.t}
        self._texts: dict[str, Any] = {}
        self._series: dict[Node, list[Node]] = {}
        self._owners: dict[Node, Variable] = {}
        self._helpers: dict[Any, Node] = {}
        self._lags: dict[Node, tuple[Variable, int]] = {}
        self._designs: set[Variable] = set()
        self._lists: dict[str, list[list[str]]] = {}
        self._penalties: dict[bool, list[Node]] = {False: [], True: []}
        self._rates: dict[Variable, Node] = {}
        self.laws: list[laws.Law] = []
        self.starts: list[laws.Law] = []
        with reading("the model"):
            require_keys(document, TOP_KEYS)
            self.horizon, self.sign = document["horizon"], {"min": 1, "max": -1}[document.get("sense", "min")]
            self.is_endless = self.horizon == "infinite"
            if self.is_endless:  # only its helpers tell the first stage from the later ones
                self.horizon = 2
                del self._names["t"]
            if document.get("version", 1) != 1 or self.horizon not in range(1, LONGEST_HORIZON + 1):
                raise ValueError("its version or its horizon is out of range")
            self._read(document, chosen)

    def data(self, t: int) -> dict[Node, Node]:
        return {self.t: const(t)} | {node: row[t] for node, row in self._series.items() if t < len(row)}

    def _read(self, document: dict[str, Any], chosen: dict[str, Any]) -> None:
        for section in ("parameters", "tables", "definitions"):
            self._texts |= {canonical(name): (section, given) for name, given in document.get(section, {}).items()}
        listed = ((section, name, keys) for section in KEYS for name, keys in document.get(section, {}).items())
        declared = [(section, name, self._in_numbers(name, keys)) for section, name, keys in listed]
        variables = [self._declared(*one) for one in declared]
        for part in (self._set_domain, self._set_moves):
            for (section, name, keys), elements in zip(declared, variables, strict=True):
                with reading(f"{section}.{name}"):
                    part(f"{section}.{name}", keys, elements)
        costs = [self._scalar(document, key) for key in ("stage_cost", "terminal_cost")]
        self.substeps: Any = None
        if "step" in document:
            is_open = document.keys().isdisjoint(["substeps", "integrator"])
            self.substeps = chosen.get("substeps", 1) if is_open else whole(self._scalar(document, "substeps", 1))
            costs[0] += self._integrated(document, (chosen if is_open else document).get("integrator", "rk4"))
        elif self._rates or "running_cost" in document:
            raise KeyError("step")
        for is_end, key in ((False, "constraints"), (True, "terminal_constraints")):
            given = document.get(key, [])
            for at, item in enumerate(given if isinstance(given, list) else [given]):
                with reading(f"{key}[{at}]"):
                    self._add_rule(f"{key}[{at}]", item if isinstance(item, dict) else {"holds": item}, is_end)
        discount, self.needs_policy = (
            self._scalar(document, "discount", 1),
            bool(self.is_endless or self.laws or self.starts),
        )
        self.discount, is_average = discount.value, document.get("average") is True
        if (
            not 0 < self.discount <= 1
            or is_average != (self.is_endless and self.discount == 1)
            or (self.is_endless and self._series)
        ):
            raise ValueError("its discount, its average or its data by stage do not suit its horizon")
        weight = ONE if self.needs_policy or self.discount == 1 else make("real_power", discount, self.t)
        self.stages = {}
        for is_end, following in ((False, [one.next for one in self.states]), (True, [])):
            cost = weight * total([const(self.sign) * costs[is_end], *self._penalties[is_end]])
            stage = Stage(cost, self._margins[is_end], following)
            self.stages[is_end] = stage.of(merged(stage.roots))

    def _in_numbers(self, name: str, keys: dict[str, Any]) -> dict[str, Any]:
        """With what its names and labels stand for."""

        def plain(word: str, given: Any) -> Any:
            if isinstance(given, dict) and word == "min_dwell" and not given.keys() <= set(names):
                return {labels.index(label): stay for label, stay in given.items()}
            if isinstance(given, dict) and word == "initial" and not given.keys() <= set(names):
                return given | ({"values": plain(word, given["values"])} if "values" in given else {})
            if isinstance(given, dict):
                require_keys(given, names)
                given = [given.get(one) for one in names]
            if word not in ("initial", "before"):
                return given
            return (
                [plain(word, one) for one in given]
                if isinstance(given, list)
                else labels.index(given)
                if given in labels
                else given
            )

        with reading(name):
            self._lists[canonical(name)] = names, labels = [
                list(map(str, keys.get(word, []))) for word in ("names", "labels")
            ]
            if any(len(set(one)) < len(one) for one in (names, labels)) or dict in map(
                type, map(keys.get, ("names", "labels"))
            ):
                raise ValueError("a name or a label is repeated, or is in a sheet")
            implied = ({"size": len(names)} if names else {}) | ({"values": list(range(len(labels)))} if labels else {})
            return {word: plain(word, given) for word, given in keys.items()} | implied

    def position(self, label: str, beside: list[Tree]) -> Node:
        """In a variable that it stands beside, or else in every list that has it."""
        roots = (one[1] if one[0] == "index" else one for one in beside)
        near = [own for one in roots if one[0] == "name" for own in self._lists.get(one[1], ()) if label in own]
        found = {
            own.index(label) for own in near or (own for pair in self._lists.values() for own in pair) if label in own
        }
        if len(found) != 1:
            raise ValueError(f"{label!r} is unknown, or has two meanings")
        return const(found.pop())

    def _add_rule(self, key: str, keys: dict[str, Any], is_end: bool) -> None:
        require_keys(keys, "name holds penalty")
        for text in keys["holds"] if isinstance(keys["holds"], list) else [keys["holds"]]:
            found = list(self.margins(parse(text), {}))
            for (margin, is_equality), price in zip(found, self._spread(keys, "penalty", len(found)), strict=True):
                if price:
                    self._penalties[is_end].append(price * larger(-margin, margin if is_equality else ZERO))
                else:
                    self._require(key, margin, [is_end], is_equality)

    def _given(self, given: Any) -> Value:
        if isinstance(given, list):
            return list(map(self._given, given))
        return self.value(parse(given), {}) if isinstance(given, str) else const(rational(str(given)))

    def _scalar(self, document: dict[str, Any], key: str, default: int = 0) -> Node:
        with reading(key):
            (node,) = flat(self._given(document.get(key, default)))
            return node

    def named(self, name: str) -> Value:
        if name not in self._names:
            section, given = self._texts.pop(name)
            value = self._given(given)
            if section == "parameters" and depth(value):
                if len(value) - self.horizon not in (0, 1):
                    raise ValueError(f"{name} has {len(value)} values, but the horizon is {self.horizon}")
                rows, value = value, each(lambda _: Node("input", (), name), value[0])
                self._series |= zip(flat(value), map(list, zip(*map(flat, rows), strict=True)), strict=True)
            self._names[name] = value
        return self._names[name]

    def _declared(self, section: str, name: str, keys: dict[str, Any]) -> list[Variable]:
        with reading(f"{section}.{name}"):
            require_keys(keys, KEYS[section])
            size = whole(self._given(keys["size"])) if "size" in keys else None
            if size is not None and not 0 < size <= MOST_ELEMENTS:
                raise ValueError("the size is out of range")
            symbols = list(map(canonical, keys.get("components", [name])))
            if len(set(symbols)) < len(symbols) or any(one in self._names or one in self._texts for one in symbols):
                raise ValueError("a name is taken")
            names = [f"{symbols[0]}[{at}]" for at in keys.get("names") or range(size)] if size else symbols
            elements = [Variable(one, [], keys.get("integer") is True, keys.get("angle") is True) for one in names]
            nodes = [one.node for one in elements]
            self._names |= {symbols[0]: nodes} if size else dict(zip(symbols, nodes, strict=True))
            self._owners |= zip(nodes, elements, strict=True)
            {"controls": self.controls, "noises": []}.get(section, self.states).extend(elements)
            self._designs.update(elements if section == "variables" else ())
            return elements

    def _spread(self, keys: dict[str, Any], word: str, count: int) -> list[Any]:
        """For each element its node, or None."""
        given, open_end = keys.get(word), {"min": "-inf", "max": "inf"}.get(word)

        def read(item: Any) -> Any:
            is_open = item is None or (open_end and item in (open_end, Decimal(open_end)))
            return None if is_open else self._given(item)

        found = list(map(read, given)) if isinstance(given, list) else read(given)
        if isinstance(found, list) and (len(found) != count or any(isinstance(one, list) for one in found)):
            raise ValueError(f"{word} has the wrong shape")
        return found if isinstance(found, list) else [found] * count

    def _require(self, key: str, margin: Node, places: Sequence[bool] = (False,), is_equality: bool = False) -> None:
        for is_end in places:
            self.constraints[is_end].append(Constraint(key, is_equality))
            self._margins[is_end].append(margin)

    def _set_domain(self, key: str, keys: dict[str, Any], elements: list[Variable]) -> None:
        sets = self._given([keys["values"]] if "values" in keys else keys.get("values_by_stage", []))
        history = flat(self._given(keys.get("before", [])))
        if not all(map(has_value, flat(sets) + history)) or not all(sets):
            raise ValueError("a set is empty, or has more than constants")
        if "values_by_stage" in keys and len(sets) != self.horizon + key.startswith("states"):
            raise ValueError("values_by_stage needs one set for each stage")
        if key.startswith("noises"):
            own = {word: given for word, given in keys.items() if word != "before"}
            self.laws += laws.laws_of([one.node for one in elements], own, self._given)
            keys, sets = {}, []
        ends = zip(*(self._spread(keys, word, len(elements)) for word in ("min", "max", "penalty")), strict=True)
        for at, (one, (low, high, price)) in enumerate(zip(elements, ends, strict=True)):
            if price:
                paid = price * total(
                    [larger(miss, ZERO) for miss in (low and low - one.node, high and one.node - high) if miss]
                )
                self._penalties[False].append(make("where", at_least(ZERO, self.t), ZERO, paid))
                self._penalties[True].append(paid)
                low = high = None
            one.low, one.high = low, high
            one.sets = [[row[at] for row in rows] for rows in sets] if "components" in keys else sets
            one.history = history[at :: len(elements)] if len(history) > 1 else history
            for margin in filter(None, [low and one.node - low, high and high - one.node]):
                self._require(
                    f"the domain of {one.name}", margin, [False, True][: 1 + (not key.startswith("controls"))]
                )
        for t, rows in enumerate(sets if "components" in keys else []):
            hits = [reduce(Node.__mul__, (equal(e.node, v) for e, v in zip(elements, r, strict=True))) for r in rows]
            self._require(key, make("where", equal(self.t, const(t)) if sets[1:] else ONE, total(hits) - ONE, ZERO))

    def _set_moves(self, key: str, keys: dict[str, Any], elements: list[Variable]) -> None:
        def spread(*words: str) -> Any:
            return zip(elements, *(self._spread(keys, word, len(elements)) for word in words), strict=True)

        if is_drawn := isinstance(keys.get("initial"), dict):
            self.starts += laws.laws_of([one.node for one in elements], keys.pop("initial"), self._given)
        for one, initial, following, rate in spread("initial", "next", "rate") if key.startswith("states") else ():
            is_free = is_drawn or keys.get("free_start") or keys.get("periodic")
            if (following is None) == (rate is None) or not (has_value(initial) if initial else is_free):
                raise ValueError("it needs a start, and either next or rate")
            one.initial, one.next = initial, following or one.node
            self._rates |= {one: rate} if rate else {}
            if keys.get("periodic"):
                miss = one.node - self.over_time("start", one.node)
                self._require(f"{key}.periodic", make("sin", miss / const(2)) if one.angle else miss, [True], True)
        by_label = keys.pop("min_dwell") if isinstance(keys.get("min_dwell"), dict) else {}
        limits = list(spread("min_up", "min_down", "min_dwell", "max_switches"))
        for one, *given in limits[:1] if "components" in keys else limits:
            if any(given) or by_label:
                up, down, dwell, most = (a and whole(a) for a in given)
                stays = {at: whole(self._given(stay)) for at, stay in by_label.items()}
                stays |= {at: max(stay, stays.get(at, 1)) for at, stay in ((1, up), (0, down)) if stay}
                self._dwell(key, elements if "components" in keys else [one], stays, dwell, most)

        if keys.get("all_different"):
            self._flags(key, [elements] if "components" in keys else [[one] for one in elements])

    def _flags(self, key: str, takers: list[list[Variable]]) -> None:
        """One for each value, which counts how often it was taken."""
        rows = [row for parts in takers for row in zip(*(self._values(one) for one in parts), strict=True)]
        for row in {str([one.value for one in row]): row for row in rows}.values():
            flag = self._helper("taken", ZERO, sets=[[ZERO, ONE]])
            hits = ((equal(one.node, to) for one, to in zip(parts, row, strict=True)) for parts in takers)
            flag.next = total([flag.node, *(reduce(Node.__mul__, hit) for hit in hits)])
            self._require(f"{key}.all_different", ONE - flag.next)

    def _values(self, one: Variable) -> list[Node]:
        """At any stage."""
        if one.sets:
            return flat(one.sets)
        if not (one.integer and one.low and one.high):
            raise ValueError(f"{one.name} must be finite")
        ends = [substitute([one.low, one.high], self.data(t)) for t in range(self.horizon)]
        low, high = min(a.exact for a, _ in ends), max(b.exact for _, b in ends)
        if high - low > MOST_ELEMENTS:
            raise ValueError(f"{one.name} has too many values")
        return [const(at) for at in range(int(low.ceil()), int(high.floor()) + 1)]

    def _helper(self, name: str, initial: Node, following: Node | None = None, **domain: Any) -> Variable:
        self.states.append(helper := Variable(f"{name}#{len(self.states)}", initial=initial, **domain))
        helper.next = following or helper.node
        return helper

    def over_time(self, word: str, node: Node, lag: Node = ONE) -> Node:
        if word in ("total", "peak"):
            return self._kept(word, node)
        if whole(lag) not in range(10_001):
            raise ValueError("previous takes a whole number of stages")
        moved = {}
        for one in (one for one in walk([node]) if one.op == "input" and whole(lag)):
            owner, back = self._lags.get(one) or (self._owners[one], 0)
            if owner in self._designs:
                continue
            if not (owner.history if word == "previous" else owner in self.states and not back):
                raise ValueError("previous needs 'before', and start needs a state")
            moved[one] = self._earlier(owner, back + whole(lag)) if word == "previous" else self._kept(word, one)
        return substitute([node], moved)[0]

    def _kept(self, word: str, node: Node) -> Node:
        if (word, node) not in self._helpers:
            kept = self._helper(word, ZERO)
            joined = {"total": kept.node + node, "peak": larger(kept.node, node), "start": kept.node}[word]
            kept.next, self._helpers[word, node] = make("where", at_least(ZERO, self.t), node, joined), kept.node
        return self._helpers[word, node]

    def _earlier(self, one: Variable, lag: int) -> Node:
        node, history = one.node, one.history or one.members(0)[:1] or [ZERO]
        for back in range(1, lag + 1):
            if (back, one) not in self._helpers:
                sets = [[*flat(one.sets), *history]] if one.sets else []
                integer = one.integer and all(old.exact is not None and old.exact.q == 1 for old in history)
                first = history[max(len(history) - back, 0)]
                self._helpers[back, one] = self._helper("previous", first, node, sets=sets, integer=integer).node
            self._lags[node := self._helpers[back, one]] = one, back
        return node

    def _dwell(self, key: str, parts: list[Variable], stays: dict[int, int], dwell: Any, most: Any) -> None:
        """`wait` counts down the stages until the next switch is allowed."""

        def same(now: Sequence[Node], before: Sequence[Node]) -> Node:
            misses = (
                make("sin", (a - b) / const(2)) if parts[0].angle else a - b for a, b in zip(now, before, strict=True)
            )
            return reduce(Node.__mul__, (equal(miss, ZERO) for miss in misses))

        def stay(value: Node) -> Node:
            found = const(dwell or 1)
            for at, least in stays.items():
                found = make("where", equal(value, const(at)), const(max(least, dwell or 1)), found)
            return found

        switch = ONE - same([one.node for one in parts], [self._earlier(one, 1) for one in parts])
        rows, waits = list(zip(*(one.history for one in parts), strict=True))[::-1], ZERO
        if not rows:
            switch *= at_least(self.t, ONE)
        elif held := next((age for age, row in enumerate(rows) if not whole(same(row, rows[0]))), 0):
            waits = larger(stay(rows[0][0]) - const(held), ZERO)
        if stays or dwell:
            wait = self._helper("wait", waits, integer=True)
            wait.next = make("where", switch, stay(parts[0].node) - ONE, larger(wait.node - ONE, ZERO))
            self._require(f"{key}: the dwell time", make("where", switch, -wait.node, ZERO))
        if most is not None:
            count = self._helper("switches", ZERO, integer=True)
            count.next = count.node + switch
            self._require(f"{key}.max_switches", const(most) - count.next)

    def _integrated(self, document: dict[str, Any], integrator: str) -> Node:
        """Sets the next values of the states that have a rate, and returns the integral of the running cost."""
        if self.substeps not in range(1, MOST_SUBSTEPS + 1):
            raise ValueError("the substeps are out of range")
        flows = merged([*self._rates.values(), self._scalar(document, "running_cost")])
        length, names = self._scalar(document, "step") / const(self.substeps), [one.node for one in self._rates]
        formulas, now = merged(step(integrator, names, flows, length, self._members_of)), [*names, ZERO]
        for _ in range(self.substeps):
            *states, cost = substitute(formulas, dict(zip(names, now, strict=False)))
            now = [*states, now[-1] + cost]
        for one, following in zip(self._rates, now, strict=False):
            one.next = following
        return now[-1]

    def _members_of(self, node: Node) -> list[Node] | None:
        owner = next((one for one in (*self.states, *self.controls) if one.node is node), None)
        return list({str(one.value): one for one in self._values(owner)}.values()) if owner else None
