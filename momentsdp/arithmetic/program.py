"""A stage program: a straight list of operations, run on any kind of number by a table of rules."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache, partial
from typing import Any

from momentsdp.arithmetic.nodes import WITH_PAYLOAD, Loop, Node, walk

Rules = Mapping[str, Callable[..., Any]]
"""A function for each operation, of its arguments' values; `WITH_PAYLOAD` get the payload first.

"constant" takes a node without inputs. "within" takes the value and its two bounds. A table need have no rule
for a loop, which then runs on its other rules.
"""


class Program:
    """`inputs` are the names that it reads. With `into_constants`, only rational numbers and pi are constants."""

    def __init__(self, outputs: Sequence[Node], into_constants: bool = False) -> None:
        self.outputs = tuple(outputs)
        self.nodes = walk(outputs, into_constants)
        self.places = {node: place for place, node in enumerate(self.nodes)}
        self.inputs = tuple(node.payload for node in self.nodes if node.op == "input")
        self._reads = [(place, node.payload) for place, node in enumerate(self.nodes) if node.op == "input"]
        self._constants: list[int] = []
        self._operations: list[tuple[int, tuple[int, ...]]] = []
        last_use: dict[int, int] = {}
        for place, node in enumerate(self.nodes):
            if not node.names and not (into_constants and node.args and node.exact is None):
                self._constants.append(place)
            elif node.op != "input":
                arguments = tuple(self.places[one] for one in (node.args[:3] if node.op == "within" else node.args))
                self._operations.append((place, arguments))
                last_use.update(dict.fromkeys(arguments, place))
        self._results = [self.places[node] for node in outputs]
        self._dying: dict[int, list[int]] = {}
        for place in last_use.keys() - set(self._results):
            self._dying.setdefault(last_use[place], []).append(place)
        self._bound: dict[int, tuple[Rules, list[Any], list[Any]]] = {}
        self.loops: list[Loop] = [node.payload for node in self.nodes if node.op == "loop"]
        self._length = len(self._operations) + sum(one.count * len(program_of(one.body)) for one in self.loops)

    def __len__(self) -> int:
        """The operations that one run takes."""
        return self._length

    def __reduce__(self) -> tuple[Any, ...]:
        return program_of, (self.outputs,)

    def run(self, rules: Rules, inputs: Mapping[str, Any]) -> list[Any]:
        """The outputs. Values are let go after their last use, so that large arrays stay in the cache."""
        slots, steps = self._start(rules, inputs)
        for place, rule, arguments, dying in steps:
            if len(arguments) == 2:
                slots[place] = rule(slots[arguments[0]], slots[arguments[1]])
            else:
                slots[place] = rule(*[slots[one] for one in arguments])
            for one in dying:
                slots[one] = None
        return [slots[place] for place in self._results]

    def trace(self, rules: Rules, inputs: Mapping[str, Any]) -> list[Any]:
        """The value of every one of `nodes`."""
        slots, steps = self._start(rules, inputs)
        for place, rule, arguments, _ in steps:
            slots[place] = rule(*[slots[one] for one in arguments])
        return slots

    def _start(self, rules: Rules, inputs: Mapping[str, Any]) -> tuple[list[Any], list[Any]]:
        if (bound := self._bound.get(id(rules))) is None:
            blank: list[Any] = [None] * len(self.nodes)
            for place in self._constants:
                blank[place] = rules["constant"](self.nodes[place])
            own: Rules = {"loop": partial(run_loop, rules), "part": lambda at, values: values[at], **rules}
            steps = []
            for place, arguments in self._operations:
                node = self.nodes[place]
                rule = partial(own[node.op], node.payload) if node.op in WITH_PAYLOAD else own[node.op]
                steps.append((place, rule, arguments, self._dying.get(place, ())))
            if len(self._bound) > 8:  # some callers make their rules anew for each run
                self._bound = {}
            bound = self._bound[id(rules)] = rules, blank, steps
        slots = bound[1].copy()
        for place, name in self._reads:
            slots[place] = inputs[name]
        return slots, bound[2]


def run_loop(rules: Rules, loop: Loop, *values: Any) -> list[Any]:
    count, body = len(loop.carried), program_of(loop.body)
    inputs, sums = dict(zip((*loop.carried, *loop.held), values, strict=True)), None
    for _ in range(loop.count):
        found = body.run(rules, inputs)
        inputs.update(zip(loop.carried, found, strict=False))
        sums = found[count:] if sums is None else list(map(rules["add"], sums, found[count:]))
    return [*found[:count], *(sums or ())]


@lru_cache(maxsize=2048)
def program_of(outputs: tuple[Node, ...]) -> Program:
    return Program(outputs)
