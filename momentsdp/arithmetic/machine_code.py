"""The algebraic operations of a stage program on vectors of floats, with the same bits as NumPy gives."""

import ctypes
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from momentsdp.arithmetic.assembler import Function, literal
from momentsdp.arithmetic.exact import rounded
from momentsdp.arithmetic.floats import raised
from momentsdp.arithmetic.nodes import WITH_PAYLOAD, Loop, Node, walk
from momentsdp.arrays import Floats


class VectorFunction(Function):
    """`vector` is the type of its values, and `mask` that of their tests."""

    def __init__(self, arguments: str, lanes: int) -> None:
        super().__init__(arguments)
        self.lanes, self.vector, self.mask = lanes, f"<{lanes} x double>", f"<{lanes} x i1>"
        zero, one, nan = self.constant(0.0), self.constant(1.0), self.constant(np.nan)
        plus, times, over = (partial(self.binary, name) for name in ("fadd", "fmul", "fdiv"))

        def unless_nan(value: str, result: str) -> str:
            return self.pick("uno", value, value, nan, result)

        def test(relation: str) -> Callable[[str], str]:
            return lambda value: unless_nan(value, self.pick(relation, value, zero, one, zero))

        def extreme(relation: str) -> Callable[[str, str], str]:
            return lambda first, second: unless_nan(first, self.pick(relation, first, second, first, second))

        def snap(steps: int, value: str) -> str:
            return over(self.call("rint", times(value, self.constant(steps))), self.constant(steps))

        self._rules: dict[str, Callable[..., Any]] = {
            "add": lambda *terms: reduce(plus, terms),
            "neg": lambda value: self.emit(f"fneg {self.vector} {value}"),
            "mul": times,
            "div": over,
            "power": lambda exponent, base: raised(exponent, base, times),
            "sqrt": partial(self.call, "sqrt"),
            "abs": partial(self.call, "fabs"),
            "floor": partial(self.call, "floor"),
            "sign": lambda value: self.pick("olt", value, zero, self.constant(-1.0), test("ogt")(value)),
            "min": extreme("olt"),
            "max": extreme("ogt"),
            "is_zero": test("oeq"),
            "is_positive": test("ogt"),
            "is_nonnegative": test("oge"),
            "where": lambda flag, chosen, other: unless_nan(flag, self.pick("ogt", flag, zero, chosen, other)),
            "snap": lambda steps, value: self.call("rint", value) if steps == 1 else snap(steps, value),
            "within": lambda value: value,
            "loop": self._repeat,
            "part": lambda at, values: values[at],
        }

    def _repeat(self, loop: Loop, *given: str) -> list[str]:
        count, inputs = len(loop.carried), dict(zip((*loop.carried, *loop.held), given, strict=True))
        cells = [self.cell(self.vector, one) for one in (*given[:count], *[self.constant(-0.0)] * len(loop.summed))]
        with self.counting(0, loop.count):
            before = [self.load(self.vector, cell) for cell in cells]
            inputs.update(zip(loop.carried, before, strict=False))
            values: dict[Node, str] = {}
            for node in (one for one in walk(loop.body) if one.names):
                if node.op == "input":
                    values[node] = inputs[node.payload]
                else:
                    self.compute(node, values)
            for at, (cell, node) in enumerate(zip(cells, loop.body, strict=True)):
                value = self.value_of(node, values)
                self.store(self.vector, value if at < count else self.binary("fadd", before[at], value), cell)
        return [self.load(self.vector, cell) for cell in cells]

    def listed(self, kind: str, values: Iterable[Any]) -> str:
        return "<" + ", ".join(f"{kind} {value}" for value in values) + ">"

    def constant(self, value: float) -> str:
        return self.listed("double", [literal(value)] * self.lanes)

    def binary(self, name: str, first: str, second: str) -> str:
        return self.emit(f"{name} {self.vector} {first}, {second}")

    def call(self, name: str, *values: str) -> str:
        return self.intrinsic(self.vector, f"{name}.v{self.lanes}f64", *((self.vector, one) for one in values))

    def select(self, flags: str, chosen: str, other: str) -> str:
        return self.emit(f"select {self.mask} {flags}, {self.vector} {chosen}, {self.vector} {other}")

    def pick(self, relation: str, left: str, right: str, chosen: str, other: str) -> str:
        return self.select(self.binary(f"fcmp {relation}", left, right), chosen, other)

    def spread(self, scalar: str, kind: str = "double") -> str:
        vector = f"<{self.lanes} x {kind}>"
        first = self.emit(f"insertelement {vector} poison, {kind} {scalar}, i32 0")
        return self.emit(f"shufflevector {vector} {first}, {vector} poison, <{self.lanes} x i32> zeroinitializer")

    def value_of(self, node: Node, values: dict[Node, str]) -> str:
        return values[node] if node.names else self.constant(rounded(node)[0])

    def compute(self, node: Node, values: dict[Node, str]) -> None:
        """Add the node to `values`, which have its arguments."""
        arguments = [self.value_of(one, values) for one in arguments_of(node)]
        values[node] = self._rules[node.op](*[node.payload] * (node.op in WITH_PAYLOAD), *arguments)


