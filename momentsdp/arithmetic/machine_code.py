"""The algebraic operations of a stage program as one vectorised loop, compiled in memory by LLVM."""

import ctypes
import struct
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from typing import Any

import numpy as np

from momentsdp.arithmetic.exact import rounded
from momentsdp.arithmetic.floats import raised
from momentsdp.arithmetic.nodes import WITH_PAYLOAD, Node
from momentsdp.arrays import Floats

_SIGNATURE = ctypes.CFUNCTYPE(None, ctypes.c_int64, ctypes.c_int64, *[ctypes.c_void_p] * 3)
_INTRINSICS = ("sqrt", "fabs", "floor", "rint")


class _Body:
    """Lines of LLVM's language. Only numbers and our own register names enter them, never a user's text."""

    def __init__(self, lanes: int) -> None:
        self.lanes, self.vector, self.lines = lanes, f"<{lanes} x double>", list[str]()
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

        self.rules: dict[str, Callable[..., str]] = {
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
        }

    def emit(self, instruction: str) -> str:
        self.lines.append(f"%v{len(self.lines)} = {instruction}")
        return f"%v{len(self.lines) - 1}"

    def constant(self, value: float) -> str:
        return "<" + ", ".join([f"double 0x{struct.pack('>d', value).hex().upper()}"] * self.lanes) + ">"

    def binary(self, name: str, first: str, second: str) -> str:
        return self.emit(f"{name} {self.vector} {first}, {second}")

    def call(self, name: str, value: str) -> str:
        return self.emit(f"call {self.vector} @llvm.{name}.v{self.lanes}f64({self.vector} {value})")

    def pick(self, relation: str, left: str, right: str, chosen: str, other: str) -> str:
        flags = self.binary(f"fcmp {relation}", left, right)
        return self.emit(f"select <{self.lanes} x i1> {flags}, {self.vector} {chosen}, {self.vector} {other}")

    def load(self, kind: str, base: str, offset: Any) -> str:
        return self.emit(f"load {kind}, ptr {self.emit(f'getelementptr double, ptr {base}, i64 {offset}')}, align 8")

    def spread(self, scalar: str) -> str:
        first = self.emit(f"insertelement {self.vector} poison, double {scalar}, i32 0")
        return self.emit(
            f"shufflevector {self.vector} {first}, {self.vector} poison, <{self.lanes} x i32> zeroinitializer"
        )


def _source(
    sources: Sequence[Node], kinds: Sequence[int], nodes: Sequence[Node], results: Sequence[Node], lanes: int
) -> str:
    """`table` has an address and a row stride for each array. The last vector of a row overlaps the one before."""
    body, values = _Body(lanes), dict[Node, str]()
    for place, (node, kind) in enumerate(zip(sources, kinds, strict=True)):
        if kind == 0:
            values[node] = body.spread(body.load("double", "%scalars", place))
            continue
        address = body.load("ptr", "%table", 2 * place)
        row = body.emit(f"mul i64 %row, {body.load('i64', '%table', 2 * place + 1)}")
        if kind == 1:
            values[node] = body.spread(body.load("double", address, row))
        else:
            values[node] = body.load(body.vector, address, body.emit(f"add i64 {row}, %at"))
    places = {node: place for place, node in enumerate(results)}
    for node in nodes:
        parts = node.args[:1] if node.op == "within" else node.args
        arguments = [values[one] if one.names else body.constant(rounded(one)[0]) for one in parts]
        values[node] = body.rules[node.op](*[node.payload] * (node.op in WITH_PAYLOAD), *arguments)
        if node in places:
            offset = body.emit(f"add i64 {body.emit(f'mul i64 %size, {places[node]}')}, %cell")
            target = body.emit(f"getelementptr double, ptr %out, i64 {offset}")
            body.lines.append(f"store {body.vector} {values[node]}, ptr {target}, align 8")
    declared = [f"declare {body.vector} @llvm.{name}.v{lanes}f64({body.vector})" for name in _INTRINSICS]
    head = f"""define void @loop(i64 %rows, i64 %columns, ptr noalias %table, ptr noalias %scalars, ptr noalias %out) {{
        entry:
        %size = mul i64 %rows, %columns
        %last = sub i64 %columns, {lanes}
        br label %outer
        outer:
        %row = phi i64 [0, %entry], [%next_row, %ended]
        %start = mul i64 %row, %columns
        br label %inner
        inner:
        %column = phi i64 [0, %outer], [%next_column, %inner]
        %fits = icmp slt i64 %column, %last
        %at = select i1 %fits, i64 %column, i64 %last
        %cell = add i64 %start, %at"""
    tail = f"""%next_column = add i64 %column, {lanes}
        br i1 %fits, label %inner, label %ended
        ended:
        %next_row = add i64 %row, 1
        %more = icmp slt i64 %next_row, %rows
        br i1 %more, label %outer, label %done
        done:
        ret void
        }}"""
    return "\n".join([*declared, head, *body.lines, tail])


@cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding


def compile_loop(
    sources: Sequence[Node], kinds: Sequence[int], nodes: Sequence[Node], results: Sequence[Node], lanes: int
) -> Callable[[list[Any], tuple[int, ...]], Floats]:
    """A function from the sources' values, and the shape that they broadcast to, to the (results, *shape)."""
    llvm = _llvm()
    machine = llvm.Target.from_default_triple().create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), opt=1, jit=True
    )
    engine = llvm.create_mcjit_compiler(llvm.parse_assembly(_source(sources, kinds, nodes, results, lanes)), machine)
    engine.finalize_object()
    function = _SIGNATURE(engine.get_function_address("loop"))

    def run(values: list[Any], shape: tuple[int, ...], _keeps_code_alive: Any = engine) -> Floats:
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
