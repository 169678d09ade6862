"""A stage program on floats, for inner loops: in NumPy at first, and as machine code once the loop has proved long.

Both give the same bits. Machine code does only what IEEE 754 defines exactly, without fused multiplications; sines,
exponentials and tables stay with NumPy, between compiled segments.
"""

import threading
import time
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, Generic, TypeVar

import numpy as np

from momentsdp.arithmetic.floats import FLOATS, Values
from momentsdp.arithmetic.machine_code import arguments_of, compile_loop
from momentsdp.arithmetic.nodes import WITH_PAYLOAD, Loop, Node, repeat, variable, walk
from momentsdp.arithmetic.program import Program, Rules, program_of
from momentsdp.arrays import common_shape

# A kernel is compiled once NumPy has spent about as long on it as compiling will take.
LOADING_SECONDS = 0.1
SECONDS_PER_OPERATION = 1.5e-4
LANES = 8
LEFT_TO_NUMPY = frozenset(("exp", "log", "sin", "cos", "tan", "atan", "asin", "acos", "tanh", "pow", "lookup"))

_COMPILING = threading.Lock()

Code = TypeVar("Code")


def _seconds_to_compile(operations: int) -> float:
    return LOADING_SECONDS + SECONDS_PER_OPERATION * operations


def _attempt(build: Callable[[], Code]) -> Code | None:
    try:
        return build()
    except (ImportError, OSError, RuntimeError):  # no LLVM, or no leave to run new code: NumPy still works
        return None


class Deferred(Generic[Code]):
    """Machine code that is built once its NumPy twin has `spent` enough seconds."""

    def __init__(self, operations: int) -> None:
        self.spent, self._operations = 0.0, operations
        self._code: Code | None = None
        self._was_tried = False

    def get(self, build: Callable[[], Code], now: bool = False) -> Code | None:
        if not self._was_tried and (now or self.spent >= _seconds_to_compile(self._operations)):
            with _COMPILING:
                if not self._was_tried:
                    self._code, self._was_tried = _attempt(build), True
        return self._code


class Kernel:
    def __init__(self, outputs: Sequence[Node]) -> None:
        self.program = program_of(tuple(outputs))
        self._spent = 0.0
        self._compiled: dict[tuple[int, ...], _Segments | None] = {}

    def __call__(self, inputs: Values) -> list[Any]:
        """Read-only arrays that broadcast to the inputs' shape. The caller silences NumPy's warnings."""
        if self.program.loops:
            return self.program.run(WITH_LOOPS, inputs)
        due = _seconds_to_compile(len(self.program))
        if self._compiled or self._spent >= due:
            values = [inputs[name] for name in self.program.inputs]
            shapes: list[Any] = [getattr(value, "shape", ()) for value in values]
            shape = common_shape(*set(shapes))
            if 0 < len(shape) <= 2 and shape[-1] >= LANES and shape[0] > 0:
                kinds = tuple(bool(one) + (bool(one) and one[-1] > 1) for one in shapes)
                if kinds not in self._compiled and self._spent >= due:
                    with _COMPILING:
                        if kinds not in self._compiled:
                            self._compiled[kinds] = _attempt(lambda: _Segments(self.program, kinds))
                            self._spent = 0.0
                if segments := self._compiled.get(kinds):
                    return segments.run(inputs, values, shape)
        began = time.perf_counter()
        found = self.program.run(FLOATS, inputs)
        self._spent += time.perf_counter() - began
        return found


@lru_cache(maxsize=256)
def kernel_of(outputs: tuple[Node, ...]) -> Kernel:
    """Models that differ only in their data share the machine code."""
    return Kernel(outputs)


@lru_cache(maxsize=32)
def _compiled_loop(loop: Loop) -> Callable[..., Any] | None:
    if any(node.names and node.op in LEFT_TO_NUMPY for node in walk(loop.body)):
        return None
    sources = [variable(name) for name in (*loop.carried, *loop.held)]
    parts = repeat(loop, sources)
    return _attempt(lambda: compile_loop(sources, [2] * len(sources), [parts[0].args[0], *parts], parts, LANES))


def _run_loop(loop: Loop, *values: Any) -> list[Any]:
    """All of it as machine code, or else one round at a time."""
    shape, count = np.broadcast_shapes(*map(np.shape, values)), len(loop.carried)
    size = int(np.prod(shape))
    rows = np.ones((len(values), max(size, LANES)))
    for row, value in zip(rows, values, strict=True):
        row[:size] = np.broadcast_to(value, shape).ravel()
    if code := _compiled_loop(loop):
        found = code(list(rows), rows.shape[1:])
    else:
        found, body = np.full((len(loop.body), rows.shape[1]), -0.0), kernel_of(loop.body)
        for _ in range(loop.count):
            for at, value in enumerate(body(dict(zip((*loop.carried, *loop.held), rows, strict=True)))):
                found[at] = value if at < count else found[at] + value
            rows[:count] = found[:count]
    return [row[:size].reshape(shape)[()] for row in found]


WITH_LOOPS: Rules = {**FLOATS, "loop": _run_loop}


class _Segments:
    """`kinds` say of each input whether it is a scalar (0), constant along the last axis (1), or neither (2)."""

    def __init__(self, program: Program, kinds: tuple[int, ...]) -> None:
        self.outputs = program.outputs
        self.inputs = [node for node in program.nodes if node.op == "input"]
        kind, level = dict(zip(self.inputs, kinds, strict=True)), dict[Node, int]()
        for node in program.nodes:
            parts = arguments_of(node) if node.names else ()
            kind[node] = kind.get(node, 2 * any(kind[one] for one in parts))
            level[node] = max((level[one] for one in parts), default=0) + (node.op in LEFT_TO_NUMPY and kind[node] > 0)
            if node.op in LEFT_TO_NUMPY and node.names:
                kind[node] = max(kind[one] for one in parts)
        work = [node for node in program.nodes if kind[node] and node.op != "input"]
        read = [one for node in work for one in arguments_of(node) if one.names or node.op in LEFT_TO_NUMPY]
        self.scalars = Program([node for node in dict.fromkeys([*read, *self.outputs]) if not kind[node]])
        kept = set(self.outputs)
        kept.update(one for node in work for one in arguments_of(node) if level[one] < level[node])
        self.steps: list[tuple[list[Node], list[Node], list[Node], Callable[..., Any] | None]] = []
        for depth in range(max(level.values()) + 1):
            foreign = [node for node in work if level[node] == depth and node.op in LEFT_TO_NUMPY]
            body = [node for node in work if level[node] == depth and node.op not in LEFT_TO_NUMPY]
            inside = set(body)
            sources = list(
                dict.fromkeys(one for node in body for one in arguments_of(node) if one.names and one not in inside)
            )
            results = [node for node in body if node in kept]
            loop = compile_loop(sources, [kind[one] for one in sources], body, results, LANES) if results else None
            self.steps.append((foreign, sources, results, loop))

    def run(self, inputs: Values, values: list[Any], shape: tuple[int, ...]) -> list[Any]:
        known = dict(zip(self.scalars.outputs, self.scalars.run(FLOATS, inputs), strict=True))
        known.update(zip(self.inputs, values, strict=True))
        for foreign, sources, results, loop in self.steps:
            for node in foreign:
                payload = (node.payload,) if node.op in WITH_PAYLOAD else ()
                known[node] = FLOATS[node.op](*payload, *(known[one] for one in node.args))
            if loop:
                known.update(zip(results, loop([known[one] for one in sources], shape), strict=True))
        return [known[node] for node in self.outputs]