def arguments_of(node: Node) -> tuple[Node, ...]:
    """Those that its value needs."""
    return node.args[:1] if node.op == "within" else node.args


def _loop(
    sources: Sequence[Node], kinds: Sequence[int], nodes: Sequence[Node], results: Sequence[Node], lanes: int
) -> Function:
    """`table` has an address and a row stride for each array. The last vector of a row overlaps the one before."""
    code, values = VectorFunction("i64 rows, i64 columns, ptr table, ptr scalars, ptr out", lanes), dict[Node, str]()
    size, last = code.whole("mul", "%rows", "%columns"), code.whole("sub", "%columns", lanes)
    places = {node: place for place, node in enumerate(results)}
    with code.counting(0, "%rows") as row, code.counting(0, "%columns", lanes) as column:
        at = code.intrinsic("i64", "smin.i64", ("i64", column), ("i64", last))
        cell = code.whole("add", code.whole("mul", row, "%columns"), at)
        for place, (node, kind) in enumerate(zip(sources, kinds, strict=True)):
            if kind == 0:
                values[node] = code.spread(code.load("double", "%scalars", place))
                continue
            start = code.whole("mul", row, code.load("i64", "%table", 2 * place + 1))
            line = code.address("double", code.load("ptr", "%table", 2 * place), start)
            if kind == 1:
                values[node] = code.spread(code.load("double", line))
            else:
                values[node] = code.load(code.vector, code.address("double", line, at))
        for node in nodes:
            code.compute(node, values)
            if node in places:
                offset = code.whole("add", code.whole("mul", size, places[node]), cell)
                code.store(code.vector, values[node], code.address("double", "%out", offset))
    return code


def compile_loop(
    sources: Sequence[Node], kinds: Sequence[int], nodes: Sequence[Node], results: Sequence[Node], lanes: int
) -> Callable[[list[Any], tuple[int, ...]], Floats]:
    """A function from the sources' values, and the shape that they broadcast to, to the (results, *shape)."""
    function = _loop(sources, kinds, nodes, results, lanes).compiled()

    def run(values: list[Any], shape: tuple[int, ...]) -> Floats:
        table, scalars, held = (ctypes.c_int64 * (2 * len(values)))(), (ctypes.c_double * len(values))(), []
        for place, (value, kind) in enumerate(zip(values, kinds, strict=True)):
            if kind == 0:
                scalars[place] = value
                continue
            if value.dtype != np.float64 or (kind == 2 and value.strides[-1] != 8):
                held.append(value := np.ascontiguousarray(value, float))
            table[2 * place] = value.ctypes.data
            table[2 * place + 1] = value.strides[0] // 8 if value.ndim == 2 and len(value) > 1 else 0
        out = np.empty((len(results), *shape))
        function(shape[0] if len(shape) == 2 else 1, shape[-1], table, scalars, out.ctypes.data)
        return out

    return run
