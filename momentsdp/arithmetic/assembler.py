"""Write a function in LLVM's language, with loops and branches as Python blocks, and compile it in memory."""

import ctypes
import struct
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

_C_TYPES = {"ptr": ctypes.c_void_p, "i64": ctypes.c_int64, "double": ctypes.c_double}
_ASSEMBLING = threading.Lock()


def address_of(array: Any) -> int:
    """Of a NumPy array in C order. Through the buffer protocol it takes a third of the time."""
    if array.size and array.flags.writeable:
        return ctypes.addressof(ctypes.c_char.from_buffer(array))
    return int(array.ctypes.data)


def literal(value: float) -> str:
    return f"0x{struct.pack('>d', value).hex().upper()}"


class Function:
    """It returns an i64. `arguments` is like "ptr rows, i64 count"; the body then reads "%rows" and "%count".

    Only numbers and our own names enter the text, never a user's.
    """

    def __init__(self, arguments: str) -> None:
        self._arguments = [one.split() for one in arguments.split(",")]
        self._lines: list[str] = []
        self._cells: list[str] = []
        self._declarations: dict[str, None] = {}

    def emit(self, instruction: str) -> str:
        """The register that holds the result."""
        self._lines.append(f"%v{len(self._lines)} = {instruction}")
        return f"%v{len(self._lines) - 1}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def whole(self, operation: str, first: Any, second: Any) -> str:
        return self.emit(f"{operation} i64 {first}, {second}")

    def intrinsic(self, kind: str, name: str, *arguments: tuple[str, Any]) -> str:
        self._declarations[f"declare {kind} @llvm.{name}({', '.join(one for one, _ in arguments)})"] = None
        call = f"call {kind} @llvm.{name}({', '.join(f'{one} {value}' for one, value in arguments)})"
        if kind != "void":
            return self.emit(call)
        self.do(call)
        return ""

    def address(self, kind: str, base: str, index: Any) -> str:
        return self.emit(f"getelementptr {kind}, ptr {base}, i64 {index}")

    def load(self, kind: str, base: str, index: Any = 0) -> str:
        return self.emit(f"load {kind}, ptr {self.address(kind, base, index) if index else base}, align 4")

    def store(self, kind: str, value: Any, base: str, index: Any = 0) -> None:
        self.do(f"store {kind} {value}, ptr {self.address(kind, base, index) if index else base}, align 4")

    def rows(self, kind: str, base: str, stride: str, count: int) -> list[str]:
        """The address of each row of a matrix."""
        return [self.address(kind, base, self.whole("mul", stride, row)) for row in range(count)]

    def cell(self, kind: str, initial: Any = None) -> str:
        """The address of a local variable."""
        self._cells.append(f"%c{len(self._cells)} = alloca {kind}")
        if initial is not None:
            self.store(kind, initial, f"%c{len(self._cells) - 1}")
        return f"%c{len(self._cells) - 1}"

    def _label(self, name: str) -> None:
        self._lines += [f"br label %{name}", f"{name}:"]

    @contextmanager
    def when(self, flag: str, holds: bool = True) -> Iterator[None]:
        name = f"b{len(self._lines)}"
        first, second = ("then", "end") if holds else ("end", "then")
        self._lines += [f"br i1 {flag}, label %{name}.{first}, label %{name}.{second}", f"{name}.then:"]
        yield
        self._label(f"{name}.end")

    @contextmanager
    def counting(self, start: Any, stop: Any, step: Any = 1) -> Iterator[str]:
        """Python's `range`. `leave` ends the loop early."""
        name = f"b{len(self._lines)}"
        self._label(f"{name}.before")
        self._label(f"{name}.test")
        self.do(f"%{name} = phi i64 [{start}, %{name}.before], [%{name}.more, %{name}.next]")
        goes_on = self.whole("icmp slt", f"%{name}", stop)
        self._lines += [f"br i1 {goes_on}, label %{name}.body, label %{name}.end", f"{name}.body:"]
        yield f"%{name}"
        self._label(f"{name}.next")
        self._lines += [f"%{name}.more = add i64 %{name}, {step}", f"br label %{name}.test", f"{name}.end:"]

    def leave(self, counter: str) -> None:
        self._lines += [f"br label {counter}.end", f"b{len(self._lines)}.after:"]

    def give(self, value: Any) -> None:
        """Return from the function."""
        self._lines += [f"ret i64 {value}", f"b{len(self._lines)}.after:"]

    def compiled(self) -> Callable[..., int]:
        """It runs without the interpreter's lock."""
        head = f"define i64 @loop({', '.join(f'{kind} %{name}' for kind, name in self._arguments)}) {{"
        source = "\n".join([*self._declarations, head, *self._cells, *self._lines, "ret i64 0", "}"])
        with _ASSEMBLING:
            llvm = _llvm()
            machine = llvm.Target.from_default_triple().create_target_machine(
                cpu=llvm.get_host_cpu_name(), features=llvm.get_host_cpu_features().flatten(), opt=1, jit=True
            )
            engine = llvm.create_mcjit_compiler(llvm.parse_assembly(source), machine)
            engine.finalize_object()
            address = engine.get_function_address("loop")
        function: Any = ctypes.CFUNCTYPE(ctypes.c_int64, *(_C_TYPES[kind] for kind, _ in self._arguments))(address)
        function.engine = engine  # which owns the code
        return function


@cache
def _llvm() -> Any:
    from llvmlite import binding

    binding.initialize_native_target()
    binding.initialize_native_asmprinter()
    return binding
