"""A stage program on floats, for inner loops."""

from collections.abc import Sequence
from typing import Any

from momentsdp.arithmetic.floats import FLOATS, Values
from momentsdp.arithmetic.nodes import Node
from momentsdp.arithmetic.program import program_of


class Kernel:
    def __init__(self, outputs: Sequence[Node]) -> None:
        self.program = program_of(tuple(outputs))

    def __call__(self, inputs: Values) -> list[Any]:
        """Arrays that broadcast to the inputs' shape. The caller silences NumPy's warnings."""
        return self.program.run(FLOATS, inputs)
